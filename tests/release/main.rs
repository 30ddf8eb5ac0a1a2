//! What the released version promised. An addition passes these tests; a removal or a new spelling
//! fails them. Never change a test here, or a file under `format-1`, to make it pass.

#[path = "../support/mod.rs"]
mod support;

mod api;
mod commands;
mod decode;
mod files;
mod mixed;
mod names;
mod outputs;
mod shape;

use std::path::{Path, PathBuf};

/// The released commit.
const RELEASE: &str = "078614ccd8caf5a378b5bd95fc71dfad023d40cc";

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";

/// A file as the release knew it.
fn frozen(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release/format-1").join(path)
}
