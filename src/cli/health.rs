//! `cbtd health`: `/healthz` without a port, for a container's probe.

use std::io::{self, Write};
use std::process::ExitCode;

use crate::daemon::{Request, client};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    client::ask::<()>(&args.socket.path, &Request::Health)?;
    writeln!(io::stdout(), "ok")?;
    Ok(ExitCode::SUCCESS)
}
