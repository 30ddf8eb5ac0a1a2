//! How long a home gateway takes to start, to change channel and to stop. docs/iptv.md has the method.

#[path = "../tests/support/mod.rs"]
mod support;

use std::thread;
use std::time::{Duration, Instant};

use support::{Frame, Home, PATIENCE, sandbox_main};

const RUNS: usize = 21;
const GROUPS: [&str; 2] = ["239.1.1.1:5000", "239.1.1.2:5000"];

fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    let [median, worst] =
        [times[times.len() / 2], times[times.len() - 1]].map(|time| time.as_secs_f64() * 1e3);
    println!("{what:<52}{:>6}{median:>9.2}{worst:>9.2}", times.len());
}

fn main() {
    sandbox_main(Duration::from_secs(120), |net| {
        println!("{:<52}{:>6}{:>9}{:>9}", "ms", "runs", "median", "worst");
        let home = Home::new(net, true);
        let senders = GROUPS.map(|group| home.provider.sender("eth0", group));
        thread::spawn(move || {
            for sender in senders.iter().cycle().take(400_000) {
                sender.send(1316);
                thread::sleep(Duration::from_micros(250));
            }
        });
        let mut watching = home.boxes[0].receiver("eth0", GROUPS[0]);
        // The box has long finished announcing itself, so the router must ask.
        thread::sleep(Duration::from_secs(2));
        let start = |_| {
            watching.drain();
            let (start, _router) = (Instant::now(), home.start());
            watching.recv(PATIENCE).expect("a picture");
            start.elapsed()
        };
        report("from the start to the first packet", (0..RUNS).map(start).collect());

        let _router = home.start();
        thread::sleep(Duration::from_secs(2));
        let (lan, wan, mut times) =
            (home.boxes[0].capture("eth0"), home.gateway.capture("wan"), [const { Vec::new() }; 3]);
        for run in 1..=RUNS {
            let (old, new) = ([239, 1, 1, 2 - run as u8 % 2], [239, 1, 1, 1 + run as u8 % 2]);
            [&lan, &wan].into_iter().for_each(|wire| wire.clear());
            drop(watching);
            watching = home.boxes[0].receiver("eth0", GROUPS[run % 2]);
            // Both sides repeat their reports within a second.
            thread::sleep(Duration::from_millis(1200));
            let names = |frame: &Frame, group| {
                frame.outgoing
                    && frame.is_igmp(0x22)
                    && frame.payload().unwrap().chunks(4).any(|word| word == group)
            };
            let asked = lan.wait_for("the join", |frame| names(frame, new)).time;
            let picture = lan
                .wait_for("the stream", |frame| {
                    frame.is_udp() && frame.ipv4().unwrap()[16..20] == new
                })
                .time;
            let [joined, left] = [new, old]
                .map(|group| wan.wait_for("the report", |frame| names(frame, group)).time);
            for (all, at) in times.iter_mut().zip([joined, picture, left]) {
                all.push(at.duration_since(asked).unwrap_or_default());
            }
        }
        let names = [
            "from a box's report to the join upstream",
            "to the new channel's first packet",
            "to the old channel's leave upstream",
        ];
        names.into_iter().zip(times).for_each(|(what, times)| report(what, times));
    });
}
