//! Busy and stalled routers keep their trees, on the default timers.

use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::signal::Signal;

use crate::support::{Domain, Router, sandbox_for};

/// The lines of a log that tell of a tree, a role or a neighbour.
fn changes(router: &Router) -> Vec<String> {
    let words =
        ["tree", "branch", "designated router", "querier", "bootstrap", "core set", "neighbour"];
    let is_change = |line: &&str| {
        !line.contains("packet dropped") && words.iter().any(|word| line.contains(word))
    };
    router.log().lines().filter(is_change).map(str::to_owned).collect()
}

/// `CBTD_STALL_TIME` sets another length, such as `10m`.
#[test]
#[ignore = "takes every CPU for a minute"]
fn a_cpu_hog_a_flood_and_stalls_of_a_second_change_no_tree() {
    let span =
        humantime::parse_duration(&env::var("CBTD_STALL_TIME").unwrap_or("1m".into())).unwrap();
    sandbox_for(span + Duration::from_secs(90), |net| {
        let ring = Domain::ring(net);
        ring.wait_for_cores();
        // The sender is a member too, so that no router joins for it on the way.
        let [_own, crowd] = ring.hosts.each_ref().map(|host| host.crowd("eth0", 100));
        let sender = ring.hosts[0].sender("eth0", crate::GROUP);
        crowd.wait_for_paths(&sender);
        thread::sleep(Duration::from_secs(8));
        let before = Vec::from_iter(ring.routers.iter().map(changes));

        let start = Instant::now();
        let goes_on = || start.elapsed() < span;
        let mut stalls = 0;
        thread::scope(|scope| {
            for _ in 0..thread::available_parallelism().unwrap().get() {
                scope.spawn(|| while goes_on() {});
            }
            scope.spawn(|| {
                (0..).take_while(|_| goes_on()).for_each(|n| crowd.send(&sender, 0, n % 1_000_000))
            });
            let mut rng = fastrand::Rng::with_seed(20);
            while goes_on() {
                let router = &ring.routers[rng.usize(..ring.routers.len())];
                router.signal(Signal::SIGSTOP);
                thread::sleep(Duration::from_secs(1));
                router.signal(Signal::SIGCONT);
                stalls += 1;
                thread::sleep(Duration::from_millis(rng.u64(500..4000)));
            }
        });
        let count = |name: &str| {
            ring.routers
                .iter()
                .map(|one| one.sum_counters(|row| row["counter"] == name))
                .sum::<u64>()
        };
        println!(
            "{stalls} stalls; {} packets forwarded and {} dropped",
            count("forwarded"),
            count("dropped")
        );
        assert!(count("forwarded") > 100_000);
        for (router, before) in ring.routers.iter().zip(before) {
            assert_eq!(changes(router)[before.len()..], [""; 0], "{}", router.node.name);
        }
        crowd.wait_for_paths(&sender);
    });
}
