//! Routers that speak to a UDP tunnel's port, but not from where any tunnel expects them.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Longer than the pause between a silent far end's HELLOs.
const MEMORY: Duration = Duration::from_secs(150);
const MOST: usize = 16;

/// One such sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stray {
    /// Where it seems to be.
    pub from: SocketAddr,
    /// The address and port of ours that it speaks to.
    pub to: SocketAddr,
}

/// The last few, the newest first.
#[derive(Default)]
pub struct Strays(Mutex<VecDeque<(Stray, Instant)>>);

impl Strays {
    /// Forgets those that spoke to this end, whose settings have changed.
    pub fn forget(&self, to: SocketAddr) {
        self.0.lock().retain(|(stray, _)| stray.to != to);
    }

    pub fn note(&self, stray: Stray) {
        let mut all = self.0.lock();
        all.retain(|(other, _)| *other != stray);
        all.truncate(MOST - 1);
        all.push_front((stray, Instant::now()));
    }

    pub fn recent(&self) -> Vec<Stray> {
        let all = self.0.lock();
        all.iter().filter(|(_, at)| at.elapsed() < MEMORY).map(|(stray, _)| *stray).collect()
    }
}
