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
/// The same at MTU 1280.
const IPV6_FRAGMENT_BYTES: usize = 1100;

#[derive(Clone, Copy)]
struct Offer<A: Family> {
    candidate: Candidate<A>,
    until: Time,
}

#[derive_where(Default)]
pub(super) struct CoreSet<A: Family = Ipv4Addr> {
    ranges: BTreeMap<Net<A>, BTreeMap<Core<A>, Offer<A>>>,
    /// Ranges whose candidates span several fragments, with those that have arrived.
    partial: BTreeMap<Net<A>, BTreeMap<Core<A>, Candidate<A>>>,
    partial_tag: u16,
}

fn lifetime<A: Family>(candidate: Candidate<A>) -> Duration {
    Duration::from_secs(candidate.holdtime.into())
}

impl<A: Family> CoreSet<A> {
    fn offers(&self) -> impl Iterator<Item = (Net<A>, &Offer<A>)> {
        self.ranges.iter().flat_map(|(range, offers)| offers.values().map(|offer| (*range, offer)))
    }

    fn len(&self) -> usize {
        self.ranges.values().map(BTreeMap::len).sum()
    }

    pub fn learned(&self) -> Vec<LearnedCore<A>> {
        let learned = self.offers().map(|(groups, Offer { candidate, .. })| LearnedCore {
            groups,
            core: candidate.core,
            priority: candidate.priority,
        });
        learned.collect()
    }

    pub fn deadline(&self) -> Time {
        self.offers().map(|(_, offer)| offer.until).min().unwrap_or(Time::NEVER)
    }

    /// Keeps the offers that `keep` accepts. It may change their timers.
    fn retain(&mut self, mut keep: impl FnMut(Net<A>, &mut Offer<A>) -> bool) {
        self.ranges.retain(|range, offers| {
            offers.retain(|_, offer| keep(*range, offer));
            !offers.is_empty()
        });
    }

    pub fn expire(&mut self, now: Time) {
        self.retain(|_, offer| offer.until > now);
    }

    /// Gives each offer this much longer, or its whole holdtime again.
    pub fn renew(&mut self, now: Time, span: Option<Duration>) {
        self.retain(|_, offer| {
            offer.until = now + span.unwrap_or(lifetime(offer.candidate));
            true
        });
    }

    /// Takes an advertisement, which replaces the candidate's earlier one. Returns whether it fitted.
    pub fn offer(
        &mut self,
        now: Time,
        candidate: Candidate<A>,
        ranges: &[Net<A>],
        limit: usize,
    ) -> bool {
        let stays = |range| candidate.holdtime > 0 && ranges.contains(&range);
        self.retain(|range, offer| offer.candidate.core != candidate.core || stays(range));
        let (mut room, mut fitted) = (limit.saturating_sub(self.len()), true);
        for &range in ranges.iter().filter(|_| candidate.holdtime > 0) {
            let offers = self.ranges.get(&range);
            if !offers.is_some_and(|offers| offers.contains_key(&candidate.core)) {
                // A message counts a range's candidates in 8 bits, and a resignation adds one.
                if room == 0 || offers.is_some_and(|offers| offers.len() >= 254) {
                    fitted = false;
                    continue;
                }
                room -= 1;
            }
            let offer = Offer { candidate, until: now + lifetime(candidate) };
            self.ranges.entry(range).or_default().insert(candidate.core, offer);
        }
        fitted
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
                continue;
            }
            self.ranges.remove(&range.groups);
            cores.retain(|_, candidate| candidate.holdtime > 0);
            let room = limit.saturating_sub(self.len()).min(254);
            fitted &= cores.len() <= room;
            let offer =
                |(core, candidate)| (core, Offer { candidate, until: now + lifetime(candidate) });
            let offers: BTreeMap<_, _> = cores.into_iter().take(room).map(offer).collect();
            self.ranges.extend((!offers.is_empty()).then_some((range.groups, offers)));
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
    let most = (room - fixed - per_range) / per_core;
    let (mut done, mut current, mut size) = (Vec::new(), header.clone(), fixed);
    for (&groups, cores) in set {
        for part in cores.chunks(most).chain(cores.is_empty().then_some(&[][..])) {
            let needed = per_range + part.len() * per_core;
            if size + needed > room {
                done.push(std::mem::replace(&mut current, header.clone()));
                size = fixed;
            }
            size += needed;
            current.ranges.push(RangeCores {
                groups,
                total: cores.len() as u8,
                cores: part.to_vec(),
            });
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
        let cores = set.offers().map(|(_, offer)| offer.candidate).collect();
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
