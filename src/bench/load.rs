//! What a benchmark sends.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::ops::RangeInclusive;

/// The UDP payload of a 60-byte frame.
pub const SMALL: RangeInclusive<usize> = 18..=18;
/// The UDP payload of a 1358-byte frame.
pub const LARGE: RangeInclusive<usize> = 1316..=1316;
/// The payloads of market data.
pub const MIXED: RangeInclusive<usize> = 100..=600;
/// Ethernet, IP and UDP.
pub const HEADERS: usize = 42;
pub const PORT: u16 = 5000;
/// Datagrams for each system call, at most.
pub const BATCH: usize = 32;

/// One flow to each group, in rotation.
#[derive(Clone)]
pub struct Load {
    /// The UDP payload's size is drawn from these.
    pub sizes: RangeInclusive<usize>,
    pub groups: usize,
}

impl Load {
    /// The payload's size in the datagram with this number.
    pub fn size(&self, number: usize) -> usize {
        fastrand::Rng::with_seed(number as u64).usize(self.sizes.clone())
    }

    pub fn mean_size(&self) -> usize {
        self.sizes.start().midpoint(*self.sizes.end())
    }
}

/// The sender of a load.
pub trait Source {
    /// Sends one datagram.
    fn send(&self, to: SocketAddrV4, payload: &[u8]) -> io::Result<()>;

    /// Sends about `wanted` datagrams of the load, a batch at most, and returns how many.
    fn burst(&mut self, wanted: usize) -> io::Result<usize>;
}

/// The `index`th group of any load.
pub fn destination(index: usize) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::from_bits(0xef01_0001 + index as u32), PORT)
}

/// The destination itself, or in IPv6: ff05:: and its four bytes.
pub fn in_family(to: SocketAddrV4, is_v6: bool) -> SocketAddr {
    let group = Ipv6Addr::from_bits(0xff05 << 112 | u128::from(to.ip().to_bits()));
    if is_v6 { (group, to.port()).into() } else { to.into() }
}
