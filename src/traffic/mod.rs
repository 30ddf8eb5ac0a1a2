//! Test traffic over ordinary UDP sockets: numbered datagrams, and what became of them.

mod filter;
mod interface;
mod listener;
mod probe;
mod talker;
mod tally;

pub use filter::FilterWatch;
pub use interface::Interface;
pub use listener::Listener;
pub use probe::{LARGEST, SMALLEST};
pub use talker::{Plan, Sent, Talker};
pub use tally::{SenderReport, Tally};

use std::net::SocketAddrV4;

/// Parses `GROUP:PORT`.
pub fn parse_destination(text: &str) -> Result<SocketAddrV4, String> {
    text.parse::<SocketAddrV4>()
        .ok()
        .filter(|address| address.ip().is_multicast() && address.port() != 0)
        .ok_or_else(|| "expected a multicast address and a port, such as 239.1.1.1:5000".to_owned())
}
