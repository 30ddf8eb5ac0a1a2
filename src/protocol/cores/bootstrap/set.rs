//! The candidate cores: collected by the BSR, or stored from its messages.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::Ipv4Net;

use crate::forward::LearnedCore;
use crate::types::{Core, Time};
use crate::wire::bootstrap::{Bootstrap, Candidate, RangeCores};

/// Routers forward a fragment unchanged, so it must fit any link. This fits MTU 576 in a tunnel.
const FRAGMENT_BYTES: usize = 480;
/// In how many messages the BSR names a range that has lost its last candidate.
const EMPTY_REPEATS: u8 = 3;

#[derive(Clone, Copy)]
struct Offer {
    candidate: Candidate,
    until: Time,
}

#[derive(Default)]
pub(super) struct CoreSet {
    ranges: BTreeMap<Ipv4Net, BTreeMap<Core, Offer>>,
    /// Ranges whose candidates span several fragments, with those that have arrived.
    partial: BTreeMap<Ipv4Net, BTreeMap<Core, Candidate>>,
    partial_tag: u16,
    emptied: BTreeMap<Ipv4Net, u8>,
}

fn lifetime(candidate: Candidate) -> Duration {
    Duration::from_secs(candidate.holdtime.into())
}

impl CoreSet {
    fn offers(&self) -> impl Iterator<Item = (Ipv4Net, &Offer)> {
        self.ranges.iter().flat_map(|(range, offers)| offers.values().map(|offer| (*range, offer)))
    }

    fn len(&self) -> usize {
        self.ranges.values().map(BTreeMap::len).sum()
    }

    pub fn learned(&self) -> Vec<LearnedCore> {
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
    fn retain(&mut self, mut keep: impl FnMut(Ipv4Net, &mut Offer) -> bool) {
        self.ranges.retain(|range, offers| {
            offers.retain(|_, offer| keep(*range, offer));
            if offers.is_empty() && self.emptied.len() < 1024 {
                self.emptied.insert(*range, EMPTY_REPEATS);
            }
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
        candidate: Candidate,
        ranges: &[Ipv4Net],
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
    pub fn store(&mut self, now: Time, fragment: &Bootstrap, limit: usize) -> bool {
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

    /// The whole set for a message, with no holdtime below `least`.
    pub fn announce(&mut self, least: u16) -> BTreeMap<Ipv4Net, Vec<Candidate>> {
        let mut all: BTreeMap<_, Vec<_>> =
            self.emptied.keys().map(|range| (*range, Vec::new())).collect();
        self.emptied.retain(|_, left| {
            *left -= 1;
            *left > 0
        });
        for (range, Offer { candidate, .. }) in self.offers() {
            let holdtime = candidate.holdtime.max(least);
            all.entry(range).or_default().push(Candidate { holdtime, ..*candidate });
        }
        all
    }
}

/// Spreads a set over messages like `header` (RFC 5059 §4.1.1). There is always at least one.
pub(super) fn fragments(
    header: &Bootstrap,
    set: &BTreeMap<Ipv4Net, Vec<Candidate>>,
) -> Vec<Bootstrap> {
    let (fixed, per_range, per_core) = Bootstrap::SIZES;
    let most = (FRAGMENT_BYTES - fixed - per_range) / per_core;
    let (mut done, mut current, mut size) = (Vec::new(), header.clone(), fixed);
    for (&groups, cores) in set {
        for part in cores.chunks(most).chain(cores.is_empty().then_some(&[][..])) {
            let needed = per_range + part.len() * per_core;
            if size + needed > FRAGMENT_BYTES {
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
    use crate::types::ALL_GROUPS;
    use crate::wire::cbt::Message;

    fn candidate(last: u8) -> Candidate {
        Candidate { core: Core([10, 0, 0, last].into()), holdtime: 150, priority: 1 }
    }

    fn send(set: &mut CoreSet, tag: u16) -> Vec<Bootstrap> {
        let bsr = [10, 0, 0, 1].into();
        let header = Bootstrap { tag, hash_mask_length: 30, priority: 0, bsr, ranges: Vec::new() };
        fragments(&header, &set.announce(150))
    }

    #[test]
    fn a_large_set_is_fragmented_and_a_range_changes_only_when_it_is_whole() {
        let (mut bsr, mut router) = (CoreSet::default(), CoreSet::default());
        for last in 1..=200 {
            assert!(bsr.offer(Time::ZERO, candidate(last), &[ALL_GROUPS], 1024));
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
        bsr.offer(Time::ZERO, candidate(1), &[ALL_GROUPS], 9);
        router.store(Time::ZERO, &send(&mut bsr, 1)[0], 9);
        assert_eq!(router.learned().len(), 1);
        bsr.offer(Time::ZERO, Candidate { holdtime: 0, ..candidate(1) }, &[ALL_GROUPS], 9);
        router.store(Time::ZERO, &send(&mut bsr, 2)[0], 9);
        assert_eq!(router.learned(), []);
    }

    #[test]
    fn a_full_set_refuses_new_candidates_and_still_refreshes_old_ones() {
        let mut set = CoreSet::default();
        assert!(set.offer(Time::ZERO, candidate(1), &[ALL_GROUPS], 1));
        assert!(!set.offer(Time::ZERO, candidate(2), &[ALL_GROUPS], 1));
        assert!(set.offer(Time::ZERO, candidate(1), &[ALL_GROUPS], 1));
    }
}
