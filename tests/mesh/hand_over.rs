//! Programs get the same by the TAP device as by the raw socket.

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;

use nix::net::if_::if_nametoindex;
use nix::sys::signal::Signal;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};

use crate::support::{CBTD, Cloud, Node, PATIENCE, Receiver, Router, sandbox};
use crate::{GROUP, settle};

/// The next datagram, with its source and the index of its interface.
fn next(receiver: &Receiver) -> (Vec<u8>, String, u32) {
    let (mut buffer, mut control) = (vec![0; 1 << 16], nix::cmsg_space!([u8; 64]));
    let mut parts = [IoSliceMut::new(&mut buffer)];
    let fd = receiver.socket.as_raw_fd();
    let message =
        recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut control), MsgFlags::empty()).unwrap();
    let index = message.cmsgs().unwrap().find_map(|info| match info {
        ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_ifindex.cast_unsigned()),
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_ifindex),
        _ => None,
    });
    let (length, source) = (message.bytes, message.address.unwrap().to_string());
    (buffer[..length].to_vec(), source, index.unwrap())
}

fn frames_through_tap(node: &Node) -> u64 {
    let links: serde_json::Value =
        serde_json::from_str(&node.ip("-json -statistics link")).unwrap();
    let taps = links
        .as_array()
        .unwrap()
        .iter()
        .filter(|link| link["ifname"].as_str().unwrap().starts_with("cbtd-rx"));
    taps.map(|link| link["stats64"]["rx"]["packets"].as_u64().unwrap()).sum()
}

/// Sends runs, single datagrams and fragments in both families. Returns whether the TAP device took any.
fn assert_same_delivery(cloud: &Cloud, [a, b]: [&Node; 2], routers: &[Router; 2]) -> bool {
    let (wire, before, group6) =
        (cloud.node.capture("to2"), frames_through_tap(b), "[ff05::7]:5000");
    let flows = [
        (a.sender("eth0", GROUP), b.receiver("eth0", GROUP)),
        (a.sender6("eth0", group6), b.receiver6("eth0", group6, &[])),
    ];
    setsockopt(&flows[0].1.socket, sockopt::Ipv4PacketInfo, &true).unwrap();
    setsockopt(&flows[1].1.socket, sockopt::Ipv6RecvPacketInfo, &true).unwrap();
    let index = b.run(|| if_nametoindex("eth0")).unwrap();
    for (sender, receiver) in &flows {
        settle(sender, &[receiver]);
        sender.assert_delivery(&[receiver], 1, 64);
        receiver.socket.set_read_timeout(Some(PATIENCE)).unwrap();
        // What waits for the router leaves it in runs.
        routers[0].signal(Signal::SIGSTOP);
        let sizes = [[300; 12], [1, 1316, 1316, 1316, 9, 5000, 60, 60, 0, 1400, 1400, 7]];
        let sent = Vec::from_iter(sizes.as_flattened().iter().map(|size| sender.send(*size)));
        routers[0].signal(Signal::SIGCONT);
        let source = sender.socket.local_addr().unwrap().to_string();
        sent.into_iter()
            .for_each(|datagram| assert_eq!(next(receiver), (datagram, source.clone(), index)));
    }
    let is_to_port_5000 =
        |bytes: &[u8]| [36, 56].iter().any(|at| bytes.get(*at..at + 2) == Some(&[0x13, 0x88]));
    let is_foreign = |bytes: &[u8]| {
        bytes[0] & 1 == 1 || bytes[..6] != b.mac("eth0") && bytes[6..12] != b.mac("eth0")
    };
    assert_eq!(wire.count(|frame| is_to_port_5000(&frame.bytes) && is_foreign(&frame.bytes)), 0);
    assert_eq!(wire.count(|frame| frame.bytes[6..12] == *b"\x03cbtd\0"), 0);
    frames_through_tap(b) > before
}

#[test]
fn by_the_tap_device_no_macvlan_of_the_programs_device_gets_a_copy() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        b.batch("link add link eth0 name side up type macvlan mode bridge\naddress add 10.77.0.2/24 dev side");
        let (_beside, side) = (b.receiver("side", GROUP), b.capture("side"));
        let routers = [&a, &b].map(|node| cloud.join(node, "--ipv6"));
        Router::wait_for_mesh(&routers, 1);
        assert!(assert_same_delivery(&cloud, [&a, &b], &routers));
        assert_eq!(side.count(|frame| frame.is_udp()), 0);
    });
}

#[test]
fn a_source_that_the_kernel_would_refuse_there_takes_the_raw_socket() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let ([a, b], other) = (cloud.machines(), net.node("other"));
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        a.ip("address add 192.168.7.2/24 dev eth0");
        net.link((&b, "eth1", "192.168.7.9/24"), (&other, "eth0", ""));
        let (receiver, routed) = (b.receiver("eth0", GROUP), a.sender("eth0", GROUP));
        let elsewhere = a.sender_at([192, 168, 7, 2].into(), GROUP);
        for (sender, takes_tap) in [(&routed, true), (&elsewhere, false)] {
            settle(sender, &[&receiver]);
            sender.assert_delivery(&[&receiver], 1, 64);
            let before = frames_through_tap(&b);
            sender.assert_delivery(&[&receiver], 40, 500);
            assert_eq!(frames_through_tap(&b) > before, takes_tap);
        }
    });
}

#[test]
#[ignore = "needs setpriv"]
fn without_cap_net_admin_the_raw_socket_gives_the_same() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let ([a, b], script) = (cloud.machines(), net.folder().join("unprivileged"));
        let text = format!(
            "#!/bin/sh\nexec setpriv --bounding-set=-net_admin --inh-caps=-all {CBTD} \"$@\"\n"
        );
        std::fs::write(&script, text).unwrap();
        std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
        let flags = format!("--peer 10.1.0.2 --key-file {} --ipv6", cloud.key.display());
        let routers = [cloud.join(&a, "--ipv6"), b.router_from_with(&script, &flags)];
        Router::wait_for_mesh(&routers, 1);
        assert!(!assert_same_delivery(&cloud, [&a, &b], &routers));
    });
}
