//! `cbtd sim`: runs simulator scenarios on all CPUs, and reports the seeds that fail.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::Ordering;
use std::thread;

use anyhow::Context;
use indicatif::ProgressBar;
use parking_lot::Mutex;
use portable_atomic::AtomicU64;

use crate::config::Protocol;
use crate::lab;
use crate::sim::{self, Families, Scenario, Size, Summary};

/// How many failures are listed, and how many lines of the first one's trace are shown.
const MAX_FAILURES: usize = 100;
const TRACE_LINES: usize = 60;

#[derive(clap::Args)]
pub struct Args {
    /// How many random scenarios to check [default: 100, or 1 with --seed]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// The first seed; alone, replays just that scenario
    #[arg(long, value_name = "SEED")]
    seed: Option<u64>,
    /// Use this many routers
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=5000))]
    routers: Option<u16>,
    /// Use this many groups
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    groups: Option<u16>,
    /// Take the routers, links and hosts from a *.clab.yml file
    #[arg(long, value_name = "FILE", conflicts_with = "routers")]
    lab: Option<PathBuf>,

    /// Run in these address families, and not in those that each seed draws
    #[arg(long, value_enum)]
    family: Option<Families>,
    /// Simulate meshes: machines on a unicast network with NAT
    #[arg(long, conflicts_with_all = ["lab", "family"])]
    mesh: bool,
    /// Let some links relay a discovery group
    #[arg(long, conflicts_with = "mesh")]
    relays: bool,
    /// Give every network borders that speak this protocol
    #[arg(long, value_name = "PROTOCOL", conflicts_with = "mesh")]
    border: Option<Protocol>,
    /// Let routers have the `auto` profile in every scenario, or in none [default: in half of them]
    #[arg(long, value_name = "BOOL", conflicts_with = "mesh")]
    auto: Option<bool>,
    /// Print everything that happens in the scenario of --seed
    #[arg(long, requires = "seed", conflicts_with = "seeds")]
    trace: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let read_lab =
        |file: &Path| sim::from_lab(&lab::load(file)?).with_context(|| file.display().to_string());
    let size =
        Size { routers: args.routers.map(usize::from), groups: args.groups.map(usize::from) };
    let scenario = Scenario {
        shape: args.lab.as_deref().map(read_lab).transpose()?,
        size,
        families: args.family,
        is_mesh: args.mesh,
        has_relays: args.relays,
        border: args.border,
        has_auto: args.auto,
    };
    let (first, count) =
        (args.seed.unwrap_or(0), args.seeds.unwrap_or(if args.seed.is_some() { 1 } else { 100 }));
    let mut out = io::stdout().lock();
    if args.trace {
        scenario.replay(first, true).0.iter().try_for_each(|line| writeln!(out, "{line}"))?;
    }

    let (next, outcomes, bar) =
        (AtomicU64::new(0), Mutex::new((Summary::default(), Vec::new())), ProgressBar::new(count));
    let work = || {
        while let Some(index) =
            Some(next.fetch_add(1, Ordering::Relaxed)).filter(|index| *index < count)
        {
            let seed = first.wrapping_add(index);
            match (scenario.run(seed), &mut *outcomes.lock()) {
                (Ok(summary), (total, _)) => add(total, summary),
                (Err(violation), (_, failures)) => failures.push((seed, violation)),
            }
            bar.inc(1);
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| _ = scope.spawn(work))
    });
    bar.finish_and_clear();

    let (total, mut failures) = outcomes.into_inner();
    failures.sort_by_key(|(seed, _)| *seed);
    if let Some((seed, _)) = failures.first().filter(|_| !args.trace) {
        let (trace, _) = scenario.replay(*seed, false);
        // The network, the faults and the final state are always shown.
        let details = trace.iter().enumerate().filter(|(_, line)| line.starts_with(' '));
        let from = details.rev().nth(TRACE_LINES).map_or(0, |(index, _)| index + 1);
        for (index, line) in trace.iter().enumerate() {
            if index >= from || !line.starts_with(' ') {
                writeln!(out, "{line}")?;
            }
        }
        writeln!(
            out,
            "\nThat is seed {seed} in short. For all of it, use the same options with --seed {seed} --trace."
        )?;
    }
    for (seed, violation) in failures.iter().take(MAX_FAILURES) {
        writeln!(out, "seed {seed} breaks {violation}")?;
    }
    let Summary { routers, groups, faults, packets, probes, time } = total;
    writeln!(out, "{} of {count} scenarios hold", count - failures.len() as u64)?;
    if failures.len() as u64 == count {
        return Ok(ExitCode::FAILURE);
    }
    writeln!(
        out,
        "  at most {routers} routers and {groups} groups; {faults} faults in {} s of virtual time",
        time.as_secs()
    )?;
    writeln!(out, "  {packets} control packets sent, {probes} data packets followed")?;
    Ok(if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn add(total: &mut Summary, scenario: Summary) {
    total.routers = total.routers.max(scenario.routers);
    total.groups = total.groups.max(scenario.groups);
    total.faults += scenario.faults;
    total.packets += scenario.packets;
    total.probes += scenario.probes;
    total.time += scenario.time;
}
