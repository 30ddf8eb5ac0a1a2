//! IP-in-IP on its way from a non-member's DR to a core, which this router passes on in place of
//! its kernel.

use std::io;
use std::net::IpAddr;

use super::frames::send_own;
use super::output::NextHop;
use super::ports::{Ports, send_all};
use super::shared::Shared;
use super::stall;
use crate::dataplane::packet::{Amount, Checksum, Frame, Packet, Received, ip};
use crate::forward::{Arrival, Decision, DropReason, Header, Table, Wrapper, decide, outer_ttl};
use crate::sys::io::Departure;
use crate::types::{Core, Family, Group, IfId, is_mesh, is_routable};
use crate::wire::ipip::Outer;
use crate::wire::ipv6;

/// The kernel does not fragment a packet whose header we supply, so these sizes are tried in turn.
const LIKELY_MTUS: [usize; 4] = [u16::MAX as usize, 1500, 1280, 576];

/// Routes a valid and whole packet one hop further.
pub fn pass_on<A: Family>(
    shared: &Shared,
    table: &Table<A>,
    wrapper: Wrapper<A>,
    packet: &[u8],
) -> Result<(), DropReason> {
    let (ends @ [_, core], inner) =
        (ip::ends_of::<A>(packet), &packet[ip::header_length(packet)..]);
    let inner = Packet::parse(&Received::unwrapped(inner, None))?;
    if !ends.into_iter().all(is_routable) || inner.is_v6 != A::IS_V6 {
        return Err(DropReason::Malformed);
    }
    let (header, core) = (inner.header(), Core(core));
    let route = shared.ports.load().route(core.0.ip()).map(|route| route.interface);
    let data = (!ip::is_test(inner.bytes)).then_some(&header);
    wrapper.refusal_in_transit(table, (core, route), data).map_or(Ok(()), Err)?;
    // Where the wrapper's TTL starts afresh, that of the datagram ends a loop.
    let is_renewed = ip::ttl(packet) <= 1;
    if ip::ttl(packet) == 2 || is_renewed && header.ttl <= 1 {
        return Err(DropReason::Looped);
    }
    let ttl = outer_ttl(table, core, Some(ip::ttl(packet)));
    let (tos, mut outer) = (ip::outer_tos(inner.bytes), Vec::with_capacity(packet.len() + 8));
    // Its ID stays, so that a later router takes no two packets' fragments for one's.
    let id = Some(ip::nth_id(packet, 0)).filter(|id| *id != 0).unwrap_or(0x8000);
    Outer { ends, tos, ttl, id, is_alerted: true }
        .wrap(inner.bytes, &mut outer)
        .ok_or(DropReason::TooBig)?;
    let (tally, start) = (&shared.tunnel, outer.len() - inner.bytes.len());
    if is_renewed {
        ip::age(&mut outer[start..]);
        ip::seal(&mut outer[start..]);
    }
    if data.is_none() {
        tally.control_received.add(1);
        send_test(shared, &outer);
        return Ok(());
    }
    if let Some(source) = table.nat_source_towards(core, wrapper.arrival, header.source) {
        let is_partial = matches!(inner.offload.checksum, Checksum::Partial { .. });
        ip::set_end(&mut outer[start..], 0, source.ip(), is_partial);
        ip::seal(&mut outer[start..]);
    }
    if stall::is_stale() {
        return Err(DropReason::Stale);
    }
    let frame = Frame { packet: &outer, offload: Default::default() };
    tally.forwarded.add(Amount::of(frame.packet, frame.offload));
    send_all(tally, &[frame], |_| send(shared, &outer).map(|()| 1));
    Ok(())
}

/// Sends the IP-in-IP with which a router tests the way to a core, and counts it as control.
pub fn send_test(shared: &Shared, packet: &[u8]) {
    match send(shared, packet) {
        Ok(()) => shared.tunnel.control_sent.add(1),
        Err(_) => shared.tunnel.control_unsent.add(1),
    }
}

/// How new IP-in-IP leaves for `core`. Its device is the one whose settings it has been held to: of
/// several routes, the kernel might pick another.
pub fn departure(shared: &Shared, ports: &Ports, core: IpAddr) -> Departure {
    fn of<A: Family>(shared: &Shared, core: Core<A>) -> (Option<IfId>, u8) {
        let table = A::half(&shared.tables).load();
        (table.exits().get(&core).copied(), outer_ttl(&table, core, None))
    }
    let (exit, ttl) = match core {
        IpAddr::V4(core) => of(shared, Core(core)),
        IpAddr::V6(core) => of(shared, Core(core)),
    };
    let device = ports.devices.iter().find(|(_, id)| Some(**id) == exit).map(|(index, _)| *index);
    Departure { device, ttl }
}

/// Sends a packet that this router has wrapped by the routes, in fragments if need be.
pub fn send(shared: &Shared, packet: &[u8]) -> io::Result<()> {
    let (ports, core) = (shared.ports.load(), ip::destination(packet));
    // No router on the way would cut IPv6, so it is cut here to what all carry.
    let fit = |mtu: usize| if core.is_ipv6() { ipv6::LEAST_MTU } else { mtu };
    if let Some(route) = ports.route(core) {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let (to, mtu) = (NextHop::Address(route.via.unwrap_or(core)), port.traits().mtu as usize);
        let mtu = if port.writer.carries_any_size() { mtu } else { fit(mtu) };
        return send_own(packet, mtu, |piece| port.writer.send(to, piece));
    }
    if is_mesh(core) {
        return Err(io::ErrorKind::NetworkUnreachable.into());
    }
    let device = departure(shared, &ports, core).device;
    let too_big = |error: &io::Error| error.raw_os_error() == Some(libc::EMSGSIZE);
    let attempt = |mtu| send_own(packet, fit(mtu), |piece| shared.routed.send(core, device, piece));
    let mut attempts = LIKELY_MTUS.into_iter().map(attempt);
    let outcome = attempts.find(|outcome| !outcome.as_ref().is_err_and(too_big));
    outcome.unwrap_or_else(|| Err(io::Error::from_raw_os_error(libc::EMSGSIZE)))
}

/// Whether a packet that looks like a tunnel's is a non-member's data after all. They are alike if
/// the core's address is the tunnel's end. The port drops it, since the tunnel is not on the tree.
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
