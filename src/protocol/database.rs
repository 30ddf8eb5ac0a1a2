//! The link-state database: one record for each router, and who is within reach.
//!
//! A new record is flooded once. Neighbours compare digests of their databases, and where those differ,
//! each sends a summary and gets the records that it lacks. That is IS-IS's way on a LAN (RFC 1142
//! §7.3.15), and needs no acknowledgements. A domain's routers and a mesh's both use it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeBounds;
use std::time::Duration;

use crate::types::{Time, mix};

/// A record may come this long before the one that links it to the rest.
const GRACE: Duration = Duration::from_secs(5);
/// The least time between two refreshes, for each router within reach, and in all.
const PAUSE_EACH: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// What a router says of itself to all others.
pub trait Record: PartialEq {
    type Id: Copy + Ord + Into<u32>;

    fn id(&self) -> Self::Id;
    /// A later record has a higher one.
    fn serial(&self) -> u32;
    fn set_serial(&mut self, serial: u32);
    /// The routers that it has a link with, sorted.
    fn neighbors(&self) -> &[Self::Id];
}

/// Whether one digest of a neighbour's is the same as ours.
#[derive(Default)]
pub struct Agreement {
    agreed: Option<u32>,
    /// Since when they differ, and what the two were then.
    mismatch: Option<(Time, [u32; 2])>,
}

impl Agreement {
    /// Returns whether the difference has lasted too long for messages on their way to explain it.
    /// While either side still changes, it gets more time.
    pub fn compare(&mut self, now: Time, digests: [u32; 2], patience: Duration) -> bool {
        self.agreed = (digests[0] == digests[1]).then_some(digests[0]);
        let (since, first) = self.mismatch.unwrap_or((now, digests));
        let is_due = now - since >= if first == digests { patience * 3 / 4 } else { patience * 3 };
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
    /// The neighbour that leads there, or this router itself. `None` while it is out of reach.
    pub via: Option<R::Id>,
    /// When it was first heard of, or went out of reach.
    pub since: Time,
}

/// A record that is to be flooded, and the neighbour that brought it.
pub type Fresh<R> = (<R as Record>::Id, <R as Record>::Id);

pub struct Database<R: Record> {
    own: R::Id,
    entries: BTreeMap<R::Id, Entry<R>>,
    fresh: BTreeMap<R::Id, R::Id>,
    /// Of the records within reach. The others need not be forgotten by all routers at once.
    digest: u32,
    /// When a router last came within reach.
    grew_at: Time,
    is_stale: bool,
    quiet_until: Time,
}

impl<R: Record> Database<R> {
    pub fn new(now: Time, record: R) -> Self {
        let own = record.id();
        let entries = [(own, Entry { record, via: Some(own), since: now })].into();
        let fresh = BTreeMap::new();
        Self { own, entries, fresh, digest: 0, grew_at: now, is_stale: true, quiet_until: now }
    }

    pub fn own(&self) -> &R {
        &self.entries[&self.own].record
    }

    pub fn get(&self, id: R::Id) -> Option<&Entry<R>> {
        self.entries.get(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry<R>> + Clone {
        self.entries.values()
    }

    /// The records within reach, this router's too.
    pub fn reached(&self) -> impl Iterator<Item = &R> + Clone {
        self.all().filter(|entry| entry.via.is_some()).map(|entry| &entry.record)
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

    /// This router's record may be out of date.
    pub fn touch(&mut self) {
        self.is_stale = true;
    }

    /// When to [`refresh`](Self::refresh). Changes that come close together share one.
    pub fn deadline(&self) -> Time {
        if self.is_stale { self.quiet_until } else { Time::NEVER }
    }

    /// Takes another router's record. Returns whether `limit` routers leave room for it.
    pub fn insert(&mut self, now: Time, record: R, from: R::Id, limit: usize) -> bool {
        let id = record.id();
        if let Some(entry) = self.entries.get_mut(&id) {
            if record.serial() <= entry.record.serial() {
                return true;
            } else if id == self.own {
                // Somebody else has written it, and all would prefer it to the true one.
                entry.record.set_serial(record.serial().saturating_add(1));
            } else {
                entry.record = record;
            }
        } else {
            if self.entries.len() >= limit {
                let lost = self.all().filter(|one| one.via.is_none() && now - one.since > GRACE);
                let Some(oldest) = lost.min_by_key(|one| one.since) else { return false };
                self.entries.remove(&oldest.record.id());
            }
            self.entries.insert(id, Entry { record, via: None, since: now });
        }
        self.fresh.insert(id, from);
        self.is_stale = true;
        true
    }

    /// Takes this router's record as it is now, even under a new id, and finds who is within reach.
    /// Returns the records to flood. Those that have been out of reach for `memory` are forgotten.
    pub fn refresh(&mut self, now: Time, mut record: R, memory: Duration) -> Vec<Fresh<R>> {
        record.set_serial(self.own().serial());
        if record != *self.own() {
            record.set_serial(record.serial().saturating_add(1));
            self.entries.remove(&std::mem::replace(&mut self.own, record.id()));
            self.entries.insert(self.own, Entry { record, via: Some(self.own), since: now });
            self.fresh.insert(self.own, self.own);
        }
        self.is_stale = false;
        if !self.fresh.is_empty() || self.digest == 0 {
            self.survey(now);
            self.quiet_until = now + (PAUSE_EACH * (2 + self.size() as u32)).min(LONGEST_PAUSE);
            self.forget(now, memory);
        }
        std::mem::take(&mut self.fresh).into_iter().collect()
    }

    pub fn forget(&mut self, now: Time, memory: Duration) {
        self.entries.retain(|_, one| one.via.is_some() || now - one.since < memory);
    }

    /// Finds the fewest hops to each router. A link counts if both of its ends list it.
    fn survey(&mut self, now: Time) {
        let mut first_hops = BTreeMap::from([(self.own, self.own)]);
        let mut next = VecDeque::from([(self.own(), None)]);
        while let Some((near, via)) = next.pop_front() {
            for id in near.neighbors() {
                if !first_hops.contains_key(id)
                    && let Some(Entry { record: far, .. }) = self.entries.get(id)
                    && far.neighbors().binary_search(&near.id()).is_ok()
                {
                    first_hops.insert(*id, via.unwrap_or(*id));
                    next.push_back((far, via.or(Some(*id))));
                }
            }
        }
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

    /// A fresh record, if a neighbour needs it from us. Its author tells its own neighbours, and so
    /// does the router that brought it.
    pub fn record_to_flood(&self, neighbor: R::Id, (id, from): Fresh<R>) -> Option<&R> {
        let tells = |router| {
            let lists =
                |entry: &Entry<R>| entry.record.neighbors().binary_search(&neighbor).is_ok();
            router == neighbor || router != self.own && self.get(router).is_some_and(lists)
        };
        let is_needed = id == self.own || !tells(id) && !tells(from);
        self.get(id).filter(|_| is_needed).map(|entry| &entry.record)
    }

    pub fn summary(&self) -> Vec<(R::Id, u32)> {
        self.entries.iter().map(|(id, entry)| (*id, entry.record.serial())).collect()
    }

    /// The records with these `ids` that the sender of a summary lacks.
    pub fn newer(&self, summary: &[(R::Id, u32)], ids: impl RangeBounds<R::Id>) -> Vec<&R> {
        let theirs = BTreeMap::from_iter(summary.iter().copied());
        let newer = self.entries.range(ids).filter(|(id, entry)| match theirs.get(id) {
            Some(serial) => *serial < entry.record.serial(),
            None => entry.via.is_some(),
        });
        newer.map(|(_, entry)| &entry.record).collect()
    }
}
