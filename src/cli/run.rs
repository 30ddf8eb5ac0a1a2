//! `cbtd run`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::{Config, Pattern};
use crate::daemon::{self, Origin, log};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true))]
pub struct Args {
    /// The configuration file; SIGHUP reads it again
    #[arg(short, long, value_name = "FILE", group = "what")]
    config: Option<PathBuf>,
    /// Route on this interface, or those that match this glob, with every default; repeat it
    #[arg(short, long, value_name = "NAME", group = "what")]
    interface: Vec<Pattern>,
    /// Listen for commands here, whatever the file says
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,

    /// Route IPv6 as well, like `ipv6: true` in the file
    #[arg(long)]
    ipv6: bool,
    #[command(flatten)]
    log: log::Settings,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let signals = daemon::take_signals()?;
    let config = match &args.config {
        Some(file) => Config::load(file)?,
        None => Config::for_interfaces(args.interface),
    };
    daemon::run(
        config,
        Origin { file: args.config, socket: args.socket, ipv6: args.ipv6 },
        args.log,
        &signals,
    )?;
    Ok(ExitCode::SUCCESS)
}
