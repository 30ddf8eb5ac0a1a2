//! Border routers, with a Linux bridge as the outside.
//!
//! ```text
//!           +- b1 -+                      The bridge snoops, and is the querier.
//! feed - bridge     r3 ---- r4 - h4       r3 is the core. The link from A to B is 10.0.AB.0/24.
//!           +- b2 -+                      b1 has the better preference.
//! ```

use serde_json::json;

use crate::support::shapes::{ALL, DEFAULT, config};
use crate::support::{Lan, Net, Node, Router, finish, sandbox, wait_until};

const GROUP: &str = "239.1.1.1:5000";

struct Domain {
    outside: Lan,
    feed: Node,
    host: Node,
    borders: [Router; 2],
    /// The bridge's ports to the borders.
    ports: [String; 2],
    inside: [Router; 2],
}

impl Domain {
    fn new(net: &Net, igmp_version: u8) -> Self {
        let outside = net.lan("outside", true);
        outside.node.ip(&format!(
            "link set br0 type bridge mcast_igmp_version {igmp_version} mcast_querier 1 \
             mcast_query_interval 200 mcast_startup_query_interval 100 \
             mcast_query_response_interval 50 mcast_last_member_interval 20"
        ));
        let feed = net.host_on(&outside, "feed", "192.0.2.9/24");
        let [r3, r4] = ["r3", "r4"].map(|name| net.node(name).router(&config(ALL, DEFAULT)));
        r3.node.become_core();
        net.link((&r3.node, "eth4", "10.0.34.3/24"), (&r4.node, "eth3", "10.0.34.4/24"));
        r4.node.ip("route add default via 10.0.34.3");
        let host = net.host_behind(&r4, 4);
        let [(b1, port1), (b2, port2)] = [1, 2].map(|n| {
            let interfaces = format!("{{name: up0, boundary: 239.255.0.0/16}}, {ALL}");
            let role = format!("border: {{upstream: up0, preference: {n}}}");
            let border = net
                .node(&format!("b{n}"))
                .router(&format!("{}\n{role}", config(&interfaces, DEFAULT)));
            let [near, far] = [n, 3].map(|end| format!("10.0.{n}3.{end}/24"));
            net.link((&border.node, "eth3", &near), (&r3.node, &format!("eth{n}"), &far));
            border.node.ip(&format!("route add default via 10.0.{n}3.3"));
            let port = outside.attach((&border.node, "up0", &format!("192.0.2.{n}/24")));
            wait_until("the border is on the core's wildcard tree", || {
                border
                    .row("groups", "group", "0.0.0.0")
                    .is_some_and(|row| row["state"] == "on-tree")
            });
            (border, port)
        });
        r3.node.ip("route add 192.0.2.0/24 via 10.0.13.1");
        r4.wait_for_elections(&["eth0"]);
        for (border, state) in [(&b1, "forwarding"), (&b2, "standby")] {
            border.wait_for_row("border", "upstream", "up0", json!({"state": state}));
        }
        Self { outside, feed, host, borders: [b1, b2], ports: [port1, port2], inside: [r3, r4] }
    }

    /// Which borders' ports the bridge lists for this text.
    fn listed(&self, entry: &str) -> [bool; 2] {
        let table = finish(self.outside.node.command("bridge").args(["mdb", "show"])).success();
        let has =
            |port: &String| table.lines().any(|line| line.contains(&format!("{port} {entry}")));
        self.ports.each_ref().map(has)
    }

    fn draws_the_feed(&self, group: &str, entry: &str, receiver: crate::support::Receiver) {
        wait_until("the bridge lists the designated border", || {
            self.listed(entry) == [true, false]
        });
        let sender = self.feed.sender("eth0", group);
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 50, 1472);
        drop(receiver);
        wait_until("the last leave removes the entry", || self.listed(entry) == [false; 2]);
    }
}

#[test]
fn a_join_inside_draws_a_group_from_the_outside_in_either_igmp_version() {
    sandbox(|net| {
        for version in [3, 2] {
            let domain = Domain::new(net, version);
            let capture = domain.borders[0].node.capture("up0");
            let first_byte = |frame: &crate::support::Frame| {
                frame.payload().filter(|_| frame.protocol() == Some(2)).map(|igmp| igmp[0])
            };
            capture.wait_for("a query", |frame| first_byte(frame) == Some(0x11));
            domain.draws_the_feed(GROUP, "grp 239.1.1.1", domain.host.receiver("eth0", GROUP));
            let report = if version == 3 { 0x22 } else { 0x16 };
            assert!(capture.frames().iter().any(|frame| first_byte(frame) == Some(report)));
        }
    });
}

#[test]
fn a_join_inside_draws_a_channel_from_the_outside() {
    sandbox(|net| {
        let (domain, channel) = (Domain::new(net, 3), "232.1.1.1:5000");
        let receiver = domain.host.source_receiver("eth0", channel, &[domain.feed.address("eth0")]);
        domain.draws_the_feed(channel, "grp 232.1.1.1 src 192.0.2.9", receiver);
    });
}

#[test]
fn an_inside_sender_reaches_the_outside_once_with_and_without_members_inside() {
    sandbox(|net| {
        let domain = Domain::new(net, 3);
        let (sender, outside) =
            (domain.host.sender("eth0", GROUP), domain.feed.receiver("eth0", GROUP));
        sender.wait_for_path(&[&outside]);
        sender.assert_delivery(&[&outside], 50, 1472);
        let _member = domain.host.receiver("eth0", GROUP);
        wait_until("the group's tree stands", || domain.listed("grp 239.1.1.1")[0]);
        // Native datagrams could overtake the last in IP-in-IP.
        domain.inside[1].wait_for_row("groups", "group", "239.1.1.1", json!({"state": "on-tree"}));
        sender.wait_for_path(&[&outside]);
        sender.assert_delivery(&[&outside], 50, 1472);
    });
}

#[test]
fn a_boundary_holds_both_ways() {
    sandbox(|net| {
        let (domain, scoped) = (Domain::new(net, 3), "239.255.1.1:5001");
        let [inside, outside] =
            [&domain.host, &domain.feed].map(|node| node.receiver("eth0", scoped));
        for (from, to, barred) in
            [(&domain.feed, &domain.host, &inside), (&domain.host, &domain.feed, &outside)]
        {
            let (control, witness) = (from.sender("eth0", GROUP), to.receiver("eth0", GROUP));
            from.sender("eth0", scoped).assert_barred(&[barred], (&control, &witness));
        }
        assert_eq!(domain.listed("grp 239.255.1.1"), [false; 2]);
    });
}

#[test]
fn the_second_border_takes_over_when_the_first_is_killed() {
    sandbox(|net| {
        let mut domain = Domain::new(net, 3);
        let (sender, receiver) =
            (domain.feed.sender("eth0", GROUP), domain.host.receiver("eth0", GROUP));
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 50, 100);
        domain.borders[0].kill();
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 50, 100);
    });
}
