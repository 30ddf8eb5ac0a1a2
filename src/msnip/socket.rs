//! The MSNIP client's raw IGMP socket. The kernel gives every such socket its own copy of a packet.

use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, BorrowedFd};

use crossbeam::atomic::AtomicCell;
use ipnet::Ipv4Net;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::SockaddrStorage;
use socket2::{Domain, Protocol, Socket, Type};

use crate::types::Group;
use crate::wire::igmp::{ALL_V3_ROUTERS, Message};
use crate::wire::ip::{IGMP, Packet};
use crate::wire::msnip;

pub struct LinkSocket {
    socket: Socket,
    name: String,
    pub address: Ipv4Addr,
    subnet: Ipv4Net,
    /// The last sender of a Group Map. On a link with several subnets, it may be outside ours.
    map_sender: AtomicCell<Option<Ipv4Addr>>,
}

/// The interface's name, its address and its subnet, if this entry is the one that is `wanted`.
fn matching(entry: InterfaceAddress, wanted: &str) -> Option<(String, Ipv4Addr, Ipv4Net)> {
    let ipv4 = |storage: Option<SockaddrStorage>| Some(storage?.as_sockaddr_in()?.ip());
    let address = ipv4(entry.address)?;
    let subnet = Ipv4Net::with_netmask(address, ipv4(entry.netmask)?).ok()?;
    let is_wanted = entry.interface_name == wanted || wanted.parse() == Ok(address);
    is_wanted.then_some((entry.interface_name, address, subnet))
}

impl LinkSocket {
    pub fn open(interface: &str) -> io::Result<Self> {
        let found = getifaddrs()?.find_map(|entry| matching(entry, interface));
        let (name, address, subnet) = found.ok_or_else(|| {
            let problem = format!("{interface:?} is not an interface with an IPv4 address");
            io::Error::new(ErrorKind::NotFound, problem)
        })?;
        let socket = Self::bind(&name, address).map_err(|error| {
            let hint = match error.kind() {
                ErrorKind::PermissionDenied => {
                    "; MSNIP needs the capability CAP_NET_RAW: run as root, or grant it with \
                     `setcap cap_net_raw+ep` on the binary"
                }
                _ => "",
            };
            let problem = format!("cannot open a raw IGMP socket on {name:?}: {error}{hint}");
            io::Error::new(error.kind(), problem)
        })?;
        Ok(Self { socket, name, address, subnet, map_sender: AtomicCell::default() })
    }

    fn bind(name: &str, address: Ipv4Addr) -> io::Result<Socket> {
        let protocol = Some(Protocol::from(i32::from(IGMP)));
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), protocol)?;
        socket.bind_device_by_index_v4(NonZeroU32::new(if_nametoindex(name)?))?;
        socket.set_header_included_v4(true)?;
        socket.set_multicast_loop_v4(false)?;
        socket.set_recv_buffer_size(4 << 20)?;
        // §3.1 sends Group Maps to all systems, and §6.1 to this group.
        socket.join_multicast_v4(&ALL_V3_ROUTERS.v4, &address)?;
        Ok(socket)
    }

    /// `None` if no packet waits, and `Some(None)` for one that is not for this client.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<Option<(Ipv4Addr, Message)>> {
        let length = (&self.socket).read(buffer).ok()?;
        Some(self.parse(&buffer[..length]))
    }

    fn parse(&self, bytes: &[u8]) -> Option<(Ipv4Addr, Message)> {
        let Packet { source, destination, ttl, payload, .. } = Packet::parse(bytes).ok()?;
        // A report is unicast, so it could come from off the link, or be for another local address.
        let message = Message::parse(payload).ok()?;
        let is_link_local = Group::new(destination).is_some_and(Group::is_link_local);
        if is_link_local && matches!(message, Message::Msnip(msnip::Message::GroupMap { .. })) {
            self.map_sender.store(Some(source));
        }
        let is_on_link = self.subnet.contains(&source)
            || self.subnet.prefix_len() == 32
            || self.map_sender.load() == Some(source);
        let is_ours = destination == self.address || destination.is_multicast();
        (ttl == 1 && is_on_link && is_ours).then_some((source, message))
    }

    /// Fails only if the interface is gone. Other errors are ignored, since solicitations repeat.
    pub fn send(&self, message: &Message) -> io::Result<()> {
        let (source, destination, payload) = (self.address, ALL_V3_ROUTERS.v4, &message.encode());
        let packet = Packet { source, destination, protocol: IGMP, ttl: 1, payload }.encode();
        match self.socket.send_to(&packet, &SocketAddrV4::new(destination, 0).into()) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                Err(io::Error::new(ErrorKind::NotFound, format!("{:?} was deleted", self.name)))
            }
            _ => Ok(()),
        }
    }
}

impl AsFd for LinkSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
