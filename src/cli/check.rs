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
    let config = Config::load(&args.config)?;
    if !config.ipv6 && config.cores.iter().any(|core| core.address.is_ipv6()) {
        writeln!(io::stderr(), "warning: IPv6 `cores` are unused without `ipv6: true` or --ipv6")?;
    }
    writeln!(io::stdout(), "{} is valid", args.config.display())?;
    Ok(ExitCode::SUCCESS)
}
