//! Relayed groups reach the links that list them, each as itself, and no others.

use crate::ip_in_ip::send_wrapped;
use crate::support::dual_stack::*;
use crate::support::{Router, sandbox, wait_until};

/// mDNS's groups, with their carriers.
const MDNS: [(&str, &str); 2] =
    [("224.0.0.251", "234.224.0.251"), ("ff02::fb", "ff18:6362:7464::fb")];
const LISTS: &str = "{name: eth0, relay: mdns},";

/// The entry of a link that names its routers.
fn named(interface: &str) -> String {
    format!("{{name: {interface}, neighbors: [10.0.12.0/30, 10.0.23.0/30, 'fe80::/10']}},")
}

fn relaying_chain(chain: &Chain, ends: [&str; 2]) -> [Router; 3] {
    let [first, last] = ends.map(|entry| entry.to_owned() + &named("eth2"));
    chain.start([&first, &(named("eth1") + &named("eth3")), &last], "")
}

#[test]
fn a_host_of_a_transit_router_neither_hears_nor_speaks_through_the_carrier() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let routers = relaying_chain(&chain, [LISTS; 2]);
        wait_for_cores(&routers, 3);
        let [h1, h2, h3] = &chain.hosts;
        for (group, carrier) in MDNS {
            let (talker, listener) = (sender(h1, group), receiver(h3, group));
            let (intruder, _spy) = (sender(h2, carrier), receiver(h2, carrier));
            intruder.assert_barred(&[&listener], (&talker, &listener));
            let (wire, sent) = (h2.capture("eth0"), talker.send(100));
            listener.expect(&sent);
            listener.assert_nothing_before(&talker);
            assert!(!has_crossed(&wire, &[sent]));
            routers[1].wait_for_finding(carrier, "reserved_group", true);
        }
    });
}

#[test]
fn a_guest_gets_in_neither_with_a_router_of_its_own_nor_by_ip_in_ip() {
    sandbox(|net| {
        let [node, rogue] = ["r", "rogue"].map(|name| router_node(net, name));
        let [a, b] = [1, 2].map(|n| host(net, &node, &format!("eth{n}"), n));
        link(net, 3, [(&node, "eth3", 1), (&rogue, "eth1", 2)]);
        let guest = host(net, &rogue, "eth0", 4);
        route(&rogue, 0, (3, 1));
        route(&node, 4, (3, 2));
        let router = node.router(&crate::support::recipe("discovery", 0));
        let ends = [["10.0.3.2", "10.0.1.1"], ["fd00:3::2", "fd00:1::1"]];
        for ((group, carrier), ends) in MDNS.into_iter().zip(ends) {
            let (talker, listener) = (sender(&a, group), receiver(&b, group));
            talker.wait_for_path(&[&listener]);
            send_wrapped(&rogue, ends, false, carrier, b"wrapped");
            talker.assert_delivery(&[&listener], 1, 64);
        }
        let routers = [
            router,
            rogue.router(&config(
                &(LISTS.to_owned() + "{name: eth1, neighbors: [10.0.3.1, 'fe80::/10']},"),
                "",
            )),
        ];
        wait_for_cores(&routers, 2);
        for (group, _) in MDNS {
            let (talker, listener) = (sender(&a, group), receiver(&b, group));
            let (intruder, spy) = (sender(&guest, group), receiver(&guest, group));
            let wire = rogue.capture("eth1");
            intruder.assert_barred(&[&listener], (&talker, &listener));
            let sent = talker.send(100);
            listener.expect(&sent);
            talker.assert_delivery_only(&[&listener], &[&spy], 1, 64);
            assert!(!has_crossed(&wire, &[sent]));
        }
    });
}

#[test]
fn a_link_that_does_not_list_a_relayed_group_cannot_send_it_in_with_a_higher_ttl() {
    sandbox(|net| {
        let node = router_node(net, "r");
        let [a, b, guest] = [1, 2, 3].map(|n| host(net, &node, &format!("eth{n}"), n));
        let router = node.router(&config("{name: 'eth[12]', relay: ssdp},", ""));
        for (group, ordinary, source) in
            [("239.255.255.250", "239.1.1.1", "10.0.3.2"), ("ff05::c", "ff05::1:1", "fd00:3::2")]
        {
            let (talker, listener, intruder) =
                (sender(&a, group), receiver(&b, group), sender(&guest, group));
            talker.wait_for_path(&[&listener]);
            intruder
                .assert_barred(&[&listener], (&sender(&guest, ordinary), &receiver(&b, ordinary)));
            router.wait_for_finding(&format!("{group} --source {source}"), "not_relayed", true);
        }
    });
}

/// The `neighbors` that `explain` advises for an interface.
fn advice(router: &Router, group: &str, interface: &str) -> Option<String> {
    let answer: serde_json::Value =
        serde_json::from_slice(&router.cbtd(&["explain", "--json", group]).stdout).unwrap();
    let findings = answer["findings"].as_array().unwrap().iter();
    let cures = findings.filter(|finding| finding["code"] == "relay_untrusted");
    let cure = cures.filter_map(|finding| finding["cure"].as_str()).next()?;
    let (before, _) = cure.split_once(&format!("` to the entry of {interface} "))?;
    before.rsplit('`').next().map(String::from)
}

#[test]
fn between_routers_a_link_must_name_its_neighbors_and_explain_gives_the_line() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let entries = [LISTS, "", LISTS];
        let file = |entries: &str| config(entries, "");
        let routers = [0, 1, 2].map(|n| chain.nodes[n].router(&file(entries[n])));
        let ([h1, _, h3], (group, _)) = (&chain.hosts, MDNS[0]);
        let (talker, listener) = (sender(h1, group), receiver(h3, group));
        talker.assert_barred(&[&listener], (&sender(h1, "239.1.1.1"), &receiver(h3, "239.1.1.1")));
        wait_for_cores(&routers, 3);
        routers[2].wait_for_finding(group, "relay_untrusted", true);
        assert!(routers[2].findings(group).iter().all(|(code, _)| code != "relay_alone"));
        wait_until("a log gives the line", || {
            routers.iter().any(|router| router.log().contains("add `neighbors: ["))
        });
        for (n, interfaces) in [(1, &["eth1", "eth3"][..]), (0, &["eth2"]), (2, &["eth2"])] {
            let mut entries = entries[n].to_owned();
            for interface in interfaces {
                wait_until("explain gives the line", || {
                    advice(&routers[n], group, interface).is_some()
                });
                entries += &format!(
                    "{{name: {interface}, {}}},",
                    advice(&routers[n], group, interface).unwrap()
                );
            }
            routers[n].write_config(&file(&entries));
            assert!(routers[n].cbtd(&["reload"]).status.success());
        }
        talker.wait_for_path(&[&listener]);
        sender(h1, MDNS[1].0).wait_for_path(&[&receiver(h3, MDNS[1].0)]);
        routers[2].wait_for_no_fault(group);
        let answer = String::from_utf8(routers[2].cbtd(&["explain", group]).stdout).unwrap();
        assert!(answer.contains("from eth2: relayed to eth0"), "{answer}");
    });
}

#[test]
fn two_routers_relay_between_themselves_though_the_core_lies_beyond_an_unnamed_link() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let cores = "cores: [{groups: 239.0.0.0/8, address: 10.0.3.1}, {groups: 'ff05::/16', address: 'fd00:3::1'}]";
        let [first, second] =
            ["eth2", "eth1"].map(|interface| LISTS.to_owned() + &named(interface));
        let _routers = chain.start([&first, &second, LISTS], cores);
        let [h1, h2, h3] = &chain.hosts;
        for (group, _) in MDNS {
            let (talker, [near, far]) =
                (sender(h1, group), [h2, h3].map(|host| receiver(host, group)));
            talker.wait_for_path(&[&near]);
            talker.assert_delivery_only(&[&near], &[&far], 3, 64);
        }
    });
}

#[test]
fn groups_that_share_a_carrier_arrive_each_as_itself() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let pairs = [["239.1.2.3", "239.30.2.3"], ["ff05:0:0:2::7", "ff05:0:0:fff3::7"]];
        for pair in pairs {
            fn carriers<A: cbtd::types::Family>(pair: [&str; 2]) -> [Option<String>; 2] {
                pair.map(|group| {
                    group
                        .parse::<cbtd::types::Group<A>>()
                        .ok()
                        .map(|group| group.carrier().to_string())
                })
            }
            let ([a, b], [c, d]) =
                (carriers::<std::net::Ipv4Addr>(pair), carriers::<std::net::Ipv6Addr>(pair));
            assert_eq!(a.or(c).unwrap(), b.or(d).unwrap());
        }
        let lists = |groups: &[&str]| format!("{{name: eth0, relay: {groups:?}}},");
        let (both, firsts) = (lists(pairs.as_flattened()), lists(&pairs.map(|[first, _]| first)));
        let middle = firsts + &named("eth1") + &named("eth3");
        let ends = both + &named("eth2");
        let _routers = chain.start([&ends, &middle, &ends], "");
        let [h1, h2, h3] = &chain.hosts;
        for [first, second] in pairs {
            let flows = [first, second].map(|group| (sender(h1, group), receiver(h3, group)));
            let near = [first, second].map(|group| receiver(h2, group));
            flows[0].0.wait_for_path(&[&flows[0].1, &near[0]]);
            flows[1].0.wait_for_path(&[&flows[1].1]);
            [64, 1452, 4000]
                .into_iter()
                .for_each(|size| flows[1].0.assert_delivery(&[&flows[1].1], 3, size));
            let (members, others) = ([&flows[0].1, &near[0]], [&flows[1].1, &near[1]]);
            flows[0].0.assert_delivery_only(&members, &others, 3, 1452);
        }
    });
}

#[test]
fn a_boundary_between_routers_stops_a_relayed_group_too() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let ends = "{name: eth0, relay: [mdns, ssdp]},".to_owned() + &named("eth2");
        let middle = named("eth1")
            + &named("eth3")
                .replace("neighbors", "boundary: [239.255.0.0/16, 'ff05::c'], neighbors");
        let _routers = chain.start([&ends, &middle, &ends], "");
        let [h1, _, h3] = &chain.hosts;
        for ((control, _), group) in MDNS.into_iter().zip(["239.255.255.250", "ff05::c"]) {
            for (from, to) in [(h1, h3), (h3, h1)] {
                let barred = (sender(from, group), receiver(to, group));
                barred
                    .0
                    .assert_barred(&[&barred.1], (&sender(from, control), &receiver(to, control)));
            }
        }
    });
}
