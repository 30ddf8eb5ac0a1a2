//! What was true of an address, a machine or a path ceases to be.

use std::net::{SocketAddr, UdpSocket};

use cbtd::wire::mesh::{Content, Initiation, Lane, MeshMessage, Name, PeerId};
use serde_json::json;

use crate::support::{Cloud, Node, PATIENCE, Router, finish, sandbox, wait_until};
use crate::{GROUP, assert_all_pairs, assert_heard, sender, settle};

fn listen(node: &Node, at: &str) -> UdpSocket {
    let socket = node.run(|| UdpSocket::bind(at)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[test]
fn a_peer_is_found_although_an_echo_service_had_its_port_before() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        for peer in ["10.1.0.2:2189", "[fd00:1::2]:2189"] {
            let (echo, mut call) = (listen(&a, peer), [0; 256]);
            let initiator =
                b.router_with(&format!("--peer {peer} --key-file {}", cloud.key.display()));
            let (length, from) = echo.recv_from(&mut call).unwrap();
            echo.send_to(&call[..length], from).unwrap();
            drop(echo);
            initiator.wait_for_finding("239.1.1.1", "mesh_alone", true);
            Router::wait_for_mesh(&[initiator, cloud.join(&a, "")], 1);
        }
    });
}

#[test]
#[ignore = "needs nft"]
fn a_core_that_moves_behind_nat_gives_up_the_role_until_it_moves_out_again() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b, c, gateway] = cloud.machines();
        net.link((&gateway, "lan", "192.168.1.1/24"), (&b, "home", ""));
        gateway.sysctl("net.ipv4.ip_forward", "1");
        let rules = "add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; \
                     add rule ip nat out oifname eth0 masquerade";
        finish(gateway.command("nft").arg(rules)).success();
        let start = |node: &Node, peers| {
            node.router_with(&format!("{peers} --key-file {}", cloud.key.display()))
        };
        let routers = [start(&a, ""), start(&b, ""), start(&c, "--peer 10.1.0.2 --peer 10.2.0.2")];
        Router::wait_for_mesh(&routers, 2);
        let id = routers[1].peers(&["self"])[0]["address"].as_str().unwrap().to_owned();
        let all_agree = |is_core: bool| {
            for router in &routers {
                router.wait_for_row("peers", "address", &id, json!({"is_core": is_core}));
            }
            Router::wait_for_mesh(&routers, 1);
        };
        all_agree(true);
        b.batch("address del 10.2.0.2/24 dev eth0\naddress add 192.168.1.2/24 dev home\nroute add default via 192.168.1.1");
        all_agree(false);
        assert_heard(&sender(&a, GROUP), &[&c.receiver("eth0", GROUP), &b.receiver("home", GROUP)]);
        b.batch("address del 192.168.1.2/24 dev home\naddress add 10.2.0.2/24 dev eth0\nroute add default via 10.2.0.1");
        all_agree(true);
    });
}

#[test]
fn a_path_that_narrows_while_it_is_in_use_loses_nothing() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        // The programs' own device keeps its MTU.
        net.link((&a, "wan", "10.9.0.2/24"), (&cloud.node, "wan", "10.9.0.1/24"));
        a.sysctl("net.ipv4.conf.all.rp_filter", "0");
        a.ip("route add 10.2.0.0/24 via 10.9.0.1");
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        let (sender, member) = (sender(&a, GROUP), b.receiver("eth0", GROUP));
        settle(&sender, &[&member]);
        wait_until("the path is measured", || routers[0].peers(&["direct"])[0]["mtu"] == 1500);
        for (node, change) in
            [(&cloud.node, "link set to2 mtu 1300"), (&a, "link set wan mtu 1000")]
        {
            node.ip(change);
            sender.assert_delivery(&[&member], 32, 1200);
            sender.assert_delivery(&[&member], 32, 1400);
        }
    });
}

#[test]
fn a_router_whose_id_is_taken_draws_another_and_carries_on() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let routers = [&a, &b].map(|node| node.router_with("--peer 10.1.0.2 --plaintext"));
        Router::wait_for_mesh(&routers, 1);
        let id = || routers[0].peers(&["self"])[0]["address"].clone();
        let (before, peer, mut buffer) = (id(), listen(&cloud.node, "10.1.0.1:2189"), [0; 256]);
        let (to, name): (SocketAddr, _) = ("10.1.0.2:2189".parse().unwrap(), Name::new("peer"));
        let call = Initiation {
            index: 1,
            initiator: PeerId::new(1),
            responder: None,
            timestamp: 1,
            to,
            name,
        };
        let (mut calling, datagram) = call.initiate(None).unwrap();
        peer.send_to(&datagram, to).unwrap();
        let length = peer.recv(&mut buffer).unwrap();
        let answer = calling.read(&buffer[..length]).unwrap();
        let (session, note) = (calling.finish(&answer).unwrap(), MeshMessage::IdTaken.encode());
        let records = [(Content::Control, &note[..])].into_iter();
        session.pack((Lane::Control, 500), records, &mut Vec::new(), |sealed| {
            _ = peer.send_to(sealed, to).unwrap()
        });
        wait_until("it has another id", || id() != before);
        Router::wait_for_mesh(&routers, 1);
        assert_all_pairs(&[&a, &b]);
    });
}
