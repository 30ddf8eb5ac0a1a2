//! IP packets as bytes: headers, checksums, offloads and fragments. It uses no engine and no port.

mod datagram;
mod frame;
pub mod identity;
pub mod ip;
mod mdns;
mod offload;
mod reassembly;
mod valid;

pub use datagram::Datagram;
pub use frame::{Frame, Received};
pub use offload::{Checksum, Offload, Segments, udp_partial};
pub use reassembly::Reassembly;
pub use valid::{Amount, Packet, recycle};
