//! A path that loses part of a stream is no delivery.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::GROUP;
use crate::row::{FROM_H3, dual_row, named, row, settled};
use crate::support::{Background, Cloud, Node, Router, Stream, finish, sandbox, wait_until};

/// Makes a device drop what is longer than 1,000 bytes. Routers' own messages are shorter.
fn drop_long_packets(node: &Node, device: &str) {
    let shaper = format!("qdisc add dev {device} root tbf rate 100mbit burst 1000 limit 1m");
    finish(node.command("tc").args(shaper.split(' '))).success();
}

/// Long datagrams, beside the 200 short ones a second of a [`Stream`].
fn long_datagrams(host: &Node, group: &str, rate: u32) -> Background {
    let mut send = host.cbtd(&format!("send {group} -i eth0 --ttl 9 -s 1100 -r {rate} -d 60s"));
    Background::start(&mut send, "sending")
}

fn has_arrivals(trace: &Value) -> bool {
    trace["hops"][0]["packets_in"].as_u64() > Some(0)
}

#[test]
fn three_quarters_lost_in_ip_in_ip_are_named_at_either_end_in_both_families() {
    dual_row(1, |row| {
        row.nodes[1].ip("route add fd00::1 via fd01:12::1");
        row.r3().ip("route add fd00::1 via fd01:23::2");
        row.nodes[1].ip("route add fd01:3::/64 via fd01:23::3");
        let ([r1, _r2, r3], _v4) = (row.start("", ""), row.stream());
        let group = "[ff05::7]:5000";
        let _v6 =
            Stream::start(row.h3.sender6("eth0", group), row.h1.receiver6("eth0", group, &[]));
        let questions = [FROM_H3, "ff05::7 --source fd01:3::2"];
        questions.iter().for_each(|question| _ = r1.finds_delivery(question));
        drop_long_packets(&row.nodes[1], "eth1");
        let _long = ["239.1.1.1:5001", "[ff05::7]:5001"].map(|to| long_datagrams(&row.h3, to, 600));
        for question in questions {
            assert!(has_arrivals(&r1.blames(question, "ipip_lost", "r3")));
        }
        r3.blames(FROM_H3, "ipip_lost", "r3");
    });
}

#[test]
fn a_fifth_lost_on_the_way_up_the_tree_is_named_at_the_senders_router_too() {
    row(2, |row| {
        let ([r1, _r2, r3], _stream) = (row.start("", ""), row.stream());
        let _member = row.h3.receiver("eth0", GROUP);
        r3.wait_for_row("groups", "group", "239.1.1.1", serde_json::json!({"state": "on-tree"}));
        row.nodes[1].ip("link set eth3 mtu 1000");
        let _long = long_datagrams(&row.h3, "239.1.1.1:5001", 50);
        assert!(has_arrivals(&r1.blames(FROM_H3, "lost_between", "r2")));
        r3.blames(FROM_H3, "send_failed", "r3");
    });
}

#[test]
#[ignore = "needs nft"]
fn three_quarters_lost_between_two_machines_of_a_mesh_are_named() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let machines = cloud.machines::<3>();
        let routers = machines.each_ref().map(|machine| cloud.join(named(machine), ""));
        Router::wait_for_mesh(&routers, 1);
        let source = "10.2.0.2";
        let _member = machines[2].receiver("eth0", GROUP);
        let _sender = long_datagrams(&machines[1], GROUP, 200);
        let question = format!("239.1.1.1 --source {source}");
        routers[2].finds_delivery(&question);
        // This hits the data lane alone, and is more than repeats may make up for.
        let rules = format!(
            "add table ip t; add chain ip t c {{ type filter hook forward priority 0; }}; \
             add rule ip t c ip saddr {source} ip length > 200 @th,64,8 0xb3 numgen inc mod 4 != 0 drop"
        );
        finish(cloud.node.command("nft").arg(rules)).success();
        assert!(has_arrivals(&routers[2].blames(&question, "unrepaired", "m3")));
    });
}

#[test]
fn a_ring_that_overruns_at_the_senders_router_is_named() {
    row(2, |row| {
        let ([r1, _r2, r3], _stream) = (row.start("", ""), row.stream());
        r1.finds_delivery(FROM_H3);
        let flood = row.h3.sender("eth0", "239.1.1.1:5001");
        wait_until("the ring overruns", || {
            r3.signal(Signal::SIGSTOP);
            (0..10_000).for_each(|_| _ = flood.socket.send(&[0; 1400]));
            r3.signal(Signal::SIGCONT);
            r3.sum_counters(|row| row["reason"] == "overrun") > 0
        });
        r3.wait_for_finding(FROM_H3, "overrun", true);
        settled(&r3, FROM_H3, |trace| trace["verdict"]["code"] == "overrun");
    });
}
