//! The timers of links, trees and memberships.
//!
//! Each of them remembers the moment of its earliest entry. A deadline that moves later therefore
//! costs nothing: the old entry fires, finds nothing due, and books the next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use crate::types::{Family, Group, IfId, Time, TreeKey};

/// Whose timer fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer<A: Family> {
    Link(IfId),
    Tree(TreeKey<A>),
    Quit(IfId, TreeKey<A>),
    Membership(IfId, Group<A>),
}

#[derive_where(Default)]
pub struct Agenda<A: Family> {
    entries: BinaryHeap<Reverse<(Time, Timer<A>)>>,
    /// The record of each link's timer, which several parts share.
    links: FxHashMap<IfId, Time>,
}

impl<A: Family> Agenda<A> {
    /// Makes sure that `timer` fires no later than `at`. `booked` is its owner's record.
    pub fn book(&mut self, timer: Timer<A>, at: Time, booked: &mut Time) {
        if at < *booked {
            *booked = at;
            self.entries.push(Reverse((at, timer)));
        }
    }

    /// Makes sure that every part gets a link's timeout no later than `at`.
    pub fn book_link(&mut self, id: IfId, at: Time) {
        if self.link_booking(id).is_none_or(|booked| at < booked) && at < Time::NEVER {
            self.links.insert(id, at);
            self.entries.push(Reverse((at, Timer::Link(id))));
        }
    }

    pub fn link_booking(&self, id: IfId) -> Option<Time> {
        self.links.get(&id).copied()
    }

    /// The link's timer has fired, or the link is gone.
    pub fn unbook_link(&mut self, id: IfId) {
        self.links.remove(&id);
    }

    pub fn next(&self) -> Time {
        self.entries.peek().map_or(Time::NEVER, |Reverse((at, _))| *at)
    }

    /// An entry that is due. It is stale unless its moment is the one that its owner has booked.
    pub fn pop(&mut self, now: Time) -> Option<(Time, Timer<A>)> {
        let (length, capacity) = (self.entries.len(), self.entries.capacity());
        if capacity > 1024 && length < capacity / 4 {
            self.entries.shrink_to(length * 2);
        }
        if self.next() <= now { self.entries.pop().map(|Reverse(entry)| entry) } else { None }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The live entries alone, each once. `booking` gives an owner's record.
    pub fn purged(&self, booking: impl Fn(Timer<A>) -> Option<Time>) -> Self {
        let live = self.entries.iter().filter(|Reverse((at, timer))| booking(*timer) == Some(*at));
        let mut entries: Vec<_> = live.copied().collect();
        entries.sort_unstable();
        entries.dedup();
        entries.shrink_to_fit();
        Self { entries: entries.into(), links: self.links.clone() }
    }
}
