//! Makes sure that a non-member's data reaches the core.
//!
//! It goes there in IP-in-IP, which any firewall, `rp_filter` or missing route on the way may stop
//! without a word. So while a DR encapsulates, it asks the core whether the packets arrive. If they
//! do not, it joins the trees of its senders' groups, which needs nothing of any kernel.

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

/// An inquiry leaves this long after the packet that it asks about, which may take a slower way.
const HEAD_START: Duration = Duration::from_millis(40);
/// How long a core remembers that a sender's packets have arrived, and for how many senders.
const ARRIVAL_MEMORY: Duration = Duration::from_secs(2);
const MAX_ARRIVALS: usize = 16_384;
/// How many inquiries in a row must fail.
const TRIES: u8 = 3;

/// What is known of IP-in-IP on its way to one core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EncapsulationState<A: Family> {
    /// It arrives, as far as is known.
    Open,
    /// Nobody answers, as a plain RFC 2189 core would not.
    Unanswered,
    /// It does not arrive, says the router with this address.
    Closed(Verdict, A),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step<A: Family> {
    /// A sighting after this moment starts an inquiry.
    Rest,
    SendTest,
    /// Asks about this sender.
    Ask(A),
    /// Waits for the receipt with this nonce.
    Wait(u32),
}

struct Check<A: Family> {
    encapsulation_state: EncapsulationState<A>,
    step: Step<A>,
    at: Time,
    failures: u8,
    /// When an open way is next tried with fragments, which the senders' packets may not need.
    test_at: Time,
    /// When it is forgotten, unless a sender is sighted.
    until: Time,
}

impl<A: Family> Check<A> {
    fn joins(&self) -> bool {
        matches!(self.encapsulation_state, EncapsulationState::Closed(Verdict::Missing, _))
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

/// The time between inquiries. With pulses, a way that closes is found as soon as a dead neighbour.
fn period(timers: &Timers) -> Duration {
    if timers.has_pulses() {
        timers.pulse_interval.min(timers.rtx_interval)
    } else {
        timers.rtx_interval
    }
}

/// How long a sender may pause before its branch goes.
fn patience(timers: &Timers) -> Duration {
    (timers.echo_interval * 5).max(Duration::from_secs(2))
}

impl<A: Family> Encapsulation<A> {
    pub fn deadline(&self) -> Time {
        let due = |check: &Check<A>| if check.step == Step::Rest { check.until } else { check.at };
        self.checks.values().map(due).chain(self.sweep_at).min().unwrap_or(Time::NEVER)
    }

    pub fn has_sender(&self, key: TreeKey<A>) -> bool {
        matches!(key, TreeKey::Group(group) if self.senders.contains_key(&group))
    }

    pub fn encapsulation_state(&self, core: Core<A>) -> EncapsulationState<A> {
        self.checks.get(&core).map_or(EncapsulationState::Open, |check| check.encapsulation_state)
    }

    /// Whether local senders must be sighted even where they need no IP-in-IP.
    pub fn watches_senders(&self) -> bool {
        self.checks.values().any(Check::joins)
    }

    /// A router is gone, and the kernels' routes may still lead through it.
    pub fn doubt(&mut self, now: Time) {
        let resting = self.checks.values_mut().filter(|check| check.step == Step::Rest);
        resting.for_each(|check| check.at = check.at.min(now));
    }

    /// Takes a sample of a flow that depends on IP-in-IP. Returns whether its tree is newly wanted.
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
        let until = now + patience(&env.config.timers);
        if treatment == Treatment::Encapsulated {
            let new = Check {
                encapsulation_state: EncapsulationState::Open,
                step: Step::Rest,
                at: now,
                failures: 0,
                test_at: now,
                until,
            };
            self.checks.entry(core).or_insert(new);
        }
        let Some(check) = self.checks.get_mut(&core) else { return false };
        if treatment == Treatment::Native && !check.joins() {
            return false;
        }
        check.until = until;
        if check.step == Step::Rest && check.at <= now {
            (check.step, check.at) = match check.joins() {
                true => (Step::SendTest, now),
                false => (Step::Ask(source), now + HEAD_START),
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
            // A tree would be a way around that list.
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
        let encapsulation_state = match receipt.verdict {
            Verdict::Arrives => EncapsulationState::Open,
            verdict => EncapsulationState::Closed(verdict, receipt.witness),
        };
        asked
            .map(|(core, _)| *core)
            .map_or(Vec::new(), |core| self.conclude(env, map, core, encapsulation_state))
    }

    /// An inquiry has ended.
    fn conclude(
        &mut self,
        env: &mut Env<A>,
        map: &CoreMap<A>,
        core: Core<A>,
        encapsulation_state: EncapsulationState<A>,
    ) -> Vec<Group<A>> {
        let (now, timers) = (env.now, env.config.timers);
        let Some(check) = self.checks.get_mut(&core) else { return Vec::new() };
        let (old, joined) = (check.encapsulation_state, check.joins());
        check.failures = if encapsulation_state == EncapsulationState::Open {
            0
        } else {
            check.failures.saturating_add(1)
        };
        if (1..TRIES).contains(&check.failures) {
            // A test packet tells a sender's lost packet from a closed way.
            // A core that may not know of them gets none.
            (check.step, check.at) = match encapsulation_state {
                EncapsulationState::Closed(Verdict::Missing, _) => (Step::SendTest, now),
                _ if joined => (Step::SendTest, now),
                _ => (Step::Rest, now + HEAD_START),
            };
            return Vec::new();
        }
        // Silence is no reason to leave the trees.
        check.encapsulation_state =
            if joined && encapsulation_state == EncapsulationState::Unanswered {
                old
            } else {
                encapsulation_state
            };
        let is_settled = check.joins()
            || encapsulation_state == EncapsulationState::Unanswered && !timers.has_pulses();
        let rest = if is_settled { timers.echo_interval } else { period(&timers) };
        (check.step, check.at) = (Step::Rest, now + rest);
        if encapsulation_state == EncapsulationState::Open && check.test_at <= now {
            check.test_at = now + patience(&timers);
            (check.step, check.at) = (Step::SendTest, now + ARRIVAL_MEMORY.min(rest) / 8);
        }
        match (old, check.encapsulation_state) {
            (EncapsulationState::Closed(was, _), EncapsulationState::Closed(is, _))
                if was == is => {}
            (_, EncapsulationState::Closed(verdict, _)) => {
                env.tell(Event::new(EventKind::EncapsulationLost, verdict.meaning()).at(core.0));
            }
            (EncapsulationState::Closed(..), EncapsulationState::Open) => {
                env.tell(Event::new(EventKind::EncapsulationBack, "the core says so").at(core.0));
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
        self.checks.retain(|_, check| check.step != Step::Rest || check.until > now);
        let due = self.checks.iter().filter(|(_, one)| one.step != Step::Rest && one.at <= now);
        let due: Vec<_> = due.map(|(core, check)| (*core, check.step)).collect();
        if self.checks.len() < before || self.sweep_at.is_some_and(|at| at <= now) {
            gone = self.sweep_senders(cx, map);
        }
        for (core, step) in due {
            match (step, cx.addresses.own()) {
                (Step::SendTest, Some(own)) => {
                    self.set_step(core, Step::Ask(test_sender(cx.id)), now + HEAD_START);
                    send_test(cx, own, core);
                }
                (Step::Ask(sender), Some(source)) => {
                    let (nonce, message) = (cx.rng.u32(..), Message::Inquiry { sender });
                    self.set_step(
                        core,
                        Step::Wait(nonce),
                        now + period(&cx.config.timers).min(cx.config.timers.rtx_interval / 2),
                    );
                    let routed = RoutedMessage { source, destination: core.0, message };
                    if let Some(Outcome::Receipt(receipt)) = forwarder.send_with(cx, nonce, routed)
                    {
                        gone.extend(self.take_receipt(cx, map, receipt));
                    }
                }
                // With link-local addresses alone, a router has nothing to encapsulate from.
                (_, None) if A::IS_V6 => gone.extend(self.conclude(
                    cx,
                    map,
                    core,
                    EncapsulationState::Closed(Verdict::Missing, core.0),
                )),
                _ => gone.extend(self.conclude(cx, map, core, EncapsulationState::Unanswered)),
            }
        }
        gone
    }

    fn set_step(&mut self, core: Core<A>, step: Step<A>, at: Time) {
        self.checks.entry(core).and_modify(|one| (one.step, one.at) = (step, at));
    }

    fn sweep_senders(&mut self, env: &Env<A>, map: &CoreMap<A>) -> Vec<Group<A>> {
        let is_over = |group: &Group<A>, until: &mut Time| {
            let check = map.core_of(*group).and_then(|core| self.checks.get(&core));
            *until <= env.now || !check.is_some_and(Check::joins)
        };
        let gone = self.senders.extract_if(.., is_over).map(|(group, _)| group).collect();
        let soonest = env.now + patience(&env.config.timers) / 8;
        self.sweep_at = self.senders.values().min().map(|at| soonest.max(*at));
        gone
    }
}

/// The source of a router's test packets, in 100.64.0.0/10 or 100::/64. Any address of its own may
/// be another router's too, whose packets do arrive.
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
    // Over its own routes, the kernel fills the source in, but only in IPv4.
    let is_configured = cx.routes.configured_route(cx.links, core.0).is_some();
    let link =
        link.filter(|link| is_configured || link.spec.settings.kind != InterfaceType::Packet);
    let source = link.and_then(Link::source).unwrap_or(A::either(A::UNSPECIFIED, own));
    let (ends, id, mut packet) = ([source, core.0], cx.rng.u16(1..), Vec::new());
    Outer { ends, tos: 0, ttl: ROUTED_TTL, id, is_alerted: true }
        .wrap(&inner.encode(), &mut packet);
    cx.outbox.push(Transmit { interface: None, next_hop: core.0, packet });
}
