//! The Assert winners for the flows that the domain receives (RFC 7761 §4.6.1, §4.6.2).
//!
//! The border sends no Assert for these flows. Its own metric is infinite, so any other one wins.

use std::time::Duration;

use derive_where::derive_where;

use crate::protocol::border::outside::{Pair, Upstream};
use crate::protocol::border::timer_map::TimerMap;
use crate::types::{Family, Time};
use crate::wire::pim::Metric;

/// §4.11's Assert_Time.
pub const ASSERT_TIME: Duration = Duration::from_secs(180);

/// The winner of each (S,G) or (*,G), with its metric.
#[derive_where(Default)]
pub struct Winners<A: Family>(TimerMap<Pair<A>, (A, Metric)>);

impl<A: Family> Winners<A> {
    pub fn of(&self, key: Pair<A>) -> Option<A> {
        self.0.get(key).map(|(router, _)| *router)
    }

    /// The (S,G) or (*,G) that an Assert applies to. An Assert with the RPT bit that names a source
    /// applies to (*,G) only while that source has no winner.
    pub fn subject(&self, flow @ (group, source): Pair<A>, metric: Metric) -> Option<Pair<A>> {
        let shared = (group, A::UNSPECIFIED);
        match (source.is_unspecified(), metric.is_shared) {
            (true, is_shared) => (is_shared || metric.is_infinite()).then_some(shared),
            (false, false) => Some(flow),
            (false, true) if self.of(flow).is_some() => metric.is_infinite().then_some(flow),
            (false, true) => Some(shared),
        }
    }

    /// Returns whether the winner changed. A winner whose metric worsens stays until it is beaten.
    pub fn receive(
        &mut self,
        iface: &mut Upstream<A>,
        key: Pair<A>,
        from: A,
        metric: Metric,
    ) -> bool {
        let old = self.0.get(key).copied();
        if metric.is_infinite() {
            return self.of(key) == Some(from) && self.0.remove(key).is_some();
        }
        // Between equal metrics, the higher address wins.
        let wins = match old {
            Some((winner, best)) => winner == from || (metric, winner) < (best, from),
            None => iface.has_room(self.0.len()),
        };
        if wins {
            self.0.insert(key, iface.now() + ASSERT_TIME, (from, metric));
        }
        wins && old.is_none_or(|(winner, _)| winner != from)
    }

    pub fn remove(&mut self, key: Pair<A>) {
        self.0.remove(key);
    }

    /// Drops the wins of a neighbour that has restarted or is gone.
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

    /// Returns the pairs whose Assert timer has expired.
    pub fn timeout(&mut self, now: Time) -> Vec<Pair<A>> {
        self.0.take_due(now).into_iter().map(|(key, _)| key).collect()
    }
}
