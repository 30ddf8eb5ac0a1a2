//! Decides which of the listed devices cbtd can route on. The others are refused, each with a cause
//! and a cure, since a device that is used wrongly loses or duplicates packets silently.

use std::net::{IpAddr, Ipv6Addr};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::sys::netlink::{Device, DeviceId};
use crate::types::Family;
use crate::wire::ipv6::LEAST_MTU;

const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;

const USE_A_TUNNEL: &str = "take it out of `interfaces`, and reach each neighbour by an interface \
                            with `type: tunnel`";

/// The reasons to refuse any of `listed`, by index. `devices` has all of the kernel's devices.
pub(super) fn refusals(
    listed: &[&Device],
    devices: &[Device],
    has_ipv6: bool,
) -> FxHashMap<u32, String> {
    let by_index: FxHashMap<_, _> = devices.iter().map(|device| (device.index, device)).collect();
    let indexes: FxHashSet<_> = listed.iter().map(|device| device.index).collect();
    let mut listed = listed.to_vec();
    // The first device on a wire is used. Its siblings that reach it are left to the DR election.
    listed.sort_by_key(|dev| (dev.addresses.is_empty(), parent(dev).is_some(), dev.index));
    let mut by_lower = FxHashMap::<DeviceId, &Device>::default();
    let mut duplicate = |device| {
        let Device { name, index, info, .. } =
            by_lower.entry(lower_device(device)).or_insert(device);
        let are_siblings = info.reaches_siblings && device.info.reaches_siblings;
        (*index != device.index && !are_siblings).then(|| {
            format!(
                "it is on the same wire as {name}, so every packet would come twice; keep only \
                 one of the two in `interfaces`"
            )
        })
    };
    let mut refusal = |device| {
        unsupported_type(device, has_ipv6)
            .or_else(|| port_of_master(device, &by_index, &indexes))
            .or_else(|| duplicate(device))
    };
    let up = listed.into_iter().filter(|device| device.is_up);
    up.filter_map(|device| Some((device.index, refusal(device)?))).collect()
}

/// The device that owns this one's wire: its parent if it is a macvlan or ipvlan, or else itself.
pub(super) fn lower_device(device: &Device) -> DeviceId {
    parent(device).unwrap_or(DeviceId { namespace: None, index: device.index })
}

/// The parent of a macvlan or ipvlan.
fn parent(device: &Device) -> Option<DeviceId> {
    let shares = matches!(&*device.info.kind, "macvlan" | "macvtap" | "ipvlan" | "ipvtap");
    device.info.link.filter(|_| shares)
}

/// cbtd builds Ethernet headers or none, so any other link type must need no header or next hop.
fn unsupported_type(device: &Device, has_ipv6: bool) -> Option<String> {
    let (info, kind) = (&device.info, &*device.info.kind);
    let is_tunnel = matches!(
        info.link_type,
        libc::ARPHRD_TUNNEL
            | libc::ARPHRD_TUNNEL6
            | libc::ARPHRD_SIT
            | libc::ARPHRD_IPGRE
            | ARPHRD_IP6GRE
    );
    let has_one_peer = info.ends.is_some_and(|(_, to)| !to.is_unspecified() && !to.is_multicast());
    Some(match info.link_type {
        _ if is_tunnel && !has_one_peer => format!(
            "it is a multipoint {kind} tunnel, where multicast has no next hop; give it one unicast \
             `remote` address, or {USE_A_TUNNEL}"
        ),
        _ if info.drops_ipv4_multicast && !(has_ipv6 && carries::<Ipv6Addr>(device)) => format!(
            "this {kind} device is in a mode that carries no IPv4 multicast; make it with `mode {}`",
            if is_tunnel { "any" } else { "l2" }
        ),
        _ if kind == "vrf" => {
            "it is a VRF, which is no link; put its ports in `interfaces` in its place".to_owned()
        }
        _ if is_tunnel => return None,
        libc::ARPHRD_ETHER | libc::ARPHRD_NONE | libc::ARPHRD_PPP | ARPHRD_RAWIP => return None,
        other => format!("cbtd cannot build the frames of its link type, {other}; {USE_A_TUNNEL}"),
    })
}

/// A bridge or bond takes all that its ports receive, and sends through them itself.
fn port_of_master(
    device: &Device,
    by_index: &FxHashMap<u32, &Device>,
    listed: &FxHashSet<u32>,
) -> Option<String> {
    let master_of = |device: &&Device| by_index.get(&device.info.master?).copied();
    let masters = std::iter::successors(master_of(&device), master_of).take(by_index.len());
    let masters: Vec<_> = masters.filter(|master| master.info.kind != "vrf").collect();
    let serving = masters.iter().find(|master| listed.contains(&master.index));
    let Device { name, info, .. } = serving.or(masters.last())?;
    let rest = match serving {
        Some(_) => "serves its link already; take it out of `interfaces`".to_owned(),
        None => format!("takes all that it receives; put {name} in `interfaces` in its place"),
    };
    Some(format!("it is a port of the {} {name}, which {rest}", info.kind))
}

/// Whether the kernel can finish checksums and segment GSO frames for this device. On other link
/// types, it looks for the IP header behind the room that they reserve for a header of their own.
pub(super) fn takes_offloads(device: &Device) -> bool {
    matches!(device.info.link_type, libc::ARPHRD_ETHER | libc::ARPHRD_NONE)
}

/// The local and remote address of an IP-in-IP tunnel device. The local one may be unspecified.
pub(super) fn ipip_ends(device: &Device) -> Option<(IpAddr, IpAddr)> {
    device.info.ends.filter(|_| matches!(&*device.info.kind, "ipip" | "sit" | "ip6tnl"))
}

/// Whether the device can carry the multicast of this family.
pub(super) fn carries<A: Family>(device: &Device) -> bool {
    let info = &device.info;
    match &*info.kind {
        _ if !A::IS_V6 => !info.drops_ipv4_multicast,
        _ if (device.mtu as usize) < LEAST_MTU => false,
        "ipip" => false,
        "sit" | "ip6tnl" => true,
        _ => !info.drops_ipv4_multicast,
    }
}
