//! The routers that have won asserts for what the domain receives (RFC 7761 §4.6.1, §4.6.2).
//!
//! The border only looks on at these. Its own metric is infinite, so every other is acceptable.

use std::time::Duration;

use derive_where::derive_where;

use crate::protocol::border::outside::{Pair, Post};
use crate::protocol::border::timed::Timed;
use crate::types::{Family, Time};
use crate::wire::pim::Metric;

/// §4.11's Assert_Time.
pub const ASSERT_TIME: Duration = Duration::from_secs(180);

/// The winner of each (S,G) or (*,G), with its metric.
#[derive_where(Default)]
pub struct Winners<A: Family>(Timed<Pair<A>, (A, Metric)>);

impl<A: Family> Winners<A> {
    pub fn of(&self, key: Pair<A>) -> Option<A> {
        self.0.get(key).map(|(router, _)| *router)
    }

    /// What an assert is about. One for the shared tree that names a source counts for the whole
    /// group only while that source has no winner.
    pub fn subject(&self, flow @ (group, source): Pair<A>, metric: Metric) -> Option<Pair<A>> {
        let shared = (group, A::UNSPECIFIED);
        match (source.is_unspecified(), metric.is_shared) {
            (true, is_shared) => (is_shared || metric.is_infinite()).then_some(shared),
            (false, false) => Some(flow),
            (false, true) if self.of(flow).is_some() => metric.is_infinite().then_some(flow),
            (false, true) => Some(shared),
        }
    }

    /// Returns whether the winner has changed. It stays one with a worse metric, until another beats that.
    pub fn receive(&mut self, post: &mut Post<A>, key: Pair<A>, from: A, metric: Metric) -> bool {
        let old = self.0.get(key).copied();
        if metric.is_infinite() {
            return self.of(key) == Some(from) && self.0.remove(key).is_some();
        }
        // Between equal metrics, the higher address wins.
        let wins = match old {
            Some((winner, best)) => winner == from || (metric, winner) < (best, from),
            None => post.has_room(self.0.len()),
        };
        if wins {
            self.0.insert(key, post.now() + ASSERT_TIME, (from, metric));
        }
        wins && old.is_none_or(|(winner, _)| winner != from)
    }

    pub fn remove(&mut self, key: Pair<A>) {
        self.0.remove(key);
    }

    /// A neighbour has lost its state, or is gone.
    pub fn forget(&mut self, router: A) {
        for key in self.0.keys(..) {
            if self.of(key) == Some(router) {
                self.0.remove(key);
            }
        }
    }

    pub fn deadline(&self) -> Time {
        self.0.deadline()
    }

    /// Returns what has no winner any more.
    pub fn timeout(&mut self, now: Time) -> Vec<Pair<A>> {
        self.0.take_due(now).into_iter().map(|(key, _)| key).collect()
    }
}
