//! Real routers on networks that nobody has tidied, with the default timers.

mod addresses;
mod candidates;
mod chatter;
mod explain;
mod kernels;
mod next_hops;
mod row;
mod senders;
