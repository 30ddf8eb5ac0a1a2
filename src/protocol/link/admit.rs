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
    /// Whether `limits.control_rate` lets one more packet in.
    pub fn is_within_rate(&mut self, id: IfId) -> bool {
        let rate = self.env.config.limits.control_rate as u64;
        let has_token = self.links[id].rate_limit.take(self.env.now, rate, rate.div_ceil(4));
        if !has_token {
            self.env.refuse(Some(id), None, Refusal::RateLimit);
        }
        has_token
    }

    /// Whether a message is another router's, and arrived on a link that runs CBT.
    pub fn hears(&mut self, id: IfId, packet: &Packet<A>, message: &Message<A>) -> bool {
        if self.is_own(id, packet, message) {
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

    /// Whether a message is this router's own, or looks like it. A switch may reflect frames, two
    /// of our interfaces may share a link, or another router may have our address.
    fn is_own(&mut self, id: IfId, packet: &Packet<A>, message: &Message<A>) -> bool {
        let link = &self.links[id];
        let (is_our_address, is_twin) =
            (packet.source == link.address, matches!(link.kind, LinkKind::Twin(_)));
        match message {
            Message::Pulse(pulse) if is_our_address || pulse.router == self.env.id => {
                if !pulse.leaves {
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
        // Neither a goodbye nor a late message from an address that its router has left makes a neighbour.
        let is_late = || match message {
            Message::Pulse(pulse) => pulse.leaves,
            Message::FlushAll => link.neighbors.owner(router.ip()).is_some(),
            _ => link.neighbors.introductions().any(|(_, said)| said.former == Some(router)),
        };
        if link.neighbors.get(router).is_none() && is_late() {
            return false;
        }
        if !link.admits(router, multicast && pulse.is_some()) {
            link.refused_router = Some((router, now));
            self.request_introductions(id);
            self.env.refuse(Some(id), Some(router), Refusal::NotANeighbor);
            return false;
        }
        // A trace query draws a long answer, so it makes no neighbour. An idle router on the RFC's
        // timers is unknown too: it sends a pulse when asked, and then repeats its query.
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
            self.events.extend([(id, LinkEvent::Found(router)), (id, LinkEvent::Neighbors)]);
        }
        if pulse.is_none() {
            self.step(from.hop(), Input::Message, "");
        }
        let Some(neighbor) = self.links[id].neighbors.get_mut(router) else { return false };
        match message {
            Message::Pulse(_) | Message::FlushAll => true,
            // A neighbour that is down may have restarted without pulses.
            Message::Hello { .. } => neighbor.state() != State::OneWay,
            Message::Bootstrap(_) if neighbor.note_bootstrap(now) => {
                self.events.push((id, LinkEvent::Neighbors));
                true
            }
            // Pulses show the asker that this router is a cbtd, whose later silence is a fault.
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
        let is_plain = |old: &A| neighbors.get(*old).is_some_and(|known| known.identity.is_none());
        let former = pulse.introduction.as_ref().and_then(|said| said.former).filter(is_plain);
        if let Some(old) = known.map(|(old, _)| old).or(former).filter(|old| *old != address) {
            let event = Event::new(EventKind::Renamed, "a neighbour's address changed");
            self.env.log(event.on(id).at(address));
            self.links[id].neighbors.readdress(old, address);
            self.links[id].election.readdress(old, address);
            self.events.push((id, LinkEvent::NeighborReaddressed(old, address)));
        }
    }

    /// Forgets the neighbours that have long been silent, and returns them.
    pub fn sweep(&mut self, id: IfId) -> Vec<A> {
        let link = &mut self.links[id];
        let lifetime = link.neighbor_lifetime();
        let gone = link.neighbors.expire(self.env.now, lifetime);
        let quiet = link.neighbors.iter().filter(|(_, neighbor)| neighbor.pulsing().is_none());
        let heard_at = quiet.map(|(_, neighbor)| neighbor.heard_at).min();
        link.sweep_at = heard_at.map_or(Time::NEVER, |at| at + lifetime);
        self.reclaim_addresses(id);
        gone
    }

    /// Whether a neighbour without pulses may be sent the core set now. This limits the rate.
    pub fn may_hand_over(&mut self, to: Origin<A>) -> bool {
        let (now, link) = (self.env.now, &mut self.links[to.link]);
        let plain = link.neighbors.get_mut(to.router).filter(|known| known.pulsing().is_none());
        let Some(neighbor) = plain else { return false };
        let is_due = neighbor.handed_over_at.is_none_or(|at| now - at >= link.timers.holdtime / 4);
        if is_due {
            neighbor.handed_over_at = Some(now);
        }
        is_due
    }
}
