//! What IPv6 drops, and what the router says of it.

use std::net::Ipv6Addr;

use serde_json::json;

use crate::row::{FULL, Row, packet, usual, wait_for_fault};
use crate::support::{sandbox, wait_until};
use crate::wire::hex;
use crate::{ADDRESS, GROUP};

#[test]
fn without_the_key_nothing_of_ipv6_is_spoken_forwarded_or_shown() {
    sandbox(|net| {
        let (row, off) = (Row::new(net), usual().replace("ipv6: true", ""));
        let (wire, _member) =
            (row.hosts[0].capture("eth0"), row.hosts[0].receiver6("eth0", GROUP, &[]));
        let router = row.nodes[0].router(&off);
        router.wait_for_elections(&["eth0"]);
        assert!(
            wait_for_fault(&router, ADDRESS, "ipv6_off")["cure"]
                .as_str()
                .unwrap()
                .contains("ipv6: true")
        );
        wire.wait_for("a HELLO in IPv4", |frame| frame.is_cbt(0));
        assert_eq!(wire.count(|frame| packet(frame, 7).is_some()), 0);
        assert!(
            router.show("interfaces")[0].get("address6").is_none()
                && router.show("members")[0].is_null()
        );
        router.write_config(&usual());
        assert!(
            String::from_utf8_lossy(&router.cbtd(&["reload"]).stderr)
                .contains("ipv6: changing this key needs a restart")
        );
    });
}

#[test]
fn a_packet_that_is_too_big_is_never_cut_and_its_sender_is_told_but_seldom() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[1].ip("link set eth1 mtu 1300");
        row.nodes[0].ip("link set eth2 mtu 1300");
        let (routers, [h1, _, h3]) = (row.start([&usual(); 3].map(String::as_str)), &row.hosts);
        let (member, sender) = (h1.receiver6("eth0", GROUP, &[]), h3.sender6("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        let (wire, start) = (h3.capture("eth0"), std::time::Instant::now());
        let is_told = |frame: &_| {
            packet(frame, 58)
                .is_some_and(|icmp| icmp[40] == 2 && icmp[44..48] == 1300_u32.to_be_bytes())
        };
        sender.send(FULL);
        let whole = wire.wait_for("the datagram", |frame| packet(frame, 17).is_some());
        assert_eq!(wire.wait_for("Packet Too Big", is_told).bytes.len(), 14 + 1280);
        (0..200).for_each(|_| h3.inject("eth0", &whole.bytes));
        member.assert_nothing_before(&h3.sender6("eth0", GROUP));
        assert!(wire.count(is_told) as u128 <= 1 + start.elapsed().as_millis() / 100);
        assert!(
            wait_for_fault(&routers[1], ADDRESS, "too_big")["cause"]
                .as_str()
                .unwrap()
                .contains("1300")
        );

        // Linux has taken the hint, and now cuts its datagrams itself.
        _ = sender.socket.take_error();
        sender.assert_delivery(&[&member], 10, FULL);
    });
}

#[test]
fn extension_headers_pass_up_to_the_limit_and_every_drop_has_its_name() {
    sandbox(|net| {
        let row = Row::new(net);
        let (routers, [_, h2, h3]) = (row.start([&usual(); 3].map(String::as_str)), &row.hosts);
        let member = h2.receiver6("eth0", GROUP, &[]);
        h3.sender6("eth0", GROUP).wait_for_path(&[&member]);
        let (wire, group) = (h2.capture("eth0"), ADDRESS.parse::<Ipv6Addr>().unwrap());
        let inject = |source: &str, first: u8, hops: u8, payload: &[u8]| {
            let start = hex(&format!(
                "333300010007 020000000001 86dd 60000000 {:04x} {first:02x}{hops:02x}",
                payload.len()
            ));
            h3.inject(
                "eth0",
                &[
                    &start,
                    &source.parse::<Ipv6Addr>().unwrap().octets()[..],
                    &group.octets(),
                    payload,
                ]
                .concat(),
            );
        };
        let chain =
            |count: usize| hex(&("3c00 0104 00000000".repeat(count - 1) + "3b00 0104 00000000"));
        let counted = |counter: &str, reason: &str| {
            wait_until(reason, || {
                routers[2].sum_counters(|row| row["counter"] == counter && row["reason"] == reason)
                    == 1
            });
        };
        inject("fd01:3::2", 60, 9, &chain(8));
        assert_eq!(
            wire.wait_for("eight headers", |frame| packet(frame, 60).is_some()).bytes[14 + 7],
            7
        );
        inject("fd01:3::2", 60, 9, &chain(9));
        counted("dropped", "header_chain");
        inject("fd01:3::2", 60, 9, &hex("3b05 0104 00000000"));
        counted("dropped", "malformed");
        inject("fe80::99", 59, 9, &[]);
        wait_for_fault(&routers[2], ADDRESS, "link_local_source");
        inject("fd01:3::2", 59, 1, &[]);
        assert!(
            wait_for_fault(&routers[2], ADDRESS, "ttl_expired")["cure"]
                .as_str()
                .unwrap()
                .contains("IPV6_MULTICAST_HOPS")
        );
        inject("fe80::99", 7, 1, &hex("2010 0000 01000000"));
        counted("messages_malformed", "bad_checksum");
        assert_eq!(wire.count(|frame| packet(frame, 60).or(packet(frame, 59)).is_some()), 1);
    });
}

#[test]
fn a_link_below_the_least_mtu_is_named() {
    sandbox(|net| {
        let row = Row::new(net);
        let (routers, _member) = (
            row.start([&usual(); 3].map(String::as_str)),
            row.hosts[0].receiver6("eth0", GROUP, &[]),
        );
        routers[0].wait_for_row("groups", "group", ADDRESS, json!({"state": "on-tree"}));
        row.nodes[0].ip("link set eth2 mtu 1200");
        assert!(
            wait_for_fault(&routers[0], ADDRESS, "other_family")["cure"]
                .as_str()
                .unwrap()
                .contains("1280")
        );
    });
}

#[test]
fn a_router_without_a_routed_address_asks_for_one_and_send_then_outlives_packet_too_big() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[1].ip("address del fd01:2::1/64 dev eth0");
        row.nodes[1].ip("link set eth1 mtu 1300");
        row.nodes[0].ip("link set eth2 mtu 1300");
        let (routers, [h1, _, h3]) = (row.start([&usual(); 3].map(String::as_str)), &row.hosts);
        let (member, sender) = (h1.receiver6("eth0", GROUP, &[]), h3.sender6("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        sender.send(FULL);
        let finding = wait_for_fault(&routers[1], ADDRESS, "too_big");
        assert!(finding["cure"].as_str().unwrap().contains("routed address"), "{finding}");

        row.nodes[1].ip("address add fd00::2/128 dev lo");
        let wire = h3.capture("eth0");
        let mut send = h3.command(env!("CARGO_BIN_EXE_cbtd"));
        let outcome =
            send.args(["send", GROUP, "-s", "1400", "-n", "20", "-r", "20"]).output().unwrap();
        assert!(outcome.status.success(), "{outcome:?}");
        wire.wait_for("a fragment", |frame| packet(frame, 44).is_some());
    });
}

#[test]
fn a_neighbor_that_is_heard_in_ipv4_alone_is_named() {
    sandbox(|net| {
        let nodes = ["r1", "r2"].map(|name| net.node_with_ipv6(name));
        net.link((&nodes[0], "eth0", "10.0.0.1/24"), (&nodes[1], "eth0", "10.0.0.2/24"));
        let first = nodes[0].router("ipv6: true\ninterfaces: [{name: eth0}]");
        let mut second = nodes[1].router("interfaces: [{name: eth0}]");
        wait_until("the neighbour is named", || {
            let answer = first.cbtd(&["explain", ADDRESS]).stdout;
            String::from_utf8_lossy(&answer).contains("No IPv6 is heard from the router 10.0.0.2")
        });

        second.stop();
        let second =
            nodes[1].router("ipv6: true\ninterfaces: [{name: eth0, neighbors: 10.0.0.0/24}]");
        let finding = wait_for_fault(&second, ADDRESS, "not_a_neighbor");
        assert!(finding["cause"].as_str().unwrap().contains("names no IPv6 address"));
    });
}
