//! The upstream interfaces that work, each with the protocol that speaks there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::asked::Asked;
use super::dvmrp::Dvmrp;
use super::outside::{Heard, Outside, OutsideEvent, Post, pair};
use super::pim::Pim;
use super::proxy::Proxy;
use super::view::{BorderView, OutsideRoute};
use crate::config::Protocol;
use crate::forward::{Change, FlowDirection, Prefixes};
use crate::protocol::context::Context;
use crate::protocol::env::{Counter, Refusal};
use crate::protocol::link::Link;
use crate::types::{Channel, Family, IfId, Net, Time, TreeKey};
use crate::wire::dvmrp;
use crate::wire::ip::Packet;

/// How long a router of another protocol is remembered. Both speak more often.
const FOREIGNER: Duration = Duration::from_secs(105);

struct Upstream<A: Family> {
    protocol: Protocol,
    outside: Box<dyn Outside<A>>,
    inside: Prefixes<A>,
    foreigner: Option<(A, Protocol, Time)>,
}

/// What the router has to do for the upstreams.
#[derive_where(Default)]
pub struct Orders<A: Family> {
    pub changes: Vec<Change<A>>,
    /// The trees that the outside may want now, or no longer.
    pub trees: Vec<TreeKey<A>>,
    /// Whether the outside's routes may have changed.
    pub has_rerouted: bool,
}

#[derive_where(Default)]
pub struct Upstreams<A: Family> {
    all: BTreeMap<IfId, Upstream<A>>,
    /// Whether this router passes the groups' traffic.
    pub is_designated: bool,
    /// Whether they are to look at their surroundings again.
    is_stale: bool,
    /// DVMRP's last generation ID.
    generation: u32,
    asked: Asked<A>,
    orders: Orders<A>,
}

/// Generation IDs count quarter seconds from 2020, so that a quick restart has a higher one.
fn dvmrp_generation(wall_clock: Duration) -> u32 {
    let since = wall_clock.checked_sub(Duration::from_secs(1_577_836_800)).unwrap_or(wall_clock);
    (since.as_millis() / 250) as u32
}

/// What is spoken on a link, if it is an upstream that works.
fn protocol_of<A: Family>(cx: &Context<A>, link: &Link<A>) -> Option<Protocol> {
    link.protocol().filter(|_| !link.closing && cx.config.is_upstream(&link.spec.name))
}

impl<A: Family> Upstreams<A> {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn ids(&self) -> Vec<IfId> {
        self.all.keys().copied().collect()
    }

    /// The upstreams that a tree's data may go to. Where a gate decides, a router that stands by may
    /// be asked for it too.
    pub fn branches(&self, key: TreeKey<A>) -> impl Iterator<Item = IfId> {
        let wildcard = self.all.iter().filter(move |(_, one)| {
            matches!(key, TreeKey::Wildcard(_))
                && (self.is_designated || one.protocol != Protocol::Igmp)
        });
        let asking = self.asked.upstreams(key).filter(move |_| matches!(key, TreeKey::Channel(_)));
        wildcard.map(|(id, _)| *id).chain(asking)
    }

    /// Where a sender's data comes from, by the outside's own routes.
    pub fn routes_to(&self, source: A) -> impl Iterator<Item = (IfId, OutsideRoute<A>)> {
        let beyond = self.all.iter().filter(move |(_, upstream)| !upstream.inside.contains(source));
        beyond.filter_map(move |(id, upstream)| Some((*id, upstream.outside.route_to(source)?)))
    }

    pub fn asks_for(&self, key: TreeKey<A>) -> bool {
        self.asked.upstreams(key).next().is_some()
    }

    pub fn take_orders(&mut self) -> Orders<A> {
        std::mem::take(&mut self.orders)
    }

    /// The configuration, the routes, a link or the role may have changed.
    pub fn doubt(&mut self) {
        self.is_stale = !self.all.is_empty();
    }

    /// Starts a protocol on each new upstream, and returns whether there were any.
    pub fn open(&mut self, cx: &mut Context<A>) -> bool {
        let before = self.all.len();
        for (id, link) in cx.links.iter() {
            let Some(protocol) = protocol_of(cx, link) else { continue };
            self.all.entry(id).or_insert_with(|| {
                let outside: Box<dyn Outside<A>> = match protocol {
                    Protocol::Igmp => Box::new(Proxy::new(cx.rng.u64(..), cx.config.is_gateway())),
                    Protocol::Pim => Box::new(Pim::new(cx.rng.u32(..))),
                    Protocol::Dvmrp => {
                        self.generation =
                            dvmrp_generation(cx.wall_clock()).max(self.generation + 1);
                        Box::new(Dvmrp::new(self.generation))
                    }
                };
                Upstream { protocol, outside, inside: Prefixes::default(), foreigner: None }
            });
        }
        self.orders.trees.extend(self.asked.configure(cx.config));
        self.doubt();
        self.all.len() != before
    }

    /// The upstreams that are `closing`, are none any more, or have another protocol now.
    pub fn outdated(&self, cx: &Context<A>, closing: &[IfId]) -> Vec<IfId> {
        let is_gone = |id: IfId, one: &Upstream<A>| {
            closing.contains(&id) || protocol_of(cx, &cx.links[id]) != Some(one.protocol)
        };
        self.all.iter().filter(|(id, one)| is_gone(**id, one)).map(|(id, _)| *id).collect()
    }

    pub fn close(&mut self, cx: &mut Context<A>, id: IfId) {
        self.lend(cx, id, |outside, post| outside.leave(post));
        if self.all.remove(&id).is_some_and(|one| one.protocol != Protocol::Igmp) {
            self.orders.changes.push(Change::Gate(id, None));
            self.orders.has_rerouted = true;
        }
        self.orders.trees.extend(self.asked.forget(id));
    }

    fn lend<T>(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        act: impl FnOnce(&mut dyn Outside<A>, &mut Post<A>) -> T,
    ) -> Option<T> {
        let Upstream { outside, inside, .. } = self.all.get_mut(&id)?;
        let mut post =
            Post { cx, id, is_designated: self.is_designated, inside, events: Vec::new() };
        let result = act(outside.as_mut(), &mut post);
        let Orders { changes, trees, has_rerouted } = &mut self.orders;
        for events in post.events {
            match events {
                OutsideEvent::Gate(gate) => changes.push(Change::Gate(id, Some(gate))),
                OutsideEvent::Crossing(flow, crossing) => {
                    changes.push(Change::Crossing(id, flow, crossing))
                }
                OutsideEvent::Asks(flow, is_asked) => {
                    trees.extend(self.asked.set(id, pair(flow), is_asked))
                }
                OutsideEvent::Rerouted => *has_rerouted = true,
            }
        }
        Some(result)
    }

    pub fn set_wanted(&mut self, now: Time, id: IfId, key: TreeKey<A>, is_wanted: bool) {
        if let Some(one) = self.all.get_mut(&id) {
            one.outside.set_wanted(now, key, is_wanted);
        }
    }

    /// The domain wants these from an upstream, and no others.
    pub fn set_all_wanted(&mut self, now: Time, id: IfId, wanted: &BTreeSet<TreeKey<A>>) {
        let before = self.all.get(&id).map(|one| one.outside.wanted()).unwrap_or_default();
        for key in before.into_iter().chain(wanted.iter().copied()) {
            self.set_wanted(now, id, key, wanted.contains(&key));
        }
    }

    /// Takes a message that arrived on any link.
    pub fn receive(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        packet: &Packet<A>,
        message: Heard<A>,
    ) {
        let protocol = match message {
            Heard::Igmp(_) => Protocol::Igmp,
            Heard::Pim(_) => Protocol::Pim,
            Heard::Dvmrp(_) => Protocol::Dvmrp,
        };
        // mrinfo may ask from anywhere.
        let is_question = matches!(message, Heard::Dvmrp(dvmrp::Message::AskNeighbors));
        let asked = self.all.iter().find(|(_, one)| is_question && one.protocol == protocol);
        let to = asked.map_or(id, |(id, _)| *id);
        self.review(cx);
        let is_taken = self.lend(cx, to, |outside, post| outside.receive(post, packet, message));
        if is_taken != Some(true) && protocol != Protocol::Igmp {
            // No event: routers of several protocols may well share a link.
            cx.count(Some(id), Counter::Refused(Refusal::OtherProtocol));
            if let Some(one) = self.all.get_mut(&id).filter(|_| packet.destination.is_multicast()) {
                one.foreigner = Some((packet.source, protocol, cx.now + FOREIGNER));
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
        self.lend(cx, id, |outside, post| outside.take_upcall(post, direction, pair(flow)));
    }

    pub fn deadline(&self, now: Time) -> Time {
        let review = if self.is_stale { now } else { Time::NEVER };
        self.all.values().map(|one| one.outside.deadline()).fold(review, Time::min)
    }

    pub fn timeout(&mut self, cx: &mut Context<A>) {
        self.review(cx);
        for id in self.ids() {
            self.lend(cx, id, |outside, post| outside.timeout(post));
        }
    }

    fn review(&mut self, cx: &mut Context<A>) {
        if !std::mem::take(&mut self.is_stale) {
            return;
        }
        for (id, one) in self.all.iter_mut().filter(|(_, one)| one.protocol != Protocol::Igmp) {
            let entry = cx.config.border.iter().find(|one| one.upstream == cx.links[*id].spec.name);
            let named = entry.iter().flat_map(|entry| &entry.advertise).filter_map(Net::only);
            let named: Vec<_> = named.collect();
            one.inside = Prefixes::new(if named.is_empty() {
                cx.routes.lying_inside(cx.links)
            } else {
                named
            });
            if one.protocol == Protocol::Dvmrp {
                one.inside = one.inside.split(dvmrp::SHORTEST);
            }
        }
        for id in self.ids() {
            self.lend(cx, id, |outside, post| outside.review(post));
        }
    }

    pub fn describe(&self, now: Time, id: IfId, view: &mut BorderView<A>) {
        if let Some(Upstream { outside, inside, foreigner, .. }) = self.all.get(&id) {
            (view.upstream, view.joined, view.inside) =
                (Some(id), outside.wanted(), inside.clone());
            view.foreigner = foreigner.filter(|one| one.2 > now).map(|one| (one.0, one.1));
            outside.describe(now, view);
        }
    }
}
