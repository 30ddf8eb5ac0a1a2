//! Interfaces that come, change and go while the router runs.

use serde_json::json;

use crate::igmp::wait_for_wire;
use crate::support::{Stream, sandbox};
use crate::{ADDRESS, GROUP};

/// ```text
/// source --- lan1 --- eth1  r  eth2 --- lan2 --- member
/// ```
#[test]
fn delivery_resumes_after_every_change_to_an_interface() {
    sandbox(|net| {
        let often = "igmp: {query_interval: 1s}";
        let mut router =
            net.router("r", &format!("{{name: eth1, {often}}}, {{name: eth2, {often}}}"));
        let r = router.node.clone();
        r.become_core();
        let lans = ["lan1", "lan2"].map(|name| net.lan(name, false));
        let sender = net.host_on(&lans[0], "source", "10.0.1.10/24").sender("eth0", GROUP);
        let receiver = net.host_on(&lans[1], "member", "10.0.2.10/24").receiver("eth0", GROUP);
        let stream = Stream::start(sender, receiver);

        let plug =
            |n: usize| lans[n - 1].attach((&r, &format!("eth{n}"), &format!("10.0.{n}.1/24")));
        plug(1);
        plug(2);
        stream.wait_for_flow();
        for n in [1, 2] {
            let name = format!("eth{n}");
            let becomes = |row| router.wait_for_row("interfaces", "name", &name, row);

            r.batch(&format!("link set {name} down\nlink set {name} name spare up"));
            becomes(json!({"state": "absent"}));
            r.batch(&format!("link set spare down\nlink set spare name {name}"));
            becomes(json!({"state": "down"}));
            r.ip(&format!("link set {name} up"));
            stream.wait_for_flow();

            r.ip(&format!("address flush dev {name}"));
            becomes(json!({"address": crate::support::shapes::CORE}));
            stream.wait_for_flow();
            r.ip(&format!("address add 10.0.{n}.2/24 dev {name}"));
            becomes(json!({"dr": format!("10.0.{n}.2")}));
            stream.wait_for_flow();

            r.ip(&format!("link delete {name}"));
            becomes(json!({"state": "absent"}));
            plug(n);
            stream.wait_for_flow();
        }
        stream.assert_no_duplicates();
        assert!(router.is_running());
    });
}

#[test]
fn a_static_group_is_pending_until_its_interface_exists() {
    sandbox(|net| {
        let interfaces = format!("{{name: eth0}}, {{name: eth1, static_groups: [{ADDRESS}]}}");
        let (router, listener) = (net.router("r", &interfaces), net.node("listener"));
        router.node.become_core();
        router.wait_for_row(
            "members",
            "group",
            ADDRESS,
            json!({"state": "pending", "static": true}),
        );

        let sender = net.host_behind(&router, 1).sender("eth0", GROUP);
        net.link((&router.node, "eth1", "10.0.2.1/24"), (&listener, "eth0", "10.0.2.2/24"));
        router.wait_for_row("members", "group", ADDRESS, json!({"state": "active"}));
        wait_for_wire(&listener.capture("eth0"), [&sender], [true]);
    });
}
