//! An ordered map whose entries each have a deadline, for the soft state of PIM and DVMRP.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use derive_where::derive_where;

use crate::types::Time;

/// How many entries one call expires, so that packet handling is not starved.
const MAX_BATCH: usize = 2048;

#[derive_where(Default)]
pub struct TimerMap<K, V> {
    entries: BTreeMap<K, (Time, V)>,
    queue: BTreeSet<(Time, K)>,
}

impl<K: Ord + Copy, V: Copy> TimerMap<K, V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, key: K) -> bool {
        self.entries.contains_key(&key)
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.entries.get(&key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.entries.get_mut(&key).map(|(_, value)| value)
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (K, &V)> {
        self.entries.range(keys).map(|(key, (_, value))| (*key, value))
    }

    pub fn keys(&self, keys: impl RangeBounds<K>) -> Vec<K> {
        self.range(keys).map(|(key, _)| key).collect()
    }

    /// Copies of the entries that match.
    pub fn select(&self, is_match: impl Fn(K, &V) -> bool) -> Vec<(K, V)> {
        let matching = self.range(..).filter(|(key, value)| is_match(*key, value));
        matching.map(|(key, value)| (key, *value)).collect()
    }

    pub fn insert(&mut self, key: K, at: Time, value: V) {
        self.remove(key);
        self.entries.insert(key, (at, value));
        self.queue.insert((at, key));
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let (at, value) = self.entries.remove(&key)?;
        self.queue.remove(&(at, key));
        Some(value)
    }

    /// Moves an entry's timer, if there is such an entry.
    pub fn move_timer(&mut self, key: K, to: impl FnOnce(Time) -> Time) {
        if let Some((at, _)) = self.entries.get_mut(&key) {
            self.queue.remove(&(*at, key));
            *at = to(*at);
            self.queue.insert((*at, key));
        }
    }

    /// Brings an entry's deadline forward to `to`, unless it is already earlier.
    pub fn expedite(&mut self, key: K, to: Time) {
        self.move_timer(key, |at| at.min(to));
    }

    pub fn deadline(&self) -> Time {
        self.queue.first().map_or(Time::NEVER, |(at, _)| *at)
    }

    /// Removes and returns up to [`MAX_BATCH`] entries that are due.
    pub fn take_due(&mut self, now: Time) -> Vec<(K, V)> {
        let due = self.queue.iter().take_while(|(at, _)| *at <= now).take(MAX_BATCH);
        let keys: Vec<_> = due.map(|(_, key)| *key).collect();
        keys.into_iter().filter_map(|key| Some((key, self.remove(key)?))).collect()
    }
}
