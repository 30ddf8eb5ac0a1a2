//! Settings that say where data may go: boundaries, group lists, `from`, carriers, masquerading and the
//! filters on IP-in-IP. Data must go there and nowhere else.

#[path = "../support/mod.rs"]
mod support;

mod config;
mod from;
mod gateway;
mod groups;
mod ip_in_ip;
mod masquerade;
mod relay_leaks;
