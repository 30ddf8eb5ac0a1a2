//! Tells the data plane the unicast routes that the kernel does not know.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Daemon;
use crate::config::{self, InterfaceType};
use crate::dataplane::{Route, Transit, TransitRules};
use crate::protocol::LinkSpec;
use crate::types::{IfId, covers};

fn leads_over(route: &config::Route, link: &LinkSpec) -> bool {
    let is_near = |via| link.settings.remote == Some(via) || covers(&link.subnets, via);
    route.interface.as_ref().map_or(route.via.is_some_and(is_near), |name| *name == link.name)
}

fn over((interface, link): (IfId, &LinkSpec), prefix: Ipv4Net, via: Option<Ipv4Addr>) -> Route {
    Route { prefix, interface, via, source: link.address }
}

impl Daemon {
    /// Call this after a change of links, addresses or routes.
    pub(super) fn set_own_routes(&mut self) {
        let routes = self.own_routes();
        let rules = (!routes.is_empty()).then(|| self.transit_rules(&routes));
        self.dataplane.set_routes(routes);
        let transit = &mut self.interfaces.own.transit;
        let Some(rules) = rules else { return *transit = None };
        match transit.take().map_or_else(|| Transit::start(&self.dataplane), Ok) {
            Ok(running) => transit.insert(running).set_rules(rules),
            Err(cause) => tracing::error!(%cause, "other routers' IP-in-IP is not passed on"),
        }
    }

    /// Of two routes with one prefix, the earlier counts.
    fn own_routes(&self) -> Vec<Route> {
        let ids = self.interfaces.all.keys();
        let links: Vec<_> = ids.filter_map(|id| Some((*id, self.router.link(*id)?.spec))).collect();
        let configured = self.router.config().routes.iter().filter_map(|route| {
            let link = links.iter().find(|(_, link)| leads_over(route, link))?;
            Some(over(*link, route.prefix, route.via))
        });
        let mut routes: Vec<_> = configured.collect();
        for (id, link) in links {
            // A link's own stations are reached directly, whatever else is routed over it. Plain
            // IP-in-IP to a tunnel's far end would pass for the tunnel's own, so it goes inside.
            let has_routes = routes.iter().any(|route| route.interface == id);
            if has_routes || link.settings.kind != InterfaceType::Packet {
                let near = link.subnets.iter().copied().chain(link.settings.remote.map(Into::into));
                routes.extend(near.map(|prefix| over((id, link), prefix, None)));
            }
        }
        routes
    }

    fn transit_rules(&self, routes: &[Route]) -> TransitRules {
        let (mut rules, kernel) = (TransitRules::default(), &self.interfaces.kernel);
        let devices = self.interfaces.all.values().filter(|one| !one.settings.hosts_only);
        rules.devices.extend(devices.filter_map(|one| Some(one.device.as_ref()?.index)));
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
