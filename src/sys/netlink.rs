//! The kernel's links, addresses and routes.
//!
//! Notifications only say that something changed; the state always comes from a fresh dump. So an
//! overrun loses nothing, nor do the routes that the kernel deletes without a word when a link goes
//! down.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsFd;
use std::time::Duration;

use ipnet::Ipv4Net;
use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteNextHopFlags,
    RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// A network device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// The kernel's number for it.
    pub index: u32,
    /// Its name.
    pub name: String,
    /// `None` for a device without Ethernet headers.
    pub mac: Option<[u8; 6]>,
    /// The largest IP packet.
    pub mtu: u32,
    /// Whether it is up and has carrier.
    pub is_up: bool,
    /// Whether it is `lo`.
    pub is_loopback: bool,
    /// Its IPv4 addresses, the primary one first, each with what is on the link beside it.
    pub addresses: Vec<(Ipv4Addr, Ipv4Net)>,
}

/// One live next hop of a route in the main table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    /// Where the route leads.
    pub prefix: Ipv4Net,
    /// Lower is better.
    pub metric: u32,
    /// `None` if the route discards, or has a next hop that is not IPv4.
    pub device: Option<u32>,
    /// `None` if the destination is on the link.
    pub gateway: Option<Ipv4Addr>,
}

/// The state of a network namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// By index.
    pub devices: Vec<Device>,
    /// By metric.
    pub routes: Vec<NextHop>,
}

/// Watches the caller's network namespace.
pub struct Monitor {
    changes: Socket,
    queries: Socket,
}

impl Monitor {
    /// Subscribes to changes.
    pub fn open() -> io::Result<Self> {
        let [mut changes, mut queries] = [Socket::new(NETLINK_ROUTE)?, Socket::new(NETLINK_ROUTE)?];
        changes.bind_auto()?;
        queries.bind_auto()?;
        for group in [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV4_ROUTE] {
            changes.add_membership(group)?;
        }
        // Kernels before 5.3 have no nexthop objects, and so no such group.
        let _ = changes.add_membership(libc::RTNLGRP_NEXTHOP);
        changes.set_non_blocking(true)?;
        Ok(Self { changes, queries })
    }

    /// Waits for a change, and returns whether one came within `limit`.
    pub fn wait(&mut self, limit: Option<Duration>) -> io::Result<bool> {
        let limit = limit.map_or(PollTimeout::NONE, |d| d.try_into().unwrap_or(PollTimeout::MAX));
        match poll(&mut [PollFd::new(self.changes.as_fd(), PollFlags::POLLIN)], limit) {
            Ok(ready) => Ok(ready > 0),
            Err(nix::Error::EINTR) => Ok(true),
            Err(error) => Err(error.into()),
        }
    }

    /// The state now. If it changes meanwhile, [`wait`](Self::wait) returns at once.
    pub fn snapshot(&mut self) -> io::Result<Snapshot> {
        loop {
            match self.changes.recv(&mut &mut [0; 16][..], 0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return Err(error),
                _ => {}
            }
        }
        let (mut addresses, mut routes) = (AddressMessage::default(), RouteMessage::default());
        addresses.header.family = AddressFamily::Inet;
        routes.header.address_family = AddressFamily::Inet;
        let mut snapshot = Snapshot::default();
        for message in self.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()))? {
            if let RouteNetlinkMessage::NewLink(link) = message {
                snapshot.devices.push(device(link));
            }
        }
        snapshot.devices.sort_by_key(|device| device.index);
        for message in self.dump(RouteNetlinkMessage::GetAddress(addresses))? {
            if let RouteNetlinkMessage::NewAddress(one) = message
                && let Ok(at) =
                    snapshot.devices.binary_search_by_key(&one.header.index, |d| d.index)
            {
                snapshot.devices[at].addresses.extend(address(&one));
            }
        }
        for message in self.dump(RouteNetlinkMessage::GetRoute(routes))? {
            if let RouteNetlinkMessage::NewRoute(route) = message {
                add_route(&route, &mut snapshot.routes);
            }
        }
        snapshot.routes.sort_by_key(|route| route.metric);
        Ok(snapshot)
    }

    /// A dump that a change interrupted may lack entries, so it is made again.
    fn dump(&mut self, request: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        loop {
            self.queries.send(&bytes, 0)?;
            if let Some(messages) = self.read_dump()? {
                return Ok(messages);
            }
        }
    }

    fn read_dump(&mut self) -> io::Result<Option<Vec<RouteNetlinkMessage>>> {
        let (mut messages, mut is_whole) = (Vec::new(), true);
        let mut datagram = Vec::with_capacity(1 << 16);
        loop {
            datagram.clear();
            self.queries.recv(&mut datagram, 0)?;
            let mut rest = &datagram[..];
            while let Ok(header) = NetlinkBuffer::new_checked(rest) {
                let length = header.length() as usize;
                is_whole &= header.flags() & NLM_F_DUMP_INTR == 0;
                match NetlinkMessage::deserialize(&rest[..length]).map(|message| message.payload) {
                    Ok(NetlinkPayload::InnerMessage(message)) => messages.push(message),
                    Ok(NetlinkPayload::Done(_)) => return Ok(is_whole.then_some(messages)),
                    Ok(NetlinkPayload::Error(error)) => return Err(error.to_io()),
                    Ok(_) => {}
                    Err(error) => tracing::warn!(%error, "skipping a netlink message"),
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

fn device(link: LinkMessage) -> Device {
    let flags = link.header.flags;
    let mut device = Device {
        index: link.header.index,
        name: String::new(),
        mac: None,
        mtu: 1500,
        is_up: flags.contains(LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp),
        is_loopback: flags.contains(LinkFlags::Loopback),
        addresses: Vec::new(),
    };
    let is_ethernet = link.header.link_layer_type == LinkLayerType::Ether;
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => device.name = name,
            LinkAttribute::Mtu(mtu) => device.mtu = mtu,
            LinkAttribute::Address(mac) if is_ethernet => device.mac = mac.try_into().ok(),
            _ => {}
        }
    }
    device
}

/// On a point-to-point link, `Address` is the peer's and the prefix applies to that.
fn address(message: &AddressMessage) -> Option<(Ipv4Addr, Ipv4Net)> {
    let (mut local, mut peer) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(IpAddr::V4(address)) => local = Some(*address),
            AddressAttribute::Address(IpAddr::V4(address)) => peer = Some(*address),
            _ => {}
        }
    }
    let subnet = Ipv4Net::new(peer.or(local)?, message.header.prefix_len).ok()?;
    Some((local.or(peer)?, subnet.trunc()))
}

fn add_route(route: &RouteMessage, routes: &mut Vec<NextHop>) {
    let header = &route.header;
    if header.table != RouteHeader::RT_TABLE_MAIN || header.tos != 0 {
        return;
    }
    let (mut destination, mut metric, mut device) = (Ipv4Addr::UNSPECIFIED, 0, None);
    let mut paths = &[][..];
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(address)) => destination = *address,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Oif(index) => device = Some(*index),
            RouteAttribute::MultiPath(all) => paths = all,
            _ => {}
        }
    }
    let Ok(prefix) = Ipv4Net::new(destination, header.destination_prefix_length) else { return };
    let next_hop = |mut device: Option<u32>, attributes: &[RouteAttribute]| {
        let mut gateway = None;
        for attribute in attributes {
            match attribute {
                RouteAttribute::Gateway(RouteAddress::Inet(address)) => gateway = Some(*address),
                RouteAttribute::Via(_) => device = None,
                _ => {}
            }
        }
        NextHop {
            prefix,
            metric,
            device: device.filter(|_| header.kind == RouteType::Unicast),
            gateway,
        }
    };
    if paths.is_empty() && !header.flags.intersects(RouteFlags::Dead | RouteFlags::Linkdown) {
        routes.push(next_hop(device, &route.attributes));
    }
    let dead = RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown;
    let live = paths.iter().filter(|path| !path.flags.intersects(dead));
    routes.extend(live.map(|path| next_hop(Some(path.interface_index), &path.attributes)));
}
