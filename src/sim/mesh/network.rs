//! The unicast network below a mesh: addresses, NAT, narrow paths and partitions.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;

use crate::wire::mesh::Path;

pub const PORT: u16 = 2189;
/// Where dial-backs come from. No NAT gives this port out.
const OTHER_PORT: u16 = 9999;

/// One machine's attachment to the network.
pub struct Socket {
    pub address: IpAddr,
    pub nat: Option<usize>,
    /// The delay from the machine to the middle of the network.
    pub delay: Duration,
    pub mtu: u16,
    /// Only machines on one side of a partition reach each other.
    pub side: bool,
}

/// A symmetric NAT: each destination gets another random port, and only it may answer there.
pub struct Nat {
    address: IpAddr,
    ports: BTreeMap<(usize, SocketAddr), u16>,
    owners: BTreeMap<(u16, SocketAddr), usize>,
}

#[derive(Default)]
pub struct Network {
    pub sockets: Vec<Socket>,
    /// Two machines that do not reach each other.
    pub cut: Option<[usize; 2]>,
    nats: Vec<Nat>,
    /// The machine that has each address, behind a NAT or in public.
    owners: BTreeMap<(Option<usize>, IpAddr), usize>,
    serial: u32,
    rng: Rng,
}

impl Network {
    /// The first `open` machines have no NAT before them.
    pub fn draw(rng: &mut Rng, count: usize, open: usize) -> Self {
        let mut network = Self { rng: rng.fork(), ..Self::default() };
        for id in 0..count {
            if id == open || id > open && rng.bool() {
                let (address, (ports, owners)) = (network.new_address(100), Default::default());
                network.nats.push(Nat { address, ports, owners });
            }
            network.sockets.push(Socket {
                address: Ipv4Addr::UNSPECIFIED.into(),
                nat: network.nats.len().checked_sub(1),
                delay: Duration::from_micros(rng.u64(100..40_000)),
                mtu: [1500, 1500, 1450, 1300][rng.usize(..4)],
                side: false,
            });
            network.readdress(id);
        }
        network
    }

    fn new_address(&mut self, first: u32) -> IpAddr {
        self.serial += 1;
        Ipv4Addr::from_bits(first << 24 | self.serial).into()
    }

    /// Gives a machine an address that nobody has had.
    pub fn readdress(&mut self, id: usize) {
        let Socket { address, nat, .. } = self.sockets[id];
        self.owners.remove(&(nat, address));
        self.sockets[id].address = self.new_address(if nat.is_some() { 10 } else { 100 });
        self.owners.insert((nat, self.sockets[id].address), id);
        nat.inspect(|nat| self.nats[*nat].forget(|owner| owner == id));
    }

    /// Every NAT forgets its mappings.
    pub fn restart_nats(&mut self) {
        self.nats.iter_mut().for_each(|nat| nat.forget(|_| true));
    }

    /// Puts each machine on a side. Those behind one NAT stay together.
    pub fn split(&mut self, rng: &mut Rng) {
        let nats: Vec<_> = self.nats.iter().map(|_| rng.bool()).collect();
        self.sockets.iter_mut().for_each(|socket| {
            socket.side = socket.nat.map_or_else(|| rng.bool(), |nat| nats[nat])
        });
    }

    /// Like [`carry`](Self::carry), but from a port that no NAT has a mapping for.
    pub fn carry_dial_back(
        &mut self,
        from: usize,
        path: Path,
        length: usize,
    ) -> Option<(usize, Path)> {
        let is_at_nat = self.nats.iter().any(|nat| nat.address == path.remote.ip());
        let (id, mut path) = self.carry(from, path, length).filter(|_| !is_at_nat)?;
        path.remote.set_port(OTHER_PORT);
        Some((id, path))
    }

    /// Who gets a datagram of this length, and the path that it seems to have come by.
    pub fn carry(&mut self, from: usize, path: Path, length: usize) -> Option<(usize, Path)> {
        let (sender, to) = (&self.sockets[from], path.remote);
        let mut source = SocketAddr::new(sender.address, PORT);
        let at = |nat| self.owners.get(&(nat, to.ip())).copied().filter(|_| to.port() == PORT);
        let near = sender.nat.and_then(|nat| at(Some(nat)));
        if let (Some(index), None) = (sender.nat, near) {
            let nat = &mut self.nats[index];
            let port = *nat.ports.entry((from, to)).or_insert_with(|| {
                std::iter::repeat_with(|| self.rng.u16(10_000..))
                    .find(|port| !nat.owners.contains_key(&(*port, to)))
                    .unwrap_or(0)
            });
            nat.owners.insert((port, to), from);
            source = SocketAddr::new(nat.address, port);
        }
        let inside = || {
            let (index, nat) =
                self.nats.iter().enumerate().find(|(_, nat)| nat.address == to.ip())?;
            nat.owners.get(&(to.port(), source)).copied().filter(|_| sender.nat != Some(index))
        };
        let id = near.or_else(|| at(None)).or_else(inside)?;
        let receiver = &self.sockets[id];
        let passes = path.local.is_none_or(|own| own == sender.address)
            && ![Some([from, id]), Some([id, from])].contains(&self.cut)
            && sender.side == receiver.side
            && length <= path.payload(sender.mtu.min(receiver.mtu));
        passes.then_some((id, Path { remote: source, local: Some(receiver.address) }))
    }
}

impl Nat {
    fn forget(&mut self, is_affected: impl Fn(usize) -> bool) {
        self.ports.retain(|(owner, _), _| !is_affected(*owner));
        self.owners.retain(|_, owner| !is_affected(*owner));
    }
}
