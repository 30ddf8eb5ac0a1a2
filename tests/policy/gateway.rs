//! What a gateway keeps at home, and keeps out.

use serde_json::json;

use crate::support::dual_stack::*;
use crate::support::{Net, Node, Router, sandbox, wait_until};

/// A gateway with the provider, the LAN's host and the guest.
fn home(net: &Net) -> (Node, [Node; 3]) {
    let node = router_node(net, "gateway");
    let hosts = [("wan", 9), ("lan", 1), ("guest", 2)].map(|(name, n)| host(net, &node, name, n));
    (node, hosts)
}

const FLAGS: &str = "--ipv6 --upstream wan -i lan -i guest";
/// Groups of local discovery, each with one like it that a provider may use.
const DISCOVERY: [(&str, &str); 5] = [
    ("239.255.255.253", "239.255.254.253"),
    ("239.255.255.250", "239.255.0.250"),
    ("ff05::123", "ff05::1:7"),
    ("ff08::c", "ff08::1:c"),
    ("ff03::fd", "ff15::fd"),
];

fn is_joined(router: &Router, group: &str) -> bool {
    let rows = router.show("border");
    rows.as_array()
        .unwrap()
        .iter()
        .any(|row| row["joined"].as_array().unwrap().contains(&json!(group)))
}

#[test]
fn local_discovery_neither_comes_from_the_provider_nor_crosses_between_the_lans() {
    sandbox(|net| {
        let (node, [provider, lan, guest]) = home(net);
        let router = node.router_with(FLAGS);
        for (group, other) in DISCOVERY {
            let (member, control) = (receiver(&lan, group), receiver(&lan, other));
            for from in [&provider, &guest] {
                sender(from, group).assert_barred(&[&member], (&sender(from, other), &control));
            }
            assert!(is_joined(&router, other) && !is_joined(&router, group));
            router.wait_for_finding(group, "boundary", true);
        }
    });
}

#[test]
fn relay_still_joins_a_gateways_lans_and_border_groups_may_single_a_group_out() {
    sandbox(|net| {
        let (node, [provider, lan, guest]) = home(net);
        let _router = node.router(
            "interfaces: [{name: lan, relay: ssdp}, {name: guest, relay: ssdp}]\n\
             border: {upstream: wan, direction: in, groups: [239.0.0.0/8, 239.255.255.1]}",
        );
        let flow = |from, group| (sender(from, group), receiver(&lan, group));
        let (relayed, named, other) = (
            flow(&guest, "239.255.255.250"),
            flow(&provider, "239.255.255.1"),
            flow(&provider, "239.255.255.2"),
        );
        relayed.0.wait_for_path(&[&relayed.1]);
        other.0.assert_barred(&[&other.1], (&named.0, &named.1));
    });
}

#[test]
fn nothing_from_the_provider_passes_for_a_sender_at_home() {
    sandbox(|net| {
        let (node, [provider, lan, _]) = home(net);
        // Link 7 lies behind another router at home.
        route(&node, 7, (2, 2));
        let router = node.router_with(FLAGS);
        let forged = [
            ("239.1.1.1", ["10.0.1.77", "10.0.2.77", "10.0.7.77"]),
            ("ff05::1:1", ["fd00:1::77", "fd00:2::77", "fd00:7::77"]),
        ];
        for (group, sources) in forged {
            let (honest, member) = (sender(&provider, group), receiver(&lan, group));
            honest.wait_for_path(&[&member]);
            for source in sources {
                // An IPv6 address cannot be bound while it is tentative.
                let flag = if source.contains(':') { "nodad" } else { "" };
                provider.ip(&format!("address add {source} dev eth0 {flag}"));
                let socket = provider.run(|| std::net::UdpSocket::bind((source, 0))).unwrap();
                let options = socket2::SockRef::from(&socket);
                options.bind_device(Some(b"eth0")).unwrap();
                options.set_multicast_ttl_v4(8).and(options.set_multicast_hops_v6(8)).ok();
                let before = router.dropped("returned");
                socket.send_to(b"forged", port(group)).unwrap();
                honest.assert_delivery(&[&member], 1, 64);
                wait_until("it is counted", || router.dropped("returned") == before + 1);
            }
            router.wait_for_finding(group, "returned", true);
        }
    });
}

fn needs_no_address(flags: &str) {
    sandbox(|net| {
        let (node, [provider, lan, _]) = home(net);
        for name in ["wan", "lan", "guest"] {
            node.ip(&format!("address flush dev {name} scope global"));
        }
        let router = node.router_with(flags);
        for group in ["239.1.1.1", "ff05::1:1"] {
            let (sender, member) = (sender(&provider, group), receiver(&lan, group));
            sender.wait_for_path(&[&member]);
            sender.assert_delivery(&[&member], 10, 1000);
            router.wait_for_no_fault(group);
        }
    });
}

#[test]
fn a_gateway_needs_no_address() {
    needs_no_address(FLAGS);
}

#[test]
fn a_lone_router_needs_no_address() {
    needs_no_address("--ipv6 -i wan -i lan");
}
