//! Sending. Messages that come by the thousand are paced per link; the others leave at once.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::link::LinkKind;
use super::{Counter, Refusal, Router};
use crate::types::{IfId, Time, TreeKey};
use crate::wire::cbt::{self, ALL_CBT_ROUTERS, Message};
use crate::wire::igmp;
use crate::wire::ipv4::{CBT, IGMP, Packet};

/// Packets a second, and in one burst, that a neighbour's queues are trusted to take.
const RATE: u64 = 50_000;
const BURST: u64 = 256;
/// How often a backlog is served.
pub(super) const PACE: Duration = Duration::from_millis(2);
/// The TTL of messages that cross unicast routers.
pub(super) const ROUTED_TTL: u8 = 64;

/// A packet to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// Where it leaves. `None` leaves that to unicast routing.
    pub interface: Option<IfId>,
    /// The neighbour or group that gets it there.
    pub next_hop: Ipv4Addr,
    /// The whole IP packet.
    pub packet: Vec<u8>,
}

/// A token bucket that starts full.
#[derive(Default)]
pub(super) struct Tokens {
    /// In millionths of a token.
    spent: u64,
    at: Time,
}

impl Tokens {
    pub fn take(&mut self, now: Time, rate: u64, burst: u64) -> bool {
        let earned = ((now - self.at).as_micros() as u64).saturating_mul(rate);
        (self.spent, self.at) = (self.spent.saturating_sub(earned), now);
        let has_one = self.spent + 1_000_000 <= burst * 1_000_000;
        self.spent += if has_one { 1_000_000 } else { 0 };
        has_one
    }
}

struct Queued {
    source: Ipv4Addr,
    destination: Ipv4Addr,
    message: Message,
}

/// What waits to leave one link.
#[derive(Default)]
pub(super) struct Outbox {
    /// ECHO_REPLYs. They go first, so that building trees never costs existing ones.
    replies: VecDeque<Queued>,
    /// Joins, acks, quits and flushes, whose order matters.
    changes: VecDeque<Queued>,
    tokens: Tokens,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty() && self.changes.is_empty()
    }

    /// Whether what is queued now will have to wait.
    pub fn is_congested(&self) -> bool {
        self.changes.len() as u64 > BURST
    }

    /// Forgets replies that a newer set replaces.
    pub fn discard_replies(&mut self) {
        self.replies.clear();
    }

    fn pop(&mut self) -> Option<Queued> {
        let next = self.replies.pop_front().or_else(|| self.changes.pop_front());
        if self.changes.is_empty() {
            self.changes.shrink_to(16);
        }
        next
    }
}

impl Router {
    /// Queues a message about a tree.
    pub(super) fn queue(&mut self, id: IfId, destination: Ipv4Addr, message: Message) {
        self.queue_from(id, self.links[id].address, destination, message);
    }

    pub(super) fn queue_from(
        &mut self,
        id: IfId,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        message: Message,
    ) {
        let outbox = &mut self.links[id].outbox;
        let is_reply = matches!(message, Message::EchoReply { .. });
        let queue = if is_reply { &mut outbox.replies } else { &mut outbox.changes };
        if queue.len() > self.config.limits.groups * 2 + 1024 {
            return self.refuse(Some(id), None, Refusal::BacklogLimit);
        }
        queue.push_back(Queued { source, destination, message });
        self.backlog.insert(id);
    }

    /// Queues a FLUSH_TREE, or adds the tree to one that is last in the queue.
    pub(super) fn queue_flush(&mut self, id: IfId, tree: TreeKey) {
        let link = &mut self.links[id];
        let is_channel = |tree| matches!(tree, TreeKey::Channel(_));
        match link.outbox.changes.back_mut() {
            Some(Queued { message: Message::Flush(trees), .. })
                if is_channel(trees[0]) == is_channel(tree)
                    && trees.len() < cbt::list_capacity(tree, link.spec.mtu) =>
            {
                trees.push(tree);
            }
            _ => self.queue(id, ALL_CBT_ROUTERS, Message::Flush(vec![tree])),
        }
    }

    /// Sends to a neighbour or to all of them, ahead of what is queued.
    pub(super) fn send(&mut self, id: IfId, destination: Ipv4Addr, message: &Message) {
        self.send_from(id, self.links[id].address, destination, message);
    }

    /// [`send`](Self::send) for a message that stands for another, which is counted in its place.
    pub(super) fn send_uncounted(&mut self, id: IfId, destination: Ipv4Addr, message: &Message) {
        self.emit(id, self.links[id].address, destination, message);
    }

    fn send_from(&mut self, id: IfId, source: Ipv4Addr, destination: Ipv4Addr, message: &Message) {
        self.count(Some(id), Counter::Sent(message.into()));
        self.emit(id, source, destination, message);
    }

    fn emit(&mut self, id: IfId, source: Ipv4Addr, destination: Ipv4Addr, message: &Message) {
        let (destination, ttl) = match self.links[id].kind {
            LinkKind::Tunnel(remote) => (remote, ROUTED_TTL),
            _ => (destination, 1),
        };
        let packet = Packet { source, destination, protocol: CBT, ttl, payload: &message.encode() };
        self.transmit(Some(id), destination, &packet);
    }

    pub(super) fn send_igmp(&mut self, id: IfId, destination: Ipv4Addr, message: &igmp::Message) {
        let (link, payload) = (&self.links[id], &message.encode());
        // Hosts that filter by the way back would refuse a borrowed address (RFC 9776 §4.2.14).
        let is_named = link.spec.addresses.contains(&link.address)
            || matches!(message, igmp::Message::Msnip(_));
        let source = if is_named { link.address } else { Ipv4Addr::UNSPECIFIED };
        let packet = Packet { source, destination, protocol: IGMP, ttl: 1, payload };
        self.count(Some(id), Counter::Sent(message.into()));
        self.transmit(Some(id), destination, &packet);
    }

    pub(super) fn transmit(
        &mut self,
        interface: Option<IfId>,
        next_hop: Ipv4Addr,
        packet: &Packet,
    ) {
        self.transmits.push_back(Transmit { interface, next_hop, packet: packet.encode() });
    }

    /// Sends what is queued on a link: all of it, or what the pace allows.
    pub(super) fn drain(&mut self, id: IfId, paced: bool) {
        while !self.links[id].outbox.is_empty() {
            let outbox = &mut self.links[id].outbox;
            if paced && !outbox.tokens.take(self.now, RATE, BURST) {
                return;
            }
            if let Some(Queued { source, destination, message }) = outbox.pop() {
                self.send_from(id, source, destination, &message);
            }
        }
        self.backlog.remove(&id);
    }

    /// The next packet to send. Call it until it returns `None`.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        if self.transmits.is_empty() {
            self.transmits.shrink_to(BURST as usize * 2);
            for id in self.backlog.clone() {
                self.drain(id, true);
            }
        }
        self.transmits.pop_front()
    }
}
