//! The state that all parts of a router share, and the [`Context`] through which a part uses it.

use std::net::Ipv4Addr;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::addresses::Addresses;
use super::env::{Env, Journal, TimerQueue};
use super::link::{Hop, Links, LinksMut, Outbox};
use super::routes::{Located, Routes};
use crate::config::Config;
use crate::types::{Family, IfId, RouterId, Time};
use crate::wire::cbt::Message;
use crate::wire::igmp;

/// Only the router holds this. A part borrows from it through [`Context`] or [`LinksMut`].
pub(super) struct SharedState<A: Family = Ipv4Addr> {
    pub now: Time,
    /// The time from the start of 1970 to [`Time::ZERO`].
    pub epoch: Duration,
    pub config: Config<A>,
    pub id: RouterId,
    rng: fastrand::Rng,
    pub timer_queue: TimerQueue<A>,
    /// The log and the counters.
    pub journal: Journal<A>,
    pub links: Links<A>,
    pub routes: Routes<A>,
    pub addresses: Addresses<A>,
    pub outbox: Outbox<A>,
}

impl<A: Family> SharedState<A> {
    pub fn new(now: Time, config: Config<A>, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let id = RouterId(rng.u32(..));
        let (timer_queue, journal, links, routes, addresses, outbox) = Default::default();
        let epoch = Duration::ZERO;
        Self { now, epoch, config, id, rng, timer_queue, journal, links, routes, addresses, outbox }
    }

    pub fn cx(&mut self) -> Context<'_, A> {
        let Self { now, config, id, rng, timer_queue, journal, links, routes, addresses, .. } =
            self;
        let env = Env { now: *now, config, id: *id, rng, timer_queue, journal };
        Context { env, epoch: self.epoch, links, routes, addresses, outbox: &mut self.outbox }
    }

    pub fn links_mut(&mut self) -> LinksMut<'_, A> {
        let Self { now, config, id, rng, timer_queue, journal, links, addresses, outbox, .. } =
            self;
        let env = Env { now: *now, config, id: *id, rng, timer_queue, journal };
        LinksMut { links, env, addresses, outbox, events: Vec::new() }
    }
}

/// An [`Env`] with which a part can also read links, routes and addresses, and send.
pub(super) struct Context<'a, A: Family> {
    pub env: Env<'a, A>,
    epoch: Duration,
    pub links: &'a Links<A>,
    pub routes: &'a Routes<A>,
    pub addresses: &'a Addresses<A>,
    pub outbox: &'a mut Outbox<A>,
}

impl<'a, A: Family> Deref for Context<'a, A> {
    type Target = Env<'a, A>;

    fn deref(&self) -> &Env<'a, A> {
        &self.env
    }
}

impl<A: Family> DerefMut for Context<'_, A> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.env
    }
}

impl<A: Family> Context<'_, A> {
    /// The time since the start of 1970.
    pub fn wall_clock(&self) -> Duration {
        self.epoch + (self.now - Time::ZERO)
    }

    pub fn is_local(&self, address: A) -> bool {
        self.addresses.contains(address)
    }

    /// Looks up the route to `target`.
    pub fn locate(&self, target: A) -> Option<Located<A>> {
        self.routes.locate_cached(self.links, target)
    }

    pub fn next_hop(&self, target: A) -> Option<Hop<A>> {
        self.locate(target).map(|located| located.hop)
    }

    /// The originator of a join on a link: the link's routable address, or else the router's.
    /// Link-local addresses repeat from link to link, so one is only the last resort.
    pub fn originator(&self, id: IfId) -> A {
        self.links[id].source().or(self.addresses.own()).unwrap_or(self.links[id].address)
    }

    /// Sends an urgent message at once, ahead of the paced queue.
    pub fn send(&mut self, id: IfId, destination: A, message: &Message<A>) {
        self.outbox.send(&mut self.env, &self.links[id], destination, message);
    }

    /// Queues a message about a tree. These leave in order, at a limited rate.
    pub fn queue(&mut self, id: IfId, destination: A, message: Message<A>) {
        self.queue_from(id, self.links[id].address, destination, message);
    }

    pub fn queue_from(&mut self, id: IfId, source: A, to: A, message: Message<A>) {
        self.outbox.queue(&mut self.env, id, source, to, message);
    }

    pub fn send_igmp(&mut self, id: IfId, destination: A, message: &igmp::Message<A>) {
        self.outbox.send_igmp(&mut self.env, &self.links[id], destination, message);
    }
}

#[cfg(test)]
impl SharedState {
    /// One link, `IfId(0)`, on which the router is 10.0.0.5/24.
    pub fn with_one_link(yaml: &str) -> Self {
        use super::link::{LinkKind, LinkSpec};
        let config =
            Config::parse(&format!("interfaces: [{{name: eth0}}]\n{yaml}")).unwrap().only();
        let (own, subnet) = ([10, 0, 0, 5].into(), "10.0.0.0/24".parse().unwrap());
        let settings = config.interfaces[0].clone();
        let mut shared = Self::new(Time::ZERO, config, 1);
        shared.addresses.set(vec![own]);
        let spec = LinkSpec::new("eth0".into(), own, vec![subnet], 1500, settings);
        shared.links_mut().open(IfId(0), spec, LinkKind::Shared.into());
        shared
    }

    /// The payloads of what has been sent since the last call.
    pub fn sent(&mut self) -> Vec<Vec<u8>> {
        let payload = |transmit: super::link::Transmit| {
            <crate::wire::ip::Packet>::parse(&transmit.packet).unwrap().payload.to_vec()
        };
        std::iter::from_fn(|| self.links_mut().poll_transmit()).map(payload).collect()
    }
}
