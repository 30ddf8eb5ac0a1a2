//! Unicast routing: shortest paths over what works, with a cost for each direction.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::IpAddr;

use derive_where::derive_where;

use super::numbers::{self, number, on_link};
use super::plan::{NextHops, Plan, PortId, RouterId, SegmentId, SegmentKind};
use super::world::World;
use crate::protocol::{Route, RouteTable};
use crate::types::{Core, Family, Net};

/// The prefix that stands for a default route. It covers only the unrouted addresses, so that a
/// dead core still has no route.
fn default_prefix<A: Family>() -> Net<A> {
    numbers::prefix(0x0a00_0000, 24)
}

/// A route's outgoing port, the next router's port, and the gateway address.
#[derive(Clone, Copy)]
struct NextHop(PortId, PortId, Option<IpAddr>);

/// One router's routes.
#[derive(Clone)]
#[derive_where(Default)]
pub(super) struct Routes<A: Family>(BTreeMap<Net<A>, NextHop>);

impl<A: Family> Routes<A> {
    pub fn table(&self, plan: &Plan<A>, router: RouterId) -> RouteTable<A> {
        let mut table = RouteTable::default();
        let over =
            |port: PortId, gateway| Route { interface: Some(plan.ports[port].interface), gateway };
        for &port in &plan.routers[router].ports {
            let segment = plan.ports[port].segment;
            let subnet = plan.ports[port].addresses.is_empty().then(|| Plan::<A>::subnet(segment));
            for prefix in subnet.into_iter().chain(off_subnet_hosts(plan, segment)) {
                table.add(prefix, over(port, None));
            }
        }
        for (prefix, NextHop(port, _, via)) in &self.0 {
            table.add(*prefix, over(*port, *via));
        }
        table
    }
}

/// The hosts of a link that are outside its subnet.
fn off_subnet_hosts<A: Family>(plan: &Plan<A>, segment: SegmentId) -> impl Iterator<Item = Net<A>> {
    let hosts = plan.segments[segment].hosts.iter().map(|host| plan.hosts[*host].address);
    hosts.filter(move |host| !Plan::<A>::subnet(segment).contains(host)).map(Net::from)
}

fn next_hop<A: Family>(plan: &Plan<A>, own: PortId, next: PortId) -> NextHop {
    let port = &plan.ports[next];
    let via = match plan.segments[port.segment].next_hops {
        NextHops::Usual if A::IS_V6 || !port.addresses.is_empty() => {
            Some(on_link(port.address).ip())
        }
        // In IPv6 it is the global address that is the other kind of next hop.
        NextHops::Ipv6 if A::IS_V6 => {
            Some(port.addresses.last().copied().unwrap_or(on_link(port.address)).ip())
        }
        NextHops::Usual | NextHops::Loopback => Some(Plan::<A>::loopback(port.router).ip()),
        NextHops::Ipv6 => Some(Plan::<A>::ipv6(next).into()),
        NextHops::Unnamed => None,
    };
    NextHop(own, next, via)
}

impl<A: Family> World<A> {
    /// Whether a port works both ways, on a router that runs.
    pub(super) fn works(&self, port: PortId) -> bool {
        let state = self.ports[port];
        let is_up = state.has_carrier && !state.is_mute && !state.is_deaf && !state.is_split_off;
        is_up && self.nodes[self.plan.ports[port].router].router.is_some()
    }

    pub(super) fn working_ports(&self, segment: SegmentId) -> impl Iterator<Item = PortId> {
        self.plan.segments[segment].ports.iter().copied().filter(|port| self.works(*port))
    }

    /// Each working port of a router, with each neighbour's port on that link.
    fn adjacencies(&self, router: RouterId) -> impl Iterator<Item = (PortId, PortId)> {
        let own = self.plan.routers[router].ports.iter().copied().filter(|port| self.works(*port));
        own.flat_map(move |port| {
            let segment = self.plan.ports[port].segment;
            let is_inside = self.plan.segments[segment].kind != SegmentKind::Outside;
            self.working_ports(segment)
                .filter(move |other| is_inside && *other != port)
                .map(move |other| (port, other))
        })
    }

    /// For each router, the lowest-numbered one that it is connected with.
    pub(super) fn components(&self) -> Vec<RouterId> {
        let mut components = vec![usize::MAX; self.nodes.len()];
        for first in 0..components.len() {
            let mut stack = vec![first];
            while let Some(router) = stack.pop() {
                if components[router] == usize::MAX {
                    components[router] = first;
                    let ports = self.adjacencies(router).map(|(_, other)| other);
                    stack.extend(ports.map(|port| self.plan.ports[port].router));
                }
            }
        }
        components
    }

    pub(super) fn shortest_paths(&self) -> Vec<Routes<A>> {
        let mut tables = vec![Routes::default(); self.nodes.len()];
        let named = &self.plan.only_routes_to;
        for router in (0..tables.len()).filter(|router| named.is_empty() || named.contains(router))
        {
            self.add_routes(&mut tables, Plan::<A>::loopback(router).into(), vec![router]);
        }
        for (id, segment) in self.plan.segments.iter().enumerate() {
            if named.is_empty() && segment.kind != SegmentKind::Tunnel {
                let attached = self.working_ports(id).map(|port| self.plan.ports[port].router);
                let attached: Vec<_> = attached.collect();
                for prefix in off_subnet_hosts(&self.plan, id).chain([Plan::<A>::subnet(id)]) {
                    self.add_routes(&mut tables, prefix, attached.clone());
                }
            }
        }
        for (router, routes) in
            tables.iter_mut().enumerate().filter(|_| self.plan.has_default_routes)
        {
            let first = self.adjacencies(router).next();
            routes.0.extend(
                first.map(|(own, next)| (default_prefix(), next_hop(&self.plan, own, next))),
            );
        }
        tables
    }

    /// Dijkstra, backwards from the routers that have the prefix.
    fn add_routes(&self, tables: &mut [Routes<A>], prefix: Net<A>, owners: Vec<RouterId>) {
        let mut is_done = vec![false; tables.len()];
        let mut heap: BinaryHeap<_> =
            owners.into_iter().map(|router| Reverse((0, router, None))).collect();
        while let Some(Reverse((distance, router, route))) = heap.pop() {
            if std::mem::replace(&mut is_done[router], true) {
                continue;
            }
            let entry = route.map(|(own, next)| (prefix, next_hop(&self.plan, own, next)));
            tables[router].0.extend(entry);
            for (own, other) in self.adjacencies(router) {
                let from = &self.plan.ports[other];
                if !is_done[from.router] {
                    heap.push(Reverse((distance + from.cost, from.router, Some((other, own)))));
                }
            }
        }
    }

    /// The port by which a router's kernel reaches another router's address now, and the next one's.
    pub(super) fn unicast_hop(&self, router: RouterId, destination: A) -> Option<(PortId, PortId)> {
        let segment = self.plan.segment_of(destination);
        let is_in = |port: &PortId| {
            let own = &self.plan.ports[*port];
            let has_subnet = |own: &A| number(*own) >> 12 == number(destination) >> 12;
            Some(own.segment) == segment
                && self.ports[*port].has_carrier
                && (Plan::<A>::subnet(own.segment).contains(&destination)
                    || own.addresses.iter().any(has_subnet))
        };
        if let Some(port) = self.plan.routers[router].ports.iter().copied().find(is_in) {
            return Some((port, self.plan.port_at(destination)?));
        }
        let prefixes =
            [destination.into(), numbers::prefix(number(destination), 20), default_prefix()];
        let mut covering = prefixes.iter().filter(|prefix| prefix.contains(&destination));
        let NextHop(own, next, _) =
            covering.find_map(|net| self.nodes[router].routes.0.get(net))?;
        Some((*own, *next))
    }

    /// Whether a router has this address.
    pub(super) fn has_address(&self, router: RouterId, address: A) -> bool {
        let machine = self.nodes[router].machine.as_ref();
        Core(address) == Core::itself()
            || self.plan.routers[router].decoy == Some(address)
            || self.plan.owner(address) == Some(router)
            || machine.is_some_and(|machine| machine.mesh.id().address::<A>() == address)
    }
}
