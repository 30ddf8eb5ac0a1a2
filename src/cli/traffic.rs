//! What `send` and `recv` share: their groups, and their reports.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde_json::{Value, json};

use crate::traffic::{Meter, parse_destination};
use crate::types::Address;

/// `recv` tracks no more senders and groups.
const MAX_GROUPS: u16 = 1024;

#[derive(clap::Args)]
pub struct Groups {
    /// One or more, such as 239.1.1.1:5000
    #[arg(value_name = "GROUP:PORT", required = true, value_parser = parse_destination)]
    named: Vec<SocketAddr>,
    /// Take this many consecutive groups, from each that is named
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=i64::from(MAX_GROUPS)))]
    groups: u16,
}

impl Groups {
    /// Each once, in the order given.
    pub fn list(&self) -> Result<Vec<SocketAddr>> {
        let mut list = Vec::new();
        for (&(mut to), step) in
            self.named.iter().flat_map(|first| (0..self.groups).map(move |step| (first, step)))
        {
            let first = to.ip();
            ensure!(
                first.is_ipv6() == self.named[0].is_ipv6(),
                "name IPv4 groups or IPv6 groups, and not both"
            );
            let next = first.bits().checked_add(step.into()).map(|bits| first.with_bits(bits));
            let next = next.filter(|next| next.is_multicast());
            to.set_ip(
                next.with_context(|| {
                    format!("there are no {} groups from {first} on", self.groups)
                })?,
            );
            list.extend((!list.contains(&to)).then_some(to));
            ensure!(
                list.len() <= MAX_GROUPS.into(),
                "at most {MAX_GROUPS} groups can be used at once"
            );
        }
        // Each has a socket.
        crate::sys::io::raise_file_limit();
        Ok(list)
    }
}

/// The groups as a sentence names them.
pub fn describe(groups: &[SocketAddr]) -> String {
    match groups {
        [only] => only.to_string(),
        _ => format!("{} and {} more", groups[0], groups.len() - 1),
    }
}

#[derive(Clone, Copy, clap::Args)]
pub struct Reporting {
    /// Also report the rate this often, such as 1s
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    interval: Option<Duration>,
    /// Print the report as JSON; with --interval, one object a line
    #[arg(long)]
    pub json: bool,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let interval = humantime::parse_duration(text).ok().filter(|time| time.as_millis() >= 100);
    interval.ok_or("expected a time of 100ms or more, such as 1s")
}

/// Writes the reports of one run to stdout.
pub struct Reporter {
    options: Reporting,
    start: Instant,
    /// When the last interval ended, and the counts then.
    reported: (Duration, Meter),
}

impl Reporter {
    pub fn start(options: Reporting) -> Self {
        Self { options, start: Instant::now(), reported: Default::default() }
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn has_intervals(&self) -> bool {
        self.options.interval.is_some()
    }

    /// Reports an interval, if one has ended.
    pub fn tick(&mut self, total: &Meter) -> io::Result<()> {
        let end = self.options.interval.map(|interval| self.reported.0.saturating_add(interval));
        let Some(end) = end.filter(|end| *end <= self.elapsed()) else { return Ok(()) };
        let part = total.since(&std::mem::replace(&mut self.reported, (end, *total)).1);
        let (seconds, datagrams) = (end.as_secs_f64(), part.datagrams);
        match self.options.json {
            true => self.write_json(json!({"at_seconds": seconds, "datagrams": datagrams}), &part),
            false => {
                writeln!(io::stdout(), "{seconds:7.1} s: {datagrams} datagrams{}", part.rates())
            }
        }
    }

    /// Writes an object, with the meter's rates.
    pub fn write_json(&self, mut object: Value, meter: &Meter) -> io::Result<()> {
        object["packets_per_second"] = meter.rates().packets_per_second.into();
        object["bits_per_second"] = meter.rates().bits_per_second.into();
        match self.has_intervals() {
            true => writeln!(io::stdout(), "{object}"),
            false => writeln!(io::stdout(), "{object:#}"),
        }
    }
}
