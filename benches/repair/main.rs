//! How long joins and repairs take across real routers. docs/performance.md has the method.
//!
//! `cargo bench --bench repair -- NAME` runs one part: `defaults`, `upgrades`, `fast`, `scale` or `loss`.
//! `CBTD_SCALE_GROUPS` gives `scale` another size, and `CBTD_LOSS_SECONDS` shortens `loss`.

#[path = "../../tests/support/mod.rs"]
mod support;

mod defaults;
mod fast;
mod loss;
mod scale;
mod stream;
mod watch;

use std::time::Duration;

fn main() {
    let names = Vec::from_iter(std::env::args().skip(1).filter(|one| !one.starts_with('-')));
    let is_wanted = |part: &str| names.is_empty() || names.iter().any(|name| name == part);
    support::sandbox_main(Duration::from_secs(2100), |net| {
        if is_wanted("defaults") {
            defaults::run(net);
        }
        if is_wanted("upgrades") {
            defaults::upgrades(net);
        }
        if is_wanted("fast") {
            fast::run(net);
        }
        if is_wanted("scale") {
            scale::run(net, setting("CBTD_SCALE_GROUPS", 100_000));
        }
        if is_wanted("loss") {
            loss::run(net, setting("CBTD_LOSS_SECONDS", loss::SECONDS));
        }
    });
}

/// The number in an environment variable, if that is set.
fn setting(name: &str, most: u32) -> Option<u32> {
    let text = std::env::var(name).ok()?;
    let number = text.parse().ok().filter(|number| (1..=most).contains(number));
    Some(number.unwrap_or_else(|| panic!("{name} is {text:?}: give a number from 1 to {most}")))
}
