//! Three routers in a row with the default timers, and checks of flows and findings across them.

use std::net::Ipv4Addr;

use serde_json::Value;

use super::shapes::CORE;
use super::{Net, Node, Receiver, Router, Sender, assert_silent_after, cbtd, finish, wait_until};

pub const GROUP: &str = "239.1.1.1:5000";
pub const CHANNEL: &str = "232.1.1.1:5000";

/// What `cbtd run -i 'eth*'` does.
pub const UNCONFIGURED: &str = "interfaces: [{name: 'eth*'}]";

/// [`UNCONFIGURED`], with [`CORE`] as every group's core.
pub fn with_core() -> String {
    format!("{UNCONFIGURED}\ncores: [{{groups: 239.0.0.0/8, address: {CORE}}}]")
}

/// ```text
/// h1 --- r1 --- r2 --- r3 --- h3     hN is 10.0.N.2, on eth0 of rN.
/// ```
/// The link from rA to rB is 10.0.AB.0/24. On it, rA is .A and calls it ethB. Each router has a
/// route to each subnet and to [`CORE`], which is r3's. There is no default route.
pub struct Row {
    pub hosts: [Node; 2],
    pub nodes: [Node; 3],
}

impl Row {
    pub fn new(net: &Net) -> Self {
        let nodes = ["r1", "r2", "r3"].map(|name| net.node(name));
        let [r1, r2, r3] = &nodes;
        net.link((r1, "eth2", "10.0.12.1/24"), (r2, "eth1", "10.0.12.2/24"));
        net.link((r2, "eth3", "10.0.23.2/24"), (r3, "eth2", "10.0.23.3/24"));
        for (node, via, prefixes) in [
            (r1, "10.0.12.2", &["10.0.3.0/24", "10.0.23.0/24", CORE][..]),
            (r2, "10.0.12.1", &["10.0.1.0/24"]),
            (r2, "10.0.23.3", &["10.0.3.0/24", CORE]),
            (r3, "10.0.23.2", &["10.0.1.0/24", "10.0.12.0/24"]),
        ] {
            prefixes
                .iter()
                .for_each(|prefix| _ = node.ip(&format!("route add {prefix} via {via}")));
        }
        r3.become_core();
        Self { hosts: [host(net, r1, 1), host(net, r3, 3)], nodes }
    }

    pub fn start(&self, config: &str) -> [Router; 3] {
        self.nodes.each_ref().map(|node| node.router(config))
    }
}

/// Host `hN`, 10.0.N.2, on eth0 of a router.
pub fn host(net: &Net, router: &Node, n: u8) -> Node {
    let host = net.node(&format!("h{n}"));
    let [near, far] = [1, 2].map(|end| format!("10.0.{n}.{end}/24"));
    net.link((router, "eth0", &near), (&host, "eth0", &far));
    host
}

/// A sender and a receiver for each of 16 groups, which the hash spreads over all cores.
pub fn flows(from: &Node, to: &Node, series: u8) -> Vec<(Sender, Receiver)> {
    let groups = (0..16).map(|n| format!("239.{series}.{n}.{}:5000", n * 4));
    groups.map(|group| (from.sender("eth0", &group), to.receiver("eth0", &group))).collect()
}

/// Each flow comes to deliver, and then loses and repeats nothing.
#[track_caller]
pub fn assert_flows(flows: &[(Sender, Receiver)]) {
    flows.iter().for_each(|(sender, receiver)| sender.wait_for_path(&[receiver]));
    let sent: Vec<Vec<_>> =
        flows.iter().map(|(sender, _)| (0..5).map(|_| sender.send(200)).collect()).collect();
    let receivers = Vec::from_iter(flows.iter().map(|(_, receiver)| receiver));
    assert_silent_after(&receivers, || {
        for (receiver, datagrams) in receivers.iter().zip(sent) {
            datagrams.iter().for_each(|datagram| receiver.expect(datagram));
        }
    });
}

/// 16 groups and a channel cross each way, exactly once.
#[track_caller]
pub fn assert_all_cross(routers: &[Router], [a, b]: &[Node; 2]) {
    wait_for_cores(routers, routers.len());
    let channel = |from: &Node, to: &Node| {
        (from.sender("eth0", CHANNEL), to.source_receiver("eth0", CHANNEL, &[from.address("eth0")]))
    };
    let both_ways =
        flows(a, b, 1).into_iter().chain(flows(b, a, 2)).chain([channel(a, b), channel(b, a)]);
    assert_flows(&both_ways.collect::<Vec<_>>());
}

/// The cores that a router has learned.
pub fn cores(router: &Router) -> Vec<Ipv4Addr> {
    let rows = router.show("cores");
    let cores = rows.as_array().unwrap().iter().filter(|row| row["role"] == "core");
    cores.map(|row| row["address"].as_str().unwrap().parse().unwrap()).collect()
}

/// Waits until all routers have learned the same `count` cores.
#[track_caller]
pub fn wait_for_cores(routers: &[Router], count: usize) {
    wait_until(&format!("all routers know the same {count} cores"), || {
        let first = cores(&routers[0]);
        first.len() == count && routers.iter().all(|router| cores(router) == first)
    });
}

pub fn findings(router: &Router, question: &str) -> Vec<Value> {
    let answer = finish(cbtd(&format!("explain --json {question} --socket")).arg(&router.socket));
    answer.json()["findings"].as_array().unwrap().clone()
}

/// Waits for a finding with this code and these words in its cause, and returns its cure.
#[track_caller]
pub fn wait_for_finding(
    router: &Router,
    question: &str,
    (is_fault, code): (bool, &str),
    words: &str,
) -> String {
    let mut found = None;
    wait_until(&format!("explain {question} finds {code}: {words}"), || {
        found = findings(router, question).into_iter().find(|finding| {
            finding["code"] == code
                && finding["is_fault"] == is_fault
                && finding["cause"].as_str().unwrap().contains(words)
        });
        found.is_some()
    });
    found.unwrap()["cure"].as_str().unwrap().to_owned()
}

/// Runs each `ip` command that a cure quotes, as it is written.
#[track_caller]
pub fn apply(node: &Node, cure: &str) {
    let commands: Vec<_> =
        cure.split('`').filter_map(|quoted| quoted.strip_prefix("ip ")).collect();
    assert!(!commands.is_empty(), "{cure}");
    commands.into_iter().for_each(|command| _ = node.ip(command));
}

#[track_caller]
pub fn assert_no_fault(router: &Router, question: &str) {
    let findings = findings(router, question);
    assert!(findings.iter().all(|finding| finding["is_fault"] == false), "{findings:#?}");
}
