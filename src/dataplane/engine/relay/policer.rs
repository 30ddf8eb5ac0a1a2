//! Polices each link's relayed groups to `limits.relay_rate`. That also caps a loop through another
//! reflector, whose packets look like a host's.

use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::types::{IfId, Time, TokenBucket};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_BUCKETS: usize = 4096;

/// One shard's token buckets, by arrival interface and group.
#[derive(Default)]
pub struct Policer {
    buckets: FxHashMap<(IfId, IpAddr), TokenBucket>,
    next_sweep: Time,
}

impl Policer {
    /// Whether this many more packets may pass. The burst is one second's worth.
    pub fn admit(&mut self, now: Time, key: (IfId, IpAddr), packets: u64, rate: u64) -> bool {
        if self.next_sweep <= now {
            self.buckets.retain(|_, bucket| !bucket.is_full(now, rate));
            self.next_sweep = now + SWEEP_INTERVAL;
        }
        let has_room = self.buckets.len() < MAX_BUCKETS || self.buckets.contains_key(&key);
        has_room && self.buckets.entry(key).or_default().take_many(now, packets, rate, rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_the_burst_and_then_the_rate_and_leaves_other_links_alone() {
        let (mut policer, group) = (Policer::default(), IpAddr::from([224, 0, 0, 251]));
        let mut admit = |ms, id, packets| {
            policer.admit(Time::ZERO + Duration::from_millis(ms), (IfId(id), group), packets, 50)
        };
        assert_eq!((0..=3000).filter(|ms| admit(*ms, 0, 5)).count() * 5, 50 + 3 * 50);
        assert_eq!(
            [admit(3000, 0, 1), admit(3000, 1, 51), admit(3000, 1, 50)],
            [false, false, true]
        );
    }
}
