//! What all stages know of a received batch: its port, the time, and snapshots of table and ports.

use super::counters::Counters;
use super::ports::Ports;
use super::shared::Shared;
use crate::dataplane::packet::{Amount, Packet};
use crate::forward::{DropReason, Header, PreviousHop, Table};
use crate::types::{Family, Time};

pub struct Ingress<'a, A: Family> {
    pub shared: &'a Shared,
    pub table: &'a Table<A>,
    pub ports: &'a Ports,
    /// The counters and the MAC of the arrival port.
    pub from: &'a Counters,
    pub mac: Option<[u8; 6]>,
    pub now: Time,
}

impl<A: Family> Ingress<'_, A> {
    #[inline]
    pub fn hop(&self, packet: &Packet<'_>) -> PreviousHop {
        if let Some(label) = packet.label {
            return PreviousHop::of_origin(label.origin());
        }
        let hop = PreviousHop::new(self.from.arrival, packet.sender);
        if self.mac == Some(packet.sender) { hop.with_own_mac() } else { hop }
    }

    #[inline]
    pub fn header(&self, packet: &Packet<'_>) -> Header<A> {
        packet.header().lifted(self.table, self.from.arrival)
    }

    pub fn sample(&self, reason: DropReason, packet: &Packet<'_>) {
        let mac =
            (reason == DropReason::OffTree).then(|| self.mac.map(|_| packet.sender)).flatten();
        let Header { source, group, .. } = packet.header::<A>();
        self.shared.sample(self.from, self.now, reason, (source.ip(), group.any(), mac));
    }

    #[inline]
    pub fn drop(&self, reason: DropReason, packet: &Packet<'_>, amount: Amount) {
        if amount.packets != 0 {
            self.from.dropped[reason as usize].add(amount);
            self.sample(reason, packet);
        }
    }
}
