//! The mesh's UDP port. Two sockets share it, so that a flood of data drops no control datagram.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
};
use smallvec::SmallVec;
use socket2::{Domain, Socket, Type};

use super::class::TosSender;
use super::message::socket_address;
use super::{class, enlarge_buffers, filter, set_option, total_overruns};
use crate::wire::mesh::{Lane, Path, SendError};

/// CS6, network control.
const CONTROL_TOS: libc::c_int = 0xc0;

/// The result of one read: datagrams from one sender, which UDP GRO has put back to back.
pub struct Burst {
    /// The total length in bytes.
    pub length: usize,
    /// The size of each datagram but the last.
    pub size: usize,
    /// The sender, and the local address that received it.
    pub path: Path,
    /// Whether it has come by another device than the one that the mesh is confined to.
    pub is_foreign: bool,
}

/// The mesh's two sockets. They are dual-stack unless the kernel lacks IPv6.
pub struct MeshSocket {
    /// Indexed by [`Lane`].
    sockets: [Socket; 2],
    is_v6: bool,
    data_tos: TosSender,
    /// The index of the only device that may be used, or zero while that is absent. Each datagram
    /// names it, since binding the sockets to a new device would undo their sharing of the port.
    device: Option<AtomicU32>,
}

fn unspecified(is_v6: bool) -> IpAddr {
    if is_v6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

fn wildcard_socket(is_v6: bool, port: u16) -> io::Result<(Socket, SocketAddr)> {
    let address = SocketAddr::new(unspecified(is_v6), port);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if is_v6 {
        socket.set_only_v6(false)?;
    }
    Ok((socket, address))
}

fn bind(is_v6: bool, port: u16, lane: Lane) -> io::Result<Socket> {
    let (socket, address) = wildcard_socket(is_v6, port)?;
    // A datagram that came before this would lack its local address.
    configure(&socket, is_v6, lane)?;
    socket.set_reuse_port(true)?;
    socket.bind(&address.into()).map(|()| socket)
}

fn configure(socket: &Socket, is_v6: bool, lane: Lane) -> io::Result<()> {
    use libc::{IPPROTO_IP, IPPROTO_IPV6};
    let set = |level, name, value: libc::c_int| set_option(socket, level, name, &value);
    let tos = if lane == Lane::Control { CONTROL_TOS } else { 0 };
    enlarge_buffers(socket)?;
    // Path MTU probes must not be fragmented. Data may be, so that it survives until the probes
    // have found a smaller MTU. Both sockets ignore the MTUs that ICMP reports.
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
        class::set_control_priority(socket)?;
    }
    // GRO may consult either socket. An old kernel lacks it, and delivers single datagrams.
    let _ = set(libc::SOL_UDP, libc::UDP_GRO, 1);
    Ok(())
}

fn canonical(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::V4((*v4).into()));
    let mut address = v4.or(address.as_sockaddr_in6().map(|v6| SocketAddr::V6((*v6).into())))?;
    address.set_ip(address.ip().to_canonical());
    Some(address)
}

fn ipv4_mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl MeshSocket {
    /// Listens on all addresses. It fails if any other socket has the port. A socket that
    /// `is_confined` uses no device but that of [`set_device`](Self::set_device).
    pub fn open(port: u16, is_confined: bool) -> io::Result<Self> {
        let is_v6 = wildcard_socket(true, port).is_ok();
        // With `SO_REUSEPORT`, a port that another router has would bind too. So try without first.
        wildcard_socket(is_v6, port).and_then(|(probe, address)| probe.bind(&address.into()))?;
        Self::adopt(
            [bind(is_v6, port, Lane::Control)?, bind(is_v6, port, Lane::Data)?],
            is_confined,
        )
    }

    /// Uses sockets that are bound already, perhaps by another version of cbtd.
    pub fn adopt(sockets: [Socket; 2], is_confined: bool) -> io::Result<Self> {
        let is_v6 = sockets[0].domain()? == Domain::IPV6;
        configure(&sockets[Lane::Control as usize], is_v6, Lane::Control)?;
        configure(&sockets[Lane::Data as usize], is_v6, Lane::Data)?;
        filter::steer_mesh_lanes(&sockets[0])?;
        Ok(Self {
            sockets,
            is_v6,
            data_tos: TosSender::new(false),
            device: is_confined.then(AtomicU32::default),
        })
    }

    /// Gives a confined socket its device's index, or says that the device is absent.
    pub fn set_device(&self, index: Option<u32>) {
        self.device.iter().for_each(|device| device.store(index.unwrap_or(0), Relaxed));
    }

    /// The device to send by, unless the routes choose.
    fn exit(&self) -> io::Result<Option<NonZeroU32>> {
        let index = |device: &AtomicU32| {
            NonZeroU32::new(device.load(Relaxed)).ok_or(Errno::ENETUNREACH.into())
        };
        self.device.as_ref().map(index).transpose()
    }

    /// Sends one datagram ahead of all data.
    pub fn send_control(&self, path: Path, datagram: &[u8]) -> io::Result<()> {
        self.send_from(Lane::Control, path, datagram, [None, None])
    }

    /// Sends `bytes` with this TOS, as datagrams of `size` and a last one that may be shorter.
    pub fn send_data(&self, path: Path, tos: u8, bytes: &[u8], size: usize) -> io::Result<()> {
        let (gso_size, class) = (size as u16, tos.into());
        let gso = (bytes.len() > size).then_some(ControlMessage::UdpGsoSegments(&gso_size));
        let send = |marking| self.send_from(Lane::Data, path, bytes, [gso, marking]);
        match path.remote {
            SocketAddr::V6(_) => send(Some(ControlMessage::Ipv6TClass(&class))),
            _ if class::is_low_delay(tos) => {
                self.data_tos
                    .with_socket_tos(&self.sockets[Lane::Data as usize], tos, || send(None))
            }
            SocketAddr::V4(_) => send(Some(ControlMessage::Ipv4Tos(&tos))),
        }
    }

    /// Sends from the path's local address.
    fn send_from(
        &self,
        lane: Lane,
        path: Path,
        bytes: &[u8],
        options: [Option<ControlMessage>; 2],
    ) -> io::Result<()> {
        let index = self.exit()?.map_or(0, NonZeroU32::get);
        let any = unspecified(path.remote.is_ipv6());
        // Given an IPv6 source, the kernel takes the device only for a hint.
        let source = path.local.filter(|local| index == 0 || local.is_ipv4());
        let s6_addr = ipv4_mapped(source.unwrap_or(any)).octets();
        let info6 =
            libc::in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr }, ipi6_ifindex: index };
        let local = Ipv6Addr::from(s6_addr).to_ipv4_mapped().unwrap_or(Ipv4Addr::UNSPECIFIED);
        let local = socket_address(local).sin_addr;
        let info = libc::in_pktinfo {
            ipi_ifindex: index.cast_signed(),
            ipi_spec_dst: local,
            ipi_addr: local,
        };
        let mut control = SmallVec::<[ControlMessage; 3]>::new();
        control.extend((source.is_some() || index != 0).then_some(match self.is_v6 {
            true => ControlMessage::Ipv6PacketInfo(&info6),
            false => ControlMessage::Ipv4PacketInfo(&info),
        }));
        options.into_iter().flatten().for_each(|option| control.push(option));
        self.send_with(lane, path.remote, bytes, &control)
    }

    /// Sends one control datagram with this TTL.
    pub fn send_with_ttl(&self, path: Path, datagram: &[u8], ttl: u8) -> io::Result<()> {
        let ttl = ttl.into();
        let control = match path.remote {
            SocketAddr::V4(_) => ControlMessage::Ipv4Ttl(&ttl),
            SocketAddr::V6(_) => ControlMessage::Ipv6HopLimit(&ttl),
        };
        self.send_from(Lane::Control, Path { local: None, ..path }, datagram, [Some(control), None])
    }

    fn send_with(
        &self,
        lane: Lane,
        mut to: SocketAddr,
        bytes: &[u8],
        control: &[ControlMessage],
    ) -> io::Result<()> {
        if self.is_v6 {
            to.set_ip(ipv4_mapped(to.ip()).into());
        }
        let (fd, to) = (self.sockets[lane as usize].as_raw_fd(), SockaddrStorage::from(to));
        let send = || sendmsg(fd, &[IoSlice::new(bytes)], control, MsgFlags::empty(), Some(&to));
        // An ICMP error about an earlier datagram fails the next send, to any peer, so retry once.
        // A full queue is not retried, since it may have taken part of the burst.
        let is_final = |error| matches!(error, Errno::EAGAIN | Errno::ENOBUFS);
        send().or_else(|error| if is_final(error) { Err(error) } else { send() })?;
        Ok(())
    }

    /// Sends one datagram from a new port, for which no NAT or firewall has state.
    pub fn send_from_new_port(&self, path: Path, datagram: &[u8]) -> io::Result<()> {
        let any = unspecified(path.remote.is_ipv6());
        let socket = UdpSocket::bind((path.local.unwrap_or(any), 0))?;
        socket.set_nonblocking(true)?;
        if let Some(index) = self.exit()? {
            socket2::SockRef::from(&socket).bind_device_by_index_v4(Some(index))?;
        }
        socket.send_to(datagram, path.remote).map(drop)
    }

    /// Reads a waiting burst from a lane's socket. `buffer` must hold 64 KiB.
    pub fn receive(&self, lane: Lane, buffer: &mut [u8]) -> Option<Burst> {
        let fd = self.sockets[lane as usize].as_raw_fd();
        let (mut vectors, mut control) = ([IoSliceMut::new(buffer)], [0; 96]);
        let message = recvmsg(fd, &mut vectors, Some(&mut control), MsgFlags::empty()).ok()?;
        let path = Path { remote: canonical(message.address?)?, local: None };
        let mut burst =
            Burst { length: message.bytes, size: message.bytes.max(1), path, is_foreign: false };
        let mut arrival = 0;
        for cmsg in message.cmsgs().ok()? {
            match cmsg {
                ControlMessageOwned::UdpGroSegments(size) => burst.size = (size as usize).max(1),
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    burst.path.local = Some(info.ipi_addr.s_addr.to_ne_bytes().into());
                    arrival = info.ipi_ifindex.cast_unsigned();
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    burst.path.local = Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).to_canonical());
                    arrival = info.ipi6_ifindex;
                }
                _ => {}
            }
        }
        burst.is_foreign = self
            .device
            .as_ref()
            .is_some_and(|device| arrival == 0 || arrival != device.load(Relaxed));
        Some(burst)
    }

    /// Reads one entry of a lane's error queue: a datagram's destination, and why it did not
    /// arrive. The inner value is `None` if the datagram was only too large.
    pub fn receive_error(&self, lane: Lane) -> Option<Option<(SocketAddr, SendError)>> {
        let (fd, mut control) = (self.sockets[lane as usize].as_raw_fd(), [0; 256]);
        let message = recvmsg(fd, &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE).ok()?;
        let cause = message.cmsgs().into_iter().flatten().find_map(|cmsg| match cmsg {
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
        Some(message.address.and_then(canonical).zip(cause))
    }

    /// How many bursts have found a lane's buffer full, modulo 2³².
    pub fn total_overruns(&self, lane: Lane) -> u32 {
        total_overruns(&self.sockets[lane as usize])
    }

    /// The descriptors to poll.
    pub fn sources(&self) -> [BorrowedFd<'_>; 2] {
        self.sockets.each_ref().map(AsFd::as_fd)
    }
}
