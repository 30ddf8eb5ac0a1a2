//! `cbtd check`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    Config::load(&args.config)?;
    writeln!(io::stdout(), "{} is valid", args.config.display())?;
    Ok(ExitCode::SUCCESS)
}
