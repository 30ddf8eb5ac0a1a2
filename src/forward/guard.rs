//! Stops a packet that comes round again.
//!
//! No protocol can keep a bidirectional tree free of cycles at every moment: when a split LAN
//! heals, both halves have a parent before either router can hear the other. But on a tree, a
//! source's packets reach a router from one previous hop only, and the first router that a packet
//! revisits sees it come from another hop with a lower TTL. That is what the guard looks for.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Arrival, Header};
use crate::types::Time;

/// How long a packet may take to come round and still be recognised. It is also the most that a
/// sender whose IP IDs never advance can lose when its path changes twice in that time.
const MEMORY: Duration = Duration::from_millis(250);

/// Who handed a packet over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PreviousHop(u64);

impl PreviousHop {
    /// `sender` is the frame's source MAC. Where there is none, it is any value that tells
    /// neighbours apart, such as the outer source address, or zero on a link with one neighbour.
    #[inline]
    pub fn new(arrival: Arrival, sender: [u8; 6]) -> Self {
        let [a, b] = arrival.interface().map_or(u16::MAX, |id| id.0).to_ne_bytes();
        let [c, d, e, f, g, h] = sender;
        Self(u64::from_ne_bytes([a, b, c, d, e, f, g, h]))
    }
}

/// The last packet admitted from one source to one group.
#[derive(Clone, Copy)]
struct Sighting {
    source: Ipv4Addr,
    group: Ipv4Addr,
    hop: PreviousHop,
    at: Time,
    /// Set when the previous hop changes.
    contested_until: Time,
    id: u16,
    /// Whether the sender gives every packet that ID, as RFC 6864 allows with DF.
    is_constant: bool,
    ttl: u8,
}

/// A fixed-size cache of recent flows. A collision forgets a flow; it never drops a packet.
pub struct LoopGuard {
    slots: Box<[Sighting]>,
}

impl LoopGuard {
    /// A guard that remembers about `flows` flows.
    pub fn new(flows: usize) -> Self {
        let nobody = Ipv4Addr::UNSPECIFIED;
        let (hop, at) = (PreviousHop(0), Time::ZERO);
        let empty = Sighting {
            source: nobody,
            group: nobody,
            hop,
            at,
            contested_until: at,
            id: 0,
            is_constant: false,
            ttl: 0,
        };
        Self { slots: vec![empty; flows.next_power_of_two()].into() }
    }

    /// Whether to forward a packet that [`decide`](super::decide) did not drop. `id` is its IP
    /// identification: a newer packet on a new path is a reroute, not a loop.
    #[inline]
    pub fn admit(&mut self, now: Time, hop: PreviousHop, header: &Header, id: u16) -> bool {
        let (source, group) = (header.source, header.group.address());
        let key = u64::from(source.to_bits()) << 32 | u64::from(group.to_bits());
        let hash = (key ^ key >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        let last = &mut self.slots[hash as usize & (self.slots.len() - 1)];
        let is_known = (last.source, last.group) == (source, group) && now - last.at < MEMORY;
        let has_moved = is_known && last.hop != hop;
        let is_repeated = is_known && id == last.id;
        // Where IDs tell nothing, one longer path is believed. A loop would go on to a second.
        let is_newer = id.wrapping_sub(last.id).cast_signed() > 0
            || is_repeated && last.is_constant && last.contested_until <= now;
        if is_known && header.ttl < last.ttl && !is_newer {
            // While copies come from several neighbours, the last one says nothing of the others.
            return !has_moved && last.contested_until <= now;
        }
        let kept = if is_known { last.contested_until } else { Time::ZERO };
        let contested_until = if has_moved { now + MEMORY } else { kept };
        let is_constant = is_repeated && !has_moved && (last.is_constant || now > last.at);
        let ttl = header.ttl;
        *last = Sighting { source, group, hop, at: now, contested_until, id, is_constant, ttl };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::IfId;

    /// Whether a second packet passes after one from hop 1 with TTL 60 and ID 65535.
    fn second_passes(after_ms: u64, hop: u8, ttl: u8, id: u16) -> bool {
        let from = |hop| PreviousHop::new(Arrival::Native(IfId(0)), [hop; 6]);
        let group = "239.1.1.1".parse().unwrap();
        let header = |ttl| Header { source: Ipv4Addr::new(10, 0, 0, 9), group, ttl };
        let mut guard = LoopGuard::new(16);
        assert!(guard.admit(Time::ZERO, from(1), &header(60), u16::MAX));
        guard.admit(Time::ZERO + Duration::from_millis(after_ms), from(hop), &header(ttl), id)
    }

    #[test]
    fn a_packet_that_comes_round_is_stopped() {
        assert!(!second_passes(1, 2, 57, u16::MAX));
        assert!(!second_passes(1, 2, 57, u16::MAX - 20), "an older packet of the stream");
    }

    #[test]
    fn a_duplicate_from_another_neighbour_does_not_open_the_way_for_a_loop() {
        let group = "239.1.1.1".parse().unwrap();
        let mut guard = LoopGuard::new(16);
        let verdicts = [(1, 60), (1, 50), (2, 57), (2, 60), (2, 57)].map(|(hop, ttl)| {
            let header = Header { source: Ipv4Addr::new(10, 0, 0, 9), group, ttl };
            guard.admit(Time::ZERO, PreviousHop(hop), &header, 7)
        });
        assert_eq!(verdicts, [true, true, false, true, false]);
    }

    #[test]
    fn a_stream_with_a_constant_id_may_take_a_longer_path_but_not_go_round() {
        let group = "239.1.1.1".parse().unwrap();
        let (mut guard, mut now) = (LoopGuard::new(16), Time::ZERO);
        let arrivals = [(1, 60), (1, 60), (2, 57), (2, 57), (2, 54), (3, 54)];
        let verdicts = arrivals.map(|(hop, ttl)| {
            now = now + Duration::from_millis(1);
            let header = Header { source: Ipv4Addr::new(10, 0, 0, 9), group, ttl };
            guard.admit(now, PreviousHop(hop), &header, 0)
        });
        assert_eq!(verdicts, [true, true, true, true, false, false]);
    }

    #[test]
    fn a_sender_may_repeat_itself_with_any_ttl() {
        assert!(second_passes(1, 1, 60, u16::MAX));
        assert!(second_passes(1, 1, 5, u16::MAX));
    }

    #[test]
    fn a_rerouted_stream_loses_nothing() {
        assert!(second_passes(1, 2, 57, 0), "longer path, next ID");
        assert!(second_passes(1, 2, 60, u16::MAX), "equal path, constant ID");
        assert!(second_passes(250, 2, 57, u16::MAX), "longer path, constant ID");
    }
}
