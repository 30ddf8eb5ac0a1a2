//! The kernel's part, for unicast that it never sees or cannot route: IP-in-IP on its way from a
//! non-member's DR to a core, across a tunnel or TAP.

use std::io;

use super::frames::send_fitted;
use super::output::NextHop;
use super::ports::send_all;
use super::shared::Shared;
use super::stall;
use crate::dataplane::packet::{Amount, Frame, Offload, ip};
use crate::forward::{Arrival, Decision, DropReason, Header, Table, decide};
use crate::types::{Core, Family, Group, IfId, is_mesh, is_routable};

/// The kernel does not fragment a packet whose header we supply, so these sizes are tried in turn.
const LIKELY_MTUS: [usize; 4] = [u16::MAX as usize, 1500, 1280, 576];

/// Routes a valid packet one hop further.
pub fn pass_on(shared: &Shared, packet: &[u8]) {
    let core = ip::destination(packet);
    let is_first = ip::piece(packet).offset == 0;
    let holds_multicast = ip::inner_destination(packet).is_some_and(|inner| inner.is_multicast());
    if !is_routable(core) || !is_routable(ip::source(packet)) {
        return discard(shared, DropReason::Malformed, packet);
    }
    if is_first && !holds_multicast {
        return discard(shared, DropReason::NotMulticast, packet);
    }
    if ip::ttl(packet) <= 1 {
        return discard(shared, DropReason::Looped, packet);
    }
    if stall::is_stale() {
        return discard(shared, DropReason::Stale, packet);
    }
    let mut packet = packet.to_vec();
    ip::age(&mut packet);
    if ip::nth_id(&packet, 0) == 0 {
        // The kernel would replace this ID, with another in each fragment.
        ip::set_id(&mut packet, 0x8000);
    }
    ip::seal(&mut packet);
    let (tally, offload) = (&shared.tunnel, Offload::default());
    tally.forwarded.add(Amount::of(&packet, offload));
    send_all(tally, &[Frame { packet: &packet, offload }], |_| send(shared, &packet).map(|()| 1));
}

/// Sends a packet by the routes, in fragments if need be.
pub fn send(shared: &Shared, packet: &[u8]) -> io::Result<()> {
    let (ports, core) = (shared.ports.load(), ip::destination(packet));
    if let Some(route) = ports.route(core) {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let (to, mtu) = (NextHop::Address(route.via.unwrap_or(core)), port.traits().mtu);
        return send_fitted(packet, mtu as usize, |piece| port.writer.send(to, piece));
    }
    if is_mesh(core) {
        return Err(io::ErrorKind::NetworkUnreachable.into());
    }
    let too_big = |error: &io::Error| error.raw_os_error() == Some(libc::EMSGSIZE);
    let attempt = |mtu| send_fitted(packet, mtu, |piece| shared.routed.send(core, None, piece));
    let mut attempts = LIKELY_MTUS.into_iter().map(attempt);
    let outcome = attempts.find(|outcome| !outcome.as_ref().is_err_and(too_big));
    outcome.unwrap_or_else(|| Err(io::Error::from_raw_os_error(libc::EMSGSIZE)))
}

pub fn discard(shared: &Shared, reason: DropReason, packet: &[u8]) {
    let amount = Amount { packets: 1, bytes: packet.len() as u64 };
    shared.tunnel.dropped[reason as usize].add(amount);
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
