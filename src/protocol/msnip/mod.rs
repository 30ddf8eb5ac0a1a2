//! MSNIP (draft-ietf-idmr-msnip-00): senders transmit only while somebody listens.

mod host;
mod router;

pub use host::{Application, GroupState, Host, HostTimers, Notification};
pub(super) use router::Senders;
