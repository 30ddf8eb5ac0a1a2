//! The raw and UDP sockets of tunnels, and the packet socket for IP-in-IP in transit.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{LinkAddr, getsockopt, recvfrom, sockopt};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::class::{self, TosSender};
use super::{Device, enlarge_buffers, filter, get_counters, set_option, total_overruns};

const TTL: u32 = 64;
/// CS6, network control.
const CONTROL_TOS: u32 = 0xc0;

/// The MTU of the kernel's route between two addresses. It fails with `AddrNotAvailable` unless
/// `local` is this machine's, and otherwise if there is no route. It sends nothing.
pub fn path_mtu(local: IpAddr, remote: IpAddr) -> io::Result<u32> {
    let socket = UdpSocket::bind((local, 0))?;
    socket.connect((remote, 9))?;
    match remote {
        IpAddr::V4(_) => Ok(getsockopt(&socket, sockopt::IpMtu)?.cast_unsigned()),
        IpAddr::V6(_) => Ok(get_counters::<1>(&socket, libc::IPPROTO_IPV6, libc::IPV6_MTU)[0]),
    }
}

/// The kernel builds the outer header with DF clear, and fragments and reassembles the outer packet.
fn open(local: IpAddr, kind: Type, protocol: Option<u8>) -> io::Result<Socket> {
    let protocol = protocol.map(|number| Protocol::from(i32::from(number)));
    let socket = Socket::new(Domain::for_address((local, 0).into()), kind.nonblocking(), protocol)?;
    enlarge_buffers(&socket)?;
    if local.is_ipv6() {
        socket.set_unicast_hops_v6(TTL)?;
    } else {
        socket.set_ttl_v4(TTL)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)?;
    }
    if kind == Type::DGRAM {
        socket.set_reuse_port(true)?;
    }
    Ok(socket)
}

/// A connected socket, which receives only from a tunnel's far end.
pub struct PeerSocket(Socket, TosSender);

impl PeerSocket {
    /// For an IP protocol. What it receives starts with the outer IP header.
    pub fn raw(protocol: u8, local: IpAddr, remote: IpAddr) -> io::Result<Self> {
        let socket = open(local, Type::RAW, Some(protocol))?;
        Self::connect(socket, (local, 0).into(), (remote, 0).into())
    }

    /// For UDP. Sockets to other remotes may share the local port.
    pub fn udp(local: SocketAddr, remote: SocketAddr) -> io::Result<Self> {
        Self::connect(open(local.ip(), Type::DGRAM, None)?, local, remote)
    }

    fn connect(socket: Socket, local: SocketAddr, remote: SocketAddr) -> io::Result<Self> {
        // Until it is connected, the socket would take packets from anybody.
        filter::nothing(&socket)?;
        socket.bind(&local.into())?;
        socket.connect(&remote.into())?;
        socket.detach_filter()?;
        Ok(Self(socket, TosSender::new(local.is_ipv6())))
    }

    /// Sends the first few payloads as data, each with its outer TOS, and returns how many were
    /// sent. It fails only if the first payload does.
    pub fn send<'a>(&self, payloads: impl Iterator<Item = (u8, &'a [u8])>) -> io::Result<usize> {
        self.1.send(&self.0, None, payloads)
    }

    /// How many packets have found the socket's buffer full, modulo 2³².
    pub fn total_overruns(&self) -> u32 {
        total_overruns(&self.0)
    }
}

impl AsFd for PeerSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Sends control packets to a tunnel's far end, with priority and from a buffer of their own.
pub struct PeerControl {
    socket: UdpSocket,
    remote: SocketAddr,
}

impl PeerControl {
    /// For an IP protocol. It receives nothing.
    pub fn raw(protocol: u8, local: IpAddr, remote: IpAddr) -> io::Result<Self> {
        let socket = open(local, Type::RAW, Some(protocol))?;
        filter::nothing(&socket)?;
        let this = Self::bind(socket, SocketAddr::new(local, 0), SocketAddr::new(remote, 0))?;
        // Unconnected, the socket would be offered a copy of every other tunnel's packets.
        this.socket.connect(this.remote).map(|()| this)
    }

    /// For UDP. It receives what no [`PeerSocket`] on the same port takes.
    pub fn udp(local: SocketAddr, remote: SocketAddr) -> io::Result<Self> {
        Self::bind(open(local.ip(), Type::DGRAM, None)?, local, remote)
    }

    fn bind(socket: Socket, local: SocketAddr, remote: SocketAddr) -> io::Result<Self> {
        if local.is_ipv6() {
            socket.set_tclass_v6(CONTROL_TOS)?
        } else {
            socket.set_tos_v4(CONTROL_TOS)?
        }
        class::set_control_priority(&socket)?;
        socket.bind(&local.into())?;
        Ok(Self { socket: socket.into(), remote })
    }

    /// Sends one payload.
    pub fn send(&self, payload: &[u8]) -> io::Result<()> {
        self.socket.send_to(payload, self.remote).map(drop)
    }

    /// Reads as much of a waiting datagram as fits. Returns that length, and the sender.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<(usize, SocketAddr)> {
        self.socket.recv_from(buffer).ok()
    }
}

impl AsFd for PeerControl {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Receives the IP-in-IP that is sent to any of this machine's MACs, whatever its IP destination.
pub struct TransitSocket(Socket);

impl TransitSocket {
    /// How many packets found no room since the last call.
    pub fn overruns(&self) -> u32 {
        super::packet::overruns(&self.0)
    }

    /// Opens the socket.
    pub fn open(is_v6: bool) -> io::Result<Self> {
        use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
        let family =
            Protocol::from(i32::from(Device { is_v6, ..Device::NONE }.ethertype().to_be()));
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(family))?;
        let step = |code: u32, skip_if_false, k| SockFilter::new(code as u16, 0, skip_if_false, k);
        // A packet passes if any of these offsets has its value. IPv6 may be fragmented.
        let tests = match is_v6 {
            true => &[(6, libc::IPPROTO_IPV6), (6, libc::IPPROTO_FRAGMENT)][..],
            false => &[(9, libc::IPPROTO_IPIP)],
        };
        let steps = tests.iter().flat_map(|&(offset, value)| {
            [
                step(BPF_LD | BPF_B | BPF_ABS, 0, offset),
                step(BPF_JMP | BPF_JEQ, 1, value as u32),
                step(BPF_RET, 0, u32::MAX),
            ]
        });
        socket.attach_filter(&Vec::from_iter(steps.chain([step(BPF_RET, 0, 0)])))?;
        enlarge_buffers(&socket)?;
        Ok(Self(socket))
    }

    /// Reads a waiting IP packet. Returns its length, and its device's index unless the frame was
    /// for another station.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<(usize, Option<u32>)> {
        let (length, from) = recvfrom::<LinkAddr>(self.0.as_raw_fd(), buffer).ok()?;
        let from = from.filter(|from| from.pkttype() == libc::PACKET_HOST);
        Some((length, from.map(|from| from.ifindex() as u32)))
    }
}

impl AsFd for TransitSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
