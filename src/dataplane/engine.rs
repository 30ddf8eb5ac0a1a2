//! Forwards a batch: gather runs, decide, replicate, send, count.

use parking_lot::Mutex;

use super::coalesce::Coalescer;
use super::counters::{GroupCounts, GroupTally, Tally};
use super::outbox::Outbox;
use super::packet::{Amount, Packet};
use super::shared::{Ports, Shared};
use crate::forward::{Decision, DropReason, Header, LoopGuard, PreviousHop, Table, decide};
use crate::types::{Channel, Time, TreeKey};

/// The flows that a shard's loop guard remembers.
const GUARDED_FLOWS: usize = 4096;

/// The state that only the thread running a shard touches.
pub struct Engine {
    coalescer: Coalescer,
    forwarder: Forwarder,
}

struct Forwarder {
    guard: LoopGuard,
    outbox: Outbox,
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
    now: Time,
}

impl Batch<'_> {
    fn notice(&self, reason: DropReason, header: &Header) {
        self.shared.notice(self.from, self.now, reason, (header.source, header.group));
    }

    #[inline]
    fn drop(&self, reason: DropReason, header: &Header, amount: Amount) {
        if amount.packets != 0 {
            self.from.dropped[reason as usize].add(amount);
            self.notice(reason, header);
        }
    }
}

impl Default for Engine {
    fn default() -> Self {
        let forwarder = Forwarder {
            guard: LoopGuard::new(GUARDED_FLOWS),
            outbox: Outbox::default(),
            forwarded: Amount::default(),
            groups: Vec::new(),
        };
        Self { coalescer: Coalescer::default(), forwarder }
    }
}

impl Engine {
    /// Forwards `packets`, which all arrived at `from`.
    pub fn forward(
        &mut self,
        shared: &Shared,
        from: &Tally,
        packets: &[Packet<'_>],
        groups: &Mutex<GroupTally>,
    ) {
        let (table, ports) = (shared.table.load(), shared.ports.load());
        let batch = Batch { shared, table: &table, ports: &ports, from, now: shared.now() };
        let forwarder = &mut self.forwarder;
        for run in self.coalescer.runs(packets) {
            forwarder.run(&batch, run);
            if forwarder.outbox.is_full() {
                forwarder.outbox.flush(shared, &ports);
            }
        }
        forwarder.outbox.flush(shared, &ports);
        groups.lock().add(&table, forwarder.groups.drain(..));
        from.forwarded.add(std::mem::take(&mut forwarder.forwarded));
    }
}

impl Forwarder {
    #[inline]
    fn run<'a, 'p: 'a>(
        &mut self,
        batch: &Batch<'_>,
        run: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) {
        let Some(first) = run.clone().next() else { return };
        let (header, arrival) = (&first.header, batch.from.arrival);
        let decision = decide(batch.table, arrival, header);
        let hop = PreviousHop::new(arrival, first.sender);
        let (mut total, mut looped) = (Amount::default(), Amount::default());
        for packet in run.clone() {
            total += packet.amount();
            if !matches!(decision, Decision::Drop(_))
                && !self.guard.admit(batch.now, hop, header, packet.id())
            {
                looped += packet.amount();
            }
        }
        batch.drop(DropReason::Looped, header, looped);
        // Once the guard has admitted a packet from a hop, it admits those that follow.
        let mut rest = run.skip(looped.packets as usize);
        let mut forwarded = total - looped;
        let lost = match (decision, rest.next()) {
            (_, None) => None,
            (Decision::Drop(reason), _) => Some((reason, forwarded)),
            (Decision::Encapsulate(core), Some(first)) => {
                self.outbox.encapsulate(first, rest, core);
                None
            }
            (Decision::Replicate(outputs), Some(first)) => {
                let ports = outputs.filter_map(|id| Some((id, batch.ports.get(id)?)));
                match self.outbox.replicate(first, rest, ports) {
                    None => Some((DropReason::InterfaceDown, forwarded)),
                    Some(too_big) => {
                        if too_big.somewhere {
                            batch.notice(DropReason::TooBig, header);
                        }
                        Some((DropReason::TooBig, too_big.everywhere))
                    }
                }
            }
        };
        if let Some((reason, amount)) = lost {
            batch.drop(reason, header, amount);
            forwarded = forwarded - amount;
        }
        self.forwarded += forwarded;
        let Amount { packets, bytes } = forwarded;
        let counts = GroupCounts { packets, bytes, dropped: total.packets - packets };
        let Header { source, group, .. } = *header;
        let channel = batch.table.is_ssm(group).then_some(Channel { source, group });
        self.groups.push((channel.map_or(TreeKey::Group(group), TreeKey::Channel), counts));
    }
}
