//! The senders of handshake initiations with a wrong key or another version. They get no response,
//! so they are remembered for the log and for `explain`.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use crate::types::Time;
use crate::wire::mesh::Rejection;

const MAX_SENDERS: usize = 8;
/// During a key change, a router tries both keys in turn. Within this time it has tried the other.
const KEY_CHANGE_GRACE: Duration = Duration::from_secs(1);
/// How long a sender is reported after its last initiation.
const FORGET_AFTER: Duration = Duration::from_secs(10);

struct RejectedSender {
    endpoint: SocketAddr,
    reason: Rejection,
    first_at: Time,
    last_at: Time,
}

/// The newest is last.
#[derive(Default)]
pub struct RejectedSenders(VecDeque<RejectedSender>);

impl RejectedSenders {
    pub fn note(&mut self, now: Time, endpoint: SocketAddr, reason: Rejection) {
        let position = self.0.iter().position(|known| known.endpoint.ip() == endpoint.ip());
        let known = position.and_then(|at| self.0.remove(at));
        let known = known.filter(|old| now - old.last_at < FORGET_AFTER);
        self.0.drain(..self.0.len().saturating_sub(MAX_SENDERS - 1));
        let first_at = known.map_or(now, |old| old.first_at);
        self.0.push_back(RejectedSender { endpoint, reason, first_at, last_at: now });
    }

    /// Forgets an endpoint, because a handshake with it has succeeded.
    pub fn forget(&mut self, endpoint: SocketAddr) {
        self.0.retain(|sender| sender.endpoint != endpoint);
    }

    /// The senders that were rejected lately, and for too long to have another key left to try.
    pub fn current(&self, now: Time) -> impl Iterator<Item = (SocketAddr, Rejection)> {
        let is_current = move |sender: &&RejectedSender| {
            now - sender.first_at >= KEY_CHANGE_GRACE && now - sender.last_at < FORGET_AFTER
        };
        self.0.iter().filter(is_current).map(|sender| (sender.endpoint, sender.reason))
    }
}
