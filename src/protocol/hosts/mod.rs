//! What the router speaks with hosts: IGMP with receivers, and MSNIP with senders.

mod igmp;
pub mod msnip;
mod static_joins;

pub(super) use igmp::{Changed, Igmp, Memberships};
pub use igmp::{MemberView, RefusedReport};
pub(super) use static_joins::StaticJoins;
