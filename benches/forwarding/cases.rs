//! What is measured.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::ops::RangeInclusive;

use crate::peers::Peer;

/// The UDP payloads of 60-byte and 1358-byte frames.
const SMALL: usize = 18;
const LARGE: usize = 1316;
/// The payloads of market data.
const MIXED: RangeInclusive<usize> = 100..=600;
/// Ethernet, IP and UDP.
pub const HEADERS: usize = 42;
pub const PORT: u16 = 5000;

/// What lies between the sender and the receivers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// One forwarder.
    Single,
    /// One router, on the fast timers, whose trees hang from an idle core.
    Leaf,
    /// Three in a row. The core is in the middle.
    Chain,
    /// The sender's DR encapsulates, and the core decapsulates.
    Tunnel,
    /// The sender itself sends IP-in-IP to the core.
    Decapsulate,
    /// A unicast network. The sender's machine and each receiver's has a forwarder of its own.
    Mesh { is_encrypted: bool },
}

#[derive(Clone)]
pub struct Case {
    pub name: String,
    pub shape: Shape,
    pub payload: usize,
    /// Whether payloads have any size from [`MIXED`], of which `payload` is then the mean.
    pub is_mixed: bool,
    /// Whether this is measured as a real feed would run: nothing is pinned, and the sender finishes
    /// its checksums and sleeps between bursts.
    pub is_feed: bool,
    pub fan_out: usize,
    /// One flow to each group, in rotation.
    pub groups: usize,
    /// Whether the devices keep their default checksum and segmentation offloads.
    pub offloads: bool,
    /// Whether the sender uses `UDP_SEGMENT`. Without offloads, its kernel then puts ordinary
    /// frames on the link, several times as fast as it otherwise could.
    pub segmenting: bool,
    /// The first is ours, and the second is the one that it is compared with.
    pub peers: Vec<Peer>,
}

/// The `index`th group of any case.
pub fn destination(index: usize) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::from_bits(0xef01_0001 + index as u32), PORT)
}

/// The same destination in IPv6: ff05:: and its four bytes.
pub fn in_family(to: SocketAddrV4, is_v6: bool) -> SocketAddr {
    let group = Ipv6Addr::from_bits(0xff05 << 112 | u128::from(to.ip().to_bits()));
    if is_v6 { (group, to.port()).into() } else { to.into() }
}

impl Case {
    /// The payload's size in the datagram with this number.
    pub fn size(&self, number: usize) -> usize {
        match self.is_mixed {
            true => fastrand::Rng::with_seed(number as u64).usize(MIXED),
            false => self.payload,
        }
    }

    /// One flow of small frames, to eight receivers through one forwarder.
    pub fn plain() -> Self {
        Self {
            name: String::new(),
            shape: Shape::Single,
            payload: SMALL,
            is_mixed: false,
            is_feed: false,
            fan_out: 8,
            groups: 1,
            offloads: true,
            segmenting: false,
            peers: vec![Peer::Cbtd, Peer::Bridge, Peer::Pnet, Peer::Smcroute, Peer::Ovs],
        }
    }
}

fn feeds() -> impl Iterator<Item = Case> {
    use Peer::{Bridge, Cbtd, CbtdBusy, CbtdOther, CbtdSolo, Testpmd};
    let small = || Case { is_feed: true, peers: vec![Cbtd, Bridge, CbtdSolo], ..Case::plain() };
    let large = || Case { payload: LARGE, ..small() };
    let mixed = || Case { payload: (MIXED.start() + MIXED.end()) / 2, is_mixed: true, ..small() };
    let all = [
        ("one-60", small()),
        ("one-1358", large()),
        ("market-1", mixed()),
        ("market-32", Case { groups: 32, ..mixed() }),
        ("tv-200", Case { groups: 200, ..large() }),
        ("rotation", Case { groups: 10_000, ..small() }),
        ("chain-1358", Case { shape: Shape::Chain, ..large() }),
        ("flows16", Case { groups: 16, ..small() }),
        ("hop", Case { fan_out: 1, peers: vec![CbtdBusy, Testpmd, Cbtd, Bridge], ..small() }),
    ];
    all.into_iter().map(|(name, mut case)| {
        case.peers.extend(CbtdOther.binary().map(|_| CbtdOther));
        Case { name: format!("feed-{name}"), ..case }
    })
}

pub fn all() -> Vec<Case> {
    use Peer::{Bridge, Cbtd, CbtdFull, CbtdIpv6, CbtdOther, Ovs, Pnet, Smcroute, Testpmd, Vxlan};
    let plain = Case::plain;
    let peers = vec![Cbtd, Testpmd, Bridge, Pnet, Smcroute, Ovs];
    let one = Case { fan_out: 1, peers, ..plain() };
    let mesh = |is_encrypted| Case {
        shape: Shape::Mesh { is_encrypted },
        fan_out: 4,
        peers: vec![Cbtd, Vxlan],
        ..plain()
    };
    let both_sizes = [
        ("fan1", one.clone()),
        ("fast-fan1", Case { segmenting: true, offloads: false, ..one }),
        ("fan8", plain()),
        ("fan32", Case { fan_out: 32, ..plain() }),
        ("flows16", Case { groups: 16, ..plain() }),
        ("unmergeable", Case { groups: 10_000, ..plain() }),
        ("no-offloads", Case { offloads: false, ..plain() }),
        ("chain", Case { shape: Shape::Chain, peers: vec![Cbtd, Bridge, Pnet], ..plain() }),
        ("tunnel", Case { shape: Shape::Tunnel, peers: vec![Cbtd], ..plain() }),
        ("decapsulate", Case { shape: Shape::Decapsulate, peers: vec![Cbtd], ..plain() }),
        ("mesh-plain", mesh(false)),
        ("mesh-key", mesh(true)),
    ];
    let sized = |(name, mut case): (&str, Case), payload| {
        case.peers.extend(["fan1", "fan8", "flows16"].contains(&name).then_some(CbtdIpv6));
        case.peers.extend(CbtdOther.binary().map(|_| CbtdOther));
        Case { name: format!("{name}-{}", payload + HEADERS), payload, ..case }
    };
    let segmenting = Case { segmenting: true, peers: vec![Cbtd, Bridge], ..plain() };
    let full = Case { groups: 10, peers: vec![CbtdFull, Cbtd], ..plain() };
    let pairs = both_sizes
        .into_iter()
        .flat_map(|case| [SMALL, LARGE].map(|size| sized(case.clone(), size)));
    feeds()
        .chain(pairs)
        .chain([sized(("udp-segment", segmenting), LARGE), sized(("full-table", full), SMALL)])
        .collect()
}
