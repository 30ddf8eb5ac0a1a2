//! The interface between the border role and the protocol of one upstream (RFC 2715 §3).
//!
//! The protocol learns what the domain wants and which flows are active. It reports which flows may
//! cross the border, and which of the domain's sources the outside has joined.

use std::time::Duration;

use super::view::{BorderView, OutsideRoute};
use crate::config;
use crate::forward::{Crossing, FlowDirection, Gate, Prefixes};
use crate::protocol::context::Context;
use crate::protocol::env::{Counter, Event, EventKind, MessageKind, Refusal};
use crate::protocol::link::Link;
use crate::types::{Channel, Family, Group, IfId, Net, Time, TreeKey, covers};
use crate::wire::ip::Packet;
use crate::wire::{dvmrp, igmp, pim};

/// An (S,G) pair, or (*,G) if the source is unspecified. It sorts by group first.
pub type Pair<A> = (Group<A>, A);

pub fn channel<A>((group, source): Pair<A>) -> Channel<A> {
    Channel { source, group }
}

pub fn pair<A>(Channel { source, group }: Channel<A>) -> Pair<A> {
    (group, source)
}

/// The pair that stands for a group or channel.
pub fn pair_of<A: Family>(key: TreeKey<A>) -> Option<Pair<A>> {
    Some((key.group()?, key.fixed_target().unwrap_or(A::UNSPECIFIED)))
}

pub fn key_of<A: Family>(pair: Pair<A>) -> TreeKey<A> {
    if pair.1.is_unspecified() { TreeKey::Group(pair.0) } else { TreeKey::Channel(channel(pair)) }
}

/// All pairs of a group.
pub fn sources_of<A: Family>(group: Group<A>) -> std::ops::RangeInclusive<Pair<A>> {
    (group, A::UNSPECIFIED)..=(group, A::HIGHEST)
}

/// A message of any of the outside's protocols.
pub enum OutsideMessage<A: Family> {
    Igmp(igmp::Message<A>),
    Pim(pim::Message<A>),
    Dvmrp(dvmrp::Message<A>),
}

/// What an upstream's protocol reports to the router.
pub enum OutsideEvent<A: Family> {
    Gate(Gate<A>),
    Crossing(Channel<A>, Option<Crossing>),
    /// The outside starts or stops requesting the traffic of a source in the domain.
    Requested(Channel<A>, bool),
    /// The protocol's [routes](Outside::route_to) may have changed.
    Rerouted,
}

/// One upstream's protocol.
pub trait Outside<A: Family>: Send {
    /// The domain starts or stops wanting a group or channel.
    fn set_wanted(&mut self, now: Time, key: TreeKey<A>, is_wanted: bool);

    fn wanted(&self) -> Vec<TreeKey<A>>;

    /// Handles a message, and returns whether it belongs to this protocol.
    fn receive(
        &mut self,
        iface: &mut Upstream<A>,
        packet: &Packet<A>,
        message: OutsideMessage<A>,
    ) -> bool;

    /// Handles the data plane's report of a packet in a watched flow.
    fn take_upcall(&mut self, _: &mut Upstream<A>, _: FlowDirection, _: Pair<A>) {}

    /// The reverse-path route to a source, if the protocol has its own routing table.
    fn route_to(&self, _source: A) -> Option<OutsideRoute<A>> {
        None
    }

    /// The configuration, the routes, the link or the role may have changed.
    fn review(&mut self, iface: &mut Upstream<A>);

    fn deadline(&self) -> Time;

    fn timeout(&mut self, iface: &mut Upstream<A>);

    /// Withdraws this router's state from its neighbours, just before the upstream closes.
    fn leave(&mut self, iface: &mut Upstream<A>);

    /// Fills in the protocol's part of `view`.
    fn describe(&self, now: Time, view: &mut BorderView<A>);
}

/// The context in which an [`Outside`] runs for one call: its upstream interface and the router.
pub struct Upstream<'a, 'c, A: Family> {
    pub cx: &'a mut Context<'c, A>,
    pub id: IfId,
    pub is_designated: bool,
    /// The prefixes of the domain's own sources.
    pub inside: &'a Prefixes<A>,
    pub events: Vec<OutsideEvent<A>>,
}

impl<'c, A: Family> Upstream<'_, 'c, A> {
    pub fn now(&self) -> Time {
        self.cx.now
    }

    pub fn link(&self) -> &'c Link<A> {
        &self.cx.links[self.id]
    }

    pub fn settings(&self) -> Option<&'c config::Border> {
        let name = &self.link().spec.name;
        self.cx.env.config.border.iter().find(|entry| entry.upstream == *name)
    }

    /// PIM's t_periodic and DVMRP's report interval: 60 s, or less with faster `timers`.
    pub fn period(&self) -> Duration {
        self.cx.config.timers.echo_interval.clamp(Duration::from_secs(2), Duration::from_secs(60))
    }

    /// Whether a packet to this address is unicast to this router.
    pub fn is_own(&self, address: A) -> bool {
        address == self.link().address || self.cx.is_local(address)
    }

    /// Whether a prefix lies within one of the domain's.
    pub fn is_inside(&self, prefix: Net<A>) -> bool {
        self.inside.find(prefix.addr()).is_some_and(|own| own.contains(&prefix))
    }

    /// Whether a flow may leave the domain here.
    pub fn may_send(&self, (group, source): Pair<A>) -> bool {
        self.link().spec.settings.direction != config::Direction::In
            && self.link().carries(TreeKey::Group(group))
            && self.inside.contains(source)
    }

    /// Whether `router` may become a neighbour. If not, the refusal is counted.
    pub fn admits(&mut self, router: A, neighbor_count: usize) -> bool {
        let settings = &self.link().spec.settings;
        let is_allowed = match settings.ends() {
            Some([_, remote]) => router == remote,
            None => settings.neighbors.is_empty() || covers(&settings.neighbors, router),
        };
        let has_room = neighbor_count < self.cx.config.limits.neighbors;
        match (is_allowed, has_room) {
            (false, _) => self.refuse(Some(router), Refusal::NotANeighbor),
            (_, false) => self.refuse(Some(router), Refusal::NeighborLimit),
            _ => {}
        }
        is_allowed && has_room
    }

    /// Whether a table of this length may grow. If not, the refusal is counted.
    pub fn has_room(&mut self, length: usize) -> bool {
        let has_room = length < self.cx.config.limits.border_flows;
        if !has_room {
            self.refuse(None, Refusal::BorderFlowLimit);
        }
        has_room
    }

    pub fn refuse(&mut self, from: Option<A>, refusal: Refusal) {
        self.cx.refuse(Some(self.id), from, refusal);
    }

    pub fn log_neighbor(&mut self, router: A, cause: &'static str) {
        self.cx.log(Event::new(EventKind::OutsideNeighbor, cause).on(self.id).at(router));
    }

    /// Sends a message with TTL 1 to the link's routers, or to one of them.
    pub fn send(&mut self, destination: A, protocol: u8, kind: MessageKind, payload: &[u8]) {
        self.send_from([self.link().address, destination], protocol, kind, payload);
    }

    /// Sends a message with TTL 1 and an explicit source address.
    pub fn send_from(
        &mut self,
        [source, destination]: [A; 2],
        protocol: u8,
        kind: MessageKind,
        payload: &[u8],
    ) {
        let packet = Packet { source, destination, protocol, ttl: 1, payload };
        self.cx.count(Some(self.id), Counter::Sent(kind));
        self.cx.outbox.transmit(Some(self.id), destination, &packet);
    }

    /// Sends a packet by the unicast routing table.
    pub fn send_routed(&mut self, kind: MessageKind, packet: &Packet<A>) {
        self.cx.count(Some(self.id), Counter::Sent(kind));
        self.cx.outbox.transmit(None, packet.destination, packet);
    }
}
