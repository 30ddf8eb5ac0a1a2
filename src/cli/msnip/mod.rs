//! `cbtd msnip`: the host side of MSNIP, for programs that know nothing of it.

mod job;

use std::ffi::OsString;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde_json::json;

use self::job::Job;
use super::interrupt;
use crate::msnip::{Client, Event};
use crate::traffic::Interface;
use crate::types::Group;

/// The longest that Ctrl-C, or the command's own end, goes unnoticed.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// The name or address of the interface [default: by route, or the only one]
    #[arg(short, long, global = true)]
    interface: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a JSON line whenever sending to a group should start or stop
    Watch {
        /// The groups, such as 232.1.1.1
        #[arg(value_name = "GROUP", required = true)]
        groups: Vec<Group>,
    },
    /// Run a command only while a group has receivers
    Exec {
        /// The group that the command sends to
        group: Group,
        /// How long the command has between SIGTERM and SIGKILL
        #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
        grace: Duration,
        /// The command and its arguments
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Lead a process group, and kill it when stdin ends
    #[command(hide = true)]
    Guard,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let open = |groups: &[Group]| {
        let towards = (groups[0].address(), 9).into();
        register(&Interface::choose(args.interface.as_deref(), towards)?, groups)
    };
    match &args.action {
        Action::Watch { groups } => watch(&open(groups)?),
        Action::Exec { group, grace, command } => {
            job::check(&command[0])?;
            exec(&open(&[*group])?, command, *grace)
        }
        Action::Guard => job::guard(),
    }
}

/// Opens an MSNIP client, and registers these groups.
pub fn register(interface: &Interface, groups: &[Group]) -> Result<Client> {
    let client = Client::open(&interface.source().to_string())?;
    groups.iter().try_for_each(|group| client.register(group.address()))?;
    Ok(client)
}

/// The next event within `limit`, which is also logged.
pub fn next_logged(client: &Client, limit: Duration) -> Result<Option<Event>> {
    let event = next(client, limit)?;
    if let Some((word, group)) = event.map(describe) {
        // In one write, since many senders may share a log.
        let _ = io::stderr().write_all(format!("{group}: {word}\n").as_bytes());
    }
    Ok(event)
}

fn next(client: &Client, limit: Duration) -> Result<Option<Event>> {
    client.next_event(limit).context("cannot hear the routers any more")
}

fn describe(event: Event) -> (&'static str, Ipv4Addr) {
    match event {
        Event::Start(group) => ("start", group),
        Event::Stop(group) => ("stop", group),
    }
}

fn announce_waiting(client: &Client) {
    let _ = writeln!(io::stderr(), "waiting for receivers of {}; Ctrl-C stops", client.address());
}

fn watch(client: &Client) -> Result<ExitCode> {
    let stop = interrupt::flag()?;
    announce_waiting(client);
    while !stop.load(Ordering::Relaxed) {
        let Some((event, group)) = next(client, POLL_INTERVAL)?.map(describe) else { continue };
        let time = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
        let line =
            json!({"time": time, "event": event, "group": group, "source": client.address()});
        writeln!(io::stdout(), "{line}")?;
    }
    Ok(ExitCode::SUCCESS)
}

fn exec(client: &Client, command: &[OsString], grace: Duration) -> Result<ExitCode> {
    let stop = interrupt::flag()?;
    announce_waiting(client);
    let mut job = None;
    while !stop.load(Ordering::Relaxed) {
        match next_logged(client, POLL_INTERVAL)? {
            Some(Event::Start(_)) => job = Some(Job::start(command, grace)?),
            Some(Event::Stop(_)) => job = None,
            None => {}
        }
        if let Some(status) = job.as_mut().and_then(Job::exit_code) {
            return Ok(status);
        }
    }
    Ok(ExitCode::SUCCESS)
}
