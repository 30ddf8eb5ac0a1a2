//! Asks router after router to find a group's path, and then counts the packets along it.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::feeds::{Feed, INTERVALS, Outcome, Reading, leading_to};
use super::{Network, Report, Step};
use crate::diagnose::{Code, Question, router_label};
use crate::wire::trace::Query;

/// Where routes do not lead to the sender, this many routers are searched. A silent router costs
/// seconds, and so counts as several.
const SEARCH_BUDGET: usize = 64;
const COST_OF_SILENCE: usize = 24;

/// A router that has answered.
#[derive(Clone)]
pub(super) struct Visit {
    path: Vec<Step>,
    question: Question,
    pub report: Report,
    pub rtt: Duration,
    /// Whether the previous router waits for this one to answer a join.
    is_awaited: bool,
    /// How many packets it took in during the pause, and how many of them it passed on.
    pub packets: Option<(u64, u64)>,
}

impl Visit {
    /// The holder to which this router redirects the awaited join.
    fn redirection(&self) -> Option<&Step> {
        self.report.holder.as_ref().filter(|_| self.is_awaited)
    }

    /// The next router towards the root.
    fn join_step(&self) -> Option<&Step> {
        self.redirection().or(self.report.up.as_ref())
    }

    /// Whether this router has sent or redirected a join that has no answer yet.
    pub fn sends_join(&self) -> bool {
        self.redirection().is_some() || self.report.is_wanted && !self.report.has_parent
    }

    pub fn name(&self) -> String {
        router_label(&self.report.name, self.report.address)
    }
}

/// Why a leg ends.
pub(super) enum End {
    /// Its last router names no other.
    Done,
    /// It leads to a router of the other leg, which gave this report.
    Meets(Box<Visit>),
    /// It leads back to one of its own routers.
    Loop,
    Silent(Step),
}

/// Routers in a row, each of which names the next.
pub(super) struct Leg {
    pub visits: Vec<Visit>,
    pub end: End,
}

/// All routers that a trace has asked, and how packets flow between them.
pub(super) struct Path {
    pub question: Question,
    /// From the router that was asked, to the root.
    pub near: Leg,
    /// Whether the first step leads to a deputy, which serves the members for the asked router.
    has_deputy: bool,
    /// From the sender's router towards the root, unless that router is on the near leg or unknown.
    pub far: Option<Leg>,
    /// From the near leg towards a sender whose router was not found, as far as the routes lead.
    pub search: Option<Leg>,
    /// The other routers that were asked for that sender, in vain.
    pub searched: Vec<Visit>,
    /// The router where the members' zone or mesh ends, if the sender lies beyond that.
    pub edge: Option<Visit>,
    pub feeds: Vec<Feed>,
    /// For how many pauses packets were counted.
    pub pauses: u32,
}

impl Leg {
    pub fn last(&self) -> &Visit {
        &self.visits[self.visits.len() - 1]
    }

    /// The DR of the sender's link, if the leg ends in a routing loop between that link's routers.
    fn unaware_dr(&self) -> Option<Visit> {
        let mut circle = self.visits.iter().rev().take(2).filter(|_| matches!(self.end, End::Loop));
        let mut dr = circle.find(|visit| visit.report.would_take_on.is_some())?.clone();
        dr.report.sender_on = dr.report.would_take_on.take();
        Some(dr)
    }
}

impl Path {
    /// From the router that was asked, to the root and on to the sender's.
    pub fn visits(&self) -> impl Iterator<Item = &Visit> {
        self.near.visits.iter().chain(self.far.iter().flat_map(|leg| leg.visits.iter().rev()))
    }

    fn visits_mut(&mut self) -> impl Iterator<Item = &mut Visit> {
        let beyond = self.far.iter_mut().flat_map(|leg| leg.visits.iter_mut().rev());
        self.near.visits.iter_mut().chain(beyond)
    }

    pub fn legs(&self) -> impl Iterator<Item = &Leg> {
        [&self.near].into_iter().chain(&self.far)
    }

    /// The near leg from the router that serves the members.
    pub fn branch(&self) -> &[Visit] {
        &self.near.visits[self.first_index()..]
    }

    fn first_index(&self) -> usize {
        usize::from(self.has_deputy && self.near.visits.len() > 1)
    }

    /// The router that serves the members.
    pub fn first(&self) -> &Visit {
        &self.branch()[0]
    }

    /// How many packets the members' router forwarded.
    pub fn arriving(&self) -> u64 {
        self.first().packets.map_or(0, |(_, out)| out)
    }

    pub fn has_sender(&self) -> bool {
        self.visits().any(|visit| visit.report.sender_on.is_some())
    }

    /// Whether a feed leads to this router, so that the counts show what should have reached it.
    pub fn is_fed(&self, visit: &Visit) -> bool {
        let mut fed = self.feeds.iter().filter_map(|feed| self.visits().nth(feed.to));
        fed.any(|other| other.report.id == visit.report.id)
    }

    /// The feeds towards the members, whose routers should forward all that they are sent.
    pub fn members_feeds(&self) -> impl Iterator<Item = &Feed> {
        leading_to(&self.feeds, self.first_index()).filter(|feed| {
            // What no member wants is not lost.
            let is_unwanted = |code: &Code| matches!(code, Code::NoMembers | Code::SourceFiltered);
            let router = self.visits().nth(feed.to);
            self.arriving() > 0
                && router.is_some_and(|to| !to.report.dropping.iter().any(is_unwanted))
        })
    }

    /// Packets spread both ways along the near leg, from the router where they enter it.
    fn find_feeds(&self) -> Vec<Feed> {
        let reports = Vec::from_iter(self.visits().map(|visit| &visit.report));
        let (start, root) = (self.first_index(), self.near.visits.len() - 1);
        let (sender, junction) = match self.far.as_ref().map(|leg| &leg.end) {
            Some(End::Meets(met)) => (
                Some(reports.len() - 1),
                reports[..=root].iter().rposition(|report| report.id == met.report.id),
            ),
            Some(_) => (None, None),
            None => {
                let is_shared = reports[start].channel.is_none();
                let index = reports.iter().rposition(|report| report.sender_on.is_some());
                (index.filter(|_| is_shared), index.filter(|_| is_shared))
            }
        };
        let (mut feeds, mut entry) = (Vec::new(), root);
        match sender.zip(junction) {
            Some((sender, junction)) if reports[sender].has_parent => {
                entry = if junction < start { root } else { junction };
                let parent = |child| if child == root + 1 { junction } else { child - 1 };
                let children = (root + 1..reports.len()).filter(|child| reports[*child].has_parent);
                feeds.extend(children.map(|child| Feed::new(child, parent(child))));
            }
            Some((sender, _))
                if sender != root
                    && !reports[sender].is_wanted
                    && reports[root].as_core.is_some() =>
            {
                feeds.push(Feed { is_wrapped: true, ..Feed::new(sender, root) });
            }
            _ => {}
        }
        let children = (start..root).filter(|child| reports[*child].has_parent);
        feeds.extend(children.map(|child| match child < entry {
            true => Feed::new(child + 1, child),
            false => Feed::new(child, child + 1),
        }));
        feeds.retain(|feed| !reports[feed.from].is_masking);
        feeds
    }
}

struct Walker<'a, N> {
    network: &'a mut N,
    /// What the routers after the first are asked.
    question: Question,
    /// Each router's neighbours that have not answered, and are not asked again.
    silent: Vec<(u32, Step)>,
    search: Option<Leg>,
    searched: Vec<Visit>,
}

impl<'a, N: Network> Walker<'a, N> {
    fn new(network: &'a mut N, question: &Question) -> Self {
        let (silent, search, searched) = Default::default();
        Self { network, question: question.clone(), silent, search, searched }
    }

    fn visit(&mut self, path: Vec<Step>, question: Question) -> Result<Option<Visit>, N::Error> {
        let answer = self.network.ask(&path, &question)?;
        let (is_awaited, packets) = (false, None);
        Ok(answer.map(|(report, rtt)| Visit { path, question, report, rtt, is_awaited, packets }))
    }

    fn step(&mut self, from: &Visit, step: &Step) -> Result<Option<Visit>, N::Error> {
        let key = (from.report.id, step.clone());
        if self.silent.contains(&key) {
            return Ok(None);
        }
        let visit = self
            .visit([&from.path[..], std::slice::from_ref(step)].concat(), self.question.clone())?;
        self.silent.extend(visit.is_none().then_some(key));
        let is_awaited = from.sends_join() && from.join_step() == Some(step);
        Ok(visit.map(|visit| Visit { is_awaited, ..visit }))
    }

    /// Goes on from `start` while `next` names a router that is not in `known`.
    fn follow(
        &mut self,
        start: Visit,
        known: &[Visit],
        next: impl Fn(&Visit) -> Option<&Step>,
    ) -> Result<Leg, N::Error> {
        let mut visits = vec![start];
        let end = loop {
            let last = &visits[visits.len() - 1];
            let Some(step) = next(last) else { break End::Done };
            let fits = last.path.len() < <Query>::PATH;
            let Some(visit) = (if fits { self.step(last, step)? } else { None }) else {
                break End::Silent(step.clone());
            };
            let is_same_router = |seen: &Visit| seen.report.id == visit.report.id;
            if known.iter().any(is_same_router) {
                break End::Meets(visit.into());
            } else if visits.iter().any(|seen| is_same_router(seen) && next(seen) == next(&visit)) {
                // The path from a deputy may lead back through the router that named it, and
                // onward.
                break End::Loop;
            }
            visits.push(visit);
        };
        Ok(Leg { visits, end })
    }

    /// Finds the sender's router by the routes from either end of the near leg, or else by a
    /// breadth-first search.
    fn find_sender(&mut self, near: &[Visit]) -> Result<Option<Visit>, N::Error> {
        for start in near.first().into_iter().chain(near[1..].last()) {
            let mut leg =
                self.follow(start.clone(), &[], |visit| visit.report.to_sender.as_ref())?;
            let found = leg.visits.pop_if(|last| last.report.sender_on.is_some());
            if let Some(found) = found.or_else(|| leg.unaware_dr()) {
                return Ok(Some(found));
            } else if !matches!(leg.end, End::Done) || self.search.is_none() {
                self.search = Some(leg);
            }
        }
        let mut ids = BTreeSet::from_iter(near.iter().map(|visit| visit.report.id));
        let (mut waiting, mut tried, mut cost) =
            (VecDeque::from(near.to_vec()), BTreeSet::new(), 0);
        while let Some(from) = waiting.pop_front() {
            for step in &from.report.neighbors {
                // Link-local addresses repeat from link to link.
                let is_unique = crate::types::is_routable(step.address);
                if cost >= SEARCH_BUDGET || is_unique && !tried.insert(step.address) {
                    continue;
                }
                match self.step(&from, step)? {
                    Some(visit) if visit.report.sender_on.is_some() => return Ok(Some(visit)),
                    Some(visit) => {
                        cost += 1;
                        if ids.insert(visit.report.id) {
                            self.searched.push(visit.clone());
                            waiting.push_back(visit);
                        }
                    }
                    None => cost += COST_OF_SILENCE,
                }
            }
        }
        Ok(None)
    }

    /// The first router on the way to `sender` where the members' zone or mesh ends.
    fn find_edge(&mut self, root: &Visit, sender: &Visit) -> Result<Option<Visit>, N::Error> {
        let (ours, theirs) = (&root.report, &sender.report);
        let is_edge: fn(&Report) -> bool = if ours.is_in_mesh != theirs.is_in_mesh {
            |report| report.findings.iter().any(|finding| finding.code == Code::OutsideMesh)
        } else if ours.zone != theirs.zone {
            |report| report.has_boundary
        } else {
            return Ok(None);
        };
        for length in 0..=sender.path.len() {
            let visit = self.visit(sender.path[..length].to_vec(), self.question.clone())?;
            if let Some(edge) = visit.filter(|visit| is_edge(&visit.report)) {
                return Ok(Some(edge));
            }
        }
        Ok(None)
    }

    /// Asks again. A router that is silent now, or is another, has no counts.
    fn refresh(&mut self, visit: &mut Visit) -> Result<Option<(u64, u64)>, N::Error> {
        let answer = self.network.ask(&visit.path, &visit.question)?;
        let Some((report, rtt)) = answer.filter(|(report, _)| report.id == visit.report.id) else {
            return Ok(None);
        };
        let sender_on = report.sender_on.clone().or(visit.report.sender_on.take());
        (visit.rtt, visit.report) = (visit.rtt.min(rtt), Report { sender_on, ..report });
        Ok(visit.report.counts)
    }

    /// Each router counts from before its feeder starts until after its feeder stops, so that
    /// timing alone loses no packet. While the counts leave a doubt, all routers go on counting.
    fn count(&mut self, path: &mut Path) -> Result<(), N::Error> {
        let mut order = Vec::from_iter(0..path.visits().count());
        order.sort_by_key(|index| Reverse(leading_to(&path.feeds, *index).count()));
        let mut before = vec![None; order.len()];
        let mut visits = Vec::from_iter(path.visits_mut());
        for &index in &order {
            before[index] = self.refresh(visits[index])?;
        }
        let began = Vec::from_iter(path.visits().map(|visit| visit.report.counted_at));
        while path.pauses < INTERVALS {
            self.network.pause();
            path.pauses += 1;
            let mut visits = Vec::from_iter(path.visits_mut());
            for &index in order.iter().rev() {
                let counts = before[index].zip(self.refresh(visits[index])?);
                visits[index].packets = counts.and_then(|(old, new)| {
                    let (forwarded, dropped) =
                        (new.0.checked_sub(old.0)?, new.1.checked_sub(old.1)?);
                    Some((forwarded.saturating_add(dropped), forwarded))
                });
            }
            let packets = Vec::from_iter(path.visits().map(|visit| visit.packets));
            let spans = path.visits().zip(&began);
            let spans = Vec::from_iter(spans.map(|(visit, began)| {
                visit.report.counted_at.saturating_sub(*began).max(1) as f64
            }));
            for feed in &mut path.feeds {
                let stretch = spans[feed.to] / spans[feed.from];
                let ((_, sent), (taken, out)) =
                    packets[feed.from].zip(packets[feed.to]).unwrap_or_default();
                feed.taken.push(Reading { sent, arrived: taken, stretch });
                feed.passed_on.push(Reading { sent, arrived: out, stretch });
            }
            let between = path.feeds.iter().map(|feed| feed.taken.outcome());
            let inside = path.members_feeds().map(|feed| feed.passed_on.outcome());
            if matches!(
                between.chain(inside).max(),
                None | Some(Outcome::Complete | Outcome::Lossy)
            ) {
                break;
            }
        }
        Ok(())
    }
}

/// Asks the router that the user has asked.
pub(super) fn start<N: Network>(
    network: &mut N,
    question: &Question,
) -> Result<Option<Visit>, N::Error> {
    Walker::new(network, question).visit(Vec::new(), question.clone())
}

/// Follows the path from `first`, or from its `deputy`.
pub(super) fn walk<N: Network>(
    network: &mut N,
    first: Visit,
    deputy: Option<usize>,
) -> Result<Path, N::Error> {
    let question = first.question.clone();
    let mut walker = Walker::new(network, &question);
    let is_channel = first.report.channel.is_some();
    let source = question.source.or(first.report.channel.filter(|_| question.origin.is_none()));
    let group = first.report.carrier().unwrap_or(question.group);
    walker.question = Question { origin: question.origin, ..Question::new(group, source) };
    let mut near = walker.follow(first, &[], |visit| {
        let deputy =
            deputy.filter(|_| visit.path.is_empty()).and_then(|at| visit.report.deputies.get(at));
        deputy.or(visit.join_step())
    })?;
    let is_sought = source.is_some()
        && !is_channel
        && matches!(near.end, End::Done)
        && near.visits.iter().all(|visit| visit.report.sender_on.is_none());
    let mut sender = if is_sought { walker.find_sender(&near.visits)? } else { None };
    let is_found = sender.is_some();
    let edge = sender.as_ref().map(|sender| walker.find_edge(near.last(), sender));
    let mut edge = edge.transpose()?.flatten();
    for visit in &mut near.visits {
        if let Some(same) = sender.take_if(|found| found.report.id == visit.report.id) {
            visit.report.sender_on = same.report.sender_on;
        }
    }
    let far = sender.map(|start| walker.follow(start, &near.visits, Visit::join_step));
    let far = far.transpose()?;
    // IP-in-IP passes the routers of the tree, and follows their routes where those leave it.
    if let Some(Leg { visits, end: End::Meets(met) }) = &far
        && !visits[0].report.is_wanted
        && met.report.routed != met.report.up
    {
        let rest = walker.follow((**met).clone(), &[], |visit| visit.report.routed.as_ref())?;
        let drops = |visit: &Visit| visit.report.dropping.contains(&Code::Boundary);
        edge = edge.or(rest.visits.into_iter().find(drops));
    }
    let found = (std::mem::take(&mut walker.search), std::mem::take(&mut walker.searched));
    let (search, searched) = if is_found { Default::default() } else { found };
    let (group, question) = (question.group, Question { source, ..question });
    let (has_deputy, feeds) = (deputy.is_some(), Vec::new());
    let mut path =
        Path { question, near, has_deputy, far, search, searched, edge, feeds, pauses: 0 };
    path.feeds = path.find_feeds();
    // The routers between know only a relayed group's carrier. The sender's must know the group.
    for visit in path.visits_mut().filter(|visit| visit.report.sender_on.is_some()) {
        visit.question.group = group;
    }
    walker.count(&mut path)?;
    Ok(path)
}
