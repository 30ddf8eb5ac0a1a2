//! Unicast IP-in-IP between a non-member's DR and a core. This router forwards such packets in
//! place of its kernel, so that its filters apply, and routes those that it has built itself.

use std::io;
use std::net::IpAddr;

use super::frames::send_own;
use super::output::NextHop;
use super::ports::{Ports, is_too_big, send_all};
use super::shared::Shared;
use super::stall;
use crate::dataplane::packet::{Amount, Checksum, Frame, Packet, Received, ip};
use crate::forward::{Arrival, Decision, DropReason, Header, Table, Wrapper, decide, outer_ttl};
use crate::sys::io::Egress;
use crate::types::{Core, Family, Group, IfId, is_mesh, is_routable};
use crate::wire::ipip::Outer;
use crate::wire::ipv6;

/// The kernel does not fragment a packet whose header we supply, so these sizes are tried in turn.
const LIKELY_MTUS: [usize; 4] = [u16::MAX as usize, 1500, 1280, 576];

/// Forwards a valid and whole IP-in-IP packet one hop towards its core.
pub fn transit<A: Family>(
    shared: &Shared,
    table: &Table<A>,
    wrapper: Wrapper<A>,
    packet: &[u8],
) -> Result<(), DropReason> {
    let ends @ [_, core] = ip::ends_of::<A>(packet);
    let inner = Packet::parse(&Received::unwrapped(&packet[ip::header_length(packet)..], None))?;
    if !ends.into_iter().all(is_routable) || inner.is_v6 != A::IS_V6 {
        return Err(DropReason::Malformed);
    }
    let (header, core) = (inner.header(), Core(core));
    let route = shared.ports.load().route(core.0.ip()).map(|route| route.interface);
    let data = (!ip::is_probe(inner.bytes)).then_some(&header);
    wrapper.refusal_in_transit(table, (core, route), data).map_or(Ok(()), Err)?;
    // Where the outer TTL starts afresh, the inner TTL is decremented, so that a loop still ends.
    let is_renewed = ip::ttl(packet) <= 1;
    if ip::ttl(packet) == 2 || is_renewed && header.ttl <= 1 {
        return Err(DropReason::Looped);
    }
    let ttl = outer_ttl(table, core, Some(ip::ttl(packet)));
    let (tos, mut outer) = (ip::outer_tos(inner.bytes), Vec::with_capacity(packet.len() + 8));
    // The outer ID is kept, so that a later router does not mix up two packets' fragments.
    let id = Some(ip::nth_id(packet, 0)).filter(|id| *id != 0).unwrap_or(0x8000);
    Outer { ends, tos, ttl, id, is_alerted: true }
        .wrap(inner.bytes, &mut outer)
        .ok_or(DropReason::TooBig)?;
    let (counters, start) = (&shared.ipip_counters, outer.len() - inner.bytes.len());
    if is_renewed {
        ip::decrement_ttl(&mut outer[start..]);
        ip::update_header(&mut outer[start..]);
    }
    if data.is_none() {
        counters.control_received.add(1);
        send_probe(shared, &outer);
        return Ok(());
    }
    if let Some(source) = table.nat_source_towards(core, wrapper.arrival, header.source) {
        let is_partial = matches!(inner.offload.checksum, Checksum::Partial { .. });
        ip::set_address(&mut outer[start..], 0, source.ip(), is_partial);
        ip::update_header(&mut outer[start..]);
    }
    if stall::is_stale() {
        return Err(DropReason::Stale);
    }
    let frame = Frame::finished(&outer);
    counters.forwarded.add(Amount::of(frame.packet, frame.offload));
    send_all(counters, &[frame], |_| send(shared, &outer).map(|()| 1));
    Ok(())
}

/// Sends the IP-in-IP with which a router probes the path to a core, and counts it as control.
pub fn send_probe(shared: &Shared, packet: &[u8]) {
    match send(shared, packet) {
        Ok(()) => shared.ipip_counters.control_sent.add(1),
        Err(_) => shared.ipip_counters.control_unsent.add(1),
    }
}

/// The device and TTL of new IP-in-IP for `core`. The device is the one whose filters were applied:
/// given several routes, the kernel might pick another.
pub fn egress(shared: &Shared, ports: &Ports, core: IpAddr) -> Egress {
    fn of<A: Family>(shared: &Shared, core: Core<A>) -> (Option<IfId>, u8) {
        let table = A::half(&shared.tables).load();
        (table.exits().get(&core).copied(), outer_ttl(&table, core, None))
    }
    let (exit, ttl) = match core {
        IpAddr::V4(core) => of(shared, Core(core)),
        IpAddr::V6(core) => of(shared, Core(core)),
    };
    Egress { device: exit.and_then(|id| ports.device_of(id)), ttl }
}

/// Routes a packet that this router has encapsulated, in fragments if need be.
pub fn send(shared: &Shared, packet: &[u8]) -> io::Result<()> {
    let (ports, core) = (shared.ports.load(), ip::destination(packet));
    // Routers do not fragment IPv6, so it is fragmented here to the least MTU.
    let fit = |mtu: usize| if core.is_ipv6() { ipv6::LEAST_MTU } else { mtu };
    if let Some(route) = ports.route(core) {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let (to, mtu) = (NextHop::Address(route.via.unwrap_or(core)), port.features().mtu as usize);
        let mtu = if port.writer.carries_any_size() { mtu } else { fit(mtu) };
        return send_own(packet, mtu, |piece| port.writer.send(to, piece));
    }
    if is_mesh(core) {
        return Err(io::ErrorKind::NetworkUnreachable.into());
    }
    let device = egress(shared, &ports, core).device;
    let attempt = |mtu| send_own(packet, fit(mtu), |piece| shared.routed.send(core, device, piece));
    let mut attempts = LIKELY_MTUS.into_iter().map(attempt);
    let outcome = attempts.find(|outcome| !outcome.as_ref().is_err_and(is_too_big));
    outcome.unwrap_or_else(|| Err(io::Error::from_raw_os_error(libc::EMSGSIZE)))
}

/// Whether a packet that looks like a tunnel's is really a non-member's data for this core. The two
/// look alike if the core is the tunnel's end. The port drops its copy as off the tree.
pub fn is_for_the_core<A: Family>(table: &Table<A>, tunnel: IfId, outer: &[u8]) -> bool {
    let Some(inner) = outer.get(ip::header_length(outer)..).and_then(ip::validate) else {
        return false;
    };
    let [source, group] = ip::ends(inner).map(A::of);
    let Some((source, group)) = source.zip(group.and_then(Group::new)) else { return false };
    let header = Header { source, group, ttl: ip::ttl(inner) };
    matches!(decide(table, Arrival::Native(tunnel), &header), Decision::Drop(DropReason::OffTree))
        && table.core_of(group) == Some(Core(ip::ends_of(outer)[1]))
        && matches!(decide(table, Arrival::Encapsulated, &header), Decision::Replicate(_))
}
