//! A duplicate cache. It remembers packets for a few seconds, and each entry cancels one copy.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr};

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::dataplane::packet::{Segments, identity, ip};

const MAX_PER_GENERATION: usize = 65_536;

/// A datagram's fingerprint, from its source and group and its [content hash](identity).
fn fingerprint(flow: [IpAddr; 2], content: u64) -> u64 {
    FxBuildHasher.hash_one(flow) ^ content
}

/// A packet's source and group. A relayed broadcast has lost its subnet's address, so all are one.
pub fn flow_of(packet: &[u8]) -> [IpAddr; 2] {
    let [source, to] = ip::ends(packet);
    [source, if to.is_multicast() { to } else { Ipv4Addr::BROADCAST.into() }]
}

/// The [`fingerprint`] of a valid packet that holds a single datagram.
pub fn fingerprint_of(packet: &[u8]) -> u64 {
    fingerprint(flow_of(packet), identity::content(packet))
}

/// Two [`fingerprint`]s of one datagram.
#[derive(Clone, Copy)]
pub struct Fingerprints {
    /// Every copy has this one.
    pub content: u64,
    /// This one also covers the IP ID. So it tells two senders of the same bytes apart, but a copy
    /// that has been part of a GSO frame may have another.
    pub exact: u64,
}

/// The fingerprints of each datagram in a valid packet, as one of this flow.
pub fn fingerprints(
    packet: &[u8],
    segments: Segments,
    flow: [IpAddr; 2],
) -> impl Iterator<Item = Fingerprints> {
    identity::datagrams(packet, segments).map(move |(id, content)| {
        let content = fingerprint(flow, content);
        Fingerprints { content, exact: content ^ u64::from(id) }
    })
}

/// How many packets with each fingerprint await a duplicate, and a note on the last of them. There
/// are three generations, newest first.
#[derive_where::derive_where(Default)]
pub struct DuplicateCache<T = ()>([FxHashMap<u64, (u32, T)>; 3]);

impl<T: Copy> DuplicateCache<T> {
    /// Returns false if there is no room.
    pub fn add(&mut self, fingerprint: u64, note: T) -> bool {
        let has_room = self.0[0].len() < MAX_PER_GENERATION;
        if has_room {
            let entry = self.0[0].entry(fingerprint).or_insert((0, note));
            *entry = (entry.0 + 1, note);
        }
        has_room
    }

    /// [`add`](Self::add) for an entry that can be done without. These get half of the room, so that
    /// a flood of them leaves the rest.
    pub fn add_sample(&mut self, fingerprint: u64, note: T) {
        if self.0[0].len() < MAX_PER_GENERATION / 2 {
            self.add(fingerprint, note);
        }
    }

    /// Removes the oldest entry with this fingerprint, and returns its note.
    pub fn take(&mut self, fingerprint: u64) -> Option<T> {
        let mut entries = self.0.iter_mut().rev().filter_map(|cache| cache.get_mut(&fingerprint));
        let (count, note) = entries.find(|(count, _)| *count > 0)?;
        *count -= 1;
        Some(*note)
    }

    pub fn contains(&self, fingerprint: u64) -> bool {
        self.0.iter().any(|cache| cache.get(&fingerprint).is_some_and(|(count, _)| *count > 0))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_samples_leaves_room_for_other_entries() {
        let (mut cache, flood) = (DuplicateCache::default(), MAX_PER_GENERATION as u64);
        (0..flood).for_each(|fingerprint| cache.add_sample(fingerprint, ()));
        assert!(cache.contains(0) && cache.add(flood, ()));
    }
}
