//! Faults at the sender's router. In most, r2 is the core, so r3 is off the tree.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::row::{FROM_H3, NAMED, Row, dual_row, has_finding, named, row};
use crate::script::hex;
use crate::support::{Background, Stream};
use crate::{CHANNEL, GROUP};

const MDNS: &str = "224.0.0.251:5353";

/// r3 has these settings, and is to blame for h3's stream.
#[track_caller]
fn stopped_by(row: &Row, (interfaces, rest): (&str, &str), code: &str) {
    let ([r1, _r2, _r3], _stream) = (row.start(interfaces, rest), row.stream());
    r1.blames(FROM_H3, code, "r3");
}

#[test]
fn ttl_expired() {
    row(2, |row| {
        let ([r1, _r2, _r3], member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        let stream = Stream::start(row.h3.sender("eth0", GROUP).with_ttl(1), member);
        r1.blames(FROM_H3, "ttl_expired", "r3");
        drop(stream);
        // The old drops are no verdict once the cure works.
        let _stream = row.stream();
        r1.finds_delivery(FROM_H3);
    });
}

#[test]
fn ttl_threshold() {
    row(3, |row| stopped_by(row, ("{name: eth2, ttl_threshold: 200}", ""), "ttl_threshold"));
}

#[test]
fn boundary() {
    row(2, |row| stopped_by(row, ("{name: eth0, boundary: 239.0.0.0/8}", ""), "boundary"));
}

#[test]
fn from_filter() {
    row(3, |row| stopped_by(row, ("{name: eth2, from: [192.0.2.0/24]}", ""), "from_filter"));
}

#[test]
fn too_big() {
    row(3, |row| {
        row.r3().ip("link set eth2 mtu 1000");
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        let mut send = row.h3.cbtd(&format!("send {GROUP} -i eth0 --ttl 9 -s 1400 -r 100 -d 60s"));
        let _sender = Background::start(&mut send, "sending");
        r1.blames(FROM_H3, "too_big", "r3");
    });
}

#[test]
fn no_core() {
    row(2, |row| {
        let configs = [
            row.config("docker0", ""),
            row.config("", ""),
            row.config("", "").replace("239.", "238."),
        ];
        let ([r1, _r2, _r3], _stream) = (row.start_with(configs), row.stream());
        r1.blames(FROM_H3, "no_core", "r3");
    });
}

#[test]
fn interface_down() {
    row(2, |row| {
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        row.r3().ip("link set eth0 down");
        r1.blames(FROM_H3, "interface_down", "r3");
        // Now the routes to the sender run in a circle, for the same cause.
        row.r3().ip("route add default via 10.0.23.2");
        r1.blames(FROM_H3, "interface_down", "r3");
    });
}

#[test]
fn interface_absent() {
    row(2, |row| {
        row.r3().ip("link del eth0");
        let ([r1, _r2, _r3], _member) = (row.start("eth0", ""), row.h1.receiver("eth0", GROUP));
        r1.blames(FROM_H3, "interface_absent", "r3");
    });
}

#[test]
fn interface_unused() {
    row(2, |row| {
        let only = |name| row.config("", "").replace("'eth*'", name);
        let configs = [row.config("docker0", ""), row.config("", ""), only("eth2")];
        let ([r1, r2, _r3], _stream) = (row.start_with(configs), row.stream());
        let trace = r1.blames(FROM_H3, "interface_unused", "r3");
        assert!(trace["verdict"]["cure"].as_str().unwrap().contains("`-i eth0`"), "{trace:#}");
        // The same on the way to the sender.
        r2.node.ip("route add 10.0.3.0/24 via 10.0.23.3");
        r2.write_config(&only("eth1"));
        assert!(r2.cbtd(&["reload"]).status.success());
        r1.blames(FROM_H3, "interface_unused", "r2");
    });
}

#[test]
fn a_lone_router_explains_a_sender_on_an_interface_that_it_does_not_use() {
    row(3, |row| {
        let r3 = row.r3().router_with("-i eth2");
        r3.wait_for_finding(FROM_H3, "interface_unused", true);
    });
}

#[test]
fn local_sender() {
    row(2, |row| {
        let ([r1, _r2, r3], question) = (row.start("", ""), "239.1.1.1 --source 10.0.3.1");
        let _stream = Stream::start(row.r3().sender("eth0", GROUP), row.h1.receiver("eth0", GROUP));
        r1.blames(question, "local_sender", "r3");
        r3.write_config(&row.config("{name: eth0, local_apps: true}", ""));
        assert!(r3.cbtd(&["reload"]).status.success());
        r1.finds_delivery(question);
    });
}

#[test]
fn interface_failed() {
    row(2, |row| {
        row.r3().batch("link add br0 type bridge\nlink set eth0 master br0\nlink set br0 up");
        stopped_by(row, ("eth0", ""), "interface_failed");
    });
}

/// A camera with an address of its own stands on a link with routers, and no route leads to it.
#[test]
fn off_tree() {
    row(2, |row| {
        let camera = Ipv4Addr::new(192, 168, 1, 64);
        let (lan, r4) = (row.net.lan("lan", false), row.net.node("r4"));
        lan.attach((row.r3(), "eth4", "10.0.34.3/24"));
        lan.attach((&r4, "eth3", "10.0.34.4/24"));
        let host = row.net.host_on(&lan, "camera", &format!("{camera}/24"));
        row.nodes[1].ip("route add blackhole 192.168.0.0/16");
        let [r1, _r2, _r3] = row.start("{name: eth4, preference: 1}", "");
        let _r4 = named(&r4).router(&row.config("", ""));
        let _stream = Stream::start(host.sender("eth0", GROUP), row.h1.receiver("eth0", GROUP));
        r1.blames(&format!("239.1.1.1 --source {camera}"), "off_tree", "r3");
    });
}

/// The sender is behind r4, which has this configuration.
fn from_beyond(row: &Row, third: &str, fourth: &str, code: &str) {
    let r4 = row.fourth();
    row.r3().ip("route add 10.0.4.0/24 via 10.0.34.4");
    let (h4, [r1, _r2, _r3]) = (row.host_on(&r4, "eth0"), row.start("", third));
    let _r4 = named(&r4).router(fourth);
    let _stream = Stream::start(h4.sender("eth0", GROUP), row.h1.receiver("eth0", GROUP));
    r1.blames("239.1.1.1 --source 10.0.4.2", code, "r3");
}

#[test]
fn not_core() {
    row(2, |row| {
        from_beyond(row, "", &row.config("", "").replace("10.255.0.2", "10.255.0.3"), "not_core");
    });
}

#[test]
fn not_allowed() {
    row(3, |row| {
        from_beyond(row, "decapsulate_from: 192.0.2.0/24", &row.config("", ""), "not_allowed");
    });
}

/// It only follows from the fault of a router on the way, which is the better verdict.
#[test]
fn ipip_lost() {
    row(1, |row| {
        row.nodes[1].ip("route replace blackhole 10.255.0.1");
        let ([r1, _r2, r3], _stream) = (row.start("", ""), row.stream());
        r3.wait_for_finding("239.1.1.1", "ipip_lost", true);
        assert!(has_finding(&r1.blames(FROM_H3, "no_route", "r2"), 3, "ipip_lost"));
    });
}

#[test]
fn core_silent() {
    row(1, |row| {
        row.nodes[0].ip("route del default");
        let managed = row.config("", "msnip: {ranges: 239.0.0.0/8}");
        let [r1, _r2, _r3] = row.start_with([0; 3].map(|_| managed.clone()));
        let _member = row.h1.receiver("eth0", GROUP);
        let mut send = row.h3.cbtd(&format!("send {GROUP} -i eth0 --msnip -r 100 -d 60s"));
        let _sender = Background::start(&mut send, "");
        r1.blames(FROM_H3, "core_silent", "r3");
    });
}

/// h1's link is relayed, and r3 has these interfaces.
fn relaying(row: &Row, interfaces: &str, rest: &str, code: &str) {
    let first = row.config(&format!("{{name: eth0, relay: 224.0.0.251}}, docker0, {NAMED}"), "");
    let last = row.config(&format!("{interfaces} {NAMED}"), rest);
    let [r1, _r2, _r3] = row.start_with([first, row.config(NAMED, ""), last]);
    let _stream = Stream::start(row.h3.sender("eth0", MDNS), row.h1.receiver("eth0", MDNS));
    r1.blames("224.0.0.251 --source 10.0.3.2", code, "r3");
}

#[test]
fn link_local() {
    row(2, |row| relaying(row, "", "", "link_local"));
}

#[test]
fn not_relayed() {
    row(2, |row| {
        let _other = row.host_on(row.r3(), "eth5");
        relaying(row, "{name: eth5, relay: 224.0.0.251},", "", "not_relayed");
    });
}

#[test]
fn relay_limit() {
    row(2, |row| {
        relaying(
            row,
            "{name: eth0, relay: 224.0.0.251},",
            "limits: {relay_rate: 10}",
            "relay_limit",
        );
    });
}

const RELAYS: &str = "{name: eth0, relay: 239.255.0.1}";

/// h3 sends a relayed group that h1 has joined. The routers have these entries.
fn of_relayed(entries: [&str; 3], code: &str) {
    row(3, |row| {
        let [r1, _r2, _r3] = row.start_with(entries.map(|entries| row.config(entries, "")));
        let group = "239.255.0.1:7400";
        let sender = row.h3.sender("eth0", group).with_ttl(1);
        let _stream = Stream::start(sender, row.h1.receiver("eth0", group));
        r1.blames("239.255.0.1 --source 10.0.3.2", code, "r3");
    });
}

#[test]
fn relay_alone() {
    of_relayed(["", "", &format!("{RELAYS}, {NAMED}")], "relay_alone");
}

#[test]
fn relay_untrusted() {
    of_relayed([&format!("{RELAYS}, {NAMED}"), NAMED, RELAYS], "relay_untrusted");
}

/// The router that is asked knows that by itself.
#[test]
fn reserved_group() {
    row(3, |row| {
        let [r1, _r2, _r3] = row.start("", "");
        r1.blames("234.230.1.1 --source 10.0.3.2", "reserved_group", "r1");
    });
}

/// h3 sends one IPv6 packet to ff05::1:7 with this source, next header and payload.
fn dropped_in_ipv6(source: &str, next: u8, payload: &[u8], code: &str) {
    dual_row(3, |row| {
        let [r1, _r2, _r3] = row.start("", "");
        let _member = row.h1.receiver6("eth0", "[ff05::1:7]:5000", &[]);
        r1.wait_for_row("groups", "group", "ff05::1:7", serde_json::json!({"state": "on-tree"}));
        let start = hex(&format!(
            "333300010007 020000000009 86dd 60000000 {:04x} {next:02x}09",
            payload.len()
        ));
        let [source, group] =
            [source, "ff05::1:7"].map(|one| one.parse::<Ipv6Addr>().unwrap().octets());
        row.h3.inject("eth0", &[&start, &source[..], &group, payload].concat());
        r1.blames("ff05::1:7", code, "r3");
    });
}

#[test]
fn link_local_source() {
    dropped_in_ipv6("fe80::99", 59, &[], "link_local_source");
}

#[test]
fn header_chain() {
    let chain = hex(&("3c00 0104 00000000".repeat(8) + "3b00 0104 00000000"));
    dropped_in_ipv6("fd01:3::2", 60, &chain, "header_chain");
}

/// On a gateway, a member names no source for a source-specific group.
#[test]
fn inside_source() {
    row(3, |row| {
        let (h4, provider) = (row.host_on(row.r3(), "eth5"), row.net.node("provider"));
        row.net.link((row.r3(), "wan", "192.0.2.2/24"), (&provider, "eth0", "192.0.2.1/24"));
        let [r1, _r2, _r3] = row.start("", "border: {upstream: wan, direction: in}");
        let _stream = Stream::start(row.h3.sender("eth0", CHANNEL), h4.receiver("eth0", CHANNEL));
        r1.blames("232.1.1.1 --source 10.0.3.2", "inside_source", "r3");
    });
}
