//! Keeps data that has waited through a stall from being sent late.
//!
//! While a router is stopped, the kernel goes on filling its queues, and its neighbours take over.
//! The queued data has then been delivered already, or is too old to be of use. Not every queue has
//! timestamps, so an RX thread measures the time between its own reads: after a long gap,
//! everything that waits is stale.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The longest that data may wait. Added to `LONGEST_SLEEP`, this is how long a router on the
/// default timers can be stopped before its neighbours replace it.
pub const STALE_AFTER: Duration = Duration::from_millis(1250);
/// An RX thread sleeps no longer, since a stall within a sleep cannot be seen.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// The first sleep after data is shorter, since a stall is most likely to hit a stream there.
const FIRST_SLEEP: Duration = Duration::from_millis(250);
/// A flooded queue is never empty, but after this long its stale packets have all been discarded.
const LONGEST_DISCARD: Duration = Duration::from_millis(500);

thread_local! {
    /// Kept for each thread, because one thread may read for many ports.
    static FRESH_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Whether what this thread has just read may have waited through a stall.
#[inline]
pub fn is_stale() -> bool {
    FRESH_UNTIL.get().is_some_and(|until| until < Instant::now())
}

/// An RX thread's record of when it has read its queues.
#[derive(Default)]
pub struct StallDetector {
    discarding_since: Option<Instant>,
    has_read: bool,
}

impl StallDetector {
    /// A read that began at `started` has found `count` packets.
    #[inline]
    pub fn note_read(&mut self, started: Instant, count: usize) {
        self.has_read |= count != 0;
        let was_in_time = FRESH_UNTIL.get().is_none_or(|until| started <= until);
        if was_in_time
            || count == 0
            || started - *self.discarding_since.get_or_insert(started) > LONGEST_DISCARD
        {
            self.discarding_since = None;
            FRESH_UNTIL.set(Some(started + STALE_AFTER));
        }
    }

    /// How long the thread may sleep now, within its reader's `limit`. The sleep is not a stall.
    pub fn allow_sleep(&mut self, limit: Option<Duration>) -> Duration {
        let longest = if std::mem::take(&mut self.has_read) { FIRST_SLEEP } else { LONGEST_SLEEP };
        let sleep = limit.map_or(longest, |limit| limit.min(longest));
        FRESH_UNTIL.set(FRESH_UNTIL.get().map(|until| until + sleep));
        sleep
    }
}
