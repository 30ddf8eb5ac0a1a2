//! When which routes are reported, and with what metric (§3.4).
//!
//! The domain's prefixes have metric 1. Every learned route goes back with poison reverse, which asks
//! its neighbour for the data.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use derive_where::derive_where;

use super::routes::Routes;
use crate::protocol::border::outside::Post;
use crate::types::{Family, Net, Time};
use crate::wire::dvmrp::{INFINITY, Message, SIZES};
use crate::wire::ip::HEADER;

/// Every report fits MTU 576, also in a tunnel.
const ROUTES_IN_ONE: usize = (576 - 2 * HEADER - SIZES.0) / SIZES.1;
/// At most this many reports leave at once, and the next after this pause.
const BURST: usize = 16;
const PAUSE: Duration = Duration::from_millis(20);
/// Past this many changes, the whole table is reported in their place.
const MOST_CHANGES: usize = 4096;

#[derive_where(Default)]
pub struct Reports<A: Family> {
    /// Sorted.
    offered: Vec<Net<A>>,
    changed: BTreeSet<Net<A>>,
    /// The prefixes whose turn has come. They get their metric as they leave.
    waiting: VecDeque<Net<A>>,
    whole_at: Time,
    /// Whether the next whole table is for a new neighbour, and so is repeated soon.
    is_first: bool,
    flash_at: Time,
    quiet_until: Time,
}

impl<A: Family> Reports<A> {
    /// A neighbour needs the whole table.
    pub fn start(&mut self, now: Time) {
        (self.whole_at, self.is_first) = (now, true);
    }

    /// These routes have changed.
    pub fn note(&mut self, prefixes: impl IntoIterator<Item = Net<A>>) {
        for prefix in prefixes {
            if self.changed.len() < MOST_CHANGES {
                self.changed.insert(prefix);
            } else {
                self.whole_at = self.whole_at.min(self.flash_at);
            }
        }
    }

    pub fn offer(&mut self, prefixes: Vec<Net<A>>) {
        let [old, new] =
            [&self.offered, &prefixes].map(|all| BTreeSet::from_iter(all.iter().copied()));
        if old != new {
            self.note(&old ^ &new);
            // The outside drops the domain's packets until it knows.
            (self.offered, self.flash_at) = (prefixes, Time::ZERO);
        }
    }

    pub fn deadline(&self) -> Time {
        let flash = if self.changed.is_empty() { Time::NEVER } else { self.flash_at };
        if self.waiting.is_empty() {
            self.whole_at.min(flash).max(self.quiet_until)
        } else {
            self.quiet_until
        }
    }

    /// Returns the reports to send.
    pub fn timeout(&mut self, post: &Post<A>, routes: &Routes<A>) -> Vec<Message<A>> {
        let (now, period) = (post.now(), post.period());
        if self.deadline() > now {
            return Vec::new();
        }
        if self.waiting.is_empty() {
            let mut due = std::mem::take(&mut self.changed);
            if self.whole_at <= now {
                due.extend(self.offered.iter().copied().chain(routes.prefixes()));
                self.whole_at =
                    now + if std::mem::take(&mut self.is_first) { period / 12 } else { period };
            } else {
                self.flash_at = now + period / 12;
            }
            self.waiting.extend(due);
        }
        self.quiet_until = now + PAUSE;
        let metric = |prefix| match routes.get(prefix) {
            _ if self.offered.binary_search(&prefix).is_ok() => 1,
            route => INFINITY + route.map_or(0, |route| route.metric),
        };
        let count = self.waiting.len().min(BURST * ROUTES_IN_ONE);
        pack(self.waiting.drain(..count).map(|prefix| (prefix, metric(prefix))).collect())
    }

    /// The reports that take everything back.
    pub fn farewell(&self, routes: &Routes<A>) -> Vec<Message<A>> {
        pack(
            self.offered
                .iter()
                .copied()
                .chain(routes.prefixes())
                .map(|one| (one, INFINITY))
                .collect(),
        )
    }
}

/// Routes with one mask stand together, the longest first.
fn pack<A: Family>(mut routes: Vec<(Net<A>, u8)>) -> Vec<Message<A>> {
    routes.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
    routes.chunks(ROUTES_IN_ONE).map(|some| Message::Report(some.to_vec())).collect()
}
