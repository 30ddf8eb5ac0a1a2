//! The router's side (§3, §5). It keeps nothing for a group without receivers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use crate::protocol::{Refusal, Router};
use crate::types::{Channel, Group, IfId, Time, TreeKey, covers, is_unicast};
use crate::wire::igmp::{self, ALL_SYSTEMS};
use crate::wire::msnip::{self, Message, Order};

/// What a host can trigger is sent at most this many times in an unsolicited report interval.
const TRIGGERS: u32 = 10;
/// How many changes may wait for the hosts of one link. Past that, a host still gets every
/// TRANSMIT, but learns of a HOLD only when its record expires.
const MAX_PENDING: usize = 250_000;
/// After this many records, the link's other hosts wait for [`REST`].
const RECORDS_AT_ONCE: usize = 10_000;
const REST: Duration = Duration::from_millis(20);
/// A change is reported this late, so that the ack reaches a new branch before the first datagram.
const HEAD_START: Duration = Duration::from_millis(5);

/// The MSNIP hosts of one link.
pub(in crate::protocol) struct Senders {
    pub hosts: BTreeMap<Ipv4Addr, Sender>,
    /// The earliest deadline of any host, or earlier.
    hosts_at: Time,
    /// The length of all hosts' `pending`.
    pending: usize,
    /// The managed groups that have members on this link.
    near: BTreeSet<Group>,
    /// The ranges that the link's hosts were told.
    ranges: Vec<Ipv4Net>,
    map_at: Time,
    /// When the next triggered Group Map may leave.
    next_trigger_at: Time,
    triggered_left: u8,
    /// When another router last sent a Group Map here.
    heard_at: Option<Time>,
}

/// A system interest record.
pub(in crate::protocol) struct Sender {
    pub until: Time,
    pub generation: u16,
    /// Changes, with how often each is still to be reported. A report always tells the present
    /// state, so a later change supersedes an earlier one.
    pending: BTreeMap<Group, u8>,
    report_at: Time,
    /// Whether a solicitation waits for all TRANSMITs, and when it may have them.
    is_waiting: bool,
    answer_at: Time,
}

impl Default for Senders {
    fn default() -> Self {
        Self {
            hosts: BTreeMap::new(),
            hosts_at: Time::NEVER,
            pending: 0,
            near: BTreeSet::new(),
            ranges: Vec::new(),
            map_at: Time::NEVER,
            next_trigger_at: Time::ZERO,
            triggered_left: 0,
            heard_at: None,
        }
    }
}

impl Senders {
    pub fn deadline(&self) -> Time {
        self.hosts_at.min(self.map_at)
    }

    fn trigger_maps(&mut self, now: Time, robustness: u8) {
        self.triggered_left = robustness;
        self.map_at = self.map_at.min(now.max(self.next_trigger_at));
    }
}

impl Sender {
    fn deadline(&self) -> Time {
        self.until.min(self.report_at).min(if self.is_waiting {
            self.answer_at
        } else {
            Time::NEVER
        })
    }
}

impl Router {
    /// Announces the managed ranges on a link, if they are new to it.
    pub(in crate::protocol) fn update_group_map(&mut self, id: IfId) {
        let (settings, link) = (&self.config.msnip, &mut self.links[id]);
        if link.has_hosts() && link.senders.ranges != settings.ranges {
            link.senders.ranges.clone_from(&settings.ranges);
            let members = self.memberships.on(id);
            let groups = members.map(|(group, _)| group);
            link.senders.near =
                groups.filter(|group| covers(&settings.ranges, group.address())).collect();
            link.senders.trigger_maps(self.now, settings.robustness);
            link.senders.hosts.retain(|_, _| !settings.ranges.is_empty());
            link.senders.hosts.values_mut().for_each(|host| host.is_waiting = true);
            link.senders.hosts_at = self.now;
            self.book_link(id);
        }
    }

    /// The managed ranges with shared trees, while any host wants to know of them.
    pub(in crate::protocol) fn solicited_ranges(&self) -> Vec<Ipv4Net> {
        let has_hosts = self.links.iter().any(|(_, link)| !link.senders.hosts.is_empty());
        let is_shared =
            |range: &&Ipv4Net| !self.config.ssm_ranges.iter().any(|ssm| ssm.contains(*range));
        self.config.msnip.ranges.iter().filter(|_| has_hosts).filter(is_shared).copied().collect()
    }

    pub(in crate::protocol) fn receive_msnip(
        &mut self,
        id: IfId,
        from: Ipv4Addr,
        message: &Message,
    ) {
        if let Message::GroupMap { .. } = message {
            self.links[id].senders.heard_at = Some(self.now);
        }
        let Message::Solicitation { holdtime, generation } = *message else { return };
        let is_local = self.table.interface(id).is_some_and(|link| covers(&link.subnets, from));
        let (now, link) = (self.now, &mut self.links[id]);
        let senders = &mut link.senders;
        if senders.ranges.is_empty() {
            return;
        }
        if !is_local || !is_unicast(from) {
            return self.refuse(Some(id), Some(from), Refusal::NotANeighbor);
        }
        let (known, is_first) =
            (senders.hosts.get(&from).map(|host| host.generation), senders.hosts.is_empty());
        if known.is_none() && senders.hosts.len() >= self.config.limits.msnip_hosts {
            return self.refuse(Some(id), Some(from), Refusal::MsnipHostLimit);
        }
        if known != Some(generation) {
            senders.trigger_maps(now, self.config.msnip.robustness);
        }
        let host = senders.hosts.entry(from).or_insert(Sender {
            until: now,
            generation,
            pending: BTreeMap::new(),
            report_at: Time::NEVER,
            is_waiting: true,
            answer_at: now,
        });
        let until = now + Duration::from_secs(holdtime.into());
        (host.until, host.generation, host.is_waiting) = (until, generation, true);
        senders.hosts_at = senders.hosts_at.min(host.deadline());
        if is_first {
            self.update_subscriptions();
        }
    }

    /// A group, or a channel whose source is on this link, has gained or lost its receivers.
    pub(in crate::protocol) fn tell_senders(&mut self, key: TreeKey, source_link: Option<IfId>) {
        let Some(group) =
            key.group().filter(|group| covers(&self.config.msnip.ranges, group.address()))
        else {
            return;
        };
        let source = key.fixed_target();
        let links = source_link
            .map_or_else(|| self.links.ids(|link| !link.senders.hosts.is_empty()), |id| vec![id]);
        for id in links {
            let senders = &mut self.links[id].senders;
            let hosts =
                source.unwrap_or(Ipv4Addr::UNSPECIFIED)..=source.unwrap_or(Ipv4Addr::BROADCAST);
            let (due, mut is_full) = (self.now + HEAD_START, false);
            for (_, host) in senders.hosts.range_mut(hosts) {
                if senders.pending < MAX_PENDING {
                    let old = host.pending.insert(group, self.config.msnip.robustness);
                    senders.pending += usize::from(old.is_none());
                    host.report_at = host.report_at.min(due);
                } else {
                    (host.is_waiting, is_full) = (true, true);
                }
                senders.hosts_at = senders.hosts_at.min(due);
            }
            if is_full {
                self.refuse(Some(id), None, Refusal::BacklogLimit);
            }
            self.book_link(id);
        }
    }

    /// What the members of a managed group on this link want has changed.
    pub(in crate::protocol) fn tell_near_senders(
        &mut self,
        id: IfId,
        group: Group,
        has_members: bool,
    ) {
        let near = &mut self.links[id].senders.near;
        if has_members {
            near.insert(group)
        } else {
            near.remove(&group)
        };
        self.tell_senders(TreeKey::Group(group), Some(id));
    }

    /// The managed groups for which a host on this link has receivers.
    pub fn transmitting(&self, id: IfId, host: Ipv4Addr) -> impl Iterator<Item = Group> {
        let (link, active) = (self.links.get(id), &self.subscriptions.active);
        let channel = move |group| Channel { source: host, group };
        let channels = link.into_iter().flat_map(move |link| {
            link.channels.range(channel(Group::FIRST)..=channel(Group::LAST))
        });
        let near = link.into_iter().flat_map(move |link| {
            let is_far = move |group: &Group| {
                active.contains(group) || link.channels.contains(&channel(*group))
            };
            link.senders.near.iter().filter(move |group| !is_far(group))
        });
        let all = channels.map(|channel| &channel.group).chain(active).chain(near).copied();
        all.filter(move |group| self.has_receivers(id, host, *group))
    }

    fn has_receivers(&self, id: IfId, source: Ipv4Addr, group: Group) -> bool {
        let Some(link) = self.links.get(id) else { return false };
        // Members on the sender's own link need no tree.
        let is_near =
            self.memberships.get(id, group).is_some_and(|one| one.filter(self.now).admits(source));
        let is_far = self.subscriptions.active.contains(&group)
            || link.channels.contains(&Channel { source, group });
        covers(&self.config.msnip.ranges, group.address())
            && (is_near || is_far && link.carries(TreeKey::Group(group)))
    }

    pub(in crate::protocol) fn senders_timeout(&mut self, id: IfId) {
        let now = self.now;
        if self.links[id].senders.map_at <= now {
            self.send_group_map(id);
        }
        let senders = &mut self.links[id].senders;
        if senders.hosts_at > now {
            return;
        }
        let before = senders.hosts.len();
        senders.hosts.retain(|_, host| host.until > now);
        let was_last = before > 0 && senders.hosts.is_empty();
        let due = senders.hosts.iter().filter(|(_, host)| host.deadline() <= now);
        let mut due: Vec<_> = due.map(|(address, host)| (host.deadline(), *address)).collect();
        due.sort_unstable();
        let mut records = 0;
        for (_, address) in due {
            if records < RECORDS_AT_ONCE {
                records += self.report_to(id, address);
            }
        }
        let senders = &mut self.links[id].senders;
        let next = senders.hosts.values().map(Sender::deadline).min().unwrap_or(Time::NEVER);
        senders.hosts_at = next.max(now + REST * (records / RECORDS_AT_ONCE) as u32);
        senders.pending = senders.hosts.values().map(|host| host.pending.len()).sum();
        if was_last {
            self.update_subscriptions();
        }
    }

    /// Returns how many records it sent.
    fn report_to(&mut self, id: IfId, address: Ipv4Addr) -> usize {
        let (now, settings) = (self.now, &self.config.msnip);
        let Some(host) = self.links[id].senders.hosts.get_mut(&address) else { return 0 };
        let mut groups = Vec::new();
        if host.report_at <= now {
            host.pending.retain(|group, left| {
                groups.push(*group);
                *left -= 1;
                *left > 0
            });
            let again = now + settings.unsolicited_report_interval / settings.robustness.into();
            host.report_at = if host.pending.is_empty() { Time::NEVER } else { again };
        }
        if host.is_waiting && host.answer_at <= now {
            (host.is_waiting, host.answer_at) =
                (false, now + settings.unsolicited_report_interval / TRIGGERS);
            groups.extend(self.transmitting(id, address));
        }
        groups.sort_unstable();
        groups.dedup();
        let order = |group| {
            if self.has_receivers(id, address, group) { Order::Transmit } else { Order::Hold }
        };
        let records: Vec<_> = groups.into_iter().map(|group| (order(group), group)).collect();
        for part in records.chunks(msnip::capacity(self.links[id].spec.mtu)) {
            self.send_igmp(id, address, &igmp::Message::Msnip(Message::Report(part.to_vec())));
        }
        records.len()
    }

    fn send_group_map(&mut self, id: IfId) {
        let (now, settings, link) = (self.now, &self.config.msnip, &mut self.links[id]);
        let senders = &mut link.senders;
        // The querier speaks first. Another router stands in if it has not: it may be gone, or
        // know no MSNIP.
        let patience = match senders.triggered_left {
            0 => Some(settings.group_map_interval * 3 / 2),
            1 => Some(settings.unsolicited_report_interval),
            _ => None,
        };
        let stands_in =
            patience.is_some_and(|span| senders.heard_at.is_none_or(|at| now - at > span));
        senders.triggered_left = senders.triggered_left.saturating_sub(1);
        senders.next_trigger_at = now + settings.unsolicited_report_interval / TRIGGERS;
        senders.map_at = match (senders.triggered_left, senders.ranges.is_empty()) {
            (0, true) => Time::NEVER,
            (0, false) => now + settings.group_map_interval,
            _ => now + settings.unsolicited_report_interval / settings.robustness.into(),
        };
        let lifetime = settings.group_map_interval * settings.robustness.into();
        let holdtime = lifetime.as_millis().div_ceil(1000) as u32 + 1;
        let map = Message::GroupMap { holdtime, ranges: senders.ranges.clone() };
        if link.querier.other.is_none() || stands_in {
            self.send_igmp(id, ALL_SYSTEMS, &igmp::Message::Msnip(map));
        }
    }
}
