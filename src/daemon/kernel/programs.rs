//! Which interfaces serve this machine's programs and containers, and what the programs have joined.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering;

use super::{Interface, Interfaces};
use crate::config::{self, Config, InterfaceType, Pattern};
use crate::daemon::wiring::Wiring;
use crate::protocol::LocalJoin;
use crate::sys::netlink::{Device, Snapshot};
use crate::types::{Address, Family, is_routable};

/// Stands for the groups that programs use.
const SOME_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250));

/// The device that the kernel gives a program which names none: as a rule, the default route's.
pub(super) fn usual_device(kernel: &Snapshot, last: Option<u32>) -> Option<u32> {
    let is_default = |hop: &&crate::sys::netlink::NextHop| hop.prefix.prefix_len() == 0;
    let v4 =
        kernel.routes.iter().filter(|hop| hop.prefix.contains(&SOME_GROUP) && hop.device.is_some());
    let v4 = v4.min_by_key(|hop| u8::MAX - hop.prefix.prefix_len());
    let index =
        v4.into_iter().chain(kernel.routes.iter().filter(is_default)).find_map(|hop| hop.device);
    // A default route that has gone is likely to come back.
    let index =
        index.or(last.filter(|last| kernel.devices.iter().any(|device| device.index == *last)));
    let mut real = kernel.devices.iter().filter(|device| !device.is_loopback);
    // Without any such route, programs must name their interface, and the first is the best guess.
    real.find(|device| match index {
        Some(index) => device.index == index,
        None => device.is_up && device.own::<IpAddr>().any(|(own, _)| is_routable(own)),
    })
    .map(|device| device.index)
}

/// Whether only containers of this machine are on the link: it is one of many veths, or a bridge
/// of nothing else.
fn leads_to_containers(name: &Pattern, device: &Device, kernel: &Snapshot) -> bool {
    let is_veth = |one: &Device| matches!(&*one.nature.kind, "veth" | "netkit");
    let mut ports = kernel.devices.iter().filter(|one| one.nature.master == Some(device.index));
    match &*device.nature.kind {
        "bridge" => ports.all(is_veth),
        _ => is_veth(device) && name.as_name().is_none(),
    }
}

/// A device's settings, with what a mesh turns on by itself.
pub(super) fn settings(
    config: &Config<IpAddr>,
    kernel: &Snapshot,
    usual: Option<u32>,
    device: &Device,
) -> Option<config::Interface<IpAddr>> {
    let (listed, Some(mesh)) = (config.interface(&device.name), &config.mesh) else {
        return config.interface(&device.name);
    };
    let is_usual = mesh.local_apps && usual == Some(device.index);
    let own = || Some(config::Interface::new(Pattern::literal(&device.name)?));
    let own = || own().map(|one| config::Interface { kind: InterfaceType::Local, ..one });
    let mut settings = listed.or_else(|| own().filter(|_| is_usual))?;
    if settings.kind == InterfaceType::Packet && !config.is_upstream(&device.name) {
        settings.local_apps.get_or_insert(is_usual);
        let is_for_containers =
            usual != Some(device.index) && leads_to_containers(&settings.name, device, kernel);
        settings.any_ttl.get_or_insert(is_for_containers);
    }
    Some(settings)
}

impl Interface {
    /// What the programs have joined in one family.
    pub(super) fn local_joins<A: Family>(&self) -> Vec<LocalJoin<A>> {
        let Some(joins) = self.programs.as_ref().map(|programs| programs.joins()) else {
            return Vec::new();
        };
        let own = joins.0.iter().filter_map(|(group, join)| {
            let sources = join.sources.iter().copied().filter_map(A::of).collect();
            Some(LocalJoin { group: group.only()?, is_any: join.is_any(), sources })
        });
        own.collect()
    }
}

impl Interfaces {
    /// Tells the routers what programs have joined, if that has changed.
    pub(in crate::daemon) fn follow_programs(&mut self, wiring: &mut Wiring) {
        if self.programs_changed.swap(false, Ordering::AcqRel) {
            self.refresh_links(wiring, |one| one.programs.is_some());
            self.has_changed = true;
        }
    }

    /// Tells a port which packets are the programs'.
    pub(super) fn name_sources(&self, interface: &Interface) {
        let Some(programs) = &interface.programs else { return };
        let devices = interface.device.iter().chain(&self.kernel.devices);
        let own = devices
            .flat_map(Device::own::<IpAddr>)
            .map(|(own, _)| own)
            .filter(|own| !own.is_scoped());
        if let Err(cause) = programs.set_addresses(&Vec::from_iter(own)) {
            tracing::error!(interface = &*interface.name, %cause, "this machine's senders are not heard");
        }
    }

    /// Leaves the programs to another router of the mesh, wherever one `serves` their whole link.
    /// Otherwise both would carry what they send.
    pub(in crate::daemon) fn yield_links(
        &mut self,
        wiring: &mut Wiring,
        serves: impl Fn(IpAddr) -> bool,
    ) {
        let mut has_changed = false;
        for one in self.all.values_mut() {
            let router =
                one.programs.iter().flat_map(|all| all.routers()).find(|router| serves(*router));
            has_changed |=
                std::mem::replace(&mut one.is_yielded, router.is_some()) != one.is_yielded;
        }
        if has_changed {
            self.refresh_links(wiring, |one| one.programs.is_some());
            self.set_own_routes(wiring);
        }
    }
}
