//! The way to a core or source: configured routes first, then the kernel's.
//!
//! A route names its next hop by any address of that router, or by none. Here it becomes the address
//! that the router speaks from.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use prefix_trie::PrefixMap;
use smallvec::SmallVec;

use super::Router;
use super::link::{Link, LinkKind};
use crate::config;
use crate::types::{IfId, covers};

/// Beyond this many targets, the cache of next hops starts afresh.
const MAX_CACHED: usize = 4096;

/// One next hop of a unicast route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// `None` for an interface that cbtd does not run on, or for a route that discards.
    pub interface: Option<IfId>,
    /// `None` if the route names none.
    pub gateway: Option<IpAddr>,
}

/// The unicast routes.
#[derive(Clone, Default, PartialEq)]
pub struct RouteTable(PrefixMap<Ipv4Net, SmallVec<[Route; 1]>>);

impl RouteTable {
    /// Adds a next hop. Those of one prefix must come best first.
    pub fn add(&mut self, prefix: Ipv4Net, route: Route) {
        self.0.entry(prefix).or_default().push(route);
    }

    /// The prefixes whose routes are not the same in `other`.
    pub(super) fn differences(&self, other: &Self) -> Vec<Ipv4Net> {
        let changed = self.0.iter().filter(|(prefix, routes)| other.0.get(prefix) != Some(*routes));
        let new = other.0.keys().filter(|prefix| !self.0.contains_key(prefix));
        changed.map(|(prefix, _)| prefix).chain(new).map(|prefix| prefix.trunc()).collect()
    }

    /// Whether any route leads there, over whatever interface.
    pub(super) fn covers(&self, target: Ipv4Addr) -> bool {
        self.0.get_lpm(&target.into()).is_some()
    }

    fn all(&self) -> impl Iterator<Item = (Ipv4Net, Route)> {
        self.0
            .iter()
            .flat_map(|(prefix, routes)| routes.iter().map(move |route| (prefix.trunc(), *route)))
    }
}

/// A neighbour on the way to some target, or the target itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    /// The link.
    pub interface: IfId,
    /// The neighbour.
    pub address: Ipv4Addr,
}

/// Where a target lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    /// The way to it, if it is a router or lies behind one.
    pub hop: Hop,
    /// Whether a host with that address would be on the link itself.
    pub is_on_link: bool,
}

/// What the routes over one link leave open about the routers there.
#[derive(Default, PartialEq)]
pub(super) struct Ways {
    /// The next hops in the link's subnets, and those outside.
    gateways: BTreeSet<Ipv4Addr>,
    foreign_gateways: BTreeSet<Ipv4Addr>,
    has_ipv6_gateway: bool,
    /// What is routed over the link without a next hop, where that may hide a router.
    direct: BTreeSet<Ipv4Net>,
}

impl Ways {
    fn add(&mut self, link: &Link, prefix: Ipv4Net, gateway: Option<IpAddr>) {
        let is_subnet = || link.spec.subnets.iter().any(|subnet| subnet.contains(&prefix));
        match gateway {
            Some(IpAddr::V4(via)) if link.is_in_subnet(via) => _ = self.gateways.insert(via),
            Some(IpAddr::V4(via)) => _ = self.foreign_gateways.insert(via),
            Some(IpAddr::V6(_)) => self.has_ipv6_gateway = true,
            None if prefix.addr().is_multicast() => {}
            None if link.spec.is_point_to_point || !is_subnet() => _ = self.direct.insert(prefix),
            None => {}
        }
    }

    /// Whether any route needs the neighbours' word to be followed.
    pub fn is_unusual(&self) -> bool {
        self.has_ipv6_gateway || !self.foreign_gateways.is_empty() || !self.direct.is_empty()
    }

    pub fn has_gateway(&self, address: Ipv4Addr) -> bool {
        self.foreign_gateways.contains(&address)
    }

    pub fn direct(&self) -> impl Iterator<Item = Ipv4Net> {
        self.direct.iter().copied()
    }

    /// What to ask the neighbours about. Ordinary next hops are in doubt only when something is.
    pub fn sought(&self, has_doubts: bool) -> impl Iterator<Item = Ipv4Net> {
        let ordinary = self.gateways.iter().filter(move |_| has_doubts);
        let gateways = self.foreign_gateways.iter().chain(ordinary);
        gateways
            .map(|gateway| (*gateway).into())
            .chain(Ipv4Net::aggregate(&self.direct().collect()))
    }
}

/// The router that a route over `link` means.
fn locate_on(interface: IfId, link: &Link, gateway: Option<IpAddr>, target: Ipv4Addr) -> Located {
    let (neighbors, has_one_end) = (&link.neighbors, link.spec.is_point_to_point);
    let (address, is_on_link) = match (link.kind, gateway) {
        (LinkKind::Tunnel(remote), _) => (Some(remote), false),
        (_, Some(IpAddr::V4(via))) if link.is_in_subnet(via) && !has_one_end => {
            (neighbors.owner(via.into()).or(Some(via)), via == target)
        }
        (_, Some(via)) => {
            let named = if let IpAddr::V4(via) = via { Some(via) } else { None };
            (neighbors.owner(via).or(neighbors.likeliest(via)).or(named), named == Some(target))
        }
        (_, None) if link.is_in_subnet(target) && !has_one_end => {
            (neighbors.owner(target.into()), true)
        }
        (_, None) => match (neighbors.owner(target.into()), neighbors.offering(target)) {
            (Some(owner), _) => (Some(owner), true),
            (_, Some(offering)) => (Some(offering), false),
            _ => {
                let guess = neighbors.likeliest(target.into());
                (guess, guess.is_none() || !has_one_end || link.is_in_subnet(target))
            }
        },
    };
    Located { hop: Hop { interface, address: address.unwrap_or(target) }, is_on_link }
}

impl Router {
    /// [`locate`](Self::locate), cached until links, neighbours or routes change.
    pub(super) fn locate_cached(&mut self, target: Ipv4Addr) -> Option<Located> {
        if let Some(located) = self.hops.get(&target) {
            return *located;
        }
        if self.hops.len() >= MAX_CACHED {
            self.hops.clear();
        }
        let located = self.locate(target);
        self.hops.insert(target, located);
        located
    }

    pub(super) fn next_hop(&mut self, target: Ipv4Addr) -> Option<Hop> {
        self.locate_cached(target).map(|located| located.hop)
    }

    /// The next hop towards `target` over an interface that cbtd runs on.
    pub fn lookup(&self, target: Ipv4Addr) -> Option<Hop> {
        self.locate(target).map(|located| located.hop)
    }

    /// Where `target` lies, if that is over an interface that cbtd runs on.
    pub fn locate(&self, target: Ipv4Addr) -> Option<Located> {
        let Route { interface, gateway } =
            self.configured_route(target).or_else(|| self.unicast_route(target))?;
        let id = self.active_twin(interface?);
        Some(locate_on(id, self.links.get(id)?, gateway, target))
    }

    fn active_twin(&self, id: IfId) -> IfId {
        match self.links.get(id).map(|link| link.kind) {
            Some(LinkKind::Twin(active)) if self.is_open(active) => active,
            _ => id,
        }
    }

    fn is_open(&self, id: IfId) -> bool {
        self.links.get(id).is_some_and(|link| !link.closing)
    }

    /// The route by `routes`. One whose interface does not work is skipped.
    pub fn configured_route(&self, target: Ipv4Addr) -> Option<Route> {
        let covering = self.config.routes.iter().filter(|route| route.prefix.contains(&target));
        let usable = covering.filter_map(|route| Some((route.prefix, self.resolve(route)?)));
        usable.rev().max_by_key(|(prefix, _)| prefix.prefix_len()).map(|(_, route)| route)
    }

    fn resolve(&self, route: &config::Route) -> Option<Route> {
        let (interface, _) = self.open_links().find(|(_, link)| match &route.interface {
            Some(name) => link.spec.name == *name,
            None => route.via.is_some_and(|via| {
                link.kind == LinkKind::Tunnel(via) || covers(&link.spec.subnets, via)
            }),
        })?;
        Some(Route { interface: Some(interface), gateway: route.via.map(IpAddr::from) })
    }

    fn unicast_route(&self, target: Ipv4Addr) -> Option<Route> {
        // The kernel knows nothing of a TAP port's subnet, so the links speak for themselves.
        let subnets = self.open_links().flat_map(|(id, link)| {
            let covering = link.spec.subnets.iter().filter(|subnet| subnet.contains(&target));
            covering.map(move |subnet| (subnet.prefix_len(), id))
        });
        let connected = subnets.min_by_key(|(length, _)| u8::MAX - length);
        let covering: SmallVec<[_; 4]> = self.routes.0.cover(&target.into()).collect();
        for (prefix, routes) in covering.into_iter().rev() {
            if connected.is_some_and(|(length, _)| length >= prefix.prefix_len()) {
                break;
            }
            let usable = routes.iter().find(|one| one.interface.is_some_and(|id| self.is_open(id)));
            // Only a route over a dead link gives way to a shorter prefix.
            if usable.is_some() || routes.iter().any(|route| route.interface.is_none()) {
                return usable.copied();
            }
        }
        connected.map(|(_, id)| Route { interface: Some(id), gateway: None })
    }

    fn open_links(&self) -> impl Iterator<Item = (IfId, &Link)> {
        self.links.iter().filter(|(_, link)| !link.closing)
    }

    fn all_routes(&self) -> impl Iterator<Item = (Ipv4Net, Route)> {
        let configured = self.config.routes.iter();
        configured.filter_map(|one| Some((one.prefix, self.resolve(one)?))).chain(self.routes.all())
    }

    /// Notes what the routes leave open about each link. Returns the links where that has changed.
    pub(super) fn survey_ways(&mut self) -> Vec<IfId> {
        let mut all = rustc_hash::FxHashMap::<IfId, Ways>::default();
        for (prefix, Route { interface, gateway }) in self.all_routes() {
            let Some(id) = interface.map(|id| self.active_twin(id)) else { continue };
            if let Some(link) = self.links.get(id).filter(|link| link.has_hosts()) {
                all.entry(id).or_default().add(link, prefix, gateway);
            }
        }
        let mut changed = self.links.ids(|_| true);
        changed.retain(|id| {
            let (old, new) = (&mut self.links[*id].ways, all.remove(id).unwrap_or_default());
            std::mem::replace(old, new) != *old
        });
        changed
    }

    /// The prefixes whose next hop may depend on a link.
    pub(super) fn lying_over(&self, id: IfId) -> Vec<Ipv4Net> {
        let is_it = |other: IfId| {
            other == id || self.links.get(other).is_some_and(|link| link.kind == LinkKind::Twin(id))
        };
        let routed = self.routes.all().filter(|(_, route)| route.interface.is_some_and(is_it));
        let subnets = self.links.get(id).into_iter().flat_map(|link| link.spec.subnets.clone());
        let configured = self.config.routes.iter().map(|route| route.prefix);
        routed.map(|(prefix, _)| prefix).chain(subnets).chain(configured).collect()
    }

    /// The parts of `sought` that we reach by another way than over this link. A wider route does
    /// not count: a default route says nothing against a host being on the link.
    pub(super) fn lying_elsewhere(
        &self,
        id: IfId,
        sought: Ipv4Net,
    ) -> impl Iterator<Item = Ipv4Net> {
        let subnets = self.open_links().flat_map(|(_, link)| link.spec.subnets.iter().copied());
        let configured = self.config.routes.iter().map(|route| route.prefix);
        let routed = self.routes.0.children(&sought).map(|(prefix, _)| prefix.trunc());
        let inside = subnets.chain(configured).filter(|prefix| sought.contains(prefix));
        let mut parts: BTreeSet<_> = inside.chain(routed.take(MAX_CACHED)).collect();
        parts.retain(|part| self.lookup(part.addr()).is_some_and(|hop| hop.interface != id));
        Ipv4Net::aggregate(&Vec::from_iter(parts)).into_iter()
    }
}
