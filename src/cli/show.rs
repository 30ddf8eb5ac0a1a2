//! `cbtd show`.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use super::table::{self, Row};
use crate::daemon::{Request, Topic, client};

#[derive(clap::Args)]
pub struct Args {
    /// What to show
    topic: Topic,
    /// Print the same rows as a JSON array
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let rows: Vec<Row> = client::ask(&args.socket.path, &Request::Show(args.topic))?;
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
