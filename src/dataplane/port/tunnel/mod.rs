//! A link to one other router across a unicast network. `docs/tunnels.md` has the formats.
//!
//! The outer packet is fragmented where need be, so a tunnel carries any packet whole: a multicast
//! sender cannot be told of a smaller path MTU.

mod reader;
mod strays;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

pub use strays::{Stray, Strays};

use self::reader::TunnelReader;
use super::pair::Pair;
use crate::config::tunnel_ends;
use crate::dataplane::engine::{NextHop, Reader, Writer};
use crate::dataplane::packet::{Frame, ip};
use crate::sys::io::{PeerControl, PeerSocket};
use crate::types::Family;
use crate::wire::cbt::ALL_CBT_ROUTERS;
use crate::wire::{self, ipv6};

/// The two ends of a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TunnelSpec {
    /// One of this machine's addresses.
    pub local: IpAddr,
    /// The other router.
    pub remote: IpAddr,
    /// The UDP port at both ends. Without one, the tunnel is RFC 2189's.
    pub udp_port: Option<u16>,
    /// The far end's UDP port, if it differs.
    pub remote_port: Option<u16>,
    /// Whether the far end speaks DVMRP, and not CBT.
    pub is_dvmrp: bool,
}

impl TunnelSpec {
    /// The near and the far end of a UDP tunnel.
    pub fn udp_ends(&self) -> Option<(SocketAddr, SocketAddr)> {
        let port = self.udp_port?;
        let far = SocketAddr::new(self.remote, self.remote_port.unwrap_or(port));
        Some((SocketAddr::new(self.local, port), far))
    }

    /// The bytes that the tunnel adds to a packet.
    pub fn overhead(&self) -> u32 {
        (if self.local.is_ipv6() { ipv6::HEADER } else { ip::HEADER }
            + self.udp_port.map_or(0, |_| ip::UDP_HEADER)) as u32
    }

    /// Whether a packet on the underlay is this tunnel's unencapsulated control. CBT with TTL 1 is
    /// not: the two ends may be neighbours on a link as well.
    pub fn claims_control(&self, packet: &[u8]) -> bool {
        self.has_bare_control()
            && self.is_control(packet, [self.remote, self.local])
            && (self.is_dvmrp || ip::ttl(packet) > 1)
    }

    fn control_protocol(&self) -> u8 {
        if self.is_dvmrp { ip::IGMP } else { ip::CBT }
    }

    fn is_control(&self, packet: &[u8], ends: [IpAddr; 2]) -> bool {
        ip::has_header(packet)
            && ip::protocol(packet) == self.control_protocol()
            && ip::ends(packet) == ends
    }

    /// Whether IPv4's control messages cross without encapsulation, which needs an IPv4 underlay.
    fn has_bare_control(&self) -> bool {
        self.udp_port.is_none() && self.local.is_ipv4()
    }

    /// Encapsulated CBT for the far end is addressed to all CBT routers, so that NAT and the
    /// underlay's family do not matter. This rewrites the addresses on the way out, or restores
    /// them if the packet `is_inbound`. It returns `None` for any other packet.
    fn readdress(&self, packet: &[u8], is_inbound: bool) -> Option<Vec<u8>> {
        fn rewrite<A: Family>(
            spec: &TunnelSpec,
            bytes: &[u8],
            is_inbound: bool,
        ) -> Option<Vec<u8>> {
            let [near, far] = tunnel_ends::<A>([spec.local, spec.remote]);
            let all_routers = ALL_CBT_ROUTERS.get();
            let packet = wire::ip::Packet::<A>::parse(bytes).ok()?;
            let (source, destination) = match is_inbound {
                true if packet.destination == all_routers => (far, near),
                false if (packet.source, packet.destination) == (near, far) => (near, all_routers),
                _ => return None,
            };
            Some(wire::ip::Packet { source, destination, ..packet }.encode())
        }
        match ip::has_header(packet) && ip::protocol(packet) == ip::CBT {
            true if ip::is_v6(packet) => rewrite::<Ipv6Addr>(self, packet, is_inbound),
            true => rewrite::<Ipv4Addr>(self, packet, is_inbound),
            false => None,
        }
    }
}

struct Tunnel {
    spec: TunnelSpec,
    /// Receives whole IP packets, in IP or UDP, and sends those that are data.
    wrapped: PeerSocket,
    /// Sends encapsulated control. In UDP, it also receives from senders that no tunnel expects.
    control: PeerControl,
    /// The sockets that receive and send unencapsulated control, if the tunnel has any.
    bare: Option<(PeerSocket, PeerControl)>,
}

impl Tunnel {
    /// Without UDP, each inner family has its own protocol number, and so its own sockets.
    fn open(spec: TunnelSpec, carries_v6: bool) -> io::Result<Self> {
        if let Some((near, far)) = spec.udp_ends() {
            let (wrapped, control) = (PeerSocket::udp(near, far)?, PeerControl::udp(near, far)?);
            return Ok(Self { spec, wrapped, control, bare: None });
        }
        let raw = |protocol| -> io::Result<_> {
            let socket = PeerSocket::raw(protocol, spec.local, spec.remote)?;
            Ok((socket, PeerControl::raw(protocol, spec.local, spec.remote)?))
        };
        let (wrapped, control) = raw(ip::wrapper(carries_v6))?;
        let bare = (spec.has_bare_control() && !carries_v6)
            .then(|| raw(spec.control_protocol()))
            .transpose()?;
        Ok(Self { spec, wrapped, control, bare })
    }

    fn send_data<'a>(&self, packets: impl Iterator<Item = &'a [u8]> + Clone) -> io::Result<usize> {
        let marked = packets.map(|packet| (ip::outer_tos(packet), packet));
        retry_once(|| self.wrapped.send(marked.clone()))
    }
}

/// A connected socket reports an ICMP error about an earlier packet by failing the next call.
fn retry_once<T>(mut send: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    send().or_else(|_| send())
}

impl Writer for Tunnel {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        self.send_data(frames.iter().map(|frame| frame.packet))
    }

    fn send(&self, _: NextHop, packet: &[u8]) -> io::Result<()> {
        match &self.bare {
            // IP-in-IP is data on its way to a core, and must not have control's priority.
            _ if ip::is_ipip(packet) => self.send_data([packet].into_iter()).map(drop),
            Some((_, bare))
                if self.spec.is_control(packet, [self.spec.local, self.spec.remote]) =>
            {
                retry_once(|| bare.send(&packet[ip::header_length(packet)..]))
            }
            _ => {
                let readdressed = self.spec.readdress(packet, false);
                retry_once(|| self.control.send(readdressed.as_deref().unwrap_or(packet)))
            }
        }
    }

    fn claims(&self, source: IpAddr, destination: IpAddr) -> bool {
        self.spec.udp_port.is_none() && (source, destination) == (self.spec.remote, self.spec.local)
    }
}

/// Opens a tunnel's writer and reader.
pub fn open(
    name: &str,
    spec: TunnelSpec,
    has_ipv6: bool,
    strays: Arc<Strays>,
) -> io::Result<(Arc<dyn Writer>, Box<dyn Reader>)> {
    let tunnel = Arc::new(Tunnel::open(spec, false)?);
    if let Some((near, _)) = spec.udp_ends() {
        strays.forget(near);
    }
    let reader = |tunnel| TunnelReader::new(name, tunnel, Arc::clone(&strays));
    if !has_ipv6 || spec.udp_port.is_some() {
        return Ok((tunnel.clone(), Box::new(reader(tunnel))));
    }
    let both = [tunnel, Arc::new(Tunnel::open(spec, true)?)];
    Ok((Arc::new(Pair(both.clone())), Box::new(Pair(both.map(reader)))))
}
