//! Runs a command so that it ends, with all its children, even if this process is killed.
//!
//! A guard, which is a second `cbtd`, leads the command's process group and kills the group when its
//! pipe from this process closes. Until the guard is reaped, the group's id cannot be reused.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{AccessFlags, Pid, access, getpgrp, getpid};

/// A running command and its guard. Dropping the job ends the command.
pub struct Job {
    guard: Child,
    command: Option<Child>,
    grace: Duration,
}

/// Finds a mistyped program now, and not when the first receiver comes.
pub fn check(program: &OsStr) -> Result<()> {
    let can_run = |path: &Path| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    let is_there = if program.as_encoded_bytes().contains(&b'/') {
        can_run(program.as_ref())
    } else {
        let search = |path| env::split_paths(&path).any(|folder| can_run(&folder.join(program)));
        env::var_os("PATH").is_none_or(search)
    };
    ensure!(is_there, "{program:?} is not a program that can be run");
    Ok(())
}

/// The main function of the guard process.
pub fn guard() -> Result<ExitCode> {
    ensure!(getpgrp() == getpid() && !io::stdin().is_terminal(), "only `msnip exec` runs this");
    SigSet::all().thread_block()?;
    // Whatever fails here, the group must end.
    let _ = writeln!(io::stdout());
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    killpg(getpid(), Signal::SIGKILL)?;
    Ok(ExitCode::SUCCESS)
}

impl Job {
    pub fn start(words: &[OsString], grace: Duration) -> Result<Self> {
        let mut guard = Command::new("/proc/self/exe");
        guard.arg0("cbtd").args(["msnip", "guard"]).process_group(0);
        let guard = guard.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut job =
            Self { guard: guard.context("cannot start the guard")?, command: None, grace };
        let mut ready = job.guard.stdout.take().expect("a pipe was asked for");
        ready.read_exact(&mut [0]).context("the guard did not start")?;

        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).process_group(job.group().as_raw());
        if io::stdin().is_terminal() {
            // A read of the terminal from a background process group would suspend the command.
            command.stdin(Stdio::null());
        }
        job.command = Some(command.spawn().with_context(|| format!("cannot run {:?}", words[0]))?);
        Ok(job)
    }

    fn group(&self) -> Pid {
        Pid::from_raw(self.guard.id().cast_signed())
    }

    /// The command's status as a shell gives it, once it has ended.
    pub fn exit_code(&mut self) -> Option<ExitCode> {
        let status = self.command.as_mut()?.try_wait().ok()??;
        let code = status.code().or(status.signal().map(|signal| 128 + signal))?;
        Some(ExitCode::from(code as u8))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let (group, start) = (self.group(), Instant::now());
        let _ = killpg(group, Signal::SIGTERM);
        while self.command.is_some() && self.exit_code().is_none() && start.elapsed() < self.grace {
            thread::sleep(Duration::from_millis(5));
        }
        let _ = killpg(group, Signal::SIGKILL);
        // The command itself may have left the group.
        for child in self.command.iter_mut().chain([&mut self.guard]) {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
