//! The mesh as `cbtd show peers` and `explain` read it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::Mesh;
use super::dialer::Purpose;
use crate::types::{Net, Time};
use crate::wire::mesh::{Name, PeerId, Rejection, SendError};

/// How long the limit is told of.
const RECENT: Duration = Duration::from_secs(10);

/// How a router is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// It is this one.
    Own,
    /// Over a link.
    Direct,
    /// Through this peer.
    Through(PeerId),
    /// Not at all, for this long now.
    Lost(Duration),
}

/// One router of the mesh.
#[derive(Clone, Debug)]
pub struct PeerView {
    /// Its id.
    pub id: PeerId,
    /// Its name.
    pub name: Name,
    /// How it is reached.
    pub reach: Reach,
    /// Where its link leads, or else where it would be called.
    pub endpoint: Option<SocketAddr>,
    /// Whether it is a core.
    pub is_core: bool,
    /// The largest IP packet that its link carries, once that is known.
    pub mtu: Option<u16>,
    /// Of its link.
    pub round_trip: Option<Duration>,
    /// Its own addresses.
    pub addresses: Vec<IpAddr>,
    /// The senders that it serves.
    pub prefixes: Vec<Net<IpAddr>>,
}

/// One configured peer.
#[derive(Clone, Debug)]
pub struct SeedView {
    /// As it was written.
    pub name: String,
    /// Its addresses that lead to no router of the mesh, each with what the network has said.
    pub silent: Vec<(SocketAddr, Option<SendError>)>,
    /// Whether any of its addresses does lead to one.
    pub is_found: bool,
    /// Why it has no address, if it has none.
    pub error: Option<String>,
}

/// The whole mesh.
#[derive(Clone, Debug)]
pub struct MeshView {
    /// This router, and every other that it knows.
    pub routers: Vec<PeerView>,
    /// The configured peers.
    pub seeds: Vec<SeedView>,
    /// Who has called lately with a wrong key or another version.
    pub strangers: Vec<(SocketAddr, Rejection)>,
    /// The interfaces whose hosts the daemon leaves to a router outside the mesh, each with that router.
    pub ceded: Vec<(String, IpAddr)>,
    /// Whether `limits.peers` has kept a router out lately.
    pub is_full: bool,
    /// The UDP port that this router listens on.
    pub port: u16,
}

impl Mesh {
    /// `seeds` are the configured peers, each with its addresses or why it has none.
    pub fn view(&self, now: Time, seeds: &[(String, Result<Vec<SocketAddr>, String>)]) -> MeshView {
        let is_restarted = |name: &Name| self.directory.others().any(|card| card.name == *name);
        let known =
            self.directory.all().filter(|one| one.via.is_some() || !is_restarted(&one.record.name));
        let routers = known.map(|entry| {
            let (card, peer) = (&entry.record, self.peers.get(&entry.record.id));
            PeerView {
                id: card.id,
                name: card.name.clone(),
                reach: match entry.via {
                    Some(via) if via == self.id => Reach::Own,
                    Some(via) if via == card.id => Reach::Direct,
                    Some(via) => Reach::Through(via),
                    None => Reach::Lost(now - entry.since),
                },
                endpoint: peer.map(|peer| peer.path().remote).or(card.public.first().copied()),
                is_core: self.map.cores.contains(&card.id),
                mtu: peer.and_then(|peer| peer.mtu()),
                round_trip: peer.and_then(|peer| peer.round_trip),
                addresses: card.addresses.clone(),
                prefixes: card.prefixes.clone(),
            }
        });
        let seeds = seeds.iter().map(|(name, found)| {
            let all = found.iter().flatten().copied();
            let owner = |to| self.dialer.owner(now, &self.directory, to);
            let silent = all
                .clone()
                .filter(|to| owner(*to).is_none())
                .filter_map(|to| Some((to, self.dialer.attempts((Purpose::Seed, to))?.trouble)));
            SeedView {
                name: name.clone(),
                silent: silent.collect(),
                is_found: all.filter_map(owner).any(|id| id != self.id),
                error: found.as_ref().err().cloned(),
            }
        });
        MeshView {
            routers: routers.collect(),
            seeds: seeds.collect(),
            strangers: self.strangers(now).collect(),
            ceded: Vec::new(),
            is_full: self.full_at.is_some_and(|at| now - at < RECENT),
            port: self.settings.port,
        }
    }
}
