//! IP-in-IP between a non-member's DR and the core (RFC 2189 §5, RFC 2003).
//!
//! The outer header never has DF set: a multicast sender cannot be told that a path is narrow.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use super::frames::{Frames, send_own};
use super::output::{NextHop, PortRoute};
use super::ports::{Ports, send_all};
use super::shared::Shared;
use crate::dataplane::packet::{Frame, ip};
use crate::wire::ipv6;

const OUTER_TTL: u8 = 64;

/// Sends finished packets to `core`.
pub fn send(shared: &Shared, ports: &Ports, core: IpAddr, frames: &[Frame<'_>]) {
    if let Some(route) = ports.route(core) {
        return send_along(shared, ports, route, core, frames);
    }
    send_all(&shared.tunnel, frames, |frames| {
        shared
            .ipip
            .send(core, frames.iter().map(|frame| (ip::outer_tos(frame.packet), frame.packet)))
    });
}

/// Does the kernel's part, for a route over an attached port.
fn send_along(
    shared: &Shared,
    ports: &Ports,
    route: &PortRoute,
    core: IpAddr,
    frames: &[Frame<'_>],
) {
    let to = NextHop::Address(route.via.unwrap_or(core));
    let (mut outer, mut pieces) = (Vec::new(), Frames::default());
    send_all(&shared.tunnel, frames, |frames| {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let inner = frames[0].packet;
        // A raw socket would replace an ID of zero, in each fragment differently.
        let ends = match (route.source, core) {
            (IpAddr::V4(source), IpAddr::V4(core)) => [source, core],
            (IpAddr::V6(source), IpAddr::V6(core)) => {
                let outer = ipv6::encode(
                    [source, core],
                    ip::outer_tos(inner),
                    OUTER_TTL,
                    ipv6::ENCAPSULATED,
                    inner,
                );
                return send_own(&outer, ipv6::LEAST_MTU, |piece| port.writer.send(to, piece))
                    .map(|()| 1);
            }
            _ => return Err(io::ErrorKind::NetworkUnreachable.into()),
        };
        let ids = std::iter::repeat_with(|| shared.outer_id.fetch_add(1, Ordering::Relaxed));
        let [a, b] = ids.take(2).find(|id| *id != 0).unwrap_or(1).to_be_bytes();
        outer.clear();
        outer.extend([0x45, ip::outer_tos(inner), 0, 0, a, b, 0, 0, OUTER_TTL, ip::IPIP, 0, 0]);
        outer.extend(ends.iter().flat_map(|address| address.octets()));
        outer.extend_from_slice(inner);
        ip::seal(&mut outer);
        pieces.clear();
        let whole = pieces.add_as_is(Frame { packet: &outer, ..frames[0] });
        let (span, refused) = pieces.fit(whole, port.traits().mtu.min(u16::MAX.into()) as usize);
        if refused.packets != 0 {
            return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
        }
        span.into_iter().try_for_each(|index| port.writer.send(to, pieces.get(index).packet))?;
        Ok(1)
    });
}
