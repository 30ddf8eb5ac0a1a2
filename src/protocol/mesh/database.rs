//! The mesh's link-state database, and the cores and routes that follow from it.

use std::net::IpAddr;

use rustc_hash::FxHashSet;

use crate::protocol::database::{Database, Record};
use crate::types::Net;
use crate::wire::mesh::{MeshRecord, PeerId};

/// How many routers are cores, and how many links each router seeks.
pub const HUBS: usize = 8;

/// The mesh's cores and routes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Map {
    pub cores: Vec<PeerId>,
    /// The other routers' addresses and their senders' prefixes, each with the next-hop peer.
    pub routes: Vec<(Net<IpAddr>, PeerId)>,
    /// The addresses of all machines in the mesh, sorted.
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

pub type MeshDatabase = Database<MeshRecord>;

impl MeshDatabase {
    /// The reachable routers, the best core first: those with inbound reachability, then by id.
    fn ranked(&self) -> impl Iterator<Item = &MeshRecord> + Clone {
        let inbound = self.reached().filter(|record| record.accepts_inbound);
        inbound.chain(self.reached().filter(|record| !record.accepts_inbound))
    }

    /// The ranked routers without this one.
    pub fn others(&self) -> impl Iterator<Item = &MeshRecord> + Clone {
        self.ranked().filter(|record| record.id != self.own().id)
    }

    pub fn map(&self) -> Map {
        // If several routers serve one prefix, this router wins, and otherwise the lowest id.
        let mut taken: FxHashSet<_> = self.own().prefixes.iter().copied().collect();
        let mut routes = Vec::new();
        for entry in self.entries() {
            let record = &entry.record;
            let Some(via) = entry.via.filter(|via| *via != self.own().id) else { continue };
            let addresses = record.id.addresses().map(Net::from);
            let prefixes = addresses.into_iter().chain(record.prefixes.clone());
            routes.extend(prefixes.filter(|net| taken.insert(*net)).map(|net| (net, via)));
        }
        let mut machines: Vec<_> =
            self.reached().flat_map(|record| &record.addresses).copied().collect();
        machines.sort_unstable();
        machines.dedup();
        let count = self.reached().filter(|record| record.accepts_inbound).count().clamp(1, HUBS);
        Map { cores: self.ranked().take(count).map(|record| record.id).collect(), routes, machines }
    }
}
