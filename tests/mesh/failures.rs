//! Machines die, move and come back. `cbtd sim --mesh` and the benchmark hold the times.

use std::time::Duration;

use crate::support::{Cloud, Node, Router, sandbox, sandbox_for, wait_until};
use crate::{GROUP, sender, settle};

#[test]
fn the_rest_go_on_whichever_machine_dies_and_it_returns_with_its_programs() {
    sandbox_for(Duration::from_secs(150), |net| {
        let cloud = Cloud::new(net);
        let nodes: [_; 3] = cloud.machines();
        let mut routers = nodes.each_ref().map(|node| cloud.join(node, ""));
        let members = nodes.each_ref().map(|node| node.receiver("eth0", GROUP));
        for victim in 0..3 {
            Router::wait_for_mesh(&routers, 2);
            let [from, to] = [1, 2].map(|step| (victim + step) % 3);
            let sender = sender(&nodes[from], GROUP);
            routers[victim].kill();
            wait_until("a peer is gone", || routers[from].peers(&["direct", "relayed"]).len() == 1);
            settle(&sender, &[&members[to]]);
            sender.assert_delivery(&[&members[to]], 10, 1472);
            routers[victim].restart();
            settle(&sender, &[&members[to], &members[victim]]);
        }
    });
}

#[test]
fn a_machine_that_gets_another_address_is_the_same_peer_there() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        let members = [&a, &b].map(|node| node.receiver("eth0", GROUP));
        Router::wait_for_mesh(&routers, 1);
        let before = routers[0].peers(&["direct"])[0]["address"].clone();
        for (n, node) in [(2, &b), (1, &a)] {
            node.batch(&format!("address del 10.{n}.0.2/24 dev eth0\naddress add 10.{n}.0.77/24 dev eth0\nroute add default via 10.{n}.0.1"));
            settle(&sender(&b, GROUP), &[&members[0]]);
            settle(&sender(&a, GROUP), &[&members[1]]);
        }
        let after = &routers[0].peers(&["direct"])[0];
        assert_eq!((&after["address"], &after["endpoint"]), (&before, &"10.2.0.77:2189".into()));
    });
}

#[test]
fn a_router_that_stops_says_so_and_is_missed_by_its_name() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let yaml = |name| format!("mesh: {{peers: 10.1.0.2, key_file: key, name: {name}}}");
        let (first, mut second) = (a.router(&yaml("first")), b.router(&yaml("second")));
        first.wait_for_row("peers", "name", "second", serde_json::json!({"state": "direct"}));
        first.wait_for_row("interfaces", "name", "mesh:second", serde_json::json!({"state": "up"}));
        assert!(second.stop().success());
        first.wait_for_finding("239.1.1.1", "peer_lost", false);
        wait_until("it is logged", || first.log().contains("it has stopped"));
    });
}

#[test]
fn a_member_is_served_on_its_old_interface_after_the_default_route_has_moved() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let (routers, old) = ([&a, &b].map(|node| cloud.join(node, "")), b.receiver("eth0", GROUP));
        settle(&sender(&a, GROUP), &[&old]);
        b.sysctl("net.ipv4.conf.all.rp_filter", "0");
        net.link((&b, "dock", "10.9.0.2/24"), (&cloud.node, "dock", "10.9.0.1/24"));
        b.ip("route replace default via 10.9.0.1");
        routers[1].wait_for_row("interfaces", "name", "dock", serde_json::json!({"state": "up"}));
        settle(&sender(&a, GROUP), &[&old]);
        settle(&sender(&a, "239.2.2.2:5000"), &[&b.receiver("dock", "239.2.2.2:5000")]);
    });
}

#[test]
fn a_member_is_served_on_its_old_interface_after_its_cable_is_pulled() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        b.sysctl("net.ipv4.conf.all.rp_filter", "0");
        net.link((&b, "wifi", "10.9.0.2/24"), (&cloud.node, "wifi", "10.9.0.1/24"));
        for flags in ["", "-i eth0"] {
            cloud.node.ip("link set to2 up");
            b.batch("address replace 10.2.0.2/24 dev eth0\nroute replace default via 10.2.0.1");
            let _routers = [(&a, ""), (&b, flags)].map(|(node, flags)| cloud.join(node, flags));
            let (old, sender) = (b.receiver("eth0", GROUP), sender(&a, GROUP));
            settle(&sender, &[&old]);
            cloud.node.ip("link set to2 down");
            b.batch("address flush dev eth0\nroute replace default via 10.9.0.1");
            settle(&sender, &[&old]);
        }
    });
}

#[test]
fn each_lost_machine_has_one_row_whatever_its_name_and_its_restarts() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [seed, a, b, c] = cloud.machines();
        let start = |node: &Node, name| {
            node.router(&format!("mesh: {{peers: 10.1.0.2, key_file: key, name: {name}}}"))
        };
        let mut routers =
            [(&seed, "seed"), (&a, "raspberrypi"), (&b, "raspberrypi"), (&c, "laptop")]
                .map(|(node, name)| start(node, name));
        for _ in 0..3 {
            Router::wait_for_mesh(&routers, 4);
            routers[3].restart();
        }
        Router::wait_for_mesh(&routers, 4);
        assert!(routers[0].peers(&["lost"]).is_empty());
        routers[2..].iter_mut().for_each(Router::kill);
        wait_until("two are gone", || routers[0].peers(&["direct", "relayed"]).len() == 1);
        let lost =
            Vec::from_iter(routers[0].peers(&["lost"]).iter().map(|row| row["name"].clone()));
        assert_eq!(lost, ["laptop", "raspberrypi"]);
    });
}
