//! Every router's card, and what follows from them: who is reached, and by which link.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashSet;

use crate::types::{Net, Time};
use crate::wire::mesh::{Card, PeerId};

/// How many routers are cores, and how many links each router seeks.
pub const HUBS: usize = 8;
/// How long a router that is out of reach is remembered, and called.
const MEMORY: Duration = Duration::from_secs(3600);
/// A card may come this long before the one that links it to the rest.
const GRACE: Duration = Duration::from_secs(5);

/// Where cores and sources lie.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Map {
    /// The cores.
    pub cores: Vec<PeerId>,
    /// Other routers and their senders, each with the peer that leads there.
    pub routes: Vec<(Net<IpAddr>, PeerId)>,
    /// The addresses of all its machines, sorted.
    pub machines: Vec<IpAddr>,
}

pub struct Entry {
    pub card: Card,
    /// The peer that leads there, or this router itself. `None` while it is out of reach.
    pub via: Option<PeerId>,
    /// When it was first heard of, or went out of reach.
    pub since: Time,
}

pub struct Directory {
    own: PeerId,
    entries: BTreeMap<PeerId, Entry>,
    /// The routers within reach, the best core first.
    ranked: Vec<PeerId>,
    digest: u32,
    /// When a router last came within reach.
    grew_at: Time,
}

impl Directory {
    pub fn new(now: Time, card: Card) -> Self {
        let own = card.id;
        let entries = [(own, Entry { card, via: Some(own), since: now })].into();
        Self { own, entries, ranked: vec![own], digest: 0, grew_at: now }
    }

    /// Gives this router another id. It has no links under that, so all others are out of reach.
    pub fn renumber(&mut self, id: PeerId) {
        let Some(mut entry) = self.entries.remove(&self.own) else { return };
        (entry.card.id, entry.via, self.own) = (id, Some(id), id);
        entry.card.links.clear();
        self.entries.insert(id, entry);
    }

    pub fn own(&self) -> &Card {
        &self.entries[&self.own].card
    }

    pub fn get(&self, id: PeerId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn reaches(&self, id: PeerId) -> bool {
        self.get(id).is_some_and(|entry| entry.via.is_some())
    }

    /// The other routers within reach, the best core first.
    pub fn others(&self) -> impl Iterator<Item = &Card> + Clone {
        let others = self.ranked.iter().filter(|id| **id != self.own);
        others.filter_map(|id| Some(&self.entries.get(id)?.card))
    }

    /// How many routers are within reach, this one included.
    pub fn size(&self) -> usize {
        self.ranked.len()
    }

    /// A hash of the cards within reach.
    pub fn digest(&self) -> u32 {
        self.digest
    }

    pub fn grew_at(&self) -> Time {
        self.grew_at
    }

    pub fn summary(&self) -> Vec<(PeerId, u32)> {
        self.all().map(|entry| (entry.card.id, entry.card.serial)).collect()
    }

    /// Takes this router's card as it would be now. Returns whether that is a change.
    pub fn set_own(&mut self, card: Card) -> bool {
        let Some(own) = self.entries.get_mut(&self.own) else { return false };
        let card = Card { serial: own.card.serial, ..card };
        let is_new = card != own.card;
        own.card = Card { serial: card.serial + u32::from(is_new), ..card };
        is_new
    }

    /// Takes another router's card. Returns whether it is news, or `None` if `limit` keeps it out.
    pub fn insert(&mut self, now: Time, card: Card, limit: usize) -> Option<bool> {
        if let Some(entry) = self.entries.get_mut(&card.id) {
            let is_news = card.id != self.own && card.serial > entry.card.serial;
            if is_news {
                entry.card = card;
            }
            return Some(is_news);
        }
        if self.entries.len() >= limit {
            let lost = self.all().filter(|one| one.via.is_none() && now - one.since > GRACE);
            let oldest = lost.min_by_key(|one| one.since)?.card.id;
            self.entries.remove(&oldest);
        }
        self.entries.insert(card.id, Entry { card, via: None, since: now });
        Some(true)
    }

    pub fn forget_the_old(&mut self, now: Time) {
        self.entries.retain(|_, one| one.via.is_some() || now - one.since < MEMORY);
    }

    /// Finds the fewest hops to each router. A link counts if both of its ends list it.
    pub fn survey(&mut self, now: Time) -> Map {
        let mut ways = BTreeMap::from([(self.own, self.own)]);
        let mut next = VecDeque::from([(self.own(), None)]);
        while let Some((near, via)) = next.pop_front() {
            for id in &near.links {
                if !ways.contains_key(id)
                    && let Some(Entry { card: far, .. }) = self.entries.get(id)
                    && far.links.binary_search(&near.id).is_ok()
                {
                    ways.insert(*id, via.unwrap_or(*id));
                    next.push_back((far, via.or(Some(*id))));
                }
            }
        }
        for (id, entry) in &mut self.entries {
            match (std::mem::replace(&mut entry.via, ways.get(id).copied()), entry.via) {
                (None, Some(_)) => self.grew_at = now,
                (Some(_), None) => entry.since = now,
                _ => {}
            }
        }
        let cards: Vec<_> = ways.keys().map(|id| &self.entries[id].card).collect();
        let hashes = cards.iter().map(|card| mix(card.id, card.serial));
        self.digest = hashes.fold(0, u32::wrapping_add);
        let (open, closed): (Vec<&Card>, Vec<_>) = cards.iter().partition(|card| card.is_open);
        self.ranked = open.iter().chain(&closed).map(|card| card.id).collect();

        // Of several routers that serve one prefix, this one counts, and else the lowest.
        let mut taken: FxHashSet<_> = self.own().prefixes.iter().copied().collect();
        let mut routes = Vec::new();
        for card in cards.iter().filter(|card| card.id != self.own) {
            let all = card.id.addresses().map(Net::from).into_iter().chain(card.prefixes.clone());
            routes.extend(all.filter(|one| taken.insert(*one)).map(|one| (one, ways[&card.id])));
        }
        let mut machines: Vec<_> = cards.iter().flat_map(|card| &card.addresses).copied().collect();
        machines.sort_unstable();
        machines.dedup();
        Map { cores: self.ranked[..open.len().clamp(1, HUBS)].to_vec(), routes, machines }
    }
}

/// The same on every machine, since routers compare the results.
fn mix(id: PeerId, serial: u32) -> u32 {
    let word = (u64::from(id.bits()) << 32 | u64::from(serial)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((word ^ word >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as u32
}
