//! The IP header around a control message.

use std::net::Ipv4Addr;

use pnet::packet::ip::IpNextHeaderProtocol;
use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet, MutableIpv4Packet};

use super::ipv6::{self, Chain};
use super::{Malformed, checksum, dvmrp, mtrace};
use crate::types::Family;

/// IGMP's protocol number. MSNIP and router discovery share it.
pub const IGMP: u8 = 2;
pub const IPIP: u8 = 4;
pub const CBT: u8 = 7;
pub const PIM: u8 = 103;
/// The protocol of the packet that tests the path to a core. RFC 3692 reserves it for experiments.
pub const TEST: u8 = 253;
/// The length of an IPv4 header without options.
pub const HEADER: usize = 20;
/// The Router Alert option (RFC 2113), which every IGMP message carries.
pub const ROUTER_ALERT: [u8; 4] = [0x94, 0x04, 0, 0];

/// A whole, unfragmented IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a, A = Ipv4Addr> {
    pub source: A,
    pub destination: A,
    /// What the payload is. In IPv6, [`IGMP`] stands for MLD and [`IPIP`] for IPv6 in IPv6.
    pub protocol: u8,
    pub ttl: u8,
    /// What follows the header and its options, without the link's padding.
    pub payload: &'a [u8],
}

/// The length of the header that [`Packet::encode`] gives a packet of this protocol.
pub fn overhead<A: Family>(protocol: u8) -> usize {
    A::either(HEADER, ipv6::HEADER)
        + if protocol == IGMP { A::either(ROUTER_ALERT.len(), 8) } else { 0 }
}

impl<'a, A: Family> Packet<'a, A> {
    /// Checks the header, and in IPv6 the checksum of the message, which covers the addresses.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        if A::IS_V6 { Self::parse_v6(bytes) } else { Self::parse_v4(bytes) }
    }

    fn parse_v6(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let header: &[u8; ipv6::HEADER] = bytes.first_chunk().ok_or(Malformed::Truncated)?;
        if header[0] >> 4 != 6 {
            return Err(Malformed::BadVersion);
        }
        let end = ipv6::HEADER + usize::from(u16::from_be_bytes([header[4], header[5]]));
        let bytes = bytes.get(..end).ok_or(Malformed::Truncated)?;
        let chain = Chain::walk(bytes)?;
        let (source, ttl, payload) = (A::read(&header[8..]), header[7], &bytes[chain.length..]);
        let protocol = match chain.protocol {
            _ if chain.is_fragment => return Err(Malformed::Fragment),
            ipv6::ENCAPSULATED => IPIP,
            IGMP | IPIP => return Err(Malformed::UnknownType),
            ipv6::ICMP | CBT | PIM if !ipv6::adds_up(bytes, chain.protocol, payload) => {
                return Err(Malformed::BadChecksum);
            }
            // RFC 3810 §5.1.14 and §7.4. A host that has no address yet reports from ::.
            ipv6::ICMP if !source.is_scoped() && !source.is_unspecified() => {
                return Err(Malformed::BadAddress);
            }
            ipv6::ICMP if ttl != 1 || !ipv6::has_alert(bytes) => {
                return Err(Malformed::NoRouterAlert);
            }
            ipv6::ICMP => IGMP,
            other => other,
        };
        Ok(Self { source, destination: A::read(&header[24..]), protocol, ttl, payload })
    }

    fn parse_v4(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let header = Ipv4Packet::new(bytes).ok_or(Malformed::Truncated)?;
        if header.get_version() != 4 {
            return Err(Malformed::BadVersion);
        }
        let start = usize::from(header.get_header_length()) * 4;
        let end = usize::from(header.get_total_length());
        if start < HEADER || end < start {
            return Err(Malformed::BadField);
        }
        let payload = bytes.get(start..end).ok_or(Malformed::Truncated)?;
        if !checksum::is_valid(&bytes[..start]) {
            return Err(Malformed::BadChecksum);
        }
        if header.get_flags() & Ipv4Flags::MoreFragments != 0 || header.get_fragment_offset() != 0 {
            return Err(Malformed::Fragment);
        }
        Ok(Self {
            source: A::read(&bytes[12..]),
            destination: A::read(&bytes[16..]),
            protocol: header.get_next_level_protocol().0,
            ttl: header.get_ttl(),
            payload,
        })
    }

    /// The packet's bytes, marked as network control. IGMP and MLD get Router Alert.
    pub fn encode(&self) -> Vec<u8> {
        if A::IS_V6 {
            let protocol = match self.protocol {
                IGMP => ipv6::ICMP,
                IPIP => ipv6::ENCAPSULATED,
                other => other,
            };
            let ends = [self.source, self.destination].map(|end| end.bits().into());
            return ipv6::encode(ends, 0xc0, self.ttl, protocol, self.payload);
        }
        // DVMRP and mtrace only share IGMP's protocol number, and get no Router Alert.
        let is_dvmrp_or_mtrace =
            matches!(self.payload, [dvmrp::TYPE | mtrace::REQUEST | mtrace::RESPONSE, ..]);
        let options =
            if self.protocol == IGMP && !is_dvmrp_or_mtrace { &ROUTER_ALERT[..] } else { &[] };
        let start = HEADER + options.len();
        let mut bytes = [&[0; HEADER], options, self.payload].concat();
        let length = bytes.len() as u16;
        let mut header = MutableIpv4Packet::new(&mut bytes).expect("the header is there");
        header.set_version(4);
        header.set_header_length(start as u8 / 4);
        header.set_dscp(48);
        header.set_total_length(length);
        header.set_flags(Ipv4Flags::DontFragment);
        header.set_ttl(self.ttl);
        header.set_next_level_protocol(IpNextHeaderProtocol(self.protocol));
        header.set_source(self.source.digest().into());
        header.set_destination(self.destination.digest().into());
        checksum::fill(&mut bytes[..start], 10);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    /// A report as Linux sends it: Router Alert, DF, ID 0.
    const REPORT: &str = "46c00020 00004000 0102 e913 0a000102 ef010101 94040000 1600f9fc ef010101";

    #[test]
    fn igmp_gets_router_alert_and_padding_is_not_payload() {
        let bytes = hex(REPORT);
        let padded = [&bytes[..], &[0xee; 14]].concat();
        let packet = <Packet>::parse(&padded).unwrap();
        assert_eq!(packet.payload, hex("1600f9fc ef010101"));
        assert_eq!(packet.encode(), bytes);
    }

    #[test]
    fn each_fault_of_the_header_is_named() {
        let with = |offset: usize, value| {
            let mut bytes = hex(REPORT);
            bytes[offset] = value;
            checksum::fill(&mut bytes[..24], 10);
            <Packet>::parse(&bytes).unwrap_err()
        };
        assert_eq!(with(0, 0x66), Malformed::BadVersion);
        assert_eq!(with(0, 0x44), Malformed::BadField);
        assert_eq!(with(3, 0x21), Malformed::Truncated);
        assert_eq!(with(6, 0x20), Malformed::Fragment);
        let damaged = hex(&REPORT.replace("e913", "e914"));
        assert_eq!(<Packet>::parse(&damaged), Err(Malformed::BadChecksum));
    }
}
