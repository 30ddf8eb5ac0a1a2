//! A link to one other router across a unicast network. `docs/tunnels.md` has the formats.
//!
//! The outer packet is fragmented where need be, so a tunnel carries any packet whole: a multicast
//! sender cannot be told that a path is narrow.

mod reader;
mod strays;

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

pub use strays::{Stray, Strays};

use self::reader::TunnelReader;
use crate::dataplane::engine::{NextHop, Reader, Writer};
use crate::dataplane::packet::{Frame, ip};
use crate::sys::io::{PeerControl, PeerSocket};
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
    /// The far end's UDP port, if that is another.
    pub remote_port: Option<u16>,
}

impl TunnelSpec {
    /// The near and the far end of a UDP tunnel.
    pub fn udp_ends(&self) -> Option<(SocketAddrV4, SocketAddrV4)> {
        let port = self.udp_port?;
        let far = SocketAddrV4::new(self.remote, self.remote_port.unwrap_or(port));
        Some((SocketAddrV4::new(self.local, port), far))
    }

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
    /// Receives whole IP packets, in IP or UDP, and sends those that are data.
    wrapped: PeerSocket,
    /// Sends the others. In UDP, it also receives what no tunnel takes.
    control: PeerControl,
    /// Receive and send CBT between the two ends, unless that is in UDP too.
    bare: Option<(PeerSocket, PeerControl)>,
}

impl Tunnel {
    fn open(spec: TunnelSpec) -> io::Result<Self> {
        if let Some((near, far)) = spec.udp_ends() {
            let (wrapped, control) = (PeerSocket::udp(near, far)?, PeerControl::udp(near, far)?);
            return Ok(Self { spec, wrapped, control, bare: None });
        }
        let raw = |protocol| -> io::Result<_> {
            let socket = PeerSocket::raw(protocol, spec.local, spec.remote)?;
            Ok((socket, PeerControl::raw(protocol, spec.local, spec.remote)?))
        };
        let (wrapped, control) = raw(ip::IPIP)?;
        Ok(Self { spec, wrapped, control, bare: Some(raw(ip::CBT)?) })
    }

    fn send_data<'a>(&self, packets: impl Iterator<Item = &'a [u8]> + Clone) -> io::Result<usize> {
        twice(|| self.wrapped.send(packets.clone().map(|packet| (ip::outer_tos(packet), packet))))
    }
}

/// A connected socket reports an ICMP error about an earlier packet by failing the next call.
fn twice<T>(mut send: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    send().or_else(|_| send())
}

impl Writer for Tunnel {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        self.send_data(frames.iter().map(|frame| frame.packet))
    }

    fn send(&self, _: NextHop, packet: &[u8]) -> io::Result<()> {
        let TunnelSpec { local, remote, .. } = self.spec;
        match &self.bare {
            _ if packet[ip::PROTOCOL] == ip::IPIP => self.send_data([packet].into_iter()).map(drop),
            _ if !is_cbt(packet, local, remote) => twice(|| self.control.send(packet)),
            Some((_, bare)) => twice(|| bare.send(&packet[ip::header_length(packet)..])),
            // Behind NAT, the far end knows neither of these addresses.
            None => self.control.send(&readdress(packet, local, ALL_CBT_ROUTERS)),
        }
    }

    fn claims(&self, source: Ipv4Addr, destination: Ipv4Addr) -> bool {
        self.bare.is_some() && (source, destination) == (self.spec.remote, self.spec.local)
    }
}

/// Opens both halves of a tunnel.
pub fn open(
    name: &str,
    spec: TunnelSpec,
    strays: Arc<Strays>,
) -> io::Result<(Arc<dyn Writer>, Box<dyn Reader>)> {
    let tunnel = Arc::new(Tunnel::open(spec)?);
    if let Some((near, _)) = spec.udp_ends() {
        strays.forget(near);
    }
    Ok((tunnel.clone(), Box::new(TunnelReader::new(name, tunnel, strays))))
}
