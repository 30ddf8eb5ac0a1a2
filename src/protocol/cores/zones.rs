//! Gives the groups inside a boundary a core inside it.
//!
//! A range's *zone* is all that this router reaches without crossing a boundary of that range
//! (RFC 2365 §5). All routers of a zone compute the same zone from the link-state database.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::reachability::Reachability;
use crate::forward::Zone;
use crate::protocol::context::Context;
use crate::protocol::domain::Domain;
use crate::protocol::link::Link;
use crate::types::{Core, Family, Net, RouterId};
use crate::wire::link_state::Fact;

/// At most this many ranges get a zone, the widest first.
const MAX_ZONES: usize = 256;

/// Stands for the link in a boundary behind which a core lies that the database does not show.
const UNSEEN: u16 = u16::MAX;

/// The boundaries between this router and the `unseen` cores, whose routers are dead, cut off or plain.
pub(super) fn hiding<A: Family>(cx: &Context<A>, unseen: &[Core<A>]) -> Vec<Fact<A>> {
    let may_lead_there = |link: &Link<A>| {
        let is_route =
            |core: &Core<A>| cx.next_hop(core.0).is_none_or(|hop| hop.interface == link.id);
        link.speaks_cbt() && unseen.iter().any(is_route)
    };
    let on_route = cx.links.iter().filter(|(_, link)| may_lead_there(link));
    let on_route = on_route.map(|(_, link)| &link.spec.settings);
    // The route may have gone with its interface.
    let down = cx.config.interfaces.iter().filter(|entry| {
        !unseen.is_empty() && !cx.links.iter().any(|(_, link)| entry.name.matches(&link.spec.name))
    });
    let ranges = on_route.chain(down).flat_map(|entry| entry.boundary.iter().chain(&entry.barred));
    ranges.map(|range| Fact::Boundary { link: UNSEEN, groups: range.trunc() }).collect()
}

/// The zones that are smaller than the whole domain, or that hide one of the `unseen` cores.
pub(super) fn find<A: Family>(
    domain: &Domain<A>,
    reachability: &Reachability<A>,
    unseen: &[Core<A>],
) -> Vec<Zone<A>> {
    let mut boundaries = BTreeMap::<Net<A>, Vec<_>>::new();
    for (router, fact) in domain.facts() {
        if let Fact::Boundary { link, groups } = fact {
            boundaries.entry(groups).or_default().push((router, link));
        }
    }
    let mut ranges = Vec::from_iter(boundaries.keys().copied());
    ranges.sort_by_key(Net::prefix_len);
    ranges.truncate(MAX_ZONES);
    let zone = |groups: &Net<A>| {
        let wider = ranges.iter().filter(|range| range.contains(groups));
        let closed: BTreeSet<_> = wider.flat_map(|range| &boundaries[range]).copied().collect();
        let inside = reach(domain, &closed);
        let hides = inside.iter().any(|router| closed.contains(&(*router, UNSEEN)));
        let mut outside = if hides { unseen.to_vec() } else { Vec::new() };
        let (mut candidates, mut subnets) = (Vec::new(), Vec::new());
        for (router, fact) in domain.facts() {
            match (inside.contains(&router), fact) {
                (false, Fact::Core { address, .. } | Fact::Serves(address)) => {
                    outside.push(Core(address))
                }
                (true, Fact::CandidateAddress(address)) => candidates.push(address),
                (true, Fact::Subnet(subnet)) => subnets.push(subnet),
                _ => {}
            }
        }
        let rank = |address: &A| (reachability.penalty(*address), Reverse(*address));
        let spare = candidates.into_iter().min_by_key(rank);
        let spare = spare.map_or(Core::itself(), Core);
        let is_whole = inside.len() == domain.database.size();
        let (groups, id) = (*groups, *inside.first()?);
        (!is_whole || hides).then_some(Zone { groups, id, outside, spare, subnets })
    };
    ranges.iter().rev().filter_map(zone).collect()
}

/// The routers that this one reaches without the links that are `closed` at either end.
fn reach<A: Family>(domain: &Domain<A>, closed: &BTreeSet<(RouterId, u16)>) -> BTreeSet<RouterId> {
    let (database, own) = (&domain.database, domain.database.own());
    let (mut inside, mut to_visit) = (BTreeSet::from([own.router]), vec![own]);
    while let Some(near) = to_visit.pop() {
        for fact in &near.facts {
            let Fact::Neighbor { router, link, far_link } = *fact else { continue };
            let back = Fact::Neighbor { router: near.router, link: far_link, far_link: link };
            if !closed.contains(&(near.router, link))
                && !closed.contains(&(router, far_link))
                && !inside.contains(&router)
                && let Some(far) =
                    database.get(router).filter(|far| far.record.facts.contains(&back))
            {
                inside.insert(router);
                to_visit.push(&far.record);
            }
        }
    }
    inside
}
