//! `cbtd check`: validates a configuration file without starting a router.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(required_unless_present = "config", conflicts_with = "config")]
    file: Option<PathBuf>,
    /// The same, as `cbtd run` takes it
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let file = args.file.or(args.config).unwrap_or_default();
    let config = Config::load(&file)?;
    if !config.ipv6 && config.cores.iter().any(|core| core.address.is_ipv6()) {
        writeln!(io::stderr(), "warning: IPv6 `cores` are unused without `ipv6: true` or --ipv6")?;
    }
    // Only a warning: the file may be meant for another machine, or only root may read its key.
    if let Some(problem) = config.keys().err().or_else(|| config.key_file_warning()) {
        writeln!(io::stderr(), "warning: {}", crate::types::printable(&problem))?;
    }
    writeln!(io::stdout(), "{} is valid", file.display())?;
    Ok(ExitCode::SUCCESS)
}
