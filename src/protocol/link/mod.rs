//! The router's working interfaces: their addresses, neighbours, elections and outbox.

mod address;
mod admit;
mod each;
mod election;
mod hello;
mod macs;
mod neighbors;
mod outbox;
mod state;
mod tokens;
mod ways;

use std::net::Ipv4Addr;

pub(super) use each::ByLink;
pub(super) use election::{Election, Voter};
pub use macs::Macs;
pub use outbox::Transmit;
pub(super) use outbox::{Outbox, ROUTED_TTL};
use rustc_hash::FxHashMap;
pub use state::LinkSpec;
pub(super) use state::{Link, LinkKind, MAX_SUPPRESSED};
pub(super) use ways::Ways;

use super::addresses::Addresses;
use super::env::Env;
use crate::config::Timers;
use crate::types::{IfId, Time};

/// All links. Only [`LinksMut`] changes them.
pub(super) type Links = ByLink<Link>;

/// A neighbour on the way to some target, or the target itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    /// The link.
    pub interface: IfId,
    /// The neighbour.
    pub address: Ipv4Addr,
}

/// Where a CBT message came from.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub link: IfId,
    pub router: Ipv4Addr,
    /// Whether the link's other routers heard it too.
    pub multicast: bool,
}

/// How a link starts.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Opening {
    kind: LinkKind,
    taken: Vec<Ipv4Addr>,
    twin_until: Time,
}

impl From<LinkKind> for Opening {
    fn from(kind: LinkKind) -> Self {
        Self { kind, taken: Vec::new(), twin_until: Time::NEVER }
    }
}

/// What has happened on a link.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum News {
    /// It has another DR. The flag says whether this router is the old one or the new.
    Designated(bool),
    /// Something is amiss that introductions may clear up.
    Doubt,
    /// A router there has not heard us yet.
    Unheard,
    /// A neighbour has introduced itself. The flag says whether for the first time.
    Introduced(bool),
    /// Its neighbours, or what they say, have changed.
    Neighbors,
    /// A neighbour's address has changed from the first to the second.
    Renamed(Ipv4Addr, Ipv4Addr),
    /// This router no longer speaks from this address.
    Readdressed(Ipv4Addr),
    /// It must start afresh.
    Reopen(Opening),
}

/// The links, lent for a change.
pub(super) struct LinksMut<'a> {
    links: &'a mut Links,
    env: Env<'a>,
    addresses: &'a Addresses,
    outbox: &'a mut Outbox,
    news: Vec<(IfId, News)>,
}

impl<'a> LinksMut<'a> {
    pub fn new(
        links: &'a mut Links,
        env: Env<'a>,
        addresses: &'a Addresses,
        outbox: &'a mut Outbox,
    ) -> Self {
        Self { links, env, addresses, outbox, news: Vec::new() }
    }

    pub fn finish(self) -> Vec<(IfId, News)> {
        self.news
    }

    pub fn open(&mut self, id: IfId, spec: LinkSpec, Opening { kind, taken, twin_until }: Opening) {
        let link = Link {
            id,
            address: self.choose_address(&spec, None, &taken),
            spec,
            kind,
            taken,
            timers: self.env.config.timers,
            closing: false,
            neighbors: Default::default(),
            ways: Ways::default(),
            election: Election::default(),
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
    pub fn change(&mut self, id: IfId, spec: LinkSpec) -> LinkSpec {
        let old = std::mem::replace(&mut self.links[id].spec, spec);
        self.links[id].has_had_address |= !old.addresses.is_empty();
        self.follow_address(id);
        if old.mac != self.links[id].spec.mac {
            // The neighbours learn MACs from multicast.
            self.news.extend([(id, News::Doubt), (id, News::Unheard)]);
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

    pub fn remove(&mut self, id: IfId) {
        self.links.set(id, None);
        self.env.agenda.unbook_link(id);
    }

    /// Returns the links whose ways have changed.
    pub fn set_ways(&mut self, mut all: FxHashMap<IfId, Ways>) -> Vec<IfId> {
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
        let timers = paces.fold(self.env.config.timers, Timers::slowed_to);
        std::mem::replace(&mut link.timers, timers) != timers
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.poll(&mut self.env, self.links)
    }
}
