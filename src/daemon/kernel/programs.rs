//! Which interfaces serve this machine's programs and containers, and what the programs have joined.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Interface, Interfaces};
use crate::config::{self, Config, InterfaceType, Pattern};
use crate::daemon::wiring::Wiring;
use crate::dataplane::{Aliases, Vpn};
use crate::protocol::LocalJoin;
use crate::sys::netlink::{Device, DeviceId, Snapshot};
use crate::types::{Address, Family, Group, is_routable};

/// The route to this group (SSDP's) shows which device the kernel picks for programs.
const TYPICAL_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250));

/// The devices whose programs a mesh serves without being configured to.
#[derive(Clone, Default, PartialEq)]
pub(super) struct DefaultDevices {
    /// The devices that the kernel has picked for programs which name none: as a rule, the default
    /// route's. Earlier ones are kept, since a socket stays on its device when that route moves.
    routed: BTreeSet<u32>,
    /// Without such a route, programs must name their device. The first usable one is assumed.
    fallback: Option<u32>,
}

impl DefaultDevices {
    /// Updates the devices from a snapshot, and returns whether they have changed.
    pub fn follow(&mut self, kernel: &Snapshot) -> bool {
        let (before, routes) =
            (self.clone(), || kernel.routes.iter().filter(|hop| hop.device.is_some()));
        let v4 = routes().filter(|hop| hop.prefix.contains(&TYPICAL_GROUP));
        let v4 = v4.min_by_key(|hop| u8::MAX - hop.prefix.prefix_len());
        let best = v4.or_else(|| routes().find(|hop| hop.prefix.prefix_len() == 0));
        self.routed.extend(best.and_then(|hop| hop.device));
        let non_loopback = || kernel.devices.iter().filter(|device| !device.is_loopback);
        self.routed.retain(|index| non_loopback().any(|device| device.index == *index));
        let first_usable =
            kernel.devices.iter().find(|device| is_usable(device)).map(|device| device.index);
        self.fallback = first_usable.filter(|_| self.routed.is_empty());
        *self != before
    }

    pub fn contains(&self, device: &Device) -> bool {
        self.routed.contains(&device.index) || self.fallback == Some(device.index)
    }
}

fn is_usable(device: &Device) -> bool {
    device.is_up && !device.is_loopback && device.own::<IpAddr>().any(|(own, _)| is_routable(own))
}

/// Whether a device has lost its carrier while another works. Sockets stay joined on it, and the
/// kernel still delivers to them.
pub(super) fn is_unplugged(device: &Device, kernel: &Snapshot) -> bool {
    device.is_enabled && !device.is_up && kernel.devices.iter().any(is_usable)
}

/// Whether only this machine's containers are on the link: the device is a veth that a wildcard
/// matched, or a bridge whose ports are all veths.
fn leads_to_containers(name: &Pattern, device: &Device, kernel: &Snapshot) -> bool {
    let is_veth = |port: &Device| matches!(&*port.info.kind, "veth" | "netkit");
    let mut ports = kernel.devices.iter().filter(|port| port.info.master == Some(device.index));
    match &*device.info.kind {
        "bridge" => ports.all(is_veth),
        _ => is_veth(device) && name.as_name().is_none(),
    }
}

/// A device's settings, with the defaults that a mesh adds.
pub(super) fn settings(
    config: &Config<IpAddr>,
    kernel: &Snapshot,
    default_devices: &DefaultDevices,
    device: &Device,
) -> Option<config::Interface<IpAddr>> {
    let (listed, Some(mesh)) = (config.interface(&device.name), &config.mesh) else {
        return config.interface(&device.name);
    };
    let is_default = mesh.local_apps
        && (default_devices.contains(device) || config.over() == Some(&device.name));
    let unlisted = || {
        let settings = config::Interface::new(Pattern::literal(&device.name)?);
        is_default.then_some(config::Interface {
            kind: InterfaceType::Local,
            relay: mesh.relay.clone(),
            ..settings
        })
    };
    let is_stranded = |listed: &config::Interface<IpAddr>| {
        is_default
            && listed.kind == InterfaceType::Packet
            && listed.local_apps != Some(false)
            && !config.is_upstream(&device.name)
            && is_unplugged(device, kernel)
    };
    let mut settings = listed.filter(|listed| !is_stranded(listed)).or_else(unlisted)?;
    if settings.kind == InterfaceType::Packet && !config.is_upstream(&device.name) {
        settings.local_apps.get_or_insert(is_default && !settings.masquerade);
        let is_for_containers = !default_devices.contains(device)
            && leads_to_containers(&settings.name, device, kernel);
        settings.any_ttl.get_or_insert(is_for_containers);
    }
    Some(settings)
}

impl Interface {
    /// Tells the programs' port that the kernel has changed. A device without carrier takes no
    /// input, and a bridge or bond takes that of its ports.
    pub(super) fn follow_kernel(&self) {
        if let (Some(programs), Some(device)) = (&self.programs, &self.device) {
            programs.follow_kernel(device.is_up && device.info.master.is_none());
        }
    }

    /// Whether this machine's firewall keeps a group from the programs.
    pub fn denies(&self, group: IpAddr) -> bool {
        self.programs.as_ref().is_some_and(|programs| programs.are_denied(group))
    }

    /// Whether the firewall makes IPv4 data for the programs arrive on the VPN's device.
    pub fn is_diverted(&self) -> bool {
        self.programs.as_ref().is_some_and(|programs| programs.is_diverted())
    }

    /// Whether the interface serves programs that have joined this group.
    pub fn serves_programs_in(&self, group: Group<IpAddr>) -> bool {
        self.programs.as_ref().is_some_and(|programs| programs.joins().0.contains_key(&group))
    }

    /// What the programs have joined in one family.
    pub(super) fn local_joins<A: Family>(&self) -> Vec<LocalJoin<A>> {
        let Some(joins) = self.programs.as_ref().map(|programs| programs.joins()) else {
            return Vec::new();
        };
        let routable = joins.0.iter().filter(|(group, _)| !group.is_link_local());
        let local_joins = routable.filter_map(|(group, join)| {
            let sources = join.sources.iter().copied().filter_map(A::of).collect();
            Some(LocalJoin { group: group.only()?, is_any: join.is_any, sources })
        });
        local_joins.collect()
    }
}

impl Interfaces {
    /// Tells the routers what programs have joined, if that has changed.
    pub(in crate::daemon) fn follow_programs(&mut self, wiring: &mut Wiring) {
        if self.programs_changed.swap(false, Ordering::AcqRel) {
            self.refresh_links(wiring, |interface| interface.programs.is_some());
            self.has_changed = true;
        }
    }

    /// Tells a port the programs' source addresses, and the local addresses for IPv6 delivery.
    pub(super) fn set_program_addresses(&self, config: &Config<IpAddr>, interface: &Interface) {
        let (Some(programs), Some(device)) = (&interface.programs, &interface.device) else {
            return;
        };
        // The frames of an ipvlan have its parent's MAC, so only their source tells them apart.
        let is_ipvlan = |other: &Device| {
            matches!(&*other.info.kind, "ipvlan" | "ipvtap")
                && other.info.link == Some(DeviceId { namespace: None, index: device.index })
        };
        let devices = self.kernel.devices.iter().filter(|other| !is_ipvlan(other));
        let sources = devices.flat_map(|other| {
            let addresses = other.own::<IpAddr>().map(|(address, _)| address);
            addresses.filter(|address| !address.is_scoped() || other.index == device.index)
        });
        if let Err(cause) = programs.set_addresses(sources.collect()) {
            tracing::error!(interface = &*interface.name, %cause, "this machine's senders are not heard");
        }
        let vpn = self.vpn(config).filter(|vpn| vpn.index != device.index).map(|vpn| {
            let addresses = vpn.own::<IpAddr>().map(|(address, _)| address);
            let port = self.by_id.values().find(|other| *other.name == *vpn.name);
            Vpn {
                addresses: addresses.filter(|address| !address.is_scoped()).collect(),
                programs: port
                    .and_then(|port| port.programs.as_ref())
                    .map(Arc::downgrade)
                    .unwrap_or_default(),
            }
        });
        programs.set_vpn(vpn.unwrap_or_default());
        let loopback =
            self.kernel.devices.iter().find(|other| other.is_loopback && !other.ipv6.is_empty());
        let targets = loopback.into_iter().flat_map(|loopback| [device, loopback]);
        let targets =
            targets.flat_map(|owner| owner.ipv6.iter().map(|(address, _)| (*address, owner.index)));
        programs.set_local_targets(targets.collect());
        interface.follow_kernel();
    }

    /// Tells the programs' ports under which addresses the VPN's other machines send.
    pub(in crate::daemon) fn set_aliases(&self, pairs: impl Iterator<Item = (IpAddr, IpAddr)>) {
        let mut aliases = Aliases::default();
        pairs.for_each(|(outside, inside)| aliases.entry(outside).or_default().push(inside));
        let aliases = Arc::new(aliases);
        self.by_id
            .values()
            .flat_map(|it| &it.programs)
            .for_each(|programs| programs.set_aliases(&aliases));
    }

    /// Leaves the programs to another router of the mesh, wherever one `serves` their whole link.
    /// Otherwise both routers would forward their packets.
    pub(in crate::daemon) fn yield_links(
        &mut self,
        wiring: &mut Wiring,
        serves: impl Fn(IpAddr) -> bool,
    ) {
        let mut has_changed = false;
        for Interface { programs, is_standby, .. } in self.by_id.values_mut() {
            let is_served = programs.iter().flat_map(|programs| programs.routers()).any(&serves);
            programs.iter().for_each(|programs| programs.set_standby(is_served));
            has_changed |= std::mem::replace(is_standby, is_served) != is_served;
        }
        if has_changed {
            self.refresh_links(wiring, |interface| interface.programs.is_some());
            self.set_own_routes(wiring);
        }
    }
}
