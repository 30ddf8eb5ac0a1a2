//! Two routers, and each of the kernel's kinds of device between them.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use crate::support::shapes::{ALL, SLOW_TICKS, config};
use crate::support::{Net, Node, Router, finish, wait_until};
use crate::{GROUP, assert_burst};

/// Makes the device `far` on both routers.
pub type Joint<'a> = &'a dyn Fn(&Net, [&Node; 2]);

/// ```text
/// h1          h2     `far` is 10.0.12.0/24. It runs over the veth `below`, which has 192.0.2.0/24
/// |           |      and 2001:db8::/64.
/// r1 -------- r2
/// ```
pub struct Pair {
    pub hosts: [Node; 2],
    pub routers: [Router; 2],
}

/// `ip link add far` with these arguments, in which NEAR and AWAY stand for 1 or 2.
pub fn link(arguments: &str) -> impl Fn(&Net, [&Node; 2]) {
    move |_, nodes| {
        for (node, [near, away]) in nodes.iter().zip([["1", "2"], ["2", "1"]]) {
            node.batch(&format!(
                "link add far {}",
                arguments.replace("NEAR", near).replace("AWAY", away)
            ));
        }
    }
}

pub fn wireguard(net: &Net, nodes: [&Node; 2]) {
    let keys = nodes.map(|node| {
        let file = net.folder().join(format!("{}.key", node.name));
        fs::write(&file, finish(node.command("wg").arg("genkey")).success()).unwrap();
        let public = finish(node.command("wg").arg("pubkey").stdin(fs::File::open(&file).unwrap()));
        (file, public.success())
    });
    for (side, node) in nodes.iter().enumerate() {
        node.ip("link add far type wireguard");
        let (peer, endpoint) = (keys[1 - side].1.trim(), format!("192.0.2.{}:51820", 2 - side));
        let mut wg = node.command("wg");
        wg.args(["set", "far", "listen-port", "51820", "private-key"]).arg(&keys[side].0);
        finish(wg.args(["peer", peer, "endpoint", &endpoint, "allowed-ips", "0.0.0.0/0"]))
            .success();
    }
}

/// Two pppd, which end with the sandbox.
#[expect(clippy::zombie_processes)]
pub fn ppp(_: &Net, nodes: [&Node; 2]) {
    let (a, b) = UnixStream::pair().unwrap();
    for ((node, line), ends) in nodes.iter().zip([a, b]).zip(["10.0.99.1:10.0.99.2", "noipdefault"])
    {
        let mut pppd = node.command("pppd");
        pppd.args("notty nodetach noauth nolog noccp noipv6 nolock ifname far".split(' '))
            .arg(ends);
        pppd.stdin(OwnedFd::from(line.try_clone().unwrap())).stdout(OwnedFd::from(line));
        pppd.spawn().unwrap();
    }
    for node in nodes {
        wait_until("PPP is up", || node.has_carrier("far"));
    }
}

impl Pair {
    /// With the core at r2, and routes through the other router.
    pub fn new(net: &Net, joint: Joint) -> Self {
        Self::listing(net, joint, "{name: far}")
    }

    /// [`new`](Self::new) with these `interfaces` beside the hosts'.
    pub fn listing(net: &Net, joint: Joint, interfaces: &str) -> Self {
        let pair = Self::with(net, joint, &config(&format!("{interfaces}, {ALL}"), SLOW_TICKS));
        pair.routers[1].node.become_core();
        pair.routers[0].node.ip("route add default via 10.0.12.2");
        pair.routers[1].node.ip("route add default via 10.0.12.1");
        pair
    }

    /// With this configuration on both, and no routes.
    pub fn with(net: &Net, joint: Joint, yaml: &str) -> Self {
        let nodes = ["r1", "r2"].map(|name| net.node(name));
        net.link((&nodes[0], "below", "192.0.2.1/24"), (&nodes[1], "below", "192.0.2.2/24"));
        for (node, n) in nodes.iter().zip(1..) {
            node.sysctl("net.ipv6.conf.below.disable_ipv6", "0");
            node.ip(&format!("address add 2001:db8::{n}/64 dev below nodad"));
        }
        joint(net, nodes.each_ref());
        for (node, n) in nodes.iter().zip(1..) {
            node.batch(&format!(
                "address flush dev far\naddress add 10.0.12.{n}/24 dev far\nlink set far up"
            ));
        }
        let routers = nodes.map(|node| node.router(yaml));
        let hosts = [0, 1].map(|side| net.host_behind(&routers[side], side + 1));
        Self { hosts, routers }
    }

    /// Datagrams cross once in each direction, singly and in runs, and none returns to its link. So
    /// do those of a sender that has no member beside it.
    #[track_caller]
    pub fn assert_delivery(&self) {
        let is_odd = |reason: &str| ["not_multicast", "malformed", "looped"].contains(&reason);
        let odd = |router: &Router| {
            router.wait_for_elections(&["far"]);
            router.sum_counters(|row| row["reason"].as_str().is_some_and(is_odd))
        };
        let before = self.routers.each_ref().map(odd);
        let members = self.hosts.each_ref().map(|host| host.receiver("eth0", GROUP));
        let senders = self.hosts.each_ref().map(|host| host.sender("eth0", GROUP));
        // r1 sends in IP-in-IP until it is on the tree, which the first of these waits for.
        for side in [1, 0] {
            let (sender, member) = (&senders[side], &members[1 - side]);
            sender.wait_for_path(&[member]);
            sender.assert_delivery(&[member], 1, 100);
            for size in [20, 1200] {
                assert_burst(&self.routers[side], sender, member, size);
            }
            sender.assert_delivery_only(&[member], &[&members[side]], 1, 100);
        }
        let member = self.hosts[1].receiver("eth0", "239.1.1.2:5000");
        let sender = self.hosts[0].sender("eth0", "239.1.1.2:5000");
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 20, 1200);
        assert_eq!(self.routers.each_ref().map(odd), before, "drops that no packet deserved");
    }

    /// Waits until r1 refuses `interface`, and `explain` says these words about it.
    #[track_caller]
    pub fn assert_refusal(&self, interface: &str, words: &str) {
        let r1 = &self.routers[0];
        r1.wait_for_row("interfaces", "name", interface, serde_json::json!({"state": "failed"}));
        let said = String::from_utf8(r1.cbtd(&["explain", "239.1.1.1"]).stdout).unwrap();
        let said = said.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(said.contains(words), "{said}");
    }
}
