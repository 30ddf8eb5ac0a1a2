//! Each kind of interface (tunnels, TAP ports, layer-3 devices, macvlans), and interfaces whose
//! addresses or devices change.

#[path = "../support/mod.rs"]
mod support;

mod addresses;
mod buffers;
mod changes;
mod delivery;
mod guests;
mod long_frames;
mod many_interfaces;
mod queues;
mod shared_wire;
mod sites;
mod strays;
mod tap;
mod tunnel;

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
