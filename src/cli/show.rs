//! `cbtd show`.

use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use super::table::{self, Row};
use crate::daemon::{Request, Topic, client};
use crate::types::Group;

#[derive(clap::Args)]
pub struct Args {
    /// What to show
    topic: Topic,
    /// Only the rows about this group; with `cores`, which core it maps to and why
    group: Option<Group<IpAddr>>,
    /// Print the same rows as a JSON array
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let ask = |request| client::ask::<Vec<Row>>(&args.socket.path, &request);
    let rows = match (args.topic, args.group) {
        (topic, None) => ask(Request::Show(topic))?,
        (Topic::Cores, Some(group)) => ask(Request::CoreOf(group))?,
        (Topic::Groups | Topic::Members | Topic::Traffic | Topic::Drops, Some(group)) => {
            let (mut rows, group) = (ask(Request::Show(args.topic))?, group.to_string());
            rows.retain(|row| row.get("group").is_some_and(|value| *value == *group));
            rows
        }
        _ => {
            let complaint = "only groups, members, cores, traffic and drops take a GROUP\n";
            clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, complaint).exit()
        }
    };
    let mut out = BufWriter::new(io::stdout().lock());
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?;
    } else if rows.is_empty() {
        eprintln!("nothing to show");
    } else {
        table::write(&mut out, &rows)?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}
