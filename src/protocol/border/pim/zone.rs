//! One PIM scope zone's BSR and RP-set, as a non-candidate router keeps them (RFC 5059 §3.1.2).

use std::collections::BTreeMap;
use std::time::Duration;

use derive_where::derive_where;

use crate::forward::{CoreMap, LearnedCore, ZoneRps};
use crate::types::{Core, Family, Net, Time};
use crate::wire::bootstrap::{Bootstrap, Candidate, RangeCores};

/// The Bootstrap and the Scope Zone timeouts of §5.
const BS_TIMEOUT: Duration = Duration::from_secs(130);
const SZ_TIMEOUT: Duration = Duration::from_secs(1300);

struct Range<A: Family> {
    is_bidirectional: bool,
    /// Whether the last Bootstrap message listed the range.
    is_current: bool,
    /// Each RP with its expiry.
    rps: Vec<(Candidate<A>, Time)>,
}

#[derive_where(Default)]
pub struct Zone<A: Family> {
    /// The BSR's priority and address, until it times out.
    bsr: Option<(u8, A)>,
    heard_at: Time,
    /// The fragment tag of the BSR's last message.
    tag: u16,
    hash_mask_length: u8,
    ranges: BTreeMap<Net<A>, Range<A>>,
    /// The ranges of the last message that have RPs in fragments still to come (§4.1.1).
    unfinished: BTreeMap<Net<A>, BTreeMap<Core<A>, Candidate<A>>>,
}

fn expiry<A: Family>(now: Time, rp: &Candidate<A>) -> Time {
    now + Duration::from_secs(rp.holdtime.into())
}

impl<A: Family> Zone<A> {
    /// How many RPs the zone holds.
    pub fn size(&self) -> usize {
        let finished = self.ranges.values().map(|range| range.rps.len());
        finished.chain(self.unfinished.values().map(BTreeMap::len)).sum()
    }

    /// Returns whether the message is from the zone's BSR, or from a preferred one that replaces
    /// it. A copy for a new neighbour may be stale, so it never replaces the BSR.
    pub fn elect(&mut self, now: Time, set: &Bootstrap<A>, is_copy: bool) -> bool {
        let weight = (set.priority, set.bsr);
        let is_preferred = self
            .bsr
            .is_none_or(|bsr| bsr == weight || !is_copy && (weight > bsr || set.bsr == bsr.1));
        if is_preferred {
            if (self.bsr, self.tag) != (Some(weight), set.tag) {
                self.unfinished.clear();
                self.ranges.values_mut().for_each(|range| range.is_current = false);
            }
            (self.bsr, self.heard_at, self.tag) = (Some(weight), now, set.tag);
        }
        is_preferred
    }

    pub fn set_hash_mask(&mut self, length: u8) {
        self.hash_mask_length = length;
    }

    /// Replaces a range's RPs once all fragments have arrived. `room` is how many more RPs may be
    /// stored. Returns whether all of them fitted.
    pub fn store(
        &mut self,
        now: Time,
        range: &RangeCores<A>,
        is_bidirectional: bool,
        room: &mut usize,
    ) -> bool {
        let mut rps = self.unfinished.remove(&range.groups).unwrap_or_default();
        *room += rps.len();
        rps.extend(range.cores.iter().map(|rp| (rp.core, *rp)));
        let is_finished = rps.len().max(range.cores.len()) >= range.total.into();
        if is_finished {
            *room += self.ranges.remove(&range.groups).map_or(0, |old| old.rps.len());
            rps.retain(|_, rp| rp.holdtime > 0);
        }
        let fits = rps.len() <= *room;
        let rps = BTreeMap::from_iter(rps.into_iter().take(*room));
        *room -= rps.len();
        if is_finished && !rps.is_empty() {
            let rps = rps.into_values().map(|rp| (rp, expiry(now, &rp))).collect();
            self.ranges.insert(range.groups, Range { is_bidirectional, is_current: true, rps });
        } else if !rps.is_empty() {
            self.unfinished.insert(range.groups, rps);
        }
        fits
    }

    /// When a scope zone expires. The global zone never does.
    pub fn end(&self) -> Time {
        self.heard_at + SZ_TIMEOUT
    }

    pub fn deadline(&self) -> Time {
        let expiries = self.ranges.values().flat_map(|range| &range.rps).map(|(_, until)| *until);
        expiries.chain(self.bsr.map(|_| self.heard_at + BS_TIMEOUT)).fold(Time::NEVER, Time::min)
    }

    pub fn timeout(&mut self, now: Time) {
        // §3.1.5: when the BSR times out, its RP-set is refreshed to outlast the next election.
        if self.bsr.take_if(|_| self.heard_at + BS_TIMEOUT <= now).is_some() {
            let current = self.ranges.values_mut().filter(|range| range.is_current);
            for (rp, until) in current.flat_map(|range| &mut range.rps) {
                *until = expiry(now, rp);
            }
        }
        self.ranges.retain(|_, range| {
            range.rps.retain(|(_, until)| *until > now);
            !range.rps.is_empty()
        });
    }

    pub fn rps(&self) -> ZoneRps<A> {
        let learned = self.ranges.iter().flat_map(|(&groups, range)| {
            let rps = range.rps.iter();
            rps.map(move |(rp, _)| LearnedCore { groups, core: rp.core, priority: rp.priority })
        });
        let bidirectional = self.ranges.iter().filter(|(_, range)| range.is_bidirectional);
        ZoneRps {
            rps: CoreMap::default().with_learned(learned.collect(), self.hash_mask_length),
            bidirectional: bidirectional.map(|(groups, _)| *groups).collect(),
        }
    }
}
