//! All IGMP memberships by group and link, and each host's and link's share of the limits.

use derive_where::derive_where;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::membership::Membership;
use crate::config::Config;
use crate::forward::SourceFilter;
use crate::protocol::share::Share;
use crate::types::{Family, Group, IfId, Time, TreeKey};
use crate::wire::igmp::Version;

/// What the hosts of one link want of one group.
#[derive(Clone, Debug)]
pub struct MemberView<A: Family> {
    /// The link.
    pub interface: IfId,
    /// The group.
    pub group: Group<A>,
    /// The sources that the hosts want.
    pub filter: SourceFilter<A>,
    /// The oldest IGMP version among the hosts.
    pub version: Version,
    /// Whether it is in `static_groups`.
    pub is_static: bool,
    /// Whether local programs are among the members.
    pub has_programs: bool,
    /// When the hosts' membership ends, unless they report again.
    pub expires_at: Time,
}

/// The memberships of all links.
#[derive_where(Default)]
pub struct Memberships<A: Family> {
    /// Each list is sorted by interface.
    groups: FxHashMap<Group<A>, SmallVec<[Membership<A>; 1]>>,
    count: usize,
    /// How many memberships each link has.
    counts: FxHashMap<IfId, usize>,
    sources: usize,
    /// The summed [weight](Membership::weight) of the memberships of each link, and of each host.
    link_weights: FxHashMap<IfId, usize>,
    host_weights: FxHashMap<(IfId, A), usize>,
}

impl<A: Family> Memberships<A> {
    pub fn of(&self, group: Group<A>) -> &[Membership<A>] {
        self.groups.get(&group).map_or(&[], |list| list)
    }

    pub fn get(&self, id: IfId, group: Group<A>) -> Option<&Membership<A>> {
        let list = self.of(group);
        list.binary_search_by_key(&id, |member| member.interface).ok().map(|index| &list[index])
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn groups(&self) -> impl Iterator<Item = Group<A>> {
        self.groups.keys().copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Group<A>, &Membership<A>)> {
        self.groups.iter().flat_map(|(group, list)| list.iter().map(|member| (*group, member)))
    }

    /// The memberships of one link. The search is skipped if the link has none.
    pub fn on(&self, id: IfId) -> impl Iterator<Item = (Group<A>, &Membership<A>)> {
        let count = self.counts.get(&id).copied().unwrap_or(0);
        self.iter().filter(move |(_, member)| member.interface == id).take(count)
    }

    pub(super) fn take(&mut self, id: IfId, group: Group<A>) -> Option<Membership<A>> {
        let list = self.groups.get_mut(&group)?;
        let taken = list.remove(list.binary_search_by_key(&id, |member| member.interface).ok()?);
        if list.is_empty() {
            self.groups.remove(&group);
        }
        self.count -= 1;
        self.counts.entry(id).and_modify(|count| *count -= 1);
        self.sources -= taken.source_count();
        self.link_weights.entry(id).and_modify(|weight| *weight -= taken.weight());
        match self.host_weights.get_mut(&(id, taken.owner)) {
            Some(weight) if *weight > taken.weight() => *weight -= taken.weight(),
            _ => drop(self.host_weights.remove(&(id, taken.owner))),
        }
        Some(taken)
    }

    pub(super) fn put(&mut self, group: Group<A>, membership: Membership<A>) {
        self.count += 1;
        *self.counts.entry(membership.interface).or_default() += 1;
        self.sources += membership.source_count();
        let (id, weight) = (membership.interface, membership.weight());
        *self.link_weights.entry(id).or_default() += weight;
        *self.host_weights.entry((id, membership.owner)).or_default() += weight;
        let list = self.groups.entry(group).or_default();
        list.insert(list.partition_point(|member| member.interface < id), membership);
    }

    pub(super) fn weight_of(&self, id: IfId, host: A) -> usize {
        self.host_weights.get(&(id, host)).copied().unwrap_or(0)
    }

    /// Whether a host and its link may have another entry, in a table with `used` of `limit`.
    pub(super) fn admits(&self, (id, host): (IfId, A), used: usize, limit: usize) -> bool {
        Share::Host.admits(self.weight_of(id, host), used, limit)
            && Share::Link.admits(self.link_weights.get(&id).copied().unwrap_or(0), used, limit)
    }

    /// Whether each member of a group has used up its share, with `used` of `limit` trees taken.
    pub fn exceed_shares(&self, group: Group<A>, used: usize, limit: usize) -> bool {
        let is_admitted = |member: &Membership<A>| {
            member.has_static() || self.admits((member.interface, member.owner), used, limit)
        };
        !self.of(group).iter().any(is_admitted)
    }

    /// How many sources all filters hold.
    pub(super) fn sources(&self) -> usize {
        self.sources
    }

    /// The trees that the memberships affect.
    pub fn trees(&self, config: &Config<A>) -> impl Iterator<Item = TreeKey<A>> {
        self.iter().flat_map(|(group, member)| member.trees(group, config.is_ssm(group)))
    }

    pub fn trees_on(&self, config: &Config<A>, id: IfId) -> Vec<TreeKey<A>> {
        self.on(id).flat_map(|(group, member)| member.trees(group, config.is_ssm(group))).collect()
    }

    pub fn views(&self, now: Time) -> impl Iterator<Item = MemberView<A>> {
        self.iter().map(move |(group, member)| MemberView {
            interface: member.interface,
            group,
            filter: member.filter(now),
            version: member.version(now),
            is_static: member.has_static(),
            has_programs: member.has_programs(),
            expires_at: member.expires_at(),
        })
    }
}
