//! A packet on its way in from a port, and on its way out.

use super::ip;
use super::offload::{Offload, Segments, udp_partial};
use crate::types::Group;
use crate::wire::mesh::Label;

/// A packet as a port hands it in, not yet validated.
#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    /// From the IP header on. Padding may follow.
    pub packet: &'a [u8],
    /// The source MAC, on a link that has them.
    pub sender: Option<[u8; 6]>,
    /// What the sender left undone.
    pub offload: Offload,
}

impl<'a> Received<'a> {
    /// A decapsulated packet. A socket does not report that the kernel has left the UDP checksum to
    /// a device, as it does over a veth, but the field then holds the pseudo-header's sum. If that
    /// is by chance the true checksum, finishing gives the same value again.
    pub fn unwrapped(packet: &'a [u8], sender: Option<[u8; 6]>) -> Self {
        let unfinished = ip::validate(packet).filter(|packet| {
            let field = ip::header_length(packet) + ip::UDP_CHECKSUM;
            ip::protocol(packet) == ip::UDP
                && !ip::is_fragment(packet)
                && field + 2 <= packet.len()
                && ip::word(packet, field) == ip::pseudo_sum(packet)
        });
        let checksum = unfinished.map(udp_partial).unwrap_or_default();
        Self { packet, sender, offload: Offload { checksum, ..Offload::default() } }
    }
}

/// A valid multicast packet that fits the port's MTU, once segmented.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// From the IP header on.
    pub packet: &'a [u8],
    /// Work left to the device. There is none unless the port takes offloads.
    pub offload: Offload,
    /// Set for a datagram that enters the mesh, or has come through it.
    pub label: Option<Label>,
}

impl<'a> Frame<'a> {
    /// A packet that needs no more work.
    pub fn finished(packet: &'a [u8]) -> Self {
        Self { packet, offload: Offload::default(), label: None }
    }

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
