//! The bodies of CBT types 7 and 8, which are PIM's (RFC 5059 §4) with cores in place of RPs.

use std::net::Ipv4Addr;

use super::Malformed;
use super::reader::Reader;
use crate::types::{Core, Family, Net};

/// Address family 1 (IPv4) or 2 (IPv6), in its native encoding.
fn family<A: Family>() -> [u8; 2] {
    [A::either(1, 2), 0]
}

/// One fragment of the BSR's core set.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Bootstrap<A: Family = Ipv4Addr> {
    /// The same in all fragments of one set.
    pub tag: u16,
    /// How many leading bits of a group feed the hash.
    pub hash_mask_length: u8,
    /// The BSR's priority. Higher is better.
    pub priority: u8,
    pub bsr: A,
    /// The ranges in this fragment.
    pub ranges: Vec<RangeCores<A>>,
}

/// The candidates for one range of groups, or some of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RangeCores<A: Family = Ipv4Addr> {
    pub groups: Net<A>,
    /// How many candidates the range has in all fragments together.
    pub total: u8,
    /// The candidates in this fragment.
    pub cores: Vec<Candidate<A>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Candidate<A: Family = Ipv4Addr> {
    pub core: Core<A>,
    /// For how many seconds the candidate stays valid. Zero withdraws it.
    pub holdtime: u16,
    /// Lower is better.
    pub priority: u8,
}

/// A candidate core's offer to the BSR.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertisement<A: Family = Ipv4Addr> {
    pub candidate: Candidate<A>,
    /// The groups that the candidate offers to serve, in at most 255 ranges. Empty means all.
    pub ranges: Vec<Net<A>>,
}

impl<A: Family> Bootstrap<A> {
    /// The lengths of the fixed fields, of a range and of a candidate.
    pub const SIZES: (usize, usize, usize) = (6 + A::LENGTH, 8 + A::LENGTH, 6 + A::LENGTH);

    /// Parses what follows the CBT header.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        Self::parse_with_flags(bytes, |_, _| {})
    }

    /// Parses, and passes each range's flags to `on_range`. Only PIM has such flags.
    pub(super) fn parse_with_flags(
        bytes: &[u8],
        mut on_range: impl FnMut(Net<A>, u8),
    ) -> Result<Self, Malformed> {
        let mut body = Reader(bytes);
        let (tag, hash_mask_length, priority) = (body.u16()?, body.u8()?, body.u8()?);
        if hash_mask_length > A::HIGHEST.width() {
            return Err(Malformed::BadField);
        }
        let bsr = unicast(&mut body)?;
        let ranges = body.rest(|body| {
            let (groups, flags) = range_with_flags(body)?;
            on_range(groups, flags);
            let [total, count, _, _] = body.take()?;
            if count > total {
                return Err(Malformed::BadField);
            }
            let cores = body.repeat(count, |body| {
                let (core, holdtime) = (Core(unicast(body)?), body.u16()?);
                let [priority, _] = body.take()?;
                Ok(Candidate { core, holdtime, priority })
            })?;
            Ok(RangeCores { groups, total, cores })
        })?;
        Ok(Self { tag, hash_mask_length, priority, bsr, ranges })
    }

    /// Appends what follows the CBT header.
    pub fn encode(&self, bytes: &mut Vec<u8>) {
        self.encode_with_flags(bytes, |_| 0);
    }

    /// Encodes, with the flags that `flags_of` returns for each range in turn.
    pub(super) fn encode_with_flags(
        &self,
        bytes: &mut Vec<u8>,
        mut flags_of: impl FnMut(Net<A>) -> u8,
    ) {
        bytes.extend(self.tag.to_be_bytes());
        bytes.extend([self.hash_mask_length, self.priority]);
        put_unicast(bytes, self.bsr);
        for range in &self.ranges {
            put_range_with_flags(bytes, range.groups, flags_of(range.groups));
            bytes.extend([range.total, range.cores.len() as u8, 0, 0]);
            for candidate in &range.cores {
                put_unicast(bytes, candidate.core.0);
                bytes.extend(candidate.holdtime.to_be_bytes());
                bytes.extend([candidate.priority, 0]);
            }
        }
    }
}

impl<A: Family> Advertisement<A> {
    /// Parses what follows the CBT header.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut body = Reader(bytes);
        let (count, priority, holdtime) = (body.u8()?, body.u8()?, body.u16()?);
        let candidate = Candidate { core: Core(unicast(&mut body)?), holdtime, priority };
        Ok(Self { candidate, ranges: body.repeat(count, range)? })
    }

    /// Appends what follows the CBT header.
    pub fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([self.ranges.len() as u8, self.candidate.priority]);
        bytes.extend(self.candidate.holdtime.to_be_bytes());
        put_unicast(bytes, self.candidate.core.0);
        self.ranges.iter().for_each(|range| put_range(bytes, *range));
    }
}

pub(super) fn expect_family<A: Family>(body: &mut Reader) -> Result<(), Malformed> {
    if body.take()? == family::<A>() { Ok(()) } else { Err(Malformed::BadVersion) }
}

pub(super) fn unicast<A: Family>(body: &mut Reader) -> Result<A, Malformed> {
    expect_family::<A>(body).and_then(|()| body.unicast())
}

pub(super) fn put_unicast<A: Family>(bytes: &mut Vec<u8>, address: A) {
    bytes.extend(family::<A>().into_iter().chain(address.bytes()));
}

/// Reads an Encoded-Group address (RFC 7761 §4.9.1).
pub(super) fn range<A: Family>(body: &mut Reader) -> Result<Net<A>, Malformed> {
    range_with_flags(body).map(|(range, _)| range)
}

fn range_with_flags<A: Family>(body: &mut Reader) -> Result<(Net<A>, u8), Malformed> {
    expect_family::<A>(body)?;
    let [flags, length] = body.take()?;
    Ok((group_range(body.address()?, length)?, flags))
}

pub(super) fn group_range<A: Family>(address: A, length: u8) -> Result<Net<A>, Malformed> {
    let range = Net::new(address, length).map(|range| range.trunc());
    range.filter(Net::is_multicast).ok_or(Malformed::BadGroup)
}

pub(super) fn put_range<A: Family>(bytes: &mut Vec<u8>, range: Net<A>) {
    put_range_with_flags(bytes, range, 0);
}

fn put_range_with_flags<A: Family>(bytes: &mut Vec<u8>, range: Net<A>, flags: u8) {
    bytes.extend(family::<A>().into_iter().chain([flags, range.prefix_len()]));
    bytes.extend(range.addr().bytes());
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::cbt::Message;
    use crate::wire::hex;

    const CANDIDATE: Candidate =
        Candidate { core: Core(Ipv4Addr::new(10, 0, 0, 2)), holdtime: 150, priority: 192 };

    #[test]
    fn a_bootstrap_message_matches_rfc_5059() {
        let ranges = vec![RangeCores { groups: Net::GROUPS, total: 2, cores: vec![CANDIDATE] }];
        let bsr = Ipv4Addr::new(10, 0, 0, 1);
        let body = Bootstrap { tag: 0x1234, hash_mask_length: 30, priority: 64, bsr, ranges };
        let message = Message::Bootstrap(body.into());
        let bytes = hex(
            "2704 eee7 1234 1e40 0100 0a000001 01000004 e0000000 02010000 0100 0a000002 0096 c000",
        );
        assert_eq!(message.encode(), bytes);
        assert_eq!(Message::parse(&bytes), Ok(message));
    }

    #[test]
    fn an_advertisement_matches_rfc_5059() {
        let body = Advertisement { candidate: CANDIDATE, ranges: vec![Net::GROUPS] };
        let message = Message::Advertisement(body.into());
        let bytes = hex("2804 e99e 01c0 0096 0100 0a000002 01000004 e0000000");
        assert_eq!(message.encode(), bytes);
        assert_eq!(Message::parse(&bytes), Ok(message));
    }

    #[test]
    fn a_range_must_be_multicast() {
        let bytes = hex("01c0 0096 0100 0a000002 01000003 e0000000");
        assert_eq!(<Advertisement>::parse(&bytes), Err(Malformed::BadGroup));
    }
}
