//! The fields of IPv4 and UDP headers. Callers have checked the lengths.

use std::net::Ipv4Addr;

use crate::wire::checksum;

/// The length of an IP header without options.
pub const HEADER: usize = 20;
pub const UDP_HEADER: usize = 8;

pub const TOS: usize = 1;
pub const LENGTH: usize = 2;
pub const ID: usize = 4;
pub const FRAGMENT: usize = 6;
pub const TTL: usize = 8;
pub const PROTOCOL: usize = 9;
pub const CHECKSUM: usize = 10;
pub const SOURCE: usize = 12;
pub const DESTINATION: usize = 16;
pub const UDP_LENGTH: usize = 4;
pub const UDP_CHECKSUM: usize = 6;

pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const OFFSET: u16 = 0x1fff;

pub const IGMP: u8 = 2;
pub const IPIP: u8 = 4;
pub const CBT: u8 = 7;
pub const UDP: u8 = 17;

#[inline]
pub fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
pub fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

#[inline]
pub fn address(packet: &[u8], at: usize) -> Ipv4Addr {
    Ipv4Addr::new(packet[at], packet[at + 1], packet[at + 2], packet[at + 3])
}

#[inline]
pub fn header_length(packet: &[u8]) -> usize {
    usize::from(packet[0] & 15) * 4
}

#[inline]
pub fn is_fragment(packet: &[u8]) -> bool {
    word(packet, FRAGMENT) & (MORE_FRAGMENTS | OFFSET) != 0
}

#[inline]
pub fn may_fragment(packet: &[u8]) -> bool {
    word(packet, FRAGMENT) & DONT_FRAGMENT == 0
}

/// The packet without the link's padding, if its header passes RFC 1812 §5.2.2.
#[inline]
pub fn validate(bytes: &[u8]) -> Option<&[u8]> {
    if bytes.len() < HEADER || bytes[0] >> 4 != 4 || header_length(bytes) < HEADER {
        return None;
    }
    let packet = bytes.get(..usize::from(word(bytes, LENGTH)))?;
    checksum::is_valid(packet.get(..header_length(bytes))?).then_some(packet)
}

/// Makes the header's length and checksum true of `packet`.
#[inline]
pub fn seal(packet: &mut [u8]) {
    set_word(packet, LENGTH, packet.len() as u16);
    let header = header_length(packet);
    checksum::fill(&mut packet[..header], CHECKSUM);
}

/// The sum of a UDP packet's pseudo-header.
#[inline]
pub fn pseudo_sum(packet: &[u8]) -> u16 {
    let addresses = checksum::sum(&packet[SOURCE..HEADER]);
    let length = packet.len() - header_length(packet);
    checksum::fold(u64::from(addresses) + u64::from(UDP) + length as u64)
}

/// Makes both headers true of a UDP packet, but for a checksum that is left partial.
#[inline]
pub fn seal_udp(packet: &mut [u8]) {
    seal(packet);
    let udp = header_length(packet);
    set_word(packet, udp + UDP_LENGTH, (packet.len() - udp) as u16);
    set_word(packet, udp + UDP_CHECKSUM, pseudo_sum(packet));
}

/// Completes a partial checksum, as a network card would.
#[inline]
pub fn finish_checksum(packet: &mut [u8], start: usize, field: usize) {
    let sum = !checksum::sum(&packet[start..]);
    // RFC 768: zero would say that there is no checksum.
    set_word(packet, start + field, if sum == 0 { 0xffff } else { sum });
}

/// Where the packet inside valid IP-in-IP goes. Only a first fragment tells.
#[inline]
pub fn inner_destination(packet: &[u8]) -> Option<Ipv4Addr> {
    let inner = &packet[header_length(packet)..];
    let is_first = word(packet, FRAGMENT) & OFFSET == 0;
    (is_first && inner.len() >= HEADER).then(|| address(inner, DESTINATION))
}

/// The inner DSCP, without ECN: the far end does not carry marks inward (RFC 6040 §4.1).
pub fn outer_tos(inner: &[u8]) -> u8 {
    inner[TOS] & !3
}

/// Whether this starts like IP-in-IP that is not itself multicast data.
pub fn is_ipip(packet: &[u8]) -> bool {
    packet.len() >= HEADER
        && packet[PROTOCOL] == IPIP
        && !address(packet, DESTINATION).is_multicast()
}
