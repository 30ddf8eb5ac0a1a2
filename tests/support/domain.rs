//! Routers with no configuration but their interfaces, and with every route that they need.

use super::{End, Net, Node, Router, Wire};

const UNCONFIGURED: &str = "interfaces: [{name: 'eth*'}]";

/// The addresses on `lo`, with the router's number in place of the `N`.
const LOOPBACKS: &str = "10.255.0.N";
/// The hash gives 10.255.0.1 only 4% of a line's groups. With these, r1 has half, and each other a quarter.
const SPREAD_LOOPBACKS: &str = "10.255.N.N";

/// Router `n`, which has its address of `loopbacks` and forwards unicast.
fn node(net: &Net, n: usize, loopbacks: &str) -> Node {
    let node = net.node(&format!("r{n}"));
    node.ip(&format!("address add {}/32 dev lo", loopbacks.replace('N', &n.to_string())));
    node.sysctl("net.ipv4.ip_forward", "1");
    node
}

/// A domain between two hosts.
pub struct Domain {
    /// The sender's side, and the member's. Each is `eth0`.
    pub hosts: [Node; 2],
    /// From r1 on.
    pub routers: Vec<Router>,
}

impl Domain {
    /// ```text
    ///       +- r1 --- r3 -+         The LANs are 10.0.12.0/24 and 10.0.34.0/24, and the links
    /// h1 ---+             +--- h2   10.0.13.0/24 and 10.0.24.0/24. rN is .N on each. Every router has
    ///       +- r2 --- r4 -+         routes both ways round the ring, the shorter first.
    /// ```
    pub fn ring(net: &Net) -> Self {
        let nodes = [1, 2, 3, 4].map(|n| node(net, n, LOOPBACKS));
        let address = |subnet: usize, n: usize| format!("10.0.{subnet}.{n}/24");
        let hosts = [(1, 12), (3, 34)].map(|(first, subnet)| {
            let lan = net.lan(&format!("lan{subnet}"), false);
            for n in [first, first + 1] {
                lan.attach((&nodes[n - 1], "eth0", &address(subnet, n)));
            }
            net.host_on(&lan, &format!("h{subnet}"), &address(subnet, 9))
        });
        for (n, subnet) in [(1, 13), (2, 24)] {
            net.link(
                (&nodes[n - 1], "eth1", &address(subnet, n)),
                (&nodes[n + 1], "eth1", &address(subnet, n + 2)),
            );
        }
        for (n, beside, across, opposite) in
            [(1, 2, 3, 4), (2, 1, 4, 3), (3, 4, 1, 2), (4, 3, 2, 1)]
        {
            let via = |other: usize| format!("10.0.{}{}.{other}", other.min(n), other.max(n));
            let far_lan = format!("10.0.{}.0/24", if n < 3 { 34 } else { 12 });
            let targets = [beside, across, opposite].map(|other| format!("10.255.0.{other}"));
            for (target, first) in
                targets.into_iter().chain([far_lan]).zip([beside, across, across, across])
            {
                let [first, second] = [first, beside + across - first].map(via);
                nodes[n - 1].batch(&format!("route add {target} via {first} metric 10\nroute add {target} via {second} metric 20"));
            }
        }
        Self { hosts, routers: nodes.iter().map(|node| node.router(UNCONFIGURED)).collect() }
    }

    /// `h1 --- r1 --- r2 --- r3 --- h2`, where link `n` from the left is 10.0.`n`.0/24.
    pub fn line(net: &Net) -> Self {
        Self::line_with(net, LOOPBACKS, |left, right| net.link(left, right))
    }

    /// A [line](Self::line) in which each router is the core of a large share of the groups.
    pub fn spread_line(net: &Net) -> Self {
        Self::line_with(net, SPREAD_LOOPBACKS, |left, right| net.link(left, right))
    }

    /// A [spread line](Self::spread_line) with wires from r1 to r2, and from r2 to r3.
    pub fn wired_line(net: &Net) -> (Self, [Wire; 2]) {
        let mut wires = Vec::new();
        let line =
            Self::line_with(net, SPREAD_LOOPBACKS, |left, right| wires.push(net.wire(left, right)));
        (line, wires.try_into().ok().expect("two links between routers"))
    }

    fn line_with(net: &Net, loopbacks: &str, mut link_routers: impl FnMut(End, End)) -> Self {
        let ([r1, r2, r3], hosts) =
            ([1, 2, 3].map(|n| node(net, n, loopbacks)), ["h1", "h2"].map(|n| net.node(n)));
        let ends = [
            (&hosts[0], "eth0"),
            (&r1, "eth0"),
            (&r1, "eth1"),
            (&r2, "eth0"),
            (&r2, "eth1"),
            (&r3, "eth0"),
            (&r3, "eth1"),
            (&hosts[1], "eth0"),
        ];
        for (n, [left, right]) in ends.as_chunks().0.iter().enumerate() {
            let [first, second] = [1, 2].map(|end| format!("10.0.{n}.{end}/24"));
            let (left, right) = ((left.0, left.1, &*first), (right.0, right.1, &*second));
            match n {
                1 | 2 => link_routers(left, right),
                _ => net.link(left, right),
            }
        }
        r1.ip("route add default via 10.0.1.2");
        r2.ip(&format!("route add {} via 10.0.1.1", loopbacks.replace('N', "1")));
        r2.batch("route add 10.0.0.0/24 via 10.0.1.1\nroute add default via 10.0.2.2");
        r3.ip("route add default via 10.0.2.1");
        Self { hosts, routers: [r1, r2, r3].iter().map(|node| node.router(UNCONFIGURED)).collect() }
    }

    /// Waits until every router knows all of them as cores, and one as the BSR.
    pub fn wait_for_cores(&self) {
        super::wait_until("all routers have the same cores", || {
            let set = |router: &Router| {
                let rows = router.show("cores");
                let rows = rows
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|row| format!("{}{}", row["role"], row["address"]));
                rows.collect::<std::collections::BTreeSet<_>>()
            };
            let sets = Vec::from_iter(self.routers.iter().map(set));
            sets.iter().all(|set| set.len() == self.routers.len() + 1 && *set == sets[0])
        });
    }

    /// The router that is the `role` of the member's LAN in a [ring](Self::ring): `dr` or `querier`.
    pub fn holder_of(&self, role: &str) -> usize {
        let row = self.routers[3].row("interfaces", "name", "eth0").unwrap();
        if row[role] == "10.0.34.3" { 2 } else { 3 }
    }
}
