//! PIM-SM on one upstream (RFC 7761).
//!
//! To its neighbours, the border is a router with the whole CBT domain as one LAN behind it: the
//! last-hop router for members, and the first-hop router for sources. It is never an RP or the DR.

mod asserts;
mod borders;
mod downstream;
mod failover;
mod joins;
mod neighbors;
mod packing;
mod registers;
mod rps;
mod zone;

use std::time::Duration;

use self::borders::{OtherBorders, Overheard};
use self::downstream::{Downstream, INHERITED_SECONDS};
use self::failover::{Change, Failover};
use self::joins::{Joins, Rpf};
use self::neighbors::{HelloOutcome, Neighbors};
use self::registers::Registers;
use self::rps::Rps;
use super::flows::Flows;
use super::outside::{
    Outside, OutsideEvent, OutsideMessage, Pair, Upstream, channel, pair, pair_of,
};
use super::view::{BorderView, FlowState};
use crate::forward::{Crossing, FlowDirection, Gate, Mode, Prefixes, Registrar};
use crate::protocol::env::Refusal;
use crate::types::{Family, Time, TreeKey};
use crate::wire::ip::{PIM, Packet};
use crate::wire::pim::{ALL_PIM_ROUTERS, Hello, JoinPrune, Message, Root};

pub(super) struct Pim<A: Family> {
    neighbors: Neighbors<A>,
    rps: Rps<A>,
    /// The joins that this router sends for the domain's members.
    joins: Joins<A>,
    /// The joins that the outside sends for the domain's sources.
    downstream: Downstream<A>,
    borders: OtherBorders<A>,
    failover: Failover<A>,
    /// The outgoing flows that the designated border has seen.
    flows: Flows<A>,
    registers: Registers<A>,
    /// The gate as it was last published.
    gate: Option<Gate<A>>,
}

fn send<A: Family>(iface: &mut Upstream<A>, message: &Message<A>) {
    iface.send(ALL_PIM_ROUTERS.get(), PIM, message.into(), &message.encode());
}

fn send_from<A: Family>(iface: &mut Upstream<A>, source: A, message: &Message<A>) {
    iface.send_from([source, ALL_PIM_ROUTERS.get()], PIM, message.into(), &message.encode());
}

impl<A: Family> Pim<A> {
    pub fn new(generation: u32) -> Self {
        let (rps, joins, downstream, flows, registers) = Default::default();
        let (borders, failover) = Default::default();
        let neighbors = Neighbors::new(generation);
        Self { neighbors, rps, joins, downstream, borders, failover, flows, registers, gate: None }
    }

    fn registrar(&self) -> Option<&Registrar<A>> {
        self.gate.as_ref()?.registrar.as_ref()
    }

    /// The RP that a flow is registered with.
    fn rp_of(&self, (group, source): Pair<A>) -> Option<A> {
        let Registrar { rps, reached, .. } = self.registrar()?;
        let is_inside = self.gate.as_ref()?.inside.contains(source);
        rps.rp_of(group).filter(|rp| is_inside && reached.contains(rp)).map(|rp| rp.0)
    }

    fn publish_gate(&mut self, iface: &mut Upstream<A>) {
        let own = iface.link().source().or(iface.cx.addresses.own());
        let registrar = own.filter(|_| iface.is_designated).map(|own| Registrar {
            own,
            rps: self.rps.map().clone(),
            reached: self.rps.reached().to_vec(),
            refused: Prefixes::new(self.flows.refused(iface)),
        });
        let (inside, is_designated) = (iface.inside.clone(), iface.is_designated);
        let gate = Gate { inside, is_designated, registrar, ..Gate::default() };
        if self.gate.as_ref() != Some(&gate) {
            self.gate = Some(gate.clone());
            iface.events.push(OutsideEvent::Gate(gate));
        }
    }

    /// Stops registering new flows while the table has no room to record their Register-Stops.
    fn update_refused(&mut self, iface: &mut Upstream<A>) {
        let refused = Prefixes::new(self.flows.refused(iface));
        if self.registrar().is_some_and(|registrar| registrar.refused != refused) {
            self.publish_gate(iface);
        }
    }

    fn publish(&self, iface: &mut Upstream<A>, flows: impl IntoIterator<Item = Pair<A>>) {
        for flow in flows {
            let (is_sent, is_seen) = (self.downstream.is_sent(flow), self.flows.contains(flow));
            let crossing = Crossing {
                is_sent,
                is_registered: !self.registers.is_stopped(flow),
                is_watched: self.flows.is_watched(flow),
            };
            let crossing = (is_sent || is_seen).then_some(crossing);
            iface.events.push(OutsideEvent::Crossing(channel(flow), crossing));
            iface.events.push(OutsideEvent::Requested(channel(flow), is_sent));
        }
    }

    fn receive_hello(&mut self, iface: &mut Upstream<A>, from: A, hello: Hello) {
        if hello.border.as_ref().is_some_and(|option| option.is_proxy) {
            if !self.neighbors.contains(from) && iface.admits(from, 0) {
                self.track_border(iface, from, hello);
            }
            return;
        }
        let was_stub = self.neighbors.is_stub(from);
        match self.neighbors.receive(iface, from, &hello) {
            HelloOutcome::Reset => self.neighbor_reset(iface, from, was_stub),
            HelloOutcome::JoinsRequested => {
                self.joins.forget(iface.now(), from);
                self.review_joins(iface);
            }
            HelloOutcome::AddressesChanged => self.review_joins(iface),
            HelloOutcome::Unchanged => {}
        }
        if self.neighbors.contains(from) {
            self.borders.set_gone(from, false);
        } else if hello.holdtime != Some(0) {
            return self.failover.forget(from);
        }
        self.track_border(iface, from, hello);
    }

    fn track_border(&mut self, iface: &mut Upstream<A>, border: A, hello: Hello) {
        match self.failover.receive(iface, border, hello) {
            Some(Change::Appeared) => self.neighbors.trigger_hello(),
            Some(Change::Died) => self.border_died(iface, border),
            None => {}
        }
    }

    /// Takes over from a border that has died, even if its PIM holdtime has not yet expired.
    fn border_died(&mut self, iface: &mut Upstream<A>, border: A) {
        iface.log_neighbor(border, "the other border is gone");
        self.borders.set_gone(border, true);
        self.inherit(iface, false);
        let released = self.downstream.forget_winner(border);
        self.publish(iface, released);
    }

    fn neighbor_reset(&mut self, iface: &mut Upstream<A>, router: A, was_stub: bool) {
        let is_gone = !self.neighbors.contains(router);
        self.borders.set_gone(router, is_gone && was_stub);
        self.downstream.expire_inherited(iface.now(), |join| join.joiner == router);
        if !is_gone {
            let expires_at = iface.now() + iface.period() * 7 / 2;
            self.downstream.expire_inherited(expires_at, |join| join.border == router);
        }
        if !is_gone && !self.neighbors.is_stub(router) {
            self.failover.restart(iface.now());
        }
        self.inherit(iface, false);
        self.joins.forget(iface.now(), router);
        self.registers.probe_now(iface.now());
        let released = self.downstream.forget_winner(router);
        self.publish(iface, released);
        self.review_joins(iface);
    }

    /// The designated border takes over the joins sent to borders that are gone. If it `is_new` in
    /// the role, its predecessor is probably dead although no PIM timer has expired yet, so every
    /// other border counts as gone until its next Hello.
    fn inherit(&mut self, iface: &mut Upstream<A>, is_new: bool) {
        if iface.is_designated {
            if is_new {
                self.neighbors.stubs().for_each(|border| self.borders.set_gone(border, true));
                self.failover.restart(iface.now());
            }
            let is_gone = |border| {
                is_new || !self.neighbors.contains(border) || self.failover.is_dead(border)
            };
            for (flow, overheard) in self.borders.take(is_gone) {
                if self.downstream.state_of(flow).is_none() {
                    self.downstream.inherit(iface, flow, overheard, INHERITED_SECONDS);
                    self.publish(iface, [flow]);
                }
            }
        }
    }

    /// Tracks the (S,G) joins and prunes for the domain's sources that are sent to another router.
    fn overhear_sources(&mut self, iface: &mut Upstream<A>, joiner: A, message: &JoinPrune<A>) {
        let (border, now) = (message.upstream, iface.now());
        let (overheard, is_dead) = (Overheard { border, joiner }, self.failover.is_dead(border));
        let takes_over = iface.is_designated && (is_dead || self.borders.is_gone(border));
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            let joins = set.joins.iter().map(|root| (root, true));
            let roots = joins.chain(set.prunes.iter().map(|root| (root, false)));
            for (root, is_join) in roots {
                let Root::Source(source) = *root else { continue };
                let flow = (group, source);
                if !iface.inside.contains(source) {
                    continue;
                }
                if is_join {
                    self.failover.note_join(now, border);
                }
                if is_join && takes_over {
                    self.downstream.inherit(iface, flow, overheard, message.holdtime);
                    self.publish(iface, [flow]);
                    continue;
                }
                if takes_over || self.downstream.is_inherited(flow) {
                    let delay = if is_join { Duration::ZERO } else { self.neighbors.prune_delay() };
                    self.downstream.prune(now, flow, delay);
                }
                match is_join && (is_dead || self.neighbors.is_stub(border)) {
                    true => self.borders.join(iface, flow, overheard, message.holdtime),
                    false => self.borders.forget(flow),
                }
            }
        }
    }

    fn review_joins(&mut self, iface: &Upstream<A>) {
        self.joins.review(iface, &Rpf { neighbors: &self.neighbors, rps: &self.rps });
    }

    fn receive_join_prune(&mut self, iface: &mut Upstream<A>, from: A, message: &JoinPrune<A>) {
        let link = iface.link();
        if message.upstream != link.address && !link.spec.addresses.contains(&message.upstream) {
            self.overhear_sources(iface, from, message);
            return self.joins.overhear(iface, &self.neighbors, message);
        }
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            for root in &set.joins {
                match *root {
                    Root::Source(source) => {
                        self.borders.forget((group, source));
                        self.downstream.join(iface, (group, source), message.holdtime);
                        self.publish(iface, [(group, source)]);
                        if !iface.inside.contains(source) {
                            iface.refuse(Some(from), Refusal::Transit);
                        } else if !iface.may_send((group, source)) {
                            iface.refuse(Some(from), Refusal::Boundary);
                        }
                    }
                    Root::Shared(_) => iface.refuse(Some(from), Refusal::Transit),
                    Root::SourceOnShared(_) => {}
                }
            }
            for root in &set.prunes {
                if let Root::Source(source) = *root {
                    let delay = self.neighbors.prune_delay();
                    self.downstream.prune(iface.now(), (group, source), delay);
                }
            }
        }
    }

    fn receive_register_stop(
        &mut self,
        iface: &mut Upstream<A>,
        from: A,
        (group, source): Pair<A>,
    ) {
        let flows =
            if source.is_unspecified() { self.flows.of(group) } else { vec![(group, source)] };
        for flow in flows {
            let Some(rp) = self.rp_of(flow) else { continue };
            // §6.2. An RP on the link may answer from its address there.
            if from != rp && !self.neighbors.contains(from) {
                return iface.refuse(Some(from), Refusal::NotANeighbor);
            }
            // The Register-Stop may arrive before the flow's upcall.
            if self.flows.contains(flow) || self.refresh_flow(iface, flow) {
                self.registers.stop(iface, flow, rp);
                self.publish(iface, [flow]);
            }
        }
    }

    fn refresh_flow(&mut self, iface: &mut Upstream<A>, flow: Pair<A>) -> bool {
        let is_new = !self.flows.contains(flow);
        let is_kept = self.flows.refresh(iface, flow, iface.period());
        if is_new && is_kept && iface.inside.contains(flow.1) {
            self.joins.repeat(iface.now(), flow.0);
        }
        self.update_refused(iface);
        is_kept
    }

    fn state_of(&self, flow: Pair<A>) -> FlowState {
        match self.downstream.state_of(flow) {
            Some(state) => state,
            None if !self.gate.as_ref().is_some_and(|gate| gate.inside.contains(flow.1)) => {
                FlowState::NotInside
            }
            None if self.registers.is_stopped(flow) => FlowState::Unwanted,
            None if self.rp_of(flow).is_some() => FlowState::Registered,
            None => match self.rps.map().mode_of(flow.0) {
                Some(Mode::Bidirectional(_)) => FlowState::Bidirectional,
                _ => FlowState::NoRp,
            },
        }
    }
}

impl<A: Family> Outside<A> for Pim<A> {
    fn set_wanted(&mut self, now: Time, key: TreeKey<A>, is_wanted: bool) {
        if let Some(key) = pair_of(key) {
            self.joins.set_wanted(now, key, is_wanted);
        }
    }

    fn wanted(&self) -> Vec<TreeKey<A>> {
        self.joins.wanted()
    }

    fn receive(
        &mut self,
        iface: &mut Upstream<A>,
        packet: &Packet<A>,
        message: OutsideMessage<A>,
    ) -> bool {
        let (OutsideMessage::Pim(message), from) = (message, packet.source) else { return false };
        let is_multicast = packet.destination == ALL_PIM_ROUTERS.get();
        let is_ours = iface.is_own(packet.destination);
        match message {
            Message::RegisterStop(flow) if is_ours => {
                self.receive_register_stop(iface, from, pair(flow))
            }
            Message::Hello(hello) if is_multicast => self.receive_hello(iface, from, hello),
            Message::RegisterStop(_) | Message::Hello(_) => {}
            _ if !is_multicast && !is_ours => {}
            Message::Register { .. } | Message::Advertisement(_) => {
                iface.refuse(Some(from), Refusal::Transit)
            }
            _ if !self.neighbors.contains(from) => iface.refuse(Some(from), Refusal::NotANeighbor),
            Message::JoinPrune(message) => self.receive_join_prune(iface, from, &message),
            Message::Bootstrap { set, flags, is_copy } => {
                let rpf_neighbor = self.neighbors.rpf_neighbor(iface, set.bsr).ok();
                let is_copy = is_copy || !is_multicast;
                if self.rps.receive(iface, (from, rpf_neighbor), (&set, &flags), is_copy) {
                    self.review(iface);
                }
            }
            Message::Assert(flow, metric) => {
                let flow = pair(flow);
                if self.downstream.receive_assert(iface, flow, from, metric) {
                    self.publish(iface, [flow]);
                }
                self.joins.receive_assert(iface, flow, from, metric);
            }
        }
        true
    }

    fn take_upcall(&mut self, iface: &mut Upstream<A>, direction: FlowDirection, flow: Pair<A>) {
        match direction {
            FlowDirection::Outward if self.refresh_flow(iface, flow) => self.publish(iface, [flow]),
            FlowDirection::Returned => self.downstream.assert(iface, flow),
            _ => {}
        }
    }

    fn review(&mut self, iface: &mut Upstream<A>) {
        self.neighbors.review(iface);
        self.rps.review(iface);
        let was_designated = self.gate.as_ref().is_some_and(|gate| gate.is_designated);
        self.publish_gate(iface);
        self.inherit(iface, !was_designated);
        self.review_joins(iface);
        let mut changed = self.downstream.review(iface);
        let moved = self.registers.stopped().filter(|(flow, rp)| self.rp_of(*flow) != Some(*rp));
        for (flow, _) in moved.collect::<Vec<_>>() {
            self.registers.forget(flow);
            changed.push(flow);
        }
        self.publish(iface, changed);
    }

    fn deadline(&self) -> Time {
        let others = [
            self.downstream.deadline(),
            self.flows.deadline(),
            self.registers.deadline(),
            self.borders.deadline(),
            self.failover.deadline(),
            self.rps.deadline(),
        ];
        // §4.3.1: a neighbour ignores joins until it has received our Hello.
        let joins = if self.neighbors.owes_hello() { Time::NEVER } else { self.joins.deadline() };
        others.into_iter().fold(self.neighbors.deadline().min(joins), Time::min)
    }

    fn timeout(&mut self, iface: &mut Upstream<A>) {
        for (router, was_stub) in self.neighbors.timeout(iface, !self.failover.is_empty()) {
            self.neighbor_reset(iface, router, was_stub);
        }
        for border in self.failover.timeout(iface, &self.neighbors) {
            self.border_died(iface, border);
        }
        if self.rps.timeout(iface.now()) {
            self.review(iface);
        }
        self.borders.timeout(iface.now());
        let mut changed = self.flows.timeout(iface);
        for flow in changed.iter().filter(|flow| !self.flows.contains(**flow)) {
            self.registers.forget(*flow);
        }
        changed.extend(self.downstream.timeout(iface));
        if let Some(own) = self.registrar().map(|registrar| registrar.own) {
            changed.extend(self.registers.timeout(iface, own));
        }
        self.publish(iface, changed);
        self.update_refused(iface);
        if !self.neighbors.owes_hello() {
            let rpf = Rpf { neighbors: &self.neighbors, rps: &self.rps };
            self.joins.timeout(iface, &rpf, &self.flows);
        }
    }

    fn leave(&mut self, iface: &mut Upstream<A>) {
        self.joins.leave(iface);
        self.failover.leave(iface, &self.neighbors);
        self.neighbors.leave(iface);
    }

    fn describe(&self, _: Time, view: &mut BorderView<A>) {
        view.neighbors = self.neighbors.views();
        view.rps = self.rps.map().clone();
        view.over_quota = self.flows.over_quota();
        view.blocked_joins = self.joins.blocked_joins();
        let mut flows = self.downstream.keys();
        flows.extend(self.flows.keys().into_iter().filter(|_| view.is_designated));
        flows.sort_unstable();
        flows.dedup();
        let inherited = flows.iter().copied().filter(|flow| self.downstream.is_inherited(*flow));
        view.inherited = inherited.map(channel).collect();
        view.flows = flows.into_iter().map(|flow| (channel(flow), self.state_of(flow))).collect();
    }
}
