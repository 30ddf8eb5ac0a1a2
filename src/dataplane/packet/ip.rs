//! Reads and writes IPv4, IPv6 and UDP headers. Callers have checked the lengths.

use std::net::IpAddr;

use crate::types::{Family, Group};
use crate::wire::ipv6::{self, Chain, FragmentInfo};
use crate::wire::{self, checksum, pim};

/// The length of an IPv4 header without options.
pub const HEADER: usize = 20;
pub const UDP_HEADER: usize = 8;

const TOS: usize = 1;
const LENGTH: usize = 2;
const ID: usize = 4;
pub const FRAGMENT: usize = 6;
const PROTOCOL: usize = 9;
pub const CHECKSUM: usize = 10;

pub const UDP_LENGTH: usize = 4;
pub const UDP_CHECKSUM: usize = 6;

pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const OFFSET: u16 = 0x1fff;

pub const IGMP: u8 = 2;
pub const IPIP: u8 = 4;
pub const CBT: u8 = 7;
pub const UDP: u8 = 17;
pub const PIM: u8 = 103;

#[inline]
pub fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
pub fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// Both ports of a UDP header, as one number.
#[inline]
pub fn ports(udp: &[u8]) -> u32 {
    u32::from_be_bytes([udp[0], udp[1], udp[2], udp[3]])
}

/// Whether the version field says IPv6.
#[inline]
pub fn is_v6(packet: &[u8]) -> bool {
    packet.first().is_some_and(|first| first >> 4 == 6)
}

/// The length of the header without options and extension headers.
#[inline]
pub fn fixed_length(packet: &[u8]) -> usize {
    if is_v6(packet) { ipv6::HEADER } else { HEADER }
}

/// Whether these bytes are enough for the functions that read a header.
#[inline]
pub fn has_header(bytes: &[u8]) -> bool {
    bytes.len() >= HEADER && bytes.len() >= fixed_length(bytes)
}

/// The source and the destination of a packet of the family `A`.
#[inline]
pub fn ends_of<A: Family>(packet: &[u8]) -> [A; 2] {
    let source = A::either(12, 8);
    [A::read(&packet[source..]), A::read(&packet[source + A::LENGTH..])]
}

/// The source and the destination.
#[inline]
pub fn ends(packet: &[u8]) -> [IpAddr; 2] {
    match is_v6(packet) {
        true => ends_of(packet).map(IpAddr::V6),
        false => ends_of(packet).map(IpAddr::V4),
    }
}

#[inline]
pub fn source(packet: &[u8]) -> IpAddr {
    ends(packet)[0]
}

#[inline]
pub fn destination(packet: &[u8]) -> IpAddr {
    ends(packet)[1]
}

/// The bytes of both addresses.
#[inline]
pub fn addresses(packet: &[u8]) -> &[u8] {
    if is_v6(packet) { &packet[8..ipv6::HEADER] } else { &packet[12..HEADER] }
}

#[inline]
fn ttl_at(packet: &[u8]) -> usize {
    if is_v6(packet) { 7 } else { 8 }
}

/// The TTL or hop limit.
#[inline]
pub fn ttl(packet: &[u8]) -> u8 {
    packet[ttl_at(packet)]
}

/// Call [`update_header`] afterwards.
#[inline]
pub fn decrement_ttl(packet: &mut [u8]) {
    packet[ttl_at(packet)] -= 1;
}

/// Call [`update_header`] afterwards.
#[inline]
pub fn set_ttl(packet: &mut [u8], ttl: u8) {
    packet[ttl_at(packet)] = ttl;
}

/// Replaces a valid packet's source (`end` 0) or destination (`end` 1), and adjusts the UDP or
/// ICMPv6 checksum, even one that `is_partial`. Call [`update_header`] afterwards.
pub fn set_address(packet: &mut [u8], end: usize, address: IpAddr, is_partial: bool) {
    let (at, new) = match address {
        IpAddr::V4(address) => (12 + end * 4, &address.octets()[..]),
        IpAddr::V6(address) => (8 + end * 16, &address.octets()[..]),
    };
    let old = &mut packet[at..at + new.len()];
    let change = [checksum::sum(old), checksum::sum(new)];
    old.copy_from_slice(new);
    adjust_checksum(packet, change, is_partial);
}

/// Adjusts the transport checksum after covered bytes have changed their sum (RFC 1624).
pub fn adjust_checksum(packet: &mut [u8], [old, new]: [u16; 2], is_partial: bool) {
    let change = u64::from(!old) + u64::from(new);
    let field = header_length(packet)
        + match protocol(packet) {
            UDP => UDP_CHECKSUM,
            ipv6::ICMP if is_v6(packet) => 2,
            _ => return,
        };
    if piece(packet).offset == 0 && field + 2 <= packet.len() {
        let adjusted = match word(packet, field) {
            sum if is_partial => checksum::fold(u64::from(sum) + change),
            0 if protocol(packet) == UDP => 0,
            sum => Some(!checksum::fold(u64::from(!sum) + change))
                .filter(|sum| *sum != 0)
                .unwrap_or(0xffff),
        };
        set_word(packet, field, adjusted);
    }
}

/// Clears DF. Returns whether this router may now fragment the packet as if it were its own.
pub fn allow_fragments(packet: &mut [u8]) -> bool {
    if is_v6(packet) {
        return header_length(packet) == ipv6::HEADER;
    }
    set_word(packet, FRAGMENT, word(packet, FRAGMENT) & !DONT_FRAGMENT);
    if word(packet, ID) == 0 {
        set_word(packet, ID, fastrand::u16(1..));
    }
    update_header(packet);
    true
}

/// Whether the packet is an IGMP or MLD query.
pub fn is_query(packet: &[u8]) -> bool {
    match is_v6(packet) {
        true => icmpv6_type(packet) == Some(130),
        false => protocol(packet) == IGMP && packet.get(header_length(packet)) == Some(&0x11),
    }
}

/// The ID of the `index`th datagram from this one on. IPv6 has none, and reads as 0.
#[inline]
pub fn nth_id(packet: &[u8], index: usize) -> u16 {
    if is_v6(packet) { 0 } else { word(packet, ID).wrapping_add(index as u16) }
}

/// Sets the ID, where there is one.
#[inline]
pub fn set_id(packet: &mut [u8], id: u16) {
    if !is_v6(packet) {
        set_word(packet, ID, id);
    }
}

/// IPv6 extension headers. A broken chain reads as none, and [`super::Packet`] refuses it.
#[inline]
fn chain(packet: &[u8]) -> Chain {
    let empty = Chain { length: ipv6::HEADER, protocol: packet[6], is_fragment: false };
    Chain::walk(packet).unwrap_or(empty)
}

/// The protocol number after any extension headers.
#[inline]
pub fn protocol(packet: &[u8]) -> u8 {
    if is_v6(packet) { chain(packet).protocol } else { packet[PROTOCOL] }
}

/// The type of an ICMPv6 message.
pub fn icmpv6_type(packet: &[u8]) -> Option<u8> {
    let chain = is_v6(packet).then(|| chain(packet))?;
    packet.get(chain.length).copied().filter(|_| chain.protocol == ipv6::ICMP && !chain.is_fragment)
}

/// Whether a packet is control traffic: CBT, IGMP, MLD, router discovery, or PIM without data.
#[inline]
pub fn is_control(packet: &[u8]) -> bool {
    match protocol(packet) {
        CBT => true,
        PIM => !is_fragment(packet) && packet.get(header_length(packet)) != Some(&pim::REGISTER),
        IGMP => !is_v6(packet),
        ipv6::ICMP => icmpv6_type(packet).is_some_and(ipv6::is_membership),
        _ => false,
    }
}

/// Whether a packet is IPv6 neighbour discovery, which like ARP is not data.
#[inline]
pub fn is_discovery(packet: &[u8]) -> bool {
    protocol(packet) == ipv6::ICMP && matches!(icmpv6_type(packet), Some(133..=137))
}

/// A packet's fragmentation fields. A whole packet is its own first and last fragment.
pub fn piece(packet: &[u8]) -> FragmentInfo {
    if is_v6(packet) {
        return chain(packet).piece(packet).unwrap_or(FragmentInfo {
            id: 0,
            offset: 0,
            is_last: true,
        });
    }
    let (id, field) = (word(packet, ID).into(), word(packet, FRAGMENT));
    FragmentInfo {
        id,
        offset: usize::from(field & OFFSET) * 8,
        is_last: field & MORE_FRAGMENTS == 0,
    }
}

/// The length of the header with its options or extension headers.
#[inline]
pub fn header_length(packet: &[u8]) -> usize {
    if is_v6(packet) { chain(packet).length } else { usize::from(packet[0] & 15) * 4 }
}

#[inline]
pub fn is_fragment(packet: &[u8]) -> bool {
    if is_v6(packet) {
        chain(packet).is_fragment
    } else {
        word(packet, FRAGMENT) & (MORE_FRAGMENTS | OFFSET) != 0
    }
}

#[inline]
pub fn may_fragment(packet: &[u8]) -> bool {
    !is_v6(packet) && word(packet, FRAGMENT) & DONT_FRAGMENT == 0
}

/// The packet without the link's padding, if its header passes RFC 1812 §5.2.2.
#[inline]
pub fn validate(bytes: &[u8]) -> Option<&[u8]> {
    if has_header(bytes) && is_v6(bytes) {
        return bytes.get(..ipv6::HEADER + usize::from(word(bytes, 4)));
    }
    if bytes.len() < HEADER || bytes[0] >> 4 != 4 || header_length(bytes) < HEADER {
        return None;
    }
    let packet = bytes.get(..usize::from(word(bytes, LENGTH)))?;
    checksum::is_valid(packet.get(..header_length(bytes))?).then_some(packet)
}

/// Updates the IP header's length and checksum.
#[inline]
pub fn update_header(packet: &mut [u8]) {
    if is_v6(packet) {
        return ipv6::set_length(packet);
    }
    set_word(packet, LENGTH, packet.len() as u16);
    update_checksum(packet);
}

/// Updates the IP header's checksum, where there is one. The header may stand alone.
#[inline]
pub fn update_checksum(packet: &mut [u8]) {
    if !is_v6(packet) {
        let header = header_length(packet);
        checksum::fill(&mut packet[..header], CHECKSUM);
    }
}

/// The sum of a UDP packet's pseudo-header.
#[inline]
pub fn pseudo_sum(packet: &[u8]) -> u16 {
    let ends = checksum::sum(addresses(packet));
    let length = packet.len() - header_length(packet);
    checksum::fold(u64::from(ends) + u64::from(UDP) + length as u64)
}

/// Updates the IP and UDP headers, and leaves the UDP checksum partial.
#[inline]
pub fn update_udp_headers(packet: &mut [u8]) {
    update_header(packet);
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

/// Whether this is the packet with which a router probes the path to a core. It is not data.
pub fn is_probe(packet: &[u8]) -> bool {
    has_header(packet)
        && protocol(packet) == wire::ip::TEST
        && Group::new(destination(packet)).is_some_and(Group::is_link_local)
}

/// The inner DSCP, without ECN: the far end does not carry marks inward (RFC 6040 §4.1).
pub fn outer_tos(inner: &[u8]) -> u8 {
    if is_v6(inner) { (word(inner, 0) >> 4) as u8 & !3 } else { inner[TOS] & !3 }
}

/// Whether this starts like IP-in-IP with a unicast outer destination.
pub fn is_ipip(packet: &[u8]) -> bool {
    has_header(packet)
        && protocol(packet) == wrapper(is_v6(packet))
        && !destination(packet).is_multicast()
}

/// The protocol number of an outer header, given the family of the inner packet.
pub fn wrapper(holds_v6: bool) -> u8 {
    if holds_v6 { ipv6::ENCAPSULATED } else { IPIP }
}

/// Whether two packets agree in all but length, ID and checksum, up to UDP's length. Neither may
/// have options.
#[inline]
pub fn is_same_flow(first: &[u8], second: &[u8]) -> bool {
    let same = |from: usize, to: usize| first[from..to] == second[from..to];
    match is_v6(first) {
        true => same(0, 4) && same(6, ipv6::HEADER + UDP_LENGTH),
        false => same(0, TOS + 1) && same(FRAGMENT, CHECKSUM) && same(12, HEADER + UDP_LENGTH),
    }
}
