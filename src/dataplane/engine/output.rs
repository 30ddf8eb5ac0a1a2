//! The interface that a kind of port implements for sending. It takes IP packets, and the port adds
//! its own link-layer headers.

use std::io;
use std::net::IpAddr;

use crate::dataplane::packet::Frame;
use crate::types::{IfId, Net};

/// The link-layer destination of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    /// This station or group. A link without MACs ignores the value.
    Mac([u8; 6]),
    /// The neighbour with this address, which the link has to resolve.
    Address(IpAddr),
}

/// What a port can send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features {
    /// The longest IP packet that the port carries.
    pub mtu: u32,
    /// Whether the port takes GSO frames and partial checksums.
    pub offloads: bool,
    /// Whether GSO frames with DF may have any length, without the GSO path check.
    pub long_frames: bool,
}

/// The outcome of sending several frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub sent: usize,
    /// Whether the frame after those sent failed. It must not be tried again: a macvlan, for
    /// example, gives its siblings their copies before its parent's queue refuses the frame.
    pub next_failed: bool,
}

impl From<usize> for Progress {
    fn from(sent: usize) -> Self {
        Self { sent, next_failed: false }
    }
}

/// The sending half of a port. Several threads call it at once, and none of them may be blocked.
pub trait Writer: Send + Sync {
    /// Sends one or more frames from the start of `frames`, and returns how many. An error belongs
    /// to the first frame, which the caller counts and skips.
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize>;

    /// [`transmit`](Self::transmit), for a link that may have tried one frame more than it sent.
    fn offer(&self, frames: &[Frame<'_>]) -> io::Result<Progress> {
        self.transmit(frames).map(Progress::from)
    }

    /// Whether a sent frame may still wait in one of the kernel's queues. Until none does, the port
    /// stays with one thread, since a frame from another CPU could overtake.
    fn has_backlog(&self) -> bool {
        true
    }

    /// Sends one finished IP packet: IGMP, CBT, or IP-in-IP along a [`PortRoute`].
    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()>;

    /// [`send`](Self::send) for one or more of `packets`, in the manner of
    /// [`transmit`](Self::transmit). A link overrides it if it can send several at once.
    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        packets.first().map_or(Ok(0), |(to, packet)| self.send(*to, packet).map(|()| 1))
    }

    /// Whether those behind the port get this packet from their own link, and so need no copy.
    fn link_delivers(&self, _packet: &[u8]) -> bool {
        false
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
    pub prefix: Net<IpAddr>,
    pub interface: IfId,
    /// The next hop, unless the destination is on the link.
    pub via: Option<IpAddr>,
    /// The source address for IP-in-IP.
    pub source: IpAddr,
}
