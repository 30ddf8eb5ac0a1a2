//! Which of the candidates' addresses every router can reach.
//!
//! A candidate's record has the addresses that it might stand with, its *claims*. Each router checks
//! them all, and puts an *objection* to those that it cannot use in its own record. A lost message never
//! makes an objection, so loss moves no core. Records also say where each router's routes to the claims
//! lead, which shows where they run in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;

use derive_where::derive_where;

use crate::protocol::context::Context;
use crate::protocol::domain::Domain;
use crate::types::{Family, RouterId, Time};
use crate::wire::link_state::Fact;
use crate::wire::reach::Obstacle;

/// What the routers together have against an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreachable<A: Family> {
    /// The gravest reason.
    pub obstacle: Obstacle,
    /// How many routers object.
    pub routers: usize,
    /// Whether this router is one of them.
    pub is_own: bool,
    /// An address of one of the others, if it has claimed any.
    pub witness: Option<A>,
}

/// This router's check of another's claim.
struct Check {
    /// The next router on the way there, or this one if it knows none.
    next: RouterId,
    obstacle: Option<Obstacle>,
    /// From when on an obstacle counts. Routes that have worked get some time to be repaired.
    object_at: Time,
}

#[derive_where(Default)]
pub struct Reachability<A: Family> {
    checks: BTreeMap<A, Check>,
    of_all: BTreeMap<A, Unreachable<A>>,
    check_at: Option<Time>,
}

/// The next router towards another's address, and what keeps this router from using that address.
fn follow<A: Family>(
    cx: &Context<A>,
    domain: &Domain<A>,
    address: A,
) -> (RouterId, Option<Obstacle>) {
    let hop = cx.next_hop(address).filter(|hop| cx.links[hop.interface].speaks_cbt());
    let neighbor = hop.map(|hop| cx.links[hop.interface].neighbors.get(hop.address));
    let first = match neighbor.map(|neighbor| neighbor.map(|one| one.adjacent())) {
        _ if cx.is_local(address) => return (cx.id, Some(Obstacle::Duplicate)),
        None => return (cx.id, Some(Obstacle::NoRoute)),
        Some(None) => return (cx.id, Some(Obstacle::NoRouter)),
        Some(Some(None)) => return (cx.id, None),
        Some(Some(Some(next))) => next.router,
    };
    let mut passed = BTreeSet::from([cx.id]);
    let mut way = successors(Some(first), |router| {
        domain.database.get(*router)?.record.next_towards(address)
    });
    (first, way.any(|router| !passed.insert(router)).then_some(Obstacle::Loop))
}

impl<A: Family> Reachability<A> {
    /// Why some router cannot use an address, if one says so.
    pub fn to(&self, address: A) -> Option<Unreachable<A>> {
        self.of_all.get(&address).copied()
    }

    /// How badly an address serves. One router that reaches nobody must not outvote all the others,
    /// so the objectors are counted. An address that two routers have is the worst.
    pub fn penalty(&self, address: A) -> usize {
        self.to(address).map_or(0, |one| match one.obstacle {
            Obstacle::Duplicate => usize::MAX,
            _ => one.routers,
        })
    }

    fn own(&self, now: Time) -> impl Iterator<Item = Fact<A>> {
        let due = self.checks.iter().filter(move |(_, check)| check.object_at <= now);
        due.filter_map(|(address, check)| Some(Fact::Unreachable(*address, check.obstacle?)))
    }

    /// What this router's record says of the others' claims.
    pub fn facts(&self, now: Time) -> impl Iterator<Item = Fact<A>> {
        let mut counts = BTreeMap::<_, usize>::new();
        self.checks.values().for_each(|check| *counts.entry(check.next).or_default() += 1);
        let usual = counts.into_iter().max_by_key(|(_, count)| *count).map(|(router, _)| router);
        let others = self.checks.iter().filter(move |(_, check)| Some(check.next) != usual);
        let others = others.map(|(address, check)| Fact::Toward(*address, check.next));
        self.own(now).chain(usual.map(Fact::Onward)).chain(others)
    }

    pub fn deadline(&self) -> Time {
        self.check_at.unwrap_or(Time::NEVER)
    }

    /// Checks the others' claims anew, and adds up what all routers say.
    pub fn review(&mut self, cx: &Context<A>, domain: &Domain<A>) {
        let (now, old, mut witnesses) = (cx.now, std::mem::take(&mut self.checks), BTreeMap::new());
        let others = domain.facts().filter(|(router, _)| *router != cx.id);
        for (owner, fact) in others.clone() {
            let Fact::CandidateAddress(address) = fact else { continue };
            witnesses.entry(owner).or_insert(address);
            let (next, obstacle) = follow(cx, domain, address);
            let object_at = match (obstacle, old.get(&address)) {
                (None, _) => Time::NEVER,
                (Some(Obstacle::Duplicate), _) | (_, None) => now,
                (_, Some(old)) => old.object_at.min(now + cx.config.timers.holdtime),
            };
            self.checks.insert(address, Check { next, obstacle, object_at });
        }
        self.check_at =
            self.checks.values().map(|check| check.object_at).filter(|at| now < *at).min();
        let mut of_all = BTreeMap::new();
        for (router, fact) in others.chain(self.own(now).map(|fact| (cx.id, fact))) {
            let Fact::Unreachable(address, obstacle) = fact else { continue };
            let new = Unreachable { obstacle, routers: 0, is_own: false, witness: None };
            let sum = of_all.entry(address).or_insert(new);
            (sum.obstacle, sum.routers) = (sum.obstacle.max(obstacle), sum.routers + 1);
            sum.is_own |= router == cx.id;
            sum.witness = sum.witness.or(witnesses.get(&router).copied());
        }
        self.of_all = of_all;
    }
}
