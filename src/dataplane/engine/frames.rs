//! Builds outgoing packets: merged, finished or fragmented. Each is built once, however many ports
//! send it.

use std::io;
use std::net::IpAddr;
use std::ops::Range;

use smallvec::SmallVec;

use super::coalesce::MAX_SEGMENTS;
use crate::dataplane::packet::{
    Amount, Checksum, Frame, Offload, Packet, Segments, ip, udp_partial,
};
use crate::wire::ipv6;
use crate::wire::mesh::Label;

/// RFC 791: every link carries this much, which is the longest header and 8 bytes.
const LEAST_MTU: usize = 68;

const CACHE_LINE: usize = 64;

/// Consecutive frames of a [`Frames`].
pub type Span = Range<usize>;

/// Header fields to rewrite in a run: for a lifted TTL, or source NAT.
#[derive(Clone, Copy, Default)]
pub struct Edit {
    pub ttl: Option<u8>,
    pub source: Option<IpAddr>,
    /// The label of the run's first datagram, in a mesh.
    pub label: Option<Label>,
}

/// The frames that wait to be sent.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    list: Vec<(Range<usize>, Offload)>,
}

impl Frames {
    #[inline]
    pub fn get(&self, index: usize) -> Frame<'_> {
        let (range, offload) = &self.list[index];
        Frame { packet: &self.bytes[range.clone()], offload: *offload, label: None }
    }

    /// The bytes in use.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.list.clear();
    }

    /// Adds a run as GSO frames or as one packet, and decrements its TTL. Offloads stay undone.
    #[inline]
    pub fn add<'a, 'p: 'a>(
        &mut self,
        first: &Packet<'_>,
        rest: impl Iterator<Item = &'a Packet<'p>>,
    ) -> Span {
        let from = self.list.len();
        let split = ip::header_length(first.bytes) + ip::UDP_HEADER;
        let mut rest = rest.peekable();
        if let Segments::Udp(size) = first.offload.segments {
            let (headers, payload) = first.bytes.split_at(split);
            for (index, part) in payload.chunks(usize::from(size) * MAX_SEGMENTS).enumerate() {
                let id = ip::nth_id(first.bytes, index * MAX_SEGMENTS);
                self.add_merged(headers, id, size, [part].into_iter());
            }
        } else if rest.peek().is_some() {
            let (headers, payload) = first.bytes.split_at(split);
            let payloads = [payload].into_iter().chain(rest.map(|packet| &packet.bytes[split..]));
            self.add_merged(headers, first.id(), payload.len() as u16, payloads);
        } else {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(first.bytes);
            let packet = self.push_frame(start, first.offload);
            ip::decrement_ttl(packet);
            ip::update_header(packet);
        }
        from..self.list.len()
    }

    /// [Adds](Self::add) a run, and applies an [`Edit`] to its frames.
    #[inline]
    pub fn add_edited<'a, 'p: 'a>(
        &mut self,
        (first, Edit { ttl, source, .. }): (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>>,
    ) -> Span {
        let span = self.add(first, rest);
        if ttl.is_none() && source.is_none() {
            return span;
        }
        for (range, offload) in &self.list[span.clone()] {
            let packet = &mut self.bytes[range.clone()];
            let is_partial = matches!(offload.checksum, Checksum::Partial { .. });
            ttl.inspect(|ttl| ip::set_ttl(packet, *ttl));
            source.inspect(|source| ip::set_address(packet, 0, *source, is_partial));
            ip::update_header(packet);
        }
        span
    }

    fn add_merged<'a>(
        &mut self,
        headers: &[u8],
        id: u16,
        size: u16,
        payloads: impl Iterator<Item = &'a [u8]>,
    ) {
        // The kernel copies the payload once for each port, and does it faster from this alignment.
        let payload = self.bytes.as_ptr_range().end.addr() + headers.len();
        let start = self.bytes.len() + payload.wrapping_neg() % CACHE_LINE;
        self.bytes.resize(start, 0);
        self.bytes.extend_from_slice(headers);
        payloads.for_each(|payload| self.bytes.extend_from_slice(payload));
        let several = self.bytes.len() - start - headers.len() > size.into();
        let segments = if several { Segments::Udp(size) } else { Segments::One };
        let packet = self.push_frame(start, Offload { checksum: udp_partial(headers), segments });
        ip::decrement_ttl(packet);
        ip::set_id(packet, id);
        ip::update_udp_headers(packet);
    }

    /// Adds a frame that is ready to leave.
    pub fn add_as_is(&mut self, frame: Frame<'_>) -> Span {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frame.packet);
        self.push_frame(start, frame.offload);
        self.list.len() - 1..self.list.len()
    }

    /// Records the bytes from `start` on as a frame, and returns them.
    #[inline]
    fn push_frame(&mut self, start: usize, offload: Offload) -> &mut [u8] {
        self.list.push((start..self.bytes.len(), offload));
        &mut self.bytes[start..]
    }

    /// The same datagrams as ordinary packets, with no offload left.
    pub fn finish(&mut self, span: Span) -> Span {
        if self.list[span.clone()].iter().all(|(_, offload)| offload.is_finished()) {
            return span;
        }
        let from = self.list.len();
        for index in span {
            let (range, offload) = self.list[index].clone();
            if let Segments::Udp(size) = offload.segments {
                self.segment(range, size.into());
                continue;
            }
            let copy = self.bytes.len();
            self.bytes.extend_from_within(range);
            let packet = self.push_frame(copy, Offload::default());
            if let Checksum::Partial { start, field } = offload.checksum {
                ip::finish_checksum(packet, start.into(), field.into());
            }
        }
        from..self.list.len()
    }

    /// The same datagrams in GSO frames of at most `limit` bytes. A longer datagram goes alone.
    pub fn shorten(&mut self, span: Span, limit: usize) -> Span {
        let from = self.list.len();
        for index in span {
            let (merged, offload) = self.list[index].clone();
            let Segments::Udp(size) = offload.segments else {
                self.list.push((merged, offload));
                continue;
            };
            let headers = ip::header_length(&self.bytes[merged.clone()]) + ip::UDP_HEADER;
            let (payload, size) = (merged.start + headers, usize::from(size));
            let step = (limit.saturating_sub(headers) / size).max(1) * size;
            for at in (payload..merged.end).step_by(step) {
                let (start, end) = (self.bytes.len(), merged.end.min(at + step));
                self.bytes.extend_from_within(merged.start..payload);
                self.bytes.extend_from_within(at..end);
                let segments = if end - at > size { offload.segments } else { Segments::One };
                let packet = self.push_frame(start, Offload { segments, ..offload });
                let id = ip::nth_id(packet, (at - payload) / size);
                ip::set_id(packet, id);
                ip::update_udp_headers(packet);
            }
        }
        from..self.list.len()
    }

    fn segment(&mut self, merged: Range<usize>, size: usize) {
        let udp = ip::header_length(&self.bytes[merged.clone()]);
        let payload = merged.start + udp + ip::UDP_HEADER;
        for (index, at) in (payload..merged.end).step_by(size).enumerate() {
            let start = self.bytes.len();
            self.bytes.extend_from_within(merged.start..payload);
            self.bytes.extend_from_within(at..merged.end.min(at + size));
            let packet = self.push_frame(start, Offload::default());
            ip::set_id(packet, ip::nth_id(packet, index));
            ip::update_udp_headers(packet);
            ip::finish_checksum(packet, udp, ip::UDP_CHECKSUM);
        }
    }

    /// [Finished](Self::finish) packets, fragmented to fit `mtu`, and the amount that cannot be.
    pub fn fit(&mut self, span: Span, mtu: usize) -> (Span, Amount) {
        let from = self.list.len();
        let mut refused = Amount::default();
        for index in span {
            let Frame { packet, offload, .. } = self.get(index);
            if packet.len() <= mtu {
                self.list.push(self.list[index].clone());
            } else if can_fragment(packet) && mtu >= LEAST_MTU {
                self.fragment(self.list[index].0.clone(), mtu);
            } else {
                refused += Amount::of(packet, offload);
            }
        }
        (from..self.list.len(), refused)
    }

    /// RFC 791 §3.2. The packet may itself be a fragment.
    fn fragment(&mut self, whole: Range<usize>, mtu: usize) {
        let packet = &self.bytes[whole.clone()];
        let mut header = SmallVec::<[u8; 64]>::from_slice(&packet[..ip::header_length(packet)]);
        let field = ip::word(packet, ip::FRAGMENT);
        let payload = whole.start + header.len();
        let step = (mtu - header.len()) & !7;
        for at in (payload..whole.end).step_by(step) {
            let (start, end) = (self.bytes.len(), whole.end.min(at + step));
            self.bytes.extend_from_slice(&header);
            self.bytes.extend_from_within(at..end);
            let more = if end < whole.end { ip::MORE_FRAGMENTS } else { 0 };
            let fragment = self.push_frame(start, Offload::default());
            ip::set_word(fragment, ip::FRAGMENT, (field + ((at - payload) / 8) as u16) | more);
            ip::update_header(fragment);
            blank_uncopied_options(&mut header[ip::HEADER..]);
        }
    }
}

/// Whether DF is clear, and every fragment's offset would fit its field.
fn can_fragment(packet: &[u8]) -> bool {
    let offset = ip::piece(packet).offset;
    ip::may_fragment(packet) && offset + packet.len() <= u16::MAX.into()
}

/// Overwrites with no-ops the options that only a first fragment carries.
fn blank_uncopied_options(mut options: &mut [u8]) {
    const END: u8 = 0;
    const NO_OP: u8 = 1;
    const COPIED: u8 = 0x80;
    loop {
        let length = match *options {
            [] | [END, ..] => return,
            [NO_OP, ..] | [_] => 1,
            [_, length, ..] => usize::from(length).clamp(2, options.len()),
        };
        let (option, rest) = options.split_at_mut(length);
        if option[0] & COPIED == 0 {
            option.fill(NO_OP);
        }
        options = rest;
    }
}

/// Gives `send` a valid packet, in fragments if it is longer than `mtu`.
pub fn send_fitted(
    packet: &[u8],
    mtu: usize,
    mut send: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    if packet.len() <= mtu {
        return send(packet);
    }
    let mut pieces = Frames::default();
    let whole = pieces.add_as_is(Frame::finished(packet));
    match pieces.fit(whole, mtu) {
        (mut span, Amount { packets: 0, .. }) => {
            span.try_for_each(|index| send(pieces.get(index).packet))
        }
        _ => Err(io::Error::from_raw_os_error(libc::EMSGSIZE)),
    }
}

/// [`send_fitted`] for a packet that this router made. As its source, it may fragment IPv6 too.
pub fn send_own(
    packet: &[u8],
    mtu: usize,
    mut send: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mtu = if ip::is_v6(packet) { mtu.max(ipv6::LEAST_MTU) } else { mtu };
    match ip::is_v6(packet) && packet.len() > mtu && packet.len() <= u16::MAX.into() {
        true => ipv6::fragments(packet, fastrand::u32(..), mtu).try_for_each(|piece| send(&piece)),
        false => send_fitted(packet, mtu, send),
    }
}
