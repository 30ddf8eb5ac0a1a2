//! One DVMRP neighbour, 192.0.2.254, with 10.99.0.0/16 behind it.

use std::net::Ipv4Addr;

use cbtd::wire::ip::Packet;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::script::{Script, sealed, wait_for_count};
use crate::support::shapes::SLOW_TICKS;
use crate::support::{Net, PATIENCE, SILENCE, Stub, sandbox, wait_until};
use crate::{CHANNEL, GROUP, TIMERS};

const KEYS: &str = "protocol: dvmrp, advertise: 10.0.0.0/16";
const ROUTERS: &str = "224.0.0.4";
const BORDER: &str = "192.0.2.1";
/// It has generation ID 1, and hears the border.
pub const PROBE: &str = "13010000 000eff03 00000001 c0000201";
/// Its own network at metric 3, and the domain's with poison reverse.
pub const REPORT: &str = "13020000 000eff03 ff0000 0a6303 0a00a2";
/// The domain's at metric 1, and the neighbour's with poison reverse.
pub const ANSWER: &str = "1302.... 000eff03 ff0000 0a0001 0a63a4";

fn adjacent(net: &Net, stub: &Stub) -> Script {
    let peer = Script::new(net, stub, 254, 2);
    peer.say(ROUTERS, PROBE);
    peer.say(ROUTERS, REPORT);
    peer.expect(ANSWER);
    peer
}

#[test]
fn probes_and_reports_make_neighbours_and_routes() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 1, TIMERS, KEYS);
        let (peer, border) = (Script::new(net, &stub, 254, 2), &mut stub.borders[0]);
        border.wait_for_finding("239.1.1.1", "no_outside_neighbor", true);
        peer.say(ROUTERS, REPORT);
        wait_for_count(border, "not_a_neighbor");
        peer.say(ROUTERS, "13010000 000eff03 00000001");
        let first = peer.expect("1301.... 000eff03 ........ c00002fe");
        border.wait_for_outside("neighbors", json!({"state": "one-way"}));
        assert!(peer.heard("1302").is_empty(), "no report before it hears the border");

        peer.say(ROUTERS, PROBE);
        peer.expect("1302.... 000eff03 ff0000 0a0081");
        stub.host.sender("eth0", GROUP).send(100);
        border.wait_for_finding("239.1.1.1", "no_dependent", true);
        peer.say(ROUTERS, REPORT);
        peer.expect(ANSWER);
        border.wait_for_outside(
            "routes",
            json!({"route": "10.99.0.0/16", "via": "192.0.2.254", "metric": 4}),
        );
        border.wait_for_no_fault("239.1.1.1");

        // What mrinfo asks.
        peer.say(BORDER, "13050000 0000ff03");
        peer.expect("1306.... ....ff03 c0000201 01010001 c00002fe");
        peer.say(ROUTERS, "13020000 000eff03 ff00ff 0a01000181");
        wait_for_count(border, "bad_field");
        border.write_config(&(Stub::config(1, TIMERS, KEYS) + "\nlimits: {border_routes: 2}"));
        assert!(border.cbtd(&["reload"]).status.success());
        peer.say(ROUTERS, "13020000 000eff03 ff0000 0a6101 0a6281");
        wait_for_count(border, "border_route_limit");

        border.stop();
        peer.expect("1302.... 000eff03 ff0000 0a0020");
        peer.link.clear();
        border.restart();
        assert!(peer.expect("1301").payload().unwrap()[8..12] > first.payload().unwrap()[8..12]);
    });
}

#[test]
fn data_that_came_before_its_route_is_pruned_once_the_route_is_there() {
    sandbox(|net| {
        // With these timers, a flow that has been seen rests for a minute.
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let peer = Script::new(net, &stub, 254, 2);
        let sender = peer.node.sender_at(peer.adopt("10.99.2.2"), GROUP);
        peer.say(ROUTERS, PROBE);
        stub.borders[0].wait_for_outside("neighbors", json!({"neighbor": "192.0.2.254"}));
        sender.send(100);
        stub.borders[0].wait_for_outside("flows", json!({"state": "received"}));
        peer.say(ROUTERS, REPORT);
        wait_until("the border prunes", || {
            sender.send(100);
            !peer.heard("1307").is_empty()
        });
    });
}

#[test]
fn unwanted_data_is_pruned_and_a_member_grafts_it_until_that_is_acknowledged() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let (peer, border) = (adjacent(net, &stub), &stub.borders[0]);
        let source = peer.adopt("10.99.2.2");
        for (group, subject) in [(GROUP, "0a630202 ef010101"), (CHANNEL, "0a630202 e8010101")] {
            let sender = peer.node.sender_at(source, group);
            wait_until("the prune is repeated while data comes", || {
                sender.send(100);
                peer.heard(&format!("1307.... 000eff03 {subject}")).len() >= 2
            });
            let member = match group {
                GROUP => stub.host.receiver("eth0", group),
                _ => stub.host.source_receiver("eth0", group, &[source]),
            };
            let question = format!("{} --source {source}", &group[..9]);
            border.wait_for_finding(&question, "graft_unanswered", true);
            assert!(peer.heard(&format!("1308.... 000eff03 {subject}")).len() >= 2);
            peer.say(BORDER, &format!("13090000 000eff03 {subject}"));
            sender.wait_for_path(&[&member]);
            sender.assert_delivery(&[&member], 50, 1472);
            border.wait_for_no_fault(&question);

            if group == GROUP {
                border.wait_for_finding("239.1.1.1 --source 10.97.0.1", "no_reverse_path", true);
                let unrouted = peer.node.sender_at(peer.adopt("10.98.0.1"), group);
                unrouted.assert_stopped(&[&member], || border.dropped("no_reverse_path"));
                border.wait_for_finding("239.1.1.1 --source 10.98.0.1", "no_reverse_path", true);
            }
            drop(member);
            peer.link.clear();
            wait_until("the leave is followed by a prune", || {
                sender.send(100);
                !peer.heard(&format!("1307.... 000eff03 {subject}")).is_empty()
            });
        }
    });
}

#[test]
fn the_domains_data_floods_until_it_is_pruned_and_a_graft_or_a_restart_brings_it_back() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let (peer, border) = (adjacent(net, &stub), &stub.borders[0]);
        let (sender, member) = (stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        let graft = (BORDER, "13080000 000eff03 0a000102 ef010101");
        let restart = (ROUTERS, "13010000 000eff03 00000002 c0000201");
        for (lifetime, cure) in [(7200, Some(graft)), (7200, Some(restart)), (3, None)] {
            sender.wait_for_path(&[&member]);
            sender.assert_delivery(&[&member], 50, 1472);
            peer.say(BORDER, &format!("13070000 000eff03 0a000102 ef010101 {lifetime:08x}"));
            border.wait_for_finding("239.1.1.1", "unwanted_outside", false);
            if let Some((to, message)) = cure {
                sender.assert_stopped(&[&member], || border.dropped("no_members"));
                peer.say(to, message);
            }
        }
        sender.wait_for_path(&[&member]);
        peer.expect("1309.... 000eff03 0a000102 ef010101");
    });
}

#[test]
fn a_prune_ends_where_its_graft_would_not_come_to_this_border() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let (peer, border) = (adjacent(net, &stub), &stub.borders[0]);
        let (sender, member) = (stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        let designate = |is_designated, state| {
            let keys = format!("{KEYS}, designated: {is_designated}");
            border.write_config(&Stub::config(1, SLOW_TICKS, &keys));
            border.signal(Signal::SIGHUP);
            border.wait_for_row("border", "upstream", "up0", json!({"state": state}));
        };
        let changes: [&dyn Fn(); 4] = [
            &|| {
                designate(false, "standby");
                designate(true, "forwarding");
            },
            // The neighbour has another way to the domain for a while.
            &|| peer.say(ROUTERS, "13020000 000eff03 ff0000 0a0085"),
            // It does not hear the border for a while.
            &|| peer.say(ROUTERS, "13010000 000eff03 00000001"),
            &|| {
                border.node.sysctl("net.ipv4.conf.up0.promote_secondaries", "1");
                border
                    .node
                    .batch("address add 192.0.2.7/24 dev up0\naddress del 192.0.2.1/24 dev up0");
                let farewell = peer.expect("1302.... 000eff03 ff0000 0a0020 0a63a0");
                assert_eq!(farewell.source(), Some([192, 0, 2, 1].into()));
            },
        ];
        sender.wait_for_path(&[&member]);
        for change in changes {
            peer.say(BORDER, "13070000 000eff03 0a000102 ef010101 00001c20");
            border.wait_for_finding("239.1.1.1", "unwanted_outside", false);
            change();
            peer.say(ROUTERS, &format!("{PROBE} c0000207"));
            peer.say(ROUTERS, REPORT);
            sender.wait_for_path(&[&member]);
        }
    });
}

#[test]
fn a_graft_follows_a_neighbour_to_its_new_address() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, SLOW_TICKS, KEYS);
        let (peer, renumbered) = (adjacent(net, &stub), Script::new(net, &stub, 253, 2));
        let sender = peer.node.sender_at(peer.adopt("10.99.2.2"), GROUP);
        wait_until("the border prunes", || {
            sender.send(100);
            !peer.heard("1307").is_empty()
        });
        renumbered.say(ROUTERS, PROBE);
        renumbered.say(ROUTERS, REPORT);
        stub.borders[0].wait_for_outside("routes", json!({"via": "192.0.2.253"}));
        let _member = stub.host.receiver("eth0", GROUP);
        renumbered.expect("1308.... 000eff03 0a630202 ef010101");
    });
}

#[test]
fn no_reported_prefix_is_shorter_than_8_bits_and_an_illegal_metric_is_passed_over() {
    sandbox(|net| {
        let stub =
            Stub::new(net, 1, TIMERS, "protocol: dvmrp, advertise: [10.0.0.0/8, 11.0.0.0/8]");
        let (peer, border) = (Script::new(net, &stub, 254, 2), &stub.borders[0]);
        peer.say(ROUTERS, PROBE);
        peer.expect("1302.... 000eff03 000000 0a01 0b81");
        peer.say(ROUTERS, "13020000 000eff03 000000 0ae4");
        wait_for_count(border, "bad_field");
        let (sender, member) = (stub.host.sender("eth0", GROUP), peer.node.receiver("eth0", GROUP));
        sender.assert_stopped(&[&member], || border.dropped("no_members"));
        peer.say(ROUTERS, "13020000 000eff03 000000 0aa2");
        sender.wait_for_path(&[&member]);
        border.wait_for_finding("232.1.1.1 --source 10.0.1.2", "kept_inside", false);
    });
}

#[test]
fn a_trace_follows_dvmrps_route_where_the_unicast_one_differs() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let peer = adjacent(net, &stub);
        stub.borders[0].node.ip("route replace default via 192.0.2.77");
        let asker = Script::at(stub.core.node.clone(), 2);
        asker.say("10.0.11.2", "1f200000 ef010101 0a630202 0a000102 0a000b01 40000001");
        peer.expect("1f20.... ef010101 0a630202 0a000102 0a000b01 40000001 ........ c0000201 0a000b02 c00002fe");
    });
}

/// The far end is 192.0.2.254. It sends its messages in the tunnel, as the draft has it, or beside it.
fn crosses_a_tunnel(net: &Net, is_beside: bool) {
    let stub = Stub::new(net, 1, TIMERS, KEYS);
    let (border, tunnel) =
        (&stub.borders[0], "{name: mbone, type: tunnel, local: 192.0.2.1, remote: 192.0.2.254}");
    border.write_config(
        &Stub::config(1, TIMERS, KEYS).replace("{name: up0}", tunnel).replace("up0", "mbone"),
    );
    border.signal(Signal::SIGHUP);
    border.wait_for_row("border", "upstream", "mbone", json!({"state": "forwarding"}));
    let wrapped = Script::new(net, &stub, 254, 4);
    let bare = Script::at(wrapped.node.clone(), 2);
    let inner = |source: &str, destination: &str, protocol, payload: &[u8]| {
        let [source, destination] =
            [source, destination].map(|one| one.parse::<Ipv4Addr>().unwrap());
        wrapped.send(
            BORDER,
            &Packet {
                source,
                destination,
                protocol,
                ttl: if protocol == 2 { 1 } else { 9 },
                payload,
            }
            .encode(),
        );
    };
    let say = |message| match is_beside {
        true => bare.say(BORDER, message),
        false => inner("192.0.2.254", ROUTERS, 2, &sealed(message)),
    };
    let heard = |pattern: &str| match is_beside {
        true => bare.heard(pattern).len(),
        false => {
            wrapped.heard(&format!("45...... ........ ..02.... c0000201 ........ {pattern}")).len()
        }
    };
    say(PROBE);
    say(REPORT);
    wait_until("the report comes", || heard(ANSWER) > 0);

    let datagram = [&[0, 9, 0x13, 0x88, 0, 13, 0, 0][..], b"hello"].concat();
    let send = || inner("10.99.2.2", "239.1.1.1", 17, &datagram);
    send();
    wait_until("the prune comes", || heard("1307.... 000eff03 0a630202 ef010101") > 0);
    let member = stub.host.receiver("eth0", GROUP);
    wait_until("the graft comes", || heard("1308.... 000eff03 0a630202 ef010101") > 0);
    send();
    assert_eq!(member.recv(PATIENCE).unwrap(), b"hello");

    let sender = stub.host.sender("eth0", "239.2.2.2:5000");
    let has_left = |datagram: &Vec<u8>| {
        wrapped.heard("45").iter().any(|frame| frame.bytes.ends_with(datagram))
    };
    wait_until("data goes out in the tunnel", || {
        let datagram = sender.send(100);
        std::thread::sleep(SILENCE);
        has_left(&datagram)
    });
    say("13070000 000eff03 0a000102 ef020202 00001c20");
    border.wait_for_finding("239.2.2.2", "unwanted_outside", false);
    let sent = sender.assert_stopped(&[], || border.dropped("no_members"));
    assert!(!sent.iter().any(has_left));
}

#[test]
fn a_tunnel_carries_messages_and_data() {
    sandbox(|net| crosses_a_tunnel(net, false));
}

#[test]
fn messages_may_travel_beside_the_tunnel() {
    sandbox(|net| crosses_a_tunnel(net, true));
}
