//! Which of the candidates' addresses every router can reach.
//!
//! A candidate floods the addresses that it might stand with, its *claims*. Each router checks them
//! all, and floods an *objection* to those that it cannot use. The candidate then stands with the
//! one that the fewest object to. A lost message never makes an objection, so loss moves no core.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::config::Timers;
use crate::types::{Family, RouterId, Time, seconds};
use crate::wire::reach::{Obstacle, Standing};

/// A standing is repeated once in this many advertisement periods, and lasts this many.
const REFRESH: u32 = 2;
const LIFETIME: u32 = 7;
/// How often a change is sent.
const REPEATS: u8 = 2;
/// Routes that ran in a circle count as mended once this many scouts have not come round.
const MISSES: u8 = 3;

/// The rounds of scouts that found the routes to an address running in a circle.
#[derive(Default)]
struct Circle {
    returns: u8,
    misses: u8,
}

/// What the routers together have against an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Objection<A: Family> {
    /// The gravest reason.
    pub obstacle: Obstacle,
    /// How many routers object.
    pub routers: usize,
    /// Whether this router is one of them.
    pub is_own: bool,
    /// An address of one of the others, if it has claimed any.
    pub witness: Option<A>,
}

pub struct Standings<A: Family> {
    own: Standing<A>,
    others: BTreeMap<RouterId, (Standing<A>, Time)>,
    /// The addresses that any router objects to.
    refused: BTreeMap<A, Objection<A>>,
    /// Since when we cannot use each of these.
    failing: BTreeMap<A, Time>,
    circles: BTreeMap<A, Circle>,
    check_at: Time,
    scout_at: Time,
    send_at: Time,
    sent_at: Option<Time>,
    repeats_left: u8,
}

/// The least time between two standings of one router, and between two rounds of scouts.
fn pause(timers: &Timers) -> Duration {
    timers.holdtime / 6
}

impl<A: Family> Standings<A> {
    pub fn new(router: RouterId) -> Self {
        Self {
            own: Standing { router, ..Standing::default() },
            others: BTreeMap::new(),
            refused: BTreeMap::new(),
            failing: BTreeMap::new(),
            circles: BTreeMap::new(),
            check_at: Time::NEVER,
            scout_at: Time::NEVER,
            send_at: Time::NEVER,
            sent_at: None,
            repeats_left: 0,
        }
    }

    pub fn is_in_use(&self) -> bool {
        !self.own.claims.is_empty() || !self.others.is_empty()
    }

    /// Why some router cannot use an address, if one says so.
    pub fn objection_to(&self, address: A) -> Option<Objection<A>> {
        self.refused.get(&address).copied()
    }

    /// How badly an address serves. One router that reaches nobody must not outvote all the others,
    /// so the objectors are counted. An address that two routers have is the worst.
    pub fn blemish(&self, address: A) -> usize {
        self.objection_to(address).map_or(0, |one| match one.obstacle {
            Obstacle::Duplicate => usize::MAX,
            _ => one.routers,
        })
    }

    pub fn is_claimed_by(&self, router: RouterId, address: A) -> bool {
        self.others.get(&router).is_some_and(|(standing, _)| standing.claims.contains(&address))
    }

    /// For how long the bootstrap messages of the router that claims `address` stay valid, going by the
    /// pace of its standing, if that is slower than ours.
    pub fn slower_holdtime(&self, address: A, timers: &Timers) -> Option<u16> {
        let all = self.others.values().filter(|(standing, _)| standing.claims.contains(&address));
        let holdtime = all.map(|(standing, _)| standing.holdtime).max()?;
        let period = Duration::from_secs(holdtime.into()) / LIFETIME;
        (holdtime > seconds(timers.core_advertisement_period * LIFETIME))
            .then(|| seconds(period * 5 / 2))
    }

    pub fn claims(&self) -> &[A] {
        &self.own.claims
    }

    /// The other routers' claims.
    pub fn claimed(&self) -> BTreeSet<A> {
        self.others.values().flat_map(|(standing, _)| &standing.claims).copied().collect()
    }

    pub fn deadline(&self, timers: &Timers) -> Time {
        let send_at = self.sent_at.map_or(self.send_at, |at| self.send_at.max(at + pause(timers)));
        self.check_at.min(self.scout_at).min(send_at)
    }

    pub fn claim(&mut self, now: Time, claims: Vec<A>) {
        if self.own.claims != claims {
            self.own.claims = claims;
            // What was never said needs no taking back, which would set every router talking.
            let is_due = self.sent_at.is_some() || self.is_in_use();
            (self.send_at, self.repeats_left) = (if is_due { now } else { Time::NEVER }, REPEATS);
        }
    }

    /// A neighbour is new, and with it perhaps a whole part of the domain.
    pub fn greet(&mut self, now: Time) {
        self.own.asks = true;
        if self.is_in_use() {
            self.send_at = now;
        }
    }

    /// Routes, neighbours or addresses have changed. `has_moved` if the way to a claim has.
    pub fn doubt(&mut self, now: Time, has_moved: bool, timers: &Timers) {
        if !self.others.is_empty() {
            self.check_at = self.check_at.min(now);
            if has_moved {
                self.scout_at = self.scout_at.min(now + pause(timers));
            }
        }
    }

    /// Returns whether it is news to pass on, or `None` if `limit` routers are known already.
    pub fn receive(
        &mut self,
        now: Time,
        new: &Standing<A>,
        limit: usize,
        timers: &Timers,
    ) -> Option<bool> {
        let old = self.others.get(&new.router).map(|(old, _)| old);
        if new.router == self.own.router || old.is_some_and(|old| old.serial >= new.serial) {
            return Some(false);
        }
        if old.is_none() && self.others.len() >= limit {
            return None;
        }
        let has_other_claims = old.is_none_or(|old| old.claims != new.claims);
        let has_changed =
            has_other_claims || old.is_some_and(|old| old.objections != new.objections);
        let until = now + Duration::from_secs(new.holdtime.into());
        self.others.insert(new.router, (new.clone(), until));
        self.check_at = self.check_at.min(until);
        if has_changed {
            self.doubt(now, has_other_claims, timers);
        }
        if self.own.asks || new.asks && self.has_a_word() {
            self.send_at = now;
        }
        Some(true)
    }

    fn has_a_word(&self) -> bool {
        !self.own.claims.is_empty() || !self.own.objections.is_empty()
    }

    pub fn is_check_due(&self, now: Time) -> bool {
        self.check_at <= now
    }

    /// Judges the others' claims anew. `obstacles` has those that fail at this router. Returns
    /// whether the objections of all routers together have changed.
    pub fn check(&mut self, now: Time, obstacles: &BTreeMap<A, Obstacle>, timers: &Timers) -> bool {
        self.others.retain(|_, (_, until)| *until > now);
        self.check_at = self.others.values().map(|(_, until)| *until).min().unwrap_or(Time::NEVER);
        let claimed = self.claimed();
        self.failing
            .retain(|address, _| claimed.contains(address) && obstacles.contains_key(address));
        self.circles.retain(|address, _| claimed.contains(address));
        let mut objections = Vec::new();
        for address in claimed {
            let goes_round = self.circles.get(&address).is_some_and(|circle| circle.returns > 1);
            match obstacles.get(&address) {
                Some(Obstacle::Duplicate) => objections.push((address, Obstacle::Duplicate)),
                // Routes that are being repaired get some time.
                Some(obstacle) => {
                    match *self.failing.entry(address).or_insert(now) + timers.holdtime {
                        at if at <= now => objections.push((address, *obstacle)),
                        at => self.check_at = self.check_at.min(at),
                    }
                }
                None => objections.extend(goes_round.then_some((address, Obstacle::Loop))),
            }
        }
        objections.sort_by_key(|(_, obstacle)| *obstacle != Obstacle::Duplicate);
        objections.truncate(Standing::<A>::OBJECTIONS);
        if objections != self.own.objections {
            self.own.objections = objections;
            (self.send_at, self.repeats_left) = (now, REPEATS);
        }
        let all = self.others.values().map(|(standing, _)| standing).chain([&self.own]);
        let mut refused = BTreeMap::new();
        for standing in all {
            for &(address, obstacle) in &standing.objections {
                let new = Objection { obstacle, routers: 0, is_own: false, witness: None };
                let one = refused.entry(address).or_insert(new);
                (one.obstacle, one.routers) = (one.obstacle.max(obstacle), one.routers + 1);
                match standing.router == self.own.router {
                    true => one.is_own = true,
                    false => one.witness = one.witness.or(standing.claims.first().copied()),
                }
            }
        }
        std::mem::replace(&mut self.refused, refused) != self.refused
    }

    /// The addresses to send scouts to, if a round is due.
    pub fn poll_scouts(&mut self, now: Time, timers: &Timers) -> Option<BTreeSet<A>> {
        if self.scout_at > now {
            return None;
        }
        let before = self.circles.len();
        self.circles.retain(|_, circle| {
            circle.misses += 1;
            circle.misses <= if circle.returns > 1 { MISSES } else { 1 }
        });
        if self.circles.len() < before {
            self.check_at = now;
        }
        let is_mending = self.circles.values().any(|circle| circle.misses > 1);
        self.scout_at = match (is_mending, self.others.is_empty()) {
            (true, _) => now + timers.holdtime / 2,
            (false, false) => now + timers.core_advertisement_period * REFRESH,
            (false, true) => Time::NEVER,
        };
        Some(self.claimed())
    }

    /// A scout for this address has come round to us. It counts once that has happened in two rounds.
    pub fn came_round(&mut self, now: Time, address: A, timers: &Timers) {
        if !self.others.values().any(|(standing, _)| standing.claims.contains(&address)) {
            return;
        }
        let circle = self.circles.entry(address).or_default();
        if circle.returns == 0 || circle.misses > 0 {
            *circle = Circle { returns: circle.returns.saturating_add(1), misses: 0 };
            match circle.returns {
                1 => self.scout_at = now + timers.holdtime / 2,
                2 => self.check_at = now,
                _ => {}
            }
        }
    }

    /// Our standing, if it is due to be flooded.
    pub fn poll_standing(&mut self, now: Time, timers: &Timers) -> Option<Standing<A>> {
        if self.send_at > now || self.sent_at.is_some_and(|at| at + pause(timers) > now) {
            return None;
        }
        let period = timers.core_advertisement_period;
        self.repeats_left = self.repeats_left.saturating_sub(1);
        self.send_at = match self.repeats_left {
            1.. => now + timers.holdtime / 2,
            0 if self.has_a_word() => now + period * REFRESH,
            0 => Time::NEVER,
        };
        self.sent_at = Some(now);
        (self.own.serial, self.own.holdtime) = (self.own.serial + 1, seconds(period * LIFETIME));
        let standing = self.own.clone();
        self.own.asks = false;
        Some(standing)
    }

    /// Our last word, which takes back all that we have said.
    pub fn withdraw(&mut self) -> Option<Standing<A>> {
        let (router, serial) = (self.own.router, self.own.serial + 1);
        self.has_a_word().then_some(Standing { router, serial, holdtime: 1, ..Standing::default() })
    }
}
