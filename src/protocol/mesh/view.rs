//! The mesh as `cbtd show peers` and `explain` read it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::Mesh;
use super::dialer::Purpose;
use crate::forward::LinkHealth;
use crate::types::{Net, Time};
use crate::wire::mesh::{MeshRecord, Name, PeerId, Rejection, SendError};

/// How long the view says that the mesh is full, after a router was refused.
const REPORT_FULL_FOR: Duration = Duration::from_secs(10);

/// How a router is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// It is this router itself.
    Own,
    /// Over a link.
    Direct,
    /// Through this peer.
    Through(PeerId),
    /// The router has been unreachable for this long.
    Lost(Duration),
}

/// One router of the mesh.
#[derive(Clone, Debug)]
pub struct PeerView {
    pub id: PeerId,
    pub name: Name,
    pub reach: Reach,
    /// The remote endpoint of the link, or without a link the endpoint that would be dialled.
    pub endpoint: Option<SocketAddr>,
    pub is_core: bool,
    /// The path MTU of the link, once it is measured.
    pub mtu: Option<u16>,
    /// The least of the link's recent round trips, and the last.
    pub round_trip: Option<Duration>,
    pub last_round_trip: Option<Duration>,
    /// What has become of the link's data. The daemon adds it.
    pub health: Option<LinkHealth>,
    /// The round trip to the router from the peer that was chosen to relay its data.
    pub beyond_relay: Option<Duration>,
    /// The addresses of the router's machine.
    pub addresses: Vec<IpAddr>,
    /// The prefixes of the senders that the router serves.
    pub prefixes: Vec<Net<IpAddr>>,
}

/// One configured peer.
#[derive(Clone, Debug)]
pub struct SeedView {
    /// As the configuration spells it.
    pub name: String,
    /// The addresses that lead to no router of the mesh, each with the network's error, if any.
    pub silent: Vec<(SocketAddr, Option<SendError>)>,
    /// Whether any of the addresses leads to another router of the mesh.
    pub is_found: bool,
    /// Why the name did not resolve.
    pub error: Option<String>,
}

/// A snapshot of the whole mesh.
#[derive(Clone, Debug)]
pub struct MeshView {
    /// This router, and every other that it knows, by id.
    pub routers: Vec<PeerView>,
    pub seeds: Vec<SeedView>,
    /// Who has lately sent a handshake initiation with a wrong key or another version.
    pub rejected_senders: Vec<(SocketAddr, Rejection)>,
    /// The interfaces whose hosts the daemon leaves to a router outside the mesh, each with that router.
    pub ceded: Vec<(String, IpAddr)>,
    /// Whether `limits.peers` has kept a router out lately.
    pub is_full: bool,
    /// The UDP port that this router listens on.
    pub port: u16,
}

/// Whether two records of one name are from two runs on one machine. Private addresses repeat from
/// site to site, and docker0's from machine to machine, so the first address and the NAT must match.
fn is_same_machine(a: &MeshRecord, b: &MeshRecord) -> bool {
    let shares_nat = a.public.iter().any(|at| b.public.iter().any(|other| other.ip() == at.ip()));
    a.port == b.port
        && a.addresses.first() == b.addresses.first()
        && (shares_nat || a.public.is_empty() || b.public.is_empty())
}

impl Mesh {
    /// Where this router's links lead.
    pub fn endpoints(&self) -> impl Iterator<Item = SocketAddr> {
        self.peers.values().filter(|peer| peer.is_up).map(|peer| peer.path().remote)
    }

    /// The other machines' further addresses, each with that machine's first of the same family.
    pub fn aliases(&self) -> impl Iterator<Item = (IpAddr, IpAddr)> {
        self.database.others().flat_map(|MeshRecord { addresses, .. }| {
            addresses.iter().filter_map(|address| {
                let first = addresses.iter().find(|first| first.is_ipv6() == address.is_ipv6())?;
                (first != address).then_some((*address, *first))
            })
        })
    }

    /// Whether a seed is known to be this router itself.
    pub fn is_own_seed(&self, now: Time, seed: SocketAddr) -> bool {
        self.dialer.owner(now, &self.database, seed) == Some(self.id)
    }

    /// `seeds` are the configured peers, each with its addresses or why it has none.
    pub fn view(&self, now: Time, seeds: &[(String, Result<Vec<SocketAddr>, String>)]) -> MeshView {
        // A machine is shown once: as it is now, or else as it was last lost.
        let mut latest = BTreeMap::new();
        for entry in self.database.entries() {
            let rank = (
                entry.via.is_some() || self.is_linked(entry.record.id),
                entry.since,
                entry.record.id,
            );
            latest.entry(&entry.record.name).or_insert_with(Vec::new).push((rank, &entry.record));
        }
        let known = self.database.entries().filter(|entry| {
            let (record, namesakes) = (&entry.record, &latest[&entry.record.name]);
            let is_later = |(rank, other): &(_, &MeshRecord)| {
                *rank > (false, entry.since, record.id) && is_same_machine(record, other)
            };
            entry.via.is_some() || self.is_linked(record.id) || !namesakes.iter().any(is_later)
        });
        let routers = known.map(|entry| {
            let (record, peer) = (&entry.record, self.peers.get(&entry.record.id));
            PeerView {
                id: record.id,
                name: record.name.clone(),
                reach: match entry.via {
                    _ if record.id == self.id => Reach::Own,
                    _ if self.is_linked(record.id) => Reach::Direct,
                    Some(via) => Reach::Through(
                        self.map.next_hops.get(&record.id).copied().flatten().unwrap_or(via),
                    ),
                    None => Reach::Lost(now - entry.since),
                },
                endpoint: peer.map(|peer| peer.path().remote).or(record.public.first().copied()),
                is_core: self.map.cores.contains(&record.id),
                mtu: peer.and_then(|peer| peer.mtu()),
                round_trip: peer.and_then(|peer| peer.round_trip.get()),
                last_round_trip: peer.and_then(|peer| peer.round_trip.latest()),
                health: None,
                beyond_relay: self
                    .links
                    .detours
                    .get(&record.id)
                    .and_then(|detour| Some(detour.relay?.1)),
                addresses: record.addresses.clone(),
                prefixes: record.prefixes.clone(),
            }
        });
        let seeds = seeds.iter().map(|(name, resolved)| {
            let addresses = resolved.iter().flatten().copied();
            let owner = |to| self.dialer.owner(now, &self.database, to);
            let silent = addresses
                .clone()
                .filter(|to| owner(*to).is_none())
                .filter_map(|to| Some((to, self.dialer.attempts((Purpose::Seed, to))?.error)));
            SeedView {
                name: name.clone(),
                silent: silent.collect(),
                is_found: addresses.filter_map(owner).any(|id| id != self.id),
                error: resolved.as_ref().err().cloned(),
            }
        });
        MeshView {
            routers: routers.collect(),
            seeds: seeds.collect(),
            rejected_senders: self.rejected_senders(now).collect(),
            ceded: Vec::new(),
            is_full: self.full_at.is_some_and(|at| now - at < REPORT_FULL_FOR),
            port: self.settings.port,
        }
    }
}
