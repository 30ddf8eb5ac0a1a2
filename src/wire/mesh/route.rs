//! The paths and sessions that the mesh's control plane shares with its data plane.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::PeerId;
use super::key::Keys;
use super::session::Session;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub remote: SocketAddr,
    /// This machine's address, unless the kernel is to pick it.
    pub local: Option<IpAddr>,
}

impl Path {
    /// The size of the UDP payload in an IP packet of `mtu` bytes.
    pub fn payload(&self, mtu: u16) -> usize {
        usize::from(mtu) - if self.remote.is_ipv4() { 28 } else { 48 }
    }
}

/// What is needed to send to a peer.
#[derive(Clone)]
pub struct PeerRoute {
    /// The newest session.
    pub session: Arc<Session>,
    pub path: Path,
    pub mtu: u16,
}

impl PartialEq for PeerRoute {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.session, &other.session)
            && (self.path, self.mtu) == (other.path, other.mtu)
    }
}

/// What the data plane must know to receive and send datagrams.
#[derive(Clone, Default)]
pub struct SessionTable {
    pub keys: Keys,
    /// The session indexes in use. One that awaits a handshake response has no session yet.
    pub indexes: BTreeMap<u32, Option<(PeerId, Arc<Session>)>>,
    pub routes: BTreeMap<PeerId, PeerRoute>,
}

/// The network's report of why a datagram was not delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    /// Nothing listens on the port, or a firewall rejects it.
    Refused,
    /// No route leads to the address, or no machine has it.
    Unreachable,
}
