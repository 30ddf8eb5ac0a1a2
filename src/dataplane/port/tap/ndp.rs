//! IPv6 neighbour discovery (RFC 4861), as far as a TAP port needs it: address resolution.

use std::net::Ipv6Addr;

use super::Mac;
use crate::dataplane::packet::ip;
use crate::types::Family;
use crate::wire::ipv6;

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
/// Only a packet from the link itself can arrive with this hop limit.
const HOP_LIMIT: u8 = 255;
/// The flags of an advertisement.
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// A valid solicitation or advertisement.
pub struct Ndp {
    pub is_request: bool,
    /// Unspecified during duplicate address detection.
    pub sender: Ipv6Addr,
    pub target: Ipv6Addr,
}

/// Parses and validates a whole IPv6 packet (§7.1).
pub fn parse(bytes: &[u8]) -> Option<Ndp> {
    let packet = ip::validate(bytes)?;
    let kind =
        ip::icmpv6_type(packet).filter(|kind| [SOLICITATION, ADVERTISEMENT].contains(kind))?;
    let message = &packet[ip::header_length(packet)..];
    let is_valid = message.len() >= 24
        && message[1] == 0
        && ip::ttl(packet) == HOP_LIMIT
        && ipv6::sum(packet, ipv6::ICMP, message) == 0xffff;
    is_valid.then(|| Ndp {
        is_request: kind == SOLICITATION,
        sender: ip::ends_of(packet)[0],
        target: Ipv6Addr::read(&message[8..]),
    })
}

fn encode(
    ends: [Ipv6Addr; 2],
    [kind, flags, option]: [u8; 3],
    target: Ipv6Addr,
    mac: Mac,
) -> Vec<u8> {
    let message =
        [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &target.octets(), &[option, 1], &mac].concat();
    ipv6::encode(ends, 0, HOP_LIMIT, ipv6::ICMP, &message)
}

/// Asks for the MAC of `target`, in its solicited-node group.
pub fn solicit((mac, own): (Mac, Ipv6Addr), target: Ipv6Addr) -> Vec<u8> {
    let group = Ipv6Addr::from_bits(0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff);
    encode([own, group], [SOLICITATION, 0, 1], target, mac)
}

/// Answers a solicitation for an address of ours (§7.2.4).
pub fn advertise(request: &Ndp, mac: Mac) -> Vec<u8> {
    let (to, flags) = match request.sender.is_unspecified() {
        true => (ALL_NODES, ROUTER | OVERRIDE),
        false => (request.sender, ROUTER | SOLICITED | OVERRIDE),
    };
    encode([request.target, to], [ADVERTISEMENT, flags, 2], request.target, mac)
}
