//! Drops every capability that a router does not need, and warns of a key that others can read.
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

/// Raw and packet sockets need CAP_NET_RAW. Only TAP devices, which a reload may add, and socket
/// buffers above the system's limit need CAP_NET_ADMIN.
const NEEDED: [Capability; 2] = [Capability::CAP_NET_RAW, Capability::CAP_NET_ADMIN];
/// Under sudo, root may need one of these to read the configuration. The weaker comes first.
const TO_READ: [Capability; 2] = [Capability::CAP_DAC_READ_SEARCH, Capability::CAP_DAC_OVERRIDE];

/// Keeps only what the router needs to run and to reload `files`. Returns the names of those.
pub(super) fn drop_capabilities(files: &[&Path]) -> Result<String> {
    let kept = keep_needed(files).context("cannot give up privileges")?;
    let mut names: Vec<_> = kept.iter().map(Capability::to_string).collect();
    names.sort_unstable();
    Ok(names.join(","))
}

/// Only a warning, since some platforms provide secrets as world-readable files.
pub(super) fn warn_of_readable_key(config: &Config<IpAddr>) {
    if let Some(problem) = config.key_file_warning() {
        tracing::warn!(problem, "others can read the mesh's key");
    }
}

fn keep_needed(files: &[&Path]) -> Result<CapsHashSet> {
    let permitted = caps::read(None, CapSet::Permitted)?;
    let mut kept: CapsHashSet = NEEDED.into_iter().filter(|cap| permitted.contains(cap)).collect();
    caps::set(None, CapSet::Effective, &kept)?;
    let open = |file| OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(file);
    let is_denied = |error: std::io::Error| error.raw_os_error() == Some(libc::EACCES);
    if files.iter().any(|file| open(file).is_err_and(is_denied)) {
        kept.extend(TO_READ.into_iter().find(|cap| permitted.contains(cap)));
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
