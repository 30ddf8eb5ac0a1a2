//! The router side of IGMP (RFC 9776 §6, §7.3, and RFC 4604).
//!
//! Every router of a link keeps its memberships, so any of them can take over as DR or querier.

mod discovery;
mod membership;
mod querier;
mod refusals;

use std::net::Ipv4Addr;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(super) use discovery::Discovery;
pub(super) use membership::Membership;
pub(super) use querier::Querier;
pub(super) use refusals::Refusals;
pub use refusals::RefusedReport;

use super::agenda::Timer;
use super::link::LinkKind;
use super::{Refusal, Router};
use crate::types::{Channel, Group, IfId, Time, TreeKey, covers, is_unicast};
use crate::wire::igmp::{Message, Record, RecordType, Version};

/// One filter holds at most this many sources, which bounds the work for one report.
const MAX_FILTER: usize = 1024;

/// Who wants which group where.
#[derive(Default)]
pub(super) struct Memberships {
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

    fn take(&mut self, id: IfId, group: Group) -> Option<Membership> {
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

    fn put(&mut self, group: Group, membership: Membership) {
        self.count += 1;
        *self.counts.entry(membership.interface).or_default() += 1;
        self.sources += membership.source_count();
        let list = self.groups.entry(group).or_default();
        list.insert(list.partition_point(|one| one.interface < membership.interface), membership);
    }
}

impl Router {
    pub(super) fn receive_igmp(&mut self, id: IfId, from: Ipv4Addr, message: Message) {
        match self.links[id].kind {
            LinkKind::Outside => return self.receive_from_outside(&message),
            LinkKind::Tunnel(_) | LinkKind::Twin(_) => return,
            LinkKind::Shared | LinkKind::HostsOnly => {}
        }
        let plain = |kind, group| Record { kind, group, sources: Vec::new() };
        match message {
            Message::Query(query) => self.receive_query(id, from, &query),
            // §7.3.2: older messages stand for these records.
            Message::V1Report(group) => {
                self.receive_record(id, from, Version::V1, plain(RecordType::IsExclude, group));
            }
            Message::V2Report(group) => {
                self.receive_record(id, from, Version::V2, plain(RecordType::IsExclude, group));
            }
            Message::Leave(group) => {
                self.receive_record(id, from, Version::V2, plain(RecordType::ToInclude, group));
            }
            Message::V3Report(records) => {
                for record in records {
                    self.receive_record(id, from, Version::V3, record);
                }
            }
            Message::RouterSolicitation => self.receive_router_solicitation(id),
            Message::RouterAdvertisement { .. } | Message::RouterTermination => {}
            Message::Msnip(message) => self.receive_msnip(id, from, &message),
        }
    }

    fn receive_record(&mut self, id: IfId, from: Ipv4Addr, version: Version, mut record: Record) {
        let (group, limits) = (record.group, &self.config.limits);
        if group.is_link_local() {
            return;
        }
        record.sources.retain(|source| is_unicast(*source));
        record.sources.sort_unstable();
        record.sources.dedup();
        let known = self.memberships.get(id, group);
        let new =
            record.sources.iter().filter(|s| !known.is_some_and(|one| one.knows(**s))).count();
        let excludes = matches!(record.kind, RecordType::IsExclude | RecordType::ToExclude);
        let is_too_many = known.map_or(0, Membership::source_count) + new > MAX_FILTER
            || self.memberships.sources + new > limits.sources;
        let refusal = if self.table.is_ssm(group) && (excludes || version != Version::V3) {
            Some(Refusal::SsmMismatch)
        } else if known.is_none() && self.memberships.count >= limits.memberships {
            Some(Refusal::MembershipLimit)
        } else {
            None
        };
        if self.table.is_ssm(group) {
            let report =
                RefusedReport { group, host: from, version, until: self.timing(id).member_until };
            self.links[id].refused_reports.note(report, excludes);
        }
        if let Some(refusal) = refusal {
            return self.refuse(Some(id), Some(from), refusal);
        }
        if new > 0 && is_too_many {
            // The sources that we have are still refreshed.
            record.sources.retain(|source| known.is_some_and(|one| one.knows(*source)));
            self.refuse(Some(id), Some(from), Refusal::SourceLimit);
        }
        let timing = self.timing(id);
        let is_leave = record.sources.is_empty() && !excludes || record.kind == RecordType::Block;
        let cause = if is_leave { "a host left" } else { "a host joined" };
        self.edit_membership(id, group, cause, |one| one.receive(&timing, version, &record));
    }

    /// Changes a membership, sends the queries that are due, and reconciles its trees.
    fn edit_membership(
        &mut self,
        id: IfId,
        group: Group,
        cause: &'static str,
        change: impl FnOnce(&mut Membership),
    ) {
        let known = self.memberships.take(id, group);
        let mut keys = known.as_ref().map(|one| self.keys_of(group, one)).unwrap_or_default();
        let mut membership = known.unwrap_or_else(|| Membership::new(id));
        let (now, is_managed) = (self.now, covers(&self.config.msnip.ranges, group.address()));
        let wants = |one: &Membership| (is_managed && !one.is_empty()).then(|| one.filter(now));
        let before = wants(&membership);
        membership.expire(self.now);
        change(&mut membership);
        membership.expire(self.now);
        if before != wants(&membership) {
            self.tell_near_senders(id, group, !membership.is_empty());
        }
        self.send_specific_queries(group, &mut membership);
        if !membership.is_empty() {
            keys.extend(self.keys_of(group, &membership));
            let deadline = membership.deadline(self.now);
            self.agenda.book(Timer::Membership(id, group), deadline, &mut membership.booked);
            self.memberships.put(group, membership);
        }
        keys.sort_unstable();
        keys.dedup();
        for key in keys {
            self.reconcile(key, cause);
        }
    }

    /// The trees that a membership bears on.
    fn keys_of(&self, group: Group, membership: &Membership) -> SmallVec<[TreeKey; 2]> {
        if self.table.is_ssm(group) {
            let channel = |source| TreeKey::Channel(Channel { source, group });
            membership.sources().map(channel).collect()
        } else {
            SmallVec::from_slice(&[TreeKey::Group(group)])
        }
    }

    /// The trees that members bear on.
    pub(super) fn member_keys(&self) -> Vec<TreeKey> {
        self.memberships.iter().flat_map(|(group, one)| self.keys_of(group, one)).collect()
    }

    pub(super) fn reconcile_members_on(&mut self, id: IfId, cause: &'static str) {
        let keys = self.memberships.on(id).flat_map(|(group, one)| self.keys_of(group, one));
        for key in keys.collect::<Vec<_>>() {
            self.reconcile(key, cause);
        }
    }

    pub(super) fn membership_timeout(&mut self, id: IfId, group: Group) {
        self.edit_membership(id, group, "the last member left", |one| one.booked = Time::NEVER);
    }

    /// Makes the link's `static_groups`, and no others, count as joined.
    pub(super) fn pin_static_groups(&mut self, id: IfId) {
        let link = &self.links[id];
        let mut wanted =
            if link.has_hosts() { link.spec.settings.static_groups.clone() } else { Vec::new() };
        wanted.sort_unstable();
        let pinned = self.memberships.on(id).filter(|(_, one)| one.is_static);
        let groups: Vec<_> = pinned.map(|(group, _)| group).chain(wanted.iter().copied()).collect();
        for group in groups {
            let is_static = wanted.binary_search(&group).is_ok();
            self.edit_membership(id, group, "a static group", |one| one.is_static = is_static);
        }
    }

    pub(super) fn forget_members_of_closing_links(&mut self, cause: &'static str) {
        let closing = self.links.ids(|link| link.closing).into_iter();
        let gone = closing.flat_map(|id| self.memberships.on(id));
        for (id, group) in gone.map(|(group, one)| (one.interface, group)).collect::<Vec<_>>() {
            self.edit_membership(id, group, cause, |one| *one = Membership::new(id));
        }
    }
}
