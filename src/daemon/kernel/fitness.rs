//! Which of the listed devices cbtd can route on. The others are refused, each with a cause and a
//! cure, since a device that is used wrongly loses packets or doubles them without a word.

use std::net::{IpAddr, Ipv6Addr};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::sys::netlink::{Device, Place};
use crate::types::Family;
use crate::wire::ipv6::LEAST_MTU;

const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;

const USE_A_TUNNEL: &str = "take it out of `interfaces`, and reach each neighbour by an interface \
                            with `type: tunnel`";

/// The reasons to refuse any of `listed`, by index. `all` has the kernel's other devices too.
pub(super) fn refusals(
    listed: &[&Device],
    all: &[Device],
    has_ipv6: bool,
) -> FxHashMap<u32, String> {
    let all: FxHashMap<_, _> = all.iter().map(|device| (device.index, device)).collect();
    let indexes: FxHashSet<_> = listed.iter().map(|device| device.index).collect();
    let mut listed = listed.to_vec();
    // Of the devices on one wire, the first is used. Those that hear it are left to the election.
    listed.sort_by_key(|one| (one.addresses.is_empty(), parent(one).is_some(), one.index));
    let mut wires = FxHashMap::<Place, &Device>::default();
    let mut refusal = |device| {
        unfit(device, has_ipv6).or_else(|| below_a_master(device, &all, &indexes)).or_else(|| {
            let Device { name, index, nature, .. } = wires.entry(wire(device)).or_insert(device);
            let hears_it = nature.hears_siblings && device.nature.hears_siblings;
            (*index != device.index && !hears_it).then(|| {
                format!(
                    "it is on the same wire as {name}, so every packet would come twice; keep only \
                     one of the two in `interfaces`"
                )
            })
        })
    };
    let up = listed.into_iter().filter(|device| device.is_up);
    up.filter_map(|device| Some((device.index, refusal(device)?))).collect()
}

/// What all devices on one wire have in common.
pub(super) fn wire(device: &Device) -> Place {
    parent(device).unwrap_or(Place { namespace: None, index: device.index })
}

/// The device whose wire this one shares.
fn parent(device: &Device) -> Option<Place> {
    let shares = matches!(&*device.nature.kind, "macvlan" | "macvtap" | "ipvlan" | "ipvtap");
    device.nature.link.filter(|_| shares)
}

/// cbtd builds Ethernet headers, or none. So any other link must need none, and no next hop either.
fn unfit(device: &Device, has_ipv6: bool) -> Option<String> {
    let (nature, kind) = (&device.nature, &*device.nature.kind);
    let is_tunnel = matches!(
        nature.link_type,
        libc::ARPHRD_TUNNEL
            | libc::ARPHRD_TUNNEL6
            | libc::ARPHRD_SIT
            | libc::ARPHRD_IPGRE
            | ARPHRD_IP6GRE
    );
    let has_one_peer =
        nature.ends.is_some_and(|(_, to)| !to.is_unspecified() && !to.is_multicast());
    Some(match nature.link_type {
        _ if is_tunnel && !has_one_peer => format!(
            "it is a multipoint {kind} tunnel, where multicast has no next hop; give it one unicast \
             `remote` address, or {USE_A_TUNNEL}"
        ),
        _ if nature.is_deaf && !(has_ipv6 && carries::<Ipv6Addr>(device)) => format!(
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
fn below_a_master(
    device: &Device,
    all: &FxHashMap<u32, &Device>,
    listed: &FxHashSet<u32>,
) -> Option<String> {
    let above = |device: &&Device| all.get(&device.nature.master?).copied();
    let masters = std::iter::successors(above(&device), above).take(all.len());
    let masters: Vec<_> = masters.filter(|one| one.nature.kind != "vrf").collect();
    let serving = masters.iter().find(|one| listed.contains(&one.index));
    let Device { name, nature, .. } = serving.or(masters.last())?;
    let rest = match serving {
        Some(_) => "serves its link already; take it out of `interfaces`".to_owned(),
        None => format!("takes all that it receives; put {name} in `interfaces` in its place"),
    };
    Some(format!("it is a port of the {} {name}, which {rest}", nature.kind))
}

/// Whether the kernel can finish checksums and cut up GSO frames for this device. It looks for the
/// IP header behind the room that other link types keep for a header of their own.
pub(super) fn takes_offloads(device: &Device) -> bool {
    matches!(device.nature.link_type, libc::ARPHRD_ETHER | libc::ARPHRD_NONE)
}

/// The local and remote address of a device that takes IP-in-IP. The first may be unspecified.
pub(super) fn ipip_ends(device: &Device) -> Option<(IpAddr, IpAddr)> {
    device.nature.ends.filter(|_| matches!(&*device.nature.kind, "ipip" | "sit" | "ip6tnl"))
}

/// Whether it can carry the multicast of this family.
pub(super) fn carries<A: Family>(device: &Device) -> bool {
    let nature = &device.nature;
    match &*nature.kind {
        _ if !A::IS_V6 => !nature.is_deaf,
        _ if (device.mtu as usize) < LEAST_MTU => false,
        "ipip" => false,
        "sit" | "ip6tnl" => true,
        _ => !nature.is_deaf,
    }
}
