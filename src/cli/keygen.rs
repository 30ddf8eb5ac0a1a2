//! `cbtd keygen`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;

use crate::wire::mesh::Key;

pub fn run() -> anyhow::Result<ExitCode> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).context("cannot draw random numbers")?;
    writeln!(io::stdout(), "{}", Key::new(bytes).reveal())?;
    Ok(ExitCode::SUCCESS)
}
