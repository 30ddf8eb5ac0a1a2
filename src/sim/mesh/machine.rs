//! Gives each simulated router a [`Mesh`], wired as the daemon wires it. Each link between two
//! peers becomes a tunnel of the plan.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::network::{Network, PORT};
use crate::config::Interface;
use crate::protocol::mesh::{Mesh, MeshEvent, MeshView, Settings};
use crate::protocol::{LinkSpec, LocalJoin, Router};
use crate::sim::plan::{RouterId, SegmentId, SegmentKind};
use crate::sim::world::{Node, Scheduled, World};
use crate::types::{Family, IfId, Time};
use crate::wire::mesh::{Content, Envelope, Keys, Kind, Lane, Name, Path, PeerId, SessionTable};

/// The headers of Ethernet, IPv4 and UDP.
const OVERHEAD: u64 = 42;

pub struct Machine {
    pub mesh: Mesh,
    sessions: SessionTable,
    /// The interface that leads to each peer.
    pub links: BTreeMap<PeerId, IfId>,
}

/// The unicast network below a mesh. It is empty in other worlds.
#[derive(Default)]
pub struct Underlay {
    pub network: Network,
    /// How many of the first machines are seeds, which every machine is configured to contact.
    pub seeds: usize,
    pub keys: Keys,
    /// The percentage of datagrams that is lost. As many again come twice.
    pub noise: u8,
    /// The sequence number of one further datagram to lose.
    pub lost: Option<u64>,
    pub datagrams: u64,
    /// The bytes that each machine has sent and received, with UDP, IP and Ethernet headers.
    pub bytes: BTreeMap<RouterId, u64>,
    /// Whether datagrams take up to a third longer, each by chance.
    pub wobbles: bool,
    tunnels: BTreeMap<[PeerId; 2], SegmentId>,
}

impl Underlay {
    fn seeds(&self) -> impl Iterator<Item = SocketAddr> {
        self.network.sockets[..self.seeds].iter().map(|seed| SocketAddr::new(seed.address, PORT))
    }

    pub fn view(&self, now: Time, machine: &Machine) -> MeshView {
        machine.mesh.view(now, &[("seeds".into(), Ok(self.seeds().collect()))])
    }
}

impl Machine {
    /// Whether a datagram is of the data lane and decrypts, as the data plane would find.
    pub fn opens(&self, datagram: &[u8]) -> bool {
        let envelope =
            Envelope::parse(datagram).ok().filter(|outer| outer.kind == Kind::Lane(Lane::Data));
        let known =
            envelope.and_then(|envelope| self.sessions.indexes.get(&envelope.index)?.as_ref());
        known.is_some_and(|(_, session)| session.open(datagram, &mut Vec::new()).is_ok())
    }

    /// Packs a packet for a peer into one datagram, or into several if it must be fragmented.
    pub fn seal(&self, link: Option<IfId>, lane: Lane, packet: &[u8]) -> Vec<(Path, Vec<u8>)> {
        let (peer, mut sealed) = (self.links.iter().find(|(_, id)| Some(**id) == link), Vec::new());
        if let Some(route) = peer.and_then(|(peer, _)| self.sessions.routes.get(peer)) {
            let (size, records) =
                (route.path.payload(route.mtu), [(Content::Packet, packet)].into_iter());
            let keep = |datagram: &mut Vec<u8>| sealed.push((route.path, std::mem::take(datagram)));
            route.session.pack((lane, size), records, &mut Vec::new(), keep);
        }
        sealed
    }
}

impl<A: Family> World<A> {
    /// Creates a machine's mesh and router. `configure_machine` must follow.
    pub(super) fn start_machine(&mut self, id: RouterId) {
        let (node, seed) = (&mut self.nodes[id], self.rng.u64(..));
        let (name, keys) = (Name::new(&self.plan.routers[id].name), self.underlay.keys.clone());
        let is_transit = node.config.mesh.as_ref().is_some_and(|mesh| mesh.transit);
        let settings =
            Settings { name, port: PORT, keys, limit: node.config.limits.peers, is_transit };
        let (mesh, (sessions, links)) = (Mesh::new(self.now, settings, seed), Default::default());
        node.machine = Some(Machine { mesh, sessions, links }.into());
        node.router = Some(Router::new(self.now, node.config.clone(), seed).into());
        self.plan.routers[id].ports[1..]
            .iter()
            .for_each(|port| self.ports[*port].has_carrier = false);
    }

    /// Stops a machine's router, with a clean shutdown or as a crash.
    pub(super) fn stop_machine(&mut self, id: RouterId, is_clean: bool) {
        if let Some(machine) = self.nodes[id].machine.as_mut().filter(|_| is_clean) {
            machine.mesh.shut_down();
            self.with_router(id, Router::shut_down);
            self.poll_machine(id);
        }
        (self.nodes[id].machine, self.nodes[id].router) = (None, None);
    }

    /// Tells a machine its address, its seeds and its programs' joins.
    pub(super) fn configure_machine(&mut self, id: RouterId, local_joins: Vec<LocalJoin<A>>) {
        let (address, own) =
            (self.underlay.network.sockets[id].address, self.plan.hosts[id].address);
        let Some(machine) = &mut self.nodes[id].machine else { return };
        machine.mesh.set_addresses(vec![address], vec![address.into()]);
        machine.mesh.set_seeds(self.underlay.seeds());
        let (peer_id, settings) = (machine.mesh.id(), self.nodes[id].config.interfaces[0].clone());
        self.renumber(id, peer_id);
        let link = LinkSpec {
            local_joins,
            ..LinkSpec::new(format!("s{id}"), own, vec![own.into()], 1500, settings)
        };
        self.with_router(id, |router, now| router.set_link(now, IfId(0), Some(link)));
        self.poll_machine(id);
    }

    fn renumber(&mut self, id: RouterId, peer_id: PeerId) {
        let own = self.plan.hosts[id].address;
        self.with_router(id, |router, now| {
            router.set_addresses(now, vec![own, peer_id.address()]);
            router.set_loopback_addresses(now, vec![peer_id.address()]);
        });
    }

    /// Runs the mesh's timers, and handles its datagrams and events.
    pub(in crate::sim) fn poll_machine(&mut self, id: RouterId) {
        let Some(machine) = &mut self.nodes[id].machine else { return };
        machine.mesh.handle_timeout(self.now);
        self.flush_machine(id);
        if let Node { router: Some(router), machine: Some(machine), .. } = &mut self.nodes[id] {
            router.follow_mesh(self.now, &mut machine.mesh);
        }
        self.flush_machine(id);
        self.with_router(id, |_, _| {});
    }

    fn flush_machine(&mut self, id: RouterId) {
        let Some(machine) = &mut self.nodes[id].machine else { return };
        if let Some(sessions) = machine.mesh.poll_session_table() {
            machine.sessions = sessions;
        }
        for (path, opener) in machine.mesh.poll_openers() {
            // It opens the NAT, and goes no further.
            self.underlay.network.carry(id, path, opener.len());
            *self.underlay.bytes.entry(id).or_default() += opener.len() as u64 + OVERHEAD;
        }
        let (datagrams, dial_backs) =
            (machine.mesh.poll_datagrams(), machine.mesh.poll_dial_backs());
        self.send_datagrams(id, datagrams, false);
        self.send_datagrams(id, dial_backs, true);
        while let Some(machine) = &mut self.nodes[id].machine
            && let Some(event) = machine.mesh.poll_event()
        {
            match event {
                MeshEvent::Up(peer, name) => self.connect(id, peer, &name),
                MeshEvent::Down(peer, cause) => {
                    let Some(link) = machine.links.remove(&peer) else { continue };
                    self.note(' ', |_| format!("r{id} loses {peer}: {cause}"));
                    self.ports[self.plan.port_of(id, link)].has_carrier = false;
                    self.with_router(id, |router, now| router.set_link(now, link, None));
                }
                MeshEvent::Packet(peer, packet) => {
                    let Some(&link) = machine.links.get(&peer) else { continue };
                    self.with_router(id, |router, now| router.handle_packet(now, link, &packet));
                }
                MeshEvent::Renumbered(own) => self.renumber(id, own),
                MeshEvent::Map(map) => {
                    self.note(' ', |_| format!("r{id} has the cores {:?}", map.cores));
                    self.with_router(id, |router, now| router.set_mesh(now, &map));
                }
                MeshEvent::Flow(from, message) => {
                    self.note(' ', |_| format!("r{id} hears from {from}: {message:?}"));
                    if let Node { router: Some(router), machine: Some(machine), .. } =
                        &mut self.nodes[id]
                    {
                        router.handle_flow_message(self.now, &machine.mesh, from, &message);
                    }
                }
            }
        }
    }

    fn connect(&mut self, id: RouterId, peer: PeerId, name: &Name) {
        self.note(' ', |_| format!("r{id} has a link with {name}, which is {peer}"));
        let other = self.plan.routers.iter().position(|router| router.name == name.to_string());
        let (Some(machine), Some(other)) = (&mut self.nodes[id].machine, other) else { return };
        let own = machine.mesh.id();
        let tunnel = self.underlay.tunnels.entry([own.min(peer), own.max(peer)]);
        let tunnel = *tunnel.or_insert_with(|| self.plan.link(SegmentKind::Tunnel, &[id, other]));
        let port = self.plan.port(id, tunnel);
        self.ports.resize_with(self.plan.ports.len(), Default::default);
        self.ports[port].has_carrier = true;
        let (link, settings) =
            (self.plan.ports[port].interface, Interface::of_mesh(Some([own, peer]), Vec::new()));
        machine.links.insert(peer, link);
        self.with_router(id, |router, now| {
            router.set_link(now, link, LinkSpec::of_peer(&format!("mesh:{name}"), &settings))
        });
    }

    pub(in crate::sim) fn send_datagrams(
        &mut self,
        id: RouterId,
        outgoing: Vec<(Path, Vec<u8>)>,
        are_dial_backs: bool,
    ) {
        let carry = if are_dial_backs { Network::carry_dial_back } else { Network::carry };
        for (path, datagram) in outgoing {
            let Underlay { network, noise, lost, datagrams, bytes, wobbles, .. } =
                &mut self.underlay;
            let (is_lost, roll) = (*lost == Some(*datagrams), self.rng.u8(..100));
            *datagrams += 1;
            let carried = carry(network, id, path, datagram.len());
            for end in [id].into_iter().chain(carried.map(|(to, _)| to)) {
                *bytes.entry(end).or_default() += datagram.len() as u64 + OVERHEAD;
            }
            let Some((to, path)) = carried.filter(|_| !is_lost && roll >= *noise) else { continue };
            let delay = network
                .delay(id, to)
                .mul_f32(1.0 + if *wobbles { self.rng.f32() / 3.0 } else { 0.0 });
            for copy in 1..=1 + u32::from(roll < *noise * 2) {
                let arrival = Scheduled::Datagram(to, path, datagram.clone());
                self.schedule(self.now + delay * copy, arrival);
            }
        }
    }

    pub(in crate::sim) fn receive_datagram(&mut self, id: RouterId, path: Path, datagram: &[u8]) {
        if let Some(machine) = self.nodes[id].machine.as_mut().filter(|node| !node.opens(datagram))
        {
            // Errors are normal here: a peer has restarted, or a datagram has come twice.
            let _ = machine.mesh.handle_datagram(self.now, path, datagram);
            self.poll_machine(id);
        }
    }

    /// The machine that a full-size packet reaches over a link now, and its own end of that link.
    pub(super) fn cross(&mut self, id: RouterId, link: IfId) -> Option<(RouterId, IfId)> {
        let (machine, mut far) = (self.nodes[id].machine.as_ref()?, None);
        for (path, datagram) in machine.seal(Some(link), Lane::Data, &[0; 1400]) {
            let (to, _) = self.underlay.network.carry(id, path, datagram.len())?;
            let other = self.nodes[to].machine.as_ref().filter(|other| other.opens(&datagram))?;
            far = Some((to, *other.links.get(&machine.mesh.id())?));
        }
        far
    }
}
