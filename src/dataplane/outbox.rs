//! Collects a batch's copies by port, in the form that each port takes, and sends them together.

use std::io::ErrorKind;

use smallvec::SmallVec;

use super::counters::Tally;
use super::frames::{Frames, Span};
use super::link::{Frame, Progress};
use super::lookout::SHORT_FRAME;
use super::offload::Segments;
use super::packet::{Amount, Packet, recycle};
use super::shared::{Port, Ports, Shared};
use super::{ip, ipip};
use crate::forward::DropReason;
use crate::types::{Core, IfId};

/// Sending starts at this many bytes, while they are still in the CPU's cache.
const FULL: usize = 48 << 10;

/// What the outputs' MTUs did to a run.
pub struct TooBig {
    /// Whether any output refused any of it.
    pub somewhere: bool,
    /// What every output refused.
    pub everywhere: Amount,
}

#[derive(Default)]
pub struct Outbox {
    frames: Frames,
    /// By interface id, the frames to send there.
    queues: Vec<Vec<u32>>,
    /// The interfaces whose queues may not be empty.
    waiting: Vec<IfId>,
    encapsulated: Vec<(usize, Core)>,
    /// Empty; kept for its allocation.
    views: Vec<Frame<'static>>,
}

impl Outbox {
    #[inline]
    pub fn is_full(&self) -> bool {
        self.frames.size() >= FULL
    }

    /// Queues a run on each of `ports`, and shows `cut` each fragment that this makes. Returns
    /// `None` if there is no port.
    #[inline]
    pub fn replicate<'a, 'p: 'a, 'o>(
        &mut self,
        shared: &Shared,
        first: &Packet<'_>,
        rest: impl Iterator<Item = &'a Packet<'p>>,
        ports: impl Iterator<Item = (IfId, &'o Port)>,
        mut cut: impl FnMut(&[u8]),
    ) -> Option<TooBig> {
        let whole = self.frames.add(first, rest);
        let frame = self.frames.get(whole.start);
        let longest = frame.longest();
        let is_rigid = frame.offload.segments != Segments::One && !ip::may_fragment(frame.packet);
        let rigid_length = if is_rigid { frame.packet.len() } else { 0 };
        let (mut finished, mut shortened) = (None, None);
        let mut fitted = SmallVec::<[(usize, (Span, Amount)); 2]>::new();
        let (mut somewhere, mut everywhere) = (false, None);
        for (id, port) in ports {
            let traits = port.traits();
            let (frames, mtu) = (&mut self.frames, traits.mtu as usize);
            let mut finish =
                || finished.get_or_insert_with(|| frames.finish(whole.clone())).clone();
            let (span, refused) = if longest <= mtu {
                let span = if !traits.offloads {
                    finish()
                } else if rigid_length <= mtu.min(SHORT_FRAME) || port.long_frames.holds(shared) {
                    whole.clone()
                } else if mtu < SHORT_FRAME {
                    finish()
                } else {
                    shortened
                        .get_or_insert_with(|| frames.shorten(whole.clone(), SHORT_FRAME))
                        .clone()
                };
                (span, Amount::default())
            } else if let Some((_, known)) = fitted.iter().find(|(other, _)| *other == mtu) {
                known.clone()
            } else {
                let finished = finish();
                let result = frames.fit(finished, mtu);
                let pieces = result.0.clone().map(|index| frames.get(index).packet);
                pieces.filter(|piece| ip::is_fragment(piece)).for_each(&mut cut);
                fitted.push((mtu, result.clone()));
                result
            };
            port.tally.unsent[DropReason::TooBig as usize].add(refused.packets);
            somewhere |= refused.packets != 0;
            everywhere = Some(everywhere.map_or(refused, |least: Amount| least.min(refused)));
            self.queue(id, span);
        }
        Some(TooBig { somewhere, everywhere: everywhere? })
    }

    #[inline]
    fn queue(&mut self, id: IfId, span: Span) {
        if self.queues.len() <= id.index() {
            self.queues.resize_with(id.index() + 1, Vec::new);
        }
        let queue = &mut self.queues[id.index()];
        if queue.is_empty() {
            self.waiting.push(id);
        }
        queue.extend(span.map(|index| index as u32));
    }

    /// Queues a run for `core`.
    pub fn encapsulate<'a, 'p: 'a>(
        &mut self,
        first: &Packet<'_>,
        rest: impl Iterator<Item = &'a Packet<'p>>,
        core: Core,
    ) {
        let whole = self.frames.add(first, rest);
        self.encapsulated.extend(self.frames.finish(whole).map(|index| (index, core)));
    }

    /// Sends everything. `ports` is the snapshot that it was queued by.
    pub fn flush(&mut self, shared: &Shared, ports: &Ports) {
        let mut views = recycle(std::mem::take(&mut self.views));
        for id in self.waiting.drain(..) {
            let queue = self.queues[id.index()].drain(..);
            views.clear();
            views.extend(queue.map(|index| self.frames.get(index as usize)));
            if let Some(port) = ports.get(id) {
                transmit(port, &views);
            }
        }
        for batch in self.encapsulated.chunk_by(|(_, one), (_, other)| one == other) {
            views.clear();
            views.extend(batch.iter().map(|(index, _)| self.frames.get(*index)));
            ipip::send(shared, ports, batch[0].1, &views);
        }
        self.views = recycle(views);
        self.encapsulated.clear();
        self.frames.clear();
    }
}

fn transmit(port: &Port, frames: &[Frame<'_>]) {
    send_all(&port.tally, frames, |frames| {
        let result = port.link.offer(frames);
        // Linux before 6.2 does not know UDP segmentation in a vnet header.
        let refused = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::InvalidInput);
        if refused && frames[0].offload.segments != Segments::One {
            port.stop_offloading();
            return transmit_segments(port, frames[0]).map(|()| 1.into());
        }
        result
    });
}

#[cold]
fn transmit_segments(port: &Port, merged: Frame<'_>) -> std::io::Result<()> {
    let mut frames = Frames::default();
    let whole = frames.add_as_is(merged);
    frames.finish(whole).try_for_each(|index| port.link.transmit(&[frames.get(index)]).map(drop))
}

/// Calls `send`, which works as [`Link::transmit`](super::Link::transmit) does, until each frame
/// has had its chance, and counts the outcome.
pub fn send_all<P: Into<Progress>>(
    tally: &Tally,
    mut frames: &[Frame<'_>],
    mut send: impl FnMut(&[Frame<'_>]) -> std::io::Result<P>,
) {
    let amount = |frame: &Frame<'_>| Amount::of(frame.packet, frame.offload);
    let (mut sent, mut sent_frames) = (Amount::default(), 0);
    while !frames.is_empty() {
        let (count, failure) = match send(frames).map(P::into) {
            Ok(Progress { sent: count @ 1.., next_failed: false }) => (count, None),
            Ok(Progress { sent: count, .. }) => (count, Some(DropReason::SendFailed)),
            Err(e) if e.raw_os_error() == Some(libc::EMSGSIZE) => (0, Some(DropReason::TooBig)),
            Err(_) => (0, Some(DropReason::SendFailed)),
        };
        frames[..count].iter().for_each(|frame| sent += amount(frame));
        sent_frames += count as u64;
        frames = &frames[count..];
        if let (Some(reason), [failed, rest @ ..]) = (failure, frames) {
            tally.unsent[reason as usize].add(amount(failed).packets);
            frames = rest;
        }
    }
    tally.sent.add(sent);
    tally.sent_frames.add(sent_frames);
}
