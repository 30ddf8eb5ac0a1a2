//! What a router tells its neighbours of itself on one link.
//!
//! RFC 2189 takes a router to have one address on a link, which routes name as their next hop, and
//! all routers to have the same timers. A router that sees any of that untrue asks all others for
//! their introductions, even those whose timers have no pulses.

use super::context::Context;
use super::link::{LinkKind, own_rank};
use crate::config::Timers;
use crate::types::{Family, IfId, Net};
use crate::wire::introduction::{Introduction, Rank};

/// It `is_needed` if another part depends on the neighbours' word.
pub(super) fn compose<A: Family>(cx: &Context<A>, id: IfId, is_needed: bool) -> Introduction<A> {
    let (link, pace) = (&cx.links[id], cx.config.timers.pace());
    if link.spec.has_session {
        return Introduction { pace: link.timers.pace(), ..Introduction::default() };
    }
    let (rank, has_doubts) = (own_rank(cx.config, cx.links), link.pulsing.has_doubts);
    let former = link.pulsing.former.map(|(address, _)| address);
    // In IPv6 a router speaks from an address that tells nothing of its others.
    let asks = A::IS_V6
        || rank != Rank::Plain
        || has_doubts
        || is_needed
        || former.is_some()
        || link.spec.addresses != [link.address]
        || link.ways.is_unusual()
        || pace != Timers::default().pace()
        || cx.links.iter().any(|(_, other)| other.kind == LinkKind::Twin(id));
    let theirs = || link.neighbors.introductions().map(|(_, one)| one);
    let mut sought_here: Vec<Net<A>> = theirs().flat_map(|one| &one.sought).copied().collect();
    sought_here.sort_unstable();
    sought_here.dedup();
    let is_sought = |own: &&A| sought_here.iter().any(|prefix| prefix.contains(*own));
    let others = cx.addresses.all().iter().filter(is_sought);
    let others = others.filter(|own| !link.spec.addresses.contains(own));
    let addresses = link.spec.addresses.iter().chain(others).copied();
    let offered =
        sought_here.iter().flat_map(|prefix| cx.routes.lying_elsewhere(cx.links, id, *prefix));
    // What a neighbour's narrower netmask leaves out may lie behind it.
    let is_wider = |own: &Net<A>| {
        theirs().flat_map(|one| &one.subnets).any(|other| own.contains(other) && own != other)
    };
    let sought =
        link.ways.sought(has_doubts).chain(link.spec.subnets.iter().copied().filter(is_wider));
    Introduction {
        asks,
        filters: rank == Rank::Plain && cx.config.has_filters(),
        rank,
        former,
        pace,
        addresses: addresses.take(Introduction::<A>::MANY).collect(),
        ipv6: link.spec.ipv6.iter().copied().take(Introduction::<A>::FEW).collect(),
        subnets: link.spec.subnets.iter().copied().take(Introduction::<A>::FEW).collect(),
        sought: sought.take(Introduction::<A>::MANY).collect(),
        offered: offered.take(Introduction::<A>::MANY).collect(),
    }
}
