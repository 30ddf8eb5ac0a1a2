//! A mesh across two regions: delay and WAN bytes beside unicast, VXLAN and tinc, the memory of many
//! flows, and many routers. docs/performance.md has the method.

#[path = "../tests/support/mod.rs"]
mod support;

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use support::overlay::{Tinc, start_vxlan};
use support::regions::{EAST, Regions, WEST};
use support::{Cloud, Net, Router, sandbox_main};

const GROUP: &str = "239.1.1.1:5000";
const SIZE: usize = 1316;
/// The first half is not measured.
const COUNT: usize = 2000;
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Unicast,
    Vxlan,
    Tinc,
    Cbtd,
}

/// The delays of the measured datagrams that arrive.
fn listen(socket: &UdpSocket, start: Instant) -> Vec<Duration> {
    socket.set_read_timeout(Some(Duration::from_secs(6))).unwrap();
    let (mut buffer, mut delays) = ([0; SIZE], Vec::new());
    while delays.len() < COUNT / 2 && socket.recv(&mut buffer).is_ok() {
        let sent_at = Duration::from_micros(u64::from_be_bytes(buffer[1..9].try_into().unwrap()));
        delays.extend((buffer[0] == 1).then(|| start.elapsed() - sent_at));
    }
    delays
}

/// The seed and four members are in the west. The sender and one more member are in the east.
fn compare(net: &Net, way: Way) {
    let regions = Regions::new(net);
    let places = [
        (WEST, "seed"),
        (EAST, "sender"),
        (EAST, "near"),
        (WEST, "w1"),
        (WEST, "w2"),
        (WEST, "w3"),
        (WEST, "w4"),
    ];
    let nodes = places.map(|(region, name)| regions.machine(region, name));
    let (mut routers, mut tinc) = (Vec::new(), None);
    match way {
        Way::Unicast => {}
        Way::Vxlan => start_vxlan(&nodes),
        Way::Tinc => tinc = Some(Tinc::start(net, &nodes)),
        Way::Cbtd => routers.extend(nodes.iter().map(|node| regions.join(node, ""))),
    }
    let device = if matches!(way, Way::Vxlan | Way::Tinc) { "over" } else { "eth0" };
    let members = Vec::from_iter(nodes[2..].iter().map(|node| match way {
        Way::Unicast => node.run(|| UdpSocket::bind("0.0.0.0:5000")).unwrap(),
        _ => node.receiver(device, GROUP).socket,
    }));
    let targets = match way {
        Way::Unicast => Vec::from_iter(
            nodes[2..].iter().map(|node| SocketAddr::from((node.address("eth0"), 5000))),
        ),
        _ => vec![GROUP.parse().unwrap()],
    };
    thread::sleep(Duration::from_secs(5));
    let (sender, start) = (nodes[1].sender(device, GROUP), Instant::now());
    let (bytes, mut delays) = thread::scope(|scope| {
        let listeners =
            Vec::from_iter(members.iter().map(|socket| scope.spawn(move || listen(socket, start))));
        let (mut datagram, mut before) = ([0; SIZE], 0);
        for number in 0..COUNT {
            if number == COUNT / 2 {
                (datagram[0], before) = (1, regions.wan_bytes());
            }
            datagram[1..9].copy_from_slice(&(start.elapsed().as_micros() as u64).to_be_bytes());
            targets.iter().for_each(|target| _ = sender.socket.send_to(&datagram, target).unwrap());
            thread::sleep(PAUSE);
        }
        (
            regions.wan_bytes() - before,
            Vec::from_iter(listeners.into_iter().map(|listener| listener.join().unwrap())),
        )
    });
    let arrived =
        delays.iter().map(Vec::len).sum::<usize>() as f64 / (members.len() * COUNT / 2) as f64;
    let median = |mut delays: Vec<Duration>| {
        delays.sort_unstable();
        delays.get(delays.len() / 2).map_or(f64::NAN, |delay| delay.as_secs_f64() * 1e3)
    };
    let (near, far) = (median(delays.remove(0)), median(delays.concat()));
    let streams = bytes as f64 / (COUNT / 2 * SIZE) as f64;
    println!(
        "{:<10}{near:>12.2}{far:>12.2}{streams:>18.2}{:>11.1}%",
        format!("{way:?}"),
        arrived * 100.0
    );
    drop(tinc);
}

fn mebibytes(router: &Router, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", router.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>().unwrap() / 1024.0
}

/// Ten machines each send to the same 10,000 groups, which two others have joined.
fn memory(net: &Net) {
    const GROUPS: usize = 10_000;
    let cloud = Cloud::new(net);
    let nodes: [_; 12] = cloud.machines();
    let routers = nodes.each_ref().map(|node| cloud.join(node, ""));
    Router::wait_for_mesh(&routers, 8);
    let crowds = [0, 11].map(|at| nodes[at].large_crowd("eth0", GROUPS as u32));
    let senders = Vec::from_iter(nodes[1..11].iter().map(|node| node.sender("eth0", GROUP)));
    thread::sleep(Duration::from_secs(5));
    for round in 1..=3 {
        let lost = senders.iter().map(|sender| crowds[0].probe(sender, 0..GROUPS).len());
        println!(
            "round {round}: {} of {} datagrams lost",
            lost.sum::<usize>(),
            GROUPS * senders.len()
        );
    }
    let most = |field| routers.iter().map(|router| mebibytes(router, field)).fold(0.0, f64::max);
    println!(
        "the largest router has {:.1} MiB resident, and at most had {:.1}",
        most("VmRSS"),
        most("VmHWM")
    );
    println!("a member is on {} source trees", routers[0].show("paths").as_array().unwrap().len());
}

/// One machine streams to 119 others. A datagram that is lost, doubled or out of order ends the run.
fn crowd(net: &Net) {
    let cloud = Cloud::new(net);
    let nodes: [_; 120] = cloud.machines();
    let members = Vec::from_iter(nodes[1..].iter().map(|node| node.receiver("eth0", GROUP)));
    let routers = nodes.each_ref().map(|node| cloud.join(node, ""));
    Router::wait_for_mesh(&routers, 8);
    thread::sleep(Duration::from_secs(10));
    let (sender, members) = (nodes[0].sender("eth0", GROUP), Vec::from_iter(&members));
    for _ in 0..COUNT / 4 {
        let sent = sender.send(SIZE);
        members.iter().for_each(|member| member.expect(&sent));
        thread::sleep(PAUSE * 10);
    }
    assert!(members.iter().all(|member| member.recv(Duration::ZERO).is_none()));
    let copies = |router: &Router| {
        let children = router.show("paths")[0]["children"].as_array().cloned().unwrap_or_default();
        children.iter().filter(|name| name.as_str().unwrap().starts_with("mesh:")).count()
    };
    println!(
        "{} datagrams reached {} members once and in order; the busiest router sends {} copies",
        COUNT / 4,
        members.len(),
        routers.iter().map(copies).max().unwrap()
    );
}

fn main() {
    sandbox_main(Duration::from_secs(600), |net| {
        let is_asked =
            |name: &str| env::args().skip(1).all(|word| word.starts_with('-') || word == name);
        if is_asked("compare") {
            println!(
                "{:<10}{:>12}{:>12}{:>18}{:>12}",
                "", "near, ms", "far, ms", "WAN, in streams", "arrived"
            );
            [Way::Unicast, Way::Vxlan, Way::Tinc, Way::Cbtd]
                .into_iter()
                .for_each(|way| compare(net, way));
        }
        if is_asked("memory") {
            memory(net);
        }
        if is_asked("crowd") {
            crowd(net);
        }
    });
}
