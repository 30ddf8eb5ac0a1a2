//! What happens to a data packet: the table, the one pure decision over it, and the loop guard.
//!
//! The protocol core writes the table through [`Change`]s. Shards and the simulator read it, and
//! both run [`decide`] and then [`LoopGuard::admit`] on every packet.

mod channel_map;
mod cores;
mod decision;
pub mod flows;
mod gate;
mod guard;
mod header;
mod link;
mod mesh;
mod outputs;
mod reason;
mod relay;
#[cfg(test)]
mod repair_tests;
mod rps;
mod sequencer;
mod table;
mod upcall;
mod wrapped;

pub use cores::{CoreMap, LearnedCore, Zone};
pub use decision::{Decision, decide, decide_carried, decide_labeled, decide_unwrapped};
pub use gate::{Crossing, Gate, Prefixes, Registrar, Registration};
pub use guard::{Identity, LoopGuard, PreviousHop};
pub use header::{Arrival, Header};
pub use link::{
    Budget, Holes, LinkCondition, LinkHealth, LinkReceiver, LinkSender, LinkStats, Outgoing,
    Patience,
};
pub use mesh::Spread;
pub use outputs::Outputs;
pub use reason::{DropReason, DropSample};
pub use relay::Relay;
pub use rps::{Mode, RpMap, ZoneRps};
pub use sequencer::{Arrived, Sequencer};
pub use table::{Branch, Change, Entry, Interface, MeshFacts, SourceFilter, SourceNat, Table};
pub use upcall::{FlowDirection, Treatment, Upcall};
pub use wrapped::{Wrapper, outer_ttl};
