//! The filters on a non-member's data, which travels to its core in IP-in-IP.
//!
//! The wrapper has Router Alert, so each router on the way takes it from its kernel and holds the
//! datagram inside to the same settings as a native one.

use super::{DropReason, Header, Interface, Table};
use crate::types::{Core, Family, IfId, covers};

/// The TTL of a new wrapper.
const OUTER_TTL: u8 = 64;

/// The TTL that a wrapper leaves for `core` with, if it has come with `ttl` or else is new.
///
/// Towards a router with filters it is 1. That router's cbtd takes it all the same, and while none
/// runs there, its kernel does not pass it on unfiltered.
pub fn outer_ttl<A: Family>(table: &Table<A>, core: Core<A>, ttl: Option<u8>) -> u8 {
    match ttl {
        _ if table.filtered_exits().contains(&core) => 1,
        None | Some(..=1) => OUTER_TTL,
        Some(ttl) => ttl - 1,
    }
}

/// What counts of the outer header.
#[derive(Clone, Copy, Debug)]
pub struct Wrapper<A: Family> {
    /// The router that wrapped it.
    pub source: A,
    /// The interface that it came by, if that is one of the router's.
    pub arrival: Option<IfId>,
    /// Whether it has Router Alert. Without that, kernels have passed it on unseen.
    pub is_alerted: bool,
}

impl<A: Family> Wrapper<A> {
    /// Why nothing is taken from this sender by this way.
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

    /// Why this router does not unwrap it as the core. `inner` is missing if it is no multicast.
    pub fn refusal_at_core(
        &self,
        table: &Table<A>,
        inner: Option<&Header<A>>,
    ) -> Option<DropReason> {
        let sources = table.encapsulation_sources();
        if !sources.is_empty() && !covers(sources, self.source) {
            return Some(DropReason::NotAllowed);
        }
        self.refusal(table).or_else(|| self.refusal_of(table, inner?))
    }

    /// Why this router does not pass it on to `core`. `route` is the interface of a route that only
    /// cbtd has. `inner` is missing if it only tests the way.
    ///
    /// The firewall does not see what is passed on. So it goes only to a core that the router knows,
    /// and only by one of its interfaces.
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
            (Some(exit), Some(inner)) => exit.refusal_on_exit(inner),
        };
        self.refusal(table).or_else(|| self.refusal_of(table, inner?)).or_else(at_exit)
    }

    fn refusal_of(&self, table: &Table<A>, inner: &Header<A>) -> Option<DropReason> {
        // Relayed groups travel only on their trees, whose links are known.
        if inner.group.is_carrier() {
            return Some(DropReason::NotAllowed);
        }
        let link = table.interface(self.arrival?).filter(|_| !inner.group.is_link_local())?;
        covers(&link.boundary, inner.group.address()).then_some(DropReason::Boundary)
    }
}

/// Why a datagram may not leave for `core` in IP-in-IP.
#[inline]
pub(super) fn refusal_on_exit<A: Family>(
    table: &Table<A>,
    core: Core<A>,
    inner: &Header<A>,
) -> Option<DropReason> {
    // Whoever has named a core may mean it to be reached over a network without cbtd. To any other,
    // the kernel's default route would take the data out of the domain.
    let is_named = || table.cores().configured().iter().any(|(_, named)| *named == core);
    match table.exit(core) {
        Some(exit) => exit.refusal_on_exit(inner),
        None => (!is_named()).then_some(DropReason::NoCore),
    }
}

impl<A: Family> Interface<A> {
    #[inline]
    fn refusal_on_exit(&self, inner: &Header<A>) -> Option<DropReason> {
        if self.is_mute || covers(&self.boundary, inner.group.address()) {
            return Some(DropReason::Boundary);
        }
        (inner.ttl <= self.ttl_threshold).then_some(DropReason::TtlThreshold)
    }
}
