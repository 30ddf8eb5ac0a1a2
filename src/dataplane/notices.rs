//! Samples of dropped packets, for the control thread to log, explain and act on.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::queue::SegQueue;

use super::counters::REASONS;
use crate::forward::Notice;
use crate::types::Time;

/// Groups are spread over this many lanes, so that a busy one does not hide all the others.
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
pub struct Notices(SegQueue<Notice>);

impl Notices {
    /// Queues `notice` if it is due, and returns whether it was.
    #[inline]
    pub fn offer(&self, sampler: &Sampler, now: Time, notice: Notice) -> bool {
        let lane = notice.group.address().octets().iter().fold(0, |lane, octet| lane ^ octet);
        let slot = &sampler.0[notice.reason as usize][usize::from(lane) % LANES];
        let due = slot.load(Relaxed);
        let wanted = now.as_micros() >= due
            && slot.compare_exchange(due, (now + PAUSE).as_micros(), Relaxed, Relaxed).is_ok()
            && (due == 0 || self.0.len() < BACKLOG);
        if wanted {
            self.0.push(notice);
        }
        wanted
    }

    pub fn pop(&self) -> Option<Notice> {
        self.0.pop()
    }
}
