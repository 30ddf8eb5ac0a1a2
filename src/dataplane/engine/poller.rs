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

/// How often rings come and go.
const CHORES: Duration = Duration::from_millis(5);

/// A ring, and its way to the shards.
pub struct Station {
    pub reader: Box<dyn Reader>,
    pub intake: Intake,
    /// The station lasts for as long as this does.
    pub lease: Weak<()>,
    /// Dropped last, so that the port's own thread is the one to close its sockets.
    pub _port: Arc<Port>,
}

/// The thread's life.
pub fn poll(arrivals: &SegQueue<Station>, stop: &Stop) -> io::Result<()> {
    let mut stations = Vec::<Station>::new();
    let mut stalls = StallDetector::default();
    while !stop.is_raised() {
        stations.extend(std::iter::from_fn(|| arrivals.pop()));
        stations.retain(|station| station.lease.strong_count() != 0);
        // A reader has timers too.
        let (started, mut count) = (Instant::now(), 0);
        for Station { reader, intake, .. } in &mut stations {
            count += reader.read(intake)?;
        }
        stalls.note_read(started, count);
        let until = Instant::now() + CHORES;
        while Instant::now() < until {
            for Station { reader, intake, .. } in &mut stations {
                if reader.may_have_data() {
                    reader.read(intake)?;
                }
            }
        }
    }
    Ok(())
}
