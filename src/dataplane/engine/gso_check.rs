//! The GSO path check, which finds out which ports may send long GSO frames with DF set.
//!
//! Linux's multicast routing compares such a frame's whole length with the MTU, and drops it. So a
//! port sends them only while it is known that no such router gets them unsegmented. A thread
//! checks the devices behind the port, for as long as shards keep asking.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::sync::Parker;

use super::shared::Shared;
use crate::sys::io::{Stop, wait_readable};
use crate::sys::netlink::LinkWalker;

/// The longest GSO frame with DF on a port that has not passed the check. It fits every link that
/// can carry IPv6.
pub const SHORT_FRAME: usize = 1280;

/// The least time between checks. A verdict holds for twice as long.
const INTERVAL: Duration = Duration::from_millis(250);

/// The thread's main loop. It must be unparked after it is stopped.
pub fn run(shared: &Shared, parker: &Parker, stop: &Stop) -> io::Result<()> {
    while !stop.is_raised() {
        parker.park();
        let started = Instant::now();
        let ports = shared.ports.load_full();
        let mut walker = LinkWalker::start().ok();
        let mut is_safe =
            |index| walker.as_mut().is_some_and(|walker| walker.avoids_kernel_routers(index));
        let verdicts: Vec<_> = (ports.devices.iter())
            .filter_map(|(index, id)| Some((*index, ports.get(*id)?)))
            .filter(|(_, port)| port.long_frames.is_wanted.swap(false, Relaxed))
            .map(|(index, port)| (port, is_safe(index)))
            .collect();
        // Even with hundreds of ports, checking takes at most a tenth of a CPU.
        let interval = INTERVAL.max(started.elapsed() * 10);
        let until = (shared.now() + 2 * interval).as_micros();
        for (port, is_safe) in verdicts {
            port.long_frames.until.store(if is_safe { until } else { 0 }, Relaxed);
        }
        drop((ports, walker));
        wait_readable(&[], stop, Some(interval))?;
    }
    Ok(())
}
