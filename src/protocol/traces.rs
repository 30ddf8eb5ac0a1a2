//! Carries the queries of `cbtd trace` from neighbour to neighbour, and their answers back.
//!
//! A query does not name its origin. Each router remembers the neighbour that brought it, so an
//! answer can reach only that neighbour. The daemon or the simulator composes the answer's text.

use std::collections::{BTreeMap, VecDeque};

use derive_where::derive_where;

use super::context::Context;
use super::env::Refusal;
use super::link::{Hop, Link, Origin};
use crate::types::{Family, Group, IfId, TokenBucket};
use crate::wire::cbt::Message;
use crate::wire::trace::{Answer, Query, Subject};

/// Queries a second that a router answers, and that it forwards. A burst may be twice as large.
const ANSWER_RATE: u64 = 20;
const FORWARD_RATE: u64 = 200;
/// How many queries may wait for an answer, from this router or from one further on.
const MAX_WAITING: usize = 256;

/// Where an answer goes.
#[derive(Clone, Copy, Debug)]
pub struct Ticket<A: Family> {
    asker: Hop<A>,
    nonce: u32,
}

/// A trace query that this router is to answer.
#[derive(Clone, Copy, Debug)]
pub struct TraceRequest<A: Family> {
    /// Where the answer goes.
    pub ticket: Ticket<A>,
    /// What is asked for.
    pub subject: Subject,
    /// The group.
    pub group: Group<A>,
    /// The sender.
    pub source: Option<A>,
    /// The mesh address of the router whose source tree is meant.
    pub origin: Option<A>,
}

impl<A: Family> TraceRequest<A> {
    /// The link that it came over.
    pub fn link(&self) -> IfId {
        self.ticket.asker.interface
    }
}

/// A query that was sent on, and waits for its answer.
struct PendingQuery<A: Family> {
    nonce: u32,
    to: Hop<A>,
    /// `None` if the query is this router's own.
    back: Option<Ticket<A>>,
    /// The parts of the answer that have arrived. Their text is kept only for our own queries.
    parts: BTreeMap<u8, Vec<u8>>,
}

#[derive_where(Default)]
pub(super) struct Traces<A: Family> {
    answer_tokens: TokenBucket,
    forward_tokens: TokenBucket,
    pending: VecDeque<PendingQuery<A>>,
    asked: VecDeque<TraceRequest<A>>,
    answered: VecDeque<(u32, Vec<u8>)>,
}

fn push<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_WAITING {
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
    /// Sends a query one hop on, and returns its nonce. `cores` are the cores of its group.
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
            cx.locate(*target).is_some_and(|located| {
                located.hop == to && (!located.is_on_link || Some(*target) != query.source)
            })
        };
        let is_neighbor = link.neighbors.get(to.address).is_some()
            || cores.iter().chain(&query.source).any(is_next_hop);
        if !is_neighbor || !self.forward_tokens.take(cx.now, FORWARD_RATE, FORWARD_RATE * 2) {
            return None;
        }
        let nonce = cx.rng.u32(..);
        query.path.remove(0);
        cx.send(to.interface, to.address, &Message::TraceQuery(Query { nonce, ..query }.into()));
        push(&mut self.pending, PendingQuery { nonce, to, back, parts: BTreeMap::new() });
        Some(nonce)
    }

    pub fn receive_query(
        &mut self,
        cx: &mut Context<A>,
        from: Origin<A>,
        query: Query<A>,
        cores: &[A],
    ) {
        let ticket = Ticket { asker: from.hop(), nonce: query.nonce };
        let Query { subject, group, source, origin, .. } = query;
        let is_accepted = if from.multicast {
            false
        } else if query.path.is_empty() {
            let has_token = self.answer_tokens.take(cx.now, ANSWER_RATE, ANSWER_RATE * 2);
            if has_token {
                push(&mut self.asked, TraceRequest { ticket, subject, group, source, origin });
            }
            has_token
        } else {
            self.pass_on(cx, query, cores, Some(ticket)).is_some()
        };
        if !is_accepted {
            cx.refuse(Some(from.link), Some(from.router), Refusal::Trace);
        }
    }

    pub fn receive_answer(&mut self, cx: &mut Context<A>, from: Origin<A>, answer: Answer) {
        let is_match =
            |query: &PendingQuery<A>| query.nonce == answer.nonce && query.to == from.hop();
        let Some(index) = self.pending.iter().position(is_match) else { return };
        let query = &mut self.pending[index];
        let text = if query.back.is_none() { answer.text.clone() } else { Vec::new() };
        if query.parts.insert(answer.part, text).is_some() {
            return;
        }
        let (back, is_complete) = (query.back, query.parts.len() >= answer.parts.into());
        let complete = is_complete.then(|| self.pending.remove(index)).flatten();
        match (back, complete) {
            (Some(back), _) => send_back(cx, back, answer),
            (None, Some(PendingQuery { nonce, parts, .. })) => {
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
