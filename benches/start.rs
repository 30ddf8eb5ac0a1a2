//! How long a waiting MSNIP sender takes to start, three routers away. docs/msnip.md has the method.

#[path = "../tests/support/mod.rs"]
mod support;

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use support::shapes::{Chain, SLOW_TICKS};
use support::{Frame, PATIENCE, sandbox_main};

const JOINS: usize = 21;
/// By then, a new sender's solicitations and their answers are over.
const SETTLING: Duration = Duration::from_millis(700);

/// From the receiver's report to the sender's first datagram, and to the receiver's first.
fn join(chain: &Chain, group: &str) -> [Duration; 2] {
    let [h1, _, h3] = &chain.hosts;
    let (near, far) = (h1.capture("eth0"), h3.capture("eth0"));
    let sender = h1.send_on_demand(group);
    thread::sleep(SETTLING);
    assert_eq!(near.count(Frame::is_udp), 0, "the sender did not wait");
    far.clear();
    let receiver = if group.starts_with("232.") {
        h3.source_receiver("eth0", group, &[h1.address("eth0")])
    } else {
        h3.receiver("eth0", group)
    };
    receiver.recv(PATIENCE).expect("a datagram arrives");
    sender.signal(Signal::SIGTERM);
    sender.finish().success();
    let address = group.parse::<std::net::SocketAddrV4>().unwrap().ip().octets();
    let report = far.wait_for("the report", |frame| {
        frame.is_igmp(0x22) && frame.payload().unwrap().chunks(4).any(|word| word == address)
    });
    [near, far]
        .map(|link| link.wait_for("data", Frame::is_udp).time.duration_since(report.time).unwrap())
}

fn main() {
    sandbox_main(Duration::from_secs(120), |net| {
        let chain = Chain::managed(net, SLOW_TICKS);
        println!(
            "{:<40}{:>6}{:>9}{:>9}{:>9}",
            "ms from the report", "runs", "median", "worst", "target"
        );
        for (kind, first) in [("channel", 232), ("shared tree", 239)] {
            let runs: Vec<_> =
                (1..=JOINS).map(|n| join(&chain, &format!("{first}.3.0.{n}:6000"))).collect();
            for (index, what) in ["sender starts", "data arrives"].into_iter().enumerate() {
                let mut times: Vec<_> =
                    runs.iter().map(|run| run[index].as_secs_f64() * 1e3).collect();
                times.sort_by(f64::total_cmp);
                let (name, median, worst) =
                    (format!("{kind}: {what}"), times[JOINS / 2], times[JOINS - 1]);
                println!("{name:<40}{JOINS:>6}{median:>9.2}{worst:>9.2}{:>9}", 50);
            }
        }
    });
}
