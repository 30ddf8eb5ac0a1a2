//! Routers in a row, each with its own host name, and the questions that tests ask of them.

use serde_json::Value;

use crate::GROUP;
use crate::support::{Net, Node, Router, Stream, cbtd, finish, sandbox, wait_until};

/// [`GROUP`] from h3.
pub const FROM_H3: &str = "239.1.1.1 --source 10.0.3.2";

/// The entry that lets relayed groups pass between the routers of a [`Row`].
pub const NAMED: &str = "{name: 'eth[1-4]', neighbors: 10.0.0.0/16}";

/// Gives the routers that this thread starts from now on the node's name.
pub fn named(node: &Node) -> &Node {
    crate::support::grid::set_host_name(&node.name);
    node
}

/// Traces until the verdict is the same twice in a row, and is `wanted`. Checks each exit status.
#[track_caller]
pub fn settled(router: &Router, question: &str, wanted: impl Fn(&Value) -> bool) -> Value {
    let (mut trace, mut streak) = (Value::Null, 0);
    wait_until(&format!("a trace of {question} has the verdict"), || {
        let mut command = cbtd(&format!("trace {question} --json --interval 200ms --socket"));
        let outcome = finish(command.arg(&router.socket));
        trace = serde_json::from_str(&outcome.stdout).expect(&outcome.stderr);
        println!("{} {}", trace["router"], trace["verdict"]);
        assert_eq!(outcome.code, Some((trace["verdict"]["is_fault"] == true).into()));
        streak = if wanted(&trace) { streak + 1 } else { 0 };
        streak == 2
    });
    trace
}

impl Router {
    /// A trace from here ends in this fault, at the `culprit`, which is among its hops.
    #[track_caller]
    pub fn blames(&self, question: &str, code: &str, culprit: &str) -> Value {
        let trace = settled(self, question, |trace| {
            let verdict = &trace["verdict"];
            verdict["code"] == code && verdict["is_fault"] == true && trace["router"] == culprit
        });
        assert!(
            column(&trace, "router").as_array().unwrap().contains(&culprit.into()),
            "{trace:#}"
        );
        trace
    }

    /// A trace from here finds no fault, and counts packets.
    #[track_caller]
    pub fn finds_delivery(&self, question: &str) -> Value {
        settled(self, question, |trace| {
            trace["verdict"]["code"] == "delivered" && trace["verdict"]["is_fault"] == false
        })
    }
}

/// One field of each hop.
pub fn column(trace: &Value, key: &str) -> Value {
    trace["hops"].as_array().unwrap().iter().map(|hop| hop[key].clone()).collect()
}

/// Whether the hop with this number, from 1, has this finding.
pub fn has_finding(trace: &Value, hop: usize, code: &str) -> bool {
    let findings = trace["hops"][hop - 1]["findings"].as_array().unwrap();
    findings.iter().any(|one| one["code"] == code)
}

/// ```text
/// h1 --- r1 --- r2 --- r3 --- h3     hN is 10.0.N.2, on eth0 of rN, which has 10.255.0.N on `lo`.
/// ```
/// The link from rA to rB is 10.0.AB.0/24. On it, rA is .A and calls it ethB. Default routes lead to r3.
/// In IPv6, hN is fd01:N::2 and rN is fd00::N.
pub struct Row<'a> {
    pub net: &'a Net,
    pub h1: Node,
    pub h3: Node,
    pub nodes: [Node; 3],
    /// The number of the router that is every group's core.
    core: u8,
    has_ipv6: bool,
}

/// Runs `body` in a sandbox, on a row with this core.
pub fn row(core: u8, body: impl FnOnce(&Row)) {
    sandbox(|net| body(&Row::new(net, core, false)));
}

/// The same with IPv6 too.
pub fn dual_row(core: u8, body: impl FnOnce(&Row)) {
    sandbox(|net| body(&Row::new(net, core, true)));
}

impl<'a> Row<'a> {
    fn new(net: &'a Net, core: u8, has_ipv6: bool) -> Self {
        let node = |name| if has_ipv6 { net.node_with_ipv6(name) } else { net.node(name) };
        let ([h1, h3], nodes) = (["h1", "h3"].map(node), ["r1", "r2", "r3"].map(node));
        let [r1, r2, r3] = &nodes;
        net.link((r1, "eth0", "10.0.1.1/24"), (&h1, "eth0", "10.0.1.2/24"));
        net.link((r1, "eth2", "10.0.12.1/24"), (r2, "eth1", "10.0.12.2/24"));
        net.link((r2, "eth3", "10.0.23.2/24"), (r3, "eth2", "10.0.23.3/24"));
        net.link((r3, "eth0", "10.0.3.1/24"), (&h3, "eth0", "10.0.3.2/24"));
        r1.batch("address add 10.255.0.1 dev lo\nroute add default via 10.0.12.2");
        r2.batch(
            "address add 10.255.0.2 dev lo\nroute add default via 10.0.23.3\n\
             route add 10.0.1.0/24 via 10.0.12.1\nroute add 10.255.0.1 via 10.0.12.1",
        );
        r3.batch(
            "address add 10.255.0.3 dev lo\nroute add 10.255.0.0/30 via 10.0.23.2\n\
             route add 10.0.1.0/24 via 10.0.23.2\nroute add 10.0.12.0/24 via 10.0.23.2",
        );
        if has_ipv6 {
            for (n, node) in (1..).zip(&nodes) {
                node.sysctl("net.ipv6.conf.all.forwarding", "1");
                node.ip(&format!("address add fd00::{n} dev lo"));
            }
            h1.ip("address add fd01:1::2/64 dev eth0");
            h3.ip("address add fd01:3::2/64 dev eth0");
            r1.batch(
                "address add fd01:1::1/64 dev eth0\naddress add fd01:12::1/64 dev eth2\n\
                 route add default via fd01:12::2",
            );
            r2.batch(
                "address add fd01:12::2/64 dev eth1\naddress add fd01:23::2/64 dev eth3\n\
                 route add default via fd01:23::3",
            );
            r3.batch(
                "address add fd01:3::1/64 dev eth0\naddress add fd01:23::3/64 dev eth2\n\
                 route add fd00::2 via fd01:23::2",
            );
        }
        Self { net, h1, h3, nodes, core, has_ipv6 }
    }

    pub fn r3(&self) -> &Node {
        &self.nodes[2]
    }

    /// A configuration with these entries before `eth*`, and these other lines.
    pub fn config(&self, interfaces: &str, rest: &str) -> String {
        let (core, comma) = (self.core, if interfaces.is_empty() { "" } else { ", " });
        let (ipv6, core6) = match self.has_ipv6 {
            true => ("ipv6: true\n", format!(", {{groups: ff00::/8, address: 'fd00::{core}'}}")),
            false => Default::default(),
        };
        format!(
            "{ipv6}interfaces: [{interfaces}{comma}'eth*']\n\
             cores: [{{groups: [239.0.0.0/8, 234.0.0.0/8], address: 10.255.0.{core}}}{core6}]\n{rest}"
        )
    }

    /// Starts the routers, with this [`config`](Self::config) for r3. Like most machines, r1 has an
    /// interface that does not work and is not to blame.
    pub fn start(&self, interfaces: &str, rest: &str) -> [Router; 3] {
        self.start_with([
            self.config("docker0", ""),
            self.config("", ""),
            self.config(interfaces, rest),
        ])
    }

    pub fn start_with(&self, configs: [String; 3]) -> [Router; 3] {
        [0, 1, 2].map(|n| named(&self.nodes[n]).router(&configs[n]))
    }

    /// r4, on `eth4` of r3, with a default route to it. Nothing routes to its 10.255.0.4 yet.
    pub fn fourth(&self) -> Node {
        let r4 = self.net.node("r4");
        self.net.link((self.r3(), "eth4", "10.0.34.3/24"), (&r4, "eth3", "10.0.34.4/24"));
        r4.batch("address add 10.255.0.4 dev lo\nroute add default via 10.0.34.3");
        r4
    }

    /// h4, 10.0.4.2, on this interface of a router.
    pub fn host_on(&self, router: &Node, interface: &str) -> Node {
        let host = self.net.node("h4");
        self.net.link((router, interface, "10.0.4.1/24"), (&host, "eth0", "10.0.4.2/24"));
        host
    }

    /// From h3 to h1.
    pub fn stream(&self) -> Stream {
        Stream::start(self.h3.sender("eth0", GROUP), self.h1.receiver("eth0", GROUP))
    }
}
