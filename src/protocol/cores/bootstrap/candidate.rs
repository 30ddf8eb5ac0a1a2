//! The two roles that a router can stand for: BSR and core (RFC 5059 §3.1.1, §3.2, §3.3).

use super::{Bsr, Discovering, News, set};
use crate::config;
use crate::protocol::env::{Event, EventKind, Refusal};
use crate::protocol::link::Hop;
use crate::protocol::relays::Letter;
use crate::types::{Core, Family, IfId, Net, Time, covers, seconds};
use crate::wire::bootstrap::{Advertisement, Bootstrap, Candidate};
use crate::wire::cbt::Message;

/// How often a candidate advertises itself to a new BSR (§3.2).
const FIRST_ADVERTISEMENTS: u8 = 3;
fn no_groups<A: Family>() -> Net<A> {
    A::GROUPS[0].into()
}

pub(super) struct Candidacy<A: Family> {
    pub roles: config::Bootstrap<A>,
    /// The addresses that the router stands with, while it has them.
    pub as_bsr: Option<A>,
    pub as_core: Option<A>,
    /// The address that it has last ceased to stand for core with.
    withdrawn: Option<A>,
    takeover_at: Time,
    announce_at: Time,
    announced_at: Time,
    advertise_at: Time,
    advertised_at: Time,
    advertisements_left: u8,
    /// The way that the last advertisement took.
    advertised_via: Option<Hop<A>>,
}

impl<A: Family> Default for Candidacy<A> {
    fn default() -> Self {
        Self {
            roles: config::Bootstrap::default(),
            as_bsr: None,
            as_core: None,
            withdrawn: None,
            takeover_at: Time::NEVER,
            announce_at: Time::NEVER,
            announced_at: Time::ZERO,
            advertise_at: Time::NEVER,
            advertised_at: Time::ZERO,
            advertisements_left: 0,
            advertised_via: None,
        }
    }
}

impl<A: Family> Candidacy<A> {
    pub(super) fn deadline(&self) -> Time {
        self.takeover_at.min(self.announce_at).min(self.advertise_at)
    }

    fn as_elected(&self) -> Option<Bsr<A>> {
        let priority = self.roles.candidate_bsr.as_ref()?.priority;
        Some(Bsr { address: self.as_bsr?, priority, until: Time::NEVER })
    }
}

/// BS_Rand_Override of §5, as a multiple of its least value.
fn override_factor<A: Family>(own: Bsr<A>, stored: Option<Bsr<A>>) -> f64 {
    let stored = stored.unwrap_or(own);
    let behind = f64::from(stored.priority.saturating_sub(own.priority));
    let address_delay = if behind == 0.0 {
        (stored.address.bits().saturating_sub(own.address.bits()) as f64).ln_1p()
            / 2f64.ln()
            / A::either(16.0, 64.0)
    } else {
        2.0 - own.address.bits() as f64 / 2f64.powi(A::either(31, 127))
    };
    (5.0 + 2.0 * (1.0 + behind).log2() + address_delay) / 5.0
}

impl<A: Family> Discovering<'_, A> {
    /// Takes up the roles that the configuration gives, with the addresses that the router has.
    pub fn follow_own_address(&mut self) {
        let roles = self.cx.config.bootstrap();
        self.claim_addresses();
        let (bsr, core) = (roles.candidate_bsr.as_ref(), roles.candidate_core.as_ref());
        let as_bsr = bsr.and_then(|role| self.pick_address(role.address, &roles.allow_bsrs));
        let as_core = core.and_then(|role| {
            let own = self.pick_address(role.address, &roles.allow_cores)?;
            let blemish = self.cores.standings.blemish(own);
            (!role.groups.iter().all(|range| self.has_better_core(range, blemish))).then_some(own)
        });
        self.set_roles(roles, as_bsr, as_core);
        let via = self.cores.bsr.and_then(|bsr| self.cx.next_hop(bsr.address));
        if via != self.cores.candidacy.advertised_via {
            self.advertise_soon();
        }
    }

    /// Whether another router, which more can reach, is a core for the whole of a range.
    fn has_better_core(&self, range: &Net<A>, blemish: usize) -> bool {
        self.cores.learned.iter().any(|one| {
            one.groups.contains(range)
                && !self.cx.is_local(one.core.0)
                && self.cores.standings.blemish(one.core.0) < blemish
        })
    }

    /// Gives up both roles, and says so.
    pub fn withdraw_candidacy(&mut self) {
        self.set_roles(self.cores.candidacy.roles.clone(), None, None);
        if let Some(farewell) = self.cores.standings.withdraw() {
            self.flood_standing(farewell, None);
        }
    }

    fn set_roles(&mut self, roles: config::Bootstrap<A>, as_bsr: Option<A>, as_core: Option<A>) {
        let old = &self.cores.candidacy;
        let (was_bsr, was_core) = (old.as_bsr, old.as_core);
        if (&roles, as_bsr, as_core) == (&old.roles, was_bsr, was_core) {
            return;
        }
        if as_core != was_core {
            self.advertise(was_core, 0);
            let withdrawn = &mut self.cores.candidacy.withdrawn;
            *withdrawn = was_core.or(*withdrawn).filter(|own| Some(*own) != as_core);
        }
        let was_elected = self.cores.is_elected();
        if let Some(own) = self.cores.bsr.filter(|_| was_elected && as_bsr != was_bsr) {
            // If it stays a core, it withdraws from a range that holds no routed group.
            let range = if as_core == Some(own.address) { no_groups() } else { Net::GROUPS };
            for fragment in self.describe_set(own, Some(range)) {
                self.flood(&fragment, None);
            }
            self.cores.set.renew(self.cx.now, None);
            (self.cores.bsr, self.cores.candidacy.announce_at) = (None, Time::NEVER);
        }
        let candidacy = &mut self.cores.candidacy;
        (candidacy.roles, candidacy.as_bsr, candidacy.as_core) = (roles, as_bsr, as_core);
        for (new, old, role) in [(as_bsr, was_bsr, "for BSR"), (as_core, was_core, "for core")] {
            if let Some(address) = new.filter(|_| new != old) {
                self.cx.tell(Event::new(EventKind::Candidate, role).at(address));
            }
        }
        if self.cores.is_elected() {
            self.cores.bsr = self.cores.candidacy.as_elected();
            self.announce_soon();
        } else if was_elected && as_bsr.is_some() {
            // Only its address has changed, so the domain need not wait for an election.
            self.cores.candidacy.takeover_at = self.cx.now;
        } else {
            self.cores.candidacy.takeover_at = Time::NEVER;
            self.stand_by(self.cores.bsr);
        }
        self.advertise_soon();
    }

    /// Lets another router be BSR, unless we are the better candidate.
    pub(super) fn stand_by(&mut self, bsr: Option<Bsr<A>>) {
        self.cores.candidacy.announce_at = Time::NEVER;
        let weight = |bsr: Option<Bsr<A>>| bsr.map(|bsr| self.weight(bsr));
        if weight(self.cores.candidacy.as_elected()) > weight(bsr) {
            self.stand_for_election(bsr);
        } else {
            self.cores.candidacy.takeover_at = Time::NEVER;
        }
    }

    pub(super) fn stand_for_election(&mut self, stored: Option<Bsr<A>>) {
        let candidacy = &mut self.cores.candidacy;
        if let Some(own) = candidacy.as_elected() {
            let delay =
                self.cx.config.timers.bootstrap_override.mul_f64(override_factor(own, stored));
            candidacy.takeover_at = candidacy.takeover_at.min(self.cx.now + delay);
        }
    }

    /// Makes the BSR's next message leave as soon as it may.
    pub(super) fn announce_soon(&mut self) {
        if self.cores.is_elected() {
            let candidacy = &mut self.cores.candidacy;
            let earliest = candidacy.announced_at + self.cx.config.timers.bootstrap_min_interval;
            candidacy.announce_at = candidacy.announce_at.min(earliest);
        }
    }

    pub(super) fn advertise_soon(&mut self) {
        let candidacy = &mut self.cores.candidacy;
        if candidacy.as_core.is_some() && self.cores.bsr.is_some() {
            (candidacy.advertise_at, candidacy.advertisements_left) =
                (self.cx.now, FIRST_ADVERTISEMENTS);
        }
    }

    /// The BSR may have restarted, or our advertisements may have been lost.
    pub(super) fn readvertise_if_missing(&mut self, message: &Bootstrap<A>) {
        let (candidacy, learned) = (&mut self.cores.candidacy, &self.cores.learned);
        let is_missing =
            |own| message.ranges.is_empty() || !learned.iter().any(|one| one.core.0 == own);
        if candidacy.as_core.is_some_and(is_missing) && candidacy.advertisements_left == 0 {
            let earliest = candidacy.advertised_at + self.cx.config.timers.holdtime / 2;
            candidacy.advertise_at = candidacy.advertise_at.min(earliest.max(self.cx.now));
        }
    }

    /// A new BSR may still list an address that we withdrew while we followed another.
    pub(super) fn withdraw_if_listed(&mut self) {
        let (cx, learned) = (&self.cx, &self.cores.learned);
        let is_listed =
            |own: &mut A| cx.is_local(*own) && learned.iter().any(|one| one.core.0 == *own);
        let listed = self.cores.candidacy.withdrawn.take_if(is_listed);
        self.advertise(listed, 0);
    }

    pub(super) fn candidacy_timeout(&mut self) {
        let (now, timers) = (self.cx.now, self.cx.config.timers);
        if self.cores.candidacy.takeover_at <= now {
            self.take_over();
        }
        if self.cores.candidacy.advertise_at <= now {
            let left = self.cores.candidacy.advertisements_left.saturating_sub(1);
            let at = match (self.cores.bsr.and(self.cores.candidacy.as_core), left) {
                (None, _) => Time::NEVER,
                (_, 0) => self.cx.jittered(timers.core_advertisement_period),
                _ => self.cx.within(timers.holdtime / 2) + timers.holdtime / 4,
            };
            (self.cores.candidacy.advertise_at, self.cores.candidacy.advertisements_left) =
                (at, left);
            let holdtime = seconds(timers.core_advertisement_period * 5 / 2);
            self.advertise(self.cores.candidacy.as_core, holdtime);
        }
        if self.cores.candidacy.announce_at <= now {
            self.announce();
        }
    }

    fn take_over(&mut self) {
        self.cores.candidacy.takeover_at = Time::NEVER;
        let Some(own) = self.cores.candidacy.as_elected() else { return };
        self.cx.tell(Event::new(EventKind::Bsr, "this router won").at(own.address));
        self.cores.bsr = Some(own);
        // The old set stands until its live members have advertised, so their groups stay put.
        // They see no new BSR in one that has restarted, and advertise only in their own time.
        let is_inherited = std::mem::take(&mut self.cores.is_inherited);
        self.cores
            .set
            .renew(self.cx.now, (!is_inherited).then_some(self.cx.config.timers.holdtime * 2));
        // What looked like our former self may be another router with one of our addresses.
        let as_core = self.cores.candidacy.as_core;
        self.cores.set.keep_only(|core| !self.cx.is_local(core) || Some(core) == as_core);
        if self.cx.config.timers.has_pulses() {
            // The election was too short to be sure that there is no better BSR. One that is asked speaks.
            self.cores.standings.greet(self.cx.now);
        }
        self.cores.candidacy.announce_at = self.cx.now;
        self.advertise_soon();
    }

    fn announce(&mut self) {
        let at = self.cx.env.jittered(self.cx.env.config.timers.bootstrap_period);
        let candidacy = &mut self.cores.candidacy;
        (candidacy.announced_at, candidacy.announce_at) = (self.cx.now, at);
        let (Some(own), Some(role)) = (self.cores.bsr, &candidacy.roles.candidate_bsr) else {
            return;
        };
        let hash_mask_length = role.hash_mask_length + A::either(0, 96);
        self.adopt_set(hash_mask_length);
        for fragment in self.describe_set(own, None) {
            self.flood(&fragment, None);
        }
    }

    /// No holdtime in our messages is shorter, in seconds.
    pub(super) fn least_holdtime(&self) -> u16 {
        let timers = &self.cx.config.timers;
        seconds((timers.bootstrap_period * 5 / 2).max(timers.bootstrap_timeout))
    }

    /// A BSR that resigns says so by withdrawing its own address from a range.
    pub(super) fn describe_set(
        &mut self,
        bsr: Bsr<A>,
        resigns: Option<Net<A>>,
    ) -> Vec<Bootstrap<A>> {
        let mut all = self.cores.set.announce(self.least_holdtime());
        if let Some(range) = resigns {
            let cores = all.entry(range).or_default();
            cores.retain(|one| one.core.0 != bsr.address);
            cores.push(Candidate { core: Core(bsr.address), holdtime: 0, priority: u8::MAX });
        }
        let header = Bootstrap {
            tag: self.cx.rng.u16(..),
            hash_mask_length: self.cores.hash_mask_length,
            priority: if resigns.is_some() { 0 } else { bsr.priority },
            bsr: bsr.address,
            ranges: Vec::new(),
        };
        set::fragments(&header, &all)
    }

    fn advertise(&mut self, own: Option<A>, holdtime: u16) {
        let candidacy = &self.cores.candidacy;
        let (Some(bsr), Some(own), Some(role)) =
            (self.cores.bsr, own, &candidacy.roles.candidate_core)
        else {
            return;
        };
        let candidate = Candidate { core: Core(own), holdtime, priority: role.priority };
        let advertisement = Advertisement { candidate, ranges: role.groups.clone() };
        self.cores.candidacy.advertised_at = self.cx.now;
        self.cores.candidacy.advertised_via = self.cx.next_hop(bsr.address);
        if self.cores.is_elected() {
            self.receive_advertisement(None, &advertisement);
        } else {
            let message = Message::Advertisement(advertisement.into());
            let letter = Letter { source: own, destination: bsr.address, message };
            self.news.extend(self.relays.send(&mut self.cx, letter).map(News::Sent));
        }
    }

    pub fn receive_advertisement(&mut self, id: Option<IfId>, message: &Advertisement<A>) {
        let (candidate, allowed) = (message.candidate, &self.cores.candidacy.roles.allow_cores);
        if !self.cores.is_elected() {
            return;
        }
        if !allowed.is_empty() && !covers(allowed, candidate.core.0) {
            return self.cx.refuse(id, Some(candidate.core.0), Refusal::NotAllowed);
        }
        let ranges = if message.ranges.is_empty() { &[Net::GROUPS][..] } else { &message.ranges };
        if !self.cores.set.offer(
            self.cx.now,
            candidate,
            ranges,
            self.cx.config.limits.bootstrap_set,
        ) {
            self.cx.refuse(id, Some(candidate.core.0), Refusal::BootstrapSetLimit);
        }
        if candidate.holdtime == 0
            && self.cores.learned.iter().any(|one| one.core == candidate.core)
        {
            // Its groups are dark until the others hear of it.
            self.cores.candidacy.announce_at = self.cx.now;
        } else if self.cores.set.learned() != self.cores.learned {
            self.announce_soon();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn better_candidates_wait_less_and_all_stay_within_the_rfcs_5_to_23_seconds() {
        let bsr =
            |priority, last| Bsr { address: [1, 0, 0, last].into(), priority, until: Time::NEVER };
        let delays = [bsr(255, 9), bsr(255, 8), bsr(255, 1), bsr(254, 9), bsr(0, 1)]
            .map(|own| 5.0 * override_factor::<std::net::Ipv4Addr>(own, Some(bsr(255, 9))));
        assert!(delays.is_sorted_by(|a, b| a < b), "{delays:?}");
        assert_eq!((delays[0], delays[4].round()), (5.0, 23.0));
    }
}
