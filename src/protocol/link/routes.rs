//! Sums up the unicast routes over one link, to find those whose next hop only the neighbours'
//! introductions can resolve.

use std::collections::BTreeSet;
use std::net::IpAddr;

use derive_where::derive_where;

use crate::types::{Family, Net, covers};

#[derive(PartialEq)]
#[derive_where(Default)]
pub struct LinkRoutes<A: Family> {
    /// The next hops in the link's subnets.
    gateways: BTreeSet<A>,
    off_subnet_gateways: BTreeSet<A>,
    has_ipv6_gateway: bool,
    /// Prefixes that are routed over the link without a next hop, and may lie behind a router.
    direct: BTreeSet<Net<A>>,
}

impl<A: Family> LinkRoutes<A> {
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
            Some(Some(via)) => _ = self.off_subnet_gateways.insert(via),
            Some(None) => self.has_ipv6_gateway = true,
            None if prefix.addr().is_multicast() => {}
            None if is_point_to_point || !is_subnet() => _ = self.direct.insert(prefix),
            None => {}
        }
    }

    /// Whether following any of the routes needs the neighbours' introductions.
    pub fn needs_introductions(&self) -> bool {
        self.has_ipv6_gateway || !self.off_subnet_gateways.is_empty() || !self.direct.is_empty()
    }

    pub fn has_gateway(&self, address: A) -> bool {
        self.off_subnet_gateways.contains(&address)
    }

    pub fn direct(&self) -> impl Iterator<Item = Net<A>> {
        self.direct.iter().copied()
    }

    /// What to ask the neighbours about. Next hops in the subnets count only with `every_gateway`.
    pub fn sought(&self, every_gateway: bool) -> impl Iterator<Item = Net<A>> {
        let ordinary = self.gateways.iter().filter(move |_| every_gateway);
        let gateways = self.off_subnet_gateways.iter().chain(ordinary);
        gateways.map(|gateway| (*gateway).into()).chain(Net::aggregate(self.direct()))
    }
}
