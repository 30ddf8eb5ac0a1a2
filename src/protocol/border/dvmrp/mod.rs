//! DVMRP on one upstream (draft-ietf-idmr-dvmrp-v3-11, draft-ietf-idmr-cbt-dvmrp-00).
//!
//! The border acts as a leaf router with the domain's prefixes behind it. Every border learns the
//! outside's routes, and prunes unwanted flows. Only the designated one advertises the domain.

mod dependents;
mod neighbors;
mod prunes;
mod reports;
mod routes;

use std::time::Duration;

use self::dependents::Dependents;
use self::neighbors::{Neighbors, ProbeOutcome};
use self::prunes::Prunes;
use self::reports::Reports;
use self::routes::Routes;
use super::flows::Flows;
use super::outside::{
    Outside, OutsideEvent, OutsideMessage, Pair, Upstream, channel, pair, pair_of,
};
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
    /// The prunes and grafts that this router has sent.
    prunes: Prunes<A>,
    /// The downstream neighbours, and the prunes that they have sent.
    dependents: Dependents<A>,
    incoming: Flows<A>,
    outgoing: Flows<A>,
    /// The gate as it was last published.
    gate: Option<Gate<A>>,
    /// Whether routes or dependents have changed since the gate was published.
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

    /// The prefixes to advertise to the outside.
    fn advertised(iface: &Upstream<A>) -> Vec<Net<A>> {
        let is_advertising =
            iface.is_designated && iface.link().spec.settings.direction != Direction::In;
        if is_advertising { iface.inside.as_slice().to_vec() } else { Vec::new() }
    }

    fn publish_gate(&mut self, iface: &mut Upstream<A>) {
        let refused = self.outgoing.refused(iface);
        let advertised = Self::advertised(iface).into_iter();
        let flooded = advertised.filter(|prefix| self.dependents.has_any(*prefix));
        let routed = self.routes.prefixes().chain(iface.link().spec.subnets.clone());
        let gate = Gate {
            inside: iface.inside.clone(),
            is_designated: iface.is_designated,
            routed: Some(Prefixes::new(routed)),
            flooded: Prefixes::new(flooded.flat_map(|prefix| prefix.without(&refused))),
            registrar: None,
        };
        if std::mem::take(&mut self.is_stale) {
            self.prunes.reroute(iface, &self.neighbors, &self.routes);
            iface.events.push(OutsideEvent::Rerouted);
        }
        if self.gate.as_ref() != Some(&gate) {
            self.gate = Some(gate.clone());
            iface.events.push(OutsideEvent::Gate(gate));
        }
    }

    fn state_of(&self, flow: Pair<A>) -> FlowState {
        match self.gate.as_ref().and_then(|gate| gate.inside.find(flow.1)) {
            None => FlowState::NotInside,
            Some(prefix) if !self.dependents.has_any(prefix) => FlowState::NoDependent,
            Some(prefix) if self.dependents.is_wanted(prefix, flow) => FlowState::Sent,
            Some(_) => FlowState::Unwanted,
        }
    }

    fn publish(&self, iface: &mut Upstream<A>, flows: impl IntoIterator<Item = Pair<A>>) {
        for flow in flows {
            let known = [&self.outgoing, &self.incoming]
                .map(|flows| flows.contains(flow).then(|| flows.is_watched(flow)));
            let crossing = known.into_iter().flatten().max().map(|is_watched| Crossing {
                is_sent: iface.is_designated && self.state_of(flow) == FlowState::Sent,
                is_registered: false,
                is_watched,
            });
            iface.events.push(OutsideEvent::Crossing(channel(flow), crossing));
        }
    }

    fn publish_group(&self, iface: &mut Upstream<A>, group: Group<A>) {
        self.publish(iface, self.outgoing.of(group));
    }

    /// Drops the state of a neighbour that has restarted or is gone.
    fn forget(&mut self, iface: &mut Upstream<A>, router: A, has_restarted: bool) {
        self.dependents.forget(iface, router, has_restarted);
        if has_restarted {
            self.prunes.resync(iface.now(), router);
        } else {
            self.reports.mark_changed(self.routes.forget(|via, _| via == router));
        }
        self.routes_changed(iface);
    }

    /// After a change of address, withdraws the routes that were advertised from `old`, and drops
    /// the prunes that neighbours sent there.
    fn withdraw_address(&mut self, iface: &mut Upstream<A>, old: A) {
        for report in self.reports.withdrawals(&self.routes) {
            let addresses = [old, ALL_DVMRP_ROUTERS.get()];
            iface.send_from(addresses, IGMP, (&report).into(), &report.encode());
        }
        for neighbor in self.neighbors.views() {
            self.forget(iface, neighbor.address, true);
        }
    }

    /// Rechecks all flows, since their reverse paths and the dependent neighbours may have changed.
    fn routes_changed(&mut self, iface: &mut Upstream<A>) {
        self.is_stale = true;
        for flow in self.incoming.keys() {
            self.incoming.watch_now(iface.now(), flow);
        }
    }

    fn receive_report(&mut self, iface: &mut Upstream<A>, from: A, routes: &[(Net<A>, u8)]) {
        let mut has_learned = false;
        for &(prefix, metric) in routes {
            if !(1..2 * INFINITY).contains(&metric) {
                iface.cx.count(Some(iface.id), Counter::Malformed(Malformed::BadField));
            } else if iface.is_inside(prefix) {
                self.is_stale |= self.dependents.set(iface, prefix, from, metric > INFINITY);
            } else if self.routes.learn(iface, prefix, from, metric) {
                self.reports.mark_changed([prefix]);
                has_learned = true;
            }
        }
        if has_learned {
            self.routes_changed(iface);
        }
    }

    fn receive_from_neighbor(&mut self, iface: &mut Upstream<A>, from: A, message: Message<A>) {
        match message {
            Message::Report(routes) => self.receive_report(iface, from, &routes),
            Message::Prune(subject, lifetime) => {
                self.dependents.prune(iface, from, subject, Duration::from_secs(lifetime.into()));
                self.publish_group(iface, subject.channel.group);
            }
            Message::Graft(subject) => {
                self.neighbors.send_to(iface, from, &Message::GraftAck(subject));
                self.dependents.graft(iface, from, subject);
                self.publish_group(iface, subject.channel.group);
            }
            Message::GraftAck(subject) => {
                self.prunes.receive_ack(iface, from, pair(subject.channel))
            }
            Message::Probe { .. } | Message::AskNeighbors | Message::Neighbors(_) => {}
        }
    }
}

impl<A: Family> Outside<A> for Dvmrp<A> {
    fn set_wanted(&mut self, now: Time, key: TreeKey<A>, is_wanted: bool) {
        let Some(key) = pair_of(key) else { return };
        if self.prunes.set_wanted(now, key, is_wanted) && !is_wanted {
            // The upcall for the flow's next packet triggers the prune.
            self.incoming.of(key.0).into_iter().for_each(|flow| self.incoming.watch_now(now, flow));
        }
    }

    fn wanted(&self) -> Vec<TreeKey<A>> {
        self.prunes.wanted()
    }

    fn receive(
        &mut self,
        iface: &mut Upstream<A>,
        packet: &Packet<A>,
        message: OutsideMessage<A>,
    ) -> bool {
        let (OutsideMessage::Dvmrp(message), from) = (message, packet.source) else { return false };
        let is_unicast = iface.is_own(packet.destination);
        match message {
            _ if !is_unicast && packet.destination != ALL_DVMRP_ROUTERS.get() => {}
            Message::AskNeighbors if is_unicast => self.neighbors.answer_mrinfo(iface, packet),
            Message::AskNeighbors | Message::Neighbors(_) => {}
            Message::Probe { generation, neighbors } => {
                let hears_us = neighbors.contains(&iface.link().address);
                match self.neighbors.receive(iface, from, generation, hears_us, is_unicast) {
                    ProbeOutcome::Unchanged => {}
                    // The neighbour has dropped its routes through us, and the prunes it sent us.
                    ProbeOutcome::OneWay => self.forget(iface, from, true),
                    ProbeOutcome::TwoWay => {
                        self.prunes.resync(iface.now(), from);
                        self.reports.start(iface.now());
                    }
                    ProbeOutcome::Restarted => {
                        self.forget(iface, from, true);
                        self.reports.start(iface.now());
                    }
                }
            }
            _ if !self.neighbors.contains(from) => iface.refuse(Some(from), Refusal::NotANeighbor),
            message => self.receive_from_neighbor(iface, from, message),
        }
        true
    }

    fn take_upcall(&mut self, iface: &mut Upstream<A>, direction: FlowDirection, flow: Pair<A>) {
        let refused = self.outgoing.refused(iface);
        let route = self.routes.lookup(flow.1).filter(|_| !iface.link().is_in_subnet(flow.1));
        let is_kept = match direction {
            FlowDirection::Outward => self.outgoing.refresh(iface, flow, iface.period()),
            // Another border may advertise a wider prefix than this one counts as the domain's.
            FlowDirection::Returned if route.is_none() || !self.incoming.is_watched(flow) => false,
            FlowDirection::Inward | FlowDirection::Returned => {
                let recheck = route
                    .and_then(|route| self.prunes.take_upcall(iface, &self.neighbors, flow, route));
                self.incoming.refresh(iface, flow, recheck.unwrap_or(iface.period()))
            }
        };
        self.is_stale |= refused != self.outgoing.refused(iface);
        self.publish(iface, is_kept.then_some(flow));
    }

    fn route_to(&self, source: A) -> Option<OutsideRoute<A>> {
        self.routes.lookup(source)
    }

    fn review(&mut self, iface: &mut Upstream<A>) {
        if let Some(old) = self.neighbors.follow_address(iface) {
            self.withdraw_address(iface, old);
        }
        self.reports.mark_changed(self.routes.forget(|_, prefix| iface.is_inside(prefix)));
        let advertised = Self::advertised(iface);
        self.dependents.review(iface, &advertised);
        self.reports.advertise(advertised);
        self.routes_changed(iface);
    }

    fn deadline(&self) -> Time {
        let flows = [self.incoming.deadline(), self.outgoing.deadline()];
        let tables = [self.prunes.deadline(), self.dependents.deadline(), self.routes.deadline()];
        let reports =
            if self.neighbors.is_adjacent() { self.reports.deadline() } else { Time::NEVER };
        let own = if self.is_stale { Time::ZERO } else { self.neighbors.deadline().min(reports) };
        flows.into_iter().chain(tables).fold(own, Time::min)
    }

    fn timeout(&mut self, iface: &mut Upstream<A>) {
        let (now, refused) = (iface.now(), self.outgoing.refused(iface));
        for router in self.neighbors.timeout(iface) {
            self.forget(iface, router, false);
        }
        let expired = self.routes.timeout(now);
        self.is_stale |= !expired.is_empty();
        self.reports.mark_changed(expired);
        let (groups, has_lost_any) = self.dependents.timeout(iface, &self.outgoing);
        groups.into_iter().for_each(|group| self.publish_group(iface, group));
        self.prunes.timeout(iface, &self.neighbors);
        let changed = [self.incoming.timeout(iface), self.outgoing.timeout(iface)].concat();
        self.publish(iface, changed);
        if self.is_stale || has_lost_any || refused != self.outgoing.refused(iface) {
            self.publish_gate(iface);
            self.publish(iface, self.outgoing.keys());
        }
        if self.neighbors.is_adjacent() {
            for report in self.reports.timeout(iface, &self.routes) {
                self.neighbors.send(iface, &report);
            }
        }
    }

    fn leave(&mut self, iface: &mut Upstream<A>) {
        if self.neighbors.is_adjacent() {
            for report in self.reports.withdrawals(&self.routes) {
                self.neighbors.send(iface, &report);
            }
        }
    }

    fn describe(&self, _: Time, view: &mut BorderView<A>) {
        view.neighbors = self.neighbors.views();
        view.routes = self.routes.views();
        view.over_quota = self.outgoing.over_quota();
        view.blocked_joins = self.prunes.blocked_joins();
        let outgoing = self.outgoing.keys().into_iter().filter(|_| view.is_designated);
        let incoming = self.incoming.keys().into_iter();
        let incoming = incoming.map(|flow| {
            (flow, if self.prunes.covers(flow) { FlowState::Pruned } else { FlowState::Received })
        });
        let flows = outgoing.map(|flow| (flow, self.state_of(flow))).chain(incoming);
        view.flows = flows.map(|(flow, state)| (channel(flow), state)).collect();
    }
}
