//! A restart that costs few packets. `docs/install.md` describes it for users.
//!
//! A router that stops leaves a [`Checkpoint`], from which the next one resumes. With `--take-over`,
//! the next one starts beside the old, shares its sockets, and has its ports open before that stops.

mod checkpoint;
mod hand_over;

use std::ffi::CStr;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

pub(super) use checkpoint::{Checkpoint, LinkState};
pub(super) use hand_over::{Inherited, Predecessor, Successors};

/// Turns this process into `cbtd idle`, which frees its threads, sockets and memory. If it exited,
/// Kubernetes or Docker would start it again, and it would take over in turn.
pub(super) fn become_idle() -> Result<()> {
    let arguments: [&CStr; 2] = [c"cbtd", c"idle"];
    nix::unistd::execv(c"/proc/self/exe", &arguments).map(drop).context("cannot become idle")
}

/// Waits for SIGTERM or SIGINT.
pub fn idle() -> Result<()> {
    nix::sys::prctl::set_name(c"cbtd")?;
    let signals = super::inputs::signals();
    signals.thread_block()?;
    while signals.wait()? == Signal::SIGHUP {}
    Ok(())
}
