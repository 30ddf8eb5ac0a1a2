//! Finds out which of the candidate cores' and BSRs' addresses every router can reach.
//!
//! A candidate's link-state record lists its *candidate addresses*. Each router checks them all,
//! and puts an *unreachability report* in its own record for each that it cannot use. A lost
//! message never causes a report, so loss moves no core. Records also give each router's next hop
//! to those addresses, which shows routing loops.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;

use derive_where::derive_where;

use crate::protocol::context::Context;
use crate::protocol::domain::Domain;
use crate::types::{Family, RouterId, Time};
use crate::wire::link_state::Fact;
use crate::wire::reach::Obstacle;

/// The sum of all routers' unreachability reports for one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreachable<A: Family> {
    /// The most serious reason.
    pub obstacle: Obstacle,
    /// How many routers report it.
    pub routers: usize,
    /// Whether this router is one of them.
    pub is_own: bool,
    /// An address of one of the others, if any of them has a candidate address.
    pub reporter: Option<A>,
}

/// This router's check of another router's candidate address.
struct Check {
    /// The next router on the path, or this router if it knows none.
    next: RouterId,
    obstacle: Option<Obstacle>,
    /// When an obstacle is reported. Routes that have worked get some time to be repaired.
    report_at: Time,
}

#[derive_where(Default)]
pub struct Reachability<A: Family> {
    checks: BTreeMap<A, Check>,
    reports: BTreeMap<A, Unreachable<A>>,
    check_at: Option<Time>,
}

/// The next router towards another router's address, and what keeps this router from using it.
fn check_path<A: Family>(
    cx: &Context<A>,
    domain: &Domain<A>,
    address: A,
) -> (RouterId, Option<Obstacle>) {
    let hop = cx.next_hop(address).filter(|hop| cx.links[hop.interface].speaks_cbt());
    let neighbor = hop.map(|hop| cx.links[hop.interface].neighbors.get(hop.address));
    let first = match neighbor.map(|neighbor| neighbor.map(|known| known.adjacent())) {
        _ if cx.is_local(address) => return (cx.id, Some(Obstacle::Duplicate)),
        None => return (cx.id, Some(Obstacle::NoRoute)),
        Some(None) => return (cx.id, Some(Obstacle::NoRouter)),
        Some(Some(None)) => return (cx.id, None),
        Some(Some(Some(next))) => next.router,
    };
    let mut visited = BTreeSet::from([cx.id]);
    let mut path = successors(Some(first), |router| {
        domain.database.get(*router)?.record.next_towards(address)
    });
    (first, path.any(|router| !visited.insert(router)).then_some(Obstacle::Loop))
}

impl<A: Family> Reachability<A> {
    /// Why some routers cannot use an address, if any reports so.
    pub fn to(&self, address: A) -> Option<Unreachable<A>> {
        self.reports.get(&address).copied()
    }

    /// Ranks an address: lower is better. The reports are counted, so that one router that reaches
    /// nobody does not outvote all the others. An address that two routers have is the worst.
    pub fn penalty(&self, address: A) -> usize {
        self.to(address).map_or(0, |report| match report.obstacle {
            Obstacle::Duplicate => usize::MAX,
            _ => report.routers,
        })
    }

    fn own_reports(&self, now: Time) -> impl Iterator<Item = Fact<A>> {
        let due = self.checks.iter().filter(move |(_, check)| check.report_at <= now);
        due.filter_map(|(address, check)| Some(Fact::Unreachable(*address, check.obstacle?)))
    }

    /// This router's reports and next hops for the others' candidate addresses, for its record.
    pub fn facts(&self, now: Time) -> impl Iterator<Item = Fact<A>> {
        let mut counts = BTreeMap::<_, usize>::new();
        self.checks.values().for_each(|check| *counts.entry(check.next).or_default() += 1);
        let usual = counts.into_iter().max_by_key(|(_, count)| *count).map(|(router, _)| router);
        let others = self.checks.iter().filter(move |(_, check)| Some(check.next) != usual);
        let others = others.map(|(address, check)| Fact::Toward(*address, check.next));
        self.own_reports(now).chain(usual.map(Fact::Onward)).chain(others)
    }

    pub fn deadline(&self) -> Time {
        self.check_at.unwrap_or(Time::NEVER)
    }

    /// Checks the others' candidate addresses again, and adds up all routers' reports.
    pub fn review(&mut self, cx: &Context<A>, domain: &Domain<A>) {
        let (now, old, mut reporters) = (cx.now, std::mem::take(&mut self.checks), BTreeMap::new());
        let others = domain.facts().filter(|(router, _)| *router != cx.id);
        for (owner, fact) in others.clone() {
            let Fact::CandidateAddress(address) = fact else { continue };
            reporters.entry(owner).or_insert(address);
            let (next, obstacle) = check_path(cx, domain, address);
            let report_at = match (obstacle, old.get(&address)) {
                (None, _) => Time::NEVER,
                (Some(Obstacle::Duplicate), _) | (_, None) => now,
                (_, Some(old)) => old.report_at.min(now + cx.config.timers.holdtime),
            };
            self.checks.insert(address, Check { next, obstacle, report_at });
        }
        self.check_at =
            self.checks.values().map(|check| check.report_at).filter(|at| now < *at).min();
        let mut reports = BTreeMap::new();
        for (router, fact) in others.chain(self.own_reports(now).map(|fact| (cx.id, fact))) {
            let Fact::Unreachable(address, obstacle) = fact else { continue };
            let new = Unreachable { obstacle, routers: 0, is_own: false, reporter: None };
            let sum = reports.entry(address).or_insert(new);
            (sum.obstacle, sum.routers) = (sum.obstacle.max(obstacle), sum.routers + 1);
            sum.is_own |= router == cx.id;
            sum.reporter = sum.reporter.or(reporters.get(&router).copied());
        }
        self.reports = reports;
    }
}
