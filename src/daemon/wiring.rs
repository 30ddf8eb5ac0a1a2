//! Connects the IPv4 and IPv6 routers to the data plane.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::log;
use super::restart::{Checkpoint, LinkState};
use crate::config::Config;
use crate::dataplane::{ControlPacket, Dataplane, Outgoing};
use crate::forward::{DropSample, Upcall};
use crate::protocol::mesh::{Map, Mesh};
use crate::protocol::{LinkSpec, Macs, Route, RouteTable, Router};
use crate::types::{Family, IfId, Net, Time, is_routable};
use crate::wire::mesh::{FlowMessage, PeerId};

/// A link that comes up later than this after a restart starts afresh.
const RESUME_TIME: Duration = Duration::from_secs(5);

/// An interface's link in IPv4 and in IPv6.
pub(super) type Links = (Option<LinkSpec<Ipv4Addr>>, Option<LinkSpec<Ipv6Addr>>);

/// One family's router, and the MACs of its neighbours.
struct Stack<A: Family> {
    router: Router<A>,
    macs: Macs<A>,
}

/// The two routers share the configuration file and the ports, and nothing else.
pub(super) struct Wiring {
    config: Config<IpAddr>,
    v4: Stack<Ipv4Addr>,
    v6: Option<Stack<Ipv6Addr>>,
    pub dataplane: Dataplane,
    started: Instant,
    /// What was known of each link before a restart, until that link is up, and until when it counts.
    resumable: (BTreeMap<String, LinkState>, Time),
}

/// Evaluates an expression for each family's stack.
macro_rules! each {
    ($wiring:ident, |$stack:ident| $body:expr) => {{
        let $stack = &mut $wiring.v4;
        $body;
        if let Some($stack) = &mut $wiring.v6 {
            $body;
        }
    }};
}

impl<A: Family> Stack<A> {
    fn new(config: &Config<IpAddr>) -> Self {
        let mut router = Router::new(Time::ZERO, config.only(), fastrand::u64(..));
        router.set_epoch(UNIX_EPOCH.elapsed().unwrap_or_default());
        Self { router, macs: Macs::default() }
    }

    fn deliver(&mut self, now: Time, control: &ControlPacket) {
        if (control.packet.first().is_some_and(|first| first >> 4 == 6)) != A::IS_V6 {
            return;
        }
        if let Some(mac) = control.sender_mac {
            self.macs.hear(control.interface, &control.packet, mac);
        }
        self.router.handle_packet(now, control.interface, &control.packet);
    }

    fn set_addresses(&mut self, now: Time, addresses: &[IpAddr], loopbacks: &[IpAddr]) {
        let own = |list: &[IpAddr]| {
            list.iter().copied().filter(|address| is_routable(*address)).filter_map(A::of).collect()
        };
        self.router.set_addresses(now, own(addresses));
        self.router.set_loopback_addresses(now, own(loopbacks));
    }

    fn set_routes(&mut self, now: Time, routes: impl Iterator<Item = (Net<IpAddr>, Route)>) {
        let mut table = RouteTable::default();
        for (prefix, route) in routes.filter_map(|(prefix, route)| Some((prefix.only()?, route))) {
            table.add(prefix, route);
        }
        self.router.set_routes(now, table);
    }

    fn flush(
        &mut self,
        now: Time,
        dataplane: &mut Dataplane,
        name: impl Fn(IfId) -> Option<Arc<str>>,
    ) {
        // The table goes first, so that no neighbour acts on a message before data can follow.
        if let Some(table) = self.router.poll_table() {
            dataplane.publish(table);
        }
        let packets = std::iter::from_fn(|| self.router.poll_transmit()).map(|transmit| {
            let mac = self.macs.resolve(now, &transmit);
            Outgoing { interface: transmit.interface, mac, packet: transmit.packet }
        });
        dataplane.send_control(&packets.collect::<Vec<_>>());
        while let Some(event) = self.router.poll_event() {
            log::event(&event, event.interface.and_then(&name).as_deref());
        }
        log::count_lost(self.router.poll_events_lost());
    }
}

impl Wiring {
    pub fn new(config: Config<IpAddr>, dataplane: Dataplane) -> Self {
        let v4 = Stack::new(&config);
        let v6 = config.needs_ipv6_router().then(|| Stack::new(&config));
        Self { config, v4, v6, dataplane, started: Instant::now(), resumable: Default::default() }
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    pub fn config(&self) -> &Config<IpAddr> {
        &self.config
    }

    pub fn v4(&self) -> &Router<Ipv4Addr> {
        &self.v4.router
    }

    /// IPv6's router, if IPv6 is on.
    pub fn v6(&self) -> Option<&Router<Ipv6Addr>> {
        self.v6_for_peers().filter(|_| self.config.ipv6)
    }

    /// IPv6's router even if IPv6 is off, as in a mesh, where any router may be its peers' core.
    pub fn v6_for_peers(&self) -> Option<&Router<Ipv6Addr>> {
        self.v6.as_ref().map(|stack| &stack.router)
    }

    pub fn v4_mut(&mut self) -> Option<&mut Router<Ipv4Addr>> {
        Some(&mut self.v4.router)
    }

    pub fn v6_mut(&mut self) -> Option<&mut Router<Ipv6Addr>> {
        self.v6.as_mut().map(|stack| &mut stack.router)
    }

    /// Whether a CBT router has been heard from this MAC.
    pub fn is_router_mac(&self, id: IfId, mac: [u8; 6]) -> bool {
        self.v4.macs.is_routers(id, mac)
            || self.v6.as_ref().is_some_and(|v6| v6.macs.is_routers(id, mac))
    }

    pub fn deadline(&self) -> Time {
        self.v4().poll_timeout().min(self.v6_for_peers().map_or(Time::NEVER, Router::poll_timeout))
    }

    pub fn deliver(&mut self, now: Time, control: &ControlPacket) {
        each!(self, |stack| stack.deliver(now, control));
    }

    pub fn handle_drop_sample(&mut self, now: Time, sample: DropSample<IpAddr>) {
        each!(self, |stack| sample.only().map(|own| stack.router.handle_drop_sample(now, own)));
    }

    pub fn handle_upcall(&mut self, now: Time, upcall: Upcall<IpAddr>) {
        each!(self, |stack| upcall.only().map(|own| stack.router.handle_upcall(now, own)));
    }

    pub fn handle_timeout(&mut self) {
        let now = self.now();
        each!(self, |stack| stack.router.handle_timeout(now));
    }

    pub fn set_config(&mut self, config: Config<IpAddr>) {
        let now = self.now();
        each!(self, |stack| stack.router.set_config(now, config.only()));
        self.config = config;
    }

    pub fn set_link(&mut self, id: IfId, (v4, v6): Links) {
        let (now, (links, until)) = (self.now(), &mut self.resumable);
        let name = v4.as_ref().map(|link| &link.name).or(v6.as_ref().map(|link| &link.name));
        let before = name.and_then(|name| links.remove(name)).filter(|_| now < *until);
        self.v4.router.set_link(now, id, v4);
        if let Some(stack) = &mut self.v6 {
            let v6 = v6.filter(|link| self.config.ipv6 || link.settings.is_of_mesh());
            stack.router.set_link(now, id, v6);
        }
        if let Some(before) = before {
            each!(self, |stack| before.resume(now, &mut stack.router, id));
        }
    }

    /// Goes on from where an earlier process has stopped. Call it before any link is up.
    pub fn resume(&mut self, Checkpoint { links, was_bsr: [v4, v6], .. }: Checkpoint) {
        self.resumable = (links, self.now() + RESUME_TIME);
        self.v4.router.resume_as_bsr(v4);
        self.v6.iter_mut().for_each(|stack| stack.router.resume_as_bsr(v6));
    }

    /// Sets the router's own addresses. `loopbacks` are those that do not depend on any link.
    pub fn set_addresses(&mut self, addresses: &[IpAddr], loopbacks: &[IpAddr]) {
        let now = self.now();
        each!(self, |stack| stack.set_addresses(now, addresses, loopbacks));
    }

    pub fn set_routes(&mut self, routes: impl Iterator<Item = (Net<IpAddr>, Route)> + Clone) {
        let now = self.now();
        each!(self, |stack| stack.set_routes(now, routes.clone()));
    }

    pub fn set_mesh(&mut self, map: &Map) {
        let now = self.now();
        each!(self, |stack| stack.router.set_mesh(now, map));
    }

    pub fn handle_flow_message(&mut self, mesh: &Mesh, from: PeerId, message: &FlowMessage) {
        let now = self.now();
        each!(self, |stack| stack.router.handle_flow_message(now, mesh, from, message));
    }

    pub fn mesh_deadline(&self) -> Time {
        self.v4()
            .mesh_deadline()
            .min(self.v6_for_peers().map_or(Time::NEVER, Router::mesh_deadline))
    }

    pub fn follow_mesh(&mut self, now: Time, mesh: &mut Mesh) {
        each!(self, |stack| stack.router.follow_mesh(now, mesh));
    }

    pub fn forget_counters(&mut self, id: IfId) {
        each!(self, |stack| stack.router.forget_counters(id));
    }

    pub fn shut_down(&mut self) {
        let now = self.now();
        each!(self, |stack| stack.router.shut_down(now));
    }

    /// Publishes the tables, sends what the routers have queued, and logs their events.
    pub fn flush(&mut self, name: impl Fn(IfId) -> Option<Arc<str>>) {
        let now = self.now();
        each!(self, |stack| stack.flush(now, &mut self.dataplane, &name));
    }
}
