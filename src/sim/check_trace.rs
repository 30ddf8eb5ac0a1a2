//! Invariant 9: `trace` at a member's router finds a fault if the member misses a sender's packets,
//! and none if all members get them. Where a setting stops them, it names a router that has such a
//! setting.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use super::check::{Violation, require};
use super::plan::{HostId, RouterId};
use super::probe::Journey;
use super::world::World;
use crate::diagnose::Question;
use crate::diagnose::trace::{Network, Report, Step, Trace, report, trace};
use crate::forward::DropReason;
use crate::types::{Family, Group, TreeKey};

/// The interval between polls for an answer, and their number.
const POLL_INTERVAL: Duration = Duration::from_millis(1);
const POLLS: u32 = 200;
/// How many times a router is asked. One that does not know the asker yet answers the second time.
const TRIES: usize = 2;
/// How many trees are traced at the end of a scenario.
const TRACED: usize = 3;

/// What a verdict must be.
#[derive(Debug)]
enum Expected {
    /// Any verdict passes: this member gets the packets, or lies across a partition.
    Unchecked,
    NoFault,
    Fault,
    FaultAt(BTreeSet<String>),
}

/// A user who runs `cbtd trace` at one router. Queries and answers cross the links as frames.
struct Client<'a, A: Family> {
    world: &'a mut World<A>,
    at: RouterId,
    journey: &'a Journey<A>,
}

impl<A: Family> Client<'_, A> {
    fn report(&self, id: RouterId, question: &Question) -> Option<Report> {
        let name = &self.world.plan.routers[id].name;
        self.world
            .with_facts(id, self.journey, |router, machine| report(router, machine, question, name))
    }

    fn ask_over(&mut self, path: &[Step], question: &Question) -> Option<(Report, Duration)> {
        let (query, mut number) = (question.query(path)?, None);
        self.world.with_router(self.at, |router, now| number = router.ask(now, query));
        for polls in 1..=POLLS {
            self.world.run_for(POLL_INTERVAL);
            for (id, asked) in std::mem::take(&mut self.world.asked) {
                let question = Question::of(self.world.router(id)?, &asked);
                let text = self.report(id, &question)?.encode();
                self.world.with_router(id, |router, now| router.answer(now, asked.ticket, &text));
            }
            let answer = self.world.nodes[self.at].router.as_mut()?.poll_answer();
            if let Some((_, text)) = answer.filter(|(query_id, _)| Some(*query_id) == number) {
                return Some((Report::decode(&text)?, POLL_INTERVAL * polls));
            }
        }
        None
    }
}

impl<A: Family> Network for Client<'_, A> {
    type Error = Infallible;

    fn ask(
        &mut self,
        path: &[Step],
        question: &Question,
    ) -> Result<Option<(Report, Duration)>, Infallible> {
        Ok(match path {
            [] => self.report(self.at, question).map(|report| (report, Duration::ZERO)),
            _ => (0..TRIES).find_map(|_| self.ask_over(path, question)),
        })
    }

    fn pause(&mut self) {
        self.world.run_for(POLL_INTERVAL * 100);
    }
}

impl<A: Family> World<A> {
    /// Runs `cbtd trace` on a router, after the packet of `journey`.
    pub fn trace_from(
        &mut self,
        at: RouterId,
        sender: HostId,
        group: Group<A>,
        journey: &Journey<A>,
    ) -> Option<Trace> {
        let source = Some(self.plan.hosts[sender].address.ip());
        let question = Question::new(group.any(), source);
        let Ok(trace) = trace(&mut Client { world: self, at, journey }, &question);
        trace
    }

    /// The names of the routers that have a boundary, or stopped a packet for its TTL.
    fn stopping_routers(&self, journey: &Journey<A>) -> BTreeSet<String> {
        let ports = self.plan.ports.iter();
        let bounded =
            ports.filter(|port| port.settings.iter().any(|key| key.starts_with("boundary")));
        let ttl_dropped = journey.drop_samples.iter().filter(|(_, sample)| {
            matches!(sample.reason, DropReason::TtlExpired | DropReason::TtlThreshold)
        });
        let routers = bounded.map(|port| port.router).chain(ttl_dropped.map(|(id, _)| *id));
        routers.map(|id| self.plan.routers[id].name.clone()).collect()
    }

    pub(super) fn check_traces(&mut self) -> Result<(), Violation> {
        let truth = self.truth();
        // All packets go first, because a router leaves the tree of a sender that pauses.
        let (mut cases, steady_since) = (Vec::new(), self.changed_at);
        for (&key, members) in truth.members.iter().take(TRACED) {
            let sender = match key {
                TreeKey::Channel(channel) => self.plan.host_at(channel.source),
                _ => Some(self.rng.usize(..self.hosts.len())),
            };
            // A member outside has no router of the domain to ask.
            let link = self.rng.choice(members).copied().filter(|link| !self.is_outside(*link));
            let (Some(sender), Some(group), Some(link)) = (sender, key.group(), link) else {
                continue;
            };
            let Some((at, _)) = self.router_on(link) else { continue };
            let sender_router = self.router_on(self.plan.hosts[sender].segment);
            // Across a partition, each side has a core of its own and knows nothing of the other.
            let is_together = sender_router
                .is_some_and(|(id, _)| truth.partition_of[id] == truth.partition_of[at]);
            let all_should_receive =
                is_together && self.audience(&truth, sender, group).len() == members.len();
            let journey = self.probe(sender, group)?;
            let is_missed = (is_together || key != TreeKey::Group(group))
                && !journey.copies.contains_key(&link);
            let expected = match (all_should_receive, self.is_limited(key), is_missed) {
                (true, false, _) => Expected::NoFault,
                (true, true, true) => Expected::FaultAt(self.stopping_routers(&journey)),
                (false, _, true) => Expected::Fault,
                (.., false) => Expected::Unchecked,
            };
            cases.push((link, at, sender, group, journey, expected));
        }
        for (link, at, sender, group, journey, expected) in cases {
            let Some(Trace { verdict, router, .. }) = self.trace_from(at, sender, group, &journey)
            else {
                continue;
            };
            let is_right = match &expected {
                Expected::Unchecked => true,
                Expected::NoFault => !verdict.is_fault,
                Expected::Fault => verdict.is_fault,
                Expected::FaultAt(names) => {
                    verdict.is_fault && router.as_ref().is_some_and(|name| names.contains(name))
                }
            };
            // A tree that has changed since says nothing about the packet.
            require!(
                is_right || self.changed_at != steady_since,
                9,
                "for {group} from h{sender} to s{link}, a trace from {} should find {expected:?}, and ends in {} at {router:?}: {}",
                self.name(at),
                verdict.code,
                verdict.cause
            );
        }
        self.violation.clone().map_or(Ok(()), Err)
    }
}
