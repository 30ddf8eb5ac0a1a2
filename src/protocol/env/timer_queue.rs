//! The timers of links, trees and memberships.
//!
//! Each owner of a timer remembers the time of its earliest entry. A deadline that moves later
//! therefore costs nothing: the old entry fires, finds nothing due, and schedules the next.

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
pub struct TimerQueue<A: Family> {
    entries: BinaryHeap<Reverse<(Time, Timer<A>)>>,
    /// When each link's timer is scheduled. It is kept here because several parts share it.
    links: FxHashMap<IfId, Time>,
}

impl<A: Family> TimerQueue<A> {
    /// Makes sure that `timer` fires no later than `at`. Its owner keeps `scheduled_at`.
    pub fn schedule(&mut self, timer: Timer<A>, at: Time, scheduled_at: &mut Time) {
        if at < *scheduled_at {
            *scheduled_at = at;
            self.entries.push(Reverse((at, timer)));
        }
    }

    /// Makes sure that every part gets a link's timeout no later than `at`.
    pub fn schedule_link(&mut self, id: IfId, at: Time) {
        if self.link_deadline(id).is_none_or(|scheduled_at| at < scheduled_at) && at < Time::NEVER {
            self.links.insert(id, at);
            self.entries.push(Reverse((at, Timer::Link(id))));
        }
    }

    pub fn link_deadline(&self, id: IfId) -> Option<Time> {
        self.links.get(&id).copied()
    }

    /// Call this when the link's timer has fired, or the link is gone.
    pub fn cancel_link(&mut self, id: IfId) {
        self.links.remove(&id);
    }

    pub fn next(&self) -> Time {
        self.entries.peek().map_or(Time::NEVER, |Reverse((at, _))| *at)
    }

    /// An entry that is due. It is stale unless its time is its owner's `scheduled_at`.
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

    /// A copy without stale or repeated entries. `scheduled_time` gives an owner's `scheduled_at`.
    pub fn purged(&self, scheduled_time: impl Fn(Timer<A>) -> Option<Time>) -> Self {
        let live =
            self.entries.iter().filter(|Reverse((at, timer))| scheduled_time(*timer) == Some(*at));
        let mut entries: Vec<_> = live.copied().collect();
        entries.sort_unstable();
        entries.dedup();
        entries.shrink_to_fit();
        Self { entries: entries.into(), links: self.links.clone() }
    }
}
