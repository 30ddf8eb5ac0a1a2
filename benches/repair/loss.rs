//! The longest outage on links that lose a fifth of all frames, with no timers configured.
//!
//! Data crosses two such links, so 64% of it arrives at best. In ten minutes, chance alone loses
//! about 15 datagrams of some group in a row, which reads as an outage of 0.75 s.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::{Domain, Net};
use crate::watch::watch;

/// The length of a full run.
pub const SECONDS: u32 = 600;
const GROUPS: u32 = 300;
const LOSS: f64 = 0.2;
const TARGET: Duration = Duration::from_secs(10);

pub fn run(net: &Net, seconds: Option<u32>) {
    let seconds = seconds.unwrap_or(SECONDS);
    let (line, wires) = Domain::wired_line(net);
    line.wait_for_cores();
    let [from, to] = &line.hosts;
    let (sender, crowd) = (from.sender("eth0", "239.1.1.1:5000"), to.crowd("eth0", GROUPS));
    crowd.wait_for_paths(&sender);

    wires.iter().for_each(|wire| wire.lose(|_| fastrand::f64() < LOSS));
    let (start, span) = (Instant::now(), Duration::from_secs(seconds.into()));
    let (tally, ()) = watch(&sender, &crowd, start + span, |_| sleep(span));

    let worst = tally.outages.iter().max_by_key(|outage| outage.length).expect("some loss");
    let [longest, began] = [worst.length, worst.start - start].map(|time| time.as_secs_f64());
    let misses = tally.outages.iter().filter(|outage| outage.length >= TARGET).count();
    println!(
        "{:<26}{:>7}{:>6}{:>9}{:>8}{:>10}{:>13}{:>11}",
        "s in the dark, under loss",
        "groups",
        "run",
        "longest",
        "target",
        "began at",
        "over target",
        "delivered"
    );
    println!(
        "{:<26}{GROUPS:>7}{seconds:>6}{longest:>9.2}{:>8}{began:>10.1}{misses:>13}{:>10.1}%\n",
        format!("{}% on each link", LOSS * 100.0),
        TARGET.as_secs(),
        tally.percent_delivered()
    );
}
