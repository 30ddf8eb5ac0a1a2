//! Makes sure that a non-member's data reaches the core.
//!
//! It goes there in IP-in-IP, which any firewall, `rp_filter` or missing route on the way may stop
//! without a word. So while a DR encapsulates, it asks the core whether the packets arrive. If they
//! do not, it joins the trees of its senders' groups, which needs nothing of any kernel.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::outbox::ROUTED_TTL;
use super::{Event, EventKind, Router};
use crate::config::{InterfaceType, Timers};
use crate::forward::{Change, Sighting, Treatment};
use crate::types::{Core, Group, Time, TreeKey};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::ipv4::{IPIP, Packet};
use crate::wire::reach::{Receipt, Verdict};

/// An inquiry leaves this long after the packet that it asks about, which may take a slower way.
const HEAD_START: Duration = Duration::from_millis(40);
/// How long a core remembers that a sender's packets have arrived, and for how many senders.
const ARRIVAL_MEMORY: Duration = Duration::from_secs(2);
const MAX_ARRIVALS: usize = 16_384;
/// How many inquiries in a row must fail.
const TRIES: u8 = 3;
/// The protocol of a test packet: RFC 3692's, for experiments.
const TEST: u8 = 253;

/// What is known of IP-in-IP on its way to one core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    /// It arrives, as far as is known.
    Open,
    /// Nobody answers, as a core of an earlier version would not.
    Unanswered,
    /// It does not arrive, says the router with this address.
    Closed(Verdict, Ipv4Addr),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// A sighting after this moment starts an inquiry.
    Rest,
    SendTest,
    /// Asks about this sender.
    Ask(Ipv4Addr),
    /// Waits for the receipt with this nonce.
    Wait(u32),
}

struct Check {
    passage: Passage,
    step: Step,
    at: Time,
    failures: u8,
    /// When it is forgotten, unless a sender is sighted.
    until: Time,
}

impl Check {
    fn joins(&self) -> bool {
        matches!(self.passage, Passage::Closed(Verdict::Missing, _))
    }
}

#[derive(Default)]
pub(super) struct Encapsulation {
    checks: BTreeMap<Core, Check>,
    /// The groups whose tree we join for a sender, and until when.
    senders: BTreeMap<Group, Time>,
    sweep_at: Option<Time>,
    /// At a core, when each sender's packets last arrived.
    arrivals: FxHashMap<Ipv4Addr, Time>,
}

/// How long a sender may pause before its branch goes.
fn patience(timers: &Timers) -> Duration {
    (timers.echo_interval * 5).max(Duration::from_secs(2))
}

impl Encapsulation {
    pub fn deadline(&self) -> Time {
        let due = |check: &Check| if check.step == Step::Rest { check.until } else { check.at };
        self.checks.values().map(due).chain(self.sweep_at).min().unwrap_or(Time::NEVER)
    }

    pub fn has_sender(&self, key: TreeKey) -> bool {
        matches!(key, TreeKey::Group(group) if self.senders.contains_key(&group))
    }

    pub fn passage(&self, core: Core) -> Passage {
        self.checks.get(&core).map_or(Passage::Open, |check| check.passage)
    }
}

impl Router {
    /// Takes a sample of a flow that depends on IP-in-IP.
    pub fn handle_sighting(&mut self, now: Time, sighting: Sighting) {
        self.now = now;
        let (Sighting { treatment, source, group }, state) = (sighting, &mut self.encapsulation);
        if treatment == Treatment::Decapsulated {
            if state.arrivals.len() >= MAX_ARRIVALS {
                state.arrivals.retain(|_, at| now - *at < ARRIVAL_MEMORY);
            }
            state.arrivals.extend((state.arrivals.len() < MAX_ARRIVALS).then_some((source, now)));
            return;
        }
        let Some(core) = self.table.core_of(group) else { return };
        let until = now + patience(&self.config.timers);
        if treatment == Treatment::Encapsulated {
            let new =
                Check { passage: Passage::Open, step: Step::Rest, at: now, failures: 0, until };
            state.checks.entry(core).or_insert(new);
        }
        let Some(check) = state.checks.get_mut(&core) else { return };
        if treatment == Treatment::Native && !check.joins() {
            return;
        }
        check.until = until;
        if check.step == Step::Rest && check.at <= now {
            (check.step, check.at) = match check.joins() {
                true => (Step::SendTest, now),
                false => (Step::Ask(source), now + HEAD_START),
            };
        }
        let may_add =
            treatment == Treatment::Encapsulated && state.senders.len() < self.config.limits.groups;
        if check.joins() && (may_add || state.senders.contains_key(&group)) {
            state.sweep_at.get_or_insert(until);
            if state.senders.insert(group, until).is_none() {
                self.reconcile(TreeKey::Group(group), "a sender's IP-in-IP does not arrive");
            }
        }
    }

    pub(super) fn verdict_on(&self, sender: Ipv4Addr) -> Verdict {
        match self.encapsulation.arrivals.get(&sender) {
            Some(at) if self.now - *at < ARRIVAL_MEMORY => Verdict::Arrives,
            // A tree would be a way around that list.
            _ if !self.config.decapsulate_from.is_empty() => Verdict::Restricted,
            _ => Verdict::Missing,
        }
    }

    pub(super) fn take_receipt(&mut self, receipt: Receipt) {
        let mut checks = self.encapsulation.checks.iter();
        if let Some((&core, _)) = checks.find(|(_, check)| check.step == Step::Wait(receipt.nonce))
        {
            self.conclude(
                core,
                match receipt.verdict {
                    Verdict::Arrives => Passage::Open,
                    verdict => Passage::Closed(verdict, receipt.witness),
                },
            );
        }
    }

    /// An inquiry has ended.
    fn conclude(&mut self, core: Core, passage: Passage) {
        let (now, timers) = (self.now, self.config.timers);
        let Some(check) = self.encapsulation.checks.get_mut(&core) else { return };
        let (old, joined) = (check.passage, check.joins());
        check.failures =
            if passage == Passage::Open { 0 } else { check.failures.saturating_add(1) };
        if (1..TRIES).contains(&check.failures) {
            // A test packet tells a sender's lost packet from a closed way.
            // A core that may not know of them gets none.
            (check.step, check.at) = match passage {
                Passage::Closed(Verdict::Missing, _) => (Step::SendTest, now),
                _ if joined => (Step::SendTest, now),
                _ => (Step::Rest, now + HEAD_START),
            };
            return;
        }
        // Silence is no reason to leave the trees.
        check.passage = if joined && passage == Passage::Unanswered { old } else { passage };
        let is_settled = check.joins() || passage == Passage::Unanswered;
        let rest = if is_settled { timers.echo_interval } else { timers.rtx_interval };
        (check.step, check.at) = (Step::Rest, now + rest);
        match (old, check.passage) {
            (Passage::Closed(was, _), Passage::Closed(is, _)) if was == is => {}
            (_, Passage::Closed(verdict, _)) => {
                self.tell(Event::new(EventKind::EncapsulationLost, verdict.meaning()).at(core.0));
            }
            (Passage::Closed(..), Passage::Open) => {
                self.tell(Event::new(EventKind::EncapsulationBack, "the core says so").at(core.0));
            }
            _ => {}
        }
        if joined != self.encapsulation.checks[&core].joins() {
            self.sweep_senders();
        }
    }

    pub(super) fn encapsulation_timeout(&mut self) {
        let now = self.now;
        if self.encapsulation.deadline() > now {
            return;
        }
        let checks = &mut self.encapsulation.checks;
        let before = checks.len();
        checks.retain(|_, check| check.step != Step::Rest || check.until > now);
        let due = checks.iter().filter(|(_, check)| check.step != Step::Rest && check.at <= now);
        let due: Vec<_> = due.map(|(core, check)| (*core, check.step)).collect();
        if checks.len() < before || self.encapsulation.sweep_at.is_some_and(|at| at <= now) {
            self.sweep_senders();
        }
        for (core, step) in due {
            match (step, self.own_address) {
                (Step::SendTest, Some(own)) => {
                    self.set_step(core, Step::Ask(own), HEAD_START);
                    self.send_test(own, core);
                }
                (Step::Ask(sender), Some(own)) => {
                    let nonce = self.rng.u32(..);
                    self.set_step(core, Step::Wait(nonce), self.config.timers.rtx_interval / 2);
                    self.send_relayed(nonce, own, core.0, &Message::Inquiry { sender });
                }
                _ => self.conclude(core, Passage::Unanswered),
            }
        }
    }

    fn set_step(&mut self, core: Core, step: Step, span: Duration) {
        let at = self.now + span;
        self.encapsulation.checks.entry(core).and_modify(|one| (one.step, one.at) = (step, at));
    }

    /// Sends a packet as data would go. It is for a link-local group, so the core passes it nowhere.
    fn send_test(&mut self, own: Ipv4Addr, core: Core) {
        let inner = Packet {
            source: own,
            destination: ALL_CBT_ROUTERS,
            protocol: TEST,
            ttl: 1,
            payload: &[],
        };
        // Over its own routes, the kernel fills the source in.
        let is_configured = self.configured_route(core.0).is_some();
        let link = self.next_hop(core.0).map(|hop| &self.links[hop.interface]);
        let link =
            link.filter(|link| is_configured || link.spec.settings.kind != InterfaceType::Packet);
        let source = link.map_or(Ipv4Addr::UNSPECIFIED, |link| link.address);
        let payload = &inner.encode();
        let outer =
            Packet { source, destination: core.0, protocol: IPIP, ttl: ROUTED_TTL, payload };
        self.transmit(None, core.0, &outer);
    }

    /// Leaves the trees that no sender needs any more.
    fn sweep_senders(&mut self) {
        let (now, state, table) = (self.now, &mut self.encapsulation, &self.table);
        let is_over = |group: &Group, until: &mut Time| {
            let check = table.core_of(*group).and_then(|core| state.checks.get(&core));
            *until <= now || !check.is_some_and(Check::joins)
        };
        let gone: Vec<_> = state.senders.extract_if(.., is_over).collect();
        let soonest = now + patience(&self.config.timers) / 8;
        state.sweep_at = state.senders.values().min().map(|at| soonest.max(*at));
        let is_watching = state.checks.values().any(Check::joins);
        if is_watching != self.table.watches_senders() {
            self.change_table(Change::WatchSenders(is_watching));
        }
        for (group, _) in gone {
            self.reconcile(TreeKey::Group(group), "no sender needs the tree");
        }
    }
}
