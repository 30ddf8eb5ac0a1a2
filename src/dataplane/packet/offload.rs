//! Checksum and segmentation offloads, and the vnet header that describes them to the kernel.

use super::ip;
use crate::sys::io::VNET_HEADER;

const NEEDS_CHECKSUM: u8 = 1;
const DATA_VALID: u8 = 2;
const GSO_NONE: u8 = 0;
const GSO_UDP_L4: u8 = 5;

/// What is known of a packet's transport checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Checksum {
    /// The checksum is whatever the sender wrote.
    #[default]
    Unverified,
    /// The kernel has verified the checksum.
    Verified,
    /// The checksum field holds only the pseudo-header's sum.
    Partial {
        /// Where summing begins, from the start of the IP header.
        start: u16,
        /// Where the field is, from `start`.
        field: u16,
    },
}

/// The state of a UDP packet whose own checksum is left to do.
#[inline]
pub fn udp_partial(packet: &[u8]) -> Checksum {
    Checksum::Partial { start: ip::header_length(packet) as u16, field: ip::UDP_CHECKSUM as u16 }
}

/// Whether a packet is a GSO frame, which stands for several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Segments {
    #[default]
    One,
    /// The UDP payload is that of several datagrams of this size. The last may be shorter.
    Udp(u16),
    /// A kind of segmentation that cbtd cannot do.
    Other,
}

/// The work left on a packet. The default is an ordinary, finished packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    pub checksum: Checksum,
    pub segments: Segments,
}

impl Offload {
    /// Reads the vnet header of a frame whose link-layer header has `link` bytes.
    pub fn from_vnet(header: &[u8; VNET_HEADER], link: usize) -> Self {
        let word = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
        let checksum = if header[0] & NEEDS_CHECKSUM != 0 {
            Checksum::Partial { start: word(6).saturating_sub(link as u16), field: word(8) }
        } else if header[0] & DATA_VALID != 0 {
            Checksum::Verified
        } else {
            Checksum::Unverified
        };
        let segments = match header[1] {
            GSO_NONE => Segments::One,
            GSO_UDP_L4 => Segments::Udp(word(4)),
            _ => Segments::Other,
        };
        Self { checksum, segments }
    }

    /// The vnet header for a frame whose link-layer header has `link` bytes.
    pub fn to_vnet(self, link: usize) -> [u8; VNET_HEADER] {
        let mut header = [0; VNET_HEADER];
        let Checksum::Partial { start, field } = self.checksum else { return header };
        let start = start.saturating_add(link as u16);
        header[0] = NEEDS_CHECKSUM;
        header[6..8].copy_from_slice(&start.to_ne_bytes());
        header[8..10].copy_from_slice(&field.to_ne_bytes());
        if let Segments::Udp(size) = self.segments {
            header[1] = GSO_UDP_L4;
            header[2..4].copy_from_slice(&(start + 8).to_ne_bytes());
            header[4..6].copy_from_slice(&size.to_ne_bytes());
        }
        header
    }

    /// Whether the packet can go on a wire as it is.
    pub fn is_finished(self) -> bool {
        self.segments == Segments::One && !matches!(self.checksum, Checksum::Partial { .. })
    }
}
