//! The CBT routers on one link, and their introductions.
//!
//! A neighbour is keyed by the source address of its messages. Routes may name it by another.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use derive_where::derive_where;

use super::neighbor::{Identity, Neighbor, State};
use crate::types::{Family, Time};
use crate::wire::introduction::{Introduction, Rank};

/// All of a link's neighbours, by source address.
#[derive_where(Default)]
pub struct Neighbors<A: Family>(BTreeMap<A, Neighbor<A>>);

impl<A: Family> Neighbors<A> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, address: A) -> Option<&Neighbor<A>> {
        self.0.get(&address)
    }

    pub fn get_mut(&mut self, address: A) -> Option<&mut Neighbor<A>> {
        self.0.get_mut(&address)
    }

    pub fn iter(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.0.iter().map(|(address, neighbor)| (*address, neighbor))
    }

    /// The neighbours that are neither down nor one-way.
    pub fn alive(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.iter().filter(|(_, neighbor)| neighbor.is_alive())
    }

    pub fn is_alive(&self, address: A) -> bool {
        self.get(address).is_some_and(Neighbor::is_alive)
    }

    /// The neighbours that are two-way.
    pub fn adjacent(&self) -> impl Iterator<Item = (A, Identity)> {
        self.iter().filter_map(|(address, neighbor)| Some((address, neighbor.adjacent()?)))
    }

    pub fn is_adjacent(&self, address: A) -> bool {
        self.get(address).and_then(Neighbor::adjacent).is_some()
    }

    /// The neighbours that send no pulses.
    pub fn plain(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.iter().filter(|(_, neighbor)| neighbor.state() == State::Plain)
    }

    /// Every address that a route may know a neighbour by.
    pub fn aliases(&self, address: A) -> Vec<IpAddr> {
        let others = self.introduction(address).into_iter().flat_map(|introduction| {
            let ipv6 = introduction.ipv6.iter().map(|own| IpAddr::V6(*own));
            introduction.addresses.iter().map(|own| own.ip()).chain(ipv6)
        });
        others.chain([address.ip()]).collect()
    }

    /// Forgets and returns the neighbours without pulses that have been silent for `lifetime`.
    pub fn expire(&mut self, now: Time, lifetime: Duration) -> Vec<A> {
        let gone = self.0.extract_if(.., |_, neighbor| {
            neighbor.pulsing().is_none() && neighbor.heard_at + lifetime <= now
        });
        gone.map(|(address, _)| address).collect()
    }

    /// Notes a message. Returns whether its sender is new, or `None` if `limit` leaves no room.
    pub fn hear(&mut self, now: Time, address: A, limit: usize) -> Option<bool> {
        if self.get(address).is_some_and(|known| !known.is_alive()) && self.alive().count() >= limit
        {
            return None;
        }
        if let Some(neighbor) = self.0.get_mut(&address) {
            neighbor.heard_at = now;
            return Some(false);
        }
        (self.0.len() < limit).then(|| self.0.insert(address, Neighbor::new(now)).is_none())
    }

    pub fn introduction(&self, address: A) -> Option<&Introduction<A>> {
        self.get(address)?.introduction()
    }

    /// A router of a mesh always introduces itself, so a router that has not is plain.
    pub fn rank(&self, address: A) -> Rank {
        self.introduction(address).map_or(Rank::Plain, |introduction| introduction.rank)
    }

    pub fn introductions(&self) -> impl Iterator<Item = (A, &Introduction<A>)> {
        self.iter().filter_map(|(address, neighbor)| Some((address, neighbor.introduction()?)))
    }

    pub fn readdress(&mut self, old: A, new: A) {
        if let Some(neighbor) = self.0.remove(&old) {
            self.0.insert(new, neighbor);
        }
    }

    /// The neighbour that has an address, or had it until lately. A router that has restarted with
    /// another source address is listed twice, so one that is alive comes first.
    pub fn owner(&self, address: IpAddr) -> Option<A> {
        let find = |has: &dyn Fn(&Introduction<A>) -> bool| {
            let owners = self.introductions().filter(|(_, introduction)| has(introduction));
            owners.map(|(source, _)| source).min_by_key(|source| !self.is_alive(*source))
        };
        match A::of(address) {
            None => find(&|introduction| introduction.ipv6.iter().any(|own| *own == address)),
            Some(own) if self.introduction(own).is_some() && self.is_alive(own) => Some(own),
            Some(address) => find(&|introduction| introduction.addresses.contains(&address))
                .or(self.get(address).map(|_| address))
                .or_else(|| find(&|introduction| introduction.former == Some(address))),
        }
    }

    /// The neighbour that offers the longest prefix for `target`. Only a prefix of at least
    /// `length` bits counts.
    pub fn offering(&self, target: A, length: u8) -> Option<A> {
        let offers = self.introductions().flat_map(|(address, introduction)| {
            let covering =
                introduction.offered.iter().filter(move |prefix| prefix.contains(&target));
            covering.map(move |prefix| (prefix.prefix_len(), address))
        });
        offers.filter(|(bits, _)| *bits >= length).max().map(|(_, address)| address)
    }

    /// The best guess at who has `address`, where no neighbour says so. One that seeks it too
    /// cannot have it. Of the others the newest is taken, as it may have replaced a lost one.
    pub fn likeliest(&self, address: IpAddr) -> Option<A> {
        let seeks = |introduction: &Introduction<A>| {
            A::of(address).is_some_and(|address| introduction.sought.contains(&address.into()))
        };
        let others =
            self.iter().filter(|(_, neighbor)| !neighbor.introduction().is_some_and(seeks));
        let newest =
            others.max_by_key(|(_, neighbor)| (neighbor.is_alive(), neighbor.first_heard_at));
        newest.map(|(source, _)| source)
    }
}
