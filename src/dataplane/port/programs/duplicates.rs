//! A duplicate cache. It remembers packets for a few seconds, and each entry cancels one copy.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::dataplane::packet::{identity, ip};

const MAX_PER_GENERATION: usize = 65_536;

/// A datagram's fingerprint, from any packet of its flow and its [content hash](identity).
pub fn fingerprint(packet: &[u8], content: u64) -> u64 {
    FxBuildHasher.hash_one(ip::addresses(packet)) ^ content
}

/// The [`fingerprint`] of a valid packet that holds a single datagram.
pub fn fingerprint_of(packet: &[u8]) -> u64 {
    fingerprint(packet, identity::content(packet))
}

/// How many packets with each fingerprint await a duplicate, in three generations, newest first.
#[derive(Default)]
pub struct DuplicateCache([FxHashMap<u64, u32>; 3]);

impl DuplicateCache {
    /// Returns false if there is no room.
    pub fn add(&mut self, fingerprint: u64) -> bool {
        let has_room = self.0[0].len() < MAX_PER_GENERATION;
        if has_room {
            *self.0[0].entry(fingerprint).or_default() += 1;
        }
        has_room
    }

    /// Removes the oldest entry with this fingerprint, and returns whether there was one.
    pub fn take(&mut self, fingerprint: u64) -> bool {
        let mut counts = self.0.iter_mut().rev().filter_map(|cache| cache.get_mut(&fingerprint));
        counts.find(|count| **count > 0).map(|count| *count -= 1).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(FxHashMap::is_empty)
    }

    /// Drops the oldest generation. Call it every second.
    pub fn age(&mut self) {
        self.0.rotate_right(1);
        self.0[0] = FxHashMap::default();
    }
}
