//! With `poll: busy`, one thread watches every port's receive ring and never sleeps.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam::queue::SegQueue;

use super::intake::Intake;
use super::ports::Port;
use super::stall::StallDetector;
use super::worker::Reader;
use crate::sys::io::Stop;

/// How often the thread picks up new rings, drops closed ones, and runs the readers' timers.
const UPKEEP_INTERVAL: Duration = Duration::from_millis(5);

/// A receive ring, with its intake.
pub struct PolledRing {
    pub reader: Box<dyn Reader>,
    pub intake: Intake,
    /// The ring is polled for as long as the port's RX thread holds this.
    pub lease: Weak<()>,
    /// Dropped last, so that the port's own thread is the one to close its sockets.
    pub _port: Arc<Port>,
}

/// The thread's main loop.
pub fn poll(new_rings: &SegQueue<PolledRing>, stop: &Stop) -> io::Result<()> {
    let mut rings = Vec::<PolledRing>::new();
    let mut stalls = StallDetector::default();
    while !stop.is_raised() {
        rings.extend(std::iter::from_fn(|| new_rings.pop()));
        rings.retain(|ring| ring.lease.strong_count() != 0);
        // Every reader is called, with or without data, since it may have timers.
        let (started, mut count) = (Instant::now(), 0);
        for PolledRing { reader, intake, .. } in &mut rings {
            count += reader.read(intake)?;
        }
        stalls.note_read(started, count);
        let until = Instant::now() + UPKEEP_INTERVAL;
        while Instant::now() < until {
            for PolledRing { reader, intake, .. } in &mut rings {
                if reader.may_have_data() {
                    reader.read(intake)?;
                }
            }
        }
    }
    Ok(())
}
