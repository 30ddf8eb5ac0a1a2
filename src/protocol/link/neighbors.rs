//! The CBT routers on one link, and what each has said of itself.
//!
//! A neighbour's *name* is the address that it speaks from. Routes may know it by another.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use derive_where::derive_where;

use crate::types::{Family, Time};
use crate::wire::introduction::{Introduction, Rank};
use crate::wire::pulse::Pulse;

/// A CBT router that was heard on a link.
pub struct Neighbor<A: Family> {
    first_heard_at: Time,
    pub heard_at: Time,
    /// When we last handed it the core set.
    pub greeted_at: Option<Time>,
    /// Its last pulse, while it sends them.
    pub pulse: Option<Pulse>,
    /// Whether its pulses have ended, and nothing has come since.
    pub is_lost: bool,
    /// Whether its last pulse said that it has filters. That outlasts its pulses.
    pub filters: bool,
    /// Whether it has sent a question or an answer of `trace`.
    pub has_traced: bool,
    /// Its last introduction, and when that came.
    introduction: Option<(Box<Introduction<A>>, Time)>,
}

impl<A: Family> Neighbor<A> {
    pub fn introduction(&self) -> Option<&Introduction<A>> {
        self.introduction.as_ref().map(|(introduction, _)| &**introduction)
    }
}

/// All of a link's neighbours, by name.
#[derive_where(Default)]
pub struct Neighbors<A: Family>(BTreeMap<A, Neighbor<A>>);

impl<A: Family> Neighbors<A> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: A) -> Option<&Neighbor<A>> {
        self.0.get(&name)
    }

    pub fn get_mut(&mut self, name: A) -> Option<&mut Neighbor<A>> {
        self.0.get_mut(&name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.0.iter().map(|(name, neighbor)| (*name, neighbor))
    }

    /// Those that are not known to be gone.
    pub fn living(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.iter().filter(|(_, one)| !one.is_lost)
    }

    pub fn lives(&self, name: A) -> bool {
        self.get(name).is_some_and(|one| !one.is_lost)
    }

    pub fn any_pulses(&self) -> bool {
        self.iter().any(|(_, one)| one.pulse.is_some())
    }

    pub fn all_pulse(&self) -> bool {
        self.living().all(|(_, one)| one.pulse.is_some())
    }

    /// Every address that a route may know a neighbour by.
    pub fn aliases(&self, name: A) -> Vec<IpAddr> {
        let introduction = self.introduction(name).into_iter();
        let others = introduction.flat_map(|one| {
            one.addresses
                .iter()
                .map(|own| own.ip())
                .chain(one.ipv6.iter().map(|own| IpAddr::V6(*own)))
        });
        others.chain([name.ip()]).collect()
    }

    /// Forgets those that have been silent for `lifetime`, and returns their names.
    pub fn expire(&mut self, now: Time, lifetime: Duration) -> Vec<A> {
        let gone = self.0.extract_if(.., |_, one| one.heard_at + lifetime <= now);
        gone.map(|(name, _)| name).collect()
    }

    /// Returns whether the router is new or back, or `None` if it is and there are `limit` already.
    pub fn hear(&mut self, now: Time, name: A, limit: usize) -> Option<bool> {
        if self.get(name).is_some_and(|one| one.is_lost) && self.living().count() >= limit {
            return None;
        }
        if let Some(neighbor) = self.0.get_mut(&name) {
            neighbor.heard_at = now;
            return Some(std::mem::take(&mut neighbor.is_lost));
        }
        let neighbor = Neighbor {
            first_heard_at: now,
            heard_at: now,
            greeted_at: None,
            pulse: None,
            is_lost: false,
            filters: false,
            has_traced: false,
            introduction: None,
        };
        (self.0.len() < limit).then(|| self.0.insert(name, neighbor).is_none())
    }

    pub fn introduction(&self, name: A) -> Option<&Introduction<A>> {
        self.get(name)?.introduction()
    }

    /// A router of a mesh always introduces itself.
    pub fn rank(&self, name: A) -> Rank {
        self.introduction(name).map_or(Rank::Plain, |said| said.rank)
    }

    pub fn introductions(&self) -> impl Iterator<Item = (A, &Introduction<A>)> {
        self.iter().filter_map(|(name, neighbor)| Some((name, neighbor.introduction()?)))
    }

    /// Keeps an introduction, and returns the one that it replaces.
    pub fn introduce(
        &mut self,
        now: Time,
        name: A,
        introduction: Box<Introduction<A>>,
    ) -> Option<Box<Introduction<A>>> {
        self.0.get_mut(&name)?.introduction.replace((introduction, now)).map(|(old, _)| old)
    }

    /// Forgets the introductions that came more than `lifetime` ago. Returns whether there were any.
    pub fn expire_introductions(&mut self, now: Time, lifetime: Duration) -> bool {
        let mut has_changed = false;
        for neighbor in self.0.values_mut() {
            has_changed |= neighbor.introduction.take_if(|(_, at)| now - *at > lifetime).is_some();
        }
        has_changed
    }

    /// The name under which the sender of an introduction is known, with what it said last.
    pub fn recognise(&self, new: &Introduction<A>) -> Option<(A, &Introduction<A>)> {
        self.introductions().find(|(_, old)| (old.router, old.link) == (new.router, new.link))
    }

    pub fn rename(&mut self, old: A, new: A) {
        if let Some(neighbor) = self.0.remove(&old) {
            self.0.insert(new, neighbor);
        }
    }

    /// The neighbour that has an address, or had it until lately.
    pub fn owner(&self, address: IpAddr) -> Option<A> {
        let find = |has: &dyn Fn(&Introduction<A>) -> bool| {
            self.introductions().find(|(_, one)| has(one)).map(|(name, _)| name)
        };
        match A::of(address) {
            None => find(&|one| one.ipv6.iter().any(|own| *own == address)),
            Some(address) if self.introduction(address).is_some() => Some(address),
            Some(address) => find(&|one| one.addresses.contains(&address))
                .or(self.get(address).map(|_| address))
                .or_else(|| find(&|one| one.former == Some(address))),
        }
    }

    /// The neighbour that says most exactly that `target` lies behind it. Only an offer whose
    /// prefix is at least `length` long counts.
    pub fn offering(&self, target: A, length: u8) -> Option<A> {
        let offers = self.introductions().flat_map(|(name, one)| {
            let covering = one
                .offered
                .iter()
                .filter(move |prefix| prefix.contains(&target) && prefix.prefix_len() >= length);
            covering.map(move |prefix| (prefix.prefix_len(), name))
        });
        offers.max().map(|(_, name)| name)
    }

    /// Whom to try where nothing says who has `address`. One that seeks it too cannot have it. Of
    /// the others the newest is taken, since it may have replaced one that is gone.
    pub fn likeliest(&self, address: IpAddr) -> Option<A> {
        let seeks = |one: &Introduction<A>| {
            A::of(address).is_some_and(|address| one.sought.contains(&address.into()))
        };
        let others =
            self.iter().filter(|(_, neighbor)| !neighbor.introduction().is_some_and(seeks));
        others.max_by_key(|(_, one)| (!one.is_lost, one.first_heard_at)).map(|(name, _)| name)
    }
}
