//! IP-in-IP between a non-member's DR and the core (RFC 2189 §5, RFC 2003).
//!
//! The outer header never has DF set: a multicast sender cannot be told that a path is narrow.

use std::io;
use std::sync::atomic::Ordering;

use super::frames::Frames;
use super::output::{NextHop, Route};
use super::ports::{Ports, send_all};
use super::shared::Shared;
use crate::dataplane::packet::{Frame, ip};
use crate::types::Core;

const OUTER_TTL: u8 = 64;

/// Sends finished packets to `core`.
pub fn send(shared: &Shared, ports: &Ports, core: Core, frames: &[Frame<'_>]) {
    if let Some(route) = ports.route(core.0) {
        return send_along(shared, ports, route, core, frames);
    }
    send_all(&shared.tunnel, frames, |frames| {
        shared
            .ipip
            .send(core.0, frames.iter().map(|frame| (ip::outer_tos(frame.packet), frame.packet)))
    });
}

/// Does the kernel's part, for a route over an attached port.
fn send_along(shared: &Shared, ports: &Ports, route: &Route, core: Core, frames: &[Frame<'_>]) {
    let to = NextHop::Address(route.via.unwrap_or(core.0));
    let (mut outer, mut pieces) = (Vec::new(), Frames::default());
    send_all(&shared.tunnel, frames, |frames| {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let inner = frames[0].packet;
        // A raw socket would replace an ID of zero, in each fragment differently.
        let ids = std::iter::repeat_with(|| shared.outer_id.fetch_add(1, Ordering::Relaxed));
        let [a, b] = ids.take(2).find(|id| *id != 0).unwrap_or(1).to_be_bytes();
        outer.clear();
        outer.extend([0x45, ip::outer_tos(inner), 0, 0, a, b, 0, 0, OUTER_TTL, ip::IPIP, 0, 0]);
        outer.extend([route.source, core.0].iter().flat_map(|address| address.octets()));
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
