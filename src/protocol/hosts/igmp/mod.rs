//! The router side of IGMP, and of MLD for IPv6 (RFC 9776 §6, §7.3, and RFC 4604).
//!
//! Every router on a link tracks its memberships, so any of them can take over as DR or querier.

mod discovery;
mod members;
mod membership;
mod querier;
mod refusals;
mod tracking;

use std::net::Ipv4Addr;
use std::time::Duration;

use derive_where::derive_where;
pub use members::{MemberView, Memberships};
pub use refusals::RefusedReport;
use smallvec::SmallVec;

use self::discovery::Discovery;
use self::membership::{Membership, Timing};
use self::querier::Querier;
use self::refusals::Refusals;
use self::tracking::HostTracker;
use crate::protocol::context::Context;
use crate::protocol::env::{Refusal, Timer};
use crate::protocol::link::{ByLink, Link, LocalJoin};
use crate::types::{Family, Group, IfId, Time, TreeKey, covers, is_routable};
use crate::wire::igmp::{Message, Record, RecordType, Version};

/// One filter holds at most this many sources, which bounds the work for one report.
const MAX_SOURCES: usize = 1024;
/// It outlasts the 10 s that an IGMPv1 host may take to answer the first query.
const RESUMED_FOR: Duration = Duration::from_secs(11);

/// A membership may have changed.
#[derive(Debug, PartialEq, Eq)]
pub struct MemberChange<A: Family = Ipv4Addr> {
    pub link: IfId,
    pub group: Group<A>,
    pub cause: &'static str,
    /// The trees that the membership affected before the change, or affects now.
    pub trees: SmallVec<[TreeKey<A>; 2]>,
    /// Set if MSNIP manages the group and its source filter has changed: whether members remain.
    pub for_senders: Option<bool>,
}

struct LinkState<A: Family> {
    querier: Querier<A>,
    discovery: Discovery,
    refusals: Refusals<A>,
    tracking: HostTracker<A>,
}

/// IGMP on all links.
#[derive_where(Default)]
pub struct Igmp<A: Family = Ipv4Addr> {
    members: Memberships<A>,
    links: ByLink<LinkState<A>>,
}

impl<A: Family> Igmp<A> {
    pub fn members(&self) -> &Memberships<A> {
        &self.members
    }

    pub fn querier(&self, id: IfId) -> &Querier<A> {
        &self.links[id].querier
    }

    pub fn refused_reports(&self, now: Time, id: IfId) -> impl Iterator<Item = RefusedReport<A>> {
        self.links[id].refusals.current(now)
    }

    pub fn open(&mut self, link: &Link<A>) {
        let (querier, (discovery, refusals, tracking)) =
            (Querier::new(&link.spec.settings.igmp), Default::default());
        self.links.set(link.id, Some(LinkState { querier, discovery, refusals, tracking }));
    }

    /// Starts router advertisements on a new link, or on one that has a new address.
    pub fn advertise(&mut self, now: Time, link: &Link<A>) {
        self.links[link.id].discovery.start(now, link);
    }

    /// Starts the queries of a new link, or of one whose IGMP settings have changed.
    pub fn restart_queries(&mut self, now: Time, link: &Link<A>) {
        self.links[link.id].querier.restart(now, link);
    }

    pub fn close(&mut self, cx: &mut Context<A>, id: IfId) {
        discovery::stop(cx, id);
        self.links.set(id, None);
    }

    pub fn rename(&mut self, id: IfId, old: A, new: A) {
        self.links[id].querier.rename(old, new);
    }

    pub fn lose_router(&mut self, now: Time, id: IfId, router: A) {
        self.links[id].querier.lose(now, router);
    }

    pub fn deadline(&self, id: IfId) -> Time {
        self.links[id].querier.deadline().min(self.links[id].discovery.deadline())
    }

    pub fn link_timeout(&mut self, cx: &mut Context<A>, id: IfId) {
        let hosts = &mut self.links[id];
        hosts.querier.timeout(cx, id);
        hosts.discovery.timeout(cx, id, &hosts.querier);
    }

    /// Handles a message from a link with hosts.
    pub fn receive(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        from: A,
        message: Message<A>,
    ) -> Vec<MemberChange<A>> {
        let sourceless = |kind, group| vec![Record { kind, group, sources: Vec::new() }];
        let (version, records) = match message {
            // §7.3.2: older messages stand for these records.
            Message::V1Report(group) => (Version::V1, sourceless(RecordType::IsExclude, group)),
            Message::V2Report(group) => (Version::V2, sourceless(RecordType::IsExclude, group)),
            Message::Leave(group) => (Version::V2, sourceless(RecordType::ToInclude, group)),
            Message::V3Report(records) => (Version::V3, records),
            Message::Query(query) => {
                let lowered = self.links[id].querier.receive(cx, id, from, &query);
                let lowered = lowered.filter(|(group, _)| self.members.get(id, *group).is_some());
                return Vec::from_iter(lowered.map(|(group, until)| {
                    self.edit(cx, id, group, "the last member left", |membership| {
                        membership.lower_timers(&query.sources, until)
                    })
                }));
            }
            Message::RouterSolicitation => {
                self.links[id].discovery.answer(cx);
                return Vec::new();
            }
            Message::RouterTermination if cx.config.timers.has_pulses() => {
                self.lose_router(cx.now, id, from);
                return Vec::new();
            }
            _ => return Vec::new(),
        };
        let receive = |record| self.receive_record(cx, id, from, version, record);
        records.into_iter().filter_map(receive).collect()
    }

    fn receive_record(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        from: A,
        version: Version,
        mut record: Record<A>,
    ) -> Option<MemberChange<A>> {
        let (group, limits) = (record.group, &cx.config.limits);
        // Joining a carrier would give a host a relayed group that its link does not list.
        if group.is_link_local() || group.is_carrier() {
            return None;
        }
        record.sources.retain(|source| is_routable(*source));
        record.sources.sort_unstable();
        record.sources.dedup();
        let (known, timing) = (self.members.get(id, group), self.links[id].querier.timing(cx.now));
        let is_known = |source: &A| known.is_some_and(|known| known.knows(*source));
        let new_count = record.sources.iter().filter(|source| !is_known(source)).count();
        let excludes = matches!(record.kind, RecordType::IsExclude | RecordType::ToExclude);
        let admits = |used, limit| self.members.admits((id, from), used, limit);
        let is_too_many = known.map_or(0, Membership::source_count) + new_count > MAX_SOURCES
            || !admits((self.members.sources() + new_count).saturating_sub(1), limits.sources);
        // A gateway accepts (*,G) in the SSM range, since many set-top boxes cannot name a source.
        let needs_source = cx.config.is_ssm(group) && !cx.config.is_gateway();
        let refusal = if needs_source && (excludes || version != Version::V3) {
            Some(Refusal::SsmMismatch)
        } else if known.is_none() && !admits(self.members.len(), limits.memberships) {
            Some(Refusal::MembershipLimit)
        } else {
            None
        };
        if needs_source {
            let report = RefusedReport { group, host: from, version, until: timing.member_until };
            self.links[id].refusals.record(report, excludes);
        }
        if let Some(refusal) = refusal {
            cx.refuse(Some(id), Some(from), refusal);
            return None;
        }
        if new_count > 0 && is_too_many {
            // The sources that are already known are still refreshed.
            record.sources.retain(is_known);
            cx.refuse(Some(id), Some(from), Refusal::SourceLimit);
        }
        let is_leave = record.sources.is_empty() && !excludes || record.kind == RecordType::Block;
        let cause = if is_leave { "a host left" } else { "a host joined" };
        let weight_of = |host| self.members.weight_of(id, host);
        let owner = known.map(|known| known.owner);
        let owner = owner.filter(|owner| is_leave || weight_of(*owner) <= weight_of(from));
        let LinkState { querier, tracking, .. } = &mut self.links[id];
        let is_tracking =
            cx.links[id].spec.settings.igmp.track_hosts.unwrap_or(cx.config.is_gateway());
        let wanted = (is_tracking && version == Version::V3)
            .then(|| tracking.record((cx.now, timing.member_until), from, &record));
        let is_complete = querier.answered_at <= cx.now
            && known.is_some_and(|known| known.version(cx.now) == Version::V3);
        let wanted = wanted.flatten().filter(|_| is_complete && timing.version == Version::V3);
        if wanted.is_some() {
            // Explicit tracking misses a host whose reports were all lost, so query once.
            querier.query_group(cx, id, group);
        }
        Some(self.edit(cx, id, group, cause, |membership| {
            membership.owner = owner.unwrap_or(from);
            membership.receive(&timing, version, &record);
            wanted.inspect(|wanted| membership.keep_only(wanted));
        }))
    }

    /// Takes a membership from before a restart. It lasts until its hosts have had time to report.
    pub fn resume(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        record: &Record<A>,
    ) -> Option<MemberChange<A>> {
        let (group, limits) = (record.group, &cx.config.limits);
        let needs_source = cx.config.is_ssm(group) && !cx.config.is_gateway();
        let is_admitted = self.members.len() < limits.memberships
            && self.members.sources() + record.sources.len() <= limits.sources
            && !(needs_source && record.kind == RecordType::IsExclude);
        let timing =
            Timing { member_until: cx.now + RESUMED_FOR, ..self.links[id].querier.timing(cx.now) };
        is_admitted.then(|| {
            self.edit(cx, id, group, "a host had joined before the restart", |membership| {
                membership.receive(&timing, Version::V3, record)
            })
        })
    }

    /// Changes a membership, and sends the queries that are due.
    fn edit(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        group: Group<A>,
        cause: &'static str,
        change: impl FnOnce(&mut Membership<A>),
    ) -> MemberChange<A> {
        let (now, is_ssm) = (cx.now, cx.config.is_ssm(group));
        let known = self.members.take(id, group);
        let mut trees = known.as_ref().map(|known| known.trees(group, is_ssm)).unwrap_or_default();
        let mut membership = known.unwrap_or_else(|| Membership::new(id));
        let is_managed = covers(&cx.config.msnip.ranges, group.address());
        let wants = |membership: &Membership<A>| {
            (is_managed && !membership.is_empty()).then(|| membership.filter(now))
        };
        let before = wants(&membership);
        membership.expire(now);
        change(&mut membership);
        membership.expire(now);
        let for_senders = (before != wants(&membership)).then_some(!membership.is_empty());
        self.links[id].querier.send_specific(cx, group, &mut membership);
        if !membership.is_empty() {
            trees.extend(membership.trees(group, is_ssm));
            let (timer, deadline) = (Timer::Membership(id, group), membership.deadline(now));
            cx.timer_queue.schedule(timer, deadline, &mut membership.scheduled_at);
            self.members.put(group, membership);
        } else {
            self.links[id].tracking.forget(group);
        }
        trees.sort_unstable();
        trees.dedup();
        MemberChange { link: id, group, cause, trees, for_senders }
    }

    pub fn membership_timeout(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        group: Group<A>,
    ) -> MemberChange<A> {
        let unschedule = |membership: &mut Membership<A>| membership.scheduled_at = Time::NEVER;
        self.edit(cx, id, group, "the last member left", unschedule)
    }

    /// Replaces the link's static memberships with its configured `static_groups`.
    pub fn pin_static_groups(&mut self, cx: &mut Context<A>, id: IfId) -> Vec<MemberChange<A>> {
        let link = &cx.links[id];
        let entries = link.spec.settings.static_groups.iter().filter(|_| link.has_hosts());
        let mut wanted: Vec<_> =
            entries.filter_map(|entry| Some((entry.group()?, entry.source))).collect();
        wanted.sort_unstable();
        let pinned = self.members.on(id).filter(|(_, membership)| membership.has_static());
        let groups: Vec<_> =
            pinned.map(|(group, _)| group).chain(wanted.iter().map(|(group, _)| *group)).collect();
        let pin = |group| {
            let first = wanted.partition_point(|entry| entry.0 < group);
            let entries = wanted[first..].iter().take_while(|entry| entry.0 == group);
            let is_any = entries.clone().any(|entry| entry.1.is_none());
            let sources = Vec::from_iter(entries.filter_map(|entry| entry.1));
            let now = cx.now;
            self.edit(cx, id, group, "a static group", |membership| {
                membership.set_static(now, is_any, &sources)
            })
        };
        groups.into_iter().map(pin).collect()
    }

    /// Applies the joins of local programs on the link, where they differ from `before`.
    pub fn pin_local_joins(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        before: &[LocalJoin<A>],
    ) -> Vec<MemberChange<A>> {
        let (now, link, limits) = (cx.now, &cx.links[id], &cx.config.limits);
        let find = |joins: &[LocalJoin<A>], group| {
            joins.binary_search_by_key(&group, |join| join.group).ok()
        };
        let (joins, mut changes) =
            (if link.has_hosts() { &link.spec.local_joins[..] } else { &[] }, Vec::new());
        for left in before.iter().filter(|join| find(joins, join.group).is_none()) {
            changes.push(self.edit(cx, id, left.group, "a program left", |membership| {
                membership.set_local(now, false, &[])
            }));
        }
        for join in joins.iter().filter(|join| !join.group.is_carrier()) {
            let LocalJoin { group, is_any, sources } = join;
            let known = self.members.get(id, *group);
            if find(before, *group).is_some_and(|at| before[at] == *join)
                && known.is_some_and(Membership::has_programs)
            {
                continue;
            }
            let (programs, used) = ((id, A::UNSPECIFIED), self.members.len());
            if known.is_none() && !self.members.admits(programs, used, limits.memberships) {
                cx.refuse(Some(id), None, Refusal::MembershipLimit);
                continue;
            }
            let is_any = *is_any && (!cx.config.is_ssm(*group) || cx.config.is_gateway());
            let sources = sources.iter().copied().filter(|source| is_routable(*source));
            let sources: Vec<_> = sources.take(MAX_SOURCES).collect();
            changes.push(self.edit(cx, id, *group, "a program joined", |membership| {
                membership.set_local(now, is_any, &sources)
            }));
        }
        changes
    }

    pub fn forget_members(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        cause: &'static str,
    ) -> Vec<MemberChange<A>> {
        let groups: Vec<_> = self.members.on(id).map(|(group, _)| group).collect();
        let forget =
            |group| self.edit(cx, id, group, cause, |membership| *membership = Membership::new(id));
        groups.into_iter().map(forget).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::context::SharedState;

    const LINK: IfId = IfId(0);
    const HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);

    fn start(yaml: &str) -> (SharedState, Igmp) {
        let (shared, mut igmp) = (SharedState::with_one_link(yaml), Igmp::default());
        igmp.open(&shared.links[LINK]);
        (shared, igmp)
    }

    #[test]
    fn a_leave_ends_the_membership_after_two_unanswered_queries() {
        let ((mut shared, mut igmp), group) = (start(""), "239.1.1.1".parse().unwrap());
        let changed = igmp.receive(&mut shared.cx(), LINK, HOST, Message::V2Report(group));
        assert_eq!(changed[0].trees[..], [TreeKey::Group(group)]);
        igmp.receive(&mut shared.cx(), LINK, HOST, Message::Leave(group));
        while igmp.members().len() > 0 {
            shared.now = igmp.members().get(LINK, group).unwrap().scheduled_at;
            igmp.membership_timeout(&mut shared.cx(), LINK, group);
        }
        assert_eq!((shared.sent().len(), shared.now - Time::ZERO), (2, Duration::from_secs(2)));
    }

    #[test]
    fn past_the_limit_old_memberships_are_refreshed_and_new_ones_refused() {
        let (mut shared, mut igmp) = start("limits: {memberships: 1}");
        let changes = ["239.1.1.1", "239.1.1.2", "239.1.1.1", "232.1.1.1"].map(|group| {
            let report = Message::V2Report(group.parse().unwrap());
            igmp.receive(&mut shared.cx(), LINK, HOST, report).len()
        });
        assert_eq!(changes, [1, 0, 1, 0]);
        let reasons =
            shared.journal.counters().into_iter().map(|(_, counter, _)| counter.names().1);
        assert_eq!(Vec::from_iter(reasons), ["ssm_mismatch", "membership_limit"]);
    }
}
