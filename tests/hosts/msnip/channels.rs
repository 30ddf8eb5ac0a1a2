//! Source-specific multicast across three routers, without MSNIP.

use super::{CHANNEL, listen};
use crate::support::shapes::Chain;
use crate::support::{Background, Frame, finish, sandbox};

#[test]
fn links_carry_only_the_source_that_was_asked_for() {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], routers: [r1, r2, r3] } = &Chain::new(net);
        r2.node.ip("route add 10.0.1.0/24 via 10.0.12.1");
        let sources =
            [(h1, r1), (h2, r2)].map(|(host, router)| (host, host.sender("eth0", CHANNEL), router));
        let links = [h3.capture("eth0"), r3.node.capture("eth2")];
        for (wanted, unwanted) in [(0, 1), (1, 0)] {
            let ((host, sender, _), (_, other, first_hop)) = (&sources[wanted], &sources[unwanted]);
            r3.wait_for_no("groups");
            r2.wait_for_no("groups");
            links.iter().for_each(|link| link.clear());
            let receiver = listen(h3, CHANNEL, host);
            sender.wait_for_path(&[&receiver]);
            other.assert_stopped(&[&receiver], || first_hop.received());
            sender.assert_delivery(&[&receiver], 50, 1472);
            for link in &links {
                let is_data = |frame: &Frame| matches!(frame.protocol(), Some(4 | 17));
                let from = |frame: &Frame| frame.source() == Some(sender.address);
                assert!(link.count(|frame| is_data(frame) && from(frame)) > 0);
                assert_eq!(link.count(|frame| is_data(frame) && !from(frame)), 0);
            }
        }
    });
}

#[test]
#[ignore = "needs iperf 2"]
fn iperf_receives_its_channel_and_not_another_source() {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], routers: [r1, r2, _r3] } = &Chain::new(net);
        r2.node.ip("route add 10.0.1.0/24 via 10.0.12.1");
        for (host, n) in [(h1, 1), (h2, 2), (h3, 3)] {
            host.ip(&format!("route add default via 10.0.{n}.1"));
        }
        let script = "echo ready >&2; exec iperf -s -u -B 232.1.1.1%eth0 -H 10.0.1.2 -P 1 -t 20";
        let server = Background::start(h3.command("sh").args(["-c", script]), "ready");
        r1.wait_for_row("groups", "group", "232.1.1.1", serde_json::json!({"state": "first-hop"}));
        for host in [h2, h1] {
            let arguments = "-c 232.1.1.1 -u -T 8 -b 2M -l 1000 -n 100000".split(' ');
            finish(host.command("iperf").args(arguments)).success();
        }
        let report = server.finish().stdout;
        assert!(report.contains("with 10.0.1.2") && !report.contains("10.0.2.2"), "{report}");
        assert!(report.contains(" 0/10") && report.contains("(0%)"), "{report}");
    });
}
