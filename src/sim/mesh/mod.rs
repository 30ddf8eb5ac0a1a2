//! Meshes on virtual time: real handshakes, cards and trees, over a network with NAT and faults.

mod machine;
mod network;
mod script;
mod world;

pub(super) use script::execute;
pub use script::{MeshEvent, mesh_without_datagram};
