//! Runs a network until it has settled, and bounds how long that may take after the last fault.

use std::time::Duration;

use super::check::Violation;
use super::plan::{Kernel, SegmentId};
use super::world::World;
use crate::config::{Protocol, Timers};
use crate::types::{Family, Time, TreeKey};

/// On the default timers, all is delivered this long after the last fault.
pub const REPAIR: Duration = Duration::from_secs(5);
const SECOND: Duration = Duration::from_secs(1);
/// The time that a tree gets for a planned move, as when flap damping ends.
const MOVE_TIME: Duration = Duration::from_millis(20);

impl<A: Family> World<A> {
    fn has_default_timers(&self) -> bool {
        self.nodes.iter().all(|node| node.config.timers == Timers::default())
    }

    /// A lost report or leave is repeated only when the host is next queried.
    fn host_bound(&self) -> Duration {
        self.plan.host_period() * 3
    }

    /// Without pulses, a router believes a dead DR, parent or core until the RFC's timers end, and
    /// each of those may start only after the last.
    fn rfc_bound(&self) -> Duration {
        let timers = self.plan.timers();
        let cores =
            timers.bootstrap_timeout + timers.bootstrap_override * 5 + timers.bootstrap_period * 7;
        let trees = timers.group_expire_time + timers.echo_interval * 8;
        if self.has_default_timers() { Duration::ZERO } else { cores + trees + SECOND * 10 }
    }

    /// MSNIP's hosts and an outside are told of members by Interest, which is renewed as echoes are.
    /// DVMRP's routes have fixed lifetimes, as has a PIM join that a border inherits.
    fn outside_bound(&self) -> Duration {
        let fixed = SECOND * if self.plan.outside == Protocol::Pim { 600 } else { 175 };
        let backbone = self.plan.backbone_host().map(|_| fixed + self.plan.backbone_period() * 20);
        self.plan.timers().echo_interval * 3 + self.host_bound() + backbone.unwrap_or_default()
    }

    /// Runs until every invariant has held for several echo intervals without any change, and
    /// returns how long it took until then.
    pub fn settle(&mut self) -> Result<Duration, Violation> {
        let (start, step) = (self.now, self.plan.timers().echo_interval);
        let end = self.faults_end_at.max(start)
            + (REPAIR + self.host_bound() + self.rfc_bound() + self.outside_bound());
        // With pulses, each interval is slow to simulate.
        let steady = step * if self.has_default_timers() { 2 } else { 6 };
        if self.has_default_timers() {
            self.repairs(30)?;
        }
        let (mut steady_since, mut sent) = (self.now, self.sent());
        loop {
            self.run_with_senders(self.now + step, step * 4)?;
            if self.has_default_timers() {
                // A router whose last member has gone must find anew that its IP-in-IP is lost.
                if self.changed_at > steady_since {
                    self.run_with_senders(self.now + SECOND * 2, SECOND / 4)?;
                }
                self.check_repaired()?;
            }
            let mut outcome = self.check();
            if self.changed_at > steady_since {
                outcome = outcome.and(Err(Violation::new(5, "the trees keep changing".into())));
            }
            let is_steady = self.now - steady_since >= steady;
            if outcome.is_ok() && is_steady {
                outcome = self.check_budget(&sent).and_then(|()| self.check_explanations());
            }
            match outcome {
                Err(violation) if matches!(violation.invariant, 4 | 10) || self.now > end => {
                    return Err(violation);
                }
                Err(_) => (steady_since, sent) = (self.now, self.sent()),
                Ok(()) if is_steady => break,
                Ok(()) => {}
            }
        }
        self.faulty_links.clear();
        Ok(steady_since - start)
    }

    /// Runs until [`REPAIR`] after the last fault. Checks delivery then, and once a second for
    /// `seconds` more.
    pub fn repairs(&mut self, seconds: usize) -> Result<(), Violation> {
        let mut at = self.now.max(self.faults_end_at + REPAIR);
        for _ in 0..=seconds.min(4000 / self.plan.groups.len().max(1)) {
            self.run_with_senders(at, SECOND / 4)?;
            self.check_repaired()?;
            at = at + SECOND;
        }
        Ok(())
    }

    fn check_repaired(&mut self) -> Result<(), Violation> {
        let outcome = self.check_repair().or_else(|violation| {
            if matches!(violation.invariant, 4 | 10) || self.changed_at + MOVE_TIME < self.now {
                return Err(violation);
            }
            self.run_for(MOVE_TIME);
            self.check_repair()
        });
        outcome.map_err(|Violation { invariant, what }| {
            let late = (self.now - self.faults_end_at).as_secs();
            Violation::new(invariant, format!("{what}, {late} s after the last fault"))
        })
    }

    /// Whether a fault on a link may have kept a host's report from its routers.
    pub(super) fn waits_for_host(&self, segment: SegmentId, key: TreeKey<A>) -> bool {
        let is_unaware = |port: usize| {
            let port = &self.plan.ports[port];
            let router = self.router(port.router);
            !router.is_some_and(|router| router.has_member(port.interface, key))
        };
        self.faulty_links.contains(&segment) && self.working_ports(segment).any(is_unaware)
    }

    /// Lets time pass. Where a router may have to join for a sender, the senders go on meanwhile: after
    /// each `pause`, and often enough for the router with the fastest timers.
    fn run_with_senders(&mut self, end: Time, pause: Duration) -> Result<(), Violation> {
        let needs_senders =
            self.plan.routers.iter().any(|router| router.kernel != Kernel::Forwards);
        let echoes = self.nodes.iter().map(|node| node.config.timers.echo_interval * 4);
        let pause = if needs_senders { echoes.fold(pause, Duration::min) } else { Duration::MAX };
        while self.now < end && self.violation.is_none() {
            for group in self.plan.groups.clone().into_iter().filter(|_| needs_senders) {
                (0..self.hosts.len()).try_for_each(|host| self.probe(host, group).map(drop))?;
            }
            self.run_for(pause.min(end - self.now));
        }
        self.violation.clone().map_or(Ok(()), Err)
    }
}
