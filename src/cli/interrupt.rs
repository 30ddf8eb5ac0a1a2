//! Ctrl-C for the foreground tools.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

/// A flag that SIGINT, SIGTERM and SIGHUP set from now on, in place of ending the process.
pub fn flag() -> Result<&'static AtomicBool> {
    static INTERRUPTED: AtomicBool = AtomicBool::new(false);
    ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))
        .context("cannot catch Ctrl-C")?;
    Ok(&INTERRUPTED)
}
