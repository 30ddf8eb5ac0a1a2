//! Matches the configuration with the kernel's devices, and keeps ports, links and routes in step.

mod peers;
mod pods;
mod ports;
mod programs;
mod routes;
mod suitability;
mod watcher;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

pub(super) use watcher::Watcher;

use self::pods::{Cluster, PodLink};
use self::ports::{RETRY, VirtualPorts};
use super::wiring::{Links, Wiring};
use crate::config::{self, InterfaceType};
use crate::dataplane::{Hold, IpipDevice, PortSpec, Programs};
use crate::diagnose::Condition;
use crate::protocol::{LinkSpec, Route};
use crate::sys::netlink::{Device, Snapshot};
use crate::types::{Address, Family, IfId, Net, Time};
use crate::wire::mesh::PeerId;

/// Opening a port takes the kernel many milliseconds. After this long, the protocols run again.
const OPENING_BUDGET: Duration = Duration::from_millis(30);

/// An interface that the configuration names, or a device that it matches.
pub(super) struct Interface {
    pub name: Arc<str>,
    pub settings: config::Interface<IpAddr>,
    /// `None` if the device is absent, and for a TAP port or tunnel.
    pub device: Option<Device>,
    pub condition: Condition,
    /// The port that the data plane has open.
    port: Option<PortSpec>,
    /// Why the device is not used, with the cure.
    refusal: Option<String>,
    /// The programs that its port serves.
    programs: Option<Arc<Programs>>,
    /// Whether the programs are left to another router on the link.
    is_standby: bool,
    /// Whether it may lead to a pod that is to be served, which is not known yet.
    is_undecided: bool,
    /// Keeps its packets waiting until then.
    hold: Option<Hold>,
}

/// The router's interfaces. An interface keeps its id for as long as it keeps its name.
#[derive(Default)]
pub(super) struct Interfaces {
    by_id: BTreeMap<IfId, Interface>,
    unopened: VecDeque<IfId>,
    /// When to try again the devices that could not be opened.
    retry_at: Option<Time>,
    kernel: Snapshot,
    virtual_ports: VirtualPorts,
    default_devices: programs::DefaultDevices,
    programs_changed: Arc<AtomicBool>,
    /// This router's id, if it is in a mesh.
    mesh_id: Option<PeerId>,
    /// The devices that serve only programs, because a router outside the mesh serves their hosts.
    ceded: BTreeSet<u32>,
    /// Whether there is a change that the mesh has not been told of.
    has_changed: bool,
    /// The pods of this Kubernetes node, if it is one.
    cluster: Option<Cluster>,
    /// Until then, only ports on devices are opened, and the routers hear of nothing.
    has_started: bool,
}

impl Interfaces {
    pub fn new(serves_pods: bool) -> Self {
        Self { cluster: serves_pods.then(Cluster::default), ..Self::default() }
    }

    /// What must still happen before this process can replace another, if anything.
    pub fn awaited(&self) -> Option<String> {
        let closed = self.by_id.values().find(|it| it.port.is_none() && it.wanted_port().is_some());
        let closed = closed.map(|Interface { name, condition, .. }| match condition {
            Condition::Failed(cause) => format!("{name} cannot be opened: {cause}"),
            _ => format!("{name} is not open yet"),
        });
        closed.or_else(|| self.cluster().filter(|cluster| !cluster.is_known)?.failure())
    }

    pub fn has_started(&self) -> bool {
        self.has_started
    }

    /// Begins to route.
    pub fn start(&mut self, wiring: &mut Wiring) {
        self.has_started = true;
        self.match_interfaces(wiring);
    }

    pub fn name(&self, id: IfId) -> Option<Arc<str>> {
        self.by_id.get(&id).map(|interface| Arc::clone(&interface.name))
    }

    pub fn all(&self) -> &BTreeMap<IfId, Interface> {
        &self.by_id
    }

    pub fn kernel(&self) -> &Snapshot {
        &self.kernel
    }

    /// When [`open_ports`](Self::open_ports) has work next.
    pub fn deadline(&self) -> Time {
        let retry_at = self.retry_at.into_iter().chain(self.virtual_ports.retry_at).min();
        if self.unopened.is_empty() { retry_at.unwrap_or(Time::NEVER) } else { Time::ZERO }
    }

    /// Whether a control packet that arrived on `id` belongs to a tunnel, which receives it too.
    pub fn is_for_tunnel(&self, id: IfId, packet: &[u8]) -> bool {
        self.virtual_ports.is_for_tunnel(id, packet)
    }
}

fn addresses_of(device: &Device) -> impl Iterator<Item = IpAddr> {
    device.own().map(|(address, _)| address)
}

impl Interface {
    fn new(name: String, settings: config::Interface<IpAddr>, device: Option<Device>) -> Self {
        let (name, condition, (port, refusal, programs, is_standby, is_undecided, hold)) =
            (name.into(), Condition::Opening, Default::default());
        Self {
            name,
            settings,
            device,
            condition,
            port,
            refusal,
            programs,
            is_standby,
            is_undecided,
            hold,
        }
    }

    /// Whether its device has an address that is not link-local.
    pub fn has_address(&self) -> bool {
        self.device.iter().flat_map(addresses_of).any(|address| !address.is_scoped())
    }

    fn wanted_port(&self) -> Option<PortSpec> {
        let device = self.device.as_ref().filter(|_| self.refusal.is_none())?;
        let coalesce = self.settings.coalesce && suitability::takes_offloads(device);
        let Device { index, name, mac, mtu, .. } = device.clone();
        Some(PortSpec {
            name,
            ifindex: index,
            mac,
            mtu,
            coalesce,
            long_frames: self.settings.long_frames,
        })
    }

    fn link(&self, kernel: &Snapshot) -> Result<Links, Condition> {
        let device = self.device.as_ref().ok_or(Condition::Absent)?;
        if self.is_undecided {
            return Err(Condition::Opening);
        }
        let is_local = self.settings.kind == InterfaceType::Local;
        if !(device.is_up || is_local && programs::is_unplugged(device, kernel)) {
            return Err(Condition::Down);
        }
        if let Some(refusal) = &self.refusal {
            return Err(Condition::Failed(refusal.clone()));
        }
        if self.port.as_ref().is_none_or(|port| port.ifindex != device.index) {
            return Err(Condition::Opening);
        }
        if self.is_standby {
            return Err(Condition::Resting);
        }
        Ok((self.link_of(device, device.forwards), self.link_of(device, kernel.forwards_ipv6)))
    }

    fn link_of<A: Family>(&self, device: &Device, forwards: bool) -> Option<LinkSpec<A>> {
        let is_local = self.settings.kind == InterfaceType::Local;
        let routable = device.own::<A>().filter(|(own, _)| !own.is_scoped());
        let subnets = routable.map(|(own, subnet)| if is_local { Net::from(own) } else { subnet });
        suitability::carries::<A>(device).then(|| LinkSpec {
            has_session: false,
            name: device.name.clone(),
            addresses: device.own().map(|(own, _)| own).collect(),
            ipv6: device.ipv6.iter().map(|(own, _)| *own).filter(|_| !A::IS_V6).collect(),
            subnets: subnets.collect(),
            device_subnets: device.own().map(|(_, subnet)| subnet).collect(),
            mtu: device.mtu,
            mac: device.mac,
            is_point_to_point: device.mac.is_none(),
            forwards,
            local_joins: self.local_joins(),
            settings: self.settings.only(),
        })
    }
}

impl Interfaces {
    pub(super) fn follow_kernel(&mut self, wiring: &mut Wiring, snapshot: Snapshot) {
        let has_closed = self.close_unbound_ports(wiring);
        self.by_id.values().for_each(Interface::follow_kernel);
        if has_closed || snapshot != self.kernel {
            let devices_changed = has_closed
                || snapshot.devices != self.kernel.devices
                || snapshot.forwards_ipv6 != self.kernel.forwards_ipv6;
            (self.kernel, self.has_changed) = (snapshot, true);
            let defaults_changed = self.default_devices.follow(&self.kernel);
            if self.locate_pods() || defaults_changed || devices_changed || !self.has_started {
                return self.match_interfaces(wiring);
            }
            self.set_routes(wiring);
            self.refresh_virtual_ports(wiring);
            self.set_own_routes(wiring);
        }
    }

    /// Closes the ports whose device has gone, and returns whether there were any. A device that
    /// has left and come back may look the same in the snapshot, so the sockets are checked.
    fn close_unbound_ports(&mut self, wiring: &mut Wiring) -> bool {
        let mut has_closed = false;
        for (id, interface) in &mut self.by_id {
            let is_bound = || match &interface.programs {
                Some(programs) => programs.is_bound(),
                None => wiring.dataplane.is_bound(*id),
            };
            if interface.port.take_if(|_| !is_bound()).is_some() {
                interface.programs = None;
                wiring.dataplane.close_port(*id);
                has_closed = true;
            }
        }
        has_closed
    }

    /// Brings everything in line with the configuration and the last snapshot.
    pub(super) fn match_interfaces(&mut self, wiring: &mut Wiring) {
        let mut wanted = self.wanted_interfaces(wiring);
        let mut unwanted = Vec::new();
        let port_kind = |settings: &config::Interface<_>| (settings.kind, settings.has_programs());
        let configured = self.by_id.iter_mut().filter(|(_, old)| !old.settings.is_of_mesh());
        for (id, interface) in configured {
            match wanted.entry(interface.name.to_string()) {
                Entry::Occupied(new)
                    if port_kind(&new.get().0) == port_kind(&interface.settings) =>
                {
                    (interface.settings, interface.device) = new.remove();
                }
                _ => unwanted.push(*id),
            }
        }
        for id in unwanted {
            if let Some(interface) = self.remove(wiring, id) {
                tracing::info!(interface = &*interface.name, "interface removed");
            }
        }
        let free: Vec<_> = self.free_ids().take(wanted.len()).collect();
        for (id, (name, (settings, device))) in free.into_iter().zip(wanted) {
            self.by_id.insert(id, Interface::new(name, settings, device));
        }
        self.mark_undecided(wiring.config());
        self.check_devices(wiring);
        self.find_unopened();
        if !self.has_started {
            return;
        }
        if self.by_id.values().any(|interface| !interface.settings.relay.is_empty())
            && let Err(cause) = wiring.dataplane.expect_answers()
        {
            tracing::error!(%cause, "the answers to relayed searches are not heard");
        }

        self.set_addresses(wiring);
        self.set_routes(wiring);
        self.by_id
            .values()
            .for_each(|interface| self.set_program_addresses(wiring.config(), interface));
        self.refresh_links(wiring, |interface| interface.settings.is_device());
        self.refresh_virtual_ports(wiring);
        self.refresh_peers(wiring);
        self.set_own_routes(wiring);
        self.release_holds(wiring);
        self.has_changed = true;
    }

    fn find_unopened(&mut self) {
        let differs = |interface: &Interface| interface.wanted_port() != interface.port;
        let unopened = self.by_id.iter().filter(|(_, interface)| differs(interface));
        self.unopened = unopened.map(|(id, _)| *id).collect();
    }

    fn free_ids(&self) -> impl Iterator<Item = IfId> {
        (0..u16::MAX).map(IfId).filter(|id| !self.by_id.contains_key(id))
    }

    fn remove(&mut self, wiring: &mut Wiring, id: IfId) -> Option<Interface> {
        self.close_link(wiring, id);
        wiring.dataplane.remove_port(id);
        self.virtual_ports.forget(id);
        wiring.forget_counters(id);
        self.by_id.remove(&id)
    }

    /// Gives the routers the current state of the selected interfaces.
    fn refresh_links(&mut self, wiring: &mut Wiring, is_selected: impl Fn(&Interface) -> bool) {
        let selected = self.by_id.iter().filter(|(_, interface)| is_selected(interface));
        let links = selected.map(|(id, interface)| (*id, interface.link(&self.kernel)));
        for (id, link) in links.collect::<Vec<_>>() {
            self.set_link(wiring, id, link);
        }
    }

    /// Closes the ports of refused or absent devices, and sets the data plane's IP-in-IP devices.
    fn check_devices(&mut self, wiring: &mut Wiring) {
        let Interfaces { by_id, kernel, .. } = self;
        let listed: Vec<_> =
            by_id.values().filter_map(|interface| interface.device.as_ref()).collect();
        let mut refusals = suitability::refusals(&listed, &kernel.devices, wiring.config().ipv6);
        let (mut ipip, mut wires) = (Vec::new(), std::collections::HashMap::new());
        for (id, interface) in by_id {
            let device = interface.device.as_ref();
            interface.refusal = device.and_then(|device| refusals.remove(&device.index));
            if interface.refusal.is_none() && device.is_some() {
                let ends = device.filter(|device| device.is_up).and_then(suitability::ipip_ends);
                ipip.extend(ends.map(|(local, remote)| IpipDevice { id: *id, local, remote }));
                wires.extend(device.map(|device| (suitability::lower_device(device), *id)));
            } else if interface.port.take().is_some() {
                interface.programs = None;
                wiring.dataplane.close_port(*id);
            }
        }
        let port_of = |device| wires.get(&suitability::lower_device(device)).copied();
        let same_wire = kernel.devices.iter().filter_map(|dev| Some((dev.index, port_of(dev)?)));
        wiring.dataplane.set_ipip_devices(ipip, same_wire.collect());
    }

    fn wanted_interfaces(
        &self,
        wiring: &Wiring,
    ) -> BTreeMap<String, (config::Interface<IpAddr>, Option<Device>)> {
        let config = wiring.config();
        let named = config.interfaces.iter().filter_map(|interface| interface.name.as_name());
        let named = named.chain(config.border.iter().map(|border| border.upstream.as_str()));
        let devices = self.kernel.devices.iter().filter(|device| !device.is_loopback);
        let present = devices.map(|device| (device.name.as_str(), Some(device.clone())));
        let entry = |(name, device): (&str, Option<Device>)| {
            let (kernel, defaults) = (&self.kernel, &self.default_devices);
            let mut settings = match &device {
                Some(device) => match self.pod_link(config, device) {
                    Some(PodLink::Unserved) => return None,
                    Some(_) => pods::settings(config, device)?,
                    None => programs::settings(config, kernel, defaults, device)?,
                },
                None => config.interface(name)?,
            };
            let is_ceded = device.as_ref().is_some_and(|device| self.ceded.contains(&device.index));
            if is_ceded && settings.has_programs() {
                settings.kind = InterfaceType::Local;
            }
            let device = device.filter(|_| settings.is_device());
            Some((name.to_owned(), (settings, device)))
        };
        named.map(|name| (name, None)).chain(present).filter_map(entry).collect()
    }

    /// Opens ports until [`OPENING_BUDGET`] is spent. Returns whether there were any to open.
    pub(super) fn open_ports(&mut self, wiring: &mut Wiring) -> bool {
        if self.retry_at.take_if(|at| *at <= wiring.now()).is_some() {
            self.find_unopened();
        }
        let (start, has_work) = (Instant::now(), !self.unopened.is_empty());
        while start.elapsed() < OPENING_BUDGET
            && let Some(id) = self.unopened.pop_front()
        {
            let Some(interface) = self.by_id.get_mut(&id) else { continue };
            let Some(port) = interface.wanted_port() else { continue };
            if interface.is_undecided {
                interface.hold.get_or_insert_default();
            }
            let with_link = interface.settings.kind == InterfaceType::Packet;
            let (dataplane, changed) = (&mut wiring.dataplane, &self.programs_changed);
            let outcome = match interface.settings.has_programs() {
                true => dataplane.set_programs(id, &port, with_link, changed.clone()).map(Some),
                false => dataplane
                    .set_held_port(id, port.clone(), interface.hold.as_ref())
                    .map(|()| None),
            };
            if outcome.is_err() {
                self.retry_at = Some(wiring.now() + RETRY);
            }
            interface.port = outcome.is_ok().then_some(port);
            let outcome = outcome.map_err(|error| Condition::Failed(error.to_string()));
            interface.programs = outcome.clone().ok().flatten();
            let link = outcome.and_then(|_| interface.link(&self.kernel));
            if interface.programs.is_some() {
                // The others must learn of a VPN's port.
                self.by_id.values().for_each(|it| self.set_program_addresses(wiring.config(), it));
            }
            // Before the start, only a failure counts.
            if self.has_started || matches!(link, Err(Condition::Failed(_))) {
                self.set_link(wiring, id, link);
            }
        }
        if !self.has_started {
            return has_work;
        }
        let needs_refresh = self.virtual_ports.needs_refresh(wiring.now());
        if needs_refresh {
            self.refresh_virtual_ports(wiring);
        }
        if has_work || needs_refresh {
            self.set_own_routes(wiring);
            self.release_holds(wiring);
        }
        has_work
    }

    /// Takes a link down while its port is still open, so that the last messages can be sent.
    fn close_link(&mut self, wiring: &mut Wiring, id: IfId) {
        wiring.set_link(id, (None, None));
        wiring.flush(|id| self.name(id));
    }

    fn set_link(&mut self, wiring: &mut Wiring, id: IfId, link: Result<Links, Condition>) {
        let Some(interface) = self.by_id.get_mut(&id) else { return };
        let condition = link.as_ref().err().cloned().unwrap_or(Condition::Up);
        if condition != interface.condition {
            let name = &*interface.name;
            match &condition {
                Condition::Opening => {}
                Condition::Resting => tracing::info!(
                    interface = name,
                    "another router serves this machine's programs"
                ),
                Condition::Up => tracing::info!(interface = name, "interface is up"),
                Condition::Absent => tracing::warn!(interface = name, "interface is absent"),
                Condition::Down => tracing::warn!(interface = name, "interface is down"),
                Condition::NoAddress => {
                    tracing::warn!(interface = name, "interface has no IPv4 address")
                }
                Condition::Failed(cause) => {
                    tracing::error!(interface = name, cause, "interface cannot be opened")
                }
            }
            (interface.condition, self.has_changed) = (condition, true);
        }
        wiring.set_link(id, link.unwrap_or_default());
    }

    fn set_addresses(&mut self, wiring: &mut Wiring) {
        let mut taps = Vec::new();
        for Interface { name, settings, .. } in self.by_id.values() {
            taps.extend(settings.address.iter().map(|address| (&**name, *address)));
        }
        // The kernel's side of a TAP device is another host on that link.
        let is_ours = |device: &&Device| taps.iter().all(|(name, _)| *name != device.name);
        let mut devices: Vec<_> = self.kernel.devices.iter().filter(is_ours).collect();
        devices.sort_by_key(|device| !device.is_loopback);
        let addresses = devices.iter().copied().flat_map(addresses_of);
        let addresses = addresses.chain(taps.iter().map(|(_, address)| address.addr()));
        let loopbacks = devices.iter().copied().filter(|device| device.is_loopback);
        // The mesh address identifies the router, and no link should borrow it.
        let of_mesh = self.mesh_id.into_iter().flat_map(PeerId::addresses);
        let addresses = Vec::from_iter(addresses.chain(of_mesh.clone()));
        let loopbacks = Vec::from_iter(of_mesh.chain(loopbacks.flat_map(addresses_of)));
        wiring.set_addresses(&addresses, &loopbacks);
    }

    fn set_routes(&mut self, wiring: &mut Wiring) {
        let ids = self.by_id.iter().filter_map(|(id, Interface { device, settings, .. })| {
            (settings.kind != InterfaceType::Local).then_some((device.as_ref()?.index, *id))
        });
        let ids: FxHashMap<u32, IfId> = ids.collect();
        wiring.set_routes(self.kernel.routes.iter().map(|hop| {
            let interface = hop.device.and_then(|index| ids.get(&index).copied());
            (hop.prefix, Route { interface, gateway: hop.gateway })
        }));
    }
}
