//! Remembers whose packets were dropped lately.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::forward::DropReason;
use crate::types::{Group, Time};

/// How long a sample counts as recent.
const MEMORY: Duration = Duration::from_secs(60);
/// With this many samples, the older half goes.
const MAX_SAMPLES: usize = 4096;

/// A flow of which a packet was dropped.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sample {
    /// Its destination.
    pub group: Group<IpAddr>,
    /// Why it was dropped.
    pub reason: DropReason,
    /// The name of the interface; `None` if it arrived in IP-in-IP.
    pub interface: Option<Arc<str>>,
    /// Its source.
    pub sender: IpAddr,
    /// Whether its frame came from a MAC that no router has spoken from.
    pub is_from_a_host: bool,
}

/// The latest samples.
#[derive(Default)]
pub struct Drops {
    seen_at: BTreeMap<Sample, Time>,
}

/// Whether a healthy network has such drops.
pub fn is_ordinary(reason: DropReason) -> bool {
    use DropReason::*;
    matches!(
        reason,
        LinkLocal | Boundary | OffTree | NotDesignated | NoMembers | SourceFiltered | Returned
    )
}

impl Drops {
    /// The recent samples in order, each with its age.
    pub fn recent(&self, now: Time) -> impl Iterator<Item = (&Sample, Duration)> {
        let aged = self.seen_at.iter().map(move |(sample, at)| (sample, now - *at));
        aged.filter(|(_, age)| *age < MEMORY)
    }

    /// Notes that a packet of this flow has just been dropped.
    pub fn remember(&mut self, now: Time, sample: Sample) {
        if self.seen_at.len() >= MAX_SAMPLES {
            let mut times: Vec<_> = self.seen_at.values().copied().collect();
            let median = *times.select_nth_unstable(MAX_SAMPLES / 2).1;
            self.seen_at.retain(|_, at| *at > median);
        }
        self.seen_at.insert(sample, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_senders_takes_bounded_memory_and_the_newest_stay() {
        let (mut drops, group) = (Drops::default(), "239.1.1.1".parse().unwrap());
        let at = |number| Time::ZERO + Duration::from_millis(u64::from(number / 100));
        for number in 0..50_000_u32 {
            let (reason, sender) = (DropReason::TtlExpired, number.to_be_bytes().into());
            drops.remember(
                at(number),
                Sample { group, reason, interface: None, sender, is_from_a_host: false },
            );
            assert!(drops.seen_at.len() <= MAX_SAMPLES);
        }
        let newest = drops.recent(at(50_000)).last().unwrap().0.sender;
        assert_eq!(newest, IpAddr::from(49_999_u32.to_be_bytes()));
        assert_eq!(drops.recent(at(50_000) + MEMORY).count(), 0);
    }
}
