//! Tells the data plane the unicast routes that the kernel does not know.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Interfaces;
use crate::config::{self, InterfaceType};
use crate::daemon::wiring::Wiring;
use crate::dataplane::{Route, TransitRules};
use crate::protocol::view::LinkView;
use crate::types::{IfId, covers};

fn leads_over(route: &config::Route, link: &LinkView) -> bool {
    let link = link.spec;
    let is_near = |via| link.settings.remote == Some(via) || covers(&link.subnets, via);
    route.interface.as_ref().map_or(route.via.is_some_and(is_near), |name| *name == link.name)
}

fn over((interface, link): (IfId, LinkView), prefix: Ipv4Net, via: Option<Ipv4Addr>) -> Route {
    Route { prefix, interface, via, source: link.address }
}

impl Interfaces {
    /// Call this after a change of links, addresses or routes.
    pub(super) fn set_own_routes(&mut self, wiring: &mut Wiring) {
        let routes = self.own_routes(wiring);
        let rules = Some(self.transit_rules(wiring, &routes));
        let rules = rules.filter(|rules| !routes.is_empty() || !rules.unforwarded.is_empty());
        wiring.dataplane.set_routes(routes);
        if let Err(cause) = wiring.dataplane.set_transit(rules) {
            tracing::error!(%cause, "other routers' IP-in-IP is not passed on");
        }
    }

    /// Of two routes with one prefix, the earlier counts.
    fn own_routes(&self, wiring: &Wiring) -> Vec<Route> {
        let links: Vec<_> = wiring.router.links().collect();
        let configured = wiring.router.config().routes.iter().filter_map(|route| {
            let link = links.iter().find(|(_, link)| leads_over(route, link))?;
            Some(over(*link, route.prefix, route.via))
        });
        let mut routes: Vec<_> = configured.collect();
        for (id, link) in links {
            // A link's own stations are reached directly, whatever else is routed over it. Plain
            // IP-in-IP to a tunnel's far end would pass for the tunnel's own, so it goes inside.
            let has_routes = routes.iter().any(|route| route.interface == id);
            if has_routes || link.spec.settings.kind != InterfaceType::Packet {
                let near = link
                    .spec
                    .subnets
                    .iter()
                    .copied()
                    .chain(link.spec.settings.remote.map(Into::into));
                routes.extend(near.map(|prefix| over((id, link), prefix, None)));
            }
        }
        routes
    }

    fn transit_rules(&self, wiring: &Wiring, routes: &[Route]) -> TransitRules {
        let (mut rules, kernel) = (TransitRules::default(), &self.kernel);
        let devices = self.all.values().filter(|one| !one.settings.hosts_only);
        rules.devices.extend(devices.filter_map(|one| Some(one.device.as_ref()?.index)));
        let inside = self.all.values().filter(|one| !wiring.router.config().is_upstream(&one.name));
        let idle = inside.filter_map(|one| one.device.as_ref()).filter(|device| !device.forwards);
        rules.unforwarded.extend(idle.map(|device| device.index));
        let matters = |prefix: &Ipv4Net| {
            routes.iter().any(|own| own.prefix.contains(prefix) || prefix.contains(&own.prefix))
        };
        // Backwards, so that the best metric is written last.
        for hop in kernel.routes.iter().rev().filter(|hop| matters(&hop.prefix)) {
            rules.kernel.insert(hop.prefix, hop.device.is_some());
        }
        for (address, _) in kernel.devices.iter().flat_map(|device| &device.addresses) {
            rules.kernel.insert((*address).into(), true);
        }
        rules
    }
}
