//! The way to a core or source: configured routes first, then the kernel's.

use std::net::Ipv4Addr;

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
    /// `None` if the destination is on the link.
    pub gateway: Option<Ipv4Addr>,
}

/// The unicast routes.
#[derive(Clone, Default, PartialEq)]
pub struct RouteTable(PrefixMap<Ipv4Net, SmallVec<[Route; 1]>>);

impl RouteTable {
    /// Adds a next hop. Those of one prefix must come best first.
    pub fn add(&mut self, prefix: Ipv4Net, route: Route) {
        self.0.entry(prefix).or_default().push(route);
    }
}

/// A neighbour on the way to some target, or the target itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    /// The link.
    pub interface: IfId,
    /// The neighbour.
    pub address: Ipv4Addr,
}

impl Router {
    /// [`lookup`](Self::lookup), cached until links or routes change.
    pub(super) fn next_hop(&mut self, target: Ipv4Addr) -> Option<Hop> {
        if let Some(hop) = self.hops.get(&target) {
            return *hop;
        }
        if self.hops.len() >= MAX_CACHED {
            self.hops.clear();
        }
        let hop = self.lookup(target);
        self.hops.insert(target, hop);
        hop
    }

    /// The next hop towards `target` over an interface that cbtd runs on.
    pub fn lookup(&self, target: Ipv4Addr) -> Option<Hop> {
        self.configured_hop(target).or_else(|| self.unicast_hop(target))
    }

    /// The next hop by `routes`. A route whose interface does not work is skipped.
    pub fn configured_hop(&self, target: Ipv4Addr) -> Option<Hop> {
        let covering = self.config.routes.iter().filter(|route| route.prefix.contains(&target));
        let usable = covering.filter_map(|route| Some((route, self.resolve(route, target)?)));
        usable.rev().max_by_key(|(route, _)| route.prefix.prefix_len()).map(|(_, hop)| hop)
    }

    pub(super) fn resolve(&self, route: &config::Route, target: Ipv4Addr) -> Option<Hop> {
        let (interface, link) = self.open_links().find(|(_, link)| match &route.interface {
            Some(name) => link.spec.name == *name,
            None => route.via.is_some_and(|via| {
                link.kind == LinkKind::Tunnel(via) || covers(&link.spec.subnets, via)
            }),
        })?;
        let address = match link.kind {
            LinkKind::Tunnel(remote) => remote,
            _ => route.via.unwrap_or(target),
        };
        Some(Hop { interface, address })
    }

    fn unicast_hop(&self, target: Ipv4Addr) -> Option<Hop> {
        // The kernel knows nothing of a TAP port's subnet, so the links speak for themselves.
        let subnets = self.open_links().flat_map(|(interface, link)| {
            let covering = link.spec.subnets.iter().filter(|subnet| subnet.contains(&target));
            covering.map(move |subnet| (subnet.prefix_len(), Hop { interface, address: target }))
        });
        let connected = subnets.min_by_key(|(length, _)| u8::MAX - length);
        let covering: SmallVec<[_; 4]> = self.routes.0.cover(&target.into()).collect();
        for (prefix, routes) in covering.into_iter().rev() {
            if connected.is_some_and(|(length, _)| length >= prefix.prefix_len()) {
                break;
            }
            let usable = routes.iter().find_map(|route| {
                let interface = route.interface?;
                self.links.get(interface).filter(|link| !link.closing)?;
                Some(Hop { interface, address: route.gateway.unwrap_or(target) })
            });
            // Only a route over a dead link gives way to a shorter prefix.
            if usable.is_some() || routes.iter().any(|route| route.interface.is_none()) {
                return usable;
            }
        }
        connected.map(|(_, hop)| hop)
    }

    fn open_links(&self) -> impl Iterator<Item = (IfId, &Link)> {
        self.links.iter().filter(|(_, link)| !link.closing)
    }
}
