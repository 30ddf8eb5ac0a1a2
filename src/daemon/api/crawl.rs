//! Asks every router of the domain for its overview, from neighbour to neighbour, through one control socket.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::path::Path;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};
use crossbeam::channel;

use super::client::{Request, ask};
use crate::diagnose::overview::{Neighbor, Overview};
use crate::diagnose::trace::Step;
use crate::types::is_routable;
use crate::wire::trace::Query;

/// How many questions are under way. The router serves twice as many clients.
const PARALLEL: usize = 8;
/// A router is asked by at most this many ways.
const WAYS: usize = 2;
/// The survey ends after so many answers, or so many questions without one.
const MAX_ROUTERS: usize = 1024;
const MAX_SILENT: usize = 64;

pub struct Visit {
    pub overview: Overview,
    pub path: Vec<Step>,
    pub read_at: Instant,
}

/// The way to a neighbour.
pub struct Approach {
    /// The index of the router that lists it.
    pub beside: usize,
    pub step: Step,
}

#[derive(Default)]
pub struct Domain {
    /// The first is the one that has the socket.
    pub routers: Vec<Visit>,
    /// The neighbours that have not answered.
    pub silent: Vec<Approach>,
    /// Whether the survey ended at a limit.
    pub is_cut: bool,
    indexes: BTreeMap<Target, usize>,
}

/// What tells one neighbour from another before it has answered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Id(u32),
    Address(IpAddr),
    /// A link-local address, with the router that hears it and its link there.
    Beside(usize, u16, IpAddr),
}

impl Target {
    fn of(beside: usize, Neighbor { step, id, .. }: &Neighbor) -> Self {
        match id {
            Some(id) => Self::Id(*id),
            None if is_routable(step.address) => Self::Address(step.address),
            None => Self::Beside(beside, step.link, step.address),
        }
    }
}

impl Domain {
    /// The index of a router's neighbour, if that has answered.
    pub fn find(&self, beside: usize, neighbor: &Neighbor) -> Option<usize> {
        self.indexes.get(&Target::of(beside, neighbor)).copied()
    }

    /// Adds a router unless it is known, and returns the ways to its neighbours.
    fn add(&mut self, target: Target, visit: Visit) -> Vec<(Target, Approach)> {
        let beside =
            *self.indexes.entry(Target::Id(visit.overview.id)).or_insert(self.routers.len());
        self.indexes.insert(target, beside);
        if beside < self.routers.len() {
            return Vec::new();
        }
        let way = |neighbor: &Neighbor| {
            (Target::of(beside, neighbor), Approach { beside, step: neighbor.step.clone() })
        };
        let ways = visit.overview.neighbors.iter().map(way).collect();
        self.routers.push(visit);
        ways
    }

    /// Each thing that the survey lacks, in a sentence.
    pub fn gaps(&self) -> Vec<String> {
        let silent = self.silent.iter().map(|Approach { beside, step }| {
            let (address, interface, name) =
                (step.address, &step.interface, self.routers[*beside].overview.label());
            format!("{address}, which is next to {name} on {interface}, does not answer.")
        });
        let partial = self.routers.iter().flat_map(|Visit { overview, .. }| {
            let (name, omitted) = (overview.label(), overview.omitted);
            let full = format!("{name} has more flows than `limits.flows`, and watches the busiest.");
            let cut = format!("{name} has {omitted} quieter flows than its answer holds. Name a group, or ask there.");
            overview.is_full.then_some(full).into_iter().chain((omitted > 0).then_some(cut))
        });
        let cut = format!(
            "The survey ends at {MAX_ROUTERS} routers, or after {MAX_SILENT} questions in vain."
        );
        silent.chain(partial).chain(self.is_cut.then_some(cut)).collect()
    }
}

/// Asks the router at `socket`, and with `everywhere` all others, for the flows of one group or of all.
pub fn survey(socket: &Path, group: Option<IpAddr>, everywhere: bool) -> Result<Domain> {
    let visit = |path: Vec<Step>| {
        let overview: Option<Overview> = match path.len() <= <Query>::PATH {
            true => ask(socket, &Request::Survey(path.clone(), group))?,
            false => None,
        };
        anyhow::Ok(overview.map(|overview| Visit { overview, path, read_at: Instant::now() }))
    };
    let (mut domain, first) =
        (Domain::default(), visit(Vec::new())?.context("the router does not answer")?);
    let mut waiting = VecDeque::from(domain.add(Target::Id(first.overview.id), first));
    waiting.retain(|_| everywhere);
    let (mut running, mut spare, mut failed) =
        (BTreeSet::new(), BTreeMap::<_, Vec<_>>::new(), Vec::new());
    let (sender, answers) = channel::unbounded();
    thread::scope(|scope| {
        loop {
            while running.len() < PARALLEL
                && let Some((target, way)) = waiting.pop_front()
            {
                if domain.indexes.contains_key(&target)
                    || failed.iter().filter(|(other, _)| *other == target).count() >= WAYS
                {
                    continue;
                } else if domain.routers.len() + running.len() >= MAX_ROUTERS
                    || failed.len() >= MAX_SILENT
                {
                    domain.is_cut = true;
                } else if running.insert(target) {
                    let (path, sender) = (
                        [&domain.routers[way.beside].path[..], std::slice::from_ref(&way.step)]
                            .concat(),
                        sender.clone(),
                    );
                    scope.spawn(move || sender.send((target, way, visit(path))).is_ok());
                } else {
                    spare.entry(target).or_default().push((target, way));
                }
            }
            if running.is_empty() {
                return anyhow::Ok(());
            }
            let (target, way, answer) = answers.recv()?;
            running.remove(&target);
            waiting.extend(spare.remove(&target).unwrap_or_default());
            match answer? {
                Some(visit) => waiting.extend(domain.add(target, visit)),
                None => failed.push((target, way)),
            }
        }
    })?;
    let silent = BTreeMap::from_iter(
        failed.into_iter().filter(|(target, _)| !domain.indexes.contains_key(target)),
    );
    domain.silent = silent.into_values().collect();
    Ok(domain)
}
