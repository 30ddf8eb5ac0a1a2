//! IP-in-IP between a non-member's DR and the core (RFC 2189 §5).

use std::io;
use std::net::IpAddr;

use super::output::{NextHop, PortRoute};
use super::ports::{Ports, send_all};
use super::shared::Shared;
use super::unicast;
use crate::dataplane::packet::{Frame, ip};
use crate::types::{Family, is_mesh};
use crate::wire::ipip::Outer;

/// Sends finished packets to `core`.
pub fn send(shared: &Shared, ports: &Ports, core: IpAddr, frames: &[Frame<'_>]) {
    let egress = unicast::egress(shared, ports, core);
    if let Some(route) = ports.route(core) {
        let ttl = egress.ttl;
        return match core {
            IpAddr::V4(core) => send_along(shared, ports, route, (core, ttl), frames),
            IpAddr::V6(core) => send_along(shared, ports, route, (core, ttl), frames),
        };
    }
    send_all(&shared.ipip_counters, frames, |frames| {
        // Data for a router of the mesh must never leave unencrypted.
        if is_mesh(core) {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        }
        let packets = frames.iter().map(|frame| (ip::outer_tos(frame.packet), frame.packet));
        shared.ipip.send(core, egress, packets)
    });
}

/// Encapsulates in userspace, for a route over an attached port, which the kernel does not know.
fn send_along<A: Family>(
    shared: &Shared,
    ports: &Ports,
    route: &PortRoute,
    (core, ttl): (A, u8),
    frames: &[Frame<'_>],
) {
    let to = NextHop::Address(route.via.unwrap_or(core.ip()));
    let wrap = |inner: &[u8], out: &mut Vec<u8>| {
        let ends = [A::of(route.source).ok_or(io::ErrorKind::NetworkUnreachable)?, core];
        let (tos, id) = (ip::outer_tos(inner), shared.next_outer_id());
        let outer = Outer { ends, tos, ttl, id, is_alerted: true };
        outer.wrap(inner, out).ok_or_else(|| io::Error::from_raw_os_error(libc::EMSGSIZE))
    };
    let mut outer = Vec::with_capacity(frames.iter().map(|frame| 48 + frame.packet.len()).sum());
    send_all(&shared.ipip_counters, frames, |frames| {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        outer.clear();
        wrap(frames[0].packet, &mut outer)?;
        if !port.writer.carries_any_size() {
            return unicast::send(shared, &outer).map(|()| 1);
        }
        let mut offsets = vec![0, outer.len()];
        while let Some(frame) = frames.get(offsets.len() - 1)
            && wrap(frame.packet, &mut outer).is_ok()
        {
            offsets.push(outer.len());
        }
        let packets = offsets.windows(2).map(|ends| (to, &outer[ends[0]..ends[1]]));
        port.writer.send_many(&Vec::from_iter(packets))
    });
}
