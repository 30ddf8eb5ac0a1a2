//! Trees, hosts and borders.

use nix::sys::socket::{setsockopt, sockopt};
use serde_json::json;

use crate::row::{CORE, FULL, Row, config, packet, usual, wait_for_elections};
use crate::support::{Net, PATIENCE, sandbox, wait_until};
use crate::{ADDRESS, CHANNEL, GROUP};

/// Eight groups are hashed over the candidates, so most senders reach a core in IPv6-in-IPv6.
fn all_crosses_unconfigured_routers(net: &Net, forwarding: &str) {
    let Row { hosts: [h1, h2, h3], nodes } = &Row::new(net);
    nodes.iter().for_each(|node| node.sysctl("net.ipv6.conf.all.forwarding", forwarding));
    h2.sysctl("net.ipv6.conf.eth0.force_mld_version", "1");
    let routers =
        nodes.each_ref().map(|node| node.router("ipv6: true\ninterfaces: [{name: 'eth*'}]"));
    wait_until("all know the three candidates", || {
        let cores = |router| crate::support::Router::show(router, "cores");
        routers.iter().map(cores).all(|rows| {
            rows.as_array().unwrap().iter().filter(|row| row["groups"] == "ff00::/8").count() == 3
        })
    });
    for n in 0..8 {
        let group = format!("[ff05::1:{:x}]:5000", 4 * n);
        let [older, newer] = [h2, h3].map(|host| host.receiver6("eth0", &group, &[]));
        let stranger = h1.sender6("eth0", &group);
        stranger.wait_for_path(&[&older, &newer]);
        stranger.assert_delivery(&[&older, &newer], 5, [FULL, 4000][n % 2]);
    }
    let [first, second, third] = [h1, h2, h3].map(|host| host.receiver6("eth0", GROUP, &[]));
    let [east, west] = [h1, h3].map(|host| host.sender6("eth0", GROUP));
    east.wait_for_path(&[&second, &third]);
    west.wait_for_path(&[&first, &second]);
    let (listener, source) =
        (h3.receiver6("eth0", CHANNEL, &["fd01:1::2"]), h1.sender6("eth0", CHANNEL));
    source.wait_for_path(&[&listener]);
    for size in [1, FULL, 4000] {
        east.assert_delivery(&[&second, &third], 40, size);
        west.assert_delivery(&[&first, &second], 40, size);
        source.assert_delivery(&[&listener], 40, size);
    }
    routers[1].wait_for_row("members", "group", ADDRESS, json!({"version": 1}));
    routers[2].wait_for_row("members", "group", ADDRESS, json!({"version": 2}));
    for router in &routers {
        assert_eq!(router.sum_counters(|row| row["counter"] == "messages_malformed"), 0);
    }
}

#[test]
fn groups_and_channels_cross_three_unconfigured_routers_exactly_once() {
    sandbox(|net| all_crosses_unconfigured_routers(net, "1"));
}

#[test]
fn and_where_the_kernels_forward_no_ipv6() {
    sandbox(|net| all_crosses_unconfigured_routers(net, "0"));
}

#[test]
fn a_leave_of_either_version_prunes_the_branch() {
    sandbox(|net| {
        let row = Row::new(net);
        let (routers, [h1, _, h3]) = (row.start([&usual(); 3].map(String::as_str)), &row.hosts);
        let (sender, wire) = (h3.sender6("eth0", GROUP), row.nodes[1].capture("eth3"));
        for version in ["2", "1"] {
            h1.sysctl("net.ipv6.conf.eth0.force_mld_version", version);
            let member = h1.receiver6("eth0", GROUP, &[]);
            sender.wait_for_path(&[&member]);
            assert!(wire.count(|frame| packet(frame, 17).is_some()) > 0);
            drop(member);
            wait_until("the tree is gone", || {
                routers.iter().all(|one| one.row("groups", "group", ADDRESS).is_none())
            });
            wire.clear();
            sender.assert_stopped(&[], || routers[2].dropped("no_members"));
            assert_eq!(wire.count(|frame| packet(frame, 17).is_some()), 0);
        }
    });
}

#[test]
fn two_routers_on_a_snooping_bridge_elect_one_querier_and_deliver_once() {
    sandbox(|net| {
        let lan = net.lan("switch", true);
        let [r1, r2, far, near, idle] =
            ["r1", "r2", "far", "near", "idle"].map(|name| net.node_with_ipv6(name));
        lan.node.ip("link set br0 type bridge mcast_mld_version 2");
        for (node, own) in [(&r1, 1), (&r2, 2), (&near, 3), (&idle, 4)] {
            lan.attach((node, "eth0", &format!("fd01:1::{own}/64")));
        }
        net.link((&r2, "eth1", "fd01:2::1/64"), (&far, "eth0", "fd01:2::2/64"));
        r2.ip(&format!("address add {CORE}/128 dev lo"));
        r1.ip("route add default via fd01:1::2");
        let routers = [&r1, &r2].map(|node| node.router(&usual()));
        wait_until("they agree on the DR and the querier", || {
            let [a, b] =
                routers.each_ref().map(|one| one.row("interfaces", "name", "eth0").unwrap());
            ["dr6", "querier6"].iter().all(|role| a[role].is_string() && a[role] == b[role])
        });
        let [inside, outside] = [&near, &far].map(|host| host.receiver6("eth0", GROUP, &[]));
        let [inward, outward] = [&far, &near].map(|host| host.sender6("eth0", GROUP));
        let bystander = idle.capture("eth0");
        wait_until("the bridge snoops", || {
            bystander.clear();
            inward.wait_for_path(&[&inside]);
            bystander.count(|frame| packet(frame, 17).is_some()) == 0
        });
        outward.wait_for_path(&[&outside]);
        inward.assert_delivery(&[&inside], 50, FULL);
        outward.assert_delivery(&[&outside], 50, FULL);
    });
}

#[test]
fn runs_of_datagrams_leave_as_few_frames_and_arrive_whole() {
    sandbox(|net| {
        let row = Row::new(net);
        let (routers, [h1, _, h3]) = (row.start([&usual(); 3].map(String::as_str)), &row.hosts);
        let (member, sender) = (h1.receiver6("eth0", GROUP, &[]), h3.sender6("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        routers[2].signal(nix::sys::signal::Signal::SIGSTOP);
        let sent: Vec<_> = (0..40).map(|_| sender.send(700)).collect();
        routers[2].signal(nix::sys::signal::Signal::SIGCONT);
        sent.iter().for_each(|datagram| member.expect(datagram));
        let count = |name: &str| {
            routers[2].sum_counters(|row| row["interface"] == "eth2" && row["counter"] == name)
        };
        let merges = cbtd::sys::io::knows_udp_gso();
        wait_until("the run is counted as few frames", || {
            !merges || count("sent") >= count("sent_frames") + 20
        });

        // A sender's own runs, through a port that must finish them.
        row.nodes[1].disable_offloads("eth1");
        setsockopt(&sender.socket, sockopt::UdpGsoSegment, &if merges { 500 } else { 0 }).unwrap();
        let run = sender.send(1400);
        run.chunks(if merges { 500 } else { 1400 })
            .for_each(|part| assert_eq!(member.recv(PATIENCE).unwrap(), part));
    });
}

#[test]
fn a_border_is_an_mld_proxy_in_both_directions() {
    sandbox(|net| {
        let (row, outside) = (Row::new(net), net.node_with_ipv6("outside"));
        net.link((&row.nodes[0], "wan", "fd09::1/64"), (&outside, "eth0", "fd09::2/64"));
        row.nodes[1].ip("route add fd09::/64 via fe80::1 dev eth1");
        let (wire, border) =
            (outside.capture("eth0"), format!("{}\nborder: {{upstream: wan}}", usual()));
        let routers = row.start([&border, &usual(), &usual()]);
        wait_for_elections(&routers[0]);
        let h3 = &row.hosts[2];
        let [member, listener] = [(GROUP, &[][..]), (CHANNEL, &["fd09::2"])]
            .map(|(group, sources)| h3.receiver6("eth0", group, sources));
        for group in ["ff05::1:7", "ff3e::8000:1"] {
            let group = group.parse::<std::net::Ipv6Addr>().unwrap().octets();
            wire.wait_for("an MLDv2 report", |frame| {
                packet(frame, 0).is_some_and(|mld| {
                    mld[48] == 143 && mld[56..].windows(16).any(|field| field == group)
                })
            });
        }
        let far = outside.receiver6("eth0", GROUP, &[]);
        for (sender, receiver) in [
            (outside.sender6("eth0", GROUP), &member),
            (outside.sender6("eth0", CHANNEL), &listener),
            (h3.sender6("eth0", GROUP), &far),
        ] {
            sender.wait_for_path(&[receiver]);
            sender.assert_delivery(&[receiver], 20, FULL);
        }
        routers[0].wait_for_row(
            "border",
            "family",
            "ipv6",
            json!({"state": "forwarding", "version": 2}),
        );
    });
}

#[test]
fn a_scope_boundary_holds_its_own_and_smaller_scopes() {
    sandbox(|net| {
        let row = Row::new(net);
        let fenced = config("{name: eth0, boundary: site}, {name: 'eth*'}");
        let (_routers, [h1, _, h3]) = (row.start([&fenced, &usual(), &usual()]), &row.hosts);
        let wide = "[ff0e::1:8]:5000";
        let (control, witness) = (h1.sender6("eth0", wide), h3.receiver6("eth0", wide, &[]));
        for (scope, passes) in
            [("ff08", true), ("ff05", false), ("ff14", false), ("ff1e", true), ("ff02", false)]
        {
            let group = format!("[{scope}::1:7]:5000");
            let (member, sender) = (h3.receiver6("eth0", &group, &[]), h1.sender6("eth0", &group));
            if passes {
                sender.wait_for_path(&[&member]);
            } else {
                sender.assert_barred(&[&member], (&control, &witness));
            }
        }
    });
}
