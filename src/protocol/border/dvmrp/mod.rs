//! The outside as a DVMRP backbone (draft-ietf-idmr-dvmrp-v3-11, draft-ietf-idmr-cbt-dvmrp-00).
//!
//! The border is a leaf router with the domain's prefixes behind it. Every border depends on the
//! outside for its routes and prunes what it does not want. Only the designated one offers the domain.

mod dependents;
mod neighbors;
mod prunes;
mod reports;
mod routes;

use std::time::Duration;

use self::dependents::Dependents;
use self::neighbors::{Greeting, Neighbors};
use self::prunes::Prunes;
use self::reports::Reports;
use self::routes::Routes;
use super::flows::Flows;
use super::outside::{Heard, Outside, OutsideEvent, Pair, Post, channel, pair, pair_of};
use super::view::{BorderView, FlowState, OutsideRoute};
use crate::config::Direction;
use crate::forward::{Crossing, FlowDirection, Gate, Prefixes};
use crate::protocol::env::{Counter, Refusal};
use crate::types::{Family, Group, Net, Time, TreeKey};
use crate::wire::Malformed;
use crate::wire::dvmrp::{ALL_DVMRP_ROUTERS, INFINITY, Message};
use crate::wire::ip::{IGMP, Packet};

pub(super) struct Dvmrp<A: Family> {
    neighbors: Neighbors<A>,
    routes: Routes<A>,
    reports: Reports<A>,
    /// What the domain has asked the outside not to send.
    prunes: Prunes<A>,
    /// What the outside asks of the domain.
    dependents: Dependents<A>,
    incoming: Flows<A>,
    outgoing: Flows<A>,
    /// As it was last published.
    gate: Option<Gate<A>>,
    /// Whether routes or dependents have changed since.
    is_stale: bool,
}

impl<A: Family> Dvmrp<A> {
    pub fn new(generation: u32) -> Self {
        let (routes, reports, prunes, dependents, incoming, outgoing) = Default::default();
        let neighbors = Neighbors::new(generation);
        Self {
            neighbors,
            routes,
            reports,
            prunes,
            dependents,
            incoming,
            outgoing,
            gate: None,
            is_stale: true,
        }
    }

    /// The prefixes that the outside is told of.
    fn offered(post: &Post<A>) -> Vec<Net<A>> {
        let is_offering =
            post.is_designated && post.link().spec.settings.direction != Direction::In;
        if is_offering { post.inside.all().to_vec() } else { Vec::new() }
    }

    fn publish_gate(&mut self, post: &mut Post<A>) {
        let refused = self.outgoing.refused(post);
        let offered =
            Self::offered(post).into_iter().filter(|prefix| self.dependents.has_any(*prefix));
        let gate = Gate {
            inside: post.inside.clone(),
            is_designated: post.is_designated,
            routed: Some(Prefixes::new(
                self.routes.prefixes().chain(post.link().spec.subnets.clone()),
            )),
            flooded: Prefixes::new(offered.flat_map(|prefix| prefix.without(&refused))),
            registrar: None,
        };
        if std::mem::take(&mut self.is_stale) {
            self.prunes.reroute(post, &self.neighbors, &self.routes);
            post.events.push(OutsideEvent::Rerouted);
        }
        if self.gate.as_ref() != Some(&gate) {
            self.gate = Some(gate.clone());
            post.events.push(OutsideEvent::Gate(gate));
        }
    }

    fn state_of(&self, flow: Pair<A>) -> FlowState {
        match self.gate.as_ref().and_then(|gate| gate.inside.find(flow.1)) {
            None => FlowState::NotInside,
            Some(prefix) if !self.dependents.has_any(prefix) => FlowState::NoDependent,
            Some(prefix) if self.dependents.want(prefix, flow) => FlowState::Sent,
            Some(_) => FlowState::Unwanted,
        }
    }

    fn publish(&self, post: &mut Post<A>, flows: impl IntoIterator<Item = Pair<A>>) {
        for flow in flows {
            let known = [&self.outgoing, &self.incoming]
                .map(|all| all.contains(flow).then(|| all.is_watched(flow)));
            let crossing = known.into_iter().flatten().max().map(|is_watched| Crossing {
                is_sent: post.is_designated && self.state_of(flow) == FlowState::Sent,
                is_registered: false,
                is_watched,
            });
            post.events.push(OutsideEvent::Crossing(channel(flow), crossing));
        }
    }

    fn publish_group(&self, post: &mut Post<A>, group: Group<A>) {
        self.publish(post, self.outgoing.of(group));
    }

    /// A neighbour has lost its state, or is gone.
    fn forget(&mut self, post: &mut Post<A>, router: A, has_restarted: bool) {
        self.dependents.forget(post, router, has_restarted);
        if has_restarted {
            self.prunes.doubt(post.now(), router);
        } else {
            self.reports.note(self.routes.forget(|via, _| via == router));
        }
        self.follow_routes(post);
    }

    /// The router has spoken from `old` until now. The neighbours are to forget that address, and
    /// whatever they have asked of it.
    fn follow_address(&mut self, post: &mut Post<A>, old: A) {
        for report in self.reports.farewell(&self.routes) {
            post.send_from(
                [old, ALL_DVMRP_ROUTERS.get()],
                IGMP,
                (&report).into(),
                &report.encode(),
            );
        }
        for neighbor in self.neighbors.views() {
            self.forget(post, neighbor.address, true);
        }
    }

    /// Data may come another way now, and other neighbours may depend on the domain.
    fn follow_routes(&mut self, post: &mut Post<A>) {
        self.is_stale = true;
        self.incoming.all().into_iter().for_each(|flow| self.incoming.wake(post.now(), flow));
    }

    fn receive_report(&mut self, post: &mut Post<A>, from: A, routes: &[(Net<A>, u8)]) {
        let mut has_learned = false;
        for &(prefix, metric) in routes {
            if !(1..2 * INFINITY).contains(&metric) {
                post.cx.count(Some(post.id), Counter::Malformed(Malformed::BadField));
            } else if post.inside.find(prefix.addr()).is_some_and(|own| own.contains(&prefix)) {
                self.is_stale |= self.dependents.set(post, prefix, from, metric > INFINITY);
            } else if self.routes.learn(post, prefix, from, metric) {
                self.reports.note([prefix]);
                has_learned = true;
            }
        }
        if has_learned {
            self.follow_routes(post);
        }
    }

    fn receive_from_neighbor(&mut self, post: &mut Post<A>, from: A, message: Message<A>) {
        match message {
            Message::Report(routes) => self.receive_report(post, from, &routes),
            Message::Prune(subject, lifetime) => {
                self.dependents.prune(post, from, subject, Duration::from_secs(lifetime.into()));
                self.publish_group(post, subject.channel.group);
            }
            Message::Graft(subject) => {
                self.neighbors.send_to(post, from, &Message::GraftAck(subject));
                self.dependents.graft(post, from, subject);
                self.publish_group(post, subject.channel.group);
            }
            Message::GraftAck(subject) => {
                self.prunes.receive_ack(post, from, pair(subject.channel))
            }
            Message::Probe { .. } | Message::AskNeighbors | Message::Neighbors(_) => {}
        }
    }
}

impl<A: Family> Outside<A> for Dvmrp<A> {
    fn set_wanted(&mut self, now: Time, key: TreeKey<A>, is_wanted: bool) {
        let Some(key) = pair_of(key) else { return };
        if self.prunes.set_wanted(now, key, is_wanted) && !is_wanted {
            // The next packet calls for the prune.
            self.incoming.of(key.0).into_iter().for_each(|flow| self.incoming.wake(now, flow));
        }
    }

    fn wanted(&self) -> Vec<TreeKey<A>> {
        self.prunes.wanted()
    }

    fn receive(&mut self, post: &mut Post<A>, packet: &Packet<A>, message: Heard<A>) -> bool {
        let (Heard::Dvmrp(message), from) = (message, packet.source) else { return false };
        let is_unicast =
            packet.destination == post.link().address || post.cx.is_local(packet.destination);
        match message {
            _ if !is_unicast && packet.destination != ALL_DVMRP_ROUTERS.get() => {}
            Message::AskNeighbors if is_unicast => self.neighbors.answer(post, packet),
            Message::AskNeighbors | Message::Neighbors(_) => {}
            Message::Probe { generation, neighbors } => {
                let hears_us = neighbors.contains(&post.link().address);
                match self.neighbors.receive(post, from, generation, hears_us, is_unicast) {
                    Greeting::Same => {}
                    // It has dropped the routes through this router, and what it had pruned here.
                    Greeting::Deaf => self.forget(post, from, true),
                    Greeting::Adjacent => {
                        self.prunes.doubt(post.now(), from);
                        self.reports.start(post.now());
                    }
                    Greeting::Restarted => {
                        self.forget(post, from, true);
                        self.reports.start(post.now());
                    }
                }
            }
            _ if !self.neighbors.contains(from) => post.refuse(Some(from), Refusal::NotANeighbor),
            message => self.receive_from_neighbor(post, from, message),
        }
        true
    }

    fn take_upcall(&mut self, post: &mut Post<A>, direction: FlowDirection, flow: Pair<A>) {
        let refused = self.outgoing.refused(post);
        let route = self.routes.lookup(flow.1).filter(|_| !post.link().is_in_subnet(flow.1));
        let is_kept = match direction {
            FlowDirection::Outward => self.outgoing.see(post, flow, post.period()),
            // Another border may offer a wider prefix than this one takes for the domain's.
            FlowDirection::Back if route.is_none() || !self.incoming.is_watched(flow) => false,
            FlowDirection::Inward | FlowDirection::Back => {
                let rest = route
                    .and_then(|route| self.prunes.take_upcall(post, &self.neighbors, flow, route));
                self.incoming.see(post, flow, rest.unwrap_or(post.period()))
            }
        };
        self.is_stale |= refused != self.outgoing.refused(post);
        self.publish(post, is_kept.then_some(flow));
    }

    fn route_to(&self, source: A) -> Option<OutsideRoute<A>> {
        self.routes.lookup(source)
    }

    fn review(&mut self, post: &mut Post<A>) {
        if let Some(old) = self.neighbors.follow_address(post) {
            self.follow_address(post, old);
        }
        let is_own = |prefix: Net<A>| {
            post.inside.find(prefix.addr()).is_some_and(|own| own.contains(&prefix))
        };
        self.reports.note(self.routes.forget(|_, prefix| is_own(prefix)));
        let offered = Self::offered(post);
        self.dependents.review(post, &offered);
        self.reports.offer(offered);
        self.follow_routes(post);
    }

    fn deadline(&self) -> Time {
        let flows = [self.incoming.deadline(), self.outgoing.deadline()];
        let tables = [self.prunes.deadline(), self.dependents.deadline(), self.routes.deadline()];
        let reports =
            if self.neighbors.is_adjacent() { self.reports.deadline() } else { Time::NEVER };
        let own = if self.is_stale { Time::ZERO } else { self.neighbors.deadline().min(reports) };
        flows.into_iter().chain(tables).fold(own, Time::min)
    }

    fn timeout(&mut self, post: &mut Post<A>) {
        let (now, refused) = (post.now(), self.outgoing.refused(post));
        for router in self.neighbors.timeout(post) {
            self.forget(post, router, false);
        }
        let expired = self.routes.timeout(now);
        self.is_stale |= !expired.is_empty();
        self.reports.note(expired);
        let (groups, has_lost_any) = self.dependents.timeout(post, &self.outgoing);
        groups.into_iter().for_each(|group| self.publish_group(post, group));
        self.prunes.timeout(post, &self.neighbors);
        let changed = [self.incoming.timeout(post), self.outgoing.timeout(post)].concat();
        self.publish(post, changed);
        if self.is_stale || has_lost_any || refused != self.outgoing.refused(post) {
            self.publish_gate(post);
            self.publish(post, self.outgoing.all());
        }
        if self.neighbors.is_adjacent() {
            for report in self.reports.timeout(post, &self.routes) {
                self.neighbors.send(post, &report);
            }
        }
    }

    fn leave(&mut self, post: &mut Post<A>) {
        if self.neighbors.is_adjacent() {
            for report in self.reports.farewell(&self.routes) {
                self.neighbors.send(post, &report);
            }
        }
    }

    fn describe(&self, _: Time, view: &mut BorderView<A>) {
        view.neighbors = self.neighbors.views();
        view.routes = self.routes.views();
        view.crowding = self.outgoing.crowding();
        view.hindered = self.prunes.hindered();
        let outgoing = self.outgoing.all().into_iter().filter(|_| view.is_designated);
        let incoming = self.incoming.all().into_iter();
        let incoming = incoming.map(|flow| {
            (flow, if self.prunes.covers(flow) { FlowState::Pruned } else { FlowState::Received })
        });
        let flows = outgoing.map(|flow| (flow, self.state_of(flow))).chain(incoming);
        view.flows = flows.map(|(flow, state)| (channel(flow), state)).collect();
    }
}
