//! Which of the candidates' addresses every router can reach.
//!
//! A candidate's record has the addresses that it might stand with, its *claims*. Each router checks
//! them all, and puts an *objection* to those that it cannot use in its own record. A lost message never
//! makes an objection, so loss moves no core.

use std::collections::BTreeMap;

use derive_where::derive_where;

use crate::protocol::context::Context;
use crate::protocol::domain::Domain;
use crate::protocol::env::Env;
use crate::protocol::link::Hop;
use crate::types::{Family, Net, RouterId, Time, covers};
use crate::wire::cbt::Message;
use crate::wire::link_state::Fact;
use crate::wire::reach::{Obstacle, Scout};

/// Routes that ran in a circle count as mended once this many scouts have not come round.
const MISSES: u8 = 3;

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

/// This router's check of another's claim.
struct Check {
    owner: RouterId,
    /// From when on an obstacle counts. Routes that have worked get some time to be repaired.
    object_at: Time,
    obstacle: Option<Obstacle>,
    /// In how many rounds a scout for it has come back to us, and in how many since then none has.
    returns: u8,
    misses: u8,
    probed_at: Time,
}

#[derive_where(Default)]
pub struct Objections<A: Family> {
    checks: BTreeMap<A, Check>,
    of_all: BTreeMap<A, Objection<A>>,
    check_at: Option<Time>,
    scout_at: Option<Time>,
}

/// What keeps this router from using another's address, as far as it can tell by itself.
fn obstacle_to<A: Family>(cx: &Context<A>, address: A) -> Option<Obstacle> {
    if cx.is_local(address) {
        return Some(Obstacle::Duplicate);
    }
    let hop = cx.next_hop(address).filter(|hop| cx.links[hop.interface].speaks_cbt());
    let Some(hop) = hop else { return Some(Obstacle::NoRoute) };
    cx.links[hop.interface].neighbors.get(hop.address).is_none().then_some(Obstacle::NoRouter)
}

impl<A: Family> Objections<A> {
    /// Why some router cannot use an address, if one says so.
    pub fn to(&self, address: A) -> Option<Objection<A>> {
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

    /// This router's own.
    pub fn facts(&self, now: Time) -> impl Iterator<Item = Fact<A>> {
        self.checks.iter().filter_map(move |(address, check)| {
            let obstacle = check.obstacle.filter(|_| check.object_at <= now);
            Some(Fact::Objection(
                *address,
                obstacle.or((check.returns > 1).then_some(Obstacle::Loop))?,
            ))
        })
    }

    pub fn deadline(&self) -> Time {
        self.check_at.into_iter().chain(self.scout_at).min().unwrap_or(Time::NEVER)
    }

    /// The way to the addresses in `affected` may have changed.
    pub fn doubt(&mut self, env: &Env<A>, affected: &[Net<A>]) {
        // A circle that has been seen once gets its time to open again.
        if self.checks.keys().any(|claim| covers(affected, *claim))
            && self.checks.values().all(|check| check.returns != 1)
        {
            self.scout_by(env.now + env.config.timers.holdtime / 6);
        }
    }

    /// Joins for a core go unanswered. A scout that would have shown why may have been lost.
    pub fn probe(&mut self, cx: &mut Context<A>, core: A) {
        let is_due = |check: &&mut Check| cx.now - check.probed_at >= cx.config.timers.holdtime / 6;
        if let Some(check) =
            self.checks.get_mut(&core).filter(is_due).filter(|check| check.returns == 0)
        {
            check.probed_at = cx.now;
            self.pass_on(cx, vec![cx.id], [core].into_iter());
        }
    }

    fn scout_by(&mut self, at: Time) {
        self.scout_at = Some(self.scout_at.map_or(at, |old| old.min(at)));
    }

    /// Checks the others' claims anew, and adds up what all routers say.
    pub fn review(&mut self, cx: &mut Context<A>, domain: &Domain<A>) {
        let (now, mut old) = (cx.now, std::mem::take(&mut self.checks));
        let mut witnesses = BTreeMap::new();
        for (owner, fact) in domain.facts().filter(|(router, _)| *router != cx.id) {
            let Fact::Claim(address) = fact else { continue };
            witnesses.entry(owner).or_insert(address);
            if self.checks.contains_key(&address) {
                continue;
            }
            let check = old.remove(&address).unwrap_or_else(|| {
                self.scout_by(now + cx.config.timers.holdtime / 6);
                Check {
                    owner,
                    object_at: now,
                    obstacle: None,
                    returns: 0,
                    misses: 0,
                    probed_at: now,
                }
            });
            let obstacle = obstacle_to(cx, address);
            let object_at = match obstacle {
                None => Time::NEVER,
                Some(Obstacle::Duplicate) => now,
                Some(_) => check.object_at.min(now + cx.config.timers.holdtime),
            };
            self.checks.insert(address, Check { owner, object_at, obstacle, ..check });
        }
        let waiting = self.checks.values().map(|check| check.object_at);
        self.check_at = waiting.filter(|at| now < *at && *at < Time::NEVER).min();
        if self.scout_at.is_some_and(|at| at <= now) {
            self.scout(cx);
        }
        self.of_all.clear();
        let others = domain.facts().filter(|(router, _)| *router != cx.id);
        for (router, fact) in
            Vec::from_iter(others.chain(self.facts(now).map(|fact| (cx.id, fact))))
        {
            let Fact::Objection(address, obstacle) = fact else { continue };
            let new = Objection { obstacle, routers: 0, is_own: false, witness: None };
            let sum = self.of_all.entry(address).or_insert(new);
            (sum.obstacle, sum.routers) = (sum.obstacle.max(obstacle), sum.routers + 1);
            sum.is_own |= router == cx.id;
            sum.witness = sum.witness.or(witnesses.get(&router).copied());
        }
    }

    /// Sends a round of scouts along the routes to all claims.
    fn scout(&mut self, cx: &mut Context<A>) {
        for check in self.checks.values_mut().filter(|check| check.returns > 0) {
            check.misses += 1;
            if check.misses > if check.returns > 1 { MISSES } else { 1 } {
                (check.returns, check.misses) = (0, 0);
            }
        }
        let timers = &cx.config.timers;
        let is_unsure = self.checks.values().any(|check| check.misses > 1 || check.returns == 1);
        let pause =
            if is_unsure { timers.holdtime / 2 } else { timers.core_advertisement_period * 2 };
        self.scout_at = (!self.checks.is_empty()).then_some(cx.now + pause);
        self.pass_on(cx, vec![cx.id], self.checks.keys().copied());
    }

    /// A scout need not go to the router that has its target.
    fn pass_on(&self, cx: &mut Context<A>, path: Vec<RouterId>, targets: impl Iterator<Item = A>) {
        let mut by_hop = BTreeMap::<Hop<A>, Vec<_>>::new();
        for target in targets.filter(|target| !cx.is_local(*target)) {
            let goes_on = |hop: &Hop<A>| {
                let next = cx.links[hop.interface].neighbors.get(hop.address);
                let owner = self.checks.get(&target).map(|check| check.owner);
                next.and_then(|next| next.adjacent()).is_some_and(|next| Some(next.router) != owner)
            };
            if let Some(hop) = cx.next_hop(target).filter(goes_on) {
                by_hop.entry(hop).or_default().push(target);
            }
        }
        for (hop, targets) in by_hop {
            for part in targets.chunks(Scout::<A>::TARGETS) {
                let scout = Scout { path: path.clone(), targets: part.to_vec() };
                cx.send(hop.interface, hop.address, &Message::Scout(scout.into()));
            }
        }
    }

    /// A scout that comes round to us counts once that has happened in two rounds.
    pub fn receive_scout(&mut self, cx: &mut Context<A>, Scout { mut path, targets }: Scout<A>) {
        if !path.contains(&cx.id) {
            path.push(cx.id);
            if path.len() <= Scout::<A>::PATH {
                self.pass_on(cx, path, targets.into_iter());
            }
            return;
        }
        for target in targets {
            let is_news = |check: &&mut Check| check.returns == 0 || check.misses > 0;
            let Some(check) = self.checks.get_mut(&target).filter(is_news) else { continue };
            (check.returns, check.misses) = (check.returns.saturating_add(1), 0);
            match check.returns {
                1 => self.scout_at = Some(cx.now + cx.config.timers.holdtime / 2),
                2 => self.check_at = Some(cx.now),
                _ => {}
            }
        }
    }
}
