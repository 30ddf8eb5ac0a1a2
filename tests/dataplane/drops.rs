//! Nothing is dropped in silence.

use cbtd::forward::{Change, DropReason, DropSample};

use crate::GROUP;
use crate::rig::{CORE, IN, OUT, Path, SENDER, frame, group, group_frame, ip_packet, udp_packet};
use crate::support::{assert_silent_after, sandbox, wait_until};

#[test]
fn ttl_1_and_link_local_groups_stay_on_their_link_and_the_sender_is_named() {
    sandbox(|net| {
        for mut path in Path::both(net, 1500) {
            const LOCAL: &str = "224.0.0.251:5353";
            path.first.root(LOCAL, &[IN, OUT]);
            let [far, local] = [GROUP, LOCAL].map(|group| path.b.receiver("eth0", group));
            let drops = || path.first.count(IN, "dropped");
            path.a.sender("eth0", GROUP).with_ttl(1).assert_stopped(&[&far], drops);
            path.a.sender("eth0", LOCAL).assert_stopped(&[&local], drops);
            path.first.expect_count(IN, "dropped/ttl_expired", 5);
            path.first.expect_count(IN, "dropped/link_local", 5);
            let (reason, interface) = (DropReason::TtlExpired, Some(IN));
            let sample =
                DropSample { reason, interface, source: SENDER, group: group(GROUP), mac: None };
            assert_eq!(
                path.first.dataplane.poll_drop_sample().and_then(DropSample::only),
                Some(sample)
            );
            assert_eq!(
                path.first
                    .dataplane
                    .tree_counters(cbtd::types::TreeKey::Group(group(LOCAL)))
                    .dropped,
                5
            );
        }
    });
}

#[test]
fn every_damaged_header_is_counted_as_malformed() {
    sandbox(|net| {
        let path = Path::native(net, 1500);
        let (receiver, good) = (path.b.receiver("eth0", GROUP), udp_packet(GROUP, 1, &[7; 40]));
        let mut damaged = vec![good[..10].to_vec(), good[..20].to_vec(), good[..67].to_vec()];
        for (at, value) in [(0, 0x65), (0, 0x44), (3, 19), (2, 1)] {
            let mut packet = good.clone();
            packet[at] = value;
            cbtd::wire::checksum::fill(&mut packet[..20], 10);
            damaged.push(packet);
        }
        damaged.push([&good[..10], &[!good[10]], &good[11..]].concat());
        for packet in damaged.iter().chain([&good]) {
            path.a.inject("eth0", &group_frame(packet));
        }
        receiver.expect(&[7; 40]);
        assert_silent_after(&[&receiver], || path.first.expect_count(IN, "received", 9));
        path.first.expect_count(IN, "dropped/malformed", 8);
    });
}

#[test]
fn tagged_frames_unicast_and_our_own_frames_are_not_ours_to_count() {
    sandbox(|net| {
        let path = Path::native(net, 1500);
        let receiver = path.b.receiver("eth0", GROUP);
        let plain = group_frame(&udp_packet(GROUP, 1, b"tagged"));
        path.a.inject("eth0", &[&plain[..12], &[0x81, 0, 0, 7], &plain[12..]].concat());
        let mac = path.first.node.mac("in");
        path.a.inject("eth0", &frame(mac, &udp_packet("10.0.1.1:9", 1, b"unicast")));
        receiver.expect(&path.a.sender("eth0", GROUP).send(10));
        path.first.expect_count(IN, "received", 1);
        path.first.expect_count(OUT, "received", 0);
    });
}

#[test]
fn a_core_decapsulates_nothing_but_multicast_data_from_allowed_sources() {
    sandbox(|net| {
        let mut path = Path::encapsulated(net, 1500);
        let allowed = Change::EncapsulationSources(vec!["10.0.7.2/32".parse().unwrap()]);
        path.core.as_mut().unwrap().apply(allowed);
        let (core, capture) = (path.last(), path.b.capture("eth0"));
        let plain = net.node("neighbour");
        net.link((&plain, "eth0", "10.0.7.2/24"), (&core.node, "side", "10.0.7.1/24"));
        let inners = [
            udp_packet("10.0.2.2:5000", 1, b"unicast"),
            ip_packet(SENDER, group(GROUP).address(), 2, 1, &[0x16; 8]),
            udp_packet("224.0.0.251:5353", 1, b"link-local"),
            vec![0x45; 7],
            udp_packet(GROUP, 1, b"good"),
        ];
        for inner in inners {
            let outer = ip_packet(plain.address("eth0"), CORE, 4, 1, &inner);
            plain.inject("eth0", &frame(core.node.mac("side"), &outer));
        }
        path.a.sender("eth0", GROUP).send(10);
        core.expect_count(None, "dropped/not_allowed", 1);
        core.expect_count(None, "forwarded", 1);
        core.expect_count(None, "dropped/not_multicast", 2);
        core.expect_count(None, "dropped/link_local", 1);
        core.expect_count(None, "dropped/malformed", 1);
        assert_eq!(capture.frames().iter().filter(|frame| frame.ipv4().is_some()).count(), 1);
    });
}

#[test]
fn a_packet_that_comes_round_by_another_port_is_stopped() {
    sandbox(|net| {
        let path = Path::native(net, 1500);
        let mut packet = udp_packet(GROUP, 9, b"round");
        let (near, far) = (path.a.injector("eth0"), path.b.injector("eth0"));
        let first = group_frame(&packet);
        packet[8] -= 3;
        cbtd::wire::checksum::fill(&mut packet[..20], 10);
        // The guard's memory is short, and a busy machine may need several tries to beat it.
        wait_until("the guard acts", || {
            near.send(&first).unwrap();
            far.send(&group_frame(&packet)).unwrap();
            path.first.count(OUT, "dropped/looped") > 0
        });
    });
}

#[test]
fn copies_that_cannot_leave_are_counted_where_they_should_have() {
    sandbox(|net| {
        let [native, tunnelled] = Path::both(net, 1500);
        native.first.node.ip("link set out down");
        tunnelled.first.node.ip("route del default");
        for (path, way_out) in [(native, Some(OUT)), (tunnelled, None)] {
            path.a
                .sender("eth0", GROUP)
                .assert_stopped(&[], || path.first.count(way_out, "unsent"));
            path.first.expect_count(way_out, "unsent/send_failed", 5);
            path.first.expect_count(way_out, "sent", 0);
        }
    });
}

#[test]
fn a_stream_of_drops_gives_few_notices() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let (sender, start) = (path.a.sender("eth0", "239.9.9.9:5000"), std::time::Instant::now());
        (0..1000).for_each(|_| drop(sender.send(10)));
        path.first.expect_count(IN, "dropped/no_core", 1000);
        let drop_samples =
            std::iter::from_fn(|| path.first.dataplane.poll_drop_sample()).count() as u128;
        assert!(
            (1..=2 + start.elapsed().as_millis() / 200).contains(&drop_samples),
            "{drop_samples}"
        );
        assert_eq!(
            path.first
                .dataplane
                .tree_counters(cbtd::types::TreeKey::Group(group("239.9.9.9:5000")))
                .dropped,
            0
        );
    });
}
