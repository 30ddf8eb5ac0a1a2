//! Hands packets to this machine's programs, and to their link if the router serves that too.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::Programs;
use super::ledger::mark_of;
use crate::dataplane::engine::{Frames, NextHop, Progress, Writer, send_own};
use crate::dataplane::packet::{Frame, Segments, ip};
use crate::sys::io::BATCH;

pub struct ProgramWriter {
    pub programs: Arc<Programs>,
    pub link: Option<Arc<dyn Writer>>,
}

/// A packet in two parts, of which the first now has TTL 0. The kernel mends IPv4's checksum.
fn without_ttl(packet: &[u8]) -> (SmallVec<[u8; 32]>, &[u8]) {
    let (head, body) = packet.split_at(ip::HEADER);
    let mut head = SmallVec::from_slice(head);
    ip::set_ttl(&mut head, 0);
    // The kernel would replace this ID, with another in each fragment.
    if ip::nth_id(&head, 0) == 0 && ip::is_fragment(packet) {
        ip::set_id(&mut head, 0x8000);
    }
    (head, body)
}

impl Programs {
    /// Delivers the first few frames, or passes over them, and returns how many.
    fn deliver(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let ([source, group], now) = (ip::ends(frames[0].packet), Instant::now());
        let alike =
            frames.iter().take(BATCH).take_while(|one| ip::ends(one.packet) == [source, group]);
        if !self.joins.load().admits(source, group) {
            return Ok(alike.count());
        }
        let is_ready = |one: &&Frame| one.offload.is_finished() && one.packet.len() <= self.mtu;
        let count = alike.take_while(is_ready).count().max(1);
        let mut new = SmallVec::<[_; BATCH]>::from_slice(&frames[..count]);
        if let Some(mut neighbors) = self.neighbors.as_ref().map(|one| one.lock()) {
            // A twin on the link may have come without the RX thread having seen it yet.
            neighbors.listen(now);
            new.retain(|one| !neighbors.brings(now, one.packet));
            new.first().inspect(|one| neighbors.note_delivery(one.packet));
        }
        let mut rest = &new[..];
        while let [first, ..] = rest {
            let sent = match is_ready(&first) {
                true => self.injector.send(group, rest.iter().map(|one| without_ttl(one.packet))),
                false => self.deliver_in_pieces(*first),
            };
            if sent.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EPERM)) {
                *self.refusal.lock() = Some((now, group));
            }
            match sent {
                Ok(sent) => rest = &rest[sent.max(1)..],
                Err(error) if rest.len() == count => return Err(error),
                // The next call tries the one that has failed again, and counts it.
                Err(_) => return Ok(count - rest.len()),
            }
        }
        Ok(count)
    }

    /// Sends on the link what has one of this machine's addresses as its source. The reader will
    /// overhear it, and must not take it for a program's.
    fn send_echoing(&self, link: &dyn Writer, frame: Frame<'_>) -> io::Result<Progress> {
        let mut pieces = Frames::default();
        let whole = pieces.add_as_is(frame);
        for piece in pieces.finish(whole).map(|index| pieces.get(index)) {
            self.echoes.lock().add(mark_of(piece.packet));
            link.transmit(&[piece])?;
        }
        Ok(1.into())
    }

    fn deliver_in_pieces(&self, first: Frame<'_>) -> io::Result<usize> {
        let mut pieces = Frames::default();
        let whole = pieces.add_as_is(first);
        for index in pieces.finish(whole) {
            // It crosses no wire, so the device's MTU is no reason to refuse it.
            let mut packet = pieces.get(index).packet.to_vec();
            if packet.len() > self.mtu && !ip::allow_fragments(&mut packet) {
                return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
            }
            send_own(&packet, self.mtu, |piece| self.send_one(piece))?;
        }
        Ok(1)
    }

    fn send_one(&self, packet: &[u8]) -> io::Result<()> {
        self.injector.send(ip::destination(packet), [without_ttl(packet)].into_iter()).map(drop)
    }

    /// What the link has been offered, the programs get too.
    fn deliver_all(&self, mut frames: &[Frame<'_>]) {
        while !frames.is_empty() {
            frames = &frames[self.deliver(frames).unwrap_or(1).max(1)..];
        }
    }
}

impl Writer for ProgramWriter {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        self.offer(&frames[..1]).map(|progress| progress.sent)
    }

    fn offer(&self, frames: &[Frame<'_>]) -> io::Result<Progress> {
        let Some(link) = &self.link else {
            return self.programs.deliver(frames).map(Progress::from);
        };
        let addresses = self.programs.addresses.load();
        let outcome =
            match frames.iter().position(|one| addresses.contains(&ip::source(one.packet))) {
                Some(0) => self.programs.send_echoing(&**link, frames[0]),
                own => link.offer(&frames[..own.unwrap_or(frames.len())]),
            };
        let tried = match &outcome {
            Ok(progress) => (progress.sent + usize::from(progress.next_failed)).max(1),
            // It will be offered again, cut up.
            Err(e)
                if e.kind() == io::ErrorKind::InvalidInput
                    && frames[0].offload.segments != Segments::One =>
            {
                0
            }
            Err(_) => 1,
        };
        self.programs.deliver_all(&frames[..tried.min(frames.len())]);
        outcome
    }

    /// The kernel must hear our queries too, or the link's switches and routers would forget its joins.
    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        let Some(link) = &self.link else { return Ok(()) };
        match ip::is_query(packet) {
            // The kernel takes MLD only from the device itself, as a copy of what goes to the wire.
            true if ip::is_v6(packet) => self
                .programs
                .injector
                .send_to_link(ip::destination(packet), packet)
                .or_else(|_| link.send(to, packet)),
            true => link.send(to, packet).inspect(|()| drop(self.programs.send_one(packet))),
            false => link.send(to, packet),
        }
    }

    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        let plain = packets.iter().take_while(|(_, packet)| !ip::is_query(packet)).count();
        match (&self.link, packets) {
            (Some(link), _) if plain > 0 => link.send_many(&packets[..plain]),
            (_, [(to, packet), ..]) => self.send(*to, packet).map(|()| 1),
            _ => Ok(0),
        }
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.link.as_ref()?.mac()
    }
}
