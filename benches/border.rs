//! How long 10,000 groups take to cross a PIM border. docs/border.md has the method.

#[path = "../tests/support/mod.rs"]
mod support;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use support::{Capture, Crowd, Net, Node, Sender, Stub, sandbox_main};

const GROUPS: u32 = 10_000;
const RUNS: usize = 5;
const LIMIT: Duration = Duration::from_secs(30);
const KEYS: &str = "protocol: pim, rps: {groups: 239.0.0.0/8, address: 192.0.2.254}";

fn say(peer: &Node, mut message: Vec<u8>) {
    let sum = pnet::util::checksum(&message, 1);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let socket = peer.run(|| Socket::new(Domain::IPV4, Type::RAW, Some(103.into()))).unwrap();
    socket.set_multicast_if_v4(&peer.address("eth0")).unwrap();
    socket.send_to(&message, &SocketAddrV4::new([224, 0, 0, 13].into(), 0).into()).unwrap();
}

/// The numbers of the groups that the border has joined since the last call.
fn joined(link: &Capture) -> Vec<usize> {
    let mut numbers = Vec::new();
    for frame in link.take().iter().filter(|frame| frame.protocol() == Some(103)) {
        let Some([0x23, rest @ ..]) = frame.payload() else { continue };
        // Each group has one join and no prune.
        let sets = rest[13..].chunks(20).filter(|set| set[8..12] == [0, 1, 0, 0]);
        numbers.extend(sets.map(|set| usize::from(u16::from_be_bytes([set[6], set[7]]))));
    }
    numbers
}

/// Sends to the groups that are `asked` for until each has delivered, and returns when that was.
fn deliver(crowd: &Crowd, sender: &Sender, mut asked: impl FnMut() -> Vec<usize>) -> Instant {
    let (start, mut open, mut done) = (Instant::now(), BTreeSet::new(), BTreeSet::new());
    while done.len() < GROUPS as usize {
        assert!(start.elapsed() < LIMIT, "only {} groups cross", done.len());
        open.extend(asked().into_iter().filter(|number| !done.contains(number)));
        for some in Vec::from_iter(open.iter().copied()).chunks(100).chain([&[][..]]) {
            some.iter().for_each(|number| crowd.send(sender, 1, *number));
            while let Some(number) = crowd.recv(1, Duration::from_micros(500)) {
                open.remove(&number);
                done.insert(number);
            }
        }
    }
    Instant::now()
}

/// From the first join of a host inside, and from the first join of the router outside.
fn run(net: &Net, is_inward: bool) -> Duration {
    let stub = Stub::new(net, 1, "{}", KEYS);
    let peer = net.host_on(&stub.outside, "peer", "192.0.2.254/24");
    say(&peer, vec![0x20, 0, 0, 0, 0, 1, 0, 2, 0xff, 0xff]);
    stub.borders[0].wait_for_outside("neighbors", serde_json::json!({"state": "up"}));
    if is_inward {
        let (link, sender, start) =
            (peer.capture("eth0"), peer.sender("eth0", "239.2.0.0:5000"), Instant::now());
        let crowd = stub.host.crowd("eth0", GROUPS);
        return deliver(&crowd, &sender, || joined(&link)) - start;
    }
    let (crowd, sender) = (peer.crowd("eth0", GROUPS), stub.host.sender("eth0", "239.2.0.0:5000"));
    let start = Instant::now();
    for some in crowd.groups.chunks(70) {
        let mut message = vec![0x23, 0, 0, 0, 1, 0, 192, 0, 2, 1, 0, some.len() as u8, 0, 210];
        for group in some.iter().map(SocketAddrV4::ip).map(Ipv4Addr::octets) {
            message.extend(
                [[1, 0, 0, 32], group, [0, 1, 0, 0], [1, 0, 4, 32], [10, 0, 1, 2]].concat(),
            );
        }
        say(&peer, message);
    }
    deliver(&crowd, &sender, || Vec::from_iter(0..GROUPS as usize)) - start
}

fn main() {
    sandbox_main(Duration::from_secs(600), |net| {
        println!(
            "{:<44}{:>6}{:>9}{:>9}{:>9}",
            "s until all 10,000 groups deliver", "runs", "median", "worst", "target"
        );
        for (name, is_inward) in [
            ("in, from a host's first join", true),
            ("out, from the neighbour's first join", false),
        ] {
            let mut times = [(); RUNS].map(|()| run(net, is_inward).as_secs_f64());
            times.sort_by(f64::total_cmp);
            println!("{name:<44}{RUNS:>6}{:>9.2}{:>9.2}{:>9}", times[RUNS / 2], times[RUNS - 1], 5);
        }
    });
}
