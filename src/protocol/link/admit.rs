//! Decides whose CBT messages are accepted on a link, and records their senders as neighbours.

use super::neighbor::{Identity, Input, State};
use super::state::LinkKind;
use super::{LinkEvent, LinksMut, Origin};
use crate::protocol::env::{Counter, Event, EventKind, Refusal};
use crate::types::{Family, IfId, Time};
use crate::wire::cbt::{Message, all_routers};
use crate::wire::ip::Packet;
use crate::wire::pulse::Pulse;

impl<A: Family> LinksMut<'_, A> {
    /// Counts a packet against `limits.control_rate`, and returns whether it may come in.
    pub fn take_rate_token(&mut self, id: IfId) -> bool {
        let rate = self.env.config.limits.control_rate as u64;
        let has_token = self.links[id].rate_limit.take(self.env.now, rate, rate.div_ceil(4));
        if !has_token {
            self.env.refuse(Some(id), None, Refusal::RateLimit);
        }
        has_token
    }

    /// Counts a message, and returns whether it is another router's on a link that runs CBT.
    pub fn screen(&mut self, id: IfId, packet: &Packet<A>, message: &Message<A>) -> bool {
        if self.handle_if_own(id, packet, message) {
            return false;
        }
        self.env.count(Some(id), Counter::Received(message.into()));
        let link = &mut self.links[id];
        if !link.speaks_cbt() {
            link.refused_router = Some((packet.source, self.env.now));
            self.env.refuse(Some(id), Some(packet.source), Refusal::HostsOnly);
        }
        link.speaks_cbt()
    }

    /// Acts on a message that is this router's own or looks like it, and returns whether it was. A
    /// switch may reflect frames, or another router may have our address. A twin, our second
    /// interface on one link, ignores all other messages too, since the first interface takes them.
    fn handle_if_own(&mut self, id: IfId, packet: &Packet<A>, message: &Message<A>) -> bool {
        let link = &self.links[id];
        let (is_our_address, is_twin) =
            (packet.source == link.address, matches!(link.kind, LinkKind::Twin(_)));
        match message {
            Message::Pulse(pulse) if is_our_address || pulse.router == self.env.id => {
                if !pulse.is_goodbye {
                    self.receive_own_pulse(id, pulse);
                }
                return true;
            }
            _ if packet.destination != all_routers() || !link.speaks_cbt() => {}
            Message::Hello { .. } if is_our_address || self.addresses.contains(packet.source) => {
                self.request_introductions(id);
            }
            _ => {}
        }
        is_our_address || is_twin
    }

    /// Whether a message from a router on the link is accepted. If so, the router is a neighbour.
    pub fn admit(&mut self, from: Origin<A>, message: &Message<A>) -> bool {
        let (Origin { link: id, router, multicast }, now) = (from, self.env.now);
        let pulse = if let Message::Pulse(pulse) = message { Some(pulse) } else { None };
        let link = &mut self.links[id];
        // A goodbye creates no neighbour. Nor does a message from a neighbour's previous address,
        // such as the flush that it sends from there after a change of address.
        let is_stale = || match message {
            Message::Pulse(pulse) => pulse.is_goodbye,
            Message::FlushAll => link.neighbors.owner(router.ip()).is_some(),
            _ => link
                .neighbors
                .introductions()
                .any(|(_, introduction)| introduction.former == Some(router)),
        };
        if link.neighbors.get(router).is_none() && is_stale() {
            return false;
        }
        if !link.allows_sender(router, multicast && pulse.is_some()) {
            link.refused_router = Some((router, now));
            self.request_introductions(id);
            self.env.refuse(Some(id), Some(router), Refusal::NotANeighbor);
            return false;
        }
        // Trace queries from unknown routers are refused, since the long answer could amplify an
        // attack. We ask for pulses, so that a real router becomes known and can try again.
        let is_tunnel = matches!(link.kind, LinkKind::Tunnel(_));
        if link.neighbors.get(router).is_none()
            && !is_tunnel
            && matches!(message, Message::TraceQuery(_))
        {
            self.request_introductions(id);
            self.env.refuse(Some(id), Some(router), Refusal::Trace);
            return false;
        }
        if let Some(pulse) = pulse {
            self.follow_neighbor_address(id, router, pulse);
        }
        let link = &mut self.links[id];
        let Some(is_new) = link.neighbors.hear(now, router, self.env.config.limits.neighbors)
        else {
            self.env.refuse(Some(id), Some(router), Refusal::NeighborLimit);
            return false;
        };
        if is_new {
            link.sweep_at = link.sweep_at.min(now + link.neighbor_lifetime());
            link.pulsing.seek_neighbors(now);
            self.events.extend([(id, LinkEvent::Found(router)), (id, LinkEvent::NeighborsChanged)]);
        }
        if pulse.is_none() {
            self.update_neighbor(from.hop(), Input::Message, "");
        }
        let Some(neighbor) = self.links[id].neighbors.get_mut(router) else { return false };
        match message {
            Message::Pulse(_) | Message::FlushAll => true,
            // A HELLO counts unless the link is one-way: a lost neighbour may be back as a plain
            // router.
            Message::Hello { .. } => neighbor.state() != State::OneWay,
            Message::Bootstrap(_) if neighbor.note_bootstrap(now) => {
                self.events.push((id, LinkEvent::NeighborsChanged));
                true
            }
            // We start to send pulses, so that the tracer knows this router for a cbtd.
            Message::TraceQuery(_) if neighbor.state() == State::Plain => {
                self.request_introductions(id);
                true
            }
            _ => neighbor.is_alive(),
        }
    }

    /// Moves a neighbour's state to the source address of its pulse, if it was known by another.
    fn follow_neighbor_address(&mut self, id: IfId, address: A, pulse: &Pulse<A>) {
        let neighbors = &self.links[id].neighbors;
        let is_same = |old: Identity| (old.router, old.link) == (pulse.router, pulse.link);
        let known = neighbors.iter().find(|(_, neighbor)| neighbor.identity.is_some_and(is_same));
        let never_pulsed =
            |old: &A| neighbors.get(*old).is_some_and(|known| known.identity.is_none());
        let former = pulse
            .introduction
            .as_ref()
            .and_then(|introduction| introduction.former)
            .filter(never_pulsed);
        if let Some(old) = known.map(|(old, _)| old).or(former).filter(|old| *old != address) {
            let event = Event::new(EventKind::Renamed, "a neighbour's address changed");
            self.env.log(event.on(id).at(address));
            self.links[id].neighbors.readdress(old, address);
            self.links[id].election.readdress(old, address);
            self.events.push((id, LinkEvent::NeighborReaddressed(old, address)));
        }
    }

    /// Forgets the neighbours that have long been silent, and returns them. Addresses that this
    /// router had left to one of them become its own again.
    pub fn sweep(&mut self, id: IfId) -> Vec<A> {
        let link = &mut self.links[id];
        let lifetime = link.neighbor_lifetime();
        let gone = link.neighbors.expire(self.env.now, lifetime);
        let without_pulses =
            link.neighbors.iter().filter(|(_, neighbor)| neighbor.pulsing().is_none());
        let heard_at = without_pulses.map(|(_, neighbor)| neighbor.heard_at).min();
        link.sweep_at = heard_at.map_or(Time::NEVER, |at| at + lifetime);
        self.reclaim_addresses(id);
        gone
    }

    /// Returns whether a neighbour without pulses is due to get the core set, and notes it if so.
    pub fn take_core_set_turn(&mut self, to: Origin<A>) -> bool {
        let (now, link) = (self.env.now, &mut self.links[to.link]);
        let without_pulses =
            link.neighbors.get_mut(to.router).filter(|known| known.pulsing().is_none());
        let Some(neighbor) = without_pulses else { return false };
        let is_due =
            neighbor.core_set_sent_at.is_none_or(|at| now - at >= link.timers.holdtime / 4);
        if is_due {
            neighbor.core_set_sent_at = Some(now);
        }
        is_due
    }
}
