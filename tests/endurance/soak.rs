//! Faults at random in a [`Diamond`]. `CBTD_SOAK` sets for how long; by default, a few seconds.
//!
//! The time falls into ten rounds. After each, the faults stop, delivery must be whole, and the
//! routers are measured. r1 and r4 are killed only in the first two, so that a leak adds up.
//! The timers are the fast ones, so that each of them runs many times.

use std::collections::VecDeque;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use nix::sys::signal::Signal;

use crate::GROUP;
use crate::support::shapes::{ALL, Diamond, FAST, config};
use crate::support::{Net, Receiver, Router, Stream, sandbox_for, wait_until};

const ROUNDS: u32 = 10;
/// The round after which the routers are warm, and from which they must stay flat.
const BASELINE: usize = 3;

#[derive(Clone, Copy, Debug)]
struct Usage {
    heap_kib: usize,
    descriptors: usize,
    threads: usize,
}

fn usage(router: &Router) -> Usage {
    let path = |name| format!("/proc/{}/{name}", router.pid());
    let status = fs::read_to_string(path("status")).unwrap();
    let heap = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
    let [descriptors, threads] =
        ["fd", "task"].map(|name| fs::read_dir(path(name)).unwrap().count());
    Usage { heap_kib: heap.unwrap().trim().parse().unwrap(), descriptors, threads }
}

struct Soak<'a> {
    net: &'a Net,
    diamond: Diamond,
    rng: fastrand::Rng,
    members: [VecDeque<Receiver>; 2],
    has_spare_link: bool,
    faults: u32,
}

impl Soak<'_> {
    /// A host joins a group or channel that nobody has used before, and leaves its oldest.
    fn churn(&mut self) {
        let (near, is_channel) = (self.rng.usize(..2), self.rng.bool());
        let ([_, b, c, d], hosts) = (self.faults.to_be_bytes(), &self.diamond.hosts);
        let group = format!("{}.{}.{c}.{d}:5000", if is_channel { 232 } else { 239 }, b + 2);
        let sender = hosts[1 - near].sender("eth0", &group);
        self.members[near].push_back(match is_channel {
            true => hosts[near].source_receiver("eth0", &group, &[sender.address]),
            false => hosts[near].receiver("eth0", &group),
        });
        sender.send(1000);
        if self.members[near].len() > 15 {
            self.members[near].pop_front();
        }
    }

    fn set_spare_link(&mut self, is_there: bool) {
        let ([_, h4], r4) = (&self.diamond.hosts, &self.diamond.routers[3].node);
        match (std::mem::replace(&mut self.has_spare_link, is_there), is_there) {
            (false, true) => self.net.link((r4, "eth9", "10.0.9.1/24"), (h4, "eth9", "")),
            (true, false) => drop(r4.ip("link delete eth9")),
            _ => {}
        }
    }

    fn fault(&mut self, may_kill_any: bool) {
        self.faults += 1;
        assert!(self.diamond.routers.iter_mut().all(Router::is_running), "a router has died");
        let any = self.rng.usize(..4);
        match self.rng.u8(..40) {
            0 => self.diamond.routers[if may_kill_any { any } else { 1 + any % 2 }].restart(),
            1..4 => self.diamond.set_carrier(self.rng.bool()),
            4 => self.diamond.set_silent(self.rng.bool()),
            5 => self.set_spare_link(!self.has_spare_link),
            6..9 => {
                let other = "{name: 'eth*', static_groups: 239.200.0.1, boundary: 239.201.0.0/16}";
                let router = &self.diamond.routers[any];
                router.write_config(&config(if self.rng.bool() { ALL } else { other }, FAST));
                router.signal(Signal::SIGHUP);
            }
            9 => drop(self.diamond.routers[any].show("groups")),
            _ => self.churn(),
        }
    }

    fn assert_whole_delivery(&mut self) {
        self.set_spare_link(false);
        self.diamond.set_silent(false);
        self.diamond.set_carrier(true);
        let [h1, h4] = &self.diamond.hosts;
        let [r1, r2, _, r4] = &self.diamond.routers;
        r2.wait_for_elections(&["eth1", "eth4"]);
        r4.wait_for_elections(&["eth0", "eth2", "eth3"]);
        // A link that was silent may have two DRs, and a child that is about to give up.
        wait_until("r2 and r4 agree on their DR", || {
            let dr =
                |router: &Router, name| Some(router.row("interfaces", "name", name)?["dr"].take());
            dr(r2, "eth4") == dr(r4, "eth2")
        });
        let replies =
            || r4.sum_counters(|row| row["interface"] == "eth2" && row["reason"] == "echo_reply");
        let before = replies();
        wait_until("r2 answers an echo", || replies() > before);
        wait_until("r4's trees have settled on r2", || {
            let rows = r4.show("groups");
            let mut shared = rows.as_array().unwrap().iter().filter(|row| row["source"].is_null());
            shared.all(|row| row["state"] == "on-tree" && row["parent"] == "10.0.24.2")
        });
        r1.wait_for_elections(&["eth0"]);
        let receivers = [h1, h4].map(|host| host.receiver("eth0", "239.1.1.2:5000"));
        // h1 sends first. Until r4 is on the tree, native data could overtake its IP-in-IP.
        for (host, receiver) in [h1, h4].into_iter().zip(receivers.iter().rev()) {
            let sender = host.sender("eth0", "239.1.1.2:5000");
            sender.wait_for_path(&[receiver]);
            sender.assert_delivery(&[receiver], 500, 1472);
        }
    }
}

#[test]
fn routers_end_with_whole_delivery_and_flat_use_of_resources() {
    let span = env::var("CBTD_SOAK")
        .map_or(Ok(Duration::from_secs(10)), |text| humantime::parse_duration(&text));
    let span = span.expect("CBTD_SOAK is a time, such as 20m");
    sandbox_for(span + Duration::from_secs(180), |net| {
        let diamond = Diamond::new(net, FAST);
        let [r1, r2, r3, _] = diamond.routers.each_ref().map(|router| &router.node);
        r1.ip("route add default via 10.0.13.3");
        r2.ip("route add 10.0.4.0/24 via 10.0.24.4");
        r3.ip("route add 10.0.4.0/24 via 10.0.34.4");
        let [h1, h4] = &diamond.hosts;
        let stream = Stream::start(h1.sender("eth0", GROUP), h4.receiver("eth0", GROUP));
        let (rng, members) = (fastrand::Rng::with_seed(2189), Default::default());
        let mut soak = Soak { net, diamond, rng, members, has_spare_link: false, faults: 0 };

        let measure = |soak: &Soak| [0, 3].map(|index| usage(&soak.diamond.routers[index]));
        let mut history = Vec::new();
        for round in 0..ROUNDS {
            let end = Instant::now() + span / ROUNDS;
            while Instant::now() < end {
                soak.fault(round < 2);
                thread::sleep(Duration::from_millis(20));
            }
            soak.assert_whole_delivery();
            history.push(measure(&soak));
            println!("after {:>6} faults, r1 and r4: {:?}", soak.faults, history.last().unwrap());
        }
        for router in &soak.diamond.routers {
            assert!(!router.log().contains("reload failed") && router.log().contains("reloaded"));
        }
        let mark = stream.mark();
        stream.run_for(Duration::from_secs(1));
        stream.assert_unbroken_since(mark);

        let is_flat = |(now, then): (Usage, Usage)| {
            now.descriptors <= then.descriptors
                && now.threads <= then.threads
                && now.heap_kib <= then.heap_kib + 2048
        };
        wait_until("the routers use what they did when they were warm", || {
            measure(&soak).into_iter().zip(history[BASELINE]).all(is_flat)
        });
    });
}
