//! Reassembles IP fragments (RFC 791 §3.2), in bounded memory.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::ip;
use crate::wire::ipv6::{self, FragmentInfo};

/// Enough for the longest packet at MTU 576.
const MAX_FRAGMENTS: usize = 128;
/// Short, since a fast sender uses an ID again within seconds (RFC 4963).
const LIFETIME: Duration = Duration::from_secs(1);

/// Source, destination, protocol and ID.
type Key = ([IpAddr; 2], u8, u32);

struct Partial {
    key: Key,
    since: Instant,
    /// The header of the first fragment.
    header: Vec<u8>,
    payload: Vec<u8>,
    pieces: Vec<Range<usize>>,
    /// The payload's length, once the last fragment has come.
    length: Option<usize>,
}

#[derive(Default)]
pub struct Reassembly {
    /// Oldest first.
    partials: VecDeque<Partial>,
    losses: u64,
}

impl Partial {
    /// Returns false if the fragment contradicts the others.
    fn add(&mut self, fragment: &[u8]) -> bool {
        let (header, body) = fragment.split_at(ip::header_length(fragment));
        let FragmentInfo { offset: start, is_last, .. } = ip::piece(fragment);
        let range = start..start + body.len();
        if self.pieces.contains(&range) {
            return true;
        }
        let overlaps = |other: &Range<usize>| other.start < range.end && range.start < other.end;
        if self.pieces.iter().any(overlaps) || self.pieces.len() >= MAX_FRAGMENTS || body.is_empty()
        {
            return false;
        }
        if is_last && self.length.replace(range.end).is_some() {
            return false;
        }
        if start == 0 {
            self.header = header.to_vec();
        }
        self.payload.resize(self.payload.len().max(range.end), 0);
        self.payload[range.clone()].copy_from_slice(body);
        self.pieces.push(range);
        self.header.len() + self.payload.len() <= u16::MAX.into()
            && self.length.is_none_or(|length| length == self.payload.len())
    }

    fn is_complete(&self) -> bool {
        self.length == Some(self.pieces.iter().map(Range::len).sum())
    }
}

impl Reassembly {
    /// A valid packet itself, or if it is a fragment, what [`add`](Self::add) returns.
    pub(in crate::dataplane) fn complete<'a>(
        &mut self,
        packet: &'a [u8],
        limit: usize,
    ) -> Option<Cow<'a, [u8]>> {
        match ip::is_fragment(packet) {
            true => self.add(Instant::now(), packet, limit).map(Cow::Owned),
            false => Some(packet.into()),
        }
    }

    /// Takes a valid fragment, and returns the packet that it completes. If `limit` packets are
    /// incomplete, the oldest is discarded.
    pub fn add(&mut self, now: Instant, fragment: &[u8], limit: usize) -> Option<Vec<u8>> {
        while self.partials.pop_front_if(|oldest| now - oldest.since > LIFETIME).is_some() {
            self.losses += 1;
        }
        let key = (ip::ends(fragment), ip::protocol(fragment), ip::piece(fragment).id);
        let known = self.partials.iter().rposition(|partial| partial.key == key);
        let index = known.unwrap_or_else(|| self.begin(now, key, limit));
        let is_consistent = self.partials[index].add(fragment);
        if is_consistent && !self.partials[index].is_complete() {
            return None;
        }
        self.losses += u64::from(!is_consistent);
        let Partial { mut header, payload, .. } =
            self.partials.remove(index).filter(|_| is_consistent)?;
        if ip::is_v6(&header) {
            header.truncate(ipv6::HEADER);
            header[6] = key.1;
        } else {
            ip::set_word(&mut header, ip::FRAGMENT, 0);
        }
        let mut packet = [header, payload].concat();
        ip::update_header(&mut packet);
        Some(packet)
    }

    fn begin(&mut self, since: Instant, key: Key, limit: usize) -> usize {
        while self.partials.len() >= limit && self.partials.pop_front().is_some() {
            self.losses += 1;
        }
        let (header, payload, pieces, length) = Default::default();
        self.partials.push_back(Partial { key, since, header, payload, pieces, length });
        self.partials.len() - 1
    }

    /// How many packets were discarded since the last call.
    pub fn take_losses(&mut self) -> u64 {
        std::mem::take(&mut self.losses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 64;

    /// The bytes `range` of a payload that counts upwards.
    fn piece(id: u16, range: Range<usize>, more: bool) -> Vec<u8> {
        let mut packet = vec![0x45, 0, 0, 0, 0, 0, 0, 0, 64, 4, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2];
        ip::set_id(&mut packet, id);
        let flag = if more { ip::MORE_FRAGMENTS } else { 0 };
        ip::set_word(&mut packet, ip::FRAGMENT, (range.start / 8) as u16 | flag);
        packet.extend(range.map(|at| at as u8));
        ip::update_header(&mut packet);
        packet
    }

    #[test]
    fn fragments_in_any_order_and_repeated_give_the_packet_once() {
        let pieces = [piece(1, 0..16, true), piece(1, 16..40, true), piece(1, 40..43, false)];
        for order in [[0, 1, 1, 2], [2, 2, 1, 0], [1, 2, 1, 0], [0, 0, 2, 1]] {
            let mut reassembly = Reassembly::default();
            let results = order.map(|index| reassembly.add(Instant::now(), &pieces[index], LIMIT));
            assert_eq!(results, [None, None, None, Some(piece(1, 0..43, false))]);
            assert_eq!((reassembly.take_losses(), reassembly.partials.len()), (0, 0));
        }
    }

    #[test]
    fn fragments_that_contradict_each_other_are_given_up() {
        for (first, second) in [
            (piece(1, 0..16, true), piece(1, 8..24, false)),
            (piece(1, 8..16, false), piece(1, 16..24, true)),
            (piece(1, 16..24, true), piece(1, 8..16, false)),
            (piece(1, 8..16, false), piece(1, 16..24, false)),
            (piece(1, 0..8, true), piece(1, 65_528..65_535, false)),
            (piece(1, 0..8, true), piece(1, 8..8, false)),
        ] {
            let (mut reassembly, now) = (Reassembly::default(), Instant::now());
            assert_eq!(
                [reassembly.add(now, &first, LIMIT), reassembly.add(now, &second, LIMIT)],
                [None, None]
            );
            assert_eq!((reassembly.take_losses(), reassembly.partials.len()), (1, 0));
        }
    }

    #[test]
    fn incomplete_packets_are_bounded_in_number_and_age() {
        let (mut reassembly, now) = (Reassembly::default(), Instant::now());
        (0..1000).for_each(|id| drop(reassembly.add(now, &piece(id, 0..8, true), LIMIT)));
        assert_eq!(reassembly.take_losses(), 1000 - LIMIT as u64);
        assert!(reassembly.add(now, &piece(999, 8..9, false), LIMIT).is_some());
        assert!(reassembly.add(now + LIFETIME * 2, &piece(998, 8..9, false), LIMIT).is_none());
        assert_eq!(reassembly.partials.len(), 1);
    }
}
