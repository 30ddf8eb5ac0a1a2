//! A router's IGMP state for one group on one link, which follows RFC 9776's tables 8 and 9.

use std::net::Ipv4Addr;
use std::time::Duration;

use smallvec::SmallVec;

use crate::forward::SourceFilter;
use crate::types::{Channel, Family, Group, IfId, Time, TreeKey};
use crate::wire::igmp::{Record, RecordType, Version};

/// The link's intervals at one moment.
pub(super) struct Timing {
    pub now: Time,
    /// The version of the link's queries.
    pub version: Version,
    /// When a membership that is reported now expires: the Group Membership Interval (GMI).
    pub member_until: Time,
    /// When an Older Version Host Present timer that starts now expires.
    pub older_until: Time,
    /// When a membership that is queried now expires (LMQT). `None` leaves that to the querier.
    pub queried_until: Option<Time>,
    /// How many queries follow a leave, and the time between them.
    pub queries: (u8, Duration),
}

#[derive(Clone, Copy)]
struct Source<A: Family> {
    address: A,
    /// In EXCLUDE mode, a source whose timer has run out is blocked.
    until: Time,
    queries_left: u8,
    /// Whether a local program has joined this source.
    is_local: bool,
    /// Whether `static_groups` lists this source.
    is_static: bool,
}

impl<A: Family> Source<A> {
    fn is_pinned(&self) -> bool {
        self.is_local || self.is_static
    }
}

/// A specific query that is due: its S flag and its sources.
pub(super) type DueQuery<A> = (bool, Vec<A>);

pub struct Membership<A: Family = Ipv4Addr> {
    pub interface: IfId,
    /// The host whose share of the limits this counts against: the reporter that holds least.
    pub(super) owner: A,
    is_static: bool,
    /// Whether a local program wants every source.
    is_local: bool,
    /// The group timer, which runs in EXCLUDE mode only.
    exclude_until: Time,
    /// Sorted by address.
    sources: Vec<Source<A>>,
    v1_until: Time,
    v2_until: Time,
    queries_left: u8,
    query_at: Time,
    pub scheduled_at: Time,
}

impl<A: Family> Membership<A> {
    pub(super) fn new(interface: IfId) -> Self {
        Self {
            interface,
            owner: A::UNSPECIFIED,
            is_static: false,
            is_local: false,
            exclude_until: Time::ZERO,
            sources: Vec::new(),
            v1_until: Time::ZERO,
            v2_until: Time::ZERO,
            queries_left: 0,
            query_at: Time::NEVER,
            scheduled_at: Time::NEVER,
        }
    }

    fn excludes(&self) -> bool {
        self.exclude_until != Time::ZERO
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.is_static && !self.is_local && !self.excludes() && self.sources.is_empty()
    }

    /// Whether local programs are among the members.
    pub fn has_programs(&self) -> bool {
        self.is_local || self.sources.iter().any(|source| source.is_local)
    }

    /// Sets what local programs want. That state needs no reports, and never expires.
    pub(super) fn set_local(&mut self, now: Time, is_any: bool, sources: &[A]) {
        self.is_local = is_any;
        self.pin(now, sources, |source| &mut source.is_local);
    }

    /// Whether `static_groups` lists the group, or any of its sources.
    pub fn has_static(&self) -> bool {
        self.is_static || self.sources.iter().any(|source| source.is_static)
    }

    /// Sets what `static_groups` wants.
    pub(super) fn set_static(&mut self, now: Time, is_any: bool, sources: &[A]) {
        self.is_static = is_any;
        self.pin(now, sources, |source| &mut source.is_static);
    }

    fn pin(&mut self, now: Time, sources: &[A], flag: fn(&mut Source<A>) -> &mut bool) {
        self.add(sources, Time::ZERO);
        self.sources.retain_mut(|source| {
            let is_listed = sources.contains(&source.address);
            !std::mem::replace(flag(source), is_listed) || source.is_pinned() || source.until > now
        });
    }

    /// Drops all state that hosts have reported, except for the `wanted` sources.
    pub(super) fn keep_only(&mut self, wanted: &[A]) {
        (self.exclude_until, self.queries_left) = (Time::ZERO, 0);
        self.sources.retain(|source| source.is_pinned() || wanted.contains(&source.address));
    }

    /// Whether a host or a local program wants every source.
    fn is_any(&self) -> bool {
        self.is_local || self.excludes()
    }

    pub(super) fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// The most entries that this takes in any one table: of memberships, sources or trees.
    pub(super) fn weight(&self) -> usize {
        self.sources.len().max(1)
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = A> {
        self.sources.iter().map(|source| source.address)
    }

    /// The trees that the membership affects.
    pub(super) fn trees(&self, group: Group<A>, is_ssm: bool) -> SmallVec<[TreeKey<A>; 2]> {
        match is_ssm {
            true => {
                let sources = self.sources().chain(self.is_any().then_some(A::UNSPECIFIED));
                sources.map(|source| TreeKey::Channel(Channel { source, group })).collect()
            }
            false => SmallVec::from_slice(&[TreeKey::Group(group)]),
        }
    }

    fn find(&self, address: A) -> Result<usize, usize> {
        self.sources.binary_search_by_key(&address, |source| source.address)
    }

    pub(super) fn knows(&self, address: A) -> bool {
        self.find(address).is_ok()
    }

    /// The oldest version among the members.
    pub fn version(&self, now: Time) -> Version {
        Version::oldest(self.v1_until > now, self.v2_until > now)
    }

    /// When the membership expires, unless a host reports again.
    pub fn expires_at(&self) -> Time {
        self.sources.iter().map(|source| source.until).fold(self.exclude_until, Time::max)
    }

    /// The sources to forward (§6.3).
    pub fn filter(&self, now: Time) -> SourceFilter<A> {
        let blocked =
            || self.sources.iter().filter(|source| source.until <= now && !source.is_pinned());
        if self.is_static || self.is_local || (self.excludes() && blocked().next().is_none()) {
            SourceFilter::Any
        } else if self.excludes() {
            SourceFilter::Exclude(blocked().map(|source| source.address).collect())
        } else {
            SourceFilter::Include(self.sources().collect())
        }
    }

    /// What the members want of a tree of their group, if anything.
    pub fn wants(&self, tree: TreeKey<A>, now: Time) -> Option<SourceFilter<A>> {
        match tree {
            TreeKey::Channel(channel) if channel.source.is_unspecified() => {
                self.is_any().then(|| self.filter(now))
            }
            TreeKey::Channel(channel) => {
                (!self.excludes() && self.knows(channel.source)).then_some(SourceFilter::Any)
            }
            _ => Some(self.filter(now)),
        }
    }

    pub(super) fn deadline(&self, now: Time) -> Time {
        let timers = self.sources.iter().map(|source| source.until).chain([self.exclude_until]);
        timers.filter(|until| *until > now).fold(self.query_at, Time::min)
    }

    /// Switches to INCLUDE mode once the group timer has expired, and drops expired sources (§6.5).
    pub(super) fn expire(&mut self, now: Time) {
        if self.exclude_until <= now {
            (self.exclude_until, self.queries_left) = (Time::ZERO, 0);
            self.sources.retain(|source| source.until > now || source.is_pinned());
        }
    }

    /// Applies a group record, whose sources must be sorted.
    pub(super) fn receive(&mut self, timing: &Timing, version: Version, record: &Record<A>) {
        use RecordType::*;
        match (version, record.kind) {
            (Version::V1, _) => self.v1_until = timing.older_until,
            (Version::V2, IsExclude) => self.v2_until = timing.older_until,
            _ => {}
        }
        // §7.3.2: older hosts cannot answer source queries, and IGMPv1 hosts answer too slowly.
        let oldest = self.version(timing.now).min(timing.version);
        let listed = match record.kind {
            Block if oldest < Version::V3 => return,
            ToExclude if oldest < Version::V3 => &[][..],
            _ => &record.sources,
        };
        let is_listed = |address| listed.binary_search(&address).is_ok();
        match record.kind {
            IsInclude | Allow | ToInclude => {
                self.add(listed, timing.member_until);
                let renewed = self.sources.iter_mut().filter(|source| is_listed(source.address));
                renewed.for_each(|source| source.until = timing.member_until);
                if record.kind == ToInclude && oldest > Version::V1 {
                    self.query_sources(timing, |address| !is_listed(address));
                    self.query_group(timing);
                }
            }
            Block => {
                if self.excludes() {
                    self.add(listed, self.exclude_until);
                }
                self.query_sources(timing, is_listed);
            }
            IsExclude | ToExclude => {
                let is_current = record.kind == IsExclude && self.excludes();
                self.add(listed, if is_current { timing.member_until } else { self.exclude_until });
                self.sources.retain(|source| is_listed(source.address) || source.is_pinned());
                self.exclude_until = timing.member_until;
                if record.kind == ToExclude {
                    self.query_sources(timing, is_listed);
                }
            }
        }
    }

    /// Adds the sources that are new, with this timer.
    fn add(&mut self, addresses: &[A], until: Time) {
        for &address in addresses {
            if let Err(index) = self.find(address) {
                let (is_local, is_static) = (false, false);
                let source = Source { address, until, queries_left: 0, is_local, is_static };
                self.sources.insert(index, source);
            }
        }
    }

    /// Send Q(G) (§6.6.3.1). A repeated leave does not start the queries afresh.
    fn query_group(&mut self, timing: &Timing) {
        if let Some(until) = timing.queried_until.filter(|until| *until < self.exclude_until) {
            (self.exclude_until, self.queries_left) = (until, timing.queries.0);
            self.query_at = timing.now;
        }
    }

    /// Send Q(G,X) (§6.6.3.2). Blocked sources have no timer to lower, so they are not queried.
    fn query_sources(&mut self, timing: &Timing, is_queried: impl Fn(A) -> bool) {
        let Some(until) = timing.queried_until else { return };
        let queried = self.sources.iter_mut().filter(|source| is_queried(source.address));
        for source in queried.filter(|source| source.until > until) {
            (source.until, source.queries_left) = (until, timing.queries.0);
            self.query_at = timing.now;
        }
    }

    /// Follows another router's query for the group, or for these sources (§6.6.1).
    pub(super) fn lower_timers(&mut self, sources: &[A], until: Time) {
        if sources.is_empty() {
            self.exclude_until = self.exclude_until.min(until);
        }
        for address in sources {
            if let Ok(index) = self.find(*address) {
                self.sources[index].until = self.sources[index].until.min(until);
            }
        }
    }

    pub(super) fn has_queries_due(&self, now: Time) -> bool {
        self.query_at <= now
    }

    /// The queries to send now. The S flag is set for timers that a report has renewed meanwhile.
    pub(super) fn take_queries(&mut self, timing: &Timing) -> Vec<DueQuery<A>> {
        let (count, interval) = timing.queries;
        let is_renewed = |until| until > timing.now + interval * count.into();
        let mut due = Vec::new();
        if self.queries_left > 0 {
            self.queries_left -= 1;
            due.push((is_renewed(self.exclude_until), Vec::new()));
        }
        let mut lists = [(true, Vec::new()), (false, Vec::new())];
        for source in self.sources.iter_mut().filter(|source| source.queries_left > 0) {
            source.queries_left -= 1;
            lists[usize::from(!is_renewed(source.until))].1.push(source.address);
        }
        due.extend(lists.into_iter().filter(|(_, sources)| !sources.is_empty()));
        let has_more =
            self.queries_left > 0 || self.sources.iter().any(|source| source.queries_left > 0);
        self.query_at = if has_more { timing.now + interval } else { Time::NEVER };
        due
    }
}

#[cfg(test)]
mod tests {
    use RecordType::*;

    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    /// GMI is 100 s and LMQT 2 s.
    fn timing(now: u64) -> Timing {
        Timing {
            now: at(now),
            version: Version::V3,
            member_until: at(now + 100),
            older_until: at(now + 90),
            queried_until: Some(at(now + 2)),
            queries: (2, Duration::from_secs(1)),
        }
    }

    fn report(
        state: &mut Membership,
        now: u64,
        version: Version,
        kind: RecordType,
        sources: &[u8],
    ) {
        let sources = sources.iter().map(|last| Ipv4Addr::new(10, 0, 0, *last)).collect();
        let record = Record { kind, group: "239.1.1.1".parse().unwrap(), sources };
        state.receive(&timing(now), version, &record);
    }

    /// "group timer; source=timer ...; queries", with timers in seconds since the origin.
    fn describe(membership: &mut Membership, now: u64) -> String {
        let seconds = |time: Time| time.as_micros() / 1_000_000;
        let sources = membership.sources.iter();
        let sources = sources
            .map(|source| format!("{}={}", source.address.octets()[3], seconds(source.until)));
        let sources = sources.collect::<Vec<_>>().join(" ");
        let queries = membership.take_queries(&timing(now)).into_iter().map(|(_, sources)| {
            format!("Q{:?}", sources.iter().map(|source| source.octets()[3]).collect::<Vec<_>>())
        });
        format!("{}; {sources}; {}", seconds(membership.exclude_until), queries.collect::<String>())
    }

    #[test]
    fn include_mode_follows_tables_8_and_9() {
        // A = {1, 2}, B = {2, 3}.
        for (kind, expected) in [
            (IsInclude, "0; 1=101 2=110 3=110; "),
            (IsExclude, "110; 2=101 3=0; "),
            (Allow, "0; 1=101 2=110 3=110; "),
            (Block, "0; 1=101 2=12; Q[2]"),
            (ToExclude, "110; 2=12 3=0; Q[2]"),
            (ToInclude, "0; 1=12 2=110 3=110; Q[1]"),
        ] {
            let mut membership = Membership::new(IfId(0));
            report(&mut membership, 1, Version::V3, Allow, &[1, 2]);
            report(&mut membership, 10, Version::V3, kind, &[2, 3]);
            assert_eq!(describe(&mut membership, 10), expected, "{kind:?}");
        }
    }

    #[test]
    fn exclude_mode_follows_tables_8_and_9() {
        // X = {1, 2}, Y = {3, 4}, A = {2, 4, 5}.
        for (kind, expected) in [
            (IsInclude, "101; 1=102 2=110 3=0 4=110 5=110; "),
            (IsExclude, "110; 2=102 4=0 5=110; "),
            (Allow, "101; 1=102 2=110 3=0 4=110 5=110; "),
            (Block, "101; 1=102 2=12 3=0 4=0 5=12; Q[2, 5]"),
            (ToExclude, "110; 2=12 4=0 5=12; Q[2, 5]"),
            (ToInclude, "12; 1=12 2=110 3=0 4=110 5=110; Q[]Q[1]"),
        ] {
            let mut membership = Membership::new(IfId(0));
            report(&mut membership, 1, Version::V3, IsExclude, &[3, 4]);
            report(&mut membership, 2, Version::V3, Allow, &[1, 2]);
            report(&mut membership, 10, Version::V3, kind, &[2, 4, 5]);
            assert_eq!(describe(&mut membership, 10), expected, "{kind:?}");
        }
    }

    #[test]
    fn the_group_timer_ends_exclude_mode_and_keeps_the_requested_sources() {
        let mut membership = Membership::new(IfId(0));
        report(&mut membership, 1, Version::V3, IsExclude, &[3]);
        report(&mut membership, 50, Version::V3, Allow, &[1]);
        membership.expire(at(101));
        let expected = SourceFilter::Include([[10, 0, 0, 1].into()].into());
        assert_eq!(membership.filter(at(101)), expected);
    }

    #[test]
    fn older_hosts_switch_off_what_they_cannot_answer() {
        let mut membership = Membership::new(IfId(0));
        report(&mut membership, 1, Version::V2, IsExclude, &[]);
        report(&mut membership, 2, Version::V3, Block, &[1]);
        report(&mut membership, 3, Version::V3, ToExclude, &[1]);
        assert_eq!(describe(&mut membership, 3), "103; ; ");
        report(&mut membership, 4, Version::V1, IsExclude, &[]);
        report(&mut membership, 5, Version::V2, ToInclude, &[]);
        assert_eq!(describe(&mut membership, 5), "104; ; ");
    }

    #[test]
    fn a_query_after_a_rejoin_tells_other_routers_to_keep_their_timers() {
        let mut membership = Membership::new(IfId(0));
        report(&mut membership, 1, Version::V3, ToExclude, &[]);
        report(&mut membership, 2, Version::V3, ToInclude, &[]);
        assert_eq!(membership.take_queries(&timing(2)), [(false, vec![])]);
        report(&mut membership, 2, Version::V3, ToExclude, &[]);
        assert_eq!(membership.take_queries(&timing(3)), [(true, vec![])]);
        assert!(!membership.has_queries_due(at(99)));
    }
}
