//! Senders that are not in their link's subnet, and no member beside them.

use crate::support::row::*;
use crate::support::{sandbox, wait_until};

#[test]
fn a_sender_outside_the_subnet_is_carried_where_no_other_router_can_be_its_source() {
    sandbox(|net| {
        let row = Row::new(net);
        let [h1, h3] = &row.hosts;
        h1.batch("address add 10.77.0.5/32 dev eth0\naddress add 169.254.7.7/16 dev eth0");
        row.nodes[0].ip("route add 10.77.0.5 dev eth0");
        let (_routers, receiver) = (row.start(&with_core()), h3.receiver("eth0", GROUP));
        for address in ["10.77.0.5", "169.254.7.7"] {
            let sender = h1.sender_at(address.parse().unwrap(), GROUP);
            sender.wait_for_path(&[&receiver]);
            sender.assert_delivery(&[&receiver], 20, 100);
        }
    });
}

#[test]
fn among_routers_such_a_sender_is_named_and_the_cure_carries_it() {
    sandbox(|net| {
        let (lan, nodes) = (net.lan("lan", false), ["dr", "other"].map(|name| net.node(name)));
        nodes[0].become_core();
        let receiver = host(net, &nodes[0], 1).receiver("eth0", GROUP);
        lan.attach((&nodes[0], "eth1", "10.8.0.1/24"));
        lan.attach((&nodes[1], "eth1", "10.8.0.2/24"));
        nodes[0].ip("route add default via 10.8.0.2");
        let routers = nodes.each_ref().map(|node| node.router(&with_core()));
        routers[0].wait_for_agreement("eth1", &routers[1], "eth1");
        let sender = net.host_on(&lan, "camera", "192.168.1.64/24").sender("eth0", GROUP);
        wait_until("the DR has dropped a packet", || {
            sender.send(64);
            findings(&routers[0], "239.1.1.1").iter().any(|one| one["code"] == "off_tree")
        });
        apply(
            &nodes[0],
            &wait_for_finding(&routers[0], "239.1.1.1", (true, "off_tree"), "192.168.1.64"),
        );
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 20, 100);
    });
}

#[test]
fn a_source_in_a_neighbours_second_subnet_on_the_same_lan_gets_its_channel() {
    sandbox(|net| {
        let (lan, [a, b]) = (net.lan("lan", false), ["a", "b"].map(|name| net.node(name)));
        lan.attach((&a, "eth1", "10.5.0.1/24"));
        lan.attach((&b, "eth1", "10.5.0.2/24"));
        a.ip("address add 10.6.0.1/24 dev eth1");
        b.ip("route add 10.6.0.0/24 via 10.5.0.1");
        let source = net.host_on(&lan, "source", "10.6.0.9/24");
        let member = host(net, &b, 2).source_receiver("eth0", CHANNEL, &[source.address("eth0")]);
        let _routers = [a, b].map(|node| node.router(UNCONFIGURED));
        assert_flows(&[(source.sender("eth0", CHANNEL), member)]);
    });
}
