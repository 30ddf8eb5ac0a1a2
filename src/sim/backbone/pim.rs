//! A PIM router that is the RP of all groups, and perhaps the BSR.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::{Backbone, Desk};
use crate::types::{Channel, Core, Family, Group, Net, Time, TreeKey, seconds};
use crate::wire::bootstrap::{Bootstrap, Candidate, RangeCores};
use crate::wire::ip::{PIM, Packet};
use crate::wire::pim::{ALL_PIM_ROUTERS, GroupSet, Hello, JoinPrune, Message, RangeFlags, Root};

/// How long a prune waits to be overridden.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive_where(Default)]
pub struct Router<A: Family> {
    generation: u32,
    is_bsr: bool,
    repeat_at: Time,
    /// Each border's generation ID and expiry.
    neighbors: BTreeMap<A, (Option<u32>, Time)>,
    /// Until when the borders have joined each group, and the host's channel in it.
    downstream: BTreeMap<(Group<A>, bool), Time>,
    /// The flows that were registered.
    known: BTreeSet<Channel<A>>,
    /// Where each flow is joined, and whether it has come from there since.
    upstream: BTreeMap<Channel<A>, (A, bool)>,
}

fn send<A: Family>(desk: &mut Desk<A>, message: Message<A>) {
    desk.sent.push(([desk.own, ALL_PIM_ROUTERS.get()], PIM, message.encode()));
}

fn join_or_prune<A: Family>(desk: &mut Desk<A>, upstream: A, flow: Channel<A>, joins: bool) {
    let mut lists = [vec![Root::Source(flow.source)], Vec::new()];
    lists.rotate_left((!joins).into());
    let [joins, prunes] = lists;
    let groups = vec![GroupSet { range: flow.group.address().into(), joins, prunes }];
    send(
        desk,
        Message::JoinPrune(JoinPrune { upstream, holdtime: seconds(desk.period * 7 / 2), groups }),
    );
}

impl<A: Family> Router<A> {
    pub fn new(generation: u32, is_bsr: bool) -> Self {
        Self { generation, is_bsr, ..Self::default() }
    }

    /// Unicast routing here leads to any of the borders, designated or not.
    fn way_to(&self, source: A) -> Option<A> {
        self.neighbors.keys().copied().nth(source.digest() as usize % self.neighbors.len().max(1))
    }

    fn introduce(&self, desk: &mut Desk<A>) {
        let holdtime = seconds(desk.period * 7 / 2);
        send(
            desk,
            Message::Hello(Hello {
                holdtime: Some(holdtime),
                generation: Some(self.generation),
                ..Hello::default()
            }),
        );
        if self.is_bsr {
            let cores = vec![Candidate { core: Core(desk.host), holdtime, priority: 0 }];
            let ranges = vec![RangeCores { groups: Net::GROUPS, total: 1, cores }];
            let set =
                Bootstrap { tag: 0, hash_mask_length: 30, priority: 0, bsr: desk.host, ranges };
            send(desk, Message::Bootstrap { set, flags: RangeFlags::default(), is_copy: false });
        }
    }

    fn follow_wishes(&mut self, desk: &mut Desk<A>, repeats: bool) {
        let channels = desk
            .joined
            .iter()
            .filter_map(|key| if let TreeKey::Channel(one) = key { Some(*one) } else { None });
        let all: BTreeSet<_> = channels
            .chain(self.known.iter().copied())
            .chain(self.upstream.keys().copied())
            .collect();
        for flow in all {
            let new =
                self.way_to(flow.source).filter(|_| desk.wants(flow) && flow.source != desk.host);
            let old = self.upstream.get(&flow).map(|(way, _)| *way);
            if old != new {
                old.inspect(|old| join_or_prune(desk, *old, flow, false));
                self.upstream.remove(&flow);
                self.upstream.extend(new.map(|way| (flow, (way, false))));
            }
            new.filter(|_| repeats || old != new)
                .inspect(|new| join_or_prune(desk, *new, flow, true));
        }
    }

    /// Returns whether the RP wants the Register's packet.
    fn register(&mut self, desk: &mut Desk<A>, flow: Channel<A>, from: A) -> bool {
        if self.known.insert(flow) {
            self.follow_wishes(desk, false);
        }
        let is_needed =
            desk.wants(flow) && !self.upstream.get(&flow).is_some_and(|(_, has_come)| *has_come);
        if !is_needed {
            desk.sent.push(([desk.host, from], PIM, Message::RegisterStop(flow).encode()));
        }
        is_needed
    }

    fn receive_join_prune(&mut self, desk: &Desk<A>, message: &JoinPrune<A>) {
        let patience = if self.neighbors.len() > 1 { PATIENCE } else { Duration::ZERO };
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            let key = |root: &Root<A>| match *root {
                Root::Shared(rp) => (rp == desk.host).then_some((group, false)),
                Root::Source(source) => (source == desk.host).then_some((group, true)),
                Root::SourceOnShared(_) => None,
            };
            for key in set.joins.iter().filter_map(key) {
                let until = self.downstream.entry(key).or_default();
                *until = (*until).max(desk.now + Duration::from_secs(message.holdtime.into()));
            }
            for key in set.prunes.iter().filter_map(key) {
                self.downstream
                    .entry(key)
                    .and_modify(|until| *until = (*until).min(desk.now + patience));
            }
        }
    }
}

impl<A: Family> Backbone<A> for Router<A> {
    fn receive(&mut self, desk: &mut Desk<A>, packet: &Packet<A>) {
        let (Packet { source, protocol: PIM, .. }, Ok(message)) =
            (*packet, Message::<A>::parse(packet.payload))
        else {
            return;
        };
        match message {
            Message::Hello(Hello { holdtime, generation, .. }) => {
                let until = desk.now + Duration::from_secs(holdtime.unwrap_or(0).into());
                if self
                    .neighbors
                    .insert(source, (generation, until))
                    .is_none_or(|old| old.0 != generation)
                {
                    self.repeat_at = desk.now;
                    self.tick(desk);
                }
            }
            Message::Register { channel, .. } => _ = self.register(desk, channel, source),
            Message::JoinPrune(one)
                if one.upstream == desk.own && self.neighbors.contains_key(&source) =>
            {
                self.receive_join_prune(desk, &one)
            }
            _ => {}
        }
    }

    fn tick(&mut self, desk: &mut Desk<A>) {
        self.neighbors.retain(|_, (_, until)| *until > desk.now);
        let repeats = self.repeat_at <= desk.now;
        if repeats {
            self.repeat_at = desk.now + desk.period;
            self.introduce(desk);
        }
        self.follow_wishes(desk, repeats);
    }

    fn forwards(&self, now: Time, group: Group<A>) -> bool {
        self.downstream.range((group, false)..=(group, true)).any(|(_, until)| *until > now)
    }

    fn take(&mut self, desk: &mut Desk<A>, flow: Channel<A>, registrar: Option<A>) -> bool {
        match registrar {
            Some(from) => self.register(desk, flow, from),
            None => self.upstream.get_mut(&flow).map(|(_, has_come)| *has_come = true).is_some(),
        }
    }
}
