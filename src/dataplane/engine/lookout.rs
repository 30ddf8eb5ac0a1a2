//! Finds out which ports may send long GSO frames with DF set.
//!
//! Linux's multicast routing compares such a frame's whole length with the MTU, and drops it. So a
//! port sends them only while it is known that no such router gets them uncut. A thread looks, for
//! as long as shards keep asking.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::sync::Parker;

use super::shared::Shared;
use crate::sys::io::{Stop, wait_readable};
use crate::sys::netlink::Survey;

/// The longest such frame that goes anywhere else. It fits the links that a router may have beyond,
/// if they can carry IPv6.
pub const SHORT_FRAME: usize = 1280;

/// The least time between looks. An answer holds for twice as long.
const PAUSE: Duration = Duration::from_millis(250);

/// The thread's life. It must be unparked after it is stopped.
pub fn watch(shared: &Shared, parker: &Parker, stop: &Stop) -> io::Result<()> {
    while !stop.is_raised() {
        parker.park();
        let started = Instant::now();
        let ports = shared.ports.load_full();
        let mut survey = Survey::start().ok();
        let all = ports.devices.iter().filter_map(|(index, id)| Some((*index, ports.get(*id)?)));
        let verdicts: Vec<_> = all
            .filter(|(_, port)| port.long_frames.is_wanted.swap(false, Relaxed))
            .map(|(index, port)| (port, survey.as_mut().is_some_and(|s| s.spares_routers(index))))
            .collect();
        // With hundreds of ports, looking takes at most a tenth of a CPU.
        let pause = PAUSE.max(started.elapsed() * 10);
        let until = (shared.now() + 2 * pause).as_micros();
        for (port, is_safe) in verdicts {
            port.long_frames.until.store(if is_safe { until } else { 0 }, Relaxed);
        }
        drop((ports, survey));
        wait_readable(&[], stop, Some(pause))?;
    }
    Ok(())
}
