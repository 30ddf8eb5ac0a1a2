//! IP-in-IP between a non-member's DR and the core (RFC 2189 §5, RFC 2003).
//!
//! The outer header never has DF set: a multicast sender cannot be told that a path is narrow.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use smallvec::{SmallVec, smallvec};

use super::frames::Frames;
use super::intake::Intake;
use super::ip;
use super::link::{Frame, NextHop, Reader, Route};
use super::outbox::send_all;
use super::shared::{Ports, Shared};
use crate::forward::{Arrival, Decision, DropReason, Header, Table, decide};
use crate::sys::io::Datagrams;
use crate::types::{Core, Group, IfId};

const OUTER_TTL: u8 = 64;

/// Sends finished packets to `core`.
pub fn send(shared: &Shared, ports: &Ports, core: Core, frames: &[Frame<'_>]) {
    if let Some(route) = ports.route(core.0) {
        return send_along(shared, ports, route, core, frames);
    }
    send_all(&shared.tunnel, frames, |frames| {
        shared.ipip.send(core.0, frames.iter().map(|frame| (outer_tos(frame.packet), frame.packet)))
    });
}

/// The inner DSCP, without ECN: the far end does not carry marks inward (RFC 6040 §4.1).
pub fn outer_tos(inner: &[u8]) -> u8 {
    inner[ip::TOS] & !3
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
        outer.extend([0x45, outer_tos(inner), 0, 0, a, b, 0, 0, OUTER_TTL, ip::IPIP, 0, 0]);
        outer.extend([route.source, core.0].iter().flat_map(|address| address.octets()));
        outer.extend_from_slice(inner);
        ip::seal(&mut outer);
        pieces.clear();
        let whole = pieces.add_as_is(Frame { packet: &outer, ..frames[0] });
        let (span, refused) = pieces.fit(whole, port.traits().mtu.min(u16::MAX.into()) as usize);
        if refused.packets != 0 {
            return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
        }
        span.into_iter().try_for_each(|index| port.link.send(to, pieces.get(index).packet))?;
        Ok(1)
    });
}

/// A port that is one of the kernel's IP-in-IP tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpipDevice {
    /// The port.
    pub id: IfId,
    /// Its near end, or 0.0.0.0 for any of this machine's addresses.
    pub local: Ipv4Addr,
    /// Its far end.
    pub remote: Ipv4Addr,
}

/// Reads the IP-in-IP that the kernel delivers to this machine.
pub struct IpipReader {
    shared: Arc<Shared>,
    datagrams: Datagrams,
    overruns: u32,
}

impl IpipReader {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, datagrams: Datagrams::default(), overruns: 0 }
    }
}

impl Reader for IpipReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let count = self.datagrams.receive(&self.shared.ipip)?;
        if count == 0 {
            return Ok(0);
        }
        let (ports, table) = (self.shared.ports.load(), self.shared.table.load());
        let arrivals = self.datagrams.devices().map(|index| ports.devices.get(&index?).copied());
        let packets = arrivals.zip(self.datagrams.iter());
        intake.decapsulate(packets.filter_map(|(port, outer)| match claimant(&ports, outer) {
            None => Some((port, outer)),
            Some(tunnel) => is_for_the_core(&table, tunnel, outer).then_some((Some(tunnel), outer)),
        }));
        let before = std::mem::replace(&mut self.overruns, self.shared.ipip.total_overruns());
        intake.lose(DropReason::Overrun, self.overruns.wrapping_sub(before).into());
        Ok(count)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        smallvec![self.shared.ipip.as_fd()]
    }
}

/// The port that gets this packet too, as a tunnel between its outer addresses.
fn claimant(ports: &Ports, outer: &[u8]) -> Option<IfId> {
    let header = outer.get(..ip::HEADER)?;
    let (from, to) = (ip::address(header, ip::SOURCE), ip::address(header, ip::DESTINATION));
    let claims = |id: &IfId| ports.get(*id).is_some_and(|port| port.link.claims(from, to));
    let ends_here = |local: Ipv4Addr| local == to || local.is_unspecified();
    let device = ports.ipip.iter().find(|device| device.remote == from && ends_here(device.local));
    device.map(|device| device.id).or_else(|| ports.attached.iter().copied().find(claims))
}

/// Whether a packet that looks like a tunnel's is a non-member's data after all. They are alike if
/// the core's address is the tunnel's end. The port drops it, since the tunnel is not on the tree.
fn is_for_the_core(table: &Table, tunnel: IfId, outer: &[u8]) -> bool {
    let Some(inner) = outer.get(ip::header_length(outer)..).and_then(ip::validate) else {
        return false;
    };
    let Some(group) = Group::new(ip::address(inner, ip::DESTINATION)) else { return false };
    let header = Header { source: ip::address(inner, ip::SOURCE), group, ttl: inner[ip::TTL] };
    matches!(decide(table, Arrival::Native(tunnel), &header), Decision::Drop(DropReason::OffTree))
        && table.core_of(group) == Some(Core(ip::address(outer, ip::DESTINATION)))
        && matches!(decide(table, Arrival::Encapsulated, &header), Decision::Replicate(_))
}
