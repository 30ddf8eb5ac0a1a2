//! Introductions: a router tells its neighbours its addresses and timers, and hears theirs.
//!
//! RFC 2189 takes a router to have one address on a link, which routes name as their next hop, and
//! all routers to have the same timers. A router that sees any of that untrue, or that needs to know
//! whether its neighbours speak the extensions, introduces itself and asks them to.

use std::time::Duration;

use derive_where::derive_where;

use super::context::Context;
use super::link::{ByLink, LinkKind, own_rank};
use crate::config::Timers;
use crate::types::{Family, IfId, Net, Time};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::introduction::{Introduction, Rank};

/// How often a change is sent.
const REPEATS: u8 = 3;
/// The least time between two introductions on a link.
const PAUSE: Duration = Duration::from_millis(10);

/// When this router introduces itself on one link, and what it said last.
struct Introducer<A: Family> {
    said: Option<Introduction<A>>,
    due_at: Time,
    next_allowed_at: Time,
    repeats_left: u8,
    /// Something has happened that introductions may clear up. It counts until then.
    doubts_until: Time,
    /// The address that we spoke from, and until when we say so.
    former: Option<(A, Time)>,
}

impl<A: Family> Default for Introducer<A> {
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

impl<A: Family> Introducer<A> {
    fn soon(&mut self, now: Time) {
        self.due_at = self.due_at.min(now.max(self.next_allowed_at));
    }
}

/// This router's introductions on all links. Where a method is told that one `is_needed`, another
/// part depends on the neighbours' word.
#[derive_where(Default)]
pub(super) struct Introductions<A: Family> {
    links: ByLink<Introducer<A>>,
    serial: u32,
}

impl<A: Family> Introductions<A> {
    pub fn open(&mut self, id: IfId) {
        self.links.set(id, Some(Introducer::default()));
    }

    pub fn deadline(&self, id: IfId) -> Time {
        self.links[id].due_at
    }

    /// What we have to say on a link now, if anything. Its serial is left at zero.
    fn compose(&self, cx: &Context<A>, id: IfId, is_needed: bool) -> Option<Introduction<A>> {
        let link = &cx.links[id];
        if !link.speaks_cbt() || link.spec.settings.is_of_mesh() {
            return None;
        }
        let has_doubts = self.links[id].doubts_until > cx.now;
        let former = self.links[id].former.filter(|(_, until)| *until > cx.now);
        let (pace, rank) = (cx.config.timers.pace(), own_rank(cx.config, cx.links));
        // In IPv6 a router speaks from an address that tells nothing of its others.
        let asks = A::IS_V6
            || rank != Rank::Plain
            || has_doubts
            || is_needed
            || former.is_some()
            || link.spec.addresses != [link.address]
            || link.ways.is_unusual()
            || pace != Timers::default().pace()
            || cx.links.iter().any(|(_, other)| other.kind == LinkKind::Twin(id));
        let theirs = || link.neighbors.introductions().map(|(_, one)| one);
        if !asks && !theirs().any(|one| one.asks) {
            return None;
        }
        let mut sought_here: Vec<Net<A>> = theirs().flat_map(|one| &one.sought).copied().collect();
        sought_here.sort_unstable();
        sought_here.dedup();
        let is_sought = |own: &&A| sought_here.iter().any(|prefix| prefix.contains(*own));
        let others = cx.addresses.all().iter().filter(is_sought);
        let others = others.filter(|own| !link.spec.addresses.contains(own));
        let addresses = link.spec.addresses.iter().chain(others).copied();
        let offered =
            sought_here.iter().flat_map(|prefix| cx.routes.lying_elsewhere(cx.links, id, *prefix));
        // What a neighbour's narrower netmask leaves out may lie behind it.
        let is_wider = |own: &Net<A>| {
            theirs().flat_map(|one| &one.subnets).any(|other| own.contains(other) && own != other)
        };
        let sought =
            link.ways.sought(has_doubts).chain(link.spec.subnets.iter().copied().filter(is_wider));
        Some(Introduction {
            asks,
            rank,
            link: id.0,
            router: cx.id,
            serial: 0,
            former: former.map(|(address, _)| address),
            pace,
            addresses: addresses.take(Introduction::<A>::MANY).collect(),
            ipv6: link.spec.ipv6.iter().copied().take(Introduction::<A>::FEW).collect(),
            subnets: link.spec.subnets.iter().copied().take(Introduction::<A>::FEW).collect(),
            sought: sought.take(Introduction::<A>::MANY).collect(),
            offered: offered.take(Introduction::<A>::MANY).collect(),
        })
    }

    /// Makes an introduction due, if we have something new to say on the link.
    pub fn review(&mut self, cx: &mut Context<A>, id: IfId, is_needed: bool) {
        let new = self.compose(cx, id, is_needed);
        if new.is_some() && new != self.links[id].said {
            self.links[id].soon(cx.now);
            cx.agenda.book_link(id, self.deadline(id));
        }
    }

    /// Something is amiss on a link, or is about to need its routers' help.
    pub fn ask(&mut self, cx: &mut Context<A>, id: IfId) {
        let until = cx.now + cx.links[id].introduction_lifetime();
        if std::mem::replace(&mut self.links[id].doubts_until, until) <= cx.now {
            self.links[id].soon(cx.now);
            cx.agenda.book_link(id, self.deadline(id));
        }
    }

    /// A router on the link has not heard us yet.
    pub fn repeat(&mut self, now: Time, id: IfId) {
        if self.links[id].said.is_some() {
            self.links[id].soon(now);
        }
    }

    /// A neighbour's introduction must expire, whether or not we have anything to say.
    pub fn watch(&mut self, cx: &Context<A>, id: IfId) {
        self.links[id].due_at = self.deadline(id).min(cx.now + cx.links[id].timers.hello_interval);
    }

    /// We spoke from another address until now.
    pub fn note_former(&mut self, cx: &Context<A>, id: IfId, former: A) {
        self.links[id].former = Some((former, cx.now + cx.links[id].introduction_lifetime()));
    }

    /// Sends our introduction now, if we have one.
    pub fn send(&mut self, cx: &mut Context<A>, id: IfId, is_needed: bool) {
        let (now, link, new) = (cx.now, &cx.links[id], self.compose(cx, id, is_needed));
        let period = cx.jittered(link.timers.hello_interval);
        let introducer = &mut self.links[id];
        if new != introducer.said {
            (introducer.said, introducer.repeats_left) = (new.clone(), REPEATS);
            self.serial += 1;
        }
        introducer.repeats_left = introducer.repeats_left.saturating_sub(1);
        introducer.next_allowed_at = now + PAUSE;
        // Where nobody is heard, a router that comes will speak first.
        let is_heard = !link.neighbors.is_empty() || introducer.doubts_until > now;
        introducer.due_at = match (&new, introducer.repeats_left) {
            (Some(_), 1..) => period.min(now + link.timers.holdtime / 3),
            _ if link.neighbors.introductions().next().is_some() => period,
            (Some(_), 0) if is_heard => period,
            _ => Time::NEVER,
        };
        if let Some(new) = new {
            let introduction = Introduction { serial: self.serial, ..new };
            cx.send(id, ALL_CBT_ROUTERS.get::<A>(), &Message::Introduction(introduction.into()));
        }
    }
}
