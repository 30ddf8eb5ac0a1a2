//! Schedules DVMRP route reports, periodic and flash (draft-ietf-idmr-dvmrp-v3-11 §3.4).
//!
//! The domain's prefixes have metric 1. Every learned route is sent back with poison reverse, which
//! tells its neighbour that this router depends on it for the data.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use derive_where::derive_where;

use super::routes::Routes;
use crate::protocol::border::outside::Upstream;
use crate::types::{Family, Net, Time};
use crate::wire::dvmrp::{INFINITY, Message, SIZES};
use crate::wire::ip::HEADER;

/// Every report fits MTU 576, also in a tunnel.
const ROUTES_PER_REPORT: usize = (576 - 2 * HEADER - SIZES.0) / SIZES.1;
/// At most `BURST` reports are sent at once, and the next burst follows after `PAUSE`.
const BURST: usize = 16;
const PAUSE: Duration = Duration::from_millis(20);
/// Beyond this many changes, a full report replaces the flash update.
const MAX_CHANGES: usize = 4096;

#[derive_where(Default)]
pub struct Reports<A: Family> {
    /// The domain's prefixes, sorted.
    advertised: Vec<Net<A>>,
    changed: BTreeSet<Net<A>>,
    /// The prefixes that are due. Each metric is looked up only when its report is sent.
    queue: VecDeque<Net<A>>,
    full_at: Time,
    /// Whether the next full report is for a new neighbour, and so is repeated soon.
    is_first: bool,
    flash_at: Time,
    quiet_until: Time,
}

impl<A: Family> Reports<A> {
    /// Schedules a full report for a new neighbour.
    pub fn start(&mut self, now: Time) {
        (self.full_at, self.is_first) = (now, true);
    }

    /// Schedules a flash update for routes that have changed.
    pub fn mark_changed(&mut self, prefixes: impl IntoIterator<Item = Net<A>>) {
        for prefix in prefixes {
            if self.changed.len() < MAX_CHANGES {
                self.changed.insert(prefix);
            } else {
                self.full_at = self.full_at.min(self.flash_at);
            }
        }
    }

    pub fn advertise(&mut self, prefixes: Vec<Net<A>>) {
        let [old, new] =
            [&self.advertised, &prefixes].map(|list| BTreeSet::from_iter(list.iter().copied()));
        if old != new {
            self.mark_changed(&old ^ &new);
            // No delay: the outside drops the domain's packets until it has the route.
            (self.advertised, self.flash_at) = (prefixes, Time::ZERO);
        }
    }

    pub fn deadline(&self) -> Time {
        let flash = if self.changed.is_empty() { Time::NEVER } else { self.flash_at };
        if self.queue.is_empty() {
            self.full_at.min(flash).max(self.quiet_until)
        } else {
            self.quiet_until
        }
    }

    /// Returns the reports to send.
    pub fn timeout(&mut self, iface: &Upstream<A>, routes: &Routes<A>) -> Vec<Message<A>> {
        let (now, period) = (iface.now(), iface.period());
        if self.deadline() > now {
            return Vec::new();
        }
        if self.queue.is_empty() {
            let mut due = std::mem::take(&mut self.changed);
            if self.full_at <= now {
                due.extend(self.advertised.iter().copied().chain(routes.prefixes()));
                self.full_at =
                    now + if std::mem::take(&mut self.is_first) { period / 12 } else { period };
            } else {
                self.flash_at = now + period / 12;
            }
            self.queue.extend(due);
        }
        self.quiet_until = now + PAUSE;
        let metric = |prefix| match routes.get(prefix) {
            _ if self.advertised.binary_search(&prefix).is_ok() => 1,
            route => INFINITY + route.map_or(0, |route| route.metric),
        };
        let count = self.queue.len().min(BURST * ROUTES_PER_REPORT);
        pack(self.queue.drain(..count).map(|prefix| (prefix, metric(prefix))).collect())
    }

    /// The reports that withdraw every route.
    pub fn withdrawals(&self, routes: &Routes<A>) -> Vec<Message<A>> {
        let prefixes = self.advertised.iter().copied().chain(routes.prefixes());
        pack(prefixes.map(|prefix| (prefix, INFINITY)).collect())
    }
}

/// Packs routes into reports, grouped by mask with the longest first.
fn pack<A: Family>(mut routes: Vec<(Net<A>, u8)>) -> Vec<Message<A>> {
    routes.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
    routes.chunks(ROUTES_PER_REPORT).map(|chunk| Message::Report(chunk.to_vec())).collect()
}
