//! The forwarding decision: one pure function of table, arrival and header.

use std::net::Ipv4Addr;

use super::gate::Registration;
use super::header::{Arrival, Header};
use super::reason::DropReason;
use super::relay::Relay;
use super::table::{Branch, Entry, Table};
use super::wrapped;
use crate::types::{Core, Family, IfId, TreeKey, covers, is_unicast};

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
    /// Count and drop the packet.
    Drop(DropReason),
}

/// The interfaces that get a copy.
#[derive(Clone, Debug)]
pub struct Outputs<'a, A: Family = Ipv4Addr> {
    table: &'a Table<A>,
    branches: std::slice::Iter<'a, Branch<A>>,
    entry: Option<&'a Entry<A>>,
    /// Links that may want the packet without being on its tree: those with static ranges, or with
    /// hosts that join a source-specific group without naming a source.
    others: std::slice::Iter<'a, Branch<A>>,
    arrival: Option<IfId>,
    header: Header<A>,
}

impl<'a, A: Family> Outputs<'a, A> {
    #[inline]
    fn new(
        table: &'a Table<A>,
        entry: Option<&'a Entry<A>>,
        others: &'a [Branch<A>],
        arrival: Option<IfId>,
        header: Header<A>,
    ) -> Self {
        let branches = entry.map_or(&[][..], |entry| &entry.branches).iter();
        Self { table, branches, entry, others: others.iter(), arrival, header }
    }

    #[cold]
    fn next_other(&mut self) -> Option<IfId> {
        let (table, group) = (self.table, self.header.group);
        loop {
            let other @ Branch { interface: id, .. } = self.others.next()?;
            let is_served = self.entry.is_some_and(|entry| {
                let sends = |own: &Branch<A>| own.interface == *id && self.refusal(own).is_none();
                entry.served_by_others.contains(id) || entry.branches.iter().any(sends)
            });
            let wants = table.is_ssm(group)
                || !group.is_carrier()
                    && covers(&table.interface(*id)?.static_ranges, group.address());
            if wants && !is_served && self.refusal(other).is_none() {
                return Some(*id);
            }
        }
    }

    /// Whether a `ttl_threshold` keeps the packet from some interface that wants it.
    #[inline]
    pub fn is_cut_by_threshold(&self) -> bool {
        let is_cut = |branch| self.refusal(branch) == Some(DropReason::TtlThreshold);
        self.header.ttl <= self.table.highest_threshold() && self.branches.clone().any(is_cut)
    }

    /// The RP that also gets the packet, in a PIM Register.
    #[inline]
    pub fn registration(&self) -> Option<Registration<A>> {
        if self.table.gates().is_empty() { None } else { self.find_registration() }
    }

    #[cold]
    fn find_registration(&self) -> Option<Registration<A>> {
        let branches = self.entry.filter(|entry| entry.upstream.is_none())?.branches.iter();
        branches.filter(|branch| self.check(branch, false).is_none()).find_map(|branch| {
            self.table.gates().registration(branch.interface, self.header.channel())
        })
    }

    #[inline]
    fn refusal(&self, branch: &Branch<A>) -> Option<DropReason> {
        self.check(branch, true)
    }

    /// Why `branch` gets no copy. A border's gate stops only native copies, and not Registers.
    #[inline]
    fn check(&self, branch: &Branch<A>, is_native: bool) -> Option<DropReason> {
        if Some(branch.interface) == self.arrival {
            return Some(DropReason::NoMembers);
        }
        let Some(interface) = self.table.interface(branch.interface).filter(|link| !link.is_mute)
        else {
            return Some(DropReason::NoMembers);
        };
        if interface.is_boundary_for(self.header.group) {
            return Some(DropReason::Boundary);
        }
        if interface.is_gated
            && is_native
            && !self.table.gates().sends(branch.interface, self.header.channel())
        {
            return Some(DropReason::NoMembers);
        }
        if !branch.filter.admits(self.header.source) {
            return Some(DropReason::SourceFiltered);
        }
        (self.header.ttl <= interface.ttl_threshold).then_some(DropReason::TtlThreshold)
    }
}

impl<A: Family> Iterator for Outputs<'_, A> {
    type Item = IfId;

    #[inline]
    fn next(&mut self) -> Option<IfId> {
        loop {
            let Some(branch) = self.branches.next() else {
                return if self.others.len() == 0 { None } else { self.next_other() };
            };
            if self.refusal(branch).is_none() {
                return Some(branch.interface);
            }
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
    route(table, arrival, header)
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

/// The decision for a packet that is not relayed.
#[inline]
fn route<'a, A: Family>(
    table: &'a Table<A>,
    arrival: Arrival,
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
        let own = table.tree(TreeKey::Channel(header.channel()));
        let any = table.entry(header.group);
        (own.or(any), own.and(any).map_or(&[][..], |any| &any.branches))
    } else {
        (table.shared_tree(header.group), table.static_branches())
    };
    let diverted = match arrival {
        Arrival::Native(id) => check_native(table, id, header, entry, is_ssm),
        Arrival::Encapsulated if is_ssm => Some(Decision::Drop(DropReason::NotCore)),
        Arrival::Encapsulated => check_encapsulated(table, header, entry),
    };
    diverted.unwrap_or_else(|| {
        replicate(Outputs::new(table, entry, others, arrival.interface(), *header))
    })
}

/// Checks a native packet's arrival: `None` to replicate it, or else a drop or an encapsulation.
#[inline]
fn check_native<A: Family>(
    table: &Table<A>,
    id: IfId,
    header: &Header<A>,
    entry: Option<&Entry<A>>,
    is_ssm: bool,
) -> Option<Decision<'static, A>> {
    let drop = |reason| Some(Decision::Drop(reason));
    let Some(interface) = table.interface(id) else {
        return drop(DropReason::InterfaceDown);
    };
    if interface.is_deaf || interface.is_boundary_for(header.group) {
        return drop(DropReason::Boundary);
    }
    if interface.is_proxied && table.is_inside(header.source) {
        return drop(DropReason::Returned);
    }
    if interface.is_gated
        && let Some(reason) = table.gates().refuses_entry(id, header.source, is_ssm)
    {
        return drop(reason);
    }
    if is_ssm {
        // A channel flows only away from its source, and is never encapsulated.
        return match entry.and_then(|entry| entry.upstream) {
            Some(upstream) if upstream == id => None,
            _ if covers(&interface.subnets, header.source) => drop(DropReason::NoMembers),
            _ => drop(DropReason::OffTree),
        };
    }
    if entry.is_some_and(|entry| entry.has_branch(id)) {
        return None;
    }
    // The link is not on our tree, so only the DR acts, and only for the link's own senders.
    let is_program = table.is_local_program(interface, header.source);
    if !is_program && !covers(&interface.subnets, header.source) {
        return drop(DropReason::OffTree);
    }
    if !interface.designated || entry.is_some_and(|entry| entry.served_by_others.contains(&id)) {
        return drop(DropReason::NotDesignated);
    }
    if entry.is_some_and(|entry| !entry.branches.is_empty()) {
        // RFC 2201 §4.2.2: an on-tree router has no need to encapsulate.
        return None;
    }
    match table.core_of(header.group) {
        None => drop(DropReason::NoCore),
        Some(core) if table.is_local(core.0) => None,
        // RFC 2003 §3.2: a packet from the tunnel's own ends is looping.
        Some(core) if core.0 == header.source || !is_program && table.is_local(header.source) => {
            drop(DropReason::Looped)
        }
        Some(core) => Some(
            wrapped::refusal_on_exit(table, core, header)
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
    let mut reason = DropReason::NoMembers;
    for branch in outputs.branches.clone() {
        match outputs.refusal(branch) {
            None => return Decision::Replicate(outputs),
            Some(DropReason::NoMembers) => {}
            // A threshold wins over other reasons: the sender can cure it, so `explain` needs it.
            Some(_) if reason == DropReason::TtlThreshold => {}
            Some(refusal) => reason = refusal,
        }
    }
    if outputs.others.len() != 0 && outputs.clone().next_other().is_some()
        || outputs.registration().is_some()
    {
        return Decision::Replicate(outputs);
    }
    Decision::Drop(reason)
}
