//! A host's joins: the kernel's lists of them, and the one kind that `socket2` cannot make.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddrV6};
use std::os::fd::AsFd;

use nix::sys::socket::SockaddrIn6;

use super::io::set_option;
use crate::types::{Address, Group};

/// The file that lists the joins of the group's family.
pub fn file(group: Group<IpAddr>) -> &'static str {
    if group.address().is_ipv6() { "/proc/net/igmp6" } else { "/proc/net/igmp" }
}

/// The devices that the text of that file shows the group on.
pub fn devices(listing: &str, group: Group<IpAddr>) -> Vec<String> {
    // IPv4 has a line for each device, and its groups below. IPv6 has a line for each pair.
    let wanted = match group.address() {
        IpAddr::V4(group) => format!("{:08X}", u32::from_ne_bytes(group.octets())),
        IpAddr::V6(group) => format!("{:032x}", group.to_bits()),
    };
    let (mut device, mut found) = ("", Vec::new());
    for line in listing.lines() {
        let mut words = line.split([' ', '\t', ':']).filter(|word| !word.is_empty());
        if !line.starts_with('\t') {
            device = words.nth(1).unwrap_or_default();
        }
        found.extend((words.next() == Some(&wanted)).then(|| device.to_owned()));
    }
    found
}

/// The file that lists the family's source filters, and the text with which it shows this one.
pub fn filter(group: Group<IpAddr>, source: IpAddr) -> (&'static str, String) {
    let (group, sender) = (group.address().bits(), source.bits());
    match source {
        IpAddr::V4(_) => ("/proc/net/mcfilter", format!("{group:#010x} {sender:#010x}")),
        IpAddr::V6(_) => ("/proc/net/mcfilter6", format!("{group:032x} {sender:032x}")),
    }
}

/// Joins an IPv6 group for one source (RFC 3678 §5.1.2), on the device with this index or the routed one.
pub fn join_channel(
    socket: &impl AsFd,
    source: Ipv6Addr,
    group: Ipv6Addr,
    index: u32,
) -> io::Result<()> {
    /// A `sockaddr_in6` in the room of a `sockaddr_storage`.
    #[repr(C)]
    struct Storage([libc::c_ulong; 0], libc::sockaddr_in6, [u8; 100]);
    /// The kernel's `group_source_req`.
    #[repr(C)]
    struct Request(u32, [Storage; 2]);
    let storage = |address| {
        Storage([], *SockaddrIn6::from(SocketAddrV6::new(address, 0, 0, 0)).as_ref(), [0; 100])
    };
    set_option(
        socket,
        libc::IPPROTO_IPV6,
        libc::MCAST_JOIN_SOURCE_GROUP,
        &Request(index, [group, source].map(storage)),
    )
}
