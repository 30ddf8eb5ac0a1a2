//! Makes sure that a non-member's data reaches the core.
//!
//! It goes there in IP-in-IP, which any firewall, `rp_filter` or missing route on the path may drop
//! silently. So while a DR encapsulates, it sends the core *inquiries* whether the packets arrive.
//! If they do not, it joins the trees of its senders' groups, which needs nothing of any kernel.

use std::collections::BTreeMap;
use std::time::Duration;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use crate::config::{InterfaceType, Timers};
use crate::forward::{CoreMap, Treatment, Upcall};
use crate::protocol::context::Context;
use crate::protocol::env::{Env, Event, EventKind};
use crate::protocol::forwarded::{MessageForwarder, Outcome, RoutedMessage};
use crate::protocol::link::{Link, ROUTED_TTL, Transmit};
use crate::types::{Core, Family, Group, RouterId, Time, TreeKey};
use crate::wire::cbt::{Message, all_routers};
use crate::wire::ip::{Packet, TEST, overhead};
use crate::wire::ipip::Outer;
use crate::wire::reach::{Receipt, Verdict};

/// An inquiry leaves this long after the packet that it asks about, which may take a slower path.
const INQUIRY_DELAY: Duration = Duration::from_millis(40);
/// How long a core remembers that a sender's packets have arrived, and for how many senders.
const ARRIVAL_MEMORY: Duration = Duration::from_secs(2);
const MAX_ARRIVALS: usize = 16_384;
/// After this many failed inquiries in a row, the path counts as closed or unanswered.
const MAX_FAILURES: u8 = 3;

/// What is known of the IP-in-IP path to one core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EncapsulationState<A: Family> {
    /// It arrives, as far as is known.
    Open,
    /// Inquiries get no answer, as with a plain RFC 2189 core.
    Unanswered,
    /// It does not arrive, according to the router with this address.
    Closed(Verdict, A),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step<A: Family> {
    /// The first upcall after `Check::at` starts an inquiry.
    Idle,
    SendTest,
    /// Asks about this sender.
    Ask(A),
    /// Waits for the receipt with this nonce.
    Wait(u32),
}

/// The monitoring of the path to one core.
struct Check<A: Family> {
    state: EncapsulationState<A>,
    step: Step<A>,
    at: Time,
    failures: u8,
    /// When an open path is next tested with fragments, which the senders' packets may not need.
    test_at: Time,
    /// When the check is dropped, unless an upcall shows a sender.
    until: Time,
}

impl<A: Family> Check<A> {
    /// Whether senders' groups are joined in place of IP-in-IP.
    fn joins(&self) -> bool {
        matches!(self.state, EncapsulationState::Closed(Verdict::Missing, _))
    }
}

#[derive_where(Default)]
pub struct Encapsulation<A: Family> {
    checks: BTreeMap<Core<A>, Check<A>>,
    /// The groups whose tree we join for a sender, and until when.
    senders: BTreeMap<Group<A>, Time>,
    sweep_at: Option<Time>,
    /// At a core, when each sender's packets last arrived.
    arrivals: FxHashMap<A, Time>,
}

/// The time between inquiries. With pulses, a broken path is found as soon as a dead neighbour.
fn inquiry_interval(timers: &Timers) -> Duration {
    match timers.has_pulses() {
        true => timers.pulse_interval.min(timers.rtx_interval),
        false => timers.rtx_interval,
    }
}

/// How long a sender may pause before its tree is left.
fn sender_timeout(timers: &Timers) -> Duration {
    (timers.echo_interval * 5).max(Duration::from_secs(2))
}

impl<A: Family> Encapsulation<A> {
    pub fn deadline(&self) -> Time {
        let due = |check: &Check<A>| if check.step == Step::Idle { check.until } else { check.at };
        self.checks.values().map(due).chain(self.sweep_at).min().unwrap_or(Time::NEVER)
    }

    pub fn has_sender(&self, key: TreeKey<A>) -> bool {
        matches!(key, TreeKey::Group(group) if self.senders.contains_key(&group))
    }

    pub fn encapsulation_state(&self, core: Core<A>) -> EncapsulationState<A> {
        self.checks.get(&core).map_or(EncapsulationState::Open, |check| check.state)
    }

    /// Whether local senders must cause upcalls even where they need no IP-in-IP.
    pub fn watches_senders(&self) -> bool {
        self.checks.values().any(Check::joins)
    }

    /// Lets the next upcall start an inquiry, because routes or routers on the path have changed.
    pub fn recheck(&mut self, now: Time) {
        let idle = self.checks.values_mut().filter(|check| check.step == Step::Idle);
        idle.for_each(|check| check.at = check.at.min(now));
    }

    /// Groups have moved to other cores, so their senders' joins are reviewed at once.
    pub fn follow_cores(&mut self, now: Time) {
        self.sweep_at = self.sweep_at.and(Some(now));
    }

    /// Takes an upcall for a flow that needs IP-in-IP. Returns whether its tree is newly wanted.
    pub fn take_upcall(&mut self, env: &Env<A>, map: &CoreMap<A>, upcall: Upcall<A>) -> bool {
        let (Upcall { treatment, source, group }, now) = (upcall, env.now);
        if treatment == Treatment::Decapsulated {
            if self.arrivals.len() >= MAX_ARRIVALS {
                self.arrivals.retain(|_, at| now - *at < ARRIVAL_MEMORY);
            }
            self.arrivals.extend((self.arrivals.len() < MAX_ARRIVALS).then_some((source, now)));
            return false;
        }
        let Some(core) = map.core_of(group) else { return false };
        let until = now + sender_timeout(&env.config.timers);
        if treatment == Treatment::Encapsulated {
            let (state, step) = (EncapsulationState::Open, Step::Idle);
            let new = Check { state, step, at: now, failures: 0, test_at: now, until };
            self.checks.entry(core).or_insert(new);
        }
        let Some(check) = self.checks.get_mut(&core) else { return false };
        if treatment == Treatment::Native && !check.joins() {
            return false;
        }
        check.until = until;
        if check.step == Step::Idle && check.at <= now {
            (check.step, check.at) = match check.joins() {
                true => (Step::SendTest, now),
                false => (Step::Ask(source), now + INQUIRY_DELAY),
            };
        }
        let may_add =
            treatment == Treatment::Encapsulated && self.senders.len() < env.config.limits.groups;
        let is_wanted = check.joins() && (may_add || self.senders.contains_key(&group));
        if is_wanted {
            self.sweep_at.get_or_insert(until);
        }
        is_wanted && self.senders.insert(group, until).is_none()
    }

    pub fn verdict_on(&self, env: &Env<A>, sender: A) -> Verdict {
        match self.arrivals.get(&sender) {
            Some(at) if env.now - *at < ARRIVAL_MEMORY => Verdict::Arrives,
            // The verdict `Missing` would make the asker join, and so bypass that list.
            _ if !env.config.decapsulate_from.is_empty() => Verdict::Restricted,
            _ => Verdict::Missing,
        }
    }

    /// Returns the groups whose tree no sender needs any more.
    pub fn take_receipt(
        &mut self,
        env: &mut Env<A>,
        map: &CoreMap<A>,
        receipt: Receipt<A>,
    ) -> Vec<Group<A>> {
        let asked = self.checks.iter().find(|(_, check)| check.step == Step::Wait(receipt.nonce));
        let state = match receipt.verdict {
            Verdict::Arrives => EncapsulationState::Open,
            verdict => EncapsulationState::Closed(verdict, receipt.reporter),
        };
        let Some((&core, _)) = asked else { return Vec::new() };
        self.conclude(env, map, core, state)
    }

    /// Takes the result of an inquiry. Returns the groups whose tree no sender needs any more.
    fn conclude(
        &mut self,
        env: &mut Env<A>,
        map: &CoreMap<A>,
        core: Core<A>,
        state: EncapsulationState<A>,
    ) -> Vec<Group<A>> {
        let (now, timers) = (env.now, env.config.timers);
        let Some(check) = self.checks.get_mut(&core) else { return Vec::new() };
        let (old, joined) = (check.state, check.joins());
        let is_open = state == EncapsulationState::Open;
        check.failures = if is_open { 0 } else { check.failures.saturating_add(1) };
        if (1..MAX_FAILURES).contains(&check.failures) {
            // A test packet tells a single lost packet from a closed path. A core that may not know
            // about test packets gets none.
            (check.step, check.at) = match state {
                EncapsulationState::Closed(Verdict::Missing, _) => (Step::SendTest, now),
                _ if joined => (Step::SendTest, now),
                _ => (Step::Idle, now + INQUIRY_DELAY),
            };
            return Vec::new();
        }
        let is_unanswered = state == EncapsulationState::Unanswered;
        // A missing answer is no reason to leave the trees.
        check.state = if joined && is_unanswered { old } else { state };
        let is_settled = check.joins() || is_unanswered && !timers.has_pulses();
        let pause = if is_settled { timers.echo_interval } else { inquiry_interval(&timers) };
        (check.step, check.at) = (Step::Idle, now + pause);
        if is_open && check.test_at <= now {
            check.test_at = now + sender_timeout(&timers);
            (check.step, check.at) = (Step::SendTest, now + ARRIVAL_MEMORY.min(pause) / 8);
        }
        match (old, check.state) {
            (EncapsulationState::Closed(was, _), EncapsulationState::Closed(is, _))
                if was == is => {}
            (_, EncapsulationState::Closed(verdict, _)) => {
                env.log(Event::new(EventKind::EncapsulationLost, verdict.meaning()).at(core.0));
            }
            (EncapsulationState::Closed(..), EncapsulationState::Open) => {
                env.log(Event::new(EventKind::EncapsulationBack, "the core says so").at(core.0));
            }
            _ => {}
        }
        if joined == check.joins() { Vec::new() } else { self.sweep_senders(env, map) }
    }

    /// Returns the groups whose tree no sender needs any more.
    pub fn timeout(
        &mut self,
        cx: &mut Context<A>,
        forwarder: &mut MessageForwarder<A>,
        map: &CoreMap<A>,
    ) -> Vec<Group<A>> {
        let (now, before, mut gone) = (cx.now, self.checks.len(), Vec::new());
        if self.deadline() > now {
            return gone;
        }
        self.checks.retain(|_, check| check.step != Step::Idle || check.until > now);
        let due =
            self.checks.iter().filter(|(_, check)| check.step != Step::Idle && check.at <= now);
        let due: Vec<_> = due.map(|(core, check)| (*core, check.step)).collect();
        if self.checks.len() < before || self.sweep_at.is_some_and(|at| at <= now) {
            gone = self.sweep_senders(cx, map);
        }
        for (core, step) in due {
            match (step, cx.addresses.own()) {
                (Step::SendTest, Some(own)) => {
                    self.set_step(core, Step::Ask(test_sender(cx.id)), now + INQUIRY_DELAY);
                    send_test(cx, own, core);
                }
                (Step::Ask(sender), Some(source)) => {
                    let (nonce, message) = (cx.rng.u32(..), Message::Inquiry { sender });
                    let timers = &cx.config.timers;
                    let timeout = inquiry_interval(timers).min(timers.rtx_interval / 2);
                    self.set_step(core, Step::Wait(nonce), now + timeout);
                    let routed = RoutedMessage { source, destination: core.0, message };
                    if let Some(Outcome::Receipt(receipt)) = forwarder.send_with(cx, nonce, routed)
                    {
                        gone.extend(self.take_receipt(cx, map, receipt));
                    }
                }
                // With link-local addresses alone, a router has nothing to encapsulate from.
                (_, None) if A::IS_V6 => {
                    let state = EncapsulationState::Closed(Verdict::Missing, core.0);
                    gone.extend(self.conclude(cx, map, core, state));
                }
                _ => gone.extend(self.conclude(cx, map, core, EncapsulationState::Unanswered)),
            }
        }
        gone
    }

    fn set_step(&mut self, core: Core<A>, step: Step<A>, at: Time) {
        self.checks.entry(core).and_modify(|check| (check.step, check.at) = (step, at));
    }

    fn sweep_senders(&mut self, env: &Env<A>, map: &CoreMap<A>) -> Vec<Group<A>> {
        let is_over = |group: &Group<A>, until: &mut Time| {
            let check = map.core_of(*group).and_then(|core| self.checks.get(&core));
            *until <= env.now || !check.is_some_and(Check::joins)
        };
        let gone = self.senders.extract_if(.., is_over).map(|(group, _)| group).collect();
        let soonest = env.now + sender_timeout(&env.config.timers) / 8;
        self.sweep_at = self.senders.values().min().map(|at| soonest.max(*at));
        gone
    }
}

/// The source of a router's test packets, in 100.64.0.0/10 or 100::/64. A real address of the
/// router may be another router's too, whose packets do arrive.
fn test_sender<A: Family>(RouterId(id): RouterId) -> A {
    let id = u128::from(id);
    A::UNSPECIFIED.with_bits(A::either(0x6440_0000 | (id % (1 << 22)), 0x0100 << 112 | id))
}

/// Sends a packet that fills the link, and so goes in fragments once it is wrapped, as full-size data
/// does. It is for a link-local group, so the core passes it nowhere.
fn send_test<A: Family>(cx: &mut Context<A>, own: A, core: Core<A>) {
    let link = cx.next_hop(core.0).map(|hop| &cx.links[hop.interface]);
    let size = link.map_or(0, |link| link.spec.mtu as usize).clamp(1500, 9500);
    let inner = Packet {
        source: test_sender(cx.id),
        destination: all_routers::<A>(),
        protocol: TEST,
        ttl: ROUTED_TTL,
        payload: &vec![0; size - overhead::<A>(TEST)],
    };
    // Where its own routes are used, the kernel fills in the source address, but only in IPv4.
    let is_configured = cx.routes.configured_route(cx.links, core.0).is_some();
    let link =
        link.filter(|link| is_configured || link.spec.settings.kind != InterfaceType::Packet);
    let source = link.and_then(Link::source).unwrap_or(A::either(A::UNSPECIFIED, own));
    let (ends, id, mut packet) = ([source, core.0], cx.rng.u16(1..), Vec::new());
    Outer { ends, tos: 0, ttl: ROUTED_TTL, id, is_alerted: true }
        .wrap(&inner.encode(), &mut packet);
    cx.outbox.push(Transmit { interface: None, next_hop: core.0, packet });
}
