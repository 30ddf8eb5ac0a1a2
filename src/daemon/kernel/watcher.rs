//! Follows the kernel's links, addresses and routes on a thread of its own, since a dump of a large
//! routing table takes longer than the control thread may pause.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use parking_lot::Mutex;

use crate::dataplane::Wake;
use crate::sys::netlink::{Monitor, Snapshot};

/// The kernel notifies of a link before it updates the link's routes, so one more dump follows.
const SETTLE: Duration = Duration::from_millis(100);

/// The newest snapshot that the control thread has not seen.
pub struct Watcher(Arc<Mutex<Option<io::Result<Snapshot>>>>);

impl Watcher {
    /// Starts the thread. Also returns the first snapshot.
    pub fn start(wake: Wake, has_ipv6: bool) -> io::Result<(Self, Snapshot)> {
        let mut monitor = Monitor::open(has_ipv6)?;
        let first = monitor.snapshot()?;
        let slot = Arc::new(Mutex::new(None));
        let watcher = Self(Arc::clone(&slot));
        thread::Builder::new().name("netlink".into()).spawn(move || {
            let post = |result| {
                *slot.lock() = Some(result);
                wake();
            };
            let outcome =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| watch(monitor, &post)));
            post(Err(outcome.unwrap_or_else(|_| io::Error::other("its thread panicked"))));
        })?;
        Ok((watcher, first))
    }

    pub fn poll(&self) -> Result<Option<Snapshot>> {
        self.0.lock().take().transpose().context("cannot follow links and routes any more")
    }
}

fn watch(mut monitor: Monitor, post: &dyn Fn(io::Result<Snapshot>)) -> io::Error {
    let mut limit = None;
    loop {
        match monitor.wait(limit) {
            Ok(has_changed) => limit = has_changed.then_some(SETTLE),
            Err(error) => return error,
        }
        let start = Instant::now();
        match monitor.snapshot() {
            Ok(snapshot) => post(Ok(snapshot)),
            Err(error) => return error,
        }
        // Under constant churn, dumps take at most half of a CPU.
        thread::sleep(start.elapsed());
    }
}
