//! A station on one link sends its worst, while a stream crosses the router between two others.

use std::net::Ipv4Addr;
use std::process::Command;
use std::thread;
use std::time::Duration;

use cbtd::types::{Group, TreeKey};
use cbtd::wire::ip::{CBT, IGMP, Packet};
use cbtd::wire::{cbt, igmp};
use socket2::Socket;

use crate::GROUP;
use crate::support::shapes::{ALL, CORE, SLOW_TICKS, config};
use crate::support::{Router, Stream, finish, sandbox_for, wait_until};

const LIMIT: u32 = 10_000;
const MALFORMED: u32 = 1_000_000;
/// On heap and stacks. The kernel refuses any allocation beyond it, which would end the router.
const MEMORY_CAP: u32 = 128 << 20;
const FLOODER: Ipv4Addr = Ipv4Addr::new(10, 0, 3, 2);

fn frame(destination: Ipv4Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let packet = Packet { source: FLOODER, destination, protocol, ttl: 1, payload }.encode();
    [&Group::new(destination).unwrap().mac()[..], &[2, 0, 0, 0, 0, 9, 8, 0], &packet].concat()
}

fn group(number: u32) -> Group {
    Group::new(Ipv4Addr::from_bits(0xef40_0000 + number)).unwrap()
}

/// Data with a broken IP header, or CBT or IGMP that is cut short or has a wrong checksum.
fn malformed(rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut payload: Vec<_> = (0..rng.usize(4..60)).map(|_| rng.u8(..)).collect();
    let protocol = [17, CBT, IGMP][rng.usize(..3)];
    cbtd::wire::checksum::fill(&mut payload, 2);
    match rng.bool() {
        true => payload.truncate(rng.usize(..4)),
        false => payload[2] ^= 0x10,
    }
    let mut frame = frame(group(rng.u32(..LIMIT)).address(), protocol, &payload);
    if protocol == 17 {
        frame[14 + rng.usize(..9)] ^= 1 << rng.u8(..8);
    }
    frame
}

/// Pauses now and then, so that the frames reach the router rather than overrun its sockets.
fn send(socket: &Socket, frames: impl Iterator<Item = Vec<u8>>) {
    for (number, frame) in frames.enumerate() {
        socket.send(&frame).unwrap();
        if number % 200 == 0 {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

/// The sum of the counters that have one of these names or reasons.
fn counted(router: &Router, names: &[&str]) -> u64 {
    router.sum_counters(|row| names.iter().any(|n| row["counter"] == *n || row["reason"] == *n))
}

#[test]
fn a_million_malformed_frames_and_ten_times_the_joins_leave_a_good_stream_whole() {
    sandbox_for(Duration::from_secs(180), |net| {
        let limits = format!("limits: {{groups: {LIMIT}, memberships: {LIMIT}}}");
        let mut router = net.node("r").router(&format!("{}\n{limits}", config(ALL, SLOW_TICKS)));
        let cap = [format!("--pid={}", router.pid()), format!("--data={MEMORY_CAP}")];
        finish(Command::new("prlimit").args(cap)).success();
        router.node.become_core();
        let [a, b, flooder] = [1, 2, 3].map(|n| {
            let (host, [near, far]) =
                (net.node("h"), [1, 2].map(|end| format!("10.0.{n}.{end}/24")));
            net.link((&router.node, &format!("eth{n}"), &near), (&host, "eth0", &far));
            host
        });
        router.wait_for_elections(&["eth1", "eth2", "eth3"]);
        let stream = Stream::start(a.sender("eth0", GROUP), b.receiver("eth0", GROUP));
        stream.wait_for_flow();

        let fates = ["dropped", "messages_malformed", "control_dropped", "control_rate_limit"];
        let expected = counted(&router, &fates) + u64::from(MALFORMED);
        let (socket, mut rng) = (flooder.injector("eth0"), fastrand::Rng::with_seed(7));
        send(&socket, (0..MALFORMED).map(|_| malformed(&mut rng)));
        wait_until("each frame is counted", || counted(&router, &fates) == expected);
        assert!(counted(&router, &["malformed", "messages_malformed"]) > u64::from(MALFORMED / 10));

        let join = |number| {
            let (tree, target) = (TreeKey::Group(group(number)), CORE.parse().unwrap());
            let join = cbt::Message::Join(cbt::Join { tree, target, originator: FLOODER });
            frame(cbt::ALL_CBT_ROUTERS.v4, CBT, &join.encode())
        };
        let report = |number| {
            frame(group(number).address(), IGMP, &igmp::Message::V2Report(group(number)).encode())
        };
        send(&socket, (0..10 * LIMIT).map(join).chain((0..10 * LIMIT).map(report)));
        for (limit, key) in [("group_limit", "groups"), ("membership_limit", "memberships")] {
            let lines = || router.log().matches(&format!("`limits.{key}`")).count();
            wait_until("the limit is logged", || lines() > 0);
            assert!(counted(&router, &[limit]) > LIMIT.into() && lines() <= 2, "{limit}");
        }
        // The last sixty-fourth is kept for the other links.
        let trees = router.show("groups").as_array().unwrap().len();
        assert_eq!(trees, (LIMIT - LIMIT / 64) as usize);
        assert!(router.is_running());
        stream.assert_unbroken();
    });
}
