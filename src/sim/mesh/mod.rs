//! Meshes: real handshakes and link-state records, over a network with NAT and faults.

mod flow;
mod machine;
mod network;
mod script;
mod traffic;

pub(super) use machine::{Machine, Underlay};
pub(super) use script::execute;
pub use script::{MeshFault, mesh_without_datagram};
