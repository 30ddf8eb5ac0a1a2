//! Keeps the data plane's recent drop samples, for `explain` and `trace`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::paths;
use crate::forward::{Arrival, Decision, DropReason, DropSample, Header};
use crate::protocol::Router;
use crate::types::{Family, Group, Time};

/// How long a sample counts as recent.
const RECENT: Duration = Duration::from_secs(60);
/// At this many samples, the older half is discarded.
const MAX_SAMPLES: usize = 4096;

/// A flow of which a packet was dropped.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sample {
    pub group: Group<IpAddr>,
    pub reason: DropReason,
    /// The name of the interface; `None` if it arrived in IP-in-IP.
    pub interface: Option<Arc<str>>,
    pub sender: IpAddr,
    /// Whether its frame came from a MAC that no router has spoken from.
    pub is_from_a_host: bool,
}

impl Sample {
    pub(super) fn is_on(&self, interface: &str) -> bool {
        self.interface.as_deref() == Some(interface)
    }
}

/// The state at the time of a drop sample, which may have changed when `explain` is run.
#[derive(Clone, Default)]
pub struct Evidence {
    /// How many of the flow's packets had been forwarded, if they are counted.
    pub forwarded: Option<u64>,
    /// The outgoing link with the smallest MTU, and that MTU.
    pub narrowest: Option<(String, u32)>,
}

impl Evidence {
    /// `forwarded` starts to count a flow, so it is called only for drops that a user should mend.
    pub fn gather<A: Family>(
        router: &Router<A>,
        DropSample { reason, interface, source, group, .. }: DropSample<A>,
        forwarded: impl FnOnce(A, Group<A>) -> u64,
    ) -> Self {
        if is_ordinary(reason) || source.is_unspecified() {
            return Self::default();
        }
        let narrowest = || {
            let arrival = interface.map_or(Arrival::Encapsulated, Arrival::Native);
            let outputs = match paths::foresee(router, arrival, &Header { source, group, ttl: 255 })
            {
                Decision::Replicate(outputs) => Vec::from_iter(outputs),
                Decision::Relay(relay) => relay.links().map(|(id, _)| id).collect(),
                Decision::Mesh(spread) => spread.outputs.to_vec(),
                _ => Vec::new(),
            };
            let links = outputs.into_iter().filter_map(|id| router.link(id));
            let link = links.min_by_key(|link| link.spec.mtu)?;
            Some((link.spec.name.clone(), link.spec.mtu))
        };
        Self {
            forwarded: Some(forwarded(source, group)),
            narrowest: (reason == DropReason::TooBig).then(narrowest).flatten(),
        }
    }
}

/// The latest samples.
#[derive(Default)]
pub struct Drops {
    seen_at: BTreeMap<Sample, (Time, Evidence)>,
}

/// Whether a healthy network has such drops.
pub fn is_ordinary(reason: DropReason) -> bool {
    use DropReason::*;
    matches!(
        reason,
        LinkLocal
            | Boundary
            | OffTree
            | NotDesignated
            | NoMembers
            | SourceFiltered
            | Returned
            | Duplicate
            | FromFilter
            | ServiceFilter
            | Unparsable
            | UnlistedPort
            | LinkLocalAddress
            | Unsolicited
    )
}

impl Drops {
    /// The recent samples in order, each with its age.
    pub fn recent(&self, now: Time) -> impl Iterator<Item = (&Sample, Duration)> {
        let aged = self.seen_at.iter().map(move |(sample, (at, _))| (sample, now - *at));
        aged.filter(|(_, age)| *age < RECENT)
    }

    /// The state when this flow's packet was last dropped.
    pub fn evidence(&self, sample: &Sample) -> Evidence {
        self.seen_at.get(sample).map(|(_, evidence)| evidence.clone()).unwrap_or_default()
    }

    /// Notes that a packet of this flow has just been dropped.
    pub fn remember(&mut self, now: Time, sample: Sample, evidence: Evidence) {
        if self.seen_at.len() >= MAX_SAMPLES {
            let mut times: Vec<_> = self.seen_at.values().map(|(at, _)| *at).collect();
            let median = *times.select_nth_unstable(MAX_SAMPLES / 2).1;
            self.seen_at.retain(|_, (at, _)| *at > median);
        }
        self.seen_at.insert(sample, (now, evidence));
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
                Evidence::default(),
            );
            assert!(drops.seen_at.len() <= MAX_SAMPLES);
        }
        let newest = drops.recent(at(50_000)).last().unwrap().0.sender;
        assert_eq!(newest, IpAddr::from(49_999_u32.to_be_bytes()));
        assert_eq!(drops.recent(at(50_000) + RECENT).count(), 0);
    }
}
