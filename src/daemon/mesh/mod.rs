//! Drives the mesh protocol over its UDP port, and turns each of its links into an interface.

mod external_drs;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::Type;

use self::external_drs::ExternalDrs;
use super::kernel::Interfaces;
use super::resolver::{Resolved, Resolver};
use super::restart::{Checkpoint, Inherited};
use super::wiring::Wiring;
use crate::config::{self, Config};
use crate::dataplane::{ControlPacket, MeshDiagnostic, MeshPorts};
use crate::protocol::mesh::{Mesh, MeshEvent, MeshView, Settings};
use crate::sys::io::MeshSocket;
use crate::types::{IfId, Time};
use crate::wire::mesh::{Keys, Name, PeerId, Rejection};

/// How many datagrams are read before the control thread's other work.
const BATCH: usize = 1024;
/// The time between log lines about a wrong key.
const LOG_INTERVAL: Duration = Duration::from_secs(60);
/// How long the peers from before a restart are dialled.
const REJOIN_TIME: Duration = Duration::from_secs(5);

pub(super) struct MeshDriver {
    mesh: Mesh,
    keys: Keys,
    ports: Arc<MeshPorts>,
    resolver: Resolver,
    seeds: Vec<Resolved>,
    /// The peers from before a restart, and until when they count as seeds. They need no name
    /// service, and one of them will do while the configured peers are down.
    former_peers: Option<(Vec<SocketAddr>, Time)>,
    links: BTreeMap<PeerId, IfId>,
    external_drs: ExternalDrs,
    quiet_until: Time,
}

/// What other routers call this one: its name in the mesh, or else the machine's.
pub(super) fn router_name(config: &Config<IpAddr>) -> String {
    let host = || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
    config.mesh.as_ref().and_then(|mesh| mesh.name.clone()).unwrap_or_else(host)
}

fn seed_names(config: &Config<IpAddr>) -> Vec<String> {
    config.mesh.iter().flat_map(|mesh| &mesh.peers).map(ToString::to_string).collect()
}

fn settings(config: &Config<IpAddr>, section: &config::Mesh, keys: Keys) -> Settings {
    let name = Name::new(&router_name(config));
    Settings {
        name,
        port: section.port,
        keys,
        limit: config.limits.peers,
        is_transit: section.transit,
    }
}

/// Opens the mesh's port. Call it before privileges are dropped, since a low port needs one.
pub(super) fn bind(section: &config::Mesh, inherited: &mut Inherited) -> Result<MeshSocket> {
    let mut lane = || inherited.socket(Type::DGRAM, |local| local.port() == section.port);
    if let [Some(control), Some(data)] = [lane(), lane()] {
        return Ok(MeshSocket::adopt([control, data], section.over.is_some())?);
    }
    let open = || MeshSocket::open(section.port, section.over.is_some());
    let is_taken = |error: &std::io::Error| error.kind() == std::io::ErrorKind::AddrInUse;
    super::bind::while_in_use(open, is_taken).with_context(|| {
        format!("cannot listen on UDP port {} (set another with mesh.port or --port)", section.port)
    })
}

impl MeshDriver {
    pub fn start(
        wiring: &mut Wiring,
        interfaces: &mut Interfaces,
        (socket, keys): (MeshSocket, Keys),
        resolver: Resolver,
        checkpoint: &Checkpoint,
    ) -> Result<Self> {
        let section = wiring.config().mesh.clone().unwrap_or_default();
        let seed = getrandom::u64().context("cannot draw a random number")?;
        let mesh = Mesh::new(wiring.now(), settings(wiring.config(), &section, keys.clone()), seed);
        let ports = MeshPorts::new(socket, keys.clone()).context("cannot open the mesh's port")?;
        ports.set_repair(section.repair);
        interfaces.open_mesh(wiring, mesh.id(), &ports)?;
        resolver.set_peers(&section);
        tracing::info!(address = %mesh.id(), port = section.port, plaintext = section.key_file.is_none(), over = section.over, "joining the mesh");
        let (seeds, links, external_drs, quiet_until) = Default::default();
        let former_peers = (checkpoint.seeds == seed_names(wiring.config()))
            .then(|| (checkpoint.peers.clone(), wiring.now() + REJOIN_TIME));
        let mut driver = Self {
            mesh,
            keys,
            ports,
            resolver,
            seeds,
            former_peers,
            links,
            external_drs,
            quiet_until,
        };
        driver.set_seeds();
        Ok(driver)
    }

    fn set_seeds(&mut self) {
        let resolved = self.seeds.iter().flat_map(|(_, addresses)| addresses.iter().flatten());
        let former = self.former_peers.iter().flat_map(|(endpoints, _)| endpoints);
        self.mesh.set_seeds(resolved.chain(former).copied());
    }

    /// The configured peers, and the endpoints of the links.
    pub fn peers(&self, wiring: &Wiring) -> (Vec<String>, Vec<SocketAddr>) {
        (seed_names(wiring.config()), self.mesh.endpoints().collect())
    }

    /// Whether the router has no link, although a configured peer may be another machine.
    pub fn is_cut_off(&self, wiring: &Wiring) -> bool {
        let is_own = |(_, addresses): &Resolved| {
            let is_own = |to: &SocketAddr| self.mesh.is_own_seed(wiring.now(), *to);
            addresses.as_ref().is_ok_and(|addresses| addresses.iter().all(is_own))
        };
        let is_resolved = self.seeds.len() == seed_names(wiring.config()).len();
        self.links.is_empty() && !(is_resolved && self.seeds.iter().all(is_own))
    }

    pub fn deadline(&self, wiring: &Wiring) -> Time {
        self.mesh.poll_timeout().min(wiring.mesh_deadline())
    }

    pub fn view(&self, now: Time) -> MeshView {
        let mut view = self.mesh.view(now, &self.seeds);
        view.routers.iter_mut().for_each(|peer| peer.health = self.ports.health(peer.id));
        MeshView { ceded: self.external_drs.view(), ..view }
    }

    /// Follows a reload. Returns whether the keys have changed.
    pub fn reload(&mut self, wiring: &Wiring, keys: Keys) -> bool {
        if let Some(section) = &wiring.config().mesh {
            self.mesh.set_settings(wiring.now(), settings(wiring.config(), section, keys.clone()));
            self.resolver.set_peers(section);
            self.ports.set_repair(section.repair);
        }
        std::mem::replace(&mut self.keys, keys) != self.keys
    }

    /// Serves datagrams and timers. Returns whether more may be waiting.
    pub fn turn(&mut self, wiring: &mut Wiring, interfaces: &mut Interfaces) -> bool {
        let now = wiring.now();
        if let Some(seeds) = self.resolver.poll(self.mesh.misses_a_seed()) {
            self.seeds = seeds;
            self.set_seeds();
        }
        if self.former_peers.take_if(|(_, until)| *until <= now).is_some() {
            self.set_seeds();
        }
        self.external_drs.follow(wiring, interfaces, &self.mesh);
        if interfaces.take_change() {
            self.ports.set_device(interfaces.vpn(wiring.config()).map(|device| device.index));
            let (addresses, prefixes) = interfaces.advertisement(wiring);
            self.mesh.set_addresses(addresses, prefixes);
            if wiring.config().over().is_some() {
                interfaces.set_aliases(self.mesh.aliases());
            }
            interfaces.yield_links(wiring, |router| self.mesh.routes_link_of(router));
        }
        while let Some(diagnostic) = self.ports.poll_diagnostic() {
            match diagnostic {
                MeshDiagnostic::SendError(to, cause) => self.mesh.handle_send_error(to, cause),
                MeshDiagnostic::HandshakeRejected(from, rejection) => {
                    self.mesh.note_rejected_sender(now, from, rejection)
                }
            }
        }
        while let Some((peer, condition)) = self.ports.poll_condition() {
            if let Some(name) = self.mesh.set_condition(now, peer, condition) {
                match condition.is_silent {
                    true => tracing::info!(peer = %name, "a peer's data has broken off"),
                    false => tracing::info!(peer = %name, "a peer is heard again"),
                }
            }
        }
        let mut count = 0;
        for (path, datagram) in std::iter::from_fn(|| self.ports.poll_datagram()).take(BATCH) {
            count += 1;
            if let Err(rejection) = self.mesh.handle_datagram(now, path, &datagram) {
                self.ports.reject(rejection);
            }
        }
        self.mesh.handle_timeout(now);
        if let Some((from, rejection)) =
            self.mesh.rejected_senders(now).last().filter(|_| self.quiet_until <= now)
        {
            self.quiet_until = now + LOG_INTERVAL;
            let (reason, sender) = (rejection.name(), tracing::field::display(from));
            if rejection == Rejection::WrongKey {
                tracing::warn!(reason, sender, "a router calls with another key");
            } else {
                tracing::warn!(reason, sender, "a router calls in another version");
            }
        }
        self.flush(wiring, interfaces);
        wiring.follow_mesh(wiring.now(), &mut self.mesh);
        self.flush(wiring, interfaces);
        count == BATCH
    }

    fn flush(&mut self, wiring: &mut Wiring, interfaces: &mut Interfaces) {
        if let Some(sessions) = self.mesh.poll_session_table() {
            self.ports.publish(sessions);
        }
        let mut has_new_routes = false;
        while let Some(event) = self.mesh.poll_event() {
            has_new_routes |=
                matches!(event, MeshEvent::Up(..) | MeshEvent::Down(..) | MeshEvent::Map(_));
            match event {
                MeshEvent::Up(peer, name) => {
                    let id = interfaces.add_peer(wiring, &self.ports, peer, &name);
                    self.links.insert(peer, id);
                }
                MeshEvent::Down(peer, cause) => {
                    self.ports.disconnect(peer);
                    if let Some(id) = self.links.remove(&peer) {
                        interfaces.remove_peer(wiring, id, cause);
                    }
                }
                MeshEvent::Packet(peer, packet) => {
                    if let Some(&interface) = self.links.get(&peer) {
                        let control = ControlPacket { interface, sender_mac: None, packet };
                        wiring.deliver(wiring.now(), &control);
                    }
                }
                MeshEvent::Flow(from, message) => {
                    wiring.handle_flow_message(&self.mesh, from, &message)
                }
                MeshEvent::Renumbered(id) => {
                    tracing::info!(address = %id, "another router had this one's address in the mesh");
                    interfaces.set_mesh_id(wiring, id);
                }
                MeshEvent::Map(map) => {
                    wiring.set_mesh(&map);
                    interfaces.note_change();
                }
            }
        }
        if has_new_routes {
            interfaces.set_own_routes(wiring);
        }
        self.send();
    }

    fn send(&mut self) {
        for (path, datagram) in self.mesh.poll_openers() {
            self.ports.send_opener(path, &datagram);
        }
        for (path, datagram) in self.mesh.poll_datagrams() {
            self.ports.send(path, &datagram);
        }
        for (path, datagram) in self.mesh.poll_dial_backs() {
            self.ports.send_dial_back(path, &datagram);
        }
    }

    pub fn shut_down(&mut self) {
        self.mesh.shut_down();
        self.send();
    }
}
