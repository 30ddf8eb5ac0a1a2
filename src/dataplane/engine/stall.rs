//! Keeps data that has waited through a stall from being sent late.
//!
//! While a router is stopped, the kernel goes on filling its queues, and its neighbours take over.
//! What it then finds there has been delivered already, or is too old to be of use. Not every queue
//! has timestamps, so a reading thread goes by its own absence: after a long one, all that waits is
//! stale.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The longest that data may wait. With the longest sleep, it is as long as a router on the default
/// timers can be stopped before its neighbours replace it.
pub const STALE_AFTER: Duration = Duration::from_millis(1250);
/// A reading thread sleeps no longer, since a stall within a sleep cannot be seen.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// The same for the first sleep after data, which is where a stall finds a flowing stream.
const FIRST_SLEEP: Duration = Duration::from_millis(250);
/// A flooded queue is never empty, but after this long all that it held has been discarded.
const LONGEST_DISCARD: Duration = Duration::from_millis(500);

thread_local! {
    /// It belongs to the thread, because one thread may read for many ports.
    static FRESH_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Whether what this thread has just read may have waited through a stall.
#[inline]
pub fn is_stale() -> bool {
    FRESH_UNTIL.get().is_some_and(|until| until < Instant::now())
}

/// A reading thread's record of when it has looked at its queues.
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

    /// How long the thread may sleep now, if its reader has this `patience`. That time is no stall.
    pub fn allow_sleep(&mut self, patience: Option<Duration>) -> Duration {
        let longest = if std::mem::take(&mut self.has_read) { FIRST_SLEEP } else { LONGEST_SLEEP };
        let sleep = patience.map_or(longest, |patience| patience.min(longest));
        FRESH_UNTIL.set(FRESH_UNTIL.get().map(|until| until + sleep));
        sleep
    }
}
