//! Networks in which discovery is relayed.

use crate::RELAY;
use crate::support::{Cloud, Net, Node, Router, recipe, wait_until};

/// Host `hN`, which is 10.0.N.2, behind this interface of a router.
pub fn host(net: &Net, router: &Node, interface: &str, n: u8) -> Node {
    let host = net.node_with_ipv6(&format!("h{n}"));
    net.link(
        (&host, "eth0", &format!("10.0.{n}.2/24")),
        (router, interface, &format!("10.0.{n}.1/24")),
    );
    host.ip(&format!("route add default via 10.0.{n}.1"));
    host.sysctl("net.ipv4.conf.all.rp_filter", "1");
    host
}

/// Two hosts that are to find each other, one that is to hear nothing, and the routers between.
pub struct Site {
    pub ends: [Node; 2],
    pub bystander: Node,
    pub routers: Vec<Router>,
}

pub fn one_router(net: &Net) -> Site {
    let node = net.node_with_ipv6("r");
    let [a, b, bystander] = [1, 2, 3].map(|n| host(net, &node, &format!("eth{n}"), n));
    Site { ends: [a, b], bystander, routers: vec![node.router(&recipe("discovery", 0))] }
}

/// The middle router lists nothing, and the bystander is on the link between it and the first.
pub fn three_routers(net: &Net) -> Site {
    let ([r1, r2, r3], lan) =
        (["r1", "r2", "r3"].map(|name| net.node_with_ipv6(name)), net.lan("between", false));
    let ends = [host(net, &r1, "lan", 1), host(net, &r3, "lan", 2)];
    lan.attach((&r1, "eth1", "10.0.12.1/24"));
    lan.attach((&r2, "eth1", "10.0.12.2/24"));
    net.link((&r2, "eth2", "10.0.23.2/24"), (&r3, "eth1", "10.0.23.3/24"));
    r1.ip("route add default via 10.0.12.2");
    r3.ip("route add default via 10.0.23.2");
    r2.batch("route add 10.0.1.0/24 via 10.0.12.1\nroute add 10.0.2.0/24 via 10.0.23.3\naddress add fd00::2/128 dev lo");
    for (node, own, via) in [(&r1, 1, "eth1"), (&r3, 3, "eth2")] {
        node.batch(&format!("address add fd00::{own}/128 dev lo\naddress add fe80::{own}/64 dev eth1\nroute add default via fe80::2 dev eth1"));
        r2.batch(&format!(
            "address add fe80::2/64 dev {via}\nroute add fd00::{own} via fe80::{own} dev {via}"
        ));
    }
    let bystander = net.host_on(&lan, "bystander", "10.0.12.9/24");
    // No range covers the carriers.
    let rest = "ipv6: true\ncores: [{groups: 239.0.0.0/8, address: 10.0.12.2}, {groups: 'ff05::/16', address: 'fd00::2'}]";
    let named = "neighbors: [10.0.12.0/30, 10.0.23.0/30, 'fe80::/10']";
    let start = |node: &Node, lan: &str| {
        node.router(&format!("interfaces: [{{name: 'eth*', {named}}}{lan}]\n{rest}"))
    };
    let lan = format!(", {{name: lan, {RELAY}}}");
    Site { ends, bystander, routers: vec![start(&r1, &lan), start(&r2, ""), start(&r3, &lan)] }
}

/// The hosts are the programs of two machines, and the bystander those of a third.
pub fn mesh(net: &Net) -> Site {
    let cloud = Cloud::new(net);
    let [a, b, bystander] = cloud.machines();
    let text =
        recipe("discovery", 1).replace("seed.example.com", "10.1.0.2").replace("/etc/cbtd/", "");
    let routers = vec![a.router(&text), b.router(&text), cloud.join(&bystander, "")];
    wait_until("all have links with all", || {
        routers.iter().all(|one| one.peers(&["direct"]).len() == 2)
    });
    Router::wait_for_mesh(&routers, 2);
    Site { ends: [a, b], bystander, routers }
}

/// Two LANs, each with a host and with a leg of each of these nodes.
pub fn two_lans<const N: usize>(net: &Net, names: [&str; N]) -> ([Node; 2], [Node; N]) {
    let nodes = names.map(|name| net.node(name));
    let hosts = [1, 2].map(|n| {
        let lan = net.lan(&format!("lan{n}"), false);
        (1..).zip(&nodes).for_each(|(own, node)| {
            _ = lan.attach((node, &format!("eth{n}"), &format!("10.0.{n}.{own}/24")))
        });
        net.host_on(&lan, &format!("h{n}"), &format!("10.0.{n}.9/24"))
    });
    (hosts, nodes)
}
