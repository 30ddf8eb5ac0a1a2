//! The real binary in namespaces, among hosts with ordinary sockets. One file for each subject.

#[path = "../support/mod.rs"]
mod support;

mod harness;
mod lab;
mod traffic;

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";
