//! What hosts say and hear on their link: IGMP, snooping switches, MSNIP, `cbtd send` and `cbtd recv`.

#[path = "../support/mod.rs"]
mod support;

mod frames;
mod harness;
mod igmp;
mod msnip;
mod querier;
mod shares;
mod snooping;
mod traffic;
mod tshark;

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";
/// [`GROUP`] as `cbtd show` prints it.
const ADDRESS: &str = "239.1.1.1";
