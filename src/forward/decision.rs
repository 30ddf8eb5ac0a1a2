//! The forwarding decision: one pure function of table, arrival and header.

use std::net::Ipv4Addr;

use super::relay::{self, Relay};
use super::{Branch, DropReason, Entry, Registration, Table, wrapped};
use crate::types::{Channel, Core, Family, Group, IfId, TreeKey, covers, is_unicast};

/// A program's TTL below the first of these counts as the second.
const SHORT_TTL: u8 = 8;
const LIFTED_TTL: u8 = 32;

/// How a packet reached this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// As multicast, on this interface.
    Native(IfId),
    /// In IP-in-IP, addressed to this router (RFC 2189 §5).
    Encapsulated,
}

impl Arrival {
    /// The interface of a native arrival.
    pub fn interface(self) -> Option<IfId> {
        match self {
            Self::Native(id) => Some(id),
            Self::Encapsulated => None,
        }
    }
}

/// The fields of a data packet's IP header that decide its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<A: Family = Ipv4Addr> {
    /// The sender.
    pub source: A,
    /// The destination.
    pub group: Group<A>,
    /// The TTL on arrival. Whoever forwards or encapsulates the packet takes one off.
    pub ttl: u8,
}

impl<A: Family> Header<A> {
    /// Its sender and group.
    #[inline]
    pub fn channel(&self) -> Channel<A> {
        Channel { source: self.source, group: self.group }
    }

    /// The header as it counts. Programs that were written for one LAN leave their TTL at 1, so it is
    /// raised for those of the mesh's machines, this machine's under `local_apps`, and all under `any_ttl`.
    #[inline]
    pub fn lifted(self, table: &Table<A>, arrival: Arrival) -> Self {
        let is_lifted = (1..SHORT_TTL).contains(&self.ttl)
            && arrival.interface().and_then(|id| table.interface(id)).is_some_and(|link| {
                let is_machine =
                    table.machines().is_some_and(|all| all.binary_search(&self.source).is_ok());
                link.has_programs && table.is_local(self.source)
                    || (link.any_ttl || is_machine) && covers(&link.subnets, self.source)
            });
        if is_lifted { Self { ttl: LIFTED_TTL, ..self } } else { self }
    }
}

/// What to do with a packet.
#[derive(Clone, Debug)]
pub enum Decision<'a, A: Family = Ipv4Addr> {
    /// Send a copy on each of these interfaces. There is at least one, or a
    /// [registration](Outputs::registration).
    Replicate(Outputs<'a, A>),
    /// Send it to this core in IP-in-IP.
    Encapsulate(Core<A>),
    /// Pass it to the links that relay its group, and on as the carrier's.
    Relay(Relay<'a, A>),
    /// Count it and drop it.
    Drop(DropReason),
}

/// The interfaces that get a copy.
#[derive(Clone, Debug)]
pub struct Outputs<'a, A: Family = Ipv4Addr> {
    table: &'a Table<A>,
    branches: std::slice::Iter<'a, Branch<A>>,
    entry: Option<&'a Entry<A>>,
    /// Links that may want the packet, although its own tree does not say so: those with static
    /// ranges, or with hosts that name no source for a source-specific group.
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
                entry.served_by_others.contains(id)
                    || entry
                        .branches
                        .iter()
                        .any(|one| one.interface == *id && self.refusal(one).is_none())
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

    #[inline]
    fn check(&self, branch: &Branch<A>, is_native: bool) -> Option<DropReason> {
        if Some(branch.interface) == self.arrival {
            return Some(DropReason::NoMembers);
        }
        let Some(interface) = self.table.interface(branch.interface).filter(|one| !one.is_mute)
        else {
            return Some(DropReason::NoMembers);
        };
        if covers(&interface.boundary, self.header.group.address()) {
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
        && let Some(decision) = relay::decide(table, arrival, header)
    {
        return decision;
    }
    route(table, arrival, header)
}

/// [`decide`], but for relaying.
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
        // A port reads before its link is in the table, which alone says whether the TTL matters.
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
    let detour = match arrival {
        Arrival::Native(id) => native_detour(table, id, header, entry, is_ssm),
        Arrival::Encapsulated if is_ssm => Some(Decision::Drop(DropReason::NotCore)),
        Arrival::Encapsulated => encapsulated_detour(table, header, entry),
    };
    detour.unwrap_or_else(|| {
        replicate(Outputs::new(table, entry, others, arrival.interface(), *header))
    })
}

/// What keeps a native packet off this router's branches, if anything does.
#[inline]
fn native_detour<A: Family>(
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
    if interface.is_deaf || covers(&interface.boundary, header.group.address()) {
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
        // A channel flows one way, and no router acts for a source that nobody asked for.
        return match entry.and_then(|entry| entry.upstream) {
            Some(upstream) if upstream == id => None,
            _ if covers(&interface.subnets, header.source) => drop(DropReason::NoMembers),
            _ => drop(DropReason::OffTree),
        };
    }
    let branches = entry.map_or(&[][..], |entry| &entry.branches);
    if branches.binary_search_by_key(&id, |branch| branch.interface).is_ok() {
        return None;
    }
    // The link is not on our tree, so only the DR acts, and only for the link's own senders.
    let is_program = interface.has_programs && table.is_local(header.source);
    if !is_program && !covers(&interface.subnets, header.source) {
        return drop(DropReason::OffTree);
    }
    if !interface.designated || entry.is_some_and(|entry| entry.served_by_others.contains(&id)) {
        return drop(DropReason::NotDesignated);
    }
    if !branches.is_empty() {
        // RFC 2201 §4.2.2: an on-tree router has no need to encapsulate.
        return None;
    }
    match table.core_of(header.group) {
        None => drop(DropReason::NoCore),
        Some(core) if table.is_local(core.0) => None,
        // RFC 2003 §3.2: such a packet would be going round.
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
fn encapsulated_detour<A: Family>(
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

#[inline]
fn replicate<A: Family>(outputs: Outputs<'_, A>) -> Decision<'_, A> {
    let mut reason = DropReason::NoMembers;
    for branch in outputs.branches.clone() {
        match outputs.refusal(branch) {
            None => return Decision::Replicate(outputs),
            Some(DropReason::NoMembers) => {}
            // A threshold is the one that its sender can do something about, and that `explain` must hear of.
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
