//! Simulated hosts: IGMP members, MSNIP senders, and the querier of the network outside.

use std::collections::{BTreeMap, BTreeSet};

use derive_where::derive_where;

use super::numbers::on_link;
use super::plan::{HostId, SegmentKind};
use super::wire::{Addressee, Frame, Station};
use super::world::{Scheduled, World};
use crate::protocol::msnip::{self, Application, HostTimers};
use crate::types::{Channel, Family, Group, Time, TreeKey};
use crate::wire::igmp::{self, Message, Query, Record, RecordType, Version};
use crate::wire::ip::{IGMP, Packet};

#[derive_where(Default)]
pub(super) struct Host<A: Family> {
    pub joined: BTreeSet<TreeKey<A>>,
    answer_at: Option<Time>,
    msnip: Option<msnip::Host<A>>,
    /// The groups that MSNIP has started.
    pub started: BTreeSet<Group<A>>,
    /// Set on the host that plays the querier outside.
    query_at: Option<Time>,
    /// What the outside's querier has been asked for, by whom, and until when.
    pub reported: BTreeMap<(TreeKey<A>, A), Time>,
    wake_at: Option<Time>,
}

fn record<A: Family>(
    key: TreeKey<A>,
    of_group: RecordType,
    of_channel: RecordType,
) -> Option<Record<A>> {
    let sources: Vec<_> = key.fixed_target().into_iter().collect();
    let kind = if sources.is_empty() { of_group } else { of_channel };
    Some(Record { kind, group: key.group()?, sources })
}

impl<A: Family> World<A> {
    pub(super) fn start_host(&mut self, id: HostId) {
        if self.plan.backbone_host() == Some(id) {
            self.start_backbone();
        }
        let (plan, host) = (&self.plan.hosts[id], &mut self.hosts[id]);
        if self.plan.segments[plan.segment].kind == SegmentKind::Outside {
            host.query_at = Some(self.now);
        } else if plan.uses_msnip {
            let period = self.plan.host_period();
            let initial_interval = HostTimers::default().initial_interval.min(period / 4);
            let timers =
                HostTimers { robustness: 2, solicitation_interval: period / 2, initial_interval };
            let mut sender = msnip::Host::new(self.now, timers, self.rng.u64(..));
            self.plan.groups.iter().for_each(|group| sender.register(Application(0), *group));
            (host.msnip, host.started) = (Some(sender), BTreeSet::new());
        }
        self.schedule_host(id);
    }

    pub(super) fn set_membership(&mut self, id: HostId, key: TreeKey<A>, joins: bool) {
        let joined = &mut self.hosts[id].joined;
        let has_changed = if joins { joined.insert(key) } else { joined.remove(&key) };
        if self.plan.backbone_host() == Some(id) {
            self.with_backbone(|backbone, cx| backbone.tick(cx));
        } else if has_changed {
            let record = match joins {
                true => record(key, RecordType::ToExclude, RecordType::Allow),
                false => record(key, RecordType::ToInclude, RecordType::Block),
            };
            self.report(id, record.into_iter().collect());
        }
    }

    fn report(&mut self, id: HostId, mut records: Vec<Record<A>>) {
        let is_v2 = self.plan.hosts[id].is_v2;
        for record in
            records.extract_if(.., |record| is_v2 && record.sources.is_empty()).collect::<Vec<_>>()
        {
            match record.kind {
                RecordType::ToInclude => {
                    self.send_igmp(id, igmp::ALL_ROUTERS.get::<A>(), &Message::Leave(record.group))
                }
                _ => self.send_igmp(id, record.group.address(), &Message::V2Report(record.group)),
            }
        }
        for part in records.chunks(A::either(40, 32)) {
            self.send_igmp(id, igmp::ALL_V3_ROUTERS.get::<A>(), &Message::V3Report(part.to_vec()));
        }
    }

    fn send_igmp(&mut self, id: HostId, destination: A, message: &Message<A>) {
        let (source, payload) = (on_link(self.plan.hosts[id].address), &message.encode());
        let packet = Packet { source, destination, protocol: IGMP, ttl: 1, payload };
        let to = Addressee::Address(destination);
        self.send(Station::Host(id), to, packet.encode().into(), false);
    }

    pub(super) fn deliver_to_host(&mut self, id: HostId, frame: &Frame<A>) {
        if self.plan.backbone_host() == Some(id) {
            return self.deliver_to_backbone(frame);
        }
        let Some(message) = frame.igmp() else { return };
        let (from, host) = (frame.packet().source, &mut self.hosts[id]);
        if let Some(sender) = &mut host.msnip {
            sender.handle_message(self.now, from, &message);
        }
        match message {
            Message::Query(query) if !host.joined.is_empty() => {
                let at = self.now + query.max_response.mul_f64(self.rng.f64() * 0.9);
                host.answer_at = Some(host.answer_at.map_or(at, |earlier| earlier.min(at)));
            }
            Message::V3Report(records) if host.query_at.is_some() => {
                let until = self.now + self.plan.host_period() * 5 / 2;
                for Record { kind, group, sources } in records {
                    let channels =
                        sources.iter().map(|&source| TreeKey::Channel(Channel { source, group }));
                    for key in channels.chain(sources.is_empty().then_some(TreeKey::Group(group))) {
                        let leaves = matches!(kind, RecordType::ToInclude | RecordType::Block);
                        host.reported.insert((key, from), if leaves { self.now } else { until });
                    }
                }
            }
            _ => {}
        }
        self.schedule_host(id);
    }

    pub(super) fn wake_host(&mut self, id: HostId) {
        let (now, period, host) = (self.now, self.plan.host_period(), &mut self.hosts[id]);
        if host.wake_at.take_if(|at| *at == now).is_none() {
            return;
        }
        let solicitation = host.msnip.as_mut().and_then(|sender| sender.handle_timeout(now));
        let queries = host.query_at.is_some_and(|at| at <= now);
        if host.answer_at.take_if(|at| *at <= now).is_some() {
            let current = |key: &_| record(*key, RecordType::IsExclude, RecordType::IsInclude);
            let records = host.joined.iter().filter_map(current).collect();
            self.report(id, records);
        }
        if let Some(solicitation) = solicitation {
            self.send_igmp(id, igmp::ALL_V3_ROUTERS.get::<A>(), &solicitation);
        }
        if queries && self.plan.backbone_host() == Some(id) {
            self.hosts[id].query_at = Some(now + self.plan.backbone_period() / 6);
            self.with_backbone(|backbone, cx| backbone.tick(cx));
        } else if queries {
            self.hosts[id].query_at = Some(now + period);
            let (version, max_response, sources) = (Version::V3, period / 5, Vec::new());
            let query = Query {
                version,
                group: None,
                max_response,
                suppress: false,
                robustness: 2,
                interval: period,
                sources,
            };
            self.send_igmp(id, igmp::ALL_SYSTEMS.get::<A>(), &Message::Query(query));
        }
        self.schedule_host(id);
    }

    fn schedule_host(&mut self, id: HostId) {
        let host = &mut self.hosts[id];
        while let Some(change) = host.msnip.as_mut().and_then(msnip::Host::poll_notification) {
            if change.transmit {
                host.started.insert(change.group)
            } else {
                host.started.remove(&change.group)
            };
            self.changed_at = self.now;
        }
        let due =
            [host.answer_at, host.query_at, host.msnip.as_ref().map(msnip::Host::poll_timeout)];
        let at = due.into_iter().flatten().min().map(|at| at.max(self.now));
        if let Some(at) = at.filter(|at| host.wake_at.is_none_or(|scheduled| *at < scheduled)) {
            host.wake_at = Some(at);
            self.schedule(at, Scheduled::HostWakes(id));
        }
    }
}
