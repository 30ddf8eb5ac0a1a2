//! `cbtd lab`: runs a containerlab topology in Linux namespaces, without Docker.
//!
//! A [`client`] command starts this binary again as process 1 of new namespaces. There, the
//! [`supervisor`] or the [`demo`] builds the nodes. Everything lives inside those namespaces, so
//! the kernel removes it all when that one process ends.

pub mod client;
mod control;
pub mod demo;
mod instance;
mod keys;
mod line;
mod logs;
pub mod picture;
mod rootfs;
mod schema;
pub mod showcase;
pub mod supervisor;
pub mod topology;
mod tree;

use std::path::Path;

use anyhow::{Context, Result};

pub use instance::Lab;
pub use line::{Impairment, Line};
use topology::Topology;

/// Reads a topology file.
pub fn load(file: &Path) -> Result<Topology> {
    let text = match file.is_dir() {
        true => Err("this is a folder; name the *.clab.yml file in it".to_owned()),
        false => crate::config::text::read(file),
    };
    let text = text.map_err(anyhow::Error::msg);
    text.and_then(|text| Topology::parse(&text))
        .with_context(|| crate::types::printable(&file.to_string_lossy()))
}
