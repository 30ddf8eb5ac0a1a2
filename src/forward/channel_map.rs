//! A copy-on-write map by source and group, so that a snapshot of a large table is cheap to edit.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::types::{Channel, Family};

/// Keys are spread over this many maps, so that an edit copies only one of them.
const BUCKETS: usize = 256;

type Bucket<A, V> = Option<Arc<FxHashMap<Channel<A>, V>>>;

#[derive(Clone, Debug)]
pub struct ChannelMap<A: Family, V>(Box<[Bucket<A, V>; BUCKETS]>);

impl<A: Family, V> Default for ChannelMap<A, V> {
    fn default() -> Self {
        Self(Box::new([const { None }; BUCKETS]))
    }
}

#[inline]
fn bucket_of<A: Family>(key: Channel<A>) -> usize {
    let bits = key.group.address().digest() ^ key.source.digest().rotate_left(8);
    (bits.wrapping_mul(0x9e37_79b1) >> 16) as usize % BUCKETS
}

impl<A: Family, V: Clone> ChannelMap<A, V> {
    #[inline]
    pub fn get(&self, key: Channel<A>) -> Option<&V> {
        self.0[bucket_of(key)].as_ref()?.get(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Channel<A>, &V)> {
        self.0.iter().flatten().flat_map(|bucket| bucket.iter())
    }

    /// Inserts `value`, or removes the key if it is `None`.
    pub fn set(&mut self, key: Channel<A>, value: Option<V>) {
        let slot = &mut self.0[bucket_of(key)];
        let bucket = Arc::make_mut(slot.get_or_insert_default());
        match value {
            Some(value) => bucket.insert(key, value),
            None => bucket.remove(&key),
        };
        if bucket.is_empty() {
            *slot = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::types::Group;

    #[test]
    fn one_join_copies_a_small_part_of_the_table_and_leaves_snapshots_alone() {
        let group = |number: u32| Group::new((0xef00_0000 + number).into()).unwrap();
        let key = |number| Channel { source: Ipv4Addr::UNSPECIFIED, group: group(number) };
        let mut map = ChannelMap::default();
        (0..100_000).for_each(|number| map.set(key(number), Some(())));
        let snapshot = map.clone();
        map.set(key(100_000), Some(()));
        let copied = map.0.iter().flatten().filter(|bucket| Arc::strong_count(bucket) == 1);
        assert!((1..1000).contains(&copied.map(|bucket| bucket.len()).sum::<usize>()));
        assert!(snapshot.get(key(100_000)).is_none());
    }
}
