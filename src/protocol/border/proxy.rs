//! An IGMP proxy (RFC 4605): on the upstream, the border acts as a host that joins what the
//! domain wants. It builds its own reports, so the kernel's limit on memberships does not apply.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use super::outside::{Outside, OutsideMessage, Upstream, channel, pair};
use super::view::BorderView;
use crate::config::Igmp;
use crate::types::{Family, Group, Time, TreeKey};
use crate::wire::igmp::overheads;
use crate::wire::igmp::{ALL_ROUTERS, ALL_V3_ROUTERS, Message, Query, Record, RecordType, Version};
use crate::wire::ip::Packet;

/// RFC 9776 §8's Unsolicited Report Interval, and its Older Version Querier Present Interval.
const UNSOLICITED_INTERVAL: Duration = Duration::from_secs(1);
const OLDER_QUERIER_PRESENT: Duration = Duration::from_secs(350);
/// How late a querier's next general query may be.
const QUERY_GRACE: Duration = Duration::from_secs(3);
/// At most `BURST` reports are sent at once, and the next burst follows after `PAUSE`.
const BURST: usize = 128;
const PAUSE: Duration = Duration::from_millis(10);

type Reports<A> = Vec<(A, Message<A>)>;

pub(super) struct Proxy<A: Family = Ipv4Addr> {
    /// Whether to join a channel's whole group if the querier is too old for sources.
    maps_channels: bool,
    /// The upstream's `igmp.version`, which is the newest that is spoken, and its `query_interval`.
    newest: Version,
    query_interval: Duration,
    /// When every join is reported again unasked. A provider that never queries forgets them.
    renew_at: Time,
    rng: fastrand::Rng,
    robustness: u8,
    groups: BTreeSet<Group<A>>,
    channels: BTreeSet<(Group<A>, A)>,
    /// Pending state changes, each with its remaining number of transmissions.
    changes: BTreeMap<TreeKey<A>, u8>,
    changes_at: Time,
    general_at: Time,
    /// The groups whose current state is to be reported, in answer to queries.
    queried: BTreeSet<Group<A>>,
    queried_at: Time,
    v1_until: Time,
    v2_until: Time,
    queue: VecDeque<(A, Message<A>)>,
    resume_at: Time,
}

impl<A: Family> Outside<A> for Proxy<A> {
    fn set_wanted(&mut self, now: Time, key: TreeKey<A>, is_wanted: bool) {
        Proxy::set_wanted(self, now, key, is_wanted);
    }

    fn wanted(&self) -> Vec<TreeKey<A>> {
        self.joined()
    }

    fn receive(
        &mut self,
        iface: &mut Upstream<A>,
        _: &Packet<A>,
        message: OutsideMessage<A>,
    ) -> bool {
        let OutsideMessage::Igmp(message) = message else { return false };
        if let Message::Query(query) = message {
            let falls_back = iface.link().spec.settings.igmp.fall_back;
            let version = if falls_back { query.version } else { Version::V3 };
            self.receive_query(iface.now(), &Query { version, ..query });
        }
        true
    }

    fn review(&mut self, iface: &mut Upstream<A>) {
        self.maps_channels = iface.cx.config.is_gateway();
        let Igmp { version, query_interval, .. } = iface.link().spec.settings.igmp;
        (self.newest, self.query_interval) = (version, query_interval);
    }

    fn deadline(&self) -> Time {
        Proxy::deadline(self)
    }

    fn timeout(&mut self, iface: &mut Upstream<A>) {
        self.review(iface);
        send(Proxy::timeout(self, iface.now(), iface.link().spec.mtu), iface);
    }

    fn leave(&mut self, iface: &mut Upstream<A>) {
        send(self.leave_all(iface.now(), iface.link().spec.mtu), iface);
    }

    fn describe(&self, now: Time, view: &mut BorderView<A>) {
        view.version = Some(self.version(now));
    }
}

fn send<A: Family>(reports: Reports<A>, iface: &mut Upstream<A>) {
    reports.iter().for_each(|(to, report)| iface.cx.send_igmp(iface.id, *to, report));
}

impl<A: Family> Proxy<A> {
    pub fn new(seed: u64, maps_channels: bool) -> Self {
        Self {
            maps_channels,
            newest: Version::V3,
            query_interval: Igmp::default().query_interval,
            renew_at: Time::NEVER,
            rng: fastrand::Rng::with_seed(seed),
            robustness: 2,
            groups: BTreeSet::new(),
            channels: BTreeSet::new(),
            changes: BTreeMap::new(),
            changes_at: Time::NEVER,
            general_at: Time::NEVER,
            queried: BTreeSet::new(),
            queried_at: Time::NEVER,
            v1_until: Time::ZERO,
            v2_until: Time::ZERO,
            queue: VecDeque::new(),
            resume_at: Time::ZERO,
        }
    }

    /// The host compatibility mode (RFC 9776 §7.2.1).
    fn version(&self, now: Time) -> Version {
        Version::oldest(self.v1_until > now, self.v2_until > now).min(self.newest)
    }

    fn joined(&self) -> Vec<TreeKey<A>> {
        let channels = self.channels.iter().map(|pair| TreeKey::Channel(channel(*pair)));
        self.groups.iter().copied().map(TreeKey::Group).chain(channels).collect()
    }

    /// The domain starts or stops wanting a group or channel.
    fn set_wanted(&mut self, now: Time, key: TreeKey<A>, is_wanted: bool) {
        let has_changed = match (key, is_wanted) {
            (TreeKey::Group(group), true) => self.groups.insert(group),
            (TreeKey::Group(group), false) => self.groups.remove(&group),
            (TreeKey::Channel(channel), true) => self.channels.insert(pair(channel)),
            (TreeKey::Channel(channel), false) => self.channels.remove(&pair(channel)),
            (TreeKey::Wildcard(_), _) => false,
        };
        if has_changed {
            self.changes.insert(key, self.robustness);
            self.changes_at = now;
        }
    }

    /// The reports that leave every group and channel. They are not paced.
    fn leave_all(&mut self, now: Time, mtu: u32) -> Reports<A> {
        self.joined().into_iter().for_each(|key| self.set_wanted(now, key, false));
        let records = self.take_changes(now);
        self.pack(records, now, mtu)
    }

    fn receive_query(&mut self, now: Time, query: &Query<A>) {
        match (query.version, query.group) {
            (Version::V1, _) => self.v1_until = now + OLDER_QUERIER_PRESENT,
            (Version::V2, None) => self.v2_until = now + OLDER_QUERIER_PRESENT,
            (Version::V3, _) if query.robustness > 0 => self.robustness = query.robustness,
            _ => {}
        }
        // Starts within half of the Max Response Time, so that a long, paced answer ends in time.
        let at = now + query.max_response.mul_f64(self.rng.f64() / 2.0);
        match query.group {
            None => {
                self.general_at = self.general_at.min(at);
                self.renew_at = now + self.query_interval + QUERY_GRACE;
            }
            Some(group) if self.state_of(group).is_some() => {
                self.queried.insert(group);
                self.queried_at = self.queried_at.min(at);
            }
            Some(_) => {}
        }
    }

    fn deadline(&self) -> Time {
        let due = if self.queue.is_empty() {
            self.changes_at.min(self.general_at).min(self.queried_at).min(self.renew_at)
        } else {
            Time::ZERO
        };
        due.max(self.resume_at)
    }

    /// The reports to send now, each with its destination.
    fn timeout(&mut self, now: Time, mtu: u32) -> Reports<A> {
        if self.deadline() > now {
            return Reports::new();
        }
        if self.queue.is_empty() {
            let mut records =
                if self.changes_at <= now { self.take_changes(now) } else { Vec::new() };
            if self.general_at <= now || self.renew_at <= now {
                self.queried
                    .extend(self.groups.iter().chain(self.channels.iter().map(|(group, _)| group)));
                (self.general_at, self.queried_at) = (Time::NEVER, now);
            }
            if self.groups.is_empty() && self.channels.is_empty() {
                self.renew_at = Time::NEVER;
            } else if self.renew_at <= now || self.renew_at == Time::NEVER {
                self.renew_at = now + self.query_interval / 2;
            }
            if self.queried_at <= now {
                self.queried_at = Time::NEVER;
                let queried = std::mem::take(&mut self.queried);
                records.extend(queried.into_iter().filter_map(|group| self.state_of(group)));
            }
            self.queue = self.pack(records, now, mtu).into();
        }
        let count = self.queue.len().min(BURST);
        self.resume_at = now + PAUSE * count as u32 / BURST as u32;
        self.queue.drain(..count).collect()
    }

    fn pack(&self, mut records: Vec<Record<A>>, now: Time, mtu: u32) -> Reports<A> {
        let maps_channels = self.maps_channels && self.version(now) < Version::V3;
        for record in records.iter_mut().filter(|_| maps_channels) {
            let is_joined = self.state_of(record.group).is_some();
            record.kind = if is_joined { RecordType::IsExclude } else { RecordType::ToInclude };
        }
        pack(records, self.version(now), mtu)
    }

    fn state_of(&self, group: Group<A>) -> Option<Record<A>> {
        if self.groups.contains(&group) {
            return Some(Record { kind: RecordType::IsExclude, group, sources: Vec::new() });
        }
        let channels = self.channels.range((group, A::UNSPECIFIED)..=(group, A::HIGHEST));
        let sources: Vec<_> = channels.map(|(_, source)| *source).collect();
        (!sources.is_empty()).then_some(Record { kind: RecordType::IsInclude, group, sources })
    }

    fn take_changes(&mut self, now: Time) -> Vec<Record<A>> {
        let records = self.changes.keys().filter_map(|key| {
            let (group, source) = (key.group()?, key.fixed_target());
            let kind = match source {
                None if self.groups.contains(&group) => RecordType::ToExclude,
                // The group is left, but its channels stay joined.
                None => {
                    let sources =
                        self.state_of(group).map(|state| state.sources).unwrap_or_default();
                    return Some(Record { kind: RecordType::ToInclude, group, sources });
                }
                Some(_) if self.groups.contains(&group) => return None,
                Some(source) if self.channels.contains(&(group, source)) => RecordType::Allow,
                Some(_) => RecordType::Block,
            };
            Some(Record { kind, group, sources: source.into_iter().collect() })
        });
        let records = records.collect();
        self.changes.retain(|_, remaining| {
            *remaining -= 1;
            *remaining > 0
        });
        let again = now + UNSOLICITED_INTERVAL.mul_f64(self.rng.f64());
        self.changes_at = if self.changes.is_empty() { Time::NEVER } else { again };
        records
    }
}

/// Puts records into reports. Older versions cannot name a source, so channels get none (RFC 4604).
fn pack<A: Family>(records: Vec<Record<A>>, version: Version, mtu: u32) -> Reports<A> {
    if version < Version::V3 {
        use RecordType::{IsExclude, ToExclude, ToInclude};
        let older =
            records.into_iter().filter_map(|Record { kind, group, .. }| match (kind, version) {
                (IsExclude | ToExclude, Version::V1) => {
                    Some((group.address(), Message::V1Report(group)))
                }
                (IsExclude | ToExclude, _) => Some((group.address(), Message::V2Report(group))),
                (ToInclude, Version::V2) => Some((ALL_ROUTERS.get::<A>(), Message::Leave(group))),
                _ => None,
            });
        return older.collect();
    }
    let room = mtu.clamp(A::either(68, 1280), 9000) as usize - overheads::<A>().0;
    let header = 4 + A::LENGTH;
    let (mut reports, mut used) = (Vec::<Vec<Record<A>>>::new(), room);
    for Record { kind, group, sources } in records {
        let whole_group = sources.is_empty().then_some(&[][..]);
        for chunk in sources.chunks((room - header) / A::LENGTH).chain(whole_group) {
            let size = header + chunk.len() * A::LENGTH;
            let record = Record { kind, group, sources: chunk.to_vec() };
            match reports.last_mut().filter(|_| used + size <= room) {
                Some(report) => report.push(record),
                None => {
                    reports.push(vec![record]);
                    used = 0;
                }
            }
            used += size;
        }
    }
    let destination = ALL_V3_ROUTERS.get::<A>();
    reports.into_iter().map(|records| (destination, Message::V3Report(records))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Channel;

    fn group(number: u32) -> Group {
        Group::new((0xef01_0000 + number).into()).unwrap()
    }

    fn query(version: Version) -> Query {
        let (max_response, interval) = (Duration::from_secs(10), Duration::ZERO);
        Query {
            version,
            group: None,
            max_response,
            suppress: false,
            robustness: 0,
            interval,
            sources: Vec::new(),
        }
    }

    /// Until the first renewal.
    fn everything_due(proxy: &mut Proxy) -> Vec<Message> {
        let next = || {
            Some(proxy.deadline())
                .filter(|at| *at < proxy.renew_at)
                .map(|at| proxy.timeout(at, 576))
        };
        std::iter::from_fn(next).flatten().map(|(_, message)| message).collect()
    }

    #[test]
    fn a_general_query_is_answered_for_every_group_within_the_mtu() {
        let mut proxy = Proxy::new(1, false);
        (0..20_000)
            .for_each(|number| proxy.set_wanted(Time::ZERO, TreeKey::Group(group(number)), true));
        everything_due(&mut proxy);
        proxy.receive_query(Time::ZERO, &query(Version::V3));
        let count = |message: &Message| match message {
            Message::V3Report(records) if message.encode().len() + 24 <= 576 => records.len(),
            other => panic!("{other:?}"),
        };
        assert_eq!(everything_due(&mut proxy).iter().map(count).sum::<usize>(), 20_000);
    }

    #[test]
    fn a_version_2_querier_gets_version_2_reports_and_leaves_and_no_channel() {
        let mut proxy = Proxy::new(1, false);
        proxy.receive_query(Time::ZERO, &query(Version::V2));
        everything_due(&mut proxy);
        let channel = Channel { source: [192, 0, 2, 1].into(), group: group(2) };
        proxy.set_wanted(Time::ZERO, TreeKey::Channel(channel), true);
        proxy.set_wanted(Time::ZERO, TreeKey::Group(group(1)), true);
        assert_eq!(everything_due(&mut proxy), vec![Message::V2Report(group(1)); 2]);
        assert_eq!(proxy.leave_all(Time::ZERO, 576), [(ALL_ROUTERS.v4, Message::Leave(group(1)))]);
    }
}
