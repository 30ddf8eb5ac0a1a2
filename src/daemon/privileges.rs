//! Gives up every capability that a router does not need, and names a key that is not kept private.
//!
//! Capabilities belong to a thread, and a new thread inherits them. So this must run while the
//! process has only one.

use std::fs::OpenOptions;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};

use crate::config::Config;

/// Raw and packet sockets need the first. TAP devices, which a reload may add, and socket buffers
/// above the system's limit need the second. Without it, everything else works.
const NEEDED: [Capability; 2] = [Capability::CAP_NET_RAW, Capability::CAP_NET_ADMIN];
/// Under sudo, the configuration may lie in a folder that only these open to root. Weakest first.
const TO_READ: [Capability; 2] = [Capability::CAP_DAC_READ_SEARCH, Capability::CAP_DAC_OVERRIDE];

/// Keeps what the router needs, also to reload `files`. Returns the names of what it kept.
pub(super) fn shed(files: &[&Path]) -> Result<String> {
    let kept = keep_only_the_needed(files).context("cannot give up privileges")?;
    let mut names: Vec<_> = kept.iter().map(Capability::to_string).collect();
    names.sort_unstable();
    Ok(names.join(","))
}

/// It is no error, since some platforms hand secrets over that way.
pub(super) fn warn_of_open_key(config: &Config<IpAddr>) {
    if let Some(problem) = config.open_key() {
        tracing::warn!(problem, "others can read the mesh's key");
    }
}

fn keep_only_the_needed(files: &[&Path]) -> Result<CapsHashSet> {
    let permitted = caps::read(None, CapSet::Permitted)?;
    let mut kept: CapsHashSet = NEEDED.into_iter().filter(|one| permitted.contains(one)).collect();
    caps::set(None, CapSet::Effective, &kept)?;
    let open = |file| OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(file);
    if files.iter().any(|file| open(file).is_err_and(|e| e.raw_os_error() == Some(libc::EACCES))) {
        kept.extend(TO_READ.into_iter().find(|one| permitted.contains(one)));
    }
    if permitted.contains(&Capability::CAP_SETPCAP) {
        caps::raise(None, CapSet::Effective, Capability::CAP_SETPCAP)?;
        caps::clear(None, CapSet::Bounding)?;
    }
    // This empties the ambient set too.
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    nix::sys::prctl::set_no_new_privs()?;
    Ok(kept)
}
