//! Decides who sends a shard's batches: the shard alone, or together with transmit workers.

use std::collections::VecDeque;
use std::sync::Arc;

use super::batch::Batch;
use super::load::LoadMeter;
use super::ports::Ports;
use super::transmit_pool::{Scratch, TransmitPool};
use crate::dataplane::packet::{Frame, recycle};
use crate::types::Time;

/// The most batches, and bytes in them, that a shard may be ahead of a worker.
const MAX_BATCHES: usize = 128;
const MAX_BYTES: usize = 2 << 20;

/// The most empty batches that are kept for their allocations.
const SPARE: usize = 4;

/// One shard's sending state.
#[derive(Default)]
pub struct Dispatcher {
    shard: usize,
    load: LoadMeter,
    /// Whether any of the shard's lanes may still be with a worker.
    is_sharing: bool,
    /// The batches that lanes may still hold, the oldest first, and their bytes.
    in_flight: VecDeque<Arc<Batch>>,
    in_flight_bytes: usize,
    spare: Vec<Batch>,
    scratch: Scratch,
    /// Empty; kept for its allocation.
    views: Vec<Frame<'static>>,
}

impl Dispatcher {
    pub fn new(shard: usize) -> Self {
        Self { shard, ..Self::default() }
    }

    #[inline]
    pub fn is_sharing(&self) -> bool {
        self.is_sharing
    }

    /// Notes that the shard starts on some packets.
    pub fn start(&mut self, now: Time) {
        self.load.start(now);
    }

    /// Sends `batch` after all earlier ones, and leaves it empty.
    pub fn send(
        &mut self,
        pool: &TransmitPool,
        clock: impl Fn() -> Time,
        ports: &Ports,
        batch: &mut Batch,
    ) {
        let is_behind = self.load.is_behind();
        let wanted =
            if is_behind && !pool.is_empty() { batch.outputs().len().saturating_sub(1) } else { 0 };
        self.is_sharing = wanted != 0 || self.is_sharing && !pool.recall(self.shard, ports);
        if self.is_sharing {
            let next = self.spare.pop().unwrap_or_default();
            let batch = Arc::new(std::mem::replace(batch, next));
            let wanted = wanted.min(1 + batch.copies() / 64);
            pool.share((self.shard, wanted), &batch, ports, &mut self.scratch);
            self.in_flight_bytes += batch.frames.size();
            self.in_flight.push_back(batch);
        } else {
            let mut views = recycle(std::mem::take(&mut self.views));
            for (id, port) in batch.outputs().filter_map(|id| Some((id, ports.get(id)?))) {
                views.clear();
                views.extend(batch.frames_for(id));
                port.transmit(&views);
            }
            self.views = recycle(views);
            batch.clear();
        }
        self.collect(pool);
        self.load.end(clock());
    }

    /// Takes back the batches that have been sent, and waits if too many have not.
    fn collect(&mut self, pool: &TransmitPool) {
        while let Some(oldest) = self.in_flight.pop_front() {
            match Arc::try_unwrap(oldest) {
                Ok(mut batch) => {
                    self.in_flight_bytes -= batch.frames.size();
                    batch.clear();
                    self.spare.extend((self.spare.len() < SPARE).then_some(batch));
                }
                Err(oldest) => {
                    let is_full =
                        self.in_flight.len() >= MAX_BATCHES || self.in_flight_bytes > MAX_BYTES;
                    if is_full {
                        pool.wait_for(&oldest);
                    }
                    self.in_flight.push_front(oldest);
                    if !is_full {
                        return;
                    }
                }
            }
        }
    }
}
