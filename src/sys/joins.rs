//! A host's joins: the kernel's lists of them, and the one kind that `socket2` cannot make.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddrV6};
use std::os::fd::AsFd;

use nix::sys::socket::SockaddrIn6;

use super::io::set_option;
use crate::types::{Address, Group};

/// What this machine's sockets want of one group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Join {
    sockets: u32,
    /// The most sockets that name one source.
    naming: u32,
    /// The sources that some socket names.
    pub sources: Vec<IpAddr>,
}

impl Join {
    /// Whether some socket may want every source. The kernel's lists do not always rule that out.
    pub fn is_any(&self) -> bool {
        self.sockets > self.naming
    }
}

/// The groups that this machine has joined on one device.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Joins(pub BTreeMap<Group<IpAddr>, Join>);

impl Joins {
    /// Asks the kernel, in this thread's network namespace.
    pub fn read(ifindex: u32, has_ipv6: bool) -> Self {
        let read = |name: &str| {
            let bytes = (has_ipv6 || !name.ends_with('6'))
                .then(|| std::fs::read(format!("/proc/thread-self/net/{name}")));
            String::from_utf8_lossy(&bytes.and_then(Result::ok).unwrap_or_default()).into_owned()
        };
        Self::parse(ifindex, ["igmp", "igmp6", "mcfilter", "mcfilter6"].map(read))
    }

    fn parse(ifindex: u32, [igmp, igmp6, filters, filters6]: [String; 4]) -> Self {
        let address = |word: &str| {
            let bits = u128::from_str_radix(word.trim_start_matches("0x"), 16).ok()?;
            Some(if word.len() == 32 {
                IpAddr::V6(bits.into())
            } else {
                IpAddr::V4((bits as u32).into())
            })
        };
        let (index, mut device, mut all) = (ifindex.to_string(), "", BTreeMap::new());
        for line in igmp.lines().chain(igmp6.lines()) {
            let words: Vec<_> = line.split_whitespace().collect();
            let found = match words[..] {
                // IPv4 has a line for each device, and below it its groups, in the machine's byte order.
                [group, sockets, ..] if line.starts_with('\t') => u32::from_str_radix(group, 16)
                    .ok()
                    .map(|bits| (bits.to_ne_bytes().into(), sockets)),
                [first, _, group, sockets, ..] => {
                    device = first;
                    address(group).filter(IpAddr::is_ipv6).zip(Some(sockets))
                }
                _ => None,
            };
            all.extend(found.filter(|_| device == index).and_then(|(group, sockets)| {
                let group = Group::new(group)?;
                Some((group, Join { sockets: sockets.parse().ok()?, ..Join::default() }))
            }));
        }
        for line in filters.lines().chain(filters6.lines()) {
            if let [device, .., group, source, named, _] =
                line.split_whitespace().collect::<Vec<_>>()[..]
                && device == index
                && let Ok(named @ 1..) = named.parse()
                && let Some(join) =
                    address(group).and_then(Group::new).and_then(|one| all.get_mut(&one))
            {
                join.naming = join.naming.max(named);
                join.sources.extend(address(source));
            }
        }
        Self(all)
    }

    /// Whether a socket may want this packet.
    pub fn admits(&self, source: IpAddr, group: IpAddr) -> bool {
        let join = Group::new(group).and_then(|group| self.0.get(&group));
        join.is_some_and(|join| join.is_any() || join.sources.contains(&source))
    }
}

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
