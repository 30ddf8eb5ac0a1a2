//! The tree follows the unicast route to the core, in a [`Diamond`].

use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::support::shapes::{Diamond, FAST, SLOW_TICKS};
use crate::support::{Net, Stream, sandbox, wait_until};
use crate::{ADDRESS, GROUP};

/// A stream from h1 to a member behind r4, whose further reports never reach r4.
fn stream_to_a_mute_member(net: &Net, diamond: &Diamond) -> Stream {
    let lan = net.lan("lan", false);
    let port = lan.attach((&diamond.routers[3].node, "eth9", "10.0.9.1/24"));
    let receiver = net.host_on(&lan, "member", "10.0.9.2/24").receiver("eth0", GROUP);
    let stream = Stream::start(diamond.hosts[0].sender("eth0", GROUP), receiver);
    assert_flow_through(diamond, 2, &stream);
    lan.node.ip(&format!("link set {port} type bridge_slave mcast_flood off"));
    stream
}

/// Waits until rN is r4's parent, and the stream flows.
#[track_caller]
fn assert_flow_through(diamond: &Diamond, n: u8, stream: &Stream) {
    let row = json!({"state": "on-tree", "parent": format!("10.0.{n}4.{n}")});
    diamond.routers[3].wait_for_row("groups", "group", ADDRESS, row);
    stream.wait_for_flow();
    stream.assert_no_duplicates();
}

#[test]
fn the_branch_moves_with_the_route_and_the_old_one_is_pruned() {
    sandbox(|net| {
        let diamond = Diamond::new(net, SLOW_TICKS);
        let stream = stream_to_a_mute_member(net, &diamond);
        for (new, old) in [(3, 2), (2, 3)] {
            diamond.route_through(new);
            assert_flow_through(&diamond, new, &stream);
            diamond.routers[old - 1].wait_for_no("groups");
        }
    });
}

#[test]
fn loss_of_carrier_moves_the_branch_without_waiting_for_a_timer() {
    sandbox(|net| {
        let diamond = Diamond::new(net, SLOW_TICKS);
        let stream = stream_to_a_mute_member(net, &diamond);
        for (carrier, through) in [(false, 3), (true, 2)] {
            diamond.set_carrier(carrier);
            assert_flow_through(&diamond, through, &stream);
        }
    });
}

#[test]
fn a_withdrawn_route_may_return_elsewhere_much_later() {
    sandbox(|net| {
        let diamond = Diamond::new(net, FAST);
        let stream = stream_to_a_mute_member(net, &diamond);
        let [r1, _, _, r4] = &diamond.routers;
        r4.node.ip("route flush exact 0.0.0.0/0");
        r4.wait_for_row("groups", "group", ADDRESS, json!({"state": "no-route"}));
        r1.wait_for_no("groups");
        // Several times any CBT timer of this profile.
        thread::sleep(Duration::from_secs(4));
        diamond.route_through(3);
        assert_flow_through(&diamond, 3, &stream);
    });
}

#[test]
fn the_fast_profile_notices_a_silent_failure_at_both_ends() {
    sandbox(|net| {
        let diamond = Diamond::new(net, FAST);
        let stream = stream_to_a_mute_member(net, &diamond);
        let [_, r2, _, r4] = &diamond.routers;
        diamond.set_silent(true);
        wait_until("r4 gives its parent up", || r4.row("groups", "state", "on-tree").is_none());
        r2.wait_for_no("groups");
        diamond.route_through(3);
        assert_flow_through(&diamond, 3, &stream);
    });
}

#[test]
fn a_branch_heals_when_a_router_on_it_restarts() {
    sandbox(|net| {
        let mut diamond = Diamond::new(net, SLOW_TICKS);
        let stream = stream_to_a_mute_member(net, &diamond);
        for transit_or_core in [1, 0] {
            diamond.routers[transit_or_core].restart();
            assert_flow_through(&diamond, 2, &stream);
        }
    });
}
