//! Unicast routing: shortest paths over what works, with a cost for each direction.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::plan::{Plan, PortId, RouterId, SegmentId, SegmentKind};
use super::world::World;
use crate::protocol::{Route, RouteTable};

/// One router's routes: for each prefix, the port and the next router's address.
#[derive(Clone, Default)]
pub(super) struct Routes(BTreeMap<Ipv4Net, (PortId, Ipv4Addr)>);

impl Routes {
    pub fn table(&self, plan: &Plan) -> RouteTable {
        let mut table = RouteTable::default();
        for (prefix, (port, gateway)) in &self.0 {
            table.add(
                *prefix,
                Route { interface: Some(plan.ports[*port].interface), gateway: Some(*gateway) },
            );
        }
        table
    }
}

impl World {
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

    pub(super) fn shortest_paths(&self) -> Vec<Routes> {
        let mut all = vec![Routes::default(); self.nodes.len()];
        let named = &self.plan.only_routes_to;
        for router in (0..all.len()).filter(|router| named.is_empty() || named.contains(router)) {
            self.add_routes(&mut all, Plan::loopback(router).into(), vec![router]);
        }
        for (id, segment) in self.plan.segments.iter().enumerate() {
            if named.is_empty() && segment.kind != SegmentKind::Tunnel {
                let attached = self.working_ports(id).map(|port| self.plan.ports[port].router);
                self.add_routes(&mut all, Plan::subnet(id), attached.collect());
            }
        }
        all
    }

    /// Dijkstra, backwards from the routers that have the prefix.
    fn add_routes(&self, all: &mut [Routes], prefix: Ipv4Net, owners: Vec<RouterId>) {
        let mut is_done = vec![false; all.len()];
        let mut heap: BinaryHeap<_> =
            owners.into_iter().map(|router| Reverse((0, router, None))).collect();
        while let Some(Reverse((distance, router, route))) = heap.pop() {
            if std::mem::replace(&mut is_done[router], true) {
                continue;
            }
            all[router].0.extend(route.map(|route| (prefix, route)));
            for (own, other) in self.adjacencies(router) {
                let from = &self.plan.ports[other];
                if !is_done[from.router] {
                    heap.push(Reverse((
                        distance + from.cost,
                        from.router,
                        Some((other, self.plan.ports[own].address)),
                    )));
                }
            }
        }
    }

    /// The port and next hop by which a router's kernel reaches an address now.
    pub(super) fn unicast_hop(
        &self,
        router: RouterId,
        destination: Ipv4Addr,
    ) -> Option<(PortId, Ipv4Addr)> {
        let segment = self.plan.segment_of(destination);
        let mut own = self.plan.routers[router].ports.iter().copied();
        let connected = own.find(|port| {
            Some(self.plan.ports[*port].segment) == segment && self.ports[*port].has_carrier
        });
        let prefix = segment.map_or(destination.into(), Plan::subnet);
        connected
            .map(|port| (port, destination))
            .or_else(|| self.nodes[router].routes.0.get(&prefix).copied())
    }
}
