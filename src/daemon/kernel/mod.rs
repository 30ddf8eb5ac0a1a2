//! Matches the configuration with the kernel's devices, and keeps ports, links and routes in step.

mod fitness;
mod peers;
mod ports;
mod programs;
mod routes;
mod watcher;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

pub(super) use watcher::Watcher;

use self::ports::{OwnPorts, RETRY};
use super::wiring::{Links, Wiring};
use crate::config::{self, InterfaceType};
use crate::dataplane::{IpipDevice, PortSpec, Programs};
use crate::diagnose::Condition;
use crate::protocol::{LinkSpec, Route};
use crate::sys::netlink::{Device, Snapshot};
use crate::types::{Family, IfId, Net, Time};
use crate::wire::mesh::PeerId;

/// Opening a port takes the kernel many milliseconds. After this long, the protocols get their turn.
const OPENING_TURN: Duration = Duration::from_millis(30);

/// An interface that the configuration names, or a device that it matches.
pub(super) struct Interface {
    pub name: Arc<str>,
    pub settings: config::Interface<IpAddr>,
    /// `None` for a TAP port or tunnel too.
    pub device: Option<Device>,
    pub condition: Condition,
    /// What the data plane has open.
    port: Option<PortSpec>,
    /// Why the device is not used, with the cure.
    refusal: Option<String>,
    /// The programs that its port serves.
    programs: Option<Arc<Programs>>,
    /// Whether they are left to another router on the link.
    is_yielded: bool,
}

/// An interface keeps its id for as long as it keeps its name.
#[derive(Default)]
pub(super) struct Interfaces {
    all: BTreeMap<IfId, Interface>,
    unopened: VecDeque<IfId>,
    /// When to try again the devices that could not be opened.
    retry_at: Option<Time>,
    kernel: Snapshot,
    own: OwnPorts,
    usual: programs::Usual,
    programs_changed: Arc<AtomicBool>,
    /// This router, if it is in a mesh.
    mesh_id: Option<PeerId>,
    /// The devices whose hosts are left to a router outside the mesh, so that only programs are served.
    ceded: BTreeSet<u32>,
    /// Whether the mesh has yet to hear of a change.
    has_changed: bool,
}

impl Interfaces {
    pub fn name(&self, id: IfId) -> Option<Arc<str>> {
        self.all.get(&id).map(|interface| Arc::clone(&interface.name))
    }

    pub fn all(&self) -> &BTreeMap<IfId, Interface> {
        &self.all
    }

    pub fn kernel(&self) -> &Snapshot {
        &self.kernel
    }

    /// When [`open_ports`](Self::open_ports) has work next.
    pub fn deadline(&self) -> Time {
        let retry_at = self.retry_at.into_iter().chain(self.own.retry_at).min();
        if self.unopened.is_empty() { retry_at.unwrap_or(Time::NEVER) } else { Time::ZERO }
    }

    /// Whether a control packet that arrived on `id` is on its way to a tunnel, which gets it too.
    pub fn is_passing(&self, id: IfId, packet: &[u8]) -> bool {
        self.own.is_passing(id, packet)
    }
}

impl Interface {
    fn new(name: String, settings: config::Interface<IpAddr>, device: Option<Device>) -> Self {
        let (name, condition, (port, refusal, programs, is_yielded)) =
            (name.into(), Condition::Opening, Default::default());
        Self { name, settings, device, condition, port, refusal, programs, is_yielded }
    }

    fn wanted_port(&self) -> Option<PortSpec> {
        let device = self.device.as_ref().filter(|_| self.refusal.is_none())?;
        let coalesce = self.settings.coalesce && fitness::takes_offloads(device);
        let Device { index, name, mac, mtu, .. } = device.clone();
        Some(PortSpec { name, ifindex: index, mac, mtu, coalesce })
    }

    fn link(&self, kernel: &Snapshot) -> Result<Links, Condition> {
        let device = self.device.as_ref().ok_or(Condition::Absent)?;
        if !device.is_up {
            return Err(Condition::Down);
        }
        if let Some(refusal) = &self.refusal {
            return Err(Condition::Failed(refusal.clone()));
        }
        if self.port.as_ref().is_none_or(|port| port.ifindex != device.index) {
            return Err(Condition::Opening);
        }
        if self.is_yielded {
            return Err(Condition::Resting);
        }
        Ok((self.link_of(device, device.forwards), self.link_of(device, kernel.forwards_ipv6)))
    }

    fn link_of<A: Family>(&self, device: &Device, forwards: bool) -> Option<LinkSpec<A>> {
        fitness::carries::<A>(device).then(|| LinkSpec {
            has_session: false,
            name: device.name.clone(),
            addresses: device.own().map(|(own, _)| own).collect(),
            ipv6: device.ipv6.iter().map(|(own, _)| *own).filter(|_| !A::IS_V6).collect(),
            subnets: device
                .own::<A>()
                .filter(|(own, _)| !own.is_scoped())
                .map(|(own, subnet)| {
                    if self.settings.kind == InterfaceType::Local { Net::from(own) } else { subnet }
                })
                .collect(),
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
        let has_closed = self.close_orphans(wiring);
        if has_closed || snapshot != self.kernel {
            let devices_changed = has_closed
                || snapshot.devices != self.kernel.devices
                || snapshot.forwards_ipv6 != self.kernel.forwards_ipv6;
            (self.kernel, self.has_changed) = (snapshot, true);
            if (wiring.config().mesh.is_some() && self.usual.follow(&self.kernel))
                || devices_changed
            {
                return self.match_interfaces(wiring);
            }
            self.set_routes(wiring);
            self.refresh_own_ports(wiring);
            self.set_own_routes(wiring);
        }
    }

    /// Closes the ports whose device has gone, and returns whether there were any. One that has left and
    /// come back may look the same in the snapshot, so its sockets are asked.
    fn close_orphans(&mut self, wiring: &mut Wiring) -> bool {
        let mut has_closed = false;
        for (id, interface) in &mut self.all {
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
        for (id, interface) in self.all.iter_mut().filter(|(_, one)| !one.settings.is_of_mesh()) {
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
            self.all.insert(id, Interface::new(name, settings, device));
        }
        self.judge_devices(wiring);
        self.find_unopened();

        self.set_addresses(wiring);
        self.set_routes(wiring);
        self.all.values().for_each(|one| self.name_sources(one));
        self.refresh_links(wiring, |one| one.settings.is_device());
        self.refresh_own_ports(wiring);
        self.refresh_peers(wiring);
        self.set_own_routes(wiring);
        self.has_changed = true;
    }

    fn find_unopened(&mut self) {
        let differs = |interface: &Interface| interface.wanted_port() != interface.port;
        let unopened = self.all.iter().filter(|(_, interface)| differs(interface));
        self.unopened = unopened.map(|(id, _)| *id).collect();
    }

    fn free_ids(&self) -> impl Iterator<Item = IfId> {
        (0..u16::MAX).map(IfId).filter(|id| !self.all.contains_key(id))
    }

    fn remove(&mut self, wiring: &mut Wiring, id: IfId) -> Option<Interface> {
        self.close_link(wiring, id);
        wiring.dataplane.remove_port(id);
        self.own.forget(id);
        wiring.forget_counters(id);
        self.all.remove(&id)
    }

    /// Tells the routers how these devices are now.
    fn refresh_links(&mut self, wiring: &mut Wiring, is_meant: impl Fn(&Interface) -> bool) {
        let meant = self.all.iter().filter(|(_, one)| is_meant(one));
        for (id, link) in meant.map(|(id, one)| (*id, one.link(&self.kernel))).collect::<Vec<_>>() {
            self.set_link(wiring, id, link);
        }
    }

    /// Closes the devices that cannot be used or have lost their name, and tells the data plane which take IP-in-IP.
    fn judge_devices(&mut self, wiring: &mut Wiring) {
        let Interfaces { all, kernel, .. } = self;
        let listed: Vec<_> = all.values().filter_map(|one| one.device.as_ref()).collect();
        let mut refusals = fitness::refusals(&listed, &kernel.devices, wiring.config().ipv6);
        let (mut ipip, mut wires) = (Vec::new(), std::collections::HashMap::new());
        for (id, one) in all {
            let device = one.device.as_ref();
            one.refusal = device.and_then(|device| refusals.remove(&device.index));
            if one.refusal.is_none() && device.is_some() {
                let ends = device.filter(|device| device.is_up).and_then(fitness::ipip_ends);
                ipip.extend(ends.map(|(local, remote)| IpipDevice { id: *id, local, remote }));
                wires.extend(device.map(|device| (fitness::wire(device), *id)));
            } else if one.port.take().is_some() {
                one.programs = None;
                wiring.dataplane.close_port(*id);
            }
        }
        let devices = kernel.devices.iter();
        let same_wire =
            devices.filter_map(|device| Some((device.index, *wires.get(&fitness::wire(device))?)));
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
            let mut settings = match &device {
                Some(device) => programs::settings(config, &self.kernel, &self.usual, device)?,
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

    /// Opens ports for one turn. Returns whether it did anything.
    pub(super) fn open_ports(&mut self, wiring: &mut Wiring) -> bool {
        if self.retry_at.take_if(|at| *at <= wiring.now()).is_some() {
            self.find_unopened();
        }
        let (start, has_work) = (Instant::now(), !self.unopened.is_empty());
        while start.elapsed() < OPENING_TURN
            && let Some(id) = self.unopened.pop_front()
        {
            let Some(interface) = self.all.get_mut(&id) else { continue };
            let Some(port) = interface.wanted_port() else { continue };
            let (with_link, changed) =
                (interface.settings.kind == InterfaceType::Packet, &self.programs_changed);
            let outcome = match interface.settings.has_programs() {
                true => {
                    wiring.dataplane.set_programs(id, &port, with_link, changed.clone()).map(Some)
                }
                false => wiring.dataplane.set_port(id, port.clone()).map(|()| None),
            };
            if outcome.is_err() {
                self.retry_at = Some(wiring.now() + RETRY);
            }
            interface.port = outcome.is_ok().then_some(port);
            let outcome = outcome.map_err(|error| Condition::Failed(error.to_string()));
            interface.programs = outcome.clone().ok().flatten();
            let link = outcome.and_then(|_| interface.link(&self.kernel));
            self.name_sources(&self.all[&id]);
            self.set_link(wiring, id, link);
        }
        let needs_refresh = self.own.needs_refresh(wiring.now());
        if needs_refresh {
            self.refresh_own_ports(wiring);
        }
        if has_work || needs_refresh {
            self.set_own_routes(wiring);
        }
        has_work
    }

    /// Says goodbye on a link while its port is still open.
    fn close_link(&mut self, wiring: &mut Wiring, id: IfId) {
        wiring.set_link(id, (None, None));
        wiring.flush(|id| self.name(id));
    }

    fn set_link(&mut self, wiring: &mut Wiring, id: IfId, link: Result<Links, Condition>) {
        let Some(interface) = self.all.get_mut(&id) else { return };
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
        let all = self.all.values();
        let taps: Vec<_> =
            all.flat_map(|one| one.settings.address.iter().map(|own| (&*one.name, *own))).collect();
        // The kernel's side of a TAP device is another station on that wire.
        let is_ours = |device: &&Device| taps.iter().all(|(name, _)| *name != device.name);
        let mut devices: Vec<_> = self.kernel.devices.iter().filter(is_ours).collect();
        devices.sort_by_key(|device| !device.is_loopback);
        let own = |device: &&Device| device.own::<IpAddr>().map(|(own, _)| own).collect::<Vec<_>>();
        let addresses = devices.iter().flat_map(own).chain(taps.iter().map(|(_, own)| own.addr()));

        let loopbacks = devices.iter().filter(|device| device.is_loopback).flat_map(own);

        // The mesh's address stands for the router, and no link should borrow it.
        let of_mesh = self.mesh_id.into_iter().flat_map(PeerId::addresses);
        wiring.set_addresses(
            &Vec::from_iter(addresses.chain(of_mesh.clone())),
            &Vec::from_iter(of_mesh.chain(loopbacks)),
        );
    }

    fn set_routes(&mut self, wiring: &mut Wiring) {
        let all = self.all.iter().filter(|(_, one)| one.settings.kind != InterfaceType::Local);
        let ids: FxHashMap<u32, IfId> =
            all.filter_map(|(id, one)| Some((one.device.as_ref()?.index, *id))).collect();
        wiring.set_routes(self.kernel.routes.iter().map(|hop| {
            let interface = hop.device.and_then(|index| ids.get(&index).copied());
            (hop.prefix, Route { interface, gateway: hop.gateway })
        }));
    }
}
