//! Hands a shard's packets to its table of flows.

use std::sync::Arc;

use parking_lot::Mutex;

use super::ingress::Ingress;
use crate::dataplane::packet::{Packet, Segments, ip};
use crate::forward::flows::{Fate, FlowKey, Flows, Passage};
use crate::forward::{Decision, DropReason, Header};
use crate::types::Family;

pub struct FlowWatcher {
    /// It has a lock of its own, so that a reader never waits for a shard that is sending.
    flows: Arc<Mutex<Flows>>,
    /// The flow of the last first fragment. The later ones carry no port.
    fragmented: Option<FlowKey>,
}

impl FlowWatcher {
    pub fn new(flows: Arc<Mutex<Flows>>) -> Self {
        Self { flows, fragmented: None }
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
        let is_whole = !ip::is_fragment(first.bytes);
        let is_later = !is_whole && ip::piece(first.bytes).offset != 0;
        let udp = first
            .bytes
            .get(start..start + ip::UDP_HEADER)
            .filter(|_| !is_later && ip::protocol(first.bytes) == ip::UDP);
        key.port = udp.map(|udp| ip::word(udp, 2));
        if is_later {
            let Some(head) = self.fragmented.filter(|head| FlowKey { port: None, ..*head } == key)
            else {
                return;
            };
            key = head;
        } else if !is_whole {
            self.fragmented = Some(key);
        }
        let passage = Passage {
            arrival: ingress.from.arrival.interface(),
            fate,
            joins: ingress.table.joins(group),
        };
        let mut flows = self.flows.lock();
        let Some(flow) = flows.enter(ingress.now, key, passage) else { return };
        for packet in run {
            if let Some((udp, payload)) = udp.zip(packet.bytes.get(start + ip::UDP_HEADER..)) {
                let size = if let Segments::Udp(size) = packet.offload.segments {
                    size.into()
                } else {
                    usize::MAX
                };
                payload
                    .chunks(size)
                    .for_each(|payload| flow.inspect(ip::word(udp, 0), payload, is_whole));
            }
            let amount = packet.amount();
            flow.add(if is_later { 0 } else { amount.packets }, amount.bytes);
        }
    }
}
