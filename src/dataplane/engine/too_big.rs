//! Reports a packet that exceeds an MTU: with a drop sample, and for IPv6 with an ICMPv6 Packet Too
//! Big, which makes the sender fragment (RFC 4443 §3.2).

use std::net::Ipv6Addr;

use super::ingress::Ingress;
use super::output::NextHop;
use crate::dataplane::packet::{Packet, ip};
use crate::forward::DropReason;
use crate::types::{Address, Family};
use crate::wire::ipv6;

/// Messages a second from one token bucket.
const RATE: u64 = 10;
const PACKET_TOO_BIG: u8 = 2;

#[cold]
pub fn report<A: Family>(ingress: &Ingress<'_, A>, packet: &Packet<'_>, mtu: usize) {
    ingress.sample(DropReason::TooBig, packet);
    let (&Ingress { shared, ports, now, .. }, packet) = (ingress, packet.bytes);
    // §2.4: an error is never answered with an error.
    if !A::IS_V6 || ip::icmpv6_type(packet).is_some_and(|kind| kind < 128) {
        return;
    }
    let [sender, group] = ip::ends_of::<Ipv6Addr>(packet);
    let buckets = &shared.too_big_limits;
    let bucket = &buckets[(sender.digest() ^ group.digest()) as usize % buckets.len()];
    // A shard never waits: whichever holds the lock takes the token, if there is one.
    if !bucket.try_lock().is_some_and(|mut bucket| bucket.take(now, RATE, 1)) {
        return;
    }
    let quoted = &packet[..packet.len().min(ipv6::LEAST_MTU - ipv6::HEADER - 8)];
    let message = [&[PACKET_TOO_BIG, 0, 0, 0], &(mtu as u32).to_be_bytes(), quoted].concat();
    let route = ports.route(sender.into());
    // The packet is counted as too big, whatever becomes of this message.
    let _ = match route.and_then(|route| Some((route, ports.get(route.interface)?))) {
        Some((route, port)) => {
            let ends = [route.source.bits().into(), sender];
            let next_hop = NextHop::Address(route.via.unwrap_or(sender.into()));
            port.writer.send(next_hop, &ipv6::encode(ends, 0, 64, ipv6::ICMP, &message))
        }
        None => shared.routed.send_icmpv6(sender, &message),
    };
}
