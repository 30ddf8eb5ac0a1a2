//! The mesh's UDP port. Two sockets share it, so that a flood of data costs no control datagram.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
};
use smallvec::SmallVec;
use socket2::{Domain, Socket, Type};

use super::message::socket_address;
use super::{class, enlarge_buffers, filter, set_option, total_overruns};
use crate::wire::mesh::{Lane, Path, SendError};

/// CS6, network control.
const CONTROL_TOS: libc::c_int = 0xc0;

/// What one read has brought: datagrams of one sender, back to back.
pub struct Burst {
    /// Its bytes.
    pub length: usize,
    /// The size of each datagram but the last.
    pub size: usize,
    /// Where it came from, and to.
    pub path: Path,
}

/// The port, for both families where the kernel has both.
pub struct MeshSocket {
    /// By lane.
    sockets: [Socket; 2],
    is_v6: bool,
}

fn anywhere(is_v6: bool, port: u16) -> io::Result<(Socket, SocketAddr)> {
    let any = if is_v6 { Ipv6Addr::UNSPECIFIED.into() } else { IpAddr::V4(Ipv4Addr::UNSPECIFIED) };
    let address = SocketAddr::new(any, port);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if is_v6 {
        socket.set_only_v6(false)?;
    }
    Ok((socket, address))
}

fn open(is_v6: bool, port: u16, lane: Lane) -> io::Result<Socket> {
    use libc::{IPPROTO_IP, IPPROTO_IPV6};
    let (socket, address) = anywhere(is_v6, port)?;
    let set = |level, name, value: libc::c_int| set_option(&socket, level, name, &value);
    let tos = if lane == Lane::Control { CONTROL_TOS } else { 0 };
    enlarge_buffers(&socket)?;
    // The mesh measures its paths itself, with probes that must not be fragmented. Data may be, so that
    // it survives until the probes have shown that a path has narrowed. Neither believes ICMP.
    let (mode, mode_v6) = match lane {
        Lane::Control => (libc::IP_PMTUDISC_PROBE, libc::IPV6_PMTUDISC_PROBE),
        Lane::Data => (libc::IP_PMTUDISC_OMIT, libc::IPV6_PMTUDISC_OMIT),
    };
    set(IPPROTO_IP, libc::IP_MTU_DISCOVER, mode)?;
    set(IPPROTO_IP, libc::IP_RECVERR, 1)?;
    set(IPPROTO_IP, libc::IP_TOS, tos)?;
    if is_v6 {
        set(IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, mode_v6)?;
        set(IPPROTO_IPV6, libc::IPV6_DONTFRAG, (lane == Lane::Control).into())?;
        set(IPPROTO_IPV6, libc::IPV6_RECVERR, 1)?;
        set(IPPROTO_IPV6, libc::IPV6_TCLASS, tos)?;
        set(IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?;
    } else {
        set(IPPROTO_IP, libc::IP_PKTINFO, 1)?;
    }
    if lane == Lane::Control {
        class::prefer(&socket)?;
    }
    // A device may ask either socket whether to merge. An old kernel hands datagrams over one by one.
    let _ = set(libc::SOL_UDP, libc::UDP_GRO, 1);
    socket.set_reuse_port(true)?;
    socket.bind(&address.into()).map(|()| socket)
}

fn plain(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|one| SocketAddr::V4((*one).into()));
    let mut address = v4.or(address.as_sockaddr_in6().map(|one| SocketAddr::V6((*one).into())))?;
    address.set_ip(address.ip().to_canonical());
    Some(address)
}

fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl MeshSocket {
    /// Listens on all addresses. It fails if any other socket has the port.
    pub fn open(port: u16) -> io::Result<Self> {
        let is_v6 = anywhere(true, port).is_ok();
        // Ours share the port, and so would share it with another router's too.
        anywhere(is_v6, port).and_then(|(alone, address)| alone.bind(&address.into()))?;
        let sockets = [open(is_v6, port, Lane::Control)?, open(is_v6, port, Lane::Data)?];
        filter::steer_lanes(&sockets[0])?;
        Ok(Self { sockets, is_v6 })
    }

    /// Sends `bytes` as datagrams of `size`, and a last one that may be shorter.
    pub fn send(&self, lane: Lane, path: Path, bytes: &[u8], size: usize) -> io::Result<()> {
        let step = size as u16;
        let addr =
            libc::in6_addr { s6_addr: path.local.map_or([0; 16], |own| mapped(own).octets()) };
        let info6 = libc::in6_pktinfo { ipi6_addr: addr, ipi6_ifindex: 0 };
        let own = Ipv6Addr::from(addr.s6_addr).to_ipv4_mapped().unwrap_or(Ipv4Addr::UNSPECIFIED);
        let own = socket_address(own).sin_addr;
        let info = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: own, ipi_addr: own };
        let mut control = SmallVec::<[_; 2]>::new();
        control.extend(path.local.map(|_| match self.is_v6 {
            true => ControlMessage::Ipv6PacketInfo(&info6),
            false => ControlMessage::Ipv4PacketInfo(&info),
        }));
        control.extend((bytes.len() > size).then_some(ControlMessage::UdpGsoSegments(&step)));
        let mut to = path.remote;
        if self.is_v6 {
            to.set_ip(mapped(to.ip()).into());
        }
        let (fd, to) = (self.sockets[lane as usize].as_raw_fd(), SockaddrStorage::from(to));
        let send = || sendmsg(fd, &[IoSlice::new(bytes)], &control, MsgFlags::empty(), Some(&to));
        // An ICMP error about an earlier datagram fails the next call, whoever that is for. A full
        // queue may have taken a part.
        let is_final = |error| matches!(error, Errno::EAGAIN | Errno::ENOBUFS);
        send().or_else(|error| if is_final(error) { Err(error) } else { send() })?;
        Ok(())
    }

    /// Sends one datagram from a port that no NAT or firewall has seen replies to.
    pub fn send_from_new_port(path: Path, datagram: &[u8]) -> io::Result<()> {
        let any = if path.remote.is_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind((path.local.unwrap_or(any), 0))?;
        socket.set_nonblocking(true)?;
        socket.send_to(datagram, path.remote).map(drop)
    }

    /// Reads what waits on a lane's socket. `buffer` must hold 64 KiB.
    pub fn receive(&self, lane: Lane, buffer: &mut [u8]) -> Option<Burst> {
        let (fd, mut room) = (self.sockets[lane as usize].as_raw_fd(), [IoSliceMut::new(buffer)]);
        let mut control = [0; 96];
        let message = recvmsg(fd, &mut room, Some(&mut control), MsgFlags::empty()).ok()?;
        let (length, path) =
            (message.bytes, Path { remote: plain(message.address?)?, local: None });
        let mut burst = Burst { length, size: length.max(1), path };
        for one in message.cmsgs().ok()? {
            match one {
                ControlMessageOwned::UdpGroSegments(size) => burst.size = (size as usize).max(1),
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    burst.path.local = Some(info.ipi_addr.s_addr.to_ne_bytes().into());
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    burst.path.local = Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).to_canonical());
                }
                _ => {}
            }
        }
        Some(burst)
    }

    /// Reads an error that waits on a lane's socket: where a datagram was going, and what stopped
    /// it, unless that was its size.
    pub fn receive_error(&self, lane: Lane) -> Option<Option<(SocketAddr, SendError)>> {
        let (fd, mut control) = (self.sockets[lane as usize].as_raw_fd(), [0; 256]);
        let message = recvmsg(fd, &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE).ok()?;
        let trouble = message.cmsgs().into_iter().flatten().find_map(|one| match one {
            ControlMessageOwned::Ipv4RecvErr(error, _)
            | ControlMessageOwned::Ipv6RecvErr(error, _) => {
                let is_v4 = error.ee_origin == libc::SO_EE_ORIGIN_ICMP;
                match Errno::from_raw(error.ee_errno.cast_signed()) {
                    Errno::EMSGSIZE => None,
                    Errno::ECONNREFUSED | Errno::EACCES => Some(SendError::Refused),
                    // "Administratively prohibited", in its three forms.
                    _ if is_v4 && [9, 10, 13].contains(&error.ee_code) => Some(SendError::Refused),
                    _ => Some(SendError::Unreachable),
                }
            }
            _ => None,
        });
        Some(message.address.and_then(plain).zip(trouble))
    }

    /// How many bursts have found a lane's buffer full, modulo 2³².
    pub fn total_overruns(&self, lane: Lane) -> u32 {
        total_overruns(&self.sockets[lane as usize])
    }

    /// What to wait on.
    pub fn sources(&self) -> [BorrowedFd<'_>; 2] {
        self.sockets.each_ref().map(AsFd::as_fd)
    }
}
