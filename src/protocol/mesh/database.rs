//! The mesh's link-state database, and the cores and routes that follow from it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rustc_hash::FxHashSet;

use crate::protocol::database::{Database, Record};
use crate::types::Net;
use crate::wire::mesh::{MeshRecord, PeerId};

/// The most routers that are cores.
const CORES: usize = 8;

/// The mesh's cores, routes and senders.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Map {
    /// This router's id.
    pub id: Option<PeerId>,
    pub cores: Vec<PeerId>,
    /// The other routers, each with the next hop for when there is no link with it. That is `None`
    /// if every way leads through a router that is no transit.
    pub next_hops: BTreeMap<PeerId, Option<PeerId>>,
    /// The peers that are silent, sorted. A next hop is none of them, if any other will do.
    pub silent: Vec<PeerId>,
    /// The prefixes of the other routers' senders.
    pub prefixes: BTreeMap<Net<IpAddr>, PeerId>,
    /// The addresses of all machines in the mesh, sorted.
    pub machines: Vec<IpAddr>,
    /// The other routers that have senders, each with the groups that those send to.
    pub senders: Vec<(PeerId, Vec<Net<IpAddr>>)>,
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
    /// The reachable routers without this one.
    pub fn others(&self) -> impl Iterator<Item = &MeshRecord> + Clone {
        self.reached().filter(|record| record.id != self.own().id)
    }

    /// The first transit routers that accept inbound handshakes, or else the one that comes nearest.
    fn cores(&self) -> Vec<PeerId> {
        let fit = self.reached().filter(|record| record.accepts_inbound && record.is_transit);
        let cores = Vec::from_iter(fit.take(CORES).map(|record| record.id));
        let spare =
            || self.reached().min_by_key(|record| (!record.is_transit, !record.accepts_inbound));
        if cores.is_empty() { Vec::from_iter(spare().map(|record| record.id)) } else { cores }
    }

    /// `is_linked` says which routers are peers, and `relay` gives the best peer towards another.
    pub fn map(
        &self,
        is_linked: impl Fn(PeerId) -> bool,
        relay: impl Fn(PeerId) -> Option<PeerId>,
        silent: Vec<PeerId>,
    ) -> Map {
        let (own, cores) = (self.own(), self.cores());
        let first_hops = self.first_hops(|record| record.is_transit);
        let is_transit = |id: PeerId| self.get(id).is_some_and(|entry| entry.record.is_transit);
        let relays = Vec::from_iter(
            cores
                .iter()
                .copied()
                .filter(|id| is_linked(*id) && is_transit(*id) && !silent.contains(id)),
        );
        let next_hop = |record: &MeshRecord| {
            let chosen = relay(record.id).filter(|id| relays.contains(id));
            let home = || relays.iter().copied().find(|id| record.links.binary_search(id).is_ok());
            let along_backbone = || {
                let hop = *first_hops.get(&record.id)?;
                Some(relays.first().copied().filter(|_| silent.contains(&hop)).unwrap_or(hop))
            };
            chosen.or_else(home).or_else(along_backbone)
        };
        // A peer still counts while the backbone heals, so that its flows go on.
        let adrift =
            self.entries().filter(|entry| entry.via.is_none() && is_linked(entry.record.id));
        let others = Vec::from_iter(self.others().chain(adrift.map(|entry| &entry.record)));
        // If several routers serve one prefix, this router wins, and otherwise the lowest id.
        let mut taken: FxHashSet<_> = own.prefixes.iter().collect();
        let prefixes =
            others.iter().flat_map(|record| record.prefixes.iter().map(|net| (net, record.id)));
        let mut machines = Vec::from_iter(
            others.iter().chain([&own]).flat_map(|record| &record.addresses).copied(),
        );
        machines.sort_unstable();
        machines.dedup();
        let senders = others.iter().filter(|record| !record.groups.is_empty());
        Map {
            id: Some(own.id),
            next_hops: others.iter().map(|record| (record.id, next_hop(record))).collect(),
            prefixes: prefixes
                .filter(|(net, _)| taken.insert(*net))
                .map(|(net, id)| (*net, id))
                .collect(),
            senders: senders.map(|record| (record.id, record.groups.clone())).collect(),
            machines,
            cores,
            silent,
        }
    }
}
