//! The data plane alone, with hand-written tables, among hosts with ordinary sockets.

#[path = "../support/mod.rs"]
mod support;

mod attached;
mod control;
mod delivery;
mod drops;
mod ports;
mod rig;
mod threads;

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";
