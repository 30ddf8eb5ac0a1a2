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

/// What default routes lead to. It has the unrouted addresses and no others, so that a dead core
/// still has no route.
fn unknown<A: Family>() -> Net<A> {
    numbers::prefix(0x0a00_0000, 24)
}

/// A route: our port, the next router's, and how the route names that router.
#[derive(Clone, Copy)]
struct Way(PortId, PortId, Option<IpAddr>);

/// One router's routes.
#[derive(Clone)]
#[derive_where(Default)]
pub(super) struct Routes<A: Family>(BTreeMap<Net<A>, Way>);

impl<A: Family> Routes<A> {
    pub fn table(&self, plan: &Plan<A>, router: RouterId) -> RouteTable<A> {
        let mut table = RouteTable::default();
        let over =
            |port: PortId, gateway| Route { interface: Some(plan.ports[port].interface), gateway };
        for &port in &plan.routers[router].ports {
            let segment = plan.ports[port].segment;
            let subnet = plan.ports[port].addresses.is_empty().then(|| Plan::<A>::subnet(segment));
            subnet
                .into_iter()
                .chain(strays(plan, segment))
                .for_each(|near| table.add(near, over(port, None)));
        }
        self.0.iter().for_each(|(prefix, Way(port, _, via))| table.add(*prefix, over(*port, *via)));
        table
    }
}

/// The hosts of a link that are outside its subnet.
fn strays<A: Family>(plan: &Plan<A>, segment: SegmentId) -> impl Iterator<Item = Net<A>> {
    let hosts = plan.segments[segment].hosts.iter().map(|host| plan.hosts[*host].address);
    hosts.filter(move |host| !Plan::<A>::subnet(segment).contains(host)).map(Net::from)
}

fn way<A: Family>(plan: &Plan<A>, own: PortId, next: PortId) -> Way {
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
    Way(own, next, via)
}

impl<A: Family> World<A> {
    /// Whether a port works both ways, on a router that runs.
    pub(super) fn works(&self, port: PortId) -> bool {
        let state = self.ports[port];
        let is_whole = state.has_carrier && !state.is_mute && !state.is_deaf && !state.is_split_off;
        is_whole && self.nodes[self.plan.ports[port].router].router.is_some()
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
                    stack.extend(
                        self.adjacencies(router).map(|(_, other)| self.plan.ports[other].router),
                    );
                }
            }
        }
        components
    }

    pub(super) fn shortest_paths(&self) -> Vec<Routes<A>> {
        let mut all = vec![Routes::default(); self.nodes.len()];
        let named = &self.plan.only_routes_to;
        for router in (0..all.len()).filter(|router| named.is_empty() || named.contains(router)) {
            self.add_routes(&mut all, Plan::<A>::loopback(router).into(), vec![router]);
        }
        for (id, segment) in self.plan.segments.iter().enumerate() {
            if named.is_empty() && segment.kind != SegmentKind::Tunnel {
                let attached = self.working_ports(id).map(|port| self.plan.ports[port].router);
                let attached: Vec<_> = attached.collect();
                for prefix in strays(&self.plan, id).chain([Plan::<A>::subnet(id)]) {
                    self.add_routes(&mut all, prefix, attached.clone());
                }
            }
        }
        for (router, routes) in all.iter_mut().enumerate().filter(|_| self.plan.has_default_routes)
        {
            let first = self.adjacencies(router).next();
            routes.0.extend(first.map(|(own, next)| (unknown(), way(&self.plan, own, next))));
        }
        all
    }

    /// Dijkstra, backwards from the routers that have the prefix.
    fn add_routes(&self, all: &mut [Routes<A>], prefix: Net<A>, owners: Vec<RouterId>) {
        let mut is_done = vec![false; all.len()];
        let mut heap: BinaryHeap<_> =
            owners.into_iter().map(|router| Reverse((0, router, None))).collect();
        while let Some(Reverse((distance, router, route))) = heap.pop() {
            if std::mem::replace(&mut is_done[router], true) {
                continue;
            }
            all[router].0.extend(route.map(|(own, next)| (prefix, way(&self.plan, own, next))));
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
        let prefixes = [destination.into(), numbers::prefix(number(destination), 20), unknown()];
        let mut covering = prefixes.iter().filter(|prefix| prefix.contains(&destination));
        covering
            .find_map(|prefix| self.nodes[router].routes.0.get(prefix))
            .map(|way| (way.0, way.1))
    }

    /// Whether a router has this address.
    pub(super) fn has_address(&self, router: RouterId, address: A) -> bool {
        Core(address) == Core::itself()
            || self.plan.routers[router].decoy == Some(address)
            || self.plan.owner(address) == Some(router)
            || self.nodes[router]
                .machine
                .as_ref()
                .is_some_and(|one| one.mesh.id().address::<A>() == address)
    }
}
