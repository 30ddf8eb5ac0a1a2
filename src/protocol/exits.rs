//! Writes what follows from the routes into the forwarding table: the interface by which IP-in-IP
//! leaves for each core, and the prefixes that lie inside the domain.

use super::context::Context;
use super::link::{Hop, LinkKind};
use crate::forward::{Change, Prefixes, Table};
use crate::types::{Family, Net};

pub(super) fn publish<A: Family>(cx: &Context<A>, table: &mut Table<A>) {
    // Boundaries and thresholds also hold for what is sent to a core in IP-in-IP.
    let cores = table.cores().cores_within(&[Net::GROUPS]).into_iter();
    let hops = Vec::from_iter(cores.filter_map(|core| Some((core, cx.next_hop(core.0)?))));
    let filters = |hop: &Hop<A>| {
        cx.links[hop.interface].neighbors.introduction(hop.address).is_some_and(|next| next.filters)
    };
    let filtered = hops.iter().filter(|(_, hop)| filters(hop)).map(|(core, _)| *core).collect();
    let exits = hops.iter().map(|(core, hop)| (*core, hop.interface)).collect();
    if exits != *table.exits() || filtered != *table.filtered_exits() {
        table.apply(Change::Exits(exits, filtered));
    }
    let inside = Prefixes::new(inside(cx));
    if inside != *table.inside() {
        table.apply(Change::Inside(inside));
    }
    // A router that has never had a neighbour is no transit hop, so it leaves passing IP-in-IP to
    // its kernel, unless it has filters. In a mesh, no IP-in-IP goes through the kernel.
    let has_neighbors = || cx.links.iter().any(|(_, link)| !link.neighbors.is_empty());
    if !table.intercepts() && table.mesh().is_none() && (cx.config.has_filters() || has_neighbors())
    {
        table.apply(Change::Intercept(true));
    }
}

/// The domain's prefixes. For a home gateway, that is all that the routes lead to. On any other
/// border a route to an outside sender may lead through the domain, so only its own subnets count.
fn inside<A: Family>(cx: &Context<A>) -> Vec<Net<A>> {
    let subnets = |is_outside: bool| {
        let side =
            cx.links.iter().filter(move |(_, link)| (link.kind == LinkKind::Outside) == is_outside);
        side.flat_map(|(_, link)| &link.spec.subnets).map(Net::trunc)
    };
    if cx.config.is_gateway() {
        cx.routes.inside_prefixes(cx.links)
    } else if cx.config.border.is_empty() {
        Vec::new()
    } else {
        let outside = Vec::from_iter(subnets(true));
        subnets(false).flat_map(|subnet| subnet.without(&outside)).collect()
    }
}
