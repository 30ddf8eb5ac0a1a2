//! Real routers on several kinds of network.
//!
//! These tests mostly wait for timers. Cargo runs test programs one after another, so they share one
//! program and wait together.

#[path = "../support/mod.rs"]
mod support;

mod border;
mod ceiling;
mod home;
mod ipv6;
mod leaks;
mod msnip;
mod untidy;
