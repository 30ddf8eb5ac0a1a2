//! What differs in IPv6: message layouts, configuration keys, MLD, scopes and Packet Too Big.

#[path = "../support/mod.rs"]
mod support;

mod config;
mod delivery;
mod explain;
mod ports;
mod row;
mod tools;
mod wire;

/// Where tests send, unless they need several groups.
const GROUP: &str = "[ff05::1:7]:5000";
/// [`GROUP`] as `cbtd show` prints it.
const ADDRESS: &str = "ff05::1:7";
const CHANNEL: &str = "[ff3e::8000:1]:5000";
