//! A port of the test's own making. It decides what a batch holds, and can hold a shard up.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use cbtd::dataplane::{
    Features, Frame, Intake, NextHop, Offload, Outgoing, PortRoute, Reader, Received, Writer,
};
use cbtd::forward::Change;
use cbtd::types::IfId;
use crossbeam::channel::{Receiver, Sender, unbounded};
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::GROUP;
use crate::control::next_control;
use crate::rig::{CORE, IN, OUT, Path, Plane, SENDER, frame, group_frame, ip_packet, udp_packet};
use crate::support::{PATIENCE, assert_silent_after, finish, sandbox, wait_until};

const WIRE: IfId = IfId(2);
const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 9);

struct WireWriter {
    sent: Sender<(Option<NextHop>, Vec<u8>)>,
    /// While the test holds this, a shard that transmits here is stuck.
    gate: Arc<Mutex<()>>,
}

impl Writer for WireWriter {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        assert!(frames[0].offload.is_finished());
        self.sent.send((None, frames[0].packet.to_vec())).map_err(io::Error::other)?;
        drop(self.gate.lock());
        Ok(1)
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        self.sent.send((Some(to), packet.to_vec())).map_err(io::Error::other)
    }
}

struct WireReader(Receiver<io::Result<Vec<Vec<u8>>>>);

impl Reader for WireReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let batch = self.0.try_recv().unwrap_or(Ok(Vec::new()))?;
        let (packets, offload) = (batch.iter().map(Vec::as_slice), Offload::default());
        intake.take_ipip(packets.clone().filter(|packet| packet[9] == 4));
        intake.accept(packets.map(|packet| Received { packet, sender: None, offload }));
        Ok(batch.len())
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        SmallVec::new()
    }

    fn max_sleep(&self) -> Option<Duration> {
        Some(Duration::from_millis(2))
    }
}

/// The far end of the port.
struct Wire {
    batches: Sender<io::Result<Vec<Vec<u8>>>>,
    sent: Receiver<(Option<NextHop>, Vec<u8>)>,
    gate: Arc<Mutex<()>>,
}

impl Wire {
    fn attach(plane: &mut Plane) -> Self {
        let ((batches, incoming), (outgoing, sent)) = (unbounded(), unbounded());
        let gate = Arc::<Mutex<()>>::default();
        let link = Arc::new(WireWriter { sent: outgoing, gate: Arc::clone(&gate) });
        let (features, reader) =
            (Features { mtu: 1000, offloads: false, long_frames: false }, WireReader(incoming));
        plane.dataplane.attach(WIRE, "wire", features, link, Box::new(reader)).unwrap();
        plane.designate(WIRE, ADDRESS);
        Self { batches, sent, gate }
    }

    fn hand_in(&self, batch: Vec<Vec<u8>>) {
        self.batches.send(Ok(batch)).unwrap();
    }

    fn next(&self) -> (Option<NextHop>, Vec<u8>) {
        self.sent.recv_timeout(PATIENCE).expect("the port sends")
    }
}

#[test]
fn an_attached_port_feeds_the_same_shards_queues_and_counters() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let wire = Wire::attach(&mut path.first);
        path.first.root(GROUP, &[OUT, WIRE]);
        let hello = ip_packet(SENDER, ADDRESS, 7, 1, b"hello");
        wire.hand_in(vec![hello.clone()]);
        assert_eq!(next_control(&mut path.first).packet, hello);

        let receiver = path.b.receiver("eth0", GROUP);
        wire.hand_in(vec![udp_packet(GROUP, 1, b"native")]);
        receiver.expect(b"native");
        path.first.apply(Change::LocalAddresses(vec![ADDRESS]));
        wire.hand_in(vec![ip_packet(SENDER, ADDRESS, 4, 1, &udp_packet(GROUP, 2, b"inside"))]);
        receiver.expect(b"inside");
        assert!(wire.next().1.ends_with(b"inside"));
        path.first.expect_count(WIRE, "received", 1);
        path.first.expect_count(WIRE, "sent", 1);

        wire.batches.send(Err(io::Error::other("cut"))).unwrap();
        wait_until("the failure is reported", || path.first.dataplane.failure().is_some());
        assert!(path.first.dataplane.failure().unwrap().ends_with("rx-wire failed: cut"));
    });
}

#[test]
fn unicast_follows_a_route_over_an_attached_port() {
    sandbox(|net| {
        let mut path = Path::encapsulated(net, 1500);
        let (wire, via) = (Wire::attach(&mut path.first), IpAddr::from([10, 0, 1, 10]));
        let route = PortRoute {
            prefix: IpAddr::V4(CORE).into(),
            interface: WIRE,
            via: Some(via),
            source: ADDRESS.into(),
        };
        path.first.dataplane.set_routes(vec![route]);
        let packet = ip_packet(ADDRESS, CORE, 7, 1, b"cbt");
        let outgoing = Outgoing { interface: None, mac: None, packet: packet.clone() };
        path.first.dataplane.send_control(&[outgoing]);
        assert_eq!(wire.next(), (Some(NextHop::Address(via)), packet));

        // The core's kernel judges the outer fragments that we built.
        let (core, courier) = (&path.last().node.clone(), net.node("courier"));
        net.link((&courier, "eth0", ""), (core, "side", "10.0.7.1/24"));
        path.core.as_mut().unwrap().serve(WIRE, "side");
        let receiver = path.b.receiver("eth0", GROUP);
        let datagram = path.a.sender("eth0", GROUP).send(1472);
        for (to, piece) in [wire.next(), wire.next()] {
            assert!(to == Some(NextHop::Address(via)) && piece.len() <= 1000);
            courier.inject("eth0", &frame(core.mac("side"), &piece));
        }
        receiver.expect(&datagram);
    });
}

#[test]
fn the_kernel_gives_back_the_datagrams_that_were_merged() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let wire = Wire::attach(&mut path.first);
        let flows = ["239.1.1.1:5000", "239.1.1.1:5001", "239.1.1.2:5000"];
        flows.iter().for_each(|flow| path.first.root(flow, &[OUT, WIRE]));
        let receivers = flows.map(|flow| path.b.receiver("eth0", flow));
        let mut rng = fastrand::Rng::with_seed(4);
        for round in 0..60 {
            if round == 30 {
                path.first.node.disable_offloads("out");
            }
            let (mut batch, mut intact, mut ids) = (Vec::new(), Vec::new(), [65_530_u16; 3]);
            let usual = rng.usize(1..=1472);
            for _ in 0..100 {
                let flow = rng.usize(..3);
                let mut payload =
                    vec![0; if rng.u8(..10) == 0 { rng.usize(1..=1472) } else { usual }];
                rng.fill(&mut payload);
                ids[flow] = ids[flow].wrapping_add(1);
                let mut packet = udp_packet(flows[flow], ids[flow], &payload);
                if rng.u8(..20) == 0 {
                    packet[28] ^= 1;
                } else {
                    intact.push((flow, payload));
                }
                batch.push(packet);
            }
            wire.hand_in(batch);
            intact.iter().for_each(|(flow, payload)| receivers[*flow].expect(payload));
        }
        assert_silent_after(&receivers.each_ref(), || path.first.expect_count(OUT, "sent", 6000));
        assert!(path.first.count(OUT, "sent_frames") < 3000, "most datagrams were merged");
    });
}

#[test]
fn a_port_that_refuses_or_hoards_frames_does_not_disturb_the_next() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let (wire, router) = (Wire::attach(&mut path.first), path.first.node.clone());
        path.first.root(GROUP, &[IN, OUT, WIRE]);
        let (receiver, capture) = (path.b.receiver("eth0", GROUP), path.b.capture("eth0"));
        let router_mac = router.mac("out");
        // With one ID for all, nothing merges.
        let deliver = || {
            let sent = path.first.count(OUT, "sent") + 200;
            wire.hand_in((0..200).map(|number| udp_packet(GROUP, 1, &[number; 99])).collect());
            (0..200).for_each(|number| receiver.expect(&[number; 99]));
            assert_silent_after(&[&receiver], || path.first.expect_count(OUT, "sent", sent));
        };
        // The far end's MTU refuses each frame, then a shaper keeps some, then the link is down.
        path.a.ip("link set eth0 mtu 68");
        deliver();
        path.first.expect_count(IN, "unsent/send_failed", 200);
        let shaper = "qdisc add dev in root tbf rate 8 burst 1600 limit 5000";
        finish(router.command("tc").args(shaper.split(' '))).success();
        deliver();
        router.ip("link set in down");
        deliver();
        deliver();
        let data = capture.frames().into_iter().filter(|frame| frame.protocol() == Some(17));
        assert_eq!(data.filter(|frame| frame.bytes[6..12] == router_mac).count(), 800);
        assert_eq!(path.first.count(IN, "sent") + path.first.count(IN, "unsent"), 800);
    });
}

#[test]
fn a_flood_is_counted_to_the_last_packet_and_costs_no_control_packet() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let wire = Wire::attach(&mut path.first);
        path.first.root(GROUP, &[IN, WIRE]);
        let (host, hello) = (path.a.injector("eth0"), ip_packet(SENDER, ADDRESS, 7, 1, b"hello"));
        // The socket's buffer holds fewer than 10,000 of this size.
        let data = group_frame(&udp_packet(GROUP, 1, &[7; 500]));
        let stuck = wire.gate.lock();
        host.send(&data).unwrap();
        wire.next();
        for count in 0..20_000 {
            host.send(&data).unwrap();
            if count % 1000 == 999 {
                host.send(&group_frame(&hello)).unwrap();
            }
        }
        drop(stuck);
        path.first.expect_count(IN, "received", 20_001);
        assert!(path.first.count(IN, "dropped/overrun") > 10_000);
        path.first.expect_count(WIRE, "sent", path.first.count(IN, "forwarded"));
        path.first.expect_count(IN, "control_received", 20);
    });
}

#[test]
fn packets_that_queue_behind_a_busy_shard_keep_their_order() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let wire = Wire::attach(&mut path.first);
        const OTHER: &str = "239.1.1.2:5000";
        path.first.root(GROUP, &[IN, WIRE]);
        path.first.root(OTHER, &[OUT, WIRE]);
        let receiver = path.b.receiver("eth0", OTHER);
        let stuck = wire.gate.lock();
        path.a.sender("eth0", GROUP).send(10);
        wire.next();
        (0..40_u8).for_each(|id| wire.hand_in(vec![udp_packet(OTHER, id.into(), &[id])]));
        assert_silent_after(&[&receiver], || {
            wait_until("the shard's queue is full", || wire.batches.len() <= 40 - 17);
        });
        drop(stuck);
        (0..40).for_each(|id| receiver.expect(&[id]));
    });
}
