//! What IP-in-IP may bring in, and take past a filter.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use cbtd::types::Family;
use cbtd::wire::ip::Packet;
use cbtd::wire::ipip::Outer;
use cbtd::wire::ipv6;
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::dual_stack::*;
use crate::support::{Node, Router, assert_silent_after, sandbox, wait_until};

/// Has a host wrap a datagram itself. `ends` are its own address, and a router's.
pub fn send_wrapped(host: &Node, ends: [&str; 2], is_alerted: bool, group: &str, data: &[u8]) {
    fn build<A: Family>(addresses: [IpAddr; 3], is_alerted: bool, data: &[u8]) -> Vec<u8> {
        let [source, router, destination] = addresses.map(|address| A::of(address).unwrap());
        let header = [5000, 5000, 8 + data.len() as u16, 0].map(u16::to_be_bytes);
        let udp = [header.as_flattened(), data].concat();
        let mut inner =
            Packet { source, destination, protocol: 17, ttl: 32, payload: &udp }.encode();
        if A::IS_V6 {
            let checksum = !ipv6::sum(&inner, 17, &udp);
            inner[46..48].copy_from_slice(&checksum.to_be_bytes());
        }
        let mut outer = Vec::new();
        Outer { ends: [source, router], tos: 0, ttl: 64, id: 1, is_alerted }
            .wrap(&inner, &mut outer);
        outer
    }
    let addresses @ [_, router, _] = [ends[0], ends[1], group].map(|text| text.parse().unwrap());
    let (domain, packet) = match router {
        IpAddr::V4(_) => (Domain::IPV4, build::<Ipv4Addr>(addresses, is_alerted, data)),
        IpAddr::V6(_) => (Domain::IPV6, build::<Ipv6Addr>(addresses, is_alerted, data)),
    };
    let raw = Some(Protocol::from(libc::IPPROTO_RAW));
    let socket = host.run(|| Socket::new(domain, Type::RAW, raw)).unwrap();
    socket.send_to(&packet, &SocketAddr::new(router, 0).into()).unwrap();
}

/// Gives the address on link N that ends in a number.
type Numbering = fn(u8, u8) -> String;

/// A group of each family, with that family's addresses.
const FAMILIES: [(&str, Numbering); 2] = [
    ("239.1.1.1", |n, last| format!("10.0.{n}.{last}")),
    ("ff05::1:1", |n, last| format!("fd00:{n}::{last}")),
];

#[test]
fn ip_in_ip_from_an_interface_that_was_not_given_needs_decapsulate_from() {
    sandbox(|net| {
        let node = router_node(net, "r");
        let [lan, iot, wan] =
            [("lan", 1), ("iot", 2), ("wan", 9)].map(|(name, n)| host(net, &node, name, n));
        let mut router = node.router_with("--ipv6 -i lan -i iot");
        let members = FAMILIES.map(|(group, _)| receiver(&lan, group));
        for ((group, at), member) in FAMILIES.into_iter().zip(&members) {
            sender(&iot, group).wait_for_path(&[member]);
            let before = router.dropped("not_allowed");
            for (to, is_alerted) in [(at(9, 1), false), (at(1, 1), false), (at(1, 1), true)] {
                send_wrapped(&wan, [&at(9, 2), &to], is_alerted, group, b"from the wan");
            }
            send_wrapped(&iot, [&at(2, 2), &at(2, 1)], false, group, b"from a given link");
            member.expect(b"from a given link");
            assert_silent_after(&[member], || {
                wait_until("all three are counted", || router.dropped("not_allowed") == before + 3);
            });
            router.wait_for_finding(group, "not_allowed", true);
        }
        router.kill();
        let _router = node.router(
            "interfaces: [lan, iot]\nipv6: true\ndecapsulate_from: [10.0.9.2, 'fd00:9::2']",
        );
        for ((group, at), member) in FAMILIES.into_iter().zip(&members) {
            sender(&iot, group).wait_for_path(&[member]);
            send_wrapped(&wan, [&at(9, 2), &at(9, 1)], false, group, b"named");
            member.expect(b"named");
        }
    });
}

const CORE_IS_R3: &str = "cores: [{groups: 239.0.0.0/8, address: 10.0.3.1}, {groups: 'ff05::/16', address: 'fd00:3::1'}]";

#[test]
fn nobody_wraps_data_to_a_distant_core_past_the_router_that_keeps_it_out() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let ([h1, _, h3], r2) = (&chain.hosts, &chain.nodes[1]);
        let [wan, guest] = [("wan", 8), ("guest", 9)].map(|(name, n)| host(net, r2, name, n));
        let guests = "{name: guest, boundary: [239.1.0.0/16, site]},";
        let routers = chain.start(["", guests, ""], CORE_IS_R3);
        for (group, at) in FAMILIES {
            let (control, member) = (sender(h1, group), receiver(h3, group));
            control.wait_for_path(&[&member]);
            let refused = || {
                let reasons =
                    |router: &Router| router.dropped("not_allowed") + router.dropped("boundary");
                routers[1..].iter().map(reasons).sum::<u64>()
            };
            let before = refused();
            for (host, n, is_alerted) in
                [(&wan, 8, false), (&wan, 8, true), (&guest, 9, false), (&guest, 9, true)]
            {
                send_wrapped(host, [&at(n, 2), &at(3, 1)], is_alerted, group, b"smuggled");
            }
            control.assert_delivery(&[&member], 1, 64);
            assert_silent_after(&[&member], || {
                wait_until("all four are counted", || refused() >= before + 4);
            });
        }
    });
}

#[test]
fn ip_in_ip_is_passed_on_to_no_host_and_takes_no_link_local_group_along() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let [h1, h2, h3] = &chain.hosts;
        let routers = chain.start([""; 3], CORE_IS_R3);
        for ((group, at), local) in FAMILIES.into_iter().zip(["224.0.0.251", "ff02::fb"]) {
            let (control, member) = (sender(h1, group), receiver(h3, group));
            control.wait_for_path(&[&member]);
            wait_until("r1 knows r2 in both families", || {
                routers[0].show("neighbors")[1].is_object()
            });
            let (wires, data) = ([h2.capture("eth0"), chain.nodes[2].capture("eth2")], vec![7; 16]);
            let refused = || routers[0].dropped("no_core") + routers[0].dropped("link_local");
            let before = refused();
            for (to, inner) in [(at(2, 2), group), (at(2, 2), local), (at(3, 1), local)] {
                send_wrapped(h1, [&at(1, 2), &to], true, inner, &data);
            }
            control.assert_delivery(&[&member], 1, 64);
            wait_until("all three are counted", || refused() >= before + 3);
            assert!(wires.iter().all(|wire| !has_crossed(wire, std::slice::from_ref(&data))));
        }
    });
}

#[test]
fn a_router_of_no_domain_leaves_passing_ip_in_ip_to_its_kernel() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let ([h1, _, h3], [r1, r2, r3]) = (&chain.hosts, &chain.nodes);
        let _ends = [r1, r3].map(|node| node.router(&config("", CORE_IS_R3)));
        for flags in ["--ipv6 -i eth0", "--ipv6 --plaintext --peer 10.0.2.2"] {
            let _bystander = r2.router_with(flags);
            for (group, _) in FAMILIES {
                let (sender, member) = (sender(h1, group), receiver(h3, group));
                sender.wait_for_path(&[&member]);
                sender.assert_delivery(&[&member], 5, 1450);
            }
        }
    });
}

/// Sixteen groups in 239.N.0.0/16 and sixteen in ff05:N::/32, which the hash spreads over all cores.
fn groups(n: u8) -> Vec<String> {
    (0..16)
        .flat_map(|k| [format!("239.{n}.{k}.{}", k * 4), format!("ff05:{n}::{k}:{}", k * 4)])
        .collect()
}

/// `keys` is on r2 towards r3, and stops the groups of series 1 when they are sent with TTL 8.
fn nothing_crosses(keys: &str, finding: &str, is_two_way: bool) {
    sandbox(|net| {
        let chain = Chain::new(net);
        let routers = chain.start(["", &format!("{{name: eth3, {keys}}},"), ""], "");
        wait_for_cores(&routers, 3);
        let [h1, _, h3] = &chain.hosts;
        // What comes from r3 crosses the wire, and must end at r2.
        let ways = [(h1, h3, "eth3"), (h3, h1, "eth1")];
        for (from, to, device) in ways.into_iter().take(1 + usize::from(is_two_way)) {
            let flow = |group: &String| (sender(from, group), receiver(to, group));
            let [barred, controls] = [1, 2].map(|n| Vec::from_iter(groups(n).iter().map(flow)));
            controls.iter().for_each(|(sender, receiver)| sender.wait_for_path(&[receiver]));
            let (wire, mut sent) = (chain.nodes[1].capture(device), Vec::new());
            for (sender, _) in &barred {
                let socket = socket2::SockRef::from(&sender.socket);
                socket.set_multicast_ttl_v4(8).and(socket.set_multicast_hops_v6(8)).ok();
                sent.extend([100, 1450].map(|size| sender.send(size)));
            }
            let passing = Vec::from_iter(controls.iter().map(|(sender, _)| sender.send(1450)));
            assert_silent_after(
                &Vec::from_iter(barred.iter().map(|(_, receiver)| receiver)),
                || {
                    for ((_, receiver), datagram) in controls.iter().zip(&passing) {
                        receiver.expect(datagram);
                    }
                },
            );
            assert!(has_crossed(&wire, &passing) && !has_crossed(&wire, &sent));
        }
        // A boundary gives its groups a core inside, so only a stray packet is wrapped for one beyond.
        let (wire, stray) = (chain.nodes[1].capture("eth3"), b"for a core beyond".to_vec());
        let control = [b"allowed to pass on".to_vec()];
        let cores = routers[0].show("cores");
        let cores = cores.as_array().unwrap().iter().filter_map(|row| row["address"].as_str());
        for core in cores.filter(|core| is_two_way && !core.contains(':')) {
            send_wrapped(h1, ["10.0.1.2", core], true, "239.1.1.1", &stray);
            send_wrapped(h1, ["10.0.1.2", core], true, "239.2.1.1", &control[0]);
        }
        wait_until("the control has crossed", || !is_two_way || has_crossed(&wire, &control));
        wait_until("r2 has dropped some", || routers[1].dropped(finding) > 0);
        assert!(!has_crossed(&wire, &[stray]));
    });
}

#[test]
fn no_group_crosses_a_boundary_in_ip_in_ip() {
    nothing_crosses("boundary: [239.1.0.0/16, 'ff05:1::/32']", "boundary", true);
}

#[test]
fn no_group_gets_past_the_list_of_groups_in_ip_in_ip() {
    nothing_crosses("groups: [239.2.0.0/16, 'ff05:2::/32']", "boundary", true);
}

#[test]
fn no_datagram_gets_over_a_threshold_in_ip_in_ip() {
    nothing_crosses("ttl_threshold: 16", "ttl_threshold", false);
}

#[test]
fn a_boundary_holds_while_its_router_is_dead_and_starts_again() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let entry = "{name: eth3, boundary: [239.2.0.0/16, 'ff05:2::/32']},";
        let mut routers = chain.start(["", entry, ""], CORE_IS_R3);
        let [h1, _, h3] = &chain.hosts;
        let flow = |group| (sender(h1, group), receiver(h3, group));
        let (barred, controls) =
            (["239.2.1.1", "ff05:2::1"].map(flow), FAMILIES.map(|(group, _)| flow(group)));
        controls.iter().for_each(|(sender, receiver)| sender.wait_for_path(&[receiver]));
        // r1 has heard a pulse of each family by then.
        let pulses = || {
            routers[0].sum_counters(|row| {
                row["counter"] == "messages_received" && row["reason"] == "pulse"
            })
        };
        let before = pulses();
        wait_until("r2's pulses come", || pulses() >= before + 4);
        let wire = chain.nodes[2].capture("eth2");
        routers[1].kill();
        let mut sent = Vec::from_iter(barred.iter().map(|(sender, _)| sender.send(64)));
        routers[1].restart();
        for ((sender, _), (control, receiver)) in barred.iter().zip(&controls) {
            sent.push(sender.send(64));
            control.wait_for_path(&[receiver]);
            control.assert_delivery(&[receiver], 3, 1450);
        }
        assert!(!has_crossed(&wire, &sent));
        assert_eq!(routers[1].dropped("not_allowed"), 0);
    });
}

#[test]
fn a_default_route_takes_no_data_for_a_learned_core_out_of_the_domain() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let ([h1, _, h3], r1) = (&chain.hosts, &chain.nodes[0]);
        let wan = host(net, r1, "wan", 9);
        let routers = chain.start([""; 3], "");
        wait_for_cores(&routers, 3);
        let flows =
            Vec::from_iter(groups(1).iter().map(|group| (sender(h1, group), receiver(h3, group))));
        flows.iter().for_each(|(sender, receiver)| sender.wait_for_path(&[receiver]));
        let wire = wan.capture("eth0");
        route(r1, 0, (9, 2));
        let mut sent = Vec::new();
        wait_until("r1 drops what it has no way for", || {
            sent.extend(flows.iter().map(|(sender, _)| sender.send(64)));
            routers[0].dropped("no_core") > 0 || has_crossed(&wire, &sent)
        });
        assert!(!has_crossed(&wire, &sent));
    });
}

#[test]
fn a_test_of_the_way_to_the_core_is_no_dropped_data() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let routers = chain.start([""; 3], CORE_IS_R3);
        let [h1, _, h3] = &chain.hosts;
        let of_ipip = |router: &Router, counter: &str| {
            router.sum_counters(|row| row["interface"].is_null() && row["counter"] == counter)
        };
        for (count, (group, _)) in (1..).zip(FAMILIES) {
            let (sender, member) = (sender(h1, group), receiver(h3, group));
            sender.wait_for_path(&[&member]);
            wait_until("a test has reached the core", || {
                sender.send(64);
                of_ipip(&routers[2], "control_received") + routers[2].dropped("link_local") >= count
            });
        }
        let drops = routers[2].show("drops");
        assert!(
            drops.as_array().unwrap().iter().all(|row| row["reason"] != "link_local"),
            "{drops}"
        );
    });
}

#[test]
#[ignore = "needs nft"]
fn a_forward_policy_of_drop_costs_a_non_member_not_even_its_first_datagram() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let rules = "add table inet t; add chain inet t c { type filter hook forward priority 0; policy drop; }";
        crate::support::finish(chain.nodes[1].command("nft").arg(rules)).success();
        let routers = chain.start([""; 3], CORE_IS_R3);
        let [h1, h2, h3] = &chain.hosts;
        routers[0].wait_for_row(
            "interfaces",
            "name",
            "eth0",
            serde_json::json!({"dr": "10.0.1.1"}),
        );
        wait_until("r1 is the DR in IPv6", || {
            routers[0].row("interfaces", "name", "eth0").unwrap()["dr6"].is_string()
        });
        for (group, _) in FAMILIES {
            let member = receiver(h3, group);
            sender(h2, group).wait_for_path(&[&member]);
            sender(h1, group).assert_delivery(&[&member], 1, 1400);
        }
    });
}
