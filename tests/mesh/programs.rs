//! This machine's programs, in a mesh and with `local_apps`.

use std::time::Duration;

use serde_json::json;

use crate::support::{Cloud, Net, Node, Router, Stream, sandbox, wait_until};
use crate::{CHANNEL, GROUP, assert_heard, sender, settle};

/// A router between two hosts.
fn between(net: &Net) -> [Node; 3] {
    let [a, r, b] = ["a", "r", "b"].map(|name| net.node(name));
    net.link((&a, "eth0", "10.0.1.2/24"), (&r, "eth1", "10.0.1.1/24"));
    net.link((&b, "eth0", "10.0.2.2/24"), (&r, "eth2", "10.0.2.1/24"));
    [a, r, b]
}

fn config(first: &str) -> String {
    format!("interfaces: [{{name: eth1{first}}}, {{name: eth2}}]")
}

#[test]
fn explain_names_the_key_and_with_it_the_routers_own_programs_send_and_receive() {
    sandbox(|net| {
        let [a, r, b] = between(net);
        let (own, mut router) = (r.receiver("eth1", GROUP), r.router(&config("")));
        router.wait_for_finding("239.1.1.1", "local_member", true);
        assert!(
            String::from_utf8_lossy(&router.cbtd(&["explain", "239.1.1.1"]).stdout)
                .contains("`local_apps: true`")
        );
        router.write_config(&config(", local_apps: true"));
        assert!(router.cbtd(&["reload"]).status.success());
        assert_heard(&b.sender("eth0", GROUP), &[&own]);
        assert_eq!(router.findings("239.1.1.1"), [("own_firewall".into(), false)]);

        router.restart();
        let [near, far] = [&a, &b].map(|node| node.receiver("eth0", GROUP));
        assert_heard(&a.sender("eth0", GROUP), &[&own, &far]);
        assert_heard(&r.sender("eth1", GROUP).with_ttl(1), &[&near, &far]);
        let channel = b.source_receiver("eth0", CHANNEL, &[r.address("eth1")]);
        assert_heard(&r.sender("eth1", CHANNEL).with_ttl(1), &[&channel]);
        let control = r.sender("eth1", GROUP).with_ttl(1);
        r.sender("eth1", GROUP).with_ttl(0).assert_barred(&[&far], (&control, &far));
        a.sender("eth0", GROUP)
            .with_ttl(1)
            .assert_stopped(&[&far], || router.dropped("ttl_expired"));
    });
}

#[test]
fn a_local_interface_leaves_the_link_alone_and_follows_sources_and_leaves() {
    sandbox(|net| {
        let [a, r, b] = between(net);
        let (wire, router) = (a.capture("eth0"), r.router(&config(", type: local")));
        let careless = r.receiver("eth1", CHANNEL);
        wait_until("a join without a source is named", || {
            router.findings("232.1.1.1").contains(&("ssm_mismatch".into(), true))
        });
        drop(careless);
        let own = r.source_receiver("eth1", CHANNEL, &[b.address("eth0")]);
        assert_heard(&b.sender("eth0", CHANNEL), &[&own]);
        router.wait_for_row(
            "members",
            "group",
            "232.1.1.1",
            json!({"mode": "include", "sources": ["10.0.2.2"]}),
        );
        drop(own);
        router.wait_for_no("members");
        assert_eq!(
            wire.count(|frame| frame.is_udp()
                || frame.protocol() == Some(7)
                || frame.is_igmp(0x11)),
            0
        );
    });
}

#[test]
fn any_ttl_forwards_the_hosts_of_a_link_whatever_their_ttl() {
    sandbox(|net| {
        let [a, r, b] = between(net);
        let _router = r.router(&config(", any_ttl: true"));
        assert_heard(&a.sender("eth0", GROUP).with_ttl(1), &[&b.receiver("eth0", GROUP)]);
    });
}

#[test]
fn what_a_program_sends_on_one_served_link_leaves_on_another_and_does_not_come_back() {
    sandbox(|net| {
        let [a, r, b] = between(net);
        let router = r.router("interfaces: [{name: 'eth*', local_apps: true}]");
        let members = [&a, &b].map(|node| node.receiver("eth0", GROUP));
        assert_heard(&r.sender("eth1", GROUP).with_ttl(8), &members.each_ref());
        assert_eq!(router.dropped("looped"), 0);
    });
}

#[test]
#[ignore = "needs nft"]
fn the_machines_own_firewall_is_named_and_the_exemptions_of_the_manual_cure_it() {
    sandbox(|net| {
        let [_, r, b] = between(net);
        let nft = |rules: &str| crate::support::finish(r.command("nft").arg(rules)).success();
        nft("add table ip t; add chain ip t out { type filter hook output priority 0; }; \
             add chain ip t nat { type nat hook postrouting priority 100; }; add rule ip t nat masquerade; \
             add rule ip t out oifname eth1 ip saddr != 10.0.1.1 drop");
        let (own, router, sender) = (
            r.receiver("eth1", GROUP),
            r.router(&config(", type: local")),
            b.sender("eth0", GROUP),
        );
        wait_until("the firewall is named", || {
            sender.send(64);
            router.findings("239.1.1.1").contains(&("own_firewall".into(), true))
        });
        nft(
            "insert rule ip t out ip daddr 224.0.0.0/4 accept; insert rule ip t nat ip daddr 224.0.0.0/4 accept",
        );
        assert_heard(&sender, &[&own]);
        sender.send(64);
        assert_eq!(own.socket.recv_from(&mut [0; 64]).unwrap().1.ip(), sender.address);
    });
}

/// Two machines in a mesh, with IPv6.
fn mesh_of_two(net: &Net) -> (Cloud<'_>, [Node; 2], [Router; 2]) {
    let cloud = Cloud::new(net);
    let machines = cloud.machines();
    let routers = machines.each_ref().map(|node| cloud.join(node, "--ipv6"));
    Router::wait_for_mesh(&routers, 1);
    (cloud, machines, routers)
}

#[test]
fn a_channel_goes_on_when_another_program_joins_a_group() {
    sandbox(|net| {
        let (_cloud, [a, b], routers) = mesh_of_two(net);
        let channel6 = "[ff3e::8000:1]:5000";
        let flows = [
            (sender(&a, CHANNEL), b.source_receiver("eth0", CHANNEL, &[a.address("eth0")])),
            (a.sender6("eth0", channel6), b.receiver6("eth0", channel6, &["fd00:1::2"])),
        ];
        flows.iter().for_each(|(sender, receiver)| settle(sender, &[receiver]));
        let _later = [b.receiver("eth0", GROUP), b.receiver6("eth0", "[ff05::7]:5000", &[])];
        let _on_loopback = [b.receiver("lo", GROUP), b.receiver6("lo", "[ff05::8]:5000", &[])];
        for group in ["239.1.1.1", "ff05::7"] {
            routers[1].wait_for_row("members", "group", group, json!({}));
        }
        flows.iter().for_each(|(sender, receiver)| sender.assert_delivery(&[receiver], 10, 64));
    });
}

#[test]
fn no_join_is_overlooked_while_others_come_and_go() {
    sandbox(|net| {
        let [_, r, b] = between(net);
        let (crowd, router) = (r.crowd("eth1", 400), r.router(&config(", type: local")));
        crowd.wait_for_paths(&b.sender("eth0", GROUP));
        let leaves = |prefix| {
            let is_leave = |line: &&str| line.contains("a program left") && line.contains(prefix);
            router.log().lines().filter(is_leave).count()
        };
        let churn = |span| {
            let start = std::time::Instant::now();
            while start.elapsed() < span {
                let join = |n| r.receiver("eth1", &format!("239.3.0.{n}:6000"));
                drop(Vec::from_iter((0..40).map(join)));
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        churn(Duration::from_secs(2));
        wait_until("the log tells of leaves", || {
            churn(Duration::from_millis(100));
            leaves("239.3.") > 0
        });
        assert_eq!(leaves("239.2."), 0);
    });
}

#[test]
fn what_is_sent_on_a_macvlan_or_a_vlan_of_the_device_stays_there() {
    sandbox(|net| {
        let (_cloud, [a, b], _routers) = mesh_of_two(net);
        a.batch(
            "link add link eth0 name side up type macvlan mode bridge\n\
             address add 10.77.0.2/24 dev side\naddress add fd77::2/64 dev side",
        );
        let group6 = "[ff05::7]:5000";
        let members = [b.receiver("eth0", GROUP), b.receiver6("eth0", group6, &[])];
        let (own, wire) = (sender(&a, GROUP), a.capture("eth0"));
        settle(&own, &[&members[0]]);
        let own6 = a.sender6("eth0", group6);
        settle(&own6, &[&members[1]]);

        a.sender("side", GROUP).with_ttl(1).assert_barred(&[&members[0]], (&own, &members[0]));
        a.sender6("side", group6).assert_barred(&[&members[1]], (&own6, &members[1]));
        // Not every kernel has VLAN devices, so one of the program's frames is sent again with a tag.
        a.disable_offloads("eth0");
        wire.clear();
        own.assert_delivery(&[&members[0]], 1, 64);
        let frame =
            wire.wait_for("the datagram", |frame| frame.bytes[0] == 1 && frame.is_udp()).bytes;
        a.inject("eth0", &[&frame[..12], &[0x81, 0, 0, 5], &frame[12..]].concat());
        members[0].assert_nothing_before(&own);
        own6.assert_delivery(&[&members[1]], 1, 64);
    });
}

#[test]
fn ipv6_for_the_programs_never_reaches_the_wire_whatever_their_sockets_do() {
    sandbox(|net| {
        let (cloud, [a, b], routers) = mesh_of_two(net);
        let (wire, group) = (cloud.node.capture("to2"), "[ff05::7]:5000");
        let (sender, receiver) = (a.sender6("eth0", group), b.receiver6("eth0", group, &[]));
        // Such a socket takes only what seems to have come by that device.
        socket2::SockRef::from(&receiver.socket).bind_device(Some(b"eth0")).unwrap();
        assert_heard(&sender, &[&receiver]);

        // Two sockets that name other sources look like one that wants every source.
        let choosy = ["fd00:9::1", "fd00:9::2"].map(|source| b.receiver6("eth0", group, &[source]));
        drop(receiver);
        sender.assert_stopped(&choosy.each_ref(), || routers[1].received());
        let stream = Stream::start(sender, b.receiver6("eth0", group, &[]));
        stream.wait_for_flow();
        let to_the_group = |frame: &crate::support::Frame| {
            frame.bytes.starts_with(&[0x33, 0x33, 0, 0, 0, 7]) && frame.bytes[20] == 17
        };
        assert_eq!(wire.count(to_the_group), 0);
    });
}

#[test]
fn a_program_that_sends_from_a_link_local_address_is_relayed_once() {
    sandbox(|net| {
        let [a, r, b] = ["a", "r", "b"].map(|name| net.node_with_ipv6(name));
        net.link((&a, "eth0", "10.0.1.2/24"), (&r, "eth1", "10.0.1.1/24"));
        net.link((&b, "eth0", "10.0.2.2/24"), (&r, "eth2", "10.0.2.1/24"));
        let _router =
            r.router("ipv6: true\ninterfaces: [{name: 'eth*', local_apps: true, relay: [mdns]}]");
        let group = "[ff02::fb]:5353";
        let [near, far] = [&a, &b].map(|node| node.receiver6("eth0", group, &[]));
        assert_heard(&r.sender6("eth1", group), &[&near, &far]);
        drop(near);
        assert_heard(&a.sender6("eth0", group), &[&r.receiver6("eth2", group, &[]), &far]);
    });
}
