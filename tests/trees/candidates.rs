//! Candidates whose address is useless to others, and a BSR that restarts.

use std::time::Duration;

use serde_json::json;

use crate::support::row::*;
use crate::support::shapes::CORE;
use crate::support::{Stream, sandbox, wait_until};

fn assert_passed_over(row: &Row, useless: &str) {
    let routers = row.start(UNCONFIGURED);
    assert_all_cross(&routers, &row.hosts);
    assert!(!cores(&routers[1]).contains(&useless.parse().unwrap()));
    wait_for_finding(&routers[0], "239.1.0.0", (false, "address_passed_over"), useless);
}

#[test]
fn an_unrouted_loopback_address_gets_no_groups() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[0].ip("address add 10.0.0.53/32 dev lo");
        assert_passed_over(&row, "10.0.0.53");
    });
}

#[test]
fn nor_does_one_that_default_routes_send_in_a_circle_and_it_is_no_bsr_either() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[0].ip("address add 192.168.255.1/32 dev lo");
        row.nodes[1].ip("route add default via 10.0.23.3");
        row.nodes[2].ip("route add default via 10.0.23.2");
        assert_passed_over(&row, "192.168.255.1");
    });
}

#[test]
fn nor_does_one_that_a_distant_router_has_too() {
    sandbox(|net| {
        let row = Row::new(net);
        for n in [0, 2] {
            row.nodes[n].ip("address add 172.17.0.1/32 dev lo");
        }
        row.nodes[1].ip("route add 172.17.0.1 via 10.0.12.1");
        assert_passed_over(&row, "172.17.0.1");
    });
}

#[test]
fn two_docker_hosts_with_the_same_private_address_form_one_domain() {
    sandbox(|net| {
        let (lan, nodes) = (net.lan("lan", false), ["a", "b"].map(|name| net.node(name)));
        let containers = [0, 1].map(|n| {
            let container = net.node(&format!("container{n}"));
            net.link(
                (&nodes[n], "eth0", "172.17.0.1/16"),
                (&container, "eth0", &format!("172.17.0.{}/16", n + 2)),
            );
            lan.attach((&nodes[n], "eth1", &format!("10.8.0.{}/24", n + 1)));
            container
        });
        let routers = nodes.each_ref().map(|node| node.router(UNCONFIGURED));
        wait_for_cores(&routers, 2);
        let [a, b] = &containers;
        assert_flows(&flows(a, b, 1).into_iter().chain(flows(b, a, 2)).collect::<Vec<_>>());
    });
}

#[test]
fn a_configured_core_that_two_routers_have_is_named() {
    sandbox(|net| {
        let row = Row::new(net);
        for n in [0, 2] {
            row.nodes[n].ip("address add 172.17.0.1/16 dev eth0");
        }
        let routers = row.start(&with_core().replace(CORE, "172.17.0.1"));
        wait_for_finding(&routers[2], "239.1.1.1", (true, "core_unreached"), "the same address");
    });
}

#[test]
fn a_stream_that_never_crosses_the_bsr_outlives_its_restart() {
    sandbox(|net| {
        let row = Row::new(net);
        let config = |role| format!("{UNCONFIGURED}\nbootstrap: {{{role}: {{}}}}");
        let near = host(net, &row.nodes[1], 2);
        let roles = ["candidate_core", "candidate_core", "candidate_bsr"];
        let mut routers = [0, 1, 2].map(|n| row.nodes[n].router(&config(roles[n])));
        row.nodes[0].ip("route add 10.0.2.0/24 via 10.0.12.2");
        row.nodes[2].ip("route add 10.0.2.0/24 via 10.0.23.2");
        wait_for_cores(&routers, 2);
        let stream =
            Stream::start(near.sender("eth0", GROUP), row.hosts[0].receiver("eth0", GROUP));
        // By then, the candidates' first advertisements are over.
        stream.run_for(Duration::from_secs(5));
        let mark = stream.mark();
        routers[2].restart();
        wait_until("it is the BSR again", || {
            routers[2].log().matches("bootstrap router").count() == 2
        });
        // A new BSR gives the candidates 6 s to report.
        stream.run_for(Duration::from_secs(8));
        stream.assert_unbroken_since(mark);
    });
}

#[test]
fn a_new_router_without_routes_costs_the_others_nothing_and_is_named() {
    sandbox(|net| {
        let (row, r4) = (Row::new(net), net.node("r4"));
        row.nodes[0].ip("address add 10.0.0.53/32 dev lo");
        net.link((&row.nodes[2], "eth4", "10.0.34.3/24"), (&r4, "eth3", "10.0.34.4/24"));
        let (routers, _r4) = (row.start(UNCONFIGURED), r4.router(UNCONFIGURED));
        wait_for_finding(&routers[0], "239.1.0.0", (false, "core_unreached"), "router 10.0.34.4");
        assert_all_cross(&routers, &row.hosts);
    });
}

#[test]
fn the_one_router_that_all_reach_is_soon_the_only_bsr_though_it_has_no_routes() {
    sandbox(|net| {
        let row = Row::new(net);
        let [r1, r2, r3] = &row.nodes;
        r1.ip("route flush via 10.0.12.2");
        let first =
            [r1.router(UNCONFIGURED), r2.router(&format!("{UNCONFIGURED}\nbootstrap: {{}}"))];
        wait_for_cores(&first, 1);
        // This one has the higher address, and wins before r1 has objected to it.
        let last = r3.router(UNCONFIGURED);
        wait_for_finding(&last, "239.1.0.0", (false, "address_passed_over"), CORE);
        last.wait_for_row("cores", "role", "bsr", json!({"address": "10.0.1.1"}));
        let ([first, second], hosts) = (first, &row.hosts);
        let routers = [first, second, last];
        wait_for_cores(&routers, 1);
        assert_flows(&flows(&hosts[0], &hosts[1], 1));
    });
}

#[test]
fn a_core_that_nobody_joins_points_to_a_second_holder_of_its_address() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[0].become_core();
        let (routers, _member) = (row.start(&with_core()), row.hosts[0].receiver("eth0", GROUP));
        let cure = wait_for_finding(&routers[0], "239.1.1.1", (false, "core_alone"), "the core");
        assert!(cure.contains(&format!("no other router has {CORE}")), "{cure}");
    });
}
