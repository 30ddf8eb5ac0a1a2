//! A shard: the forwarding state of a share of the groups, and the queue that leads to it.
//!
//! Waking a thread costs far more than forwarding a packet. So an RX thread that finds the shard
//! free runs it itself, straight from its ring. Otherwise it copies its packets to the shard's
//! lock-free queue, for the shard's own thread. If that queue is full it waits its turn: the excess
//! then overruns the ring of the interface that brought it, where it costs nothing and harms no
//! other interface.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crossbeam::queue::ArrayQueue;
use crossbeam::sync::{Parker, Unparker};
use parking_lot::{Mutex, MutexGuard};

use super::counters::{Counters, FamilyCounters, GroupCounters, GroupCounts};
use super::forward::Pipeline;
use super::shared::{Shared, unknown_flow};
use super::stall::{self, STALE_AFTER};
use crate::dataplane::packet::{Packet, ip, recycle};
use crate::forward::DropReason;
use crate::forward::flows::Flows;
use crate::sys::io::Stop;
use crate::types::{Address, Dual, Family, Group, Time};

/// The batches that can wait for one shard.
const QUEUE_LENGTH: usize = 16;

/// A batch this long shows that the RX thread is not keeping up alone.
const BACKLOG: usize = 32;

/// A copy of a batch, which can wait in the queue after the RX ring has moved on.
#[derive(Default)]
struct OwnedBatch {
    bytes: Vec<u8>,
    /// Each packet, with its range in `bytes` in place of its own slice.
    packets: Vec<(Range<usize>, Packet<'static>)>,
    /// Empty; kept for its allocation.
    unpacked: Vec<Packet<'static>>,
}

struct Shard {
    pipeline: Mutex<Pipeline>,
    queue: ArrayQueue<(Arc<Counters>, Instant, OwnedBatch)>,
    spare: ArrayQueue<OwnedBatch>,
    unparker: Unparker,
    groups: Mutex<Dual<FamilyCounters>>,
    flows: Arc<Mutex<Flows>>,
}

#[cold]
fn drop_stale(shared: &Shared, from: &Counters, packets: &[Packet<'_>]) {
    packets.iter().for_each(|packet| from.dropped[DropReason::Stale as usize].add(packet.amount()));
    // A stall hits every flow of the port, so the sample names none.
    shared.sample(from, shared.now(), DropReason::Stale, unknown_flow());
}

impl Shard {
    fn new((index, parker): (usize, &Parker)) -> Self {
        let (spare, flows) = (ArrayQueue::new(QUEUE_LENGTH), Arc::default());
        while spare.push(OwnedBatch::default()).is_ok() {}
        Self {
            pipeline: Mutex::new(Pipeline::new(index, Arc::clone(&flows))),
            queue: ArrayQueue::new(QUEUE_LENGTH),
            spare,
            unparker: parker.unparker().clone(),
            groups: Mutex::default(),
            flows,
        }
    }

    /// Forwards or queues `packets`, after all that were submitted before. With `delegate`, the
    /// caller has more to do, and prefers to leave them to the shard's own thread.
    fn submit(
        &self,
        shared: &Shared,
        from: &Arc<Counters>,
        packets: &[Packet<'_>],
        delegate: bool,
    ) {
        if packets.is_empty() {
            return;
        }
        if stall::is_stale() {
            return drop_stale(shared, from, packets);
        }
        let free = if delegate { None } else { self.pipeline.try_lock() };
        if free.is_none() && self.enqueue(from, packets) {
            return;
        }
        let mut pipeline = free.unwrap_or_else(|| self.pipeline.lock());
        let deadline = pipeline.deadline();
        self.drain(shared, &mut pipeline);
        pipeline.forward(shared, from, packets, &self.groups);
        if pipeline.deadline() < deadline {
            self.unparker.unpark();
        }
    }

    fn enqueue(&self, from: &Arc<Counters>, packets: &[Packet<'_>]) -> bool {
        let Some(mut owned) = self.spare.pop() else { return false };
        for packet in packets {
            let start = owned.bytes.len();
            owned.bytes.extend_from_slice(packet.bytes);
            owned.packets.push((start..owned.bytes.len(), Packet { bytes: &[], ..*packet }));
        }
        // The queue has room for every spare batch.
        let queued = self.queue.push((Arc::clone(from), Instant::now(), owned)).is_ok();
        self.unparker.unpark();
        queued
    }

    /// Forwards what is in the queue now.
    fn drain(&self, shared: &Shared, pipeline: &mut Pipeline) {
        let queued = std::iter::from_fn(|| self.queue.pop()).take(self.queue.len());
        for (from, queued_at, mut owned) in queued {
            let mut packets = recycle(std::mem::take(&mut owned.unpacked));
            let unpack = |(range, packet)| Packet { bytes: &owned.bytes[range], ..packet };
            packets.extend(owned.packets.drain(..).map(unpack));
            if queued_at.elapsed() > STALE_AFTER {
                drop_stale(shared, &from, &packets);
            } else {
                pipeline.forward(shared, &from, &packets, &self.groups);
            }
            owned.unpacked = recycle(packets);
            owned.bytes.clear();
            let _ = self.spare.push(owned);
        }
    }

    /// The main loop of the shard's own thread. It also ends the waits of the mesh's datagrams.
    fn serve(&self, shared: &Shared, parker: &Parker, stop: &Stop) {
        while !stop.is_raised() {
            let mut pipeline = self.pipeline.lock();
            self.drain(shared, &mut pipeline);
            if pipeline.deadline() <= shared.now() {
                pipeline.release(shared, &self.groups);
            }
            let deadline = pipeline.deadline();
            MutexGuard::unlock_fair(pipeline);
            match deadline {
                _ if !self.queue.is_empty() => {}
                Time::NEVER => parker.park(),
                _ => parker.park_timeout(deadline - shared.now()),
            }
        }
    }
}

/// All shards.
pub struct Shards(Box<[Shard]>);

impl Shards {
    /// Makes a shard for each parker, which its thread will sleep on.
    pub fn new(parkers: &[Parker]) -> Self {
        Self(parkers.iter().enumerate().map(Shard::new).collect())
    }

    /// The index of the shard that serves `group`.
    #[inline]
    fn index(&self, group: impl Address) -> usize {
        let hash = group.digest().wrapping_mul(0x9e37_79b1);
        ((u64::from(hash) * self.0.len() as u64) >> 32) as usize
    }

    /// Gives each shard its share of `batch`.
    pub fn dispatch(
        &self,
        shared: &Shared,
        counters: &Arc<Counters>,
        batch: &[Packet<'_>],
        spare: &mut Vec<Packet<'static>>,
    ) {
        if let [only] = &*self.0 {
            return only.submit(shared, counters, batch, false);
        }
        let mut share = recycle(std::mem::take(spare));
        for (index, shard) in self.0.iter().enumerate() {
            share.clear();
            let is_own = |packet: &&Packet| self.index(ip::destination(packet.bytes)) == index;
            share.extend(batch.iter().filter(is_own));
            shard.submit(shared, counters, &share, batch.len() >= BACKLOG);
        }
        *spare = recycle(share);
    }

    pub fn serve(&self, index: usize, shared: &Shared, parker: &Parker, stop: &Stop) {
        self.0[index].serve(shared, parker, stop);
    }

    /// Each shard's table of flows.
    pub fn flows(&self) -> impl ExactSizeIterator<Item = &Mutex<Flows>> {
        self.0.iter().map(|shard| &*shard.flows)
    }

    pub fn wake_all(&self) {
        self.0.iter().for_each(|shard| shard.unparker.unpark());
    }

    /// Sums what `read` finds on each shard that counts for `group`. A relayed packet counts for
    /// its carrier group, but on the shard of the group that it arrived with.
    pub fn counts<A: Family>(
        &self,
        group: Group<A>,
        read: impl Fn(&mut GroupCounters<A>) -> GroupCounts,
    ) -> GroupCounts {
        let own = self.index(group.address());
        let mut sum = GroupCounts::default();
        for shard in if group.is_carrier() { &self.0[..] } else { &self.0[own..=own] } {
            sum.add(read(A::half_mut(&mut shard.groups.lock())));
        }
        sum
    }
}
