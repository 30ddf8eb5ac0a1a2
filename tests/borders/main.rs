//! Border routers that speak IGMP, PIM or DVMRP to the outside, including the IPTV gateway.
//!
//! The PIM and DVMRP neighbours here are scripted byte by byte. tests/guest has real ones.

#[path = "../support/mod.rs"]
mod support;

mod config;
mod dvmrp;
mod dvmrp_tunnel;
mod igmp_proxy;
mod iptv;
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
