//! The kernel's part, for unicast that it never sees or cannot route: IP-in-IP on its way from a
//! non-member's DR to a core, across a tunnel or TAP.

use std::io;

use super::frames::send_fitted;
use super::output::NextHop;
use super::ports::send_all;
use super::shared::Shared;
use crate::dataplane::packet::{Amount, Frame, Offload, ip};
use crate::forward::{Arrival, Decision, DropReason, Header, Table, decide};
use crate::types::{Core, Group, IfId, is_unicast};

/// The kernel does not fragment a packet whose header we supply, so these sizes are tried in turn.
const LIKELY_MTUS: [usize; 4] = [u16::MAX as usize, 1500, 1280, 576];

/// Routes a valid packet one hop further.
pub fn pass_on(shared: &Shared, packet: &[u8]) {
    let core = ip::address(packet, ip::DESTINATION);
    let is_first = ip::word(packet, ip::FRAGMENT) & ip::OFFSET == 0;
    let holds_multicast = ip::inner_destination(packet).is_some_and(|inner| inner.is_multicast());
    if !is_unicast(core) || !is_unicast(ip::address(packet, ip::SOURCE)) {
        return discard(shared, DropReason::Malformed, packet);
    }
    if is_first && !holds_multicast {
        return discard(shared, DropReason::NotMulticast, packet);
    }
    if packet[ip::TTL] <= 1 {
        return discard(shared, DropReason::Looped, packet);
    }
    let mut packet = packet.to_vec();
    packet[ip::TTL] -= 1;
    if ip::word(&packet, ip::ID) == 0 {
        // The kernel would replace this ID, with another in each fragment.
        ip::set_word(&mut packet, ip::ID, 0x8000);
    }
    ip::seal(&mut packet);
    let (tally, offload) = (&shared.tunnel, Offload::default());
    tally.forwarded.add(Amount::of(&packet, offload));
    send_all(tally, &[Frame { packet: &packet, offload }], |_| send(shared, &packet).map(|()| 1));
}

fn send(shared: &Shared, packet: &[u8]) -> io::Result<()> {
    let (ports, core) = (shared.ports.load(), ip::address(packet, ip::DESTINATION));
    if let Some(route) = ports.route(core) {
        let port = ports.get(route.interface).ok_or(io::ErrorKind::NetworkUnreachable)?;
        let (to, mtu) = (NextHop::Address(route.via.unwrap_or(core)), port.traits().mtu);
        return send_fitted(packet, mtu as usize, |piece| port.writer.send(to, piece));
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
pub fn is_for_the_core(table: &Table, tunnel: IfId, outer: &[u8]) -> bool {
    let Some(inner) = outer.get(ip::header_length(outer)..).and_then(ip::validate) else {
        return false;
    };
    let Some(group) = Group::new(ip::address(inner, ip::DESTINATION)) else { return false };
    let header = Header { source: ip::address(inner, ip::SOURCE), group, ttl: inner[ip::TTL] };
    matches!(decide(table, Arrival::Native(tunnel), &header), Decision::Drop(DropReason::OffTree))
        && table.core_of(group) == Some(Core(ip::address(outer, ip::DESTINATION)))
        && matches!(decide(table, Arrival::Encapsulated, &header), Decision::Replicate(_))
}
