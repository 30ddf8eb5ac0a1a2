//! A packet on its way in from a port, and on its way out.

use super::ip;
use super::offload::{Offload, Segments};
use crate::types::Group;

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
    /// What is left to do. Nothing is, unless the port takes offloads.
    pub offload: Offload,
}

impl Frame<'_> {
    /// The Ethernet address of the packet's group.
    #[inline]
    pub fn group_mac(&self) -> [u8; 6] {
        Group::new(ip::destination(self.packet)).map_or([0xff; 6], Group::mac)
    }

    /// The length of the longest packet that this frame stands for.
    #[inline]
    pub fn longest(&self) -> usize {
        match self.offload.segments {
            Segments::Udp(size) => {
                ip::header_length(self.packet) + ip::UDP_HEADER + usize::from(size)
            }
            _ => self.packet.len(),
        }
    }
}
