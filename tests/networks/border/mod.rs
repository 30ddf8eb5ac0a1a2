//! Borders that speak PIM and DVMRP, beside a neighbour whose every byte the test writes out.
//! tests/guest has the real routers.

mod config;
mod dvmrp;
mod dvmrp_tunnel;
mod pim;
mod pim_bootstrap;
mod pim_failover;
mod pim_ipv6;
mod pim_lan;
mod script;
mod trace;

/// ef010101.
const GROUP: &str = "239.1.1.1:5000";
/// e8010101.
const CHANNEL: &str = "232.1.1.1:5000";
/// The outside repeats itself every 6 s, and nothing inside waits for long.
const TIMERS: &str = "{holdtime: 500ms, echo_interval: 6s}";
