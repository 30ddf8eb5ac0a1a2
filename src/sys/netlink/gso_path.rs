//! Follows a frame from a device across veths and bridges and into other namespaces, to learn
//! whether a kernel that routes multicast could receive it as an unsegmented GSO frame.

use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::Socket;
use rustc_hash::{FxHashMap, FxHashSet};

use super::link_info::{DeviceId, LinkInfo, nested};
use super::{LINKS, attribute, attributes, number, open_socket, request};

const IFLA_TARGET_NETNSID: u16 = 46;
const IFLA_INET_CONF: u16 = 1;
/// The offset of `mc_forwarding` in `IFLA_INET_CONF`.
const MC_FORWARDING: usize = 4;

/// The devices of one network namespace.
struct Namespace {
    devices: FxHashMap<u32, LinkInfo>,
    routes_multicast: bool,
}

/// Walks the machine's virtual links. It dumps each namespace once, and keeps the result.
pub struct LinkWalker {
    socket: Socket,
    /// `None` for a namespace that cannot be read, since that needs CAP_NET_ADMIN there.
    namespaces: FxHashMap<Option<u32>, Option<Namespace>>,
}

impl LinkWalker {
    /// Starts from the caller's network namespace.
    pub fn start() -> io::Result<Self> {
        Ok(Self { socket: open_socket()?, namespaces: FxHashMap::default() })
    }

    /// Whether a GSO frame that leaves by this device is sure to be segmented before it meets a
    /// kernel multicast router.
    pub fn avoids_kernel_routers(&mut self, ifindex: u32) -> bool {
        let mut pending = vec![DeviceId { namespace: None, index: ifindex }];
        let mut visited = FxHashSet::default();
        while let Some(device) = pending.pop() {
            if visited.insert(device) {
                let Some(next) = self.next_devices(device) else { return false };
                pending.extend(next);
            }
        }
        true
    }

    /// The devices that send this device's frames onward, or `None` if they may meet a router.
    fn next_devices(&mut self, device: DeviceId) -> Option<Vec<DeviceId>> {
        let info = self.namespace(device.namespace)?.devices.get(&device.index)?.clone();
        let link = info
            .link
            .map(|link| DeviceId { namespace: link.namespace.or(device.namespace), ..link });
        match &*info.kind {
            "" | "dummy" | "wireguard" => Some(Vec::new()),
            "vlan" => Some(vec![link?]),
            "bridge" | "bond" | "team" => self.ports(device),
            "veth" => {
                let peer = link?;
                let namespace =
                    self.namespace(peer.namespace).filter(|found| !found.routes_multicast)?;
                let Some(master) = namespace.devices.get(&peer.index)?.master else {
                    return Some(Vec::new());
                };
                (namespace.devices.get(&master)?.kind == "bridge").then_some(())?;
                let mut ports = self.ports(DeviceId { index: master, ..peer })?;
                ports.retain(|port| *port != peer);
                Some(ports)
            }
            _ => None,
        }
    }

    fn ports(&mut self, master: DeviceId) -> Option<Vec<DeviceId>> {
        let devices = self.namespace(master.namespace)?.devices.iter();
        let ports = devices.filter(|(_, info)| info.master == Some(master.index));
        Some(ports.map(|(index, _)| DeviceId { index: *index, ..master }).collect())
    }

    fn namespace(&mut self, id: Option<u32>) -> Option<&Namespace> {
        self.namespaces.entry(id).or_insert_with(|| read(&self.socket, id)).as_ref()
    }
}

fn read(socket: &Socket, id: Option<u32>) -> Option<Namespace> {
    let mut payload = vec![0; LINKS.2];
    payload.extend(id.into_iter().flat_map(|id| attribute(IFLA_TARGET_NETNSID, &id.to_ne_bytes())));
    let mut namespace = Namespace { devices: FxHashMap::default(), routes_multicast: false };
    for message in request(socket, LINKS.0, NLM_F_DUMP, &payload).ok()?? {
        let find = |kind| attributes(&message, LINKS).find(|attribute| attribute.kind() == kind);
        // A kernel that does not know the attribute answers for our own namespace.
        if id.is_some() && find(IFLA_TARGET_NETNSID).is_none() {
            return None;
        }
        let ipv4 =
            find(libc::IFLA_AF_SPEC).and_then(|spec| nested(spec.value(), libc::AF_INET as _));
        let settings = ipv4.and_then(|ipv4| nested(&ipv4, IFLA_INET_CONF)).unwrap_or_default();
        namespace.routes_multicast |= settings.get(MC_FORWARDING..).and_then(number) > Some(0);
        namespace.devices.insert(number(message.get(4..)?)?, LinkInfo::read(&message)?);
    }
    Some(namespace)
}
