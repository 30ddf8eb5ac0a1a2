//! IGMP and CBT, in and out.

use std::net::Ipv4Addr;

use cbtd::dataplane::{ControlPacket, Outgoing};

use crate::GROUP;
use crate::rig::{IN, OUT, Path, Plane, SENDER, frame, ip_packet};
use crate::support::{sandbox, wait_until};

const ROUTER: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);
const ALL_CBT_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 15);
const ALL_CBT_MAC: [u8; 6] = [1, 0, 0x5e, 0, 0, 15];

pub fn next_control(plane: &mut Plane) -> ControlPacket {
    let mut packet = None;
    wait_until("a control packet arrives", || {
        packet = plane.dataplane.poll_control();
        packet.is_some()
    });
    packet.unwrap()
}

#[test]
fn a_hosts_report_reaches_the_control_thread_and_is_not_forwarded() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        // A version 2 report is addressed to the group, which has a tree.
        path.b.sysctl("net.ipv4.conf.eth0.force_igmp_version", "2");
        let _receiver = path.b.receiver("eth0", GROUP);
        let report = next_control(&mut path.first);
        assert_eq!((report.interface, report.sender_mac), (OUT, Some(path.b.mac("eth0"))));
        assert_eq!((report.packet[9], report.packet[24]), (2, 0x16));
        path.first.expect_count(OUT, "received", 0);
    });
}

#[test]
fn cbt_is_taken_if_multicast_or_for_our_mac_and_draws_no_icmp() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let capture = path.a.capture("eth0");
        let [stray, unicast] = [1, 2].map(|id| ip_packet(SENDER, ROUTER, 7, id, b"join"));
        let multicast = ip_packet(SENDER, ALL_CBT_ROUTERS, 7, 3, b"hello");
        path.a.inject("eth0", &frame([2, 9, 9, 9, 9, 9], &stray));
        path.a.inject("eth0", &frame(path.first.node.mac("in"), &unicast));
        path.a.inject("eth0", &frame(ALL_CBT_MAC, &multicast));
        assert_eq!(next_control(&mut path.first).packet, unicast);
        assert_eq!(next_control(&mut path.first).packet, multicast);
        assert!(capture.frames().iter().all(|frame| frame.outgoing));
    });
}

#[test]
fn control_leaves_by_group_by_mac_or_by_route() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let (capture, host, given) = (path.a.capture("eth0"), path.a.mac("eth0"), [2; 6]);
        let cases = [
            (ALL_CBT_ROUTERS, Some(IN), None, ALL_CBT_MAC),
            (SENDER, Some(IN), Some(given), given),
            (SENDER, Some(IN), None, host),
            (SENDER, None, None, host),
        ];
        for (id, (to, interface, mac, expected)) in (1..).zip(cases) {
            let packet = ip_packet(ROUTER, to, 7, id, b"cbt");
            path.first.dataplane.send_control(&[Outgoing {
                interface,
                mac,
                packet: packet.clone(),
            }]);
            let frame = capture.wait_for("the packet", |frame| frame.ipv4() == Some(&packet));
            assert_eq!(frame.bytes[..6], expected);
        }
        path.first.expect_count(IN, "control_sent", 3);
        let packet = ip_packet(ROUTER, Ipv4Addr::new(10, 7, 7, 7), 7, 1, b"no route");
        path.first.dataplane.send_control(&[Outgoing { interface: None, mac: None, packet }]);
        path.first.expect_count(None, "control_dropped/send_failed", 1);
    });
}
