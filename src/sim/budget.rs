//! Invariant 5 at rest: a settled network sends no more than its timers call for.

use std::collections::BTreeMap;
use std::time::Duration;

use super::check::{Violation, require};
use super::plan::RouterId;
use super::world::World;
use crate::config::Timers;
use crate::protocol::MessageKind::*;
use crate::protocol::view::Progress;
use crate::protocol::{Counter, MessageKind, Router};
use crate::types::{Family, IfId, Time};

/// What the routers had sent at one moment.
pub(super) struct Sent {
    at: Time,
    packets: u64,
    messages: BTreeMap<(RouterId, IfId, MessageKind), u64>,
}

impl<A: Family> World<A> {
    pub(super) fn sent(&self) -> Sent {
        let mut messages = BTreeMap::new();
        for (id, router) in self.running() {
            for (interface, counter, value) in router.counters() {
                if let (Some(interface), Counter::Sent(kind)) = (interface, counter) {
                    messages.insert((id, interface, kind), value);
                }
            }
        }
        Sent { at: self.now, packets: self.packets, messages }
    }

    /// Checks each kind of message on each port against its timer, and the total against a budget.
    pub(super) fn check_budget(&self, before: &Sent) -> Result<(), Violation> {
        let span = self.now - before.at;
        let all_timers = self.nodes.iter().map(|node| node.config.timers);
        let fastest = all_timers.min_by_key(|timers| timers.echo_interval).unwrap_or_default();
        let trees = self.running().map(|(_, router)| router.trees().count()).max().unwrap_or(0);
        let mut exempt = 0;
        for (key @ (id, interface, kind), value) in self.sent().messages {
            let count = value - before.messages.get(&key).unwrap_or(&0);
            // Pulses, and joins that get no answer, have timers of their own. A routed message counts
            // once, whether kernels or routers pass it on.
            if matches!(kind, Pulse | PimHello | Forwarded | Join) {
                exempt += count;
            }
            let Some(router) = self.router(id).filter(|_| count > 0) else { continue };
            let limit = self.allowance(router, interface, kind, span, &fastest, trees as u64);
            let (name, link, kind) = (self.name(id), self.segment_at(id, interface), kind.name());
            require!(count <= limit, 5, "{name} sends {count} of {kind} on s{link} in {span:?}");
        }
        // Each port may take part in every periodic exchange, and send a few messages for each
        // tree.
        let routed = self.nodes.len() * self.nodes.len().min(16);
        let budget = self.plan.ports.len() * (16 + 2 * trees) + 4 * routed;
        let intervals = span.div_duration_f64(fastest.echo_interval);
        let rate = ((self.packets - before.packets - exempt) as f64 / intervals).ceil() as usize;
        require!(rate <= budget, 5, "{rate} control packets in each echo interval, at rest");
        Ok(())
    }

    /// How many messages of a kind a router may send on a link in `span`. No router has more than
    /// `trees` trees, or faster timers than `fastest`.
    fn allowance(
        &self,
        router: &Router<A>,
        id: IfId,
        kind: MessageKind,
        span: Duration,
        fastest: &Timers,
        trees: u64,
    ) -> u64 {
        let Some(link) = router.link(id) else { return 0 };
        // A period may end a tenth early, and the span may cut one at each end.
        let every = |period: Duration| (span.div_duration_f64(period) / 0.9) as u64 + 2;
        let neighbors =
            router.neighbors().filter(|peer| peer.hop.interface == id).count().max(1) as u64;
        let (routers, hosts) = (self.nodes.len() as u64, self.hosts.len() as u64);
        let (timers, lists) = (link.timers, 2 + trees / 60);
        let adverts = every(fastest.core_advertisement_period);
        let is_unanswered = self.running().any(|(_, other)| {
            other.trees().any(|tree| matches!(tree.progress, Progress::Joining { .. }))
        });
        let own = router.config().timers;
        let outside = own.echo_interval.clamp(Duration::from_secs(2), Duration::from_secs(60));
        let flows = hosts * self.plan.groups.len() as u64;
        match kind {
            Hello if link.dr == Some(link.address) => every(timers.hello_interval),
            Hello => 0,
            EchoRequest => every(timers.echo_interval) * neighbors,
            EchoReply => every(timers.echo_interval) * neighbors * lists,
            Join if is_unanswered => every(fastest.rtx_interval) * 8 * trees * routers,
            // Audits run at every fourth echo. A join is passed up for each router below.
            Join | Ack => every(fastest.echo_interval * 4) * trees * routers,
            Quit => every(timers.echo_interval * 4) * trees * neighbors * 2,
            Flush => 0,
            Pulse if timers.has_pulses() => every(timers.pulse_interval),
            Pulse => every(timers.hello_interval),
            Update | Summary | TreeList => 0,
            Bootstrap => every(fastest.bootstrap_period) * (1 + routers / 20),
            Advertisement => adverts,
            // A subscription that gets no answer is repeated as a join is.
            Interest => every(fastest.rtx_interval) * routers * (1 + routers) * lists,
            Inquiry => {
                every(fastest.rtx_interval) * 3 * hosts * trees.max(self.plan.groups.len() as u64)
            }
            Forwarded => {
                let others = [Interest, Inquiry]
                    .map(|kind| self.allowance(router, id, kind, span, fastest, trees));
                (adverts + others.iter().sum::<u64>()) * routers
            }
            Query => every(self.plan.host_period()) + 2,
            Report => every(self.plan.host_period()) * lists,
            Discovery => every(Duration::from_secs(20)) + 2,
            // Borders on one link watch each other, and one sends Hellos for those that have died.
            PimHello => {
                let borders =
                    self.nodes.iter().filter(|node| !node.config.border.is_empty()).count();
                let is_fast = borders > 1 && own.has_pulses();
                every(outside / 2) * borders as u64
                    + if is_fast { every(own.pulse_interval) } else { 0 }
            }
            // Each of the domain's own flows is pruned off the RP's tree.
            PimJoinPrune => every(outside) * (lists * routers + flows / 20),
            PimRegister => every(outside / 3) * flows,
            PimAssert => every(Duration::from_secs(177)) * flows,
            DvmrpProbe => every(outside / 6),
            DvmrpReport => every(outside) * (1 + self.plan.segments.len() as u64 / 20),
            // Data that another border wants keeps coming, and is pruned ever less often: the wait doubles 8 times.
            DvmrpPrune => (8 + every(outside / 20 * 256)) * self.plan.groups.len() as u64,
            DvmrpGraft => 2 * self.plan.groups.len() as u64,
            DvmrpGraftAck => every(outside / 6) * flows,
            PimRegisterStop | PimBootstrap | Mrinfo | Mtrace | Trace => 0,
            Msnip => every(self.plan.host_period() / 2) * (1 + hosts) * lists + 4,
        }
    }
}
