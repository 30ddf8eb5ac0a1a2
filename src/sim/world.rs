//! Runs a plan: the virtual clock, the event queue, and the routers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use derive_where::derive_where;

use super::backbone::Backbone;
use super::check::Violation;
use super::host::Host;
use super::mesh::{Machine, Underlay};
use super::numbers::{self, number, on_link};
use super::plan::{HostId, Kernel, Plan, PortId, RouterId, SegmentId, SegmentKind};
use super::unicast::Routes;
use super::wire::{Frame, Noise, Station};
use crate::config::Config;
use crate::forward::LoopGuard;
use crate::protocol::{EventKind, LinkSpec, Macs, Router, TraceRequest};
use crate::types::{Family, Time, TreeKey};
use crate::wire::mesh::Path;

/// A router that is woken this often without time passing is spinning.
const MAX_WAKES_AT_ONCE: u32 = 10_000;

/// Something that is done to the network.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action<A: Family = Ipv4Addr> {
    /// A host joins a group or channel, or leaves it.
    Membership(HostId, TreeKey<A>, bool),
    /// A host's MSNIP starts afresh.
    RestartHost(HostId),
    /// A port gains or loses carrier.
    Carrier(PortId, bool),
    /// A port silently stops sending.
    Mute(PortId, bool),
    /// A port silently stops receiving.
    Deaf(PortId, bool),
    /// A link splits in two: the ports whose bit is set lose the others and the hosts.
    Split(SegmentId, u32),
    /// A link starts to lose, delay and repeat frames, or stops.
    Noise(SegmentId, Noise),
    /// A port gets another cost.
    Cost(PortId, u32),
    /// A router dies without sending anything.
    Crash(RouterId),
    /// A router shuts down cleanly.
    Stop(RouterId),
    /// A router starts without state.
    Start(RouterId),
    /// A port gets another MAC.
    ChangeMac(PortId),
    /// A port gets a new address beside its others.
    AddAddress(PortId),
    /// A port loses all of its addresses but the last.
    DropAddress(PortId),
    /// A router that is joining a tree gets an ack that its next hop sent long ago.
    StaleAck(RouterId, TreeKey<A>),
    /// Unicast routing learns the present network. Each router follows within this time.
    Converge(Duration),
}

pub(super) enum Scheduled<A: Family> {
    Frame(Station, Frame<A>),
    Datagram(RouterId, Path, Vec<u8>),
    RouterWakes(RouterId),
    HostWakes(HostId),
    Routes(RouterId, u64, Routes<A>),
}

pub(super) struct Node<A: Family> {
    pub router: Option<Box<Router<A>>>,
    pub machine: Option<Box<Machine>>,
    pub config: Config<A>,
    pub routes: Routes<A>,
    routes_version: u64,
    pub guard: LoopGuard,
    pub macs: Macs<A>,
    wake_at: Time,
    wakes: (Time, u32),
}

#[derive(Clone, Copy, Default)]
pub(super) struct PortState {
    pub has_carrier: bool,
    pub is_mute: bool,
    pub is_deaf: bool,
    pub is_split_off: bool,
}

/// Sees each frame as it is sent, and returns whether it survives.
pub(super) type Tap<A> = Box<dyn FnMut(&Frame<A>) -> bool>;

/// A running network.
#[derive_where(Default)]
pub struct World<A: Family = Ipv4Addr> {
    pub plan: Plan<A>,
    pub(super) now: Time,
    pub(super) rng: fastrand::Rng,
    queue: BTreeMap<(Time, u64), Scheduled<A>>,
    sequence: u64,
    pub(super) nodes: Vec<Node<A>>,
    pub(super) ports: Vec<PortState>,
    pub(super) noise: Vec<Noise>,
    pub(super) hosts: Vec<Host<A>>,
    pub(super) backbone: Option<Box<dyn Backbone<A>>>,
    pub(super) underlay: Underlay,
    pub(super) tap: Option<Tap<A>>,
    pub(super) trace: Option<Vec<String>>,
    /// The questions of `trace` that routers have yet to answer.
    pub(super) asked: Vec<(RouterId, TraceRequest<A>)>,
    /// How many control packets the routers have sent.
    pub packets: u64,
    /// How many data packets the checks have sent.
    pub probes: u64,
    /// When a router last changed a tree or a role.
    pub changed_at: Time,
    /// When the last fault ends, with the frames that it delays and the routes that it changes.
    pub(super) faults_end_at: Time,
    /// The links that have had a silent fault since the network last settled.
    pub(super) faulty_links: BTreeSet<SegmentId>,
    /// What went wrong between checks.
    pub(super) violation: Option<Violation>,
}

impl<A: Family> World<A> {
    /// Starts every router, with unicast routing in place.
    pub fn new(plan: Plan<A>, seed: u64, is_traced: bool) -> Self {
        let mut world = Self::idle(plan, seed, is_traced);
        world.describe_plan();
        (0..world.nodes.len()).for_each(|router| world.start(router));
        (0..world.hosts.len()).for_each(|host| world.start_host(host));
        world.converge(Duration::ZERO);
        world
    }

    pub(super) fn idle(plan: Plan<A>, seed: u64, is_traced: bool) -> Self {
        let node = |router| Node {
            router: None,
            machine: None,
            config: plan.config(router),
            routes: Routes::default(),
            routes_version: 0,
            guard: LoopGuard::new(4),
            macs: Macs::default(),
            wake_at: Time::NEVER,
            wakes: (Time::ZERO, 0),
        };
        Self {
            rng: fastrand::Rng::with_seed(seed),
            nodes: (0..plan.routers.len()).map(node).collect(),
            ports: vec![PortState { has_carrier: true, ..PortState::default() }; plan.ports.len()],
            noise: vec![Noise::NONE; plan.segments.len()],
            hosts: plan.hosts.iter().map(|_| Host::default()).collect(),
            trace: is_traced.then(Vec::new),
            plan,
            ..Self::default()
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// `None` while the router is down.
    pub fn router(&self, id: RouterId) -> Option<&Router<A>> {
        self.nodes[id].router.as_deref()
    }

    /// Shows every frame to `tap` from now on, and loses those that it rejects.
    pub fn set_tap(&mut self, tap: impl FnMut(&Frame<A>) -> bool + 'static) {
        self.tap = Some(Box::new(tap));
    }

    pub(super) fn schedule(&mut self, at: Time, event: Scheduled<A>) {
        self.sequence += 1;
        self.queue.insert((at.max(self.now), self.sequence), event);
    }

    /// Lets time pass.
    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), event) = next.remove_entry();
            self.now = at;
            match event {
                Scheduled::Frame(station, frame) => self.deliver(station, &frame),
                Scheduled::Datagram(id, path, datagram) => {
                    self.receive_datagram(id, path, &datagram)
                }
                Scheduled::RouterWakes(id) if self.nodes[id].wake_at == at => self.wake(id),
                Scheduled::HostWakes(id) => self.wake_host(id),
                Scheduled::Routes(id, version, routes)
                    if version > self.nodes[id].routes_version =>
                {
                    (self.nodes[id].routes_version, self.nodes[id].routes) = (version, routes);
                    self.install_routes(id);
                }
                _ => {}
            }
            if self.queue.len() > self.queue_limit() {
                self.violation.get_or_insert(Violation::new(5, "control traffic explodes".into()));
            }
            if self.violation.is_some() {
                return;
            }
        }
        self.now = end;
    }

    /// On a slow LAN, each receiver has seconds of pulses and summaries on their way to it.
    fn queue_limit(&self) -> usize {
        100_000 + self.plan.ports.len() * (500 + 20 * self.plan.groups.len())
    }

    fn wake(&mut self, id: RouterId) {
        let node = &mut self.nodes[id];
        node.wake_at = Time::NEVER;
        node.wakes = (self.now, if node.wakes.0 == self.now { node.wakes.1 + 1 } else { 0 });
        if node.wakes.1 > MAX_WAKES_AT_ONCE {
            self.violation =
                Some(Violation::new(5, format!("{} spins", self.plan.routers[id].name)));
        }
        self.with_router(id, Router::handle_timeout);
        self.poll_machine(id);
    }

    /// Calls `event` on a running router, and then sends its packets and schedules its timer.
    pub fn with_router(&mut self, id: RouterId, event: impl FnOnce(&mut Router<A>, Time)) {
        let Some(mut router) = self.nodes[id].router.take() else { return };
        event(&mut router, self.now);
        while let Some(event) = router.poll_event() {
            if !event.kind.is_warning() || event.kind == EventKind::Stuck {
                self.changed_at = self.now;
            }
            self.trace_event(id, &event);
        }
        self.asked.extend(router.poll_question().map(|asked| (id, asked)));
        let transmits: Vec<_> = std::iter::from_fn(|| router.poll_transmit()).collect();
        let machine = self.nodes[id].machine.as_ref();
        let mesh_at = machine
            .map_or(Time::NEVER, |node| node.mesh.poll_timeout().min(router.mesh_deadline()));
        let at = router.poll_timeout().min(mesh_at).max(self.now);
        self.nodes[id].router = Some(router);
        for transmit in transmits {
            self.packets += 1;
            self.transmit(id, transmit);
        }
        if at < self.nodes[id].wake_at {
            self.nodes[id].wake_at = at;
            self.schedule(at, Scheduled::RouterWakes(id));
        }
    }

    /// Does something to the network, now.
    pub fn apply(&mut self, action: Action<A>) {
        self.trace_action(action);
        self.changed_at = self.now;
        let (aftermath, faulty_links) = match action {
            Action::Converge(within) => (within, None),
            Action::Noise(segment, _) => (self.noise[segment].delay, Some(segment)),
            Action::Split(segment, _) => (Duration::ZERO, Some(segment)),
            Action::Mute(port, _) | Action::Deaf(port, _) => {
                (Duration::ZERO, Some(self.plan.ports[port].segment))
            }
            _ => (Duration::ZERO, None),
        };
        self.faults_end_at = self.faults_end_at.max(self.now + aftermath);
        self.faulty_links.extend(faulty_links);
        match action {
            Action::Membership(host, key, joins) => self.set_membership(host, key, joins),
            Action::RestartHost(host) => self.start_host(host),
            Action::Carrier(port, has_carrier) => {
                self.ports[port].has_carrier = has_carrier;
                self.set_link(port);
            }
            Action::Mute(port, is_mute) => self.ports[port].is_mute = is_mute,
            Action::Deaf(port, is_deaf) => self.ports[port].is_deaf = is_deaf,
            Action::Split(segment, mask) => {
                for (place, port) in self.plan.segments[segment].ports.iter().enumerate() {
                    self.ports[*port].is_split_off = mask >> (place % 32) & 1 == 1;
                }
            }
            Action::Noise(segment, noise) => self.noise[segment] = noise,
            Action::Cost(port, cost) => self.plan.ports[port].cost = cost,
            Action::Crash(id) => self.nodes[id].router = None,
            Action::Stop(id) => {
                self.with_router(id, Router::shut_down);
                self.nodes[id].router = None;
            }
            Action::Start(id) => self.start(id),
            Action::ChangeMac(port) => {
                self.plan.ports[port].mac[1] += 1;
                self.set_link(port);
            }
            Action::AddAddress(port) => {
                let segment = &self.plan.segments[self.plan.ports[port].segment];
                let used = segment.ports.iter().flat_map(|port| &self.plan.ports[*port].addresses);
                let subnet = Plan::<A>::subnet(self.plan.ports[port].segment);
                let last = used.filter(|ip| subnet.contains(*ip)).map(|ip| number(*ip)).max();
                let new = last.unwrap_or(0).max(number(subnet.addr()) + 2000) + 1;
                self.plan.ports[port].addresses.push(numbers::address(new));
                self.set_addresses(self.plan.ports[port].router);
                self.set_link(port);
            }
            Action::DropAddress(id) => {
                let port = &mut self.plan.ports[id];
                port.address = port.addresses.last().copied().unwrap_or(port.address);
                port.addresses = vec![port.address];
                self.set_addresses(self.plan.ports[id].router);
                self.set_link(id);
            }
            Action::StaleAck(id, tree) => self.send_stale_ack(id, tree),
            Action::Converge(within) => self.converge(within),
        }
    }

    fn start(&mut self, id: RouterId) {
        let node = &mut self.nodes[id];
        node.router = Some(Router::new(self.now, node.config.clone(), self.rng.u64(..)).into());
        node.macs = Macs::default();
        self.set_addresses(id);
        self.install_routes(id);
        self.plan.routers[id].ports.clone().into_iter().for_each(|port| self.set_link(port));
    }

    fn set_addresses(&mut self, id: RouterId) {
        let (plan, loopback) = (&self.plan.routers[id], Plan::loopback(id));
        let on_ports = plan.ports.iter().flat_map(|port| &self.plan.ports[*port].addresses);
        let addresses = plan.decoy.into_iter().chain([loopback]).chain(on_ports.copied()).collect();
        let shown = Some(loopback).filter(|_| !self.plan.hides_loopbacks);
        let loopbacks = plan.decoy.into_iter().chain(shown).collect();
        self.with_router(id, |router, now| {
            router.set_addresses(now, addresses);
            router.set_loopback_addresses(now, loopbacks);
        });
    }

    fn set_link(&mut self, id: PortId) {
        let port = self.plan.ports[id].clone();
        let config = &self.nodes[port.router].config;
        let name = config.interfaces[port.interface.index()].name.to_string();
        let settings = config.interface(&name).expect("it is listed");
        let segment = &self.plan.segments[port.segment];
        let is_tunnel = segment.kind == SegmentKind::Tunnel;
        let subnets = port.addresses.iter().map(|own| numbers::prefix(number(*own), 20));
        let subnets = subnets.filter(|_| !is_tunnel).collect();
        let link_local = A::IS_V6.then(|| on_link(port.address));
        let addresses = match settings.ends() {
            Some([near, _]) => vec![near],
            None => link_local.into_iter().chain(port.addresses.clone()).collect(),
        };
        let spec = self.ports[id].has_carrier.then(|| LinkSpec {
            addresses,
            ipv6: Vec::from_iter((!A::IS_V6).then(|| Plan::<A>::ipv6(id))),
            mac: Some(port.mac),
            is_point_to_point: segment.is_point_to_point,
            forwards: !is_tunnel && self.plan.routers[port.router].kernel != Kernel::Refuses,
            ..LinkSpec::new(name, port.address, subnets, A::either(576, 1280), settings)
        });
        self.with_router(port.router, |router, now| router.set_link(now, port.interface, spec));
    }

    fn install_routes(&mut self, id: RouterId) {
        let table = self.nodes[id].routes.table(&self.plan, id);
        self.with_router(id, |router, now| router.set_routes(now, table));
    }

    fn converge(&mut self, within: Duration) {
        let version = self.sequence + 1;
        for (id, routes) in self.shortest_paths().into_iter().enumerate() {
            let at = self.now + within.mul_f64(self.rng.f64());
            self.schedule(at, Scheduled::Routes(id, version, routes));
        }
    }
}
