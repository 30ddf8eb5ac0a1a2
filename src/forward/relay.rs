//! Relayed groups: they enter a carrier's tree at one link's DR, and leave it at the others'.

use super::decision::{self, Arrival, Decision, Header};
use super::{DropReason, Table};
use crate::types::{Family, Group, IfId, covers, is_self_made, is_unicast};

/// What becomes of a packet of a relayed group.
#[derive(Clone, Copy, Debug)]
pub struct Relay<'a, A: Family> {
    table: &'a Table<A>,
    arrival: Arrival,
    /// The packet's source as it came.
    source: A,
    /// The group as hosts know it.
    pub group: Group<A>,
    /// The header that it has between routers, as if it had arrived so.
    pub carrier: Header<A>,
    /// Whether it comes from a host, and not from another router.
    pub is_entering: bool,
}

impl<'a, A: Family> Relay<'a, A> {
    /// The links that get it as the group's, each with the header that it has there.
    pub fn links(self) -> impl Iterator<Item = (IfId, Header<A>)> + Clone + use<'a, A> {
        let Self { table, arrival, source, group, is_entering, .. } = self;
        let listing = table.interfaces().filter(move |(id, link)| {
            link.designated
                && covers(&link.relay, group.address())
                && !(is_entering && arrival == Arrival::Native(*id))
        });
        // Old mDNS hosts take only 255 (RFC 6762 §11). With 1, no router takes any other group further.
        let ttl = if group.is_link_local() { u8::MAX } else { 1 };
        listing.map(move |(id, link)| {
            let source = link
                .address
                .filter(|_| source.is_scoped())
                .or(table.stand_in(id, source))
                .unwrap_or(source);
            (id, Header { source, group, ttl })
        })
    }

    /// What becomes of it as the carrier's. That is never another relay.
    pub fn onward(self) -> Decision<'a, A> {
        match self.is_entering {
            true => decision::originate(self.table, &self.carrier),
            false => decision::route(self.table, self.arrival, &self.carrier),
        }
    }

    fn unless_idle(self) -> Decision<'a, A> {
        match self.onward() {
            Decision::Drop(reason) if self.links().next().is_none() => Decision::Drop(reason),
            _ => Decision::Relay(self),
        }
    }
}

/// The decision on a packet, if relaying has a say in it.
pub(super) fn decide<'a, A: Family>(
    table: &'a Table<A>,
    arrival: Arrival,
    header: &Header<A>,
) -> Option<Decision<'a, A>> {
    let (Header { source, group, ttl }, link) =
        (*header, arrival.interface().and_then(|id| table.interface(id)));
    if group.is_carrier() {
        let mut ranges = table.interfaces().flat_map(|(_, link)| &link.relay);
        let group = ranges.find_map(|range| range.carried_by(group))?;
        let relay = Relay { table, arrival, source, group, carrier: *header, is_entering: false };
        // Where no router is, a host is trying to speak to links that its own is not joined with.
        let is_a_hosts =
            link.is_some_and(|link| link.subnets.iter().any(|one| one.prefix_len() == 0));
        let is_barred =
            link.is_some_and(|link| link.is_deaf || covers(&link.boundary, header.group.address()));
        let is_on_tree = arrival.interface().is_none_or(|id| {
            let entry = table.shared_tree(header.group);
            entry.is_some_and(|entry| entry.branches.iter().any(|branch| branch.interface == id))
        });
        use DropReason::{Boundary, NoMembers, OffTree, TtlThreshold};
        return Some(match relay.onward() {
            _ if is_a_hosts || is_barred => Decision::Drop(Boundary),
            _ if !is_on_tree => Decision::Drop(OffTree),
            // What stops it from going further does not stop it here.
            Decision::Drop(NoMembers | Boundary | TtlThreshold) => relay.unless_idle(),
            Decision::Drop(reason) => Decision::Drop(reason),
            _ => relay.unless_idle(),
        });
    }
    let link =
        link.filter(|link| ttl != 0 && is_unicast(source) && covers(&link.relay, group.address()))?;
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
    let routed = table.relaying().1.filter(|_| source.is_scoped()).unwrap_or(source);
    let carrier = Header { source: routed, group: group.carrier(), ttl: u8::MAX };
    Some(Relay { table, arrival, source, group, carrier, is_entering: true }.unless_idle())
}
