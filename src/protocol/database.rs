//! The link-state database: one record for each router, and which routers are reachable.
//!
//! A new record is flooded once. Neighbours compare digests of their databases, and where those
//! differ, each sends a summary and gets the records that it lacks. IS-IS does the same on a LAN
//! (RFC 1142 §7.3.15), without acknowledgements. Both a domain and a mesh use this engine.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeBounds;
use std::time::Duration;

use crate::types::{Time, mix};

/// How long an unreachable record is safe from eviction: the record that links to it may follow.
const EVICTION_GRACE: Duration = Duration::from_secs(5);
/// The least time between two refreshes grows with each reachable router, up to a limit.
const PAUSE_PER_ROUTER: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// Serials wrap (RFC 1982), so that a router can outdo any forged record of its own.
pub fn is_later(serial: u32, other: u32) -> bool {
    serial.wrapping_sub(other).cast_signed() > 0
}

/// A router's description of itself, which is flooded to all others.
pub trait Record: PartialEq {
    type Id: Copy + Ord + Into<u32>;

    fn id(&self) -> Self::Id;
    /// The sequence number. A later record has a higher one.
    fn serial(&self) -> u32;
    fn set_serial(&mut self, serial: u32);
    /// The routers that it has a link with, sorted.
    fn neighbors(&self) -> &[Self::Id];
}

/// Tracks whether a neighbour's digest matches this router's.
#[derive(Default)]
pub struct Agreement {
    agreed: Option<u32>,
    /// When the digests began to differ, and their values then.
    mismatch: Option<(Time, [u32; 2])>,
}

impl Agreement {
    /// Returns whether the digests have differed for too long for messages in flight to explain it.
    /// While either digest still changes, the wait is longer.
    pub fn compare(&mut self, now: Time, digests: [u32; 2], grace: Duration) -> bool {
        self.agreed = (digests[0] == digests[1]).then_some(digests[0]);
        let (since, first) = self.mismatch.unwrap_or((now, digests));
        let is_due = now - since >= if first == digests { grace * 3 / 4 } else { grace * 3 };
        let mismatch = if is_due { (now, digests) } else { (since, first) };
        self.mismatch = self.agreed.is_none().then_some(mismatch);
        is_due && self.agreed.is_none()
    }

    pub fn holds(&self, own: u32) -> bool {
        self.agreed == Some(own)
    }
}

pub struct Entry<R: Record> {
    pub record: R,
    /// The first hop to the router, or our own id in our own record. `None` while unreachable.
    pub via: Option<R::Id>,
    /// When the router was first heard of, or became unreachable.
    pub since: Time,
}

/// The id of a record that is to be flooded, and the neighbour that brought it.
pub type ToFlood<R> = (<R as Record>::Id, <R as Record>::Id);

pub struct Database<R: Record> {
    own: R::Id,
    entries: BTreeMap<R::Id, Entry<R>>,
    to_flood: BTreeMap<R::Id, R::Id>,
    /// Covers only reachable records, so that routers need not all forget the others at once.
    digest: u32,
    /// When a router last became reachable.
    grew_at: Time,
    is_stale: bool,
    quiet_until: Time,
}

impl<R: Record> Database<R> {
    pub fn new(now: Time, record: R) -> Self {
        let own = record.id();
        let entries = [(own, Entry { record, via: Some(own), since: now })].into();
        let to_flood = BTreeMap::new();
        Self { own, entries, to_flood, digest: 0, grew_at: now, is_stale: true, quiet_until: now }
    }

    pub fn own(&self) -> &R {
        &self.entries[&self.own].record
    }

    pub fn get(&self, id: R::Id) -> Option<&Entry<R>> {
        self.entries.get(&id)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry<R>> + Clone {
        self.entries.values()
    }

    /// The records of the reachable routers, this router included.
    pub fn reached(&self) -> impl Iterator<Item = &R> + Clone {
        self.entries().filter(|entry| entry.via.is_some()).map(|entry| &entry.record)
    }

    pub fn size(&self) -> usize {
        self.reached().count()
    }

    pub fn reaches(&self, id: R::Id) -> bool {
        self.get(id).is_some_and(|entry| entry.via.is_some())
    }

    pub fn digest(&self) -> u32 {
        self.digest
    }

    pub fn grew_at(&self) -> Time {
        self.grew_at
    }

    /// Notes that this router's record may be out of date.
    pub fn touch(&mut self) {
        self.is_stale = true;
    }

    /// When to [`refresh`](Self::refresh). Changes that come close together share one refresh.
    pub fn deadline(&self) -> Time {
        if self.is_stale { self.quiet_until } else { Time::NEVER }
    }

    /// Takes another router's record. Returns whether `limit` routers leave room for it.
    pub fn insert(&mut self, now: Time, record: R, from: R::Id, limit: usize) -> bool {
        let id = record.id();
        if let Some(entry) = self.entries.get_mut(&id) {
            if !is_later(record.serial(), entry.record.serial()) {
                return true;
            } else if id == self.own {
                // Another router wrote this record. Outbid it, or every router would prefer it.
                entry.record.set_serial(record.serial().wrapping_add(1));
            } else {
                entry.record = record;
            }
        } else {
            if self.entries.len() >= limit {
                let evictable = self
                    .entries()
                    .filter(|old| old.via.is_none() && now - old.since > EVICTION_GRACE);
                let Some(oldest) = evictable.min_by_key(|old| old.since) else { return false };
                self.entries.remove(&oldest.record.id());
            }
            self.entries.insert(id, Entry { record, via: None, since: now });
        }
        self.to_flood.insert(id, from);
        self.is_stale = true;
        true
    }

    /// Replaces this router's record, even under a new id, and finds the reachable routers. Returns
    /// the records to flood. Those that have been unreachable for `retention` are dropped.
    pub fn refresh(&mut self, now: Time, mut record: R, retention: Duration) -> Vec<ToFlood<R>> {
        record.set_serial(self.own().serial());
        if record != *self.own() {
            record.set_serial(record.serial().wrapping_add(1));
            self.entries.remove(&std::mem::replace(&mut self.own, record.id()));
            self.entries.insert(self.own, Entry { record, via: Some(self.own), since: now });
            self.to_flood.insert(self.own, self.own);
        }
        self.is_stale = false;
        if !self.to_flood.is_empty() || self.digest == 0 {
            self.find_paths(now);
            self.quiet_until = now + (PAUSE_PER_ROUTER * (2 + self.size() as u32)).min(MAX_PAUSE);
            self.forget(now, retention);
        }
        std::mem::take(&mut self.to_flood).into_iter().collect()
    }

    pub fn forget(&mut self, now: Time, retention: Duration) {
        self.entries.retain(|_, entry| entry.via.is_some() || now - entry.since < retention);
    }

    /// Whether each of two routers lists the other.
    pub fn are_linked(&self, a: R::Id, b: R::Id) -> bool {
        let lists = |near, far| {
            self.get(near).is_some_and(|entry| entry.record.neighbors().binary_search(&far).is_ok())
        };
        lists(a, b) && lists(b, a)
    }

    /// The first of the fewest hops to each router, through those routers that a path `may_cross`.
    /// A link counts if both of its ends list it.
    pub fn first_hops(&self, may_cross: impl Fn(&R) -> bool) -> BTreeMap<R::Id, R::Id> {
        let mut first_hops = BTreeMap::from([(self.own, self.own)]);
        let mut queue = VecDeque::from([(self.own(), None)]);
        while let Some((near, via)) = queue.pop_front() {
            for id in near.neighbors() {
                if !first_hops.contains_key(id)
                    && let Some(Entry { record: far, .. }) = self.entries.get(id)
                    && far.neighbors().binary_search(&near.id()).is_ok()
                {
                    first_hops.insert(*id, via.unwrap_or(*id));
                    queue.extend(may_cross(far).then_some((far, via.or(Some(*id)))));
                }
            }
        }
        first_hops
    }

    fn find_paths(&mut self, now: Time) {
        let first_hops = self.first_hops(|_| true);
        for (id, entry) in &mut self.entries {
            match (std::mem::replace(&mut entry.via, first_hops.get(id).copied()), entry.via) {
                (None, Some(_)) => self.grew_at = now,
                (Some(_), None) => entry.since = now,
                _ => {}
            }
        }
        let hashes = self.reached().map(|record| mix(record.id().into(), record.serial()));
        self.digest = hashes.fold(0, u32::wrapping_add);
    }

    /// A new record, if `neighbor` needs it from this router. Its author floods it to its own
    /// neighbours, and so does the router that brought it.
    pub fn record_to_flood(&self, neighbor: R::Id, (id, from): ToFlood<R>) -> Option<&R> {
        let floods_to_it = |router| {
            let lists =
                |entry: &Entry<R>| entry.record.neighbors().binary_search(&neighbor).is_ok();
            router == neighbor || router != self.own && self.get(router).is_some_and(lists)
        };
        let is_needed = id == self.own || !floods_to_it(id) && !floods_to_it(from);
        self.get(id).filter(|_| is_needed).map(|entry| &entry.record)
    }

    pub fn summary(&self) -> Vec<(R::Id, u32)> {
        self.entries.iter().map(|(id, entry)| (*id, entry.record.serial())).collect()
    }

    /// The records with these `ids` that the sender of a summary lacks.
    pub fn newer(&self, summary: &[(R::Id, u32)], ids: impl RangeBounds<R::Id>) -> Vec<&R> {
        let theirs = BTreeMap::from_iter(summary.iter().copied());
        let newer = self.entries.range(ids).filter(|(id, entry)| match theirs.get(id) {
            Some(serial) => is_later(entry.record.serial(), *serial),
            None => entry.via.is_some(),
        });
        newer.map(|(_, entry)| &entry.record).collect()
    }
}
