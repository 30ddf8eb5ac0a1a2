//! The hosts that asked for a source-specific group without naming a source, kept for `explain`.

use std::collections::VecDeque;

use derive_where::derive_where;

use crate::types::{Family, Group, Time};
use crate::wire::igmp::Version;

/// How many one link remembers.
const MOST: usize = 64;

/// A report that was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RefusedReport<A: Family> {
    /// What it asked for.
    pub group: Group<A>,
    /// Who sent it.
    pub host: A,
    /// In which IGMP.
    pub version: Version,
    /// When the membership would have ended.
    pub until: Time,
}

/// The latest refused reports of one link.
#[derive_where(Default)]
pub(super) struct Refusals<A: Family>(VecDeque<RefusedReport<A>>);

impl<A: Family> Refusals<A> {
    /// Any report replaces the host's last for the group. It is kept if it `is_for_any_source`.
    pub fn note(&mut self, report: RefusedReport<A>, is_for_any_source: bool) {
        self.0.retain(|old| (old.group, old.host) != (report.group, report.host));
        self.0.extend(is_for_any_source.then_some(report));
        if self.0.len() > MOST {
            self.0.pop_front();
        }
    }

    pub fn current(&self, now: Time) -> impl Iterator<Item = RefusedReport<A>> {
        self.0.iter().copied().filter(move |report| report.until > now)
    }
}
