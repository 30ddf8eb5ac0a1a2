//! The protocols between the router and hosts: IGMP and MLD for receivers, and MSNIP for senders.

mod igmp;
pub mod msnip;
mod static_joins;

pub(super) use igmp::{Igmp, MemberChange, Memberships};
pub use igmp::{MemberView, RefusedReport};
pub(super) use static_joins::StaticJoins;
