//! The outer header of IP-in-IP (RFC 2003), and of IPv6 in IPv6 (RFC 2473).

use super::ip::{HEADER, IPIP, ROUTER_ALERT};
use super::{checksum, ipv6};
use crate::types::Family;

/// The value of IPv6's Router Alert on IP-in-IP. RFC 5350 §3.2 sets it aside for experiments.
pub const ALERT_VALUE: u16 = 65_520;

/// The hop-by-hop options header that holds [`ALERT_VALUE`], with `next` as its next header.
pub fn alert_header(next: u8) -> [u8; 8] {
    let [high, low] = ALERT_VALUE.to_be_bytes();
    [next, 0, 5, 2, high, low, 1, 0]
}

/// An outer header. DF is never set, because a multicast sender cannot be told the path MTU.
#[derive(Clone, Copy, Debug)]
pub struct Outer<A> {
    /// The source and the destination.
    pub ends: [A; 2],
    /// The type of service, or the traffic class.
    pub tos: u8,
    pub ttl: u8,
    /// IPv4's identification.
    pub id: u16,
    /// Whether the header has Router Alert (RFC 2113, RFC 2711).
    pub is_alerted: bool,
}

impl<A: Family> Outer<A> {
    /// Appends this header and `inner` to `out`. Returns `None` if the packet would be too long.
    pub fn wrap(&self, inner: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let (Self { ends, tos, ttl, id, is_alerted }, start) = (*self, out.len());
        let alert = alert_header(ipv6::ENCAPSULATED);
        let options = if is_alerted { A::either(&ROUTER_ALERT[..], &alert[..]) } else { &[] };
        let length = u16::try_from(A::either(HEADER, 0) + options.len() + inner.len()).ok()?;
        let ([high, low], [a, b]) = (length.to_be_bytes(), id.to_be_bytes());
        if A::IS_V6 {
            let next = if is_alerted { ipv6::HOP_BY_HOP } else { ipv6::ENCAPSULATED };
            out.extend([0x60 | tos >> 4, tos << 4, 0, 0, high, low, next, ttl]);
        } else {
            out.extend([0x45 + u8::from(is_alerted), tos, high, low, a, b, 0, 0, ttl, IPIP, 0, 0]);
        }
        ends.iter().for_each(|end| out.extend(&end.bits().to_be_bytes()[16 - A::LENGTH..]));
        out.extend(options);
        if !A::IS_V6 {
            checksum::fill(&mut out[start..], 10);
        }
        out.extend(inner);
        Some(())
    }
}

/// Whether a valid packet or fragment has the Router Alert of [`Outer`], and no other option. The
/// kernel acts on the last of several alerts, so it may have forwarded any other packet itself.
pub fn is_alerted<A: Family>(packet: &[u8]) -> bool {
    match A::IS_V6 {
        true => {
            packet[6] == ipv6::HOP_BY_HOP
                && packet.get(ipv6::HEADER + 1..ipv6::HEADER + 8) == Some(&alert_header(0)[1..])
        }
        false => packet[0] == 0x46 && packet[HEADER..HEADER + 4] == ROUTER_ALERT,
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;
    use crate::wire::hex;
    use crate::wire::ip::Packet;

    fn wrapped<A: Family>(ends: [A; 2], is_alerted: bool) -> Vec<u8> {
        let mut bytes = Vec::new();
        Outer { ends, tos: 0xb8, ttl: 64, id: 7, is_alerted }.wrap(b"data", &mut bytes).unwrap();
        let packet = Packet::<A>::parse(&bytes).unwrap();
        assert_eq!((packet.protocol, packet.payload), (IPIP, &b"data"[..]));
        assert_eq!(super::is_alerted::<A>(&bytes), is_alerted);
        bytes
    }

    #[test]
    fn the_alert_is_that_of_rfc_2113_and_rfc_2711() {
        let (v4, v6) = ([Ipv4Addr::new(10, 0, 0, 1); 2], [Ipv6Addr::LOCALHOST; 2]);
        assert_eq!(wrapped(v4, true)[20..24], hex("94040000"));
        assert_eq!(wrapped(v6, true)[40..48], hex("2900 0502fff0 0100"));
        assert_eq!([wrapped(v4, false).len(), wrapped(v6, false).len()], [24, 44]);
    }
}
