//! The values of `relay` and `from`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::str::FromStr;

use super::pattern::Pattern;
use super::value::{parse_prefix, parse_range};
use crate::types::{Address, Family, Group, Net, covers};
use crate::wire::discovery::Protocol;

/// The groups of routing and link-control protocols. Relaying them would merge two links.
const NEVER_RELAYED: &str = "224.0.0.0 224.0.0.2/31 224.0.0.4/31 224.0.0.6 224.0.0.9 224.0.0.10 224.0.0.13 224.0.0.15 \
    224.0.0.18 224.0.0.22 224.0.0.102 224.0.0.106 224.0.0.109 224.0.0.111 224.0.1.39 224.0.1.40 239.0.0.15 \
    234.224.0.0/11 ff00::/15 ff02:: ff02::2/127 ff02::4/126 ff02::8/126 ff02::d ff02::12 ff02::16 ff02::1a ff02::66 \
    ff02::6a ff02::6d ff02::114 ff02::1:2 ff02::1:6 ff02::1:ff00:0/104 ff18:6362:7464::/48";
/// The link's other groups. Some devices use one for discovery, on a port of their own.
const ONLY_BY_PORT: &str = "224.0.0.0/27 ff02::1";
/// DHCP, MANET, RIP, DHCPv6, LDP, OLSR, HSRP, GLBP, B.A.T.M.A.N. and Babel.
const NEVER_RELAYED_PORTS: [u16; 14] =
    [67, 68, 269, 520, 521, 546, 547, 646, 698, 1985, 2029, 3222, 4305, 6696];

/// What an interface relays. As a slice it is the ranges of groups, whatever their ports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where::derive_where(Default)]
pub struct Relayed<A: Address = Ipv4Addr> {
    ranges: Vec<Net<A>>,
    /// A group that is here is relayed only on these UDP ports.
    ports: Vec<(A, u16)>,
    /// The entries as they were written.
    pub entries: Vec<String>,
}

impl<A: Address> Deref for Relayed<A> {
    type Target = [Net<A>];

    fn deref(&self) -> &[Net<A>] {
        &self.ranges
    }
}

impl<A: Address> Relayed<A> {
    /// Whether only some ports of the group are relayed.
    pub fn limits_ports(&self, group: A) -> bool {
        self.ports.iter().any(|(limited, _)| *limited == group)
    }

    /// Whether a listed group is relayed on this port. `None` stands for what is not UDP.
    pub fn has_port(&self, group: A, port: Option<u16>) -> bool {
        !self.limits_ports(group) || port.is_some_and(|port| self.ports.contains(&(group, port)))
    }
}

impl Relayed<IpAddr> {
    /// The part of one family.
    pub fn only<A: Family>(&self) -> Relayed<A> {
        let ports = self.ports.iter().filter_map(|(group, port)| Some((A::of(*group)?, *port)));
        let ranges = self.ranges.iter().filter_map(Net::only).collect();
        Relayed { ranges, ports: ports.collect(), entries: Vec::new() }
    }
}

/// Joins entries. One without a port covers all of its groups' ports.
impl<A: Address> FromIterator<Self> for Relayed<A> {
    fn from_iter<T: IntoIterator<Item = Self>>(entries: T) -> Self {
        let (mut all, mut whole) = (Self::default(), Vec::new());
        for Self { ranges, ports, entries } in entries {
            whole.extend(ranges.iter().filter(|_| ports.is_empty()));
            all.ranges.extend(ranges);
            all.ports.extend(ports);
            all.entries.extend(entries);
        }
        let whole = super::index::PrefixSet::new(whole.iter().map(|range: &Net<A>| range.any()));
        all.ports.retain(|(group, _)| !whole.covers_range(&group.ip().into()));
        all
    }
}

fn overlap(list: &str, range: &Net<IpAddr>) -> Option<Net<IpAddr>> {
    list.split(' ').filter_map(|text| parse_range(text).ok()).find(|other| range.overlaps(other))
}

fn never_relayed(what: impl std::fmt::Display) -> String {
    format!("{what} belongs to routing protocols or to the link itself, and is never relayed")
}

/// The groups of one entry, and its port.
fn parse_entry(text: &str) -> Result<(Vec<Net<IpAddr>>, Option<u16>), String> {
    if let Some(protocol) =
        Protocol::ALL.iter().find(|known| known.name().eq_ignore_ascii_case(text))
    {
        return Ok((protocol.groups().iter().copied().map(Net::from).collect(), None));
    }
    if let Some(port) = text.to_ascii_lowercase().strip_prefix("broadcast") {
        let port = port.strip_prefix(':').and_then(|port| port.trim().parse().ok());
        let port = port.ok_or_else(|| {
            format!("expected a UDP port, as in \"broadcast:56700\", found {text:?}")
        })?;
        return Ok((vec![Group::BROADCAST.any().address().into()], Some(port)));
    }
    let hint =
        if text.contains(['.', ':']) { "" } else { "; the names are mdns, llmnr, ssdp and wsd" };
    let with_port = text.parse::<SocketAddr>().ok();
    let group = with_port.map_or(text.into(), |to| to.ip().to_string());
    let range: Net<IpAddr> = parse_range(&group).map_err(|problem| problem + hint)?;
    if range.prefix_len() < if range.addr().is_ipv4() { 16 } else { 64 } {
        Err(format!("expected a range no wider than /16, or /64 in IPv6, found {range}"))
    } else if let Some(refused) = overlap(NEVER_RELAYED, &range) {
        Err(never_relayed(refused))
    } else if with_port.is_none() && overlap(ONLY_BY_PORT, &range).is_some() {
        let example = SocketAddr::new(range.addr(), 8001);
        Err(format!(
            "{range} is the link's own, and is never relayed whole; name a UDP port, as in \"{example}\""
        ))
    } else {
        Ok((vec![range], with_port.map(|to| to.port())))
    }
}

impl<A: Address> FromStr for Relayed<A> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (ranges, port) = parse_entry(text)?;
        if let Some(port) = port.filter(|port| *port == 0 || NEVER_RELAYED_PORTS.contains(port)) {
            return Err(never_relayed(format!("UDP port {port}")));
        }
        let ranges = Vec::from_iter(ranges.iter().filter_map(Net::only));
        let ports =
            ranges.iter().filter_map(|range: &Net<A>| Some((range.addr(), port?))).collect();
        Ok(Self { ranges, ports, entries: vec![text.to_owned()] })
    }
}

/// Whether `relay` takes this group, whole or by port.
pub fn can_relay(group: Group<IpAddr>) -> bool {
    group == Group::BROADCAST.any() || overlap(NEVER_RELAYED, &group.address().into()).is_none()
}

/// An entry of `from`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// Data that has come by an interface with such a name.
    Interface(Pattern),
    /// Data from these sources.
    Sources(Net<IpAddr>),
}

impl Origin {
    /// Whether it admits data from `source`, which has come by the interface with this name.
    #[inline]
    pub fn admits(&self, arrival: Option<&str>, source: IpAddr) -> bool {
        match self {
            Self::Interface(pattern) => arrival.is_some_and(|name| {
                // A peer's interface is `mesh:NAME`.
                pattern.matches(name) || name.starts_with("mesh:") && pattern.matches("mesh")
            }),
            Self::Sources(prefix) => covers(&[*prefix], source),
        }
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.contains('/') || text.parse::<IpAddr>().is_ok() {
            true => parse_prefix(text).map(Self::Sources),
            false => text.parse().map(Self::Interface),
        }
    }
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Interface(pattern) => pattern.fmt(f),
            Self::Sources(prefix) => prefix.fmt(f),
        }
    }
}
