//! A shard: the forwarding state of a share of the groups, and the queue that leads to it.
//!
//! Waking a thread costs far more than forwarding a packet. So an RX thread that finds the shard
//! free runs it itself, straight from its ring. Otherwise it copies its packets to the shard's
//! lock-free queue, for the shard's own thread. If that queue is full it waits its turn: the excess
//! then overruns the ring of the interface that brought it, where it costs nothing and harms no
//! other interface.

use std::ops::Range;
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use crossbeam::sync::{Parker, Unparker};
use parking_lot::{Mutex, MutexGuard};

use super::counters::{GroupTally, Tally};
use super::engine::Engine;
use super::packet::{Packet, recycle};
use super::shared::Shared;
use crate::sys::io::Stop;

/// The batches that can wait for one shard.
const PARCELS: usize = 16;

/// A batch that owns its bytes.
#[derive(Default)]
struct Parcel {
    bytes: Vec<u8>,
    /// Each packet, with its bytes taken out.
    packets: Vec<(Range<usize>, Packet<'static>)>,
    /// Empty; kept for its allocation.
    unpacked: Vec<Packet<'static>>,
}

pub struct Shard {
    engine: Mutex<Engine>,
    queue: ArrayQueue<(Arc<Tally>, Parcel)>,
    spare: ArrayQueue<Parcel>,
    pub unparker: Unparker,
    pub groups: Mutex<GroupTally>,
}

impl Shard {
    pub fn new(parker: &Parker) -> Self {
        let spare = ArrayQueue::new(PARCELS);
        while spare.push(Parcel::default()).is_ok() {}
        Self {
            engine: Mutex::default(),
            queue: ArrayQueue::new(PARCELS),
            spare,
            unparker: parker.unparker().clone(),
            groups: Mutex::default(),
        }
    }

    /// Has `packets` forwarded, after all that were submitted before. With `delegate`, the caller
    /// has more to do and would rather not do it itself.
    pub fn submit(
        &self,
        shared: &Shared,
        from: &Arc<Tally>,
        packets: &[Packet<'_>],
        delegate: bool,
    ) {
        if packets.is_empty() {
            return;
        }
        let free = if delegate { None } else { self.engine.try_lock() };
        if free.is_none() && self.enqueue(from, packets) {
            return;
        }
        let mut engine = free.unwrap_or_else(|| self.engine.lock());
        self.drain(shared, &mut engine);
        engine.forward(shared, from, packets, &self.groups);
    }

    fn enqueue(&self, from: &Arc<Tally>, packets: &[Packet<'_>]) -> bool {
        let Some(mut parcel) = self.spare.pop() else { return false };
        for packet in packets {
            let start = parcel.bytes.len();
            parcel.bytes.extend_from_slice(packet.bytes);
            parcel.packets.push((start..parcel.bytes.len(), Packet { bytes: &[], ..*packet }));
        }
        // The queue has room for every parcel that there is.
        let queued = self.queue.push((Arc::clone(from), parcel)).is_ok();
        self.unparker.unpark();
        queued
    }

    /// Forwards what is in the queue now.
    fn drain(&self, shared: &Shared, engine: &mut Engine) {
        for (from, mut parcel) in std::iter::from_fn(|| self.queue.pop()).take(self.queue.len()) {
            let mut packets = recycle(std::mem::take(&mut parcel.unpacked));
            let unpack = |(range, packet)| Packet { bytes: &parcel.bytes[range], ..packet };
            packets.extend(parcel.packets.drain(..).map(unpack));
            engine.forward(shared, &from, &packets, &self.groups);
            parcel.unpacked = recycle(packets);
            parcel.bytes.clear();
            let _ = self.spare.push(parcel);
        }
    }

    /// The life of the shard's own thread.
    pub fn serve(&self, shared: &Shared, parker: &Parker, stop: &Stop) {
        while !stop.is_raised() {
            if self.queue.is_empty() {
                parker.park();
            } else {
                let mut engine = self.engine.lock();
                self.drain(shared, &mut engine);
                MutexGuard::unlock_fair(engine);
            }
        }
    }
}
