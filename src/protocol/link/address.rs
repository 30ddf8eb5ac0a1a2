//! Chooses the router's source address on each link. Resolves conflicts with another router that
//! has the same address, and with a *twin*: another of our own interfaces on the same link.

use std::net::IpAddr;

use super::state::{Link, LinkKind, LinkSpec};
use super::{InitialState, LinkEvent, LinksMut};
use crate::protocol::env::{Event, EventKind};
use crate::types::{Family, IfId};
use crate::wire::pulse::Pulse;

/// How many addresses a link remembers as taken by another router.
const MAX_TAKEN: usize = 16;

impl<A: Family> LinksMut<'_, A> {
    /// The `current` address while the link has it, or else the link's first. A link without one
    /// borrows another of the router's, or makes up a link-local one. None may be `taken`.
    pub(super) fn choose_address(
        &mut self,
        spec: &LinkSpec<A>,
        current: Option<A>,
        taken: &[A],
    ) -> A {
        let own = current.filter(|own| spec.addresses.contains(own)).into_iter();
        let is_kept = |own: &A| {
            self.addresses.contains(*own)
                || own.is_scoped()
                || matches!(own.ip(), IpAddr::V4(own) if own.is_link_local())
        };
        let borrowed =
            current.filter(is_kept).into_iter().chain(self.addresses.list().iter().copied());
        let mut choices = own.chain(spec.addresses.iter().copied()).chain(borrowed);
        let is_free = |address: &A| !taken.contains(address) && address.is_scoped() == A::IS_V6;
        choices.find(is_free).unwrap_or_else(|| A::made_up(self.env.rng.u64(..)))
    }

    /// Moves a link to another address if it has lost its own. Roles and trees stay.
    pub fn follow_address(&mut self, id: IfId) {
        let link = &self.links[id];
        let (old, spec, taken) = (link.address, link.spec.clone(), link.taken.clone());
        let new = self.choose_address(&spec, Some(old), &taken);
        if new == old {
            return;
        }
        let link = &mut self.links[id];
        link.address = new;
        link.pulsing.former = Some((old, self.env.now + link.hello_lifetime()));
        let event = Event::new(EventKind::Renamed, "this router's address changed");
        self.env.log(event.on(id).at(new));
        self.events.push((id, LinkEvent::Readdressed(old)));
    }

    /// Takes back the addresses that were left to a router which has gone, or has given them up.
    pub(super) fn reclaim_addresses(&mut self, id: IfId) {
        let Link { taken, neighbors, .. } = &mut self.links[id];
        if taken.extract_if(.., |address| neighbors.owner(address.ip()).is_none()).count() > 0 {
            self.follow_address(id);
        }
    }

    /// Sends a pulse soon, even on a link that has had none.
    pub(super) fn force_pulse(&mut self, id: IfId) {
        self.request_introductions(id);
        self.links[id].pulsing.trigger(self.env.now);
    }

    /// Takes a pulse that this router sent itself, or that has this router's source address.
    pub(super) fn receive_own_pulse(&mut self, id: IfId, pulse: &Pulse<A>) {
        let other = IfId(pulse.link);
        if pulse.router != self.env.id {
            self.resolve_address_conflict(id, pulse);
        } else if other != id && self.links.get(other).is_some_and(Link::speaks_cbt) {
            self.resolve_twins(id, other);
        }
    }

    /// Of two routers with one address on a link, the one with the higher id takes another.
    fn resolve_address_conflict(&mut self, id: IfId, pulse: &Pulse<A>) {
        let link = &self.links[id];
        if link.kind != LinkKind::Shared {
            return;
        }
        if pulse.router > self.env.id || link.taken.len() >= MAX_TAKEN {
            return self.force_pulse(id);
        }
        let taken = [&link.taken[..], &[link.address]].concat();
        let event = Event::new(EventKind::AddressTaken, "this router speaks from another");
        self.env.log(event.on(id).at(link.address));
        let initial = InitialState { taken, ..LinkKind::Shared.into() };
        self.events.push((id, LinkEvent::Reopen(initial)));
    }

    /// Of two interfaces on one link, one goes on standby, or the router would echo all it hears.
    fn resolve_twins(&mut self, id: IfId, other: IfId) {
        let twin_until = self.env.now + self.links[other].hello_lifetime();
        let rank = |id: IfId| (self.links[id].spec.addresses.is_empty(), id);
        match self.links[id].kind {
            LinkKind::Twin(active) if active == other => self.links[id].twin_until = twin_until,
            LinkKind::Shared if rank(id) > rank(other) => {
                self.env.log(Event::new(EventKind::Twin, "this one rests").on(id));
                let opening = InitialState { twin_until, ..LinkKind::Twin(other).into() };
                self.events.push((id, LinkEvent::Reopen(opening)));
            }
            LinkKind::Shared => self.force_pulse(id),
            _ => {}
        }
    }

    /// Reopens the standby interfaces whose twin is gone, or is no longer heard.
    pub fn wake_twins(&mut self) {
        let is_alone = |link: &Link<A>| match link.kind {
            LinkKind::Twin(active) => {
                link.twin_until <= self.env.now
                    || !self.links.get(active).is_some_and(Link::speaks_cbt)
            }
            _ => false,
        };
        let alone = self.links.ids(is_alone).into_iter();
        self.events.extend(alone.map(|id| (id, LinkEvent::Reopen(LinkKind::Shared.into()))));
    }
}
