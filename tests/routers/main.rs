//! The real binary in namespaces, among hosts with ordinary sockets. One file for each subject.

#[path = "../support/mod.rs"]
mod support;

mod auto;
mod bootstrap;
mod border;
mod ceilings;
mod containers;
mod delivery;
mod examples;
mod frames;
mod guard;
mod harness;
mod igmp;
mod interfaces;
mod kernel;
mod lab;
mod loops;
mod querier;
mod repair;
mod reroute;
mod shares;
mod snooping;
mod stalls;
mod traffic;
mod tshark;

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";
/// [`GROUP`] as `cbtd show` prints it.
const ADDRESS: &str = "239.1.1.1";
