//! What follows from the mesh's link-state database: its cores and its routes.

use std::net::IpAddr;
use std::ops::{Deref, DerefMut};

use rustc_hash::FxHashSet;

use crate::protocol::database::{Database, Record};
use crate::types::{Net, Time};
use crate::wire::mesh::{Card, PeerId};

/// How many routers are cores, and how many links each router seeks.
pub const HUBS: usize = 8;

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

impl Record for Card {
    type Id = PeerId;

    fn id(&self) -> PeerId {
        self.id
    }

    fn serial(&self) -> u32 {
        self.serial
    }

    fn set_serial(&mut self, serial: u32) {
        self.serial = serial;
    }

    fn neighbors(&self) -> &[PeerId] {
        &self.links
    }
}

pub struct Directory {
    database: Database<Card>,
    /// The routers within reach, the best core first.
    ranked: Vec<PeerId>,
}

impl Deref for Directory {
    type Target = Database<Card>;

    fn deref(&self) -> &Database<Card> {
        &self.database
    }
}

impl DerefMut for Directory {
    fn deref_mut(&mut self) -> &mut Database<Card> {
        &mut self.database
    }
}

impl Directory {
    pub fn new(now: Time, card: Card) -> Self {
        Self { ranked: vec![card.id], database: Database::new(now, card) }
    }

    /// The other routers within reach, the best core first.
    pub fn others(&self) -> impl Iterator<Item = &Card> + Clone {
        let own = self.own().id;
        self.ranked
            .iter()
            .filter(move |id| **id != own)
            .filter_map(|id| Some(&self.get(*id)?.record))
    }

    /// How many routers are within reach, this one included.
    pub fn size(&self) -> usize {
        self.ranked.len()
    }

    /// Ranks the routers anew, after a refresh of the database.
    pub fn map(&mut self) -> Map {
        let (open, closed): (Vec<&Card>, Vec<_>) =
            self.database.reached().partition(|card| card.is_open);
        self.ranked = open.iter().chain(&closed).map(|card| card.id).collect();

        // Of several routers that serve one prefix, this one counts, and else the lowest.
        let mut taken: FxHashSet<_> = self.own().prefixes.iter().copied().collect();
        let mut routes = Vec::new();
        for entry in self.all() {
            let card = &entry.record;
            let Some(via) = entry.via.filter(|via| *via != self.own().id) else { continue };
            let all = card.id.addresses().map(Net::from).into_iter().chain(card.prefixes.clone());
            routes.extend(all.filter(|one| taken.insert(*one)).map(|one| (one, via)));
        }
        let mut machines: Vec<_> =
            self.reached().flat_map(|card| &card.addresses).copied().collect();
        machines.sort_unstable();
        machines.dedup();
        Map { cores: self.ranked[..open.len().clamp(1, HUBS)].to_vec(), routes, machines }
    }
}
