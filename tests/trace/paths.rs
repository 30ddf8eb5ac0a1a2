//! Healthy paths, and what only the path as a whole shows.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::row::{FROM_H3, NAMED, column, has_finding, named, row, settled};
use crate::support::{Background, Stream};
use crate::{CHANNEL, GROUP};

fn counts_all(trace: &Value, hop: usize) -> bool {
    let hop = &trace["hops"][hop - 1];
    hop["packets_in"].as_u64() > Some(0) && hop["packets_in"] == hop["packets_out"]
}

#[test]
fn a_healthy_path_is_followed_to_the_core_and_through_ip_in_ip_to_the_sender() {
    row(3, |row| {
        let ([r1, r2, r3], _stream) = (row.start("", ""), row.stream());
        let trace = r1.finds_delivery(FROM_H3);
        assert_eq!(column(&trace, "router"), json!(["r1", "r2", "r3"]));
        assert_eq!(column(&trace, "sender_on"), json!([null, null, "eth0"]));
        assert!(trace["hops"][2]["rtt_ms"].as_f64() > Some(0.0) && counts_all(&trace, 2));
        let _channel = Stream::start(
            row.h3.sender("eth0", CHANNEL),
            row.h1.source_receiver("eth0", CHANNEL, &[row.h3.address("eth0")]),
        );
        r1.finds_delivery("232.1.1.1");

        let (other, question) = ("239.1.1.2:5000", "239.1.1.2 --source 10.0.1.2");
        let _stream = Stream::start(row.h1.sender("eth0", other), row.h3.receiver("eth0", other));
        let trace = r3.finds_delivery(question);
        assert_eq!(column(&trace, "sender_on"), json!([null, null, "eth0"]));
        assert!(counts_all(&trace, 3) && trace["hops"][1]["packets_in"].is_null(), "{trace:#}");
        // The sender's own router may be asked too.
        r1.finds_delivery(question);
        // No route leads to the sender, which a shared tree does not need.
        r2.node.ip("route replace blackhole 10.0.1.0/24");
        assert_eq!(r3.finds_delivery(question)["hops"][2]["sender_on"], "eth0");
    });
}

#[test]
fn another_senders_packets_do_not_pass_for_those_of_the_one_that_is_named() {
    row(2, |row| {
        let ([r1, _r2, _r3], _stream) = (row.start("", ""), row.stream());
        r1.finds_delivery("239.1.1.1");
        let ends_in = |code: &'static str, is_fault: bool| {
            move |trace: &Value| {
                trace["verdict"]["code"] == code && trace["verdict"]["is_fault"] == is_fault
            }
        };
        settled(&r1, "239.1.1.1 --source 10.0.3.9", ends_in("no_packets", false));
        let trace = settled(&r1, "239.1.1.1 --source 10.9.9.9", ends_in("sender_unfound", true));
        assert!(trace["verdict"]["cause"].as_str().unwrap().ends_with("end at r3."), "{trace:#}");
    });
}

#[test]
fn a_relayed_group_and_a_tunnel_are_followed() {
    row(2, |row| {
        let (mdns, far) = ("224.0.0.251:5353", row.h3.clone());
        let h4 = row.host_on(&far, "eth1");
        let tunnel = |local, remote| {
            format!(
                "{{name: far, type: tunnel, encapsulation: udp, local: {local}, remote: {remote}}}"
            )
        };
        let routes = |prefix| format!("routes: {{prefix: {prefix}, interface: far}}");
        let [r1, _r2, _r3] = row.start_with([
            row.config(&format!("{{name: eth0, relay: 224.0.0.251}}, {NAMED}"), ""),
            row.config(NAMED, ""),
            row.config(&(tunnel("10.0.3.1", "10.0.3.2") + ", " + NAMED), &routes("10.0.4.0/24")),
        ]);
        let interfaces = tunnel("10.0.3.2", "10.0.3.1") + ", {name: eth1, relay: 224.0.0.251}";
        let config = row.config("", &routes("10.0.0.0/8")).replace("'eth*'", &interfaces);
        let _far = named(&far).router(&config);
        for (group, address) in [(GROUP, "239.1.1.1"), (mdns, "224.0.0.251")] {
            let _stream = Stream::start(h4.sender("eth0", group), row.h1.receiver("eth0", group));
            let trace = r1.finds_delivery(&format!("{address} --source 10.0.4.2"));
            assert_eq!(column(&trace, "router"), json!(["r1", "r2", "r3", "h3"]));
            assert!(counts_all(&trace, 4), "{trace:#}");
            let question = format!("{address} --source 10.0.4.9");
            settled(&r1, &question, |trace| trace["verdict"]["code"] == "no_packets");
        }
    });
}

/// With these timers, nothing but the trace finds a fault in time.
const SLOW: &str = "timers: {pulse_interval: 60s}";

#[test]
fn a_silent_router_is_named() {
    row(3, |row| {
        let [r1, _r2, r3] = row.start_with([0; 3].map(|_| row.config("docker0", SLOW)));
        let stream = row.stream();
        stream.wait_for_flow();
        r3.signal(Signal::SIGSTOP);
        assert_eq!(r1.blames(FROM_H3, "hop_silent", "10.0.23.3")["hops"][2]["rtt_ms"], Value::Null);
    });
}

/// The near end takes in no frame of that size, and the far end cannot know.
#[test]
fn a_link_that_loses_all_data_is_named() {
    row(3, |row| {
        row.nodes[1].ip("link set eth3 mtu 1000");
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        let mut send = row.h3.cbtd(&format!("send {GROUP} -i eth0 --ttl 9 -s 1400 -r 200 -d 60s"));
        let _sender = Background::start(&mut send, "sending");
        r1.blames(FROM_H3, "lost_between", "r2");
    });
}

/// Ten packets a second are too few to judge by in one interval.
#[test]
fn a_slow_stream_that_is_lost_is_counted_for_longer() {
    row(3, |row| {
        row.nodes[1].ip("link set eth3 mtu 1000");
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        let mut send = row.h3.cbtd(&format!("send {GROUP} -i eth0 --ttl 9 -s 1400 -r 10 -d 60s"));
        let _sender = Background::start(&mut send, "sending");
        settled(&r1, FROM_H3, |trace| {
            trace["verdict"]["code"] == "lost_between" && trace["intervals"].as_u64() > Some(1)
        });
    });
}

#[test]
fn a_link_that_loses_most_data_is_named() {
    row(3, |row| {
        row.nodes[1].ip("link set eth3 mtu 1000");
        let ([r1, _r2, _r3], _small) = (row.start("", ""), row.stream());
        let mut send = row.h3.cbtd("send 239.1.1.1:5001 -i eth0 --ttl 9 -s 1400 -r 1000 -d 60s");
        let _large = Background::start(&mut send, "sending");
        let trace = r1.blames(FROM_H3, "lost_between", "r2");
        assert!(trace["hops"][0]["packets_in"].as_u64() > Some(0), "{trace:#}");
    });
}

#[test]
fn drops_that_have_ended_give_way_to_the_fault_of_now() {
    row(2, |row| {
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        row.h3.sender("eth0", GROUP).with_ttl(1).send(64);
        r1.blames(FROM_H3, "ttl_expired", "r3");
        row.r3().ip("route del 10.255.0.0/30");
        r1.blames(FROM_H3, "no_route", "r3");
    });
}

#[test]
fn a_second_core_is_named_whether_it_has_the_firsts_address_or_another() {
    row(2, |row| {
        let ([r1, _r2, r3], _stream) = (row.start("", ""), row.stream());
        let cure = || r1.blames(FROM_H3, "two_cores", "r3")["verdict"]["cure"].to_string();
        row.r3().ip("address add 10.255.0.2 dev lo");
        assert!(cure().contains("anycast"));
        r3.write_config(&row.config("", "").replace("10.255.0.2", "10.255.0.3"));
        assert!(r3.cbtd(&["reload"]).status.success());
        assert!(cure().contains("the same `cores`"));
    });
}

#[test]
fn a_spare_interface_that_is_down_is_no_fault_of_an_idle_path() {
    row(2, |row| {
        row.nodes[0].ip("link add eth9 type veth peer name spare");
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        for question in ["239.1.1.1", FROM_H3] {
            let trace = settled(&r1, question, |trace| trace["verdict"]["code"] == "no_packets");
            assert!(
                trace["verdict"]["is_fault"] == false && has_finding(&trace, 1, "interface_down")
            );
        }
    });
}

#[test]
fn a_mistyped_core_is_named_at_the_senders_router() {
    row(2, |row| {
        let mistyped = row.config("", "").replace("10.255.0.2", "10.255.0.1");
        row.nodes[0].ip("address del 10.255.0.1 dev lo");
        let [r1, _r2, _r3] = row.start_with([row.config("", ""), row.config("", ""), mistyped]);
        let _stream = row.stream();
        r1.blames(FROM_H3, "core_mismatch", "r3");
    });
}

#[test]
fn copies_that_the_members_own_router_cannot_send_are_no_delivery() {
    row(2, |row| {
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h1.receiver("eth0", GROUP));
        let mut send = row.h3.cbtd(&format!("send {GROUP} -i eth0 --ttl 9 -s 1400 -r 100 -d 60s"));
        let _sender = Background::start(&mut send, "sending");
        r1.finds_delivery(FROM_H3);
        row.h1.ip("link set eth0 mtu 1000");
        r1.blames(FROM_H3, "send_failed", "r1");
        row.h1.ip("link set eth0 mtu 1500");
        r1.finds_delivery(FROM_H3);
    });
}
