//! Relayed groups and broadcasts: what crosses, who hears it, and how answers come back.

#[path = "../support/mod.rs"]
mod support;

mod answers;
mod messages;
mod ports;
mod programs;
mod relay;
mod services;
mod sites;

const MDNS: &str = "224.0.0.251:5353";
const SSDP: &str = "239.255.255.250:1900";
const RELAY: &str = "relay: [mdns, ssdp]";
