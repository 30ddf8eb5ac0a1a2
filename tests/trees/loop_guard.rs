//! The loop guard: it stops what comes back, and nothing else, whatever a sender does with IP IDs.

use std::net::Ipv4Addr;

use cbtd::wire::checksum;
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};

use crate::GROUP;
use crate::support::shapes::ALL;
use crate::support::{Net, Node, Receiver, Router, Sender, sandbox};

/// ```text
/// a --+-- r --+-- b      Two bridges, with a member on each.
/// ```
struct TwoLans {
    router: Router,
    a: Node,
    /// On `a` and `b`.
    members: [Receiver; 2],
    /// On `a` and `b`. Their datagrams show that the router has read all before them.
    controls: [Sender; 2],
}

impl TwoLans {
    /// With `hairpin`, both bridges hand the router's frames back to it.
    fn new(net: &Net, hairpin: &str) -> Self {
        let router = net.router("r", ALL);
        router.node.become_core();
        let [a, b] = [1, 2].map(|n| {
            let lan = net.lan(&format!("lan{n}"), false);
            let port = lan.attach((&router.node, &format!("eth{n}"), &format!("10.0.{n}.1/24")));
            lan.node.ip(&format!("link set {port} type bridge_slave hairpin {hairpin}"));
            net.host_on(&lan, ["a", "b"][n - 1], &format!("10.0.{n}.10/24"))
        });
        router.wait_for_elections(&["eth1", "eth2"]);
        let members = [&a, &b].map(|host| host.receiver("eth0", GROUP));
        let controls = [&a, &b].map(|host| host.sender("eth0", GROUP));
        controls[0].wait_for_path(&[&members[1]]);
        controls[1].wait_for_path(&[&members[0]]);
        Self { router, a, members, controls }
    }

    /// What `send` sends from `a` in one burst must reach `b` once, and never come back.
    #[track_caller]
    fn assert_once(&self, send: impl FnOnce() -> Vec<Vec<u8>>) {
        self.router.signal(Signal::SIGSTOP);
        let mut sent = send();
        self.router.signal(Signal::SIGCONT);
        let [at_a, at_b] = &self.members;
        let next = |_| at_b.recv(crate::support::PATIENCE).expect("a datagram was lost");
        let mut got: Vec<_> = sent.iter().map(next).collect();
        at_b.assert_nothing_before(&self.controls[0]);
        at_a.assert_nothing_before(&self.controls[1]);
        sent.sort();
        got.sort();
        assert!(got == sent, "other datagrams arrived than were sent");
    }

    /// Sends from `a` as if through the neighbour with this number, and returns the payload.
    fn inject(&self, neighbor: u8, ttl: u8, id: u16, payload: Vec<u8>) -> Vec<u8> {
        let mut ip = [0x45, 0, 0, 0, 0, 0, 0x40, 0, ttl, 17, 0, 0, 10, 0, 1, 77, 239, 1, 1, 1];
        ip[2..4].copy_from_slice(&(28 + payload.len() as u16).to_be_bytes());
        ip[4..6].copy_from_slice(&id.to_be_bytes());
        checksum::fill(&mut ip, 10);
        let length = (8 + payload.len() as u16).to_be_bytes();
        let mut udp = [&[0, 9][..], &5000u16.to_be_bytes(), &length, &[0, 0], &payload].concat();
        let ends = [Ipv4Addr::new(10, 0, 1, 77), Ipv4Addr::new(239, 1, 1, 1)];
        let sum = pnet::util::ipv4_checksum(&udp, 3, &[], &ends[0], &ends[1], UDP);
        udp[6..8].copy_from_slice(&sum.to_be_bytes());
        let ethernet = [1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, neighbor, 8, 0];
        self.a.inject("eth0", &[&ethernet[..], &ip, &udp].concat());
        payload
    }
}

const UDP: pnet::packet::ip::IpNextHeaderProtocol = pnet::packet::ip::IpNextHeaderProtocols::Udp;

/// Four sockets of `a`, each with IP IDs of its own.
fn sockets(lans: &TwoLans) -> [Sender; 4] {
    [(); 4].map(|()| lans.a.sender("eth0", GROUP))
}

/// Payloads that differ in the middle only.
fn numbered(number: u8) -> Vec<u8> {
    [&[0; 150][..], &[number], &[0; 150]].concat()
}

#[test]
fn hairpin_ports_double_nothing_from_several_sockets() {
    sandbox(|net| {
        let lans = TwoLans::new(net, "on");
        for _ in 0..3 {
            let sockets = sockets(&lans);
            lans.assert_once(|| (0..48).map(|n| sockets[n % 4].send(100)).collect());
        }
    });
}

#[test]
fn hairpin_ports_double_nothing_with_constant_or_falling_ids() {
    sandbox(|net| {
        let lans = TwoLans::new(net, "on");
        let falling = |n| 60_000 - 1000 * u16::from(n);
        lans.assert_once(|| (0..50).map(|n| lans.inject(1, 32, falling(n), numbered(n))).collect());
        lans.assert_once(|| (0..50).map(|n| lans.inject(1, 32, 9, numbered(n))).collect());
        for _ in 0..2 {
            lans.assert_once(|| (0..50).map(|_| lans.inject(1, 32, 5, numbered(0))).collect());
        }
    });
}

#[test]
fn hairpin_ports_double_no_gso_frames() {
    sandbox(|net| {
        let lans = TwoLans::new(net, "on");
        let sockets = sockets(&lans);
        let frame = |sender: &Sender| {
            setsockopt(&sender.socket, sockopt::UdpGsoSegment, &200).unwrap();
            let datagrams: Vec<_> = (0..5).map(|_| sender.datagram(200)).collect();
            sender.socket.send(&datagrams.concat()).unwrap();
            datagrams
        };
        lans.assert_once(|| sockets.iter().cycle().take(8).flat_map(frame).collect());
        // Now they come back as single datagrams, with finished checksums.
        lans.router.node.disable_offloads("eth2");
        lans.assert_once(|| sockets.iter().cycle().take(8).flat_map(frame).collect());
    });
}

/// The old parent has sent some datagrams one by one, and the new one merges them with others.
#[test]
fn of_a_gso_frame_only_what_has_not_come_by_another_path_goes_on() {
    sandbox(|net| {
        let lans = TwoLans::new(net, "off");
        let (sender, link) = (lans.a.sender("eth0", GROUP), lans.a.capture("eth0"));
        setsockopt(&sender.socket, sockopt::UdpGsoSegment, &200).unwrap();
        for twins in [&[0][..], &[5], &[1, 3], &[0, 1, 2, 3, 4, 5]] {
            lans.assert_once(|| {
                link.clear();
                let first = sender.send(200);
                let model = link.wait_for("it", |frame| frame.bytes.ends_with(&first)).bytes;
                let datagrams = [200; 6].map(|size| sender.datagram(size));
                for &n in twins {
                    // Another MAC, the ID that it will have in the frame, and no UDP checksum.
                    let mut frame = [&model[..42], &datagrams[n]].concat();
                    let id = u16::from_be_bytes([model[18], model[19]]).wrapping_add(1 + n as u16);
                    frame[11] ^= 1;
                    frame[18..20].copy_from_slice(&id.to_be_bytes());
                    frame[40..42].fill(0);
                    checksum::fill(&mut frame[14..34], 10);
                    // One with ID 0 is not known again.
                    if id != 0 {
                        lans.a.inject("eth0", &frame);
                    }
                }
                sender.socket.send(&datagrams.concat()).unwrap();
                [first].into_iter().chain(datagrams).collect()
            });
        }
    });
}

#[test]
fn hairpin_ports_double_no_fragments_of_the_routers_own() {
    sandbox(|net| {
        let lans = TwoLans::new(net, "on");
        lans.router.node.ip("link set eth2 mtu 1000");
        lans.router.wait_for_row("interfaces", "name", "eth2", serde_json::json!({"mtu": 1000}));
        let (sockets, link) = (sockets(&lans), lans.a.capture("eth0"));
        lans.assert_once(|| (0..12).map(|n| sockets[n % 4].send(3000)).collect());
        assert_eq!(link.count(|frame| frame.is_udp() && !frame.outgoing), 1, "only the control");
    });
}

#[test]
fn a_stream_that_takes_ever_longer_paths_loses_nothing_whatever_its_ids() {
    sandbox(|net| {
        let lans = TwoLans::new(net, "off");
        let ids: [fn(u8) -> u16; 3] =
            [|_| 0, |n| 1000 - u16::from(n), |n| u16::from(n % 2) * 40_000 + u16::from(n)];
        for id in ids {
            let send = |n| lans.inject(n / 3, 60 - n / 3, id(n), numbered(n));
            lans.assert_once(|| (0..30).map(send).collect());
        }
    });
}
