//! The router's side of MSNIP (draft-ietf-idmr-msnip-00 §3, §5): it tells sending hosts which
//! groups have receivers. It keeps no state for a group without receivers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use crate::config::Config;
use crate::protocol::context::Context;
use crate::protocol::env::Refusal;
use crate::protocol::hosts::igmp::Memberships;
use crate::protocol::link::{ByLink, Hop, Link};
use crate::types::{Channel, Family, Group, IfId, Net, Time, TreeKey, covers, is_unicast};
use crate::wire::igmp::{self, ALL_SYSTEMS};
use crate::wire::msnip::{self, Message, Order};

/// Messages that a host can trigger are sent at most this often per unsolicited report interval.
const MAX_TRIGGERS: u32 = 10;
/// How many changes may wait for the hosts of one link. Past that, a host still gets every
/// TRANSMIT, but learns of a HOLD only when its record expires.
const MAX_PENDING: usize = 250_000;
/// After this many records, the link's other hosts wait for [`PAUSE`].
const BURST: usize = 10_000;
const PAUSE: Duration = Duration::from_millis(20);
/// Delays a report, so that the JOIN_ACK reaches a new branch before the sender's first datagram.
const REPORT_DELAY: Duration = Duration::from_millis(5);

/// A host that has solicited MSNIP reports.
#[derive(Clone, Copy, Debug)]
pub struct SenderView<A: Family> {
    /// The host's interface and address.
    pub host: Hop<A>,
    /// Its GenID.
    pub generation: u16,
    /// When its record expires, unless it solicits again.
    pub expires_at: Time,
}

/// The state that tells whether a sender's group has receivers.
#[derive(Clone, Copy)]
pub struct Receivers<'a, A: Family> {
    pub now: Time,
    pub config: &'a Config<A>,
    pub members: &'a Memberships<A>,
    /// The groups that have members somewhere in the domain.
    pub groups: &'a BTreeSet<Group<A>>,
    /// The channels that have members, each keyed by the link that its source lies on.
    pub channels: &'a BTreeSet<(IfId, Channel<A>)>,
}

impl<A: Family> Receivers<'_, A> {
    fn has_remote(&self, id: IfId, source: A, group: Group<A>) -> bool {
        self.groups.contains(&group) || self.channels.contains(&(id, Channel { source, group }))
    }

    fn wants(&self, link: &Link<A>, source: A, group: Group<A>) -> bool {
        // Members on the sender's own link need no tree.
        let member = self.members.get(link.id, group);
        covers(&self.config.msnip.ranges, group.address())
            && (member.is_some_and(|member| member.filter(self.now).admits(source))
                || self.has_remote(link.id, source, group) && link.carries(TreeKey::Group(group)))
    }
}

/// The MSNIP hosts of all links.
#[derive_where(Default)]
pub struct Senders<A: Family>(ByLink<LinkState<A>>);

/// The MSNIP state of one link.
struct LinkState<A: Family> {
    hosts: BTreeMap<A, Sender<A>>,
    /// The earliest deadline of any host, or earlier.
    hosts_at: Time,
    /// The total length of all hosts' `pending`.
    pending: usize,
    /// The managed groups that have members on this link.
    local_groups: BTreeSet<Group<A>>,
    /// The managed ranges that were last announced on the link.
    ranges: Vec<Net<A>>,
    map_at: Time,
    /// When the next triggered Group Map may leave.
    next_trigger_at: Time,
    triggered_left: u8,
    /// When another router last sent a Group Map here.
    heard_at: Option<Time>,
}

/// A system interest record.
struct Sender<A: Family> {
    until: Time,
    generation: u16,
    /// Changed groups, each with its remaining number of reports. A report always carries the
    /// current state, so a later change supersedes an earlier one.
    pending: BTreeMap<Group<A>, u8>,
    report_at: Time,
    /// Whether the host awaits a full list of TRANSMIT records, which it may get at `answer_at`.
    is_soliciting: bool,
    answer_at: Time,
}

impl<A: Family> Default for LinkState<A> {
    fn default() -> Self {
        Self {
            hosts: BTreeMap::new(),
            hosts_at: Time::NEVER,
            pending: 0,
            local_groups: BTreeSet::new(),
            ranges: Vec::new(),
            map_at: Time::NEVER,
            next_trigger_at: Time::ZERO,
            triggered_left: 0,
            heard_at: None,
        }
    }
}

impl<A: Family> LinkState<A> {
    fn trigger_maps(&mut self, now: Time, robustness: u8) {
        self.triggered_left = robustness;
        self.map_at = self.map_at.min(now.max(self.next_trigger_at));
    }
}

impl<A: Family> Sender<A> {
    fn deadline(&self) -> Time {
        let answer_at = if self.is_soliciting { self.answer_at } else { Time::NEVER };
        self.until.min(self.report_at).min(answer_at)
    }
}

impl<A: Family> Senders<A> {
    pub fn open(&mut self, id: IfId) {
        self.0.set(id, Some(LinkState::default()));
    }

    pub fn close(&mut self, id: IfId) {
        self.0.set(id, None);
    }

    pub fn deadline(&self, id: IfId) -> Time {
        self.0[id].hosts_at.min(self.0[id].map_at)
    }

    pub fn views(&self) -> impl Iterator<Item = SenderView<A>> {
        self.0.iter().flat_map(|(interface, senders)| {
            senders.hosts.iter().map(move |(&address, host)| SenderView {
                host: Hop { interface, address },
                generation: host.generation,
                expires_at: host.until,
            })
        })
    }

    /// Announces the managed ranges on a link, if they are new to it.
    pub fn update_group_map(&mut self, cx: &mut Context<A>, id: IfId, members: &Memberships<A>) {
        let (settings, senders) = (&cx.config.msnip, &mut self.0[id]);
        if cx.links[id].has_hosts() && senders.ranges != settings.ranges {
            senders.ranges.clone_from(&settings.ranges);
            let groups = members.on(id).map(|(group, _)| group);
            senders.local_groups =
                groups.filter(|group| covers(&settings.ranges, group.address())).collect();
            senders.trigger_maps(cx.now, settings.robustness);
            senders.hosts.retain(|_, _| !settings.ranges.is_empty());
            senders.hosts.values_mut().for_each(|host| host.is_soliciting = true);
            senders.hosts_at = cx.now;
            cx.timer_queue.schedule_link(id, self.deadline(id));
        }
    }

    /// The managed ranges outside the SSM ranges, or none while no host has solicited reports.
    pub fn solicited_ranges(&self, config: &Config<A>) -> Vec<Net<A>> {
        let has_hosts = self.0.iter().any(|(_, senders)| !senders.hosts.is_empty());
        let is_shared = |range: &&Net<A>| !config.ssm_ranges.iter().any(|ssm| ssm.contains(*range));
        config.msnip.ranges.iter().filter(|_| has_hosts).filter(is_shared).copied().collect()
    }

    /// Handles an MSNIP message, and returns whether its sender is the link's first MSNIP host.
    pub fn receive(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        from: A,
        message: &Message<A>,
    ) -> bool {
        let (now, senders) = (cx.now, &mut self.0[id]);
        if let Message::GroupMap { .. } = message {
            senders.heard_at = Some(now);
        }
        let Message::Solicitation { holdtime, generation } = *message else { return false };
        if senders.ranges.is_empty() {
            return false;
        }
        if !covers(&cx.links[id].local_sources(), from) || !is_unicast(from) {
            cx.refuse(Some(id), Some(from), Refusal::NotANeighbor);
            return false;
        }
        let known = senders.hosts.get(&from).map(|host| host.generation);
        let is_first = senders.hosts.is_empty();
        if known.is_none() && senders.hosts.len() >= cx.config.limits.msnip_hosts {
            cx.refuse(Some(id), Some(from), Refusal::MsnipHostLimit);
            return false;
        }
        if known != Some(generation) {
            senders.trigger_maps(now, cx.config.msnip.robustness);
        }
        let host = senders.hosts.entry(from).or_insert(Sender {
            until: now,
            generation,
            pending: BTreeMap::new(),
            report_at: Time::NEVER,
            is_soliciting: true,
            answer_at: now,
        });
        let until = now + Duration::from_secs(holdtime.into());
        (host.until, host.generation, host.is_soliciting) = (until, generation, true);
        senders.hosts_at = senders.hosts_at.min(host.deadline());
        is_first
    }

    /// Schedules reports for a group or channel that has gained or lost its receivers.
    pub fn tell(&mut self, cx: &mut Context<A>, key: TreeKey<A>, source_link: Option<IfId>) {
        let is_managed = |group: &Group<A>| covers(&cx.config.msnip.ranges, group.address());
        let Some(group) = key.group().filter(is_managed) else { return };
        let source = key.fixed_target();
        let links = source_link
            .map_or_else(|| self.0.ids(|senders| !senders.hosts.is_empty()), |id| vec![id]);
        for id in links {
            let senders = &mut self.0[id];
            let hosts = source.unwrap_or(A::UNSPECIFIED)..=source.unwrap_or(A::HIGHEST);
            let (due, mut is_full) = (cx.now + REPORT_DELAY, false);
            for (_, host) in senders.hosts.range_mut(hosts) {
                if senders.pending < MAX_PENDING {
                    let old = host.pending.insert(group, cx.config.msnip.robustness);
                    senders.pending += usize::from(old.is_none());
                    host.report_at = host.report_at.min(due);
                } else {
                    (host.is_soliciting, is_full) = (true, true);
                }
                senders.hosts_at = senders.hosts_at.min(due);
            }
            if is_full {
                cx.refuse(Some(id), None, Refusal::BacklogLimit);
            }
            cx.timer_queue.schedule_link(id, self.deadline(id));
        }
    }

    /// Schedules reports after a change in the link's own members of a managed group.
    pub fn tell_local(
        &mut self,
        cx: &mut Context<A>,
        id: IfId,
        group: Group<A>,
        has_members: bool,
    ) {
        match has_members {
            true => self.0[id].local_groups.insert(group),
            false => self.0[id].local_groups.remove(&group),
        };
        self.tell(cx, TreeKey::Group(group), Some(id));
    }

    /// The managed groups for which a host on this link has receivers.
    pub fn transmitting<'a>(
        &'a self,
        receivers: Receivers<'a, A>,
        link: &'a Link<A>,
        host: A,
    ) -> impl Iterator<Item = Group<A>> + 'a {
        let channel = |group| (link.id, Channel { source: host, group });
        let channels = receivers.channels.range(channel(Group::FIRST)..=channel(Group::LAST));
        let local = self.0[link.id].local_groups.iter();
        let local = local.filter(move |group| !receivers.has_remote(link.id, host, **group));
        let channels = channels.map(|(_, channel)| &channel.group);
        let groups = channels.chain(receivers.groups).chain(local).copied();
        groups.filter(move |group| receivers.wants(link, host, *group))
    }

    /// Returns whether the link's last host has gone.
    pub fn timeout(
        &mut self,
        cx: &mut Context<A>,
        receivers: Receivers<A>,
        id: IfId,
        is_querier: bool,
    ) -> bool {
        let now = cx.now;
        if self.0[id].map_at <= now {
            self.send_group_map(cx, id, is_querier);
        }
        let senders = &mut self.0[id];
        if senders.hosts_at > now {
            return false;
        }
        let before = senders.hosts.len();
        senders.hosts.retain(|_, host| host.until > now);
        let was_last = before > 0 && senders.hosts.is_empty();
        let due = senders.hosts.iter().filter(|(_, host)| host.deadline() <= now);
        let mut due: Vec<_> = due.map(|(address, host)| (host.deadline(), *address)).collect();
        due.sort_unstable();
        let mut records = 0;
        for (_, address) in due {
            if records < BURST {
                records += self.report_to(cx, receivers, id, address);
            }
        }
        let senders = &mut self.0[id];
        let next = senders.hosts.values().map(Sender::deadline).min().unwrap_or(Time::NEVER);
        senders.hosts_at = next.max(now + PAUSE * (records / BURST) as u32);
        senders.pending = senders.hosts.values().map(|host| host.pending.len()).sum();
        was_last
    }

    /// Sends a host the reports that are due, and returns the number of records.
    fn report_to(
        &mut self,
        cx: &mut Context<A>,
        receivers: Receivers<A>,
        id: IfId,
        address: A,
    ) -> usize {
        let (now, settings, link) = (cx.now, &cx.config.msnip, &cx.links[id]);
        let Some(host) = self.0[id].hosts.get_mut(&address) else { return 0 };
        let mut groups = Vec::new();
        if host.report_at <= now {
            host.pending.retain(|group, remaining| {
                groups.push(*group);
                *remaining -= 1;
                *remaining > 0
            });
            let again = now + settings.unsolicited_report_interval / settings.robustness.into();
            host.report_at = if host.pending.is_empty() { Time::NEVER } else { again };
        }
        if host.is_soliciting && host.answer_at <= now {
            host.is_soliciting = false;
            host.answer_at = now + settings.unsolicited_report_interval / MAX_TRIGGERS;
            groups.extend(self.transmitting(receivers, link, address));
        }
        groups.sort_unstable();
        groups.dedup();
        let order = |group| {
            if receivers.wants(link, address, group) { Order::Transmit } else { Order::Hold }
        };
        let records: Vec<_> = groups.into_iter().map(|group| (order(group), group)).collect();
        for chunk in records.chunks(msnip::capacity(link.spec.mtu)) {
            cx.send_igmp(id, address, &igmp::Message::Msnip(Message::Report(chunk.to_vec())));
        }
        records.len()
    }

    fn send_group_map(&mut self, cx: &mut Context<A>, id: IfId, is_querier: bool) {
        let (now, settings, senders) = (cx.now, &cx.config.msnip, &mut self.0[id]);
        // The querier sends the Group Maps. Another router takes over if it hears none, since the
        // querier may be gone or may not support MSNIP.
        let timeout = match senders.triggered_left {
            0 => Some(settings.group_map_interval * 3 / 2),
            1 => Some(settings.unsolicited_report_interval),
            _ => None,
        };
        let takes_over =
            timeout.is_some_and(|span| senders.heard_at.is_none_or(|at| now - at > span));
        senders.triggered_left = senders.triggered_left.saturating_sub(1);
        senders.next_trigger_at = now + settings.unsolicited_report_interval / MAX_TRIGGERS;
        senders.map_at = match (senders.triggered_left, senders.ranges.is_empty()) {
            (0, true) => Time::NEVER,
            (0, false) => now + settings.group_map_interval,
            _ => now + settings.unsolicited_report_interval / settings.robustness.into(),
        };
        let lifetime = settings.group_map_interval * settings.robustness.into();
        let holdtime = lifetime.as_millis().div_ceil(1000) as u32 + 1;
        let map = Message::GroupMap { holdtime, ranges: senders.ranges.clone() };
        if is_querier || takes_over {
            cx.send_igmp(id, ALL_SYSTEMS.get::<A>(), &igmp::Message::Msnip(map));
        }
    }
}
