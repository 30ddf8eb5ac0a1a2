//! Handshakes that are under way, and what keeps a recorded call from being answered.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::types::Time;
use crate::wire::mesh::{Initiation, Initiator, Name, Path, PeerId, Session};

/// How long the other side may take.
const PATIENCE: Duration = Duration::from_secs(3);
/// How many callers' last stamps are remembered, and how many handshakes may be under way.
const MOST: usize = 8192;
/// How many copies of one call are answered, if each comes from another endpoint.
const COPIES: usize = 8;

/// A call of ours.
pub struct Placed {
    pub calling: Initiator,
    pub call: Initiation,
}

/// A session with another router, as a handshake has made it.
pub struct Handshake {
    pub session: Arc<Session>,
    pub peer: PeerId,
    pub instance: u32,
    pub name: Name,
    /// Where our message of the handshake went. Only one who got it there can speak in the session.
    pub path: Path,
}

/// A call that we have answered. Its caller has yet to show that it is there.
pub struct Granted {
    pub handshake: Handshake,
    /// The port that it was sent to, if it shows that others can call this router.
    pub opens: Option<u16>,
}

/// A caller's newest call.
struct Newest {
    stamp: u64,
    at: Time,
    /// Where its copies came from, until the caller has spoken.
    sources: Option<Vec<SocketAddr>>,
}

#[derive(Default)]
pub struct Calls {
    /// By our index.
    placed: BTreeMap<u32, (Placed, Time)>,
    granted: BTreeMap<u32, (Granted, Time)>,
    /// By caller and instance.
    newest: BTreeMap<(PeerId, u32), Newest>,
    own_stamp: u64,
}

impl Calls {
    pub fn next_stamp(&mut self, instance: u32) -> u64 {
        self.own_stamp += 1;
        u64::from(instance) << 32 | self.own_stamp
    }

    /// Whether a call is to be answered: it is newer than its caller's last, or it is a copy of that
    /// from another endpoint while the handshake is open. The first to come need not be the true one.
    pub fn admit(&mut self, now: Time, call: &Initiation, from: SocketAddr) -> bool {
        let caller = (call.caller, call.instance());
        if let Some(newest) = self.newest.get_mut(&caller).filter(|last| call.stamp <= last.stamp) {
            let is_open = call.stamp == newest.stamp && now - newest.at < PATIENCE;
            let sources = newest.sources.as_mut();
            let sources =
                sources.filter(|seen| is_open && seen.len() < COPIES && !seen.contains(&from));
            return sources.map(|seen| seen.push(from)).is_some();
        }
        if self.newest.len() >= MOST {
            let oldest = self.newest.iter().min_by_key(|(_, last)| last.at).map(|(key, _)| *key);
            oldest.map(|key| self.newest.remove(&key));
        }
        self.newest
            .insert(caller, Newest { stamp: call.stamp, at: now, sources: Some(vec![from]) });
        true
    }

    pub fn is_full(&self) -> bool {
        self.granted.len() >= MOST
    }

    pub fn place(&mut self, now: Time, placed: Placed) {
        self.placed.insert(placed.call.index, (placed, now + PATIENCE));
    }

    pub fn grant(&mut self, now: Time, index: u32, granted: Granted) {
        self.granted.insert(index, (granted, now + PATIENCE));
    }

    pub fn placed(&mut self, index: u32) -> Option<&mut Placed> {
        self.placed.get_mut(&index).map(|(placed, _)| placed)
    }

    pub fn take_placed(&mut self, index: u32) -> Option<Placed> {
        self.placed.remove(&index).map(|(placed, _)| placed)
    }

    pub fn granted(&self, index: u32) -> Option<&Granted> {
        self.granted.get(&index).map(|(granted, _)| granted)
    }

    /// The caller has spoken, so no further copy of its call is answered.
    pub fn take_granted(&mut self, index: u32) -> Option<Granted> {
        let (granted, _) = self.granted.remove(&index)?;
        let Handshake { peer, instance, .. } = granted.handshake;
        self.newest.entry((peer, instance)).and_modify(|newest| newest.sources = None);
        Some(granted)
    }

    /// The indexes in use, each with its session if it has one yet.
    pub fn indexes(&self) -> impl Iterator<Item = (u32, Option<(PeerId, &Arc<Session>)>)> {
        let granted = self.granted.iter();
        let granted = granted.map(|(index, (Granted { handshake, .. }, _))| {
            (*index, Some((handshake.peer, &handshake.session)))
        });
        self.placed.keys().map(|index| (*index, None)).chain(granted)
    }

    /// Gives up every handshake that is under way.
    pub fn abandon(&mut self) {
        self.placed.clear();
        self.granted.clear();
    }

    /// Returns whether any has ended.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.placed.len() + self.granted.len();
        self.placed.retain(|_, (_, until)| *until > now);
        self.granted.retain(|_, (_, until)| *until > now);
        self.placed.len() + self.granted.len() < before
    }
}
