//! Collects a batch's copies by port, in the form that each port takes, and sends them together.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::batch::Batch;
use super::dispatch::Dispatcher;
use super::encapsulate;
use super::frames::{Edit, Span};
use super::gso_check::SHORT_FRAME;
use super::ports::{Port, Ports};
use super::register::Registers;
use super::shared::Shared;
use crate::dataplane::packet::{Amount, Frame, Packet, Segments, ip, recycle};
use crate::forward::DropReason;
use crate::types::{IfId, Time};

/// Sending starts at this many bytes, while they are still in the CPU's cache.
const FULL: usize = 48 << 10;
/// The threshold is higher with transmit workers, since each batch then costs a hand-over.
const FULL_WHEN_SHARED: usize = 192 << 10;

/// How much of a run exceeded the outputs' MTUs.
pub struct MtuDrops {
    /// The least MTU among the ports that refused part of the run.
    pub least_mtu: Option<usize>,
    /// What every output refused.
    pub everywhere: Amount,
}

impl MtuDrops {
    pub fn merge(self, other: Self) -> Self {
        let least_mtu = self.least_mtu.into_iter().chain(other.least_mtu).min();
        Self { least_mtu, everywhere: self.everywhere.min(other.everywhere) }
    }
}

pub struct Copies {
    pub outgoing: Batch,
    pub registers: Registers,
    dispatcher: Dispatcher,
    /// The index and the core of each frame that leaves in IP-in-IP.
    encapsulated: Vec<(usize, IpAddr)>,
    /// Empty; kept for its allocation.
    views: Vec<Frame<'static>>,
}

impl Copies {
    pub fn new(shard: usize) -> Self {
        let (outgoing, encapsulated, registers, views) = Default::default();
        Self { outgoing, dispatcher: Dispatcher::new(shard), encapsulated, registers, views }
    }

    /// Notes that the shard starts on some packets.
    #[inline]
    pub fn start(&mut self, now: Time) {
        self.dispatcher.start(now);
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        let limit = if self.dispatcher.is_sharing() { FULL_WHEN_SHARED } else { FULL };
        self.outgoing.frames.size() >= limit
    }

    /// Queues a run on each of `ports`, and calls `on_fragment` with each fragment that this makes.
    /// Returns `None` if there is no port.
    #[inline]
    pub fn replicate<'a, 'p: 'a, 'o>(
        &mut self,
        shared: &Shared,
        (first, edit): (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>>,
        ports: impl Iterator<Item = (IfId, &'o Port)>,
        mut on_fragment: impl FnMut(&[u8]),
    ) -> Option<MtuDrops> {
        let whole = self.outgoing.frames.add_edited((first, edit), rest);
        let frame = self.outgoing.frames.get(whole.start);
        let longest = frame.longest();
        let is_gso_with_df = frame.offload.segments != Segments::One
            && !first.is_v6
            && !ip::may_fragment(frame.packet);
        let df_length = if is_gso_with_df { frame.packet.len() } else { 0 };
        // Each form of the run is built once, when the first port needs it.
        let (mut finished, mut shortened) = (None, None);
        let mut fitted = SmallVec::<[(usize, (Span, Amount)); 2]>::new();
        let (mut least_mtu, mut everywhere) = (None, None);
        for (id, port) in ports {
            let features = port.features();
            let (frames, mtu) = (&mut self.outgoing.frames, features.mtu as usize);
            let mut finish =
                || finished.get_or_insert_with(|| frames.finish(whole.clone())).clone();
            let (span, refused) = if longest <= mtu {
                let span = if !features.offloads {
                    finish()
                } else if df_length <= mtu.min(SHORT_FRAME)
                    || features.long_frames
                    || port.long_frames.allows(shared.now(), &shared.gso_check)
                {
                    whole.clone()
                } else if mtu < SHORT_FRAME {
                    finish()
                } else {
                    let shorten = || frames.shorten(whole.clone(), SHORT_FRAME);
                    shortened.get_or_insert_with(shorten).clone()
                };
                (span, Amount::default())
            } else if let Some((_, known)) = fitted.iter().find(|(other, _)| *other == mtu) {
                known.clone()
            } else {
                let finished = finish();
                let result = frames.fit(finished, mtu);
                let pieces = result.0.clone().map(|index| frames.get(index).packet);
                pieces.filter(|piece| ip::is_fragment(piece)).for_each(&mut on_fragment);
                fitted.push((mtu, result.clone()));
                result
            };
            port.counters.unsent[DropReason::TooBig as usize].add(refused.packets);
            if refused.packets != 0 {
                least_mtu = Some(mtu.min(least_mtu.unwrap_or(mtu)));
            }
            everywhere = Some(everywhere.map_or(refused, |least: Amount| least.min(refused)));
            self.outgoing.queue(id, span, edit.label);
        }
        Some(MtuDrops { least_mtu, everywhere: everywhere? })
    }

    /// Queues a packet that is finished, and fits the port.
    pub fn queue_finished(&mut self, id: IfId, packet: &[u8]) {
        let span = self.outgoing.frames.add_as_is(Frame::finished(packet));
        self.outgoing.queue(id, span, None);
    }

    /// Queues a run to be sent to `core` in IP-in-IP.
    pub fn encapsulate<'a, 'p: 'a>(
        &mut self,
        run: (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>>,
        core: IpAddr,
    ) {
        let whole = self.outgoing.frames.add_edited(run, rest);
        self.encapsulated.extend(self.outgoing.frames.finish(whole).map(|index| (index, core)));
    }

    /// Sends everything. `ports` must be the snapshot that the copies were queued with.
    pub fn flush(&mut self, shared: &Shared, ports: &Ports) {
        let mut views = recycle(std::mem::take(&mut self.views));
        for to_core in self.encapsulated.chunk_by(|a, b| a.1 == b.1) {
            views.clear();
            views.extend(to_core.iter().map(|(index, _)| self.outgoing.frames.get(*index)));
            encapsulate::send(shared, ports, to_core[0].1, &views);
        }
        self.registers.flush(shared, ports, &self.outgoing.frames);
        self.views = recycle(views);
        self.encapsulated.clear();
        self.dispatcher.send(&shared.pool, || shared.now(), ports, &mut self.outgoing);
    }
}
