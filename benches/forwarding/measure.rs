//! The figures of one case. Peers take turns, so that a noisy moment does not fall on one alone.

use std::io::IoSliceMut;
use std::net::SocketAddrV4;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

use hdrhistogram::Histogram;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::Socket;

use crate::bed::Bed;
use crate::cases::{Case, HEADERS, PORT, destination};
use crate::generator::NAP;
use crate::hosts::listen;
use crate::peers::Peer;
use crate::report::{Figures, Latency, Row};
use crate::support::Net;
use crate::{Figure, Options, cpus};

const WARM_UP: Duration = Duration::from_millis(30);
const LOSSLESS_TRIAL: Duration = Duration::from_millis(200);
const LIGHT_LOAD: Duration = Duration::from_millis(400);
const PROBE_INTERVAL: Duration = Duration::from_millis(1);

/// One window of load. Rates are per second.
#[derive(Clone, Copy)]
pub struct Sample {
    pub offered: f64,
    pub copies: f64,
    pub cpu_ns_per_copy: f64,
    /// Every datagram sent, the warm-up's too.
    pub sent: u64,
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// Counts what arrives while `rate` is offered. What still waits in queues at the end does not count.
pub fn sample(bed: &mut Bed, rate: f64, span: Duration) -> Sample {
    let early = bed.generator.run(rate, WARM_UP, |_| ());
    let (start, before, busy) = (Instant::now(), bed.arrivals(), cpus::busy_time());
    let sent = bed.generator.run(rate, span, |_| ());
    let (copies, busy) = ((bed.arrivals() - before) as f64, cpus::busy_time().saturating_sub(busy));
    let seconds = start.elapsed().as_secs_f64();
    bed.settle();
    Sample {
        offered: sent as f64 / seconds,
        copies: copies / seconds,
        cpu_ns_per_copy: busy.as_nanos() as f64 / copies.max(1.0),
        sent: early + sent,
    }
}

/// Finds the most that a forwarder sustains. A flood takes a whole CPU, which the forwarder could
/// have used, so a rate just above what last arrived is tried as well.
#[derive(Default)]
struct Climb {
    flooded: Vec<Sample>,
    paced: Vec<Sample>,
}

impl Climb {
    /// The paced windows that only look for the rate.
    const APPROACH: usize = 5;

    fn step(&mut self, bed: &mut Bed, span: Duration) {
        let flood = sample(bed, f64::INFINITY, span);
        self.flooded.push(flood);
        while bed.case.is_feed && self.paced.len() < Self::APPROACH + self.flooded.len() {
            let last = self.paced.last().unwrap_or(&flood);
            let arrived = last.copies / bed.case.fan_out as f64;
            let rate = arrived * if arrived > 0.97 * last.offered { 1.15 } else { 1.04 };
            self.paced.push(sample(bed, rate, span));
        }
    }

    /// The windows of whichever way delivered more.
    fn best(mut self) -> Vec<Sample> {
        let paced = self.paced.split_off(self.paced.len().min(Self::APPROACH));
        let rate = |samples: &[Sample]| median(samples.iter().map(|sample| sample.copies));
        if !paced.is_empty() && rate(&paced) > rate(&self.flooded) { paced } else { self.flooded }
    }
}

/// A bisection for the highest rate at which a trial loses nothing.
struct Search {
    good: f64,
    bad: f64,
    next: f64,
    /// The copies a second of the best trial.
    best: f64,
}

impl Search {
    fn step(&mut self, bed: &mut Bed) {
        let before = bed.arrivals();
        let sent = bed.generator.run(self.next, LOSSLESS_TRIAL, |_| ());
        bed.settle();
        let copies = sent * bed.hosts.len() as u64;
        if bed.arrivals() - before == copies {
            self.good = self.next;
            self.best = self.best.max(copies as f64 / LOSSLESS_TRIAL.as_secs_f64());
        } else {
            self.bad = self.next;
        }
        self.next = (self.good + self.bad) / 2.0;
    }
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

/// Records the time from a probe's `send` to the last host's kernel taking it in.
fn probe(bed: &mut Bed, rate: f64, span: Duration, delays: &mut Histogram<u64>) {
    let to = SocketAddrV4::new(*destination(0).ip(), PORT + 1);
    let socket = listen(&bed.hosts.last().unwrap().node, to.port(), bed.peer == Peer::CbtdIpv6);
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
    // A probe waits for the burst before it, so bursts are short here.
    bed.generator.nap = if rate == 0.0 { NAP } else { NAP / 10 };
    bed.generator.run(rate, WARM_UP, |_| ());
    let (mut payload, mut due) = (vec![0; bed.case.payload], Instant::now());
    bed.generator.run(rate, span, |generator| {
        if Instant::now() >= due {
            due += PROBE_INTERVAL;
            collect(&socket, delays);
            payload[..16].copy_from_slice(&wall_clock().as_nanos().to_be_bytes());
            generator.send(to, &payload);
        }
    });
    bed.generator.nap = NAP;
    bed.settle();
    collect(&socket, delays);
}

fn collect(socket: &Socket, delays: &mut Histogram<u64>) {
    let (mut sent, mut space) = ([0; 16], nix::cmsg_space!(TimeSpec));
    loop {
        let mut parts = [IoSliceMut::new(&mut sent)];
        let message =
            recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut space), MsgFlags::empty());
        let Ok(message) = message else { return };
        let Some(ControlMessageOwned::ScmTimestampns(at)) = message.cmsgs().unwrap().next() else {
            panic!("a probe has no timestamp")
        };
        let delay = Duration::from(at).as_nanos().saturating_sub(u128::from_be_bytes(sent));
        delays.record(delay as u64).unwrap();
    }
}

/// Gives each bed `rounds` turns, and returns each one's `state` after them.
fn in_turns<T>(
    beds: &mut [Bed],
    rounds: usize,
    state: impl FnMut(usize) -> T,
    mut turn: impl FnMut(&mut Bed, &mut T),
) -> Vec<T> {
    let mut states: Vec<_> = (0..beds.len()).map(state).collect();
    for _ in 0..rounds {
        for (bed, state) in beds.iter_mut().zip(&mut states) {
            bed.set_paused(false);
            turn(bed, state);
            bed.set_paused(true);
        }
    }
    states
}

fn summarize(case: &Case, samples: &[Sample], ours: &[Sample]) -> Figures {
    let copies = || samples.iter().map(|sample| sample.copies);
    Figures {
        copies_per_second: median(copies()),
        ratio: median(
            ours.iter().zip(copies()).map(|(ours, copies)| ours.copies / copies.max(1.0)),
        ),
        least: copies().fold(f64::INFINITY, f64::min),
        most: copies().fold(0.0, f64::max),
        offered_copies_per_second: median(samples.iter().map(|s| s.offered)) * case.fan_out as f64,
        gbit_per_second: median(copies()) * (case.payload + HEADERS) as f64 * 8e-9,
        cpu_ns_per_copy: median(samples.iter().map(|sample| sample.cpu_ns_per_copy)),
        ..Figures::default()
    }
}

pub fn run(net: &Net, case: &Case, options: &Options) -> Vec<Row> {
    let peers = case.peers.iter().filter(|peer| options.wants_peer(peer.name()));
    let able = peers.clone().filter(|peer| peer.obstacle(case.fan_out).is_none());
    let mut beds: Vec<_> = able.map(|peer| Bed::new(net, case, *peer)).collect();
    if case.groups > 1000 {
        // Hosts repeat their reports within a second of joining.
        std::thread::sleep(Duration::from_secs(1));
    }

    let step = |bed: &mut Bed, climb: &mut Climb| climb.step(bed, options.window);
    let climbs = in_turns(&mut beds, options.rounds.into(), |_| Climb::default(), step);
    let samples: Vec<_> = climbs.into_iter().map(Climb::best).collect();
    let mut figures: Vec<_> = samples.iter().map(|own| summarize(case, own, &samples[0])).collect();
    let peaks: Vec<_> = figures.iter().map(|f| f.copies_per_second / case.fan_out as f64).collect();

    let bridge = beds.iter().position(|bed| bed.peer == Peer::Bridge);
    if let Some(bridge) = bridge.filter(|_| case.is_feed && options.wants(Figure::Cpu)) {
        let light = |bed: &mut Bed, all: &mut Vec<_>| {
            all.push(sample(bed, peaks[bridge] / 4.0, LIGHT_LOAD).cpu_ns_per_copy);
        };
        for (figures, all) in figures.iter_mut().zip(in_turns(&mut beds, 5, |_| vec![], light)) {
            figures.light_cpu_ns_per_copy = Some(median(all.into_iter()));
        }
    }
    if options.wants(Figure::Lossless) {
        let search =
            |bed: usize| Search { good: 0.0, bad: peaks[bed], next: peaks[bed], best: 0.0 };
        let searches = in_turns(&mut beds, 6, search, |bed, search| search.step(bed));
        for (figures, search) in figures.iter_mut().zip(searches) {
            figures.lossless_copies_per_second = Some(search.best);
        }
    }
    if options.wants(Figure::Latency) {
        let [idle, half] = [0.0, 0.5].map(|load| {
            let start = |bed: usize| (load * peaks[bed], Histogram::new(3).unwrap());
            in_turns(&mut beds, 8, start, |bed, (rate, delays)| {
                probe(bed, *rate, 250 * PROBE_INTERVAL, delays);
            })
        });
        for (index, figures) in figures.iter_mut().enumerate() {
            figures.idle_latency = Some(Latency::of(&idle[index].1));
            figures.half_load_latency = Some(Latency::of(&half[index].1));
        }
    }

    let mut figures = figures.into_iter();
    let row = |peer: &Peer| {
        let not_run = peer.obstacle(case.fan_out);
        let figures = if not_run.is_none() { figures.next() } else { None };
        Row { case: case.name.clone(), peer: peer.name().to_owned(), not_run, figures }
    };
    peers.map(row).collect()
}
