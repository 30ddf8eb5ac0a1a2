//! The seam between the border role and the protocol that it speaks outside (RFC 2715 §3).
//!
//! An outside hears what the domain wants and what data does. It says what may cross, and what it wants.

use std::time::Duration;

use super::view::{BorderView, OutsideRoute};
use crate::config;
use crate::forward::{Crossing, FlowDirection, Gate, Prefixes};
use crate::protocol::context::Context;
use crate::protocol::env::{Counter, Event, EventKind, MessageKind, Refusal};
use crate::protocol::link::Link;
use crate::types::{Channel, Family, Group, IfId, Time, TreeKey, covers};
use crate::wire::ip::Packet;
use crate::wire::{dvmrp, igmp, pim};

/// A group and a source, in the order that keeps a group's sources together. The source may be
/// unspecified, for all.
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

pub fn key_of<A: Family>(one: Pair<A>) -> TreeKey<A> {
    if one.1.is_unspecified() { TreeKey::Group(one.0) } else { TreeKey::Channel(channel(one)) }
}

/// All pairs of a group.
pub fn sources_of<A: Family>(group: Group<A>) -> std::ops::RangeInclusive<Pair<A>> {
    (group, A::UNSPECIFIED)..=(group, A::HIGHEST)
}

/// A message of any outside.
pub enum Heard<A: Family> {
    Igmp(igmp::Message<A>),
    Pim(pim::Message<A>),
    Dvmrp(dvmrp::Message<A>),
}

/// What an outside has to say to the router.
pub enum OutsideEvent<A: Family> {
    Gate(Gate<A>),
    Crossing(Channel<A>, Option<Crossing>),
    /// It starts or stops asking for an inside sender's traffic.
    Asks(Channel<A>, bool),
    /// Its [routes](Outside::route_to) may have changed.
    Rerouted,
}

/// One upstream's protocol.
pub trait Outside<A: Family>: Send {
    /// The domain starts or stops wanting a group or channel.
    fn set_wanted(&mut self, now: Time, key: TreeKey<A>, is_wanted: bool);

    fn wanted(&self) -> Vec<TreeKey<A>>;

    /// Takes a message, and returns whether it is of this protocol.
    fn receive(&mut self, post: &mut Post<A>, packet: &Packet<A>, message: Heard<A>) -> bool;

    /// Takes a sample of a flow that the gate watches.
    fn take_upcall(&mut self, _post: &mut Post<A>, _way: FlowDirection, _flow: Pair<A>) {}

    /// The way that a sender's data comes, if the protocol has routes of its own.
    fn route_to(&self, _source: A) -> Option<OutsideRoute<A>> {
        None
    }

    /// The configuration, the routes, the link or the role may have changed.
    fn review(&mut self, post: &mut Post<A>);

    fn deadline(&self) -> Time;

    fn timeout(&mut self, post: &mut Post<A>);

    /// Says goodbye. It is dropped afterwards.
    fn leave(&mut self, post: &mut Post<A>);

    /// Fills in what it knows.
    fn describe(&self, now: Time, view: &mut BorderView<A>);
}

/// What an outside is lent.
pub struct Post<'a, 'c, A: Family> {
    pub cx: &'a mut Context<'c, A>,
    /// The upstream.
    pub id: IfId,
    pub is_designated: bool,
    /// Where the domain's senders are.
    pub inside: &'a Prefixes<A>,
    pub events: Vec<OutsideEvent<A>>,
}

impl<'c, A: Family> Post<'_, 'c, A> {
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

    /// The 60 s at which both protocols repeat themselves. Faster `timers` shorten it.
    pub fn period(&self) -> Duration {
        self.cx.config.timers.echo_interval.clamp(Duration::from_secs(2), Duration::from_secs(60))
    }

    /// Whether a flow may leave the domain here.
    pub fn may_send(&self, (group, source): Pair<A>) -> bool {
        self.link().spec.settings.direction != config::Direction::In
            && self.link().carries(TreeKey::Group(group))
            && self.inside.contains(source)
    }

    /// Whether a router with this address may be a neighbour, beside so many `others`.
    pub fn admits(&mut self, router: A, others: usize) -> bool {
        let settings = &self.link().spec.settings;
        let is_allowed = match settings.ends() {
            Some([_, remote]) => router == remote,
            None => settings.neighbors.is_empty() || covers(&settings.neighbors, router),
        };
        let has_room = others < self.cx.config.limits.neighbors;
        match (is_allowed, has_room) {
            (false, _) => self.refuse(Some(router), Refusal::NotANeighbor),
            (_, false) => self.refuse(Some(router), Refusal::NeighborLimit),
            _ => {}
        }
        is_allowed && has_room
    }

    /// Whether a table of this length may grow.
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

    pub fn tell_of_neighbor(&mut self, router: A, cause: &'static str) {
        self.cx.tell(Event::new(EventKind::OutsideNeighbor, cause).on(self.id).at(router));
    }

    /// Sends to the link's routers, or to one of them.
    pub fn send(&mut self, destination: A, protocol: u8, kind: MessageKind, payload: &[u8]) {
        self.send_from([self.link().address, destination], protocol, kind, payload);
    }

    /// The same, from another address than the one that the router speaks from.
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

    /// Sends by the unicast routes.
    pub fn send_far(&mut self, kind: MessageKind, packet: &Packet<A>) {
        self.cx.count(Some(self.id), Counter::Sent(kind));
        self.cx.outbox.transmit(None, packet.destination, packet);
    }
}
