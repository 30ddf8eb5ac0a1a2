//! What each kind of failure costs routers that have no timers configured.

use std::net::Ipv4Addr;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::stream::{Record, record, streaming};
use crate::support::shapes::Diamond;
use crate::support::{Cloud, Crowd, Domain, Frame, Net, Node, Router, Sender};

const RUNS: usize = 3;
const GROUP: &str = "239.1.1.1:5000";

fn seconds(count: f64) -> Duration {
    Duration::from_secs_f64(count)
}

/// A stream from one host to another's groups.
struct Trial {
    sender: Sender,
    crowd: Crowd,
    rounds: std::cell::Cell<u32>,
}

impl Trial {
    fn new([from, to]: &[Node; 2], groups: u32) -> Self {
        Self {
            sender: from.sender("eth0", GROUP),
            crowd: to.crowd("eth0", groups),
            rounds: 0.into(),
        }
    }

    /// Streams while `event` happens, and for `span` seconds more.
    fn around(&self, span: f64, event: impl FnOnce()) -> Record {
        self.crowd.wait_for_paths(&self.sender);
        self.rounds.update(|round| round + 1);
        let event = || {
            event();
            sleep(seconds(span));
        };
        record(&self.sender, &self.crowd, u32::MAX - self.rounds.get(), event).0
    }
}

fn print_times(what: &str, groups: u32, must: f64, mut times: Vec<Duration>, duplicates: usize) {
    times.sort();
    let [median, worst] = [times.len() / 2, times.len() - 1].map(|at| times[at].as_secs_f64());
    let runs = times.len();
    println!("{what:<38}{groups:>7}{runs:>6}{median:>8.2}{worst:>8.2}{must:>8}{duplicates:>12}");
}

fn print(what: &str, groups: u32, must: f64, runs: impl Iterator<Item = Record>) {
    let runs = Vec::from_iter(runs);
    let duplicates = runs.iter().map(Record::duplicates).sum();
    print_times(what, groups, must, runs.iter().map(Record::darkness).collect(), duplicates);
}

/// Where there is no second way.
fn line(net: &Net, groups: u32) {
    let mut line = Domain::line(net);
    let trial = Trial::new(&line.hosts, groups);
    let cold = |_| {
        line.wait_for_cores();
        trial.around(3.0, || {
            line.routers.iter_mut().for_each(Router::kill);
            thread::scope(|scope| {
                line.routers.iter_mut().for_each(|one| drop(scope.spawn(|| one.restart())))
            });
        })
    };
    print("cold start", groups, 3.0, (0..RUNS).map(cold));
    let crash = |index: usize| {
        line.wait_for_cores();
        trial.around(2.0, || line.routers[index].restart())
    };
    print("a router is killed and starts", groups, 1.5, (0..3).map(crash));
}

/// Both ways to replace each of some routers. An old process that is idle ends with the sandbox.
fn upgrade(what: &str, routers: &mut [Router], trial: &Trial) {
    let stop_and_start = |router: &mut Router| {
        router.stop();
        router.restart();
    };
    let take_over = |router: &mut Router| drop(router.take_over());
    let ways: [(_, fn(&mut Router)); 2] =
        [("restarts", stop_and_start), ("is taken over", take_over)];
    for (how, replace) in ways {
        let count = routers.len();
        let runs =
            (0..2 * RUNS).map(|run| trial.around(2.5, || replace(&mut routers[run % count])));
        print(&format!("{what} {how}"), trial.crowd.groups.len() as u32, 0.5, runs);
    }
}

/// The darkness of an upgrade: of a lone router, of each in a line, and of each end of a mesh.
pub fn upgrades(net: &Net) {
    print_header();
    for groups in [1, 100] {
        let router = net.node("r").router("interfaces: [eth*]");
        let hosts = [net.host_behind(&router, 1), net.node("h2")];
        net.link((&router.node, "eth2", "10.0.2.1/24"), (&hosts[1], "eth0", "10.0.2.2/24"));
        upgrade("a lone router", &mut [router], &Trial::new(&hosts, groups));

        let mut line = Domain::line(net);
        line.wait_for_cores();
        upgrade("a router in a line", &mut line.routers, &Trial::new(&line.hosts, groups));
        drop(line);

        let cloud = Cloud::new(net);
        let machines = cloud.machines();
        let mut routers = machines.each_ref().map(|node| cloud.join(node, ""));
        upgrade("a mesh's machine", &mut routers, &Trial::new(&machines, groups));
    }
    println!();
}

/// A router that keeps failing is avoided for a while, so each run has a network of its own.
fn in_a_ring(
    net: &Net,
    groups: u32,
    span: f64,
    choose: impl Fn(&Domain) -> usize,
    end: fn(&mut Router),
) -> Record {
    let mut ring = Domain::ring(net);
    ring.wait_for_cores();
    let [from, to] = &ring.hosts;
    let crowd = to.crowd_from("eth0", through_the_dr(&ring), groups);
    let trial = Trial { sender: from.sender("eth0", GROUP), crowd, rounds: 0.into() };
    trial.crowd.wait_for_paths(&trial.sender);
    let chosen = choose(&ring);
    trial.around(span, || end(&mut ring.routers[chosen]))
}

/// The router on the sender's LAN that the DR of the member's LAN has a link to.
fn across(ring: &Domain) -> usize {
    ring.holder_of("dr") - 2
}

/// A group with that router as its core. Another's tree might not pass the DR, and so never miss it.
fn through_the_dr(ring: &Domain) -> Ipv4Addr {
    let core = format!("10.255.0.{}", across(ring) + 1);
    let is_it = |group: &Ipv4Addr| {
        let output = ring.routers[0].cbtd(&["show", "cores", &group.to_string(), "--json"]);
        let rows: Vec<serde_json::Value> = serde_json::from_slice(&output.stdout).unwrap();
        rows.iter().any(|row| row["chosen_by"].is_string() && row["address"] == core)
    };
    (0..64).map(|n| Ipv4Addr::new(239, 2, 0, n * 4)).find(is_it).expect("a group of that core")
}

/// How long data still comes after the last member has left.
fn flood_after_querier(net: &Net, groups: u32) -> Duration {
    let mut ring = Domain::ring(net);
    ring.wait_for_cores();
    let Trial { sender, crowd, .. } = Trial::new(&ring.hosts, groups);
    crowd.wait_for_paths(&sender);
    let querier = ring.holder_of("querier");
    ring.routers[querier].stop();
    crowd.wait_for_paths(&sender);
    let (link, all) = (ring.hosts[1].capture("eth0"), crowd.groups.clone());
    let send = |number: usize| drop(sender.socket.send_to(&[], all[number % all.len()]));
    let flood = || {
        drop(crowd);
        let (left_at, mut last) = (Instant::now(), Duration::ZERO);
        while left_at.elapsed() < last + seconds(1.0) {
            link.clear();
            sleep(seconds(0.02));
            last = if link.count(Frame::is_udp) == 0 { last } else { left_at.elapsed() };
        }
        last
    };
    streaming(send, flood).1
}

fn silent_parent(net: &Net, groups: u32) -> Record {
    let diamond = Diamond::new(net, "{}");
    Trial::new(&diamond.hosts, groups).around(4.0, || diamond.set_silent(true))
}

fn planned_reroute(net: &Net, groups: u32) {
    let diamond = Diamond::new(net, "{}");
    let trial = Trial::new(&diamond.hosts, groups);
    let runs = [3, 2, 3, 2].map(|via| trial.around(0.5, || diamond.route_through(via)));
    let lost: usize = runs.iter().map(|run| run.lost().count()).sum();
    print(&format!("a planned reroute: {lost} datagrams lost"), groups, 0.0, runs.into_iter());
}

fn print_header() {
    println!(
        "{:<38}{:>7}{:>6}{:>8}{:>8}{:>8}{:>12}",
        "s in the dark, by default", "groups", "runs", "median", "worst", "target", "duplicates"
    );
}

pub fn run(net: &Net) {
    print_header();
    let dr = |ring: &Domain| ring.holder_of("dr");
    for groups in [1, 1000] {
        line(net, groups);
        let runs = || 0..RUNS;
        let stop = |router: &mut Router| _ = router.stop();
        print(
            "a LAN's DR stops",
            groups,
            0.2,
            runs().map(|_| in_a_ring(net, groups, 1.5, dr, stop)),
        );
        print(
            "a LAN's DR is killed",
            groups,
            5.0,
            runs().map(|_| in_a_ring(net, groups, 5.5, dr, Router::kill)),
        );
        print("a parent falls silent", groups, 5.0, runs().map(|_| silent_parent(net, groups)));
        // With many groups every router is a core, and the last is also the BSR.
        let core = |run: usize| {
            move |ring: &Domain| if groups == 1 { across(ring) } else { [0, 1, 3][run] }
        };
        print(
            "a core is killed",
            groups,
            5.0,
            runs().map(|run| in_a_ring(net, groups, 5.5, core(run), Router::kill)),
        );
        let floods = runs().map(|_| flood_after_querier(net, groups)).collect();
        print_times("the querier stops: flood after a leave", groups, 5.0, floods, 0);
        planned_reroute(net, groups);
    }
    println!();
}
