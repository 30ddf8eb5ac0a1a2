//! Many real routers on virtual time, with the real codecs and the real forwarding decision.
//!
//! A [`Plan`] is a network, and a [`World`] runs it. A [`Scenario`] adds a script of faults, all
//! from one seed. The invariants are checked from outside: by sending data through the tables, and
//! by comparing the routers' views with what the world knows to be true.

mod backbone;
mod budget;
mod check;
mod check_explain;
mod check_trace;
mod host;
mod irregular;
mod layout;
mod leaks;
mod mesh;
mod numbers;
mod openings;
mod plan;
mod probe;
mod pulses;
mod relays;
mod scenario;
mod settle;
mod trace;
mod unicast;
mod wire;
mod world;

pub use check::Violation;
pub use layout::{Size, from_lab};
pub use mesh::{MeshFault, mesh_without_datagram};
pub use numbers::Families;
pub use plan::{HostId, Kernel, NextHops, Plan, PortId, RouterId, SegmentId, SegmentKind};
pub use probe::Journey;
pub use scenario::{Outcome, Scenario, Summary};
pub use settle::REPAIR;
pub use wire::{Frame, Noise};
pub use world::{Action, World};
