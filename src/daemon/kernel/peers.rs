//! The interfaces of the mesh, and what this machine offers it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::{Interface, Interfaces};
use crate::config::{self, InterfaceType};
use crate::daemon::wiring::Wiring;
use crate::dataplane::{Error, MeshPorts};
use crate::diagnose::Condition;
use crate::protocol::LinkSpec;
use crate::types::{Address, IfId, Net, is_routable};
use crate::wire::mesh::{Name, PeerId};

/// The interface that counts what comes from no peer. No device can have a colon in its name.
const MESH: &str = "mesh:";

impl Interfaces {
    fn insert_own(&mut self, name: String, settings: config::Interface<IpAddr>) -> IfId {
        let id = self.free_ids().next().expect("there are fewer peers than ids");
        self.all.insert(
            id,
            Interface { condition: Condition::Up, ..Interface::new(name, settings, None) },
        );
        id
    }

    pub(in crate::daemon) fn open_mesh(
        &mut self,
        wiring: &mut Wiring,
        own: PeerId,
        exchange: &Arc<MeshPorts>,
    ) -> Result<(), Error> {
        self.mesh_id = Some(own);
        let id = self.insert_own(MESH.into(), config::Interface::of_mesh(None, Vec::new()));
        wiring.dataplane.set_mesh(id, exchange)
    }

    /// The router has drawn another id in the mesh.
    pub(in crate::daemon) fn set_mesh_id(&mut self, wiring: &mut Wiring, own: PeerId) {
        self.mesh_id = Some(own);
        self.set_addresses(wiring);
    }

    /// The interfaces that serve programs, each with its device's index, and with the routers that were
    /// heard there lately if it serves nothing else.
    pub(in crate::daemon) fn with_programs(
        &self,
    ) -> impl Iterator<Item = (IfId, u32, Vec<IpAddr>)> {
        self.all.iter().filter_map(|(id, interface)| {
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
        exchange: &Arc<MeshPorts>,
        peer: PeerId,
        name: &Name,
    ) -> IfId {
        let mut name = format!("{MESH}{name}");
        if self.all.values().any(|one| *one.name == name) {
            name = format!("{name}:{peer}");
        }
        tracing::info!(interface = name, address = %peer, "a peer is up");
        let ends = self.mesh_id.map(|own| [own, peer]);
        let id = self.insert_own(name, config::Interface::of_mesh(ends, Vec::new()));
        wiring.dataplane.set_peer(id, exchange, peer);
        self.refresh_peer(wiring, id);
        id
    }

    pub(super) fn refresh_peers(&mut self, wiring: &mut Wiring) {
        let peers = self.all.iter().filter(|(_, one)| one.settings.is_of_mesh()).map(|(id, _)| *id);
        peers.collect::<Vec<_>>().into_iter().for_each(|id| self.refresh_peer(wiring, id));
    }

    /// Gives a peer's link the settings that are in force.
    fn refresh_peer(&mut self, wiring: &mut Wiring, id: IfId) {
        let Some(Interface { name, settings, .. }) = self.all.get_mut(&id) else { return };
        settings.boundary =
            wiring.config().mesh.iter().flat_map(|mesh| mesh.boundary.clone()).collect();
        wiring.set_link(id, (LinkSpec::of_peer(name, settings), LinkSpec::of_peer(name, settings)));
    }

    pub(in crate::daemon) fn remove_peer(&mut self, wiring: &mut Wiring, id: IfId, cause: &str) {
        let name = self.remove(wiring, id).map(|one| one.name);
        tracing::info!(interface = name.as_deref(), cause, "a peer is gone");
    }

    /// Makes the next [`take_change`](Self::take_change) true.
    pub(in crate::daemon) fn note_change(&mut self) {
        self.has_changed = true;
    }

    /// Whether [`offer`](Self::offer) or the routers on the links may have changed since the last call.
    pub(in crate::daemon) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// This machine's addresses, those on its links first, and the senders that it serves.
    pub(in crate::daemon) fn offer(&self, wiring: &Wiring) -> (Vec<IpAddr>, Vec<Net<IpAddr>>) {
        let is_inside = |one: &&Interface| {
            one.condition == Condition::Up && !wiring.config().is_upstream(&one.name)
        };
        let mut served: Vec<_> = self.all.values().filter(is_inside).collect();
        served.sort_by_key(|one| !one.settings.has_programs());
        let mut prefixes: Vec<_> =
            served.iter().flat_map(|one| one.settings.address.clone()).collect();
        for (one, device) in served.iter().filter_map(|one| Some((one, one.device.as_ref()?))) {
            if one.settings.kind != InterfaceType::Local {
                let routes =
                    self.kernel.routes.iter().filter(|hop| hop.device == Some(device.index));
                // A route with a gateway leads to other machines, which speak for themselves.
                prefixes.extend(routes.filter(|hop| hop.gateway.is_none()).map(|hop| hop.prefix));
                prefixes.extend(device.own::<IpAddr>().map(|(_, subnet)| subnet));
            }
        }
        let is_carried =
            |address: IpAddr| is_routable(address) && (address.is_ipv4() || wiring.config().ipv6);
        prefixes.retain(|prefix| is_carried(prefix.addr()));
        let own = |device: &&crate::sys::netlink::Device| {
            device.own::<IpAddr>().map(|(own, _)| own).collect::<Vec<_>>()
        };
        // Programs are named one by one: in a cloud, machines share a subnet and no link.
        let programs = served
            .iter()
            .filter(|one| one.settings.has_programs())
            .filter_map(|one| one.device.as_ref());
        let programs =
            programs.flat_map(|device| own(&device)).filter(|own| is_carried(*own)).map(Net::from);
        let prefixes = programs.chain(Net::aggregate(prefixes)).collect();

        let devices =
            served.iter().filter_map(|one| one.device.as_ref()).chain(&self.kernel.devices);
        let mut seen = rustc_hash::FxHashSet::default();
        let addresses = devices
            .flat_map(|device| own(&device))
            .filter(|own| !own.is_scoped() && seen.insert(*own));
        (addresses.collect(), prefixes)
    }
}
