//! PIM Registers, which take a sender's first packets to the RP (RFC 7761 §4.4.1).

use std::io;
use std::net::IpAddr;

use super::frames::send_own;
use super::ports::{Ports, send_all};
use super::shared::Shared;
use super::unicast;
use crate::dataplane::packet::{Frame, ip};
use crate::forward::Registration;
use crate::wire::{ipv6, pim};

/// Sends finished packets, and counts them on the upstream.
pub fn send(shared: &Shared, ports: &Ports, to: Registration<IpAddr>, frames: &[Frame<'_>]) {
    let Some(port) = ports.get(to.interface) else { return };
    send_all(&port.tally, frames, |frames| {
        let packet = match (to.own, to.rp) {
            (IpAddr::V4(own), IpAddr::V4(rp)) => pim::register(own, rp, frames[0].packet),
            (IpAddr::V6(own), IpAddr::V6(rp)) => pim::register(own, rp, frames[0].packet),
            _ => None,
        };
        let mut packet = packet.ok_or_else(|| io::Error::from_raw_os_error(libc::EMSGSIZE))?;
        // A multicast sender cannot be told that the path to the RP is narrow.
        let mtu = match to.rp {
            IpAddr::V4(_) => {
                ip::allow_fragments(&mut packet);
                port.traits().mtu as usize
            }
            IpAddr::V6(_) => ipv6::LEAST_MTU,
        };
        send_own(&packet, mtu, |piece| unicast::send(shared, piece)).map(|()| 1)
    });
}
