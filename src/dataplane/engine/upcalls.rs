//! Tells the control thread of each flow that is sighted, a few times a second.

use std::net::IpAddr;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use rustc_hash::FxHashSet;

use crate::forward::Upcall;
use crate::types::Time;

/// A flow is told of once in this time.
const PERIOD: Duration = Duration::from_millis(250);
/// How many flows a shard tells of in a period, and how many sightings may wait.
const MOST: usize = 2048;

/// The sightings that wait for the control thread.
pub struct Upcalls(ArrayQueue<Upcall<IpAddr>>);

impl Default for Upcalls {
    fn default() -> Self {
        Self(ArrayQueue::new(MOST))
    }
}

impl Upcalls {
    pub fn pop(&self) -> Option<Upcall<IpAddr>> {
        self.0.pop()
    }
}

/// The flows that one shard has told of in this period.
#[derive(Default)]
pub struct Spotter {
    told: FxHashSet<Upcall<IpAddr>>,
    until: Time,
}

impl Spotter {
    /// Queues `upcall` if it is due, and returns whether it was.
    pub fn offer(&mut self, queue: &Upcalls, now: Time, upcall: Upcall<IpAddr>) -> bool {
        if self.until <= now {
            self.told.clear();
            self.until = now + PERIOD;
        }
        self.told.len() < MOST && self.told.insert(upcall) && queue.0.push(upcall).is_ok()
    }
}
