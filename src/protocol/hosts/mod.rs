//! What the router speaks with hosts: IGMP with receivers, and MSNIP with senders.

mod fixtures;
mod igmp;
pub mod msnip;

pub(super) use fixtures::Fixtures;
pub(super) use igmp::{Changed, Igmp, Memberships};
pub use igmp::{MemberView, RefusedReport};
