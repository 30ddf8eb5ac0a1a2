//! The outside as a PIM-SM domain (RFC 7761).
//!
//! To its neighbours the border is a router with the whole CBT domain as one LAN behind it: the last
//! hop for the members, and the first for the senders. It is never an RP or the link's DR.

mod asserts;
mod failover;
mod joins;
mod neighbors;
mod offers;
mod packing;
mod registers;
mod rps;
mod siblings;
mod zone;

use std::time::Duration;

use self::failover::{Change, Failover};
use self::joins::{Joins, Ways};
use self::neighbors::{Greeting, Neighbors};
use self::offers::{INHERITED_SECONDS, Offers};
use self::registers::Registers;
use self::rps::Rps;
use self::siblings::{Bequest, Siblings};
use super::flows::Flows;
use super::outside::{Heard, Outside, OutsideEvent, Pair, Post, channel, pair, pair_of};
use super::view::{BorderView, FlowState};
use crate::forward::{Crossing, FlowDirection, Gate, Mode, Prefixes, Registrar};
use crate::protocol::env::Refusal;
use crate::types::{Family, Time, TreeKey};
use crate::wire::ip::{PIM, Packet};
use crate::wire::pim::{ALL_PIM_ROUTERS, Hello, JoinPrune, Message, Root};

pub(super) struct Pim<A: Family> {
    neighbors: Neighbors<A>,
    rps: Rps<A>,
    /// What the domain asks of the outside.
    joins: Joins<A>,
    /// What the outside asks of the domain.
    offers: Offers<A>,
    siblings: Siblings<A>,
    failover: Failover<A>,
    /// The senders that the designated border has seen.
    flows: Flows<A>,
    registers: Registers<A>,
    /// As it was last published.
    gate: Option<Gate<A>>,
}

fn send<A: Family>(post: &mut Post<A>, message: &Message<A>) {
    post.send(ALL_PIM_ROUTERS.get(), PIM, message.into(), &message.encode());
}

fn send_from<A: Family>(post: &mut Post<A>, source: A, message: &Message<A>) {
    post.send_from([source, ALL_PIM_ROUTERS.get()], PIM, message.into(), &message.encode());
}

impl<A: Family> Pim<A> {
    pub fn new(generation: u32) -> Self {
        let (rps, joins, offers, flows, registers) = Default::default();
        Self {
            neighbors: Neighbors::new(generation),
            rps,
            joins,
            offers,
            siblings: Siblings::default(),
            failover: Failover::default(),
            flows,
            registers,
            gate: None,
        }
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

    fn publish_gate(&mut self, post: &mut Post<A>) {
        let own = post.link().source().or(post.cx.addresses.own());
        let registrar = own.filter(|_| post.is_designated).map(|own| Registrar {
            own,
            rps: self.rps.map().clone(),
            reached: self.rps.reached().to_vec(),
            refused: Prefixes::new(self.flows.refused(post)),
        });
        let (inside, is_designated) = (post.inside.clone(), post.is_designated);
        let gate = Gate { inside, is_designated, registrar, ..Gate::default() };
        if self.gate.as_ref() != Some(&gate) {
            self.gate = Some(gate.clone());
            post.events.push(OutsideEvent::Gate(gate));
        }
    }

    /// The gate takes no new flows while there is no room to note that the RP does not want them.
    fn follow_room(&mut self, post: &mut Post<A>) {
        let refused = Prefixes::new(self.flows.refused(post));
        if self.registrar().is_some_and(|registrar| registrar.refused != refused) {
            self.publish_gate(post);
        }
    }

    fn publish(&self, post: &mut Post<A>, flows: impl IntoIterator<Item = Pair<A>>) {
        for flow in flows {
            let (is_sent, is_seen) = (self.offers.is_sent(flow), self.flows.contains(flow));
            let crossing = Crossing {
                is_sent,
                is_registered: !self.registers.is_stopped(flow),
                is_watched: self.flows.is_watched(flow),
            };
            post.events.push(OutsideEvent::Crossing(
                channel(flow),
                (is_sent || is_seen).then_some(crossing),
            ));
            post.events.push(OutsideEvent::Asks(channel(flow), is_sent));
        }
    }

    fn receive_hello(&mut self, post: &mut Post<A>, from: A, hello: Hello) {
        if hello.border.as_ref().is_some_and(|option| option.is_proxy) {
            if !self.neighbors.contains(from) && post.admits(from, 0) {
                self.watch(post, from, hello);
            }
            return;
        }
        let was_stub = self.neighbors.is_stub(from);
        match self.neighbors.receive(post, from, &hello) {
            Greeting::Changed => self.follow_neighbor(post, from, was_stub),
            Greeting::Feint => {
                self.joins.forget(post.now(), from);
                self.review_joins(post);
            }
            Greeting::Readdressed => self.review_joins(post),
            Greeting::Same => {}
        }
        if self.neighbors.contains(from) {
            self.siblings.set_gone(from, false);
        } else if hello.holdtime != Some(0) {
            return self.failover.forget(from);
        }
        self.watch(post, from, hello);
    }

    fn watch(&mut self, post: &mut Post<A>, border: A, hello: Hello) {
        match self.failover.receive(post, border, hello) {
            Some(Change::Came) => self.neighbors.greet(),
            Some(Change::Died) => self.follow_death(post, border),
            None => {}
        }
    }

    /// Another border is dead, though PIM's holdtime for it may not be over.
    fn follow_death(&mut self, post: &mut Post<A>, border: A) {
        post.tell_of_neighbor(border, "the other border is gone");
        self.siblings.set_gone(border, true);
        self.inherit(post, false);
        let freed = self.offers.forget_winner(border);
        self.publish(post, freed);
    }

    fn follow_neighbor(&mut self, post: &mut Post<A>, router: A, was_stub: bool) {
        let is_gone = !self.neighbors.contains(router);
        self.siblings.set_gone(router, is_gone && was_stub);
        self.offers.disinherit(post.now(), |one| one.joiner == router);
        if !is_gone {
            self.offers.disinherit(post.now() + post.period() * 7 / 2, |one| one.border == router);
        }
        if !is_gone && !self.neighbors.is_stub(router) {
            self.failover.restart(post.now());
        }
        self.inherit(post, false);
        self.joins.forget(post.now(), router);
        self.registers.doubt(post.now());
        let freed = self.offers.forget_winner(router);
        self.publish(post, freed);
        self.review_joins(post);
    }

    /// The designated border serves what was joined at those that are gone. When it `is_new` in the
    /// role, its forerunner is likely to be dead, though PIM's timers do not say so yet. So each
    /// other border counts as gone until its next Hello.
    fn inherit(&mut self, post: &mut Post<A>, is_new: bool) {
        if post.is_designated {
            if is_new {
                self.neighbors.stubs().for_each(|border| self.siblings.set_gone(border, true));
                self.failover.restart(post.now());
            }
            let is_gone = |border| {
                is_new || !self.neighbors.contains(border) || self.failover.is_dead(border)
            };
            for (flow, bequest) in self.siblings.take(is_gone) {
                if self.offers.state_of(flow).is_none() {
                    self.offers.inherit(post, flow, bequest, INHERITED_SECONDS);
                    self.publish(post, [flow]);
                }
            }
        }
    }

    /// Takes the (S,G) joins and prunes that are meant for another router.
    fn overhear_sources(&mut self, post: &mut Post<A>, joiner: A, message: &JoinPrune<A>) {
        let (border, now) = (message.upstream, post.now());
        let (bequest, is_dead) = (Bequest { border, joiner }, self.failover.is_dead(border));
        let stands_in = post.is_designated && (is_dead || self.siblings.is_gone(border));
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            let roots = set
                .joins
                .iter()
                .map(|one| (one, true))
                .chain(set.prunes.iter().map(|one| (one, false)));
            for (root, is_join) in roots {
                let Root::Source(source) = *root else { continue };
                let flow = (group, source);
                if !post.inside.contains(source) {
                    continue;
                }
                if is_join {
                    self.failover.note_join(now, border);
                }
                if is_join && stands_in {
                    self.offers.inherit(post, flow, bequest, message.holdtime);
                    self.publish(post, [flow]);
                    continue;
                }
                if stands_in || self.offers.is_inherited(flow) {
                    let patience = if is_join { Duration::ZERO } else { self.neighbors.patience() };
                    self.offers.prune(now, flow, patience);
                }
                match is_join && (is_dead || self.neighbors.is_stub(border)) {
                    true => self.siblings.join(post, flow, bequest, message.holdtime),
                    false => self.siblings.forget(flow),
                }
            }
        }
    }

    fn review_joins(&mut self, post: &Post<A>) {
        self.joins.review(post, &Ways { neighbors: &self.neighbors, rps: &self.rps });
    }

    fn receive_join_prune(&mut self, post: &mut Post<A>, from: A, message: &JoinPrune<A>) {
        let link = post.link();
        if message.upstream != link.address && !link.spec.addresses.contains(&message.upstream) {
            self.overhear_sources(post, from, message);
            return self.joins.overhear(post, &self.neighbors, message);
        }
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            for root in &set.joins {
                match *root {
                    Root::Source(source) => {
                        self.siblings.forget((group, source));
                        self.offers.join(post, (group, source), message.holdtime);
                        self.publish(post, [(group, source)]);
                        if !post.inside.contains(source) {
                            post.refuse(Some(from), Refusal::Transit);
                        } else if !post.may_send((group, source)) {
                            post.refuse(Some(from), Refusal::Boundary);
                        }
                    }
                    Root::Shared(_) => post.refuse(Some(from), Refusal::Transit),
                    Root::SourceOnShared(_) => {}
                }
            }
            for root in &set.prunes {
                if let Root::Source(source) = *root {
                    self.offers.prune(post.now(), (group, source), self.neighbors.patience());
                }
            }
        }
    }

    fn receive_register_stop(&mut self, post: &mut Post<A>, from: A, (group, source): Pair<A>) {
        let flows =
            if source.is_unspecified() { self.flows.of(group) } else { vec![(group, source)] };
        for flow in flows {
            let Some(rp) = self.rp_of(flow) else { continue };
            // §6.2. An RP on the link may answer from its address there.
            if from != rp && !self.neighbors.contains(from) {
                return post.refuse(Some(from), Refusal::NotANeighbor);
            }
            // The answer may be here before the sighting.
            if self.flows.contains(flow) || self.see(post, flow) {
                self.registers.stop(post, flow, rp);
                self.publish(post, [flow]);
            }
        }
    }

    fn see(&mut self, post: &mut Post<A>, flow: Pair<A>) -> bool {
        let is_new = !self.flows.contains(flow);
        let is_kept = self.flows.see(post, flow, post.period());
        if is_new && is_kept && post.inside.contains(flow.1) {
            self.joins.repeat(post.now(), flow.0);
        }
        self.follow_room(post);
        is_kept
    }

    fn state_of(&self, flow: Pair<A>) -> FlowState {
        match self.offers.state_of(flow) {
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

    fn receive(&mut self, post: &mut Post<A>, packet: &Packet<A>, message: Heard<A>) -> bool {
        let (Heard::Pim(message), from) = (message, packet.source) else { return false };
        let is_multicast = packet.destination == ALL_PIM_ROUTERS.get();
        let is_ours =
            packet.destination == post.link().address || post.cx.is_local(packet.destination);
        match message {
            Message::RegisterStop(flow) if is_ours => {
                self.receive_register_stop(post, from, pair(flow))
            }
            Message::Hello(hello) if is_multicast => self.receive_hello(post, from, hello),
            Message::RegisterStop(_) | Message::Hello(_) => {}
            _ if !is_multicast && !is_ours => {}
            Message::Register { .. } | Message::Advertisement(_) => {
                post.refuse(Some(from), Refusal::Transit)
            }
            _ if !self.neighbors.contains(from) => post.refuse(Some(from), Refusal::NotANeighbor),
            Message::JoinPrune(message) => self.receive_join_prune(post, from, &message),
            Message::Bootstrap { set, flags, is_copy } => {
                let direction = self.neighbors.towards(post, set.bsr).ok();
                if self.rps.receive(
                    post,
                    (from, direction),
                    (&set, &flags),
                    is_copy || !is_multicast,
                ) {
                    self.review(post);
                }
            }
            Message::Assert(flow, metric) => {
                let flow = pair(flow);
                if self.offers.receive_assert(post, flow, from, metric) {
                    self.publish(post, [flow]);
                }
                self.joins.receive_assert(post, flow, from, metric);
            }
        }
        true
    }

    fn take_upcall(&mut self, post: &mut Post<A>, direction: FlowDirection, flow: Pair<A>) {
        match direction {
            FlowDirection::Outward if self.see(post, flow) => self.publish(post, [flow]),
            FlowDirection::Back => self.offers.assert(post, flow),
            _ => {}
        }
    }

    fn review(&mut self, post: &mut Post<A>) {
        self.neighbors.review(post);
        self.rps.review(post);
        let was_designated = self.gate.as_ref().is_some_and(|gate| gate.is_designated);
        self.publish_gate(post);
        self.inherit(post, !was_designated);
        self.review_joins(post);
        let mut changed = self.offers.review(post);
        let moved = self.registers.all().filter(|(flow, rp)| self.rp_of(*flow) != Some(*rp));
        for (flow, _) in moved.collect::<Vec<_>>() {
            self.registers.forget(flow);
            changed.push(flow);
        }
        self.publish(post, changed);
    }

    fn deadline(&self) -> Time {
        let others = [
            self.offers.deadline(),
            self.flows.deadline(),
            self.registers.deadline(),
            self.siblings.deadline(),
            self.failover.deadline(),
            self.rps.deadline(),
        ];
        // §4.3.1: a neighbour takes no join before it has had a Hello.
        let joins = if self.neighbors.owes_hello() { Time::NEVER } else { self.joins.deadline() };
        others.into_iter().fold(self.neighbors.deadline().min(joins), Time::min)
    }

    fn timeout(&mut self, post: &mut Post<A>) {
        for (router, was_stub) in self.neighbors.timeout(post, !self.failover.is_empty()) {
            self.follow_neighbor(post, router, was_stub);
        }
        for border in self.failover.timeout(post, &self.neighbors) {
            self.follow_death(post, border);
        }
        if self.rps.timeout(post.now()) {
            self.review(post);
        }
        self.siblings.timeout(post.now());
        let mut changed = self.flows.timeout(post);
        for flow in changed.iter().filter(|flow| !self.flows.contains(**flow)) {
            self.registers.forget(*flow);
        }
        changed.extend(self.offers.timeout(post));
        if let Some(own) = self.registrar().map(|one| one.own) {
            changed.extend(self.registers.timeout(post, own));
        }
        self.publish(post, changed);
        self.follow_room(post);
        if !self.neighbors.owes_hello() {
            let ways = Ways { neighbors: &self.neighbors, rps: &self.rps };
            self.joins.timeout(post, &ways, &self.flows);
        }
    }

    fn leave(&mut self, post: &mut Post<A>) {
        self.joins.leave(post);
        self.failover.leave(post, &self.neighbors);
        self.neighbors.leave(post);
    }

    fn describe(&self, _: Time, view: &mut BorderView<A>) {
        view.neighbors = self.neighbors.views();
        view.rps = self.rps.map().clone();
        view.crowding = self.flows.crowding();
        view.hindered = self.joins.hindered();
        let mut flows = self.offers.all();
        flows.extend(self.flows.all().into_iter().filter(|_| view.is_designated));
        flows.sort_unstable();
        flows.dedup();
        view.inherited = flows
            .iter()
            .copied()
            .filter(|flow| self.offers.is_inherited(*flow))
            .map(channel)
            .collect();
        view.flows = flows.into_iter().map(|flow| (channel(flow), self.state_of(flow))).collect();
    }
}
