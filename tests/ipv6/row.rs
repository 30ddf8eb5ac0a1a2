//! The network of most tests, and what they ask of its routers.

use serde_json::Value;

use crate::support::{Frame, Net, Node, Router, wait_until};

pub const CORE: &str = "fd00::3";
/// The largest datagram that fits MTU 1500.
pub const FULL: usize = 1452;

/// A configuration with one core, and timers that do not fire by themselves.
pub fn config(interfaces: &str) -> String {
    format!(
        "ipv6: true\ninterfaces: [{interfaces}]\ntimers: {{holdtime: 500ms}}\n\
         cores: [{{groups: ff00::/8, address: '{CORE}'}}]"
    )
}

pub fn usual() -> String {
    config("{name: 'eth*'}")
}

/// Three routers in a row, each with a host, and no IPv4 address anywhere.
///
/// Host N is fd01:N::2. Router N is fe80::N towards the others, which is what the routes name.
pub struct Row {
    pub hosts: [Node; 3],
    pub nodes: [Node; 3],
}

impl Row {
    pub fn new(net: &Net) -> Self {
        let [hosts, nodes] =
            ["h", "r"].map(|kind| [1, 2, 3].map(|n| net.node_with_ipv6(&format!("{kind}{n}"))));
        for (n, (host, node)) in (1..).zip(hosts.iter().zip(&nodes)) {
            node.sysctl("net.ipv6.conf.all.forwarding", "1");
            net.link(
                (node, "eth0", &format!("fd01:{n}::1/64")),
                (host, "eth0", &format!("fd01:{n}::2/64")),
            );
            host.ip(&format!("route add default via fd01:{n}::1"));
        }
        let [r1, r2, r3] = &nodes;
        net.link((r1, "eth2", "fe80::1/64"), (r2, "eth1", "fe80::2/64"));
        net.link((r2, "eth3", "fe80::2/64"), (r3, "eth2", "fe80::3/64"));
        r1.ip("route add default via fe80::2 dev eth2");
        r2.ip("route add fd01:1::/64 via fe80::1 dev eth1");
        r2.ip("route add default via fe80::3 dev eth3");
        r3.ip("route add default via fe80::2 dev eth2");
        Self { hosts, nodes }
    }

    /// Starts the routers with the third as the core, and waits for their elections.
    pub fn start(&self, configs: [&str; 3]) -> [Router; 3] {
        self.nodes[2].ip(&format!("address add {CORE}/128 dev lo"));
        let routers = [0, 1, 2].map(|index| self.nodes[index].router(configs[index]));
        routers.iter().for_each(wait_for_elections);
        routers
    }
}

pub fn wait_for_elections(router: &Router) {
    wait_until("every link has a DR", || {
        let rows = router.show("interfaces");
        rows.as_array().unwrap().iter().all(|row| row["dr6"].is_string() || row["name"] == "wan")
    });
}

/// Waits until `explain` has a fault with this code, and returns it.
#[track_caller]
pub fn wait_for_fault(router: &Router, group: &str, code: &str) -> Value {
    let mut found = None;
    wait_until(&format!("explain finds {code}"), || {
        let answer: Value =
            serde_json::from_slice(&router.cbtd(&["explain", group, "--json"]).stdout).unwrap();
        let mut findings = answer["findings"].as_array().unwrap().iter();
        found = findings.find(|one| one["code"] == code && one["is_fault"] == true).cloned();
        found.is_some()
    });
    found.unwrap()
}

/// The IPv6 packet in a frame, if this header follows its fixed one.
pub fn packet(frame: &Frame, next_header: u8) -> Option<&[u8]> {
    let packet = frame.bytes.get(14..).filter(|_| frame.bytes[12..14] == [0x86, 0xdd])?;
    (packet[6] == next_header).then_some(packet)
}
