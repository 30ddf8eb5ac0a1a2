//! Handshakes that are under way, and what keeps a recorded call from being answered.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::types::Time;
use crate::wire::mesh::{Call, Calling, Name, PeerId, Session};

/// How long the other side may take.
const PATIENCE: Duration = Duration::from_secs(3);
/// How many callers' last stamps are remembered, and how many handshakes may be under way.
const MOST: usize = 8192;

/// A call of ours.
pub struct Placed {
    pub calling: Calling,
    pub call: Call,
}

/// A call that we have answered. Its caller has yet to show that it is there.
pub struct Granted {
    pub session: Arc<Session>,
    pub caller: PeerId,
    pub name: Name,
    /// Whether it shows that others can call this router.
    pub opens: bool,
}

#[derive(Default)]
pub struct Calls {
    /// By our index.
    placed: BTreeMap<u32, (Placed, Time)>,
    granted: BTreeMap<u32, (Granted, Time)>,
    /// Each caller's newest stamp, and when it came.
    stamps: BTreeMap<PeerId, (u64, Time)>,
    own_stamp: u64,
}

impl Calls {
    pub fn next_stamp(&mut self) -> u64 {
        self.own_stamp += 1;
        self.own_stamp
    }

    /// Whether a call is newer than its caller's last. It is not, afterwards.
    pub fn is_fresh(&mut self, now: Time, call: &Call) -> bool {
        if self.stamps.get(&call.caller).is_some_and(|(last, _)| call.stamp <= *last) {
            return false;
        }
        if self.stamps.len() >= MOST {
            let oldest = self.stamps.iter().min_by_key(|(_, (_, at))| *at).map(|(id, _)| *id);
            oldest.map(|id| self.stamps.remove(&id));
        }
        self.stamps.insert(call.caller, (call.stamp, now));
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

    pub fn take_granted(&mut self, index: u32) -> Option<Granted> {
        self.granted.remove(&index).map(|(granted, _)| granted)
    }

    /// The indexes in use, each with its session if it has one yet.
    pub fn indexes(&self) -> impl Iterator<Item = (u32, Option<(PeerId, &Arc<Session>)>)> {
        let granted = self.granted.iter();
        let granted = granted.map(|(index, (one, _))| (*index, Some((one.caller, &one.session))));
        self.placed.keys().map(|index| (*index, None)).chain(granted)
    }

    /// Returns whether any has ended.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.placed.len() + self.granted.len();
        self.placed.retain(|_, (_, until)| *until > now);
        self.granted.retain(|_, (_, until)| *until > now);
        self.placed.len() + self.granted.len() < before
    }
}
