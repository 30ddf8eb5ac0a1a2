//! Machines of a mesh that also share a real LAN.

use std::net::UdpSocket;

use crate::support::{Capture, Cloud, Frame, Net, Node, Router, SILENCE, sandbox, wait_until};
use crate::{CHANNEL, GROUP, assert_all_pairs, assert_heard, sender};

/// A far machine, and three on one LAN, which is 10.9.0.0/24.
fn site(net: &Net, cloud: &Cloud, snoops: bool) -> (Node, [Node; 3]) {
    let (far, lan) = (cloud.machine(), net.lan("lan", snoops));
    lan.attach((&cloud.node, "lan", "10.9.0.1/24"));
    let near = [2, 3, 4].map(|host| {
        let node = net.node(&format!("near{host}"));
        lan.attach((&node, "eth0", &format!("10.9.0.{host}/24")));
        node.ip("route add default via 10.9.0.1");
        node
    });
    (far, near)
}

#[test]
fn neighbours_hear_each_other_once_and_their_link_gets_nothing_from_afar() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let (far, [a, b, host]) = site(net, &cloud, false);
        let routers = [&far, &a, &b].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 2);
        assert_all_pairs(&[&far, &a, &b]);
        let (neighbor, member) = (sender(&b, GROUP), a.receiver("eth0", GROUP));
        assert_heard(&neighbor, &[&member]);
        neighbor.socket.send(b"").unwrap();
        member.expect(b"");
        neighbor.assert_delivery(&[&member], 1, 64);
        let wire = host.capture("eth0");
        assert_heard(&sender(&far, GROUP), &[&member]);
        let control = sender(&a, GROUP).send(64);
        wire.wait_for("a neighbour's datagram", |frame| frame.bytes.ends_with(&control));
        assert_eq!(wire.count(|frame| frame.bytes[0] == 1 && frame.is_udp()), 1);
    });
}

/// `flags` are those of the LAN's second router.
fn a_router_serves_the_whole_lan(flags: &str) {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let (far, [a, b, host]) = site(net, &cloud, true);
        let routers =
            [(&far, ""), (&a, "-i eth0"), (&b, flags)].map(|(node, flags)| cloud.join(node, flags));
        Router::wait_for_mesh(&routers, 2);
        match flags {
            "" => routers[2].wait_for_finding("239.1.1.1", "served_by_another", false),
            _ => routers[1].wait_for_agreement("eth0", &routers[2], "eth0"),
        }
        assert_all_pairs(&[&far, &a, &b]);
        assert_eq!(routers[2].dropped("ttl_expired"), 0);
        let members = [&a, &b, &host].map(|node| node.receiver("eth0", GROUP));
        assert_heard(&sender(&far, GROUP), &members.each_ref());
        let channel = far.source_receiver("eth0", CHANNEL, &[host.address("eth0")]);
        assert_heard(&host.sender("eth0", CHANNEL), &[&channel]);
        assert_heard(
            &host.sender("eth0", GROUP),
            &[&far.receiver("eth0", GROUP), &members[0], &members[1]],
        );
    });
}

#[test]
fn a_machine_leaves_its_programs_to_the_router_of_its_lan() {
    a_router_serves_the_whole_lan("");
}

#[test]
fn two_routers_of_one_lan_deliver_once() {
    a_router_serves_the_whole_lan("-i eth0");
}

/// Two machines of a mesh, and a host on the second one's link that has the first one's address.
fn with_a_double(net: &Net, cloud: &Cloud) -> ([Node; 3], [Router; 2]) {
    let (far, [near, _, double]) = site(net, cloud, false);
    double.ip("address add 10.1.0.2/32 dev eth0");
    near.sysctl("net.ipv4.conf.all.rp_filter", "0");
    let routers = [&far, &near].map(|node| cloud.join(node, ""));
    ([far, near, double], routers)
}

/// Has the double repeat the distant machine's frames, as a slow link would bring them.
struct SlowLink<'a>(Capture, &'a Node);

impl<'a> SlowLink<'a> {
    fn new(far: &Node, double: &'a Node) -> Self {
        far.disable_offloads("eth0");
        Self(far.capture("eth0"), double)
    }

    fn frame_of(&self, datagram: &[u8]) -> Vec<u8> {
        let is_it = |frame: &Frame| frame.bytes[0] == 1 && frame.bytes.ends_with(datagram);
        self.0.wait_for("the program's own copy", is_it).bytes
    }

    fn bring(&self, datagram: &[u8]) {
        self.1.inject("eth0", &self.frame_of(datagram));
    }
}

#[test]
fn a_neighbour_that_repeats_a_distant_senders_words_costs_it_nothing() {
    sandbox(|net| {
        let ([far, near, double], _routers) = with_a_double(net, &Cloud::new(net));
        let (member, sender) = (near.receiver("eth0", GROUP), sender(&far, GROUP));
        let link = SlowLink::new(&far, &double);
        assert_heard(&sender, &[&member]);
        let hello = sender.send(100);
        member.expect(&hello);
        // The same frame with another IP ID. A second socket might draw the same one by chance.
        let mut frame = link.frame_of(&hello);
        frame[18..20].iter_mut().for_each(|byte| *byte = !*byte);
        cbtd::wire::checksum::fill(&mut frame[14..34], 10);
        double.inject("eth0", &frame);
        member.expect(&hello);
        sender.assert_delivery(&[&member], 10, 100);
    });
}

#[test]
fn a_flow_is_not_left_to_a_link_that_brings_only_other_datagrams_from_its_address() {
    sandbox(|net| {
        let ([far, near, double], _routers) = with_a_double(net, &Cloud::new(net));
        let (member, sender) = (near.receiver("eth0", GROUP), sender(&far, GROUP));
        let link = SlowLink::new(&far, &double);
        let twin = double.run(|| UdpSocket::bind(sender.socket.local_addr().unwrap())).unwrap();
        assert_heard(&sender, &[&member]);
        let first = sender.send(100);
        member.expect(&first);
        link.bring(&first);
        member.expect(&first);
        wait_until("the mesh brings it again", || {
            twin.send_to(b"another", GROUP).unwrap();
            sender.send(100);
            std::iter::from_fn(|| member.recv(SILENCE)).any(|datagram| datagram.len() == 100)
        });
    });
}

#[test]
fn a_neighbour_with_a_distant_senders_address_does_not_silence_it() {
    sandbox(|net| {
        let ([far, near, double], _routers) = with_a_double(net, &Cloud::new(net));
        let (member, senders) = (
            near.receiver("eth0", GROUP),
            [sender(&far, GROUP), double.sender_at(far.address("eth0"), GROUP)],
        );
        assert_heard(&senders[0], &[&member]);
        for sender in senders.iter().cycle().take(6) {
            sender.assert_delivery(&[&member], 3, 100);
        }
    });
}

#[test]
fn a_flow_whose_link_is_slower_than_the_mesh_comes_twice_only_at_first() {
    sandbox(|net| {
        let ([far, near, double], _routers) = with_a_double(net, &Cloud::new(net));
        let (member, sender) = (near.receiver("eth0", GROUP), sender(&far, GROUP));
        let link = SlowLink::new(&far, &double);
        // The mesh still delivers the sender's other groups.
        let other = "239.1.1.2:5000";
        let (control, witness) = (crate::sender(&far, other), near.receiver("eth0", other));
        assert_heard(&control, &[&witness]);
        assert_heard(&sender, &[&member]);
        let first = sender.send(100);
        member.expect(&first);
        link.bring(&first);
        member.expect(&first);
        for pause in [0, 2500] {
            std::thread::sleep(std::time::Duration::from_millis(pause));
            let next = sender.send(100);
            control.assert_delivery_only(&[&witness], &[&member], 1, 64);
            link.bring(&next);
            member.expect(&next);
        }
        // Once the link brings it no more, the mesh does again.
        assert_heard(&sender, &[&member]);
    });
}

#[test]
fn a_flow_that_is_left_to_a_slow_link_does_not_silence_another_site_with_its_address() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let ([far, near, double], _routers) = with_a_double(net, &cloud);
        let other = cloud.machine();
        other.ip("address add 10.1.0.2/32 dev eth0 scope link");
        let _router =
            other.router_with(&format!("--peer 10.9.0.2 --key-file {}", cloud.key.display()));
        let (member, slow) = (near.receiver("eth0", GROUP), sender(&far, GROUP));
        let link = SlowLink::new(&far, &double);
        assert_heard(&slow, &[&member]);
        let distant = other.sender_at(far.address("eth0"), GROUP);
        assert_heard(&distant, &[&member]);
        let first = slow.send(100);
        member.expect(&first);
        for _ in 0..10 {
            link.bring(&first);
            member.expect(&first);
            distant.assert_delivery(&[&member], 3, 100);
        }
    });
}
