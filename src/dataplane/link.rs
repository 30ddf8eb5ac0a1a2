//! What a kind of port provides: a [`Link`] that sends, and a [`Reader`] that receives.
//!
//! Both deal in IP packets. Link-layer headers are the port's own business.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use ipnet::Ipv4Net;
use smallvec::SmallVec;

use super::intake::Intake;
use super::ip;
use super::offload::{Offload, Segments};
use crate::types::{Group, IfId};

/// A packet as a port hands it in. Nothing about it needs to be valid.
#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    /// From the IP header on. Padding may follow.
    pub packet: &'a [u8],
    /// The source MAC, on a link that has them.
    pub sender: Option<[u8; 6]>,
    /// What the sender left undone.
    pub offload: Offload,
}

/// A valid multicast packet that fits the port's MTU, once segmented.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// From the IP header on.
    pub packet: &'a [u8],
    /// What is left to do. Nothing is, unless the port has [`Traits::offloads`].
    pub offload: Offload,
}

impl Frame<'_> {
    /// The Ethernet address of the packet's group.
    #[inline]
    pub fn group_mac(&self) -> [u8; 6] {
        Group::new(ip::address(self.packet, ip::DESTINATION)).map_or([0xff; 6], Group::mac)
    }

    /// The length of the longest packet that this frame stands for.
    #[inline]
    pub(super) fn longest(&self) -> usize {
        match self.offload.segments {
            Segments::Udp(size) => {
                ip::header_length(self.packet) + ip::UDP_HEADER + usize::from(size)
            }
            _ => self.packet.len(),
        }
    }
}

/// Who on the link gets a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    /// This station or group. A link without MACs ignores the value.
    Mac([u8; 6]),
    /// The neighbour with this address, which the link has to resolve.
    Address(Ipv4Addr),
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
pub trait Link: Send + Sync {
    /// Sends one or more frames from the start of `frames`, and returns how many. An error is the
    /// first frame's, which is then counted and skipped.
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize>;

    /// [`transmit`](Self::transmit), for a link that may have tried a frame beyond those that went.
    fn offer(&self, frames: &[Frame<'_>]) -> io::Result<Progress> {
        self.transmit(frames).map(Progress::from)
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

    /// Whether IP-in-IP between these outer addresses is this port's own traffic, which its reader
    /// takes in. The router then does not decapsulate it a second time.
    fn claims(&self, _source: Ipv4Addr, _destination: Ipv4Addr) -> bool {
        false
    }
}

/// The receiving half of a port. It gets a thread of its own.
pub trait Reader: Send {
    /// Hands what has arrived to `intake`, a batch at most, without blocking. Returns how many
    /// packets it read. An error is fatal to the router, so a link that is merely down is none.
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize>;

    /// The thread sleeps until one of these is readable.
    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]>;

    /// The longest that the thread may sleep, for a reader with timers.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// False if `read` would surely find no data. It must be cheap: the thread spins on it.
    fn may_have_data(&self) -> bool {
        true
    }
}

/// A unicast route that the kernel does not know, because it leads over an attached port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The destinations.
    pub prefix: Ipv4Net,
    /// The port.
    pub interface: IfId,
    /// The next hop, unless the destination is on the link.
    pub via: Option<Ipv4Addr>,
    /// The source address for IP-in-IP.
    pub source: Ipv4Addr,
}
