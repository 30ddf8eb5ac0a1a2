//! The verdict against the counts, on seeded rows of routers that are only counters.

use std::convert::Infallible;
use std::time::Duration;

use cbtd::diagnose::trace::{Network, Report, Step, Trace, trace};
use cbtd::diagnose::{Code, Finding, Question};

/// The first router is asked, and has the members. Times are in milliseconds.
struct Model {
    /// For each router, when each packet came and whether it went on.
    arrivals: Vec<Vec<(u64, bool)>>,
    core: usize,
    sender: usize,
    /// Whether the routers beyond the core are off the tree.
    is_wrapped: bool,
    /// The time that a question takes for each hop. It overtakes data that waits.
    latency: u64,
    now: u64,
}

/// Where every so many packets are lost.
#[derive(Clone, Copy, Debug)]
enum Loss {
    None,
    Before(usize, usize),
    Inside(usize, usize),
}

impl Model {
    fn draw(rng: &mut fastrand::Rng) -> Self {
        let count = rng.usize(2..6);
        let (core, sender) = match rng.bool() {
            true => (rng.usize(..count), count - 1),
            false => (count - 1, rng.usize(..count)),
        };
        let (is_wrapped, latency) = (sender > core && rng.bool(), rng.u64(..4));
        Self { arrivals: vec![Vec::new(); count], core, sender, is_wrapped, latency, now: 2000 }
    }

    /// Each router that gets the packets, and from which. The feeding one comes first.
    fn feeds(&self) -> Vec<(usize, usize)> {
        let entry = if self.is_wrapped { self.core } else { self.sender };
        let wrapped = self.is_wrapped.then_some((self.sender, self.core));
        let (down, up) = (
            (0..entry).rev().map(|to| (to + 1, to)),
            (entry..self.core).map(|from| (from, from + 1)),
        );
        wrapped.into_iter().chain(down).chain(up).collect()
    }

    /// Sends steadily or in bursts.
    fn send_any(&mut self, rng: &mut fastrand::Rng, loss: Loss) {
        let (burst, period) = [(1, 5), (2, 1), (200, 110), (800, 430)][rng.usize(..4)];
        self.send((burst, period), rng.u64(..period), loss);
    }

    /// Sends for 12 s. Each link has a queue that takes 0.1 ms for a packet.
    fn send(&mut self, (burst, period): (usize, u64), start: u64, loss: Loss) {
        let times = (start..12_000).step_by(period as usize);
        self.arrivals[self.sender] = times.flat_map(|time| vec![(time, true); burst]).collect();
        for (from, to) in self.feeds() {
            let mut free = 0;
            let sent = self.arrivals[from].iter().filter(|(_, is_passed)| *is_passed);
            let came = sent.enumerate().filter_map(|(number, (time, _))| {
                free = free.max(time * 10) + 1;
                let hits = |at, every| at == to && number % every == 0;
                match loss {
                    Loss::Before(at, every) if hits(at, every) => None,
                    _ => Some((
                        free / 10 + self.latency,
                        !matches!(loss, Loss::Inside(at, every) if hits(at, every)),
                    )),
                }
            });
            self.arrivals[to] = came.collect();
        }
    }

    fn step(to: usize) -> Step {
        let step = serde_json::json!({
            "link": to, "interface": "eth", "address": format!("10.0.0.{to}"), "is_heard": true, "is_plain": false, "is_tunnel": false, "is_of_mesh": false,
        });
        serde_json::from_value(step).unwrap()
    }

    fn traced(&mut self) -> Trace {
        let (group, source) = ("239.1.1.1".parse().unwrap(), "10.9.9.9".parse().ok());
        let Ok(found) = trace(self, &Question::new(group, source));
        found.unwrap()
    }
}

impl Network for Model {
    type Error = Infallible;

    fn ask(
        &mut self,
        path: &[Step],
        _: &Question,
    ) -> Result<Option<(Report, Duration)>, Infallible> {
        let at = path.last().map_or(0, |step| usize::from(step.link));
        let one_way = path.len() as u64 * self.latency;
        let came = self.arrivals[at].iter().take_while(|(time, _)| *time <= self.now + one_way);
        let (taken, passed) =
            (came.clone().count(), came.filter(|(_, is_passed)| *is_passed).count());
        self.now += 2 * one_way;
        let towards = |target: usize| {
            (at != target).then(|| Self::step(if at < target { at + 1 } else { at - 1 }))
        };
        let is_wanted = at <= self.core || !self.is_wrapped;
        let report = Report {
            id: at as u32,
            name: format!("r{at}"),
            is_wanted,
            is_serving: at == 0,
            has_parent: is_wanted && at != self.core,
            as_core: "10.255.0.1".parse().ok().filter(|_| at == self.core),
            counts: Some((passed as u64, (taken - passed) as u64)),
            counted_at: (self.now - one_way) * 1000,
            up: towards(self.core),
            to_sender: towards(self.sender),
            sender_on: (at == self.sender).then(|| "lan".into()),
            ..Report::default()
        };
        Ok(Some((report, Duration::from_millis(2 * one_way))))
    }

    fn pause(&mut self) {
        self.now += 1000;
    }
}

#[test]
fn a_healthy_path_has_no_fault_however_busy_or_bursty_its_stream() {
    let mut delivered = 0;
    for seed in 0..300 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut model = Model::draw(rng);
        model.send_any(rng, Loss::None);
        let verdict = model.traced().verdict;
        assert!(!verdict.is_fault, "seed {seed}: {verdict:?}");
        delivered += u32::from(verdict.code.name() == "delivered");
    }
    assert!(delivered >= 297, "only {delivered} are delivered");
}

#[test]
fn counts_that_show_a_loss_are_never_a_delivery_and_a_lasting_one_is_a_fault_at_its_place() {
    let mut faults = 0;
    for seed in 0..300 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut model = Model::draw(rng);
        let (from, to) = rng.choice(model.feeds()).unwrap();
        let every = [1, 2, 4, 10, 50][rng.usize(..5)];
        // Beyond the sender, a router need not forward anything.
        let is_inside = rng.bool() && to < from && every > 1;
        model.send_any(
            rng,
            if is_inside { Loss::Inside(to, every) } else { Loss::Before(to, every) },
        );
        let Trace { hops, verdict, router, .. } = model.traced();
        let arrived = if is_inside { hops[to].packets_out } else { hops[to].packets_in };
        if arrived < hops[from].packets_out {
            let (code, culprit) = match (is_inside, model.is_wrapped && from == model.sender) {
                (true, _) => ("lost_inside", to),
                (false, true) => ("ipip_lost", from),
                (false, false) => ("lost_between", to),
            };
            assert_ne!(verdict.code.name(), "delivered", "seed {seed}: {hops:?}");
            if every <= 10 {
                assert_eq!(
                    (verdict.code.name(), verdict.is_fault),
                    (code, true),
                    "seed {seed}: {hops:?}"
                );
                assert_eq!(router, Some(format!("r{culprit}")), "seed {seed}");
                faults += 1;
            }
        }
    }
    assert!(faults > 200, "only {faults} losses were counted");
}

#[test]
fn a_report_with_an_unknown_code_is_refused_wherever_the_code_stands() {
    let (code, cause, cure) = (Code::Looped, String::new(), String::new());
    let findings = vec![Finding { code, is_fault: true, cause, cure }];
    let up = Some(Step { obstacle: Some(Code::NotANeighbor), ..Model::step(1) });
    let report = Report { findings, up, dropping: [Code::TooBig].into(), ..Report::default() };
    let text = String::from_utf8(report.encode()).unwrap();
    assert!(Report::decode(text.as_bytes()).is_some());
    for known in ["looped", "not_a_neighbor", "too_big"] {
        assert!(Report::decode(text.replace(known, "unheard_of").as_bytes()).is_none(), "{known}");
    }
}

/// The nearer router counts for 240 ms longer than the other, which is more than one interval's loss.
#[test]
fn a_long_round_trip_does_not_hide_the_loss_of_a_tenth() {
    for (loss, code) in [(Loss::None, "delivered"), (Loss::Before(0, 10), "lost_between")] {
        let arrivals = vec![Vec::new(); 2];
        let mut model =
            Model { arrivals, core: 1, sender: 1, is_wrapped: false, latency: 120, now: 2000 };
        model.send((1, 5), 0, loss);
        let verdict = model.traced().verdict;
        assert_eq!((verdict.code.name(), verdict.is_fault), (code, code != "delivered"));
    }
}
