//! A restart that costs few packets. `docs/install.md` describes it for users.
//!
//! A router that stops leaves a [`Checkpoint`], from which the next one resumes. With `--take-over`,
//! the next one starts beside the old, shares its sockets, and has its ports open before that stops.

mod checkpoint;
mod hand_over;

use std::ffi::CString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use socket2::{Domain, SockAddr, Socket, Type};

pub(super) use checkpoint::{Checkpoint, LinkState};
pub(super) use hand_over::{Inherited, Predecessor, Successors};

use super::inputs::{Inputs, Woken, take_signals};

/// How often an idle process looks for a router, and for how long it may find none.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const ABANDONED_AFTER: Duration = Duration::from_secs(3);

/// Turns this process into `cbtd idle`, which frees its threads, sockets and memory. If it exited,
/// Kubernetes or Docker would start it again, and it would take over in turn.
pub(super) fn become_idle(hand_over: &Path) -> Result<()> {
    let path = CString::new(hand_over.as_os_str().as_bytes())?;
    let arguments = [c"cbtd", c"idle", c"--", &path];
    nix::unistd::execv(c"/proc/self/exe", &arguments).map(drop).context("cannot become idle")
}

fn is_listening(path: &Path) -> io::Result<bool> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    let outcome = socket.connect(&SockAddr::unix(path)?);
    Ok(outcome.err().is_none_or(|error| error.kind() == ErrorKind::WouldBlock))
}

/// Waits for SIGTERM or SIGINT. It fails once no router listens at `hand_over`, as after an upgrade
/// that is rolled back, so that its supervisor starts one again.
pub fn idle(hand_over: &Path) -> Result<()> {
    nix::sys::prctl::set_name(c"cbtd")?;
    let signals = take_signals()?;
    let ((mut inputs, _), mut found_at) = (Inputs::new(&signals)?, Instant::now());
    while inputs.wait(CHECK_INTERVAL)? != Woken::Stop {
        if is_listening(hand_over)? {
            found_at = Instant::now();
        } else if found_at.elapsed() >= ABANDONED_AFTER {
            bail!("the router that took over is gone");
        }
    }
    Ok(())
}
