//! A sender that uses `UDP_SEGMENT` behind a veth, where packet sockets cannot take its frames.

use nix::sys::socket::{setsockopt, sockopt};

use crate::GROUP;
use crate::boot::{OLD, OLD_AS_ROOT};
use crate::support::shapes::ALL;
use crate::support::{Net, finish, wait_until};

/// Its frames are refused by name, and the cure works. Only a receive ring can be upset by them,
/// so without one a stream beside it loses nothing.
fn udp_segment_is_refused(net: &Net, has_ring: bool) {
    let router = net.router("r", ALL);
    router.node.become_core();
    let (h1, h2) = (net.host_behind(&router, 1), net.node("h2"));
    net.link((&router.node, "eth2", "10.0.2.1/24"), (&h2, "eth0", "10.0.2.2/24"));
    let (plain, member) = (h1.sender("eth0", GROUP), h2.receiver("eth0", GROUP));
    plain.wait_for_path(&[&member]);
    let segmenting = h1.sender("eth0", GROUP);
    setsockopt(&segmenting.socket, sockopt::UdpGsoSegment, &100).unwrap();
    for size in [5000, 300] {
        segmenting.send(size);
        if has_ring {
            plain.wait_for_path(&[&member]);
        }
        plain.assert_delivery(&[&member], 10, 100);
    }
    wait_until("both frames are counted", || {
        router.sum_counters(|row| row["reason"] == "unsupported_offload") == 2
    });
    if !has_ring {
        wait_until("they are logged", || router.log().contains("unsupported_offload"));
        let log = router.log();
        assert!(!log.contains("stuck"), "{log}");
    }

    wait_until("explain has the cure", || {
        let said = router.cbtd(&["explain", "239.1.1.1", "--json"]).stdout;
        String::from_utf8(said).unwrap().contains("ethtool -K DEVICE tx-udp-segmentation off")
    });
    finish(h1.command("ethtool").args(["-K", "eth0", "tx-udp-segmentation", "off"])).success();
    segmenting.send(5000).chunks(100).for_each(|datagram| member.expect(datagram));
}

#[test]
#[ignore = "boots a guest"]
fn udp_segment_is_refused_and_costs_other_streams_nothing() {
    OLD_AS_ROOT.test(|net| udp_segment_is_refused(net, false));
}

#[test]
#[ignore = "boots a guest"]
fn udp_segment_is_refused_in_a_container_and_other_streams_go_on() {
    OLD.test(|net| udp_segment_is_refused(net, true));
}
