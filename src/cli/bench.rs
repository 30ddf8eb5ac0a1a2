//! `cbtd bench`: this machine's forwarding, beside the Linux bridge.

use std::io::{self, Write};
use std::process::{ExitCode, Stdio};

use anyhow::Result;
use clap::value_parser;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::{interrupt, table};
use crate::bench::{machine, star};
use crate::lab::client;

#[derive(clap::Args)]
pub struct Args {
    /// How many hosts get each datagram
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u8).range(1..=32))]
    receivers: u8,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Process 1 of the benchmark's namespaces
    #[arg(long, hide = true)]
    isolated: bool,
}

const LEGEND: &str = "\
A copy is one datagram that reaches one receiver's socket. Rates are millions of copies a second.
CPU time is the whole machine's, with the sender and the receivers, so other work spoils it.
Latency is that of an idle network. The bridge forwards on the sender's CPU, and cbtd may use all.";

pub fn run(args: Args) -> Result<ExitCode> {
    if !args.isolated {
        return client::rerun_isolated("--isolated", Stdio::null(), interrupt::flag()?);
    }
    let style = ProgressStyle::with_template("{msg:12} {wide_bar} {eta} left")?;
    let progress = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    let rows = star::measure(args.receivers, &progress)?;
    drop(progress);
    let (machine, mut out) = (machine::describe(), io::stdout().lock());
    if args.json {
        let results = Value::from_iter(rows.iter().map(json_row));
        let report = json!({"machine": machine, "receivers": args.receivers, "results": results});
        writeln!(out, "{report:#}")?;
    } else {
        writeln!(out, "One flow to {} receivers, on {machine}\n", args.receivers)?;
        table::write(&mut out, &Vec::from_iter(rows.iter().map(text_row)))?;
        writeln!(out, "\n{LEGEND}")?;
    }
    Ok(ExitCode::SUCCESS)
}

fn json_row(star::Row { traffic, forwarder, figures, times_bridge }: &star::Row) -> Value {
    json!({
        "traffic": traffic,
        "forwarder": forwarder,
        "copies_per_second": figures.copies_per_second.round(),
        "times_bridge": times_bridge,
        "lossless_copies_per_second": figures.lossless_copies_per_second.map(f64::round),
        "cpu_ns_per_copy": figures.cpu_ns_per_copy.round(),
        "latency_us": figures.idle_latency.map(|delay| json!({"p50": delay.p50_us, "p99": delay.p99_us})),
    })
}

fn text_row(star::Row { traffic, forwarder, figures, times_bridge }: &star::Row) -> table::Row {
    let decimals = |value: f64| Value::from(format!("{value:.2}"));
    let latency = figures
        .idle_latency
        .map(|delay| format!("{:.0} us, 99% in {:.0}", delay.p50_us, delay.p99_us));
    let cells = [
        ("traffic", Value::from(*traffic)),
        ("forwarder", Value::from(*forwarder)),
        ("best rate", decimals(figures.copies_per_second / 1e6)),
        ("x bridge", decimals(*times_bridge)),
        ("lossless", figures.lossless_copies_per_second.map(|rate| decimals(rate / 1e6)).into()),
        ("cpu a copy", format!("{:.2} us", figures.cpu_ns_per_copy / 1e3).into()),
        ("latency", latency.into()),
    ];
    cells.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}
