//! The protocol core: CBT, IGMP and their extensions, without I/O, clock or threads.
//!
//! A [`Router`] takes events with the current time through its `handle_*` and `set_*` methods, and
//! hands back packets, table snapshots and its next deadline through `poll_*`. The daemon and the
//! simulator drive it alike.
//!
//! Each other module is a *part* that owns its state. A part borrows what it needs for one call,
//! and returns events. Only the router changes one part because of another.

mod addresses;
mod border;
mod context;
mod cores;
mod damping;
mod database;
mod domain;
mod env;
mod exits;
mod flows;
mod forwarded;
mod hosts;
mod introduction;
mod link;
pub mod mesh;
mod mtrace;
mod router;
mod routes;
mod share;
mod traces;
mod tree;
pub mod view;

pub use env::{Counter, Event, EventKind, MessageKind, Refusal};
pub use flows::MAX_COPIES;
pub use hosts::msnip;
pub use link::{Hop, LinkSpec, LocalJoin, Macs, Transmit};
pub use router::Router;
pub use routes::{Located, Route, RouteTable};
pub use traces::{Ticket, TraceRequest};
