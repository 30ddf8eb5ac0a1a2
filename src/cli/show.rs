//! `cbtd show`: prints one of a running router's tables, as text or JSON.

use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use serde_json::Value;

use super::table::{self, Row};
use crate::daemon::{Request, Topic, client, crawl};
use crate::types::{Group, printable};

#[derive(clap::Args)]
pub struct Args {
    /// What to show
    topic: Topic,
    /// Only the rows about this group; with `cores`, which core it maps to and why
    group: Option<Group<IpAddr>>,
    /// Print the rows as a JSON array
    #[arg(long)]
    json: bool,
    /// With `flows`, ask every router of the domain; with `counters`, print a row for each
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let ask = |request| client::ask::<Vec<Row>>(&args.socket.path, &request);
    let rows = match (args.topic, args.group) {
        (Topic::Flows, group) => flows(&args, group)?,
        (topic, None) => ask(Request::Show(topic))?,
        (Topic::Cores, Some(group)) => ask(Request::CoreOf(group))?,
        (
            Topic::Groups | Topic::Members | Topic::Traffic | Topic::Drops | Topic::Paths,
            Some(group),
        ) => {
            let (mut rows, group) = (ask(Request::Show(args.topic))?, group.to_string());
            rows.retain(|row| row.get("group").is_some_and(|value| *value == *group));
            rows
        }
        _ => {
            let complaint =
                "only groups, members, cores, traffic, flows, drops and paths take a GROUP\n";
            clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, complaint).exit()
        }
    };
    let mut out = BufWriter::new(io::stdout().lock());
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?;
    } else if rows.is_empty() {
        eprintln!("nothing to show");
    } else if args.topic == Topic::Counters && !args.all {
        write_counters(&mut out, &rows)?;
    } else if args.topic == Topic::Members {
        table::write(&mut out, &Vec::from_iter(rows.into_iter().map(describe_sources)))?;
    } else {
        table::write(&mut out, &rows)?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// The flows of this router, or of all. What the rows lack is said on stderr.
fn flows(args: &Args, group: Option<Group<IpAddr>>) -> anyhow::Result<Vec<Row>> {
    let domain = crawl::survey(&args.socket.path, group.map(Group::address), args.all)?;
    domain.gaps().iter().for_each(|gap| eprintln!("note: {}", printable(gap)));
    let mut rows = Vec::from_iter(domain.routers.iter().flat_map(|visit| visit.overview.rows()));
    if args.all {
        rows.sort_by_key(|row| (row.group, row.port, row.source, row.lost));
    }
    let mut rows: Vec<Row> = serde_json::from_value(serde_json::to_value(rows)?)?;
    if !args.json {
        // Shorter headings keep a row on one line.
        let rename = |(key, value): (String, Value)| {
            let short = match &*key {
                "packets_per_second" => "pkt/s",
                "bits_per_second" => "bit/s",
                "loss_percent" => "loss%",
                "packets" => return None,
                other => other,
            };
            Some((short.to_owned(), value))
        };
        rows = rows.into_iter().map(|row| row.into_iter().filter_map(rename).collect()).collect();
    }
    Ok(rows)
}

/// Says which senders a membership wants, in place of IGMP's filter mode.
fn describe_sources(mut row: Row) -> Row {
    let mode = row.shift_remove("mode").unwrap_or_default();
    if let Some(sources) = row.get_mut("sources") {
        *sources = Value::from(match sources.as_array().is_none_or(Vec::is_empty) {
            _ if mode == "include" => format!("only {}", table::cell(sources)),
            true => "any".into(),
            false => format!("all but {}", table::cell(sources)),
        });
    }
    row
}

/// One row of packets for each interface, and then what was lost or refused, by reason.
fn write_counters(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    const SUMS: [&str; 6] =
        ["received", "forwarded", "dropped", "sent", "control_received", "control_sent"];
    const LOSSES: [&str; 5] =
        ["dropped", "unsent", "control_dropped", "messages_malformed", "messages_refused"];
    let field = |row: &Row, key| row.get(key).cloned().unwrap_or_default();
    let is_counter = |row: &Row, counter: &str| field(row, "counter") == counter;
    let value = |row: &Row| field(row, "value").as_u64().unwrap_or(0);
    let mut totals = Vec::new();
    for counters in rows.chunk_by(|a, b| field(a, "interface") == field(b, "interface")) {
        let sum = |name| counters.iter().filter(|row| is_counter(row, name)).map(value).sum();
        let (interface, sums): (_, [u64; 6]) = (field(&counters[0], "interface"), SUMS.map(sum));
        if !interface.is_null() || sums != [0; 6] {
            let mut row = Row::from_iter([("interface".into(), interface)]);
            row.extend(SUMS.map(String::from).into_iter().zip(sums.map(Value::from)));
            totals.push(row);
        }
    }
    table::write(out, &totals)?;
    let losses =
        rows.iter().filter(|row| value(row) > 0 && LOSSES.iter().any(|name| is_counter(row, name)));
    let losses = Vec::from_iter(losses.cloned());
    if !losses.is_empty() {
        writeln!(out)?;
    }
    table::write(out, &losses)
}
