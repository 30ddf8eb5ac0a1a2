//! Samples of dropped packets, for the control thread to log, explain and act on.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::queue::SegQueue;
use rustc_hash::FxBuildHasher;

use crate::forward::{DropReason, DropSample};
use crate::types::Time;

pub const REASONS: usize = DropReason::ALL.len();
/// Flows are spread over this many lanes, anew every second, so that a busy one hides no other.
const LANES: usize = 8;
/// The least time between samples of one interface, reason and lane.
const PAUSE: Duration = Duration::from_millis(250);
/// With this many waiting, only a lane's first sample is queued.
const BACKLOG: usize = 1024;

/// When each lane of an interface may next give a sample. Zero if it never has.
#[derive(Default)]
pub struct Sampler([[AtomicU64; LANES]; REASONS]);

/// The samples that wait for the control thread.
#[derive(Default)]
pub struct DropSamples(SegQueue<DropSample<IpAddr>>);

impl DropSamples {
    /// Queues `sample` if it is due, and returns whether it was.
    #[inline]
    pub fn offer(&self, sampler: &Sampler, now: Time, sample: DropSample<IpAddr>) -> bool {
        // The hash alone is nearly linear, and would keep two flows in one lane for ever.
        let key = FxBuildHasher.hash_one((now.as_micros() >> 20, sample.source, sample.group));
        let lane = fastrand::Rng::with_seed(key).usize(..LANES);
        let slot = &sampler.0[sample.reason as usize][lane];
        let due = slot.load(Relaxed);
        let wanted = now.as_micros() >= due
            && slot.compare_exchange(due, (now + PAUSE).as_micros(), Relaxed, Relaxed).is_ok()
            && (due == 0 || self.0.len() < BACKLOG);
        if wanted {
            self.0.push(sample);
        }
        wanted
    }

    pub fn pop(&self) -> Option<DropSample<IpAddr>> {
        self.0.pop()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Group;

    #[test]
    fn a_busy_flow_hides_no_slow_one() {
        let sample = |last| DropSample {
            reason: DropReason::TtlExpired,
            interface: None,
            mac: None,
            source: [10, 0, 0, 1].into(),
            group: Group::new([239, 1, 1, last].into()).unwrap(),
        };
        for slow in 1..=255 {
            let (drop_samples, sampler) = (DropSamples::default(), Sampler::default());
            let is_sampled = (0..800).any(|tick| {
                let now = Time::ZERO + Duration::from_millis(10 * tick);
                drop_samples.offer(&sampler, now, sample(0));
                tick % 100 == 7 && drop_samples.offer(&sampler, now, sample(slow))
            });
            assert!(is_sampled, "239.1.1.{slow}");
        }
    }
}
