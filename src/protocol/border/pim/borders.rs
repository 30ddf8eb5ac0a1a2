//! The PIM joins that the outside sends to the domain's other borders, kept in case one of them
//! dies.
//!
//! An outside router goes on joining wherever its unicast route leads, and FRR even stops repeating
//! the join. But it accepts a flow from any router that sends it onto the link.

use std::collections::VecDeque;

use derive_where::derive_where;

use super::neighbors::expiry;
use crate::protocol::border::outside::{Pair, Upstream};
use crate::protocol::border::timer_map::TimerMap;
use crate::types::{Family, Time};

/// How many departed borders are remembered.
const MAX_GONE: usize = 8;

/// A join that `joiner` has sent to another border.
#[derive(Clone, Copy)]
pub struct Overheard<A> {
    pub border: A,
    pub joiner: A,
}

#[derive_where(Default)]
pub struct OtherBorders<A: Family> {
    joins: TimerMap<Pair<A>, Overheard<A>>,
    gone: VecDeque<A>,
}

impl<A: Family> OtherBorders<A> {
    pub fn is_gone(&self, border: A) -> bool {
        self.gone.contains(&border)
    }

    pub fn set_gone(&mut self, border: A, is_gone: bool) {
        self.gone.retain(|other| *other != border);
        if is_gone {
            self.gone.truncate(MAX_GONE - 1);
            self.gone.push_front(border);
        }
    }

    pub fn join(
        &mut self,
        iface: &mut Upstream<A>,
        flow: Pair<A>,
        overheard: Overheard<A>,
        holdtime: u16,
    ) {
        if self.joins.contains(flow) || iface.has_room(self.joins.len()) {
            self.joins.insert(flow, expiry(iface.now(), holdtime), overheard);
        }
    }

    pub fn forget(&mut self, flow: Pair<A>) {
        self.joins.remove(flow);
    }

    /// Removes and returns the joins that were sent to the matching borders.
    pub fn take(&mut self, is_match: impl Fn(A) -> bool) -> Vec<(Pair<A>, Overheard<A>)> {
        let matching = self.joins.select(|_, join| is_match(join.border));
        matching.iter().for_each(|(flow, _)| self.forget(*flow));
        matching
    }

    pub fn deadline(&self) -> Time {
        self.joins.deadline()
    }

    pub fn timeout(&mut self, now: Time) {
        self.joins.take_due(now);
    }
}
