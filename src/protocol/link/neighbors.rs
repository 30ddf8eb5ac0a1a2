//! The CBT routers on one link, and what each has said of itself.
//!
//! A neighbour's *name* is the address that it speaks from. Routes may know it by another.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use crate::types::Time;
use crate::wire::introduction::Introduction;

/// A CBT router that was heard on a link.
pub struct Neighbor {
    first_heard_at: Time,
    pub heard_at: Time,
    /// When we last handed it the core set.
    pub greeted_at: Option<Time>,
    /// Its last introduction, and when that came.
    introduction: Option<(Box<Introduction>, Time)>,
}

impl Neighbor {
    pub fn introduction(&self) -> Option<&Introduction> {
        self.introduction.as_ref().map(|(introduction, _)| &**introduction)
    }
}

/// All of a link's neighbours, by name.
#[derive(Default)]
pub struct Neighbors(BTreeMap<Ipv4Addr, Neighbor>);

impl Neighbors {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: Ipv4Addr) -> Option<&Neighbor> {
        self.0.get(&name)
    }

    pub fn get_mut(&mut self, name: Ipv4Addr) -> Option<&mut Neighbor> {
        self.0.get_mut(&name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Addr, &Neighbor)> {
        self.0.iter().map(|(name, neighbor)| (*name, neighbor))
    }

    /// Forgets those that have been silent for `lifetime`, and returns their names.
    pub fn expire(&mut self, now: Time, lifetime: Duration) -> Vec<Ipv4Addr> {
        let gone = self.0.extract_if(.., |_, one| one.heard_at + lifetime <= now);
        gone.map(|(name, _)| name).collect()
    }

    /// Returns whether the router is new, or `None` if it is and there are `limit` already.
    pub fn hear(&mut self, now: Time, name: Ipv4Addr, limit: usize) -> Option<bool> {
        if let Some(neighbor) = self.0.get_mut(&name) {
            neighbor.heard_at = now;
            return Some(false);
        }
        let neighbor =
            Neighbor { first_heard_at: now, heard_at: now, greeted_at: None, introduction: None };
        (self.0.len() < limit).then(|| self.0.insert(name, neighbor).is_none())
    }

    pub fn introduction(&self, name: Ipv4Addr) -> Option<&Introduction> {
        self.get(name)?.introduction()
    }

    pub fn introductions(&self) -> impl Iterator<Item = (Ipv4Addr, &Introduction)> {
        self.iter().filter_map(|(name, neighbor)| Some((name, neighbor.introduction()?)))
    }

    /// Keeps an introduction, and returns the one that it replaces.
    pub fn introduce(
        &mut self,
        now: Time,
        name: Ipv4Addr,
        introduction: Box<Introduction>,
    ) -> Option<Box<Introduction>> {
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
    pub fn recognise(&self, new: &Introduction) -> Option<(Ipv4Addr, &Introduction)> {
        self.introductions().find(|(_, old)| (old.router, old.link) == (new.router, new.link))
    }

    pub fn rename(&mut self, old: Ipv4Addr, new: Ipv4Addr) {
        if let Some(neighbor) = self.0.remove(&old) {
            self.0.insert(new, neighbor);
        }
    }

    /// The neighbour that has an address, or had it until lately.
    pub fn owner(&self, address: IpAddr) -> Option<Ipv4Addr> {
        let find = |has: &dyn Fn(&Introduction) -> bool| {
            self.introductions().find(|(_, one)| has(one)).map(|(name, _)| name)
        };
        match address {
            IpAddr::V6(address) => find(&|one| one.ipv6.contains(&address)),
            IpAddr::V4(address) if self.introduction(address).is_some() => Some(address),
            IpAddr::V4(address) => find(&|one| one.addresses.contains(&address))
                .or(self.get(address).map(|_| address))
                .or_else(|| find(&|one| one.former == Some(address))),
        }
    }

    /// The neighbour that says most exactly that `target` lies behind it. Only an offer whose
    /// prefix is at least `length` long counts.
    pub fn offering(&self, target: Ipv4Addr, length: u8) -> Option<Ipv4Addr> {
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
    pub fn likeliest(&self, address: IpAddr) -> Option<Ipv4Addr> {
        let seeks = |one: &Introduction| match address {
            IpAddr::V4(address) => one.sought.contains(&address.into()),
            IpAddr::V6(_) => false,
        };
        let others =
            self.iter().filter(|(_, neighbor)| !neighbor.introduction().is_some_and(seeks));
        others.max_by_key(|(_, neighbor)| neighbor.first_heard_at).map(|(name, _)| name)
    }
}
