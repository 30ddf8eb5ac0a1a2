//! One PIM neighbour, 192.0.2.254. The RP is 10.99.0.2, and the sender outside 10.99.2.2.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::script::{Script, wait_for_count};
use crate::support::{Frame, Net, PATIENCE, SILENCE, Stub, sandbox, wait_until};
use crate::{CHANNEL, GROUP, TIMERS};

pub const ROUTERS: &str = "224.0.0.13";
pub const KEYS: &str = "protocol: pim, rps: {groups: 239.0.0.0/8, address: 10.99.0.2}";
/// It never times out, and has generation ID 1.
pub const HELLO: &str = "20000000 00010002 ffff 00140004 00000001";
/// A Join/Prune to 192.0.2.254 with one group, whose holdtime is 3.5 periods.
pub const TO_PEER: &str = "2300.... 0100c00002fe 00010015";
/// One to the border, for ever.
pub const TO_BORDER: &str = "23000000 0100c0000201 0001ffff";
pub const SHARED_JOIN: &str = "01000020ef010101 00010000 010007200a630002";
pub const SHARED_PRUNE: &str = "01000020ef010101 00000001 010007200a630002";
/// For the host inside, 10.0.1.2.
pub const SOURCE_JOIN: &str = "01000020ef010101 00010000 010004200a000102";

pub fn neighbor(net: &Net, stub: &Stub, last: u8) -> Script {
    let peer = Script::new(net, stub, last, 103);
    peer.say(ROUTERS, HELLO);
    for border in &stub.borders {
        border.wait_for_outside("neighbors", json!({"neighbor": format!("192.0.2.{last}")}));
    }
    peer
}

#[test]
fn members_are_joined_and_pruned_and_explain_names_what_is_missing() {
    sandbox(|net| {
        let mut stub = Stub::new(net, 1, TIMERS, "protocol: pim");
        let (peer, border) = (Script::new(net, &stub, 254, 103), &stub.borders[0]);
        let member = stub.host.receiver("eth0", GROUP);
        border.wait_for_finding("239.1.1.1", "no_outside_neighbor", true);
        peer.say(ROUTERS, HELLO);
        peer.expect("2000.... 00010002 000b 00020004 01f409c4 00130004 00000000 00140004");
        border.wait_for_finding("239.1.1.1", "no_rp", true);

        // The BSR 10.99.0.9 gives 239.0.0.0/8 to the RP.
        peer.say(
            ROUTERS,
            "24000000 00011e00 01000a630009 01000008ef000000 01010000 01000a630002 00960000",
        );
        border.wait_for_outside("rps", json!({"rp": "10.99.0.2", "origin": "bootstrap"}));
        peer.expect(&format!("{TO_PEER} {SHARED_JOIN}"));
        let source = peer.adopt("10.99.2.2");
        let sender = peer.node.sender_at(source, GROUP);
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 50, 1472);
        border.wait_for_no_fault("239.1.1.1");
        assert_eq!(peer.link.count(|frame| frame.is_udp() && !frame.outgoing), 0, "it came back");

        border.node.ip("route add 10.99.0.2 via 10.0.11.1");
        border.wait_for_finding("239.1.1.1", "outside_route", true);
        peer.expect(&format!("{TO_PEER} {SHARED_PRUNE}"));
        peer.link.clear();
        border.node.ip("route replace 10.99.0.2/32 via 192.0.2.254 dev up0");
        peer.expect(&format!("{TO_PEER} {SHARED_JOIN}"));
        drop(member);
        peer.expect(&format!("{TO_PEER} {SHARED_PRUNE}"));

        let (member, sender) = (
            stub.host.source_receiver("eth0", CHANNEL, &[source]),
            peer.node.sender_at(source, CHANNEL),
        );
        peer.expect(&format!("{TO_PEER} 01000020e8010101 00010000 010004200a630202"));
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 50, 1472);
        stub.borders[0].stop();
        peer.expect(&format!("{TO_PEER} 01000020e8010101 00000001 010004200a630202"));
        peer.expect("2000.... 00010002 0000");
    });
}

#[test]
fn a_sender_is_registered_until_the_rp_says_stop_and_goes_out_while_it_is_joined() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let (peer, border) = (neighbor(net, &stub, 254), &stub.borders[0]);
        peer.adopt("10.99.0.2");
        let sender = stub.host.sender("eth0", GROUP);
        let was_registered = |datagram: &Vec<u8>| {
            peer.heard("2100deff 00000000 45").iter().any(|frame| frame.bytes.ends_with(datagram))
        };
        let is_registered = || {
            let datagram = sender.send(100);
            std::thread::sleep(SILENCE);
            was_registered(&datagram)
        };
        wait_until("the packet comes in a Register", is_registered);
        let register = peer.expect("2100deff 00000000 45");
        assert_eq!(register.ipv4().unwrap()[12..20], [192, 0, 2, 1, 10, 99, 0, 2]);
        border.wait_for_finding("239.1.1.1", "registering", false);
        assert_eq!(peer.link.count(Frame::is_udp), 0);
        Script::new(net, &stub, 9, 103).say("192.0.2.1", "22000000 01000020ef010101 01000a000102");
        wait_for_count(border, "not_a_neighbor");
        let datagram = sender.send(100);
        wait_until("a Register comes despite the stranger", || was_registered(&datagram));

        peer.say("192.0.2.1", "22000000 01000020ef010101 01000a000102");
        border.wait_for_finding("239.1.1.1", "unwanted_outside", false);
        let sent = sender.assert_stopped(&[], || border.dropped("no_members"));
        assert!(!sent.iter().any(was_registered));
        peer.expect("21009eff 40000000 45");
        wait_until("an unanswered Null-Register ends the stop", is_registered);

        let member = peer.node.receiver("eth0", GROUP);
        peer.say(ROUTERS, &format!("{TO_BORDER} {SOURCE_JOIN}"));
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 50, 1472);
        peer.say(ROUTERS, &format!("{TO_BORDER} 01000020ef010101 00000001 010004200a000102"));
        border.wait_for_outside("flows", json!({"state": "registered"}));
        sender.assert_stopped(&[&member], || border.received());
    });
}

#[test]
fn a_join_from_outside_builds_a_channel_and_starts_its_msnip_sender() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        stub.core.write_config(&crate::support::studio::managing(TIMERS));
        stub.core.signal(Signal::SIGHUP);
        let peer = neighbor(net, &stub, 254);
        let (inside, member) = (stub.host.capture("eth0"), peer.node.receiver("eth0", CHANNEL));
        let _sender = stub.host.send_on_demand(CHANNEL);
        wait_until("the core knows the sender", || !stub.core.show("msnip")[0].is_null());
        inside.clear();
        std::thread::sleep(SILENCE * 2);
        assert_eq!(inside.count(Frame::is_udp), 0, "the sender does not wait");
        peer.say(ROUTERS, &format!("{TO_BORDER} 01000020e8010101 00010000 010004200a000102"));
        assert!(member.recv(PATIENCE).is_some());
        inside.assert_none_before("a TRANSMIT", Frame::is_transmit, Frame::is_udp);
        inside.clear();
        peer.say(ROUTERS, &format!("{TO_BORDER} 01000020e8010101 00000001 010004200a000102"));
        inside.wait_for("a HOLD", Frame::is_hold);
        wait_until("the sender holds again", || {
            inside.clear();
            std::thread::sleep(SILENCE * 2);
            inside.count(Frame::is_udp) == 0
        });
    });
}

#[test]
fn the_domain_is_a_stub_and_what_it_refuses_is_counted() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let border = &stub.borders[0];
        border.write_config(
            &(Stub::config(1, TIMERS, &format!("{KEYS}, advertise: 10.0.1.0/30"))
                + "\nlimits: {border_flows: 2}"),
        );
        border.signal(Signal::SIGHUP);
        border.wait_for_row("border", "upstream", "up0", json!({"advertise": ["10.0.1.0/30"]}));
        let (peer, stranger) = (neighbor(net, &stub, 254), Script::new(net, &stub, 9, 103));
        stranger.say(ROUTERS, &format!("{TO_BORDER} {SOURCE_JOIN}"));
        wait_for_count(border, "not_a_neighbor");
        peer.say(ROUTERS, &format!("{TO_BORDER} 01000020ef010101 00010000 010004200a630202"));
        wait_for_count(border, "transit");
        peer.say(ROUTERS, &format!("{TO_BORDER} 01000020ef010101 00090000"));
        wait_for_count(border, "truncated");
        peer.send(ROUTERS, &[0x20, 0, 0, 0]);
        wait_for_count(border, "bad_checksum");
        let transit = json!([{"source": "10.99.2.2", "group": "239.1.1.1", "state": "not_inside"}]);
        assert_eq!(border.show("border")[0]["flows"], transit);

        // A packet of the domain's own never comes in.
        let member = stub.host.receiver("eth0", GROUP);
        peer.node.sender("eth0", GROUP).wait_for_path(&[&member]);
        let forger = stranger.node.sender_at(stranger.adopt("10.0.1.3"), GROUP);
        forger.assert_stopped(&[&member], || border.dropped("returned"));

        stub.host.ip("address add 10.0.1.9/24 dev eth0");
        stub.host.sender_at("10.0.1.9".parse().unwrap(), GROUP).send(100);
        border.wait_for_finding("239.1.1.1 --source 10.0.1.9", "not_advertised", true);

        for group in 1..=3 {
            peer.say(
                ROUTERS,
                &format!("{TO_BORDER} 01000020e801010{group} 00010000 010004200a000102"),
            );
        }
        border.wait_for_finding("232.1.1.3 --source 10.0.1.2", "border_flow_limit", true);
        let flows = border.show("border")[0]["flows"].clone();
        assert_eq!(
            flows.as_array().unwrap().iter().filter(|one| one["state"] == "sent").count(),
            2
        );
    });
}

#[test]
fn one_sender_to_many_groups_leaves_room_for_anothers_flow() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let border = &stub.borders[0];
        border.write_config(&(Stub::config(1, TIMERS, KEYS) + "\nlimits: {border_flows: 32}"));
        assert!(border.cbtd(&["reload"]).status.success());
        let peer = neighbor(net, &stub, 254);
        peer.adopt("10.99.0.2");
        let senders =
            (1..=40).map(|last| stub.host.sender("eth0", &format!("239.2.2.{last}:5000")));
        let senders = Vec::from_iter(senders);
        wait_until("the first sender is refused", || {
            senders.iter().for_each(|sender| drop(sender.send(100)));
            border.sum_counters(|row| row["reason"] == "border_flow_limit") > 0
        });
        border.wait_for_finding("239.3.3.3 --source 10.0.1.2", "border_flow_limit", true);

        stub.host.ip("address add 10.0.1.9/24 dev eth0");
        let sender = stub.host.sender_at([10, 0, 1, 9].into(), GROUP);
        wait_until("the second sender is registered", || {
            sender.send(100);
            !peer.heard("2100deff 00000000 45...... ........ ........ 0a000109").is_empty()
        });
    });
}

#[test]
fn a_join_that_the_settings_bar_is_explained_and_counts_once_they_are_changed() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, &format!("{KEYS}, groups: 239.0.0.0/8"));
        let (peer, border) = (neighbor(net, &stub, 254), &stub.borders[0]);
        let (sender, member) =
            (stub.host.sender("eth0", CHANNEL), peer.node.receiver("eth0", CHANNEL));
        peer.say(ROUTERS, &format!("{TO_BORDER} 01000020e8010101 00010000 010004200a000102"));
        border.wait_for_finding("232.1.1.1 --source 10.0.1.2", "barred_outward", true);
        sender.assert_stopped(&[&member], || stub.core.dropped("no_members"));
        border.write_config(&Stub::config(1, TIMERS, KEYS));
        border.signal(Signal::SIGHUP);
        sender.wait_for_path(&[&member]);
    });
}

#[test]
fn explain_says_when_the_neighbour_speaks_another_protocol() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, "protocol: dvmrp");
        let (peer, border) = (Script::new(net, &stub, 254, 103), &stub.borders[0]);
        peer.say(ROUTERS, HELLO);
        border.wait_for_finding("239.1.1.1", "other_protocol", true);
        border.write_config(&Stub::config(1, TIMERS, KEYS));
        border.signal(Signal::SIGHUP);
        peer.expect("2000");
        peer.say(ROUTERS, HELLO);
        border.wait_for_no_fault("239.1.1.1");
    });
}
