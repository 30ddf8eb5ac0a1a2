//! Faults on the way from r3 to the core or source.

use nix::sys::signal::Signal;
use serde_json::json;
use tun_tap::{Iface, Mode};

use crate::row::{FROM_H3, Row, dual_row, has_finding, named, row};
use crate::{CHANNEL, GROUP};

/// h1 joins, and r3 has these settings.
#[track_caller]
fn join_stops(row: &Row, (interfaces, rest): (&str, &str), code: &str, culprit: &str) {
    let ([r1, _r2, _r3], _member) = (row.start(interfaces, rest), row.h1.receiver("eth0", GROUP));
    r1.blames("239.1.1.1", code, culprit);
}

/// The same for the channel of 10.9.9.9.
#[track_caller]
fn channel_stops(row: &Row, code: &str) {
    let [r1, _r2, _r3] = row.start("", "");
    let _member = row.h1.source_receiver("eth0", CHANNEL, &[[10, 9, 9, 9].into()]);
    r1.blames("232.1.1.1", code, "r3");
}

#[test]
fn no_route() {
    row(4, |row| join_stops(row, ("", ""), "no_route", "r3"));
}

#[test]
fn a_boundary_between_member_and_sender_is_named() {
    row(3, |row| {
        let [r1, _r2, _r3] = row.start("{name: eth2, boundary: 239.0.0.0/8}", "");
        let _member = row.h1.receiver("eth0", GROUP);
        r1.blames("239.1.1.1 --source 10.0.3.2", "boundary", "r3");
        crate::row::settled(&r1, "239.1.1.1", |trace| trace["verdict"]["code"] == "boundary");
    });
}

#[test]
fn a_boundary_on_the_link_that_a_channels_join_comes_over_is_named() {
    row(3, |row| {
        let [r1, _r2, _r3] = row.start("{name: eth2, boundary: 232.0.0.0/8}", "");
        let _member = row.h1.source_receiver("eth0", CHANNEL, &[[10, 0, 3, 2].into()]);
        r1.blames("232.1.1.1", "boundary", "r3");
    });
}

#[test]
fn a_router_with_other_ssm_ranges_is_named() {
    row(3, |row| join_stops(row, ("", "ssm_ranges: 239.1.0.0/16"), "ssm_mismatch", "r3"));
}

#[test]
fn route_loop() {
    row(3, |row| {
        row.r3().ip("route add default via 10.0.23.2");
        channel_stops(row, "route_loop");
    });
}

/// The verdict is about the next hop, which has no cbtd.
#[test]
fn join_unanswered() {
    row(4, |row| {
        row.r3().ip("route add 10.255.0.4 via 10.0.3.2");
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        assert!(has_finding(
            &r1.blames("239.1.1.1", "hop_silent", "10.0.3.2"),
            3,
            "join_unanswered"
        ));
    });
}

#[test]
fn no_gateway() {
    row(3, |row| {
        let _r4 = named(&row.fourth()).router(&row.config("", ""));
        row.r3().ip("route add 10.9.9.0/24 dev eth4");
        channel_stops(row, "no_gateway");
    });
}

#[test]
fn far_end_silent() {
    row(3, |row| {
        let _device = row.r3().run(|| Iface::without_packet_info("eth5", Mode::Tun)).unwrap();
        row.r3().batch(
            "address add 10.9.0.1/24 dev eth5\nlink set eth5 up\nroute add 10.9.9.0/24 dev eth5",
        );
        channel_stops(row, "far_end_silent");
    });
}

#[test]
fn core_mismatch() {
    row(3, |row| {
        let third = row.config("", "").replace("10.255.0.3", "10.0.3.1");
        let configs = [row.config("docker0", ""), row.config("", ""), third];
        let ([r1, _r2, _r3], _stream) = (row.start_with(configs), row.stream());
        r1.blames(FROM_H3, "core_mismatch", "r3");
    });
}

/// r3 and r4 both have the core's address, as two Docker hosts do.
#[test]
fn core_unreached() {
    row(3, |row| {
        let r4 = row.fourth();
        let _h4 = row.host_on(&r4, "eth0");
        for node in [row.r3(), &r4] {
            node.ip("address add 172.17.0.1/16 dev eth0");
        }
        let config = row.config("docker0", "").replace("10.255.0.3", "172.17.0.1");
        let [r1, _r2, _r3] = row.start_with([0; 3].map(|_| config.clone()));
        let (_r4, _member) = (named(&r4).router(&config), row.h1.receiver("eth0", GROUP));
        r1.blames("239.1.1.1", "core_unreached", "r3");
    });
}

#[test]
fn neighbor_gone() {
    row(4, |row| {
        let r4 = named(&row.fourth()).router(&row.config("", ""));
        row.r3().ip("route add 10.255.0.4 via 10.0.34.4");
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        r1.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "on-tree"}));
        r4.signal(Signal::SIGTERM);
        r1.blames("239.1.1.1", "neighbor_gone", "r3");
    });
}

#[test]
fn not_a_neighbor() {
    row(4, |row| {
        let _r4 = named(&row.fourth()).router(&row.config("", ""));
        row.r3().ip("route add 10.255.0.4 via 10.0.34.4");
        join_stops(row, ("{name: eth4, neighbors: 10.0.34.9}", ""), "not_a_neighbor", "r3");
    });
}

const THROUGH_FAR: &str = "routes: {prefix: 10.255.0.4/32, interface: far}";

fn tunnel(local: &str, remote: &str) -> String {
    format!("{{name: far, type: tunnel, encapsulation: udp, local: {local}, remote: {remote}}}")
}

#[test]
fn tunnel_down() {
    row(4, |row| {
        join_stops(row, (&tunnel("10.0.3.1", "192.0.2.1"), THROUGH_FAR), "tunnel_down", "r3");
    });
}

#[test]
fn tunnel_silent() {
    row(4, |row| {
        join_stops(row, (&tunnel("10.0.3.1", "10.0.3.2"), THROUGH_FAR), "tunnel_silent", "r3");
    });
}

/// The far end speaks from another of its addresses.
#[test]
fn unknown_peer() {
    row(4, |row| {
        row.h3.batch("address add 10.0.3.7/24 dev eth0\naddress add 10.255.0.4 dev lo");
        let far = row.config("", "").replace("'eth*'", &tunnel("10.0.3.7", "10.0.3.1"));
        let _far = named(&row.h3).router(&far);
        join_stops(row, (&tunnel("10.0.3.1", "10.0.3.2"), THROUGH_FAR), "unknown_peer", "r3");
    });
}

/// r3 has a tree for another group already, or waits for one.
fn limited(row: &Row, limit: &str, code: &str) {
    let [r1, _r2, r3] = row.start("", &format!("limits: {{{limit}: 1}}"));
    let _first = row.h1.receiver("eth0", "239.9.9.9:5000");
    r3.wait_for_row("groups", "group", "239.9.9.9", json!({}));
    let _member = row.h1.receiver("eth0", GROUP);
    r1.blames("239.1.1.1", code, "r3");
}

#[test]
fn group_limit() {
    row(3, |row| limited(row, "groups", "group_limit"));
}

#[test]
fn pending_join_limit() {
    row(4, |row| {
        let r4 = named(&row.fourth()).router(&row.config("", ""));
        row.r3().ip("route add 10.255.0.4 via 10.0.34.4");
        r4.node.batch("address del 10.255.0.4/32 dev lo\nroute add blackhole 10.255.0.4");
        limited(row, "pending_joins", "pending_join_limit");
    });
}

/// The router without IPv6 cannot be asked about it, so the one before it tells.
#[test]
fn neighbor_without_ipv6() {
    dual_row(3, |row| {
        let configs = [row.config("docker0", ""), row.config("", ""), "interfaces: 'eth*'".into()];
        let [r1, _r2, _r3] = row.start_with(configs);
        let _member = row.h1.receiver6("eth0", "[ff05::1:7]:5000", &[]);
        let trace = r1.blames("ff05::1:7", "neighbor_without_ipv6", "r2");
        assert!(trace["verdict"]["cause"].to_string().contains("10.0.23.3 on eth3"), "{trace:#}");
    });
}

#[test]
fn other_family() {
    dual_row(4, |row| {
        let _r4 = row.fourth();
        row.r3().ip("link set eth4 mtu 1200");
        let [r1, _r2, _r3] = row.start("", "");
        let _member = row.h1.receiver6("eth0", "[ff05::1:7]:5000", &[]);
        r1.blames("ff05::1:7", "other_family", "r3");
    });
}
