//! The forwarding decision: one pure function of table, arrival and header.

use std::net::Ipv4Addr;

use super::header::{Arrival, Header};
use super::mesh::{self, Spread};
use super::outputs::Outputs;
use super::reason::DropReason;
use super::relay::Relay;
use super::table::{Entry, Table};
use super::wrapped;
use crate::types::{Core, Family, IfId, covers, is_unicast};
use crate::wire::mesh::Label;

/// What to do with a packet.
#[derive(Clone, Debug)]
pub enum Decision<'a, A: Family = Ipv4Addr> {
    /// Send a copy on each of these interfaces. The list is empty only if there is a
    /// [registration](Outputs::registration).
    Replicate(Outputs<'a, A>),
    /// Send the packet to this core in IP-in-IP.
    Encapsulate(Core<A>),
    /// Reflect the packet to the links that relay its group, and send it along the carrier's tree.
    Relay(Relay<'a, A>),
    /// Send the packet along the trees of a mesh, with a label.
    Mesh(Spread<A>),
    /// Count and drop the packet.
    Drop(DropReason),
}

impl<A: Family> Decision<'_, A> {
    /// The `ttl_threshold` or `from` that keeps the packet from some interface that wants it.
    #[inline]
    pub fn cut(&self) -> Option<DropReason> {
        match self {
            Self::Replicate(outputs) => outputs.cut(),
            Self::Mesh(spread) => spread.cut,
            _ => None,
        }
    }
}

/// Decides where a packet goes.
#[inline]
pub fn decide<'a, A: Family>(
    table: &'a Table<A>,
    arrival: Arrival,
    header: &Header<A>,
) -> Decision<'a, A> {
    if table.has_relays()
        && let Some(relayed) = Relay::from_host(table, arrival, header)
    {
        return relayed.map_or_else(Decision::Drop, Decision::Relay);
    }
    route(table, (arrival, arrival.interface()), header)
}

/// Decides where a packet goes that has come in IP-in-IP, by this interface if that is known.
#[inline]
pub fn decide_unwrapped<'a, A: Family>(
    table: &'a Table<A>,
    came_by: Option<IfId>,
    header: &Header<A>,
) -> Decision<'a, A> {
    route(table, (Arrival::Encapsulated, came_by), header)
}

/// Decides where a relayed packet goes that the router `neighbor` has sent to its carrier group.
/// `header` has the source and group of the inner packet, and the TTL of the outer.
pub fn decide_carried<'a, A: Family>(
    table: &'a Table<A>,
    (arrival, neighbor): (IfId, A),
    header: &Header<A>,
) -> Decision<'a, A> {
    let relayed = Relay::from_router(table, arrival, neighbor, *header);
    relayed.map_or_else(Decision::Drop, Decision::Relay)
}

/// Decides where a datagram goes that a peer has sent with a label.
#[inline]
pub fn decide_labeled<'a, A: Family>(
    table: &Table<A>,
    arrival: (IfId, Label),
    header: &Header<A>,
) -> Decision<'a, A> {
    mesh::pass(table, arrival, header).map_or_else(Decision::Drop, Decision::Mesh)
}

/// The decision for a packet that is not relayed.
#[inline]
fn route<'a, A: Family>(
    table: &'a Table<A>,
    (arrival, came_by): (Arrival, Option<IfId>),
    header: &Header<A>,
) -> Decision<'a, A> {
    if header.group.is_link_local() {
        return Decision::Drop(DropReason::LinkLocal);
    }
    if !is_unicast(header.source) {
        return Decision::Drop(DropReason::BadSource);
    }
    if header.source.is_scoped() {
        return Decision::Drop(DropReason::LinkLocalSource);
    }
    let header = &header.lifted(table, arrival);
    if header.ttl <= 1 {
        // A port starts reading before its link is in the table, and the link may raise the TTL.
        let is_unknown = arrival.interface().is_some_and(|id| table.interface(id).is_none());
        let reason = if is_unknown { DropReason::InterfaceDown } else { DropReason::TtlExpired };
        return Decision::Drop(reason);
    }
    let is_ssm = table.is_ssm(header.group);
    let (entry, others) = if is_ssm {
        table.channel_entries(header.channel())
    } else {
        (table.shared_tree(header.group), table.static_branches())
    };
    let outputs =
        || Outputs::new(table, entry, others, arrival.interface(), *header).came_by(came_by);
    let Arrival::Native(id) = arrival else {
        let refusal = if is_ssm {
            Some(Decision::Drop(DropReason::NotCore))
        } else {
            check_encapsulated(table, header, entry)
        };
        return refusal.unwrap_or_else(|| replicate(outputs()));
    };
    if let Some(reason) = check_native(table, id, header, entry, is_ssm) {
        return Decision::Drop(reason);
    }
    if let Some(own) = table.mesh().and_then(|mesh| mesh.id).filter(|_| !table.is_peer(id)) {
        if table.has_source_trees(header.group) {
            return mesh::enter(table, (own, id), *header)
                .map_or_else(Decision::Drop, Decision::Mesh);
        } else if is_ssm && outputs().any(|id| table.is_peer(id)) {
            return mesh::enter_channel(own, outputs()).map_or_else(Decision::Drop, Decision::Mesh);
        }
    }
    // RFC 2201 §4.2.2: an on-tree router has no need to encapsulate.
    let is_on_tree = is_ssm || entry.is_some_and(|entry| !entry.branches.is_empty());
    let diverted = if is_on_tree { None } else { send_to_core(table, id, header) };
    diverted.unwrap_or_else(|| replicate(outputs()))
}

/// Why a native packet is not accepted from the link that it came by.
#[inline]
fn check_native<A: Family>(
    table: &Table<A>,
    id: IfId,
    header: &Header<A>,
    entry: Option<&Entry<A>>,
    is_ssm: bool,
) -> Option<DropReason> {
    let Some(interface) = table.interface(id) else {
        return Some(DropReason::InterfaceDown);
    };
    if interface.is_deaf || interface.is_boundary_for(header.group) {
        return Some(DropReason::Boundary);
    }
    if interface.is_proxied && table.is_inside(header.source) {
        return Some(DropReason::Returned);
    }
    if interface.is_gated
        && let Some(reason) = table.gates().refuses_entry(id, header.source, is_ssm)
    {
        return Some(reason);
    }
    if is_ssm {
        // A channel flows only away from its source, and is never encapsulated.
        return match entry.and_then(|entry| entry.upstream) {
            Some(upstream) if upstream == id => None,
            // In a mesh, a program may send from the address of another device than its own.
            Some(upstream)
                if table.mesh().is_some()
                    && table.is_local_program(interface, header.source)
                    && table.interface(upstream).is_some_and(|link| link.has_programs) =>
            {
                None
            }
            _ if covers(&interface.subnets, header.source) => Some(DropReason::NoMembers),
            _ => Some(DropReason::OffTree),
        };
    }
    if entry.is_some_and(|entry| entry.has_branch(id)) {
        return None;
    }
    // The link is not on our tree, so only the DR acts, and only for the link's own senders.
    if !table.is_local_program(interface, header.source)
        && !covers(&interface.subnets, header.source)
    {
        return Some(DropReason::OffTree);
    }
    let is_ours =
        interface.designated && !entry.is_some_and(|entry| entry.served_by_others.contains(&id));
    (!is_ours).then_some(DropReason::NotDesignated)
}

/// What becomes of a local sender's packet off the tree. `None` if this router is the core.
#[inline]
fn send_to_core<A: Family>(
    table: &Table<A>,
    id: IfId,
    header: &Header<A>,
) -> Option<Decision<'static, A>> {
    let drop = |reason| Some(Decision::Drop(reason));
    let is_program =
        table.interface(id).is_some_and(|link| table.is_local_program(link, header.source));
    match table.core_of(header.group) {
        None => drop(DropReason::NoCore),
        Some(core) if table.is_local(core.0) => None,
        // RFC 2003 §3.2: a packet from the tunnel's own ends is looping.
        Some(core) if core.0 == header.source || !is_program && table.is_local(header.source) => {
            drop(DropReason::Looped)
        }
        Some(core) => Some(
            wrapped::refusal_on_exit(table, (id, core), header)
                .map_or(Decision::Encapsulate(core), Decision::Drop),
        ),
    }
}

/// Only the root of a tree takes packets out of IP-in-IP. It need not be configured as the core.
#[inline]
fn check_encapsulated<A: Family>(
    table: &Table<A>,
    header: &Header<A>,
    entry: Option<&Entry<A>>,
) -> Option<Decision<'static, A>> {
    let is_core = match entry {
        Some(entry) if !entry.branches.is_empty() => entry.root,
        _ => table.core_of(header.group).is_none_or(|core| table.is_local(core.0)),
    };
    (!is_core).then_some(Decision::Drop(DropReason::NotCore))
}

/// Replicates if any output takes the packet, and otherwise picks the reason for the drop.
#[inline]
fn replicate<A: Family>(outputs: Outputs<'_, A>) -> Decision<'_, A> {
    match outputs.clone().next().is_some() || outputs.registration().is_some() {
        true => Decision::Replicate(outputs),
        false => Decision::Drop(outputs.drop_reason()),
    }
}
