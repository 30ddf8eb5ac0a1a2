//! The pipeline's part in a mesh: it labels what enters, and puts in order what peers send.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Forwarder;
use crate::dataplane::engine::counters::{Counters, FamilyCounters};
use crate::dataplane::engine::frames::Edit;
use crate::dataplane::engine::ingress::Ingress;
use crate::dataplane::engine::shared::Shared;
use crate::dataplane::packet::{Amount, Packet};
use crate::forward::{
    Arrived, Decision, DropReason, Header, Sequencer, Spread, Treatment, Upcall, decide_labeled,
};
use crate::types::{Dual, Family, IfId, PerFamily};
use crate::wire::mesh::{Label, Stage};

/// A datagram that waits for its turn. Its `packet` has no bytes of its own.
pub struct Held {
    from: Arc<Counters>,
    packet: Packet<'static>,
    bytes: Vec<u8>,
}

pub struct Sequencers;

impl PerFamily for Sequencers {
    type Of<A: Family> = Sequencer<A, Held>;
}

impl Forwarder {
    /// Forwards a run with consecutive numbers, which a peer has sent.
    #[inline]
    pub(super) fn take_labeled<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        (link, label): (IfId, Label),
        header: &Header<A>,
        run: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) {
        let Some(first) = run.clone().next() else { return };
        let decision = decide_labeled(ingress.table, (link, label), header);
        self.report(ingress, Upcall::for_labeled(ingress.table, (link, label), header, &decision));
        decision.cut().inspect(|reason| ingress.sample(*reason, first));
        let Decision::Mesh(spread) = &decision else {
            return self.apply(ingress, header, decision, run);
        };
        if !spread.shared.is_empty() {
            let edit = Edit {
                label: label.passed_on(first.holes.are_open()),
                ttl: Some(header.ttl - 1),
                ..Edit::default()
            };
            let peers = spread.shared.iter().copied();
            self.replicate(ingress, header, (peers, None), (first, edit), run.clone().skip(1));
        }
        if spread.outputs.is_empty() && spread.registration.is_none() {
            let mut amount = Amount::default();
            run.for_each(|packet| amount += packet.amount());
            return self.count(ingress, (header, first), amount, amount);
        }
        let copy = Arrived { channel: header.channel(), link, label, holes: first.holes, spread };
        match A::half_mut(&mut self.sequencers).admit(
            ingress.now,
            &copy,
            run.clone().count() as u32,
        ) {
            true => self.apply(ingress, header, decision, run),
            false => run.for_each(|packet| self.reorder(ingress, &copy, packet)),
        }
    }

    /// Takes a datagram that is out of turn, and forwards all whose turn that brings.
    #[cold]
    fn reorder<A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        run: &Arrived<A>,
        packet: &Packet<'_>,
    ) {
        let (Some(label), Some(port)) = (packet.label, ingress.ports.get(run.link)) else {
            return ingress.drop(DropReason::InterfaceDown, packet, packet.amount());
        };
        let hold = || Held {
            from: Arc::clone(&port.counters),
            packet: Packet { bytes: &[], ..*packet },
            bytes: packet.bytes.to_vec(),
        };
        let (mut ready, amount, size) =
            (Vec::new(), packet.amount(), packet.bytes.len() + size_of::<Held>());
        let sequencer = A::half_mut(&mut self.sequencers);
        let is_new = sequencer.offer(
            ingress.now,
            &Arrived { label, holes: packet.holes, ..*run },
            (size, hold),
            &mut ready,
        );
        match (is_new, run.spread.shared.is_empty()) {
            (true, _) => {}
            (false, true) => ingress.drop(DropReason::Duplicate, packet, amount),
            (false, false) => self.forwarded += amount,
        }
        self.forward_held(ingress, ready);
    }

    /// Forwards datagrams whose turn has come, and counts each on the port that it came by.
    fn forward_held<A: Family>(&mut self, ingress: &Ingress<'_, A>, ready: Vec<Held>) {
        let forwarded = std::mem::take(&mut self.forwarded);
        for Held { from, packet, bytes } in &ready {
            let (ingress, packet) = (&Ingress { from, ..*ingress }, Packet { bytes, ..*packet });
            let Some(arrival) = from.arrival.interface().zip(packet.label) else { continue };
            let header = &packet.header();
            let decision = decide_labeled(ingress.table, arrival, header);
            self.apply(ingress, header, decision, [&packet].into_iter());
            from.forwarded.add(std::mem::take(&mut self.forwarded));
            if self.copies.is_full() {
                self.copies.flush(ingress.shared, ingress.ports);
            }
        }
        self.forwarded = forwarded;
    }

    pub(super) fn release<A: Family>(
        &mut self,
        shared: &Shared,
        groups: &Mutex<Dual<FamilyCounters>>,
    ) {
        let (now, mut ready) = (shared.now(), Vec::new());
        A::half_mut(&mut self.sequencers).expire(now, &mut ready);
        let (table, ports) = (A::half(&shared.tables).load(), shared.ports.load());
        let from = &shared.ipip_counters;
        let ingress = Ingress { shared, table: &table, ports: &ports, from, mac: None, now };
        self.copies.start(now);
        self.forward_held(&ingress, ready);
        self.finish(&ingress, groups);
    }

    /// [`replicate`](Self::replicate) with labels. A run that enters the mesh gets its numbers here.
    #[inline]
    pub(super) fn spread<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        header: &Header<A>,
        spread: &Spread<A>,
        (first, edit, amount): (&Packet<'_>, Edit, Amount),
        rest: impl Iterator<Item = &'a Packet<'p>> + Clone,
    ) -> Option<Amount> {
        let number =
            first.label.map_or_else(|| self.number(ingress, header, amount), |label| label.number);
        // What a peer has sent was passed on along the shared tree when it came.
        let shared = if first.label.is_none() { &spread.shared[..] } else { &[] };
        let trees = [
            (&spread.outputs[..], spread.stage, spread.registration),
            (shared, Stage::Shared, None),
        ];
        let used = trees.into_iter().filter(|(links, _, to)| !links.is_empty() || to.is_some());
        let too_big = used.filter_map(|(links, stage, to)| {
            let edit = Edit { label: Some(Label::new(spread.origin, stage, number)), ..edit };
            self.replicate(
                ingress,
                header,
                (links.iter().copied(), to),
                (first, edit),
                rest.clone(),
            )
        });
        too_big.min()
    }

    /// Numbers a run that enters the mesh, or would if anybody wanted it. Returns the first number.
    #[inline]
    pub(super) fn number<A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        header: &Header<A>,
        amount: Amount,
    ) -> u32 {
        let sequencer = A::half_mut(&mut self.sequencers);
        let (number, is_due) =
            sequencer.number(ingress.now, header.channel(), amount.packets as u32);
        if is_due && ingress.table.has_moved(header.group) {
            let (treatment, source, group) =
                (Treatment::Entered, header.source.ip(), header.group.any());
            ingress.shared.upcalls.push(Upcall { treatment, source, group });
        }
        number
    }
}
