//! A link to one other router across a unicast network. `docs/tunnels.md` has the formats.
//!
//! The outer packet is fragmented where need be, so a tunnel carries any packet whole: a multicast
//! sender cannot be told that a path is narrow.

mod reader;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use smallvec::SmallVec;

use self::reader::TunnelReader;
use super::link::{Frame, Link, NextHop, Traits};
use super::unicast::Unicast;
use super::{Dataplane, Error, ip};
use crate::sys::io::{Message, PeerSocket, send_messages};
use crate::types::IfId;
use crate::wire::cbt::ALL_CBT_ROUTERS;

/// The two ends of a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TunnelSpec {
    /// One of this machine's addresses.
    pub local: Ipv4Addr,
    /// The other router.
    pub remote: Ipv4Addr,
    /// The UDP port at both ends. Without one, the tunnel is RFC 2189's.
    pub udp_port: Option<u16>,
}

impl TunnelSpec {
    /// The bytes that the tunnel adds to a packet.
    pub fn overhead(&self) -> u32 {
        (ip::HEADER + self.udp_port.map_or(0, |_| ip::UDP_HEADER)) as u32
    }

    /// Whether a packet on the network below is this tunnel's bare CBT. TTL 1 marks a message
    /// between neighbours, which the two ends may be as well.
    pub fn claims_control(&self, packet: &[u8]) -> bool {
        self.udp_port.is_none() && is_cbt(packet, self.remote, self.local) && packet[ip::TTL] > 1
    }
}

fn is_cbt(packet: &[u8], source: Ipv4Addr, destination: Ipv4Addr) -> bool {
    packet.len() >= ip::HEADER
        && packet[ip::PROTOCOL] == ip::CBT
        && ip::address(packet, ip::SOURCE) == source
        && ip::address(packet, ip::DESTINATION) == destination
}

/// A copy of a valid packet, with other addresses.
fn readdress(packet: &[u8], source: Ipv4Addr, destination: Ipv4Addr) -> Vec<u8> {
    let mut packet = packet.to_vec();
    packet[ip::SOURCE..ip::DESTINATION].copy_from_slice(&source.octets());
    packet[ip::DESTINATION..ip::HEADER].copy_from_slice(&destination.octets());
    ip::seal(&mut packet);
    packet
}

struct Tunnel {
    spec: TunnelSpec,
    /// For whole IP packets, in IP or UDP.
    wrapped: PeerSocket,
    /// For CBT between the two ends, unless that is in UDP too.
    bare: Option<PeerSocket>,
}

impl Tunnel {
    fn open(spec: TunnelSpec) -> io::Result<Self> {
        let TunnelSpec { local, remote, udp_port } = spec;
        let raw = |protocol| PeerSocket::raw(protocol, local, remote);
        Ok(match udp_port {
            Some(port) => Self { spec, wrapped: PeerSocket::udp(port, local, remote)?, bare: None },
            None => Self { spec, wrapped: raw(ip::IPIP)?, bare: Some(raw(ip::CBT)?) },
        })
    }
}

/// The inner DSCP, without ECN: the far end does not carry marks inward (RFC 6040 §4.1).
fn outer_tos(inner: &[u8]) -> u8 {
    inner[ip::TOS] & !3
}

/// A connected socket reports an ICMP error about an earlier packet by failing the next call.
fn twice<T>(mut send: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    send().or_else(|_| send())
}

impl Link for Tunnel {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let first = frames[0].packet;
        if outer_tos(first) != 0 {
            return twice(|| self.wrapped.send(first, outer_tos(first))).map(|()| 1);
        }
        let unmarked = frames.iter().take_while(|frame| outer_tos(frame.packet) == 0);
        let messages =
            unmarked.map(|frame| Message { head: SmallVec::new(), body: frame.packet, to: None });
        twice(|| send_messages(&self.wrapped, messages.clone()))
    }

    fn send(&self, _: NextHop, packet: &[u8]) -> io::Result<()> {
        let (TunnelSpec { local, remote, .. }, tos) = (self.spec, outer_tos(packet));
        if !is_cbt(packet, local, remote) {
            return twice(|| self.wrapped.send(packet, tos));
        }
        if let Some(bare) = &self.bare {
            return twice(|| bare.send(&packet[ip::header_length(packet)..], tos));
        }
        // Behind NAT, the far end knows neither of these addresses.
        let packet = readdress(packet, local, ALL_CBT_ROUTERS);
        twice(|| self.wrapped.send(&packet, tos))
    }

    fn claims(&self, source: Ipv4Addr, destination: Ipv4Addr) -> bool {
        self.bare.is_some() && (source, destination) == (self.spec.remote, self.spec.local)
    }
}

impl Dataplane {
    /// Adds a tunnel as a port, in place of any that has this id.
    pub fn set_tunnel(&mut self, id: IfId, name: &str, spec: TunnelSpec) -> Result<(), Error> {
        let action = match spec.udp_port {
            Some(port) => format!("open UDP port {port} on {}", spec.local),
            None => format!("open raw sockets on {}", spec.local),
        };
        let tunnel = Arc::new(Tunnel::open(spec).map_err(Error::during(action))?);
        let reader = TunnelReader::new(Arc::clone(&tunnel), Unicast::new(self));
        let traits = Traits { mtu: u32::from(u16::MAX) - spec.overhead(), offloads: false };
        self.attach(id, name, traits, tunnel, Box::new(reader))
    }
}
