//! The classic multicast traceroute (draft-ietf-idmr-traceroute-ipm-07), which travels in IGMP.

use std::net::Ipv4Addr;

use super::reader::{Reader, put};
use super::{Malformed, checksum};
use crate::types::Family;

/// The IGMP type of a query or request.
pub const REQUEST: u8 = 0x1f;
/// The IGMP type of a response.
pub const RESPONSE: u8 = 0x1e;
/// The lengths of the header and of each hop.
pub const SIZES: (usize, usize) = (24, 32);

/// A request on its way from the receiver to the source, or the response to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace<A: Family = Ipv4Addr> {
    pub is_response: bool,
    /// The most hops that are asked for.
    pub max_hops: u8,
    /// The group, or unspecified for any.
    pub group: A,
    /// Where the path starts.
    pub source: A,
    /// Where the path ends.
    pub receiver: A,
    /// The address that the response goes to.
    pub reply_to: A,
    /// The TTL of a response that goes to a group.
    pub reply_ttl: u8,
    /// The query id, in 24 bits.
    pub id: u32,
    /// The routers so far, the receiver's first.
    pub hops: Vec<Hop<A>>,
}

/// One router's response block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop<A: Family = Ipv4Addr> {
    /// The middle 32 bits of an NTP timestamp.
    pub arrival: u32,
    /// The address of the incoming interface.
    pub incoming: A,
    /// The address of the outgoing interface.
    pub outgoing: A,
    /// The previous-hop router, or unspecified at the source.
    pub previous: A,
    /// Packets in, out and of this source and group. All ones means unknown.
    pub counts: [u32; 3],
    /// The routing protocol: 1 is DVMRP, 3 PIM and 4 CBT.
    pub protocol: u8,
    /// The TTL that a packet needs to be forwarded.
    pub threshold: u8,
    /// The length of the source's prefix, and flags.
    pub mask: u8,
    /// The forwarding code. Zero means no error.
    pub code: u8,
}

impl<A: Family> Trace<A> {
    /// Parses an IP payload.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let body = &mut Reader(bytes);
        let [kind, max_hops, _, _] = body.take()?;
        if !checksum::is_valid(bytes) {
            return Err(Malformed::BadChecksum);
        }
        if !matches!(kind, REQUEST | RESPONSE) {
            return Err(Malformed::UnknownType);
        }
        let (group, source) = (body.address()?, body.address()?);
        let (receiver, reply_to, word) = (body.address()?, body.address()?, body.u32()?);
        let hops = body.rest(|body| {
            let (arrival, incoming) = (body.u32()?, body.address()?);
            let (outgoing, previous) = (body.address()?, body.address()?);
            let counts = [body.u32()?, body.u32()?, body.u32()?];
            let [protocol, threshold, mask, code] = body.take()?;
            Ok(Hop {
                arrival,
                incoming,
                outgoing,
                previous,
                counts,
                protocol,
                threshold,
                mask,
                code,
            })
        })?;
        let (is_response, reply_ttl, id) = (kind == RESPONSE, (word >> 24) as u8, word & 0xff_ffff);
        Ok(Self { is_response, max_hops, group, source, receiver, reply_to, reply_ttl, id, hops })
    }

    /// The IP payload.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes =
            vec![if self.is_response { RESPONSE } else { REQUEST }, self.max_hops, 0, 0];
        put(&mut bytes, [self.group, self.source, self.receiver, self.reply_to]);
        bytes.extend((u32::from(self.reply_ttl) << 24 | self.id).to_be_bytes());
        for hop in &self.hops {
            bytes.extend(hop.arrival.to_be_bytes());
            put(&mut bytes, [hop.incoming, hop.outgoing, hop.previous]);
            bytes.extend(hop.counts.into_iter().flat_map(u32::to_be_bytes));
            bytes.extend([hop.protocol, hop.threshold, hop.mask, hop.code]);
        }
        checksum::fill(&mut bytes, 2);
        bytes
    }
}
