//! Many groups, many interfaces, no load and too much.

use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use cbtd::bench::{PORT, destination, median, sample, udp_socket};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

use crate::bed::{self, Bed, SLOW, connect, count_groups, counter, reasoned};
use crate::cases::{Case, Shape};
use crate::crowd::{crowd_group, crowd_reports};
use crate::peers::Peer;
use crate::support::{Net, Router, veth_command, wait_until, wait_within};
use crate::{cpus, iperf, mesh, taps};

/// What was measured, its value and its unit.
pub type Facts = Vec<(&'static str, f64, &'static str)>;
type Measure = fn(&Net) -> Facts;

pub const CASES: [(&str, Measure); 8] = [
    ("taps", taps::rates),
    ("iperf", iperf::lossless),
    ("scale-groups", groups),
    ("scale-interfaces", interfaces),
    ("scale-idle", idle),
    ("scale-overload", overload),
    ("mesh-times", mesh::times),
    ("mesh-idle", mesh::idle),
];

const MIB: f64 = (1 << 20) as f64;

/// Resident bytes, packet rings included.
fn memory(router: &Router) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", router.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0
}

pub fn cpu_time(router: &Router) -> Duration {
    let clock = clock_getcpuclockid(Pid::from_raw(router.pid().cast_signed())).unwrap();
    clock_gettime(clock).unwrap().into()
}

/// `sender — core — router — router — host`, where the host joins `count` groups at once. Returns
/// the seconds until the last ack, the most bytes a group on any router, how many groups join
/// again within `hold`, and how many deliver after it.
fn join(peer: Peer, net: &Net, count: usize, hold: Duration) -> [f64; 4] {
    // Echoes come often, so that `hold` is several lifetimes of a group that is not refreshed.
    const TIMERS: &str = "{holdtime: 100ms, echo_interval: 2s, echo_rtx_interval: 200ms}";
    let (nodes, source, host) = (bed::row(net, 3, Some(0)), net.node("sender"), net.node("host"));
    connect(net, (&source, "eth0"), (&nodes[0], "in"), (0, 0));
    connect(net, (&nodes[2], "out0"), (&host, "eth0"), (2, 0));
    let routers: Vec<_> = nodes.iter().map(|node| bed::router_of(peer, node, TIMERS)).collect();
    routers.iter().for_each(|router| router.wait_for_elections(&["in", "out0"]));
    let (leaf, reports, socket) = (&routers[2], crowd_reports(&host, count), host.injector("eth0"));
    let before: Vec<_> = routers.iter().map(memory).collect();
    let acks = || reasoned(leaf, "in", "messages_received", Some("join_ack"));

    let (earlier, start) = (acks(), Instant::now());
    reports.iter().for_each(|report| drop(socket.send(report)));
    while acks() - earlier < count as u64 {
        assert!(start.elapsed().as_secs() < 60, "the joins are not answered");
        sleep(start.elapsed() / 30);
    }
    let seconds = start.elapsed().as_secs_f64();
    let sent = || reasoned(leaf, "in", "messages_sent", Some("join_request"));
    let joins = sent();
    sleep(hold);
    let growth = routers.iter().zip(before).map(|(router, before)| memory(router) - before);
    let bytes = growth.fold(0.0, f64::max) / count as f64;
    let rejoins = sent() - joins;

    let sender = source.sender("eth0", &destination(0).to_string());
    for index in 0..count {
        sender.socket.send_to(b"still there?", (crowd_group(index), PORT)).unwrap();
        if index % 500 == 499 {
            sleep(Duration::from_millis(5));
        }
    }
    sleep(Duration::from_millis(200));
    assert!(routers.iter().all(|router| count_groups(router) == count));
    [seconds, bytes, rejoins as f64, counter(leaf, "out0", "sent") as f64]
}

fn groups(net: &Net) -> Facts {
    cpus::confine(cpus::all());
    let holds = [0, 0, 10].map(Duration::from_secs);
    let rounds = holds.map(|hold| {
        (join(Peer::Cbtd, net, 10_000, Duration::ZERO), join(Peer::Cbtd, net, 100_000, hold))
    });
    let few = median(rounds.iter().map(|(few, _)| few[0]));
    let many = median(rounds.iter().map(|(_, many)| many[0]));
    let [_, bytes, rejoins, delivering] = rounds[2].1;
    let mut facts = vec![
        ("10,000 groups join through three routers in", few, "s"),
        ("100,000 groups join in", many, "s"),
        ("ten times the groups take", many / few, "times as long"),
        ("memory a group, on the router that needs most", bytes.round(), "B"),
        ("groups that join again in the next 10 s", rejoins, ""),
        ("groups that then cross all three routers", delivering, ""),
    ];
    if Peer::CbtdOther.binary().is_some() {
        let rounds = holds.map(|hold| join(Peer::CbtdOther, net, 100_000, hold));
        facts.push((
            "in the other build, 100,000 groups join in",
            median(rounds.iter().map(|one| one[0])),
            "s",
        ));
        facts.push(("and its memory a group is", rounds[2][1].round(), "B"));
    }
    facts
}

fn interfaces(net: &Net) -> Facts {
    const COUNT: usize = 500;
    cpus::confine(cpus::all());
    cbtd::sys::io::raise_file_limit();
    let (node, source, host) =
        (bed::row(net, 1, Some(0)).remove(0), net.node("sender"), net.node("host"));
    connect(net, (&source, "eth0"), (&node, "in"), (0, 0));
    let name = |index| format!("out{index}");
    let address =
        |index: usize, host: u32| Ipv4Addr::from_bits(0x0a02_0000 + ((index as u32) << 8) + host);
    let lines =
        |line: &dyn Fn(usize) -> String| (0..COUNT).map(line).collect::<Vec<_>>().join("\n");
    node.batch(&lines(&|i| veth_command((&node, &name(i), ""), (&host, &name(i), ""), 1500)));
    for (node, own) in [(&node, 1), (&host, 2)] {
        node.batch(&lines(&|i| {
            format!("address add {}/24 dev out{i}\nlink set out{i} up", address(i, own))
        }));
    }
    let member = |index| -> UdpSocket {
        let (socket, group): (_, SocketAddrV4) =
            (host.run(|| udp_socket(false)).unwrap(), destination(0));
        socket.set_reuse_address(true).unwrap();
        socket.set_multicast_all_v4(false).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket.bind(&group.into()).unwrap();
        socket.join_multicast_v4(group.ip(), &address(index, 2)).unwrap();
        socket.into()
    };

    let start = Instant::now();
    let router = bed::router(&node, SLOW);
    wait_within(Duration::from_secs(60), "every interface has a DR", || {
        let rows = router.show("interfaces");
        rows.as_array().unwrap().iter().filter(|row| row["dr"].is_string()).count() == COUNT + 1
    });
    let seconds = start.elapsed().as_secs_f64();
    let members: Vec<_> = (0..COUNT).map(member).collect();
    let (sender, mut buffer) = (source.sender("eth0", &destination(0).to_string()), [0; 2048]);
    for member in &members {
        wait_until("the member is served", || {
            member.recv(&mut buffer).is_ok() || sender.send(8).is_empty()
        });
    }
    sleep(Duration::from_millis(200));
    members.iter().for_each(|member| while member.recv(&mut buffer).is_ok() {});
    let sent: Vec<_> = (0..20).map(|_| sender.send(1316)).collect();
    sleep(Duration::from_secs(1));
    let read = |member: &UdpSocket| member.recv(&mut [0; 0]).is_err();
    let complete = members.iter().filter(|member| {
        let mut next = || member.recv(&mut buffer).map(|length| buffer[..length].to_vec()).ok();
        sent.iter().all(|datagram| next().as_ref() == Some(datagram)) && read(member)
    });
    vec![
        ("interfaces whose socket got 20 datagrams of 20", complete.count() as f64, ""),
        ("memory", memory(&router) / MIB, "MiB"),
        ("from start until each has its DR", seconds, "s"),
    ]
}

fn idle(net: &Net) -> Facts {
    const SPAN: Duration = Duration::from_secs(5);
    let bed = Bed::new(net, &Case { fan_out: 3, ..Case::plain() }, Peer::Cbtd);
    let (router, before) = (&bed.routers[0], cpu_time(&bed.routers[0]));
    sleep(SPAN);
    let share = (cpu_time(router) - before).div_duration_f64(SPAN);
    vec![
        ("CPU of a router with four interfaces", share * 100.0, "%"),
        ("its memory", memory(router) / MIB, "MiB"),
    ]
}

/// With traffic that merges, one generator cannot offer twice what the router carries.
fn overload(net: &Net) -> Facts {
    const SPAN: Duration = Duration::from_millis(1000);
    let case = Case { shape: Shape::Leaf, ..Case::plain().with_groups(1000) };
    let mut bed = Bed::new(net, &case, Peer::Cbtd);
    let flood = sample(&mut bed.rig, f64::INFINITY, SPAN).unwrap().copies / case.fan_out as f64;
    let count = |bed: &Bed, name| counter(&bed.routers[0], "in", name) as f64;
    let (received, dropped) = (count(&bed, "received"), count(&bed, "dropped"));
    let (log, arrivals) = (bed.routers[0].log().len(), bed.rig.arrivals().unwrap());

    let loads = [1.0, 1.25, 3.0];
    let rounds: Vec<_> = (0..5)
        .map(|_| loads.map(|load| sample(&mut bed.rig, load * flood, SPAN).unwrap()))
        .collect();
    sleep(SPAN);
    let delivered = |load: usize| median(rounds.iter().map(|round| round[load].copies));
    let peak = delivered(0).max(delivered(1));
    let offered = median(rounds.iter().map(|round| round[2].offered)) * case.fan_out as f64;
    let sent = rounds.iter().flatten().map(|sample| sample.sent).sum::<u64>() as f64;
    let lost = sent - (bed.rig.arrivals().unwrap() - arrivals) as f64 / case.fan_out as f64;
    let changes = bed.routers[0].log()[log..].lines().filter(|line| line.contains("tree")).count();
    let facts = vec![
        ("peak rate", peak / 1e6, "M copies/s"),
        ("load offered", offered / peak, "times the peak"),
        ("rate under that load", delivered(2) / peak, "times the peak"),
        ("changes of a tree that were logged, on the fast timers", changes as f64, ""),
        ("packets sent", sent, ""),
        ("packets counted as received", count(&bed, "received") - received, ""),
        ("packets that receivers missed", lost, ""),
        ("packets counted as dropped", count(&bed, "dropped") - dropped, ""),
    ];
    bed.rig.verify().unwrap();
    facts
}
