//! Answers ping (RFC 792).

use std::net::Ipv4Addr;

use pnet::packet::MutablePacket;
use pnet::packet::icmp::{self, IcmpTypes, MutableIcmpPacket};
use pnet::packet::ipv4::MutableIpv4Packet;

use crate::dataplane::packet::ip;
use crate::types::is_unicast;
use crate::wire::checksum;
use crate::wire::ipv6;

pub const ICMP: u8 = 1;
const ICMPV6_REQUEST: u8 = 128;
const ECHO_HEADER: usize = 8;

/// The reply to a valid, whole ICMP packet, if it is an echo request. IP options are left out.
pub fn reply(request: &[u8]) -> Option<Vec<u8>> {
    let message = &request[ip::header_length(request)..];
    if ip::is_v6(request) {
        let [requester, own] = ip::ends_of(request);
        let is_valid = message.len() >= ECHO_HEADER
            && ip::icmpv6_type(request) == Some(ICMPV6_REQUEST)
            && ipv6::sum(request, ipv6::ICMP, message) == 0xffff
            && is_unicast(requester);
        let answer = || [&[ICMPV6_REQUEST + 1], &message[1..]].concat();
        return is_valid.then(|| ipv6::encode([own, requester], 0, 64, ipv6::ICMP, &answer()));
    }
    let requester = ip::ends_of::<Ipv4Addr>(request)[0];
    if message.len() < ECHO_HEADER || !checksum::is_valid(message) || !is_unicast(requester) {
        return None;
    }
    let mut reply = [&request[..ip::HEADER], message].concat();
    let length = reply.len() as u16;
    let mut header = MutableIpv4Packet::new(&mut reply)?;
    header.set_header_length(5);
    header.set_total_length(length);
    header.set_flags(0);
    header.set_ttl(64);
    header.set_source(header.get_destination());
    header.set_destination(requester);
    let mut echo = MutableIcmpPacket::new(header.payload_mut())?;
    if echo.get_icmp_type() != IcmpTypes::EchoRequest {
        return None;
    }
    echo.set_icmp_type(IcmpTypes::EchoReply);
    echo.set_checksum(icmp::checksum(&echo.to_immutable()));
    ip::update_header(&mut reply);
    Some(reply)
}
