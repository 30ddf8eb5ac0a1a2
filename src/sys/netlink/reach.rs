//! Follows a frame from a device to where it ends up, across veths and bridges and into other
//! namespaces, to learn whether a kernel that routes multicast could get it uncut.

use std::io;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use rustc_hash::{FxHashMap, FxHashSet};

use super::nature::{Nature, Place, nested};
use super::{LINKS, attributes, number, read_dump};

const IFLA_TARGET_NETNSID: u16 = 46;
const IFLA_INET_CONF: u16 = 1;
/// Where `mc_forwarding` is in that attribute.
const MC_FORWARDING: usize = 4;

/// The devices of one network namespace.
struct Namespace {
    devices: FxHashMap<u32, Nature>,
    routes_multicast: bool,
}

/// One look at the machine's virtual links. It reads each namespace at most once.
pub struct Survey {
    socket: Socket,
    /// `None` for one that cannot be read, which takes CAP_NET_ADMIN over it.
    namespaces: FxHashMap<Option<u32>, Option<Namespace>>,
}

impl Survey {
    /// Starts from the caller's network namespace.
    pub fn start() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self { socket, namespaces: FxHashMap::default() })
    }

    /// Whether a GSO frame that leaves by this device surely meets no kernel multicast router
    /// before it is cut up.
    pub fn spares_routers(&mut self, ifindex: u32) -> bool {
        let (mut pending, mut seen) =
            (vec![Place { namespace: None, index: ifindex }], FxHashSet::default());
        while let Some(place) = pending.pop() {
            if seen.insert(place) {
                let Some(next) = self.ways_on(place) else { return false };
                pending.extend(next);
            }
        }
        true
    }

    /// The devices that send on what the one at `place` sends, or `None` if it may meet a router.
    fn ways_on(&mut self, place: Place) -> Option<Vec<Place>> {
        let nature = self.namespace(place.namespace)?.devices.get(&place.index)?.clone();
        let link =
            nature.link.map(|link| Place { namespace: link.namespace.or(place.namespace), ..link });
        match &*nature.kind {
            "" | "dummy" | "wireguard" => Some(Vec::new()),
            "vlan" => Some(vec![link?]),
            "bridge" | "bond" | "team" => self.ports(place),
            "veth" => {
                let end = link?;
                let there = self.namespace(end.namespace).filter(|one| !one.routes_multicast)?;
                let Some(master) = there.devices.get(&end.index)?.master else {
                    return Some(Vec::new());
                };
                (there.devices.get(&master)?.kind == "bridge").then_some(())?;
                let mut ports = self.ports(Place { index: master, ..end })?;
                ports.retain(|port| *port != end);
                Some(ports)
            }
            _ => None,
        }
    }

    fn ports(&mut self, master: Place) -> Option<Vec<Place>> {
        let all = self.namespace(master.namespace)?.devices.iter();
        let ports = all.filter(|(_, nature)| nature.master == Some(master.index));
        Some(ports.map(|(index, _)| Place { index: *index, ..master }).collect())
    }

    fn namespace(&mut self, id: Option<u32>) -> Option<&Namespace> {
        self.namespaces.entry(id).or_insert_with(|| read(&self.socket, id)).as_ref()
    }
}

fn read(socket: &Socket, id: Option<u32>) -> Option<Namespace> {
    let mut bytes = vec![0; size_of::<libc::nlmsghdr>() + LINKS.2];
    if let Some(id) = id {
        bytes.extend([8, IFLA_TARGET_NETNSID].map(u16::to_ne_bytes).as_flattened());
        bytes.extend(id.to_ne_bytes());
    }
    let length = bytes.len() as u32;
    let mut request = NetlinkBuffer::new(&mut bytes[..]);
    request.set_length(length);
    request.set_message_type(LINKS.0);
    request.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    socket.send(&bytes, 0).ok()?;
    let mut namespace = Namespace { devices: FxHashMap::default(), routes_multicast: false };
    for message in read_dump(socket).ok()?? {
        let find = |kind| attributes(&message, LINKS).find(|one| one.kind() == kind);
        // A kernel that does not know the attribute answers for our own namespace.
        if id.is_some() && find(IFLA_TARGET_NETNSID).is_none() {
            return None;
        }
        let ipv4 = find(libc::IFLA_AF_SPEC).and_then(|all| nested(all.value(), libc::AF_INET as _));
        let settings = ipv4.and_then(|ipv4| nested(&ipv4, IFLA_INET_CONF)).unwrap_or_default();
        namespace.routes_multicast |= settings.get(MC_FORWARDING..).and_then(number) > Some(0);
        namespace.devices.insert(number(message.get(4..)?)?, Nature::read(&message)?);
    }
    Some(namespace)
}
