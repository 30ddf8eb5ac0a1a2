//! Who may speak on a link, and who is a neighbour there.

use super::neighbor::{Input, State};
use super::state::LinkKind;
use super::{Hop, LinksMut, News, Origin};
use crate::protocol::env::{Counter, Event, EventKind, Refusal};
use crate::types::{Family, IfId, Time};
use crate::wire::cbt::{Message, all_routers};
use crate::wire::ip::Packet;
use crate::wire::pulse::Pulse;

impl<A: Family> LinksMut<'_, A> {
    /// Whether `limits.control_rate` lets one more packet in.
    pub fn has_allowance(&mut self, id: IfId) -> bool {
        let rate = self.env.config.limits.control_rate as u64;
        let has_one = self.links[id].allowance.take(self.env.now, rate, rate.div_ceil(4));
        if !has_one {
            self.env.refuse(Some(id), None, Refusal::RateLimit);
        }
        has_one
    }

    /// Whether a message is another router's, on a link where CBT is spoken.
    pub fn hears(&mut self, id: IfId, packet: &Packet<A>, message: &Message<A>) -> bool {
        if self.is_own(id, packet, message) {
            return false;
        }
        self.env.count(Some(id), Counter::Received(message.into()));
        let link = &mut self.links[id];
        if !link.speaks_cbt() {
            link.stranger = Some((packet.source, self.env.now));
            self.env.refuse(Some(id), Some(packet.source), Refusal::HostsOnly);
        }
        link.speaks_cbt()
    }

    /// Whether a message is this router's own, or passes for it. A switch may reflect frames, two
    /// of our interfaces may share a link, or another router may have our address.
    fn is_own(&mut self, id: IfId, packet: &Packet<A>, message: &Message<A>) -> bool {
        let link = &self.links[id];
        let (is_our_address, is_twin) =
            (packet.source == link.address, matches!(link.kind, LinkKind::Twin(_)));
        match message {
            Message::Pulse(heard) if is_our_address || heard.router == self.env.id => {
                if !heard.leaves {
                    self.receive_double(id, heard);
                }
                return true;
            }
            _ if packet.destination != all_routers() || !link.speaks_cbt() => {}
            Message::Hello { .. } if is_our_address || self.addresses.contains(packet.source) => {
                self.doubt(id);
            }
            _ => {}
        }
        is_our_address || is_twin
    }

    /// Whether a router on the link may be heard. If so, it is a neighbour.
    pub fn admit(&mut self, from: Origin<A>, message: &Message<A>) -> bool {
        let (Origin { link: id, router, multicast }, now) = (from, self.env.now);
        let pulse = if let Message::Pulse(pulse) = message { Some(pulse) } else { None };
        let link = &mut self.links[id];
        // Neither a goodbye nor a late message from an address that its router has left makes a neighbour.
        let is_last = || match message {
            Message::Pulse(pulse) => pulse.leaves,
            Message::FlushAll => link.neighbors.owner(router.ip()).is_some(),
            _ => link.neighbors.introductions().any(|(_, said)| said.former == Some(router)),
        };
        if link.neighbors.get(router).is_none() && is_last() {
            return false;
        }
        if !link.admits(router, multicast && pulse.is_some()) {
            link.stranger = Some((router, now));
            self.doubt(id);
            self.env.refuse(Some(id), Some(router), Refusal::NotANeighbor);
            return false;
        }
        // A question draws a long answer, so it makes no neighbour. An idle router on the RFC's timers is
        // unknown too: it sends a pulse when we ask, and then repeats its question.
        if !matches!(link.kind, LinkKind::Tunnel(_))
            && matches!(message, Message::TraceQuery(_))
            && link.neighbors.get(router).is_none()
        {
            self.doubt(id);
            self.env.refuse(Some(id), Some(router), Refusal::Trace);
            return false;
        }
        if let Some(pulse) = pulse {
            self.follow_name(id, router, pulse);
        }
        let link = &mut self.links[id];
        let Some(is_new) = link.neighbors.hear(now, router, self.env.config.limits.neighbors)
        else {
            self.env.refuse(Some(id), Some(router), Refusal::NeighborLimit);
            return false;
        };
        if is_new {
            link.sweep_at = link.sweep_at.min(now + link.neighbor_lifetime());
            link.pulsing.greet(now);
            self.news.extend([(id, News::Found(router)), (id, News::Neighbors)]);
        }
        if pulse.is_none() {
            self.step(Hop { interface: id, address: router }, Input::Message, "");
        }
        let Some(neighbor) = self.links[id].neighbors.get_mut(router) else { return false };
        match message {
            Message::Pulse(_) | Message::FlushAll => true,
            // It may have restarted without pulses.
            Message::Hello { .. } => neighbor.state() != State::OneWay,
            Message::Bootstrap(_) if neighbor.note_bootstrap(now) => {
                self.news.push((id, News::Neighbors));
                true
            }
            // Pulses show the asker that this router is a cbtd, whose later silence is a fault.
            Message::TraceQuery(_) if neighbor.state() == State::Plain => {
                self.doubt(id);
                true
            }
            _ => neighbor.lives(),
        }
    }

    /// The pulse of a neighbour whom we know by another name, or may.
    fn follow_name(&mut self, id: IfId, name: A, pulse: &Pulse<A>) {
        let neighbors = &self.links[id].neighbors;
        let known = neighbors.iter().find(|(_, one)| {
            one.identity.is_some_and(|old| (old.router, old.link) == (pulse.router, pulse.link))
        });
        let is_plain = |old: &A| neighbors.get(*old).is_some_and(|one| one.identity.is_none());
        let former = pulse.introduction.as_ref().and_then(|one| one.former).filter(is_plain);
        if let Some(old) = known.map(|(old, _)| old).or(former).filter(|old| *old != name) {
            self.env.tell(
                Event::new(EventKind::Renamed, "a neighbour's address changed").on(id).at(name),
            );
            self.links[id].neighbors.rename(old, name);
            self.links[id].election.rename(old, name);
            self.news.push((id, News::Renamed(old, name)));
        }
    }

    /// Forgets the neighbours that have long been silent, and returns them.
    pub fn sweep(&mut self, id: IfId) -> Vec<A> {
        let link = &mut self.links[id];
        let lifetime = link.neighbor_lifetime();
        let gone = link.neighbors.expire(self.env.now, lifetime);
        let quiet = link.neighbors.iter().filter(|(_, one)| one.pulsing().is_none());
        let heard_at = quiet.map(|(_, one)| one.heard_at).min();
        link.sweep_at = heard_at.map_or(Time::NEVER, |at| at + lifetime);
        self.reclaim_addresses(id);
        gone
    }

    /// Whether a neighbour may be handed the core set. It is not, twice in quick succession.
    pub fn may_greet(&mut self, to: Origin<A>) -> bool {
        let (now, link) = (self.env.now, &mut self.links[to.link]);
        let plain = link.neighbors.get_mut(to.router).filter(|one| one.pulsing().is_none());
        let Some(neighbor) = plain else { return false };
        let is_due = neighbor.greeted_at.is_none_or(|at| now - at >= link.timers.holdtime / 4);
        if is_due {
            neighbor.greeted_at = Some(now);
        }
        is_due
    }
}
