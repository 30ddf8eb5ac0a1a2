//! IGMP and CBT to and from the control thread. Each interface has a bounded queue, served in turn.

use std::collections::{BTreeMap, VecDeque};

use super::counters::Counters;
use super::output::NextHop;
use super::ports::Ports;
use crate::dataplane::packet::ip;
use crate::sys::io::CbtSocket;
use crate::types::{Address, Group, IfId, is_mesh};

/// The memory that one interface's queue may take: some 35,000 joins or 2,500 full reports.
const BUDGET: usize = 4 << 20;

/// A received IGMP or CBT packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControlPacket {
    pub interface: IfId,
    /// The frame's source, on a link that has MACs.
    pub sender_mac: Option<[u8; 6]>,
    /// From the IP header on, not validated. Padding may follow.
    pub packet: Vec<u8>,
}

impl ControlPacket {
    fn cost(&self) -> usize {
        size_of::<Self>() + self.packet.len()
    }
}

/// An IGMP or CBT packet to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outgoing {
    /// The outgoing interface. Unicast without one follows the routes.
    pub interface: Option<IfId>,
    /// The neighbour's MAC, for unicast. Without one, it is resolved.
    pub mac: Option<[u8; 6]>,
    /// A whole IP packet.
    pub packet: Vec<u8>,
}

impl Outgoing {
    /// Whether this is IP-in-IP that probes the path to a core, and so must be routed as data is.
    pub(super) fn is_probe(&self) -> bool {
        self.interface.is_none() && ip::is_ipip(&self.packet)
    }
}

/// A packet's outgoing port, unless the kernel is to route it, and its next hop.
fn egress(ports: &Ports, outgoing: &Outgoing) -> Option<(Option<IfId>, NextHop)> {
    let Outgoing { interface, mac, packet } = outgoing;
    let destination = ip::has_header(packet).then(|| ip::destination(packet))?;
    let route = ports.route(destination).filter(|_| !destination.is_scoped());
    let route = route.filter(|route| interface.is_none_or(|id| id == route.interface));
    let next_hop = NextHop::Address(route.and_then(|route| route.via).unwrap_or(destination));
    let to = Group::new(destination).map(Group::mac).or(*mac).map_or(next_hop, NextHop::Mac);
    match (interface.or(route.map(|route| route.interface)), to) {
        (None, _) if destination.is_multicast() || is_mesh(destination) => None,
        (None, _) => Some((None, NextHop::Address(destination))),
        egress => Some(egress),
    }
}

/// Sends `packets` in order on each port. `portless` counts those that the kernel routes.
pub fn send(ports: &Ports, portless: &Counters, routed: &CbtSocket, packets: &[Outgoing]) {
    let mut by_port = BTreeMap::<_, Vec<_>>::new();
    for outgoing in packets {
        match egress(ports, outgoing) {
            Some((port, to)) => by_port.entry(port).or_default().push((to, &outgoing.packet[..])),
            None => portless.control_unsent.add(1),
        }
    }
    for (id, packets) in by_port {
        let port = id.and_then(|id| ports.get(id));
        let counters = port.map_or(portless, |port| &port.counters);
        let mut rest = &packets[..];
        while let Some(&(to, packet)) = rest.first() {
            let sent = match (port, id, to) {
                (Some(port), ..) => port.writer.send_many(rest).unwrap_or(0),
                (_, None, NextHop::Address(to)) => routed.send(to, None, packet).map_or(0, |()| 1),
                _ => 0,
            };
            counters.control_sent.add(sent as u64);
            counters.control_unsent.add((sent == 0).into());
            rest = &rest[sent.max(1)..];
        }
    }
}

#[derive(Default)]
struct Queue {
    packets: VecDeque<ControlPacket>,
    cost: usize,
}

/// Every interface's queue.
#[derive(Default)]
pub struct Inbox {
    queues: Vec<Queue>,
    /// The interfaces whose queues are not empty, the next to be served first.
    turns: VecDeque<IfId>,
}

impl Inbox {
    /// Returns false if the interface's queue is full.
    pub fn push(&mut self, packet: ControlPacket) -> bool {
        let id = packet.interface;
        if self.queues.len() <= id.index() {
            self.queues.resize_with(id.index() + 1, Queue::default);
        }
        let queue = &mut self.queues[id.index()];
        if queue.cost + packet.cost() > BUDGET {
            return false;
        }
        if queue.packets.is_empty() {
            self.turns.push_back(id);
        }
        queue.cost += packet.cost();
        queue.packets.push_back(packet);
        true
    }

    pub fn pop(&mut self) -> Option<ControlPacket> {
        let id = self.turns.pop_front()?;
        let queue = &mut self.queues[id.index()];
        let packet = queue.packets.pop_front()?;
        queue.cost -= packet.cost();
        if queue.packets.is_empty() {
            queue.packets.shrink_to(16);
        } else {
            self.turns.push_back(id);
        }
        Some(packet)
    }

    /// Forgets what an interface has queued.
    pub fn clear(&mut self, id: IfId) {
        self.turns.retain(|other| *other != id);
        if let Some(queue) = self.queues.get_mut(id.index()) {
            *queue = Queue::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noisy_interface_fills_only_its_own_queue_and_waits_its_turn() {
        let from =
            |id| ControlPacket { interface: IfId(id), sender_mac: None, packet: vec![0; 999] };
        let mut inbox = Inbox::default();
        let taken = (0..10_000).filter(|_| inbox.push(from(0))).count();
        assert_eq!(taken, BUDGET / from(0).cost());
        assert!(inbox.push(from(1)) && inbox.push(from(1)));
        let order: Vec<_> = (0..6).map(|_| inbox.pop().unwrap().interface.0).collect();
        assert_eq!(order, [0, 1, 0, 1, 0, 0]);
        assert!(inbox.push(from(0)), "room that was served is free again");
    }
}
