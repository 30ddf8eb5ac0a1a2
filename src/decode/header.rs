//! An IP header of either family, read as leniently as a capture needs.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;

use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet};

use crate::types::Family;
use crate::wire::checksum;
use crate::wire::ipv6::{self, Chain, FragmentInfo};

/// The fields that `decode` shows or follows.
pub struct Header {
    pub ends: [IpAddr; 2],
    pub protocol: u8,
    pub ttl: u8,
    /// Where the payload lies, according to the header's length fields.
    pub body_range: Range<usize>,
    pub piece: FragmentInfo,
    pub has_wrong_checksum: bool,
}

impl Header {
    /// Returns `None` if `bytes` do not start with a whole fixed header.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        // A sender that leaves segmentation to its device may leave the length at zero.
        let end = |length: usize, start| if length == 0 { bytes.len() } else { start + length };
        if let Some(view) = Ipv4Packet::new(bytes).filter(|view| view.get_version() == 4) {
            let start = usize::from(view.get_header_length()) * 4;
            let is_wrong = bytes.get(..start).is_some_and(|header| !checksum::is_valid(header));
            return Some(Self {
                ends: [view.get_source().into(), view.get_destination().into()],
                protocol: view.get_next_level_protocol().0,
                ttl: view.get_ttl(),
                body_range: start..end(view.get_total_length().into(), 0),
                piece: FragmentInfo {
                    id: view.get_identification().into(),
                    offset: usize::from(view.get_fragment_offset()) * 8,
                    is_last: view.get_flags() & Ipv4Flags::MoreFragments == 0,
                },
                // A sender that leaves the checksum to its device may leave the field at zero.
                has_wrong_checksum: view.get_checksum() != 0 && is_wrong,
            });
        }
        let fixed = bytes.first_chunk::<{ ipv6::HEADER }>().filter(|fixed| fixed[0] >> 4 == 6)?;
        let chain = Chain::walk(bytes).ok()?;
        Some(Self {
            ends: [8, 24].map(|at| Ipv6Addr::read(&fixed[at..]).into()),
            protocol: chain.protocol,
            ttl: fixed[7],
            body_range: chain.length
                ..end(u16::from_be_bytes([fixed[4], fixed[5]]).into(), ipv6::HEADER),
            piece: chain.piece(bytes).unwrap_or(FragmentInfo { id: 0, offset: 0, is_last: true }),
            has_wrong_checksum: false,
        })
    }

    pub fn is_v6(&self) -> bool {
        self.ends[0].is_ipv6()
    }
}
