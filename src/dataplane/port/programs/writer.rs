//! Delivers packets to this machine's programs, and to their link if the router serves that too.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::Programs;
use super::duplicates::fingerprint_of;
use super::link_listener::LinkListener;
use super::redirect::Shortcut;
use crate::dataplane::engine::{Frames, NextHop, Progress, Writer, send_own};
use crate::dataplane::packet::{Frame, Offload, Segments, ip};
use crate::sys::io::{BATCH, knows_udp_gso};

pub struct ProgramWriter {
    pub programs: Arc<Programs>,
    pub link: Option<Arc<dyn Writer>>,
}

/// Splits a packet into a header with TTL 0 and the rest. The kernel fixes IPv4's checksum.
fn without_ttl(packet: &[u8]) -> (SmallVec<[u8; 32]>, &[u8]) {
    let (head, body) = packet.split_at(ip::HEADER);
    let mut head = SmallVec::from_slice(head);
    ip::set_ttl(&mut head, 0);
    // The kernel would replace an ID of 0, with a different one in each fragment.
    if ip::nth_id(&head, 0) == 0 && ip::is_fragment(packet) {
        ip::set_id(&mut head, 0x8000);
    }
    (head, body)
}

impl Programs {
    /// The listener, once it has caught up. The link's copy of a packet may have arrived without the
    /// RX thread having read it yet.
    fn listen(&self, now: Instant) -> Option<MutexGuard<'_, LinkListener>> {
        let mut listener = self.listener.as_ref()?.lock();
        listener.listen(now, &self.joins.load());
        Some(listener)
    }

    /// Delivers or skips frames until one fails, and returns how many.
    fn deliver(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let (now, mut done) = (Instant::now(), 0);
        drop(self.listen(now));
        while done < frames.len() {
            match self.deliver_flow(now, &frames[done..]) {
                Ok(count) => done += count,
                Err(error) if done == 0 => return Err(error),
                // The next call retries the frame that failed, and counts the failure.
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Delivers or skips one or more frames of the first frame's flow, and returns how many.
    fn deliver_flow(&self, now: Instant, frames: &[Frame<'_>]) -> io::Result<usize> {
        let [source, group] = ip::ends(frames[0].packet);
        let is_same_flow = |frame: &&Frame| ip::ends(frame.packet) == [source, group];
        let same_flow = frames.iter().take(BATCH).take_while(is_same_flow);
        if group.is_multicast() && !self.joins.load().admits(source, group) {
            return Ok(same_flow.count());
        }
        // Linux gives a datagram to every socket of its port that has not asked for less, wherever it arrives.
        let is_diverted = self.is_diverted() && source.is_ipv4();
        let vpn = is_diverted.then(|| self.vpn.load().programs.upgrade()).flatten();
        if vpn.as_ref().is_some_and(|vpn| vpn.joins.load().admits(source, group)) {
            return Ok(same_flow.count());
        }
        let shortcut = self
            .redirect
            .as_ref()
            .filter(|_| vpn.is_none())
            .and_then(|redirect| redirect.shortcut(source));
        let is_single = |frame: &&Frame| frame.offload.segments == Segments::One;
        if !is_single(&&frames[0]) {
            return self.deliver_run(now, &frames[0], shortcut).map(|()| 1);
        }
        let count = same_flow.take_while(is_single).count();
        let mut wanted = SmallVec::<[_; BATCH]>::from_slice(&frames[..count]);
        if let Some(mut listener) = self.listener.as_ref().map(|mutex| mutex.lock()) {
            wanted.retain(|frame| !listener.delivers(now, frame));
            wanted.first().inspect(|frame| listener.note_delivery(frame));
        }
        let mut rest = &wanted[..];
        while let [first, ..] = rest {
            let sent = match shortcut.map(|shortcut| shortcut.send(first)) {
                Some(Ok(())) => Ok(1),
                _ => vpn.as_deref().unwrap_or(self).inject_frames(now, rest),
            };
            match sent {
                Ok(sent) => rest = &rest[sent.max(1)..],
                Err(error) if rest.len() == count => return Err(error),
                Err(_) => return Ok(count - rest.len()),
            }
        }
        Ok(count)
    }

    /// Delivers a GSO frame: whole if it can, and else datagram by datagram.
    fn deliver_run(&self, now: Instant, run: &Frame, shortcut: Option<Shortcut>) -> io::Result<()> {
        let listener = || self.listener.as_ref().map(|mutex| mutex.lock());
        if let Some(shortcut) = shortcut.filter(|_| knows_udp_gso())
            && listener().is_none_or(|listener| !listener.may_deliver_part(run))
            && shortcut.send(run).is_ok()
        {
            listener().into_iter().for_each(|mut listener| listener.note_delivery(run));
            return Ok(());
        }
        let mut pieces = Frames::default();
        let whole = pieces.add_as_is(*run);
        let span = pieces.finish(whole);
        let labeled = |index| Frame { label: run.label, ..pieces.get(index) };
        let datagrams = SmallVec::<[_; BATCH]>::from_iter(span.map(labeled));
        let mut rest = &datagrams[..];
        while !rest.is_empty() {
            rest = &rest[self.deliver_flow(now, rest)?..];
        }
        Ok(())
    }

    /// Gives the raw socket one or more single packets of one flow, and returns how many.
    fn inject_frames(&self, now: Instant, frames: &[Frame<'_>]) -> io::Result<usize> {
        let group = ip::destination(frames[0].packet);
        let is_ready =
            |frame: &&Frame| frame.offload.is_finished() && frame.packet.len() <= self.mtu;
        let ready = frames.iter().take_while(is_ready).map(|frame| without_ttl(frame.packet));
        let sent = match is_ready(&&frames[0]) {
            true => self.injector.send(group, ready),
            false => self.inject_in_pieces(frames[0]),
        };
        if sent.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EPERM)) {
            *self.last_denial.lock() = Some((now, group));
        }
        sent
    }

    /// Sends on the link a frame whose source is one of this machine's addresses. The reader will
    /// capture the frame, and must not take it for a program's.
    fn send_from_own_address(&self, link: &dyn Writer, frame: Frame<'_>) -> io::Result<Progress> {
        let mut pieces = Frames::default();
        let whole = pieces.add_as_is(frame);
        for piece in pieces.finish(whole).map(|index| pieces.get(index)) {
            self.echoes.lock().add(fingerprint_of(piece.packet), ());
            link.transmit(&[piece])?;
        }
        Ok(1.into())
    }

    fn inject_in_pieces(&self, first: Frame<'_>) -> io::Result<usize> {
        let mut pieces = Frames::default();
        let whole = pieces.add_as_is(first);
        for index in pieces.finish(whole) {
            // The packet crosses no wire, so the device's MTU is no reason to refuse it.
            let mut packet = pieces.get(index).packet.to_vec();
            if packet.len() > self.mtu && !ip::allow_fragments(&mut packet) {
                return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
            }
            send_own(&packet, self.mtu, |piece| self.inject(piece))?;
        }
        Ok(1)
    }

    fn inject(&self, packet: &[u8]) -> io::Result<()> {
        self.injector.send(ip::destination(packet), [without_ttl(packet)].into_iter()).map(drop)
    }

    /// Gives the programs their copy of frames that were offered to the link, or have left by it.
    pub(super) fn deliver_all(&self, mut frames: &[Frame<'_>]) {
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
        let is_own = |frame: &Frame| addresses.contains(&ip::source(frame.packet));
        let outcome = match frames.iter().position(is_own) {
            Some(0) => self.programs.send_from_own_address(&**link, frames[0]),
            own => link.offer(&frames[..own.unwrap_or(frames.len())]),
        };
        let is_gso = frames[0].offload.segments != Segments::One;
        let tried = match &outcome {
            Ok(progress) => (progress.sent + usize::from(progress.next_failed)).max(1),
            // The kernel refused GSO, so the frame will be offered again in segments.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput && is_gso => 0,
            Err(_) => 1,
        };
        self.programs.deliver_all(&frames[..tried.min(frames.len())]);
        outcome
    }

    /// Queries go to the kernel too. Without its reports, switches and routers forget its joins.
    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        let Some(link) = &self.link else { return Ok(()) };
        match ip::is_query(packet) {
            // The kernel takes MLD only from the device itself, as a copy of what goes to the wire.
            true if ip::is_v6(packet) => {
                let sent = self.programs.injector.send_to_link(ip::destination(packet), packet);
                sent.or_else(|_| link.send(to, packet))
            }
            true => link.send(to, packet).inspect(|()| drop(self.programs.inject(packet))),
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

    fn link_delivers(&self, packet: &[u8]) -> bool {
        let (now, frame) =
            (Instant::now(), Frame { packet, offload: Offload::default(), label: None });
        self.programs.listen(now).is_some_and(|mut listener| listener.delivers(now, &frame))
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.link.as_ref()?.mac()
    }
}
