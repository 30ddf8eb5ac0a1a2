//! The handshakes that are under way, and the replay protection for handshake initiations.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::types::Time;
use crate::wire::mesh::{Initiation, Initiator, Name, Path, PeerId, Session};

/// How long a handshake waits for the other side.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The most initiators whose newest timestamp is kept, and the most responses that may be pending.
const MAX_ENTRIES: usize = 8192;
/// How many copies of one initiation get a response, if each comes from another endpoint.
const MAX_COPIES: usize = 8;

/// An initiation that we have sent, and that waits for its response.
pub struct Initiated {
    pub state: Initiator,
    pub initiation: Initiation,
}

/// The result of a handshake: a session, and the router at its other end.
pub struct Handshake {
    pub session: Arc<Session>,
    pub peer: PeerId,
    pub instance: u32,
    pub name: Name,
    /// Where our handshake message went. Only a router that received it there can use the session.
    pub path: Path,
}

/// A handshake that we have responded to. The initiator's first session datagram confirms it.
pub struct Responded {
    pub handshake: Handshake,
    /// The port that the initiation was sent to, if its arrival proves inbound reachability.
    pub inbound_port: Option<u16>,
}

/// An initiator's newest initiation.
struct Newest {
    timestamp: u64,
    at: Time,
    /// The endpoints that its copies came from. `None` once the initiator has confirmed a session.
    sources: Option<Vec<SocketAddr>>,
}

#[derive(Default)]
pub struct Handshakes {
    /// By our session index, each with its deadline.
    initiated: BTreeMap<u32, (Initiated, Time)>,
    responded: BTreeMap<u32, (Responded, Time)>,
    /// By initiator and instance.
    newest: BTreeMap<(PeerId, u32), Newest>,
    last_timestamp: u64,
}

impl Handshakes {
    pub fn next_timestamp(&mut self, instance: u32) -> u64 {
        self.last_timestamp += 1;
        u64::from(instance) << 32 | self.last_timestamp
    }

    /// Whether to respond to an initiation. It must be its initiator's newest. While the handshake
    /// is pending, copies from other endpoints count too: the first to arrive may be a replay.
    pub fn admit(&mut self, now: Time, initiation: &Initiation, from: SocketAddr) -> bool {
        let key = (initiation.initiator, initiation.instance());
        if let Some(newest) = self.newest.get_mut(&key)
            && initiation.timestamp <= newest.timestamp
        {
            let is_pending = initiation.timestamp == newest.timestamp && now - newest.at < TIMEOUT;
            let Some(sources) = &mut newest.sources else { return false };
            let is_admitted = is_pending && sources.len() < MAX_COPIES && !sources.contains(&from);
            sources.extend(is_admitted.then_some(from));
            return is_admitted;
        }
        if self.newest.len() >= MAX_ENTRIES {
            let oldest = self.newest.iter().min_by_key(|(_, last)| last.at).map(|(key, _)| *key);
            oldest.map(|key| self.newest.remove(&key));
        }
        let sources = Some(vec![from]);
        self.newest.insert(key, Newest { timestamp: initiation.timestamp, at: now, sources });
        true
    }

    pub fn is_full(&self) -> bool {
        self.responded.len() >= MAX_ENTRIES
    }

    pub fn has_index(&self, index: u32) -> bool {
        self.initiated.contains_key(&index) || self.responded.contains_key(&index)
    }

    pub fn add_initiated(&mut self, now: Time, initiated: Initiated) {
        self.initiated.insert(initiated.initiation.index, (initiated, now + TIMEOUT));
    }

    pub fn add_responded(&mut self, now: Time, index: u32, responded: Responded) {
        self.responded.insert(index, (responded, now + TIMEOUT));
    }

    pub fn initiated(&mut self, index: u32) -> Option<&mut Initiated> {
        self.initiated.get_mut(&index).map(|(initiated, _)| initiated)
    }

    pub fn take_initiated(&mut self, index: u32) -> Option<Initiated> {
        self.initiated.remove(&index).map(|(initiated, _)| initiated)
    }

    pub fn responded(&self, index: u32) -> Option<&Responded> {
        self.responded.get(&index).map(|(responded, _)| responded)
    }

    /// The initiator has confirmed the session, so no more copies of its initiation are admitted.
    pub fn take_responded(&mut self, index: u32) -> Option<Responded> {
        let (responded, _) = self.responded.remove(&index)?;
        let Handshake { peer, instance, .. } = responded.handshake;
        self.newest.entry((peer, instance)).and_modify(|newest| newest.sources = None);
        Some(responded)
    }

    /// The session indexes in use, each with its peer and session once there is one.
    pub fn indexes(&self) -> impl Iterator<Item = (u32, Option<(PeerId, Arc<Session>)>)> {
        let responded = self.responded.iter().map(|(index, (Responded { handshake, .. }, _))| {
            (*index, Some((handshake.peer, Arc::clone(&handshake.session))))
        });
        self.initiated.keys().map(|index| (*index, None)).chain(responded)
    }

    pub fn abandon(&mut self) {
        self.initiated.clear();
        self.responded.clear();
    }

    /// Drops the handshakes that have timed out, and returns whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.initiated.len() + self.responded.len();
        self.initiated.retain(|_, (_, until)| *until > now);
        self.responded.retain(|_, (_, until)| *until > now);
        self.initiated.len() + self.responded.len() < before
    }
}
