//! Joins and repairs across three real routers, on the fast timers.

use std::thread;
use std::time::{Duration, Instant};

use crate::stream::{record, streaming};
use crate::support::shapes::{Diamond, FAST};
use crate::support::{Crowd, Frame, Net, Node, PATIENCE, Sender, finish, wait_until};

const JOINS: u8 = 31;
const FAILURES: u32 = 7;

pub fn run(net: &Net) {
    let diamond = Diamond::new(net, FAST);
    let [h1, h4] = &diamond.hosts;
    // Only ping needs unicast routes beyond those to the core.
    h1.ip("route add default via 10.0.1.1");
    h4.ip("route add default via 10.0.4.1");
    diamond.routers[0].node.ip("route add default via 10.0.12.2");
    diamond.routers[1].node.ip("route add 10.0.4.0/24 via 10.0.24.4");
    let sender = h1.sender("eth0", "239.1.1.1:5000");

    println!("{:<44}{:>8}{:>9}{:>9}{:>9}{:>9}", "ms", "runs", "median", "worst", "target", "ping");
    let print = |what: &str, target: u32, mut times: Vec<Duration>| {
        times.sort();
        let ms = |index: usize| times[index].as_secs_f64() * 1000.0;
        let (runs, ping) = (times.len(), ping(h4));
        let (median, worst) = (ms(runs / 2), ms(runs - 1));
        println!("{what:<44}{runs:>8}{median:>9.2}{worst:>9.2}{target:>9}{ping:>9.3}");
    };
    print("report to first packet", 10, (0..JOINS).map(|n| join(&diamond, n)).collect());

    for (groups, what) in [(1, "1 group"), (1000, "1,000 groups")] {
        let crowd = h4.crowd("eth0", groups);
        let trial = Trial { diamond: &diamond, sender: &sender, crowd: &crowd };
        let outages = (0..FAILURES).map(|round| trial.lose_carrier(round)).collect();
        print(&format!("carrier loss, {what}: outage"), 50, outages);
        let (noticed, resumed) = (0..FAILURES).map(|n| trial.fall_silent(FAILURES + n)).unzip();
        print(&format!("silent failure, {what}: noticed"), 1000, noticed);
        print(&format!("silent failure, {what}: route to data"), 1000, resumed);
    }
}

/// The median round trip from h4 to h1, in milliseconds.
fn ping(h4: &Node) -> f64 {
    let output = finish(h4.command("ping").args(["-n", "-c21", "-i0.01", "10.0.1.2"])).success();
    let time = |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse().ok();
    let mut times: Vec<f64> = output.lines().filter_map(time).collect();
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

/// From h4's report to its first datagram, in a group that no router has a tree for.
fn join(diamond: &Diamond, n: u8) -> Duration {
    let [h1, h4] = &diamond.hosts;
    let group = format!("239.3.0.{n}:6000");
    let sender = h1.sender("eth0", &group);
    let link = h4.capture("eth0");
    streaming(
        |_| drop(sender.send(64)),
        || {
            thread::sleep(Duration::from_millis(20));
            assert!(h4.receiver("eth0", &group).recv(PATIENCE).is_some(), "{group} never arrived");
        },
    );
    // The kernel waits a few ticks between the join and its report, so go by the frames.
    let frames = link.frames();
    let names_group = |frame: &&Frame| frame.bytes.windows(4).any(|w| w == [239, 3, 0, n]);
    let first = |protocol| {
        frames.iter().filter(names_group).find(|f| f.protocol() == Some(protocol)).unwrap().time
    };
    first(17).duration_since(first(2)).expect("data only after the report")
}

/// A stream from h1 to the groups of h4, whose branch leads through r2.
struct Trial<'a> {
    diamond: &'a Diamond,
    sender: &'a Sender,
    crowd: &'a Crowd,
}

impl Trial<'_> {
    /// From the first datagram lost to the first one after the last loss.
    fn lose_carrier(&self, round: u32) -> Duration {
        let (loss, ()) = self.loss_around(round, || self.diamond.set_carrier(false));
        self.diamond.set_carrier(true);
        self.settle();
        loss.map_or(Duration::ZERO, |(first, resumed)| resumed - first)
    }

    /// How long r4 takes to give its parent up, and how long data takes once there is a new route.
    fn fall_silent(&self, round: u32) -> (Duration, Duration) {
        let (loss, (noticed, rerouted)) = self.loss_around(round, || {
            self.diamond.set_silent(true);
            while self.diamond.routers[3].row("groups", "state", "on-tree").is_some() {
                thread::sleep(Duration::from_millis(10));
            }
            let noticed = Instant::now();
            // At no particular moment of r4's attempts to join.
            thread::sleep(Duration::from_millis(fastrand::u64(..200)));
            let rerouted = Instant::now();
            self.diamond.route_through(3);
            (noticed, rerouted)
        });
        self.diamond.set_silent(false);
        self.diamond.route_through(2);
        self.settle();
        let (first, resumed) = loss.expect("a silent link loses datagrams");
        (noticed - first, resumed - rerouted)
    }

    fn settle(&self) {
        wait_until("every group is back on r2", || {
            let rows = self.diamond.routers[3].show("groups");
            let mut rows = rows.as_array().unwrap().iter();
            rows.all(|row| row["state"] == "on-tree" && row["parent"] == "10.0.24.2")
        });
        self.diamond.routers[2].wait_for_no("groups");
    }

    /// When the first lost datagram was sent, and when the one after the last loss was.
    fn loss_around<T>(
        &self,
        round: u32,
        event: impl FnOnce() -> T,
    ) -> (Option<(Instant, Instant)>, T) {
        self.crowd.wait_for_paths(self.sender);
        let (record, result) = record(self.sender, self.crowd, round, || {
            let result = event();
            thread::sleep(Duration::from_millis(500));
            result
        });
        assert_eq!(record.duplicates(), 0);
        (record.outage(), result)
    }
}
