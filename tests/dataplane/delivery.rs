//! Checksums and MTUs, natively and in IP-in-IP.

use cbtd::dataplane::PortSpec;
use cbtd::forward::{Branch, Change, DropReason, Entry, SourceFilter};
use cbtd::types::{Channel, TreeKey};
use nix::sys::socket::{setsockopt, sockopt};

use crate::GROUP;
use crate::rig::{IN, OUT, Path, Plane, SENDER, group, group_frame, udp_packet};
use crate::support::{Sender, assert_silent_after, sandbox, wait_until};

/// A sender whose packets have DF set or clear.
fn sender(path: &Path, dont_fragment: bool) -> Sender {
    path.a.sysctl("net.ipv4.ip_no_pmtu_disc", if dont_fragment { "0" } else { "1" });
    path.a.sender("eth0", GROUP)
}

#[test]
fn the_first_datagram_arrives_one_hop_older_and_from_the_routers_mac() {
    sandbox(|net| {
        for (path, ttl) in Path::both(net, 1500).iter().zip([31, 30]) {
            let (receiver, capture) = (path.b.receiver("eth0", GROUP), path.b.capture("eth0"));
            receiver.expect(&path.a.sender("eth0", GROUP).send(100));
            let frame = capture.wait_for("the datagram", |frame| frame.protocol() == Some(17));
            assert_eq!(frame.bytes[..6], [1, 0, 0x5e, 1, 1, 1]);
            assert_eq!(frame.bytes[6..12], path.last().node.mac("out"));
            assert_eq!(frame.ipv4().unwrap()[8], ttl);
        }
    });
}

#[test]
fn senders_with_and_without_offloads_reach_an_ordinary_socket() {
    sandbox(|net| {
        for path in Path::both(net, 1500) {
            // So that the receiver's kernel really verifies each checksum.
            path.last().node.disable_offloads("out");
            let (receiver, sender) = (path.b.receiver("eth0", GROUP), sender(&path, true));
            sender.assert_delivery(&[&receiver], 200, 101);
            path.a.disable_offloads("eth0");
            sender.assert_delivery(&[&receiver], 200, 1472);
            path.first.expect_count(IN, "forwarded", 400);
            path.first.expect_count(IN, "forwarded_bytes", 200 * (129 + 1500));
        }
    });
}

#[test]
fn a_sender_that_uses_udp_segment_is_delivered_and_counted_by_datagram() {
    sandbox(|net| {
        for path in Path::both(net, 1500) {
            let (receiver, sender) = (path.b.receiver("eth0", GROUP), sender(&path, true));
            for (segment, total) in [(1400, 60_001), (10, 95), (1000, 2000)] {
                setsockopt(&sender.socket, sockopt::UdpGsoSegment, &segment).unwrap();
                sender.send(total).chunks(segment as usize).for_each(|part| receiver.expect(part));
            }
            path.first.expect_count(IN, "received", 43 + 10 + 2);
            path.last().expect_count(OUT, "sent", 43 + 10 + 2);
        }
    });
}

#[test]
fn a_port_that_may_not_coalesce_sends_only_finished_packets() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        path.first.set_port(OUT, PortSpec { coalesce: false, ..path.first.spec("out") });
        let (capture, sender) = (path.b.capture("eth0"), sender(&path, true));
        setsockopt(&sender.socket, sockopt::UdpGsoSegment, &1000).unwrap();
        sender.send(9500);
        sender.send(7);
        path.first.expect_count(OUT, "sent_frames", 11);
        wait_until("all are captured", || capture.frames().len() == 11);
        for frame in capture.frames() {
            let datagram = pnet::packet::udp::UdpPacket::new(frame.payload().unwrap()).unwrap();
            let (from, to) = (sender.address, group(GROUP).address());
            assert_eq!(
                datagram.get_checksum(),
                pnet::packet::udp::ipv4_checksum(&datagram, &from, &to)
            );
        }
    });
}

#[test]
fn a_datagram_without_a_checksum_keeps_none_and_sheds_its_padding() {
    sandbox(|net| {
        for path in Path::both(net, 1500) {
            let (receiver, capture) = (path.b.receiver("eth0", GROUP), path.b.capture("eth0"));
            let mut packet = udp_packet(GROUP, 1, b"hi");
            packet[26..28].fill(0);
            packet.resize(46, 0xaa);
            path.a.inject("eth0", &group_frame(&packet));
            receiver.expect(b"hi");
            let frame = capture.wait_for("the datagram", |frame| frame.protocol() == Some(17));
            assert_eq!(frame.bytes[14 + 26..], *b"\0\0hi");
        }
    });
}

#[test]
fn full_size_packets_cross_ip_in_ip_whatever_their_df() {
    sandbox(|net| {
        let path = Path::encapsulated(net, 1500);
        let (receiver, capture) = (path.b.receiver("eth0", GROUP), path.first.node.capture("up"));
        for dont_fragment in [true, false] {
            let sender = sender(&path, dont_fragment);
            for inner in [1476, 1477, 1500] {
                receiver.expect(&sender.send(inner - 28));
            }
        }
        let outer: Vec<_> = capture.frames().into_iter().filter(|f| f.ipv4().is_some()).collect();
        assert_eq!(outer.len(), 2 * (1 + 2 + 2));
        for frame in outer {
            assert_eq!(frame.protocol(), Some(4), "no ICMP comes back");
            assert_eq!(frame.ipv4().unwrap()[6] & 0x40, 0, "the outer DF is clear");
        }
    });
}

#[test]
fn a_fragmented_datagram_is_reassembled_by_its_receiver() {
    sandbox(|net| {
        for path in Path::both(net, 1500) {
            sender(&path, false).assert_delivery(&[&path.b.receiver("eth0", GROUP)], 20, 8192);
        }
    });
}

#[test]
fn a_jumbo_packet_is_fragmented_unless_df_forbids_it() {
    sandbox(|net| {
        for path in Path::both(net, 9500) {
            let receiver = path.b.receiver("eth0", GROUP);
            let willing = sender(&path, false);
            receiver.expect(&willing.send(9472));
            // The sender's own fragments are cut again.
            receiver.expect(&willing.send(30_000));
            setsockopt(&willing.socket, sockopt::UdpGsoSegment, &4000).unwrap();
            willing.send(9000).chunks(4000).for_each(|part| receiver.expect(part));

            sender(&path, true).send(9472);
            let arrival = path.core.is_none().then_some(IN);
            path.last().expect_count(arrival, "dropped/too_big", 1);
            assert_silent_after(&[&receiver], || {
                path.last().expect_count(OUT, "unsent/too_big", 1);
            });
            let mut last = path.core.unwrap_or(path.first);
            assert_eq!(last.dataplane.poll_drop_sample().unwrap().reason, DropReason::TooBig);
        }
    });
}

#[test]
fn a_channel_has_counters_of_its_own() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let tree = TreeKey::Channel(Channel { source: SENDER, group: group(GROUP) });
        let branches = [Branch { interface: OUT, filter: SourceFilter::Any }].into();
        let entry = Entry { branches, upstream: Some(IN), ..Entry::default() };
        path.first.apply(Change::SsmRanges(vec!["239.0.0.0/8".parse().unwrap()]));
        path.first.apply(Change::Tree(tree, Some(entry.into())));
        path.a.sender("eth0", GROUP).assert_delivery(&[&path.b.receiver("eth0", GROUP)], 7, 10);
        path.first.expect_count(IN, "forwarded", 7);
        assert_eq!(path.first.dataplane.tree_counters(tree).packets, 7);
    });
}

#[test]
fn several_shards_keep_each_group_in_order_in_both_directions() {
    sandbox(|net| {
        let Path { a, b, first, .. } = Path::native(net, 1500);
        let node = first.node.clone();
        drop(first);
        let mut plane = Plane::start(&node, 3);
        plane.serve(IN, "in");
        plane.serve(OUT, "out");
        let groups: Vec<_> = (1..=6).map(|n| format!("239.1.2.{n}:5000")).collect();
        groups.iter().for_each(|group| plane.root(group, &[IN, OUT]));
        std::thread::scope(|scope| {
            for (index, group) in groups.iter().enumerate() {
                let (from, to) = if index % 2 == 0 { (&a, &b) } else { (&b, &a) };
                let (sender, receiver) = (from.sender("eth0", group), to.receiver("eth0", group));
                scope.spawn(move || sender.assert_delivery(&[&receiver], 3000, 200));
            }
        });
        plane.expect_count(IN, "forwarded", 9000);
        plane.expect_count(OUT, "forwarded", 9000);
        for address in &groups {
            let counts = plane.dataplane.tree_counters(cbtd::types::TreeKey::Group(group(address)));
            assert_eq!((counts.packets, counts.bytes, counts.dropped), (3000, 3000 * 228, 0));
        }
    });
}
