//! Interfaces with several addresses, with none, with another's, or with a new one.

use std::time::Duration;

use serde_json::json;

use crate::support::row::*;
use crate::support::shapes::CORE;
use crate::support::{Net, Node, Router, Stream, sandbox, wait_until};

/// ```text
/// h1 --- core --- a --- LAN --- member
///           \---- b ----/
/// ```
/// `a` and `b` have these addresses on the LAN. `a` is the DR before `b` starts.
fn two_on_a_lan(net: &Net, addresses: [&[&str]; 2]) -> [Router; 3] {
    let (lan, core) = (net.lan("lan", false), net.node("core"));
    let (sender, member) = (host(net, &core, 1), net.host_on(&lan, "member", "10.8.0.9/24"));
    core.become_core();
    let core = core.router(&with_core());
    let [a, b] = [(1, "a"), (2, "b")].map(|(n, name)| {
        let node = net.node(name);
        let [near, far] = [1, 2].map(|end| format!("10.7.{n}.{end}/24"));
        net.link((&core.node, &format!("eth{n}"), &near), (&node, "eth1", &far));
        node.ip(&format!("route add {CORE} via 10.7.{n}.1"));
        lan.attach((&node, "eth0", ""));
        addresses[n - 1].iter().for_each(|own| _ = node.ip(&format!("address add {own} dev eth0")));
        let router = node.router(&with_core());
        router.wait_for_elections(&["eth0", "eth1"]);
        router
    });
    let dr = |router: &Router| router.row("interfaces", "name", "eth0").unwrap()["dr"].clone();
    wait_until("a and b agree on the DR", || dr(&a).is_string() && dr(&a) == dr(&b));
    assert_flows(&flows(&sender, &member, 1));
    [core, a, b]
}

#[test]
fn a_router_that_speaks_from_another_subnet_is_still_a_neighbour() {
    sandbox(|net| _ = two_on_a_lan(net, [&["10.5.0.1/24", "10.8.0.1/24"], &["10.8.0.2/24"]]));
}

#[test]
fn two_routers_without_a_common_subnet_elect_one_dr() {
    sandbox(|net| _ = two_on_a_lan(net, [&["10.5.0.1/24"], &["10.8.0.2/24"]]));
}

#[test]
fn two_routers_with_one_address_elect_one_dr_and_say_so() {
    sandbox(|net| {
        let routers = two_on_a_lan(net, [&["10.8.0.1/24"], &["10.8.0.1/24"]]);
        let mut findings = routers.iter().flat_map(|router| findings(router, "239.1.0.0"));
        assert!(findings.any(|one| one["code"] == "address_taken"));
    });
}

#[test]
fn two_interfaces_on_one_lan_repeat_nothing_and_stand_in_for_each_other() {
    sandbox(|net| {
        let (lan, node) = (net.lan("lan", false), net.node("r"));
        node.become_core();
        let (far, near) = (host(net, &node, 1), net.host_on(&lan, "near", "10.8.0.9/24"));
        lan.attach((&node, "eth1", "10.8.0.1/24"));
        lan.attach((&node, "eth2", "10.8.0.2/24"));
        let router = node.router(&with_core());
        wait_for_finding(&router, "239.1.0.0", (false, "twin"), "eth2 and eth1");
        let both: Vec<_> = flows(&far, &near, 1).into_iter().chain(flows(&near, &far, 2)).collect();
        assert_flows(&both);
        node.ip("link set eth1 down");
        assert_flows(&both);
    });
}

#[test]
fn a_containers_veth_without_an_address_carries_groups_and_channels() {
    sandbox(|net| {
        let (node, pod) = (net.node("r"), net.node("pod"));
        let other = host(net, &node, 1);
        net.link((&node, "eth1", ""), (&pod, "eth0", "10.244.0.5/32"));
        node.ip("route add 10.244.0.5 dev eth1");
        assert_all_cross(&[node.router(UNCONFIGURED)], &[other, pod]);
    });
}

#[test]
fn an_upstream_without_an_address_asks_from_no_address() {
    sandbox(|net| {
        let (node, outside) = (net.node("r"), net.node("outside"));
        node.become_core();
        let member = host(net, &node, 1).receiver("eth0", GROUP);
        net.link((&node, "wan", ""), (&outside, "eth0", "192.0.2.9/24"));
        let capture = outside.capture("eth0");
        let _router =
            node.router(&format!("{}\nborder: {{upstream: wan, designated: true}}", with_core()));
        let report = capture.wait_for("a report", |frame| frame.is_igmp(0x22));
        assert!(report.source().unwrap().is_unspecified());
        let sender = outside.sender("eth0", GROUP);
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 20, 100);
    });
}

/// Gives an interface a new address, and then takes the old one away.
fn renew(router: &Router, interface: &str, [old, new]: [&str; 2]) {
    router.node.sysctl("net.ipv4.conf.all.promote_secondaries", "1");
    router.node.ip(&format!("address add {new}/24 dev {interface}"));
    router.node.ip(&format!("address del {old}/24 dev {interface}"));
    router.wait_for_row("interfaces", "name", interface, json!({"address": new}));
}

fn stream(from: &Node, to: &Node) -> Stream {
    let stream = Stream::start(from.sender("eth0", GROUP), to.receiver("eth0", GROUP));
    stream.wait_for_flow();
    stream
}

#[test]
fn a_new_lease_costs_no_packet_on_a_hosts_link_or_as_a_child_or_a_parent() {
    sandbox(|net| {
        let row = Row::new(net);
        let [r1, r2, _r3] = row.start(&with_core());
        let stream = stream(&row.hosts[1], &row.hosts[0]);
        renew(&r1, "eth0", ["10.0.1.1", "10.0.1.50"]);
        renew(&r1, "eth2", ["10.0.12.1", "10.0.12.50"]);
        renew(&r2, "eth1", ["10.0.12.2", "10.0.12.60"]);
        r1.wait_for_row("groups", "group", "239.1.1.1", json!({"parent": "10.0.12.60"}));
        r1.node.ip(&format!("route replace {CORE} via 10.0.12.60"));
        stream.run_for(Duration::from_secs(1));
        stream.assert_unbroken();
    });
}

#[test]
fn a_lone_unconfigured_router_keeps_its_roles_under_a_new_address() {
    sandbox(|net| {
        let (node, far) = (net.node("r"), net.node("far"));
        let near = host(net, &node, 1);
        net.link((&node, "eth1", "10.0.2.1/24"), (&far, "eth0", "10.0.2.2/24"));
        let router = node.router(UNCONFIGURED);
        let stream = stream(&far, &near);
        renew(&router, "eth0", ["10.0.1.1", "10.0.1.50"]);
        renew(&router, "eth1", ["10.0.2.1", "10.0.2.50"]);
        stream.run_for(Duration::from_secs(1));
        stream.assert_unbroken();
    });
}
