//! `cbtd send`: numbered test datagrams to a group.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use serde_json::json;

use super::traffic::{Groups, Reporter, Reporting, describe};
use super::{interrupt, msnip};
use crate::msnip::Event;
use crate::traffic::{Interface, LARGEST, Pace, Plan, SMALLEST, Sender};
use crate::types::{Address, Group};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    groups: Groups,
    /// Stop after this many datagrams [default: at Ctrl-C]
    #[arg(short = 'n', long, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this long, such as 10s
    #[arg(short, long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Datagrams a second over all groups, or "max"
    #[arg(short, long, default_value = "10", value_parser = parse_rate)]
    rate: f64,
    /// Bits of UDP payload a second, such as 500k, 20M or 1.5G
    #[arg(short, long, conflicts_with = "rate", value_parser = parse_bitrate)]
    bitrate: Option<f64>,
    /// Bytes of UDP payload, or a range such as 100-600
    #[arg(short, long, default_value = "64", value_parser = parse_sizes)]
    size: (u16, u16),
    /// Time to live; each router takes one off
    #[arg(long, default_value_t = 32)]
    ttl: u8,
    /// The name or address of the interface [default: by route, or the only one]
    #[arg(short, long)]
    interface: Option<String>,
    /// Send only while the group has receivers; needs CAP_NET_RAW
    #[arg(long)]
    msnip: bool,
    #[command(flatten)]
    reporting: Reporting,
}

fn parse_rate(text: &str) -> Result<f64, &'static str> {
    match text.parse::<f64>() {
        Ok(rate) if rate > 0.0 && rate.is_finite() => Ok(rate),
        _ if text == "max" => Ok(f64::INFINITY),
        _ => Err("expected a number above 0, or \"max\""),
    }
}

fn parse_bitrate(text: &str) -> Result<f64, &'static str> {
    let text = text.to_lowercase();
    let (number, unit) = text.split_at(text.find(['k', 'm', 'g', 'b']).unwrap_or(text.len()));
    let prefix = ["bit/s", "bps", "bit", ""].iter().find_map(|name| unit.strip_suffix(name));
    let power = ["", "k", "m", "g"].iter().position(|known| Some(*known) == prefix);
    let rate = number
        .trim()
        .parse()
        .ok()
        .zip(power)
        .map(|(number, power): (f64, _)| number * 1e3_f64.powi(power as i32));
    rate.filter(|rate| *rate > 0.0 && rate.is_finite())
        .ok_or("expected bits a second above 0, such as 500k, 20M or 1.5G")
}

fn parse_sizes(text: &str) -> Result<(u16, u16), String> {
    let (least, most) = text.split_once('-').unwrap_or((text, text));
    let sizes = least.parse().ok().zip(most.parse().ok());
    sizes.filter(|(least, most)| [SMALLEST, *least, *most, LARGEST].is_sorted()).ok_or_else(|| {
        format!("expected a size from {SMALLEST} to {LARGEST}, or a range such as 100-600")
    })
}

pub fn run(args: Args) -> Result<ExitCode> {
    let Args { count, duration, size: sizes, ttl, .. } = args;
    let (stop, destinations) = (interrupt::flag()?, args.groups.list()?);
    let destination = destinations[0];
    let interface = Interface::choose(args.interface.as_deref(), destination)?;
    let udp_sender = Sender::open(&destinations, &interface, ttl)?;
    let group = Group::new(destination.ip());
    anyhow::ensure!(!args.msnip || destination.is_ipv4(), "MSNIP is defined for IPv4 only");
    anyhow::ensure!(
        !args.msnip || destinations.len() == 1,
        "--msnip takes one group; `cbtd msnip` takes more"
    );
    let msnip_group = group.filter(|_| args.msnip).and_then(Group::only);
    let client = msnip_group.map(|group| msnip::register(&interface, &[group])).transpose()?;
    let mut log = io::LineWriter::new(io::stderr());
    if destinations.iter().filter_map(|to| Group::new(to.ip())).any(Group::is_link_local) {
        let (range, other) = if destination.is_ipv6() {
            ("ff02::/16", "ff05::1:7")
        } else {
            ("224.0.0.0/24", "239.1.1.1")
        };
        let _ = writeln!(
            log,
            "warning: no router forwards {range}, unless it relays the group; else try {other}"
        );
    } else if interface.source().is_scoped() {
        let _ = writeln!(
            log,
            "warning: no router forwards from {}; give this host a global address",
            interface.source()
        );
    } else if ttl <= 1 {
        let _ = writeln!(
            log,
            "warning: no router forwards TTL {ttl}, unless it serves this machine's programs or has `any_ttl`; else raise --ttl"
        );
    }
    let hint = if count.is_none() && duration.is_none() { "; Ctrl-C stops" } else { "" };
    let _ =
        writeln!(log, "sending to {} on {interface} with TTL {ttl}{hint}", describe(&destinations));

    let pace = args.bitrate.map_or(Pace::Datagrams(args.rate), Pace::Bits);
    let (mut is_started, mut reporter) = (false, Reporter::start(args.reporting));
    let sent =
        udp_sender.run_while(Plan { pace, sizes, count, duration }, stop, |sent, limit| {
            reporter.tick(sent)?;
            let Some(client) = &client else { return Ok(true) };
            let event =
                msnip::next_logged(client, if is_started { Duration::ZERO } else { limit })?;
            is_started = event.map_or(is_started, |event| matches!(event, Event::Start(_)));
            Ok(is_started)
        })?;
    let (datagrams, seconds) = (sent.datagrams, reporter.elapsed().as_secs_f64());
    if args.reporting.json {
        let summary = json!({
            "group": destination.ip(),
            "port": destination.port(),
            "groups": destinations.len(),
            "sent": datagrams,
            "bytes": sent.bytes,
            "seconds": seconds,
        });
        reporter.write_json(summary, &sent)?;
    } else {
        let size = if sizes.0 == sizes.1 {
            sizes.0.to_string()
        } else {
            format!("{} to {}", sizes.0, sizes.1)
        };
        writeln!(
            io::stdout(),
            "sent {datagrams} datagram{} of {size} bytes in {seconds:.2} s{}",
            if datagrams == 1 { "" } else { "s" },
            sent.rates()
        )?;
    }
    Ok(ExitCode::SUCCESS)
}
