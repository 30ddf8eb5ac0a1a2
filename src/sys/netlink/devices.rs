//! Links and their addresses. Only the attributes that matter are read, so no device is lost over
//! one that a newer kernel has added, or over a name that is not UTF-8.

use std::net::Ipv6Addr;

use super::link_info::nested;
use super::{ADDRESSES, Device, LINKS, REDIRECT_PREFIX, address, attributes, number};
use crate::types::{Family, Net};

const IFLA_INET_CONF: u16 = 1;
const IFLA_BR_MCAST_SNOOPING: u16 = 23;
const IFLA_BR_MCAST_QUERIER: u16 = 25;
const IFLA_BR_MCAST_IGMP_VERSION: u16 = 43;
const IFLA_BR_MCAST_MLD_VERSION: u16 = 44;

/// Builds the devices from a link dump and an address dump, sorted by index.
pub(super) fn read(links: &[Vec<u8>], addresses: &[Vec<u8>]) -> Vec<Device> {
    let mut devices: Vec<_> = links.iter().filter_map(|link| device(link)).collect();
    devices.retain(|device| device.info.kind != "tun" || !device.name.starts_with(REDIRECT_PREFIX));
    devices.sort_by_key(|device| device.index);
    for (index, local, subnet, _) in addresses.iter().filter_map(|message| read_address(message)) {
        if let Ok(position) = devices.binary_search_by_key(&index, |device| device.index) {
            devices[position].addresses.push((local, subnet));
        }
    }
    // The kernel lists the newest first. Put link-local ones first, and short-lived ones last.
    let mut ipv6: Vec<_> =
        addresses.iter().filter_map(|message| read_address::<Ipv6Addr>(message)).collect();
    ipv6.retain(|(.., flags)| flags & libc::IFA_F_DADFAILED == 0);
    let short_lived = libc::IFA_F_TEMPORARY | libc::IFA_F_DEPRECATED;
    ipv6.sort_by_key(|(_, local, _, flags)| {
        (!local.is_unicast_link_local(), flags & short_lived, *local)
    });
    for (index, local, subnet, _) in ipv6 {
        if let Ok(position) = devices.binary_search_by_key(&index, |device| device.index) {
            devices[position].ipv6.push((local, subnet));
        }
    }

    devices
}

/// The message starts with an `ifinfomsg`.
fn device(message: &[u8]) -> Option<Device> {
    let header: &[u8; LINKS.2] = message.first_chunk()?;
    let is_ethernet = u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER;
    let flags = number(&header[8..])?.cast_signed();
    let working = libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP;
    let mut device = Device {
        index: number(&header[4..])?,
        name: String::new(),
        mac: None,
        info: super::LinkInfo::read(message)?,
        mtu: 1500,
        is_up: flags & working == working,
        is_enabled: flags & libc::IFF_UP != 0,
        is_loopback: flags & libc::IFF_LOOPBACK != 0,
        addresses: Vec::new(),
        ipv6: Vec::new(),
        forwards: true,
        is_older_querier: false,
        is_older_mld_querier: false,
    };
    for attribute in attributes(message, LINKS) {
        let value = attribute.value();
        match attribute.kind() {
            libc::IFLA_IFNAME => {
                device.name = String::from_utf8_lossy(value).trim_end_matches('\0').to_owned();
            }
            libc::IFLA_MTU => device.mtu = number(value)?,
            libc::IFLA_ADDRESS if is_ethernet => device.mac = value.try_into().ok(),
            libc::IFLA_AF_SPEC => device.forwards = forwarding(value) != Some(0),
            libc::IFLA_LINKINFO => {
                device.is_older_querier = is_older_querier(value, IFLA_BR_MCAST_IGMP_VERSION, 3);
                device.is_older_mld_querier = is_older_querier(value, IFLA_BR_MCAST_MLD_VERSION, 2);
            }
            _ => {}
        }
    }
    Some(device)
}

/// A device's IPv4 `forwarding` setting, which is the first in `IFLA_INET_CONF`.
fn forwarding(families: &[u8]) -> Option<u32> {
    number(&nested(&nested(families, libc::AF_INET as u16)?, IFLA_INET_CONF)?)
}

fn is_older_querier(info: &[u8], version: u16, newest: u8) -> bool {
    let settings = nested(info, libc::IFLA_INFO_DATA).unwrap_or_default();
    let has = |kind, value| nested(&settings, kind).is_some_and(|bytes| bytes == [value]);
    nested(info, libc::IFLA_INFO_KIND).is_some_and(|kind| kind == b"bridge\0")
        && has(IFLA_BR_MCAST_SNOOPING, 1)
        && has(IFLA_BR_MCAST_QUERIER, 1)
        && !has(version, newest)
}

/// The message starts with an `ifaddrmsg`. On a point-to-point link, `IFA_ADDRESS` is the peer's,
/// and the prefix applies to that.
fn read_address<A: Family>(message: &[u8]) -> Option<(u32, A, Net<A>, u32)> {
    let header: &[u8; ADDRESSES.2] = message.first_chunk()?;
    if i32::from(header[0]) != A::either(libc::AF_INET, libc::AF_INET6) {
        return None;
    }
    let attribute = |kind| attributes(message, ADDRESSES).find(|found| found.kind() == kind);
    let find = |kind| address::<A>(attribute(kind)?.value());
    let (local, peer) = (find(libc::IFA_LOCAL), find(libc::IFA_ADDRESS));
    let subnet = Net::new(peer.or(local)?, header[1])?;
    Some((number(&header[4..])?, local.or(peer)?, subnet.trunc(), header[2].into()))
}
