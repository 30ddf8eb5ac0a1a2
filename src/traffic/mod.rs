//! Test traffic for `cbtd send` and `recv`: numbered UDP datagrams, and their arrival statistics.

mod filter;
mod interface;
mod listener;
mod meter;
mod probe;
mod sender;
mod tally;

pub use filter::FilterWatch;
pub use interface::Interface;
pub use listener::Listener;
pub use meter::{Meter, Rates};
pub use probe::{LARGEST, SMALLEST};
pub use sender::{Pace, Plan, Sender};
pub use tally::{SenderReport, Tally};

use std::net::SocketAddr;

/// Parses `GROUP:PORT`.
pub fn parse_destination(text: &str) -> Result<SocketAddr, String> {
    text.parse::<SocketAddr>()
        .ok()
        .filter(|address| address.ip().is_multicast() && address.port() != 0)
        .ok_or_else(|| {
            "expected a multicast address and a port, such as 239.1.1.1:5000 or [ff05::1:7]:5000"
                .to_owned()
        })
}
