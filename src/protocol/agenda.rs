//! The timers of links, trees and memberships.
//!
//! Each of them remembers the moment of its earliest entry. A deadline that moves later therefore
//! costs nothing: the old entry fires, finds nothing due, and books the next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::types::{Group, IfId, Time, TreeKey};

/// Whose timer fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Link(IfId),
    Tree(TreeKey),
    Quit(IfId, TreeKey),
    Membership(IfId, Group),
}

#[derive(Default)]
pub(super) struct Agenda(BinaryHeap<Reverse<(Time, Timer)>>);

impl Agenda {
    /// Makes sure that `timer` fires no later than `at`. `booked` is its owner's record.
    pub fn book(&mut self, timer: Timer, at: Time, booked: &mut Time) {
        if at < *booked {
            *booked = at;
            self.0.push(Reverse((at, timer)));
        }
    }

    pub fn next(&self) -> Time {
        self.0.peek().map_or(Time::NEVER, |Reverse((at, _))| *at)
    }

    /// An entry that is due. It is stale unless its moment is the one that its owner has booked.
    pub fn pop(&mut self, now: Time) -> Option<(Time, Timer)> {
        if self.0.capacity() > 1024 && self.0.len() < self.0.capacity() / 4 {
            self.0.shrink_to(self.0.len() * 2);
        }
        if self.next() <= now { self.0.pop().map(|Reverse(entry)| entry) } else { None }
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Drops the entries that `is_live` denies, and repeated ones.
    pub fn purge(&mut self, is_live: impl Fn(Time, Timer) -> bool) {
        let mut entries = std::mem::take(&mut self.0).into_vec();
        entries.retain(|Reverse((at, timer))| is_live(*at, *timer));
        entries.sort_unstable();
        entries.dedup();
        entries.shrink_to_fit();
        self.0 = entries.into();
    }
}
