//! Discovery across LANs, routers and a mesh.

use std::time::Duration;

use crate::sites::{Site, host, mesh, one_router, three_routers, two_lans};
use crate::support::{
    Background, Net, Node, Receiver, Sender, assert_silent_after, finish, sandbox, wait_until,
};
use crate::{MDNS, RELAY, SSDP};

/// The same bytes again and again, as discovery sends them, must each arrive once.
#[track_caller]
fn assert_repeats_arrive(sender: &Sender, receiver: &Receiver) {
    sender.wait_for_path(&[receiver]);
    let same = sender.datagram(200);
    (0..20).for_each(|_| _ = sender.socket.send(&same).unwrap());
    (0..20).for_each(|_| receiver.expect(&same));
    receiver.assert_nothing_before(sender);
}

fn discovery_crosses(build: fn(&Net) -> Site) {
    sandbox(|net| {
        let Site { ends: [a, b], bystander, routers } = build(net);
        for (group, ttl) in [(MDNS, 255), (SSDP, 1), (SSDP, 4)] {
            let unlisted = bystander.receiver("eth0", group);
            for (from, to) in [(&a, &b), (&b, &a)] {
                let sender = from.sender("eth0", group).with_ttl(ttl);
                let [echo, member] = [from, to].map(|node| node.receiver("eth0", group));
                assert_repeats_arrive(&sender, &member);
                for size in [1472, 4000] {
                    sender.assert_delivery_only(&[&member], &[&echo, &unlisted], 3, size);
                }
            }
            let (intruder, member) =
                (bystander.sender("eth0", group).with_ttl(1), b.receiver("eth0", group));
            a.sender("eth0", group).wait_for_path(&[&member]);
            // Its router is the only one, the middle one, or that of its own machine.
            let beside = routers.iter().find(|router| router.node.name == bystander.name);
            let beside = beside.unwrap_or(&routers[routers.len() / 2]);
            intruder.assert_stopped(&[&member], || beside.received());
        }
        routers[0].wait_for_no_fault("224.0.0.251");
    });
}

#[test]
fn discovery_crosses_one_router() {
    discovery_crosses(one_router);
}

#[test]
fn discovery_crosses_three_routers() {
    discovery_crosses(three_routers);
}

#[test]
fn discovery_crosses_a_mesh() {
    discovery_crosses(mesh);
}

#[test]
fn ipv6_from_link_local_addresses_crosses_one_router_and_three() {
    sandbox(|net| {
        for Site { ends: [a, b], routers: _routers, .. } in [one_router(net), three_routers(net)] {
            let (sender, receiver) =
                (a.sender6("eth0", "[ff02::fb]:5353"), b.receiver6("eth0", "[ff02::fb]:5353", &[]));
            assert_repeats_arrive(&sender, &receiver);
            sender.assert_delivery(&[&receiver], 3, 4000);
        }
    });
}

#[test]
fn an_mdns_query_arrives_with_ttl_255_and_asks_for_a_multicast_answer() {
    sandbox(|net| {
        let Site { ends: [a, b], routers: _routers, .. } = one_router(net);
        let (sender, receiver, wire) =
            (a.sender("eth0", MDNS).with_ttl(1), b.receiver("eth0", MDNS), b.capture("eth0"));
        sender.wait_for_path(&[&receiver]);
        // Two questions, of which the second's name ends in a pointer (RFC 1035 §4.1).
        let header = [0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0];
        let query = |bit| {
            [
                &header[..],
                b"\x02tv\x05local\0",
                &[0, 1, bit, 1],
                b"\x02xy\xc0\x0f",
                &[0, 12, bit, 1],
            ]
            .concat()
        };
        sender.socket.send(&query(0x80)).unwrap();
        receiver.expect(&query(0));
        // An answer's top bit means something else, and a query that is cut short is left as it is.
        for other in [[&[0, 0, 0x84], &query(0x80)[3..]].concat(), query(0x80)[..17].to_vec()] {
            sender.socket.send(&other).unwrap();
            receiver.expect(&other);
        }
        assert!(
            wire.frames()
                .iter()
                .filter(|frame| frame.is_udp())
                .all(|frame| frame.ipv4().unwrap()[8] == 255)
        );
    });
}

#[test]
#[ignore = "needs python3-zeroconf"]
fn zeroconf_finds_a_service_across_one_router_three_and_a_mesh() {
    const OFFER: &str = "import socket, sys, time, zeroconf as z
own = z.Zeroconf(interfaces=[sys.argv[1]])
own.register_service(z.ServiceInfo('_ipp._tcp.local.', 'printer._ipp._tcp.local.', 631, addresses=[socket.inet_aton(sys.argv[1])], server='printer.local.'))
print('offered', file=sys.stderr, flush=True); time.sleep(80)";
    const SEEK: &str = "import sys, zeroconf as z
found = z.Zeroconf(interfaces=[sys.argv[1]]).get_service_info('_ipp._tcp.local.', 'printer._ipp._tcp.local.', int(sys.argv[2]))
print(found and found.parsed_addresses())";
    sandbox(|net| {
        for Site { ends: [a, b], bystander, routers: _routers } in
            [one_router(net), three_routers(net), mesh(net)]
        {
            let python = |node: &Node, script, patience: &str| {
                let mut command = node.command("/usr/bin/python3");
                command.args(["-c", script, &node.address("eth0").to_string(), patience]);
                command
            };
            let _printer = Background::start(&mut python(&b, OFFER, ""), "offered");
            assert_eq!(
                finish(&mut python(&a, SEEK, "15000")).success().trim(),
                format!("['{}']", b.address("eth0"))
            );
            assert_eq!(finish(&mut python(&bystander, SEEK, "1500")).success().trim(), "None");
        }
    });
}

#[test]
fn two_routers_in_parallel_deliver_once_and_either_may_die() {
    sandbox(|net| {
        let ([a, b], nodes) = two_lans(net, ["r1", "r2"]);
        // Each is the DR of one LAN.
        let config = |own, other| {
            format!(
                "interfaces: [{{name: eth{own}, preference: 1, {RELAY}}}, {{name: eth{other}, {RELAY}}}]"
            )
        };
        let mut routers = [nodes[0].router(&config(1, 2)), nodes[1].router(&config(2, 1))];
        let check = || {
            for (from, to, group) in [(&a, &b, MDNS), (&b, &a, MDNS), (&a, &b, SSDP)] {
                let echo = from.receiver("eth0", group);
                assert_silent_after(&[&echo], || {
                    assert_repeats_arrive(
                        &from.sender("eth0", group).with_ttl(2),
                        &to.receiver("eth0", group),
                    );
                });
            }
        };
        for victim in 0..2 {
            for name in ["eth1", "eth2"] {
                routers[0].wait_for_agreement(name, &routers[1], name);
            }
            routers.iter().for_each(|router| router.wait_for_no_fault("224.0.0.251"));
            check();
            routers[victim].kill();
            check();
            routers[victim].restart();
        }
    });
}

#[test]
fn beside_a_foreign_reflector_the_limit_holds_the_loop_and_explain_names_it() {
    sandbox(|net| {
        let ([a, b], [r, other]) = two_lans(net, ["r", "reflector"]);
        other.sysctl("net.ipv4.conf.all.accept_local", "1");
        let router = r.router(&format!(
            "interfaces: [{{name: 'eth*', {RELAY}}}]\nlimits: {{relay_rate: 50}}"
        ));
        let (sender, receiver) = (a.sender("eth0", MDNS), b.receiver("eth0", MDNS));
        sender.wait_for_path(&[&receiver]);
        let (ear, mouth) = (other.receiver("eth2", MDNS), other.sender("eth1", MDNS));
        std::thread::spawn(move || {
            for datagram in std::iter::from_fn(|| ear.recv(Duration::from_secs(30))).take(10_000) {
                mouth.socket.send(&datagram).unwrap();
            }
        });
        sender.send(100);
        router.wait_for_finding("224.0.0.251", "relay_limit", true);
        assert!((2..5000).contains(&receiver.drain()));
    });
}

#[test]
fn explain_tells_what_is_not_relayed_and_a_range_is() {
    sandbox(|net| {
        let node = net.node("r");
        let [a, b] = [1, 2].map(|n| host(net, &node, &format!("eth{n}"), n));
        let config = |second| {
            format!(
                "interfaces: [{{name: eth1, relay: 239.255.0.0/24}}, {{name: eth2, relay: [{second}]}}]"
            )
        };
        let router = node.router(&config(""));
        router.wait_for_finding("239.255.0.1", "relay_alone", true);
        router.wait_for_finding("239.255.0.1 --interface eth2", "not_relayed", true);
        router.write_config(&config("239.255.0.1"));
        assert!(router.cbtd(&["reload"]).status.success());
        let [listed, other] = ["239.255.0.1:7400", "239.255.0.2:7400"]
            .map(|group| (a.sender("eth0", group).with_ttl(1), b.receiver("eth0", group)));
        assert_repeats_arrive(&listed.0, &listed.1);
        other.0.assert_barred(&[&other.1], (&listed.0, &listed.1));
        router.wait_for_no_fault("239.255.0.1");
    });
}

#[test]
fn a_guest_neither_hears_the_relayed_lans_through_a_carrier_nor_speaks_to_them() {
    sandbox(|net| {
        let Site { ends: [a, b], bystander, routers } = one_router(net);
        let receiver = b.receiver("eth0", MDNS);
        a.sender("eth0", MDNS).wait_for_path(&[&receiver]);
        let intruder = bystander.sender("eth0", "234.224.0.251:5353");
        intruder.assert_stopped(&[&receiver], || routers[0].dropped("boundary"));
        let listener = bystander.receiver("eth0", "234.224.0.251:5353");
        a.sender("eth0", MDNS).assert_delivery_only(&[&receiver], &[&listener], 10, 64);
        let device = b.receiver("eth0", SSDP);
        a.sender("eth0", SSDP).wait_for_path(&[&device]);
        bystander.sender("eth0", SSDP).assert_stopped(&[&device], || routers[0].received());
    });
}

#[test]
fn masquerade_gives_datagrams_and_their_fragments_the_interfaces_address() {
    sandbox(|net| {
        let node = net.node_with_ipv6("r");
        let [a, b] = [1, 2].map(|n| host(net, &node, &format!("eth{n}"), n));
        node.batch("address add fd00:1::1/64 dev eth1\naddress add fd00:2::1/64 dev eth2");
        a.ip("address add fd00:1::2/64 dev eth0");
        // Without a route back, its `rp_filter` takes no other source.
        b.ip("route del default");
        let text = format!(
            "interfaces: [{{name: eth1, {RELAY}}}, {{name: eth2, masquerade: true, {RELAY}}}]\nipv6: true"
        );
        let _router = node.router(&text);
        let six = "[ff05::1:7]:5000";
        for has_offloads in [true, false] {
            let pairs = ["239.1.1.1:5000", MDNS]
                .map(|group| (a.sender("eth0", group), b.receiver("eth0", group), "10.0.2.1"));
            for (sender, receiver, source) in pairs.into_iter().chain([(
                a.sender6("eth0", six),
                b.receiver6("eth0", six, &[]),
                "fd00:2::1",
            )]) {
                sender.wait_for_path(&[&receiver]);
                [64, 1400, 8000]
                    .into_iter()
                    .for_each(|size| sender.assert_delivery(&[&receiver], 20, size));
                sender.send(8);
                assert_eq!(
                    receiver.socket.recv_from(&mut [0; 8]).unwrap().1.ip().to_string(),
                    source
                );
            }
            // From now on the receiver's kernel checks every sum.
            if has_offloads {
                node.disable_offloads("eth2");
            }
        }
    });
}

#[test]
fn among_routers_explain_names_a_dr_that_does_not_relay_and_a_sender_of_another_subnet() {
    sandbox(|net| {
        let ([a, b], nodes) = two_lans(net, ["r1", "r2"]);
        let config = |preference, relay| {
            let rest = "cores: [{groups: 239.0.0.0/8, address: 10.0.1.1}]";
            format!("interfaces: [{{name: 'eth*', preference: {preference}, {relay}}}]\n{rest}")
        };
        let mut other = nodes[1].router(&config(1, ""));
        other.wait_for_elections(&["eth1", "eth2"]);
        let router = nodes[0].router(&config(2, RELAY));
        router.wait_for_finding("224.0.0.251", "relay_alone", true);
        other.kill();
        let receiver = b.receiver("eth0", MDNS);
        a.sender("eth0", MDNS).wait_for_path(&[&receiver]);
        other.restart();
        router.wait_for_agreement("eth1", &other, "eth1");

        a.ip("address add 192.168.77.2/24 dev eth0");
        let stranger = a.sender_at([192, 168, 77, 2].into(), MDNS);
        wait_until("the sender is named", || {
            stranger.send(64);
            router.findings("224.0.0.251").contains(&("off_tree".into(), true))
        });
        nodes[0].ip("route replace 192.168.77.2/32 dev eth1");
        stranger.wait_for_path(&[&receiver]);
    });
}
