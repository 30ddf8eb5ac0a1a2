//! Raw IP sockets, for packets that the kernel routes. While one is open, the kernel also stops
//! answering its protocol with ICMP unreachable.

use std::io::{self, IoSlice};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrIn, sendmsg};
use socket2::{Domain, Protocol, Socket, Type};

use super::class::{self, Marker};
use super::message::socket_address;
use super::{enlarge_buffers, filter, get_counters, set_option};

fn open(protocol: i32) -> io::Result<Socket> {
    let socket =
        Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))?;
    enlarge_buffers(&socket)?;
    Ok(socket)
}

/// Sends whole IP packets. It receives nothing: CBT is read from the ports.
pub struct CbtSocket {
    control: Socket,
    /// For IP-in-IP that is passed on, which gets neither control's buffer nor its priority.
    data: Socket,
}

impl CbtSocket {
    /// Opens the socket.
    pub fn open() -> io::Result<Self> {
        let sender = || {
            let socket = open(filter::CBT.cast_signed())?;
            filter::nothing(&socket)?;
            socket.set_header_included_v4(true).map(|()| socket)
        };
        let (control, data) = (sender()?, sender()?);
        class::prefer(&control)?;
        Ok(Self { control, data })
    }

    /// Sends `packet` by the route to `to`, out of the device `ifindex` if there is one.
    pub fn send(&self, to: Ipv4Addr, ifindex: Option<u32>, packet: &[u8]) -> io::Result<()> {
        let anywhere = libc::in_addr { s_addr: 0 };
        let ipi_ifindex = ifindex.unwrap_or(0) as _;
        let info = libc::in_pktinfo { ipi_ifindex, ipi_spec_dst: anywhere, ipi_addr: anywhere };
        let (control, to) = ([ControlMessage::Ipv4PacketInfo(&info)], socket_address(to));
        let is_data = packet.get(9) == Some(&(libc::IPPROTO_IPIP as u8));
        let socket = if is_data { &self.data } else { &self.control };
        let (fd, to) = (socket.as_raw_fd(), SockaddrIn::from(to));
        sendmsg(fd, &[IoSlice::new(packet)], &control, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }
}

/// Sends packets in IP-in-IP, and receives them with their outer header. The kernel builds that
/// header with DF clear, and fragments and reassembles the outer packet.
pub struct IpipSocket(Socket, Marker);

impl IpipSocket {
    /// Opens the socket.
    pub fn open() -> io::Result<Self> {
        let socket = open(libc::IPPROTO_IPIP)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, &1)?;
        Ok(Self(socket, Marker::default()))
    }

    /// Sends the first few packets, each with its outer TOS, and returns how many. An error is the
    /// first packet's.
    pub fn send<'a>(
        &self,
        to: Ipv4Addr,
        packets: impl Iterator<Item = (u8, &'a [u8])>,
    ) -> io::Result<usize> {
        self.1.send(&self.0, Some(to), packets)
    }

    /// How many packets have found the socket's buffer full, modulo 2³².
    pub fn total_overruns(&self) -> u32 {
        let [.., drops] = get_counters::<9>(&self.0, libc::SOL_SOCKET, libc::SO_MEMINFO);
        drops
    }
}

impl AsFd for IpipSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
