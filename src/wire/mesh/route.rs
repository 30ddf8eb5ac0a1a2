//! Where a datagram goes, and how large it may be.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::PeerId;
use super::key::Keys;
use super::session::Session;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The other router.
    pub remote: SocketAddr,
    /// This machine's address, unless the kernel is to pick it.
    pub local: Option<IpAddr>,
}

impl Path {
    /// The UDP payload of an IP packet of `mtu` bytes.
    pub fn payload(&self, mtu: u16) -> usize {
        usize::from(mtu) - if self.remote.is_ipv4() { 28 } else { 48 }
    }
}

/// All that it takes to send to a peer.
#[derive(Clone)]
pub struct PeerRoute {
    /// The newest session.
    pub session: Arc<Session>,
    /// Where the peer is.
    pub path: Path,
    /// The largest IP packet that arrives there.
    pub mtu: u16,
}

impl PartialEq for PeerRoute {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.session, &other.session)
            && (self.path, self.mtu) == (other.path, other.mtu)
    }
}

/// What the data plane must know, to take datagrams and to send them.
#[derive(Clone, Default)]
pub struct SessionTable {
    /// The valid keys.
    pub keys: Keys,
    /// The indexes that datagrams may come to. One that awaits an answer has no session yet.
    pub indexes: BTreeMap<u32, Option<(PeerId, Arc<Session>)>>,
    /// The way to each peer.
    pub routes: BTreeMap<PeerId, PeerRoute>,
}

/// Why a call does not arrive, where the network says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    /// Nothing listens on the port, or a firewall rejects it.
    Refused,
    /// No route leads to the address, or no machine has it.
    Unreachable,
}
