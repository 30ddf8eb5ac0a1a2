//! What an operator meets: the configuration, the commands that explain a router, and its process.

#[path = "../support/mod.rs"]
mod support;

mod captures;
mod config;
mod counters;
mod decode;
mod frames;
mod manual;

use std::path::{Path, PathBuf};

/// A file of this repository.
fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
