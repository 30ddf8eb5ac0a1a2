//! Carries the questions of `cbtd trace` from neighbour to neighbour, and their answers back.
//!
//! A question names no asker. Each router remembers who brought it, so an answer can reach only that
//! neighbour. What an answer says is for the router's driver to find out.

use std::collections::{BTreeMap, VecDeque};

use derive_where::derive_where;

use super::context::Context;
use super::env::Refusal;
use super::link::{Hop, Link, Origin};
use crate::types::{Family, Group, IfId, TokenBucket};
use crate::wire::cbt::Message;
use crate::wire::trace::{Answer, Query};

/// How many questions a router answers in a second, and how many it passes on. Twice as many may come at once.
const ANSWERED: u64 = 20;
const PASSED: u64 = 200;
/// How many questions wait at most, for an answer from here or from further on.
const WAITING: usize = 256;

/// Where an answer goes.
#[derive(Clone, Copy, Debug)]
pub struct Ticket<A: Family> {
    asker: Hop<A>,
    nonce: u32,
}

/// A question for this router.
#[derive(Clone, Copy, Debug)]
pub struct TraceRequest<A: Family> {
    /// To answer it with.
    pub ticket: Ticket<A>,
    /// The group.
    pub group: Group<A>,
    /// The sender.
    pub source: Option<A>,
}

impl<A: Family> TraceRequest<A> {
    /// The link that it came over.
    pub fn link(&self) -> IfId {
        self.ticket.asker.interface
    }
}

/// A question that has gone on.
struct Trail<A: Family> {
    nonce: u32,
    to: Hop<A>,
    /// `None` if it is this router's own.
    back: Option<Ticket<A>>,
    /// The parts that have come. Only those of its own questions keep their text.
    parts: BTreeMap<u8, Vec<u8>>,
}

#[derive_where(Default)]
pub(super) struct Traces<A: Family> {
    answering: TokenBucket,
    passing: TokenBucket,
    trails: VecDeque<Trail<A>>,
    asked: VecDeque<TraceRequest<A>>,
    answered: VecDeque<(u32, Vec<u8>)>,
}

fn push<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == WAITING {
        queue.pop_front();
    }
    queue.push_back(item);
}

fn send_back<A: Family>(cx: &mut Context<A>, Ticket { asker, nonce }: Ticket<A>, part: Answer) {
    if cx.links.get(asker.interface).is_some_and(Link::speaks_cbt) {
        let message = Message::TraceAnswer(Answer { nonce, ..part }.into());
        cx.send(asker.interface, asker.address, &message);
    }
}

impl<A: Family> Traces<A> {
    /// Sends a question one step on, and returns its nonce. `cores` are what joins for its group aim at.
    pub fn pass_on(
        &mut self,
        cx: &mut Context<A>,
        mut query: Query<A>,
        cores: &[A],
        back: Option<Ticket<A>>,
    ) -> Option<u32> {
        let step = *query.path.first().filter(|_| query.path.len() <= Query::<A>::PATH)?;
        let to = Hop { interface: step.link, address: step.router };
        let link = cx.links.get(to.interface).filter(|link| link.speaks_cbt())?;
        // On the RFC's timers an idle neighbour is silent, and known only from the routes.
        let is_next_hop = |target: &A| {
            cx.locate(*target).is_some_and(|way| {
                way.hop == to && (!way.is_on_link || Some(*target) != query.source)
            })
        };
        let is_neighbor = link.neighbors.get(to.address).is_some()
            || cores.iter().chain(&query.source).any(is_next_hop);
        if !is_neighbor || !self.passing.take(cx.now, PASSED, PASSED * 2) {
            return None;
        }
        let nonce = cx.rng.u32(..);
        query.path.remove(0);
        cx.send(to.interface, to.address, &Message::TraceQuery(Query { nonce, ..query }.into()));
        push(&mut self.trails, Trail { nonce, to, back, parts: BTreeMap::new() });
        Some(nonce)
    }

    pub fn receive_query(
        &mut self,
        cx: &mut Context<A>,
        from: Origin<A>,
        query: Query<A>,
        cores: &[A],
    ) {
        let asker = Hop { interface: from.link, address: from.router };
        let (ticket, Query { group, source, .. }) = (Ticket { asker, nonce: query.nonce }, &query);
        let is_taken = if from.multicast {
            false
        } else if query.path.is_empty() {
            let is_due = self.answering.take(cx.now, ANSWERED, ANSWERED * 2);
            if is_due {
                push(&mut self.asked, TraceRequest { ticket, group: *group, source: *source });
            }
            is_due
        } else {
            self.pass_on(cx, query, cores, Some(ticket)).is_some()
        };
        if !is_taken {
            cx.refuse(Some(from.link), Some(from.router), Refusal::Trace);
        }
    }

    pub fn receive_answer(&mut self, cx: &mut Context<A>, from: Origin<A>, answer: Answer) {
        let key: (u32, IfId, A) = (answer.nonce, from.link, from.router);
        let is_it = |one: &Trail<A>| (one.nonce, one.to.interface, one.to.address) == key;
        let Some(at) = self.trails.iter().position(is_it) else { return };
        let trail = &mut self.trails[at];
        let text = if trail.back.is_none() { answer.text.clone() } else { Vec::new() };
        if trail.parts.insert(answer.part, text).is_some() {
            return;
        }
        let (back, is_whole) = (trail.back, trail.parts.len() >= answer.parts.into());
        let whole = is_whole.then(|| self.trails.remove(at)).flatten();
        match (back, whole) {
            (Some(back), _) => send_back(cx, back, answer),
            (None, Some(Trail { nonce, parts, .. })) => {
                push(&mut self.answered, (nonce, parts.into_values().flatten().collect()));
            }
            (None, None) => {}
        }
    }

    pub fn answer(cx: &mut Context<A>, ticket: Ticket<A>, text: &[u8]) {
        let chunks = text.chunks(Answer::TEXT).take(Answer::PARTS);
        let parts = chunks.len() as u8;
        for (part, text) in (0..).zip(chunks) {
            send_back(cx, ticket, Answer { nonce: 0, part, parts, text: text.to_vec() });
        }
    }

    pub fn poll_asked(&mut self) -> Option<TraceRequest<A>> {
        self.asked.pop_front()
    }

    pub fn poll_answered(&mut self) -> Option<(u32, Vec<u8>)> {
        self.answered.pop_front()
    }
}
