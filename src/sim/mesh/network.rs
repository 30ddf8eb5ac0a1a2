//! The unicast network below a mesh: regions, line rates, kinds of NAT, narrow paths and partitions.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;

use crate::wire::mesh::Path;

pub const PORT: u16 = 2189;
/// Where dial-backs come from. No NAT gives this port out.
const OTHER_PORT: u16 = 9999;
pub const REGIONS: usize = 5;
/// The rate of a slow line, in bits a second.
const SLOW_RATE: u64 = 256_000;

/// One machine's attachment to the network.
pub struct Socket {
    pub address: IpAddr,
    pub nat: Option<usize>,
    pub region: usize,
    /// The delay from the machine to the middle of its region.
    delay: Duration,
    /// The rate of its line in bits a second, if that is slow enough to matter.
    pub rate: Option<u64>,
    pub mtu: u16,
    /// Only machines on one side of a partition reach each other.
    pub side: bool,
}

/// Only a destination that a machine has sent to may answer it.
pub struct Nat {
    address: IpAddr,
    /// Whether each destination gets another port, so that the NAT cannot be punched.
    is_symmetric: bool,
    ports: BTreeMap<(usize, Option<SocketAddr>), u16>,
    owners: BTreeMap<(u16, SocketAddr), usize>,
}

#[derive(Default)]
pub struct Network {
    pub sockets: Vec<Socket>,
    /// Two machines that do not reach each other.
    pub cut: Option<[usize; 2]>,
    nats: Vec<Nat>,
    /// Where each region lies on a plane, in milliseconds.
    regions: [[f32; 2]; REGIONS],
    /// The machine that has each address, behind a NAT or in public.
    owners: BTreeMap<(Option<usize>, IpAddr), usize>,
    serial: u32,
    rng: Rng,
}

impl Network {
    /// The first `open` machines have no NAT before them.
    pub fn draw(rng: &mut Rng, count: usize, open: usize) -> Self {
        let mut network = Self { rng: rng.fork(), ..Self::default() };
        // Regions lie on a circle, 20 to 90 ms apart.
        let radius = 25.0 + rng.f32() * 20.0;
        for (place, region) in (0_u8..).zip(&mut network.regions) {
            let angle =
                (f32::from(place) + rng.f32() * 0.3) * std::f32::consts::TAU / REGIONS as f32;
            *region = [radius * angle.cos(), radius * angle.sin()];
        }
        let (used, mut region) = (if count > 16 { REGIONS } else { rng.usize(1..=REGIONS) }, 0);
        for id in 0..count {
            let is_new_nat = id == open || id > open && rng.bool();
            if is_new_nat {
                let (address, (ports, owners)) = (network.new_address(100), Default::default());
                network.nats.push(Nat { address, is_symmetric: rng.u8(..3) == 0, ports, owners });
            }
            if id < open || is_new_nat {
                region = rng.usize(..used);
            }
            network.sockets.push(Socket {
                address: Ipv4Addr::UNSPECIFIED.into(),
                nat: network.nats.len().checked_sub(1),
                region,
                delay: Duration::from_micros(rng.u64(50..250)),
                rate: (rng.u8(..8) == 0).then_some(SLOW_RATE),
                mtu: [1500, 1500, 1450, 1300][rng.usize(..4)],
                side: false,
            });
            network.readdress(id);
        }
        network
    }

    /// The delay of the direct path between two machines.
    pub fn delay(&self, a: usize, b: usize) -> Duration {
        let [a, b] = [a, b].map(|id| &self.sockets[id]);
        let [[x, y], [far_x, far_y]] = [a, b].map(|socket| self.regions[socket.region]);
        a.delay + b.delay + Duration::from_micros(((x - far_x).hypot(y - far_y) * 1000.0) as u64)
    }

    /// Whether two machines can have a link, if need be by punching.
    pub fn can_link(&self, a: usize, b: usize) -> bool {
        let nats = self.sockets[a].nat.zip(self.sockets[b].nat);
        nats.is_none_or(|(a, b)| a == b || !self.nats[a].is_symmetric && !self.nats[b].is_symmetric)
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

    fn nat_at(&self, address: IpAddr) -> Option<usize> {
        self.nats.binary_search_by_key(&address, |nat| nat.address).ok()
    }

    /// Like [`carry`](Self::carry), but from a port that no NAT has a mapping for.
    pub fn carry_dial_back(
        &mut self,
        from: usize,
        path: Path,
        length: usize,
    ) -> Option<(usize, Path)> {
        let is_at_nat = self.nat_at(path.remote.ip()).is_some();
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
            let key = (from, nat.is_symmetric.then_some(to));
            if !nat.ports.contains_key(&key) {
                let is_free = |port: &u16| nat.ports.values().all(|taken| taken != port);
                let port = std::iter::repeat_with(|| self.rng.u16(10_000..)).find(is_free);
                nat.ports.insert(key, port.unwrap_or(0));
            }
            let port = nat.ports[&key];
            nat.owners.insert((port, to), from);
            source = SocketAddr::new(nat.address, port);
        }
        let inside = || {
            let index = self.nat_at(to.ip())?;
            self.nats[index]
                .owners
                .get(&(to.port(), source))
                .copied()
                .filter(|_| sender.nat != Some(index))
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
