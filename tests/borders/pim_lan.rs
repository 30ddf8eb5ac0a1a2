//! Several PIM routers on the link outside (RFC 7761 §4.3.3, §4.5, §4.6).

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;

use crate::pim::{
    HELLO, KEYS, ROUTERS, SHARED_JOIN, SHARED_PRUNE, SOURCE_JOIN, TO_BORDER, TO_PEER, neighbor,
};
use crate::script::{Script, starts_as};
use crate::support::shapes::{FAST, SLOW_TICKS};
use crate::support::{Stream, Stub, sandbox, wait_until};
use crate::{CHANNEL, GROUP, TIMERS};

#[test]
fn anothers_prune_is_overridden_and_a_restarted_neighbour_is_told_again() {
    sandbox(|net| {
        // Periodic joins are a minute apart, so these are not among them.
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let [peer, other] = [254, 9].map(|last| neighbor(net, &stub, last));
        let _member = stub.host.receiver("eth0", GROUP);
        let join = format!("2300.... 0100c00002fe 000100d2 {SHARED_JOIN}");
        wait_until("the first join is repeated", || peer.heard(&join).len() == 2);
        peer.link.clear();
        other.say(ROUTERS, &format!("23000000 0100c00002fe 000100d2 {SHARED_PRUNE}"));
        peer.expect(&join);
        peer.link.clear();
        peer.say(ROUTERS, "20000000 00010002 ffff 00140004 00000002");
        assert!(peer.expect("2000").time < peer.expect(&join).time, "a Hello comes first");
    });
}

#[test]
fn anothers_joins_stand_for_the_borders_own() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let [peer, other] = [254, 9].map(|last| neighbor(net, &stub, last));
        let (_member, join) =
            (stub.host.receiver("eth0", GROUP), format!("{TO_PEER} {SHARED_JOIN}"));
        wait_until("the first join is repeated", || peer.heard(&join).len() == 2);
        for _ in 0..8 {
            other.say(ROUTERS, &format!("23000000 0100c00002fe 000100d2 {SHARED_JOIN}"));
            std::thread::sleep(Duration::from_secs(1));
        }
        assert_eq!(peer.heard(&join).len(), 2, "a whole period has passed");
        wait_until("it speaks for itself again", || peer.heard(&join).len() == 3);
    });
}

#[test]
fn a_prune_waits_to_be_overridden_and_an_assert_settles_who_sends() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let ([peer, other], border) =
            ([254, 9].map(|last| neighbor(net, &stub, last)), &stub.borders[0]);
        let (join, prune) =
            (format!("{TO_BORDER} {SOURCE_JOIN}"), "01000020ef010101 00000001 010004200a000102");
        peer.say(ROUTERS, &join);
        let stream =
            Stream::start(stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        stream.wait_for_flow();
        other.say(ROUTERS, &format!("{TO_BORDER} {prune}"));
        stream.run_for(Duration::from_millis(200));
        peer.say(ROUTERS, &join);
        stream.run_for(Duration::from_millis(3200));
        stream.assert_unbroken();
        drop(stream);

        // Another router sends the same flow onto the link.
        let assert = "01000020ef010101 01000a000102";
        other.node.sender_at(other.adopt("10.0.1.2"), "239.1.1.1:9").send(10);
        other.expect(&format!("2500.... {assert} 00000000 00000000"));
        other.say(ROUTERS, &format!("25000000 {assert} 00000000 00000000"));
        border.wait_for_finding("239.1.1.1", "assert_lost", false);
        let (sender, member) = (
            stub.host.sender("eth0", "239.1.1.1:5001"),
            peer.node.receiver("eth0", "239.1.1.1:5001"),
        );
        sender.assert_stopped(&[&member], || border.received());
        other.say(ROUTERS, &format!("25000000 {assert} ffffffff ffffffff"));
        sender.wait_for_path(&[&member]);

        peer.say(ROUTERS, &format!("{TO_BORDER} {prune}"));
        other.expect(&format!("2300.... 0100c0000201 00010015 {prune}"));
        sender.assert_stopped(&[&member], || border.received());
    });
}

#[test]
fn joins_go_to_the_winner_of_an_assert() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let [peer, other] = [254, 9].map(|last| neighbor(net, &stub, last));
        let _member = stub.host.receiver("eth0", GROUP);
        peer.expect(&format!("{TO_PEER} {SHARED_JOIN}"));
        other.say(ROUTERS, "25000000 01000020ef010101 010000000000 80000001 00000001");
        other.expect(&format!("2300.... 0100c0000209 00010015 {SHARED_JOIN}"));
    });
}

#[test]
fn an_asserts_winner_stays_one_until_it_cancels_or_is_beaten() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let [peer, winner, third] = [254, 9, 8].map(|last| neighbor(net, &stub, last));
        let _member = stub.host.receiver("eth0", GROUP);
        let join_to = |last| format!("2300.... 0100c00002{last} 000100d2 {SHARED_JOIN}");
        let assert = |router: &Script, source, metric| {
            router.say(ROUTERS, &format!("25000000 01000020ef010101 0100{source} {metric}"));
        };
        peer.expect(&join_to("fe"));
        assert(&winner, "00000000", "80000001 00000001");
        peer.expect(&join_to("09"));
        peer.link.clear();

        assert(&winner, "00000000", "80000001 00000009");
        // What it wins and cancels of one source is nothing to the group.
        assert(&winner, "0a630202", "00000001 00000001");
        assert(&winner, "0a630202", "ffffffff ffffffff");
        stub.borders[0].node.ip("route add 10.99.0.2 via 192.0.2.8");
        wait_until("the join is repeated", || !peer.heard("2300").is_empty());
        assert_eq!(peer.heard("2300").len(), peer.heard(&join_to("09")).len());

        assert(&peer, "00000000", "80000001 00000005");
        peer.expect(&join_to("fe"));
        assert!(peer.heard(&join_to("08")).is_empty());
        // FRR leaves the RPT bit of a cancel clear.
        assert(&peer, "00000000", "7fffffff ffffffff");
        third.expect(&join_to("08"));
    });
}

#[test]
fn a_channels_joins_stay_with_a_winner_whose_metric_gets_worse() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let [peer, winner] = [254, 9].map(|last| neighbor(net, &stub, last));
        let _member = stub.host.source_receiver("eth0", CHANNEL, &[[10, 99, 2, 2].into()]);
        let assert = |cost| {
            winner.say(ROUTERS, &format!("25000000 01000020e8010101 01000a630202 00000001 {cost}"));
        };
        peer.expect("2300.... 0100c00002fe");
        assert("00000001");
        peer.expect("2300.... 0100c0000209");
        peer.link.clear();
        assert("00000009");
        assert!(starts_as(peer.expect("2300").payload().unwrap(), "2300.... 0100c0000209"));
    });
}

#[test]
fn of_two_borders_that_are_both_joined_only_the_designated_one_goes_on_sending() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 2, FAST, KEYS);
        let peer = neighbor(net, &stub, 254);
        let join =
            |n| peer.say(ROUTERS, &format!("23000000 0100c000020{n} 0001ffff {SOURCE_JOIN}"));
        [1, 2].into_iter().for_each(join);
        let stream =
            Stream::start(stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        stub.borders[1].wait_for_outside("flows", json!({"state": "assert_lost"}));
        stream.run_for(Duration::from_secs(2));
        stub.borders[0].kill();
        stub.borders[1].wait_for_outside("flows", json!({"state": "sent"}));
        stream.wait_for_flow();
        stream.assert_duplicates_within(Duration::from_secs(1));
    });
}

#[test]
fn the_heir_sends_what_was_joined_at_a_dead_border_until_that_is_pruned() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 2, FAST, KEYS);
        let peer = neighbor(net, &stub, 254);
        stub.borders[1].wait_for_outside("neighbors", json!({"neighbor": "192.0.2.1"}));
        peer.say(ROUTERS, &format!("{TO_BORDER} {SOURCE_JOIN}"));
        let (sender, member) = (stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        stub.borders[0].kill();
        stub.borders[1].wait_for_finding("239.1.1.1", "inherited_join", false);
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 50, 1472);
        peer.say(ROUTERS, &format!("{TO_BORDER} 01000020ef010101 00000001 010004200a000102"));
        stub.borders[1].wait_for_outside("flows", json!({"state": "registered"}));
        sender.assert_stopped(&[&member], || stub.borders[1].received());
    });
}

#[test]
fn the_heir_serves_joins_to_a_dead_border_that_pim_has_yet_to_miss() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 2, "{}", KEYS);
        let (peer, join) = (neighbor(net, &stub, 254), format!("{TO_BORDER} {SOURCE_JOIN}"));
        stub.borders[1].wait_for_outside("neighbors", json!({"neighbor": "192.0.2.1"}));
        peer.say(ROUTERS, &join);
        let [(sender, member), (late_sender, late_member)] = [GROUP, "239.1.1.2:5000"]
            .map(|group| (stub.host.sender("eth0", group), peer.node.receiver("eth0", group)));
        sender.wait_for_path(&[&member]);
        stub.borders[0].kill();
        stub.borders[1].wait_for_finding("239.1.1.1", "inherited_join", false);
        peer.say(ROUTERS, &join);
        peer.say(ROUTERS, &join.replace("ef010101", "ef010102"));
        late_sender.wait_for_path(&[&late_member]);
        sender.wait_for_path(&[&member]);
        stub.borders[1].wait_for_outside("neighbors", json!({"neighbor": "192.0.2.1"}));
    });
}

#[test]
fn a_border_that_feigns_a_restart_keeps_the_asserts_that_it_has_won() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let ([peer, other], border) =
            ([254, 9].map(|last| neighbor(net, &stub, last)), &stub.borders[0]);
        let start_as = |id| {
            other.say(ROUTERS, &format!("20000000 00010002 ffff 00130004 00000000 00140004 {id}"));
        };
        let join = |group| {
            peer.say(ROUTERS, &format!("{TO_BORDER} {SOURCE_JOIN}").replace("ef010101", group));
        };
        let wait_for = |group, state| {
            border.wait_for_outside("flows", json!({"group": group, "state": state}));
        };
        start_as("00070000");
        join("ef010101");
        wait_for("239.1.1.1", "sent");
        other.say(ROUTERS, "25000000 01000020ef010101 01000a000102 00000000 00000000");
        wait_for("239.1.1.1", "assert_lost");

        ["00070003", "00070004"].into_iter().for_each(start_as);
        // This shows that the border has read those Hellos.
        join("ef010102");
        wait_for("239.1.1.2", "sent");
        wait_for("239.1.1.1", "assert_lost");
        start_as("00080004");
        wait_for("239.1.1.1", "sent");
    });
}

#[test]
fn a_border_that_has_restarted_has_the_joins_repeated_that_it_may_inherit() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 2, FAST, KEYS);
        let (peer, join) = (neighbor(net, &stub, 254), format!("{TO_BORDER} {SOURCE_JOIN}"));
        peer.say(ROUTERS, &join);
        let (sender, member) = (stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        // One border's Hellos differ in the generation ID alone.
        let generations = || {
            let mut hellos = peer.heard("2000");
            hellos.retain(|one| one.source() == Some([192, 0, 2, 1].into()));
            BTreeSet::from_iter(hellos.iter().map(|one| one.payload().unwrap().to_vec())).len()
        };
        let wait_for_rest = || {
            wait_until("the borders do not answer each other for ever", || {
                let before = generations();
                std::thread::sleep(Duration::from_millis(1500));
                generations() == before
            });
        };

        stub.borders[1].restart();
        stub.borders[1].wait_for_outside("neighbors", json!({"neighbor": "192.0.2.1"}));
        wait_for_rest();
        let before = generations();
        peer.say(ROUTERS, HELLO);
        wait_until("the first border has a new generation ID", || generations() > before);
        peer.say(ROUTERS, &join);
        wait_for_rest();
        stub.borders[0].kill();
        stub.borders[1].wait_for_finding("239.1.1.1", "inherited_join", false);
        sender.wait_for_path(&[&member]);
    });
}

#[test]
fn a_router_that_is_new_hears_two_generation_ids() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let peer = neighbor(net, &stub, 254);
        wait_until("the second comes", || {
            let hellos = peer.heard("2000");
            hellos.iter().any(|one| one.payload() != hellos[0].payload())
        });
    });
}
