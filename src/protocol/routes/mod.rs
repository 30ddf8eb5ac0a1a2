//! Finds the next hop to a core or source: by configured, then mesh, then kernel routes.
//!
//! A route names its next hop by any address of that router, or by none. Here that is resolved to
//! the source address of the router's messages, by which it is known as a neighbour.

mod mesh;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use derive_where::derive_where;
use prefix_trie::PrefixMap;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use self::mesh::MeshRoutes;
use super::damping::FlapDamping;
use super::link::{Hop, Link, LinkKind, LinkRoutes, Links};
use crate::config;
use crate::types::{Family, IfId, Net, covers, is_mesh, is_routable};

/// Beyond this many targets, the cache of next hops is cleared.
const MAX_CACHED: usize = 4096;

/// One next hop of a unicast route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// `None` for an interface that cbtd does not run on, or for a route that discards.
    pub interface: Option<IfId>,
    /// `None` if the route names none.
    pub gateway: Option<IpAddr>,
}

impl Route {
    fn is_open<A: Family>(&self, links: &Links<A>) -> bool {
        self.interface.is_some_and(|id| is_open(links, id))
    }
}

/// The unicast routes.
#[derive(Clone, PartialEq)]
#[derive_where(Default)]
pub struct RouteTable<A: Family = Ipv4Addr>(PrefixMap<Net<A>, SmallVec<[Route; 1]>>);

impl<A: Family> RouteTable<A> {
    /// Adds a next hop. Those of one prefix must come best first.
    pub fn add(&mut self, prefix: Net<A>, route: Route) {
        self.0.entry(prefix).or_default().push(route);
    }

    /// The prefixes whose routes are not the same in `other`.
    fn differences(&self, other: &Self) -> Vec<Net<A>> {
        let changed = self.0.iter().filter(|(prefix, routes)| other.0.get(prefix) != Some(*routes));
        let new = other.0.keys().filter(|prefix| !self.0.contains_key(prefix));
        changed.map(|(prefix, _)| prefix).chain(new).map(|prefix| prefix.trunc()).collect()
    }

    fn iter(&self) -> impl Iterator<Item = (Net<A>, Route)> {
        let prefixes = self.0.iter().map(|(prefix, routes)| (prefix.trunc(), routes));
        prefixes.flat_map(|(prefix, routes)| routes.iter().map(move |route| (prefix, *route)))
    }
}

/// Where a target lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located<A: Family> {
    /// The next hop, if the target is a router or lies behind one.
    pub hop: Hop<A>,
    /// Whether a host with that address would be on the link itself.
    pub is_on_link: bool,
}

/// Resolves a route over `link` to the neighbour that it leads to.
fn locate_on<A: Family>(
    interface: IfId,
    link: &Link<A>,
    gateway: Option<IpAddr>,
    target: A,
) -> Located<A> {
    let (neighbors, is_p2p) = (&link.neighbors, link.spec.is_point_to_point);
    let named = gateway.and_then(A::of);
    let (address, is_on_link) = match (link.kind, gateway) {
        (LinkKind::Tunnel(remote), _) => (Some(remote), false),
        (_, Some(via)) if named.is_some_and(|via| link.is_in_subnet(via)) && !is_p2p => {
            (neighbors.owner(via).or(named), named == Some(target))
        }
        (_, Some(via)) => {
            (neighbors.owner(via).or(neighbors.likeliest(via)).or(named), named == Some(target))
        }
        (_, None) if link.is_in_subnet(target) && !is_p2p => {
            let subnets = link.spec.subnets.iter().filter(|subnet| subnet.contains(&target));
            let narrowest = subnets.map(Net::prefix_len).max().unwrap_or(0);
            let (owner, offering) =
                (neighbors.owner(target.ip()), neighbors.offering(target, narrowest + 1));
            (owner.or(offering), owner.is_some() || offering.is_none())
        }
        (_, None) => match (neighbors.owner(target.ip()), neighbors.offering(target, 0)) {
            (Some(owner), _) => (Some(owner), true),
            (_, Some(offering)) => (Some(offering), false),
            _ => {
                let guess = neighbors.likeliest(target.ip());
                (guess, guess.is_none() || !is_p2p || link.is_in_subnet(target))
            }
        },
    };
    Located { hop: Hop { interface, address: address.unwrap_or(target) }, is_on_link }
}

/// The configured routes, the mesh's and the kernel's.
#[derive_where(Default)]
pub(super) struct Routes<A: Family> {
    configured: Vec<config::Route<A>>,
    kernel: RouteTable<A>,
    /// Call [`clear_cache`](Self::clear_cache) after changing either of these two.
    pub mesh: MeshRoutes<A>,
    pub damping: FlapDamping<A>,
    cache: RefCell<FxHashMap<A, Option<Located<A>>>>,
}

fn is_open<A: Family>(links: &Links<A>, id: IfId) -> bool {
    links.get(id).is_some_and(|link| !link.closing)
}

fn open_links<A: Family>(links: &Links<A>) -> impl Iterator<Item = (IfId, &Link<A>)> {
    links.iter().filter(|(_, link)| !link.closing)
}

fn active_twin<A: Family>(links: &Links<A>, id: IfId) -> IfId {
    match links.get(id).map(|link| link.kind) {
        Some(LinkKind::Twin(active)) if is_open(links, active) => active,
        _ => id,
    }
}

fn resolve<A: Family>(links: &Links<A>, route: &config::Route<A>) -> Option<(Net<A>, Route)> {
    let (interface, _) = open_links(links).find(|(_, link)| match &route.interface {
        Some(name) => link.spec.name == *name,
        None => route.via.is_some_and(|via| {
            link.spec.settings.remote == Some(via)
                || A::of(via).is_some_and(|via| covers(&link.spec.subnets, via))
        }),
    })?;
    Some((route.prefix, Route { interface: Some(interface), gateway: route.via }))
}

impl<A: Family> Routes<A> {
    pub fn configure(&mut self, routes: &[config::Route<A>]) {
        self.configured = routes.to_vec();
        self.clear_cache();
    }

    /// Returns the prefixes whose routes have changed.
    pub fn set_kernel(&mut self, routes: RouteTable<A>) -> Vec<Net<A>> {
        std::mem::replace(&mut self.kernel, routes).differences(&self.kernel)
    }

    /// Whether any of the kernel's routes covers `target`, over whatever interface.
    pub fn kernel_covers(&self, target: A) -> bool {
        self.kernel.0.get_lpm(&target.into()).is_some()
    }

    /// Call this when links, neighbours or routes have changed.
    pub fn clear_cache(&mut self) {
        self.cache.get_mut().clear();
    }

    /// [`locate`](Self::locate), cached until [`clear_cache`](Self::clear_cache).
    pub fn locate_cached(&self, links: &Links<A>, target: A) -> Option<Located<A>> {
        let mut cache = self.cache.borrow_mut();
        if cache.len() >= MAX_CACHED {
            cache.clear();
        }
        *cache.entry(target).or_insert_with(|| self.locate(links, target))
    }

    /// Where `target` lies, if that is over an interface that cbtd runs on.
    pub fn locate(&self, links: &Links<A>, target: A) -> Option<Located<A>> {
        let Route { interface, gateway } = self
            .configured_route(links, target)
            .or_else(|| self.mesh_route(links, target))
            .or_else(|| {
                self.unicast_route(links, target)
                    .filter(|_| self.mesh.is_empty() || !is_mesh(target))
            })?;
        let id = active_twin(links, interface?);
        Some(locate_on(id, links.get(id)?, gateway, target))
    }

    /// Whether our own route to `source` beats a DVMRP route to its `network`. A configured route
    /// does, and so do a longer prefix and the router's own subnet.
    pub fn overrules(&self, links: &Links<A>, source: A, network: Net<A>) -> bool {
        let prefixes = [
            self.kernel.0.get_lpm(&source.into()).map(|(prefix, _)| prefix),
            self.mesh.lookup(source).map(|(prefix, _)| prefix),
        ];
        let is_longer =
            prefixes.into_iter().flatten().any(|prefix| prefix.prefix_len() > network.prefix_len());
        let is_attached = open_links(links)
            .flat_map(|(_, link)| &link.spec.subnets)
            .any(|subnet| subnet.contains(&source) && subnet.prefix_len() >= network.prefix_len());
        self.configured_route(links, source).is_some()
            || is_attached
            || is_longer && self.locate(links, source).is_some()
    }

    /// The best route in the `routes` setting. One whose interface is down is skipped.
    pub fn configured_route(&self, links: &Links<A>, target: A) -> Option<Route> {
        let covering = self.configured.iter().filter(|route| route.prefix.contains(&target));
        let usable = covering.filter_map(|route| resolve(links, route));
        let length = usable.clone().map(|(prefix, _)| prefix.prefix_len()).max()?;
        let longest = usable.filter(|(prefix, _)| prefix.prefix_len() == length);
        self.choose(links, longest.map(|(_, route)| route), target)
    }

    /// The first of a prefix's routes, unless damping avoids it and another leads to a live router.
    fn choose(
        &self,
        links: &Links<A>,
        mut routes: impl Iterator<Item = Route>,
        target: A,
    ) -> Option<Route> {
        let link_of = |route: &Route| links.get(active_twin(links, route.interface?));
        let first = routes.next()?;
        if !link_of(&first).is_some_and(|link| self.damping.avoids(link, first.gateway)) {
            return Some(first);
        }
        let is_usable = |route: &Route| {
            link_of(route).is_some_and(|link| {
                let next = locate_on(link.id, link, route.gateway, target).hop.address;
                link.neighbors.is_alive(next) && !self.damping.avoids(link, route.gateway)
            })
        };
        routes.find(is_usable).or(Some(first))
    }

    /// The mesh's route, unless the target is on one of our own links. A shared subnet alone does
    /// not show that: in a cloud, machines share a subnet and no link.
    fn mesh_route(&self, links: &Links<A>, target: A) -> Option<Route> {
        let (prefix, owner) = self.mesh.lookup(target)?;
        let is_on_link = |(_, link): (IfId, &Link<A>)| {
            let holds = |subnet: &Net<A>| {
                subnet.contains(&target) && subnet.prefix_len() >= prefix.prefix_len()
            };
            link.has_hosts()
                && (link.spec.subnets.iter().any(holds)
                    || link.is_in_subnet(target) && link.neighbors.owner(target.ip()).is_some())
        };
        let interface = self.mesh.links_to(owner).find(|id| is_open(links, *id));
        interface
            .map(|id| Route { interface: Some(id), gateway: None })
            .filter(|_| is_mesh(target) || !open_links(links).any(is_on_link))
    }

    fn unicast_route(&self, links: &Links<A>, target: A) -> Option<Route> {
        // The kernel knows nothing of a TAP port's subnet, so connected routes come from the links.
        let subnets = open_links(links).flat_map(|(id, link)| {
            let covering = link.spec.subnets.iter().filter(|subnet| subnet.contains(&target));
            covering.map(move |subnet| (subnet.prefix_len(), id))
        });
        let connected = subnets.min_by_key(|(length, _)| u8::MAX - length);
        let covering: SmallVec<[_; 4]> = self.kernel.0.cover(&target.into()).collect();
        for (prefix, routes) in covering.into_iter().rev() {
            if connected.is_some_and(|(length, _)| length >= prefix.prefix_len()) {
                break;
            }
            let open = routes.iter().filter(|route| route.is_open(links));
            let usable = self.choose(links, open.copied(), target);
            // Only a route over a dead link gives way to a shorter prefix.
            if usable.is_some() || routes.iter().any(|route| route.interface.is_none()) {
                return usable;
            }
        }
        connected.map(|(_, id)| Route { interface: Some(id), gateway: None })
    }

    /// Sums up the routes over each link that has hosts.
    pub fn by_link(&self, links: &Links<A>) -> FxHashMap<IfId, LinkRoutes<A>> {
        let configured = self.configured.iter().filter_map(|route| resolve(links, route));
        let mut by_link = FxHashMap::<IfId, LinkRoutes<A>>::default();
        for (prefix, Route { interface, gateway }) in configured.chain(self.kernel.iter()) {
            let link = interface.and_then(|id| links.get(active_twin(links, id)));
            if let Some(Link { id, spec, .. }) = link.filter(|link| link.has_hosts()) {
                let routes = by_link.entry(*id).or_default();
                routes.add(&spec.subnets, spec.is_point_to_point, prefix, gateway);
            }
        }
        by_link
    }

    /// The prefixes whose next hop may depend on a link.
    pub fn prefixes_via(&self, links: &Links<A>, id: IfId) -> Vec<Net<A>> {
        let depends = |other: IfId| {
            other == id || links.get(other).is_some_and(|link| link.kind == LinkKind::Twin(id))
        };
        let routes = self.kernel.iter();
        let routed = routes.filter(|(_, route)| route.interface.is_some_and(depends));
        let subnets = links.get(id).into_iter().flat_map(|link| link.spec.subnets.clone());
        let configured = self.configured.iter().map(|route| route.prefix);
        routed
            .map(|(prefix, _)| prefix)
            .chain(self.mesh.prefixes_via(id))
            .chain(subnets)
            .chain(configured)
            .collect()
    }

    /// The prefixes that are routed over the domain's links. A default route does not count.
    pub fn inside_prefixes(&self, links: &Links<A>) -> Vec<Net<A>> {
        let configured = self.configured.iter().filter_map(|route| resolve(links, route));
        let routed = configured
            .chain(
                self.mesh
                    .iter()
                    .map(|(prefix, interface)| (prefix, Route { interface, gateway: None })),
            )
            .chain(self.kernel.iter());
        let subnets = open_links(links).flat_map(|(id, link)| {
            link.spec.subnets.iter().map(move |subnet| (subnet.trunc(), Some(id)))
        });
        // Of one prefix's routes, the first counts.
        let mut table = PrefixMap::<Net<A>, bool>::new();
        for (prefix, id) in subnets.chain(routed.map(|(prefix, route)| (prefix, route.interface))) {
            let is_usable = id.is_none_or(|id| is_open(links, id));
            // Shorter prefixes, such as 0.0.0.0/1 and 2000::/3, are default routes in disguise.
            if is_usable && prefix.prefix_len() > 3 && is_routable(prefix.last()) {
                let is_inside = id.is_some_and(|id| links[id].kind != LinkKind::Outside);
                table.entry(prefix).or_insert(is_inside);
            }
        }
        let inside = table.iter().filter(|(_, is_inside)| **is_inside).flat_map(|(prefix, _)| {
            let holes = table.children(&prefix).filter(|(_, is_inside)| !**is_inside);
            prefix.trunc().without(&Vec::from_iter(holes.map(|(hole, _)| hole.trunc())))
        });
        inside.collect()
    }

    /// The parts of `sought` that are routed over another link than this one. A wider route does
    /// not count: a default route says nothing against a host being on the link.
    pub fn prefixes_elsewhere(&self, links: &Links<A>, id: IfId, sought: Net<A>) -> Vec<Net<A>> {
        let subnets = open_links(links).flat_map(|(_, link)| link.spec.subnets.iter().copied());
        let configured = self.configured.iter().map(|route| route.prefix);
        let routed = self.kernel.0.children(&sought).map(|(prefix, _)| prefix.trunc());
        let inside = subnets.chain(configured).filter(|prefix| sought.contains(prefix));
        let mut parts: BTreeSet<_> = inside.chain(routed.take(MAX_CACHED)).collect();
        parts.retain(|part| {
            self.locate(links, part.addr()).is_some_and(|located| located.hop.interface != id)
        });
        Net::aggregate(parts)
    }
}
