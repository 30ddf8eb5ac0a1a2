//! The memory for 100,000 flows, and the time that a survey of 100 routers takes.

#[path = "../tests/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use support::grid::Grid;
use support::{Net, Router, cbtd, finish, rtp, sandbox_main, wait_until};

const GROUP: &str = "239.1.1.1:5004";

fn resident_mib(router: &Router) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", router.pid())).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    kib.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

fn count_rows(router: &Router, arguments: &str) -> usize {
    finish(cbtd(&format!("show flows {arguments} --json --socket")).arg(&router.socket))
        .json()
        .as_array()
        .unwrap()
        .len()
}

/// 100,000 streams of RTP take turns, ten times.
fn memory(net: &Net, limit: &str) {
    let [host, node] = ["host", "router"].map(|name| net.node(name));
    net.link((&host, "eth0", "10.0.0.2/24"), (&node, "eth0", "10.0.0.1/24"));
    let (router, sender) =
        (node.router(&format!("interfaces: eth0\n{limit}")), host.sender("eth0", GROUP));
    router.wait_for_elections(&["eth0"]);
    let before = resident_mib(&router);
    for number in 0..10 {
        for flow in 0..100_000_u32 {
            let to = (
                std::net::Ipv4Addr::from_bits(0xef01_0000 + flow / 1000),
                1 + (flow % 1000) as u16,
            );
            sender.socket.send_to(&rtp::packet(flow, number), to).unwrap();
        }
    }
    let grown = resident_mib(&router) - before;
    println!("100,000 flows, {limit}: {grown:.1} MiB more, {} listed", count_rows(&router, ""));
}

fn survey(net: &Net) {
    let grid = Grid::new(net, [10, 10], 1, |index| format!("r{index}"));
    let hosts = Vec::from_iter((0..10).map(|row| grid.host(net, row * 10 + 9)));
    let groups = Vec::from_iter((1..=20).map(|last| format!("239.1.1.{last}:5004")));
    let members = Vec::from_iter(
        groups
            .iter()
            .map(|group| Vec::from_iter(hosts.iter().map(|host| host.receiver("eth0", group)))),
    );
    for (group, members) in groups.iter().zip(&members) {
        grid.sender.sender("eth0", group).wait_for_path(&Vec::from_iter(members));
    }
    wait_until("all routers answer", || count_rows(&grid.routers[99], "--all") == 2000);
    for _ in 0..5 {
        std::thread::sleep(Duration::from_secs(1));
        let start = Instant::now();
        let rows = count_rows(&grid.routers[99], "--all");
        println!(
            "{rows} rows from 100 routers, asked in a corner: {:.2} s",
            start.elapsed().as_secs_f64()
        );
    }
}

fn main() {
    sandbox_main(Duration::from_secs(300), |net| {
        ["limits: {flows: 25000}", "limits: {flows: 110000}"]
            .into_iter()
            .for_each(|limit| memory(net, limit));
        survey(net);
    });
}
