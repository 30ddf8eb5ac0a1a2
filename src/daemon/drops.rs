//! Remembers whose packets were dropped lately, and logs the first drop of each kind.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::field::display;

use super::Daemon;
use super::show::Name;
use crate::forward::{DropReason, Notice};
use crate::types::{Group, IfId, Time};

/// How long a sample counts as recent.
const MEMORY: Duration = Duration::from_secs(60);
/// With this many samples, the older half goes.
const MAX_SAMPLES: usize = 4096;

/// A flow of which a packet was dropped.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sample {
    pub group: Group,
    pub reason: DropReason,
    /// `None` if it arrived in IP-in-IP.
    pub interface: Option<Name>,
    pub sender: Ipv4Addr,
}

#[derive(Default)]
pub(super) struct Drops {
    seen_at: BTreeMap<Sample, Time>,
    quiet_until: FxHashMap<(Option<IfId>, DropReason), Time>,
}

/// Whether a healthy network has such drops.
pub(super) fn is_ordinary(reason: DropReason) -> bool {
    use DropReason::*;
    matches!(reason, LinkLocal | Boundary | OffTree | NotDesignated | NoMembers | SourceFiltered)
}

impl Drops {
    /// The recent samples in order, each with its age.
    pub fn recent(&self, now: Time) -> impl Iterator<Item = (&Sample, Duration)> {
        let aged = self.seen_at.iter().map(move |(sample, at)| (sample, now - *at));
        aged.filter(|(_, age)| *age < MEMORY)
    }

    fn remember(&mut self, now: Time, sample: Sample) {
        if self.seen_at.len() >= MAX_SAMPLES {
            let mut times: Vec<_> = self.seen_at.values().copied().collect();
            let median = *times.select_nth_unstable(MAX_SAMPLES / 2).1;
            self.seen_at.retain(|_, at| *at > median);
        }
        self.seen_at.insert(sample, now);
    }

    fn may_log(&mut self, now: Time, interface: Option<IfId>, reason: DropReason) -> bool {
        let quiet_until = self.quiet_until.entry((interface, reason)).or_default();
        let is_due = *quiet_until <= now;
        if is_due {
            *quiet_until = now + Duration::from_secs(if is_ordinary(reason) { 3600 } else { 60 });
        }
        is_due
    }
}

impl Daemon {
    pub(super) fn note_drop(&mut self, now: Time, notice: Notice) {
        let Notice { reason, source, group, .. } = notice;
        let name = self.name(notice.interface);
        if self.drops.may_log(now, notice.interface, reason) {
            let is_readable = !source.is_unspecified() || !group.is_link_local();
            let (sender, group) = is_readable.then(|| (display(source), display(group))).unzip();
            let (interface, cause) = (name.as_deref(), reason.meaning());
            let (is_ordinary, reason) = (is_ordinary(reason), reason.name());
            if is_ordinary {
                tracing::info!(reason, interface, sender, group, cause, "packet dropped");
            } else {
                tracing::warn!(reason, interface, sender, group, cause, "packet dropped");
            }
        }
        self.drops.remember(now, Sample { group, reason, interface: name, sender: source });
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
            let (reason, sender) = (DropReason::TtlExpired, number.into());
            drops.remember(at(number), Sample { group, reason, interface: None, sender });
            assert!(drops.seen_at.len() <= MAX_SAMPLES);
        }
        let newest = drops.recent(at(50_000)).last().unwrap().0.sender;
        assert_eq!(newest.to_bits(), 49_999);
        assert_eq!(drops.recent(at(50_000) + MEMORY).count(), 0);
    }
}
