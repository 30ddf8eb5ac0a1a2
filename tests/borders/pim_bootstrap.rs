//! The RPs that the outside's BSRs announce (RFC 5059). All addresses are in 10.99.0.0/24.

use serde_json::json;

use crate::GROUP;
use crate::pim::{KEYS, ROUTERS, SHARED_JOIN, SHARED_PRUNE, neighbor};
use crate::script::Script;
use crate::support::shapes::SLOW_TICKS;
use crate::support::{SILENCE, Stub, sandbox, wait_until};

/// 239.0.0.0/8, and the scope zone 239.192.0.0/14.
const GLOBAL: &str = "01000008 ef000000";
const ZONE: &str = "0100010e efc00000";
const TO_PEER: &str = "2300.... 0100c00002fe 000100d2";

/// A range with these of its `total` RPs.
fn range(groups: &str, total: u8, rps: &[u8]) -> String {
    let listed = String::from_iter(rps.iter().map(|rp| format!("01000a6300{rp:02x} 00960000")));
    format!("{groups} {total:02x}{:02x}0000 {listed}", rps.len())
}

/// The BSR's priority is also the last byte of its address.
fn announce(peer: &Script, bsr: u8, tag: u16, ranges: &[String]) {
    let header = format!("24000000 {tag:04x}1e{bsr:02x} 01000a6300{bsr:02x}");
    peer.say(ROUTERS, &(header + &ranges.concat()));
}

#[track_caller]
fn wait_for_rps(stub: &Stub, expected: &[(&str, u8)]) {
    let expected = expected.iter().map(|(groups, rp)| json!([groups, format!("10.99.0.{rp}")]));
    let expected = Vec::from_iter(expected);
    wait_until(&format!("the RPs are {expected:?}"), || {
        let border = stub.borders[0].show("border");
        let rows = border[0]["rps"].as_array().unwrap().iter();
        Vec::from_iter(rows.map(|row| json!([row["groups"], row["rp"]]))) == expected
    });
}

#[test]
fn a_scope_zones_bsr_speaks_for_that_zone_alone() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, SLOW_TICKS, "protocol: pim");
        let peer = neighbor(net, &stub, 254);
        announce(&peer, 200, 1, &[range(ZONE, 1, &[3]), range("01000010 ef010000", 1, &[3])]);
        announce(&peer, 10, 1, &[range(GLOBAL, 1, &[2])]);
        let _global = stub.host.receiver("eth0", GROUP);
        peer.expect(&format!("{TO_PEER} {SHARED_JOIN}"));
        let _scoped = stub.host.receiver("eth0", "239.192.1.1:5000");
        peer.expect(&format!("{TO_PEER} 01000020efc00101 00010000 010007200a630003"));

        // Neither a lesser BSR of the zone nor a new one's empty message changes its RPs.
        announce(&peer, 100, 1, &[range(ZONE, 1, &[4])]);
        announce(&peer, 201, 1, &[range(ZONE, 0, &[])]);
        announce(&peer, 10, 2, &[range(GLOBAL, 1, &[5])]);
        wait_for_rps(&stub, &[("239.0.0.0/8", 5), ("239.192.0.0/14", 3)]);
    });
}

#[test]
fn a_ranges_rps_are_replaced_when_all_its_fragments_have_come() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, SLOW_TICKS, "protocol: pim");
        let peer = neighbor(net, &stub, 254);
        announce(&peer, 10, 1, &[range(GLOBAL, 1, &[2])]);
        announce(&peer, 10, 2, &[range(GLOBAL, 2, &[3])]);
        announce(&peer, 10, 3, &[range("01000008 ee000000", 1, &[9]), range(GLOBAL, 2, &[4])]);
        wait_for_rps(&stub, &[("238.0.0.0/8", 9), ("239.0.0.0/8", 2)]);
        announce(&peer, 10, 3, &[range(GLOBAL, 2, &[5])]);
        wait_for_rps(&stub, &[("238.0.0.0/8", 9), ("239.0.0.0/8", 4), ("239.0.0.0/8", 5)]);
    });
}

#[test]
fn a_bidirectional_range_is_neither_joined_nor_registered_and_is_named() {
    sandbox(|net| {
        // Both `rps` and the BSR have a sparse range around it.
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let (peer, border) = (neighbor(net, &stub, 254), &stub.borders[0]);
        peer.adopt("10.99.0.2");
        let _member = stub.host.receiver("eth0", GROUP);
        peer.expect(&format!("{TO_PEER} {SHARED_JOIN}"));
        announce(&peer, 10, 1, &[range(GLOBAL, 1, &[2]), range("01008010 ef010000", 1, &[2])]);
        peer.expect(&format!("{TO_PEER} {SHARED_PRUNE}"));
        border.wait_for_finding("239.1.1.1", "bidirectional_range", true);
        border.wait_for_outside("rps", json!({"groups": "239.1.0.0/16", "mode": "bidirectional"}));

        let [bidirectional, sparse] =
            ["239.1.2.2:5000", "239.2.2.2:5000"].map(|group| stub.host.sender("eth0", group));
        let registers = |group| {
            peer.heard(&format!("2100deff 00000000 45...... ........ ........ 0a000102 {group}"))
                .len()
        };
        wait_until("the sparse group is registered", || {
            bidirectional.send(100);
            sparse.send(100);
            std::thread::sleep(SILENCE);
            registers("ef020202") > 0
        });
        border.wait_for_finding("239.1.2.2", "bidirectional_range", true);
        assert_eq!(registers("ef010202"), 0);
    });
}
