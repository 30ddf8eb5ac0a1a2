//! The address that a router speaks from on each link, and what happens when that must change.

use std::net::Ipv4Addr;

use super::link::{Link, LinkKind};
use super::{Event, EventKind, LinkSpec, Router, introduce};
use crate::types::{IfId, Time};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::introduction::Introduction;

/// How many addresses one link remembers as another router's.
const MAX_TAKEN: usize = 16;

impl Router {
    /// The `current` address while the link has it, or else the link's first. A link without one
    /// borrows another of the router's, or makes up a link-local one. None may be `taken`.
    pub(super) fn choose_address(
        &mut self,
        spec: &LinkSpec,
        current: Option<Ipv4Addr>,
        taken: &[Ipv4Addr],
    ) -> Ipv4Addr {
        let own = current.filter(|own| spec.addresses.contains(own)).into_iter();
        let is_kept = |own: &Ipv4Addr| self.table.is_local(*own) || own.is_link_local();
        let borrowed = current.filter(is_kept).into_iter().chain(self.addresses.iter().copied());
        let mut all = own.chain(spec.addresses.iter().copied()).chain(borrowed);
        all.find(|address| !taken.contains(address))
            .unwrap_or_else(|| Ipv4Addr::new(169, 254, self.rng.u8(1..255), self.rng.u8(..)))
    }

    /// Moves a link to another address if it has lost its own. Roles and trees stay.
    pub(super) fn follow_address(&mut self, id: IfId) {
        let link = &self.links[id];
        let (old, spec, taken) = (link.address, link.spec.clone(), link.taken.clone());
        let new = self.choose_address(&spec, Some(old), &taken);
        if new == old {
            return;
        }
        self.drain(id, false);
        self.links[id].address = new;
        self.tell(Event::new(EventKind::Renamed, "this router's address changed").on(id).at(new));
        if self.links[id].speaks_cbt() {
            self.introduce_after(id, old);
            // For children that know no introductions. The others have no such parent any more.
            self.queue_from(id, old, ALL_CBT_ROUTERS, Message::FlushAll);
            self.assert_dr(id);
        }
        self.start_discovery(id);
        self.book_link(id);
    }

    /// Takes an introduction that is this router's own, or that comes from its own address.
    pub(super) fn receive_double(&mut self, id: IfId, heard: &Introduction) {
        let other = IfId(heard.link);
        if heard.router != self.id {
            self.settle_address(id, heard);
        } else if other != id && self.links.get(other).is_some_and(Link::speaks_cbt) {
            self.settle_twins(id, other);
        }
    }

    /// Of two routers with one address on a link, the one with the higher id takes another.
    fn settle_address(&mut self, id: IfId, heard: &Introduction) {
        let link = &self.links[id];
        if link.kind != LinkKind::Shared {
            return;
        }
        if heard.router > self.id || link.taken.len() >= MAX_TAKEN {
            self.ask_for_introductions(id);
            return self.introduce_again(id);
        }
        let taken = [&link.taken[..], &[link.address]].concat();
        let event = Event::new(EventKind::AddressTaken, "this router speaks from another");
        self.tell(event.on(id).at(link.address));
        self.reopen(id, LinkKind::Shared, taken);
    }

    /// Of two interfaces on one link, one rests, or the router would repeat all that it hears there.
    fn settle_twins(&mut self, id: IfId, other: IfId) {
        let until = self.now + introduce::lifetime(&self.links[other].timers);
        let rank = |id: IfId| (self.links[id].spec.addresses.is_empty(), id);
        match self.links[id].kind {
            LinkKind::Twin(active) if active == other => self.links[id].twin_until = until,
            LinkKind::Shared if rank(id) > rank(other) => {
                self.tell(Event::new(EventKind::Twin, "this one rests").on(id));
                self.reopen(id, LinkKind::Twin(other), Vec::new());
                self.links[id].twin_until = until;
            }
            LinkKind::Shared => {
                self.ask_for_introductions(id);
                self.introduce_again(id);
            }
            _ => {}
        }
    }

    /// Wakes the resting interfaces whose twin is gone, or is no longer heard.
    pub(super) fn wake_twins(&mut self) {
        let is_alone = |link: &Link| match link.kind {
            LinkKind::Twin(active) => {
                link.twin_until <= self.now || !self.links.get(active).is_some_and(Link::speaks_cbt)
            }
            _ => false,
        };
        for id in self.links.ids(is_alone) {
            self.links[id].twin_until = Time::NEVER;
            self.reopen(id, LinkKind::Shared, Vec::new());
        }
    }
}
