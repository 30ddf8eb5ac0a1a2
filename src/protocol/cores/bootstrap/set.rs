//! The candidate cores: collected by the BSR, or stored from its messages.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use derive_where::derive_where;

use crate::forward::LearnedCore;
use crate::types::{Core, Family, Net, Time};
use crate::wire::bootstrap::{Bootstrap, Candidate, RangeCores};

/// Routers forward a fragment unchanged, so it must fit any link. This fits MTU 576 in a tunnel.
const FRAGMENT_BYTES: usize = 480;
/// This fits IPv6's minimum MTU of 1280.
const IPV6_FRAGMENT_BYTES: usize = 1100;

/// A candidate for a range, and until when it counts.
type Offer<A> = (Candidate<A>, Time);

#[derive_where(Default)]
pub(super) struct CoreSet<A: Family = Ipv4Addr> {
    offers: BTreeMap<(Net<A>, Core<A>), Offer<A>>,
    /// Ranges whose candidates span several fragments, with those that have arrived.
    partial: BTreeMap<Net<A>, BTreeMap<Core<A>, Candidate<A>>>,
    partial_tag: u16,
}

fn lifetime<A: Family>(candidate: Candidate<A>) -> Duration {
    Duration::from_secs(candidate.holdtime.into())
}

impl<A: Family> CoreSet<A> {
    pub fn learned(&self) -> Vec<LearnedCore<A>> {
        let offers = self.offers.iter().map(|(key, (candidate, _))| (*key, candidate.priority));
        offers.map(|((groups, core), priority)| LearnedCore { groups, core, priority }).collect()
    }

    pub fn deadline(&self) -> Time {
        self.offers.values().map(|(_, until)| *until).min().unwrap_or(Time::NEVER)
    }

    pub fn expire(&mut self, now: Time) {
        self.offers.retain(|_, (_, until)| *until > now);
    }

    /// Makes each offer last for `span` from now, or without one for its whole holdtime.
    pub fn renew(&mut self, now: Time, span: Option<Duration>) {
        for (candidate, until) in self.offers.values_mut() {
            *until = now + span.unwrap_or(lifetime(*candidate));
        }
    }

    /// Returns whether `limit` leaves room for the offer. One without a holdtime is a withdrawal.
    fn add(&mut self, now: Time, range: Net<A>, candidate: Candidate<A>, limit: usize) -> bool {
        let fits = self.offers.len() < limit;
        if fits && candidate.holdtime > 0 {
            self.offers.insert((range, candidate.core), (candidate, now + lifetime(candidate)));
        }
        fits || candidate.holdtime == 0
    }

    /// Takes an advertisement, which replaces the candidate's earlier one. Returns whether it fitted.
    pub fn offer(&mut self, now: Time, new: Candidate<A>, ranges: &[Net<A>], limit: usize) -> bool {
        self.offers.retain(|(_, core), _| *core != new.core);
        ranges.iter().all(|range| self.add(now, *range, new, limit))
    }

    /// Takes a fragment. A range changes once all of its candidates are in. Returns whether it fitted.
    pub fn store(&mut self, now: Time, fragment: &Bootstrap<A>, limit: usize) -> bool {
        if std::mem::replace(&mut self.partial_tag, fragment.tag) != fragment.tag {
            self.partial.clear();
        }
        let mut fitted = true;
        for range in &fragment.ranges {
            let mut cores = self.partial.remove(&range.groups).unwrap_or_default();
            cores.extend(range.cores.iter().map(|candidate| (candidate.core, *candidate)));
            if cores.len() < range.total.into() {
                let waiting: usize = self.partial.values().map(|cores| cores.len() + 1).sum();
                self.partial.extend((waiting < limit).then_some((range.groups, cores)));
            } else {
                self.offers.retain(|(groups, _), _| *groups != range.groups);
                fitted &= cores.into_values().all(|core| self.add(now, range.groups, core, limit));
            }
        }
        fitted
    }
}

/// Spreads a set over messages like `header` (RFC 5059 §4.1.1). There is always at least one.
pub(super) fn fragments<A: Family>(
    header: &Bootstrap<A>,
    set: &BTreeMap<Net<A>, Vec<Candidate<A>>>,
) -> Vec<Bootstrap<A>> {
    let (fixed, per_range, per_core) = Bootstrap::<A>::SIZES;
    let room = A::either(FRAGMENT_BYTES, IPV6_FRAGMENT_BYTES);
    let cores_per_part = (room - fixed - per_range) / per_core;
    let (mut done, mut current, mut size) = (Vec::new(), header.clone(), fixed);
    for (&groups, cores) in set {
        for part in cores.chunks(cores_per_part).chain(cores.is_empty().then_some(&[][..])) {
            let needed = per_range + part.len() * per_core;
            if size + needed > room {
                done.push(std::mem::replace(&mut current, header.clone()));
                size = fixed;
            }
            size += needed;
            let (total, cores) = (cores.len() as u8, part.to_vec());
            current.ranges.push(RangeCores { groups, total, cores });
        }
    }
    done.push(current);
    done
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Net;
    use crate::wire::cbt::Message;

    fn candidate(last: u8) -> Candidate {
        Candidate { core: Core([10, 0, 0, last].into()), holdtime: 150, priority: 1 }
    }

    fn send(set: &mut CoreSet, tag: u16) -> Vec<Bootstrap> {
        let bsr = [10, 0, 0, 1].into();
        let header = Bootstrap { tag, hash_mask_length: 30, priority: 0, bsr, ranges: Vec::new() };
        let cores = set.offers.values().map(|(candidate, _)| *candidate).collect();
        fragments(&header, &[(Net::GROUPS, cores)].into())
    }

    #[test]
    fn a_large_set_is_fragmented_and_a_range_changes_only_when_it_is_whole() {
        let (mut bsr, mut router) = (CoreSet::default(), CoreSet::default());
        for last in 1..=200 {
            assert!(bsr.offer(Time::ZERO, candidate(last), &[Net::GROUPS], 1024));
        }
        let fragments = send(&mut bsr, 1);
        for fragment in fragments.iter().rev() {
            assert!(router.learned().is_empty());
            assert!(Message::Bootstrap(fragment.clone().into()).encode().len() <= 576 - 48);
            router.store(Time::ZERO, fragment, 1024);
        }
        assert_eq!(router.learned(), bsr.learned());
    }

    #[test]
    fn a_range_that_loses_its_last_candidate_is_withdrawn_everywhere() {
        let (mut bsr, mut router) = (CoreSet::default(), CoreSet::default());
        bsr.offer(Time::ZERO, candidate(1), &[Net::GROUPS], 9);
        router.store(Time::ZERO, &send(&mut bsr, 1)[0], 9);
        assert_eq!(router.learned().len(), 1);
        bsr.offer(Time::ZERO, Candidate { holdtime: 0, ..candidate(1) }, &[Net::GROUPS], 9);
        router.store(Time::ZERO, &send(&mut bsr, 2)[0], 9);
        assert_eq!(router.learned(), []);
    }

    #[test]
    fn a_full_set_refuses_new_candidates_and_still_refreshes_old_ones() {
        let mut set = CoreSet::default();
        assert!(set.offer(Time::ZERO, candidate(1), &[Net::GROUPS], 1));
        assert!(!set.offer(Time::ZERO, candidate(2), &[Net::GROUPS], 1));
        assert!(set.offer(Time::ZERO, candidate(1), &[Net::GROUPS], 1));
    }
}
