//! Thins drop samples and upcalls on their way to the control thread: each flow gives at most one
//! in a period. A sampler has a fixed size, and takes no lock.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::SegQueue;
use portable_atomic::AtomicU64;
use rustc_hash::FxBuildHasher;

use crate::types::Time;

const PERIOD_MICROS: u64 = 250_000;
/// With this many samples waiting, or one for each slot if that is more, only a slot's very first
/// sample is queued.
const BACKLOG: usize = 1024;

/// For one interface and drop reason. Flows hash to other slots in each period, so that a busy flow
/// does not hide a slow one for long.
pub type DropSampler = Sampler<8, 1>;
/// For one shard. The protocol acts on every flow, so a flow tries many slots before it waits.
pub type UpcallSampler = Sampler<2048, 16>;

/// Samples up to `SLOTS` flows in a period. Each flow tries `PROBES` slots. A slot holds the number
/// of the period in which it was last taken, from 1, above 32 bits of the flow's hash.
pub struct Sampler<const SLOTS: usize, const PROBES: usize>([AtomicU64; SLOTS]);

impl<const SLOTS: usize, const PROBES: usize> Default for Sampler<SLOTS, PROBES> {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; SLOTS])
    }
}

impl<const SLOTS: usize, const PROBES: usize> Sampler<SLOTS, PROBES> {
    /// Queues `sample` if `flow` is due for one, and returns whether it was queued.
    #[inline]
    pub fn offer<T>(&self, queue: &SegQueue<T>, now: Time, flow: impl Hash, sample: T) -> bool {
        let period = now.as_micros() / PERIOD_MICROS + 1;
        // The hash alone is nearly linear, and would keep two flows in one slot for ever.
        let mut hashes = fastrand::Rng::with_seed(FxBuildHasher.hash_one((period, flow)));
        let mark = period << 32 | u64::from(hashes.u32(..));
        for _ in 0..PROBES {
            let slot = &self.0[hashes.usize(..SLOTS)];
            let old = slot.load(Relaxed);
            if old == mark {
                break;
            }
            if old >> 32 < period && slot.compare_exchange(old, mark, Relaxed, Relaxed).is_ok() {
                let has_room = old == 0 || queue.len() < BACKLOG.max(SLOTS);
                return has_room.then(|| queue.push(sample)).is_some();
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_busy_flow_hides_no_slow_one() {
        for slow in 1..=255 {
            let (queue, sampler) = (SegQueue::new(), DropSampler::default());
            let is_sampled = (0..800).any(|tick| {
                let now = Time::ZERO + Duration::from_millis(10 * tick);
                sampler.offer(&queue, now, 0, ());
                tick % 100 == 7 && sampler.offer(&queue, now, slow, ())
            });
            assert!(is_sampled, "flow {slow}");
        }
    }

    #[test]
    fn each_of_many_flows_gives_one_upcall_in_a_period() {
        let (queue, sampler) = (SegQueue::new(), UpcallSampler::default());
        let sampled = [0, 249, 250].map(|ms| {
            let now = Time::ZERO + Duration::from_millis(ms);
            (0..1000).filter(|flow| sampler.offer(&queue, now, flow, ())).count()
        });
        assert_eq!(sampled, [1000, 0, 1000]);
    }
}
