//! The reflector for relayed groups, such as mDNS. A packet enters the tree of a *carrier* group at
//! the DR of its link, and the DRs of the other relaying links hand it to their hosts.

use super::header::{Arrival, Header};
use super::reason::DropReason;
use super::table::{Interface, Table};
use crate::types::{Family, Group, IfId, covers, is_self_made, is_unicast};

/// Where a packet of a relayed group goes.
#[derive(Clone, Copy, Debug)]
pub struct Relay<'a, A: Family> {
    table: &'a Table<A>,
    pub arrival: IfId,
    /// The source and group as hosts see them, and the TTL between routers.
    pub header: Header<A>,
    /// Whether the packet comes from a host, and not from another router.
    pub is_entering: bool,
}

impl<'a, A: Family> Relay<'a, A> {
    /// Checks a host's packet. Returns `None` if the packet is to be routed and not relayed.
    pub(super) fn from_host(
        table: &'a Table<A>,
        arrival: Arrival,
        header: &Header<A>,
    ) -> Option<Result<Self, DropReason>> {
        let (Header { source, group, ttl }, arrival) = (*header, arrival.interface()?);
        let is_valid = ttl != 0 && is_unicast(source);
        let link = table.interface(arrival).filter(|link| is_valid && link.relays(group))?;
        let is_routable = ttl > 1 && !group.is_link_local();
        let is_on_link = is_self_made(source)
            || covers(if is_routable { &link.own_subnets } else { &link.subnets }, source)
            || table.is_local_program(link, source);
        let header = Header { ttl: u8::MAX, ..*header };
        Some(match is_on_link {
            // Ordinary traffic of the group, on its way through.
            false if is_routable => return None,
            _ if !link.designated => Err(DropReason::NotDesignated),
            // Another router that believes itself the DR may have sent this copy, which would loop.
            false => Err(DropReason::OffTree),
            true => Self { table, arrival, header, is_entering: true }.if_wanted(),
        })
    }

    /// Checks a packet that the router `neighbor` has sent to the carrier group.
    pub(super) fn from_router(
        table: &'a Table<A>,
        arrival: IfId,
        neighbor: A,
        header: Header<A>,
    ) -> Result<Self, DropReason> {
        let link = table.interface(arrival).ok_or(DropReason::InterfaceDown)?;
        match table.shared_tree(header.group.carrier()) {
            _ if !link.carries(header.group) || !link.trusts(neighbor) => Err(DropReason::Boundary),
            _ if !is_unicast(header.source) => Err(DropReason::BadSource),
            Some(tree) if tree.has_branch(arrival) => {
                Self { table, arrival, header, is_entering: false }.if_wanted()
            }
            _ => Err(DropReason::OffTree),
        }
    }

    /// The links whose hosts would get the packet but for their `from`.
    fn listing(self) -> impl Iterator<Item = (IfId, &'a Interface<A>)> + Clone + use<'a, A> {
        self.table.interfaces().filter(move |(id, link)| {
            link.designated
                && link.relays(self.header.group)
                && !(self.is_entering && self.arrival == *id)
        })
    }

    /// The links whose hosts get the packet, each with the header to use there.
    pub fn links(self) -> impl Iterator<Item = (IfId, Header<A>)> + Clone + use<'a, A> {
        let Self { table, arrival, header: Header { source, group, .. }, .. } = self;
        let relaying =
            self.listing().filter(move |(_, link)| table.admits(link, Some(arrival), source));
        // Old mDNS hosts accept only 255 (RFC 6762 §11). For other groups, 1 stops any router.
        let ttl = if group.is_link_local() { u8::MAX } else { 1 };
        relaying.map(move |(id, link)| {
            let own = link.address.filter(|_| is_self_made(source));
            let source = own.or(table.nat_source(id, source)).unwrap_or(source);
            (id, Header { source, group, ttl })
        })
    }

    /// The links whose routers get the packet in the carrier group, each with this router's address
    /// there and the header that the next router passes to [`super::decide_carried`].
    pub fn onward(self) -> impl Iterator<Item = (IfId, A, Header<A>)> + use<'a, A> {
        let Self { table, arrival, header, is_entering } = self;
        let tree = table.shared_tree(header.group.carrier());
        tree.into_iter().flat_map(|entry| &entry.branches).filter_map(move |branch| {
            let id = branch.interface;
            let link = table.interface(id).filter(|link| {
                (is_entering || id != arrival)
                    && link.carries(header.group)
                    && table.admits(link, Some(arrival), header.source)
                    && header.ttl > link.ttl_threshold.max(1)
            })?;
            let nat_source = table.nat_source(id, header.source).filter(|_| id != arrival);
            let source = nat_source.unwrap_or(header.source);
            Some((id, link.address?, Header { source, ttl: header.ttl - 1, ..header }))
        })
    }

    fn if_wanted(self) -> Result<Self, DropReason> {
        let has_output = self.links().next().is_some() || self.onward().next().is_some();
        has_output.then_some(self).ok_or_else(|| match self.listing().next() {
            Some(_) => DropReason::FromFilter,
            None => DropReason::NoMembers,
        })
    }
}

impl<A: Family> Interface<A> {
    fn relays(&self, group: Group<A>) -> bool {
        covers(&self.relay, group.address())
    }

    /// Whether this router may bring what is carried here.
    pub fn trusts(&self, neighbor: A) -> bool {
        self.neighbors.is_empty() || covers(&self.neighbors, neighbor)
    }

    /// Whether a carried group passes on this port. Unless the link names its routers, only what
    /// its hosts hear does.
    pub fn carries_port(&self, group: Group<A>, port: Option<u16>) -> bool {
        self.is_tunnel || !self.neighbors.is_empty() || self.relay.has_port(group.address(), port)
    }

    fn carries(&self, group: Group<A>) -> bool {
        covers(&self.carried, group.address()) && !self.is_boundary_for(group.carrier())
    }
}
