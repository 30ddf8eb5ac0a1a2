//! `from` holds for routed data of both families, on one router and across several.

use crate::support::dual_stack::*;
use crate::support::sandbox;

const GROUPS: [&str; 2] = ["239.1.1.1", "ff05::1:7"];

#[test]
fn data_leaves_only_if_it_came_by_a_listed_interface_or_from_a_listed_source() {
    sandbox(|net| {
        let node = router_node(net, "r");
        let [a, b, c] = [1, 2, 3].map(|n| host(net, &node, &format!("eth{n}"), n));
        for origins in ["eth1", "'eth[01]'", "10.0.1.0/24, 'fd00:1::/64'"] {
            let router = node.router(&config(&format!("{{name: eth3, from: [{origins}]}},"), ""));
            for group in GROUPS {
                let (member, free) = (receiver(&c, group), receiver(&a, group));
                let (listed, other) = (sender(&a, group), sender(&b, group));
                listed.wait_for_path(&[&member]);
                other.wait_for_path(&[&free]);
                other.assert_delivery_only(&[&free], &[&member], 5, 64);
                drop(free);
                let source = other.socket.local_addr().unwrap().ip();
                other.assert_barred(&[&member], (&listed, &member));
                router.wait_for_finding(&format!("{group} --source {source}"), "from_filter", true);
            }
        }
    });
}

#[test]
fn it_holds_for_what_a_non_member_sends_to_the_core_in_ip_in_ip() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let [h1, h2, h3] = &chain.hosts;
        let cores = "cores: [{groups: 239.0.0.0/8, address: 10.0.23.3}, {groups: 'ff05::/16', address: 'fd00:23::3'}]";
        let only_h2 = "from: [10.0.2.0/24, 'fd00:2::/64']";
        let entries = ["eth3", "eth0"].map(|name| format!("{{name: {name}, {only_h2}}},"));
        // First on the way, and then at the core.
        for entries in [["", &entries[0], ""], ["", "", &entries[1]]] {
            let routers = chain.start(entries, cores);
            routers[0].wait_for_elections(&["eth0"]);
            for group in GROUPS {
                let member = receiver(h3, group);
                sender(h2, group).wait_for_path(&[&member]);
                let stopped = || routers.iter().map(|router| router.dropped("from_filter")).sum();
                sender(h1, group).assert_stopped(&[&member], stopped);
            }
        }
    });
}
