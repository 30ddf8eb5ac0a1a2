//! The data plane's threads: how they start, wait and end.

use std::io;
use std::os::fd::BorrowedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::intake::Intake;
use super::shared::Shared;
use super::stall::StallDetector;
use crate::sys::io::{Stop, wait_readable};

/// The longest that an RX thread spins for more packets before it sleeps.
const SPIN: Duration = Duration::from_micros(50);

/// The time between polls. Each takes the ring's next slot from the cache of the CPU that fills it.
const POLL_INTERVAL: Duration = Duration::from_micros(5);

/// The receiving half of a port. It gets a thread of its own.
pub trait Reader: Send {
    /// Hands at most one batch to `intake`, without blocking, and returns how many packets it read.
    /// An error is fatal to the router, so a link that is merely down must not return one.
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize>;

    /// The thread sleeps until one of these is readable.
    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]>;

    /// The longest that the thread may sleep, for a reader with timers.
    fn max_sleep(&self) -> Option<Duration> {
        None
    }

    /// False if `read` would surely find no data. It must be cheap: the thread spins on it.
    fn may_have_data(&self) -> bool {
        true
    }

    /// Hands its receive rings to the busy-polling thread, and keeps its other work.
    fn take_rings(&mut self) -> Vec<Box<dyn Reader>> {
        Vec::new()
    }
}

/// A thread whose failure is reported to the control thread. Dropping this asks the thread to end.
pub struct Worker {
    /// The thread owns the signal, so that its descriptor is closed as soon as the thread ends.
    stop: Weak<Stop>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub(super) fn spawn(
        shared: &Arc<Shared>,
        name: &str,
        work: impl FnOnce(&Arc<Shared>, &Stop) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let (shared, signal) = (Arc::clone(shared), Arc::new(Stop::new()?));
        let stop = Arc::downgrade(&signal);
        let name = name.escape_debug().to_string();
        let thread = thread::Builder::new().name(name.clone()).spawn(move || {
            let cause = match catch_unwind(AssertUnwindSafe(|| work(&shared, &signal))) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => format!("failed: {error}"),
                Err(_) => "panicked".to_owned(),
            };
            let _ = shared.failure.set(format!("the data plane's thread {name} {cause}"));
            (shared.wake)();
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }

    /// Asks the thread to end.
    pub fn stop(&self) {
        if let Some(stop) = self.stop.upgrade() {
            stop.raise();
        }
    }

    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits for the end of a thread that has been stopped.
    pub fn join(mut self) {
        // A panic was caught and reported inside.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

fn pause() {
    let start = Instant::now();
    // This lets the sender run, should it share our CPU.
    thread::yield_now();
    while start.elapsed() < POLL_INTERVAL {
        std::hint::spin_loop();
    }
}

/// An RX thread's main loop.
pub fn receive(reader: &mut dyn Reader, intake: &mut Intake, stop: &Stop) -> io::Result<()> {
    let (mut spin, mut idle_since) = (Duration::ZERO, None);
    let mut stalls = StallDetector::default();
    while !stop.is_raised() {
        let started = Instant::now();
        let count = reader.read(intake)?;
        stalls.note_read(started, count);
        if count != 0 {
            spin = idle_since.take().map_or(spin, |since| next_spin(spin, started - since));
            continue;
        }
        let since = *idle_since.get_or_insert(started);
        let spinning = || since.elapsed() < spin;
        if spinning() {
            pause();
            while !reader.may_have_data() && spinning() {
                pause();
            }
        } else {
            wait_readable(&reader.sources(), stop, Some(stalls.allow_sleep(reader.max_sleep())))?;
        }
    }
    Ok(())
}

/// Spinning pays only if the next packet comes soon, and the last gaps are the best guess at that.
fn next_spin(last: Duration, gap: Duration) -> Duration {
    if gap < 2 * SPIN { (2 * gap + POLL_INTERVAL).max(last * 7 / 8).min(SPIN) } else { last / 2 }
}
