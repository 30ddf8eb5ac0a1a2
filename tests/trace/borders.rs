//! Faults at a border. It is r3, and h3 is the router outside, with 10.99.0.0/16 behind it.

use serde_json::json;

use crate::GROUP;
use crate::row::{Row, row};
use crate::script::Script;
use crate::support::{Router, Stream, wait_until};

const FROM_OUTSIDE: &str = "239.1.1.1 --source 10.99.2.2";
const FROM_H1: &str = "239.1.1.1 --source 10.0.1.2";
const PIM: &str = "protocol: pim, rps: {groups: 239.0.0.0/8, address: 10.99.0.2}";
const DVMRP: &str = "protocol: dvmrp, advertise: 10.0.0.0/16";

/// Starts the routers, with these keys in r3's `border`, and these other lines.
fn start(row: &Row, keys: &str, rest: &str) -> [Router; 3] {
    row.r3().ip("route add 10.99.0.0/16 via 10.0.3.2");
    let routers = row.start("", &format!("border: {{upstream: eth0, {keys}}}\n{rest}"));
    routers[2].wait_for_row("border", "upstream", "eth0", json!({"state": "forwarding"}));
    routers
}

/// h3 says a PIM Hello that never times out.
fn pim(row: &Row) -> Script {
    let peer = Script::at(row.h3.clone(), 103);
    peer.say("224.0.0.13", "20000000 00010002 ffff 00140004 00000001");
    peer
}

/// h3 sends a DVMRP probe that names the border, and a report of these routes.
fn dvmrp(row: &Row, routes: &str) -> Script {
    let peer = Script::at(row.h3.clone(), 2);
    peer.say("224.0.0.4", "13010000 000eff03 00000001 0a000301");
    peer.say("224.0.0.4", &format!("13020000 000eff03 ff0000 {routes}"));
    peer
}

/// h1 joins, and the border is to blame.
#[track_caller]
fn not_fetched(row: &Row, routers: &[Router; 3], code: &str) {
    let _member = row.h1.receiver("eth0", GROUP);
    routers[0].blames(FROM_OUTSIDE, code, "r3");
}

#[test]
fn upstream_silent() {
    row(3, |row| not_fetched(row, &start(row, "direction: in", ""), "upstream_silent"));
}

#[test]
fn one_way() {
    row(2, |row| not_fetched(row, &start(row, "direction: out", ""), "one_way"));
}

#[test]
fn no_outside_neighbor() {
    row(2, |row| not_fetched(row, &start(row, PIM, ""), "no_outside_neighbor"));
}

#[test]
fn other_protocol() {
    row(2, |row| {
        let (routers, _peer) = (start(row, DVMRP, ""), pim(row));
        not_fetched(row, &routers, "other_protocol");
    });
}

#[test]
fn no_rp() {
    row(2, |row| {
        let (routers, _peer) = (start(row, "protocol: pim", ""), pim(row));
        not_fetched(row, &routers, "no_rp");
    });
}

#[test]
fn bidirectional_range() {
    row(2, |row| {
        let (routers, peer) = (start(row, "protocol: pim", ""), pim(row));
        let set = "24000000 00011e0a 01000a63000a 01008008 ef000000 01010000 01000a630002 00960000";
        peer.say("224.0.0.13", set);
        not_fetched(row, &routers, "bidirectional_range");
    });
}

#[test]
fn outside_route() {
    row(2, |row| {
        let (routers, _peer) = (start(row, PIM, ""), pim(row));
        row.r3().ip("route add 10.99.0.2 via 10.0.23.2");
        not_fetched(row, &routers, "outside_route");
    });
}

#[test]
fn no_reverse_path() {
    row(2, |row| {
        let (routers, _peer) = (start(row, DVMRP, ""), dvmrp(row, "0a6283"));
        not_fetched(row, &routers, "no_reverse_path");
    });
}

#[test]
fn graft_unanswered() {
    row(2, |row| {
        let (routers, peer) = (start(row, DVMRP, ""), dvmrp(row, "0a6383"));
        let sender = peer.node.sender_at(peer.adopt("10.99.2.2"), GROUP);
        wait_until("the border prunes", || {
            sender.send(100);
            !peer.heard("1307").is_empty()
        });
        not_fetched(row, &routers, "graft_unanswered");
    });
}

#[test]
fn returned() {
    row(2, |row| {
        let (routers, peer) = (start(row, &format!("{PIM}, advertise: 10.0.0.0/8"), ""), pim(row));
        let sender = peer.node.sender_at(peer.adopt("10.99.2.2"), GROUP);
        let _stream = Stream::start(sender, row.h1.receiver("eth0", GROUP));
        routers[0].blames(FROM_OUTSIDE, "returned", "r3");
    });
}

/// h1 sends to a member outside. The border is the core, and so lies on the path.
#[track_caller]
fn not_let_out(row: &Row, routers: &[Router; 3], code: &str) {
    let _stream = Stream::start(row.h1.sender("eth0", GROUP), row.h3.receiver("eth0", GROUP));
    routers[0].blames(FROM_H1, code, "r3");
}

#[test]
fn not_advertised() {
    row(3, |row| {
        let (routers, _peer) =
            (start(row, &format!("{PIM}, advertise: 10.0.2.0/24"), ""), pim(row));
        not_let_out(row, &routers, "not_advertised");
    });
}

#[test]
fn no_dependent() {
    row(3, |row| {
        let (routers, _peer) = (start(row, DVMRP, ""), dvmrp(row, "0a6383"));
        not_let_out(row, &routers, "no_dependent");
    });
}

#[test]
fn barred_outward() {
    row(3, |row| {
        let (routers, peer) = (start(row, &format!("{PIM}, direction: in"), ""), pim(row));
        // h3 joins h1's packets to the group.
        let join = "23000000 01000a000301 0001ffff 01000020ef010101 00010000 010004200a000102";
        peer.say("224.0.0.13", join);
        not_let_out(row, &routers, "barred_outward");
    });
}

#[test]
fn border_flow_limit() {
    row(3, |row| {
        let (routers, peer) = (start(row, PIM, "limits: {border_flows: 1}"), pim(row));
        let other = "239.9.9.9:5000";
        let _first = Stream::start(row.h1.sender("eth0", other), peer.node.receiver("eth0", other));
        routers[2].wait_for_outside("flows", json!({"group": "239.9.9.9"}));
        not_let_out(row, &routers, "border_flow_limit");
    });
}
