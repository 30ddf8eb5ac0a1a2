//! The sockets that reach this machine's own programs on one device.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, BorrowedFd};

use socket2::{Domain, Protocol, Socket, Type};

use super::{Device, Message, filter, packet, send_messages, set_option};
use crate::types::Group;
use crate::wire::cbt::ALL_CBT_ROUTERS;

/// The group that every interface has joined.
const ALL_HOSTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);

/// A packet socket that hears every protocol, as one must to hear what a device sends.
pub struct Eavesdropper(Socket);

impl Eavesdropper {
    /// Hears the multicast that this machine sends, with a vnet header, once it is told the sources.
    pub fn outgoing(device: Device) -> io::Result<Self> {
        let socket = packet::open(Type::RAW)?;
        filter::nothing(&socket)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        packet::bind_to_all(&socket, device).map(|()| Self(socket))
    }

    /// Lets an [`outgoing`](Self::outgoing) socket hear data from these sources, or from any, and
    /// all IGMP and MLD.
    pub fn hear_sources(&self, sources: Option<&[IpAddr]>, has_ipv6: bool) -> io::Result<()> {
        filter::outgoing(&self.0, sources, has_ipv6)
    }

    /// Hears the multicast that arrives, with a vnet header, and CBT routers' HELLOs.
    pub fn incoming(device: Device) -> io::Result<Self> {
        let socket = packet::open(Type::RAW)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        filter::incoming(&socket, device.ifindex)?;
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

impl AsFd for Eavesdropper {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Hands whole IP packets to the members on one device, as if they had arrived there. Linux gives
/// its own members a copy of all multicast that it sends, and sends none whose TTL is 0.
pub struct Injector {
    v4: Socket,
    v6: Option<Socket>,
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
        Ok(Self { v4, v6 })
    }

    /// Sends the first few packets, which are all of `group`'s family, each in two parts. Returns how many.
    ///
    /// IPv4 is routed as if it were for all hosts. By its own group's route it would reach no
    /// member that names sources, and without a member it would reach the wire after all. In IPv6
    /// that cannot be helped, so the caller must know that there is a member.
    pub fn send<'a>(
        &self,
        group: IpAddr,
        packets: impl Iterator<Item = (smallvec::SmallVec<[u8; 32]>, &'a [u8])>,
    ) -> io::Result<usize> {
        let (socket, to) = match (group, &self.v6) {
            (IpAddr::V4(_), _) => (&self.v4, Some(ALL_HOSTS.into())),
            (_, Some(socket)) => (socket, Some(group)),
            _ => return Err(io::Error::from_raw_os_error(libc::EAFNOSUPPORT)),
        };
        send_messages(socket, packets.map(|(head, body)| Message { head, body, to, tos: None }))
    }
}
