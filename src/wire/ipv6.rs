//! IPv6's headers: the chain of extension headers (RFC 8200 §4), fragments, and the pseudo-header
//! that every checksum covers.

use std::net::Ipv6Addr;

use super::ip::{CBT, PIM};
use super::{Malformed, checksum, pim};

/// The length of the fixed header.
pub const HEADER: usize = 40;
/// The MTU that every link must have.
pub const LEAST_MTU: usize = 1280;
/// The next header of IPv6 in IP.
pub const ENCAPSULATED: u8 = 41;
/// The next header of ICMPv6, which carries MLD and router discovery.
pub const ICMP: u8 = 58;
/// The most extension headers that are walked.
pub const MAX_HEADERS: usize = 8;

/// The next header of the hop-by-hop options.
pub const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const OPTIONS: u8 = 60;
/// The Router Alert option with MLD's value (RFC 2711).
const ALERT: [u8; 4] = [5, 2, 0, 0];

/// The result of walking a packet's extension headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chain {
    /// The length of all headers.
    pub length: usize,
    /// The protocol that follows the headers.
    pub protocol: u8,
    /// Set if the last is a fragment header, beyond which nothing is read.
    pub is_fragment: bool,
}

/// A fragment's place in its packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentInfo {
    /// The same in all fragments of a packet.
    pub id: u32,
    /// Where the fragment's bytes belong in the payload.
    pub offset: usize,
    pub is_last: bool,
}

impl Chain {
    /// Walks a packet that has at least the fixed header. Too many headers are a `BadField`.
    #[inline]
    pub fn walk(packet: &[u8]) -> Result<Self, Malformed> {
        let (mut length, mut protocol) = (HEADER, packet[6]);
        for count in 0.. {
            if !matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | OPTIONS) {
                break;
            }
            if count == MAX_HEADERS {
                return Err(Malformed::BadField);
            }
            let Some(&[next, words, ..]) = packet.get(length..length + 8) else {
                return Err(Malformed::Truncated);
            };
            if protocol == FRAGMENT {
                return Ok(Self { length: length + 8, protocol: next, is_fragment: true });
            }
            (length, protocol) = (length + 8 + usize::from(words) * 8, next);
        }
        let chain = Self { length, protocol, is_fragment: false };
        if length <= packet.len() { Ok(chain) } else { Err(Malformed::Truncated) }
    }

    /// What the fragment header of the walked packet says.
    pub fn piece(self, packet: &[u8]) -> Option<FragmentInfo> {
        let [.., high, low, a, b, c, d] = packet[..self.length] else { return None };
        let (id, field) = (u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([high, low]));
        self.is_fragment.then_some(FragmentInfo {
            id,
            offset: (field & !7).into(),
            is_last: low & 1 == 0,
        })
    }
}

/// Whether an ICMPv6 type is one of MLD or of router discovery.
pub fn is_membership(kind: u8) -> bool {
    matches!(kind, 130..=132 | 143 | 151..=153)
}

/// Whether a packet has MLD's Router Alert. Its chain must have been walked.
pub(super) fn has_alert(packet: &[u8]) -> bool {
    if packet[6] != HOP_BY_HOP {
        return false;
    }
    let mut options = &packet[HEADER + 2..HEADER + 8 + usize::from(packet[HEADER + 1]) * 8];
    while !options.starts_with(&ALERT) {
        options = match options {
            [0, rest @ ..] => rest,
            [_, length, rest @ ..] => rest.get(usize::from(*length)..).unwrap_or_default(),
            _ => return false,
        };
    }
    true
}

/// The sum of an upper-layer message and its pseudo-header (§8.1). A valid message gives 0xffff.
pub fn sum(packet: &[u8], protocol: u8, message: &[u8]) -> u16 {
    let sums = u64::from(checksum::sum(&packet[8..HEADER])) + u64::from(checksum::sum(message));
    checksum::fold(sums + u64::from(protocol) + message.len() as u64)
}

/// The part of a message that its checksum covers.
fn covered(protocol: u8, message: &[u8]) -> &[u8] {
    if protocol == PIM { pim::covered(message) } else { message }
}

/// Whether a message's checksum is right.
pub fn adds_up(packet: &[u8], protocol: u8, message: &[u8]) -> bool {
    [message, covered(protocol, message)].iter().any(|part| sum(packet, protocol, part) == 0xffff)
}

/// A packet with the traffic class `class`. An MLD message gets Router Alert, and an ICMPv6, CBT or
/// PIM message its checksum.
pub fn encode(ends: [Ipv6Addr; 2], class: u8, hops: u8, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let is_mld = protocol == ICMP && payload.first().copied().is_some_and(is_membership);
    let mut bytes = vec![0x60 | class >> 4, class << 4, 0, 0, 0, 0, protocol, hops];
    bytes.extend(ends.iter().flat_map(Ipv6Addr::octets));
    if is_mld {
        bytes[6] = HOP_BY_HOP;
        bytes.extend([[protocol, 0].as_slice(), &ALERT, &[1, 0]].concat());
    }
    let start = bytes.len();
    bytes.extend(payload);
    if matches!(protocol, ICMP | CBT | PIM) && payload.len() >= 4 {
        bytes[start + 2..start + 4].fill(0);
        let checksum = !sum(&bytes, protocol, covered(protocol, &bytes[start..]));
        bytes[start + 2..start + 4].copy_from_slice(&checksum.to_be_bytes());
    }
    set_length(&mut bytes);
    bytes
}

/// Sets the payload length field from the length of `packet`.
#[inline]
pub fn set_length(packet: &mut [u8]) {
    let length = (packet.len() - HEADER) as u16;
    packet[4..6].copy_from_slice(&length.to_be_bytes());
}

/// Cuts a packet of this router's own into fragments of at most `mtu` bytes. It may have hop-by-hop
/// options, which each fragment repeats, and no other extension header.
pub fn fragments(packet: &[u8], id: u32, mtu: usize) -> impl Iterator<Item = Vec<u8>> {
    let (next_at, length) = match packet[6] {
        HOP_BY_HOP => (HEADER, HEADER + 8 + usize::from(packet[HEADER + 1]) * 8),
        _ => (6, HEADER),
    };
    let ((headers, payload), step) = (packet.split_at(length), (mtu - length - 8) & !7);
    payload.chunks(step).zip((0..).step_by(step)).map(move |(part, offset)| {
        let field = offset as u16 | u16::from(offset + part.len() < payload.len());
        let mut fragment =
            [headers, &[headers[next_at], 0], &field.to_be_bytes(), &id.to_be_bytes(), part]
                .concat();
        fragment[next_at] = FRAGMENT;
        set_length(&mut fragment);
        fragment
    })
}
