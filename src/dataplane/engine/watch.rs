//! Hands a shard's packets to its table of flows.

use std::sync::Arc;

use parking_lot::Mutex;

use super::ingress::Ingress;
use crate::dataplane::packet::{Packet, Segments, ip};
use crate::forward::flows::{Fate, FlowKey, Flows, Part, Passage};
use crate::forward::{Decision, DropReason, Header};
use crate::types::Family;

pub struct FlowWatcher {
    /// It has a lock of its own, so that a reader never waits for a shard that is sending.
    flows: Arc<Mutex<Flows>>,
    /// The flow and source port of the latest first fragments, by their IP ID. Later ones carry no ports.
    fragmented: Box<[Option<(FlowKey, u16)>; 64]>,
}

impl FlowWatcher {
    pub fn new(flows: Arc<Mutex<Flows>>) -> Self {
        Self { flows, fragmented: Box::new([None; _]) }
    }

    /// Counts a run that begins with `first`, unless it is traffic that is not this router's.
    #[inline]
    pub fn watch<'a, 'p: 'a, A: Family>(
        &mut self,
        ingress: &Ingress<'_, A>,
        decision: &Decision<'_, A>,
        first: &Packet<'_>,
        run: impl Iterator<Item = &'a Packet<'p>>,
    ) {
        use DropReason::{Duplicate, LinkLocal, NotDesignated, OffTree, Returned};
        let fate = match decision {
            Decision::Drop(Duplicate | LinkLocal | NotDesignated | OffTree | Returned) => return,
            Decision::Drop(reason) => Fate::Dropped(*reason),
            Decision::Encapsulate(_) => Fate::Wrapped,
            _ => Fate::Forwarded,
        };
        let (Header { source, group, .. }, start) =
            (first.header::<A>(), ip::header_length(first.bytes));
        let mut key = FlowKey { group: group.address().ip(), port: None, source: source.ip() };
        let piece = ip::is_fragment(first.bytes).then(|| ip::piece(first.bytes));
        let is_first = piece.as_ref().is_none_or(|piece| piece.offset == 0);
        let udp = first
            .bytes
            .get(start..start + ip::UDP_HEADER)
            .filter(|_| is_first && ip::protocol(first.bytes) == ip::UDP);
        let mut from_port = udp.map_or(0, |udp| ip::word(udp, 0));
        key.port = udp.map(|udp| ip::word(udp, 2));
        let mut part = Part::WHOLE;
        if let Some(piece) = piece {
            part = Part {
                offset: piece.offset.saturating_sub(ip::UDP_HEADER),
                is_last: piece.is_last,
            };
            let slot = (piece.id ^ source.digest() ^ group.address().digest()) as usize;
            match &mut self.fragmented[slot % 64] {
                slot if is_first => *slot = Some((key, from_port)),
                Some(head) if FlowKey { port: None, ..head.0 } == key => (key, from_port) = *head,
                _ => return,
            }
        }
        let start = if is_first { start + ip::UDP_HEADER } else { start };
        let passage = Passage {
            arrival: ingress.from.arrival.interface(),
            fate,
            joins: ingress.table.joins(group),
        };
        let mut flows = self.flows.lock();
        let Some(flow) = flows.enter(ingress.now, key, passage) else { return };
        for packet in run {
            if let Some(payload) = key.port.and(packet.bytes.get(start..)) {
                let size = if let Segments::Udp(size) = packet.offload.segments {
                    size.into()
                } else {
                    usize::MAX
                };
                payload.chunks(size).for_each(|payload| flow.inspect(from_port, payload, part));
            }
            let amount = packet.amount();
            flow.add(if is_first { amount.packets } else { 0 }, amount.bytes);
        }
    }
}
