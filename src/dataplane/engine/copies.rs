//! Collects a batch's copies by port, in the form that each port takes, and sends them together.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::batch::Batch;
use super::dispatch::Dispatcher;
use super::frames::{Edit, Span};
use super::lookout::SHORT_FRAME;
use super::ports::{Port, Ports};
use super::shared::Shared;
use super::{encapsulate, register};
use crate::dataplane::packet::{Amount, Frame, Offload, Packet, Segments, ip, recycle};
use crate::forward::{DropReason, Registration};
use crate::types::{Family, IfId, Time};

/// Sending starts at this many bytes, while they are still in the CPU's cache.
const FULL: usize = 48 << 10;
/// The same with helpers, where each batch costs a hand-over.
const FULL_WHEN_SHARED: usize = 192 << 10;

/// What the outputs' MTUs did to a run.
pub struct TooBig {
    /// The least MTU among the ports that refused some of it.
    pub least_mtu: Option<usize>,
    /// What every output refused.
    pub everywhere: Amount,
}

impl TooBig {
    /// The same for the outputs of both.
    pub fn and(self, other: Self) -> Self {
        let least_mtu = self.least_mtu.into_iter().chain(other.least_mtu).min();
        Self { least_mtu, everywhere: self.everywhere.min(other.everywhere) }
    }
}

pub struct Copies {
    batch: Batch,
    dispatcher: Dispatcher,
    encapsulated: Vec<(usize, IpAddr)>,
    registered: Vec<(usize, Registration<IpAddr>)>,
    /// Empty; kept for its allocation.
    views: Vec<Frame<'static>>,
}

impl Copies {
    pub fn new(shard: usize) -> Self {
        let (batch, encapsulated, registered, views) = Default::default();
        Self { batch, dispatcher: Dispatcher::new(shard), encapsulated, registered, views }
    }

    /// Notes that the shard starts on some packets.
    #[inline]
    pub fn start(&mut self, now: Time) {
        self.dispatcher.start(now);
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.batch.frames.size()
            >= if self.dispatcher.is_sharing() { FULL_WHEN_SHARED } else { FULL }
    }

    /// Queues a run on each of `ports`, and shows `cut` each fragment that this makes. Returns
    /// `None` if there is no port.
    #[inline]
    pub fn replicate<'a, 'p: 'a, 'o>(
        &mut self,
        shared: &Shared,
        (first, edit): (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>>,
        ports: impl Iterator<Item = (IfId, &'o Port)>,
        mut cut: impl FnMut(&[u8]),
    ) -> Option<TooBig> {
        let whole = self.batch.frames.add(first, rest);
        let whole = self.batch.frames.edit(whole, edit);
        let frame = self.batch.frames.get(whole.start);
        let longest = frame.longest();
        let is_rigid = frame.offload.segments != Segments::One
            && !first.is_v6
            && !ip::may_fragment(frame.packet);
        let rigid_length = if is_rigid { frame.packet.len() } else { 0 };
        let (mut finished, mut shortened) = (None, None);
        let mut fitted = SmallVec::<[(usize, (Span, Amount)); 2]>::new();
        let (mut least_mtu, mut everywhere) = (None, None);
        for (id, port) in ports {
            let traits = port.traits();
            let (frames, mtu) = (&mut self.batch.frames, traits.mtu as usize);
            let mut finish =
                || finished.get_or_insert_with(|| frames.finish(whole.clone())).clone();
            let (span, refused) = if longest <= mtu {
                let span = if !traits.offloads {
                    finish()
                } else if rigid_length <= mtu.min(SHORT_FRAME)
                    || port.long_frames.holds(shared.now(), &shared.lookout)
                {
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
            if refused.packets != 0 {
                least_mtu = Some(mtu.min(least_mtu.unwrap_or(mtu)));
            }
            everywhere = Some(everywhere.map_or(refused, |least: Amount| least.min(refused)));
            self.batch.queue(id, span);
        }
        Some(TooBig { least_mtu, everywhere: everywhere? })
    }

    /// Queues a packet that is finished, and fits the port.
    pub fn queue_finished(&mut self, id: IfId, packet: &[u8]) {
        let span = self.batch.frames.add_as_is(Frame { packet, offload: Offload::default() });
        self.batch.queue(id, span);
    }

    /// Queues a run for `core`.
    pub fn encapsulate<'a, 'p: 'a>(
        &mut self,
        (first, edit): (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>>,
        core: IpAddr,
    ) {
        let whole = self.batch.frames.add(first, rest);
        let whole = self.batch.frames.edit(whole, edit);
        self.encapsulated.extend(self.batch.frames.finish(whole).map(|index| (index, core)));
    }

    /// Queues a run for an RP.
    #[cold]
    pub fn register<'a, 'p: 'a, A: Family>(
        &mut self,
        (first, edit): (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>>,
        Registration { interface, own, rp }: Registration<A>,
    ) {
        let to = Registration { interface, own: own.ip(), rp: rp.ip() };
        let whole = self.batch.frames.add(first, rest);
        let whole = self.batch.frames.edit(whole, edit);
        self.registered.extend(self.batch.frames.finish(whole).map(|index| (index, to)));
    }

    /// Sends everything. `ports` is the snapshot that it was queued by.
    pub fn flush(&mut self, shared: &Shared, ports: &Ports) {
        let mut views = recycle(std::mem::take(&mut self.views));
        for batch in self.encapsulated.chunk_by(|(_, one), (_, other)| one == other) {
            views.clear();
            views.extend(batch.iter().map(|(index, _)| self.batch.frames.get(*index)));
            encapsulate::send(shared, ports, batch[0].1, &views);
        }
        for (index, to) in self.registered.drain(..) {
            register::send(shared, ports, to, &[self.batch.frames.get(index)]);
        }
        self.views = recycle(views);
        self.encapsulated.clear();
        self.dispatcher.send(&shared.crew, || shared.now(), ports, &mut self.batch);
    }
}
