//! Where every port hands in its packets, to be classified, validated and passed to the shards.

use std::borrow::Cow;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use super::control::ControlPacket;
use super::counters::Counters;
use super::frames::send_own;
use super::ingress::Ingress;
use super::shard::Shards;
use super::shared::{Shared, unknown_flow};
use super::{relay, unicast};
use crate::dataplane::packet::{
    Amount, Checksum, Datagram, Offload, Packet, Reassembly, Received, ip, recycle,
};
use crate::forward::{DropReason, Holes, Wrapper};
use crate::sys::io::ANSWER_PORTS;
use crate::sys::loopback;
use crate::types::{Core, Family, Group, IfId, Net, is_unicast};
use crate::wire::ipip;
use crate::wire::mesh::Label;

/// One RX thread's entrance to the data plane.
pub struct Intake {
    shared: Arc<Shared>,
    shards: Arc<Shards>,
    counters: Arc<Counters>,
    reassembly: Reassembly,
    /// Fragments that may be of answers to searches.
    answers: Reassembly,
    /// Empty between calls; kept for their allocations.
    batch: Vec<Packet<'static>>,
    share: Vec<Packet<'static>>,
}

impl Intake {
    pub(super) fn new(shared: Arc<Shared>, shards: Arc<Shards>, counters: Arc<Counters>) -> Self {
        let (reassembly, answers, batch, share) = Default::default();
        Self { shared, shards, counters, reassembly, answers, batch, share }
    }

    /// The port, or `None` in the intake for IP-in-IP from the kernel.
    fn interface(&self) -> Option<IfId> {
        self.counters.arrival.interface()
    }

    /// Takes packets that arrived on the port. IGMP and CBT go to the control thread, multicast is
    /// forwarded, and so is broadcast where it is relayed. Other unicast is ignored.
    pub fn accept<'a>(&mut self, packets: impl Iterator<Item = Received<'a>>) {
        self.accept_framed(packets.map(|received| (ip::is_v6(received.packet), received)));
    }

    /// [`accept`](Self::accept), where each packet's frame says whether it is IPv6.
    pub fn accept_framed<'a>(&mut self, packets: impl Iterator<Item = (bool, Received<'a>)>) {
        let (mut any_control, mut broadcasts) = (false, Vec::new());
        let mut batch = recycle(std::mem::take(&mut self.batch));
        for (is_v6, received) in packets {
            match Some(received.packet).filter(|packet| ip::has_header(packet)) {
                Some(packet) if ip::is_v6(packet) != is_v6 => {
                    self.reject(&self.counters, DropReason::Malformed, packet);
                }
                Some(packet) if ip::is_control(packet) => {
                    any_control |= self.queue_control(&received);
                }
                Some(packet) if !ip::destination(packet).is_multicast() => {
                    broadcasts.extend(self.as_relayed_broadcast(&received));
                }
                Some(packet) if ip::is_discovery(packet) => {}
                _ => match Packet::parse(&received) {
                    Ok(packet) => batch.push(packet),
                    Err(reason) => self.reject(&self.counters, reason, received.packet),
                },
            }
        }
        if any_control {
            (self.shared.wake)();
        }
        for (packet, received) in &broadcasts {
            match Packet::parse(&Received { packet, ..*received }) {
                Ok(packet) => batch.push(packet),
                Err(reason) => self.reject(&self.counters, reason, packet),
            }
        }
        self.shards.dispatch(&self.shared, &self.counters, &batch, &mut self.share);
        self.batch = recycle(batch);
    }

    /// A copy of a UDP broadcast that goes to [`Group::BROADCAST`], if the link relays that.
    #[cold]
    fn as_relayed_broadcast<'a>(&self, received: &Received<'a>) -> Option<(Vec<u8>, Received<'a>)> {
        let (table, group) =
            (Ipv4Addr::half(&self.shared.tables).load(), Group::BROADCAST.address());
        let link =
            table.interface(self.interface()?).filter(|link| link.relay.limits_ports(group))?;
        let packet =
            ip::validate(received.packet).filter(|packet| ip::protocol(packet) == ip::UDP)?;
        let IpAddr::V4(to) = ip::destination(packet) else { return None };
        let is_directed = |subnet: &Net| subnet.prefix_len() < 31 && subnet.last() == to;
        if !to.is_broadcast() && !link.device_subnets.iter().any(is_directed) {
            return None;
        }
        let (mut copy, is_partial) =
            (packet.to_vec(), matches!(received.offload.checksum, Checksum::Partial { .. }));
        ip::set_address(&mut copy, 1, group.into(), is_partial);
        ip::update_header(&mut copy);
        Some((copy, *received))
    }

    /// Takes unicast UDP that may answer a relayed search. `device` is its ifindex, unless it has
    /// come by this intake's own port.
    pub fn take_answer(&mut self, device: Option<u32>, packet: &[u8]) {
        let Some(packet) = ip::validate(packet).filter(|packet| ip::protocol(packet) == ip::UDP)
        else {
            return;
        };
        match ip::is_v6(packet) {
            true => self.take_answer_of::<Ipv6Addr>(device, packet),
            false => self.take_answer_of::<Ipv4Addr>(device, packet),
        };
    }

    fn take_answer_of<A: Family>(&mut self, device: Option<u32>, packet: &[u8]) -> Option<()> {
        let (shared, table) = (&*self.shared, A::half(&self.shared.tables).load());
        let own = Some(ip::ends_of::<A>(packet)[1])
            .filter(|own| table.has_relays() && (own.is_scoped() || table.is_local(*own)))?;
        // Most fragments are of other traffic, so those that stay incomplete are not counted.
        let whole = self.answers.complete(packet, table.reassembly_limit())?;
        let (answer, ports, now) = (Datagram::received(&whole), shared.ports.load(), shared.now());
        let port = answer
            .udp()
            .map(|([_, to], _)| to.port())
            .filter(|port| ANSWER_PORTS.contains(port))?;
        let link = match device {
            None => self.counters.arrival.interface()?,
            // This machine's own programs answer by way of `lo`.
            Some(loopback::INDEX) => {
                let served =
                    table.interfaces().filter(|(_, link)| link.has_programs).map(|(id, _)| id);
                shared.discovery.lock().searches.link_of((own.ip(), port).into(), served)?
            }
            Some(index) => ports.arrival(index)?,
        };
        let from = &ports.get(link)?.counters;
        let ingress = Ingress { shared, table: &table, ports: &ports, from, mac: None, now };
        relay::return_answer(&ingress, (link, None), &answer);
        Some(())
    }

    /// Forgets the searches that have ended.
    pub fn expire_searches(&self) {
        self.shared.discovery.lock().searches.expire(self.shared.now());
    }

    /// Takes the datagrams that a peer of the mesh has sent with labels.
    pub fn accept_labeled<'a>(&mut self, packets: impl Iterator<Item = (Label, Holes, &'a [u8])>) {
        let mut batch = recycle(std::mem::take(&mut self.batch));
        for (label, holes, packet) in packets {
            match Packet::parse(&Received { packet, sender: None, offload: Offload::default() }) {
                Ok(packet) => batch.push(Packet { label: Some(label), holes, ..packet }),
                Err(reason) => self.reject(&self.counters, reason, packet),
            }
        }
        self.shards.dispatch(&self.shared, &self.counters, &batch, &mut self.share);
        self.batch = recycle(batch);
    }

    /// Takes IP-in-IP that the kernel has delivered or intercepted, each with its device's ifindex.
    pub fn take_from_kernel<'a, A: Family>(
        &mut self,
        packets: impl Iterator<Item = (Option<u32>, &'a [u8])>,
    ) {
        let ports = self.shared.ports.load_full();
        let table = A::half(&self.shared.tables).load_full();
        if table.mesh().is_some() {
            // In a mesh, IP-in-IP comes only from peers. This path would bypass the mesh's key.
            return packets
                .filter(|(_, outer)| ip::is_ipip(outer))
                .for_each(|(_, outer)| self.reject_wrapped(DropReason::NotAllowed, outer));
        }
        // Packets to a carrier group are left to the port, though the kernel may deliver them too.
        let unicast = packets.filter(|(_, outer)| ip::is_ipip(outer));
        self.take_ipip_of::<A>(unicast.filter_map(|(device, outer)| {
            let [from, to] = ip::ends(outer);
            match ports.tunnel_between(from, to) {
                None => Some((device.and_then(|index| ports.arrival(index)), outer)),
                Some(tunnel) => {
                    unicast::is_for_the_core(&table, tunnel, outer).then_some((Some(tunnel), outer))
                }
            }
        }));
    }

    /// Takes IP-in-IP that has come by the port, and that the kernel never sees.
    pub fn take_ipip<'a>(&mut self, packets: impl Iterator<Item = &'a [u8]> + Clone) {
        let port = self.interface();
        let packets = packets.map(move |packet| (port, packet));
        self.take_ipip_of::<Ipv4Addr>(packets.clone().filter(|(_, packet)| !ip::is_v6(packet)));
        self.take_ipip_of::<Ipv6Addr>(packets.filter(|(_, packet)| ip::is_v6(packet)));
    }

    /// Decapsulates what is for this router, and forwards the rest. Each packet comes with its
    /// arrival interface, if that is one of the router's.
    fn take_ipip_of<'a, A: Family>(
        &mut self,
        packets: impl Iterator<Item = (Option<IfId>, &'a [u8])>,
    ) {
        let (mut ours, table) = (Vec::new(), A::half(&self.shared.tables).load_full());
        for (arrival, packet) in packets {
            let Some(packet) =
                ip::validate(packet).filter(|packet| is_unicast(ip::destination(packet)))
            else {
                self.reject(&self.shared.ipip_counters, DropReason::Malformed, packet);
                continue;
            };
            let [source, core] = ip::ends_of::<A>(packet);
            let wrapper = Wrapper { source, arrival, is_alerted: ipip::is_alerted::<A>(packet) };
            if let Some(reason) = wrapper.refusal(&table) {
                self.reject_wrapped(reason, packet);
                continue;
            }
            // Only a whole packet shows its group.
            let Some(whole) = self.reassemble(packet) else { continue };
            if table.is_local(core) {
                ours.push((wrapper, whole));
            } else if let Err(reason) = unicast::transit(&self.shared, &table, wrapper, &whole) {
                self.reject_wrapped(reason, &whole);
            }
        }
        let mut batch = recycle(std::mem::take(&mut self.batch));
        for (wrapper, outer) in &ours {
            let mut sender = [0; 6];
            sender[..4].copy_from_slice(&wrapper.source.digest().to_be_bytes());
            let inner = Received::unwrapped(&outer[ip::header_length(outer)..], Some(sender));
            // A packet of the other family would bypass that family's `decapsulate_from`.
            let of_family = |inner: &Packet| inner.is_v6 == A::IS_V6;
            let inner = Packet::parse(&inner)
                .and_then(|inner| Some(inner).filter(of_family).ok_or(DropReason::Malformed));
            let header = inner.as_ref().ok().map(Packet::header);
            match wrapper.refusal_at_core(&table, header.as_ref()).map_or(inner, Err) {
                Ok(inner) => batch.push(Packet { wrapped_by: wrapper.arrival, ..inner }),
                Err(reason) => self.reject_wrapped(reason, outer),
            }
        }
        self.shards.dispatch(&self.shared, &self.shared.ipip_counters, &batch, &mut self.share);
        self.batch = recycle(batch);
    }

    /// Counts a drop of IP-in-IP, and samples the inner flow if that can be read.
    #[cold]
    fn reject_wrapped(&self, reason: DropReason, outer: &[u8]) {
        let first = ip::validate(outer).filter(|outer| ip::piece(outer).offset == 0);
        let inner = first.and_then(|outer| outer.get(ip::header_length(outer)..));
        match inner.unwrap_or(outer) {
            probe if ip::is_probe(probe) => self.shared.ipip_counters.control_received.add(1),
            inner => self.reject(&self.shared.ipip_counters, reason, inner),
        }
    }

    /// The port towards `destination`, if one of the data plane's own routes leads there.
    pub fn port_towards(&self, destination: IpAddr) -> Option<IfId> {
        self.shared.ports.load().route(destination).map(|route| route.interface)
    }

    /// Whether another router is a core with this address, and a route leads there.
    pub fn is_distant_core<A: Family>(&self, address: A) -> bool {
        let table = A::half(&self.shared.tables).load();
        !table.is_local(address) && table.exits().contains_key(&Core(address))
    }

    /// A valid packet itself, or if it is a fragment, the packet that it completes.
    pub fn reassemble<'a>(&mut self, packet: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        if !ip::is_fragment(packet) {
            return Some(packet.into());
        }
        let limit = Ipv4Addr::half(&self.shared.tables).load().reassembly_limit();
        let whole = self.reassembly.add(Instant::now(), packet, limit);
        let losses = self.reassembly.take_losses();
        self.count_dropped(DropReason::Incomplete, losses);
        whole.map(Cow::Owned)
    }

    /// Passes a reply of the port's own to `send`, in fragments that fit the port.
    pub fn answer(&self, packet: &[u8], send: impl FnMut(&[u8]) -> io::Result<()>) {
        let ports = self.shared.ports.load();
        if let Some(port) = self.interface().and_then(|id| ports.get(id)) {
            let _ = send_own(packet, port.features().mtu as usize, send);
        }
    }

    /// Wakes the control thread.
    pub fn wake(&self) {
        (self.shared.wake)();
    }

    /// Counts copies that the port took, and then could not send.
    pub fn count_unsent(&self, packets: u64) {
        if packets != 0 {
            self.counters.count_refused(DropReason::SendFailed, packets);
        }
    }

    /// Counts copies that the port took, and then dropped because its line is full.
    pub fn count_congested(&self, packets: u64) {
        self.counters.unsent[DropReason::Congested as usize].add(packets);
    }

    /// Counts data packets that the port lost before it could hand them in.
    pub fn count_dropped(&self, reason: DropReason, packets: u64) {
        if packets != 0 {
            self.counters.dropped[reason as usize].add(Amount { packets, bytes: 0 });
            self.shared.sample(&self.counters, self.shared.now(), reason, unknown_flow());
        }
    }

    /// Counts packets that were never meant for the port, without a sample: no group lost them.
    pub fn count_stray(&self, reason: DropReason, packets: u64) {
        self.counters.dropped[reason as usize].add(Amount { packets, bytes: 0 });
    }

    /// Counts a control packet as received if it `is_queued`, and otherwise as an overrun.
    pub fn count_control(&self, is_queued: bool) {
        let Counters { control_received, control_overruns, .. } = &*self.counters;
        if is_queued { control_received } else { control_overruns }.add(1);
    }

    /// Counts control packets that the port had no room for.
    pub fn count_overruns(&self, packets: u64) {
        self.counters.control_overruns.add(packets);
    }

    fn queue_control(&self, received: &Received<'_>) -> bool {
        let Some(interface) = self.interface() else { return false };
        let (sender_mac, packet) = (received.sender, received.packet.to_vec());
        let queued = self.shared.inbox.lock().push(ControlPacket { interface, sender_mac, packet });
        self.count_control(queued);
        queued
    }

    #[cold]
    fn reject(&self, counters: &Counters, reason: DropReason, packet: &[u8]) {
        counters.dropped[reason as usize].add(Amount { packets: 1, bytes: packet.len() as u64 });
        let flow = match ip::has_header(packet).then(|| ip::ends(packet)) {
            Some([source, to]) => {
                let fallback =
                    if to.is_ipv6() { Group::<Ipv6Addr>::FIRST.any() } else { unknown_flow().1 };
                (source, Group::new(to).unwrap_or(fallback), None)
            }
            None => unknown_flow(),
        };
        self.shared.sample(counters, self.shared.now(), reason, flow);
    }
}
