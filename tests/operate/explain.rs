//! `cbtd explain`: each fault is set up on real routers, and must be named.

use serde_json::{Value, json};

use crate::GROUP;
use crate::frames::{ethernet, packet};
use crate::support::shapes::{ALL, CORE, Chain, SLOW_TICKS, config};
use crate::support::{Net, Node, Router, cbtd, finish, sandbox, wait_until};

/// With joins that are overdue soon.
const IMPATIENT: &str = "{holdtime: 500ms, rtx_interval: 200ms}";

fn explain(router: &Router, question: &str) -> Value {
    finish(cbtd(&format!("explain --json {question} --socket")).arg(&router.socket)).json()
}

fn codes(answer: &Value) -> Vec<&str> {
    let faults =
        answer["findings"].as_array().unwrap().iter().filter(|one| one["is_fault"] == true);
    faults.map(|one| one["code"].as_str().unwrap()).collect()
}

/// Waits for a finding with this code whose cause has these words, and checks how it is printed.
#[track_caller]
fn wait_for(router: &Router, question: &str, (label, code): (&str, &str), words: &str) {
    wait_until(&format!("explain {question} finds {code}: {words}"), || {
        explain(router, question)["findings"].as_array().unwrap().iter().any(|one| {
            let cause = one["cause"].as_str().unwrap();
            one["code"] == code && one["is_fault"] == (label == "Fault") && cause.contains(words)
        })
    });
    let text = finish(cbtd(&format!("explain {question} --socket")).arg(&router.socket)).success();
    println!("{text}");
    assert!(text.contains(&format!("\n{label:9}{code}: ")) && text.contains("\nCure "), "{text}");
    assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
}

/// One router, with h1 on eth0 and h2 (10.0.2.2) on eth1.
fn lone(net: &Net, interfaces: &str) -> (Router, [Node; 2]) {
    let router = net.node("r").router(&config(interfaces, IMPATIENT));
    let hosts = [net.host_behind(&router, 1), net.node("h2")];
    net.link((&router.node, "eth1", "10.0.2.1/24"), (&hosts[1], "eth0", "10.0.2.2/24"));
    router.wait_for_elections(&["eth0", "eth1"]);
    (router, hosts)
}

#[test]
fn a_healthy_tree_is_told_from_each_router_and_has_no_fault() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: [r1, _r2, r3] } = Chain::new(net);
        assert_eq!(
            explain(&r1, "239.1.1.1 --source 10.0.1.2")["packets"],
            json!(["from eth0: sent to the core 10.255.0.1 in IP-in-IP"])
        );
        let receiver = h1.receiver("eth0", GROUP);
        r1.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "on-tree"}));
        h3.sender("eth0", GROUP).assert_delivery(&[&receiver], 7, 100);

        let text = finish(cbtd("explain 239.1.1.1 --socket").arg(&r1.socket)).success();
        let expected = "\
Group    239.1.1.1, with one tree for all senders
Core     10.255.0.1, from `cores`, for 239.0.0.0/8
Route    to 10.255.0.1 via 10.0.12.2 on eth2, from the kernel's routes
Role     on the tree; parent 10.0.12.2 on eth2; branches: eth0
Members  eth0
Packets  from eth0: sent on eth2
         from eth2: sent on eth0
Traffic  7 packets forwarded, 0 dropped

This router sees no fault.
";
        assert_eq!(text, expected);
        let at_core = explain(&r3, "239.1.1.1 --interface eth0");
        assert_eq!(at_core["role"], "the core; branches: eth2");
        assert_eq!(at_core["packets"], json!(["from eth0: sent on eth2"]));
        assert!(codes(&at_core).is_empty());

        let _channel = h1.source_receiver("eth0", "232.1.1.1:5000", &[h3.address("eth0")]);
        wait_until("the channel is told", || {
            explain(&r3, "232.1.1.1")["role"] == "the source's router; branches: eth2"
        });
        assert_eq!(explain(&r3, "232.1.1.1")["packets"], json!(["from eth0: sent on eth2"]));
        wait_for(&r3, "232.1.1.1 --source 10.0.3.9", ("Fault", "no_members"), "the root");
    });
}

#[test]
fn a_sender_with_too_low_a_ttl_is_named_by_its_address() {
    sandbox(|net| {
        let (router, [h1, h2]) = lone(net, "{name: eth0}, {name: eth1, ttl_threshold: 16}");
        router.node.become_core();
        let receiver = h2.receiver("eth0", GROUP);
        router.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "core"}));
        assert!(codes(&explain(&router, "239.1.1.1")).is_empty());

        h1.sender("eth0", GROUP)
            .with_ttl(1)
            .assert_stopped(&[&receiver], || router.dropped("ttl_expired"));
        wait_for(&router, "239.1.1.1", ("Fault", "ttl_expired"), "10.0.1.2 on eth0");
        assert!(codes(&explain(&router, "239.1.1.1 --source 10.0.1.3")).is_empty());

        h1.sender("eth0", GROUP)
            .with_ttl(8)
            .assert_stopped(&[&receiver], || router.dropped("ttl_threshold"));
        wait_for(&router, "239.1.1.1", ("Fault", "ttl_threshold"), "16 on eth1");
    });
}

#[test]
fn no_member_no_core_no_route_and_a_link_local_group_are_named() {
    sandbox(|net| {
        let (router, [h1, _]) = lone(net, ALL);
        wait_for(&router, "238.1.1.1", ("Fault", "no_core"), "No entry of `cores` covers");
        wait_for(&router, "224.0.0.251", ("Fault", "link_local"), "224.0.0.0/24");
        wait_for(&router, "239.1.1.1", ("Note", "no_members"), "No host here has joined");

        let _receiver = h1.receiver("eth0", GROUP);
        router.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "no-route"}));
        wait_for(&router, "239.1.1.1", ("Fault", "no_route"), "the core 10.255.0.1");

        router.node.become_core();
        wait_until("the fault is gone", || codes(&explain(&router, "239.1.1.1")).is_empty());
        wait_for(&router, "239.2.2.2", ("Fault", "no_members"), "no host or router has joined");
    });
}

#[test]
fn a_join_towards_a_router_without_cbtd_is_named() {
    sandbox(|net| {
        let (router, [h1, _]) = lone(net, ALL);
        router.node.ip(&format!("route add {CORE} via 10.0.2.2"));
        let _receiver = h1.receiver("eth0", GROUP);
        wait_for(&router, "239.1.1.1", ("Fault", "join_unanswered"), "10.0.2.2 on eth1");
        let cure = &explain(&router, "239.1.1.1")["findings"][0]["cure"];
        assert!(cure.as_str().unwrap().starts_with("No CBT has been heard"), "{cure}");
    });
}

#[test]
fn a_boundary_is_named_and_keeps_a_core_beyond_it_out() {
    sandbox(|net| {
        let (router, [h1, _]) = lone(net, "{name: eth0}, {name: eth1, boundary: 239.1.0.0/16}");
        wait_for(&router, "239.1.1.1", ("Note", "boundary"), "239.1.0.0/16 on eth1");
        wait_for(&router, "239.1.1.1 --interface eth1", ("Fault", "boundary"), "on eth1");

        router.node.ip(&format!("route add {CORE} via 10.0.2.2"));
        let _receiver = h1.receiver("eth0", GROUP);
        router.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "core"}));
    });
}

#[test]
fn a_route_over_a_link_that_takes_no_join_is_named() {
    sandbox(|net| {
        let (router, [h1, _]) = lone(net, "{name: eth0}, {name: eth1, hosts_only: true}");
        router.node.ip(&format!("route add {CORE} via 10.0.2.2"));
        let _receiver = h1.receiver("eth0", GROUP);
        wait_for(&router, "239.1.1.1", ("Fault", "no_route"), "over eth1, where no join may go");
    });
}

#[test]
fn a_packet_too_big_for_a_link_is_named_with_the_mtu() {
    sandbox(|net| {
        let configs = [ALL; 3].map(|interfaces| config(interfaces, SLOW_TICKS));
        let Chain { hosts: [h1, _, h3], routers: [_r1, _r2, r3] } = Chain::with(net, configs, 1000);
        let (receiver, sender) = (h1.receiver("eth0", GROUP), h3.sender("eth0", GROUP));
        sender.wait_for_path(&[&receiver]);
        // Linux sets DF on what fits the sender's own link.
        sender.send(1400);
        wait_for(&r3, "239.1.1.1", ("Fault", "too_big"), "The MTU of eth2 is 1000");
        wait_for(&r3, "239.1.1.1", ("Fault", "too_big"), "10.0.3.2 on eth0");
    });
}

#[test]
fn interfaces_that_do_not_work_are_named() {
    sandbox(|net| {
        let (router, _hosts) = lone(net, "{name: 'eth*'}, {name: wan0}, {name: 'vlan*'}");
        router.node.ip("link set eth1 down");
        wait_for(&router, "239.1.1.1", ("Fault", "interface_absent"), "wan0, vlan*");
        wait_for(&router, "239.1.1.1", ("Fault", "interface_down"), "eth1");
        wait_for(&router, "239.1.1.1 --interface lo", ("Fault", "interface_unused"), "lo");
        assert!(
            !codes(&explain(&router, "239.1.1.1 --interface eth0")).contains(&"interface_down")
        );
    });
}

#[test]
fn a_router_that_is_not_the_dr_says_who_is() {
    sandbox(|net| {
        let lan = net.lan("lan", false);
        let (dr, other) =
            (net.router("dr", "{name: eth0, preference: 1}"), net.router("other", ALL));
        dr.node.become_core();
        lan.attach((&dr.node, "eth0", "10.0.0.9/24"));
        dr.wait_for_elections(&["eth0"]);
        lan.attach((&other.node, "eth0", "10.0.0.1/24"));
        other.wait_for_elections(&["eth0"]);
        let _receiver = net.host_on(&lan, "h", "10.0.0.20/24").receiver("eth0", GROUP);
        wait_for(&other, "239.1.1.1", ("Note", "not_designated"), "eth0 (the DR is 10.0.0.9)");
        dr.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "core"}));
        assert_eq!(explain(&dr, "239.1.1.1")["findings"], json!([]));
    });
}

#[test]
fn a_neighbour_that_names_another_core_is_named() {
    sandbox(|net| {
        let usual = config(ALL, IMPATIENT);
        let configs = [usual.replace(CORE, "10.0.23.3"), usual.clone(), usual];
        let Chain { hosts: [h1, h2, _], routers: [r1, r2, _r3] } = Chain::with(net, configs, 1500);
        let cause = "the core is 10.255.0.1, but 10.0.12.1 on eth1 names 10.0.23.3";

        // r2 has a tree of its own, and refuses r1's join.
        let _first = h2.receiver("eth0", GROUP);
        r2.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "on-tree"}));
        let _second = h1.receiver("eth0", GROUP);
        wait_for(&r2, "239.1.1.1", ("Fault", "core_mismatch"), cause);
        wait_for(&r1, "239.1.1.1", ("Fault", "join_unanswered"), "10.0.12.2 on eth2");

        // r2 has none, and follows r1's join to the other core.
        let _alone = h1.receiver("eth0", "239.2.2.2:5000");
        wait_for(&r2, "239.2.2.2", ("Fault", "core_mismatch"), cause);
    });
}

#[test]
fn a_limit_that_keeps_a_group_out_is_named() {
    sandbox(|net| {
        let text = config("{name: eth0, static_groups: 239.9.9.9}", SLOW_TICKS);
        let router = net.node("r").router(&format!("{text}\nlimits: {{groups: 1}}"));
        router.node.become_core();
        let host = net.host_behind(&router, 1);
        router.wait_for_row("groups", "group", "239.9.9.9", json!({"state": "core"}));
        let _receiver = host.receiver("eth0", GROUP);
        wait_for(&router, "239.1.1.1", ("Fault", "group_limit"), "`limits.groups`");
        router.write_config(&text);
        assert!(router.cbtd(&["reload"]).status.success());
        assert!(!codes(&explain(&router, "239.2.2.2")).contains(&"group_limit"));
    });
}

#[test]
fn a_core_that_does_not_tell_of_members_is_named() {
    sandbox(|net| {
        let managed = format!("{}\nmsnip: {{ranges: 239.0.0.0/8}}", config(ALL, SLOW_TICKS));
        let Chain { hosts, routers } = Chain::with(net, [0; 3].map(|_| managed.clone()), 1500);
        routers[2].node.ip("route del default");
        // Until the core has read that change it answers by the old route, and one answer lasts for long.
        routers[2].wait_for_finding("232.1.1.1 --source 10.0.1.2", "no_route", true);
        crate::show::solicit(&hosts[0]);
        wait_for(&routers[0], "239.1.1.1", ("Fault", "core_silent"), CORE);
    });
}

#[test]
fn an_older_querier_is_logged_and_named_for_a_channel() {
    sandbox(|net| {
        let (router, [h1, _]) = lone(net, ALL);
        // RFC 2236 §2.
        let query = packet("10.0.1.2", "224.0.0.1", 2, &[0x11, 100, 0xee, 0x9b, 0, 0, 0, 0]);
        h1.inject("eth0", &ethernet(&query));
        wait_for(&router, "232.1.1.1", ("Note", "older_igmp"), "eth0");
        router.wait_for_row("interfaces", "name", "eth0", json!({"igmp": 2}));
        wait_until("it is logged", || router.log().contains("older IGMP version"));
    });
}
