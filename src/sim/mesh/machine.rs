//! One machine of a mesh: its [`Mesh`] and its [`Router`], wired as the daemon wires them.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use super::network::PORT;
use crate::config::{self, Config, Interface, InterfaceType, Pattern};
use crate::protocol::mesh::{Mesh, News, Settings};
use crate::protocol::{Event, LinkSpec, LocalJoin, Router};
use crate::types::{Address, IfId, Time};
use crate::wire::mesh::{Content, Envelope, Keys, Kind, Lane, Name, Path, PeerId, Switchboard};

/// The interface of the machine's programs.
pub const PROGRAMS: IfId = IfId(0);

pub struct Machine {
    pub mesh: Mesh,
    pub router: Router,
    pub board: Switchboard,
    /// Its address on the network.
    address: Ipv4Addr,
    /// The peer that each interface leads to.
    pub links: BTreeMap<IfId, PeerId>,
}

impl Machine {
    pub fn new(now: Time, name: &str, keys: Keys, seed: u64) -> Self {
        let config = Config::for_mesh(config::Mesh::default(), []);
        let settings =
            Settings { name: Name::new(name), port: PORT, keys, limit: config.limits.peers };
        let (mesh, router) =
            (Mesh::new(now, settings, seed), Router::new(now, config.only(), seed));
        let (board, links) = Default::default();
        Self { mesh, router, board, address: Ipv4Addr::UNSPECIFIED, links }
    }

    /// Sets its address, and what its programs have joined.
    pub fn furnish(&mut self, now: Time, address: IpAddr, local_joins: Vec<LocalJoin>) {
        let own = Ipv4Addr::of(address).expect("the network is IPv4");
        self.address = own;
        self.mesh.set_surroundings(vec![address], vec![address.into()]);
        self.set_addresses(now);
        let name = Pattern::literal("eth0").expect("it is a name");
        let settings = Interface { kind: InterfaceType::Local, ..Interface::new(name) };
        let link = LinkSpec::new("eth0".into(), own, vec![own.into()], 1500, settings);
        self.router.set_link(now, PROGRAMS, Some(LinkSpec { local_joins, ..link }));
    }

    fn set_addresses(&mut self, now: Time) {
        let of_mesh = self.mesh.id().address();
        self.router.set_addresses(now, vec![self.address, of_mesh]);
        self.router.set_loopback_addresses(now, vec![of_mesh]);
    }

    pub fn deadline(&self) -> Time {
        self.mesh.poll_timeout().min(self.router.poll_timeout())
    }

    /// Opens a datagram of the data lane, as the data plane would. Returns the link that it came by.
    pub fn open(&self, datagram: &[u8]) -> Option<IfId> {
        let envelope =
            Envelope::parse(datagram).ok().filter(|one| one.kind == Kind::Lane(Lane::Data))?;
        let (peer, session) = self.board.indexes.get(&envelope.index)?.as_ref()?;
        session.open(datagram, &mut Vec::new()).ok()?;
        self.links.iter().find(|(_, other)| *other == peer).map(|(id, _)| *id)
    }

    /// One datagram for a peer, with one record in it, or several if it must be cut.
    pub fn seal(&self, link: IfId, lane: Lane, packet: &[u8]) -> Vec<(Path, Vec<u8>)> {
        let (way, mut all) =
            (self.links.get(&link).and_then(|peer| self.board.ways.get(peer)), Vec::new());
        if let Some(way) = way {
            let (size, records) =
                (way.path.payload(way.mtu), [(Content::Packet, packet)].into_iter());
            way.session.pack((lane, size), records, &mut Vec::new(), |one| {
                all.push((way.path, std::mem::take(one)))
            });
        }
        all
    }

    /// Acts on timers and news. Returns the datagrams to send, and gives `tell` what has happened.
    pub fn turn(
        &mut self,
        now: Time,
        mut tell: impl FnMut(&dyn Fn() -> String),
    ) -> Vec<(Path, Vec<u8>)> {
        self.mesh.handle_timeout(now);
        if let Some(board) = self.mesh.poll_switchboard() {
            self.board = board;
        }
        let mut datagrams = self.mesh.poll_datagrams();
        while let Some(news) = self.mesh.poll_news() {
            let link_of =
                |peer| self.links.iter().find(|(_, other)| **other == peer).map(|(id, _)| *id);
            match news {
                News::Up(peer, name) => {
                    tell(&|| format!("has a link with {name}, which is {peer}"));
                    let id = (1..)
                        .map(IfId)
                        .find(|id| !self.links.contains_key(id))
                        .expect("there are enough");
                    let settings = Interface::of_mesh(Some([self.mesh.id(), peer]), Vec::new());
                    self.router.set_link(
                        now,
                        id,
                        LinkSpec::of_peer(&format!("mesh:{name}"), &settings),
                    );
                    self.links.insert(id, peer);
                }
                News::Down(peer, cause) => {
                    tell(&|| format!("loses {peer}: {cause}"));
                    if let Some(id) = link_of(peer) {
                        self.router.set_link(now, id, None);
                        self.links.remove(&id);
                        // Before its id goes to another.
                        self.flush(&mut datagrams);
                    }
                }
                News::Packet(peer, packet) => link_of(peer)
                    .into_iter()
                    .for_each(|id| self.router.handle_packet(now, id, &packet)),
                News::Renumbered(own) => {
                    tell(&|| format!("is {own} from now on"));
                    self.set_addresses(now);
                }
                News::Map(map) => {
                    let cores =
                        || map.cores.iter().map(PeerId::to_string).collect::<Vec<_>>().join(" ");
                    tell(&|| {
                        format!("knows {} machines, and the cores {}", map.machines.len(), cores())
                    });
                    self.router.set_mesh(now, &map, link_of);
                }
            }
        }
        self.router.handle_timeout(now);
        while let Some(Event { kind, cause, tree, address, .. }) = self.router.poll_event() {
            let address = address.map(|one| format!(" at {one}")).unwrap_or_default();
            tree.inspect(|tree| tell(&|| format!("{tree}: {kind:?}{address}: {cause}")));
        }
        self.flush(&mut datagrams);
        datagrams
    }

    fn flush(&mut self, datagrams: &mut Vec<(Path, Vec<u8>)>) {
        while let Some(one) = self.router.poll_transmit() {
            datagrams.extend(
                one.interface.into_iter().flat_map(|id| self.seal(id, Lane::Control, &one.packet)),
            );
        }
    }
}
