//! Records routers that send to a UDP tunnel's port from an address that no tunnel expects.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Longer than the pause between a silent far end's HELLOs.
const LIFETIME: Duration = Duration::from_secs(150);
const MAX_STRAYS: usize = 16;

/// An unexpected sender on a UDP tunnel's port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stray {
    /// The source address and port of its datagrams.
    pub from: SocketAddr,
    /// The local address and port that it sends to.
    pub to: SocketAddr,
}

/// The last few unexpected senders, the newest first.
#[derive(Default)]
pub struct Strays(Mutex<VecDeque<(Stray, Instant)>>);

impl Strays {
    /// Forgets the senders to this local end, for when its settings have changed.
    pub fn forget(&self, to: SocketAddr) {
        self.0.lock().retain(|(stray, _)| stray.to != to);
    }

    pub fn note(&self, stray: Stray) {
        let mut strays = self.0.lock();
        strays.retain(|(other, _)| *other != stray);
        strays.truncate(MAX_STRAYS - 1);
        strays.push_front((stray, Instant::now()));
    }

    pub fn recent(&self) -> Vec<Stray> {
        let strays = self.0.lock();
        strays.iter().filter(|(_, at)| at.elapsed() < LIFETIME).map(|(stray, _)| *stray).collect()
    }
}
