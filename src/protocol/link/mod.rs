//! The router's working interfaces: their addresses, neighbours, elections and outbox.

mod address;
mod admit;
mod by_link;
mod election;
mod hello;
mod macs;
mod neighbor;
mod neighbors;
mod outbox;
mod pulse;
mod pulsing;
mod routes;
mod state;

use std::net::Ipv4Addr;

pub(super) use by_link::ByLink;
pub(super) use election::{Election, Voter, WINNER};
pub(super) use hello::own_rank;
pub use macs::Macs;
pub use outbox::Transmit;
pub(super) use outbox::{Outbox, ROUTED_TTL};
pub(super) use pulsing::Digests;
pub(super) use routes::LinkRoutes;
use rustc_hash::FxHashMap;
pub(super) use state::{Link, LinkKind, MAX_SUPPRESSED};
pub use state::{LinkSpec, LocalJoin};

use super::addresses::Addresses;
use super::env::Env;
use crate::config::Timers;
use crate::types::{Family, IfId, Time};

/// All links. Only [`LinksMut`] changes them.
pub(super) type Links<A> = ByLink<Link<A>>;

/// A next hop: a neighbour on the path to some target, or the target itself.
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

/// The state in which a link is opened.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct InitialState<A: Family> {
    kind: LinkKind<A>,
    taken: Vec<A>,
    twin_until: Time,
}

impl<A: Family> From<LinkKind<A>> for InitialState<A> {
    fn from(kind: LinkKind<A>) -> Self {
        Self { kind, taken: Vec::new(), twin_until: Time::NEVER }
    }
}

/// What has happened on a link.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum LinkEvent<A: Family> {
    /// The link has another DR. The flag says whether this router is the old DR or the new.
    Designated(bool),
    /// This router's introduction on the link may be out of date.
    IntroductionOutdated,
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
    /// The set of neighbours, or an introduction of theirs, has changed.
    NeighborsChanged,
    /// A neighbour's address has changed from the first to the second.
    NeighborReaddressed(A, A),
    /// This router has given up this source address.
    Readdressed(A),
    /// The link must be closed, and opened in this state.
    Reopen(InitialState<A>),
}

/// The links, borrowed for a change, with the events that result.
pub(super) struct LinksMut<'a, A: Family> {
    pub links: &'a mut Links<A>,
    pub env: Env<'a, A>,
    pub addresses: &'a Addresses<A>,
    pub outbox: &'a mut Outbox<A>,
    pub events: Vec<(IfId, LinkEvent<A>)>,
}

impl<A: Family> LinksMut<'_, A> {
    pub fn open(&mut self, id: IfId, spec: LinkSpec<A>, initial: InitialState<A>) {
        let InitialState { kind, taken, twin_until } = initial;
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
            routes: LinkRoutes::default(),
            election: Election::default(),
            pulsing: Default::default(),
            twin_until,
            sweep_at: Time::NEVER,
            refused_router: None,
            has_had_address: false,
            rate_limit: Default::default(),
        };
        self.links.set(id, Some(link));
        self.outbox.open(id);
    }

    /// Gives a link a new spec, and returns the old one.
    pub fn change(&mut self, id: IfId, spec: LinkSpec<A>) -> LinkSpec<A> {
        let old = std::mem::replace(&mut self.links[id].spec, spec);
        self.links[id].has_had_address |= !old.addresses.is_empty();
        self.follow_address(id);
        if old.mac != self.links[id].spec.mac {
            // The neighbours learn MACs from multicast.
            self.force_pulse(id);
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
        // Drop the queued quits and flushes: the last pulse implies them, and they would delay it.
        if self.links[id].all_send_pulses() {
            self.outbox.open(id);
        }
        self.drain(id);
        self.resign(id);
        self.send_goodbye(id);
        self.links.set(id, None);
        self.env.timer_queue.cancel_link(id);
    }

    /// Returns the links whose routes have changed.
    pub fn set_routes(&mut self, mut routes: FxHashMap<IfId, LinkRoutes<A>>) -> Vec<IfId> {
        let mut changed = self.links.ids(|_| true);
        changed.retain(|id| {
            let (old, new) = (&mut self.links[*id].routes, routes.remove(id).unwrap_or_default());
            std::mem::replace(old, new) != *old
        });
        changed
    }

    /// Slows a link's timers to those of its slowest router, so that none times another out.
    /// Returns whether they have changed.
    pub fn set_pace(&mut self, id: IfId) -> bool {
        let link = &mut self.links[id];
        let paces = link.neighbors.introductions().map(|(_, introduction)| &introduction.pace);
        let timers = paces.fold(link.spec.timers(self.env.config), Timers::slowed_to);
        let has_changed = std::mem::replace(&mut link.timers, timers) != timers;
        if has_changed {
            link.pulsing.trigger(self.env.now);
        }
        has_changed
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit<A>> {
        self.outbox.poll(&mut self.env, self.links)
    }
}
