//! The results, as a table and as JSON.

use std::fs;
use std::path::Path;

use cbtd::bench::{Figures, Latency};
use serde::{Deserialize, Serialize};

use crate::chart;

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

pub fn print_heading() {
    println!("Rates are millions of copies a second. Latencies are p50/p99/p99.9 in µs.");
    println!("`CPU ns` is for a copy at that rate, and `light` at a quarter of the bridge's.");
    println!("`program` is the idle median until a program that sleeps has the datagram.");
    println!("`ratio` is the rate of the case's first row over this row's, round by round.\n");
    println!(
        "{:<17} {:<9} {:>6} {:>11} {:>6} {:>7} {:>6} {:>7} {:>7} {:>8} {:>16} {:>7} {:>16}",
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
        "program",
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
            "{:>6} {:>11} {:>6.2} {:>7} {:>6.2} {:>7.0} {:>7} {:>8} {:>16} {:>7} {:>16}",
            millions(f.copies_per_second),
            format!("{}-{}", millions(f.least), millions(f.most)),
            f.ratio,
            millions(f.offered_copies_per_second),
            f.gbit_per_second,
            f.cpu_ns_per_copy,
            f.light_cpu_ns_per_copy.map_or("-".to_owned(), |ns| format!("{ns:.0}")),
            f.lossless_copies_per_second.map_or("-".to_owned(), millions),
            latency(f.idle_latency),
            f.idle_latency.map_or("-".to_owned(), |l| format!("{:.0}", l.to_program_p50_us)),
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
