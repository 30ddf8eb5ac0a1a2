//! The data plane's threads: how they start, wait and end.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::intake::Intake;
use super::link::Reader;
use super::shared::Shared;
use crate::sys::io::{Stop, wait_readable};

/// How long an RX thread looks for more before it sleeps, while packets come at least this close.
const SPIN: Duration = Duration::from_micros(50);

/// The time between looks. Each takes the ring's next slot out of the cache of the CPU that fills it.
const REST: Duration = Duration::from_micros(5);

/// A thread whose death is reported.
pub struct Worker {
    stop: Arc<Stop>,
    thread: JoinHandle<()>,
}

impl Worker {
    pub fn spawn(
        shared: &Arc<Shared>,
        name: &str,
        work: impl FnOnce(&Arc<Shared>, &Stop) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let stop = Arc::new(Stop::new()?);
        let (shared, signal) = (Arc::clone(shared), Arc::clone(&stop));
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
        Ok(Self { stop, thread })
    }

    /// Asks the thread to end.
    pub fn stop(&self) {
        self.stop.raise();
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits for the end of a thread that has been stopped.
    pub fn join(self) {
        // A panic was caught and reported inside.
        let _ = self.thread.join();
    }
}

fn rest() {
    let start = Instant::now();
    // This lets the sender run, should it share our CPU.
    thread::yield_now();
    while start.elapsed() < REST {
        std::hint::spin_loop();
    }
}

/// The life of an RX thread.
pub fn receive(reader: &mut dyn Reader, intake: &mut Intake, stop: &Stop) -> io::Result<()> {
    // Spinning pays only if the next packet comes soon, and the last gap is the best guess at that.
    let mut dense = false;
    let mut idle_since = None;
    while !stop.is_raised() {
        let started = Instant::now();
        if reader.read(intake)? != 0 {
            dense = idle_since.take().is_none_or(|since| started - since < 2 * SPIN);
            continue;
        }
        let since = *idle_since.get_or_insert(started);
        let spinning = || dense && since.elapsed() < SPIN;
        if spinning() {
            rest();
            while !reader.may_have_data() && spinning() {
                rest();
            }
        } else {
            wait_readable(&reader.sources(), stop, reader.patience())?;
        }
    }
    Ok(())
}
