//! What the routes over one link leave open about the routers there.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;

use crate::types::covers;

#[derive(Default, PartialEq)]
pub struct Ways {
    /// The next hops in the link's subnets, and those outside.
    gateways: BTreeSet<Ipv4Addr>,
    foreign_gateways: BTreeSet<Ipv4Addr>,
    has_ipv6_gateway: bool,
    /// What is routed over the link without a next hop, where that may hide a router.
    direct: BTreeSet<Ipv4Net>,
}

impl Ways {
    /// Notes a route over a link with these `subnets`.
    pub fn add(
        &mut self,
        subnets: &[Ipv4Net],
        is_point_to_point: bool,
        prefix: Ipv4Net,
        gateway: Option<IpAddr>,
    ) {
        let is_subnet = || subnets.iter().any(|subnet| subnet.contains(&prefix));
        match gateway {
            Some(IpAddr::V4(via)) if covers(subnets, via) => _ = self.gateways.insert(via),
            Some(IpAddr::V4(via)) => _ = self.foreign_gateways.insert(via),
            Some(IpAddr::V6(_)) => self.has_ipv6_gateway = true,
            None if prefix.addr().is_multicast() => {}
            None if is_point_to_point || !is_subnet() => _ = self.direct.insert(prefix),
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
