//! A unicast answer to a relayed search comes back once, and nothing else does.

use std::net::SocketAddr;

use crate::messages::{Talker, address, found, query, response, search, source_of};
use crate::sites::{Site, host, mesh, one_router, three_routers};
use crate::support::{Node, sandbox, wait_until};
use crate::{MDNS, RELAY, SSDP};

const SERVER: &str = "urn:schemas-upnp-org:device:MediaServer:1";

/// Sends a search from `a` to `b`. Returns the searcher, and the source that `b` sees.
fn relay_search([a, b]: [&Node; 2], group: &str, question: &[u8]) -> (Talker, SocketAddr) {
    let is_v6 = group.starts_with('[');
    let (probe, device) = match is_v6 {
        true => (a.sender6("eth0", group), b.receiver6("eth0", group, &[])),
        false => (a.sender("eth0", group), b.receiver("eth0", group)),
    };
    probe.wait_for_path(&[&device]);
    let searcher = Talker::new(a, if is_v6 { "[::]:0" } else { "0.0.0.0:0" });
    searcher.send(question, probe.socket.peer_addr().unwrap());
    (searcher, source_of(&device, question))
}

/// Both answers to a search of SSDP or of one-shot mDNS must come, each once.
fn assert_answered(ends: [&Node; 2], group: &str) {
    let (question, answers) = match group.ends_with(":5353") {
        true => (
            query(&["tv.local"]),
            ["10.0.2.2", "10.0.2.3"].map(|at| response(&[address("tv.local", at)])),
        ),
        false => (search(SERVER), ["10.0.2.2", "10.0.2.3"].map(|at| found(SERVER, at))),
    };
    let (searcher, seen_as) = relay_search(ends, group, &question);
    let own = if seen_as.is_ipv6() { "[::]".into() } else { ends[1].address("eth0").to_string() };
    let device = Talker::new(ends[1], &format!("{own}:0"));
    for answer in answers {
        device.send(&answer, seen_as);
        let from = searcher.expect(&answer);
        assert!(from.is_ipv6() || from.ip() == ends[1].address("eth0"), "it came from {from}");
    }
}

#[test]
fn answers_return_through_one_router_three_and_a_mesh_whether_or_not_unicast_is_routed() {
    sandbox(|net| {
        for build in [one_router, three_routers, mesh] {
            let Site { ends: [a, b], routers, .. } = build(net);
            for forwards in ["1", "0"] {
                routers
                    .iter()
                    .for_each(|router| router.node.sysctl("net.ipv4.ip_forward", forwards));
                [SSDP, MDNS].into_iter().for_each(|group| assert_answered([&a, &b], group));
            }
        }
    });
}

#[test]
fn answers_return_between_link_local_addresses_through_one_router_and_three() {
    sandbox(|net| {
        for build in [one_router, three_routers] {
            let Site { ends: [a, b], routers: _routers, .. } = build(net);
            for group in ["[ff02::c]:1900", "[ff02::fb]:5353"] {
                assert_answered([&a, &b], group);
            }
        }
    });
}

#[test]
fn the_routers_own_programs_search_and_answer_in_both_families() {
    sandbox(|net| {
        let node = net.node_with_ipv6("r");
        let other = host(net, &node, "eth1", 1);
        net.link((&node, "eth0", "10.0.2.2/24"), (&net.node("switch"), "eth0", "10.0.2.1/24"));
        node.ip("route add default via 10.0.2.1");
        let _router = node.router(&format!(
            "interfaces: [{{name: eth0, local_apps: true, {RELAY}}}, {{name: eth1, {RELAY}}}]\nipv6: true"
        ));
        for group in [SSDP, "[ff02::c]:1900"] {
            assert_answered([&node, &other], group);
            assert_answered([&other, &node], group);
        }
    });
}

#[test]
fn a_television_that_answers_only_its_own_subnet_is_heard_with_masquerade() {
    sandbox(|net| {
        let node = net.node("r");
        let [a, b] = [1, 2].map(|n| host(net, &node, &format!("eth{n}"), n));
        b.ip("route del default");
        let _router = node.router(&format!(
            "interfaces: [{{name: eth1, {RELAY}}}, {{name: eth2, masquerade: true, {RELAY}}}]"
        ));
        [SSDP, MDNS].into_iter().for_each(|group| assert_answered([&a, &b], group));
    });
}

#[test]
fn a_search_opens_no_way_for_another_link_or_for_what_is_no_answer() {
    sandbox(|net| {
        let Site { ends: [a, b], bystander, routers } = one_router(net);
        let (searcher, seen_as) = relay_search([&a, &b], SSDP, &search(SERVER));
        let [device, stranger] = [&b, &bystander].map(|node| Talker::new(node, "0.0.0.0:0"));
        let other_port = SocketAddr::new(seen_as.ip(), seen_as.port() ^ 1);
        stranger.send(&found(SERVER, "10.0.3.2"), seen_as);
        device.send(&found(SERVER, "10.0.2.9"), other_port);
        device.send(b"anything else", seen_as);
        device.send(&search(SERVER), seen_as);
        device.send(&found(SERVER, "169.254.1.1"), seen_as);
        wait_until("each is counted", || {
            ["unsolicited", "unparsable", "link_local_address"]
                .map(|reason| routers[0].dropped(reason))
                == [2, 2, 1]
        });
        device.send(&found(SERVER, "10.0.2.2"), seen_as);
        searcher.expect(&found(SERVER, "10.0.2.2"));
    });
}

#[test]
fn a_search_from_the_routers_own_address_is_refused() {
    sandbox(|net| {
        let Site { ends: [a, b], routers, .. } = one_router(net);
        let device = b.receiver("eth0", SSDP);
        a.sender("eth0", SSDP).wait_for_path(&[&device]);
        a.ip("address add 10.0.1.1/32 dev eth0");
        let impostor = a.sender_at([10, 0, 1, 1].into(), SSDP).with_ttl(1);
        impostor.assert_stopped(&[&device], || routers[0].dropped("bad_source"));
    });
}
