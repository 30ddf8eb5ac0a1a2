//! Finds, in a batch, the runs of datagrams that can leave as one GSO frame.
//!
//! The kernel's cost is per frame, so this is where the speed comes from. Receivers must not
//! notice: segmenting a run gives back its datagrams, and no packet overtakes another of its flow.

use crate::dataplane::packet::{Packet, ip};

/// The most datagrams that every kernel takes in one frame.
pub const MAX_SEGMENTS: usize = 64;

/// With its link-layer header, a frame stays below the 64 KiB that devices take.
const MAX_BYTES: usize = 65_500;
/// Flows are hashed to this many slots. A collision only ends a run early.
const SLOTS: usize = 1024;

/// Packets of one flow, in order. A packet that merges with nothing is a run of one.
#[derive(Clone, Copy, Debug)]
struct Run {
    first: u32,
    last: u32,
    count: u32,
    /// The length of the merged packet.
    bytes: u32,
}

/// Sorts batches into runs.
pub struct Coalescer {
    runs: Vec<Run>,
    /// For each packet, the next of its run.
    next: Vec<u32>,
    /// The number of `runs[0]`. Numbers go on from batch to batch, so no slot needs clearing.
    base: u64,
    /// By flow, the number of its latest run.
    latest: Box<[u64; SLOTS]>,
    /// By source and group, the number of the latest packet that no run may overtake, because its
    /// flow is unknown. A fragment, for example, has no ports.
    barrier: Box<[u64; SLOTS]>,
}

impl Default for Coalescer {
    fn default() -> Self {
        let slots = || Box::new([0; SLOTS]);
        Self { runs: Vec::new(), next: Vec::new(), base: 1, latest: slots(), barrier: slots() }
    }
}

#[inline]
fn slot(key: u64) -> usize {
    ((key ^ key >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOTS.ilog2())) as usize
}

impl Coalescer {
    /// The runs of `packets`, in the order of their first packets.
    pub fn runs<'s, 'p>(
        &'s mut self,
        packets: &'s [Packet<'p>],
    ) -> impl Iterator<Item = impl Iterator<Item = &'s Packet<'p>> + Clone> {
        self.gather(packets, true)
    }

    /// [`runs`](Self::runs) if `may_merge` is set, and otherwise a run of one for each packet.
    pub(super) fn gather<'s, 'p>(
        &'s mut self,
        packets: &'s [Packet<'p>],
        may_merge: bool,
    ) -> impl Iterator<Item = impl Iterator<Item = &'s Packet<'p>> + Clone> {
        self.base += self.runs.len() as u64;
        self.runs.clear();
        self.next.clear();
        self.next.resize(packets.len(), 0);
        for index in 0..packets.len() {
            let at = index as u32;
            match may_merge {
                true => self.place(packets, index),
                false => self.runs.push(Run { first: at, last: at, count: 1, bytes: 0 }),
            }
        }
        let next = &self.next;
        self.runs.iter().map(move |run| {
            let indices = std::iter::successors(Some(run.first), |at| Some(next[*at as usize]));
            indices.take(run.count as usize).map(|index| &packets[index as usize])
        })
    }

    /// Appends a packet to its flow's latest run, or starts a new run.
    #[inline]
    fn place(&mut self, packets: &[Packet<'_>], index: usize) {
        let packet = &packets[index];
        let udp = ip::fixed_length(packet.bytes);
        let words = ip::addresses(packet.bytes).as_chunks().0.iter();
        let pair =
            words.fold(0, |pair: u64, word| pair.rotate_left(13) ^ u64::from_be_bytes(*word));
        let number = self.base + self.runs.len() as u64;
        if packet.is_plain_udp() {
            let ports = u64::from(ip::ports(&packet.bytes[udp..]));
            let flow = slot(pair.wrapping_add(ports.wrapping_mul(0x2545_f491_4f6c_dd1d)));
            let latest = self.latest[flow];
            if latest >= self.base && latest > self.barrier[slot(pair)] {
                let run = &mut self.runs[(latest - self.base) as usize];
                if continues(run, packets, packet) {
                    self.next[run.last as usize] = index as u32;
                    run.last = index as u32;
                    run.count += 1;
                    run.bytes += (packet.bytes.len() - udp - ip::UDP_HEADER) as u32;
                    return;
                }
            }
            self.latest[flow] = number;
        } else {
            self.barrier[slot(pair)] = number;
        }
        let (index, bytes) = (index as u32, packet.bytes.len() as u32);
        self.runs.push(Run { first: index, last: index, count: 1, bytes });
    }
}

/// Whether `packet` can be the next segment of `run`. Both are plain UDP.
#[inline]
fn continues(run: &Run, packets: &[Packet<'_>], packet: &Packet<'_>) -> bool {
    let (first, last) = (&packets[run.first as usize], &packets[run.last as usize]);
    let (first_bytes, bytes) = (first.bytes, packet.bytes);
    let headers = ip::fixed_length(bytes) + ip::UDP_HEADER;
    ip::is_same_flow(first_bytes, bytes)
        && first.sender == packet.sender
        && last.label.map(|label| label.after(1)) == packet.label
        && last.bytes.len() == first_bytes.len()
        && bytes.len() <= first_bytes.len()
        && (run.count as usize) < MAX_SEGMENTS
        && run.bytes as usize + bytes.len() - headers <= MAX_BYTES
        // RFC 6864 §4.1: with DF set, the ID means nothing.
        && (packet.id() == last.id().wrapping_add(1) || !ip::may_fragment(bytes))
        // Checksums come last, so that traffic which never merges is never summed.
        && (run.count > 1 || first.is_intact())
        && packet.is_intact()
}
