//! What is measured.

use cbtd::bench::{HEADERS, LARGE, Load, MIXED, SMALL};

use crate::peers::Peer;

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
    pub load: Load,
    /// Whether this is measured as a real feed would run: nothing is pinned, and the sender sleeps
    /// between bursts. Outside a mesh, it also finishes its checksums.
    pub is_feed: bool,
    pub fan_out: usize,
    /// Whether the devices keep their default checksum and segmentation offloads.
    pub offloads: bool,
    /// Whether the sender uses `UDP_SEGMENT`. Without offloads, its kernel then puts ordinary
    /// frames on the link, several times as fast as it otherwise could.
    pub segmenting: bool,
    /// The first is ours, and the second is the one that it is compared with.
    pub peers: Vec<Peer>,
}

impl Case {
    pub fn with_groups(self, groups: usize) -> Self {
        Self { load: Load { groups, ..self.load }, ..self }
    }

    pub fn with_sizes(self, sizes: std::ops::RangeInclusive<usize>) -> Self {
        Self { load: Load { sizes, ..self.load }, ..self }
    }

    /// One flow of small frames, to eight receivers through one forwarder.
    pub fn plain() -> Self {
        Self {
            name: String::new(),
            shape: Shape::Single,
            load: Load { sizes: SMALL, groups: 1 },
            is_feed: false,
            fan_out: 8,
            offloads: true,
            segmenting: false,
            peers: vec![Peer::Cbtd, Peer::Bridge, Peer::Pnet, Peer::Smcroute, Peer::Ovs],
        }
    }
}

fn feeds() -> impl Iterator<Item = Case> {
    use Peer::{Bridge, Cbtd, CbtdBusy, CbtdOther, CbtdSolo, Testpmd};
    let small = || Case { is_feed: true, peers: vec![Cbtd, Bridge, CbtdSolo], ..Case::plain() };
    let large = || small().with_sizes(LARGE);
    let mixed = || small().with_sizes(MIXED);
    let all = [
        ("one-60", small()),
        ("one-1358", large()),
        ("market-1", mixed()),
        ("market-32", mixed().with_groups(32)),
        ("tv-200", large().with_groups(200)),
        ("rotation", small().with_groups(10_000)),
        ("chain-1358", Case { shape: Shape::Chain, ..large() }),
        ("flows16", small().with_groups(16)),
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
        is_feed: true,
        peers: vec![Cbtd, Vxlan, Peer::Tinc],
        ..plain()
    };
    let both_sizes = [
        ("fan1", one.clone()),
        ("fast-fan1", Case { segmenting: true, offloads: false, ..one }),
        ("fan8", plain()),
        ("fan32", Case { fan_out: 32, ..plain() }),
        ("flows16", plain().with_groups(16)),
        ("unmergeable", plain().with_groups(10_000)),
        ("no-offloads", Case { offloads: false, ..plain() }),
        ("chain", Case { shape: Shape::Chain, peers: vec![Cbtd, Bridge, Pnet], ..plain() }),
        ("tunnel", Case { shape: Shape::Tunnel, peers: vec![Cbtd], ..plain() }),
        ("decapsulate", Case { shape: Shape::Decapsulate, peers: vec![Cbtd], ..plain() }),
        ("mesh-plain", mesh(false)),
        ("mesh-key", mesh(true)),
    ];
    let sized = |(name, mut case): (&str, Case), sizes| {
        case.peers.extend(["fan1", "fan8", "flows16"].contains(&name).then_some(CbtdIpv6));
        case.peers.extend(CbtdOther.binary().map(|_| CbtdOther));
        let case = case.with_sizes(sizes);
        Case { name: format!("{name}-{}", case.load.mean_size() + HEADERS), ..case }
    };
    let segmenting = Case { segmenting: true, peers: vec![Cbtd, Bridge], ..plain() };
    let full = Case { peers: vec![CbtdFull, Cbtd], ..plain().with_groups(10) };
    let pairs = both_sizes
        .into_iter()
        .flat_map(|case| [SMALL, LARGE].map(|size| sized(case.clone(), size)));
    feeds()
        .chain(pairs)
        .chain([sized(("udp-segment", segmenting), LARGE), sized(("full-table", full), SMALL)])
        .chain([Case { name: "mesh-key-market".into(), ..mesh(true).with_sizes(MIXED) }])
        .collect()
}
