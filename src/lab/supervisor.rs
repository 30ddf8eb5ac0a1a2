//! Process 1 of a lab: builds it, reaps its processes and answers commands.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, process, thread};

use anyhow::{Context, Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{dup2_stderr, dup2_stdout};

use super::control::{self, Reply, Request};
use super::instance::Lab;
use super::logs::Logs;
use super::rootfs::Source;
use crate::sys::process::own_pidfd;

/// The line by which a detaching supervisor tells `lab up` that the lab has started.
pub const READY: &str = "ready";

/// Runs the lab until it is told to stop. The listening socket is stdin.
pub fn supervise(file: &Path, detach: bool) -> Result<()> {
    static DETACHED: AtomicBool = AtomicBool::new(false);
    if detach {
        // Exit if `lab up` dies before it has reported success: nobody would know of the lab.
        thread::spawn(|| {
            let stdout = io::stdout();
            let _ = poll(&mut [PollFd::new(stdout.as_fd(), PollFlags::empty())], PollTimeout::NONE);
            if !DETACHED.load(Ordering::SeqCst) {
                process::exit(1);
            }
        });
    }
    let listener = UnixListener::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (folder, logs) = (file.parent().unwrap_or(file), Logs::new(!detach));
    let resolve_bind = |source: &Path| Ok(Source::Host(folder.join(source).canonicalize()?));
    let mut lab = Lab::start(super::load(file)?, resolve_bind, logs.clone())?;
    env::set_current_dir("/")?;

    // A router with a bad configuration exits at once. Wait for that, so as to report it now.
    thread::sleep(Duration::from_millis(200));
    if let Some(node) = reap(&mut lab, &logs).first() {
        bail!("the cmd of node {node} failed:\n{}", logs.lines(Some(node)).join("\n"));
    }
    announce(&lab);
    if detach {
        DETACHED.store(true, Ordering::SeqCst);
        writeln!(io::stdout(), "{READY}").context("`lab up` is gone")?;
        let null = File::options().write(true).open("/dev/null")?;
        dup2_stdout(&null).and(dup2_stderr(&null))?;
    }

    let mut stop = false;
    while !stop {
        if poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], 200u8).unwrap_or(0) > 0
            && let Ok((stream, _)) = listener.accept()
        {
            // A client that disconnects or sends a bad request must not stop the lab.
            let _ = control::answer(stream, |request| {
                stop = matches!(request, Request::Down);
                handle(&lab, &logs, request)
            });
        }
        reap(&mut lab, &logs);
    }
    Ok(())
}

fn announce(lab: &Lab) {
    let (name, nodes) = (&lab.topology.name, &lab.topology.nodes);
    let mut log = io::stderr().lock();
    for node in nodes {
        if let Some(image) = node.image.as_ref().filter(|image| !image.contains("cbtd")) {
            let node = &node.name;
            let _ = writeln!(log, "note: {node} runs this machine's programs, not {image:?}");
        }
    }
    let names: Vec<_> = nodes.iter().map(|node| node.name.as_str()).collect();
    let _ = writeln!(
        log,
        "lab {name} is up: {}\n  cbtd lab exec {name} NODE [COMMAND]\n  cbtd lab logs {name}\n  \
         cbtd lab down {name}",
        names.join(", ")
    );
}

/// Collects every process that has ended, and returns the nodes whose `cmd` failed.
fn reap(lab: &mut Lab, logs: &Logs) -> Vec<String> {
    let mut failed = Vec::new();
    loop {
        let (pid, success, outcome) = match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::Exited(pid, code)) => (pid, code == 0, format!("with status {code}")),
            Ok(WaitStatus::Signaled(pid, signal, _)) => (pid, false, format!("by {signal}")),
            _ => return failed,
        };
        if let Some(node) = lab.commands.remove(&pid.as_raw().cast_unsigned()) {
            logs.add(&node, &format!("cmd ended {outcome}"));
            failed.extend((!success).then_some(node));
        }
    }
}

fn handle(lab: &Lab, logs: &Logs, request: Request) -> Result<Reply> {
    let mut reply = Reply::default();
    match request {
        Request::Enter { node } => {
            reply.env = lab.topology.node(&node)?.env.clone();
            for kind in ["user", "pid"] {
                reply.descriptors.push(OwnedFd::from(File::open(format!("/proc/self/ns/{kind}"))?));
            }
            for handle in lab.namespaces(&node)?.handles() {
                reply.descriptors.push(handle.try_clone()?);
            }
        }
        Request::Logs { node } => {
            if let Some(node) = &node {
                lab.topology.node(node)?;
            }
            reply.lines = logs.lines(node.as_deref());
        }
        Request::Topology => reply.topology = Some(lab.topology.clone()),
        Request::Down => reply.descriptors.push(own_pidfd()?),
    }
    Ok(reply)
}
