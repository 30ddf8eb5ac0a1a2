//! Routers and hosts with both families, and flows of either.

use std::net::{IpAddr, SocketAddr};

use super::{Capture, Net, Node, Receiver, Router, Sender, wait_until};

/// Links two nodes as 10.0.N.0/24 and fd00:N::/64. Each end has its name, and the last number of its addresses.
pub fn link(net: &Net, n: u8, ends: [(&Node, &str, u8); 2]) {
    let [a, b] = ends;
    net.link((a.0, a.1, ""), (b.0, b.1, ""));
    ends.into_iter().for_each(|end| number(n, end));
}

/// Gives an interface its addresses on link N.
pub fn number(n: u8, (node, name, last): (&Node, &str, u8)) {
    node.batch(&format!(
        "address add 10.0.{n}.{last}/24 dev {name}\naddress add fd00:{n}::{last}/64 dev {name}"
    ));
}

/// Routes link N, or with 0 everything, through the node with this last number on link `over`.
pub fn route(node: &Node, n: u8, (over, last): (u8, u8)) {
    let [v4, v6] = match n {
        0 => ["0.0.0.0/0", "::/0"].map(String::from),
        _ => [format!("10.0.{n}.0/24"), format!("fd00:{n}::/64")],
    };
    node.batch(&format!(
        "route replace {v4} via 10.0.{over}.{last}\nroute replace {v6} via fd00:{over}::{last}"
    ));
}

/// A node that routes unicast.
pub fn router_node(net: &Net, name: &str) -> Node {
    let node = net.node_with_ipv6(name);
    node.sysctl("net.ipv4.ip_forward", "1");
    node.sysctl("net.ipv6.conf.all.forwarding", "1");
    node
}

/// Host `hN`, which is .2 on link N, behind this interface of a router.
pub fn host(net: &Net, router: &Node, interface: &str, n: u8) -> Node {
    let host = net.node_with_ipv6(&format!("h{n}"));
    link(net, n, [(router, interface, 1), (&host, "eth0", 2)]);
    route(&host, 0, (n, 1));
    host
}

/// ```text
/// h1     h2     h3     hN is on link N, behind eth0 of rN. On link AB, rA is .A and calls it ethB.
/// |      |      |
/// r1 --- r2 --- r3
/// ```
pub struct Chain {
    pub hosts: [Node; 3],
    pub nodes: [Node; 3],
}

impl Chain {
    pub fn new(net: &Net) -> Self {
        let nodes = ["r1", "r2", "r3"].map(|name| router_node(net, name));
        let [r1, r2, r3] = &nodes;
        link(net, 12, [(r1, "eth2", 1), (r2, "eth1", 2)]);
        link(net, 23, [(r2, "eth3", 2), (r3, "eth2", 3)]);
        let hosts = [1, 2, 3].map(|n| host(net, &nodes[usize::from(n) - 1], "eth0", n));
        route(r1, 0, (12, 2));
        route(r3, 0, (23, 2));
        route(r2, 1, (12, 1));
        route(r2, 3, (23, 3));
        Self { hosts, nodes }
    }

    /// Starts the routers, each with these entries before the one for all of `eth*`, and with `rest`.
    pub fn start(&self, entries: [&str; 3], rest: &str) -> [Router; 3] {
        [0, 1, 2].map(|n| self.nodes[n].router(&config(entries[n], rest)))
    }
}

/// A configuration with both families. `entries` is empty, or ends in a comma.
pub fn config(entries: &str, rest: &str) -> String {
    format!("interfaces: [{entries} 'eth*']\nipv6: true\n{rest}")
}

/// Waits until all routers have learned the same `count` cores in each family.
#[track_caller]
pub fn wait_for_cores(routers: &[Router], count: usize) {
    let cores = |router: &Router| {
        let rows = router.show("cores");
        let cores = rows.as_array().unwrap().iter().filter(|row| row["role"] == "core");
        Vec::from_iter(cores.map(|row| row["address"].clone()))
    };
    wait_until("all routers know the same cores", || {
        let first = cores(&routers[0]);
        first.len() == count * 2 && routers.iter().all(|router| cores(router) == first)
    });
}

/// `GROUP:5000`.
pub fn port(group: &str) -> String {
    SocketAddr::new(group.parse().unwrap(), 5000).to_string()
}

pub fn sender(host: &Node, group: &str) -> Sender {
    match group.parse().unwrap() {
        IpAddr::V4(_) => host.sender("eth0", &port(group)),
        IpAddr::V6(_) => host.sender6("eth0", &port(group)),
    }
}

pub fn receiver(host: &Node, group: &str) -> Receiver {
    match group.parse().unwrap() {
        IpAddr::V4(_) => host.receiver("eth0", &port(group)),
        IpAddr::V6(_) => host.receiver6("eth0", &port(group), &[]),
    }
}

/// Whether the start or the end of any of these datagrams was on the wire, in whatever wrapper.
pub fn has_crossed(wire: &Capture, datagrams: &[Vec<u8>]) -> bool {
    let ends = datagrams.iter().flat_map(|bytes| [&bytes[4..12], &bytes[bytes.len() - 8..]]);
    let ends = std::collections::HashSet::<_>::from_iter(ends);
    wire.frames().iter().any(|frame| frame.bytes.windows(8).any(|part| ends.contains(part)))
}
