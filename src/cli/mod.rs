//! The command line: one file for each subcommand.
//!
//! Results go to stdout and logs to stderr. The exit status is 0 for success, 1 for failure and 2
//! for wrong usage.

mod bench;
mod check;
mod decode;
mod explain;
mod generate;
mod health;
mod interrupt;
mod keygen;
mod lab;
mod msnip;
mod paragraph;
mod recv;
mod reload;
mod run;
mod send;
mod show;
mod sim;
mod status;
mod table;
mod top;
mod trace;
mod traffic;
mod web;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A userspace multicast router: Core Based Trees between routers, IGMP and MLD to hosts
#[derive(Parser)]
#[command(name = "cbtd", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router in the foreground
    Run(run::Args),
    /// Print a new key for a mesh
    Keygen,
    /// Validate a configuration file
    Check(check::Args),
    /// Sum up a running router on one screen
    Status(status::Args),
    /// Exit with 0 if a running router works, and otherwise say why it does not
    Health(health::Args),
    /// Print a running router's state
    Show(show::Args),
    /// Say what a running router does with a group's packets, and what is wrong
    Explain(explain::Args),
    /// Follow a group from router to router, and name what stops its packets
    Trace(trace::Args),
    /// Watch a running router's interfaces, trees, drops and flows
    Top(top::Args),
    /// Serve a page with the domain's routers, streams and faults
    Web(web::Args),
    /// Make a running router read its configuration file again
    Reload(reload::Args),
    /// Print the CBT, IGMP, MSNIP and IP-in-IP in a capture
    Decode(decode::Args),
    /// Send numbered test datagrams to a group
    Send(send::Args),
    /// Join a group, and report loss, duplicates, order and latency
    Recv(recv::Args),
    /// Send only while a group has receivers
    Msnip(msnip::Args),
    /// Run a topology in network namespaces
    Lab(lab::Args),
    /// Measure this machine's forwarding beside the Linux bridge, in namespaces of its own
    Bench(bench::Args),
    /// Check the protocols under faults, with many routers on virtual time
    Sim(sim::Args),
    /// Write manual pages or shell completions
    Generate(generate::Args),
    /// What a router becomes once another has taken over
    #[command(hide = true)]
    Idle { hand_over: PathBuf },
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Run(args) => run::run(args),
            Self::Keygen => keygen::run(),
            Self::Check(args) => check::run(args),
            Self::Show(args) => show::run(args),
            Self::Explain(args) => explain::run(args),
            Self::Status(args) => status::run(args),
            Self::Health(args) => health::run(args),
            Self::Idle { hand_over } => crate::daemon::idle(&hand_over).map(|()| ExitCode::SUCCESS),
            Self::Trace(args) => trace::run(args),
            Self::Top(args) => top::run(args),
            Self::Web(args) => web::run(args),
            Self::Reload(args) => reload::run(args),
            Self::Decode(args) => decode::run(args),
            Self::Generate(args) => generate::run(args),
            Self::Send(args) => send::run(args),
            Self::Recv(args) => recv::run(args),
            Self::Bench(args) => bench::run(args),
            Self::Sim(args) => sim::run(args),
            Self::Msnip(args) => msnip::run(args),
            Self::Lab(args) => lab::run(args),
        }
    }
}

/// The option of every command that talks to a router.
#[derive(clap::Args)]
struct Socket {
    /// The router's control socket
    #[arg(long = "socket", value_name = "PATH", default_value = crate::config::DEFAULT_SOCKET)]
    path: PathBuf,
}

/// Parses the process's arguments and runs the subcommand.
pub fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(status) => status,
        // The reader of stdout, such as `head`, has left, which is no failure.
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
