//! The hosts that asked for a source-specific group without naming a source, kept for `explain`.

use std::collections::VecDeque;

use derive_where::derive_where;

use crate::types::{Family, Group, Time};
use crate::wire::igmp::Version;

const MAX_REPORTS: usize = 64;

/// A report that was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RefusedReport<A: Family> {
    /// The group that the host asked for.
    pub group: Group<A>,
    /// The host that sent the report.
    pub host: A,
    /// The report's IGMP version.
    pub version: Version,
    /// When the membership would have ended.
    pub until: Time,
}

/// The latest refused reports of one link.
#[derive_where(Default)]
pub(super) struct Refusals<A: Family>(VecDeque<RefusedReport<A>>);

impl<A: Family> Refusals<A> {
    /// Drops the host's last report for the group, and keeps the new one if it `is_for_any_source`.
    pub fn record(&mut self, report: RefusedReport<A>, is_for_any_source: bool) {
        self.0.retain(|old| (old.group, old.host) != (report.group, report.host));
        self.0.extend(is_for_any_source.then_some(report));
        if self.0.len() > MAX_REPORTS {
            self.0.pop_front();
        }
    }

    pub fn current(&self, now: Time) -> impl Iterator<Item = RefusedReport<A>> {
        self.0.iter().copied().filter(move |report| report.until > now)
    }
}
