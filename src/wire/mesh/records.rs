//! Packs records, each an IP packet or a control message, into datagrams. Small records share a
//! datagram, and large ones are fragmented here, so that the network below never has to.

use std::collections::VecDeque;

use super::{Label, Rejection};
use crate::wire::Malformed;
use crate::wire::reader::Reader;

/// Ends a datagram. What follows is ignored.
const PADDING: u8 = 0;
/// Added to a record's type if the record is a fragment.
const FRAGMENT: u8 = 0x80;
/// The type and the length.
pub(super) const HEADER: usize = 3;
/// A fragment also has the serial and length of the whole record, and its own offset.
const FRAGMENT_FIELDS: usize = 8;
/// How many records may be in reassembly at once, beside those that wait for a repair.
const MAX_PARTIALS: usize = 4;
const MAX_PARTIALS_IN_REPAIR: usize = 1024;

const PACKET: u8 = 1;
const CONTROL: u8 = 2;
const LABELED: u8 = 3;
pub(super) const SEQUENCE: u8 = 4;
pub(super) const REPORT: u8 = 5;

/// What a record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// An IP packet.
    Packet,
    /// A [`MeshMessage`](super::MeshMessage).
    Control,
    /// A multicast datagram. Its label is part of the record's header, and so of each fragment's.
    Labeled(Label),
}

impl Content {
    #[inline]
    fn header_length(self) -> usize {
        HEADER + if matches!(self, Self::Labeled(_)) { Label::LENGTH } else { 0 }
    }

    #[inline]
    fn put_header(self, datagram: &mut Vec<u8>, flags: u8, body_length: usize) {
        let [high, low] = ((self.header_length() - HEADER + body_length) as u16).to_be_bytes();
        let mut put = |kind: u8| datagram.extend_from_slice(&[kind | flags, high, low]);
        match self {
            Self::Packet => put(PACKET),
            Self::Control => put(CONTROL),
            Self::Labeled(label) => {
                put(LABELED);
                datagram.extend_from_slice(&label.encode());
            }
        }
    }
}

/// Fills datagrams with records. Each method gives `emit` the datagrams that it completes, whose
/// records may take `room` bytes.
pub struct Packer {
    datagram: Vec<u8>,
    /// How many bytes at the start of each datagram are left for the caller to fill.
    headroom: usize,
    last_length: usize,
    /// Numbers the records that are fragmented.
    serial: u32,
}

impl Packer {
    pub fn new(headroom: usize, serial: u32) -> Self {
        Self { datagram: vec![0; headroom], headroom, last_length: 0, serial }
    }

    /// Whether no datagram is begun.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.datagram.len() == self.headroom
    }

    /// Whether a record fits the datagram that is begun.
    #[inline]
    pub fn fits(&self, room: usize, content: Content, body: &[u8]) -> bool {
        self.datagram.len() + content.header_length() + body.len() <= room
    }

    /// Adds a record of at most 65,535 bytes.
    #[inline]
    pub fn push(
        &mut self,
        room: usize,
        content: Content,
        body: &[u8],
        mut emit: impl FnMut(&mut [u8]),
    ) {
        if !self.fits(room, content, body) {
            self.flush(&mut emit);
        }
        if self.fits(room, content, body) {
            content.put_header(&mut self.datagram, 0, body.len());
            return self.datagram.extend_from_slice(body);
        }
        let most = room - self.headroom - content.header_length() - FRAGMENT_FIELDS;
        let (step, serial) = (body.len().div_ceil(body.len().div_ceil(most)), self.serial);
        self.serial = serial.wrapping_add(1);
        for (fragment, offset) in body.chunks(step).zip((0..).step_by(step)) {
            let datagram = &mut self.datagram;
            content.put_header(datagram, FRAGMENT, FRAGMENT_FIELDS + fragment.len());
            datagram.extend_from_slice(&serial.to_be_bytes());
            datagram.extend([body.len(), offset].iter().flat_map(|n| (*n as u16).to_be_bytes()));
            datagram.extend_from_slice(fragment);
            self.flush(&mut emit);
        }
    }

    /// Ends a datagram that more will follow. The kernel takes datagrams of equal size in one system
    /// call, so one that is a little shorter than the one before is padded.
    #[inline]
    pub fn flush(&mut self, mut emit: impl FnMut(&mut [u8])) {
        if !self.is_empty() {
            if (self.last_length * 3 / 4..self.last_length).contains(&self.datagram.len()) {
                self.datagram.resize(self.last_length, PADDING);
            }
            self.last_length = self.datagram.len();
            emit(&mut self.datagram);
            self.datagram.truncate(self.headroom);
        }
    }

    /// Ends the last datagram.
    #[inline]
    pub fn finish(&mut self, emit: impl FnMut(&mut [u8])) {
        self.last_length = 0;
        self.flush(emit);
        self.last_length = 0;
    }
}

/// A record in reassembly.
struct Partial {
    serial: u32,
    bytes: Vec<u8>,
    missing: usize,
}

/// Reads one lane's records, and reassembles fragments.
#[derive(Default)]
pub struct Assembler {
    /// The oldest first.
    partials: VecDeque<Partial>,
    /// How many more may wait for a repair, and how many bytes all may then hold.
    allowance: (usize, usize),
    losses: u64,
}

impl Assembler {
    /// Keeps a record in reassembly for each of this many lost datagrams, within `memory` bytes.
    #[inline]
    pub fn expect_repairs(&mut self, count: usize, memory: impl FnOnce() -> usize) {
        self.allowance = (count.min(MAX_PARTIALS_IN_REPAIR), if count > 0 { memory() } else { 0 });
    }

    /// Gives up the oldest records, so that one more may begin.
    fn make_room(&mut self) {
        let (count, memory) = self.allowance;
        let mut bytes: usize = self.partials.iter().map(|partial| partial.bytes.len()).sum();
        while let Some(beyond) = self.partials.len().checked_sub(MAX_PARTIALS)
            && (beyond >= count || bytes > memory)
        {
            bytes -= self.partials.pop_front().map_or(0, |oldest| oldest.bytes.len());
            self.losses += 1;
        }
    }

    /// Gives `take` each record that `plaintext` holds or completes.
    #[inline]
    pub fn read(
        &mut self,
        plaintext: &[u8],
        mut take: impl FnMut(Content, &[u8]),
    ) -> Result<(), Rejection> {
        let mut rest = Reader(plaintext);
        while let Some(kind) = rest.u8().ok().filter(|kind| *kind != PADDING) {
            let length = rest.u16()?.into();
            let body;
            (body, rest.0) = rest.0.split_at_checked(length).ok_or(Malformed::Truncated)?;
            let mut body = Reader(body);
            let content = match kind & !FRAGMENT {
                PACKET => Content::Packet,
                CONTROL => Content::Control,
                LABELED => Content::Labeled(Label::parse(body.take()?).ok_or(Malformed::BadField)?),
                _ => continue,
            };
            match kind & FRAGMENT {
                0 => take(content, body.0),
                _ => self.add(body)?.iter().for_each(|whole| take(content, whole)),
            }
        }
        Ok(())
    }

    /// Returns the record that a fragment completes. The caller has removed duplicates.
    fn add(&mut self, mut fragment: Reader) -> Result<Option<Vec<u8>>, Malformed> {
        let (serial, length, offset) =
            (fragment.u32()?, fragment.u16()?.into(), fragment.u16()?.into());
        let known = self.partials.iter().rposition(|partial| partial.serial == serial);
        let at = known.unwrap_or_else(|| {
            self.make_room();
            self.partials.push_back(Partial { serial, bytes: vec![0; length], missing: length });
            self.partials.len() - 1
        });
        let Partial { bytes, missing, .. } = &mut self.partials[at];
        let slot = bytes.get_mut(offset..offset + fragment.0.len()).ok_or(Malformed::BadField)?;
        slot.copy_from_slice(fragment.0);
        *missing = missing.saturating_sub(fragment.0.len());
        Ok((*missing == 0).then(|| self.partials.remove(at)).flatten().map(|whole| whole.bytes))
    }

    /// How many records were given up since the last call, because a fragment never came.
    pub fn take_losses(&mut self) -> u64 {
        std::mem::take(&mut self.losses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;
    use crate::wire::mesh::{PeerId, Stage};

    fn packed(records: &[Vec<u8>], room: usize) -> Vec<Vec<u8>> {
        let (mut datagrams, mut packer) = (Vec::new(), Packer::new(0, 0));
        let mut keep = |datagram: &mut [u8]| datagrams.push(datagram.to_vec());
        records.iter().for_each(|body| packer.push(room, Content::Packet, body, &mut keep));
        packer.finish(keep);
        datagrams
    }

    #[test]
    fn small_records_share_a_datagram_and_a_large_one_is_cut_evenly() {
        let datagrams = packed(&[hex("aa"), hex("bbcc"), vec![0xdd; 15]], 17);
        let fragment = |offset| hex(&format!("81 000d 00000000 000f {offset:04x} dddddddddd"));
        let shared = hex("01 0001 aa  01 0002 bbcc");
        assert_eq!(datagrams, [shared, fragment(0), fragment(5), fragment(10)]);
    }

    #[test]
    fn a_label_comes_out_with_its_datagram_whether_that_is_cut_or_not() {
        let content = Content::Labeled(Label::new(PeerId::new(7), Stage::Moving, 5));
        for (room, first) in [(30, "03 0012 80000007 00000005"), (20, "83 0011 80000007 00000005")]
        {
            let (mut assembler, mut got) = (Assembler::default(), Vec::new());
            let mut read = |datagram: &mut [u8]| {
                assert!(datagram.starts_with(&hex(first)) && datagram.len() <= room);
                assembler.read(datagram, |content, body| got.push((content, body.len()))).unwrap();
            };
            let mut packer = Packer::new(0, 0);
            packer.push(room, content, &[0xdd; 10], &mut read);
            packer.finish(read);
            assert_eq!(got, [(content, 10)]);
        }
    }

    #[test]
    fn records_of_any_size_come_out_as_they_went_in_although_neighbours_change_places() {
        let mut rng = fastrand::Rng::with_seed(1);
        for room in [500, 1204, 1444] {
            let lengths = [0, 1, room - 4, room - 3, room - 2, 8000, 65_535];
            let lengths: Vec<_> = (0..200).map(|_| rng.usize(..1600)).chain(lengths).collect();
            let body = |length| (0..length).map(|_| rng.u8(..)).collect();
            let mut records: Vec<Vec<u8>> = lengths.into_iter().map(body).collect();
            let mut datagrams = packed(&records, room);
            let (mut assembler, mut got) = (Assembler::default(), vec![]);
            datagrams.chunks_mut(2).for_each(<[_]>::reverse);
            for datagram in datagrams {
                assert!(datagram.len() <= room);
                assembler.read(&datagram, |_, body| got.push(body.to_vec())).unwrap();
            }
            records.sort();
            got.sort();
            assert!(got == records && assembler.take_losses() == 0);
        }
    }
}
