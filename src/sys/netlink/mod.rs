//! Reads the kernel's links, addresses and routes over rtnetlink.
//!
//! Notifications only say that something changed; the state always comes from a fresh dump. So an
//! overrun loses nothing. Nor does it matter that the kernel sends no notification for the routes
//! that it deletes when a link goes down.

mod devices;
mod gso_path;
mod link;
mod link_info;
mod redirect;
mod routes;
mod rules;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;
use std::time::Duration;

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlaBuffer,
    NlasIterator,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub use gso_path::LinkWalker;
pub use link::{LinkQuery, LinkReport};
pub use link_info::{DeviceId, LinkInfo};
pub use redirect::{REDIRECT_PREFIX, redirect};

use crate::types::{Address, Family, Net, is_unicast};

/// What can be dumped: the request's type, its address family and the length of its header.
struct Table(u16, libc::c_int, usize);

const LINKS: Table = Table(libc::RTM_GETLINK, libc::AF_UNSPEC, 16);
const ADDRESSES: Table = Table(libc::RTM_GETADDR, libc::AF_UNSPEC, 8);
const ROUTES: Table = Table(libc::RTM_GETROUTE, libc::AF_INET, 12);
const RULES: Table = Table(libc::RTM_GETRULE, libc::AF_INET, 12);
const NEXTHOPS: Table = Table(106, libc::AF_UNSPEC, 8);

/// A network device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// The kernel's interface index.
    pub index: u32,
    /// Its name.
    pub name: String,
    /// `None` for a device without Ethernet headers.
    pub mac: Option<[u8; 6]>,
    /// What kind of device it is.
    pub info: LinkInfo,
    /// The largest IP packet.
    pub mtu: u32,
    /// Whether it is up and has carrier.
    pub is_up: bool,
    /// Whether it is up, with or without carrier.
    pub is_enabled: bool,
    /// Whether it is `lo`.
    pub is_loopback: bool,
    /// Its IPv4 addresses, the primary one first, each with its subnet or point-to-point peer.
    pub addresses: Vec<(Ipv4Addr, Net)>,
    /// Its IPv6 addresses, the link-local ones first.
    pub ipv6: Vec<(Ipv6Addr, Net<Ipv6Addr>)>,
    /// Whether the kernel forwards IPv4 unicast that arrives here.
    pub forwards: bool,
    /// Whether it is a bridge that sends IGMPv2 queries of its own.
    pub is_older_querier: bool,
    /// Whether it is a bridge that sends MLDv1 queries of its own.
    pub is_older_mld_querier: bool,
}

impl Device {
    /// Its unicast addresses of one family, each with its subnet.
    pub fn own<A: Address>(&self) -> impl Iterator<Item = (A, Net<A>)> {
        let v4 = self.addresses.iter().map(|(address, subnet)| (address.ip(), subnet.any()));
        let v6 = self.ipv6.iter().map(|(address, subnet)| (address.ip(), subnet.any()));
        let unicast = v4.chain(v6).filter(|(address, _)| is_unicast(*address));
        unicast.filter_map(|(address, subnet)| A::of(address).zip(subnet.only()))
    }
}

/// One live next hop of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    /// The route's destination.
    pub prefix: Net<IpAddr>,
    /// Lower is better.
    pub metric: u32,
    /// The outgoing device's index. `None` if the route discards packets.
    pub device: Option<u32>,
    /// `None` if the route has no gateway.
    pub gateway: Option<IpAddr>,
}

/// The state of a network namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// Sorted by index.
    pub devices: Vec<Device>,
    /// Sorted by metric.
    pub routes: Vec<NextHop>,
    /// Whether the kernel forwards IPv6, which it does on all devices or on none.
    pub forwards_ipv6: bool,
}

/// Watches the caller's network namespace.
pub struct Monitor {
    changes: Socket,
    queries: Socket,
    has_ipv6: bool,
}

impl Monitor {
    /// Subscribes to changes.
    pub fn open(has_ipv6: bool) -> io::Result<Self> {
        let [changes, queries] = [open_socket()?, open_socket()?];
        for group in [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV4_ROUTE] {
            changes.add_membership(group)?;
        }
        // A kernel may lack any of these.
        for group in [
            libc::RTNLGRP_NEXTHOP,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
        ] {
            let _ = changes.add_membership(group);
        }
        let ipv6 = [libc::RTNLGRP_IPV6_ROUTE, libc::RTNLGRP_IPV6_RULE, libc::RTNLGRP_IPV6_NETCONF];
        for group in ipv6.into_iter().filter(|_| has_ipv6) {
            changes.add_membership(group)?;
        }
        changes.set_non_blocking(true)?;
        Ok(Self { changes, queries, has_ipv6 })
    }

    /// Waits for a change, and returns whether one came within `limit`.
    pub fn wait(&mut self, limit: Option<Duration>) -> io::Result<bool> {
        let limit =
            limit.map_or(PollTimeout::NONE, |limit| limit.try_into().unwrap_or(PollTimeout::MAX));
        match poll(&mut [PollFd::new(self.changes.as_fd(), PollFlags::POLLIN)], limit) {
            Ok(ready) => Ok(ready > 0),
            Err(nix::Error::EINTR) => Ok(true),
            Err(error) => Err(error.into()),
        }
    }

    /// Dumps the current state. If it changes meanwhile, [`wait`](Self::wait) returns at once.
    pub fn snapshot(&mut self) -> io::Result<Snapshot> {
        loop {
            match self.changes.recv(&mut &mut [0; 16][..], 0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return Err(error),
                _ => {}
            }
        }
        let devices = devices::read(&self.dump(LINKS)?, &self.dump(ADDRESSES)?);
        let mut routes = self.routes::<Ipv4Addr>()?;
        if self.has_ipv6 {
            routes.extend(self.routes::<Ipv6Addr>()?);
        }
        let setting = || std::fs::read("/proc/sys/net/ipv6/conf/all/forwarding");
        let forwards_ipv6 = self.has_ipv6 && setting().is_ok_and(|value| value != b"0\n");
        Ok(Snapshot { devices, routes, forwards_ipv6 })
    }

    fn routes<A: Family>(&mut self) -> io::Result<Vec<NextHop>> {
        let for_family =
            |Table(kind, _, header)| Table(kind, A::either(libc::AF_INET, libc::AF_INET6), header);
        // A kernel without policy routing fails the dump of rules with one of these errors.
        let unsupported = [libc::EOPNOTSUPP, libc::EAFNOSUPPORT, libc::EINVAL].map(Some);
        let lookups = rules::read::<A>(&match self.dump(for_family(RULES)) {
            Err(error) if unsupported.contains(&error.raw_os_error()) => Vec::new(),
            rules => rules?,
        });
        routes::read(&self.dump(for_family(ROUTES))?, &lookups, || self.dump(NEXTHOPS))
    }

    /// The table's messages, without their netlink headers. A dump that a change interrupted may
    /// lack entries, so it is repeated.
    fn dump(&mut self, Table(kind, family, header): Table) -> io::Result<Vec<Vec<u8>>> {
        let mut payload = vec![0; header];
        payload[0] = family as u8;
        loop {
            if let Some(messages) = request(&self.queries, kind, NLM_F_DUMP, &payload)? {
                return Ok(messages);
            }
        }
    }
}

fn open_socket() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto().map(|_| socket)
}

/// An attribute as it is sent.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let header = [4 + value.len() as u16, kind].map(u16::to_ne_bytes);
    let mut bytes = [header.as_flattened(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Sends a request with `NLM_F_DUMP` or `NLM_F_ACK` among its `flags`. Returns the messages that
/// answer it, unless a change interrupted the dump.
fn request(
    socket: &Socket,
    kind: u16,
    flags: u16,
    payload: &[u8],
) -> io::Result<Option<Vec<Vec<u8>>>> {
    let mut bytes = [&[0; size_of::<libc::nlmsghdr>()], payload].concat();
    let length = bytes.len() as u32;
    let mut header = NetlinkBuffer::new(&mut bytes[..]);
    header.set_length(length);
    header.set_message_type(kind);
    header.set_flags(NLM_F_REQUEST | flags);
    socket.send(&bytes, 0)?;
    let (mut messages, mut is_consistent) = (Vec::new(), true);
    let mut datagram = Vec::with_capacity(1 << 16);
    loop {
        datagram.clear();
        socket.recv(&mut datagram, 0)?;
        let mut rest = &datagram[..];
        while let Ok(message) = NetlinkBuffer::new_checked(rest) {
            is_consistent &= message.flags() & NLM_F_DUMP_INTR == 0;
            // A dump that fails part of the way ends as usual, but with an error code.
            if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                return match number(message.payload()).unwrap_or(0).cast_signed() {
                    0.. => Ok(is_consistent.then_some(messages)),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
            messages.push(message.payload().to_vec());
            let length = message.length() as usize;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

/// The attributes of a message from `table`.
fn attributes(message: &[u8], table: Table) -> impl Iterator<Item = NlaBuffer<&[u8]>> {
    NlasIterator::new(message.get(table.2..).unwrap_or_default()).map_while(Result::ok)
}

/// The 32-bit number that `bytes` start with.
fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

fn address<A: Family>(bytes: &[u8]) -> Option<A> {
    (bytes.len() == A::LENGTH).then(|| A::read(bytes))
}
