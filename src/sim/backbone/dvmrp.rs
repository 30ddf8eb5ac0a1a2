//! A DVMRP router with one network behind it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::{Backbone, Desk};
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
    /// Until when each new border's prunes are ignored. A restart takes no time here, so a prune of
    /// its last life could still be on its way, and DVMRP has no means to tell.
    fresh: BTreeMap<A, Time>,
    /// The domain's prefixes, with each border that offers them.
    routes: BTreeMap<(Net<A>, A), Time>,
    /// The borders that depend on this router for its network, and what they have pruned.
    dependents: BTreeMap<A, Time>,
    prunes: BTreeMap<(Group<A>, A), Time>,
    /// What this router has pruned, and where. It grafts for as long as it wants them.
    pruned: BTreeSet<(Channel<A>, A)>,
}

fn send<A: Family>(desk: &mut Desk<A>, to: A, message: Message<A>) {
    desk.sent.push(([desk.own, to], IGMP, message.encode()));
}

fn network<A: Family>(desk: &Desk<A>) -> Net<A> {
    Net::new(desk.host, 24).expect("the length fits").trunc()
}

impl<A: Family> Router<A> {
    pub fn new(generation: u32) -> Self {
        Self { generation, ..Self::default() }
    }

    fn receive_report(&mut self, desk: &mut Desk<A>, from: A, routes: Vec<(Net<A>, u8)>) {
        let until = desk.now + ROUTE_LIFETIME;
        for (prefix, metric) in routes {
            if prefix == network(desk) {
                self.dependents.insert(from, if metric > INFINITY { until } else { desk.now });
            } else if metric >= INFINITY {
                self.routes.remove(&(prefix, from));
            } else if self.routes.insert((prefix, from), until).is_none() {
                self.report_at = desk.now;
            }
        }
    }
}

impl<A: Family> Backbone<A> for Router<A> {
    fn receive(&mut self, desk: &mut Desk<A>, packet: &Packet<A>) {
        let (from, Ok(message)) = (packet.source, Message::<A>::parse(packet.payload)) else {
            return;
        };
        match message {
            Message::Probe { generation, .. } => {
                let old = self.neighbors.insert(from, (generation, desk.now + NEIGHBOR_LIFETIME));
                if old.is_none_or(|old| old.0 != generation) {
                    self.prunes.retain(|(_, router), _| *router != from);
                    self.fresh.insert(from, desk.now + desk.delay + Duration::from_secs(1));
                    self.report_at = desk.now;
                }
            }
            _ if !self.neighbors.contains_key(&from) => {}
            Message::Report(routes) => self.receive_report(desk, from, routes),
            Message::Prune(..) if self.fresh[&from] > desk.now => {}
            Message::Prune(subject, lifetime) => {
                self.prunes.insert(
                    (subject.channel.group, from),
                    desk.now + Duration::from_secs(lifetime.into()),
                );
            }
            Message::Graft(subject) => {
                self.prunes.remove(&(subject.channel.group, from));
                send(desk, from, Message::GraftAck(subject));
            }
            _ => {}
        }
    }

    fn tick(&mut self, desk: &mut Desk<A>) {
        let (now, all) = (desk.now, ALL_DVMRP_ROUTERS.get());
        self.neighbors.retain(|_, (_, until)| *until > now);
        self.routes.retain(|(_, via), until| *until > now && self.neighbors.contains_key(via));
        self.dependents.retain(|router, until| *until > now && self.neighbors.contains_key(router));
        send(
            desk,
            all,
            Message::Probe {
                generation: self.generation,
                neighbors: self.neighbors.keys().copied().collect(),
            },
        );
        if self.report_at <= now {
            self.report_at = now + desk.period;
            let poisoned = self.routes.keys().map(|(prefix, _)| (*prefix, INFINITY + 2));
            let routes: Vec<_> = poisoned.chain([(network(desk), 1)]).collect();
            routes.chunks(60).for_each(|some| send(desk, all, Message::Report(some.to_vec())));
        }
        for &(channel, to) in &self.pruned {
            if desk.wants(channel) {
                send(desk, to, Message::Graft(Subject { channel, length: None }));
            }
        }
    }

    fn forwards(&self, now: Time, group: Group<A>) -> bool {
        let has_pruned =
            |router: &A| self.prunes.get(&(group, *router)).is_some_and(|until| *until > now);
        self.dependents.iter().any(|(router, until)| *until > now && !has_pruned(router))
    }

    fn take(&mut self, desk: &mut Desk<A>, channel: Channel<A>, _: Option<A>) -> bool {
        let covering = self.routes.keys().filter(|(prefix, _)| prefix.contains(&channel.source));
        let best = covering.min_by_key(|(prefix, via)| (u8::MAX - prefix.prefix_len(), *via));
        let Some(&(_, via)) = best else { return false };
        if !desk.wants(channel) {
            self.pruned.insert((channel, via));
            send(desk, via, Message::Prune(Subject { channel, length: None }, 7200));
        }
        desk.wants(channel)
    }
}
