//! Networks with cycles: N sent, N received, and then silence.

use serde_json::json;

use crate::GROUP;
use crate::support::shapes::ALL;
use crate::support::{Net, Node, Router, sandbox};

/// Each host sends in turn. Every other member gets each datagram once, and none comes back.
#[track_caller]
fn assert_exactly_once(members: &[&Node], others: &[&Node], group: &str) {
    let receivers: Vec<_> = members.iter().map(|host| host.receiver("eth0", group)).collect();
    let hosts = || members.iter().chain(others).enumerate();
    let all_but =
        |own| receivers.iter().enumerate().filter(move |(i, _)| *i != own).map(|(_, r)| r);
    for (own, host) in hosts() {
        host.sender("eth0", group).wait_for_path(&Vec::from_iter(all_but(own)));
    }
    for (own, host) in hosts() {
        let link = host.capture("eth0");
        host.sender("eth0", group).assert_delivery(&Vec::from_iter(all_but(own)), 50, 500);
        let echoes = link.count(|f| f.is_udp() && !f.outgoing && f.bytes.len() > 500);
        assert_eq!(echoes, 0, "{}'s datagrams came back to its link", host.name);
    }
}

/// ```text
/// a --+------+-- 10.0.1.0/24      r1 is the core.
///     r1     r2                   r2's route to it crosses the upper LAN.
/// b --+------+-- 10.0.2.0/24
/// ```
fn two_routers_on_two_lans(drs: [u8; 2]) {
    sandbox(|net| {
        let [r1, r2] = [1, 2].map(|n| {
            let [upper, lower] = drs.map(|dr| if dr == n { 10 } else { 20 });
            let interfaces =
                format!("{{name: eth1, preference: {upper}}}, {{name: eth2, preference: {lower}}}");
            net.router(&format!("r{n}"), &interfaces)
        });
        r1.node.become_core();
        let [a, b] = [1, 2].map(|n| {
            let (lan, name) = (net.lan(&format!("lan{n}"), false), format!("eth{n}"));
            let [first, second, host] = [1, 2, 10].map(|end| format!("10.0.{n}.{end}/24"));
            lan.attach_together(&[(&r1.node, &name, &first), (&r2.node, &name, &second)]);
            for router in [&r1, &r2] {
                let dr = format!("10.0.{n}.{}", drs[n - 1]);
                router.wait_for_row("interfaces", "name", &name, json!({"dr": dr}));
            }
            net.host_on(&lan, ["a", "b"][n - 1], &host)
        });
        r2.node.ip("route add default via 10.0.1.1");
        assert_exactly_once(&[&a, &b], &[], GROUP);
        assert_exactly_once(&[&a], &[&b], "239.1.1.2:5000");
        assert_exactly_once(&[&b], &[&a], "239.1.1.3:5000");
    });
}

#[test]
fn two_lans_whose_dr_is_the_core() {
    two_routers_on_two_lans([1, 1]);
}

#[test]
fn two_lans_whose_dr_is_the_other_router() {
    two_routers_on_two_lans([2, 2]);
}

#[test]
fn two_lans_with_the_core_as_dr_of_the_route_to_it() {
    two_routers_on_two_lans([1, 2]);
}

#[test]
fn two_lans_with_the_other_router_as_dr_of_the_route_to_the_core() {
    two_routers_on_two_lans([2, 1]);
}

/// ```text
///       r1           r1 is the core. Each router has a host, and so has the LAN.
///      /  \          r4's route to the core leads through r2.
///    r2    r3
///    |      |
///    +--+---+-- local
///       r4
/// ```
fn ring_with_a_shared_lan(net: &Net, dr: usize) {
    let routers: [Router; 4] = [1, 2, 3, 4].map(|n| {
        net.router(&format!("r{n}"), if n == dr { "{name: 'eth*', preference: 1}" } else { ALL })
    });
    let [r1, r2, r3, r4] = routers.each_ref().map(|router| &router.node);
    r1.become_core();
    net.link((r1, "eth2", "10.0.12.1/24"), (r2, "eth1", "10.0.12.2/24"));
    net.link((r1, "eth3", "10.0.13.1/24"), (r3, "eth1", "10.0.13.3/24"));
    let lan = net.lan("lan", false);
    lan.attach_together(&[
        (r2, "eth9", "10.0.0.2/24"),
        (r3, "eth9", "10.0.0.3/24"),
        (r4, "eth9", "10.0.0.4/24"),
    ]);
    r2.ip("route add default via 10.0.12.1");
    r3.ip("route add default via 10.0.13.1");
    r4.ip("route add default via 10.0.0.2");
    let [h1, h2, h3, h4] = &[1, 2, 3, 4].map(|n| net.host_behind(&routers[n - 1], n));
    let local = &net.host_on(&lan, "local", "10.0.0.10/24");
    for router in &routers[1..] {
        router.wait_for_row("interfaces", "name", "eth9", json!({"dr": format!("10.0.0.{dr}")}));
    }
    assert_exactly_once(&[h1, h2, h3, h4, local], &[], GROUP);
    assert_exactly_once(&[h3, h4], &[h1, h2, local], "239.1.1.2:5000");
}

#[test]
fn a_ring_whose_lan_has_the_next_hop_as_dr() {
    sandbox(|net| ring_with_a_shared_lan(net, 2));
}

#[test]
fn a_ring_whose_lan_has_the_other_way_up_as_dr() {
    sandbox(|net| ring_with_a_shared_lan(net, 3));
}

#[test]
fn a_ring_whose_lan_has_the_child_as_dr() {
    sandbox(|net| ring_with_a_shared_lan(net, 4));
}
