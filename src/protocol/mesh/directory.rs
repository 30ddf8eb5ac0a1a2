//! What follows from the mesh's link-state database: its cores and its routes.

use std::net::IpAddr;

use rustc_hash::FxHashSet;

use crate::protocol::database::{Database, Record};
use crate::types::Net;
use crate::wire::mesh::{MeshRecord, PeerId};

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

impl Record for MeshRecord {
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

pub type Directory = Database<MeshRecord>;

impl Directory {
    /// The routers within reach, the best core first.
    fn ranked(&self) -> impl Iterator<Item = &MeshRecord> + Clone {
        let open = self.reached().filter(|card| card.is_open);
        open.chain(self.reached().filter(|card| !card.is_open))
    }

    /// The same without this router.
    pub fn others(&self) -> impl Iterator<Item = &MeshRecord> + Clone {
        self.ranked().filter(|card| card.id != self.own().id)
    }

    pub fn map(&self) -> Map {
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
        let count = self.reached().filter(|card| card.is_open).count().clamp(1, HUBS);
        Map { cores: self.ranked().take(count).map(|card| card.id).collect(), routes, machines }
    }
}
