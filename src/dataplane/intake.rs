//! Where every port hands in what it has received: classification, validation and the way to the
//! shards.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::control::ControlPacket;
use super::counters::Tally;
use super::ip;
use super::link::Received;
use super::offload::Offload;
use super::packet::{Amount, Packet, recycle};
use super::shared::Shared;
use crate::forward::DropReason;
use crate::types::{Group, IfId, is_unicast};

/// A batch this long shows that the RX thread is not keeping up alone.
const BACKLOG: usize = 32;

/// Stands in a notice for a group that could not be read.
const NO_GROUP: Group = Group::new(Ipv4Addr::new(224, 0, 0, 0)).unwrap();

/// One RX thread's entrance to the data plane.
pub struct Intake {
    shared: Arc<Shared>,
    tally: Arc<Tally>,
    /// Empty between calls; kept for their allocations.
    batch: Vec<Packet<'static>>,
    share: Vec<Packet<'static>>,
}

impl Intake {
    pub(super) fn new(shared: Arc<Shared>, tally: Arc<Tally>) -> Self {
        Self { shared, tally, batch: Vec::new(), share: Vec::new() }
    }

    /// The port, unless this is the entrance of IP-in-IP that the kernel has routed.
    pub(super) fn interface(&self) -> Option<IfId> {
        self.tally.arrival.interface()
    }

    /// Takes packets that arrived on the port. IGMP and CBT go to the control thread, multicast is
    /// forwarded, and other unicast is ignored.
    pub fn accept<'a>(&mut self, packets: impl Iterator<Item = Received<'a>>) {
        let mut batch = recycle(std::mem::take(&mut self.batch));
        let mut any_control = false;
        for received in packets {
            match received.packet.get(..ip::HEADER) {
                Some(header) if matches!(header[ip::PROTOCOL], ip::IGMP | ip::CBT) => {
                    any_control |= self.queue_control(&received);
                }
                Some(header) if !ip::address(header, ip::DESTINATION).is_multicast() => {}
                _ => self.admit(&self.tally, &received, &mut batch),
            }
        }
        if any_control {
            (self.shared.wake)();
        }
        dispatch(&self.shared, &self.tally, &batch, &mut self.share);
        self.batch = recycle(batch);
    }

    /// Takes whole, reassembled IP-in-IP packets that are addressed to this router, each with the
    /// interface that it came by, if that is one of the router's.
    pub fn decapsulate<'a>(&mut self, packets: impl Iterator<Item = (Option<IfId>, &'a [u8])>) {
        let mut batch = recycle(std::mem::take(&mut self.batch));
        let (tally, table) = (&self.shared.tunnel, self.shared.table.load());
        for (port, packet) in packets {
            let outer = ip::validate(packet).filter(|outer| {
                outer[ip::PROTOCOL] == ip::IPIP
                    && !ip::is_fragment(outer)
                    && is_unicast(ip::address(outer, ip::DESTINATION))
            });
            let Some(outer) = outer else {
                self.reject(tally, DropReason::Malformed, packet);
                continue;
            };
            let source = ip::address(outer, ip::SOURCE);
            let [a, b, c, d] = source.octets();
            let (packet, sender) = (&outer[ip::header_length(outer)..], Some([a, b, c, d, 0, 0]));
            let refusal = match table.accepts_encapsulation(source) {
                true => {
                    port.and_then(|id| table.refuses_encapsulated(id, ip::inner_destination(outer)))
                }
                false => Some(DropReason::NotAllowed),
            };
            if let Some(reason) = refusal {
                self.reject(tally, reason, packet);
                continue;
            }
            self.admit(
                tally,
                &Received { packet, sender, offload: Offload::default() },
                &mut batch,
            );
        }
        dispatch(&self.shared, tally, &batch, &mut self.share);
        self.batch = recycle(batch);
    }

    /// Counts data packets that the port lost before it could hand them in.
    pub fn lose(&self, reason: DropReason, packets: u64) {
        if packets != 0 {
            self.tally.dropped[reason as usize].add(Amount { packets, bytes: 0 });
            let unknown = (Ipv4Addr::UNSPECIFIED, NO_GROUP);
            self.shared.notice(&self.tally, self.shared.now(), reason, unknown);
        }
    }

    /// Counts packets that were never meant for the port, and so explain no group's loss.
    pub fn ignore(&self, reason: DropReason, packets: u64) {
        self.tally.dropped[reason as usize].add(Amount { packets, bytes: 0 });
    }

    /// Counts control packets that the port had no room for.
    pub fn lose_control(&self, packets: u64) {
        self.tally.control_overruns.add(packets);
    }

    fn queue_control(&self, received: &Received<'_>) -> bool {
        let Some(interface) = self.interface() else { return false };
        let (sender_mac, packet) = (received.sender, received.packet.to_vec());
        let queued = self.shared.inbox.lock().push(ControlPacket { interface, sender_mac, packet });
        if queued { &self.tally.control_received } else { &self.tally.control_overruns }.add(1);
        queued
    }

    #[inline]
    fn admit<'a>(&self, tally: &Tally, received: &Received<'a>, batch: &mut Vec<Packet<'a>>) {
        match Packet::parse(received) {
            Ok(packet) => batch.push(packet),
            Err(reason) => self.reject(tally, reason, received.packet),
        }
    }

    #[cold]
    fn reject(&self, tally: &Tally, reason: DropReason, packet: &[u8]) {
        tally.dropped[reason as usize].add(Amount { packets: 1, bytes: packet.len() as u64 });
        let header = packet.get(..ip::HEADER).unwrap_or(&[0; ip::HEADER]);
        let group = Group::new(ip::address(header, ip::DESTINATION)).unwrap_or(NO_GROUP);
        self.shared.notice(
            tally,
            self.shared.now(),
            reason,
            (ip::address(header, ip::SOURCE), group),
        );
    }
}

/// Gives each shard its share of `batch`.
fn dispatch(
    shared: &Shared,
    tally: &Arc<Tally>,
    batch: &[Packet<'_>],
    spare: &mut Vec<Packet<'static>>,
) {
    if let [only] = &*shared.shards {
        return only.submit(shared, tally, batch, false);
    }
    let mut share = recycle(std::mem::take(spare));
    for (index, shard) in shared.shards.iter().enumerate() {
        share.clear();
        share.extend(batch.iter().filter(|packet| shared.shard_of(packet.header.group) == index));
        shard.submit(shared, tally, &share, batch.len() >= BACKLOG);
    }
    *spare = recycle(share);
}
