//! Explicit tracking of the sources that each IGMPv3 host wants, so that the last host's leave
//! takes effect without waiting for a query. An older host suppresses its report when another host
//! has reported, so it cannot be tracked.

use derive_where::derive_where;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::types::{Family, Group, Time};
use crate::wire::igmp::{Record, RecordType};

/// With more entries than this, a group is no longer tracked by host.
const MAX_ENTRIES: usize = 64;

/// One host wants one source, or every source if `source` is unspecified.
#[derive(Clone, Copy)]
struct Entry<A> {
    host: A,
    source: A,
    until: Time,
}

#[derive_where(Default)]
pub(super) struct HostTracker<A: Family>(FxHashMap<Group<A>, SmallVec<[Entry<A>; 1]>>);

impl<A: Family> HostTracker<A> {
    /// Applies a host's record, which is valid `until` then. If it is a known host's leave, and no
    /// host is left in EXCLUDE mode, returns the sources that are still wanted.
    pub fn record(
        &mut self,
        (now, until): (Time, Time),
        host: A,
        record: &Record<A>,
    ) -> Option<Vec<A>> {
        use RecordType::*;
        let entries = self.0.entry(record.group).or_default();
        entries.retain(|entry| entry.until > now);
        let is_known = entries.iter().any(|entry| entry.host == host);
        // Hosts without an address cannot be told apart, so they share an entry that never leaves.
        let is_untracked =
            host.is_unspecified() || entries.len() + record.sources.len() > MAX_ENTRIES;
        let (host, kind) =
            if is_untracked { (A::UNSPECIFIED, IsExclude) } else { (host, record.kind) };
        entries.retain(|entry| {
            entry.host != host
                || matches!(kind, Allow | IsInclude | Block)
                    && !record.sources.contains(&entry.source)
        });
        let sources = match kind {
            IsExclude | ToExclude => &[A::UNSPECIFIED][..],
            Block => &[],
            _ => &record.sources,
        };
        entries.extend(sources.iter().map(|source| Entry { host, source: *source, until }));
        let wanted: Vec<_> = entries.iter().map(|entry| entry.source).collect();
        (is_known && matches!(kind, ToInclude | Block) && !wanted.contains(&A::UNSPECIFIED))
            .then_some(wanted)
    }

    /// Drops a group that has no members left.
    pub fn forget(&mut self, group: Group<A>) {
        self.0.remove(&group);
    }
}
