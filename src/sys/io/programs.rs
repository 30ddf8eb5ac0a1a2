//! The sockets that capture multicast from this machine's own programs, and deliver it to them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, BorrowedFd};

use arc_swap::ArcSwap;
use smallvec::SmallVec;
use socket2::{Domain, Protocol, Socket, Type};

use super::message::send_from;
use super::{Device, Message, filter, packet, send_messages, set_option};
use crate::types::Group;
use crate::wire::cbt::ALL_CBT_ROUTERS;

/// The group that every interface has joined.
const ALL_HOSTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);

/// An `ETH_P_ALL` packet socket. No other kind receives what a device sends.
pub struct CaptureSocket(Socket);

impl CaptureSocket {
    /// Captures outgoing multicast with a vnet header, after [`set_sources`](Self::set_sources).
    pub fn outgoing(device: Device) -> io::Result<Self> {
        let socket = packet::open(Type::RAW)?;
        filter::nothing(&socket)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        packet::bind_to_all(&socket, device).map(|()| Self(socket))
    }

    /// Makes an [`outgoing`](Self::outgoing) socket accept IGMP, MLD and data from these sources,
    /// in frames from this MAC. With very many sources, it accepts other sources too.
    pub fn set_sources(
        &self,
        mac: Option<[u8; 6]>,
        sources: &[IpAddr],
        has_ipv6: bool,
    ) -> io::Result<()> {
        filter::outgoing(&self.0, mac, sources, has_ipv6)
    }

    /// False once the device has been deleted or moved away, even if it has come back.
    pub fn is_bound_to(&self, ifindex: u32) -> bool {
        packet::is_bound_to(&self.0, ifindex)
    }

    /// Captures incoming multicast with a vnet header, including CBT routers' HELLOs.
    pub fn incoming(device: Device) -> io::Result<Self> {
        let socket = packet::open(Type::RAW)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        filter::incoming(&socket, device)?;
        // This only saves work, and an old kernel lacks it.
        let _ = set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1);
        let [a, b, c, d, e, f] = Group::v4(ALL_CBT_ROUTERS.v4).mac();
        let request = libc::packet_mreq {
            mr_ifindex: device.ifindex.cast_signed(),
            mr_type: libc::PACKET_MR_MULTICAST as _,
            mr_alen: 6,
            mr_address: [a, b, c, d, e, f, 0, 0],
        };
        if device.header != 0 {
            set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)?;
        }
        packet::bind_to_all(&socket, device).map(|()| Self(socket))
    }

    /// How many frames found no room since the last call.
    pub fn overruns(&self) -> u32 {
        packet::overruns(&self.0)
    }
}

impl AsFd for CaptureSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Delivers whole IP packets to local sockets, as if they had arrived on one device.
///
/// The kernel routes a packet by the address that it is sent to, and delivers it by the one in its
/// header. The group's own route leads to the wire if no socket takes the packet, so instead:
///
/// - IPv4 is routed to the group of all hosts. That always has a member here, and then the kernel
///   sends nothing whose TTL is 0.
/// - IPv6 is routed to one of the device's own addresses. It passes through `lo`, which must have
///   [joined](crate::sys::loopback) the group, and sockets see it arrive on the device.
pub struct Injector {
    v4: Socket,
    v6: Option<Socket>,
    /// The local addresses for IPv6, each with its device's index. The first that works is used.
    local_targets: ArcSwap<Vec<(Ipv6Addr, u32)>>,
}

impl Injector {
    /// Opens the sockets.
    pub fn open(ifindex: u32, has_ipv6: bool) -> io::Result<Self> {
        let open = |domain| {
            let raw = Some(Protocol::from(libc::IPPROTO_RAW));
            let socket = Socket::new(domain, Type::RAW.nonblocking(), raw)?;
            filter::nothing(&socket).and(super::enlarge_buffers(&socket)).map(|()| socket)
        };
        let (v4, none) = (open(Domain::IPV4)?, libc::in_addr { s_addr: 0 });
        let imr_ifindex = ifindex.cast_signed();
        let device = libc::ip_mreqn { imr_multiaddr: none, imr_address: none, imr_ifindex };
        set_option(&v4, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &device)?;
        let v6 = has_ipv6.then(|| open(Domain::IPV6)).transpose()?;
        v6.iter().try_for_each(|socket| socket.set_multicast_if_v6(ifindex))?;
        Ok(Self { v4, v6, local_targets: ArcSwap::default() })
    }

    /// Sets the local addresses that IPv6 is routed to.
    pub fn set_local_targets(&self, local_targets: Vec<(Ipv6Addr, u32)>) {
        self.local_targets.store(local_targets.into());
    }

    /// Sends the first few packets of `group`'s family, each as head and body. Returns how many.
    pub fn send<'a>(
        &self,
        group: IpAddr,
        packets: impl Iterator<Item = (SmallVec<[u8; 32]>, &'a [u8])> + Clone,
    ) -> io::Result<usize> {
        let messages = |to| {
            packets.clone().map(move |(head, body)| Message { head, body, to: Some(to), tos: None })
        };
        if group.is_ipv4() {
            return send_messages(&self.v4, messages(ALL_HOSTS.into()));
        }
        for &(address, ifindex) in self.local_targets.load().iter() {
            // Using the address as the source too makes the kernel refuse it while it is not ours.
            // The route to such an address would lead to the wire.
            match send_from(self.ipv6()?, Some((address, ifindex)), messages(address.into())) {
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
                outcome => return outcome,
            }
        }
        Err(io::ErrorKind::NetworkDown.into())
    }

    /// Sends an IPv6 packet on the wire, and to this machine's members too.
    pub fn send_to_link(&self, group: IpAddr, packet: &[u8]) -> io::Result<()> {
        let message = Message { head: SmallVec::new(), body: packet, to: Some(group), tos: None };
        send_messages(self.ipv6()?, [message].into_iter()).map(drop)
    }

    fn ipv6(&self) -> io::Result<&Socket> {
        self.v6.as_ref().ok_or_else(|| io::Error::from_raw_os_error(libc::EAFNOSUPPORT))
    }
}
