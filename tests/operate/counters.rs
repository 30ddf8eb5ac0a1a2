//! What a real router counts and logs.

use cbtd::wire::checksum;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::GROUP;
use crate::frames::{ethernet, packet};
use crate::support::shapes::{ALL, Chain, SLOW_TICKS, config};
use crate::support::{Background, Router, sandbox, wait_until};

/// The sum of the counters with this name and reason, on all interfaces.
pub fn count(router: &Router, counter: &str, reason: Option<&str>) -> u64 {
    router.sum_counters(|row| {
        row["counter"] == counter && reason.is_none_or(|reason| row["reason"] == reason)
    })
}

#[test]
fn a_malformed_control_packet_gets_a_counter_and_one_log_line() {
    sandbox(|net| {
        let router = net.router("r", ALL);
        let host = net.host_behind(&router, 1);
        router.wait_for_elections(&["eth0"]);
        let sealed = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            checksum::fill(&mut bytes, 2);
            bytes
        };
        let faults = [
            (7, vec![0x20, 4, 0, 1, 255, 0, 0, 0], "bad_checksum"),
            (7, sealed(&[0x10, 4, 0, 0, 255, 0, 0, 0]), "bad_version"),
            (7, sealed(&[0x29, 4, 0, 0]), "unknown_type"),
            (7, sealed(&[0x24, 4, 0, 0, 224, 0, 0, 1]), "bad_address"),
            (2, sealed(&[0x22, 0, 0, 0, 0, 0, 255, 255]), "truncated"),
            (2, sealed(&[0x16, 0, 0, 0, 10, 0, 0, 1]), "bad_group"),
        ];
        for (protocol, message, reason) in &faults {
            let frame = ethernet(&packet("10.0.1.2", "224.0.0.15", *protocol, message));
            (0..3).for_each(|_| host.inject("eth0", &frame));
            wait_until(reason, || count(&router, "messages_malformed", Some(reason)) == 3);
        }
        assert_eq!(count(&router, "messages_malformed", None), 3 * faults.len() as u64);
        wait_until("each fault is logged once, with its sender", || {
            let is_ours = |line: &&str| line.contains("malformed") && line.contains("10.0.1.2");
            router.log().lines().filter(is_ours).count() == faults.len()
        });
    });
}

#[test]
fn every_packet_is_forwarded_or_dropped_under_a_reason_and_its_group() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: [r1, _r2, r3] } = Chain::new(net);
        let (receiver, _member) = (h3.receiver("eth0", GROUP), h1.receiver("eth0", GROUP));
        r1.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "on-tree"}));
        r3.wait_for_row("groups", "group", "239.1.1.1", json!({"children": ["eth0", "eth2"]}));

        h1.sender("eth0", GROUP).assert_delivery(&[&receiver], 40, 100);
        for (group, ttl) in [(GROUP, 1), (GROUP, 1), ("238.1.1.1:5000", 32)] {
            h1.sender("eth0", group)
                .with_ttl(ttl)
                .assert_stopped(&[&receiver], || count(&r1, "dropped", None));
        }

        wait_until("all are counted", || count(&r1, "received", None) == 55);
        assert_eq!(count(&r1, "forwarded", None), 40);
        assert_eq!(count(&r1, "dropped", Some("ttl_expired")), 10);
        assert_eq!(count(&r1, "dropped", Some("no_core")), 5);
        let traffic = json!({"forwarded": 40, "bytes": 40 * 128, "dropped": 10});
        r1.wait_for_row("traffic", "group", "239.1.1.1", traffic);
        let sample = json!({"interface": "eth0", "sender": "10.0.1.2", "group": "238.1.1.1"});
        r1.wait_for_row("drops", "reason", "no_core", sample);

        let first = r#"packet dropped reason="ttl_expired" interface="eth0" sender=10.0.1.2"#;
        wait_until("both kinds are logged", || r1.log().contains(r#"reason="no_core""#));
        assert_eq!(r1.log().matches(first).count(), 1);
    });
}

#[test]
fn the_json_log_has_a_line_with_a_cause_for_each_change_of_a_tree() {
    sandbox(|net| {
        let [node, host] = ["r", "h"].map(|name| net.node(name));
        node.become_core();
        net.link((&node, "eth0", "10.0.1.1/24"), (&host, "eth0", "10.0.1.2/24"));
        let file = net.folder().join("cbtd.yml");
        let text = config("{name: eth0, static_groups: 239.1.1.1}", SLOW_TICKS);
        std::fs::write(&file, format!("{text}\ncontrol_socket: {:?}", file.with_extension("sock")))
            .unwrap();
        let mut command = node.cbtd("run --log-format json -c");
        let router = Background::start(command.arg(file), "root of the tree");
        router.signal(Signal::SIGTERM);

        let log = router.finish().stderr;
        let lines: Vec<Value> =
            log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let changes: Vec<_> = lines.iter().filter(|line| line["tree"] == "239.1.1.1").collect();
        assert_eq!(changes[0]["message"], "branch added", "{log}");
        assert_eq!(changes[0]["interface"], "eth0");
        assert_eq!(changes.last().unwrap()["message"], "left the tree", "{log}");
        assert!(changes.iter().all(|line| line["cause"].is_string() && line["level"] == "INFO"));
        assert!(lines.iter().map(|line| line["timestamp"].as_str().unwrap()).is_sorted(), "{log}");
    });
}
