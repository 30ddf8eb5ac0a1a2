//! Forwards a batch: gather runs, decide, replicate, send, count.

use parking_lot::Mutex;

use super::coalesce::Coalescer;
use super::copies::Copies;
use super::ports::Ports;
use super::shared::Shared;
use super::sightings::Spotter;
use super::tally::{GroupCounts, GroupTally, Tally};
use crate::dataplane::packet::{Amount, Packet, Segments, identity, ip};
use crate::forward::{
    Decision, DropReason, Header, Identity, LoopGuard, PreviousHop, Sighting, Table, decide,
};
use crate::types::{Channel, Time, TreeKey};

/// The flows that a shard's loop guard remembers.
const GUARDED_FLOWS: usize = 4096;

/// The state that only the thread running a shard touches.
pub struct Pipeline {
    coalescer: Coalescer,
    forwarder: Forwarder,
}

struct Forwarder {
    guard: LoopGuard,
    spotter: Spotter,
    copies: Copies,
    /// The batch's counts so far.
    forwarded: Amount,
    groups: Vec<(TreeKey, GroupCounts)>,
}

/// What holds for a whole batch.
struct Batch<'a> {
    shared: &'a Shared,
    table: &'a Table,
    ports: &'a Ports,
    from: &'a Tally,
    /// The MAC of the port that it arrived on.
    mac: Option<[u8; 6]>,
    now: Time,
}

impl Batch<'_> {
    #[inline]
    fn hop(&self, packet: &Packet<'_>) -> PreviousHop {
        let hop = PreviousHop::new(self.from.arrival, packet.sender);
        if self.mac == Some(packet.sender) { hop.with_own_mac() } else { hop }
    }

    fn notice(&self, reason: DropReason, packet: &Packet<'_>) {
        let mac =
            (reason == DropReason::OffTree).then(|| self.mac.map(|_| packet.sender)).flatten();
        self.shared.notice(
            self.from,
            self.now,
            reason,
            (packet.header.source, packet.header.group, mac),
        );
    }

    #[inline]
    fn drop(&self, reason: DropReason, packet: &Packet<'_>, amount: Amount) {
        if amount.packets != 0 {
            self.from.dropped[reason as usize].add(amount);
            self.notice(reason, packet);
        }
    }
}

impl Default for Pipeline {
    fn default() -> Self {
        let forwarder = Forwarder {
            guard: LoopGuard::new(GUARDED_FLOWS),
            spotter: Spotter::default(),
            copies: Copies::default(),
            forwarded: Amount::default(),
            groups: Vec::new(),
        };
        Self { coalescer: Coalescer::default(), forwarder }
    }
}

impl Pipeline {
    /// Forwards `packets`, which all arrived at `from`.
    pub fn forward(
        &mut self,
        shared: &Shared,
        from: &Tally,
        packets: &[Packet<'_>],
        groups: &Mutex<GroupTally>,
    ) {
        let (table, ports) = (shared.table.load(), shared.ports.load());
        let mac = from.arrival.interface().and_then(|id| ports.get(id)?.writer.mac());
        let batch = Batch { shared, table: &table, ports: &ports, from, mac, now: shared.now() };
        let forwarder = &mut self.forwarder;
        for run in self.coalescer.runs(packets) {
            forwarder.run(&batch, run);
            if forwarder.copies.is_full() {
                forwarder.copies.flush(shared, &ports);
            }
        }
        forwarder.copies.flush(shared, &ports);
        groups.lock().add(&table, forwarder.groups.drain(..));
        from.forwarded.add(std::mem::take(&mut forwarder.forwarded));
    }
}

impl Forwarder {
    #[inline]
    fn run<'a, 'p: 'a>(
        &mut self,
        batch: &Batch<'_>,
        mut run: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) {
        let Some(first) = run.clone().next() else { return };
        let (header, hop) = (&first.header, batch.hop(first));
        let decision = decide(batch.table, batch.from.arrival, header);
        if let Some(sighting) = Sighting::of(batch.table, batch.from.arrival, header, &decision)
            && self.spotter.offer(&batch.shared.sightings, batch.now, sighting)
        {
            (batch.shared.wake)();
        }
        if matches!(&decision, Decision::Replicate(outputs) if outputs.is_cut_by_threshold()) {
            batch.notice(DropReason::TtlThreshold, first);
        }
        let (mut total, mut forwarded) = (Amount::default(), Amount::default());
        if let Decision::Drop(reason) = decision {
            run.by_ref().for_each(|packet| total += packet.amount());
            batch.drop(reason, first, total);
        }
        // A packet that has looped ends a stretch, whose IP IDs would otherwise have a gap.
        while let Some(start) = run.clone().next() {
            let (stretch, mut count, mut amount) = (run.clone(), 0, Amount::default());
            for packet in run.by_ref() {
                total += packet.amount();
                if !self.admit(batch.now, hop, packet, start.id().wrapping_add(count)) {
                    batch.drop(DropReason::Looped, first, packet.amount());
                    break;
                }
                count += 1;
                amount += packet.amount();
            }
            if count != 0 {
                let rest = stretch.take(count.into()).skip(1);
                forwarded += self.send(batch, decision.clone(), start, rest, amount);
            }
        }
        self.forwarded += forwarded;
        let Amount { packets, bytes } = forwarded;
        let counts = GroupCounts { packets, bytes, dropped: total.packets - packets };
        let Header { source, group, .. } = *header;
        let channel = batch.table.is_ssm(group).then_some(Channel { source, group });
        self.groups.push((channel.map_or(TreeKey::Group(group), TreeKey::Channel), counts));
    }

    /// Asks the guard about a packet that would leave with `next_id`. A GSO frame passes whole if
    /// any of its datagrams is new.
    #[inline]
    fn admit(&mut self, now: Time, hop: PreviousHop, packet: &Packet<'_>, next_id: u16) -> bool {
        let mut admit = |identity| self.guard.admit_packet(now, hop, &packet.header, identity);
        if packet.offload.segments == Segments::One {
            let content = identity::content(packet.bytes);
            return admit(Identity { content, id: packet.id(), next_id });
        }
        let datagrams = identity::datagrams(packet);
        datagrams.filter(|&(id, content)| admit(Identity { content, id, next_id: id })).count() != 0
    }

    /// Queues a run of this `amount`, and returns how much of it was given to any output.
    #[inline]
    fn send<'a, 'p: 'a>(
        &mut self,
        batch: &Batch<'_>,
        decision: Decision<'_>,
        first: &Packet<'_>,
        rest: impl Iterator<Item = &'a Packet<'p>>,
        amount: Amount,
    ) -> Amount {
        let header = &first.header;
        let (reason, lost) = match decision {
            Decision::Drop(reason) => (reason, amount),
            Decision::Encapsulate(core) => {
                self.copies.encapsulate(first, rest, core);
                return amount;
            }
            Decision::Replicate(outputs) => {
                let ports = outputs.filter_map(|id| Some((id, batch.ports.get(id)?)));
                // The pieces that we cut are what would come back.
                let remember = |piece: &[u8]| {
                    let (id, content) = (ip::word(piece, ip::ID), identity::content(piece));
                    let identity = Identity { content, id, next_id: id };
                    self.guard.admit_packet(batch.now, batch.hop(first), header, identity);
                };
                match self.copies.replicate(batch.shared, first, rest, ports, remember) {
                    None => (DropReason::InterfaceDown, amount),
                    Some(too_big) => {
                        if too_big.somewhere {
                            batch.notice(DropReason::TooBig, first);
                        }
                        (DropReason::TooBig, too_big.everywhere)
                    }
                }
            }
        };
        batch.drop(reason, first, lost);
        amount - lost
    }
}
