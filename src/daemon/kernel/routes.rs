//! Tells the data plane the unicast routes that the kernel does not know.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Interface, Interfaces};
use crate::config::{self, InterfaceType};
use crate::daemon::wiring::Wiring;
use crate::dataplane::{PortRoute, TransitRules};
use crate::protocol::Router;
use crate::protocol::view::LinkView;
use crate::types::{Family, IfId, Net, covers};

fn leads_over<A: Family>(route: &config::Route<A>, link: &LinkView<A>) -> bool {
    let link = link.spec;
    let is_on_link = |via| {
        link.settings.remote == Some(via)
            || A::of(via).is_some_and(|via| covers(&link.subnets, via))
    };
    route.interface.as_ref().map_or(route.via.is_some_and(is_on_link), |name| *name == link.name)
}

fn port_route<A: Family>(
    (interface, link): (IfId, LinkView<A>),
    prefix: Net<A>,
    via: Option<IpAddr>,
) -> PortRoute {
    let source = link.source.unwrap_or(link.address).ip();
    PortRoute { prefix: prefix.any(), interface, via, source }
}

impl Interfaces {
    /// Call this after a change of links, addresses or routes.
    pub(in crate::daemon) fn set_own_routes(&mut self, wiring: &mut Wiring) {
        let mut routes = own_routes(wiring.v4());
        self.set_transit::<Ipv4Addr>(wiring, &routes);
        if let Some(v6) = wiring.v6().map(own_routes) {
            self.set_transit::<Ipv6Addr>(wiring, &v6);
            routes.extend(v6);
        }
        routes.extend(mesh_routes(wiring.v4()));
        routes.extend(wiring.v6_for_peers().map(mesh_routes).unwrap_or_default());
        wiring.dataplane.set_routes(routes);
    }

    fn set_transit<A: Family>(&self, wiring: &mut Wiring, routes: &[PortRoute]) {
        // In a mesh, IP-in-IP crosses none of the kernel's devices.
        let rules =
            wiring.config().passes_ip_in_ip().then(|| self.transit_rules::<A>(wiring, routes));
        let rules = rules.filter(|rules| !routes.is_empty() || !rules.unforwarded.is_empty());
        if let Err(cause) = wiring.dataplane.set_transit(rules) {
            tracing::error!(%cause, "other routers' IP-in-IP is not passed on");
        }
    }

    fn transit_rules<A: Family>(&self, wiring: &Wiring, routes: &[PortRoute]) -> TransitRules<A> {
        let (mut rules, kernel) = (TransitRules::default(), &self.kernel);
        for Interface { name, settings, device, .. } in self.by_id.values() {
            let Some(device) = device else { continue };
            if !settings.hosts_only {
                rules.devices.push(device.index);
            }
            let forwards = A::either(device.forwards, kernel.forwards_ipv6);
            if !forwards && !wiring.config().is_upstream(name) {
                rules.unforwarded.push(device.index);
            }
        }
        let overlaps = |prefix: &Net<IpAddr>| {
            routes.iter().any(|own| own.prefix.contains(prefix) || prefix.contains(&own.prefix))
        };
        // Backwards, so that the best metric is written last.
        for hop in kernel.routes.iter().rev().filter(|hop| overlaps(&hop.prefix)) {
            hop.prefix.only().and_then(|prefix| rules.kernel.insert(prefix, hop.device.is_some()));
        }
        for (address, _) in kernel.devices.iter().flat_map(|device| device.own::<A>()) {
            rules.kernel.insert(address.into(), true);
        }
        rules
    }
}

/// The configured and connected routes. Of two routes with one prefix, the earlier counts.
fn own_routes<A: Family>(router: &Router<A>) -> Vec<PortRoute> {
    let links: Vec<_> = router.links().collect();
    let configured = router.config().routes.iter().filter_map(|route| {
        let link = links.iter().find(|(_, link)| leads_over(route, link))?;
        Some(port_route(*link, route.prefix, route.via))
    });
    let mut routes: Vec<_> = configured.collect();
    for (id, link) in links {
        // A link's own subnets are reached directly, whatever else is routed over it. IP-in-IP to a
        // tunnel's far end goes through the tunnel, or it would pass for the tunnel's own traffic.
        let has_routes = routes.iter().any(|route| route.interface == id);
        if has_routes
            || matches!(link.spec.settings.kind, InterfaceType::Tap | InterfaceType::Tunnel)
        {
            let far_end = link.spec.settings.remote.and_then(A::of).map(Net::from);
            let on_link = link.spec.subnets.iter().copied().chain(far_end);
            routes.extend(on_link.map(|prefix| port_route((id, link), prefix, None)));
        }
    }
    routes
}

/// The routes to the cores that lie beyond a mesh peer.
fn mesh_routes<A: Family>(router: &Router<A>) -> Vec<PortRoute> {
    let exits = router.table().exits().iter().filter_map(|(core, id)| {
        let link = router.link(*id).filter(|link| link.spec.settings.is_of_mesh())?;
        Some(port_route((*id, link), core.0.into(), None))
    });
    exits.collect()
}
