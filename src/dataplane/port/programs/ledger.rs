//! Remembers packets by their content for a few seconds, so that each cancels one twin.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::dataplane::packet::{identity, ip};

/// The most packets of one age.
const MOST: usize = 65_536;

/// What a datagram is known by, from a packet of its flow and its [content](identity).
pub fn mark(packet: &[u8], content: u64) -> u64 {
    FxBuildHasher.hash_one(ip::addresses(packet)) ^ content
}

/// The [`mark`] of a valid packet that stands for one datagram.
pub fn mark_of(packet: &[u8]) -> u64 {
    mark(packet, identity::content(packet))
}

/// How many of each wait for their twin, the youngest first.
#[derive(Default)]
pub struct Ledger([FxHashMap<u64, u32>; 3]);

impl Ledger {
    /// Returns false if there is no room.
    pub fn add(&mut self, mark: u64) -> bool {
        let has_room = self.0[0].len() < MOST;
        if has_room {
            *self.0[0].entry(mark).or_default() += 1;
        }
        has_room
    }

    /// Whether one was waiting. It no longer is.
    pub fn take(&mut self, mark: u64) -> bool {
        let mut oldest_first = self.0.iter_mut().rev().filter_map(|age| age.get_mut(&mark));
        oldest_first.find(|count| **count > 0).map(|count| *count -= 1).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(FxHashMap::is_empty)
    }

    /// Call it every second.
    pub fn age(&mut self) {
        self.0.rotate_right(1);
        self.0[0] = FxHashMap::default();
    }
}
