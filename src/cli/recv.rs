//! `cbtd recv`: joins a group and reports what arrives.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::process::ExitCode;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::value_parser;
use indicatif::ProgressBar;
use serde_json::json;

use super::interrupt;
use super::traffic::{Groups, Reporter, Reporting, describe};
use crate::traffic::{Interface, Listener, SenderReport, Tally};
use crate::types::is_unicast;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    groups: Groups,
    /// Stop after this many distinct datagrams; exit 1 if fewer arrive [default: at Ctrl-C]
    #[arg(short = 'n', long, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this long, such as 10s; exit 1 if nothing has arrived
    #[arg(short, long, visible_alias = "duration", visible_short_alias = 'd', value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Join for this sender only; may be repeated
    #[arg(long, value_name = "IP", value_parser = parse_source)]
    source: Vec<IpAddr>,
    /// The name or address of the interface [default: by route, or the only one]
    #[arg(short, long)]
    interface: Option<String>,
    #[command(flatten)]
    reporting: Reporting,
}

fn parse_source(text: &str) -> Result<IpAddr, &'static str> {
    text.parse().ok().filter(|address| is_unicast(*address)).ok_or("expected a host's address")
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    let Args { count, timeout, .. } = args;
    let groups = args.groups.list()?;
    let (group, named) = (groups[0], describe(&groups));
    args.source.sort_unstable();
    args.source.dedup();
    let stop = interrupt::flag()?;
    let mut interface = Interface::choose(args.interface.as_deref(), group)?;
    let filter = crate::traffic::FilterWatch::start();
    let mut listener = Listener::join(&groups, &interface, &args.source)?;
    interface.confirm_join(group.ip());
    let hint = if count.is_none() && timeout.is_none() { "; Ctrl-C stops" } else { "" };
    let _ = writeln!(io::stderr(), "joined {named} on {interface}{hint}");

    let (mut tally, mut reporter) = (Tally::default(), Reporter::start(args.reporting));
    let (progress, mut next_update) = (ProgressBar::new_spinner(), Duration::ZERO);
    while count != Some(tally.received()) && !stop.load(Ordering::Relaxed) {
        let elapsed = reporter.elapsed();
        if timeout.is_some_and(|timeout| elapsed >= timeout) {
            break;
        }
        reporter.tick(tally.meter())?;
        if elapsed >= next_update && !reporter.has_intervals() {
            progress.set_message(format!("{} received", tally.received()));
            next_update = elapsed + Duration::from_millis(200);
        }
        listener.poll(&mut tally)?;
    }
    progress.finish_and_clear();

    let (received, seconds) = (tally.received(), reporter.elapsed().as_secs_f64());
    let printed = if args.reporting.json {
        let report = json!({
            "group": group.ip(),
            "port": group.port(),
            "groups": groups.len(),
            "received": received,
            "expected": count,
            "untracked": tally.untracked(),
            "seconds": seconds,
            "senders": tally.senders(),
        });
        reporter.write_json(report, tally.meter())
    } else {
        write_text(&mut io::stdout().lock(), &tally, seconds, groups.len() > 1)
    };
    // A failure to receive is reported even if nobody reads stdout.
    let timed_out = timeout.is_some() && !stop.load(Ordering::Relaxed);
    if received == 0 && (count.is_some() || timed_out) {
        if let dropped @ 1.. = filter.dropped() {
            bail!(
                "nothing arrived for {named}, and this machine's rp_filter dropped {dropped} packets \
                 meanwhile. It needs a route back to the sender, by the interface that the packets \
                 come in on: `ip route add SENDER via ROUTER`"
            );
        }
        bail!(
            "nothing arrived for {named} on {interface}. {}",
            advice(&args, group.ip(), &interface)
        );
    }
    if let Some(count) = count.filter(|count| received < *count) {
        bail!("only {received} of {count} datagrams arrived");
    }
    printed?;
    Ok(ExitCode::SUCCESS)
}

/// Suggests why nothing arrived, from what this host knows.
fn advice(args: &Args, group: IpAddr, interface: &Interface) -> String {
    let is_channel = match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    };
    let others = interface.others().join(", ");
    let mut text = String::new();
    if is_channel && args.source.is_empty() {
        text += "Routers forward this range only to those who name the sender, with --source. ";
    }
    if args.interface.is_none() && !others.is_empty() {
        text +=
            &format!("If it comes by another interface ({others}), name that with --interface. ");
    }
    let source = args.source.first().map_or("SENDER".into(), IpAddr::to_string);
    text + &format!(
        "To see where it stops, run `cbtd trace {group} --source {source}` on this link's router"
    )
}

fn write_text(
    out: &mut impl Write,
    tally: &Tally,
    seconds: f64,
    names_groups: bool,
) -> io::Result<()> {
    writeln!(
        out,
        "received {} datagrams in {seconds:.2} s{}",
        tally.received(),
        tally.meter().rates()
    )?;
    for sender in tally.senders() {
        if names_groups {
            write!(out, "to {} ", sender.group)?;
        }
        write_sender(out, &sender)?;
    }
    if tally.untracked() > 0 {
        writeln!(out, "and {} from too many other senders to track", tally.untracked())?;
    }
    Ok(())
}

fn write_sender(out: &mut impl Write, sender: &SenderReport) -> io::Result<()> {
    let SenderReport { source, port, received, duplicates, reordered, .. } = sender;
    write!(out, "from {}: {received} received", SocketAddr::new(*source, *port))?;
    if let Some(lost) = sender.lost {
        write!(out, ", {lost} lost, {duplicates} duplicated, {reordered} reordered")?;
    } else if *received > 0 {
        write!(out, " (not from cbtd send, so not numbered)")?;
    }
    for (number, fault) in [(sender.corrupt, "corrupt"), (sender.too_late, "too late")] {
        if number > 0 {
            write!(out, ", {number} {fault}")?;
        }
    }
    let ms = |microseconds| microseconds as f64 / 1000.0;
    write!(out, "\n  longest gap {:.1} ms", ms(sender.longest_gap_us))?;
    match sender.latency_us {
        Some(latency) => {
            let [min, p50, p99, max] = [latency.min, latency.p50, latency.p99, latency.max].map(ms);
            writeln!(out, "; latency min {min:.3}, p50 {p50:.3}, p99 {p99:.3}, max {max:.3} ms")
        }
        None if sender.lost.is_some() => writeln!(out, "; no latency: the sender's clock is ahead"),
        None => writeln!(out),
    }
}
