//! A shard: the forwarding state of a share of the groups, and the queue that leads to it.
//!
//! Waking a thread costs far more than forwarding a packet. So an RX thread that finds the shard
//! free runs it itself, straight from its ring. Otherwise it copies its packets to the shard's
//! lock-free queue, for the shard's own thread. If that queue is full it waits its turn: the excess
//! then overruns the ring of the interface that brought it, where it costs nothing and harms no
//! other interface.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crossbeam::queue::ArrayQueue;
use crossbeam::sync::{Parker, Unparker};
use parking_lot::{Mutex, MutexGuard};

use super::forward::Pipeline;
use super::shared::Shared;
use super::stall::{self, STALE_AFTER};
use super::tally::{GroupCounts, GroupTallies, GroupTally, Tally};
use crate::dataplane::packet::{Packet, ip, recycle};
use crate::forward::DropReason;
use crate::sys::io::Stop;
use crate::types::{Address, Dual, Family, Group};

/// The batches that can wait for one shard.
const PARCELS: usize = 16;

/// A batch this long shows that the RX thread is not keeping up alone.
const BACKLOG: usize = 32;

/// A batch that owns its bytes.
#[derive(Default)]
struct Parcel {
    bytes: Vec<u8>,
    /// Each packet, with its bytes taken out.
    packets: Vec<(Range<usize>, Packet<'static>)>,
    /// Empty; kept for its allocation.
    unpacked: Vec<Packet<'static>>,
}

struct Shard {
    pipeline: Mutex<Pipeline>,
    queue: ArrayQueue<(Arc<Tally>, Instant, Parcel)>,
    spare: ArrayQueue<Parcel>,
    unparker: Unparker,
    groups: Mutex<Dual<GroupTallies>>,
}

#[cold]
fn drop_stale(shared: &Shared, from: &Tally, packets: &[Packet<'_>]) {
    packets.iter().for_each(|packet| from.dropped[DropReason::Stale as usize].add(packet.amount()));
    // A stall hits every flow of the port, so the sample names none.
    let flow = (Ipv4Addr::UNSPECIFIED.into(), <Group>::FIRST.any(), None);
    shared.sample(from, shared.now(), DropReason::Stale, flow);
}

impl Shard {
    fn new((index, parker): (usize, &Parker)) -> Self {
        let spare = ArrayQueue::new(PARCELS);
        while spare.push(Parcel::default()).is_ok() {}
        Self {
            pipeline: Mutex::new(Pipeline::new(index)),
            queue: ArrayQueue::new(PARCELS),
            spare,
            unparker: parker.unparker().clone(),
            groups: Mutex::default(),
        }
    }

    /// Has `packets` forwarded, after all that were submitted before. With `delegate`, the caller
    /// has more to do and would rather not do it itself.
    fn submit(&self, shared: &Shared, from: &Arc<Tally>, packets: &[Packet<'_>], delegate: bool) {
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
        self.drain(shared, &mut pipeline);
        pipeline.forward(shared, from, packets, &self.groups);
    }

    fn enqueue(&self, from: &Arc<Tally>, packets: &[Packet<'_>]) -> bool {
        let Some(mut parcel) = self.spare.pop() else { return false };
        for packet in packets {
            let start = parcel.bytes.len();
            parcel.bytes.extend_from_slice(packet.bytes);
            parcel.packets.push((start..parcel.bytes.len(), Packet { bytes: &[], ..*packet }));
        }
        // The queue has room for every parcel that there is.
        let queued = self.queue.push((Arc::clone(from), Instant::now(), parcel)).is_ok();
        self.unparker.unpark();
        queued
    }

    /// Forwards what is in the queue now.
    fn drain(&self, shared: &Shared, pipeline: &mut Pipeline) {
        for (from, queued_at, mut parcel) in
            std::iter::from_fn(|| self.queue.pop()).take(self.queue.len())
        {
            let mut packets = recycle(std::mem::take(&mut parcel.unpacked));
            let unpack = |(range, packet)| Packet { bytes: &parcel.bytes[range], ..packet };
            packets.extend(parcel.packets.drain(..).map(unpack));
            if queued_at.elapsed() > STALE_AFTER {
                drop_stale(shared, &from, &packets);
            } else {
                pipeline.forward(shared, &from, &packets, &self.groups);
            }
            parcel.unpacked = recycle(packets);
            parcel.bytes.clear();
            let _ = self.spare.push(parcel);
        }
    }

    /// The life of the shard's own thread.
    fn serve(&self, shared: &Shared, parker: &Parker, stop: &Stop) {
        while !stop.is_raised() {
            if self.queue.is_empty() {
                parker.park();
            } else {
                let mut pipeline = self.pipeline.lock();
                self.drain(shared, &mut pipeline);
                MutexGuard::unlock_fair(pipeline);
            }
        }
    }
}

/// All shards.
pub struct Shards(Box<[Shard]>);

impl Shards {
    /// One for each parker, which its thread will sleep on.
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
        tally: &Arc<Tally>,
        batch: &[Packet<'_>],
        spare: &mut Vec<Packet<'static>>,
    ) {
        if let [only] = &*self.0 {
            return only.submit(shared, tally, batch, false);
        }
        let mut share = recycle(std::mem::take(spare));
        for (index, shard) in self.0.iter().enumerate() {
            share.clear();
            share.extend(
                batch.iter().filter(|packet| self.index(ip::destination(packet.bytes)) == index),
            );
            shard.submit(shared, tally, &share, batch.len() >= BACKLOG);
        }
        *spare = recycle(share);
    }

    pub fn serve(&self, index: usize, shared: &Shared, parker: &Parker, stop: &Stop) {
        self.0[index].serve(shared, parker, stop);
    }

    pub fn wake_all(&self) {
        self.0.iter().for_each(|shard| shard.unparker.unpark());
    }

    /// Sums what `read` finds on each shard that counts for a group. A relayed packet counts for its
    /// carrier, on the shard of the group that it came with.
    pub fn counts<A: Family>(
        &self,
        group: Group<A>,
        read: impl Fn(&mut GroupTally<A>) -> GroupCounts,
    ) -> GroupCounts {
        let own = self.index(group.address());
        let mut sum = GroupCounts::default();
        for shard in if group.is_carrier() { &self.0[..] } else { &self.0[own..=own] } {
            sum.add(read(A::half_mut(&mut shard.groups.lock())));
        }
        sum
    }
}
