//! `cbtd keygen`: prints a random mesh key, and keeps the file that it goes to private.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::process::ExitCode;

use anyhow::Context;

use crate::wire::mesh::Key;

/// The shell creates the output file with its own umask, which usually lets everybody read it.
fn make_private(file: &File) -> io::Result<()> {
    let metadata = file.metadata()?;
    // A file that gets its second key may have been given to the router's group on purpose.
    let unsafe_bits = if metadata.len() == 0 { 0o077 } else { 0o007 };
    let mode = metadata.permissions().mode();
    match metadata.is_file() && mode & unsafe_bits != 0 {
        true => file.set_permissions(Permissions::from_mode(mode & !unsafe_bits)),
        false => Ok(()),
    }
}

pub fn run() -> anyhow::Result<ExitCode> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).context("cannot draw random numbers")?;
    let output = io::stdout().as_fd().try_clone_to_owned().map(File::from);
    if let Err(error) = output.and_then(|file| make_private(&file)) {
        writeln!(
            io::stderr(),
            "warning: others can read the key's file, and its mode cannot be changed: {error}"
        )?;
    }
    writeln!(io::stdout(), "{}", Key::new(bytes).reveal())?;
    Ok(ExitCode::SUCCESS)
}
