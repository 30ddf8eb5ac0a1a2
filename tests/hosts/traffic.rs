//! `cbtd send` and `cbtd recv`, on one LAN.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::GROUP;
use crate::harness::hosts;
use crate::support::{Background, Node, PATIENCE, finish, sandbox};

fn recv(host: &Node, options: &str) -> Background {
    Background::start(&mut host.cbtd(&format!("recv {GROUP} {options}")), "joined")
}

#[test]
fn recv_gets_all_that_send_sends_with_no_route_or_interface_given() {
    sandbox(|net| {
        let [a, b] = hosts(net);
        let receiver = recv(&b, "--count 20 --timeout 15s --json");
        let sent =
            finish(&mut a.cbtd(&format!("send {GROUP} -n 20 -r 1000 -s 3000 --json"))).json();
        assert_eq!((&sent["sent"], &sent["bytes"]), (&json!(20), &json!(60_000)));
        let report = receiver.finish().json();
        let sender = &report["senders"][0];
        assert_eq!((&sender["source"], &sender["bytes"]), (&json!("10.0.0.1"), &json!(60_000)));
        for fault in ["lost", "duplicates", "reordered", "corrupt"] {
            assert_eq!(sender[fault], 0, "{report:#}");
        }
        assert!(sender["latency_us"]["p50"].is_u64(), "{report:#}");
    });
}

#[test]
fn send_spreads_a_bit_rate_over_groups_and_sizes_and_both_ends_report_rates() {
    sandbox(|net| {
        let [a, b] = hosts(net);
        let (tap, receiver) = (b.receiver("eth0", GROUP), recv(&b, "-g 3 -n 90 -t 15s --json"));
        let command = format!("send {GROUP} -g 3 -n 90 -s 100-600 -b 1M --interval 100ms --json");
        let lines = finish(&mut a.cbtd(&command)).success();
        let lines = Vec::from_iter(
            lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()),
        );
        let (sent, report) = (lines.last().unwrap(), receiver.finish().json());
        assert!(lines.len() > 1 && sent["sent"] == 90, "{lines:?}");
        // A busy machine may be slower than asked, but never faster.
        let [bytes, seconds] = ["bytes", "seconds"].map(|key| sent[key].as_f64().unwrap());
        assert!(
            (bytes - 1200.0) * 8.0 <= seconds * 1e6 && sent["bits_per_second"].is_f64(),
            "{sent}"
        );
        assert!(
            report["packets_per_second"].is_f64() && report["bits_per_second"].is_f64(),
            "{report:#}"
        );
        let flows = report["senders"].as_array().unwrap();
        assert!(
            flows.len() == 3
                && flows.iter().all(|flow| flow["received"] == 30 && flow["lost"] == 0),
            "{report:#}"
        );
        let sizes = std::collections::BTreeSet::from_iter(
            (0..30).map(|_| tap.recv(PATIENCE).unwrap().len()),
        );
        assert!(
            sizes.len() > 10 && sizes.iter().all(|size| (100..=600).contains(size)),
            "{sizes:?}"
        );
    });
}

#[test]
fn recv_reports_what_a_bad_network_did() {
    sandbox(|net| {
        let [a, b] = hosts(net);
        let tap = b.receiver("eth0", GROUP);
        finish(&mut a.cbtd(&format!("send {GROUP} --count 6 --rate max"))).success();
        let mut sent: Vec<_> = (0..6).map(|_| tap.recv(PATIENCE).unwrap()).collect();
        *sent[4].last_mut().unwrap() ^= 1;

        let (receiver, replay) = (recv(&b, "--count 4 --timeout 15s"), a.sender("eth0", GROUP));
        for number in [0, 2, 1, 2, 4, 5] {
            replay.socket.send(&sent[number]).unwrap();
        }
        let report = receiver.finish().success();
        let expected = "4 received, 2 lost, 1 duplicated, 1 reordered, 1 corrupt";
        assert!(report.contains(expected), "{report}");
    });
}

#[test]
fn recv_fails_when_only_another_source_sends() {
    sandbox(|net| {
        let [a, b] = hosts(net);
        let sender = Background::start(&mut a.cbtd(&format!("send {GROUP} -r 200 -d 30s")), "TTL");
        recv(&b, "--source 10.0.0.1 --count 3 --timeout 15s").finish().success();
        recv(&b, "--source 10.0.0.9 --timeout 200ms").finish().assert_failure(1, "nothing arrived");
        sender.signal(Signal::SIGINT);
        assert!(sender.finish().success().starts_with("sent "));
    });
}

#[test]
fn mistakes_get_advice() {
    sandbox(|net| {
        let [a] = hosts(net);
        for (arguments, code, advice) in [
            ("send 239.1.1.1:5000 -n 1 --ttl 1", 0, "raise --ttl"),
            ("send 224.0.0.99:5000 -n 1", 0, "no router forwards 224.0.0.0/24"),
            ("send 239.1.1.1:5000 -n 1 -i eth7", 1, "eth0 (10.0.0.1)"),
            ("send 10.0.0.2:5000 -n 1", 2, "expected a multicast address and a port"),
            ("send 239.1.1.1:5000 -n 1 --rate 0", 2, "above 0"),
            ("recv 239.1.1.1 -t 1s", 2, "expected a multicast address and a port"),
        ] {
            finish(&mut a.cbtd(arguments)).assert_failure(code, advice);
        }
    });
}

#[test]
fn recv_names_its_interface_and_says_what_this_host_knows_of_a_silence() {
    sandbox(|net| {
        let (host, other) = (net.node("h"), net.node("o"));
        for n in [1, 2] {
            net.link(
                (&host, &format!("eth{n}"), &format!("10.0.{n}.2/24")),
                (&other, &format!("eth{n}"), &format!("10.0.{n}.1/24")),
            );
        }
        // The route's address is that of the other interface.
        host.ip("route replace default via 10.0.2.1 src 10.0.1.2");
        let outcome = finish(&mut host.cbtd("recv 232.1.1.1:5000 --timeout 100ms"));
        for part in [
            "joined 232.1.1.1:5000 on eth2",
            "another interface (eth1)",
            "name the sender",
            "cbtd trace 232.1.1.1",
        ] {
            outcome.assert_failure(1, part);
        }
        assert!(!outcome.stderr.contains("TTL"));
    });
}
