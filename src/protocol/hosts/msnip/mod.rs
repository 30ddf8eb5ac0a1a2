//! MSNIP (draft-ietf-idmr-msnip-00): senders transmit only while somebody listens.

mod host;
mod router;

pub use host::{Application, GroupState, Host, HostTimers, Notification};
pub use router::SenderView;
pub(in crate::protocol) use router::{Receivers, Senders};
