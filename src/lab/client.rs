//! The side of each lab command that stays in the user's own namespaces.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};

use super::control::{self, Request};
use super::instance::{cannot_start, command_in};
use super::supervisor::READY;
use super::topology::{Topology, check_name};
use crate::sys::namespace::{Isolated, Lifetime, Namespaces};
use crate::sys::process;

/// Runs this command again with one more flag, as process 1 of new namespaces. It ends by itself,
/// or when `interrupted`.
pub fn rerun_isolated(flag: &str, stdin: Stdio, interrupted: &AtomicBool) -> Result<ExitCode> {
    let mut command = this_program()?;
    command.args(env::args_os().skip(1)).arg(flag).stdin(stdin);
    run_isolated(command, interrupted)?.context("interrupted")
}

/// Runs a lab until it is taken down, or until `interrupted`.
pub fn run(file: &Path, interrupted: &AtomicBool) -> Result<ExitCode> {
    Ok(run_isolated(supervisor(file, &[])?, interrupted)?.unwrap_or(ExitCode::SUCCESS))
}

/// Starts a lab that outlives this process.
pub fn up(file: &Path) -> Result<ExitCode> {
    let mut command = supervisor(file, &["--detach"])?;
    let (reader, writer) = io::pipe()?;
    command.stdout(writer.try_clone()?).stderr(writer);
    let mut lab = Isolated::spawn(command, Lifetime::Detached)?;
    for line in BufReader::new(reader).lines() {
        let line = line?;
        if line == READY {
            return Ok(ExitCode::SUCCESS);
        }
        let _ = writeln!(io::stderr(), "{line}");
    }
    lab.shim.wait()?;
    Ok(ExitCode::FAILURE)
}

/// Runs a command in a node, with this process's stdout and stderr.
pub fn exec(lab: &str, node: &str, words: &[OsString], stdin: Stdio) -> Result<ExitCode> {
    let mut reply = control::ask(&name_of(lab)?, &Request::Enter { node: node.to_owned() })?;
    ensure!(reply.descriptors.len() > 2, "the lab sent no namespaces");
    let namespaces = Namespaces::from_handles(reply.descriptors.split_off(2));
    process::join(&reply.descriptors[0], &reply.descriptors[1]).context("cannot enter the lab")?;
    let mut command = command_in(&namespaces, &reply.env, words);
    command.stdin(stdin);
    let program = command.get_program().to_string_lossy().into_owned();
    process::run_in_place(command).map(exit_code).with_context(|| cannot_start(node, &program))
}

/// The latest output of one node, or of all.
pub fn logs(lab: &str, node: Option<String>) -> Result<Vec<String>> {
    Ok(control::ask(&name_of(lab)?, &Request::Logs { node })?.lines)
}

/// What a running lab was built from, without its MAC addresses.
pub fn topology(lab: &str) -> Result<Topology> {
    control::ask(&name_of(lab)?, &Request::Topology)?.topology.context("the lab sent no topology")
}

/// This user's running labs.
pub fn list() -> Result<Vec<Topology>> {
    // A lab may stop between the listing and the request.
    Ok(control::names()?.iter().filter_map(|name| topology(name).ok()).collect())
}

/// Stops a lab, and returns when its last process is gone.
pub fn down(lab: &str) -> Result<()> {
    let name = name_of(lab)?;
    let reply = control::ask(&name, &Request::Down)?;
    let pidfd = reply.descriptors.first().context("the lab sent no process handle")?;
    let gone = poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], 30_000u16)? > 0;
    ensure!(gone, "lab {name} is still stopping; is a `cbtd lab exec` suspended?");
    Ok(())
}

fn name_of(lab: &str) -> Result<String> {
    if lab.contains('/') || lab.ends_with(".yml") || lab.ends_with(".yaml") {
        return Ok(super::load(Path::new(lab))?.name);
    }
    check_name(lab, 63).context("the lab's name")?;
    Ok(lab.to_owned())
}

fn this_program() -> Result<Command> {
    env::current_exe().map(Command::new).context("cannot find this program's own file")
}

fn supervisor(file: &Path, flags: &[&str]) -> Result<Command> {
    let topology = super::load(file)?;
    if !topology.ignored.is_empty() {
        let keys = topology.ignored.join("`, `");
        let _ = writeln!(io::stderr(), "note: without Docker, these keys have no effect: `{keys}`");
    }
    let listener = control::listen(&topology.name)?;
    let mut command = this_program()?;
    command
        .args(["lab", "supervise"])
        .args(flags)
        .arg("--")
        .arg(file)
        .stdin(OwnedFd::from(listener));
    Ok(command)
}

/// Runs `command` in new namespaces. Returns `None` if it was interrupted.
fn run_isolated(command: Command, interrupted: &AtomicBool) -> Result<Option<ExitCode>> {
    let mut lab = Isolated::spawn(command, Lifetime::Caller)?;
    while !interrupted.load(Ordering::Relaxed) {
        if let Some(status) = lab.shim.try_wait()? {
            return Ok(Some(exit_code(status)));
        }
        thread::sleep(Duration::from_millis(50));
    }
    lab.stop()?;
    // Ends the line that holds the terminal's "^C".
    let _ = writeln!(io::stderr());
    Ok(None)
}

/// The status as a shell would report it.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    ExitCode::from(code.unwrap_or(1) as u8)
}
