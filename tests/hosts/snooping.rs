//! LANs whose switch sends data only to members, and to ports where it knows of a router.

use serde_json::json;

use crate::GROUP;
use crate::frames::Igmp;
use crate::igmp::{Edge, assert_leaves_are_separate, force_version};
use crate::support::shapes::ALL_QUERYING_OFTEN;
use crate::support::{Lan, Net, sandbox, wait_for_wire, wait_until};

/// A Linux bridge floods until it has heard a querier, and hosts have had the time to answer.
fn wait_until_it_snoops(net: &Net, lan: &Lan) {
    let talker = net.host_on(lan, "talker", "10.0.0.100/24");
    let bystander = net.host_on(lan, "bystander", "10.0.0.101/24");
    talker.ip("address add 10.0.0.102/24 dev eth0");
    // The control goes to a link-local group, which a switch always floods (RFC 4541 §2.1.2).
    let control = talker.sender_at([10, 0, 0, 102].into(), "224.0.0.99:9");
    let senders = [&talker.sender("eth0", "239.9.9.9:9"), &control];
    wait_for_wire(&bystander.capture("eth0"), senders, [false, true]);
}

fn leave_behind_a_switch(version: u8) {
    sandbox(|net| {
        let edge = Edge::new(net, ALL_QUERYING_OFTEN, true);
        wait_until_it_snoops(net, &edge.lan);
        assert_leaves_are_separate(net, &edge, version);
    });
}

#[test]
fn a_version_2_leave_costs_the_other_port_nothing() {
    leave_behind_a_switch(2);
}

#[test]
fn a_version_3_leave_costs_the_other_port_nothing() {
    leave_behind_a_switch(3);
}

/// ```text
///            h2   h3
///            |    |
/// querier    r2   r3       r2 is the core, and r3 its child across the switch.
///    |       |    |
///    +-------+----+--- local
/// ```
#[test]
fn routers_that_are_not_the_querier_announce_themselves_to_the_switch() {
    sandbox(|net| {
        let lan = net.lan("switch", true);
        // It is first, so the switch ignores the others' opening queries.
        let querier = net.router("querier", ALL_QUERYING_OFTEN);
        lan.attach((&querier.node, "eth1", "10.0.0.1/24"));
        querier.node.ip("route add default via 10.0.0.2");
        wait_until_it_snoops(net, &lan);

        let [r2, r3] = ["r2", "r3"].map(|name| net.router(name, ALL_QUERYING_OFTEN));
        r2.node.become_core();
        lan.attach((&r2.node, "eth1", "10.0.0.2/24"));
        lan.attach((&r3.node, "eth1", "10.0.0.3/24"));
        r3.node.ip("route add default via 10.0.0.2");
        let (h2, h3) = (net.host_behind(&r2, 2), net.host_behind(&r3, 3));
        let local = net.host_on(&lan, "local", "10.0.0.10/24");
        for router in [&r2, &r3] {
            router.wait_for_row("interfaces", "name", "eth1", json!({"querier": "10.0.0.1"}));
            router.wait_for_agreement("eth1", &querier, "eth1");
        }

        // No host on the switch is a member, so it has only the announcements to go by.
        let [at2, at3] = [&h2, &h3].map(|host| host.receiver("eth0", GROUP));
        for (host, receivers) in [(&h2, &[&at3][..]), (&h3, &[&at2]), (&local, &[&at2, &at3])] {
            let sender = host.sender("eth0", GROUP);
            sender.wait_for_path(receivers);
            sender.assert_delivery(receivers, 50, 1000);
        }

        // The switch passes a version 2 report to routers only.
        force_version(&local, 2);
        let (at_local, sender) = (local.receiver("eth0", GROUP), h3.sender("eth0", GROUP));
        sender.wait_for_path(&[&at_local, &at2]);
        sender.assert_delivery(&[&at_local, &at2], 50, 1000);
    });
}

#[test]
fn a_router_answers_a_solicitation_and_says_when_it_stops() {
    const ADVERTISEMENT: u8 = 0x30;
    const TERMINATION: u8 = 0x32;
    sandbox(|net| {
        let mut router = net.router("r", ALL_QUERYING_OFTEN);
        let (switch, node) = (net.node("switch"), router.node.clone());
        net.link((&node, "eth0", ""), (&switch, "eth0", "10.0.0.2/24"));
        let link = switch.capture("eth0");
        node.ip("address add 10.0.0.1/24 dev eth0");
        // RFC 4286 §3.4: up to three at the start, and then one in about 20 s.
        let advertisements = || link.count(|frame| frame.is_igmp(ADVERTISEMENT));
        wait_until("the first three advertisements", || advertisements() >= 3);
        link.clear();
        switch.inject("eth0", &Igmp::router_solicitation(switch.address("eth0")).frame());
        link.wait_for("an answer", |frame| frame.is_igmp(ADVERTISEMENT));
        assert!(router.stop().success());
        link.wait_for("a termination", |frame| frame.is_igmp(TERMINATION));
    });
}
