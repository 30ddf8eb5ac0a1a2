//! `local_apps`, without a mesh.

use serde_json::json;

use crate::support::{Net, Node, sandbox, wait_until};
use crate::{CHANNEL, GROUP, assert_heard};

/// A router between two hosts.
fn between(net: &Net) -> [Node; 3] {
    let [a, r, b] = ["a", "r", "b"].map(|name| net.node(name));
    net.link((&a, "eth0", "10.0.1.2/24"), (&r, "eth1", "10.0.1.1/24"));
    net.link((&b, "eth0", "10.0.2.2/24"), (&r, "eth2", "10.0.2.1/24"));
    [a, r, b]
}

fn config(first: &str) -> String {
    format!("interfaces: [{{name: eth1{first}}}, {{name: eth2}}]\ntimers: {{profile: fast}}")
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
        r.sender("eth1", GROUP).with_ttl(0).assert_no_delivery(&[&far]);
        a.sender("eth0", GROUP).with_ttl(1).assert_no_delivery(&[&far]);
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
        let router =
            r.router("interfaces: [{name: 'eth*', local_apps: true}]\ntimers: {profile: fast}");
        let members = [&a, &b].map(|node| node.receiver("eth0", GROUP));
        assert_heard(&r.sender("eth1", GROUP).with_ttl(8), &members.each_ref());
        assert_eq!(crate::dropped(&router, "looped"), 0);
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
