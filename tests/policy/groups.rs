//! `groups`, and `static_groups` with ranges and sources.

use crate::support::shapes::{Chain, DEFAULT, config};
use crate::support::{Frame, Node, SILENCE, sandbox, wait_until};

/// A group of the static range, which therefore reaches the wire.
const CONTROL: &str = "239.7.0.9:5000";

/// How many of five datagrams to `group` cross the wire of `to`, once a later control has crossed.
fn crossing(from: &Node, group: &str, to: &Node) -> usize {
    let wire = to.capture("eth0");
    let [sender, control] = [group, CONTROL].map(|group| from.sender("eth0", group));
    (0..5).for_each(|_| drop(sender.send(64)));
    let is_data = |frame: &Frame| frame.is_udp() && !frame.outgoing;
    let is_control = |frame: &Frame| is_data(frame) && frame.bytes[30..34] == [239, 7, 0, 9];
    wait_until("the control crosses", || {
        control.send(64);
        wire.count(is_control) > 0
    });
    std::thread::sleep(SILENCE);
    // One frame may hold several, of 64 bytes each.
    let frames = wire.frames().into_iter().filter(|frame| is_data(frame) && !is_control(frame));
    frames.map(|frame| frame.payload().unwrap().len() / 64).sum()
}

#[test]
fn a_static_range_gets_every_group_of_it_once_without_state_for_each() {
    sandbox(|net| {
        let fixed = "{name: eth0, static_groups: [239.7.0.0/16, {group: 232.1.1.1, source: 10.0.1.2}, {group: 239.8.8.8, source: 10.0.1.2}]}";
        let plain = config("{name: 'eth*'}", DEFAULT);
        let chain = Chain::with(
            net,
            [plain.clone(), plain, config(&format!("{fixed}, {{name: 'eth*'}}"), DEFAULT)],
            1500,
        );
        chain.routers[1].node.ip("route add 10.0.1.0/24 via 10.0.12.1");
        let [h1, h2, h3] = &chain.hosts;
        for (from, group) in [
            (h1, "239.7.0.1:5000"),
            (h2, "239.7.255.9:5000"),
            (h1, "232.1.1.1:5000"),
            (h1, "239.8.8.8:5000"),
        ] {
            wait_until(&format!("{group} arrives once"), || crossing(from, group, h3) == 5);
        }
        for (from, group) in
            [(h1, "239.6.0.1:5000"), (h2, "232.1.1.1:5000"), (h2, "239.8.8.8:5000")]
        {
            assert_eq!(crossing(from, group, h3), 0, "{group}");
        }
        assert_eq!(chain.routers[2].show("groups").as_array().unwrap().len(), 3);
        chain.routers[2].wait_for_no_fault("239.7.0.1");

        // A real member, even one with a filter, neither doubles the group nor narrows it.
        let member = h3.source_receiver("eth0", "239.7.0.1:5000", &[h1.address("eth0")]);
        chain.routers[2].wait_for_row(
            "groups",
            "group",
            "239.7.0.1",
            serde_json::json!({"state": "core"}),
        );
        h1.sender("eth0", "239.7.0.1:5000").assert_delivery(&[&member], 10, 100);
        assert_eq!(crossing(h2, "239.7.0.1:5000", h3), 5);
    });
}

#[test]
fn a_static_range_draws_its_groups_from_a_core_elsewhere() {
    sandbox(|net| {
        let plain = config("{name: 'eth*'}", DEFAULT);
        let fixed = config("{name: eth0, static_groups: 239.7.0.0/16}, {name: 'eth*'}", DEFAULT);
        let chain = Chain::with(net, [fixed, plain.clone(), plain], 1500);
        let [h1, h2, h3] = &chain.hosts;
        let member = h2.receiver("eth0", "239.7.0.2:5000");
        h3.sender("eth0", "239.7.0.2:5000").wait_for_path(&[&member]);
        for (from, group) in
            [(h3, "239.7.0.1:5000"), (h2, "239.7.0.1:5000"), (h3, "239.7.0.2:5000")]
        {
            wait_until(&format!("{group} arrives once"), || crossing(from, group, h1) == 5);
        }
        assert_eq!(crossing(h3, "239.6.0.1:5000", h1), 0);
    });
}

#[test]
fn only_the_listed_groups_enter_or_leave() {
    sandbox(|net| {
        let plain = config("{name: 'eth*'}", DEFAULT);
        let chain = Chain::with(
            net,
            [
                plain.clone(),
                plain,
                config("{name: eth0, groups: [239.1.0.0/16]}, {name: 'eth*'}", DEFAULT),
            ],
            1500,
        );
        let [h1, _, h3] = &chain.hosts;
        for (from, to) in [(h1, h3), (h3, h1)] {
            let [listed, other] = ["239.1.255.1:5000", "239.2.0.0:5000"]
                .map(|group| (from.sender("eth0", group), to.receiver("eth0", group)));
            other.0.assert_barred(&[&other.1], (&listed.0, &listed.1));
            chain.routers[2].wait_for_finding("239.2.0.0", "boundary", true);
        }
    });
}
