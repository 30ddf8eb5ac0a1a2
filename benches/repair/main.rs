//! How long joins and repairs take across real routers. docs/repair.md has the method.
//!
//! `cargo bench --bench repair -- defaults`, or `-- fast`, runs one half.

#[path = "../../tests/support/mod.rs"]
mod support;

mod defaults;
mod fast;
mod stream;

use std::time::Duration;

fn main() {
    let names = Vec::from_iter(std::env::args().skip(1).filter(|one| !one.starts_with('-')));
    let is_wanted = |half: &str| names.is_empty() || names.iter().any(|name| name == half);
    support::sandbox_main(Duration::from_secs(1200), |net| {
        if is_wanted("defaults") {
            defaults::run(net);
        }
        if is_wanted("fast") {
            fast::run(net);
        }
    });
}
