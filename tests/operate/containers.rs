//! What the router needs from its kernel, and what it does without.

use std::fs;

use crate::GROUP;
use crate::support::shapes::{ALL, Chain};
use crate::support::{CBTD, Node, finish, sandbox};

/// From h2 off the tree to the core beside it, and then natively between the ends of the chain.
fn assert_both_kinds_of_delivery([h1, h2, h3]: &[Node; 3]) {
    let at3 = h3.receiver("eth0", GROUP);
    let from2 = h2.sender("eth0", GROUP);
    from2.wait_for_path(&[&at3]);
    from2.assert_delivery(&[&at3], 20, 1472);
    let at1 = h1.receiver("eth0", GROUP);
    for (host, receiver) in [(h3, &at1), (h1, &at3)] {
        let sender = host.sender("eth0", GROUP);
        sender.wait_for_path(&[receiver]);
        sender.assert_delivery(&[receiver], 20, 1472);
    }
}

#[test]
fn forwarding_uses_neither_the_kernels_multicast_routing_nor_its_tunnels() {
    sandbox(|net| {
        let chain = Chain::new(net);
        for router in &chain.routers {
            router.node.sysctl("net.ipv4.ip_forward", "0");
        }
        assert_both_kinds_of_delivery(&chain.hosts);
        for node in chain.routers.iter().map(|router| &router.node) {
            let switch =
                node.run(|| fs::read_to_string("/proc/sys/net/ipv4/conf/all/mc_forwarding"));
            assert_eq!(switch.unwrap(), "0\n");
            assert_eq!(node.ip("-oneline link show up type ipip"), "");
        }
    });
}

#[test]
#[ignore = "needs nft"]
fn a_forward_policy_of_drop_and_strict_rp_filter_are_no_obstacle() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let rules = "add table ip filter; \
                     add chain ip filter forward { type filter hook forward priority 0; policy drop; }";
        for node in chain.routers.iter().map(|router| &router.node) {
            finish(node.command("nft").arg(rules)).success();
            node.sysctl("net.ipv4.conf.all.rp_filter", "1");
        }
        assert_both_kinds_of_delivery(&chain.hosts);
    });
}

#[test]
fn a_missing_capability_is_named_with_the_cure() {
    sandbox(|net| {
        let mut router = net.router("r", ALL);
        net.host_behind(&router, 1);
        assert!(router.stop().success());
        let mut command = router.node.command("setpriv");
        command.args(["--inh-caps=-all", "--bounding-set=-all", CBTD, "run", "-c"]);
        let outcome = finish(command.arg(&router.config));
        outcome.assert_failure(1, "CAP_NET_RAW");
        outcome.assert_failure(1, "setcap");
    });
}
