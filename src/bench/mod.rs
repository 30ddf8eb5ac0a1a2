//! Measures forwarders, for `cbtd bench` and for `benches/forwarding`.
//!
//! A [`Rig`] is a sender and its receivers, with any forwarder between them. [`compare`] gives
//! several rigs their load in turns. `docs/performance.md` explains the method.

mod feed;
mod host;
mod latency;
mod load;
pub mod machine;
mod measure;
mod rig;
pub mod star;

pub use feed::{Feed, udp_packet};
pub use host::{Host, Memberships, udp_socket};
pub use latency::Latency;
pub use load::{BATCH, HEADERS, LARGE, Load, MIXED, PORT, SMALL, Source, destination, in_family};
pub use measure::{Bed, Figures, Plan, Sample, compare, median, sample};
pub use rig::Rig;
