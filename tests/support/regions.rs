//! Two regions of a unicast network with a slow way between them, and homes behind NAT.

use std::cell::{Cell, RefCell};
use std::fs;
use std::time::Duration;

use cbtd::lab::{Impairment, Line};

use super::{End, Frame, Lan, Net, Node, Router, cbtd, finish};

/// The delay between the regions, each way.
pub const WAN_DELAY: Duration = Duration::from_millis(40);
pub const WEST: usize = 0;
pub const EAST: usize = 1;

impl Net {
    /// A [`link`](Self::link) that delays, loses and fills up.
    pub fn line(&self, a: End, b: End, impairment: Impairment) -> Line {
        let ends = [a, b].map(|(node, name, address)| {
            let device = node.run(|| Line::open_end(name)).expect("a TAP device");
            node.batch(&format!(
                "address add {address} dev {name}\nlink set {name} txqueuelen 10000"
            ));
            device
        });
        Line::start(ends, impairment).unwrap()
    }
}

/// Site N of region R is 10.R.N.0/24, with R from 1. The first site of the west is the seed.
pub struct Regions<'a> {
    net: &'a Net,
    /// Each region's unicast router. Its `wan` leads to the other.
    pub nodes: [Node; 2],
    pub wan: Line,
    counts: [Cell<u8>; 2],
    lines: RefCell<Vec<Line>>,
}

/// A LAN behind NAT. Every home is 192.168.1.0/24.
pub struct Site<'a> {
    net: &'a Net,
    pub gateway: Node,
    pub lan: Lan,
}

impl Site<'_> {
    /// A machine that is 192.168.1.HOST.
    pub fn machine(&self, name: &str, host: u8) -> Node {
        let node = self.net.node(name);
        self.lan.attach((&node, "eth0", &format!("192.168.1.{host}/24")));
        node.ip("route add default via 192.168.1.1");
        node
    }
}

impl<'a> Regions<'a> {
    pub fn new(net: &'a Net) -> Self {
        let nodes = ["west", "east"].map(|name| net.node(name));
        let delay = Impairment { delay: WAN_DELAY, ..Impairment::default() };
        let wan = net.line(
            (&nodes[WEST], "wan", "10.0.0.1/24"),
            (&nodes[EAST], "wan", "10.0.0.2/24"),
            delay,
        );
        for (node, other) in nodes.iter().zip([2, 1]) {
            node.sysctl("net.ipv4.ip_forward", "1");
            node.ip(&format!("route add 10.{other}.0.0/16 via 10.0.0.{other}"));
        }
        fs::write(net.folder().join("key"), finish(&mut cbtd("keygen")).success()).unwrap();
        Self { net, nodes, wan, counts: Default::default(), lines: RefCell::default() }
    }

    /// The next machine of a region.
    pub fn machine(&self, region: usize, name: &str) -> Node {
        self.machine_behind(region, name, Impairment::default())
    }

    /// The same, on a line of its own with this impairment.
    pub fn machine_behind(&self, region: usize, name: &str, line: Impairment) -> Node {
        let (node, count) = (self.net.node(name), &self.counts[region]);
        count.set(count.get() + 1);
        let (subnet, port) =
            (format!("10.{}.{}", region + 1, count.get()), format!("to{}", count.get()));
        let [own, gateway] = [2, 1].map(|host| format!("{subnet}.{host}/24"));
        let (near, far) = ((&node, "eth0", &*own), (&self.nodes[region], &*port, &*gateway));
        match line == Impairment::default() {
            true => self.net.link(near, far),
            false => self.lines.borrow_mut().push(self.net.line(near, far, line)),
        }
        node.ip(&format!("route add default via {subnet}.1"));
        node
    }

    /// A home behind Linux's NAT with these flags, such as `fully-random`. Its gateway has no
    /// firewall, which makes punching hardest. This needs `nft`.
    pub fn home(&self, region: usize, name: &str, flags: &str) -> Site<'a> {
        let (gateway, lan) =
            (self.machine(region, name), self.net.lan(&format!("{name}-lan"), false));
        lan.attach((&gateway, "lan", "192.168.1.1/24"));
        gateway.sysctl("net.ipv4.ip_forward", "1");
        let rules = format!(
            "add table ip nat; add chain ip nat out {{ type nat hook postrouting priority 100; }}; \
             add rule ip nat out oifname eth0 masquerade {flags}"
        );
        finish(gateway.command("nft").arg(rules)).success();
        Site { net: self.net, gateway, lan }
    }

    /// The bytes that have entered the WAN, in both directions.
    pub fn wan_bytes(&self) -> u64 {
        let sent = |node: &Node| {
            let links: serde_json::Value =
                serde_json::from_str(&node.ip("-j -s link show wan")).unwrap();
            links[0]["stats64"]["tx"]["bytes"].as_u64().unwrap()
        };
        self.nodes.iter().map(sent).sum()
    }

    /// Starts a router on the defaults, under its node's name, with these keys of `mesh` too.
    pub fn join(&self, node: &Node, keys: &str) -> Router {
        node.router(&format!(
            "mesh: {{peers: 10.1.1.2, key_file: key, name: {}, {keys}}}",
            node.name
        ))
    }
}

impl Frame {
    /// Whether it is a datagram of the mesh's data lane that holds at least this many bytes.
    pub fn is_mesh_data(&self, size: usize) -> bool {
        self.is_udp()
            && self.payload().is_some_and(|udp| udp.get(8) == Some(&0xb3) && udp.len() > size)
    }
}
