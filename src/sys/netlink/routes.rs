//! Reads routes in the kernel's three forms: single path, multipath, or nexthop object.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NlaBuffer, NlasIterator};
use prefix_trie::PrefixMap;
use rustc_hash::FxHashMap;

use super::rules::Lookup;
use super::{NEXTHOPS, NextHop, ROUTES, address, attributes, number};
use crate::types::{Family, Net};

const RTA_NH_ID: u16 = 30;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
/// `RTNH_F_DEAD` and `RTNH_F_LINKDOWN`.
const DEAD: u32 = 1 | 16;
/// The length of an `rtnexthop`, and of a `nexthop_grp`.
const PATH_HEADER: usize = 8;

/// The device and gateway of a [`NextHop`].
#[derive(Clone, Copy, Default)]
struct Path(Option<u32>, Option<IpAddr>);

#[derive(Clone)]
enum Target {
    /// The lookup goes on with the next rule.
    Throw,
    Paths(Vec<Path>),
    /// With `nexthop_compat_mode` off, a route has nothing but the object's id.
    Objects(Vec<u32>),
}

#[derive(Clone)]
struct Route<A> {
    table: u32,
    prefix: Net<A>,
    metric: u32,
    target: Target,
}

/// Merges the routing tables into one, in which each prefix has what the policy rules find for it.
fn apply_rules<A: Family>(mut routes: Vec<Route<A>>, lookups: &[Lookup<A>]) -> Vec<Route<A>> {
    routes.retain(|route| lookups.iter().any(|lookup| lookup.table == route.table));
    let is_plain = |route: &Route<A>| {
        route.table == u32::from(libc::RT_TABLE_MAIN) && !matches!(route.target, Target::Throw)
    };
    if routes.iter().all(is_plain) {
        return routes;
    }
    let prefixes =
        routes.iter().map(|route| route.prefix).chain(lookups.iter().map(|lookup| lookup.to));
    let (prefixes, mut tables) =
        (BTreeSet::from_iter(prefixes), FxHashMap::<_, PrefixMap<_, Vec<_>>>::default());
    for route in routes {
        tables.entry(route.table).or_default().entry(route.prefix).or_default().push(route);
    }
    let (mut merged, mut covering) = (Vec::new(), None);
    for prefix in prefixes {
        let mut applicable = lookups.iter().filter(|lookup| lookup.to.contains(&prefix));
        let found = applicable.find_map(|lookup| {
            let (best, entries) = tables.get(&lookup.table)?.get_lpm(&prefix)?;
            let preferred = entries.iter().min_by_key(|route| route.metric)?;
            let is_thrown = matches!(preferred.target, Target::Throw);
            (!is_thrown && u32::from(best.prefix_len()) >= lookup.min_length).then_some(entries)
        });
        let is_covered = covering.is_some_and(|covering: Net<A>| covering.contains(&prefix));
        match found {
            Some(entries) => {
                merged.extend(entries.iter().map(|route| Route { prefix, ..route.clone() }))
            }
            None if is_covered => {
                let target = Target::Paths(vec![Path::default()]);
                merged.push(Route { table: 0, prefix, metric: 0, target })
            }
            None => continue,
        }
        covering = covering.filter(|_| is_covered).or(Some(prefix));
    }
    merged
}

/// The live next hops of a dump, sorted by metric. `dump_objects` runs only if a route needs it.
pub(super) fn read<A: Family>(
    routes: &[Vec<u8>],
    lookups: &[Lookup<A>],
    dump_objects: impl FnOnce() -> io::Result<Vec<Vec<u8>>>,
) -> io::Result<Vec<NextHop>> {
    let routes: Vec<_> = routes.iter().filter_map(|message| route(message)).collect();
    let routes = apply_rules(routes, lookups);
    let mut objects = FxHashMap::default();
    if routes.iter().any(|route| matches!(route.target, Target::Objects(_))) {
        objects.extend(dump_objects()?.iter().filter_map(|message| object(message)));
    }
    let mut hops = Vec::new();
    for Route { prefix, metric, target, .. } in &routes {
        let (prefix, metric) = (prefix.any(), *metric);
        let hop = |Path(device, gateway)| NextHop { prefix, metric, device, gateway };
        hops.extend(resolve(target, &objects, 2).into_iter().map(hop));
    }
    hops.sort_by_key(|hop| hop.metric);
    Ok(hops)
}

/// A route may name a nexthop group, but groups do not nest, so a `depth` of 2 is enough.
fn resolve(target: &Target, objects: &FxHashMap<u32, Target>, depth: u8) -> Vec<Path> {
    match target {
        Target::Throw => Vec::new(),
        Target::Paths(paths) => paths.clone(),
        Target::Objects(ids) => {
            let named = ids.iter().filter(|_| depth > 0).filter_map(|id| objects.get(id));
            named.flat_map(|target| resolve(target, objects, depth - 1)).collect()
        }
    }
}

/// The message starts with an `rtmsg`.
fn route<A: Family>(message: &[u8]) -> Option<Route<A>> {
    let header: &[u8; ROUTES.2] = message.first_chunk()?;
    let [_, length, _, tos, table, _, _, kind, ..] = *header;
    // Skip the route cache's entries for path MTUs and redirects, which outlive their route.
    let flags = number(&header[8..])?;
    if tos != 0 || flags & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let find = |kind| attributes(message, ROUTES).find(|attribute| attribute.kind() == kind);
    let find_number = |kind| number(find(kind)?.value());
    let destination = find(libc::RTA_DST).and_then(|attribute| address(attribute.value()));
    let prefix = Net::new(destination.unwrap_or(A::UNSPECIFIED), length)
        .filter(|prefix| !prefix.addr().is_scoped())?;
    let target = match (find(libc::RTA_MULTIPATH), find_number(libc::RTA_OIF)) {
        _ if kind == libc::RTN_THROW => Target::Throw,
        _ if kind != libc::RTN_UNICAST => Target::Paths(vec![Path::default()]),
        (Some(paths), _) => Target::Paths(multipath(paths.value())),
        (_, Some(device)) => {
            let only = path(flags, device, attributes(message, ROUTES));
            Target::Paths(only.into_iter().collect())
        }
        _ => Target::Objects(find_number(RTA_NH_ID).into_iter().collect()),
    };
    let table = find_number(libc::RTA_TABLE).unwrap_or(table.into());
    Some(Route { table, prefix, metric: find_number(libc::RTA_PRIORITY).unwrap_or(0), target })
}

/// Reads an array of `rtnexthop`s, each with attributes.
fn multipath(mut bytes: &[u8]) -> Vec<Path> {
    let mut paths = Vec::new();
    while let Some(&[low, high, flags, _, a, b, c, d]) = bytes.first_chunk()
        && let length = usize::from(u16::from_ne_bytes([low, high]))
        && let Some(inner) = bytes.get(PATH_HEADER..length)
    {
        let inner = NlasIterator::new(inner).map_while(Result::ok);
        paths.extend(path(flags.into(), u32::from_ne_bytes([a, b, c, d]), inner));
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    paths
}

fn path<'a>(
    flags: u32,
    device: u32,
    attributes: impl Iterator<Item = NlaBuffer<&'a [u8]>>,
) -> Option<Path> {
    let mut path = Path(Some(device), None);
    for attribute in attributes {
        match attribute.kind() {
            libc::RTA_GATEWAY => path.1 = gateway(attribute.value()),
            // Two bytes of address family precede the address.
            libc::RTA_VIA => path.1 = attribute.value().get(2..).and_then(gateway),
            _ => {}
        }
    }
    (flags & DEAD == 0).then_some(path)
}

fn gateway(bytes: &[u8]) -> Option<IpAddr> {
    address(bytes).map(IpAddr::V4).or_else(|| <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from))
}

/// The message starts with an `nhmsg`. The kernel deletes an object whose link goes down.
fn object(message: &[u8]) -> Option<(u32, Target)> {
    let find = |kind| attributes(message, NEXTHOPS).find(|attribute| attribute.kind() == kind);
    let target = match find(NHA_GROUP) {
        Some(group) => {
            Target::Objects(group.value().chunks(PATH_HEADER).filter_map(number).collect())
        }
        None => {
            let device = find(NHA_OIF).and_then(|attribute| number(attribute.value()));
            let via = find(NHA_GATEWAY).and_then(|attribute| gateway(attribute.value()));
            Target::Paths(vec![Path(device, via)])
        }
    };
    Some((number(find(NHA_ID)?.value())?, target))
}
