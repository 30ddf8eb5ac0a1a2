//! The callers with a wrong key or another version, remembered to explain why they get no answer.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use crate::types::Time;
use crate::wire::mesh::Rejection;

const MOST: usize = 8;
/// During a change of keys a router tries both in turn. This long after one, it has tried the other.
const GRACE: Duration = Duration::from_secs(1);
/// How long a wrong key is told of.
const MEMORY: Duration = Duration::from_secs(10);

struct Stranger {
    endpoint: SocketAddr,
    why: Rejection,
    first_at: Time,
    last_at: Time,
}

/// The newest is last.
#[derive(Default)]
pub struct Strangers(VecDeque<Stranger>);

impl Strangers {
    pub fn note(&mut self, now: Time, endpoint: SocketAddr, why: Rejection) {
        let known = self.0.iter().position(|known| known.endpoint.ip() == endpoint.ip());
        let known = known.and_then(|at| self.0.remove(at)).filter(|old| now - old.last_at < MEMORY);
        self.0.drain(..self.0.len().saturating_sub(MOST - 1));
        let first_at = known.map_or(now, |old| old.first_at);
        self.0.push_back(Stranger { endpoint, why, first_at, last_at: now });
    }

    /// A handshake with this endpoint has succeeded.
    pub fn forget(&mut self, endpoint: SocketAddr) {
        self.0.retain(|stranger| stranger.endpoint != endpoint);
    }

    /// Those that have called lately, and have had no other key to try.
    pub fn current(&self, now: Time) -> impl Iterator<Item = (SocketAddr, Rejection)> {
        let counts = move |it: &&Stranger| now - it.first_at >= GRACE && now - it.last_at < MEMORY;
        self.0.iter().filter(counts).map(|stranger| (stranger.endpoint, stranger.why))
    }
}
