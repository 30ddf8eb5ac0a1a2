//! The filters on a non-member's data, which travels to its core in IP-in-IP.
//!
//! The wrapper has Router Alert, so each router on the way takes it from its kernel and holds the
//! datagram inside to the same settings as a native one.

use super::{DropReason, Header, Interface, Table};
use crate::types::{Core, Family, IfId, covers};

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

    /// Why this router does not pass it on to `core`. `route` is the interface of a route that
    /// only cbtd has.
    pub fn refusal_in_transit(
        &self,
        table: &Table<A>,
        (core, route): (Core<A>, Option<IfId>),
        inner: &Header<A>,
    ) -> Option<DropReason> {
        let at_exit = || match route.and_then(|id| table.interface(id)) {
            // A core passes such a packet nowhere. Routers test the way with one.
            _ if inner.group.is_link_local() => None,
            _ if inner.ttl <= 1 => Some(DropReason::TtlExpired),
            Some(exit) => exit.refusal_on_exit(inner),
            None => refusal_on_exit(table, core, inner),
        };
        self.refusal(table).or_else(|| self.refusal_of(table, inner)).or_else(at_exit)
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
    if let Some(exit) = table.exit(core) {
        return exit.refusal_on_exit(inner);
    }
    let cores = table.cores();
    if cores.configured().iter().any(|(_, configured)| *configured == core) {
        // Whoever named this core may mean it to be reached over a network without cbtd.
        None
    } else if cores.learned().iter().any(|learned| learned.core == core) {
        // The kernel's default route would take the data out of the domain.
        Some(DropReason::NoCore)
    } else {
        // The router has not looked up the way to a core that it does not know.
        table.interfaces().find_map(|(_, link)| link.refusal_on_exit(inner))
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
