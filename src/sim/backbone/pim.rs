//! A model of a PIM router outside the domain. It is the RP of all groups, and perhaps the BSR.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::{Backbone, Context};
use crate::types::{Channel, Core, Family, Group, Net, Time, TreeKey, seconds};
use crate::wire::bootstrap::{Bootstrap, Candidate, RangeCores};
use crate::wire::ip::{PIM, Packet};
use crate::wire::pim::{ALL_PIM_ROUTERS, GroupSet, Hello, JoinPrune, Message, RangeFlags, Root};

/// How long a prune waits to be overridden.
const OVERRIDE_INTERVAL: Duration = Duration::from_secs(3);

#[derive_where(Default)]
pub struct Router<A: Family> {
    generation: u32,
    is_bsr: bool,
    repeat_at: Time,
    /// Each border's generation ID and expiry.
    neighbors: BTreeMap<A, (Option<u32>, Time)>,
    /// Until when the borders have joined each group's shared tree (false) or source tree (true).
    downstream: BTreeMap<(Group<A>, bool), Time>,
    /// The flows that were registered.
    registered: BTreeSet<Channel<A>>,
    /// The border at which each flow is joined, and whether data has come from there since.
    upstream: BTreeMap<Channel<A>, (A, bool)>,
}

fn send<A: Family>(cx: &mut Context<A>, message: Message<A>) {
    cx.sent.push(([cx.own, ALL_PIM_ROUTERS.get()], PIM, message.encode()));
}

fn join_or_prune<A: Family>(cx: &mut Context<A>, upstream: A, flow: Channel<A>, joins: bool) {
    let mut lists = [vec![Root::Source(flow.source)], Vec::new()];
    lists.rotate_left((!joins).into());
    let [joins, prunes] = lists;
    let groups = vec![GroupSet { range: flow.group.address().into(), joins, prunes }];
    let holdtime = seconds(cx.period * 7 / 2);
    send(cx, Message::JoinPrune(JoinPrune { upstream, holdtime, groups }));
}

impl<A: Family> Router<A> {
    pub fn new(generation: u32, is_bsr: bool) -> Self {
        Self { generation, is_bsr, ..Self::default() }
    }

    /// Unicast routing here leads to any of the borders, designated or not.
    fn next_hop(&self, source: A) -> Option<A> {
        self.neighbors.keys().copied().nth(source.digest() as usize % self.neighbors.len().max(1))
    }

    fn announce(&self, cx: &mut Context<A>) {
        let holdtime = seconds(cx.period * 7 / 2);
        let generation = Some(self.generation);
        let hello = Hello { holdtime: Some(holdtime), generation, ..Hello::default() };
        send(cx, Message::Hello(hello));
        if self.is_bsr {
            let cores = vec![Candidate { core: Core(cx.host), holdtime, priority: 0 }];
            let ranges = vec![RangeCores { groups: Net::GROUPS, total: 1, cores }];
            let set = Bootstrap { tag: 0, hash_mask_length: 30, priority: 0, bsr: cx.host, ranges };
            send(cx, Message::Bootstrap { set, flags: RangeFlags::default(), is_copy: false });
        }
    }

    fn update_joins(&mut self, cx: &mut Context<A>, repeats: bool) {
        let channel = |key: &_| if let TreeKey::Channel(flow) = *key { Some(flow) } else { None };
        let mut flows: BTreeSet<_> = cx.joined.iter().filter_map(channel).collect();
        flows.extend(self.registered.iter().chain(self.upstream.keys()).copied());
        for flow in flows {
            let new =
                self.next_hop(flow.source).filter(|_| cx.wants(flow) && flow.source != cx.host);
            let old = self.upstream.get(&flow).map(|(border, _)| *border);
            if old != new {
                old.inspect(|old| join_or_prune(cx, *old, flow, false));
                self.upstream.remove(&flow);
                self.upstream.extend(new.map(|border| (flow, (border, false))));
            }
            new.filter(|_| repeats || old != new)
                .inspect(|new| join_or_prune(cx, *new, flow, true));
        }
    }

    /// Returns whether the RP wants the Register's packet.
    fn register(&mut self, cx: &mut Context<A>, flow: Channel<A>, from: A) -> bool {
        if self.registered.insert(flow) {
            self.update_joins(cx, false);
        }
        let is_needed =
            cx.wants(flow) && !self.upstream.get(&flow).is_some_and(|(_, has_come)| *has_come);
        if !is_needed {
            cx.sent.push(([cx.host, from], PIM, Message::RegisterStop(flow).encode()));
        }
        is_needed
    }

    fn receive_join_prune(&mut self, cx: &Context<A>, message: &JoinPrune<A>) {
        let wait = if self.neighbors.len() > 1 { OVERRIDE_INTERVAL } else { Duration::ZERO };
        for (group, set) in message.groups.iter().filter_map(|set| Some((set.group()?, set))) {
            let key = |root: &Root<A>| match *root {
                Root::Shared(rp) => (rp == cx.host).then_some((group, false)),
                Root::Source(source) => (source == cx.host).then_some((group, true)),
                Root::SourceOnShared(_) => None,
            };
            for key in set.joins.iter().filter_map(key) {
                let until = self.downstream.entry(key).or_default();
                *until = (*until).max(cx.now + Duration::from_secs(message.holdtime.into()));
            }
            for key in set.prunes.iter().filter_map(key) {
                self.downstream.entry(key).and_modify(|until| *until = (*until).min(cx.now + wait));
            }
        }
    }
}

impl<A: Family> Backbone<A> for Router<A> {
    fn receive(&mut self, cx: &mut Context<A>, packet: &Packet<A>) {
        let (Packet { source, protocol: PIM, .. }, Ok(message)) =
            (*packet, Message::<A>::parse(packet.payload))
        else {
            return;
        };
        match message {
            Message::Hello(Hello { holdtime, generation, .. }) => {
                let until = cx.now + Duration::from_secs(holdtime.unwrap_or(0).into());
                let old = self.neighbors.insert(source, (generation, until));
                if old.is_none_or(|old| old.0 != generation) {
                    self.repeat_at = cx.now;
                    self.tick(cx);
                }
            }
            Message::Register { channel, .. } => _ = self.register(cx, channel, source),
            Message::JoinPrune(request)
                if request.upstream == cx.own && self.neighbors.contains_key(&source) =>
            {
                self.receive_join_prune(cx, &request)
            }
            _ => {}
        }
    }

    fn tick(&mut self, cx: &mut Context<A>) {
        self.neighbors.retain(|_, (_, until)| *until > cx.now);
        let repeats = self.repeat_at <= cx.now;
        if repeats {
            self.repeat_at = cx.now + cx.period;
            self.announce(cx);
        }
        self.update_joins(cx, repeats);
    }

    fn forwards(&self, now: Time, group: Group<A>) -> bool {
        self.downstream.range((group, false)..=(group, true)).any(|(_, until)| *until > now)
    }

    fn take(&mut self, cx: &mut Context<A>, flow: Channel<A>, registrar: Option<A>) -> bool {
        match registrar {
            Some(from) => self.register(cx, flow, from),
            None => self.upstream.get_mut(&flow).map(|(_, has_come)| *has_come = true).is_some(),
        }
    }
}
