//! The figures of one load. Forwarders take turns, so that a noisy moment does not fall on one alone.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::latency::{Delays, Latency};
use super::load::HEADERS;
use super::machine::busy_time;
use super::rig::Rig;

const WARM_UP: Duration = Duration::from_millis(30);
const LOSSLESS_TRIAL: Duration = Duration::from_millis(200);
const LIGHT_LOAD: Duration = Duration::from_millis(400);

/// A rig with its forwarder.
pub trait Bed {
    fn rig(&mut self) -> &mut Rig;

    /// Called with true before each of its turns, and with false after it.
    fn set_turn(&self, _has_turn: bool) {}
}

/// What to measure, by how many turns each bed gets for it. Zero leaves a figure out.
#[derive(Clone, Copy, Default)]
pub struct Plan {
    /// At least one.
    pub rate: usize,
    /// How long each measurement of the rate lasts.
    pub window: Duration,
    /// For the CPU time at a quarter of the rate of the bed with the index `baseline`.
    pub light_load: usize,
    pub baseline: usize,
    pub lossless: usize,
    pub idle_latency: usize,
    pub half_load_latency: usize,
}

impl Plan {
    /// How many turns each bed gets in all.
    pub fn turns(&self) -> usize {
        self.rate + self.light_load + self.lossless + self.idle_latency + self.half_load_latency
    }
}

/// Medians over the rounds, with the least and most copies a second of any round.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figures {
    pub copies_per_second: f64,
    /// The first bed's rate over this one's, taken round by round.
    pub ratio: f64,
    pub least: f64,
    pub most: f64,
    pub offered_copies_per_second: f64,
    pub gbit_per_second: f64,
    pub cpu_ns_per_copy: f64,
    /// At a quarter of the baseline's rate.
    pub light_cpu_ns_per_copy: Option<f64>,
    pub lossless_copies_per_second: Option<f64>,
    pub idle_latency: Option<Latency>,
    pub half_load_latency: Option<Latency>,
}

/// One window of load. Rates are per second.
#[derive(Clone, Copy)]
pub struct Sample {
    pub offered: f64,
    pub copies: f64,
    pub cpu_ns_per_copy: f64,
    /// Every datagram sent, the warm-up's too.
    pub sent: u64,
}

/// The median of at least one value.
pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
}

/// Counts what arrives while `rate` is offered. What still waits in queues at the end does not count.
pub fn sample(rig: &mut Rig, rate: f64, span: Duration) -> Result<Sample> {
    let early = rig.run(rate, WARM_UP)?;
    let (start, before, busy) = (Instant::now(), rig.arrivals()?, busy_time()?);
    let sent = rig.run(rate, span)?;
    let (copies, busy) = ((rig.arrivals()? - before) as f64, busy_time()?.saturating_sub(busy));
    let seconds = start.elapsed().as_secs_f64();
    rig.settle()?;
    Ok(Sample {
        offered: sent as f64 / seconds,
        copies: copies / seconds,
        cpu_ns_per_copy: busy.as_nanos() as f64 / copies.max(1.0),
        sent: early + sent,
    })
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

    fn step(&mut self, rig: &mut Rig, span: Duration) -> Result<()> {
        let flood = sample(rig, f64::INFINITY, span)?;
        self.flooded.push(flood);
        while !rig.is_pinned && self.paced.len() < Self::APPROACH + self.flooded.len() {
            let last = self.paced.last().unwrap_or(&flood);
            let arrived = last.copies / rig.hosts.len() as f64;
            let rate = arrived * if arrived > 0.97 * last.offered { 1.15 } else { 1.04 };
            self.paced.push(sample(rig, rate, span)?);
        }
        Ok(())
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
    fn step(&mut self, rig: &mut Rig) -> Result<()> {
        let before = rig.arrivals()?;
        let copies = rig.run(self.next, LOSSLESS_TRIAL)? * rig.hosts.len() as u64;
        rig.settle()?;
        if rig.arrivals()? - before == copies {
            self.good = self.next;
            self.best = self.best.max(copies as f64 / LOSSLESS_TRIAL.as_secs_f64());
        } else {
            self.bad = self.next;
        }
        self.next = self.good.midpoint(self.bad);
        Ok(())
    }
}

/// Gives each bed `rounds` turns, and returns each one's `state` after them. Without a round, it
/// returns no state.
fn in_turns<T>(
    beds: &mut [impl Bed],
    rounds: usize,
    state: impl FnMut(usize) -> T,
    mut turn: impl FnMut(&mut T, &mut Rig) -> Result<()>,
) -> Result<Vec<T>> {
    let mut states = Vec::from_iter((0..beds.len()).filter(|_| rounds > 0).map(state));
    for _ in 0..rounds {
        for (bed, state) in beds.iter_mut().zip(&mut states) {
            bed.set_turn(true);
            turn(state, bed.rig())?;
            bed.set_turn(false);
        }
    }
    Ok(states)
}

fn summarize(rig: &Rig, samples: &[Sample], first: &[Sample]) -> Figures {
    let copies = || samples.iter().map(|sample| sample.copies);
    let offered = median(samples.iter().map(|sample| sample.offered));
    Figures {
        copies_per_second: median(copies()),
        ratio: median(first.iter().zip(copies()).map(|(first, own)| first.copies / own.max(1.0))),
        least: copies().fold(f64::INFINITY, f64::min),
        most: copies().fold(0.0, f64::max),
        offered_copies_per_second: offered * rig.hosts.len() as f64,
        gbit_per_second: median(copies()) * (rig.load.mean_size() + HEADERS) as f64 * 8e-9,
        cpu_ns_per_copy: median(samples.iter().map(|sample| sample.cpu_ns_per_copy)),
        ..Figures::default()
    }
}

/// The figures of each bed. Their rigs must have been [verified](Rig::verify).
pub fn compare(beds: &mut [impl Bed], plan: Plan) -> Result<Vec<Figures>> {
    let climbs =
        in_turns(beds, plan.rate, |_| Climb::default(), |climb, rig| climb.step(rig, plan.window))?;
    let samples = Vec::from_iter(climbs.into_iter().map(Climb::best));
    let (mut figures, mut peaks) = (Vec::new(), Vec::new());
    for (rig, own) in beds.iter_mut().map(Bed::rig).zip(&samples) {
        let summary = summarize(rig, own, &samples[0]);
        peaks.push(summary.copies_per_second / rig.hosts.len() as f64);
        figures.push(summary);
    }
    let light = in_turns(
        beds,
        plan.light_load,
        |_| Vec::new(),
        |times, rig| {
            times.push(sample(rig, peaks[plan.baseline] / 4.0, LIGHT_LOAD)?.cpu_ns_per_copy);
            Ok(())
        },
    )?;
    let search = |bed: usize| Search { good: 0.0, bad: peaks[bed], next: peaks[bed], best: 0.0 };
    let searches = in_turns(beds, plan.lossless, search, Search::step)?;
    let mut probe = |rounds, share: f64| {
        let start = |bed: usize| (share * peaks[bed], Delays::new());
        in_turns(beds, rounds, start, |(rate, delays), rig| delays.probe(rig, *rate))
    };
    let (idle, half) = (probe(plan.idle_latency, 0.0)?, probe(plan.half_load_latency, 0.5)?);
    for (index, figures) in figures.iter_mut().enumerate() {
        figures.light_cpu_ns_per_copy = light.get(index).map(|times| median(times.iter().copied()));
        figures.lossless_copies_per_second = searches.get(index).map(|search| search.best);
        figures.idle_latency = idle.get(index).map(|(_, delays)| delays.summary());
        figures.half_load_latency = half.get(index).map(|(_, delays)| delays.summary());
    }
    Ok(figures)
}
