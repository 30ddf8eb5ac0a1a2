//! A device's type, and its ties to other devices: master, parent, veth peer or tunnel ends.

use std::net::IpAddr;

use netlink_packet_core::NlasIterator;

use super::{LINKS, attributes, number};

const IFLA_IPTUN_PROTO: u16 = 9;
const IFLA_IPVLAN_MODE: u16 = 1;
const IFLA_MACVLAN_MODE: u16 = 1;
const MACVLAN_MODE_BRIDGE: u32 = 4;

/// Identifies a device across network namespaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DeviceId {
    /// The namespace's id. `None` for the namespace whose dump mentions the device.
    pub namespace: Option<u32>,
    /// The device's index there.
    pub index: u32,
}

/// A device's type, and its ties to other devices.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkInfo {
    /// One of `ARPHRD_*`.
    pub link_type: u16,
    /// The word after `type` in `ip link add`. Hardware has none.
    pub kind: String,
    /// The index of the bridge, bond or VRF that it is a port of.
    pub master: Option<u32>,
    /// The parent of a VLAN or macvlan, or the other end of a veth.
    pub link: Option<DeviceId>,
    /// A tunnel's local and remote address. Either may be unspecified.
    pub ends: Option<(IpAddr, IpAddr)>,
    /// Whether it is in a mode that drops IPv4 multicast: `l3`, `ip6ip` or the like.
    pub drops_ipv4_multicast: bool,
    /// Whether it exchanges frames directly with the other macvlans or ipvlans of its parent.
    pub reaches_siblings: bool,
}

/// The value of the attribute of this kind in `bytes`.
pub(super) fn nested(bytes: &[u8], kind: u16) -> Option<Vec<u8>> {
    let mut attributes = NlasIterator::new(bytes).map_while(Result::ok);
    Some(attributes.find(|attribute| attribute.kind() == kind)?.value().to_vec())
}

fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

impl LinkInfo {
    /// The message starts with an `ifinfomsg`.
    pub(super) fn read(message: &[u8]) -> Option<Self> {
        let header: &[u8; LINKS.2] = message.first_chunk()?;
        let mut info =
            Self { link_type: u16::from_ne_bytes([header[2], header[3]]), ..Self::default() };
        let (mut local, mut remote, mut index, mut namespace) = (None, None, None, None);
        for attribute in attributes(message, LINKS) {
            let value = attribute.value();
            match attribute.kind() {
                libc::IFLA_ADDRESS => local = ip_address(value),
                libc::IFLA_BROADCAST => remote = ip_address(value),
                libc::IFLA_MASTER => info.master = number(value),
                libc::IFLA_LINK => index = number(value),
                libc::IFLA_LINK_NETNSID => namespace = number(value),
                libc::IFLA_LINKINFO => info.read_kind(value),
                _ => {}
            }
        }
        // Old kernels leave out an index that equals the device's own.
        let index = index.or(namespace.and(number(&header[4..])));
        info.link = index.map(|index| DeviceId { namespace, index });
        info.ends = local.zip(remote);
        Some(info)
    }

    fn read_kind(&mut self, info: &[u8]) {
        let kind = nested(info, libc::IFLA_INFO_KIND).unwrap_or_default();
        self.kind = String::from_utf8_lossy(&kind).trim_end_matches('\0').to_owned();
        let setting = |kind| nested(&nested(info, libc::IFLA_INFO_DATA)?, kind);
        self.reaches_siblings = match &*self.kind {
            "macvlan" | "macvtap" => {
                setting(IFLA_MACVLAN_MODE).and_then(|mode| number(&mode))
                    == Some(MACVLAN_MODE_BRIDGE)
            }
            kind => matches!(kind, "ipvlan" | "ipvtap"),
        };
        self.drops_ipv4_multicast = match &*self.kind {
            "ipip" | "sit" | "ip6tnl" => {
                setting(IFLA_IPTUN_PROTO).is_some_and(|protocol| !matches!(protocol[..], [0 | 4]))
            }
            "ipvlan" | "ipvtap" => setting(IFLA_IPVLAN_MODE).is_some_and(|mode| mode != [0, 0]),
            _ => false,
        };
    }
}
