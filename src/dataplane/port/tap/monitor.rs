//! Polls netlink for what a TAP device's descriptor does not tell: its MTU, and the frames that the
//! kernel dropped because the device's queue was full.
//!
//! The monitor has a thread of its own, since a netlink query can block for longer than it takes
//! the device's queue to fill.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use portable_atomic::AtomicU64;

use crate::sys::io::{Stop, TapDevice, wait_readable};
use crate::sys::netlink::{LinkQuery, LinkReport};

const PERIOD: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Readings {
    /// 0 until it is known.
    mtu: AtomicU32,
    drops: AtomicU64,
}

pub struct Monitor {
    readings: Arc<Readings>,
    stop: Arc<Stop>,
    thread: Option<JoinHandle<()>>,
}

fn report(query: &LinkQuery, device: &TapDevice) -> Option<LinkReport> {
    let (name, mac) = device.identity().ok()?;
    // Once the device has moved, another device here may have its name.
    let find = |namespace| query.link(&name, namespace).filter(|link| link.mac == mac);
    if let Some(link) = find(None) {
        return Some(link);
    }
    let namespace = device.namespace().ok()?;
    query.link(&name, Some(namespace.as_fd())).filter(|link| link.mac == mac)
}

impl Monitor {
    pub fn start(device: Arc<TapDevice>) -> io::Result<Self> {
        let (query, stop) = (LinkQuery::open()?, Arc::new(Stop::new()?));
        let readings = Arc::<Readings>::default();
        let (shared, signal) = (Arc::clone(&readings), Arc::clone(&stop));
        let thread = thread::Builder::new().name("tap-monitor".into()).spawn(move || {
            let mut last_drops = None;
            while !signal.is_raised() {
                if let Some(LinkReport { mtu, tx_dropped, .. }) = report(&query, &device) {
                    // Drops from before this port was opened are not counted.
                    let before = last_drops.replace(tx_dropped).unwrap_or(tx_dropped);
                    shared.drops.fetch_add(tx_dropped.saturating_sub(before), Relaxed);
                    shared.mtu.store(mtu, Relaxed);
                }
                if wait_readable(&[], &signal, Some(PERIOD)).is_err() {
                    thread::sleep(PERIOD);
                }
            }
        })?;
        Ok(Self { readings, stop, thread: Some(thread) })
    }

    pub fn mtu(&self) -> Option<u32> {
        Some(self.readings.mtu.load(Relaxed)).filter(|mtu| *mtu != 0)
    }

    /// How many frames the kernel has dropped since the last call.
    pub fn take_drops(&self) -> u64 {
        self.readings.drops.swap(0, Relaxed)
    }
}

impl Drop for Monitor {
    /// Waits for the thread, which keeps the device open. A new device may need its name.
    fn drop(&mut self) {
        self.stop.raise();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
