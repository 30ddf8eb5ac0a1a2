//! A PIM border that dies, or changes its address.

use std::collections::BTreeSet;

use serde_json::json;

use crate::GROUP;
use crate::pim::{KEYS, ROUTERS, SOURCE_JOIN, TO_BORDER, neighbor};
use crate::script::Script;
use crate::support::shapes::SLOW_TICKS;
use crate::support::{Frame, Stub, sandbox, wait_until};

/// The Hellos from 192.0.2.`last`.
fn hellos(peer: &Script, last: u8) -> Vec<Frame> {
    let mut hellos = peer.heard("2000");
    hellos.retain(|hello| hello.source() == Some([192, 0, 2, last].into()));
    hellos
}

#[test]
fn what_was_joined_at_a_standby_border_goes_out_within_seconds_of_its_death() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 2, "{}", KEYS);
        let peer = neighbor(net, &stub, 254);
        stub.borders[0].wait_for_outside("neighbors", json!({"neighbor": "192.0.2.2"}));
        peer.say(ROUTERS, &format!("23000000 0100c0000202 000100d2 {SOURCE_JOIN}"));
        let (sender, member) = (stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        // Its first Hellos may be from before it knew the other, and promise the next only in 30 s.
        let heard = hellos(&peer, 2).len();
        wait_until("the standby sends Hellos often", || hellos(&peer, 2).len() >= heard + 2);
        stub.borders[1].kill();
        stub.borders[0].wait_for_finding("239.1.1.1", "inherited_join", false);
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 50, 1472);
    });
}

#[test]
fn an_heir_that_has_overheard_nothing_has_the_dead_borders_joins_repeated() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 2, SLOW_TICKS, KEYS);
        let (peer, join) = (neighbor(net, &stub, 254), format!("{TO_BORDER} {SOURCE_JOIN}"));
        peer.say(ROUTERS, &join);
        let (sender, member) = (stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        stub.borders[1].restart();
        neighbor_again(&peer, &stub);
        let generations = || {
            let hellos = hellos(&peer, 1);
            BTreeSet::from_iter(
                hellos.iter().map(|hello| hello.payload().unwrap()[30..34].to_vec()),
            )
        };
        stub.borders[0].kill();
        let before = generations();
        wait_until("the dead border seems to restart", || generations() != before);
        peer.say(ROUTERS, &join);
        stub.borders[1].wait_for_finding("239.1.1.1", "inherited_join", false);
        sender.wait_for_path(&[&member]);

        // The border that is back serves its own joins again.
        stub.borders[0].restart();
        neighbor_again(&peer, &stub);
        wait_until("the heir lets go", || {
            peer.say(ROUTERS, &join);
            !stub.borders[1].findings("239.1.1.1").iter().any(|(code, _)| code == "inherited_join")
        });
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 50, 1472);
    });
}

/// Waits until both borders know the neighbour and each other.
fn neighbor_again(peer: &Script, stub: &Stub) {
    for (border, other) in stub.borders.iter().zip(["192.0.2.2", "192.0.2.1"]) {
        border.wait_for_outside("neighbors", json!({"neighbor": other}));
        peer.say(ROUTERS, crate::pim::HELLO);
        border.wait_for_outside("neighbors", json!({"neighbor": "192.0.2.254"}));
    }
}

#[test]
fn a_border_says_goodbye_from_the_address_that_it_has_lost() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let (peer, border) = (neighbor(net, &stub, 254), &stub.borders[0].node);
        border.sysctl("net.ipv4.conf.up0.promote_secondaries", "1");
        border.batch("address add 192.0.2.7/24 dev up0\naddress del 192.0.2.1/24 dev up0");
        assert_eq!(peer.expect("2000.... 00010002 0000").source(), Some([192, 0, 2, 1].into()));
        wait_until("it greets from the new one", || !hellos(&peer, 7).is_empty());
    });
}
