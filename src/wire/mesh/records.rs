//! Fills datagrams with records. Small ones share a datagram, and large ones are cut in pieces, so
//! that the network below never has to fragment.

use super::Rejection;
use crate::wire::Malformed;
use crate::wire::reader::Reader;

/// Ends a datagram. What follows is ignored.
const PADDING: u8 = 0;
/// Added to a record's type if it is a piece.
const PIECE: u8 = 0x80;
/// The type and the length.
pub(super) const HEADER: usize = 3;
/// A piece also has the whole's number and length, and its own offset.
const PIECE_HEADER: usize = HEADER + 8;
/// How many records may be coming in pieces at once.
const OPEN: usize = 4;

/// What a record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// An IP packet.
    Packet = 1,
    /// A [`MeshMessage`](super::Note).
    Control = 2,
}

fn put_header(datagram: &mut Vec<u8>, kind: u8, length: usize) {
    let [high, low] = (length as u16).to_be_bytes();
    datagram.extend_from_slice(&[kind, high, low]);
}

/// Gives `emit` each datagram's records, in order. The kernel sends datagrams of one size in one
/// call, so one that is a little shorter than the last is padded.
#[inline]
pub(super) fn pack<'a>(
    records: impl Iterator<Item = (Content, &'a [u8])>,
    room: usize,
    serial: impl Fn() -> u32,
    mut emit: impl FnMut(&[u8]),
) {
    let (mut datagram, mut last) = (Vec::with_capacity(room), 0);
    let mut flush = |datagram: &mut Vec<u8>, may_pad: bool| {
        if !datagram.is_empty() {
            if may_pad && (last * 3 / 4..last).contains(&datagram.len()) {
                datagram.resize(last, PADDING);
            }
            last = datagram.len();
            emit(datagram);
            datagram.clear();
        }
    };
    for (content, body) in records {
        if datagram.len() + HEADER + body.len() > room {
            flush(&mut datagram, true);
        }
        if HEADER + body.len() <= room {
            put_header(&mut datagram, content as u8, body.len());
            datagram.extend_from_slice(body);
            continue;
        }
        let (step, serial) =
            (body.len().div_ceil(body.len().div_ceil(room - PIECE_HEADER)), serial());
        for (piece, offset) in body.chunks(step).zip((0..).step_by(step)) {
            put_header(&mut datagram, content as u8 | PIECE, PIECE_HEADER - HEADER + piece.len());
            datagram.extend_from_slice(&serial.to_be_bytes());
            datagram.extend([body.len(), offset].iter().flat_map(|n| (*n as u16).to_be_bytes()));
            datagram.extend_from_slice(piece);
            flush(&mut datagram, true);
        }
    }
    flush(&mut datagram, false);
}

struct Partial {
    serial: u32,
    bytes: Vec<u8>,
    missing: usize,
}

/// Reads one lane's records, and puts pieces together.
#[derive(Default)]
pub struct Assembler {
    /// The oldest first.
    partials: Vec<Partial>,
    losses: u64,
}

impl Assembler {
    /// Gives `take` each record that `plain` holds or completes.
    #[inline]
    pub fn read(
        &mut self,
        plain: &[u8],
        mut take: impl FnMut(Content, &[u8]),
    ) -> Result<(), Rejection> {
        let mut rest = Reader(plain);
        while let Some(kind) = rest.u8().ok().filter(|kind| *kind != PADDING) {
            let length = rest.u16()?.into();
            let body;
            (body, rest.0) = rest.0.split_at_checked(length).ok_or(Malformed::Truncated)?;
            let known = [Content::Packet, Content::Control];
            // A later version may have more types.
            match known.into_iter().find(|content| *content as u8 == kind & !PIECE) {
                None => {}
                Some(content) if kind & PIECE == 0 => take(content, body),
                Some(content) => self.add(Reader(body))?.iter().for_each(|all| take(content, all)),
            }
        }
        Ok(())
    }

    /// No piece comes twice, since no datagram does.
    fn add(&mut self, mut piece: Reader) -> Result<Option<Vec<u8>>, Malformed> {
        let (serial, length, offset) = (piece.u32()?, piece.u16()?.into(), piece.u16()?.into());
        let at = self.partials.iter().position(|one| one.serial == serial).unwrap_or_else(|| {
            if self.partials.len() == OPEN {
                self.partials.remove(0);
                self.losses += 1;
            }
            self.partials.push(Partial { serial, bytes: vec![0; length], missing: length });
            self.partials.len() - 1
        });
        let Partial { bytes, missing, .. } = &mut self.partials[at];
        let place = bytes.get_mut(offset..offset + piece.0.len()).ok_or(Malformed::BadField)?;
        place.copy_from_slice(piece.0);
        *missing = missing.saturating_sub(piece.0.len());
        Ok((*missing == 0).then(|| self.partials.remove(at).bytes))
    }

    /// How many records were given up since the last call, because a piece never came.
    pub fn take_losses(&mut self) -> u64 {
        std::mem::take(&mut self.losses)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::wire::hex;

    fn packed(records: &[Vec<u8>], room: usize) -> Vec<Vec<u8>> {
        let (mut all, serial) = (Vec::new(), Cell::new(0));
        let records = records.iter().map(|body| (Content::Packet, &body[..]));
        pack(records, room, || serial.replace(serial.get() + 1), |one| all.push(one.to_vec()));
        all
    }

    #[test]
    fn small_records_share_a_datagram_and_a_large_one_is_cut_evenly() {
        let all = packed(&[hex("aa"), hex("bbcc"), vec![0xdd; 15]], 17);
        let piece = |offset| hex(&format!("81 000d 00000000 000f {offset:04x} dddddddddd"));
        assert_eq!(all, [hex("01 0001 aa  01 0002 bbcc"), piece(0), piece(5), piece(10)]);
    }

    #[test]
    fn records_of_any_size_come_out_as_they_went_in_although_neighbours_change_places() {
        let mut rng = fastrand::Rng::with_seed(1);
        for room in [500, 1204, 1444] {
            let lengths = [0, 1, room - 4, room - 3, room - 2, 8000, 65_535];
            let lengths: Vec<_> = (0..200).map(|_| rng.usize(..1600)).chain(lengths).collect();
            let body = |length| (0..length).map(|_| rng.u8(..)).collect();
            let mut records: Vec<Vec<u8>> = lengths.into_iter().map(body).collect();
            let (mut all, mut assembler, mut got) =
                (packed(&records, room), Assembler::default(), vec![]);
            all.chunks_mut(2).for_each(<[_]>::reverse);
            for datagram in all {
                assert!(datagram.len() <= room);
                assembler.read(&datagram, |_, body| got.push(body.to_vec())).unwrap();
            }
            records.sort();
            got.sort();
            assert!(got == records && assembler.take_losses() == 0);
        }
    }
}
