//! Raw IP sockets, for packets that the kernel routes. While one is open, the kernel also stops
//! answering its protocol with ICMP unreachable.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv6Addr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrIn, SockaddrIn6, sendmsg};
use socket2::{Domain, Protocol, Socket, Type};

use super::class::{self, Marker};
use super::message::socket_address;
use super::{Datagrams, enlarge_buffers, filter, set_option, total_overruns};
use crate::types::Family;
use crate::wire::{ip, ipv6};

fn open(domain: Domain, protocol: i32) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))?;
    enlarge_buffers(&socket)?;
    Ok(socket)
}

fn deaf(domain: Domain, protocol: i32) -> io::Result<Socket> {
    let socket = open(domain, protocol)?;
    filter::nothing(&socket).map(|()| socket)
}

fn ipv6_is_off() -> io::Error {
    io::Error::from_raw_os_error(libc::EAFNOSUPPORT)
}

/// Sends whole IP packets. It receives nothing: CBT is read from the ports.
pub struct CbtSocket {
    control: Socket,
    data: Socket,
    /// The same two for IPv6, and one for ICMPv6.
    ipv6: Option<[Socket; 3]>,
    /// Only held, so that the kernel does not answer a Register-Stop with an error.
    _pim: Vec<Socket>,
}

impl CbtSocket {
    /// Opens the socket.
    pub fn open(has_ipv6: bool) -> io::Result<Self> {
        let sender = || {
            let socket = deaf(Domain::IPV4, filter::CBT.cast_signed())?;
            socket.set_header_included_v4(true).map(|()| socket)
        };
        let (control, data) = (sender()?, sender()?);
        class::prefer(&control)?;
        let sender = || {
            let socket = deaf(Domain::IPV6, filter::CBT.cast_signed())?;
            socket.set_header_included_v6(true).map(|()| socket)
        };
        let all =
            || io::Result::Ok([sender()?, sender()?, deaf(Domain::IPV6, libc::IPPROTO_ICMPV6)?]);
        let ipv6 = has_ipv6.then(all).transpose()?;
        ipv6.iter().try_for_each(|[control, ..]| class::prefer(control))?;
        let domains = [Domain::IPV4].into_iter().chain(has_ipv6.then_some(Domain::IPV6));
        let pim = domains.map(|domain| deaf(domain, filter::PIM.cast_signed()));
        Ok(Self { control, data, ipv6, _pim: pim.collect::<Result<_, _>>()? })
    }

    /// Sends an ICMPv6 message. The kernel picks its source, and fills its checksum in.
    pub fn send_icmpv6(&self, to: Ipv6Addr, message: &[u8]) -> io::Result<()> {
        let [.., icmp] = self.ipv6.as_ref().ok_or_else(ipv6_is_off)?;
        icmp.send_to(message, &SocketAddrV6::new(to, 0, 0, 0).into()).map(drop)
    }

    fn send_ipv6(&self, to: Ipv6Addr, ifindex: u32, packet: &[u8]) -> io::Result<()> {
        let [control, data, _] = self.ipv6.as_ref().ok_or_else(ipv6_is_off)?;
        let socket = if packet.get(6) == Some(&(filter::CBT as u8)) { control } else { data };
        let info = libc::in6_pktinfo {
            ipi6_addr: libc::in6_addr { s6_addr: [0; 16] },
            ipi6_ifindex: ifindex as _,
        };
        let (info, to) = (
            [ControlMessage::Ipv6PacketInfo(&info)],
            SockaddrIn6::from(SocketAddrV6::new(to, 0, 0, ifindex)),
        );
        sendmsg(socket.as_raw_fd(), &[IoSlice::new(packet)], &info, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }

    /// Sends `packet` by the route to `to`, out of the device `ifindex` if there is one.
    pub fn send(&self, to: IpAddr, ifindex: Option<u32>, packet: &[u8]) -> io::Result<()> {
        let to = match to {
            IpAddr::V4(to) => to,
            IpAddr::V6(to) => return self.send_ipv6(to, ifindex.unwrap_or(0), packet),
        };
        let anywhere = libc::in_addr { s_addr: 0 };
        let ipi_ifindex = ifindex.unwrap_or(0) as _;
        let info = libc::in_pktinfo { ipi_ifindex, ipi_spec_dst: anywhere, ipi_addr: anywhere };
        let (control, to) = ([ControlMessage::Ipv4PacketInfo(&info)], socket_address(to));
        let is_data = matches!(packet.get(9), Some(&(ip::IPIP | ip::PIM)));
        let socket = if is_data { &self.data } else { &self.control };
        let (fd, to) = (socket.as_raw_fd(), SockaddrIn::from(to));
        sendmsg(fd, &[IoSlice::new(packet)], &control, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }
}

/// Sends packets in IP-in-IP, and receives them with their outer header. The kernel builds that
/// header with DF clear, and fragments and reassembles the outer packet.
pub struct IpipSocket {
    v4: (Socket, Marker),
    v6: Option<(Socket, Marker)>,
}

impl IpipSocket {
    /// Opens the socket.
    pub fn open(has_ipv6: bool) -> io::Result<Self> {
        let socket = open(Domain::IPV4, libc::IPPROTO_IPIP)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, &1)?;
        let v6 = || {
            let socket = open(Domain::IPV6, libc::IPPROTO_IPV6)?;
            // No router on the way would cut the outer packet, so it is cut here to what all carry.
            set_option(
                &socket,
                libc::IPPROTO_IPV6,
                libc::IPV6_MTU,
                &(ipv6::LEAST_MTU as libc::c_int),
            )?;
            set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, &1)?;
            io::Result::Ok((socket, Marker::new(true)))
        };
        Ok(Self { v4: (socket, Marker::new(false)), v6: has_ipv6.then(v6).transpose()? })
    }

    fn of(&self, is_v6: bool) -> io::Result<&(Socket, Marker)> {
        if is_v6 { self.v6.as_ref().ok_or_else(ipv6_is_off) } else { Ok(&self.v4) }
    }

    /// Reads what waits of one family, each packet with its outer header.
    pub fn receive<A: Family>(&self, datagrams: &mut Datagrams) -> io::Result<usize> {
        let (socket, _) = self.of(A::IS_V6)?;
        if A::IS_V6 {
            datagrams.receive_ipv6(socket, ipv6::ENCAPSULATED)
        } else {
            datagrams.receive(socket)
        }
    }

    /// What to wait on for that.
    pub fn source<A: Family>(&self) -> Option<BorrowedFd<'_>> {
        self.of(A::IS_V6).ok().map(|(socket, _)| socket.as_fd())
    }

    /// Sends the first few packets, each with its outer TOS, and returns how many. An error is the
    /// first packet's.
    pub fn send<'a>(
        &self,
        to: IpAddr,
        packets: impl Iterator<Item = (u8, &'a [u8])>,
    ) -> io::Result<usize> {
        let (socket, marker) = self.of(to.is_ipv6())?;
        marker.send(socket, Some(to), packets)
    }

    /// How many packets have found the socket's buffer full, modulo 2³².
    pub fn total_overruns<A: Family>(&self) -> u32 {
        self.source::<A>().map_or(0, |socket| total_overruns(&socket))
    }
}
