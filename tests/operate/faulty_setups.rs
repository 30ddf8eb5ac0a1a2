//! What `explain` knows, it says. Each cure is applied as it is written.

use std::time::Duration;

use tun_tap::{Iface, Mode};

use crate::support::row::*;
use crate::support::{Net, Node, Stream, finish, sandbox, wait_until};

/// A router's node with h1 on eth0, and `far` on eth1, which is a port of br0.
fn bridged(net: &Net, options: &str) -> [Node; 3] {
    let (node, far) = (net.node("r"), net.node("far"));
    node.become_core();
    let near = host(net, &node, 1);
    net.link((&node, "eth1", ""), (&far, "eth0", "10.0.2.2/24"));
    node.batch(&format!(
        "link add br0 type bridge {options}\nlink set eth1 master br0\n\
         address add 10.0.2.1/24 dev br0\nlink set br0 up"
    ));
    [node, near, far]
}

#[test]
fn a_router_on_a_port_of_a_bridge_is_sent_to_the_bridge() {
    sandbox(|net| {
        let [node, near, far] = bridged(net, "mcast_snooping 0");
        node.ip("address add 10.0.2.3/24 dev eth1");
        let router = node.router(&with_core());
        wait_for_finding(
            &router,
            "239.1.1.1",
            (true, "interface_failed"),
            "put br0 in `interfaces`",
        );
        router.write_config(&with_core().replace("'eth*'", "eth0}, {name: br0"));
        assert!(router.cbtd(&["reload"]).status.success());
        assert_flows(&flows(&near, &far, 1));
    });
}

#[test]
fn the_boxs_own_bridge_is_named_as_the_querier_that_keeps_a_channel_dark() {
    sandbox(|net| {
        let options = "mcast_querier 1 mcast_query_interval 100 mcast_startup_query_interval 50 \
                       mcast_query_response_interval 20";
        let [node, near, far] = bridged(net, options);
        far.capture("eth0").wait_for("the bridge's query", |frame| frame.is_igmp(0x11));
        let router = node.router(&with_core().replace("'eth*'", "eth0}, {name: br0"));
        router.wait_for_elections(&["br0"]);
        let _refused = far.source_receiver("eth0", CHANNEL, &[near.address("eth0")]);
        let cure = wait_for_finding(&router, "232.1.1.1", (true, "older_igmp"), "the bridge br0");
        apply(&node, &cure);
        // The host that has heard the older query would take minutes to forget it.
        let fresh = net.node("fresh");
        net.link((&node, "eth2", ""), (&fresh, "eth0", "10.0.2.4/24"));
        node.ip("link set eth2 master br0");
        let receiver = fresh.source_receiver("eth0", CHANNEL, &[near.address("eth0")]);
        near.sender("eth0", CHANNEL).wait_for_path(&[&receiver]);
    });
}

#[test]
fn a_join_that_names_no_source_is_named() {
    sandbox(|net| {
        let node = net.node("r");
        let (member, router) = (host(net, &node, 1), node.router(&with_core()));
        let _receiver = member.receiver("eth0", CHANNEL);
        wait_for_finding(&router, "232.1.1.1", (true, "ssm_mismatch"), "10.0.1.2 on eth0");
    });
}

#[test]
fn neighbours_with_different_timer_profiles_lose_nothing_and_say_so() {
    sandbox(|net| {
        let row = Row::new(net);
        let fast = format!("{}\ntimers: {{profile: fast}}", with_core());
        let routers = [0, 1, 2]
            .map(|n| row.nodes[n].router(&if n == 1 { fast.clone() } else { with_core() }));
        wait_for_finding(
            &routers[1],
            "239.1.1.1",
            (false, "timers_differ"),
            "10.0.12.1 on eth1, 10.0.23.3",
        );
        let [h1, h3] = &row.hosts;
        let stream = Stream::start(h3.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        stream.wait_for_flow();
        let capture = row.nodes[0].capture("eth2");
        stream.run_for(Duration::from_secs(3));
        stream.assert_unbroken();
        assert_eq!(capture.count(|frame| frame.is_cbt(6)), 0, "a flush");
    });
}

#[test]
fn a_threshold_that_stops_only_some_copies_is_named_with_the_ttl_to_pass() {
    sandbox(|net| {
        let (node, far) = (net.node("r"), net.node("far"));
        node.become_core();
        let near = host(net, &node, 1);
        net.link((&node, "eth1", "10.0.2.1/24"), (&far, "eth0", "10.0.2.2/24"));
        let open = net.node("open");
        net.link((&node, "eth2", "10.0.3.1/24"), (&open, "eth0", "10.0.3.2/24"));
        let router =
            node.router(&with_core().replacen('[', "[{name: eth1, ttl_threshold: 64}, ", 1));
        let (fenced, served) = (far.receiver("eth0", GROUP), open.receiver("eth0", GROUP));
        let sender = near.sender("eth0", GROUP);
        wait_until("the threshold is named", || {
            sender.wait_for_path(&[&served]);
            findings(&router, "239.1.1.1").iter().any(|one| one["code"] == "ttl_threshold")
        });
        let cure = wait_for_finding(&router, "239.1.1.1", (true, "ttl_threshold"), "64 on eth1");
        assert!(cure.contains("a TTL above 64"), "{cure}");
        sender.with_ttl(65).wait_for_path(&[&fenced]);
    });
}

#[test]
fn a_program_on_the_routers_own_machine_is_named_and_the_cure_serves_it() {
    sandbox(|net| {
        let (node, far) = (net.node("r"), net.node("far"));
        node.become_core();
        let sender = host(net, &node, 1).sender("eth0", GROUP);
        net.link((&node, "eth1", "10.0.2.1/24"), (&far, "eth0", "10.0.2.2/24"));
        let (router, unserved) = (node.router(&with_core()), node.receiver("eth1", GROUP));
        let cure = wait_for_finding(&router, "239.1.1.1", (true, "local_member"), "eth1");
        assert!(findings(&router, "239.1.1.1").iter().all(|one| one["code"] != "no_members"));
        let key = cure.split('`').nth(1).unwrap();
        router.write_config(&with_core().replacen('[', &format!("[{{name: eth1, {key}}}, "), 1));
        assert!(router.cbtd(&["reload"]).status.success());
        sender.wait_for_path(&[&unserved]);
        assert_no_fault(&router, "239.1.1.1");
    });
}

#[test]
fn a_receivers_own_rp_filter_is_named_there_and_pointed_to_by_its_router() {
    sandbox(|net| {
        let row = Row::new(net);
        let (routers, [h1, h3]) = (row.start(&with_core()), &row.hosts);
        let stream = Stream::start(h3.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        stream.wait_for_flow();
        h1.sysctl("net.ipv4.conf.all.rp_filter", "1");
        let receive = || finish(&mut h1.cbtd(&format!("recv {GROUP} --count 1 --timeout 2s")));
        receive().assert_failure(1, "this machine's rp_filter dropped");
        let cure = wait_for_finding(
            &routers[0],
            "239.1.1.1 --source 10.0.3.2",
            (false, "handed_over"),
            "eth0",
        );
        assert!(cure.contains("`rp_filter` without a route back to 10.0.3.2"), "{cure}");
        h1.ip("route add 10.0.3.2 via 10.0.1.1");
        receive().success();
    });
}

#[test]
fn a_vpn_that_carries_no_multicast_is_named_for_a_channel_beyond_it() {
    sandbox(|net| {
        let node = net.node("r");
        let member = host(net, &node, 1);
        let _device = node.run(|| Iface::without_packet_info("eth1", Mode::Tun)).unwrap();
        node.batch(
            "address add 10.9.0.1/24 dev eth1\nlink set eth1 up\nroute add 10.0.2.0/24 dev eth1",
        );
        let router = node.router(UNCONFIGURED);
        let _receiver = member.source_receiver("eth0", CHANNEL, &[[10, 0, 2, 2].into()]);
        let cure = wait_for_finding(&router, "232.1.1.1", (true, "far_end_silent"), "eth1");
        assert!(cure.contains("AllowedIPs"), "{cure}");
    });
}
