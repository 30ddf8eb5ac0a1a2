//! The results, as a table and as JSON.

use std::fs;
use std::path::Path;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::{chart, cpus};

/// In microseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Latency {
    p50_us: f64,
    p99_us: f64,
    p999_us: f64,
    probes: u64,
}

impl Latency {
    pub fn of(nanoseconds: &Histogram<u64>) -> Self {
        let [p50_us, p99_us, p999_us] =
            [0.5, 0.99, 0.999].map(|quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1e3);
        Self { p50_us, p99_us, p999_us, probes: nanoseconds.len() }
    }
}

/// Medians over the rounds, with the least and most copies a second of any round.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figures {
    pub copies_per_second: f64,
    /// The rate of the case's first peer over this one's, taken round by round.
    pub ratio: f64,
    pub least: f64,
    pub most: f64,
    pub offered_copies_per_second: f64,
    pub gbit_per_second: f64,
    pub cpu_ns_per_copy: f64,
    /// At a quarter of the bridge's rate.
    pub light_cpu_ns_per_copy: Option<f64>,
    pub lossless_copies_per_second: Option<f64>,
    pub idle_latency: Option<Latency>,
    pub half_load_latency: Option<Latency>,
}

/// One peer in one case.
#[derive(Serialize, Deserialize)]
pub struct Row {
    pub case: String,
    pub peer: String,
    pub not_run: Option<String>,
    pub figures: Option<Figures>,
}

/// One figure of a scale case.
#[derive(Serialize, Deserialize)]
pub struct Fact {
    pub case: String,
    pub what: String,
    pub value: f64,
    pub unit: String,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub machine: String,
    pub rows: Vec<Row>,
    pub facts: Vec<Fact>,
}

pub fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (cpu, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model = cpu.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let (model, kernel) = (model.map_or("CPU", |(_, model)| model), kernel.trim());
    format!("{} × {model}, Linux {kernel}", cpus::all().len())
}

pub fn print_heading() {
    println!("Rates are millions of copies a second. Latencies are p50/p99/p99.9 in µs.");
    println!("`CPU ns` is for a copy at that rate, and `light` at a quarter of the bridge's.");
    println!("`ratio` is the rate of the case's first row over this row's, round by round.\n");
    println!(
        "{:<17} {:<9} {:>6} {:>11} {:>6} {:>7} {:>6} {:>7} {:>7} {:>8} {:>16} {:>16}",
        "case",
        "peer",
        "rate",
        "spread",
        "ratio",
        "offered",
        "Gbit/s",
        "CPU ns",
        "light",
        "lossless",
        "idle",
        "half load",
    );
}

/// Prints the rows of one case.
pub fn print_rows(rows: &[Row]) {
    let millions = |rate: f64| format!("{:.3}", rate / 1e6);
    let latency = |latency: Option<Latency>| {
        latency
            .map_or("-".to_owned(), |l| format!("{:.0}/{:.0}/{:.0}", l.p50_us, l.p99_us, l.p999_us))
    };
    for row in rows {
        print!("{:<17} {:<9} ", row.case, row.peer);
        let Some(f) = &row.figures else {
            println!("not run: {}", row.not_run.as_deref().unwrap_or_default());
            continue;
        };
        println!(
            "{:>6} {:>11} {:>6.2} {:>7} {:>6.2} {:>7.0} {:>7} {:>8} {:>16} {:>16}",
            millions(f.copies_per_second),
            format!("{}-{}", millions(f.least), millions(f.most)),
            f.ratio,
            millions(f.offered_copies_per_second),
            f.gbit_per_second,
            f.cpu_ns_per_copy,
            f.light_cpu_ns_per_copy.map_or("-".to_owned(), |ns| format!("{ns:.0}")),
            f.lossless_copies_per_second.map_or("-".to_owned(), millions),
            latency(f.idle_latency),
            latency(f.half_load_latency),
        );
    }
}

pub fn print_facts(facts: &[Fact]) {
    for Fact { case, what, value, unit } in facts {
        let decimals = if value.fract() == 0.0 { 0 } else { 3 };
        println!("{case:<17} {what}: {value:.decimals$} {unit}");
    }
}

impl Report {
    /// What an earlier run left in `folder`.
    pub fn load(folder: &Path) -> Self {
        let json = fs::read(folder.join("forwarding.json"));
        json.map_or_else(|_| Self::default(), |json| serde_json::from_slice(&json).unwrap())
    }

    /// Forgets a case that is about to be measured again.
    pub fn forget(&mut self, case: &str) {
        self.rows.retain(|row| row.case != case);
        self.facts.retain(|fact| fact.case != case);
    }

    pub fn save(&self, folder: &Path) {
        fs::create_dir_all(folder).unwrap();
        fs::write(folder.join("forwarding.json"), serde_json::to_vec_pretty(self).unwrap())
            .unwrap();
        fs::write(folder.join("forwarding.svg"), chart::draw(self)).unwrap();
    }
}
