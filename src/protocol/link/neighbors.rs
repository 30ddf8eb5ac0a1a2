//! The CBT routers on one link, and what each has said of itself.
//!
//! A neighbour's *name* is the address that it speaks from. Routes may know it by another.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use derive_where::derive_where;

use super::neighbor::{Identity, Neighbor, State};
use crate::types::{Family, Time};
use crate::wire::introduction::{Introduction, Rank};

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
        self.iter().filter(|(_, one)| one.lives())
    }

    pub fn lives(&self, name: A) -> bool {
        self.get(name).is_some_and(Neighbor::lives)
    }

    /// Those that are two-way.
    pub fn adjacent(&self) -> impl Iterator<Item = (A, Identity)> {
        self.iter().filter_map(|(name, neighbor)| Some((name, neighbor.adjacent()?)))
    }

    pub fn is_adjacent(&self, name: A) -> bool {
        self.get(name).and_then(Neighbor::adjacent).is_some()
    }

    /// Those that send no pulses.
    pub fn plain(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.iter().filter(|(_, one)| one.state() == State::Plain)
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

    /// Forgets those without pulses that have been silent for `lifetime`, and returns their names.
    pub fn expire(&mut self, now: Time, lifetime: Duration) -> Vec<A> {
        let gone = self
            .0
            .extract_if(.., |_, one| one.pulsing().is_none() && one.heard_at + lifetime <= now);
        gone.map(|(name, _)| name).collect()
    }

    /// Returns whether the router is new, or `None` if it is and there are `limit` already.
    pub fn hear(&mut self, now: Time, name: A, limit: usize) -> Option<bool> {
        if self.get(name).is_some_and(|one| !one.lives()) && self.living().count() >= limit {
            return None;
        }
        if let Some(neighbor) = self.0.get_mut(&name) {
            neighbor.heard_at = now;
            return Some(false);
        }
        (self.0.len() < limit).then(|| self.0.insert(name, Neighbor::new(now)).is_none())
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
        others.max_by_key(|(_, one)| (one.lives(), one.first_heard_at)).map(|(name, _)| name)
    }
}
