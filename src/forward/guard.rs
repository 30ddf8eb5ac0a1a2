//! The loop guard, which drops a data packet that this router has forwarded before.
//!
//! No protocol can keep a bidirectional tree free of cycles at every moment: when a split LAN
//! heals, both halves have a parent before either router can hear the other. And a bridge may hand
//! a router its own frames back. But the first router that a packet revisits has forwarded that
//! very packet before, with a higher TTL and from another hop. That is what the guard looks for.
//!
//! The guard identifies a packet by its content, and assumes no order in a sender's IP IDs.

use std::time::Duration;

use super::header::{Arrival, Header};
use crate::types::{Family, Time};
use crate::wire::mesh::PeerId;

/// How long a forwarded packet is remembered.
const MEMORY: Duration = Duration::from_secs(2);
/// How long a packet with IP ID 0 is remembered, since some senders give every packet that ID. A
/// sender of identical packets is also allowed one longer path in this time.
const SHORT_MEMORY: Duration = Duration::from_millis(250);
/// How long a flow that has repeated a packet is expected to do so again.
const REPEAT_MEMORY: Duration = Duration::from_secs(10);

/// A hash of the interface and the neighbour that a packet came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PreviousHop(u32);

impl PreviousHop {
    const OWN_MAC: u32 = 1;

    /// `sender` is the frame's source MAC. Where there is none, it is any value that tells
    /// neighbours apart, such as the outer source address, or zero on a link with one neighbour.
    #[inline]
    pub fn new(arrival: Arrival, sender: [u8; 6]) -> Self {
        let mut key = [0; 8];
        key[..2].copy_from_slice(&arrival.interface().map_or(u16::MAX, |id| id.0).to_le_bytes());
        key[2..].copy_from_slice(&sender);
        Self((spread(u64::from_le_bytes(key)) >> 32) as u32 & !Self::OWN_MAC)
    }

    /// A mesh brings each datagram of an origin once, so all its paths count as one hop.
    #[inline]
    pub fn of_origin(origin: PeerId) -> Self {
        Self(u32::from(origin) << 1)
    }

    /// Marks a frame whose source is the MAC of the port that it arrived on. That alone proves
    /// nothing: this machine's programs, and its neighbours on an ipvlan, have that MAC too.
    pub fn with_own_mac(self) -> Self {
        Self(self.0 | Self::OWN_MAC)
    }
}

/// What tells a packet from the others of its source and group.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    /// A hash of the payload and of the header fields that routers do not change.
    pub content: u64,
    /// The IP ID on arrival.
    pub id: u16,
    /// The IP ID that it leaves with, and so would return with. Coalescing may renumber it.
    pub next_id: u16,
}

/// A packet that was admitted.
#[derive(Clone, Copy, Default)]
struct Admitted {
    tag: u32,
    /// In ticks of [`ticks`].
    at: u32,
    hop: PreviousHop,
    /// Zero in a free slot.
    ttl: u8,
    is_repeated: bool,
}

/// One cache line of admitted packets, the newest first.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([Admitted; 4]);

/// What one source's packets to one group have done lately.
#[derive(Clone, Copy, Default)]
struct Flow {
    key: u64,
    /// The previous hop of the last packet admitted.
    hop: PreviousHop,
    /// Until this time, the flow counts as having changed its previous hop.
    hop_changed_until: Time,
    /// Until this time, the sender is expected to send identical packets, IP ID included.
    repeats_until: Time,
    /// The hop and TTL of the longer path that such a sender may have moved to. Cleared when a
    /// packet comes by a shorter path again.
    longer_path: Option<(PreviousHop, u8)>,
    longer_path_until: Time,
}

/// A fixed-size cache of recent packets and flows. What it forgets, it admits.
pub struct LoopGuard {
    flows: Box<[Flow]>,
    packets: Box<[Bucket]>,
}

#[inline]
fn spread(key: u64) -> u64 {
    let product = u128::from(key ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x2545_f491_4f6c_dd1d)
}

/// Ticks of 128 µs, which wrap after six days.
#[inline]
fn ticks(micros: u64) -> u32 {
    (micros >> 7) as u32
}

impl Flow {
    /// Whether a packet that was admitted before with a higher TTL has looped.
    #[cold]
    fn is_loop(&mut self, now: Time, earlier: &Admitted, hop: PreviousHop, ttl: u8) -> bool {
        if hop == earlier.hop && self.hop_changed_until <= now {
            // A sender may repeat a packet with any TTL, but a loop brings it from a second hop.
            return false;
        }
        let repeats = earlier.is_repeated || now < self.repeats_until;
        if !repeats || hop.0 & PreviousHop::OWN_MAC != 0 {
            return true;
        }
        // Identical packets may move to one longer path. A loop soon shows a second, longer one.
        if self.longer_path_until <= now {
            (self.longer_path, self.longer_path_until) = (Some((hop, ttl)), now + SHORT_MEMORY);
        }
        self.longer_path != Some((hop, ttl))
    }

    #[inline]
    fn note_hop(&mut self, now: Time, hop: PreviousHop, ttl: u8) {
        if hop != self.hop {
            (self.hop, self.hop_changed_until) = (hop, now + MEMORY);
            self.longer_path.take_if(|(_, longer)| *longer < ttl);
        }
    }
}

impl LoopGuard {
    /// A guard that remembers about `flows` flows, and eight times as many packets.
    pub fn new(flows: usize) -> Self {
        let flows = flows.next_power_of_two();
        Self {
            flows: vec![Flow::default(); flows].into(),
            packets: vec![Bucket::default(); 2 * flows].into(),
        }
    }

    /// [`admit_packet`](Self::admit_packet) for packets without content, which differ only in `id`.
    pub fn admit<A: Family>(
        &mut self,
        now: Time,
        hop: PreviousHop,
        header: &Header<A>,
        id: u16,
    ) -> bool {
        self.admit_packet(now, hop, header, Identity { content: 0, id, next_id: id })
    }

    /// Whether to forward a packet that [`decide`](super::decide) did not drop.
    #[inline]
    pub fn admit_packet<A: Family>(
        &mut self,
        now: Time,
        hop: PreviousHop,
        header: &Header<A>,
        packet: Identity,
    ) -> bool {
        // IPv6 has too many bits for one key, so its halves are mixed.
        let mixed =
            |address: A| spread(spread((address.bits() >> 64) as u64) ^ address.bits() as u64);
        let (source, group) = (header.source, header.group.address());
        let addresses = match A::IS_V6 {
            true => mixed(source) ^ mixed(group).rotate_left(1),
            false => (source.bits() << 32 | group.bits()) as u64,
        };
        let key = spread(addresses);
        let flow = &mut self.flows[(key >> 40) as usize & (self.flows.len() - 1)];
        if flow.key != key {
            *flow = Flow { key, hop, ..Flow::default() };
        }
        let mask = self.packets.len() - 1;
        let locate = |id: u16| {
            let hash = spread(key ^ packet.content ^ u64::from(id) << 48);
            ((hash >> 40) as usize & mask, hash as u32)
        };
        let (at, ttl) = (ticks(now.as_micros()), header.ttl);
        let mut record = Admitted { tag: 0, at, hop, ttl, is_repeated: false };
        let (bucket, tag) = locate(packet.id);
        if let Some(earlier) = self.packets[bucket].find(tag) {
            let memory = if packet.id == 0 { SHORT_MEMORY } else { MEMORY };
            let is_recent = at.wrapping_sub(earlier.at) < ticks(memory.as_micros() as u64);
            if is_recent && ttl < earlier.ttl {
                if flow.is_loop(now, earlier, hop, ttl) {
                    return false;
                }
                if flow.longer_path != Some((hop, ttl)) {
                    record.ttl = earlier.ttl;
                }
            }
            // While a tree moves, both paths may carry a packet, and the new one may be the slower.
            let is_duplicate =
                is_recent && packet.id != 0 && ttl >= earlier.ttl && hop != earlier.hop;
            if is_duplicate && !earlier.is_repeated && flow.repeats_until <= now {
                return false;
            }
            let is_repeat = hop == earlier.hop && at != earlier.at;
            if is_repeat {
                flow.repeats_until = now + REPEAT_MEMORY;
            }
            record.is_repeated = is_repeat || earlier.is_repeated;
        }
        flow.note_hop(now, hop, ttl);
        let (bucket, tag) =
            if packet.next_id == packet.id { (bucket, tag) } else { locate(packet.next_id) };
        self.packets[bucket].insert(Admitted { tag, ..record });
        true
    }
}

impl Bucket {
    #[inline]
    fn find(&self, tag: u32) -> Option<&Admitted> {
        self.0.iter().find(|slot| slot.tag == tag && slot.ttl != 0)
    }

    /// Replaces the record of the same packet, or else the oldest record.
    #[inline]
    fn insert(&mut self, new: Admitted) {
        let mut moved = new;
        for slot in &mut self.0 {
            moved = std::mem::replace(slot, moved);
            if moved.tag == new.tag {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::types::IfId;

    /// A hop with this number has the port's own MAC.
    const OWN: u8 = 99;

    /// The verdicts on packets of one flow: milliseconds, hop, TTL, ID and content.
    fn verdicts<const N: usize>(packets: [(u64, u8, u8, u16, u64); N]) -> [bool; N] {
        let mut guard = LoopGuard::new(16);
        packets.map(|(ms, number, ttl, id, content)| {
            let hop = PreviousHop::new(Arrival::Native(IfId(0)), [number; 6]);
            let hop = if number == OWN { hop.with_own_mac() } else { hop };
            let group = "239.1.1.1".parse().unwrap();
            let header = Header { source: Ipv4Addr::new(10, 0, 0, 9), group, ttl };
            let now = Time::ZERO + Duration::from_millis(ms);
            guard.admit_packet(now, hop, &header, Identity { content, id, next_id: id })
        })
    }

    #[test]
    fn packets_that_come_round_are_stopped_whatever_their_ids() {
        for [a, b] in [[7, 8], [8, 7], [100, 40_000], [0, 0]] {
            let got = verdicts([(0, 1, 60, a, 1), (0, 1, 60, b, 2), (1, 2, 57, a, 1)]);
            assert_eq!(got, [true, true, false]);
        }
        assert_eq!(verdicts([(0, 1, 60, 7, 1), (1500, 2, 57, 7, 1)]), [true, false], "slowly");
    }

    #[test]
    fn a_rerouted_stream_loses_nothing_whatever_its_ids() {
        for [a, b, c] in [[7, 8, 9], [9, 8, 7], [100, 40_000, 101], [0, 0, 0]] {
            assert_eq!(verdicts([(0, 1, 60, a, 1), (1, 2, 57, b, 2), (2, 3, 54, c, 3)]), [true; 3]);
        }
        assert_eq!(verdicts([(0, 1, 60, 7, 1), (1, 2, 57, 8, 1)]), [true; 2], "the same payload");
    }

    #[test]
    fn a_duplicate_from_another_neighbour_does_not_open_the_way_for_a_loop() {
        let arrivals = [(1, 60), (1, 50), (2, 57), (2, 60), (2, 57)];
        let got = verdicts(arrivals.map(|(hop, ttl)| (0, hop, ttl, 0, 1)));
        assert_eq!(got, [true, true, false, true, false]);
    }

    #[test]
    fn a_numbered_packet_that_comes_by_the_old_path_and_the_new_passes_once() {
        for ttl in [60, 62] {
            let got = verdicts([(0, 1, 60, 7, 1), (5, 2, ttl, 7, 1), (6, 2, ttl, 8, 2)]);
            assert_eq!(got, [true, false, true]);
        }
        assert_eq!(verdicts([(0, 1, 60, 7, 1), (1500, 2, 60, 7, 1)]), [true, false], "a stall");
        let got = verdicts([(0, 1, 60, 7, 1), (1, 1, 60, 7, 1), (2, 2, 60, 7, 1)]);
        assert_eq!(got, [true; 3], "the sender repeats itself");
    }

    #[test]
    fn a_sender_may_repeat_itself_with_any_ttl() {
        assert_eq!(verdicts([60, 60, 30, 5, 60].map(|ttl| (1, 1, ttl, 7, 1))), [true; 5]);
    }

    /// The verdicts on one packet that arrives every millisecond, from these hops with these TTLs.
    fn identical<const N: usize>(arrivals: [(u8, u8); N]) -> [bool; N] {
        verdicts(std::array::from_fn(|ms| (ms as u64, arrivals[ms].0, arrivals[ms].1, 0, 1)))
    }

    #[test]
    fn packets_that_are_all_alike_may_take_a_longer_path_but_not_go_round() {
        let got = identical([(1, 60), (1, 60), (2, 57), (2, 57), (2, 54), (3, 54)]);
        assert_eq!(got, [true, true, true, true, false, false]);
        let got = identical([(1, 60), (1, 60), (2, 57), (1, 60), (2, 57)]);
        assert_eq!(got, [true, true, true, true, false], "the old path still works");
        assert_eq!(identical([(1, 60), (1, 60), (OWN, 59)]), [true, true, false]);
    }

    #[test]
    fn the_ports_own_mac_alone_is_no_loop() {
        assert_eq!(verdicts([(0, 1, 60, 7, 1), (1, OWN, 9, 7, 2)]), [true; 2]);
    }
}
