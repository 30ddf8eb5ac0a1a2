//! The real binary on TAP ports, tunnels, layer-3 devices and macvlans.

#[path = "../support/mod.rs"]
mod support;

mod delivery;
mod guests;
mod long_frames;
mod queues;
mod sites;
mod strays;
mod tap;
mod tunnel;
mod twice;

use support::Router;

const GROUP: &str = "239.1.1.1:5000";
const ADDRESS: &str = "239.1.1.1";

/// Gives the router a new configuration, which it must accept.
#[track_caller]
fn reload(router: &Router, yaml: &str) {
    router.write_config(yaml);
    let output = router.cbtd(&["reload"]);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[track_caller]
fn wait_for_state(router: &Router, interface: &str, state: &str) {
    router.wait_for_row("interfaces", "name", interface, serde_json::json!({"state": state}));
}

/// The sum of a counter with this reason, over all interfaces.
fn counted(router: &Router, counter: &str, reason: &str) -> u64 {
    router.sum_counters(|row| row["counter"] == counter && row["reason"] == reason)
}
