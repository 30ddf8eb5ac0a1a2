//! What the routes over one link leave open about the routers there.

use std::collections::BTreeSet;
use std::net::IpAddr;

use derive_where::derive_where;

use crate::types::{Family, Net, covers};

#[derive(PartialEq)]
#[derive_where(Default)]
pub struct Ways<A: Family> {
    /// The next hops in the link's subnets, and those outside.
    gateways: BTreeSet<A>,
    foreign_gateways: BTreeSet<A>,
    has_ipv6_gateway: bool,
    /// What is routed over the link without a next hop, where that may hide a router.
    direct: BTreeSet<Net<A>>,
}

impl<A: Family> Ways<A> {
    /// Notes a route over a link with these `subnets`.
    pub fn add(
        &mut self,
        subnets: &[Net<A>],
        is_point_to_point: bool,
        prefix: Net<A>,
        gateway: Option<IpAddr>,
    ) {
        let is_subnet = || subnets.iter().any(|subnet| subnet.contains(&prefix));
        match gateway.map(A::of) {
            Some(Some(via)) if via.is_scoped() || covers(subnets, via) => {
                _ = self.gateways.insert(via)
            }
            Some(Some(via)) => _ = self.foreign_gateways.insert(via),
            Some(None) => self.has_ipv6_gateway = true,
            None if prefix.addr().is_multicast() => {}
            None if is_point_to_point || !is_subnet() => _ = self.direct.insert(prefix),
            None => {}
        }
    }

    /// Whether any route needs the neighbours' word to be followed.
    pub fn is_unusual(&self) -> bool {
        self.has_ipv6_gateway || !self.foreign_gateways.is_empty() || !self.direct.is_empty()
    }

    pub fn has_gateway(&self, address: A) -> bool {
        self.foreign_gateways.contains(&address)
    }

    pub fn direct(&self) -> impl Iterator<Item = Net<A>> {
        self.direct.iter().copied()
    }

    /// What to ask the neighbours about. Ordinary next hops are in doubt only when something is.
    pub fn sought(&self, has_doubts: bool) -> impl Iterator<Item = Net<A>> {
        let ordinary = self.gateways.iter().filter(move |_| has_doubts);
        let gateways = self.foreign_gateways.iter().chain(ordinary);
        gateways.map(|gateway| (*gateway).into()).chain(Net::aggregate(self.direct()))
    }
}
