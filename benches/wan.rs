//! Streams over a bad WAN: loss beside plain UDP and SRT, a full line beside unicast, and the death
//! of a relay. docs/performance.md has the method.

#[path = "../tests/support/mod.rs"]
mod support;

use std::net::UdpSocket;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, thread};

use cbtd::lab::Impairment;
use support::regions::{EAST, Regions, WEST};
use support::{Feed, Net, Node, Reception, Router, sandbox_main, wait_until};

const GROUP: &str = "239.1.1.1:5000";
const RATE: f64 = 500.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Udp,
    Srt,
    Cbtd,
}

/// A round trip of 40 ms.
fn wan(loss: f64, rate: Option<u64>) -> Impairment {
    Impairment { delay: Duration::from_millis(20), loss, rate }
}

/// Two machines, and what carries flows between them.
struct Pair<'a> {
    regions: Regions<'a>,
    /// Two flows' sending and receiving sockets. SRT has only the first.
    flows: [[UdpSocket; 2]; 2],
    _routers: Vec<Router>,
    helpers: Vec<Child>,
}

impl<'a> Pair<'a> {
    fn new(net: &'a Net, way: Way) -> Self {
        let regions = Regions::new(net);
        regions.wan.set([wan(0.0, None); 2]);
        let [a, b] = [(WEST, "a"), (EAST, "b")].map(|(at, name)| regions.machine(at, name));
        let routers = [&a, &b].into_iter().filter(|_| way == Way::Cbtd);
        let routers = Vec::from_iter(routers.map(|node| regions.join(node, "")));
        let srt = |(node, ends): (&Node, [&str; 2])| {
            let mut command = node.command("srt-live-transmit");
            command
                .arg("-q")
                .args(ends)
                .stderr(Stdio::null())
                .spawn()
                .expect("srt-tools is installed")
        };
        let ends = [
            (&b, ["srt://:7000?mode=listener&latency=250", "udp://127.0.0.1:5000"]),
            (&a, ["udp://:6000", "srt://10.2.1.2:7000?latency=250"]),
        ];
        let helpers = ends.into_iter().filter(|_| way == Way::Srt).map(srt).collect();
        let flows = [0, 1].map(|n| match way {
            Way::Cbtd => {
                let group = format!("239.1.1.{}:5000", n + 1);
                [a.sender("eth0", &group).socket, b.receiver("eth0", &group).socket]
            }
            Way::Udp | Way::Srt => {
                let [from, to] = [(&a, 0), (&b, 5000 + n)]
                    .map(|(node, port)| node.run(|| UdpSocket::bind(("0.0.0.0", port))).unwrap());
                socket2::SockRef::from(&to).set_recv_buffer_size(4 << 20).unwrap();
                let target =
                    if way == Way::Srt { ("127.0.0.1", 6000) } else { ("10.2.1.2", 5000 + n) };
                from.connect(target).unwrap();
                [from, to]
            }
        });
        thread::sleep(Duration::from_secs(if way == Way::Udp { 0 } else { 2 }));
        Feed::new(32, 100.0, 1).run(&flows[0][0], [&flows[0][1]]);
        Self { regions, flows, _routers: routers, helpers }
    }
}

fn run([from, to]: &[UdpSocket; 2], feed: Feed) -> Reception {
    let [reception] = feed.run(from, [to]);
    reception
}

impl Drop for Pair<'_> {
    fn drop(&mut self) {
        self.helpers.iter_mut().for_each(|helper| _ = helper.kill().and(helper.wait()).unwrap());
    }
}

fn loss(net: &Net, way: Way) {
    let pair = Pair::new(net, way);
    let cases = [("none", 0.0), ("2%", 2.0), ("10%", 10.0), ("bursts", 0.0)];
    for ((name, loss), size) in cases.into_iter().flat_map(|case| [(case, 1316), (case, 8000)]) {
        if size > 1316 && (way == Way::Srt || name == "none") {
            continue;
        }
        let line = &pair.regions.wan;
        let set = |loss| line.set([wan(loss, None); 2]);
        let (before, is_done) = (pair.regions.wan_bytes(), AtomicBool::new(false));
        set(loss);
        let got = thread::scope(|scope| {
            scope.spawn(|| {
                while name == "bursts" && !is_done.load(Ordering::Relaxed) {
                    set(100.0);
                    thread::sleep(Duration::from_secs_f64(20.0 / RATE));
                    set(0.0);
                    thread::sleep(Duration::from_millis(460));
                }
            });
            let got = run(&pair.flows[0], Feed::new(size, RATE, 10));
            is_done.store(true, Ordering::Relaxed);
            got
        });
        let bytes = (pair.regions.wan_bytes() - before) as f64 / (got.sent * size) as f64;
        let [median, tail] = [0.5, 0.99].map(|share| got.delay(share).as_secs_f64() * 1e3);
        let (way, arrived, order) = (format!("{way:?}"), got.share() * 100.0, got.is_in_order());
        println!(
            "{way:<6}{name:>8}{size:>6}{arrived:>9.2}%{median:>11.2}{tail:>9.1}{bytes:>8.2}{order:>10}"
        );
    }
}

/// 3.5 Mbit/s and a light flow into 2 Mbit/s. Prints the kbit/s of both that arrive.
fn full_line(net: &Net) {
    println!(
        "{:>6}{:>10}{:>8}{:>8}{:>20}{:>9}",
        "bytes", "unicast", "cbtd", "ratio", "light: unicast", "cbtd"
    );
    let pairs = [Way::Udp, Way::Cbtd].map(|way| Pair::new(net, way));
    for size in [64, 700, 1316, 1472, 8000] {
        let [(unicast, beside_unicast), (mesh, beside_mesh)] = pairs.each_ref().map(|pair| {
            pair.regions.wan.set([wan(0.0, Some(2000)); 2]);
            thread::sleep(Duration::from_secs(1));
            thread::scope(|scope| {
                let light = &pair.flows[1];
                let light = scope.spawn(|| run(light, Feed::new(200, 50.0, 12)));
                let heavy = run(&pair.flows[0], Feed::new(size, 3.5e6 / 8.0 / size as f64, 12));
                let light = light.join().unwrap();
                // What a queue still holds at the end is not counted.
                let in_time = |got: &Reception| {
                    got.arrivals.iter().filter(|(_, at, _)| at.as_secs() < 12).count()
                };
                ((in_time(&heavy) * size + in_time(&light) * 200) / 12 / 125, light.share() * 100.0)
            })
        });
        let ratio = mesh as f64 / unicast as f64;
        println!(
            "{size:>6}{unicast:>10}{mesh:>8}{ratio:>8.2}{beside_unicast:>19.1}%{beside_mesh:>8.1}%"
        );
    }
}

/// The gap at a member whose parent is killed: a site's leader, or a core between two NATs.
fn dead_relay(net: &Net, is_behind_nat: bool) -> Duration {
    let regions = Regions::new(net);
    regions.wan.set([wan(0.0, None); 2]);
    let mut nodes = Vec::from_iter(
        [(WEST, "seed"), (EAST, "other")].map(|(at, name)| regions.machine(at, name)),
    );
    let homes = [(WEST, "w"), (EAST, "e")].map(|(at, name)| regions.home(at, name, "fully-random"));
    nodes.extend(homes.iter().zip(["sender", "member"]).map(|(home, name)| home.machine(name, 2)));
    let mut routers = Vec::from_iter(nodes.iter().map(|node| regions.join(node, "")));
    Router::wait_for_mesh(&routers, 2);
    let sender = nodes[if is_behind_nat { 2 } else { 0 }].sender("eth0", GROUP);
    let _leader = (!is_behind_nat).then(|| nodes[1].receiver("eth0", GROUP));
    let member = nodes[3].receiver("eth0", GROUP);
    Feed::new(32, 100.0, 3).run(&sender.socket, [&member.socket]);
    let path = |routers: &[Router]| routers[3].show("paths")[0].clone();
    wait_until("the flow is relayed", || {
        path(&routers)["why"] == if is_behind_nat { "relay" } else { "site" }
    });
    let relay = nodes.iter().position(|node| path(&routers)["parent"] == node.name).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_secs(1));
            routers[relay].kill();
        });
        let [got] = Feed::new(1316, RATE, 6).run(&sender.socket, [&member.socket]);
        assert!(got.is_in_order() && got.arrivals.last().unwrap().0 == got.sent - 1);
        got.longest_gap()
    })
}

fn main() {
    sandbox_main(Duration::from_secs(900), |net| {
        let is_asked =
            |name: &str| env::args().skip(1).all(|word| word.starts_with('-') || word == name);
        if is_asked("loss") {
            println!(
                "{:<6}{:>8}{:>6}{:>10}{:>11}{:>9}{:>8}{:>10}",
                "", "loss", "bytes", "arrived", "median, ms", "99%, ms", "on WAN", "in order"
            );
            [Way::Udp, Way::Srt, Way::Cbtd].into_iter().for_each(|way| loss(net, way));
        }
        if is_asked("full") {
            full_line(net);
        }
        for (what, is_behind_nat) in [("a site's leader", false), ("a relay between NATs", true)] {
            if is_asked("relay") {
                let gaps = [(); 3].map(|()| dead_relay(net, is_behind_nat));
                println!("{what} is killed: gaps of {gaps:.0?}");
            }
        }
    });
}
