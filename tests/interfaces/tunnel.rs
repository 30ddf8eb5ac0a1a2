//! Tunnels: what is on the wire, whom they hear, and how they heal.

use std::net::UdpSocket;

use serde_json::json;
use socket2::SockRef;

use crate::delivery::assert_all_kinds;
use crate::sites::{ENDS, Joint, Sites, plug_in, site_config, tunnel};
use crate::support::shapes::{ALL, DEFAULT, FAST, SLOW_TICKS, config};
use crate::support::{
    Frame, Net, Router, Stream, assert_silent_after, finish, sandbox, wait_until,
};
use crate::{ADDRESS, GROUP, counted, reload, wait_for_state};

const IPIP: Joint = Joint::Tunnel("ipip");
const UDP: Joint = Joint::Tunnel("udp");

/// The IP packets in the middle, while a tree is built and carries one datagram marked EF and ECT.
fn on_the_wire(net: &Net, joint: Joint) -> Vec<Frame> {
    let Sites { hosts: [h1, h2], middle, routers: _routers } = &Sites::new(net, joint);
    let (capture, at1) = (middle.capture("one"), h1.receiver("eth0", GROUP));
    let sender = h2.sender("eth0", GROUP);
    sender.wait_for_path(&[&at1]);
    SockRef::from(&sender.socket).set_tos_v4(0xba).unwrap();
    sender.assert_delivery(&[&at1], 1, 1000);
    let frames: Vec<_> = capture.frames().into_iter().filter(|f| f.ipv4().is_some()).collect();
    let large = frames.iter().filter_map(Frame::ipv4).filter(|packet| packet.len() > 1000);
    assert_eq!(large.map(|packet| packet[1]).collect::<Vec<_>>(), [0xb8], "the outer TOS");
    for frame in &frames {
        assert!(ENDS.contains(&&*frame.source().unwrap().to_string()));
        assert_eq!(frame.ipv4().unwrap()[6] & 0x40, 0, "DF");
    }
    frames
}

#[test]
fn ipip_is_bare_cbt_and_ip_in_ip_as_the_rfc_has_it() {
    sandbox(|net| {
        let frames = on_the_wire(net, IPIP);
        assert!(frames.iter().any(|frame| frame.is_cbt(1)) && frames.iter().any(|f| f.is_cbt(2)));
        for frame in frames.iter().filter(|frame| frame.protocol() != Some(7)) {
            assert_eq!(frame.protocol(), Some(4));
            assert_eq!(frame.payload().unwrap()[16..20], [239, 1, 1, 1]);
        }
    });
}

#[test]
fn udp_uses_one_port_and_nothing_else() {
    sandbox(|net| {
        for frame in on_the_wire(net, UDP) {
            assert!(frame.is_udp());
            assert_eq!(frame.payload().unwrap()[..4], [2189u16.to_be_bytes(); 2].concat());
        }
    });
}

fn heals(net: &Net, joint: Joint) {
    let Sites { hosts: [h1, h2], routers: [r1, r2], middle } =
        &mut Sites::without_core(net, joint, DEFAULT);
    r2.node.become_core();
    let streams = [(&*h1, &*h2, GROUP), (h2, h1, "239.1.1.1:5001")].map(|(from, to, group)| {
        Stream::start(from.sender("eth0", group), to.receiver("eth0", group))
    });
    let flow = || streams.iter().for_each(Stream::wait_for_flow);
    flow();

    middle.sysctl("net.ipv4.ip_forward", "0");
    r1.wait_for_row("groups", "group", ADDRESS, json!({"state": "joining"}));
    middle.sysctl("net.ipv4.ip_forward", "1");
    flow();

    // Meanwhile r2's kernel answers with ICMP errors.
    r2.kill();
    r1.wait_for_row("groups", "group", ADDRESS, json!({"state": "joining"}));
    r2.restart();
    flow();

    r1.node.ip("route del 192.0.0.0/2");
    wait_for_state(r1, "far", "down");
    r1.node.ip("address flush dev wan");
    wait_for_state(r1, "far", "no-address");
    r1.node.batch("address add 192.0.2.1/24 dev wan\nroute add 192.0.0.0/2 via 192.0.2.100");
    flow();
    streams.iter().for_each(Stream::assert_no_duplicates);
}

#[test]
fn an_ipip_tunnel_that_dies_and_returns_heals() {
    sandbox(|net| heals(net, IPIP));
}

#[test]
fn a_udp_tunnel_that_dies_and_returns_heals() {
    sandbox(|net| heals(net, UDP));
}

#[test]
fn a_narrow_path_carries_jumbo_frames_and_long_group_lists() {
    sandbox(|net| {
        let Sites { hosts: [h1, h2], routers, middle } = &Sites::without_core(net, IPIP, FAST);
        routers[1].node.become_core();
        middle.ip("route replace 192.0.2.0/24 dev one mtu lock 576");
        let capture = routers[0].node.capture("wan");
        let (crowd, sender) = (h1.crowd("eth0", 400), h2.sender("eth0", GROUP));
        crowd.wait_for_paths(&sender);
        let is_cut = |frame: &Frame| frame.is_cbt(5) && frame.ipv4().unwrap()[6] & 0x20 != 0;
        capture.wait_for("an ECHO_REPLY in fragments", is_cut);

        for node in [h1, h2, &routers[0].node, &routers[1].node] {
            node.ip("link set eth0 mtu 9500");
        }
        for router in routers {
            router.wait_for_row("interfaces", "name", "eth0", json!({"mtu": 9500}));
        }
        let at1 = h1.receiver("eth0", "239.1.1.1:5001");
        let sender = h2.sender("eth0", "239.1.1.1:5001");
        sender.wait_for_path(&[&at1]);
        sender.assert_delivery(&[&at1], 10, 9472);
        assert_eq!(counted(&routers[0], "messages_malformed", "fragment"), 0);
    });
}

fn hears_only_its_remote(net: &Net, encapsulation: &'static str) {
    let Sites { hosts: [h1, h2], routers: [r1, r2], middle } =
        &Sites::new(net, Joint::Tunnel(encapsulation));
    let third = tunnel("far", "203.0.113.1", ENDS[1], encapsulation);
    let r3 = net.node("r3").router(&site_config(&third, Some("interface: far"), DEFAULT));
    plug_in(net, &r3.node, middle, "three", "203.0.113.1");
    let h3 = net.host_behind(&r3, 3);
    let [at1, at3] = [h1, &h3].map(|host| host.receiver("eth0", GROUP));
    let stream = Stream::start(h2.sender("eth0", GROUP), at1);
    r3.wait_for_row("groups", "group", ADDRESS, json!({"state": "joining"}));
    assert_silent_after(&[&at3], || {
        let stranger = Some(r3.node.address("wan"));
        r2.node.capture("wan").wait_for("a packet of r3", |frame| frame.source() == stranger);
        stream.wait_for_flow();
    });
    let neighbors = r2.show("neighbors");
    assert_eq!((&neighbors[0]["address"], &neighbors[1]), (&json!(ENDS[0]), &json!(null)));

    // A reload adds a second tunnel on the same address and port, and another removes it.
    let both = [("far", ENDS[0]), ("third", "203.0.113.1")]
        .map(|(name, remote)| tunnel(name, ENDS[1], remote, encapsulation));
    reload(r2, &site_config(&both.join(", "), None, SLOW_TICKS));
    wait_until("the stream reaches h3", || at3.recv(std::time::Duration::ZERO).is_some());
    reload(r2, &site_config(&both[0], None, SLOW_TICKS));
    at3.drain();
    assert_eq!(r2.row("interfaces", "name", "third"), None);
    stream.assert_unbroken();
    wait_for_state(r1, "far", "up");
}

#[test]
fn an_ipip_tunnel_hears_only_its_remote_until_a_reload_adds_another() {
    sandbox(|net| hears_only_its_remote(net, "ipip"));
}

#[test]
fn a_udp_tunnel_hears_only_its_remote_until_a_reload_adds_another() {
    sandbox(|net| hears_only_its_remote(net, "udp"));
}

#[test]
fn a_reload_changes_the_encapsulation_and_says_when_the_port_is_taken() {
    sandbox(|net| {
        let Sites { hosts: [h1, h2], routers, middle } = &Sites::new(net, IPIP);
        let stream = Stream::start(h2.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        stream.wait_for_flow();
        let other = routers[0].node.run(|| UdpSocket::bind("0.0.0.0:2189")).unwrap();
        for (side, router) in routers.iter().enumerate() {
            reload(router, &UDP.config(side, SLOW_TICKS));
        }
        wait_for_state(&routers[0], "far", "failed");
        wait_until("the log says why", || routers[0].log().contains("UDP port 2189"));

        drop(other);
        stream.wait_for_flow();
        let capture = middle.capture("one");
        for (side, router) in routers.iter().enumerate() {
            reload(router, &Joint::Tunnel("udp, port: 4000").config(side, SLOW_TICKS));
        }
        stream.wait_for_flow();
        capture.wait_for("UDP", |f| f.is_udp() && f.payload().unwrap()[2..4] == [0x0f, 0xa0]);
    });
}

#[test]
fn rubbish_from_the_remote_is_counted_and_harms_nothing() {
    sandbox(|net| {
        let Sites { hosts: [h1, h2], routers: [r1, r2], .. } = &mut Sites::new(net, UDP);
        r1.kill();
        let socket = r1.node.run(|| UdpSocket::bind((ENDS[0], 2189))).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let mut packet = vec![0; rng.usize(..100)];
            rng.fill(&mut packet);
            if let Some(header) = packet.get_mut(..20) {
                header[9] = [4, 7, 17][round % 3];
            }
            socket.send_to(&packet, (ENDS[1], 2189)).unwrap();
        }
        wait_until("it is counted", || {
            counted(r2, "dropped", "malformed") > 0 && counted(r2, "dropped", "not_multicast") > 0
        });
        drop(socket);
        r1.restart();
        let at1 = h1.receiver("eth0", GROUP);
        h2.sender("eth0", GROUP).wait_for_path(&[&at1]);
    });
}

#[test]
fn the_network_below_may_be_an_interface_too_and_the_far_end_the_core() {
    sandbox(|net| {
        let Sites { hosts: [h1, h2], routers, .. } = &Sites::without_core(net, IPIP, SLOW_TICKS);
        for (side, router) in routers.iter().enumerate() {
            let far = tunnel("far", ENDS[side], ENDS[1 - side], "ipip");
            let yaml =
                site_config(&format!("{far}, {{name: wan}}"), Some("interface: far"), DEFAULT);
            reload(router, &yaml.replace("10.255.0.1", ENDS[1]));
            router.wait_for_elections(&["wan"]);
        }
        assert_all_kinds(h1, &h2.receiver("eth0", GROUP));
        assert_all_kinds(h2, &h1.receiver("eth0", GROUP));
        for router in routers {
            assert_eq!(counted(router, "messages_refused", "not_a_neighbor"), 0);
        }
    });
}

#[test]
fn another_routers_ip_in_ip_takes_the_tunnel_once_whatever_the_kernels_route() {
    sandbox(|net| {
        let Sites { hosts: [_, h2], routers: [r1, _r2], middle } = &Sites::new(net, UDP);
        let r0 = net.node("r0").router(&config(ALL, SLOW_TICKS));
        net.link((&r0.node, "eth1", "10.1.1.10/24"), (&r1.node, "eth1", "10.1.1.1/24"));
        r0.node.ip("route add default via 10.1.1.1");
        r1.node.ip("route add default via 192.0.2.100");
        middle.ip("route add 10.255.0.0/24 via 198.51.100.1");
        let (sender, at2) =
            (net.host_behind(&r0, 10).sender("eth0", GROUP), h2.receiver("eth0", GROUP));
        let capture = middle.capture("one");
        let assert_tunnelled = || {
            sender.wait_for_path(&[&at2]);
            capture.clear();
            sender.assert_delivery(&[&at2], 20, 500);
            let count =
                capture.count(|frame| frame.is_udp() && (500..700).contains(&frame.bytes.len()));
            assert_eq!((count, capture.count(|frame| frame.protocol() == Some(4))), (20, 0));
        };
        assert_tunnelled();
        r1.node.ip("route add blackhole 10.255.0.0/24");
        assert_tunnelled();
    });
}

#[test]
#[ignore = "needs nft"]
fn a_udp_tunnel_works_between_published_ports_behind_nat() {
    sandbox(|net| {
        let middle = net.node("middle");
        middle.sysctl("net.ipv4.ip_forward", "1");
        // As in two Docker hosts, both routers have the same private address.
        let nodes = [0, 1].map(|side| {
            let (nat, node) = (net.node("nat"), net.node(&format!("r{side}")));
            nat.sysctl("net.ipv4.ip_forward", "1");
            plug_in(net, &nat, &middle, &format!("to{side}"), ENDS[side]);
            net.link((&node, "wan", "172.17.0.2/16"), (&nat, "inside", "172.17.0.1/16"));
            node.ip("route add default via 172.17.0.1");
            let rules = "table ip nat {
                chain pre { type nat hook prerouting priority -100; \
                    iifname wan udp dport 2189 dnat to 172.17.0.2; }
                chain post { type nat hook postrouting priority 100; oifname wan masquerade; }
            }";
            finish(nat.command("nft").arg(rules)).success();
            node
        });
        nodes[1].become_core();
        let capture = middle.capture("to0");
        let routers = [0, 1].map(|side| {
            let far = tunnel("far", "172.17.0.2", ENDS[1 - side], "udp");
            let way = (side == 0).then_some("interface: far");
            nodes[side].router(&site_config(&far, way, SLOW_TICKS))
        });
        let [h1, h2] = [0, 1].map(|side| net.host_behind(&routers[side], side + 1));
        assert_all_kinds(&h1, &h2.receiver("eth0", GROUP));
        assert_all_kinds(&h2, &h1.receiver("eth0", GROUP));
        routers.iter().for_each(|router| router.wait_for_no("groups"));
        let is_cbt = |frame: &Frame| {
            frame.payload().is_some_and(|udp| udp.len() < 60 && udp.get(17) == Some(&7))
        };
        let messages = capture.count(is_cbt);
        assert!(messages < 50, "{messages} control messages: the two ends do not agree");
    });
}

#[test]
fn a_boundary_at_either_end_and_a_threshold_hold_for_a_sender_off_the_tree() {
    sandbox(|net| {
        let Sites { hosts: [h1, h2], routers, .. } = &Sites::new(net, UDP);
        let (receiver, sender) = (h2.receiver("eth0", GROUP), h1.sender("eth0", GROUP));
        let scope = "udp, boundary: 239.1.0.0/16";
        let drops = |router: &Router| router.sum_counters(|row| row["counter"] == "dropped");
        for (side, setting) in [(0, scope), (1, scope), (0, "udp, ttl_threshold: 32")] {
            sender.wait_for_path(&[&receiver]);
            reload(&routers[side], &Joint::Tunnel(setting).config(side, SLOW_TICKS));
            sender.assert_stopped(&[&receiver], || routers.iter().map(drops).sum());
            reload(&routers[side], &UDP.config(side, SLOW_TICKS));
        }
    });
}

#[test]
fn explain_names_a_tunnel_that_is_silent_or_has_no_route() {
    sandbox(|net| {
        let Sites { routers, middle, .. } = &Sites::without_core(net, UDP, DEFAULT);
        let says = |words: &str| {
            let text = routers[0].cbtd(&["explain", ADDRESS]).stdout;
            String::from_utf8_lossy(&text).contains(words)
        };
        let cut = || {
            middle.sysctl("net.ipv4.ip_forward", "0");
            wait_until("the silence is named", || says("Fault    tunnel_silent"));
        };
        // Unlike a search of the text, `findings` fails if the router gives no answer.
        let lives = || routers[0].findings(ADDRESS).iter().all(|(code, _)| code != "tunnel_silent");

        cut();
        middle.sysctl("net.ipv4.ip_forward", "1");
        wait_until("the far end is heard again", lives);
        std::thread::sleep(std::time::Duration::from_secs(2));
        wait_until("an idle tunnel is known to live", lives);
        cut();
        routers[0].node.ip("route del 192.0.0.0/2");
        wait_until("the route is named", || says("Fault    tunnel_down"));
    });
}
