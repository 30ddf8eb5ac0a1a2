//! Relayed groups: they enter a carrier's tree at one link's DR, and leave it at the others'.

use super::decision::{Arrival, Decision, Header};
use super::{DropReason, Interface, Table};
use crate::types::{Family, IfId, covers, is_self_made, is_unicast};

/// What becomes of a packet of a relayed group.
#[derive(Clone, Copy, Debug)]
pub struct Relay<'a, A: Family> {
    table: &'a Table<A>,
    arrival: IfId,
    /// Its sender and its group as hosts know them, and its TTL between routers.
    header: Header<A>,
    /// Whether it comes from a host, and not from another router.
    pub is_entering: bool,
}

impl<'a, A: Family> Relay<'a, A> {
    /// The links whose hosts get it, each with the header that it has there.
    pub fn links(self) -> impl Iterator<Item = (IfId, Header<A>)> + Clone + use<'a, A> {
        let Self { table, arrival, header: Header { source, group, .. }, is_entering } = self;
        let listing = table.interfaces().filter(move |(id, link)| {
            link.designated
                && covers(&link.relay, group.address())
                && !(is_entering && arrival == *id)
        });
        // Old mDNS hosts take only 255 (RFC 6762 §11). With 1, no router takes any other group further.
        let ttl = if group.is_link_local() { u8::MAX } else { 1 };
        listing.map(move |(id, link)| {
            let source = link
                .address
                .filter(|_| source.is_scoped())
                .or(table.nat_source(id, source))
                .unwrap_or(source);
            (id, Header { source, group, ttl })
        })
    }

    /// The links whose routers get it in the carrier, each with this router's address there and the
    /// header that [`decide_carried`] takes at the next.
    pub fn onward(self) -> impl Iterator<Item = (IfId, A, Header<A>)> + use<'a, A> {
        let Self { table, arrival, header, is_entering } = self;
        let tree = table.shared_tree(header.group.carrier());
        tree.into_iter().flat_map(|entry| &entry.branches).filter_map(move |branch| {
            let id = branch.interface;
            let link = table.interface(id).filter(|link| {
                (is_entering || id != arrival)
                    && link.carries(&header)
                    && header.ttl > link.ttl_threshold.max(1)
            })?;
            let nat_source = table.nat_source(id, header.source).filter(|_| id != arrival);
            let source = nat_source.unwrap_or(header.source);
            Some((id, link.address?, Header { source, ttl: header.ttl - 1, ..header }))
        })
    }

    fn unless_idle(self) -> Decision<'a, A> {
        match self.links().next().is_none() && self.onward().next().is_none() {
            true => Decision::Drop(DropReason::NoMembers),
            false => Decision::Relay(self),
        }
    }
}

impl<A: Family> Interface<A> {
    fn carries(&self, relayed: &Header<A>) -> bool {
        covers(&self.carried, relayed.group.address())
            && !covers(&self.boundary, relayed.group.carrier().address())
    }
}

/// Decides where a relayed packet goes that the router `neighbor` has sent in its carrier. `header`
/// has the sender and group of the packet inside, and the carrier's TTL.
pub fn decide_carried<'a, A: Family>(
    table: &'a Table<A>,
    (arrival, neighbor): (IfId, A),
    header: &Header<A>,
) -> Decision<'a, A> {
    let tree = table.shared_tree(header.group.carrier());
    let is_on_tree =
        tree.is_some_and(|entry| entry.branches.iter().any(|branch| branch.interface == arrival));
    Decision::Drop(match table.interface(arrival) {
        None => DropReason::InterfaceDown,
        Some(link) if !link.carries(header) => DropReason::Boundary,
        Some(link) if !link.neighbors.is_empty() && !covers(&link.neighbors, neighbor) => {
            DropReason::Boundary
        }
        _ if !is_unicast(header.source) => DropReason::BadSource,
        _ if !is_on_tree => DropReason::OffTree,
        _ => return Relay { table, arrival, header: *header, is_entering: false }.unless_idle(),
    })
}

/// The decision on a host's packet, if its link relays the group.
pub(super) fn decide<'a, A: Family>(
    table: &'a Table<A>,
    arrival: Arrival,
    header: &Header<A>,
) -> Option<Decision<'a, A>> {
    let (Header { source, group, ttl }, arrival) = (*header, arrival.interface()?);
    let link = table
        .interface(arrival)
        .filter(|link| ttl != 0 && is_unicast(source) && covers(&link.relay, group.address()))?;
    let is_routable = ttl > 1 && !group.is_link_local();
    let is_near = is_self_made(source)
        || covers(if is_routable { &link.own_subnets } else { &link.subnets }, source)
        || link.has_programs && table.is_local(source);
    if !is_near && is_routable {
        // Ordinary traffic of the group, on its way through.
        return None;
    }
    if !link.designated {
        return Some(Decision::Drop(DropReason::NotDesignated));
    }
    if !is_near {
        // It may be the copy of a router that takes itself for the DR too, and would go round.
        return Some(Decision::Drop(DropReason::OffTree));
    }
    let header = Header { ttl: u8::MAX, ..*header };
    Some(Relay { table, arrival, header, is_entering: true }.unless_idle())
}
