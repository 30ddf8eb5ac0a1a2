//! The sockets that tunnels use.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, LinkAddr, MsgFlags, getsockopt, recvfrom, sendmsg, sockopt,
};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::{enlarge_buffers, get_counters, set_option};

const TTL: u32 = 64;

/// The MTU of the kernel's route between two addresses. It fails with `AddrNotAvailable` unless
/// `local` is this machine's, and otherwise if there is no route. It sends nothing.
pub fn path_mtu(local: Ipv4Addr, remote: Ipv4Addr) -> io::Result<u32> {
    let socket = UdpSocket::bind((local, 0))?;
    socket.connect((remote, 9))?;
    Ok(getsockopt(&socket, sockopt::IpMtu)?.cast_unsigned())
}

/// A socket between two addresses. The kernel gives it nothing from anybody else, builds the outer
/// header with DF clear, and fragments and reassembles the outer packet.
pub struct PeerSocket(Socket);

impl PeerSocket {
    /// For an IP protocol. What it receives starts with the outer IP header.
    pub fn raw(protocol: u8, local: Ipv4Addr, remote: Ipv4Addr) -> io::Result<Self> {
        let protocol = Some(Protocol::from(i32::from(protocol)));
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), protocol)?;
        Self::connect(socket, local, remote, 0)
    }

    /// For UDP with this port at both ends. Sockets to other remotes may share the port.
    pub fn udp(port: u16, local: Ipv4Addr, remote: Ipv4Addr) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_port(true)?;
        Self::connect(socket, local, remote, port)
    }

    fn connect(socket: Socket, local: Ipv4Addr, remote: Ipv4Addr, port: u16) -> io::Result<Self> {
        enlarge_buffers(&socket)?;
        socket.set_ttl_v4(TTL)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)?;
        // Until it is connected, the socket would take packets from anybody.
        socket.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
        socket.bind(&SocketAddrV4::new(local, port).into())?;
        socket.connect(&SocketAddrV4::new(remote, port).into())?;
        socket.detach_filter()?;
        Ok(Self(socket))
    }

    /// Sends one packet with this outer TOS.
    pub fn send(&self, payload: &[u8], tos: u8) -> io::Result<()> {
        let (parts, control) = ([IoSlice::new(payload)], [ControlMessage::Ipv4Tos(&tos)]);
        sendmsg::<()>(self.0.as_raw_fd(), &parts, &control, MsgFlags::empty(), None)?;
        Ok(())
    }

    /// How many packets have found the socket's buffer full, modulo 2³².
    pub fn total_overruns(&self) -> u32 {
        get_counters::<9>(&self.0, libc::SOL_SOCKET, libc::SO_MEMINFO)[8]
    }
}

impl AsFd for PeerSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Hears the IP-in-IP that is sent to any of this machine's MACs, whatever its IP destination.
pub struct TransitSocket(Socket);

impl TransitSocket {
    /// Opens the socket.
    pub fn open() -> io::Result<Self> {
        use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
        let ipv4 = Protocol::from(i32::from((libc::ETH_P_IP as u16).to_be()));
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(ipv4))?;
        let step = |code: u32, unless, k| SockFilter::new(code as u16, 0, unless, k);
        socket.attach_filter(&[
            step(BPF_LD | BPF_B | BPF_ABS, 0, 9),
            step(BPF_JMP | BPF_JEQ, 1, libc::IPPROTO_IPIP as u32),
            step(BPF_RET, 0, u32::MAX),
            step(BPF_RET, 0, 0),
        ])?;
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
