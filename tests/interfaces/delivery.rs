//! The same traffic over every kind of link: each size, with and without DF, and each kind of
//! checksum.

use nix::sys::socket::{setsockopt, sockopt};
use pnet::packet::ipv4::{self, MutableIpv4Packet};
use serde_json::json;

use crate::sites::{Joint, Sites, site_config};
use crate::support::shapes::{ALL, DEFAULT, SLOW_TICKS, config};
use crate::support::{Net, Node, Receiver, sandbox};
use crate::{ADDRESS, GROUP, counted, reload};

/// A frame for [`GROUP`] with a UDP checksum of zero, as a socket cannot be made to send it here.
fn unsummed_frame(host: &Node, flags: u8, payload: &[u8]) -> Vec<u8> {
    let ([a, b], [c, d]) = [28, 8].map(|more| (payload.len() as u16 + more).to_be_bytes()).into();
    let first = [0x45, 0, a, b, 0, 1, flags << 5, 0, 32, 17, 0, 0];
    let (source, udp) = (host.address("eth0").octets(), [0x13, 0x88, 0x13, 0x88, c, d, 0, 0]);
    let mut packet = [&first[..], &source, &[239, 1, 1, 1], &udp, payload].concat();
    let mut view = MutableIpv4Packet::new(&mut packet).unwrap();
    view.set_checksum(ipv4::checksum(&view.to_immutable()));
    [&[1, 0, 0x5e, 1, 1, 1], &host.mac("eth0")[..], &[8, 0], &packet].concat()
}

/// Everything that `host` sends arrives once, in order and intact.
#[track_caller]
pub fn assert_all_kinds(host: &Node, receiver: &Receiver) {
    let sender = host.sender("eth0", GROUP);
    sender.wait_for_path(&[receiver]);
    // The IP packets have 28 bytes more. Linux sets DF on those that fit the link.
    for size in [1452, 1453, 1472] {
        for flags in [0, ipv4::Ipv4Flags::DontFragment] {
            let datagram = sender.datagram(size);
            host.inject("eth0", &unsummed_frame(host, flags, &datagram));
            receiver.expect(&datagram);
        }
        receiver.expect(&sender.send(size));
    }
    for (segment, total) in [(1472, 30_000), (10, 95)] {
        setsockopt(&sender.socket, sockopt::UdpGsoSegment, &segment).unwrap();
        sender.send(total).chunks(segment as usize).for_each(|part| receiver.expect(part));
    }
    setsockopt(&sender.socket, sockopt::UdpGsoSegment, &0).unwrap();
    for (count, size) in [(200, 16), (100, 1472), (20, 8000)] {
        sender.assert_delivery(&[receiver], count, size);
    }
}

fn members_and_others(net: &Net, joint: Joint) {
    let Sites { hosts: [h1, h2], routers: [r1, r2], .. } = &Sites::new(net, joint);
    let at2 = h2.receiver("eth0", GROUP);
    assert_all_kinds(h1, &at2);
    assert_eq!(r1.show("groups"), json!([]), "so far, h1's data went in IP-in-IP");

    let at1 = h1.receiver("eth0", GROUP);
    assert_all_kinds(h2, &at1);
    r1.wait_for_row("groups", "group", ADDRESS, json!({"parent_interface": "far"}));
    drop(at1);
    let member = h1.receiver("eth0", "239.1.1.1:5001");
    h2.sender("eth0", "239.1.1.1:5001").wait_for_path(&[&member]);
    assert_all_kinds(h1, &at2);

    drop((member, at2));
    r1.wait_for_no("groups");
    r2.wait_for_no("groups");
    assert_eq!(
        [r1, r2].map(|router| counted(router, "messages_refused", "not_a_neighbor")),
        [0, 0]
    );
}

/// ```text
/// h0 - r0 - r1 ==== r2 - r3 - h3      r3 is the core. r0 sends all unicast to r1.
/// ```
fn routers_behind_both_ends(net: &Net, joint: Joint) {
    let Sites { routers: [r1, r2], .. } = &Sites::without_core(net, joint, SLOW_TICKS);
    let [r0, r3] = ["r0", "r3"].map(|name| net.node(name).router(&config(ALL, SLOW_TICKS)));
    r3.node.become_core();
    net.link((&r0.node, "eth1", "10.1.1.10/24"), (&r1.node, "eth1", "10.1.1.1/24"));
    net.link((&r3.node, "eth1", "10.1.2.3/24"), (&r2.node, "eth1", "10.1.2.2/24"));
    r0.node.ip("route add default via 10.1.1.1");
    r2.node.ip("route add 10.255.0.0/24 via 10.1.2.3");
    let (h0, h3) = (net.host_behind(&r0, 10), net.host_behind(&r3, 3));
    let at3 = h3.receiver("eth0", GROUP);
    assert_all_kinds(&h0, &at3);

    // With `routes` alone, the far end passes it on as well.
    if let Joint::Tunnel(encapsulation) = joint {
        r2.node.ip("route del 10.255.0.0/24");
        let [remote, local] = crate::sites::ENDS;
        let far = crate::sites::tunnel("far", local, remote, encapsulation);
        reload(r2, &site_config(&far, Some("via: 10.1.2.3"), SLOW_TICKS));
        assert_all_kinds(&h0, &at3);
    }

    let at0 = h0.receiver("eth0", GROUP);
    assert_all_kinds(&h3, &at0);
}

/// A channel's tree follows `routes` to its source, and a group's core is learned across the link.
fn channels_and_learned_cores(net: &Net, joint: Joint) {
    let Sites { hosts: [h1, h2], routers, .. } = &Sites::new(net, joint);
    let candidate = "bootstrap: {candidate_bsr: {}, candidate_core: {}}";
    for (side, router) in routers.iter().enumerate() {
        let yaml = joint.config(side, DEFAULT).replace("10.255.0.1/32", "10.0.0.0/8");
        let lines: Vec<_> = yaml.lines().filter(|line| !line.starts_with("cores")).collect();
        reload(router, &format!("{}\n{}", lines.join("\n"), ["", candidate][side]));
    }
    let only_h2 = h1.source_receiver("eth0", "232.1.1.1:5000", &[h2.address("eth0")]);
    for (group, receiver) in [("232.1.1.1:5000", only_h2), (GROUP, h1.receiver("eth0", GROUP))] {
        let sender = h2.sender("eth0", group);
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 20, 1472);
    }
}

macro_rules! over {
    ($($name:ident: $joint:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn members_and_other_senders_are_heard_once_in_both_directions() {
                sandbox(|net| members_and_others(net, $joint));
            }

            #[test]
            fn a_sender_behind_one_end_reaches_a_core_behind_the_other() {
                sandbox(|net| routers_behind_both_ends(net, $joint));
            }

            #[test]
            fn channels_and_learned_cores_work() {
                sandbox(|net| channels_and_learned_cores(net, $joint));
            }
        }
    )*};
}

over! {
    an_ipip_tunnel: Joint::Tunnel("ipip"),
    a_udp_tunnel: Joint::Tunnel("udp"),
    a_tap_towards_the_core: Joint::Tap(0),
    a_tap_from_the_core: Joint::Tap(1),
    a_tun_pair: Joint::Tun,
    macvlans: Joint::Macvlan,
}
