//! Introductions: a router tells its neighbours its addresses and timers, and hears theirs.
//!
//! RFC 2189 takes a router to have one address on a link, which routes name as their next hop, and
//! all routers to have the same timers. A router that sees any of that untrue, or that needs to know
//! whether its neighbours speak the extensions, introduces itself and asks them to.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::link::LinkKind;
use super::receive::Origin;
use super::{Event, EventKind, Router};
use crate::config::Timers;
use crate::types::{IfId, Time};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::introduction::Introduction;

/// How often a change is sent.
const REPEATS: u8 = 3;
/// The least time between two introductions on a link.
const PAUSE: Duration = Duration::from_millis(10);

/// When this router introduces itself on one link, and what it said last.
pub(super) struct Introducer {
    said: Option<Introduction>,
    due_at: Time,
    next_allowed_at: Time,
    repeats_left: u8,
    /// Something has happened that introductions may clear up. It counts until then.
    doubts_until: Time,
    /// The address that we spoke from, and until when we say so.
    former: Option<(Ipv4Addr, Time)>,
}

impl Default for Introducer {
    fn default() -> Self {
        Self {
            said: None,
            due_at: Time::NEVER,
            next_allowed_at: Time::ZERO,
            repeats_left: 0,
            doubts_until: Time::ZERO,
            former: None,
        }
    }
}

impl Introducer {
    pub fn deadline(&self) -> Time {
        self.due_at
    }

    fn soon(&mut self, now: Time) {
        self.due_at = self.due_at.min(now.max(self.next_allowed_at));
    }
}

/// How long an introduction counts on a link with these timers.
pub(super) fn lifetime(timers: &Timers) -> Duration {
    timers.hello_interval * 7 / 2
}

impl Router {
    /// What we have to say on a link now, if anything. Its serial is left at zero.
    fn introduction_for(&self, id: IfId) -> Option<Introduction> {
        let link = &self.links[id];
        if !link.speaks_cbt() {
            return None;
        }
        let has_doubts = link.introducer.doubts_until > self.now;
        let former = link.introducer.former.filter(|(_, until)| *until > self.now);
        let pace = self.config.timers.pace();
        let asks = has_doubts
            || former.is_some()
            || link.spec.addresses != [link.address]
            || link.ways.is_unusual()
            || pace != Timers::default().pace()
            || self.standings.is_in_use()
            // Else the DR would not know that the link's sources have another router.
            || !link.channels.is_empty() && !link.is_dr()
            || self.links.iter().any(|(_, other)| other.kind == LinkKind::Twin(id));
        let theirs = || link.neighbors.introductions().map(|(_, one)| one);
        if !asks && !theirs().any(|one| one.asks) {
            return None;
        }
        let mut sought_here: Vec<Ipv4Net> = theirs().flat_map(|one| &one.sought).copied().collect();
        sought_here.sort_unstable();
        sought_here.dedup();
        let is_sought = |own: &&Ipv4Addr| sought_here.iter().any(|prefix| prefix.contains(*own));
        let others = self.addresses.iter().filter(is_sought);
        let others = others.filter(|own| !link.spec.addresses.contains(own));
        let addresses = link.spec.addresses.iter().chain(others).copied();
        let offered = sought_here.iter().flat_map(|prefix| self.lying_elsewhere(id, *prefix));
        Some(Introduction {
            asks,
            link: id.0,
            router: self.id,
            serial: 0,
            former: former.map(|(address, _)| address),
            pace,
            addresses: addresses.take(Introduction::MANY).collect(),
            ipv6: link.spec.ipv6.iter().copied().take(Introduction::FEW).collect(),
            subnets: link.spec.subnets.iter().copied().take(Introduction::FEW).collect(),
            sought: link.ways.sought(has_doubts).take(Introduction::MANY).collect(),
            offered: offered.take(Introduction::MANY).collect(),
        })
    }

    /// Makes an introduction due, if we have something new to say on the link.
    pub(super) fn review_introduction(&mut self, id: IfId) {
        let new = self.introduction_for(id);
        let introducer = &mut self.links[id].introducer;
        if new.is_some() && new != introducer.said {
            introducer.soon(self.now);
            self.book_link(id);
        }
    }

    pub(super) fn review_introductions(&mut self) {
        for id in self.links.ids(|link| link.speaks_cbt() && !link.closing) {
            self.review_introduction(id);
        }
    }

    /// Something is amiss on a link, or is about to need its routers' help.
    pub(super) fn ask_for_introductions(&mut self, id: IfId) {
        let link = &mut self.links[id];
        let until = self.now + lifetime(&link.timers);
        if std::mem::replace(&mut link.introducer.doubts_until, until) <= self.now {
            link.introducer.soon(self.now);
            self.book_link(id);
        }
    }

    /// A router on the link has not heard us yet.
    pub(super) fn introduce_again(&mut self, id: IfId) {
        let introducer = &mut self.links[id].introducer;
        if introducer.said.is_some() {
            introducer.soon(self.now);
        }
    }

    /// Says that we spoke from another address until now.
    pub(super) fn introduce_after(&mut self, id: IfId, former: Ipv4Addr) {
        let link = &mut self.links[id];
        link.introducer.former = Some((former, self.now + lifetime(&link.timers)));
        self.introduce(id);
    }

    pub(super) fn introduction_timeout(&mut self, id: IfId) {
        if self.links[id].introducer.due_at <= self.now {
            self.introduce(id);
        }
    }

    /// Sends our introduction now, if we have one.
    pub(super) fn introduce(&mut self, id: IfId) {
        let (now, link) = (self.now, &mut self.links[id]);
        if link.neighbors.expire_introductions(now, lifetime(&link.timers)) {
            self.follow_neighbors(id);
        }
        let new = self.introduction_for(id);
        let timers = self.links[id].timers;
        let period = self.jittered(timers.hello_interval);
        let link = &mut self.links[id];
        let introducer = &mut link.introducer;
        if new != introducer.said {
            (introducer.said, introducer.repeats_left) = (new.clone(), REPEATS);
            self.introductions += 1;
        }
        introducer.repeats_left = introducer.repeats_left.saturating_sub(1);
        introducer.next_allowed_at = now + PAUSE;
        // Where nobody is heard, a router that comes will speak first.
        let is_heard = !link.neighbors.is_empty() || introducer.doubts_until > now;
        introducer.due_at = match (&new, introducer.repeats_left) {
            (Some(_), 1..) => period.min(now + timers.holdtime / 3),
            _ if link.neighbors.introductions().next().is_some() => period,
            (Some(_), 0) if is_heard => period,
            _ => Time::NEVER,
        };
        if let Some(new) = new {
            let introduction = Introduction { serial: self.introductions, ..new };
            self.send(id, ALL_CBT_ROUTERS, &Message::Introduction(introduction.into()));
        }
    }

    /// The introduction of a neighbour whom we know by another name, or may.
    pub(super) fn follow_name(&mut self, id: IfId, name: Ipv4Addr, new: &Introduction) {
        let neighbors = &self.links[id].neighbors;
        let is_unclaimed =
            |old: &Ipv4Addr| neighbors.get(*old).is_some_and(|one| one.introduction().is_none());
        let old = neighbors.recognise(new).map(|(old, _)| old).or(new.former.filter(is_unclaimed));
        if let Some(old) = old.filter(|old| *old != name) {
            self.tell(Event::new(EventKind::Renamed, "it says so").on(id).at(name));
            let link = &mut self.links[id];
            link.neighbors.rename(old, name);
            link.election.rename(old, name);
            link.querier.other = link.querier.other.map(|one| if one == old { name } else { one });
            self.rename_in_trees(id, old, name);
        }
    }

    pub(super) fn receive_introduction(&mut self, from: Origin, new: Box<Introduction>) {
        let (id, name, now) = (from.link, from.router, self.now);
        let (link, router) = (&mut self.links[id], new.router);
        let is_same = link
            .neighbors
            .introduction(name)
            .is_some_and(|old| Introduction { serial: old.serial, ..(*new).clone() } == *old);
        let old = link.neighbors.introduce(now, name, new);
        let is_new = old.is_none_or(|old| old.router != router);
        // Introductions must expire, whether or not we have anything to say.
        link.introducer.due_at = link.introducer.due_at.min(now + link.timers.hello_interval);
        if is_new {
            if !link.is_in_subnet(name) && link.has_hosts() {
                // Each of us may have refused the other's HELLOs so far.
                link.election.start(now);
            }
            self.introduce_again(id);
            self.standings.greet(now);
        }
        if !is_same {
            self.follow_neighbors(id);
        }
    }

    /// Takes up what follows from who is on a link, and what they have said.
    pub(super) fn follow_neighbors(&mut self, id: IfId) {
        self.set_pace(id);
        self.publish_link(id);
        self.follow_routes("a neighbour changed", &self.lying_over(id));
        self.reroute_bootstrap();
    }

    /// A link runs at the pace of its slowest router, so that none times another out.
    pub(super) fn set_pace(&mut self, id: IfId) {
        let link = &mut self.links[id];
        let paces = link.neighbors.introductions().map(|(_, one)| &one.pace);
        let timers = paces.fold(self.config.timers, Timers::slowed_to);
        if std::mem::replace(&mut link.timers, timers) != timers {
            self.give_children_time(id);
        }
    }
}
