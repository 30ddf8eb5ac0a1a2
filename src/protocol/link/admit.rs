//! Who may speak on a link, and who is a neighbour there.

use super::state::LinkKind;
use super::{LinksMut, News, Origin};
use crate::protocol::env::{Counter, Event, EventKind, Refusal};
use crate::types::{Family, IfId, Time};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::introduction::Introduction;
use crate::wire::ip::Packet;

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
            Message::Introduction(heard) if is_our_address || heard.router == self.env.id => {
                self.receive_double(id, heard);
                return true;
            }
            Message::Pulse(heard) if heard.router == self.env.id => return true,
            _ if packet.destination != ALL_CBT_ROUTERS.get::<A>() || !link.speaks_cbt() => {}
            Message::Hello { .. } if is_our_address || self.addresses.contains(packet.source) => {
                self.news.push((id, News::Doubt));
            }
            _ => {}
        }
        is_our_address || is_twin
    }

    /// Whether a router on the link may be heard. If so, it is a neighbour.
    pub fn admit(&mut self, from: Origin<A>, message: &Message<A>) -> bool {
        let (Origin { link: id, router, multicast }, now) = (from, self.env.now);
        let introduction = if let Message::Introduction(one) = message { Some(one) } else { None };
        let link = &mut self.links[id];
        // The last words from an address that its router has left make no neighbour.
        let is_farewell = *message == Message::FlushAll && link.neighbors.get(router).is_none();
        // Nor does a second copy of a farewell.
        if matches!(message, Message::Pulse(one) if one.leaves) && !link.neighbors.lives(router) {
            return false;
        }
        if is_farewell && link.neighbors.owner(router.ip()).is_some() {
            return false;
        }
        if !link.admits(router, multicast && introduction.is_some()) {
            link.stranger = Some((router, now));
            self.news.push((id, News::Doubt));
            self.env.refuse(Some(id), Some(router), Refusal::NotANeighbor);
            return false;
        }
        // A question draws a long answer, so it makes no neighbour. An idle router on the RFC's timers is
        // unknown too: it introduces itself when we ask, and then repeats its question.
        let is_open = !matches!(link.kind, LinkKind::Tunnel(_)) && !link.spec.settings.is_of_mesh();
        if is_open
            && matches!(message, Message::TraceQuery(_))
            && link.neighbors.get(router).is_none()
        {
            self.news.push((id, News::Doubt));
            self.env.refuse(Some(id), Some(router), Refusal::Trace);
            return false;
        }
        if let Some(new) = introduction {
            if link.neighbors.recognise(new).is_some_and(|(_, old)| old.serial > new.serial) {
                return false;
            }
            self.follow_name(id, router, new);
        }
        let link = &mut self.links[id];
        let Some(is_new) = link.neighbors.hear(now, router, self.env.config.limits.neighbors)
        else {
            self.env.refuse(Some(id), Some(router), Refusal::NeighborLimit);
            return false;
        };
        if let (Message::TraceQuery(_) | Message::TraceAnswer(_), Some(neighbor)) =
            (message, link.neighbors.get_mut(router))
        {
            neighbor.has_traced = true;
        }
        if is_new {
            link.sweep_at = link.sweep_at.min(now + link.neighbor_lifetime());
            self.news.extend([
                (id, News::Unheard),
                (id, News::Found(router)),
                (id, News::Neighbors),
            ]);
            self.greet(id);
        }
        true
    }

    /// The introduction of a neighbour whom we know by another name, or may.
    fn follow_name(&mut self, id: IfId, name: A, new: &Introduction<A>) {
        let neighbors = &self.links[id].neighbors;
        let is_unclaimed =
            |old: &A| neighbors.get(*old).is_some_and(|one| one.introduction().is_none());
        let old = neighbors.recognise(new).map(|(old, _)| old).or(new.former.filter(is_unclaimed));
        if let Some(old) = old.filter(|old| *old != name) {
            self.env.tell(Event::new(EventKind::Renamed, "it says so").on(id).at(name));
            self.links[id].neighbors.rename(old, name);
            self.links[id].election.rename(old, name);
            self.news.push((id, News::Renamed(old, name)));
        }
    }

    pub fn receive_introduction(&mut self, from: Origin<A>, new: Box<Introduction<A>>) {
        let (id, name, now) = (from.link, from.router, self.env.now);
        let (link, router) = (&mut self.links[id], new.router);
        let is_same = link
            .neighbors
            .introduction(name)
            .is_some_and(|old| Introduction { serial: old.serial, ..(*new).clone() } == *old);
        let is_new =
            link.neighbors.introduce(now, name, new).is_none_or(|old| old.router != router);
        if is_new && !link.is_in_subnet(name) && link.has_hosts() {
            // Each of us may have refused the other's HELLOs so far.
            link.election.start(now);
        }
        let is_outranked = self.compare_rank(id, name).is_gt();
        let link = &mut self.links[id];
        if is_outranked && link.election.winner(link.address) == Some(name) {
            // Its HELLO came before it had said so, or its rank has fallen since.
            link.election.succeed(now, Some(std::time::Duration::ZERO));
        }
        self.news.push((id, News::Introduced(is_new)));
        self.news.extend((!is_same).then_some((id, News::Neighbors)));
    }

    pub fn expire_introductions(&mut self, id: IfId) {
        let link = &mut self.links[id];
        if link.neighbors.expire_introductions(self.env.now, link.introduction_lifetime()) {
            self.news.push((id, News::Neighbors));
        }
    }

    /// Forgets the neighbours that have long been silent, and returns them.
    pub fn sweep(&mut self, id: IfId) -> Vec<A> {
        let link = &mut self.links[id];
        let lifetime = link.neighbor_lifetime();
        let gone = link.neighbors.expire(self.env.now, lifetime);
        let heard_at = link.neighbors.iter().map(|(_, one)| one.heard_at).min();
        link.sweep_at = heard_at.map_or(Time::NEVER, |at| at + lifetime);
        self.reclaim_addresses(id);
        gone
    }

    /// Whether a neighbour may be handed the core set. It is not, twice in quick succession.
    pub fn may_greet(&mut self, to: Origin<A>) -> bool {
        let (now, link) = (self.env.now, &mut self.links[to.link]);
        let Some(neighbor) = link.neighbors.get_mut(to.router) else { return false };
        let is_due = neighbor.greeted_at.is_none_or(|at| now - at >= link.timers.holdtime / 4);
        if is_due {
            neighbor.greeted_at = Some(now);
        }
        is_due
    }
}
