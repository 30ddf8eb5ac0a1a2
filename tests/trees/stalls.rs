//! A router that was stopped sends nothing that has waited meanwhile.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::GROUP;
use crate::support::{Router, Stream, assert_silent_after, sandbox, wait_until};

fn stale(router: &Router) -> u64 {
    router.sum_counters(|row| row["reason"] == "stale")
}

/// ```text
///            +-- r1 --+
/// source -- lan1     lan2 -- member
///            +-- r2 --+
/// ```
#[test]
fn a_dr_that_resumes_after_it_was_replaced_sends_no_old_data() {
    sandbox(|net| {
        let lans = ["lan1", "lan2"].map(|name| net.lan(name, false));
        let routers = [1, 2].map(|n| {
            let node = net.node(&format!("r{n}"));
            for (lan, link) in lans.iter().zip(1..) {
                lan.attach((&node, &format!("eth{link}"), &format!("10.0.{link}.{n}/24")));
            }
            node.router_with("-i eth1 -i eth2")
        });
        let sender = net.host_on(&lans[0], "source", "10.0.1.10/24").sender("eth0", GROUP);
        let receiver = net.host_on(&lans[1], "member", "10.0.2.10/24").receiver("eth0", GROUP);
        for link in ["eth1", "eth2"] {
            routers[0].wait_for_agreement(link, &routers[1], link);
        }
        sender.wait_for_path(&[&receiver]);
        let is_first = routers[0].row("interfaces", "name", "eth2").unwrap()["dr"] == "10.0.2.1";
        let (dr, other) = if is_first { (0, 2) } else { (1, 1) };

        routers[dr].signal(Signal::SIGSTOP);
        let successor = serde_json::json!({"dr": format!("10.0.2.{other}")});
        routers[1 - dr].wait_for_row("interfaces", "name", "eth2", successor);
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 100, 64);
        routers[dr].signal(Signal::SIGCONT);
        routers[0].wait_for_agreement("eth2", &routers[1], "eth2");
        assert_silent_after(&[&receiver], || {
            wait_until("all are counted", || stale(&routers[dr]) >= 100);
        });
        routers[dr].wait_for_finding(crate::ADDRESS, "stale", true);
        sender.wait_for_path(&[&receiver]);
    });
}

/// ```text
/// source -- r1 ==tunnel== r2 (TAP) -- member, and back
/// ```
#[test]
fn what_waits_in_a_tunnel_or_a_tap_through_a_long_stall_is_counted_and_not_sent() {
    sandbox(|net| {
        let [r1, r2] = ["r1", "r2"].map(|name| net.node(name));
        net.link((&r1, "wan", "192.0.2.1/24"), (&r2, "wan", "192.0.2.2/24"));
        // With the RFC's timers, the trees outlast the stall.
        let config = |near, far, other| {
            let tunnel = format!(
                "{{name: far, type: tunnel, local: 192.0.2.{near}, remote: 192.0.2.{far}}}"
            );
            crate::support::shapes::config(
                &format!("{tunnel}, {other}"),
                "{profile: rfc, holdtime: 500ms}",
            )
        };
        r1.become_core();
        let near = r1.router(&config(1, 2, "{name: eth0}"));
        let tap = "{name: tap0, type: tap, address: 10.9.0.1/24}";
        let far =
            r2.router(&(config(2, 1, tap) + "\nroutes: [{prefix: 10.255.0.1/32, interface: far}]"));
        wait_until("the TAP exists", || r2.has_carrier("tap0"));
        r2.ip("address add 10.9.0.2/24 dev tap0");
        let host = net.host_behind(&near, 1);
        let flows = [(&host, "eth0", &r2, "tap0"), (&r2, "tap0", &host, "eth0")]
            .map(|(from, out, to, into)| (from.sender(out, GROUP), to.receiver(into, GROUP)));
        flows.iter().for_each(|(sender, receiver)| sender.wait_for_path(&[receiver]));

        far.signal(Signal::SIGSTOP);
        std::thread::sleep(Duration::from_millis(50));
        flows.iter().for_each(|(sender, _)| (0..20).for_each(|_| drop(sender.send(64))));
        std::thread::sleep(Duration::from_millis(2500));
        far.signal(Signal::SIGCONT);
        assert_silent_after(&[&flows[0].1, &flows[1].1], || {
            wait_until("all are counted", || stale(&far) >= 40);
        });
        for (sender, receiver) in flows {
            Stream::start(sender, receiver).wait_for_flow();
        }
    });
}
