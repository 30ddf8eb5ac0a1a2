//! What an event costs that touches no tree, beside few trees and many. docs/performance.md has the method.

#[path = "../tests/support/mod.rs"]
mod support;

use std::time::Duration;
use std::{fs, thread};

use cbtd::wire::cbt::{ALL_CBT_ROUTERS, Message};
use cbtd::wire::ip::{CBT, Packet};
use support::shapes::{SLOW_TICKS, config};
use support::{Router, sandbox_main, wait_until};

const EVENTS: u32 = 200;
const TREES: [u32; 2] = [50, 50_000];

/// The CPU time of the control thread for each event, in microseconds.
fn cost(router: &Router, event: impl Fn(u32)) -> f64 {
    let used = || {
        let pid = router.pid();
        let text = fs::read_to_string(format!("/proc/{pid}/task/{pid}/schedstat")).unwrap();
        text.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e3
    };
    let before = used();
    for number in 0..EVENTS {
        event(number);
        thread::sleep(Duration::from_millis(10));
    }
    (used() - before) / f64::from(EVENTS)
}

fn main() {
    sandbox_main(Duration::from_secs(120), |net| {
        println!(
            "{:<8}{:>16}{:>16}{:>16}   (µs of the control thread)",
            "trees", "route change", "flush of all", "link flap"
        );
        for trees in TREES {
            let groups = (0..trees).map(|n| std::net::Ipv4Addr::from(0xef01_0000 + n).to_string());
            let groups = groups.collect::<Vec<_>>().join(",");
            let interfaces = format!("{{name: eth0, static_groups: [{groups}]}}, {{name: eth1}}");
            let (node, other) = (net.node("r"), net.node("other"));
            node.become_core();
            net.link((&node, "eth0", "10.0.1.1/24"), (&net.node("h"), "eth0", "10.0.1.2/24"));
            net.link((&node, "eth1", "10.0.2.1/24"), (&other, "eth0", "10.0.2.2/24"));
            let router = node.router(&config(&interfaces, SLOW_TICKS));
            router.wait_for_elections(&["eth0", "eth1"]);
            wait_until("the trees stand", || router.show("groups")[0]["state"] == "core");

            let (source, payload) = (other.address("eth0"), &<Message>::FlushAll.encode());
            let flush =
                Packet { source, destination: ALL_CBT_ROUTERS.v4, protocol: CBT, ttl: 1, payload };
            let frame = [&[1, 0, 0x5e, 0, 0, 15][..], &other.mac("eth0"), &[8, 0], &flush.encode()]
                .concat();
            let injector = other.injector("eth0");
            let route =
                cost(&router, |n| _ = node.ip(&format!("route add 172.16.0.{n} via 10.0.2.2")));
            let flush = cost(&router, |_| _ = injector.send(&frame).unwrap());
            let flap = cost(&router, |n| {
                _ = node.ip(&format!("link set eth1 {}", ["down", "up"][n as usize % 2]))
            });
            println!("{trees:<8}{route:>16.0}{flush:>16.0}{flap:>16.0}");
        }
    });
}
