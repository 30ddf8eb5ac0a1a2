//! `cbtd lab`: a containerlab topology in network namespaces.

use std::ffi::OsString;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};

use anyhow::Result;
use clap::Subcommand;

use super::interrupt;
use crate::lab::{client, demo, picture, supervisor};
use crate::types::Group;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Watch four routers build a tree, deliver, and heal after a cut
    Demo {
        /// Process 1 of the demo's namespaces
        #[arg(long, hide = true)]
        isolated: bool,
    },
    /// Run a lab in the foreground, showing its nodes' output, until Ctrl-C
    Run {
        /// A containerlab topology, such as labs/chain/chain.clab.yml
        file: PathBuf,
    },
    /// Start a lab in the background
    Up {
        /// A containerlab topology, such as labs/chain/chain.clab.yml
        file: PathBuf,
    },
    /// List your running labs, with their nodes
    List,
    /// Run a command in a node of a running lab, and exit with its status
    Exec {
        /// The lab's name or topology file
        lab: String,
        /// The node's name
        node: String,
        /// The command and its arguments
        #[arg(trailing_var_arg = true, allow_hyphen_values = true, default_value = "sh")]
        command: Vec<OsString>,
    },
    /// Print the latest output of a running lab's nodes
    Logs {
        /// The lab's name or topology file
        lab: String,
        /// Only this node's
        node: Option<String>,
    },
    /// Draw a group's tree over a running lab's topology
    Tree {
        /// The lab's name or topology file
        lab: String,
        /// The group
        group: Group<IpAddr>,
        /// The sender, for a group with a tree for each source
        #[arg(long, value_name = "IP")]
        source: Option<IpAddr>,
        /// What to print
        #[arg(long, value_enum, default_value = "text")]
        format: picture::Format,
    },
    /// Stop a lab and everything in it
    Down {
        /// The lab's name or topology file
        lab: String,
    },
    /// Process 1 of `run` and `up`
    #[command(hide = true)]
    Supervise {
        #[arg(long)]
        detach: bool,
        file: PathBuf,
    },
}

pub fn run(args: Args) -> Result<ExitCode> {
    match args.action {
        Action::Demo { isolated: false } => {
            return client::rerun_isolated("--isolated", Stdio::null(), interrupt::flag()?);
        }
        Action::Demo { isolated: true } => demo::perform()?,
        Action::Run { file } => return client::run(&file, interrupt::flag()?),
        Action::Up { file } => return client::up(&file),
        Action::Exec { lab, node, command } => {
            return client::exec(&lab, &node, &command, Stdio::inherit());
        }
        Action::List => {
            let labs = client::list()?;
            if labs.is_empty() {
                eprintln!("no lab is running");
            }
            for lab in labs {
                let nodes = Vec::from_iter(lab.nodes.iter().map(|node| node.name.as_str()));
                writeln!(io::stdout(), "{}: {}", lab.name, nodes.join(" "))?;
            }
        }
        Action::Logs { lab, node } => {
            let mut out = io::stdout().lock();
            for line in client::logs(&lab, node)? {
                writeln!(out, "{line}")?;
            }
        }
        Action::Tree { lab, group, source, format } => {
            let picture = picture::survey(&client::topology(&lab)?, group, source)?;
            write!(io::stdout(), "{}", picture.draw(format))?;
        }
        Action::Down { lab } => client::down(&lab)?,
        Action::Supervise { detach, file } => supervisor::supervise(&file, detach)?,
    }
    Ok(ExitCode::SUCCESS)
}
