//! A shard's pipeline for one batch: gather runs, decide, check for loops, queue copies, count.
//!
//! A *run* is a sequence of datagrams of one flow that can leave as one GSO frame (`coalesce.rs`).

mod mesh;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use self::mesh::Sequencers;
use super::coalesce::Coalescer;
use super::copies::Copies;
use super::counters::{Counters, FamilyCounters, FlowCounts, GroupCounts};
use super::frames::Edit;
use super::ingress::Ingress;
use super::loop_guard::{self, Admitted};
use super::relay::Reflector;
use super::sampler::UpcallSampler;
use super::shared::Shared;
use super::watch::FlowWatcher;
use super::{relay, source_nat, too_big};
use crate::dataplane::packet::{Amount, Datagram, Packet, ip};
use crate::forward::flows::Flows;
use crate::forward::{
    Arrival, Decision, DropReason, Header, LoopGuard, Registration, Upcall, decide, decide_carried,
    decide_unwrapped,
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
    upcalls: Box<UpcallSampler>,
    copies: Copies,
    reflector: Reflector,
    flows: FlowWatcher,
    sequencers: Dual<Sequencers>,
    /// What the batch has added to its port's counters.
    forwarded: Amount,
    groups: Dual<PendingCounts>,
}

/// What a batch has added to its groups' counters.
struct PendingCounts;

impl PerFamily for PendingCounts {
    type Of<A: Family> = Vec<FlowCounts<A>>;
}

impl Pipeline {
    pub fn new(shard: usize, flows: Arc<Mutex<Flows>>) -> Self {
        let forwarder = Forwarder {
            guard: LoopGuard::new(GUARDED_FLOWS),
            upcalls: Box::default(),
            copies: Copies::new(shard),
            reflector: Reflector::default(),
            flows: FlowWatcher::new(flows),
            sequencers: Dual::default(),
            forwarded: Amount::default(),
            groups: Dual::default(),
        };
        Self { coalescer: Coalescer::default(), forwarder }
    }

    /// Forwards `packets`, which all arrived at `from`.
    pub fn forward(
        &mut self,
        shared: &Shared,
        from: &Counters,
        packets: &[Packet<'_>],
        groups: &Mutex<Dual<FamilyCounters>>,
    ) {
        for family in packets.chunk_by(|a, b| a.is_v6 == b.is_v6) {
            match family[0].is_v6 {
                true => self.forward_family::<Ipv6Addr>(shared, from, family, groups),
                false => self.forward_family::<Ipv4Addr>(shared, from, family, groups),
            }
        }
    }

    /// When to call [`release`](Self::release).
    #[inline]
    pub fn deadline(&self) -> Time {
        let sequencers = &self.forwarder.sequencers;
        Ipv4Addr::half(sequencers).deadline().min(Ipv6Addr::half(sequencers).deadline())
    }

    /// Forwards the mesh's datagrams that have waited for too long.
    pub fn release(&mut self, shared: &Shared, groups: &Mutex<Dual<FamilyCounters>>) {
        self.forwarder.release::<Ipv4Addr>(shared, groups);
        self.forwarder.release::<Ipv6Addr>(shared, groups);
    }

    fn forward_family<A: Family>(
        &mut self,
        shared: &Shared,
        from: &Counters,
        packets: &[Packet<'_>],
        groups: &Mutex<Dual<FamilyCounters>>,
    ) {
        let (table, ports) = (A::half(&shared.tables).load(), shared.ports.load());
        let mac = from.arrival.interface().and_then(|id| ports.get(id)?.writer.mac());
        let now = shared.now();
        let ingress = Ingress { shared, table: &table, ports: &ports, from, mac, now };
        let forwarder = &mut self.forwarder;
        forwarder.copies.start(now);
        for run in self.coalescer.gather(packets, ports.has_offloads) {
            forwarder.forward_run(&ingress, run);
            if forwarder.copies.is_full() {
                forwarder.copies.flush(shared, &ports);
            }
        }
        forwarder.finish(&ingress, groups);
    }
}

impl Forwarder {
    /// Sends what a batch has queued, and adds its counts.
    #[inline]
    fn finish<A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        groups: &Mutex<Dual<FamilyCounters>>,
    ) {
        self.copies.flush(ingress.shared, ingress.ports);
        A::half_mut(&mut groups.lock()).add(ingress.table, A::half_mut(&mut self.groups).drain(..));
        ingress.from.forwarded.add(std::mem::take(&mut self.forwarded));
    }

    /// Samples a flow for the control thread.
    #[inline]
    fn report<A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        upcalls: impl Iterator<Item = Upcall<A>>,
    ) {
        for upcall in upcalls.filter_map(Upcall::only) {
            if self.upcalls.offer(&ingress.shared.upcalls, ingress.now, upcall, upcall) {
                (ingress.shared.wake)();
            }
        }
    }

    #[inline]
    fn forward_run<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        run: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) {
        let Some(first) = run.clone().next() else { return };
        let header = &ingress.header(first);
        if let Some(from) = ingress.from.arrival.interface().zip(first.label) {
            return self.take_labeled(ingress, from, header, run);
        }
        if let Some(id) = ingress.from.arrival.interface().filter(|_| header.group.is_carrier()) {
            return run.for_each(|packet| self.take_carried(ingress, id, packet));
        }
        let decision = match ingress.from.arrival {
            Arrival::Encapsulated => decide_unwrapped(ingress.table, first.wrapped_by, header),
            native => decide(ingress.table, native, header),
        };
        self.report(
            ingress,
            Upcall::for_packet(ingress.table, ingress.from.arrival, header, &decision),
        );
        if matches!(decision, Decision::Drop(DropReason::NoMembers))
            && ingress.table.has_moved(header.group)
        {
            // This keeps the flow announced, for members that join later.
            self.number(ingress, header, Amount::default());
        }
        decision.cut().inspect(|reason| ingress.sample(*reason, first));
        if matches!(decision, Decision::Drop(DropReason::LinkLocal))
            && ingress.from.arrival == Arrival::Encapsulated
            && ip::is_probe(first.bytes)
        {
            return ingress.from.control_received.add(1);
        }
        self.apply(ingress, header, decision, run);
    }

    /// Reassembles and unwraps a packet to a carrier group, and forwards the relayed packet inside.
    #[cold]
    fn take_carried<A: Family>(&mut self, ingress: &Ingress<'_, A>, id: IfId, packet: &Packet<'_>) {
        if ip::protocol(packet.bytes) != ip::wrapper(A::IS_V6) {
            // Routers always wrap what they send to a carrier group, so this is from a host.
            return ingress.drop(DropReason::Boundary, packet, packet.amount());
        }
        let whole =
            self.reflector.reassembly.complete(packet.bytes, ingress.table.reassembly_limit());
        let losses = Amount { packets: self.reflector.reassembly.take_losses(), bytes: 0 };
        ingress.drop(DropReason::Incomplete, packet, losses);
        let inner =
            whole.as_deref().and_then(|whole| ip::validate(&whole[ip::header_length(whole)..]));
        if let Some(answer) =
            inner.filter(|inner| !ip::destination(inner).is_multicast() && !ip::is_fragment(inner))
        {
            let router = Some(packet.header().source);
            return relay::return_answer(ingress, (id, router), &Datagram::received(answer));
        }
        match whole.as_deref().map(|whole| relay::unwrap(whole, packet.sender)) {
            None => {}
            Some(Err(reason)) => ingress.drop(reason, packet, packet.amount()),
            Some(Ok((inner, header))) => {
                let decision = decide_carried(ingress.table, (id, packet.header().source), &header);
                self.apply(ingress, &header, decision, [&inner].into_iter());
            }
        }
    }

    /// Carries out the decision on a run, and counts the run.
    #[inline]
    fn apply<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        header: &Header<A>,
        decision: Decision<'_, A>,
        mut run: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) {
        let Some(first) = run.clone().next() else { return };
        let (now, hop) = (ingress.now, ingress.hop(first));
        let (mut total, mut forwarded) = (Amount::default(), Amount::default());
        if let Decision::Drop(reason) = decision {
            self.flows.watch(ingress, &decision, first, run.clone());
            run.by_ref().for_each(|packet| total += packet.amount());
            ingress.drop(reason, first, total);
        }
        // A looped packet splits the run into stretches, since a GSO frame has consecutive IP IDs.
        while let Some(start) = run.clone().next() {
            let (stretch, mut count, mut amount) = (run.clone(), 0, Amount::default());
            for packet in run.by_ref() {
                total += packet.amount();
                let next_id = ip::nth_id(start.bytes, count);
                match loop_guard::admit(&mut self.guard, now, hop, header, packet, next_id) {
                    Admitted::All => {
                        count += 1;
                        amount += packet.amount();
                    }
                    Admitted::Only(new) => {
                        forwarded += self.send_parts(ingress, &decision, packet, new);
                        break;
                    }
                }
            }
            if count != 0 {
                forwarded += self.send(ingress, &decision, start, stretch.take(count), amount);
            }
        }
        let group =
            if let Decision::Relay(_) = decision { header.group.carrier() } else { header.group };
        self.count(ingress, (&Header { group, ..*header }, first), forwarded, total);
    }

    /// Counts a run, of whose `total` this much was `forwarded`.
    #[inline]
    fn count<A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        (header, first): (&Header<A>, &Packet<'_>),
        forwarded: Amount,
        total: Amount,
    ) {
        self.forwarded += forwarded;
        let (Amount { packets, bytes }, source) = (forwarded, header.source);
        let counts = GroupCounts { packets, bytes, dropped: total.packets - packets };
        let tree = ingress.table.tree_of(source, header.group);
        let origin = first.label.map(|label| label.origin()).or_else(|| ingress.table.mesh()?.id);
        let origin = origin.map(|origin| origin.address());
        A::half_mut(&mut self.groups).push(FlowCounts { tree, source, origin, counts });
    }

    /// Queues the `new` datagrams of a GSO frame and drops the others. Returns what was queued.
    #[cold]
    fn send_parts<A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        decision: &Decision<'_, A>,
        packet: &Packet<'_>,
        new: Vec<Range<usize>>,
    ) -> Amount {
        let (mut buffer, mut looped, mut queued) = (Vec::new(), packet.amount(), Amount::default());
        for datagrams in new {
            let part = &packet.part(datagrams, &mut buffer);
            looped = looped - part.amount();
            queued += self.send(ingress, decision, part, [part].into_iter(), part.amount());
        }
        ingress.drop(DropReason::Looped, packet, looped);
        queued
    }

    /// Queues a run of this `amount` that begins with `first`. Returns how much of it some output
    /// took, and counts the rest as dropped.
    #[inline]
    fn send<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        decision: &Decision<'_, A>,
        first: &Packet<'_>,
        run: impl Iterator<Item = &'a Packet<'p>> + Clone,
        amount: Amount,
    ) -> Amount {
        self.flows.watch(ingress, decision, first, run.clone());
        let header = &ingress.header(first);
        let ttl = (header.ttl != ip::ttl(first.bytes)).then(|| header.ttl - 1);
        let edit = Edit { ttl, ..Edit::default() };
        let too_big = match decision {
            Decision::Drop(reason) => {
                ingress.drop(*reason, first, amount);
                return Amount::default();
            }
            Decision::Relay(relay) => {
                return self.reflector.forward(ingress, &mut self.copies, *relay, run);
            }
            Decision::Encapsulate(core) => {
                let arrival = ingress.from.arrival.interface();
                let source = ingress.table.nat_source_towards(*core, arrival, header.source);
                let edit = Edit { source: source.map(A::ip), ..edit };
                self.copies.encapsulate((first, edit), run.skip(1), core.0.ip());
                return amount;
            }
            Decision::Replicate(outputs) => {
                let outputs = (outputs.clone(), outputs.registration());
                self.replicate(ingress, header, outputs, (first, edit), run.skip(1))
            }
            Decision::Mesh(spread) => {
                self.spread(ingress, header, spread, (first, edit, amount), run.skip(1))
            }
        };
        let (reason, lost) =
            too_big.map_or((DropReason::InterfaceDown, amount), |lost| (DropReason::TooBig, lost));
        ingress.drop(reason, first, lost);
        amount - lost
    }

    /// Queues a run for `outputs`, and for their RP if they have one. Returns how much of the run
    /// was too big for every port, or `None` if there was neither a port nor an RP.
    #[inline]
    fn replicate<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        header: &Header<A>,
        (outputs, registration): (impl Iterator<Item = IfId> + Clone, Option<Registration<A>>),
        (first, edit): (&Packet<'_>, Edit),
        rest: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) -> Option<Amount> {
        let copies = &mut self.copies;
        if let Some(to) = registration {
            copies.registers.queue(&mut copies.outgoing.frames, (first, edit), rest.clone(), to);
        }
        let record = |fragment: &[u8]| {
            let identity = loop_guard::fragment_identity(fragment);
            self.guard.admit_packet(ingress.now, ingress.hop(first), header, identity);
        };
        let run = (first, edit, header.source);
        let Some(drops) = source_nat::replicate(ingress, copies, run, rest, outputs, record) else {
            return registration.map(|_| Amount::default());
        };
        drops.least_mtu.inspect(|mtu| too_big::report(ingress, first, *mtu));
        Some(drops.everywhere)
    }
}
