//! Which IGMPv3 host of a link wants what, so that the last one's leave needs no query.
//!
//! Only IGMPv3 hosts all speak for themselves. An older one keeps quiet when another has reported.

use derive_where::derive_where;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::types::{Family, Group, Time};
use crate::wire::igmp::{Record, RecordType};

/// With more wishes than this for one group, the roll is no longer trusted with it.
const MOST: usize = 64;

/// One host wants one source, or all if that is the unspecified address.
#[derive(Clone, Copy)]
struct Wish<A> {
    host: A,
    source: A,
    until: Time,
}

#[derive_where(Default)]
pub(super) struct Roll<A: Family>(FxHashMap<Group<A>, SmallVec<[Wish<A>; 1]>>);

impl<A: Family> Roll<A> {
    /// Takes a host's record, which counts `until` then. If it is a known host's leave, and nobody is
    /// left who wants every source, returns the sources that are still wanted.
    pub fn note(
        &mut self,
        (now, until): (Time, Time),
        host: A,
        record: &Record<A>,
    ) -> Option<Vec<A>> {
        use RecordType::*;
        let (wishes, all) = (self.0.entry(record.group).or_default(), &[A::UNSPECIFIED][..]);
        wishes.retain(|one| one.until > now);
        let is_known = wishes.iter().any(|one| one.host == host);
        // Hosts without an address cannot be told apart, and so stand for a crowd that never leaves.
        let is_crowd = host.is_unspecified() || wishes.len() + record.sources.len() > MOST;
        let (host, kind) = if is_crowd { (A::UNSPECIFIED, IsExclude) } else { (host, record.kind) };
        wishes.retain(|one| {
            one.host != host
                || matches!(kind, Allow | IsInclude | Block)
                    && !record.sources.contains(&one.source)
        });
        let sources = match kind {
            IsExclude | ToExclude => all,
            Block => &[],
            _ => &record.sources,
        };
        wishes.extend(sources.iter().map(|source| Wish { host, source: *source, until }));
        let wanted: Vec<_> = wishes.iter().map(|one| one.source).collect();
        (is_known && matches!(kind, ToInclude | Block) && !wanted.contains(&A::UNSPECIFIED))
            .then_some(wanted)
    }

    /// The group has no members any more.
    pub fn forget(&mut self, group: Group<A>) {
        self.0.remove(&group);
    }
}
