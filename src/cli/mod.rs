//! The command line: one file for each subcommand.
//!
//! Results go to stdout and logs to stderr. The exit status is 0 for success, 1 for failure and 2
//! for wrong usage.

use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A userspace IPv4 multicast router: Core Based Trees between routers, IGMP to hosts
#[derive(Parser)]
#[command(name = "cbtd", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {}
    }
}

/// Parses the process's arguments and runs the subcommand.
#[allow(unreachable_code)]
pub fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(status) => status,
        // The reader of our output, such as `head`, has seen enough.
        Err(error) if is_closed_stdout(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// A write to stdout is the only I/O whose error is passed up without context.
fn is_closed_stdout(error: &anyhow::Error) -> bool {
    error.chain().len() == 1
        && error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
