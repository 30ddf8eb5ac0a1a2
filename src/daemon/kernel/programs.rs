//! Which interfaces serve this machine's programs and containers, and what the programs have joined.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering;

use super::{Interface, Interfaces};
use crate::config::{self, Config, InterfaceType, Pattern};
use crate::daemon::wiring::Wiring;
use crate::protocol::LocalJoin;
use crate::sys::netlink::{Device, Place, Snapshot};
use crate::types::{Address, Family, Group, is_routable};

/// Stands for the groups that programs use.
const SOME_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250));

/// The devices whose programs a mesh serves by itself.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Usual {
    /// Those that the kernel has given to programs which name none: as a rule, the default route's.
    /// A socket stays on its device when that route moves.
    routed: BTreeSet<u32>,
    /// Until there is such a route, programs must name their device, and the first is the best guess.
    guess: Option<u32>,
}

impl Usual {
    /// Returns whether they have changed.
    pub fn follow(&mut self, kernel: &Snapshot) -> bool {
        let (before, routes) =
            (self.clone(), || kernel.routes.iter().filter(|hop| hop.device.is_some()));
        let v4 = routes()
            .filter(|hop| hop.prefix.contains(&SOME_GROUP))
            .min_by_key(|hop| u8::MAX - hop.prefix.prefix_len());
        self.routed.extend(
            v4.or_else(|| routes().find(|hop| hop.prefix.prefix_len() == 0))
                .and_then(|hop| hop.device),
        );
        let real = || kernel.devices.iter().filter(|device| !device.is_loopback);
        self.routed.retain(|index| real().any(|device| device.index == *index));
        let is_fit = |device: &&Device| {
            device.is_up && device.own::<IpAddr>().any(|(own, _)| is_routable(own))
        };
        self.guess =
            real().find(is_fit).map(|device| device.index).filter(|_| self.routed.is_empty());
        *self != before
    }

    fn has(&self, device: &Device) -> bool {
        self.routed.contains(&device.index) || self.guess == Some(device.index)
    }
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
    usual: &Usual,
    device: &Device,
) -> Option<config::Interface<IpAddr>> {
    let (listed, Some(mesh)) = (config.interface(&device.name), &config.mesh) else {
        return config.interface(&device.name);
    };
    let is_usual = mesh.local_apps && usual.has(device);
    let own = || Some(config::Interface::new(Pattern::literal(&device.name)?));
    let own = || own().map(|one| config::Interface { kind: InterfaceType::Local, ..one });
    let mut settings = listed.or_else(|| own().filter(|_| is_usual))?;
    if settings.kind == InterfaceType::Packet && !config.is_upstream(&device.name) {
        settings.local_apps.get_or_insert(is_usual && !settings.masquerade);
        let is_for_containers =
            !usual.has(device) && leads_to_containers(&settings.name, device, kernel);
        settings.any_ttl.get_or_insert(is_for_containers);
    }
    Some(settings)
}

impl Interface {
    /// Whether this machine's firewall keeps a group from the programs.
    pub fn denies(&self, group: IpAddr) -> bool {
        self.programs.as_ref().is_some_and(|programs| programs.are_denied(group))
    }

    /// Whether it serves programs that have joined this group.
    pub fn serves_programs_in(&self, group: Group<IpAddr>) -> bool {
        self.programs.as_ref().is_some_and(|programs| programs.joins().0.contains_key(&group))
    }

    /// What the programs have joined in one family.
    pub(super) fn local_joins<A: Family>(&self) -> Vec<LocalJoin<A>> {
        let Some(joins) = self.programs.as_ref().map(|programs| programs.joins()) else {
            return Vec::new();
        };
        let own = joins.0.iter().filter(|(group, _)| !group.is_link_local()).filter_map(
            |(group, join)| {
                let sources = join.sources.iter().copied().filter_map(A::of).collect();
                Some(LocalJoin { group: group.only()?, is_any: join.is_any, sources })
            },
        );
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

    /// Tells a port which packets are the programs', and by which addresses IPv6 reaches them.
    pub(super) fn name_sources(&self, interface: &Interface) {
        let (Some(programs), Some(device)) = (&interface.programs, &interface.device) else {
            return;
        };
        // The frames of an ipvlan have its parent's MAC, so only their source tells them apart.
        let is_ipvlan = |other: &Device| {
            matches!(&*other.nature.kind, "ipvlan" | "ipvtap")
                && other.nature.link == Some(Place { namespace: None, index: device.index })
        };
        let devices = self.kernel.devices.iter().filter(|other| !is_ipvlan(other));
        let sources = devices.flat_map(|other| {
            let addresses = other.own::<IpAddr>().map(|(address, _)| address);
            addresses.filter(|address| !address.is_scoped() || other.index == device.index)
        });
        if let Err(cause) = programs.set_addresses(sources.collect()) {
            tracing::error!(interface = &*interface.name, %cause, "this machine's senders are not heard");
        }
        let loopback =
            self.kernel.devices.iter().find(|other| other.is_loopback && !other.ipv6.is_empty());
        let entrances = loopback.into_iter().flat_map(|loopback| [device, loopback]);
        let entrances = entrances
            .flat_map(|owner| owner.ipv6.iter().map(|(address, _)| (*address, owner.index)));
        programs.set_entrances(entrances.collect());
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
            one.programs.iter().for_each(|programs| programs.set_resting(router.is_some()));
            has_changed |=
                std::mem::replace(&mut one.is_yielded, router.is_some()) != one.is_yielded;
        }
        if has_changed {
            self.refresh_links(wiring, |one| one.programs.is_some());
            self.set_own_routes(wiring);
        }
    }
}
