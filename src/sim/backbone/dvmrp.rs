//! A model of a DVMRP router outside the domain, with one network behind it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::{Backbone, Context};
use crate::types::{Channel, Family, Group, Net, Time};
use crate::wire::dvmrp::{ALL_DVMRP_ROUTERS, INFINITY, Message, Subject};
use crate::wire::ip::{IGMP, Packet};

const NEIGHBOR_LIFETIME: Duration = Duration::from_secs(35);
const ROUTE_LIFETIME: Duration = Duration::from_secs(140);

#[derive_where(Default)]
pub struct Router<A: Family> {
    generation: u32,
    report_at: Time,
    /// Each border's generation ID and expiry.
    neighbors: BTreeMap<A, (u32, Time)>,
    /// Until when each new border's prunes are ignored. A restart takes no time here, so a prune
    /// from before the restart may still be in flight, and DVMRP cannot tell.
    grace_until: BTreeMap<A, Time>,
    /// The domain's prefixes, with each border that offers them.
    routes: BTreeMap<(Net<A>, A), Time>,
    /// The borders that depend on this router for its network, and what they have pruned.
    dependents: BTreeMap<A, Time>,
    prunes: BTreeMap<(Group<A>, A), Time>,
    /// The flows that this router has pruned, and at which border. It grafts while it wants them.
    pruned: BTreeSet<(Channel<A>, A)>,
}

fn send<A: Family>(cx: &mut Context<A>, to: A, message: Message<A>) {
    cx.sent.push(([cx.own, to], IGMP, message.encode()));
}

fn network<A: Family>(cx: &Context<A>) -> Net<A> {
    Net::new(cx.host, 24).expect("the length fits").trunc()
}

impl<A: Family> Router<A> {
    pub fn new(generation: u32) -> Self {
        Self { generation, ..Self::default() }
    }

    fn receive_report(&mut self, cx: &mut Context<A>, from: A, routes: Vec<(Net<A>, u8)>) {
        let until = cx.now + ROUTE_LIFETIME;
        for (prefix, metric) in routes {
            if prefix == network(cx) {
                self.dependents.insert(from, if metric > INFINITY { until } else { cx.now });
            } else if metric >= INFINITY {
                self.routes.remove(&(prefix, from));
            } else if self.routes.insert((prefix, from), until).is_none() {
                self.report_at = cx.now;
            }
        }
    }
}

impl<A: Family> Backbone<A> for Router<A> {
    fn receive(&mut self, cx: &mut Context<A>, packet: &Packet<A>) {
        let (from, Ok(message)) = (packet.source, Message::<A>::parse(packet.payload)) else {
            return;
        };
        match message {
            Message::Probe { generation, .. } => {
                let old = self.neighbors.insert(from, (generation, cx.now + NEIGHBOR_LIFETIME));
                if old.is_none_or(|old| old.0 != generation) {
                    self.prunes.retain(|(_, router), _| *router != from);
                    self.grace_until.insert(from, cx.now + cx.delay + Duration::from_secs(1));
                    self.report_at = cx.now;
                }
            }
            _ if !self.neighbors.contains_key(&from) => {}
            Message::Report(routes) => self.receive_report(cx, from, routes),
            Message::Prune(..) if self.grace_until[&from] > cx.now => {}
            Message::Prune(subject, lifetime) => {
                let until = cx.now + Duration::from_secs(lifetime.into());
                self.prunes.insert((subject.channel.group, from), until);
            }
            Message::Graft(subject) => {
                self.prunes.remove(&(subject.channel.group, from));
                send(cx, from, Message::GraftAck(subject));
            }
            _ => {}
        }
    }

    fn tick(&mut self, cx: &mut Context<A>) {
        let (now, routers) = (cx.now, ALL_DVMRP_ROUTERS.get());
        self.neighbors.retain(|_, (_, until)| *until > now);
        self.routes.retain(|(_, via), until| *until > now && self.neighbors.contains_key(via));
        self.dependents.retain(|router, until| *until > now && self.neighbors.contains_key(router));
        let neighbors = self.neighbors.keys().copied().collect();
        send(cx, routers, Message::Probe { generation: self.generation, neighbors });
        if self.report_at <= now {
            self.report_at = now + cx.period;
            let poisoned = self.routes.keys().map(|(prefix, _)| (*prefix, INFINITY + 2));
            let routes: Vec<_> = poisoned.chain([(network(cx), 1)]).collect();
            routes.chunks(60).for_each(|chunk| send(cx, routers, Message::Report(chunk.to_vec())));
        }
        for &(channel, to) in &self.pruned {
            if cx.wants(channel) {
                send(cx, to, Message::Graft(Subject { channel, length: None }));
            }
        }
    }

    fn forwards(&self, now: Time, group: Group<A>) -> bool {
        let has_pruned =
            |router: &A| self.prunes.get(&(group, *router)).is_some_and(|until| *until > now);
        self.dependents.iter().any(|(router, until)| *until > now && !has_pruned(router))
    }

    fn take(&mut self, cx: &mut Context<A>, channel: Channel<A>, _: Option<A>) -> bool {
        let covering = self.routes.keys().filter(|(prefix, _)| prefix.contains(&channel.source));
        let best = covering.min_by_key(|(prefix, via)| (u8::MAX - prefix.prefix_len(), *via));
        let Some(&(_, via)) = best else { return false };
        if !cx.wants(channel) {
            self.pruned.insert((channel, via));
            send(cx, via, Message::Prune(Subject { channel, length: None }, 7200));
        }
        cx.wants(channel)
    }
}
