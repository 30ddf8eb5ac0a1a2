//! The filters on a non-member's data, which travels to its core in IP-in-IP.
//!
//! The outer header (the *wrapper*) has Router Alert, so each router on the way takes the packet
//! from its kernel and applies the same filters to the inner datagram as to a native one.

use super::header::Header;
use super::reason::DropReason;
use super::table::{Interface, Table};
use crate::types::{Core, Family, IfId, covers};

/// The TTL of a new wrapper.
const OUTER_TTL: u8 = 64;

/// The outer TTL towards `core`. `ttl` is the outer TTL on arrival, or `None` for a new wrapper.
/// Towards a router with filters the result is 1: cbtd there still takes the packet, and while cbtd
/// is down, the kernel cannot forward it unfiltered.
pub fn outer_ttl<A: Family>(table: &Table<A>, core: Core<A>, ttl: Option<u8>) -> u8 {
    match ttl {
        _ if table.filtered_exits().contains(&core) => 1,
        None | Some(..=1) => OUTER_TTL,
        Some(ttl) => ttl - 1,
    }
}

/// The parts of an outer header that the filters use.
#[derive(Clone, Copy, Debug)]
pub struct Wrapper<A: Family> {
    /// The router that encapsulated the packet.
    pub source: A,
    /// The arrival interface, if it is one of the router's.
    pub arrival: Option<IfId>,
    /// Whether Router Alert is set. If not, the routers on the way have not filtered the packet.
    pub is_alerted: bool,
}

impl<A: Family> Wrapper<A> {
    /// Why no IP-in-IP is accepted from this source on this interface.
    pub fn refusal(&self, table: &Table<A>) -> Option<DropReason> {
        let is_named = covers(table.encapsulation_sources(), self.source);
        let is_allowed = match self.arrival.and_then(|id| table.interface(id)) {
            // The router is starting, or the link is.
            None if self.arrival.is_some() || table.interfaces().next().is_none() => {
                return Some(DropReason::InterfaceDown);
            }
            None => is_named,
            Some(link) if link.hosts_only => false,
            Some(link) => {
                is_named || self.is_alerted || link.is_tunnel || covers(&link.subnets, self.source)
            }
        };
        (!is_allowed).then_some(DropReason::NotAllowed)
    }

    /// Why the core does not decapsulate the packet. `inner` is `None` if it is not multicast.
    pub fn refusal_at_core(
        &self,
        table: &Table<A>,
        inner: Option<&Header<A>>,
    ) -> Option<DropReason> {
        let sources = table.encapsulation_sources();
        if !sources.is_empty() && !covers(sources, self.source) {
            return Some(DropReason::NotAllowed);
        }
        self.refusal(table).or_else(|| self.inner_refusal(table, inner?))
    }

    /// Why this router does not forward the packet to `core`. `route` is the interface of a route
    /// that the kernel does not have. `inner` is `None` for a probe of the path.
    ///
    /// Forwarded IP-in-IP bypasses the firewall, so it goes only to a core that the router knows,
    /// and only by one of the router's interfaces.
    pub fn refusal_in_transit(
        &self,
        table: &Table<A>,
        (core, route): (Core<A>, Option<IfId>),
        inner: Option<&Header<A>>,
    ) -> Option<DropReason> {
        let exit = route.map_or_else(|| table.exit(core), |id| table.interface(id));
        // Nothing but a router is at the far end of a tunnel.
        let exit = exit.filter(|exit| exit.is_tunnel || table.exits().contains_key(&core));
        let at_exit = || match (exit.filter(|exit| !exit.is_mute), inner) {
            (None, _) => Some(DropReason::NoCore),
            (_, None) => None,
            (_, Some(inner)) if inner.group.is_link_local() => Some(DropReason::LinkLocal),
            (_, Some(inner)) if inner.ttl <= 1 => Some(DropReason::TtlExpired),
            (Some(exit), Some(inner)) => exit.refusal_on_exit(table, self.arrival, inner),
        };
        self.refusal(table).or_else(|| self.inner_refusal(table, inner?)).or_else(at_exit)
    }

    fn inner_refusal(&self, table: &Table<A>, inner: &Header<A>) -> Option<DropReason> {
        // Relayed groups travel only on their trees, whose links are known.
        if inner.group.is_carrier() {
            return Some(DropReason::NotAllowed);
        }
        let link = table.interface(self.arrival?).filter(|_| !inner.group.is_link_local())?;
        link.is_boundary_for(inner.group).then_some(DropReason::Boundary)
    }
}

/// Why a datagram may not leave for `core` in IP-in-IP.
#[inline]
pub(super) fn refusal_on_exit<A: Family>(
    table: &Table<A>,
    (arrival, core): (IfId, Core<A>),
    inner: &Header<A>,
) -> Option<DropReason> {
    // A configured core may lie beyond a network without cbtd. For a learned core, the kernel's
    // default route would take the data out of the domain.
    let is_configured = || table.cores().configured().iter().any(|(_, other)| *other == core);
    match table.exit(core) {
        Some(exit) => exit.refusal_on_exit(table, Some(arrival), inner),
        None => (!is_configured()).then_some(DropReason::NoCore),
    }
}

impl<A: Family> Interface<A> {
    #[inline]
    fn refusal_on_exit(
        &self,
        table: &Table<A>,
        arrival: Option<IfId>,
        inner: &Header<A>,
    ) -> Option<DropReason> {
        if self.is_mute || self.is_boundary_for(inner.group) {
            return Some(DropReason::Boundary);
        }
        if !table.admits(self, arrival, inner.source) {
            return Some(DropReason::FromFilter);
        }
        (inner.ttl <= self.ttl_threshold).then_some(DropReason::TtlThreshold)
    }
}
