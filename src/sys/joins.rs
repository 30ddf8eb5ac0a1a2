//! Reads this machine's multicast joins from `/proc/net`, and joins IPv6 channels.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;

use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

use super::io::set_option;
use super::loopback;
use crate::types::{Address, Group};

/// The most bytes that one read of a list returns. The list may change before the next read.
const PAGE: usize = 4096;
/// A join has ended once this many readings in a row lack it.
const MAX_READINGS: usize = 5;

/// The merged source filter of this machine's sockets for one group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Join {
    /// Whether some socket may want every source. The kernel's lists do not always rule that out.
    pub is_any: bool,
    /// The sources that some socket includes, sorted.
    pub sources: Vec<IpAddr>,
}

/// The groups that this machine has joined on one device.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Joins(pub BTreeMap<Group<IpAddr>, Join>);

/// Reads one device's joins from the kernel's lists, and works around two gaps in them.
///
/// - The list of source filters starts at the first device whose newest group has a filter, and is
///   empty if there is none. So `lo`, the first device, keeps a sentinel channel as its newest.
/// - Each read resumes at a line number, and so skips lines if earlier ones have gone meanwhile.
pub struct JoinReader {
    ifindex: u32,
    has_ipv6: bool,
    /// The sockets that hold the sentinel channel, for IPv4 and IPv6.
    sentinels: [Option<Socket>; 2],
}

/// The text of a list in `/proc/net`. The first read takes only `first_read` bytes.
fn read_list(name: &str, first_read: usize) -> io::Result<String> {
    let mut file = match File::open(format!("/proc/thread-self/net/{name}")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(String::new()),
        file => file?,
    };
    let (mut text, mut buffer, mut size) = (Vec::new(), [0; 2 * PAGE], first_read);
    while let count @ 1.. = file.read(&mut buffer[..size])? {
        text.extend(&buffer[..count]);
        size = buffer.len();
    }
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// Joins an unused channel on `lo`. The group is random, since only a new group is the newest.
fn join_sentinel(is_v6: bool) -> io::Result<Socket> {
    let (domain, source, group): (_, IpAddr, IpAddr) = if is_v6 {
        let group = Ipv6Addr::new(0xff31, 0, 0, 0, 0, 0, 0xcb7d, fastrand::u16(..));
        (Domain::IPV6, Ipv6Addr::LOCALHOST.into(), group.into())
    } else {
        let group = Ipv4Addr::new(232, 255, fastrand::u8(..), fastrand::u8(..));
        (Domain::IPV4, Ipv4Addr::LOCALHOST.into(), group.into())
    };
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    join_source(&socket, source, group, loopback::INDEX).map(|()| socket)
}

impl JoinReader {
    /// For a device in the network namespace of the thread that reads.
    pub fn new(ifindex: u32, has_ipv6: bool) -> Self {
        Self { ifindex, has_ipv6, sentinels: Default::default() }
    }

    /// The current joins. If one of the `known` joins is missing, the lists are read again, with
    /// the boundaries between reads at other lines.
    pub fn read(&mut self, known: &Joins) -> io::Result<Joins> {
        let mut joins = self.read_once(PAGE)?;
        for reading in 1..MAX_READINGS {
            if joins.covers(known) {
                break;
            }
            joins.merge(self.read_once(PAGE * reading / MAX_READINGS)?);
        }
        Ok(joins)
    }

    fn read_once(&mut self, first_read: usize) -> io::Result<Joins> {
        let mut lists =
            [read_list("igmp", first_read)?, self.read_filters(false, first_read)?].to_vec();
        if self.has_ipv6 {
            lists.extend([read_list("igmp6", first_read)?, self.read_filters(true, first_read)?]);
        }
        let lines = |start| lists.iter().skip(start).step_by(2).flat_map(|list| list.lines());
        Ok(Joins::parse(self.ifindex, lines(0), lines(1)))
    }

    fn read_filters(&mut self, is_v6: bool, first_read: usize) -> io::Result<String> {
        let name = if is_v6 { "mcfilter6" } else { "mcfilter" };
        let list = read_list(name, first_read)?;
        let first_device = list.lines().nth(1).and_then(|line| line.split_whitespace().next());
        if first_device.and_then(|index| index.parse().ok()) == Some(loopback::INDEX) {
            return Ok(list);
        }
        // If `lo` cannot join, the list is used although it may be incomplete.
        self.sentinels[usize::from(is_v6)] = join_sentinel(is_v6).ok();
        read_list(name, first_read)
    }
}

impl Joins {
    /// Whether nothing that `other` wants is missing here.
    fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|(group, theirs)| {
            self.0.get(group).is_some_and(|ours| {
                (ours.is_any || !theirs.is_any)
                    && theirs.sources.iter().all(|source| ours.includes(*source))
            })
        })
    }

    fn merge(&mut self, other: Self) {
        for (group, theirs) in other.0 {
            let ours = self.0.entry(group).or_default();
            ours.is_any |= theirs.is_any;
            ours.sources.extend(theirs.sources);
            ours.sort();
        }
    }

    fn parse<'a>(
        ifindex: u32,
        groups: impl Iterator<Item = &'a str>,
        filters: impl Iterator<Item = &'a str>,
    ) -> Self {
        let address = |word: &str| {
            let bits = u128::from_str_radix(word.trim_start_matches("0x"), 16).ok()?;
            let is_v6 = word.len() == 32;
            Some(if is_v6 { IpAddr::V6(bits.into()) } else { IpAddr::V4((bits as u32).into()) })
        };
        let (index, mut device) = (ifindex.to_string(), "");
        // Each group with the number of its sockets.
        let mut joins = BTreeMap::<_, (u32, Join)>::new();
        for line in groups {
            let words: Vec<_> = line.split_whitespace().collect();
            let entry = match words[..] {
                // IPv4 has a line for each device, and below it its groups, in the machine's byte order.
                [group, sockets, ..] if line.starts_with('\t') => u32::from_str_radix(group, 16)
                    .ok()
                    .map(|bits| (bits.to_ne_bytes().into(), sockets)),
                [line_device, _, group, sockets, ..] => {
                    device = line_device;
                    address(group).filter(IpAddr::is_ipv6).zip(Some(sockets))
                }
                _ => None,
            };
            joins.extend(entry.filter(|_| device == index).and_then(|(group, sockets)| {
                let join = Join { is_any: true, sources: Vec::new() };
                Some((Group::new(group)?, (sockets.parse().ok()?, join)))
            }));
        }
        for line in filters {
            if let [device, .., group, source, includers, _] =
                line.split_whitespace().collect::<Vec<_>>()[..]
                && device == index
                && let Ok(includers @ 1..) = includers.parse::<u32>()
                && let Some((sockets, join)) =
                    address(group).and_then(Group::new).and_then(|group| joins.get_mut(&group))
            {
                // If every socket includes this source, none can have an any-source join.
                join.is_any &= includers < *sockets;
                join.sources.extend(address(source));
            }
        }
        joins.values_mut().for_each(|(_, join)| join.sort());
        Self(joins.into_iter().map(|(group, (_, join))| (group, join)).collect())
    }

    fn get(&self, group: IpAddr) -> Option<&Join> {
        self.0.get(&Group::new(group)?)
    }

    /// Whether a socket has asked for this very source.
    pub fn names(&self, source: IpAddr, group: IpAddr) -> bool {
        self.get(group).is_some_and(|join| join.includes(source))
    }

    /// Whether a socket may want this packet.
    pub fn admits(&self, source: IpAddr, group: IpAddr) -> bool {
        self.get(group).is_some_and(|join| join.is_any || join.includes(source))
    }
}

impl Join {
    fn includes(&self, source: IpAddr) -> bool {
        self.sources.binary_search(&source).is_ok()
    }

    fn sort(&mut self) {
        self.sources.sort_unstable();
        self.sources.dedup();
    }
}

/// The devices on which this machine's sockets have joined a group.
pub fn devices_with(group: Group<IpAddr>) -> Vec<String> {
    let name = if group.address().is_ipv6() { "igmp6" } else { "igmp" };
    devices(&read_list(name, PAGE).unwrap_or_default(), group)
}

/// The file that lists the joins of the group's family.
pub fn file(group: Group<IpAddr>) -> &'static str {
    if group.address().is_ipv6() { "/proc/net/igmp6" } else { "/proc/net/igmp" }
}

/// The devices that have joined the group, according to a `listing` of that file.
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

/// The file that lists the family's source filters, and the text of this filter in it.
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
    join_source(socket, source.into(), group.into(), index)
}

fn join_source(socket: &impl AsFd, source: IpAddr, group: IpAddr, index: u32) -> io::Result<()> {
    /// The kernel's `group_source_req`.
    #[repr(C)]
    struct Request(u32, [SockAddrStorage; 2]);
    let storage = |address| SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    let level = if group.is_ipv6() { libc::IPPROTO_IPV6 } else { libc::IPPROTO_IP };
    let request = Request(index, [group, source].map(storage));
    set_option(socket, level, libc::MCAST_JOIN_SOURCE_GROUP, &request)
}
