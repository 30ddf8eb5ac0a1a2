//! What the restart of a router costs with very many groups, and no timers configured.
//!
//! A sample of the groups gets a steady stream. Once the sample is back, every group is probed
//! until it delivers. A group that loses a probe is *late*, and counts as dark from the router's
//! end to the last probe that it lost. "All seen" is when the last group had delivered. It
//! includes the time that the probing takes, so it is an upper bound.

use std::collections::HashSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::support::{Crowd, Domain, Net, Sender};
use crate::watch::{PERIOD, Tally, watch};

const SAMPLE: usize = 250;
/// How long the sample must lose nothing. Groups move once more when their core returns.
const CALM: Duration = Duration::from_millis(1500);

pub fn run(net: &Net, groups: Option<u32>) {
    println!(
        "{:<28}{:>7}{:>8}{:>8}{:>8}{:>8}{:>10}",
        "s in the dark, at scale", "groups", "worst", "target", "sample", "late", "all seen"
    );
    for groups in groups.map_or(vec![10_000, 100_000], |groups| vec![groups]) {
        let (target, seconds) = if groups <= 10_000 { (1.5, 45) } else { (10.0, 105) };
        restarts(net, groups, target, Duration::from_secs(seconds));
    }
    println!();
}

/// Restarts each router in both ways, and leaves out what does not fit into `budget`.
fn restarts(net: &Net, groups: u32, target: f64, budget: Duration) {
    let mut line = Domain::spread_line(net);
    line.wait_for_cores();
    let [from, to] = line.hosts.clone();
    let (sender, crowd) = (from.sender("eth0", "239.1.1.1:5000"), to.large_crowd("eth0", groups));
    let sample = to.sample_of(&crowd, SAMPLE);
    let trial = Trial { sender, crowd, deadline: Instant::now() + budget };
    if !trial.probe_all(&mut Late::default()) {
        return println!("{groups} groups did not all deliver within {budget:?} of their joins");
    }
    for (what, is_clean) in [("stops and starts", true), ("is killed and starts", false)] {
        for router in &mut line.routers {
            let (what, mut late) = (format!("{} {what}", router.node.name), Late::default());
            if trial.is_over() {
                println!("{what:<28}{groups:>7}  left out: the {budget:?} for this size are over");
                continue;
            }
            let (tally, (start, all_seen)) =
                watch(&trial.sender, &sample, trial.deadline, |tally| {
                    sleep(PERIOD * 2);
                    let start = Instant::now();
                    if is_clean {
                        router.stop();
                    }
                    router.restart();
                    (start, trial.wait_for_repair(tally, &mut late))
                });
            let sampled = tally.darkness().as_secs_f64();
            let since_start = |time: Instant| (time - start).as_secs_f64();
            let worst = late.last_loss.map_or(0.0, since_start).max(sampled);
            let (worst, all_seen) = match all_seen {
                Some(time) => (format!("{worst:.2}"), format!("{:.2}", since_start(time))),
                None => (format!(">{worst:.2}"), "not yet".to_owned()),
            };
            let late = late.groups.len();
            println!(
                "{what:<28}{groups:>7}{worst:>8}{target:>8}{sampled:>8.2}{late:>8}{all_seen:>10}"
            );
        }
    }
}

/// The groups that lost a probe, and when the last such probe was sent.
#[derive(Default)]
struct Late {
    groups: HashSet<usize>,
    last_loss: Option<Instant>,
}

struct Trial {
    sender: Sender,
    crowd: Crowd,
    deadline: Instant,
}

impl Trial {
    fn is_over(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// Returns when every group had been seen again, or nothing at the deadline.
    fn wait_for_repair(&self, sample: &Mutex<Tally>, late: &mut Late) -> Option<Instant> {
        let wait_for_flow_since = |time| {
            while !sample.lock().has_flowed_since(time) {
                (!self.is_over()).then(|| sleep(PERIOD / 5))?;
            }
            Some(())
        };
        loop {
            wait_for_flow_since(Instant::now())?;
            let back = Instant::now();
            let all_seen = self.probe_all(late).then(Instant::now)?;
            wait_for_flow_since(all_seen.max(back + CALM))?;
            // After another outage of the sample, the probes before it prove nothing.
            if !sample.lock().has_lost_since(back) {
                return Some(all_seen);
            }
        }
    }

    /// Probes each group until it delivers. Returns whether all did so before the deadline.
    fn probe_all(&self, late: &mut Late) -> bool {
        let mut dark = Vec::from_iter(0..self.crowd.groups.len());
        while !dark.is_empty() && !self.is_over() {
            let lost = self.crowd.probe(&self.sender, dark.iter().copied());
            dark.retain(|number| lost.contains_key(number));
            late.groups.extend(&dark);
            late.last_loss = late.last_loss.max(lost.into_values().max());
        }
        dark.is_empty()
    }
}
