//! The two records by which a link repairs its data lane: the sender numbers each datagram, and the
//! receiver reports what has come and what is missing.

use std::ops::Range;

use super::Malformed;
use super::records::{HEADER, REPORT, SEQUENCE};
use crate::wire::reader::Reader;

/// The first record of a numbered datagram.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sequence {
    pub number: u32,
    /// Whether the datagram has been sent before.
    pub is_repeat: bool,
    /// Whether the sender keeps its datagrams, and so can send them again.
    pub is_kept: bool,
    /// Whether another datagram follows soon, so that silence shows a broken path.
    pub promises_more: bool,
    /// Whether the sender drops data because the line is full.
    pub is_shedding: bool,
}

impl Sequence {
    pub const LENGTH: usize = HEADER + 5;

    #[inline]
    pub fn encode(self) -> [u8; Self::LENGTH] {
        let flags = [self.is_shedding, self.promises_more, self.is_kept, self.is_repeat];
        let flags = flags.into_iter().fold(0, |bits, flag| bits << 1 | u8::from(flag));
        let [a, b, c, d] = self.number.to_be_bytes();
        [SEQUENCE, 0, 5, flags, a, b, c, d]
    }

    /// Reads the record that a datagram starts with, if it is of this type.
    #[inline]
    pub fn parse(records: &[u8]) -> Option<Self> {
        let &[SEQUENCE, 0, 5, flags, a, b, c, d, ..] = records else { return None };
        let [is_repeat, is_kept, promises_more, is_shedding] =
            [1, 2, 4, 8].map(|bit| flags & bit != 0);
        let number = u32::from_be_bytes([a, b, c, d]);
        Some(Self { number, is_repeat, is_kept, promises_more, is_shedding })
    }
}

/// The only record of a datagram that the receiver sends back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// One more than the highest number that has come.
    pub next: u32,
    /// When that datagram came, in microseconds of the receiver's clock, modulo 2³².
    pub clock: u32,
    /// The bytes of all numbered datagrams that had come by then, modulo 2³².
    pub bytes: u32,
    /// The numbers that the receiver asks for, as distances below `next`, the oldest first. It has
    /// no more use for any that is older, or lies between.
    pub missing: Vec<Range<u16>>,
}

impl Report {
    /// This many ranges fit the smallest path MTU.
    pub const RANGES: usize = 120;

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![REPORT];
        bytes.extend((12 + 4 * self.missing.len() as u16).to_be_bytes());
        bytes.extend([self.next, self.clock, self.bytes].into_iter().flat_map(u32::to_be_bytes));
        let ends = self.missing.iter().flat_map(|range| [range.start, range.end]);
        bytes.extend(ends.flat_map(u16::to_be_bytes));
        bytes
    }

    /// Reads the record that a datagram starts with, if it is of this type.
    pub fn parse(records: &[u8]) -> Result<Option<Self>, Malformed> {
        let [REPORT, rest @ ..] = records else { return Ok(None) };
        let mut body = Reader(rest);
        let length = body.u16()?.into();
        body.0 = body.0.get(..length).ok_or(Malformed::Truncated)?;
        let (next, clock, bytes) = (body.u32()?, body.u32()?, body.u32()?);
        let missing = body.rest(|body| Ok(body.u16()?..body.u16()?))?;
        // Ranges that overlap would multiply the work that one report causes.
        let is_valid = missing.len() <= Self::RANGES
            && missing.iter().all(|range| range.start > 0 && !range.is_empty())
            && missing.is_sorted_by(|older, newer| newer.end <= older.start);
        is_valid.then_some(Some(Self { next, clock, bytes, missing })).ok_or(Malformed::BadField)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    #[test]
    fn both_records_have_the_documented_layout() {
        let sequence = Sequence {
            number: 0x0102_0304,
            is_kept: true,
            is_shedding: true,
            ..Sequence::default()
        };
        assert_eq!(sequence.encode()[..], hex("04 0005 0a 01020304"));
        assert_eq!(Sequence::parse(&sequence.encode()), Some(sequence));
        let report = Report { next: 20, clock: 2, bytes: 3, missing: vec![7..10, 2..3] };
        assert_eq!(report.encode(), hex("05 0014 00000014 00000002 00000003 0007000a 00020003"));
        assert_eq!(Report::parse(&report.encode()), Ok(Some(report)));
    }

    #[test]
    fn a_report_may_not_ask_for_a_number_twice() {
        let report = Report { missing: vec![7..10, 2..8], ..Report::default() };
        assert_eq!(Report::parse(&report.encode()), Err(Malformed::BadField));
    }
}
