//! A containerlab topology, run in namespaces.
//!
//! A [`client`] command starts this binary again as process 1 of new namespaces. There, the
//! [`supervisor`] or the [`demo`] builds the nodes. Everything lives inside those namespaces, so
//! the kernel removes it all when that one process ends.

pub mod client;
mod control;
pub mod demo;
mod instance;
mod logs;
pub mod picture;
mod rootfs;
mod schema;
pub mod supervisor;
pub mod topology;
mod tree;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use topology::Topology;

/// Reads a topology file.
pub fn load(file: &Path) -> Result<Topology> {
    const LARGEST: usize = 4 << 20;
    let read = || {
        let mut text = String::new();
        File::open(file)?.take(LARGEST as u64 + 1).read_to_string(&mut text)?;
        ensure!(text.len() <= LARGEST, "larger than 4 MiB, so hardly a topology");
        Topology::parse(&text)
    };
    read().with_context(|| printable(&file.to_string_lossy()))
}

/// Escapes what a terminal would take for a command.
fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\t' {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}
