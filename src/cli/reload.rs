//! `cbtd reload`: makes a running router read its configuration again.

use std::io::{self, Write};
use std::process::ExitCode;

use crate::daemon::{Request, client};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let outcome: String = client::ask(&args.socket.path, &Request::Reload)?;
    writeln!(io::stdout(), "{outcome}")?;
    Ok(ExitCode::SUCCESS)
}
