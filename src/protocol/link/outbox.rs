//! Send queues. Tree messages come by the thousand, so are paced per link. Others leave at once.

use std::collections::{BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use derive_where::derive_where;

use super::by_link::ByLink;
use super::state::{Link, LinkKind};
use crate::protocol::env::{Counter, Env, Refusal};
use crate::types::TokenBucket;
use crate::types::{Family, IfId, Time, TreeKey};
use crate::wire::cbt::{self, Message, all_routers};
use crate::wire::igmp;
use crate::wire::ip::{CBT, IGMP, Packet};

/// Packets a second, and in one burst, that a neighbour's queues are trusted to take.
const RATE: u64 = 50_000;
const BURST: u64 = 256;
/// How often a backlog is served.
const PACING_INTERVAL: Duration = Duration::from_millis(2);
/// The TTL of messages that cross unicast routers.
pub const ROUTED_TTL: u8 = 64;

/// A packet to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit<A: Family = Ipv4Addr> {
    /// Where it leaves. `None` leaves that to unicast routing.
    pub interface: Option<IfId>,
    /// The neighbour or group that the frame is addressed to.
    pub next_hop: A,
    /// The whole IP packet.
    pub packet: Vec<u8>,
}

struct Queued<A: Family> {
    source: A,
    destination: A,
    message: Message<A>,
}

/// What waits to leave one link.
#[derive_where(Default)]
struct Queues<A: Family> {
    /// ECHO_REPLYs. They go first, so that building trees never costs existing ones.
    replies: VecDeque<Queued<A>>,
    /// Joins, acks, quits and flushes, whose order matters.
    changes: VecDeque<Queued<A>>,
    tokens: TokenBucket,
}

impl<A: Family> Queues<A> {
    fn is_empty(&self) -> bool {
        self.replies.is_empty() && self.changes.is_empty()
    }

    fn pop(&mut self) -> Option<Queued<A>> {
        let next = self.replies.pop_front().or_else(|| self.changes.pop_front());
        if self.changes.is_empty() {
            self.changes.shrink_to(16);
        }
        next
    }
}

/// All that waits to leave the router.
#[derive_where(Default)]
pub struct Outbox<A: Family> {
    ready: VecDeque<Transmit<A>>,
    queues: ByLink<Queues<A>>,
    /// The links whose queues are not empty.
    backlog: BTreeSet<IfId>,
}

impl<A: Family> Outbox<A> {
    /// Gives a link empty queues.
    pub(super) fn open(&mut self, id: IfId) {
        self.queues.set(id, Some(Queues::default()));
        self.backlog.remove(&id);
    }

    pub fn deadline(&self, now: Time) -> Time {
        if self.backlog.is_empty() { Time::NEVER } else { now + PACING_INTERVAL }
    }

    /// Whether what is queued on a link now will have to wait.
    pub fn is_congested(&self, id: IfId) -> bool {
        self.queues[id].changes.len() as u64 > BURST
    }

    /// Forgets replies that a newer set replaces.
    pub fn discard_replies(&mut self, id: IfId) {
        self.queues[id].replies.clear();
    }

    /// Queues a message about a tree.
    pub fn queue(
        &mut self,
        env: &mut Env<A>,
        id: IfId,
        source: A,
        destination: A,
        message: Message<A>,
    ) {
        let queues = &mut self.queues[id];
        let is_reply = matches!(message, Message::EchoReply { .. });
        let queue = if is_reply { &mut queues.replies } else { &mut queues.changes };
        if queue.len() > env.config.limits.groups * 2 + 1024 {
            return env.refuse(Some(id), None, Refusal::BacklogLimit);
        }
        queue.push_back(Queued { source, destination, message });
        self.backlog.insert(id);
    }

    /// Queues a FLUSH_TREE, or adds the tree to one that is last in the queue.
    pub fn queue_flush(&mut self, env: &mut Env<A>, link: &Link<A>, tree: TreeKey<A>) {
        let is_channel = |tree| matches!(tree, TreeKey::Channel(_));
        match self.queues[link.id].changes.back_mut() {
            Some(Queued { message: Message::Flush(trees), .. })
                if is_channel(trees[0]) == is_channel(tree)
                    && trees.len() < cbt::list_capacity(tree, link.spec.mtu) =>
            {
                trees.push(tree);
            }
            _ => self.queue(env, link.id, link.address, all_routers(), Message::Flush(vec![tree])),
        }
    }

    /// Sends to a neighbour or to all of them, ahead of what is queued.
    pub fn send(&mut self, env: &mut Env<A>, link: &Link<A>, destination: A, message: &Message<A>) {
        env.count(Some(link.id), Counter::Sent(message.into()));
        self.emit(link, link.address, destination, message);
    }

    /// Sends without counting, for callers that count the message themselves.
    pub fn emit(&mut self, link: &Link<A>, source: A, to: A, message: &Message<A>) {
        let (destination, ttl) = match link.kind {
            LinkKind::Tunnel(remote) => (remote, ROUTED_TTL),
            _ => (to, 1),
        };
        let packet = Packet { source, destination, protocol: CBT, ttl, payload: &message.encode() };
        self.transmit(Some(link.id), destination, &packet);
    }

    pub fn send_igmp(
        &mut self,
        env: &mut Env<A>,
        link: &Link<A>,
        to: A,
        message: &igmp::Message<A>,
    ) {
        // Hosts with a reverse-path filter would refuse a borrowed address (RFC 9776 §4.2.14).
        let has_source = A::IS_V6
            || link.spec.addresses.contains(&link.address)
            || matches!(message, igmp::Message::Msnip(_));
        let source = if has_source { link.address } else { A::UNSPECIFIED };
        let payload = &message.encode();
        let packet = Packet { source, destination: to, protocol: IGMP, ttl: 1, payload };
        env.count(Some(link.id), Counter::Sent(message.into()));
        self.transmit(Some(link.id), to, &packet);
    }

    pub fn transmit(&mut self, interface: Option<IfId>, next_hop: A, packet: &Packet<A>) {
        self.push(Transmit { interface, next_hop, packet: packet.encode() });
    }

    pub fn push(&mut self, transmit: Transmit<A>) {
        self.ready.push_back(transmit);
    }

    /// Sends what is queued on a link: all of it, or what the pace allows.
    pub(super) fn drain(&mut self, env: &mut Env<A>, link: &Link<A>, paced: bool) {
        while !self.queues[link.id].is_empty() {
            let queues = &mut self.queues[link.id];
            if paced && !queues.tokens.take(env.now, RATE, BURST) {
                return;
            }
            if let Some(Queued { source, destination, message }) = queues.pop() {
                env.count(Some(link.id), Counter::Sent((&message).into()));
                self.emit(link, source, destination, &message);
            }
        }
        self.backlog.remove(&link.id);
    }

    pub(super) fn poll(
        &mut self,
        env: &mut Env<A>,
        links: &ByLink<Link<A>>,
    ) -> Option<Transmit<A>> {
        if self.ready.is_empty() {
            self.ready.shrink_to(BURST as usize * 2);
            for id in self.backlog.clone() {
                self.drain(env, &links[id], true);
            }
        }
        self.ready.pop_front()
    }
}
