//! Decides who sends a shard's batches: the shard alone, or with helpers.

use std::collections::VecDeque;
use std::sync::Arc;

use super::batch::Batch;
use super::crew::{Crew, Tools};
use super::pace::Pace;
use super::ports::Ports;
use crate::dataplane::packet::{Frame, recycle};
use crate::types::Time;

/// The most batches, and bytes in them, that a shard may be ahead of a helper.
const MOST_BATCHES: usize = 128;
const MOST_BYTES: usize = 2 << 20;

/// The most empty batches that are kept for their allocations.
const SPARE: usize = 4;

/// One shard's way to the ports.
#[derive(Default)]
pub struct Dispatcher {
    shard: usize,
    pace: Pace,
    /// Whether any lane may still be with a helper.
    is_sharing: bool,
    /// The batches that lanes may still hold, the oldest first, and their bytes.
    lent: VecDeque<Arc<Batch>>,
    lent_bytes: usize,
    spare: Vec<Batch>,
    tools: Tools,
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
        self.pace.start(now);
    }

    /// Has `batch` sent after all earlier ones, and leaves it empty.
    pub fn send(
        &mut self,
        crew: &Crew,
        clock: impl Fn() -> Time,
        ports: &Ports,
        batch: &mut Batch,
    ) {
        let is_behind = self.pace.is_behind();
        let wanted =
            if is_behind && !crew.is_empty() { batch.outputs().len().saturating_sub(1) } else { 0 };
        self.is_sharing = wanted != 0 || self.is_sharing && !crew.recall(self.shard, ports);
        if self.is_sharing {
            let next = self.spare.pop().unwrap_or_default();
            let batch = Arc::new(std::mem::replace(batch, next));
            let wanted = wanted.min(1 + batch.copies() / 64);
            crew.share((self.shard, wanted), &batch, ports, &mut self.tools);
            self.lent_bytes += batch.frames.size();
            self.lent.push_back(batch);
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
        self.collect(crew);
        self.pace.end(clock());
    }

    /// Takes back the batches that have been sent, and waits if too many have not.
    fn collect(&mut self, crew: &Crew) {
        while let Some(oldest) = self.lent.pop_front() {
            match Arc::try_unwrap(oldest) {
                Ok(mut batch) => {
                    self.lent_bytes -= batch.frames.size();
                    batch.clear();
                    self.spare.extend((self.spare.len() < SPARE).then_some(batch));
                }
                Err(oldest) => {
                    let is_full = self.lent.len() >= MOST_BATCHES || self.lent_bytes > MOST_BYTES;
                    if is_full {
                        crew.wait_for(&oldest);
                    }
                    self.lent.push_front(oldest);
                    if !is_full {
                        return;
                    }
                }
            }
        }
    }
}
