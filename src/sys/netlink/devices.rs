//! Links and their addresses. Only the attributes that matter are read, so no device is lost over
//! one that a newer kernel has added, or over a name that is not UTF-8.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::{ADDRESSES, Device, LINKS, address, attributes, number};

/// The devices of two dumps, by index.
pub(super) fn read(links: &[Vec<u8>], addresses: &[Vec<u8>]) -> Vec<Device> {
    let mut devices: Vec<_> = links.iter().filter_map(|link| device(link)).collect();
    devices.sort_by_key(|device| device.index);
    for (index, own, subnet) in addresses.iter().filter_map(|message| own_address(message)) {
        if let Ok(at) = devices.binary_search_by_key(&index, |device| device.index) {
            devices[at].addresses.push((own, subnet));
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
        nature: super::Nature::read(message)?,
        mtu: 1500,
        is_up: flags & working == working,
        is_loopback: flags & libc::IFF_LOOPBACK != 0,
        addresses: Vec::new(),
    };
    for attribute in attributes(message, LINKS) {
        let value = attribute.value();
        match attribute.kind() {
            libc::IFLA_IFNAME => {
                device.name = String::from_utf8_lossy(value).trim_end_matches('\0').to_owned();
            }
            libc::IFLA_MTU => device.mtu = number(value)?,
            libc::IFLA_ADDRESS if is_ethernet => device.mac = value.try_into().ok(),
            _ => {}
        }
    }
    Some(device)
}

/// The message starts with an `ifaddrmsg`. On a point-to-point link, `IFA_ADDRESS` is the peer's,
/// and the prefix applies to that.
fn own_address(message: &[u8]) -> Option<(u32, Ipv4Addr, Ipv4Net)> {
    let header: &[u8; ADDRESSES.2] = message.first_chunk()?;
    let find = |kind| address(attributes(message, ADDRESSES).find(|a| a.kind() == kind)?.value());
    let (local, peer) = (find(libc::IFA_LOCAL), find(libc::IFA_ADDRESS));
    let subnet = Ipv4Net::new(peer.or(local)?, header[1]).ok()?;
    Some((number(&header[4..])?, local.or(peer)?, subnet.trunc()))
}
