//! What the released versions promised. An addition passes these tests; a removal or a new spelling
//! fails them. Never change a test here, or a file under `format-1` or `9cf8bf1`, to make it pass.

#[path = "../support/mod.rs"]
mod support;

mod api;
mod commands;
mod decode;
mod files;
mod later_files;
mod names;
mod outputs;
mod shape;

use std::path::{Path, PathBuf};

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";

/// A file as the first release knew it.
fn frozen(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release/format-1").join(path)
}
