//! The routes, in the kernel's three forms: one path, several, or a nexthop object.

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
enum Way {
    /// The lookup goes on with the next rule.
    Throw,
    Paths(Vec<Path>),
    /// With `nexthop_compat_mode` off, a route has nothing but the object's id.
    Objects(Vec<u32>),
}

#[derive(Clone)]
struct Entry<A> {
    table: u32,
    prefix: Net<A>,
    metric: u32,
    way: Way,
}

/// Makes one table of those that are looked in: each prefix gets what the rules find for it.
fn in_force<A: Family>(mut routes: Vec<Entry<A>>, lookups: &[Lookup<A>]) -> Vec<Entry<A>> {
    routes.retain(|route| lookups.iter().any(|lookup| lookup.table == route.table));
    let is_plain = |route: &Entry<A>| {
        route.table == u32::from(libc::RT_TABLE_MAIN) && !matches!(route.way, Way::Throw)
    };
    if routes.iter().all(is_plain) {
        return routes;
    }
    let prefixes = routes.iter().map(|route| route.prefix).chain(lookups.iter().map(|one| one.to));
    let (prefixes, mut tables) =
        (BTreeSet::from_iter(prefixes), FxHashMap::<_, PrefixMap<_, Vec<_>>>::default());
    for route in routes {
        tables.entry(route.table).or_default().entry(route.prefix).or_default().push(route);
    }
    let (mut all, mut outer) = (Vec::new(), None);
    for prefix in prefixes {
        let found = lookups.iter().filter(|one| one.to.contains(&prefix)).find_map(|lookup| {
            let (best, entries) = tables.get(&lookup.table)?.get_lpm(&prefix)?;
            let is_thrown = matches!(entries.iter().min_by_key(|one| one.metric)?.way, Way::Throw);
            (!is_thrown && u32::from(best.prefix_len()) >= lookup.least_length).then_some(entries)
        });
        let is_inside = outer.is_some_and(|outer: Net<A>| outer.contains(&prefix));
        match found {
            Some(entries) => all.extend(entries.iter().map(|one| Entry { prefix, ..one.clone() })),
            None if is_inside => all.push(Entry {
                table: 0,
                prefix,
                metric: 0,
                way: Way::Paths(vec![Path::default()]),
            }),
            None => continue,
        }
        outer = outer.filter(|_| is_inside).or(Some(prefix));
    }
    all
}

/// The live next hops of a dump, by metric. `dump_objects` is called only if a route needs one.
pub(super) fn read<A: Family>(
    routes: &[Vec<u8>],
    lookups: &[Lookup<A>],
    dump_objects: impl FnOnce() -> io::Result<Vec<Vec<u8>>>,
) -> io::Result<Vec<NextHop>> {
    let routes: Vec<_> = routes.iter().filter_map(|message| route(message)).collect();
    let routes = in_force(routes, lookups);
    let mut objects = FxHashMap::default();
    if routes.iter().any(|route| matches!(route.way, Way::Objects(_))) {
        objects.extend(dump_objects()?.iter().filter_map(|message| object(message)));
    }
    let mut hops = Vec::new();
    for Entry { prefix, metric, way, .. } in &routes {
        let (prefix, metric) = (prefix.any(), *metric);
        let hop = |Path(device, gateway)| NextHop { prefix, metric, device, gateway };
        hops.extend(resolve(way, &objects, 2).into_iter().map(hop));
    }
    hops.sort_by_key(|hop| hop.metric);
    Ok(hops)
}

/// A route may name a group, whose members are no groups.
fn resolve(way: &Way, objects: &FxHashMap<u32, Way>, depth: u8) -> Vec<Path> {
    match way {
        Way::Throw => Vec::new(),
        Way::Paths(paths) => paths.clone(),
        Way::Objects(ids) => {
            let named = ids.iter().filter(|_| depth > 0).filter_map(|id| objects.get(id));
            named.flat_map(|way| resolve(way, objects, depth - 1)).collect()
        }
    }
}

/// The message starts with an `rtmsg`.
fn route<A: Family>(message: &[u8]) -> Option<Entry<A>> {
    let header: &[u8; ROUTES.2] = message.first_chunk()?;
    let [_, length, _, tos, table, _, _, kind, ..] = *header;
    // A dump also has the cache's entries, for path MTUs and redirects. They outlive their route.
    let flags = number(&header[8..])?;
    if tos != 0 || flags & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let find = |kind| attributes(message, ROUTES).find(|attribute| attribute.kind() == kind);
    let find_number = |kind| number(find(kind)?.value());
    let destination = find(libc::RTA_DST).and_then(|attribute| address(attribute.value()));
    let prefix = Net::new(destination.unwrap_or(A::UNSPECIFIED), length)
        .filter(|prefix| !prefix.addr().is_scoped())?;
    let way = match (find(libc::RTA_MULTIPATH), find_number(libc::RTA_OIF)) {
        _ if kind == libc::RTN_THROW => Way::Throw,
        _ if kind != libc::RTN_UNICAST => Way::Paths(vec![Path::default()]),
        (Some(all), _) => Way::Paths(multipath(all.value())),
        (_, Some(device)) => {
            let only = path(flags, device, attributes(message, ROUTES));
            Way::Paths(only.into_iter().collect())
        }
        _ => Way::Objects(find_number(RTA_NH_ID).into_iter().collect()),
    };
    let table = find_number(libc::RTA_TABLE).unwrap_or(table.into());
    Some(Entry { table, prefix, metric: find_number(libc::RTA_PRIORITY).unwrap_or(0), way })
}

/// A row of `rtnexthop`s, each with attributes.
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
            // The address follows its family.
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
fn object(message: &[u8]) -> Option<(u32, Way)> {
    let find = |kind| attributes(message, NEXTHOPS).find(|attribute| attribute.kind() == kind);
    let way = match find(NHA_GROUP) {
        Some(group) => Way::Objects(group.value().chunks(PATH_HEADER).filter_map(number).collect()),
        None => {
            let device = find(NHA_OIF).and_then(|attribute| number(attribute.value()));
            Way::Paths(vec![Path(device, find(NHA_GATEWAY).and_then(|one| gateway(one.value())))])
        }
    };
    Some((number(find(NHA_ID)?.value())?, way))
}
