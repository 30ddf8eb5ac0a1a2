//! `cbtd send`: numbered test datagrams to a group.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use serde_json::json;

use super::{interrupt, msnip};
use crate::msnip::Event;
use crate::traffic::{Interface, LARGEST, Plan, SMALLEST, Sender, parse_destination};
use crate::types::{Address, Group};

#[derive(clap::Args)]
pub struct Args {
    /// Where to send, such as 239.1.1.1:5000
    #[arg(value_name = "GROUP:PORT", value_parser = parse_destination)]
    destination: SocketAddr,
    /// Stop after this many datagrams [default: at Ctrl-C]
    #[arg(short = 'n', long, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this long, such as 10s
    #[arg(short, long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Datagrams a second, or "max"
    #[arg(short, long, default_value = "10", value_parser = parse_rate)]
    rate: f64,
    /// Bytes of UDP payload
    #[arg(short, long, default_value_t = 64)]
    #[arg(value_parser = value_parser!(u16).range(i64::from(SMALLEST)..=i64::from(LARGEST)))]
    size: u16,
    /// Time to live; each router takes one off
    #[arg(long, default_value_t = 32)]
    ttl: u8,
    /// The name or address of the interface [default: by route, or the only one]
    #[arg(short, long)]
    interface: Option<String>,
    /// Send only while the group has receivers; needs CAP_NET_RAW
    #[arg(long)]
    msnip: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

fn parse_rate(text: &str) -> Result<f64, &'static str> {
    match text.parse::<f64>() {
        Ok(rate) if rate > 0.0 && rate.is_finite() => Ok(rate),
        _ if text == "max" => Ok(f64::INFINITY),
        _ => Err("expected a number above 0, or \"max\""),
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let Args { destination, count, duration, rate, size, ttl, .. } = args;
    let stop = interrupt::flag()?;
    let interface = Interface::choose(args.interface.as_deref(), destination)?;
    let udp_sender = Sender::open(destination, &interface, ttl)?;
    let group = Group::new(destination.ip());
    anyhow::ensure!(!args.msnip || destination.is_ipv4(), "MSNIP is defined for IPv4 only");
    let msnip_group = group.filter(|_| args.msnip).and_then(Group::only);
    let client = msnip_group.map(|group| msnip::register(&interface, &[group])).transpose()?;
    let mut log = io::LineWriter::new(io::stderr());
    if group.is_some_and(Group::is_link_local) {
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
    let _ = writeln!(log, "sending to {destination} on {interface} with TTL {ttl}{hint}");

    let mut is_started = false;
    let sent = udp_sender.run_while(Plan { rate, size, count, duration }, stop, |limit| {
        let Some(client) = &client else { return Ok(true) };
        let event = msnip::next_logged(client, if is_started { Duration::ZERO } else { limit })?;
        is_started = event.map_or(is_started, |event| matches!(event, Event::Start(_)));
        Ok(is_started)
    })?;
    let (datagrams, seconds) = (sent.datagrams, sent.elapsed.as_secs_f64());
    let mut out = io::stdout().lock();
    if args.json {
        let summary = json!({
            "group": destination.ip(),
            "port": destination.port(),
            "sent": datagrams,
            "bytes": datagrams * u64::from(size),
            "seconds": seconds,
        });
        writeln!(out, "{summary:#}")?;
    } else {
        writeln!(out, "sent {datagrams} datagrams of {size} bytes in {seconds:.2} s")?;
    }
    Ok(ExitCode::SUCCESS)
}
