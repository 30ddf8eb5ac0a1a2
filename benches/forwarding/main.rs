//! cbtd beside its peers, in throwaway namespaces. `docs/performance.md` explains the method.

#[path = "../../tests/support/mod.rs"]
mod support;

mod bed;
mod cases;
mod chart;
mod cpus;
mod crowd;
mod generator;
mod iperf;
mod measure;
mod mesh;
mod peers;
mod report;
mod scale;
mod taps;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

use crate::report::{Fact, Report};
use crate::support::{Net, sandbox_main};

/// Measures forwarding speed and scale. Run it as `cargo bench --bench forwarding -- [OPTIONS]`.
#[derive(Parser)]
struct Options {
    /// Run only the cases whose names start with one of these
    cases: Vec<String>,
    /// List the cases
    #[arg(long)]
    list: bool,
    /// Run only these of: cbtd, cbtd-solo, cbtd-busy, cbtd-100k, cbtd-ipv6, other, bridge, pnet, smcroute, testpmd, ovs, vxlan, tinc
    #[arg(long, value_delimiter = ',')]
    peers: Vec<String>,
    /// Measure nothing but the rate
    #[arg(long)]
    rate_only: bool,
    /// Measure only these beside the rate
    #[arg(long, value_delimiter = ',', conflicts_with = "rate_only")]
    figures: Vec<Figure>,
    /// How often each peer's rate is measured
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each measurement of a rate lasts
    #[arg(long, default_value = "100ms", value_parser = humantime::parse_duration)]
    window: Duration,
    /// The folder for forwarding.json and forwarding.svg
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    output: PathBuf,
    /// Keep the results of other cases that are already there
    #[arg(long)]
    append: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Figure {
    /// CPU for a copy at a quarter of the bridge's rate
    Cpu,
    /// The highest rate without loss
    Lossless,
    /// Latency when idle and at half load
    Latency,
}

impl Options {
    fn wants(&self, figure: Figure) -> bool {
        !self.rate_only && (self.figures.is_empty() || self.figures.contains(&figure))
    }

    fn wants_case(&self, name: &str) -> bool {
        self.cases.is_empty() || self.cases.iter().any(|start| name.starts_with(start))
    }

    fn wants_peer(&self, name: &str) -> bool {
        self.peers.is_empty() || self.peers.iter().any(|peer| peer == name)
    }
}

fn main() {
    let options = Options::parse();
    let names = cases::all().into_iter().map(|case| case.name);
    let names = names.chain(scale::CASES.map(|(name, _)| name.to_owned()));
    let names: Vec<_> = names.filter(|name| options.wants_case(name)).collect();
    if names.is_empty() {
        // `cargo bench NAME` gives the name to every benchmark, so this is no error.
        eprintln!("forwarding: no case matches; --list shows them");
    } else if options.list {
        println!("{}", names.join("\n"));
    } else {
        sandbox_main(Duration::from_secs(3600), |net| run(net, &options));
    }
}

fn run(net: &Net, options: &Options) {
    cbtd::sys::io::raise_file_limit();
    let mut report = if options.append { Report::load(&options.output) } else { Report::default() };
    report.machine = cbtd::bench::machine::describe();
    println!("{}", report.machine);
    let cases: Vec<_> = cases::all().into_iter().filter(|c| options.wants_case(&c.name)).collect();
    if !cases.is_empty() {
        report::print_heading();
    }
    for case in cases {
        let rows = measure::run(net, &case, options);
        report::print_rows(&rows);
        report.forget(&case.name);
        report.rows.extend(rows);
    }
    for (case, measure) in scale::CASES.into_iter().filter(|(name, _)| options.wants_case(name)) {
        let fact = |(what, value, unit): (&str, _, &str)| Fact {
            case: case.to_owned(),
            what: what.to_owned(),
            value,
            unit: unit.to_owned(),
        };
        let facts: Vec<_> = measure(net).into_iter().map(fact).collect();
        report::print_facts(&facts);
        report.forget(case);
        report.facts.extend(facts);
    }
    report.save(&options.output);
    println!("\nWrote forwarding.json and forwarding.svg in {}", options.output.display());
}
