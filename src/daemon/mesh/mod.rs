//! The mesh, wired to its UDP port and to the routers: each of its links becomes an interface.

mod outsiders;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use self::outsiders::Outsiders;
use super::kernel::Interfaces;
use super::resolver::{Found, Resolver};
use super::wiring::Wiring;
use crate::config::{self, Config};
use crate::dataplane::{ControlPacket, Hint, MeshPorts};
use crate::protocol::mesh::{Mesh, MeshEvent, MeshView, Settings};
use crate::sys::io::MeshSocket;
use crate::types::{IfId, Time};
use crate::wire::mesh::{Keys, Name, PeerId, Rejection};

/// How many datagrams are read before the rest gets its turn.
const BATCH: usize = 1024;
/// The time between log lines about a wrong key.
const QUIET: Duration = Duration::from_secs(60);

pub(super) struct Meshing {
    mesh: Mesh,
    keys: Keys,
    exchange: Arc<MeshPorts>,
    resolver: Resolver,
    seeds: Vec<Found>,
    links: BTreeMap<PeerId, IfId>,
    outsiders: Outsiders,
    quiet_until: Time,
}

/// What other routers call this one: its name in the mesh, or else the machine's.
pub(super) fn router_name(config: &Config<IpAddr>) -> String {
    let host = || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
    config.mesh.as_ref().and_then(|mesh| mesh.name.clone()).unwrap_or_else(host)
}

fn settings(config: &Config<IpAddr>, own: &config::Mesh, keys: Keys) -> Settings {
    let name = Name::new(&router_name(config));
    Settings { name, port: own.port, keys, limit: config.limits.peers }
}

/// Opens the mesh's port. It comes first, since a low port needs a privilege that is about to go.
pub(super) fn bind(own: &config::Mesh) -> Result<MeshSocket> {
    let open = || MeshSocket::open(own.port);
    let is_taken = |error: &std::io::Error| error.kind() == std::io::ErrorKind::AddrInUse;
    super::late::once_free(open, is_taken).with_context(|| {
        format!("cannot listen on UDP port {} (set another with mesh.port or --port)", own.port)
    })
}

impl Meshing {
    pub fn start(
        wiring: &mut Wiring,
        interfaces: &mut Interfaces,
        (socket, keys): (MeshSocket, Keys),
        resolver: Resolver,
    ) -> Result<Self> {
        let own = wiring.config().mesh.clone().unwrap_or_default();
        let seed = getrandom::u64().context("cannot draw a random number")?;
        let mesh = Mesh::new(wiring.now(), settings(wiring.config(), &own, keys.clone()), seed);
        let exchange = MeshPorts::new(socket, keys.clone());
        interfaces.open_mesh(wiring, mesh.id(), &exchange)?;
        resolver.ask(&own);
        tracing::info!(address = %mesh.id(), port = own.port, plaintext = own.plaintext, "joining the mesh");
        let (seeds, links, outsiders, quiet_until) = Default::default();
        Ok(Self { mesh, keys, exchange, resolver, seeds, links, outsiders, quiet_until })
    }

    pub fn deadline(&self) -> Time {
        self.mesh.poll_timeout()
    }

    pub fn view(&self, now: Time) -> MeshView {
        MeshView { ceded: self.outsiders.view(), ..self.mesh.view(now, &self.seeds) }
    }

    /// Follows a reload. Returns whether the keys have changed.
    pub fn reload(&mut self, wiring: &Wiring, keys: Keys) -> bool {
        if let Some(own) = &wiring.config().mesh {
            self.mesh.set_settings(wiring.now(), settings(wiring.config(), own, keys.clone()));
            self.resolver.ask(own);
        }
        std::mem::replace(&mut self.keys, keys) != self.keys
    }

    /// Serves datagrams and timers. Returns whether more may be waiting.
    pub fn turn(&mut self, wiring: &mut Wiring, interfaces: &mut Interfaces) -> bool {
        let now = wiring.now();
        if let Some(seeds) = self.resolver.poll(self.mesh.misses_a_seed()) {
            self.mesh
                .set_seeds(seeds.iter().flat_map(|(_, found)| found.iter().flatten().copied()));
            self.seeds = seeds;
        }
        self.outsiders.follow(wiring, interfaces, &self.mesh);
        if interfaces.take_change() {
            let (addresses, prefixes) = interfaces.offer(wiring);
            self.mesh.set_addresses(addresses, prefixes);
            interfaces.yield_links(wiring, |router| self.mesh.routes_link_of(router));
        }
        while let Some(hint) = self.exchange.poll_hint() {
            match hint {
                Hint::SendError(to, trouble) => self.mesh.handle_send_error(to, trouble),
                Hint::Stranger(from, why) => self.mesh.note_stranger(now, from, why),
            }
        }
        let mut count = 0;
        for (path, datagram) in std::iter::from_fn(|| self.exchange.poll_datagram()).take(BATCH) {
            count += 1;
            if let Err(rejection) = self.mesh.handle_datagram(now, path, &datagram) {
                self.exchange.reject(rejection);
            }
        }
        self.mesh.handle_timeout(now);
        if let Some((from, why)) =
            self.mesh.strangers(now).last().filter(|_| self.quiet_until <= now)
        {
            self.quiet_until = now + QUIET;
            let (reason, sender) = (why.name(), tracing::field::display(from));
            if why == Rejection::WrongKey {
                tracing::warn!(reason, sender, "a router calls with another key");
            } else {
                tracing::warn!(reason, sender, "a router calls in another version");
            }
        }
        self.flush(wiring, interfaces);
        count == BATCH
    }

    fn flush(&mut self, wiring: &mut Wiring, interfaces: &mut Interfaces) {
        if let Some(sessions) = self.mesh.poll_session_table() {
            self.exchange.publish(sessions);
        }
        while let Some(events) = self.mesh.poll_event() {
            match events {
                MeshEvent::Up(peer, name) => {
                    self.links
                        .insert(peer, interfaces.add_peer(wiring, &self.exchange, peer, &name));
                }
                MeshEvent::Down(peer, cause) => {
                    self.exchange.disconnect(peer);
                    self.links
                        .remove(&peer)
                        .inspect(|id| interfaces.remove_peer(wiring, *id, cause));
                }
                MeshEvent::Packet(peer, packet) => {
                    if let Some(&interface) = self.links.get(&peer) {
                        wiring.deliver(
                            wiring.now(),
                            &ControlPacket { interface, sender_mac: None, packet },
                        );
                    }
                }
                MeshEvent::Renumbered(own) => {
                    tracing::info!(address = %own, "another router had this one's address in the mesh");
                    interfaces.set_mesh_id(wiring, own);
                }
                MeshEvent::Map(map) => {
                    wiring.set_mesh(&map, |peer| self.links.get(&peer).copied());
                    interfaces.set_own_routes(wiring);
                    interfaces.note_change();
                }
            }
        }
        self.send();
    }

    fn send(&mut self) {
        for (path, datagram) in self.mesh.poll_datagrams() {
            self.exchange.send(path, &datagram);
        }
        for (path, datagram) in self.mesh.poll_dial_backs() {
            // The peer asks again, and asks others too.
            let _ = MeshSocket::send_from_new_port(path, &datagram);
        }
    }

    pub fn shut_down(&mut self) {
        self.mesh.shut_down();
        self.send();
    }
}
