//! Where every port hands in what it has received: classification, validation and the way to the
//! shards.

use std::borrow::Cow;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use super::control::ControlPacket;
use super::frames::send_own;
use super::shard::Shards;
use super::shared::{Flow, Shared};
use super::tally::Tally;
use super::unicast;
use crate::dataplane::packet::{Amount, Packet, Reassembly, Received, ip, recycle};
use crate::forward::DropReason;
use crate::types::{Core, Family, Group, IfId, is_unicast};

/// One RX thread's entrance to the data plane.
pub struct Intake {
    shared: Arc<Shared>,
    shards: Arc<Shards>,
    tally: Arc<Tally>,
    reassembly: Reassembly,
    /// Empty between calls; kept for their allocations.
    batch: Vec<Packet<'static>>,
    share: Vec<Packet<'static>>,
}

impl Intake {
    pub(super) fn new(shared: Arc<Shared>, shards: Arc<Shards>, tally: Arc<Tally>) -> Self {
        Self {
            shared,
            shards,
            tally,
            reassembly: Reassembly::default(),
            batch: Vec::new(),
            share: Vec::new(),
        }
    }

    /// The port, unless this is the entrance of IP-in-IP that the kernel has routed.
    fn interface(&self) -> Option<IfId> {
        self.tally.arrival.interface()
    }

    /// Takes packets that arrived on the port. IGMP and CBT go to the control thread, multicast is
    /// forwarded, and other unicast is ignored.
    pub fn accept<'a>(&mut self, packets: impl Iterator<Item = Received<'a>>) {
        self.accept_framed(packets.map(|received| (ip::is_v6(received.packet), received)));
    }

    /// [`accept`](Self::accept), where each packet's frame says whether it is IPv6.
    pub fn accept_framed<'a>(&mut self, packets: impl Iterator<Item = (bool, Received<'a>)>) {
        let mut batch = recycle(std::mem::take(&mut self.batch));
        let mut any_control = false;
        for (is_v6, received) in packets {
            match Some(received.packet).filter(|packet| ip::has_header(packet)) {
                Some(packet) if ip::is_v6(packet) != is_v6 => {
                    self.reject(&self.tally, DropReason::Malformed, packet);
                }
                Some(packet) if ip::is_control(packet) => {
                    any_control |= self.queue_control(&received);
                }
                Some(packet)
                    if !ip::destination(packet).is_multicast() || ip::is_discovery(packet) => {}
                _ => self.admit(&self.tally, &received, &mut batch),
            }
        }
        if any_control {
            (self.shared.wake)();
        }
        self.shards.dispatch(&self.shared, &self.tally, &batch, &mut self.share);
        self.batch = recycle(batch);
    }

    /// Takes whole, reassembled IP-in-IP packets that are addressed to this router, each with the
    /// interface that it came by, if that is one of the router's.
    pub fn decapsulate<'a, A: Family>(
        &mut self,
        packets: impl Iterator<Item = (Option<IfId>, &'a [u8])>,
    ) {
        let mut batch = recycle(std::mem::take(&mut self.batch));
        let (tally, table) = (&self.shared.tunnel, A::half(&self.shared.tables).load());
        for (port, packet) in packets {
            let outer = ip::validate(packet).filter(|outer| {
                ip::is_v6(outer) == A::IS_V6
                    && ip::is_ipip(outer)
                    && !ip::is_fragment(outer)
                    && is_unicast(ip::destination(outer))
            });
            let Some(outer) = outer else {
                self.reject(tally, DropReason::Malformed, packet);
                continue;
            };
            let [source, _] = ip::ends_of::<A>(outer);
            let [a, b, c, d] = source.digest().to_be_bytes();
            let (packet, sender) = (&outer[ip::header_length(outer)..], Some([a, b, c, d, 0, 0]));
            let refusal = match table.accepts_encapsulation(source) {
                // Or one family's `decapsulate_from` would be no bar to the other.
                true if !packet.is_empty() && ip::is_v6(packet) != A::IS_V6 => {
                    Some(DropReason::Malformed)
                }
                true => port.and_then(|id| {
                    table.refuses_encapsulated(id, ip::inner_destination(outer).and_then(A::of))
                }),
                false => Some(DropReason::NotAllowed),
            };
            if let Some(reason) = refusal {
                self.reject(tally, reason, packet);
                continue;
            }
            self.admit(tally, &Received::unwrapped(packet, sender), &mut batch);
        }
        self.shards.dispatch(&self.shared, tally, &batch, &mut self.share);
        self.batch = recycle(batch);
    }

    /// Takes IP-in-IP that the kernel has delivered, each with the index of its device.
    pub fn take_delivered<'a, A: Family>(
        &mut self,
        packets: impl Iterator<Item = (Option<u32>, &'a [u8])>,
    ) {
        let (ports, table) =
            (self.shared.ports.load_full(), A::half(&self.shared.tables).load_full());
        if table.machines().is_some() {
            // In a mesh it comes from peers. Anybody could send it this way, without the key.
            let inner = packets.map(|(_, outer)| {
                ip::validate(outer).map_or(outer, |one| &one[ip::header_length(one)..])
            });
            return inner
                .for_each(|one| self.reject(&self.shared.tunnel, DropReason::NotAllowed, one));
        }
        self.decapsulate::<A>(packets.filter_map(|(device, outer)| {
            match ip::has_header(outer)
                .then(|| ip::ends(outer))
                .and_then(|[from, to]| ports.claimant(from, to))
            {
                None => Some((device.and_then(|index| ports.devices.get(&index).copied()), outer)),
                Some(tunnel) => {
                    unicast::is_for_the_core(&table, tunnel, outer).then_some((Some(tunnel), outer))
                }
            }
        }));
    }

    /// Takes IP-in-IP that the kernel never sees or cannot route. What is for this router is
    /// decapsulated, and the rest passed on.
    pub fn take_ipip<'a>(&mut self, packets: impl Iterator<Item = &'a [u8]> + Clone) {
        self.take_ipip_of::<Ipv4Addr>(packets.clone().filter(|packet| !ip::is_v6(packet)));
        self.take_ipip_of::<Ipv6Addr>(packets.filter(|packet| ip::is_v6(packet)));
    }

    fn take_ipip_of<'a, A: Family>(&mut self, packets: impl Iterator<Item = &'a [u8]>) {
        let (mut ours, table, port) =
            (Vec::new(), A::half(&self.shared.tables).load_full(), self.interface());
        for packet in packets {
            let Some(packet) = ip::validate(packet) else {
                unicast::discard(&self.shared, DropReason::Malformed, packet);
                continue;
            };
            let [_, core] = ip::ends_of::<A>(packet);
            let is_ours = table.is_local(core);
            let mut crossed =
                port.into_iter().chain(if is_ours { None } else { self.way_to(core.ip()) });
            let group = ip::inner_destination(packet).and_then(A::of);
            if let Some(reason) = crossed.find_map(|id| table.refuses_encapsulated(id, group)) {
                unicast::discard(&self.shared, reason, packet);
            } else if is_ours {
                ours.extend(self.reassemble(packet));
            } else {
                unicast::pass_on(&self.shared, packet);
            }
        }
        if !ours.is_empty() {
            self.decapsulate::<A>(ours.iter().map(|packet| (port, &**packet)));
        }
    }

    /// The port that the data plane's own routes lead over, if any leads there.
    pub fn way_to(&self, destination: IpAddr) -> Option<IfId> {
        self.shared.ports.load().route(destination).map(|route| route.interface)
    }

    /// Whether another router is a core with this address, and a route leads there.
    pub fn is_distant_core<A: Family>(&self, address: A) -> bool {
        let table = A::half(&self.shared.tables).load();
        !table.is_local(address) && table.exits().contains_key(&Core(address))
    }

    /// The whole of which a valid packet is a part, once all of it has come.
    pub fn reassemble<'a>(&mut self, packet: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        if !ip::is_fragment(packet) {
            return Some(packet.into());
        }
        let limit = Ipv4Addr::half(&self.shared.tables).load().reassembly_limit();
        let whole = self.reassembly.add(Instant::now(), packet, limit);
        let losses = self.reassembly.take_losses();
        self.lose(DropReason::Incomplete, losses);
        whole.map(Cow::Owned)
    }

    /// Gives `send` an answer of the port's own, in fragments that fit the port.
    pub fn answer(&self, packet: &[u8], send: impl FnMut(&[u8]) -> io::Result<()>) {
        if let Some(port) =
            self.interface().and_then(|id| Some(self.shared.ports.load().get(id)?.traits()))
        {
            let _ = send_own(packet, port.mtu as usize, send);
        }
    }

    /// Wakes the control thread.
    pub fn wake(&self) {
        (self.shared.wake)();
    }

    /// Counts copies that the port took, and then could not send.
    pub fn lose_copies(&self, packets: u64) {
        if packets != 0 {
            self.tally.refuse(DropReason::SendFailed, packets);
        }
    }

    /// Counts data packets that the port lost before it could hand them in.
    pub fn lose(&self, reason: DropReason, packets: u64) {
        if packets != 0 {
            self.tally.dropped[reason as usize].add(Amount { packets, bytes: 0 });

            self.shared.notice(&self.tally, self.shared.now(), reason, unknown_flow());
        }
    }

    /// Counts packets that were never meant for the port, and so explain no group's loss.
    pub fn ignore(&self, reason: DropReason, packets: u64) {
        self.tally.dropped[reason as usize].add(Amount { packets, bytes: 0 });
    }

    /// Counts a control packet, which either `is_queued` or found no room.
    pub fn count_control(&self, is_queued: bool) {
        if is_queued { &self.tally.control_received } else { &self.tally.control_overruns }.add(1);
    }

    /// Counts control packets that the port had no room for.
    pub fn lose_control(&self, packets: u64) {
        self.tally.control_overruns.add(packets);
    }

    fn queue_control(&self, received: &Received<'_>) -> bool {
        let Some(interface) = self.interface() else { return false };
        let (sender_mac, packet) = (received.sender, received.packet.to_vec());
        let queued = self.shared.inbox.lock().push(ControlPacket { interface, sender_mac, packet });
        self.count_control(queued);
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
        let flow = match ip::has_header(packet).then(|| ip::ends(packet)) {
            Some([source, to]) => {
                let none =
                    if to.is_ipv6() { Group::<Ipv6Addr>::FIRST.any() } else { unknown_flow().1 };
                (source, Group::new(to).unwrap_or(none), None)
            }
            None => unknown_flow(),
        };
        self.shared.notice(tally, self.shared.now(), reason, flow);
    }
}

/// Stands for a packet that could not be read.
fn unknown_flow() -> Flow {
    (Ipv4Addr::UNSPECIFIED.into(), <Group>::FIRST.any(), None)
}
