//! The protocol core: CBT, IGMP and their extensions, without I/O, clock or threads.
//!
//! A [`Router`] takes events with the current time through its `handle_*` and `set_*` methods, and
//! hands back packets, table snapshots and its next deadline through `poll_*`. The daemon and the
//! simulator drive it alike. Each module adds the methods of one subject to `Router`.

mod address;
mod agenda;
mod bootstrap;
mod border;
mod counters;
mod encapsulation;
mod event;
mod hello;
mod igmp;
mod interest;
mod introduce;
mod link;
mod macs;
pub mod msnip;
mod neighbors;
mod outbox;
mod receive;
mod routed;
mod router;
mod routes;
mod setup;
mod standings;
mod tree;
pub mod view;

pub use counters::{Counter, MessageKind, Refusal};
pub use event::{Event, EventKind};
pub use link::LinkSpec;
pub use macs::Macs;
pub use outbox::Transmit;
pub use router::Router;
pub use routes::{Hop, Located, Route, RouteTable};
