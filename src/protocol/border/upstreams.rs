//! Runs IGMP, PIM or DVMRP on each working upstream, and collects the updates that they produce.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::dvmrp::Dvmrp;
use super::outside::{Outside, OutsideEvent, OutsideMessage, Upstream, pair};
use super::pim::Pim;
use super::proxy::Proxy;
use super::requested::RequestedTrees;
use super::view::{BorderView, OutsideRoute};
use crate::config::Protocol;
use crate::forward::{Change, FlowDirection, Prefixes};
use crate::protocol::context::Context;
use crate::protocol::env::{Counter, Refusal};
use crate::protocol::link::Link;
use crate::types::{Channel, Family, IfId, Net, Time, TreeKey};
use crate::wire::dvmrp;
use crate::wire::ip::Packet;

/// How long a router of another protocol is remembered: longer than a Hello or Probe interval.
const FOREIGN_TIMEOUT: Duration = Duration::from_secs(105);

struct Instance<A: Family> {
    protocol: Protocol,
    outside: Box<dyn Outside<A>>,
    inside: Prefixes<A>,
    foreign_router: Option<(A, Protocol, Time)>,
}

/// What the upstreams' protocols need the router to do.
#[derive_where(Default)]
pub struct Updates<A: Family> {
    pub changes: Vec<Change<A>>,
    /// The trees that the outside may have started or stopped requesting.
    pub trees: Vec<TreeKey<A>>,
    /// Whether the outside's routes may have changed.
    pub has_rerouted: bool,
}

#[derive_where(Default)]
pub struct Upstreams<A: Family> {
    instances: BTreeMap<IfId, Instance<A>>,
    /// Whether this is the designated border router, which forwards the groups' traffic.
    pub is_designated: bool,
    /// Whether [`Outside::review`] is due on every upstream.
    is_stale: bool,
    /// DVMRP's last generation ID.
    generation: u32,
    requested: RequestedTrees<A>,
    updates: Updates<A>,
}

/// Generation IDs count quarter seconds from 2020, so that a quick restart has a higher one.
fn dvmrp_generation(wall_clock: Duration) -> u32 {
    let since = wall_clock.checked_sub(Duration::from_secs(1_577_836_800)).unwrap_or(wall_clock);
    (since.as_millis() / 250) as u32
}

/// The protocol of a link, if it is a working upstream.
fn protocol_of<A: Family>(cx: &Context<A>, link: &Link<A>) -> Option<Protocol> {
    link.protocol().filter(|_| !link.closing && cx.config.is_upstream(&link.spec.name))
}

impl<A: Family> Upstreams<A> {
    pub fn is_empty(&self) -> bool {
        self.instances.is_empty()
    }

    pub fn ids(&self) -> Vec<IfId> {
        self.instances.keys().copied().collect()
    }

    /// The upstreams that a tree's data may go to. PIM and DVMRP filter each flow at their gate,
    /// and may request a flow from a router that is not the designated one.
    pub fn branches(&self, key: TreeKey<A>) -> impl Iterator<Item = IfId> {
        let wildcard = self.instances.iter().filter(move |(_, instance)| {
            matches!(key, TreeKey::Wildcard(_))
                && (self.is_designated || instance.protocol != Protocol::Igmp)
        });
        let requesting =
            self.requested.upstreams(key).filter(move |_| matches!(key, TreeKey::Channel(_)));
        wildcard.map(|(id, _)| *id).chain(requesting)
    }

    /// The reverse-path routes to an external source, from the outside's own routing tables.
    pub fn routes_to(&self, source: A) -> impl Iterator<Item = (IfId, OutsideRoute<A>)> {
        let external =
            self.instances.iter().filter(move |(_, instance)| !instance.inside.contains(source));
        external.filter_map(move |(id, instance)| Some((*id, instance.outside.route_to(source)?)))
    }

    pub fn asks_for(&self, key: TreeKey<A>) -> bool {
        self.requested.upstreams(key).next().is_some()
    }

    pub fn take_updates(&mut self) -> Updates<A> {
        std::mem::take(&mut self.updates)
    }

    /// Schedules a review, because the configuration, routes, a link or the role may have changed.
    pub fn mark_stale(&mut self) {
        self.is_stale = !self.instances.is_empty();
    }

    /// Starts a protocol on each new upstream, and returns whether there were any.
    pub fn open(&mut self, cx: &mut Context<A>) -> bool {
        let before = self.instances.len();
        for (id, link) in cx.links.iter() {
            let Some(protocol) = protocol_of(cx, link) else { continue };
            self.instances.entry(id).or_insert_with(|| {
                let outside: Box<dyn Outside<A>> = match protocol {
                    Protocol::Igmp => Box::new(Proxy::new(cx.rng.u64(..), cx.config.is_gateway())),
                    Protocol::Pim => Box::new(Pim::new(cx.rng.u32(..))),
                    Protocol::Dvmrp => {
                        self.generation =
                            dvmrp_generation(cx.wall_clock()).max(self.generation + 1);
                        Box::new(Dvmrp::new(self.generation))
                    }
                };
                Instance { protocol, outside, inside: Prefixes::default(), foreign_router: None }
            });
        }
        self.updates.trees.extend(self.requested.configure(cx.config));
        self.mark_stale();
        self.instances.len() != before
    }

    /// The upstreams that are `closing`, are no longer configured, or have changed their protocol.
    pub fn outdated(&self, cx: &Context<A>, closing: &[IfId]) -> Vec<IfId> {
        let outdated = self.instances.iter().filter(|(id, instance)| {
            closing.contains(id) || protocol_of(cx, &cx.links[**id]) != Some(instance.protocol)
        });
        outdated.map(|(id, _)| *id).collect()
    }

    pub fn close(&mut self, cx: &mut Context<A>, id: IfId) {
        self.with_outside(cx, id, |outside, iface| outside.leave(iface));
        if self.instances.remove(&id).is_some_and(|instance| instance.protocol != Protocol::Igmp) {
            self.updates.changes.push(Change::Gate(id, None));
            self.updates.has_rerouted = true;
        }
        self.updates.trees.extend(self.requested.forget(id));
    }

    fn with_outside<T>(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        action: impl FnOnce(&mut dyn Outside<A>, &mut Upstream<A>) -> T,
    ) -> Option<T> {
        let Instance { outside, inside, .. } = self.instances.get_mut(&id)?;
        let mut iface =
            Upstream { cx, id, is_designated: self.is_designated, inside, events: Vec::new() };
        let result = action(outside.as_mut(), &mut iface);
        let Updates { changes, trees, has_rerouted } = &mut self.updates;
        for event in iface.events {
            match event {
                OutsideEvent::Gate(gate) => changes.push(Change::Gate(id, Some(gate))),
                OutsideEvent::Crossing(flow, crossing) => {
                    changes.push(Change::Crossing(id, flow, crossing))
                }
                OutsideEvent::Requested(flow, is_requested) => {
                    trees.extend(self.requested.set(id, pair(flow), is_requested))
                }
                OutsideEvent::Rerouted => *has_rerouted = true,
            }
        }
        Some(result)
    }

    pub fn set_wanted(&mut self, now: Time, id: IfId, key: TreeKey<A>, is_wanted: bool) {
        if let Some(instance) = self.instances.get_mut(&id) {
            instance.outside.set_wanted(now, key, is_wanted);
        }
    }

    /// Replaces the set of groups and channels that the domain wants from an upstream.
    pub fn set_all_wanted(&mut self, now: Time, id: IfId, wanted: &BTreeSet<TreeKey<A>>) {
        let before =
            self.instances.get(&id).map_or(Vec::new(), |instance| instance.outside.wanted());
        for key in before.into_iter().chain(wanted.iter().copied()) {
            self.set_wanted(now, id, key, wanted.contains(&key));
        }
    }

    /// Handles an IGMP, PIM or DVMRP message, which may have arrived on any link.
    pub fn receive(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        packet: &Packet<A>,
        message: OutsideMessage<A>,
    ) {
        let protocol = match message {
            OutsideMessage::Igmp(_) => Protocol::Igmp,
            OutsideMessage::Pim(_) => Protocol::Pim,
            OutsideMessage::Dvmrp(_) => Protocol::Dvmrp,
        };
        // An mrinfo request may arrive on any link, and the first DVMRP upstream answers it.
        let is_mrinfo = matches!(message, OutsideMessage::Dvmrp(dvmrp::Message::AskNeighbors));
        let responder =
            self.instances.iter().find(|(_, instance)| is_mrinfo && instance.protocol == protocol);
        let to = responder.map_or(id, |(id, _)| *id);
        self.review(cx);
        let is_taken =
            self.with_outside(cx, to, |outside, iface| outside.receive(iface, packet, message));
        if is_taken != Some(true) && protocol != Protocol::Igmp {
            // Counted but not logged, since routers of several protocols may well share a link.
            cx.count(Some(id), Counter::Refused(Refusal::OtherProtocol));
            let instance = self.instances.get_mut(&id);
            if let Some(instance) = instance.filter(|_| packet.destination.is_multicast()) {
                instance.foreign_router = Some((packet.source, protocol, cx.now + FOREIGN_TIMEOUT));
            }
        }
    }

    pub fn take_upcall(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        direction: FlowDirection,
        flow: Channel<A>,
    ) {
        self.review(cx);
        let flow = pair(flow);
        self.with_outside(cx, id, |outside, iface| outside.take_upcall(iface, direction, flow));
    }

    pub fn deadline(&self, now: Time) -> Time {
        let review = if self.is_stale { now } else { Time::NEVER };
        self.instances.values().map(|instance| instance.outside.deadline()).fold(review, Time::min)
    }

    pub fn timeout(&mut self, cx: &mut Context<A>) {
        self.review(cx);
        for id in self.ids() {
            self.with_outside(cx, id, |outside, iface| outside.timeout(iface));
        }
    }

    fn review(&mut self, cx: &mut Context<A>) {
        if !std::mem::take(&mut self.is_stale) {
            return;
        }
        let instances = self.instances.iter_mut();
        for (id, instance) in instances.filter(|(_, instance)| instance.protocol != Protocol::Igmp)
        {
            let name = &cx.links[*id].spec.name;
            let entry = cx.config.border.iter().find(|entry| entry.upstream == *name);
            let advertised = entry.iter().flat_map(|entry| &entry.advertise).filter_map(Net::only);
            let advertised: Vec<_> = advertised.collect();
            instance.inside = match advertised.is_empty() {
                true => Prefixes::new(cx.routes.inside_prefixes(cx.links)),
                false => Prefixes::new(advertised),
            };
            if instance.protocol == Protocol::Dvmrp {
                instance.inside = instance.inside.split(dvmrp::SHORTEST);
            }
        }
        for id in self.ids() {
            self.with_outside(cx, id, |outside, iface| outside.review(iface));
        }
    }

    pub fn describe(&self, now: Time, id: IfId, view: &mut BorderView<A>) {
        if let Some(Instance { outside, inside, foreign_router, .. }) = self.instances.get(&id) {
            (view.upstream, view.joined, view.inside) =
                (Some(id), outside.wanted(), inside.clone());
            let foreign_router = foreign_router.filter(|(.., expires_at)| *expires_at > now);
            view.foreign_router = foreign_router.map(|(router, protocol, _)| (router, protocol));
            outside.describe(now, view);
        }
    }
}
