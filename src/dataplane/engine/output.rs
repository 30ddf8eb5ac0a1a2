//! What a kind of port provides for sending. It deals in IP packets: link-layer headers are the
//! port's own business.

use std::io;
use std::net::IpAddr;

use crate::dataplane::packet::Frame;
use crate::types::{IfId, Net};

/// Who on the link gets a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    /// This station or group. A link without MACs ignores the value.
    Mac([u8; 6]),
    /// The neighbour with this address, which the link has to resolve.
    Address(IpAddr),
}

/// What the shards must know of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    /// The longest IP packet that it carries.
    pub mtu: u32,
    /// Whether it takes GSO frames and partial checksums.
    pub offloads: bool,
}

/// How far a link got with some frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// How many went.
    pub sent: usize,
    /// Whether the one after them failed. It must not be tried again: a macvlan, for one, gives its
    /// siblings their copies before its parent's queue refuses the frame.
    pub next_failed: bool,
}

impl From<usize> for Progress {
    fn from(sent: usize) -> Self {
        Self { sent, next_failed: false }
    }
}

/// The sending half of a port. Several threads call it at once, and none of them may be blocked.
pub trait Writer: Send + Sync {
    /// Sends one or more frames from the start of `frames`, and returns how many. An error is the
    /// first frame's, which is then counted and skipped.
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize>;

    /// [`transmit`](Self::transmit), for a link that may have tried a frame beyond those that went.
    fn offer(&self, frames: &[Frame<'_>]) -> io::Result<Progress> {
        self.transmit(frames).map(Progress::from)
    }

    /// Whether a frame that it took may still wait in one of the kernel's queues. Until none does,
    /// the port stays with one thread: a frame from another CPU could overtake.
    fn has_backlog(&self) -> bool {
        true
    }

    /// Sends one finished IP packet: IGMP, CBT, or IP-in-IP along a [`Route`].
    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()>;

    /// [`send`](Self::send) for one or more of `packets`, in the manner of
    /// [`transmit`](Self::transmit). A link overrides it if it can send several at once.
    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        packets.first().map_or(Ok(0), |(to, packet)| self.send(*to, packet).map(|()| 1))
    }

    /// The source MAC of the frames that it sends, on a link that has them.
    fn mac(&self) -> Option<[u8; 6]> {
        None
    }

    /// Whether packets of any size cross the link whole, so that IP-in-IP needs no fragments.
    fn carries_any_size(&self) -> bool {
        false
    }

    /// Whether IP-in-IP between these outer addresses is this port's own traffic, which its reader
    /// takes in. The router then does not decapsulate it a second time.
    fn claims(&self, _source: IpAddr, _destination: IpAddr) -> bool {
        false
    }
}

/// A unicast route that the kernel does not know, because it leads over an attached port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRoute {
    /// The destinations.
    pub prefix: Net<IpAddr>,
    /// The port.
    pub interface: IfId,
    /// The next hop, unless the destination is on the link.
    pub via: Option<IpAddr>,
    /// The source address for IP-in-IP.
    pub source: IpAddr,
}
