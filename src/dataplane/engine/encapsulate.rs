//! IP-in-IP between a non-member's DR and the core (RFC 2189 §5, RFC 2003).
//!
//! The outer header never has DF set: a multicast sender cannot be told that a path is narrow.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use super::frames::send_own;
use super::output::{NextHop, PortRoute};
use super::ports::{Ports, send_all};
use super::shared::Shared;
use crate::dataplane::packet::{Frame, ip};
use crate::types::is_mesh;
use crate::wire::ipv6;

const OUTER_TTL: u8 = 64;

/// Sends finished packets to `core`.
pub fn send(shared: &Shared, ports: &Ports, core: IpAddr, frames: &[Frame<'_>]) {
    if let Some(route) = ports.route(core) {
        return send_along(shared, ports, route, core, frames);
    }
    send_all(&shared.tunnel, frames, |frames| {
        // What is for a router of the mesh must never leave in the clear.
        if is_mesh(core) {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        }
        shared
            .ipip
            .send(core, frames.iter().map(|frame| (ip::outer_tos(frame.packet), frame.packet)))
    });
}

/// Appends `inner` with its outer header to `out`.
fn wrap(
    shared: &Shared,
    ends: (IpAddr, IpAddr),
    inner: &[u8],
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let (start, tos) = (out.len(), ip::outer_tos(inner));
    match ends {
        (IpAddr::V4(source), IpAddr::V4(core)) => {
            // A raw socket would replace an ID of zero, in each fragment differently.
            let ids = std::iter::repeat_with(|| shared.outer_id.fetch_add(1, Ordering::Relaxed));
            let [a, b] = ids.take(2).find(|id| *id != 0).unwrap_or(1).to_be_bytes();
            out.extend([0x45, tos, 0, 0, a, b, 0, 0, OUTER_TTL, ip::IPIP, 0, 0]);
            out.extend_from_slice([source.octets(), core.octets()].as_flattened());
            out.extend_from_slice(inner);
            ip::seal(&mut out[start..]);
        }
        (IpAddr::V6(source), IpAddr::V6(core)) => {
            out.extend(ipv6::encode([source, core], tos, OUTER_TTL, ipv6::ENCAPSULATED, inner));
        }
        _ => return Err(io::ErrorKind::NetworkUnreachable.into()),
    }
    Ok(())
}

/// Does the kernel's part, for a route over an attached port.
fn send_along(
    shared: &Shared,
    ports: &Ports,
    route: &PortRoute,
    core: IpAddr,
    frames: &[Frame<'_>],
) {
    let (to, ends) = (NextHop::Address(route.via.unwrap_or(core)), (route.source, core));
    let mut outer =
        Vec::with_capacity(frames.iter().map(|one| ipv6::HEADER + one.packet.len()).sum());
    send_all(&shared.tunnel, frames, |frames| {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        outer.clear();
        if port.writer.carries_any_size() {
            let mut edges = vec![0];
            for frame in frames {
                wrap(shared, ends, frame.packet, &mut outer)?;
                edges.push(outer.len());
            }
            let packets = edges.windows(2).map(|edge| (to, &outer[edge[0]..edge[1]]));
            return port.writer.send_many(&Vec::from_iter(packets));
        }
        wrap(shared, ends, frames[0].packet, &mut outer)?;
        let mtu = if core.is_ipv6() {
            ipv6::LEAST_MTU
        } else {
            port.traits().mtu.min(u16::MAX.into()) as usize
        };
        send_own(&outer, mtu, |piece| port.writer.send(to, piece)).map(|()| 1)
    });
}
