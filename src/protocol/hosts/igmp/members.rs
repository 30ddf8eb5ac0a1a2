//! Who wants which group where.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::membership::Membership;
use crate::config::Config;
use crate::forward::SourceFilter;
use crate::types::{Group, IfId, Time, TreeKey};
use crate::wire::igmp::Version;

/// What the hosts of one link want of one group.
#[derive(Clone, Debug)]
pub struct MemberView {
    /// The link.
    pub interface: IfId,
    /// The group.
    pub group: Group,
    /// The sources.
    pub filter: SourceFilter,
    /// The oldest IGMP version among the hosts.
    pub version: Version,
    /// Whether it is in `static_groups`.
    pub is_static: bool,
    /// When the hosts' membership ends, unless they report again.
    pub expires_at: Time,
}

/// All memberships.
#[derive(Default)]
pub struct Memberships {
    /// Each list is sorted by interface.
    groups: FxHashMap<Group, SmallVec<[Membership; 1]>>,
    count: usize,
    /// How many each link has.
    counts: FxHashMap<IfId, usize>,
    sources: usize,
}

impl Memberships {
    pub fn of(&self, group: Group) -> &[Membership] {
        self.groups.get(&group).map_or(&[], |list| list)
    }

    pub fn get(&self, id: IfId, group: Group) -> Option<&Membership> {
        let list = self.of(group);
        list.binary_search_by_key(&id, |one| one.interface).ok().map(|index| &list[index])
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn iter(&self) -> impl Iterator<Item = (Group, &Membership)> {
        self.groups.iter().flat_map(|(group, list)| list.iter().map(|one| (*group, one)))
    }

    /// Those of one link. That costs nothing where there are none.
    pub fn on(&self, id: IfId) -> impl Iterator<Item = (Group, &Membership)> {
        let count = self.counts.get(&id).copied().unwrap_or(0);
        self.iter().filter(move |(_, one)| one.interface == id).take(count)
    }

    pub(super) fn take(&mut self, id: IfId, group: Group) -> Option<Membership> {
        let list = self.groups.get_mut(&group)?;
        let taken = list.remove(list.binary_search_by_key(&id, |one| one.interface).ok()?);
        if list.is_empty() {
            self.groups.remove(&group);
        }
        self.count -= 1;
        self.counts.entry(id).and_modify(|count| *count -= 1);
        self.sources -= taken.source_count();
        Some(taken)
    }

    pub(super) fn put(&mut self, group: Group, membership: Membership) {
        self.count += 1;
        *self.counts.entry(membership.interface).or_default() += 1;
        self.sources += membership.source_count();
        let list = self.groups.entry(group).or_default();
        list.insert(list.partition_point(|one| one.interface < membership.interface), membership);
    }

    /// How many sources all filters hold.
    pub(super) fn sources(&self) -> usize {
        self.sources
    }

    /// The trees that members bear on.
    pub fn trees(&self, config: &Config) -> impl Iterator<Item = TreeKey> {
        self.iter().flat_map(|(group, one)| one.trees(group, config.is_ssm(group)))
    }

    pub fn trees_on(&self, config: &Config, id: IfId) -> Vec<TreeKey> {
        self.on(id).flat_map(|(group, one)| one.trees(group, config.is_ssm(group))).collect()
    }

    pub fn views(&self, now: Time) -> impl Iterator<Item = MemberView> {
        self.iter().map(move |(group, one)| MemberView {
            interface: one.interface,
            group,
            filter: one.filter(now),
            version: one.version(now),
            is_static: one.is_static,
            expires_at: one.expires_at(),
        })
    }
}
