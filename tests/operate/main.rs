//! What an operator meets: the configuration, the commands that explain a router, its process, and
//! the labs.

#[path = "../support/mod.rs"]
mod support;

mod captures;
mod config;
mod containers;
mod counters;
mod cures;
mod decode;
mod dissector;
mod examples;
mod explain;
mod faulty_setups;
mod frames;
mod keys;
mod lab;
mod late;
mod manual;
mod metrics;
mod odd_captures;
mod pictures;
mod process;
mod reload;
mod restart;
mod show;
mod sizes;
mod top;

use std::path::{Path, PathBuf};

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";

/// A file of this repository.
fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
