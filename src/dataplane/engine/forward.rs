//! Forwards a batch: gather runs, decide, replicate, send, count.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use parking_lot::Mutex;

use super::coalesce::Coalescer;
use super::copies::{Copies, TooBig};
use super::frames::Edit;
use super::ports::Ports;
use super::ration::Rations;
use super::relay::{self, Unwrapper};
use super::shared::Shared;
use super::tally::{Arrived, GroupCounts, GroupTallies, Tally};
use super::upcalls::Spotter;
use crate::dataplane::packet::{Amount, Packet, Segments, identity, ip};
use crate::forward::{
    Arrival, Decision, DropReason, Header, Identity, LoopGuard, PreviousHop, Relay, Table, Upcall,
    decide, decide_carried,
};
use crate::types::{Dual, Family, IfId, PerFamily, Time};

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
    rations: Rations,
    unwrapper: Unwrapper,
    /// What the batch has added to its port's counters.
    forwarded: Amount,
    groups: Dual<Counted>,
}

/// What a batch has added to its groups' counters.
struct Counted;

impl PerFamily for Counted {
    type Of<A: Family> = Vec<Arrived<A>>;
}

/// What the loop guard lets pass of a packet, which may stand for several datagrams.
enum Admitted {
    All,
    /// The datagrams with these numbers, if any. The others have come before.
    Only(Vec<Range<usize>>),
}

/// What holds for a whole batch.
struct Batch<'a, A: Family> {
    shared: &'a Shared,
    table: &'a Table<A>,
    ports: &'a Ports,
    from: &'a Tally,
    /// The MAC of the port that it arrived on.
    mac: Option<[u8; 6]>,
    now: Time,
}

impl<A: Family> Batch<'_, A> {
    #[inline]
    fn hop(&self, packet: &Packet<'_>) -> PreviousHop {
        let hop = PreviousHop::new(self.from.arrival, packet.sender);
        if self.mac == Some(packet.sender) { hop.with_own_mac() } else { hop }
    }

    #[inline]
    fn header(&self, packet: &Packet<'_>) -> Header<A> {
        packet.header().lifted(self.table, self.from.arrival)
    }

    fn sample(&self, reason: DropReason, packet: &Packet<'_>) {
        let mac =
            (reason == DropReason::OffTree).then(|| self.mac.map(|_| packet.sender)).flatten();
        let Header { source, group, .. } = packet.header::<A>();
        self.shared.sample(self.from, self.now, reason, (source.ip(), group.any(), mac));
    }

    #[inline]
    fn drop(&self, reason: DropReason, packet: &Packet<'_>, amount: Amount) {
        if amount.packets != 0 {
            self.from.dropped[reason as usize].add(amount);
            self.sample(reason, packet);
        }
    }
}

impl Pipeline {
    pub fn new(shard: usize) -> Self {
        let forwarder = Forwarder {
            guard: LoopGuard::new(GUARDED_FLOWS),
            spotter: Spotter::default(),
            copies: Copies::new(shard),
            rations: Rations::default(),
            unwrapper: Unwrapper::default(),
            forwarded: Amount::default(),
            groups: Dual::default(),
        };
        Self { coalescer: Coalescer::default(), forwarder }
    }

    /// Forwards `packets`, which all arrived at `from`.
    pub fn forward(
        &mut self,
        shared: &Shared,
        from: &Tally,
        packets: &[Packet<'_>],
        groups: &Mutex<Dual<GroupTallies>>,
    ) {
        for alike in packets.chunk_by(|one, next| one.is_v6 == next.is_v6) {
            match alike[0].is_v6 {
                true => self.forward_family::<Ipv6Addr>(shared, from, alike, groups),
                false => self.forward_family::<Ipv4Addr>(shared, from, alike, groups),
            }
        }
    }

    fn forward_family<A: Family>(
        &mut self,
        shared: &Shared,
        from: &Tally,
        packets: &[Packet<'_>],
        groups: &Mutex<Dual<GroupTallies>>,
    ) {
        let (table, ports) = (A::half(&shared.tables).load(), shared.ports.load());
        let mac = from.arrival.interface().and_then(|id| ports.get(id)?.writer.mac());
        let batch = Batch { shared, table: &table, ports: &ports, from, mac, now: shared.now() };
        let forwarder = &mut self.forwarder;
        forwarder.copies.start(batch.now);
        for run in self.coalescer.sort(packets, ports.has_offloads) {
            forwarder.run(&batch, run);
            if forwarder.copies.is_full() {
                forwarder.copies.flush(shared, &ports);
            }
        }
        forwarder.copies.flush(shared, &ports);
        A::half_mut(&mut groups.lock()).add(&table, A::half_mut(&mut forwarder.groups).drain(..));
        from.forwarded.add(std::mem::take(&mut forwarder.forwarded));
    }
}

impl Forwarder {
    #[inline]
    fn run<'a, 'p: 'a, A: Family>(
        &mut self,
        batch: &Batch<'_, A>,
        run: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) {
        let Some(first) = run.clone().next() else { return };
        let header = &batch.header(first);
        if let Some(id) = batch.from.arrival.interface().filter(|_| header.group.is_carrier()) {
            return run.for_each(|packet| self.take_carried(batch, id, packet));
        }
        let decision = decide(batch.table, batch.from.arrival, header);
        for upcall in Upcall::all(batch.table, batch.from.arrival, header, &decision) {
            if let Some(upcall) = upcall.only()
                && self.spotter.offer(&batch.shared.upcalls, batch.now, upcall)
            {
                (batch.shared.wake)();
            }
        }
        if matches!(&decision, Decision::Replicate(outputs) if outputs.is_cut_by_threshold()) {
            batch.sample(DropReason::TtlThreshold, first);
        }
        if matches!(decision, Decision::Drop(DropReason::LinkLocal))
            && batch.from.arrival == Arrival::Encapsulated
            && ip::is_test(first.bytes)
        {
            return batch.from.control_received.add(1);
        }
        self.follow(batch, header, decision, run);
    }

    /// Takes a packet to a carrier, and forwards the relayed packet that it holds or completes.
    #[cold]
    fn take_carried<A: Family>(&mut self, batch: &Batch<'_, A>, id: IfId, packet: &Packet<'_>) {
        if ip::protocol(packet.bytes) != ip::wrapper(A::IS_V6) {
            // Only a host sends there without a wrapper.
            return batch.drop(DropReason::Boundary, packet, packet.amount());
        }
        let whole = self.unwrapper.complete(packet, batch.table.reassembly_limit());
        batch.drop(DropReason::Incomplete, packet, self.unwrapper.take_losses());
        match whole.as_deref().map(|whole| relay::unwrap(whole, packet.sender)) {
            None => {}
            Some(Err(reason)) => batch.drop(reason, packet, packet.amount()),
            Some(Ok((inner, header))) => {
                let decision = decide_carried(batch.table, (id, packet.header().source), &header);
                self.follow(batch, &header, decision, [&inner].into_iter());
            }
        }
    }

    /// Does with a run what has been decided, and counts it.
    #[inline]
    fn follow<'a, 'p: 'a, A: Family>(
        &mut self,
        batch: &Batch<'_, A>,
        header: &Header<A>,
        decision: Decision<'_, A>,
        mut run: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) {
        let Some(first) = run.clone().next() else { return };
        let (hop, mut total, mut forwarded) =
            (batch.hop(first), Amount::default(), Amount::default());
        if let Decision::Drop(reason) = decision {
            run.by_ref().for_each(|packet| total += packet.amount());
            batch.drop(reason, first, total);
        }
        // A packet that has looped ends a stretch, whose IP IDs would otherwise have a gap.
        while let Some(start) = run.clone().next() {
            let (stretch, mut count, mut amount) = (run.clone(), 0, Amount::default());
            for packet in run.by_ref() {
                total += packet.amount();
                match self.admit(batch.now, hop, header, packet, ip::nth_id(start.bytes, count)) {
                    Admitted::All => {
                        count += 1;
                        amount += packet.amount();
                    }
                    Admitted::Only(new) => {
                        forwarded += self.pass_parts(batch, &decision, packet, new);
                        break;
                    }
                }
            }
            if count != 0 {
                forwarded += self.pass(batch, &decision, start, stretch.take(count), amount);
            }
        }
        self.forwarded += forwarded;
        let Amount { packets, bytes } = forwarded;
        let counts = GroupCounts { packets, bytes, dropped: total.packets - packets };
        let group =
            if let Decision::Relay(_) = decision { header.group.carrier() } else { header.group };
        let tree = batch.table.tree_of(header.source, group);
        A::half_mut(&mut self.groups).push(Arrived { tree, source: header.source, counts });
    }

    /// Asks the guard about a packet that would leave with `next_id`.
    #[inline]
    fn admit<A: Family>(
        &mut self,
        now: Time,
        hop: PreviousHop,
        header: &Header<A>,
        packet: &Packet<'_>,
        next_id: u16,
    ) -> Admitted {
        let mut admit = |identity| self.guard.admit_packet(now, hop, header, identity);
        if packet.offload.segments == Segments::One {
            let content = identity::content(packet.bytes);
            return match admit(Identity { content, id: packet.id(), next_id }) {
                true => Admitted::All,
                false => Admitted::Only(Vec::new()),
            };
        }
        let (mut new, mut start, mut end) = (Vec::new(), 0, 0);
        for (id, content) in identity::datagrams(packet) {
            if !admit(Identity { content, id, next_id: id }) {
                new.extend((start < end).then_some(start..end));
                start = end + 1;
            }
            end += 1;
        }
        if start == 0 {
            return Admitted::All;
        }
        new.extend((start < end).then_some(start..end));
        Admitted::Only(new)
    }

    /// Queues the `new` datagrams of a packet, and drops the others. Returns what went on.
    #[cold]
    fn pass_parts<A: Family>(
        &mut self,
        batch: &Batch<'_, A>,
        decision: &Decision<'_, A>,
        packet: &Packet<'_>,
        new: Vec<Range<usize>>,
    ) -> Amount {
        let (mut buffer, mut old, mut forwarded) = (Vec::new(), packet.amount(), Amount::default());
        for datagrams in new {
            let part = &packet.part(datagrams, &mut buffer);
            old = old - part.amount();
            forwarded += self.pass(batch, decision, part, [part].into_iter(), part.amount());
        }
        batch.drop(DropReason::Looped, packet, old);
        forwarded
    }

    /// Queues a `stretch` of this `amount` that begins with `start`. Returns what went on.
    #[inline]
    fn pass<'a, 'p: 'a, A: Family>(
        &mut self,
        batch: &Batch<'_, A>,
        decision: &Decision<'_, A>,
        start: &Packet<'_>,
        stretch: impl Iterator<Item = &'a Packet<'p>> + Clone,
        amount: Amount,
    ) -> Amount {
        if let Decision::Relay(relay) = decision {
            return self.relay(batch, *relay, stretch);
        }
        let ttl = batch.header(start).ttl;
        let edit = Edit { ttl: (ttl != ip::ttl(start.bytes)).then(|| ttl - 1), ..Edit::default() };
        let (sent, lost) =
            self.send(batch, decision.clone(), (start, edit), stretch.skip(1), amount);
        lost.inspect(|reason| batch.drop(*reason, start, amount - sent));
        sent
    }

    /// Queues packets of a relayed group, and returns how much of them was given to any output.
    #[cold]
    fn relay<'a, 'p: 'a, A: Family>(
        &mut self,
        batch: &Batch<'_, A>,
        relay: Relay<'_, A>,
        packets: impl Iterator<Item = &'a Packet<'p>>,
    ) -> Amount {
        let (from, mut forwarded) =
            (batch.from.arrival.interface().filter(|_| relay.is_entering), Amount::default());
        for packet in packets {
            let (amount, group) = (packet.amount(), ip::destination(packet.bytes));
            if !from.is_none_or(|id| {
                self.rations.take(batch.now, (id, group), amount.packets, batch.table.relay_rate())
            }) {
                batch.drop(DropReason::RelayLimit, packet, amount);
                continue;
            }
            let (sent, is_too_big) =
                relay::queue((batch.shared, batch.ports), &mut self.copies, relay, packet);
            if is_too_big {
                batch.sample(DropReason::TooBig, packet);
            }
            let reason = if is_too_big { DropReason::TooBig } else { DropReason::InterfaceDown };
            batch.drop(reason, packet, amount - sent);
            forwarded += sent;
        }
        forwarded
    }

    /// Queues a run of this `amount`. Returns how much of it was given to any output, and why not the rest.
    #[inline]
    fn send<'a, 'p: 'a, A: Family>(
        &mut self,
        batch: &Batch<'_, A>,
        decision: Decision<'_, A>,
        (first, edit): (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>> + Clone,
        amount: Amount,
    ) -> (Amount, Option<DropReason>) {
        let header = &batch.header(first);
        let (reason, lost) = match decision {
            Decision::Drop(reason) => (reason, amount),
            Decision::Relay(_) => (DropReason::Looped, amount),
            Decision::Encapsulate(core) => {
                let arrival = batch.from.arrival.interface();
                let source =
                    batch.table.nat_source_towards(core, arrival, header.source).map(A::ip);
                self.copies.encapsulate((first, Edit { source, ..edit }), rest, core.0.ip());
                return (amount, None);
            }
            Decision::Replicate(outputs) => {
                let registration = outputs.registration();
                if let Some(to) = registration {
                    self.copies.register((first, edit), rest.clone(), to);
                }
                let ports = outputs.filter_map(|id| Some((id, batch.ports.get(id)?)));
                // The pieces that we cut are what would come back.
                let mut remember = |piece: &[u8]| {
                    let (id, content) = (ip::nth_id(piece, 0), identity::content(piece));
                    let identity = Identity { content, id, next_id: id };
                    self.guard.admit_packet(batch.now, batch.hop(first), header, identity);
                };
                let (table, copies) = (batch.table, &mut self.copies);
                let nat_source = |id| {
                    table.has_source_nat().then(|| table.nat_source(id, header.source)).flatten()
                };
                let plain = ports.clone().filter(|(id, _)| nat_source(*id).is_none());
                let mut outcome = copies.replicate(
                    batch.shared,
                    (first, edit),
                    rest.clone(),
                    plain,
                    &mut remember,
                );
                if table.has_source_nat() {
                    for (port, source) in ports.filter_map(|port| Some((port, nat_source(port.0)?)))
                    {
                        let (edit, ports) =
                            (Edit { source: Some(source.ip()), ..edit }, [port].into_iter());
                        let more = copies.replicate(
                            batch.shared,
                            (first, edit),
                            rest.clone(),
                            ports,
                            &mut remember,
                        );
                        outcome = outcome.into_iter().chain(more).reduce(TooBig::and);
                    }
                }
                match outcome {
                    None if registration.is_some() => return (amount, None),
                    None => (DropReason::InterfaceDown, amount),
                    Some(too_big) => {
                        if let Some(mtu) = too_big.least_mtu {
                            batch.sample(DropReason::TooBig, first);
                            if A::IS_V6 {
                                let Shared { complaints, routed, .. } = batch.shared;
                                complaints.send(batch.now, batch.ports, routed, first.bytes, mtu);
                            }
                        }
                        (DropReason::TooBig, too_big.everywhere)
                    }
                }
            }
        };
        (amount - lost, Some(reason))
    }
}
