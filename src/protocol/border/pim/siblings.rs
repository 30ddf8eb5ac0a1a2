//! The joins that the outside sends to the domain's other borders, for when one of those dies.
//!
//! A router outside goes on joining wherever its unicast route leads, and FRR even stops repeating
//! the join. But it takes a flow from whoever sends it onto the link.

use std::collections::VecDeque;

use derive_where::derive_where;

use super::neighbors::held_until;
use crate::protocol::border::outside::{Pair, Post};
use crate::protocol::border::timed::Timed;
use crate::types::{Family, Time};

/// How many borders that are gone are remembered.
const MOST_GONE: usize = 8;

/// A join that was meant for another border.
#[derive(Clone, Copy)]
pub struct Bequest<A> {
    pub border: A,
    pub joiner: A,
}

#[derive_where(Default)]
pub struct Siblings<A: Family> {
    joins: Timed<Pair<A>, Bequest<A>>,
    gone: VecDeque<A>,
}

impl<A: Family> Siblings<A> {
    pub fn is_gone(&self, border: A) -> bool {
        self.gone.contains(&border)
    }

    pub fn set_gone(&mut self, border: A, is_gone: bool) {
        self.gone.retain(|other| *other != border);
        if is_gone {
            self.gone.truncate(MOST_GONE - 1);
            self.gone.push_front(border);
        }
    }

    pub fn join(&mut self, post: &mut Post<A>, flow: Pair<A>, bequest: Bequest<A>, holdtime: u16) {
        if self.joins.get(flow).is_some() || post.has_room(self.joins.len()) {
            self.joins.insert(flow, held_until(post.now(), holdtime), bequest);
        }
    }

    pub fn forget(&mut self, flow: Pair<A>) {
        self.joins.remove(flow);
    }

    /// Takes out the joins that are meant for the chosen borders.
    pub fn take(&mut self, is_chosen: impl Fn(A) -> bool) -> Vec<(Pair<A>, Bequest<A>)> {
        let chosen = self.joins.range(..).filter(|(_, one)| is_chosen(one.border));
        let chosen = Vec::from_iter(chosen.map(|(flow, one)| (flow, *one)));
        chosen.iter().for_each(|(flow, _)| self.forget(*flow));
        chosen
    }

    pub fn deadline(&self) -> Time {
        self.joins.deadline()
    }

    pub fn timeout(&mut self, now: Time) {
        self.joins.take_due(now);
    }
}
