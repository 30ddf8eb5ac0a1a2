//! The interfaces of the mesh's peers, and the addresses that this machine advertises to them.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::{Interface, Interfaces, addresses_of};
use crate::config::{self, Config, InterfaceType};
use crate::daemon::wiring::Wiring;
use crate::dataplane::{Error, MeshPorts};
use crate::diagnose::Condition;
use crate::protocol::LinkSpec;
use crate::sys::netlink::Device;
use crate::types::{Address, IfId, Net, is_routable};
use crate::wire::mesh::{Name, PeerId};

/// The interface that counts datagrams from unknown senders. No device name has a colon.
const MESH: &str = "mesh:";

impl Interfaces {
    fn insert_mesh_interface(&mut self, name: String, settings: config::Interface<IpAddr>) -> IfId {
        let id = self.free_ids().next().expect("there are fewer peers than ids");
        let interface = Interface::new(name, settings, None);
        self.by_id.insert(id, Interface { condition: Condition::Up, ..interface });
        id
    }

    pub(in crate::daemon) fn open_mesh(
        &mut self,
        wiring: &mut Wiring,
        mesh_id: PeerId,
        ports: &Arc<MeshPorts>,
    ) -> Result<(), Error> {
        self.mesh_id = Some(mesh_id);
        let id =
            self.insert_mesh_interface(MESH.into(), config::Interface::of_mesh(None, Vec::new()));
        wiring.dataplane.set_mesh(id, ports)
    }

    /// Sets a new id in the mesh, after the router has had to pick another.
    pub(in crate::daemon) fn set_mesh_id(&mut self, wiring: &mut Wiring, mesh_id: PeerId) {
        self.mesh_id = Some(mesh_id);
        self.set_addresses(wiring);
    }

    /// The interfaces that serve programs, each with its device's index. One that serves nothing
    /// else also has the routers that were lately heard on its link.
    pub(in crate::daemon) fn with_programs(
        &self,
    ) -> impl Iterator<Item = (IfId, u32, Vec<IpAddr>)> {
        self.by_id.iter().filter_map(|(id, interface)| {
            Some((*id, interface.device.as_ref()?.index, interface.programs.as_ref()?.routers()))
        })
    }

    /// Serves only the programs on these devices, and leaves their hosts to another router.
    pub(in crate::daemon) fn cede(&mut self, wiring: &mut Wiring, devices: BTreeSet<u32>) {
        if std::mem::replace(&mut self.ceded, devices) != self.ceded {
            self.match_interfaces(wiring);
        }
    }

    pub(in crate::daemon) fn add_peer(
        &mut self,
        wiring: &mut Wiring,
        ports: &Arc<MeshPorts>,
        peer: PeerId,
        name: &Name,
    ) -> IfId {
        let mut name = format!("{MESH}{name}");
        if self.by_id.values().any(|interface| *interface.name == name) {
            name = format!("{name}:{peer}");
        }
        tracing::info!(interface = name, address = %peer, "a peer is up");
        let ends = self.mesh_id.map(|own| [own, peer]);
        let id = self.insert_mesh_interface(name, config::Interface::of_mesh(ends, Vec::new()));
        wiring.dataplane.set_peer(id, ports, peer);
        self.refresh_peer(wiring, id);
        id
    }

    pub(super) fn refresh_peers(&mut self, wiring: &mut Wiring) {
        let peers = self.by_id.iter().filter(|(_, interface)| interface.settings.is_of_mesh());
        for id in peers.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.refresh_peer(wiring, id);
        }
    }

    /// Applies the current configuration to a peer's link.
    fn refresh_peer(&mut self, wiring: &mut Wiring, id: IfId) {
        let Some(Interface { name, settings, .. }) = self.by_id.get_mut(&id) else { return };
        settings.boundary =
            wiring.config().mesh.iter().flat_map(|mesh| mesh.boundary.clone()).collect();
        wiring.set_link(id, (LinkSpec::of_peer(name, settings), LinkSpec::of_peer(name, settings)));
    }

    pub(in crate::daemon) fn remove_peer(&mut self, wiring: &mut Wiring, id: IfId, cause: &str) {
        let name = self.remove(wiring, id).map(|interface| interface.name);
        tracing::info!(interface = name.as_deref(), cause, "a peer is gone");
    }

    /// Makes the next [`take_change`](Self::take_change) true.
    pub(in crate::daemon) fn note_change(&mut self) {
        self.has_changed = true;
    }

    /// Whether the advertisement or the routers on the links may have changed since the last call.
    pub(in crate::daemon) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// The device that `mesh.over` names, if it is there.
    pub(in crate::daemon) fn vpn(&self, config: &Config<IpAddr>) -> Option<&Device> {
        let name = config.over()?;
        self.kernel.devices.iter().find(|device| device.name == name)
    }

    /// This machine's addresses, a VPN's and those on served links first, and the prefixes of its senders.
    pub(in crate::daemon) fn advertisement(
        &self,
        wiring: &Wiring,
    ) -> (Vec<IpAddr>, Vec<Net<IpAddr>>) {
        let is_inside = |interface: &&Interface| {
            interface.condition == Condition::Up && !wiring.config().is_upstream(&interface.name)
        };
        let mut served: Vec<_> = self.by_id.values().filter(is_inside).collect();
        served.sort_by_key(|interface| !interface.settings.has_programs());
        let mut prefixes: Vec<_> =
            served.iter().flat_map(|interface| interface.settings.address.clone()).collect();
        for Interface { device, settings, .. } in &served {
            if let Some(device) = device.as_ref().filter(|_| settings.kind != InterfaceType::Local)
            {
                let routes =
                    self.kernel.routes.iter().filter(|hop| hop.device == Some(device.index));
                // A route with a gateway leads to other machines, which advertise themselves.
                prefixes.extend(routes.filter(|hop| hop.gateway.is_none()).map(|hop| hop.prefix));
                prefixes.extend(device.own::<IpAddr>().map(|(_, subnet)| subnet));
            }
        }
        let is_carried =
            |address: IpAddr| is_routable(address) && (address.is_ipv4() || wiring.config().ipv6);
        prefixes.retain(|prefix| is_carried(prefix.addr()));
        // Programs get host prefixes: in a cloud, machines share a subnet but no link.
        let programs = served.iter().filter(|interface| interface.settings.has_programs());
        let is_heard =
            |device: &&Device| wiring.config().over().is_none_or(|name| device.name == name);
        let programs = programs
            .flat_map(|interface| &interface.device)
            .filter(is_heard)
            .flat_map(addresses_of);
        let programs = programs.filter(|address| is_carried(*address)).map(Net::from);
        let prefixes = programs.chain(Net::aggregate(prefixes)).collect();

        let (vpn, devices) =
            (self.vpn(wiring.config()), served.iter().flat_map(|interface| &interface.device));
        let others = self.kernel.devices.iter().filter(is_heard);
        let addresses = vpn.into_iter().chain(devices).chain(others).flat_map(addresses_of);
        let mut seen = rustc_hash::FxHashSet::default();
        let addresses = addresses.filter(|address| !address.is_scoped() && seen.insert(*address));
        (addresses.collect(), prefixes)
    }
}
