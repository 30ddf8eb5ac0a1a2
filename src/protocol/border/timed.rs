//! A table whose entries each have a timer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use derive_where::derive_where;

use crate::types::Time;

/// How many timers one call serves, so that packets get their turn.
const AT_ONCE: usize = 2048;

#[derive_where(Default)]
pub struct Timed<K, V> {
    entries: BTreeMap<K, (Time, V)>,
    queue: BTreeSet<(Time, K)>,
}

impl<K: Ord + Copy, V> Timed<K, V> {
    pub fn len(&self) -> usize {
        self.entries.len()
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

    /// Makes an entry due at this moment, unless it is due sooner.
    pub fn hasten(&mut self, key: K, to: Time) {
        self.move_timer(key, |at| at.min(to));
    }

    pub fn deadline(&self) -> Time {
        self.queue.first().map_or(Time::NEVER, |(at, _)| *at)
    }

    /// Takes out some of the entries that are due.
    pub fn take_due(&mut self, now: Time) -> Vec<(K, V)> {
        let due = self.queue.iter().take_while(|(at, _)| *at <= now).take(AT_ONCE);
        let keys: Vec<_> = due.map(|(_, key)| *key).collect();
        keys.into_iter().filter_map(|key| Some((key, self.remove(key)?))).collect()
    }
}
