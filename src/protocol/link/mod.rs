//! The router's working interfaces: their addresses, neighbours, elections and outbox.

mod address;
mod admit;
mod each;
mod election;
mod hello;
mod macs;
mod neighbor;
mod neighbors;
mod outbox;
mod pulse;
mod pulsing;
mod state;
mod ways;

use std::net::Ipv4Addr;

pub(super) use each::ByLink;
pub(super) use election::{Election, Voter, WINNER};
pub(super) use hello::own_rank;
pub use macs::Macs;
pub use outbox::Transmit;
pub(super) use outbox::{Outbox, ROUTED_TTL};
pub(super) use pulsing::Digests;
use rustc_hash::FxHashMap;
pub(super) use state::{Link, LinkKind, MAX_SUPPRESSED};
pub use state::{LinkSpec, LocalJoin};
pub(super) use ways::Ways;

use super::addresses::Addresses;
use super::env::Env;
use crate::config::Timers;
use crate::types::{Family, IfId, Time};

/// All links. Only [`LinksMut`] changes them.
pub(super) type Links<A> = ByLink<Link<A>>;

/// A neighbour on the way to some target, or the target itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop<A: Family = Ipv4Addr> {
    /// The link.
    pub interface: IfId,
    /// The neighbour.
    pub address: A,
}

/// Where a CBT message came from.
#[derive(Clone, Copy)]
pub(super) struct Origin<A: Family> {
    pub link: IfId,
    pub router: A,
    /// Whether the link's other routers heard it too.
    pub multicast: bool,
}

impl<A: Family> Origin<A> {
    pub fn hop(self) -> Hop<A> {
        Hop { interface: self.link, address: self.router }
    }
}

/// How a link starts.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Opening<A: Family> {
    kind: LinkKind<A>,
    taken: Vec<A>,
    twin_until: Time,
}

impl<A: Family> From<LinkKind<A>> for Opening<A> {
    fn from(kind: LinkKind<A>) -> Self {
        Self { kind, taken: Vec::new(), twin_until: Time::NEVER }
    }
}

/// What has happened on a link.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum LinkEvent<A: Family> {
    /// It has another DR. The flag says whether this router is the old one or the new.
    Designated(bool),
    /// This router may have something else to say of itself there.
    Outdated,
    /// This neighbour is new, or back.
    Found(A),
    /// This neighbour and the router have begun to hear each other.
    Adjacent(A),
    /// This neighbour is silent, has left, or does not hear the router.
    Lost(A),
    /// This neighbour has another digest of the trees between the two.
    TreesDiffer(A),
    /// This neighbour has another digest of the link-state database.
    DatabasesDiffer(A),
    /// Its neighbours, or what they say, have changed.
    Neighbors,
    /// A neighbour's address has changed from the first to the second.
    Renamed(A, A),
    /// This router no longer speaks from this address.
    Readdressed(A),
    /// It must start afresh.
    Reopen(Opening<A>),
}

/// The links, lent for a change.
pub(super) struct LinksMut<'a, A: Family> {
    pub links: &'a mut Links<A>,
    pub env: Env<'a, A>,
    pub addresses: &'a Addresses<A>,
    pub outbox: &'a mut Outbox<A>,
    pub events: Vec<(IfId, LinkEvent<A>)>,
}

impl<A: Family> LinksMut<'_, A> {
    pub fn open(
        &mut self,
        id: IfId,
        spec: LinkSpec<A>,
        Opening { kind, taken, twin_until }: Opening<A>,
    ) {
        let timers = spec.timers(self.env.config);
        let link = Link {
            id,
            address: self.choose_address(&spec, None, &taken),
            spec,
            kind,
            taken,
            timers,
            closing: false,
            neighbors: Default::default(),
            ways: Ways::default(),
            election: Election::default(),
            pulsing: Default::default(),
            twin_until,
            sweep_at: Time::NEVER,
            stranger: None,
            has_had_address: false,
            allowance: Default::default(),
        };
        self.links.set(id, Some(link));
        self.outbox.open(id);
    }

    /// Returns the spec that it had.
    pub fn change(&mut self, id: IfId, spec: LinkSpec<A>) -> LinkSpec<A> {
        let old = std::mem::replace(&mut self.links[id].spec, spec);
        self.links[id].has_had_address |= !old.addresses.is_empty();
        self.follow_address(id);
        if old.mac != self.links[id].spec.mac {
            // The neighbours learn MACs from multicast.
            self.speak_up(id);
        }
        old
    }

    pub fn begin_closing(&mut self, id: IfId) {
        self.links[id].closing = true;
    }

    /// Sends all that is queued on a link.
    pub fn drain(&mut self, id: IfId) {
        self.outbox.drain(&mut self.env, &self.links[id], false);
    }

    /// Says goodbye on a link, in case it still carries frames, and forgets it.
    pub fn remove(&mut self, id: IfId) {
        // A burst of quits and flushes would only delay routers that the last pulse tells all.
        if self.links[id].is_brisk() {
            self.outbox.open(id);
        }
        self.drain(id);
        self.resign(id);
        self.take_leave(id);
        self.links.set(id, None);
        self.env.timer_queue.cancel_link(id);
    }

    /// Returns the links whose ways have changed.
    pub fn set_ways(&mut self, mut all: FxHashMap<IfId, Ways<A>>) -> Vec<IfId> {
        let mut changed = self.links.ids(|_| true);
        changed.retain(|id| {
            let (old, new) = (&mut self.links[*id].ways, all.remove(id).unwrap_or_default());
            std::mem::replace(old, new) != *old
        });
        changed
    }

    /// A link runs at the pace of its slowest router, so that none times another out. Returns
    /// whether that has changed.
    pub fn set_pace(&mut self, id: IfId) -> bool {
        let link = &mut self.links[id];
        let paces = link.neighbors.introductions().map(|(_, one)| &one.pace);
        let timers = paces.fold(link.spec.timers(self.env.config), Timers::slowed_to);
        let has_changed = std::mem::replace(&mut link.timers, timers) != timers;
        if has_changed {
            link.pulsing.answer(self.env.now);
        }
        has_changed
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit<A>> {
        self.outbox.poll(&mut self.env, self.links)
    }
}
