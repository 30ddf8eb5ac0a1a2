//! Datagrams across a [`Chain`] of three routers, with default veth offloads.

use serde_json::json;

use crate::support::shapes::{Chain, SLOW_TICKS, config};
use crate::support::{Frame, PATIENCE, Receiver, Sender, assert_silent_after, sandbox, wait_until};
use crate::{ADDRESS, GROUP};

/// Small, full-size and fragmented datagrams each arrive once and in order.
#[track_caller]
fn assert_every_size(sender: &Sender, receivers: &[&Receiver]) {
    sender.wait_for_path(receivers);
    for (count, size) in [(200, 16), (100, 1472), (20, 8000)] {
        sender.assert_delivery(receivers, count, size);
    }
}

#[test]
fn members_hear_each_other_in_both_directions() {
    sandbox(|net| {
        let Chain { hosts, routers } = &Chain::new(net);
        let [at1, at2, at3] = hosts.each_ref().map(|host| host.receiver("eth0", GROUP));
        // This also shows that r1 is on the tree, so that it has no need to encapsulate.
        assert_every_size(&hosts[2].sender("eth0", GROUP), &[&at1, &at2]);
        let link = routers[1].node.capture("eth1");
        assert_every_size(&hosts[0].sender("eth0", GROUP), &[&at2, &at3]);
        assert_every_size(&hosts[1].sender("eth0", GROUP), &[&at1, &at3]);
        assert_eq!(link.count(|frame| frame.protocol() == Some(4)), 0, "IP-in-IP on the tree");

        let transit =
            json!({"state": "on-tree", "parent": "10.0.23.3", "parent_interface": "eth3"});
        routers[1].wait_for_row("groups", "group", ADDRESS, transit);
    });
}

#[test]
fn a_sender_off_the_tree_reaches_members_through_the_core() {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], routers } = &Chain::new(net);
        let (at2, at3) = (h2.receiver("eth0", GROUP), h3.receiver("eth0", GROUP));
        let link = routers[1].node.capture("eth1");
        assert_every_size(&h1.sender("eth0", GROUP), &[&at2, &at3]);
        assert!(link.count(|frame| frame.protocol() == Some(4)) >= 320);
        assert_eq!(link.count(Frame::is_udp), 0, "native data off the tree");
        assert_eq!(routers[0].show("groups"), json!([]));
    });
}

#[test]
fn a_sender_that_is_no_member_reaches_members_below_it() {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], .. } = &Chain::new(net);
        let at1 = h1.receiver("eth0", GROUP);
        assert_every_size(&h3.sender("eth0", GROUP), &[&at1]);
        assert_every_size(&h2.sender("eth0", GROUP), &[&at1]);
    });
}

#[test]
fn the_first_datagram_of_a_new_sender_arrives() {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], routers: [.., r3] } = &Chain::new(net);
        let at2 = h2.receiver("eth0", GROUP);
        h3.sender("eth0", GROUP).wait_for_path(&[&at2]);
        // Off the tree: r1 has not even resolved its next hop's Ethernet address.
        h1.sender("eth0", GROUP).assert_delivery(&[&at2], 1, 100);

        // A member, and then a host beside a transit router, in a group that is new to both.
        let other = "239.1.1.2:5000";
        let (at1, at3) = (h1.receiver("eth0", other), h3.receiver("eth0", other));
        h3.sender("eth0", other).wait_for_path(&[&at1]);
        r3.wait_for_row("groups", "group", "239.1.1.2", json!({"children": ["eth0", "eth2"]}));
        h2.sender("eth0", other).assert_delivery(&[&at1, &at3], 1, 100);
        h1.sender("eth0", other).assert_delivery(&[&at3], 1, 100);
    });
}

#[test]
fn each_router_takes_one_off_the_ttl() {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], routers: [r1, ..] } = &Chain::new(net);
        let (at1, at2) = (h1.receiver("eth0", GROUP), h2.receiver("eth0", GROUP));
        let sender = h3.sender("eth0", GROUP).with_ttl(4);
        sender.wait_for_path(&[&at1, &at2]);
        sender.with_ttl(3).assert_delivery(&[&at2], 5, 100);
        assert_silent_after(&[&at1], || {
            wait_until("r1 has dropped them", || r1.dropped("ttl_expired") == 5);
        });
    });
}

#[test]
fn a_leave_prunes_the_branch_and_no_more() {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], routers: [r1, r2, r3] } = &Chain::new(net);
        let (at1, at2) = (h1.receiver("eth0", GROUP), h2.receiver("eth0", GROUP));
        let sender = h3.sender("eth0", GROUP);
        sender.wait_for_path(&[&at1, &at2]);

        drop(at1);
        r1.wait_for_no("groups");
        let link = r1.node.capture("eth2");
        wait_until("data stays off the link to r1", || {
            link.clear();
            sender.assert_delivery(&[&at2], 10, 100);
            link.count(Frame::is_udp) == 0
        });

        drop(at2);
        r2.wait_for_no("groups");
        r3.wait_for_no("groups");

        let at1 = h1.receiver("eth0", GROUP);
        sender.wait_for_path(&[&at1]);
        sender.send(100);
        assert!(at1.recv(PATIENCE).is_some(), "the branch grows again");
    });
}

/// Both routers name the one with the lower preference as each link's DR, and data flows.
fn deliver_with_preferences(preferences: [u8; 3], drs: [&str; 2]) {
    sandbox(|net| {
        let interfaces = preferences.map(|p| format!("{{name: 'eth*', preference: {p}}}"));
        let Chain { hosts: [h1, _, h3], routers: [r1, r2, r3] } =
            &Chain::with(net, interfaces.map(|interfaces| config(&interfaces, SLOW_TICKS)), 1500);
        for (router, name, link) in
            [(r1, "eth2", 0), (r2, "eth1", 0), (r2, "eth3", 1), (r3, "eth2", 1)]
        {
            router.wait_for_row("interfaces", "name", name, json!({"dr": drs[link]}));
        }
        let (from1, from3) = (h1.sender("eth0", GROUP), h3.sender("eth0", GROUP));
        let at3 = h3.receiver("eth0", GROUP);
        from1.wait_for_path(&[&at3]);
        from1.assert_delivery(&[&at3], 50, 1000);
        let at1 = h1.receiver("eth0", GROUP);
        from3.wait_for_path(&[&at1]);
        from3.assert_delivery(&[&at1], 50, 1000);
        from1.assert_delivery(&[&at3], 50, 1000);

        drop((at1, at3));
        for router in [r1, r2, r3] {
            router.wait_for_no("groups");
        }
    });
}

#[test]
fn the_parent_may_be_the_dr_of_a_link() {
    deliver_with_preferences([30, 20, 10], ["10.0.12.2", "10.0.23.3"]);
}

#[test]
fn the_child_may_be_the_dr_of_a_link() {
    deliver_with_preferences([10, 20, 30], ["10.0.12.1", "10.0.23.2"]);
}
