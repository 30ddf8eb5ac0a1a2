//! Answers the classic multicast traceroute (draft-ietf-idmr-traceroute-ipm-07).
//!
//! A trace goes from the receiver towards the source. Each router adds its hop and passes it on, and
//! the last sends it to whoever asked. The draft is for IPv4 only.

use std::time::Duration;

use super::context::Context;
use super::env::{Counter, MessageKind};
use super::link::{Hop, LinkKind, ROUTED_TTL};
use super::routes::Located;
use super::tree::{Progress, TreeView};
use crate::config::{Direction, Protocol};
use crate::types::{Family, Group, IfId, TreeKey, is_unicast};
use crate::wire::ip::{HEADER, IGMP, Packet};
use crate::wire::mtrace::{self, SIZES, Trace};

/// The draft's forwarding codes that this router uses.
const SCOPED: u8 = 4;
const NO_ROUTE: u8 = 5;
const REACHED_CORE: u8 = 8;
const RPF_INTERFACE: u8 = 9;
const NO_SPACE: u8 = 0x81;
/// From 1900, where NTP counts from, to 1970.
const NTP_OFFSET: Duration = Duration::from_secs(2_208_988_800);

/// Whether a trace that arrived on this link is this router's to answer.
pub(super) fn is_ours<A: Family>(cx: &Context<A>, id: IfId, to: A, trace: &Trace<A>) -> bool {
    let link = &cx.links[id];
    // A home gateway tells its provider nothing of the home.
    let is_private =
        link.protocol() == Some(Protocol::Igmp) && link.spec.settings.direction == Direction::In;
    let is_last_hop = trace.hops.is_empty() && link.is_dr() && link.is_in_subnet(trace.receiver);
    let is_asked =
        if to.is_multicast() { is_last_hop } else { to == link.address || cx.is_local(to) };
    is_asked && !trace.is_response && !is_private && !matches!(link.kind, LinkKind::Twin(_))
}

/// Where the source's data comes from, or the code that says why that is unknown.
fn locate_source<A: Family>(
    cx: &Context<A>,
    source: A,
    tree: Option<TreeView<A>>,
) -> Result<Located<A>, u8> {
    let located = cx.locate(source).filter(|_| is_unicast(source));
    // A shared tree brings the data over one of its own links, which the route need not use.
    let Some(tree) = tree.filter(|tree| matches!(tree.key, TreeKey::Group(_))) else {
        return located.ok_or(NO_ROUTE);
    };
    let parent = match tree.progress {
        Progress::OnTree { hop, parent } => Some(Hop { address: parent, ..hop }),
        _ => None,
    };
    let is_on_tree = |Located { hop, is_on_link }: &Located<A>| {
        *is_on_link
            || !cx.links[hop.interface].speaks_cbt()
            || tree.children.contains(&hop.interface)
    };
    let parent = parent.map(|hop| Located { hop, is_on_link: false });
    located.filter(is_on_tree).or(parent).ok_or(REACHED_CORE)
}

/// Adds this router's hop to a trace that arrived on link `id`. `tree` is the tree that the trace
/// asks about, and `outside` is DVMRP's next hop to the source.
pub(super) fn follow<A: Family>(
    cx: &mut Context<A>,
    id: IfId,
    mut trace: Trace<A>,
    tree: Option<TreeView<A>>,
    outside: Option<Hop<A>>,
) {
    let links = cx.links;
    let on_link = |address| cx.locate(address).filter(|located| located.is_on_link);
    let receiver = on_link(trace.receiver).filter(|_| trace.hops.is_empty());
    let outgoing = &links[receiver.map_or(id, |located| located.hop.interface)];
    let is_source_on_link = on_link(trace.source)
        .is_some_and(|located| links[located.hop.interface].is_in_subnet(trace.source));
    let upstream = match outside.filter(|_| !is_source_on_link) {
        Some(hop) => Ok(Located { hop, is_on_link: false }),
        None => locate_source(cx, trace.source, tree),
    };
    let incoming = upstream.ok().map(|located| &links[located.hop.interface]);
    let is_scoped = Group::new(trace.group).is_some_and(|group| {
        incoming.into_iter().chain([outgoing]).any(|link| !link.carries(TreeKey::Group(group)))
    });
    let is_full = HEADER + SIZES.0 + (trace.hops.len() + 2) * SIZES.1 > outgoing.spec.mtu as usize;
    let code = match upstream {
        Err(code) => code,
        Ok(located) if located.hop.interface == outgoing.id => RPF_INTERFACE,
        Ok(_) if is_scoped => SCOPED,
        Ok(_) if is_full => NO_SPACE,
        Ok(_) => 0,
    };
    let remote = |hop: Hop<A>| {
        links[hop.interface].spec.settings.ends().map(|[_, remote]| Hop { address: remote, ..hop })
    };
    let gateway = |Located { hop, is_on_link }| remote(hop).or((!is_on_link).then_some(hop));
    let previous = upstream.ok().and_then(gateway);
    let clock = cx.wall_clock();
    trace.hops.push(mtrace::Hop {
        // The middle 32 bits of an NTP timestamp.
        arrival: (((clock + NTP_OFFSET).as_micros() << 16) / 1_000_000) as u32,
        incoming: incoming.map_or(A::UNSPECIFIED, |link| link.address),
        outgoing: outgoing.address,
        previous: previous.map_or(A::UNSPECIFIED, |hop| hop.address),
        counts: [u32::MAX; 3],
        protocol: match incoming.and_then(|link| link.protocol()) {
            Some(Protocol::Dvmrp) => 1,
            Some(Protocol::Pim) => 3,
            _ => 4,
        },
        threshold: outgoing.spec.settings.ttl_threshold.max(1),
        mask: trace.source.width(),
        code,
    });
    let next =
        previous.filter(|_| matches!(code, 0 | SCOPED) && trace.hops.len() < trace.max_hops.into());
    trace.is_response = next.is_none();
    let (port, source, destination, ttl) = match next {
        Some(hop) => (Some(hop.interface), links[hop.interface].address, hop.address, ROUTED_TTL),
        None if trace.reply_to.is_multicast() => {
            (Some(id), links[id].address, trace.reply_to, trace.reply_ttl)
        }
        None if is_unicast(trace.reply_to) => (None, outgoing.address, trace.reply_to, ROUTED_TTL),
        None => return,
    };
    cx.count(Some(id), Counter::Sent(MessageKind::Mtrace));
    let packet = Packet { source, destination, protocol: IGMP, ttl, payload: &trace.encode() };
    cx.outbox.transmit(port, destination, &packet);
}
