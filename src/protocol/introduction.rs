//! Composes the *introduction* in a pulse: this router's addresses, rank and timers on one link.
//!
//! RFC 2189 assumes that a router has one address on a link, which routes name as their next hop,
//! and that all routers have the same timers. A router that finds any of this untrue asks all
//! others for their introductions, even those whose timers have no pulses.

use super::context::Context;
use super::link::{LinkKind, own_rank};
use crate::config::Timers;
use crate::types::{Family, IfId, Net};
use crate::wire::introduction::{Introduction, Rank};

/// `is_needed` says that another part depends on the neighbours' introductions.
pub(super) fn compose<A: Family>(cx: &Context<A>, id: IfId, is_needed: bool) -> Introduction<A> {
    let (link, pace) = (&cx.links[id], cx.config.timers.pace());
    if link.spec.has_session {
        return Introduction { pace: link.timers.pace(), ..Introduction::default() };
    }
    let rank = own_rank(cx.config, cx.links);
    let former = link.pulsing.former.map(|(address, _)| address);
    // In IPv6 a router's source address is link-local, and tells nothing of its other addresses.
    let asks = A::IS_V6
        || rank != Rank::Plain
        || link.pulsing.needs_introductions
        || is_needed
        || !(link.spec.settings.boundary.is_empty() && link.spec.settings.barred.is_empty())
        || former.is_some()
        || link.spec.addresses != [link.address]
        || link.routes.needs_introductions()
        || pace != Timers::default().pace()
        || cx.links.iter().any(|(_, other)| other.kind == LinkKind::Twin(id));
    let theirs = || link.neighbors.introductions().map(|(_, introduction)| introduction);
    let mut sought_here: Vec<Net<A>> = theirs().flat_map(|other| &other.sought).copied().collect();
    sought_here.sort_unstable();
    sought_here.dedup();
    let is_sought = |own: &&A| sought_here.iter().any(|prefix| prefix.contains(*own));
    let others = cx.addresses.list().iter().filter(is_sought);
    let others = others.filter(|own| !link.spec.addresses.contains(own));
    let addresses = link.spec.addresses.iter().chain(others).copied();
    let offered =
        sought_here.iter().flat_map(|prefix| cx.routes.prefixes_elsewhere(cx.links, id, *prefix));
    // What a neighbour's narrower netmask leaves out may lie behind it.
    let is_wider = |own: &Net<A>| {
        theirs()
            .flat_map(|introduction| &introduction.subnets)
            .any(|other| own.contains(other) && own != other)
    };
    let wider = link.spec.subnets.iter().copied().filter(is_wider);
    let sought = link.routes.sought(link.pulsing.needs_introductions).chain(wider);
    Introduction {
        asks,
        filters: rank == Rank::Plain && cx.config.has_filters(),
        rank,
        former,
        pace,
        addresses: addresses.take(Introduction::<A>::MAX_ADDRESSES).collect(),
        ipv6: link.spec.ipv6.iter().copied().take(Introduction::<A>::MAX_SUBNETS).collect(),
        subnets: link.spec.subnets.iter().copied().take(Introduction::<A>::MAX_SUBNETS).collect(),
        sought: sought.take(Introduction::<A>::MAX_ADDRESSES).collect(),
        offered: offered.take(Introduction::<A>::MAX_ADDRESSES).collect(),
    }
}
