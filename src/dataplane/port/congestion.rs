//! Detects a congested device queue, as distinct from one that drops everything on purpose.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;

use crate::dataplane::engine::Progress;

const RECENT: Duration = Duration::from_secs(2);

/// A queue is congested if it refuses frames, and later takes one again.
#[derive(Default)]
pub struct Congestion {
    has_refused: AtomicBool,
    seen_at: AtomicCell<Option<Instant>>,
}

impl Congestion {
    /// Records the outcome of sending some data.
    #[inline]
    pub fn note(&self, outcome: &io::Result<Progress>) {
        let (has_sent, has_refused) = match outcome {
            Ok(progress) => (progress.sent != 0, progress.next_failed),
            Err(error) => (false, error.raw_os_error() == Some(libc::ENOBUFS)),
        };
        if has_sent && self.has_refused.load(Relaxed) {
            self.has_refused.store(false, Relaxed);
            self.seen_at.store(Some(Instant::now()));
        }
        if has_refused {
            self.has_refused.store(true, Relaxed);
        }
    }

    /// Whether the queue has lately been full, but still draining.
    pub fn is_recent(&self) -> bool {
        self.seen_at.load().is_some_and(|at| at.elapsed() < RECENT)
    }
}
