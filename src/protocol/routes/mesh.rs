//! The routes to a mesh's routers and senders. A link with a router is always the route to it, so
//! the links that come and go with flows change nothing here.

use std::collections::BTreeMap;
use std::net::IpAddr;

use derive_where::derive_where;
use prefix_trie::PrefixMap;

use crate::protocol::mesh::Map;
use crate::types::{Family, IfId, Net};
use crate::wire::mesh::PeerId;

#[derive_where(Default)]
pub struct MeshRoutes<A: Family> {
    /// The link with each peer.
    links: BTreeMap<PeerId, IfId>,
    /// These three are the map's.
    silent: Vec<PeerId>,
    next_hops: BTreeMap<PeerId, Option<PeerId>>,
    prefixes: BTreeMap<Net<IpAddr>, PeerId>,
    /// This family's part of `prefixes`.
    owners: PrefixMap<Net<A>, PeerId>,
}

/// The keys that two maps do not agree on.
fn differences<K: Copy + Ord, V: PartialEq>(old: &BTreeMap<K, V>, new: &BTreeMap<K, V>) -> Vec<K> {
    let (mut keys, mut old) = (Vec::new(), old.iter().peekable());
    for (key, value) in new {
        keys.extend(
            std::iter::from_fn(|| old.next_if(|(other, _)| *other < key)).map(|(gone, _)| *gone),
        );
        keys.extend(
            (old.next_if(|(other, _)| *other == key) != Some((key, value))).then_some(*key),
        );
    }
    keys.into_iter().chain(old.map(|(gone, _)| *gone)).collect()
}

impl<A: Family> MeshRoutes<A> {
    pub fn is_empty(&self) -> bool {
        self.next_hops.is_empty()
    }

    /// Returns the prefixes whose routes have changed.
    pub fn set(&mut self, map: &Map) -> Vec<Net<A>> {
        let changed = differences(&self.prefixes, &map.prefixes);
        for (prefix, own) in changed.iter().filter_map(|prefix| Some((prefix, prefix.only()?))) {
            match map.prefixes.get(prefix) {
                Some(owner) => self.owners.insert(own, *owner),
                None => self.owners.remove(&own),
            };
        }
        let moved = differences(&self.next_hops, &map.next_hops);
        if !changed.is_empty() {
            self.prefixes = map.prefixes.clone();
        }
        if !moved.is_empty() {
            self.next_hops = map.next_hops.clone();
        }
        changed.iter().filter_map(Net::only).chain(self.prefixes_of(&moved)).collect()
    }

    /// Returns the peers that have fallen silent, or are heard again.
    pub fn set_silent(&mut self, silent: &[PeerId]) -> Vec<PeerId> {
        let old = std::mem::replace(&mut self.silent, silent.to_vec());
        old.iter()
            .chain(silent)
            .copied()
            .filter(|id| old.contains(id) != silent.contains(id))
            .collect()
    }

    /// Whether an interface leads to a peer that is silent.
    pub fn is_silent(&self, id: IfId) -> bool {
        self.silent.iter().any(|peer| self.link_with(*peer) == Some(id))
    }

    /// The peer that would relay the data of the router with this address or sender.
    pub fn relay_for(&self, address: A) -> Option<PeerId> {
        let relay = self.next_hops.get(&self.lookup(address)?.1).copied().flatten();
        relay.filter(|relay| !self.silent.contains(relay))
    }

    /// Notes that an interface leads to a peer, or no longer leads to any.
    pub fn set_link(&mut self, id: IfId, peer: Option<PeerId>) {
        match peer {
            Some(peer) => _ = self.links.insert(peer, id),
            None => self.links.retain(|_, link| *link != id),
        }
    }

    pub fn link_with(&self, peer: PeerId) -> Option<IfId> {
        self.links.get(&peer).copied()
    }

    /// The addresses and prefixes of these routers, which are sorted.
    fn prefixes_of(&self, routers: &[PeerId]) -> Vec<Net<A>> {
        let served = self.prefixes.iter().take_while(|_| !routers.is_empty());
        let served = served.filter(|(_, owner)| routers.binary_search(owner).is_ok());
        served
            .filter_map(|(prefix, _)| prefix.only())
            .chain(routers.iter().map(|id| id.address::<A>().into()))
            .collect()
    }

    /// The prefixes whose route may depend on an interface.
    pub fn prefixes_via(&self, id: IfId) -> Vec<Net<A>> {
        let Some((&peer, _)) = self.links.iter().find(|(_, link)| **link == id) else {
            return Vec::new();
        };
        let beyond =
            self.next_hops.iter().filter(|(router, via)| **router == peer || **via == Some(peer));
        self.prefixes_of(&Vec::from_iter(beyond.map(|(router, _)| *router)))
    }

    /// The longest prefix that covers an address, and the router that has it.
    pub fn lookup(&self, address: A) -> Option<(Net<A>, PeerId)> {
        match PeerId::of(address) {
            Some(id) => self.next_hops.contains_key(&id).then_some((address.into(), id)),
            None => self.owners.get_lpm(&address.into()).map(|(prefix, owner)| (prefix, *owner)),
        }
    }

    /// The interfaces towards a router, the best first.
    pub fn links_to(&self, router: PeerId) -> impl Iterator<Item = IfId> {
        let next_hop = self.next_hops.get(&router).copied().flatten();
        [router].into_iter().chain(next_hop).filter_map(|peer| self.link_with(peer))
    }

    /// The senders' prefixes, each with its best interface.
    pub fn iter(&self) -> impl Iterator<Item = (Net<A>, Option<IfId>)> {
        self.owners.iter().map(|(prefix, owner)| (prefix.trunc(), self.links_to(*owner).next()))
    }
}
