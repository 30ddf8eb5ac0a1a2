//! ARP packets (RFC 826), and a bounded neighbour cache that holds packets until they can be sent.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use pnet::packet::arp::{ArpHardwareTypes, ArpOperations, ArpPacket, MutableArpPacket};
use pnet::packet::ethernet::EtherTypes;
use rustc_hash::FxHashMap;

use super::Mac;

const MAX_NEIGHBORS: usize = 4096;
/// The most bytes that may wait for replies, over all neighbours.
const MAX_HELD: usize = 1 << 20;
/// How long a reply stays valid. A neighbour that is still in use is then probed again.
const LIFETIME: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(500);
const MAX_PROBES: u8 = 3;

/// A request or reply for IPv4 over Ethernet.
pub struct Arp {
    pub is_request: bool,
    pub sender: (Mac, Ipv4Addr),
    pub target: Ipv4Addr,
}

pub fn parse(bytes: &[u8]) -> Option<Arp> {
    let view = ArpPacket::new(bytes)?;
    let is_supported = view.get_hardware_type() == ArpHardwareTypes::Ethernet
        && view.get_protocol_type() == EtherTypes::Ipv4
        && (view.get_hw_addr_len(), view.get_proto_addr_len()) == (6, 4)
        && view.get_sender_hw_addr().is_unicast();
    is_supported.then(|| Arp {
        is_request: view.get_operation() == ArpOperations::Request,
        sender: (view.get_sender_hw_addr().octets(), view.get_sender_proto_addr()),
        target: view.get_target_proto_addr(),
    })
}

/// A reply if the target's MAC is given, and else a request.
pub fn encode(sender: (Mac, Ipv4Addr), target_mac: Option<Mac>, target: Ipv4Addr) -> [u8; 28] {
    let mut bytes = [0; 28];
    let mut view = MutableArpPacket::new(&mut bytes).expect("a packet fits");
    view.set_hardware_type(ArpHardwareTypes::Ethernet);
    view.set_protocol_type(EtherTypes::Ipv4);
    view.set_hw_addr_len(6);
    view.set_proto_addr_len(4);
    view.set_operation(target_mac.map_or(ArpOperations::Request, |_| ArpOperations::Reply));
    view.set_sender_hw_addr(sender.0.into());
    view.set_sender_proto_addr(sender.1);
    view.set_target_hw_addr(target_mac.unwrap_or_default().into());
    view.set_target_proto_addr(target);
    bytes
}

/// What becomes of a packet for a neighbour.
#[derive(Debug, PartialEq, Eq)]
pub enum Resolution {
    Known(Mac),
    /// The packet is held, and the caller must send a request.
    Ask,
    /// The packet is held, and a request has been sent already.
    Waiting,
    NoRoom,
}

struct Neighbor {
    mac: Option<Mac>,
    /// When to probe the neighbour again, or to forget it.
    due: Instant,
    /// The requests sent since its last reply.
    probes: u8,
    /// Whether a packet was sent to it since its last reply.
    is_used: bool,
    held: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Cache {
    neighbors: FxHashMap<IpAddr, Neighbor>,
    held_bytes: usize,
}

impl Cache {
    pub fn resolve(&mut self, now: Instant, address: IpAddr, packet: &[u8]) -> Resolution {
        let is_new = match self.neighbors.get_mut(&address) {
            Some(Neighbor { mac: Some(mac), is_used, .. }) => {
                *is_used = true;
                return Resolution::Known(*mac);
            }
            known => known.is_none(),
        };
        let is_full = is_new && self.neighbors.len() >= MAX_NEIGHBORS;
        if is_full || self.held_bytes + packet.len() > MAX_HELD {
            return Resolution::NoRoom;
        }
        self.held_bytes += packet.len();
        let new =
            Neighbor { mac: None, due: now + RETRY, probes: 1, is_used: true, held: Vec::new() };
        self.neighbors.entry(address).or_insert(new).held.push(packet.to_vec());
        if is_new { Resolution::Ask } else { Resolution::Waiting }
    }

    /// Records the MAC of a neighbour that is being resolved, and returns the packets held for it.
    /// Unsolicited entries are not kept, so no host can fill the cache.
    pub fn learn(&mut self, now: Instant, (mac, address): (Mac, IpAddr)) -> Vec<Vec<u8>> {
        let Some(neighbor) = self.neighbors.get_mut(&address) else { return Vec::new() };
        let (due, held) = (now + LIFETIME, Vec::new());
        let new = Neighbor { mac: Some(mac), due, probes: 0, is_used: false, held };
        let held = std::mem::replace(neighbor, new).held;
        self.held_bytes -= held.iter().map(Vec::len).sum::<usize>();
        held
    }

    /// Returns the neighbours to probe again, and how many held packets were dropped.
    pub fn tick(&mut self, now: Instant) -> (Vec<IpAddr>, u64) {
        let (mut to_probe, mut lost) = (Vec::new(), 0);
        self.neighbors.retain(|address, neighbor| {
            if neighbor.due > now {
                return true;
            }
            if neighbor.is_used && neighbor.probes < MAX_PROBES {
                (neighbor.due, neighbor.probes) = (now + RETRY, neighbor.probes + 1);
                to_probe.push(*address);
                return true;
            }
            self.held_bytes -= neighbor.held.iter().map(Vec::len).sum::<usize>();
            lost += neighbor.held.len() as u64;
            false
        });
        (to_probe, lost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 9, 0, 2));

    #[test]
    fn packets_wait_for_the_answer_and_a_neighbor_in_use_is_asked_again() {
        let (mut cache, now) = (Cache::default(), Instant::now());
        assert_eq!(cache.resolve(now, PEER, b"one"), Resolution::Ask);
        assert_eq!(cache.resolve(now, PEER, b"two"), Resolution::Waiting);
        assert_eq!(cache.learn(now, ([2; 6], PEER)), [b"one", b"two"]);
        assert_eq!(cache.resolve(now, PEER, b""), Resolution::Known([2; 6]));
        assert_eq!(cache.tick(now + LIFETIME), (vec![PEER], 0));
        assert_eq!(cache.resolve(now + LIFETIME, PEER, b""), Resolution::Known([2; 6]));
        cache.learn(now + LIFETIME, ([4; 6], PEER));
        assert_eq!(
            cache.tick(now + LIFETIME * 2),
            (vec![], 0),
            "one that is not in use is forgotten"
        );
        assert!(cache.neighbors.is_empty());
    }

    #[test]
    fn a_neighbor_that_never_answers_holds_bounded_memory_for_a_bounded_time() {
        let (mut cache, now) = (Cache::default(), Instant::now());
        let fits = |_: &u32| cache.resolve(now, PEER, &[0; 1024]) != Resolution::NoRoom;
        assert_eq!((0..2000).filter(fits).count(), 1024);
        let ticks = [1, 2, 3].map(|count| cache.tick(now + RETRY * count));
        assert_eq!(ticks, [(vec![PEER], 0), (vec![PEER], 0), (vec![], 1024)]);
        assert_eq!(cache.resolve(now, PEER, &[0; 1024]), Resolution::Ask);
    }
}
