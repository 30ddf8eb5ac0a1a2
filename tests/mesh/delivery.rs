//! Programs on different machines hear each other.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use crate::support::{
    Cloud, Frame, PATIENCE, Router, finish, sandbox, sandbox_for, wait_until, wait_within,
};
use crate::{GROUP, assert_all_pairs, assert_heard, sender, settle};

#[test]
fn three_machines_hear_each_other_although_the_seed_starts_last() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b, c] = cloud.machines();
        let routers = [&c, &b, &a].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 2);
        assert_all_pairs(&[&a, &b, &c]);
        let _members = [&a, &b].map(|node| node.receiver("eth0", GROUP));
        routers.iter().for_each(|router| router.wait_for_no_fault("239.1.1.1"));
    });
}

#[test]
#[ignore = "needs nft"]
fn five_machines_hear_each_other_although_two_share_a_nat_with_random_ports() {
    sandbox_for(Duration::from_secs(180), |net| {
        let cloud = Cloud::new(net);
        let ([a, b, c, gateway], home) = (cloud.machines(), net.lan("home", false));
        home.attach((&gateway, "lan", "192.168.1.1/24"));
        gateway.sysctl("net.ipv4.ip_forward", "1");
        let rules = "add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; \
                     add rule ip nat out oifname eth0 masquerade fully-random";
        finish(gateway.command("nft").arg(rules)).success();
        let [d, e] = [("d", 4), ("e", 5)].map(|(name, host)| {
            let node = net.node(name);
            home.attach((&node, "eth0", &format!("192.168.1.{host}/24")));
            node.ip("route add default via 192.168.1.1");
            node
        });
        for order in [[&d, &e, &c, &b, &a], [&a, &e, &b, &d, &c]] {
            let routers = order.map(|node| cloud.join(node, ""));
            Router::wait_for_mesh(&routers, 2);
            assert_all_pairs(&order);
            let is_hidden = |router: &&Router| ["d", "e"].contains(&&*router.node.name);
            routers
                .iter()
                .filter(is_hidden)
                .for_each(|router| assert_eq!(router.peers(&["self"])[0]["is_core"], false));
        }
    });
}

#[test]
fn a_socket_with_every_default_is_heard_and_its_reply_comes_by_unicast() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let _routers = [&a, &b].map(|node| cloud.join(node, ""));
        let [asker, server] = [(&a, 0), (&b, 5000)]
            .map(|(node, port)| node.run(|| UdpSocket::bind(("0.0.0.0", port))).unwrap());
        server.join_multicast_v4(&[239, 1, 1, 1].into(), &Ipv4Addr::UNSPECIFIED).unwrap();
        for socket in [&asker, &server] {
            socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        }
        let mut buffer = [0; 16];
        wait_until("the server answers", || {
            asker.send_to(b"who", GROUP).unwrap();
            if let Ok((_, from)) = server.recv_from(&mut buffer) {
                assert_eq!(from.ip(), a.address("eth0"));
                server.send_to(b"me", from).unwrap();
            }
            asker.recv_from(&mut buffer).is_ok_and(|(_, from)| from.ip() == b.address("eth0"))
        });
    });
}

#[test]
fn ipv6_crosses_an_ipv4_network_although_other_routers_have_it_off() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b, c] = cloud.machines();
        let routers =
            [(&a, ""), (&b, "--ipv6"), (&c, "--ipv6")].map(|(node, flags)| cloud.join(node, flags));
        Router::wait_for_mesh(&routers, 2);
        let is_elsewhere = |group: &String| {
            let rows = routers[1].cbtd(&["show", "cores", group, "--json"]).stdout;
            let rows: Vec<serde_json::Value> = serde_json::from_slice(&rows).unwrap();
            let core = rows.iter().find(|row| row["chosen_by"].is_string()).unwrap()["address"]
                .as_str()
                .unwrap()
                .parse::<std::net::Ipv6Addr>();
            let first: Ipv4Addr =
                routers[0].peers(&["self"])[0]["address"].as_str().unwrap().parse().unwrap();
            core.unwrap().to_bits() as u32 == first.to_bits() - (240 << 24)
        };
        let group = (1..).map(|n| format!("ff05::{n:x}:7")).find(is_elsewhere).unwrap();
        let wire = cloud.node.capture("to3");
        for (group, sources) in
            [(format!("[{group}]:5000"), &[][..]), ("[ff3e::8000:1]:5000".into(), &["fd00:2::2"])]
        {
            let (sender, receiver) =
                (b.sender6("eth0", &group), c.receiver6("eth0", &group, sources));
            socket2::SockRef::from(&sender.socket).set_multicast_hops_v6(1).unwrap();
            assert_heard(&sender, &[&receiver]);
        }
        assert_eq!(
            wire.count(
                |frame| frame.bytes[12..14] == [0x86, 0xdd] && [17, 44].contains(&frame.bytes[20])
            ),
            0
        );
    });
}

#[test]
fn ipv4_crosses_an_ipv6_network() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        cloud.node.sysctl("net.ipv4.ip_forward", "0");
        let flags = format!("--peer [fd00:1::2]:2189 --key-file {}", cloud.key.display());
        let routers = [&a, &b].map(|node| node.router_with(&flags));
        Router::wait_for_mesh(&routers, 1);
        assert_all_pairs(&[&a, &b]);
    });
}

#[test]
fn a_narrow_path_that_drops_in_silence_loses_nothing_and_is_named() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        // The cloud's own ICMP finds no way back.
        cloud.node.batch("link set to2 mtu 1300\nrule add iif lo ipproto icmp blackhole");
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        let (wire, receiver) = (cloud.node.capture("to2"), b.receiver("eth0", GROUP));
        routers[0].wait_for_finding("239.1.1.1", "narrow_path", false);
        assert_eq!(routers[0].peers(&["direct"])[0]["mtu"], 1280);
        assert_heard(&sender(&a, GROUP), &[&receiver]);
        assert_eq!(wire.count(|frame| frame.ipv4().is_some_and(|packet| packet[6] & 0x20 != 0)), 0);
        routers[1].wait_for_no_fault("239.1.1.1");
    });
}

/// Whether it is a datagram of the mesh's data lane, with a key and with a packet in it.
pub fn is_data(frame: &Frame) -> bool {
    frame.is_udp()
        && frame.bytes.len() > 100
        && frame
            .payload()
            .is_some_and(|udp| udp[2..4] == 2189_u16.to_be_bytes() && udp.get(8) == Some(&0xb3))
}

/// One machine sends to all the others, and no router sends more than 16 copies.
#[test]
fn forty_routers_become_one_mesh_and_share_the_copies() {
    const N: usize = 40;
    sandbox_for(Duration::from_secs(400), |net| {
        let cloud = Cloud::new(net);
        let nodes: [_; N] = cloud.machines();
        let members = nodes.each_ref().map(|node| node.receiver("eth0", GROUP));
        let routers: Vec<_> = nodes.iter().rev().map(|node| cloud.join(node, "")).collect();
        Router::wait_for_mesh(&routers, 8);
        let (sender, others) = (sender(&nodes[N - 1], GROUP), Vec::from_iter(&members[..N - 1]));
        settle(&sender, &others);
        let copies = |router: &Router| {
            let children =
                router.show("paths")[0]["children"].as_array().cloned().unwrap_or_default();
            children.iter().filter(|name| name.as_str().unwrap().starts_with("mesh:")).count()
        };
        wait_within(PATIENCE * 4, "the copies are spread", || {
            sender.assert_delivery(&others, 10, 1472);
            let copies = Vec::from_iter(routers.iter().map(copies));
            copies.iter().all(|count| *count <= 16) && copies.iter().sum::<usize>() == N - 1
        });
        for _ in 0..10 {
            sender.assert_delivery(&others, 10, 1316);
        }
    });
}
