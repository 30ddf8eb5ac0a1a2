//! Trees across real routers: choosing cores, following routes, delivering once, and repair.

#[path = "../support/mod.rs"]
mod support;

mod auto;
mod bootstrap;
mod candidates;
mod chatter;
mod delivery;
mod firewalls;
mod kernel_routes;
mod loop_guard;
mod loops;
mod many_groups;
mod next_hops;
mod repair;
mod reroute;
mod senders;
mod stalls;

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";
/// [`GROUP`] as `cbtd show` prints it.
const ADDRESS: &str = "239.1.1.1";
