//! Several threads on one group's ports, and one thread on all rings.

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use cbtd::dataplane::{
    Features, Frame, Intake, NextHop, Offload, Reader, Received, Settings, Writer,
};
use cbtd::types::IfId;
use crossbeam::queue::SegQueue;
use fastrand::Rng;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::GROUP;
use crate::rig::{IN, OUT, Plane, SENDER, udp_packet};
use crate::support::{Node, assert_silent_after, sandbox, wait_until};

const GROUPS: [&str; 3] = ["239.1.1.1:5000", "239.1.1.2:5000", "239.7.1.3:5000"];
const TRAITS: Features = Features { mtu: 1500, offloads: false, long_frames: false };

/// A datagram's group, and its number there.
type Stamp = (u8, u32);

/// A device with a queue for each CPU, which it empties in no particular order.
struct Device {
    /// By the name of a helper, or by none for the thread that runs a shard.
    queues: BTreeMap<Option<String>, Vec<Stamp>>,
    wire: Vec<Stamp>,
    rng: Rng,
}

impl Device {
    fn flush(&mut self) {
        let mut queues = Vec::from_iter(self.queues.values_mut());
        self.rng.shuffle(&mut queues);
        queues.into_iter().for_each(|queue| self.wire.append(queue));
    }
}

struct SlowPort(Mutex<Device>);

impl Writer for SlowPort {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let (count, pause) = {
            let rng = &mut self.0.lock().rng;
            (rng.usize(1..=frames.len()), if rng.u8(..200) == 0 { 5000 } else { 1 })
        };
        thread::sleep(Duration::from_micros(pause));
        let stamp = |frame: &Frame| {
            (frame.packet[28], u32::from_be_bytes(*frame.packet[29..].first_chunk().unwrap()))
        };
        let name =
            thread::current().name().filter(|name| name.starts_with("helper")).map(str::to_owned);
        self.0.lock().queues.entry(name).or_default().extend(frames[..count].iter().map(stamp));
        Ok(count)
    }

    fn has_backlog(&self) -> bool {
        let mut device = self.0.lock();
        if device.rng.bool() {
            device.flush();
        }
        device.queues.values().any(|queue| !queue.is_empty())
    }

    fn send(&self, _: NextHop, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[derive(Clone, Default)]
struct Batches(Arc<SegQueue<Vec<Vec<u8>>>>);

impl Reader for Batches {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let (batch, offload) = (self.0.pop().unwrap_or_default(), Offload::default());
        intake.accept(batch.iter().map(|packet| Received { packet, sender: None, offload }));
        Ok(batch.len())
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        SmallVec::new()
    }

    fn max_sleep(&self) -> Option<Duration> {
        Some(Duration::from_millis(2))
    }
}

/// Ports 1 and 2 stay on every tree, and the others come and go. Returns whether a helper sent.
fn keeps_order(node: &Node, seed: u64) -> bool {
    let mut rng = Rng::with_seed(seed);
    let (shards, helpers) = (Some(rng.usize(1..=3)), Some(rng.usize(1..=3)));
    let mut plane = Plane::with(node, Settings { shards, helpers, ..Settings::default() });
    let (input, ids) = (Batches::default(), Vec::from_iter((0..rng.u16(4..8)).map(IfId)));
    let ports = Vec::from_iter(ids.iter().map(|&id| {
        let device = Device { queues: BTreeMap::new(), wire: Vec::new(), rng: rng.fork() };
        let port = Arc::new(SlowPort(device.into()));
        let reader = if id == IN { input.clone() } else { Batches::default() };
        plane.dataplane.attach(id, "slow", TRAITS, port.clone(), Box::new(reader)).unwrap();
        plane.designate(id, SENDER);
        port
    }));
    let change_table = |plane: &mut Plane, rng: &mut Rng| {
        for group in GROUPS {
            plane.root(
                group,
                &Vec::from_iter(ids.iter().copied().filter(|id| id.0 <= 2 || rng.bool())),
            );
        }
    };
    change_table(&mut plane, &mut rng);

    let mut counts = [0_u32; GROUPS.len()];
    // Between the rounds the shards are at ease, and take their lanes back.
    for _ in 0..4 {
        for _ in 0..rng.usize(10..40) {
            let length = rng.usize(1..60);
            let mut datagram = || {
                let group = rng.usize(..GROUPS.len());
                counts[group] += 1;
                let payload =
                    [&[group as u8][..], &counts[group].to_be_bytes(), &vec![0; rng.usize(..600)]];
                udp_packet(GROUPS[group], counts[group] as u16, &payload.concat())
            };
            input.0.push((0..length).map(|_| datagram()).collect());
        }
        wait_until("the round is read", || {
            change_table(&mut plane, &mut rng);
            input.0.is_empty()
        });
        thread::sleep(Duration::from_millis(rng.u64(..10)));
    }
    let total = counts.iter().sum::<u32>().into();
    plane.expect_count(IN, "forwarded", total);
    ids[1..=2].iter().for_each(|id| plane.expect_count(*id, "sent", total));
    drop(plane);

    for (index, port) in ports.iter().enumerate().skip(1) {
        let mut device = port.0.lock();
        device.flush();
        for (group, count) in (0..).zip(counts) {
            let numbers =
                Vec::from_iter(device.wire.iter().filter(|one| one.0 == group).map(|one| one.1));
            assert!(
                numbers.is_sorted_by(|one, next| one < next),
                "seed {seed}: port {index} has {numbers:?}"
            );
            assert!(
                index > 2 || numbers.len() == count as usize,
                "seed {seed}: port {index} misses some"
            );
        }
    }
    ports.iter().any(|port| port.0.lock().queues.keys().any(Option::is_some))
}

#[test]
fn helpers_lose_double_and_reorder_nothing_while_the_table_changes() {
    sandbox(|net| {
        let node = net.node("r");
        let helped = (0..24).filter(|seed| keeps_order(&node, *seed)).count();
        assert!(helped >= 12, "helpers sent in only {helped} of the cases");
    });
}

#[test]
fn a_stream_that_one_thread_cannot_carry_reaches_eight_hosts_in_order() {
    sandbox(|net| {
        let node = net.node("r");
        let mut plane = Plane::with(&node, Settings { helpers: Some(2), ..Settings::default() });
        let (input, unused) = (
            Batches::default(),
            Device { queues: BTreeMap::new(), wire: Vec::new(), rng: Rng::new() },
        );
        plane
            .dataplane
            .attach(IN, "feed", TRAITS, Arc::new(SlowPort(unused.into())), Box::new(input.clone()))
            .unwrap();
        plane.designate(IN, SENDER);
        let receivers = Vec::from_iter((1..=8).map(|n| {
            let (host, name) = (net.node(&format!("h{n}")), format!("out{n}"));
            net.link(
                (&host, "eth0", &format!("10.2.{n}.2/24")),
                (&node, &name, &format!("10.2.{n}.1/24")),
            );
            host.ip(&format!("route add default via 10.2.{n}.1"));
            plane.serve(IfId(n), &name);
            host.receiver("eth0", GROUP)
        }));
        plane.root(GROUP, &Vec::from_iter((0..=8).map(IfId)));
        let mut rng = Rng::with_seed(19);
        for round in 0..40_u16 {
            // No more than fits a socket's default buffer.
            let payloads = Vec::from_iter((0..120).map(|n| vec![n; rng.usize(1..200)]));
            let packets = Vec::from_iter(
                (round * 120..).zip(&payloads).map(|(id, one)| udp_packet(GROUP, id, one)),
            );
            packets.chunks(6).for_each(|batch| input.0.push(batch.to_vec()));
            receivers
                .iter()
                .for_each(|receiver| payloads.iter().for_each(|one| receiver.expect(one)));
        }
        assert_silent_after(&Vec::from_iter(&receivers), || {
            (1..=8).for_each(|n| plane.expect_count(IfId(n), "sent", 40 * 120));
        });
    });
}

#[test]
fn one_polling_thread_serves_ports_that_come_and_go() {
    sandbox(|net| {
        let [a, r, b] = ["a", "r", "b"].map(|name| net.node(name));
        net.link((&a, "eth0", "10.0.1.2/24"), (&r, "in", "10.0.1.1/24"));
        net.link((&b, "eth0", "10.0.2.2/24"), (&r, "out", "10.0.2.1/24"));
        let mut plane = Plane::with(&r, Settings { polls: true, ..Settings::default() });
        let sockets = || {
            r.run(|| std::fs::read_to_string("/proc/thread-self/net/packet"))
                .unwrap()
                .lines()
                .count()
        };
        let at_first = sockets();
        for _ in 0..2 {
            plane.serve(IN, "in");
            plane.serve(OUT, "out");
            plane.root(GROUP, &[IN, OUT]);
            for (from, to) in [(&a, &b), (&b, &a)] {
                to.sysctl("net.ipv4.conf.all.rp_filter", "0");
                let receiver = to.receiver("eth0", GROUP);
                from.sender("eth0", GROUP).assert_delivery(&[&receiver], 100, 1472);
            }
            wait_until("a host's report is read", || plane.dataplane.poll_control().is_some());
            [IN, OUT].into_iter().for_each(|id| plane.dataplane.remove_port(id));
            wait_until("the ports' sockets are closed", || sockets() == at_first);
        }
    });
}
