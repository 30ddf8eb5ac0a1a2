//! The interfaces of a tree that get a copy of one packet.

use std::net::Ipv4Addr;

use super::gate::Registration;
use super::header::Header;
use super::reason::DropReason;
use super::table::{Branch, Entry, Table};
use crate::types::{Family, IfId, covers};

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
    /// The interface that `from` goes by: `arrival`, or the one that has brought the IP-in-IP.
    came_by: Option<IfId>,
    header: Header<A>,
}

impl<'a, A: Family> Outputs<'a, A> {
    #[inline]
    pub(super) fn new(
        table: &'a Table<A>,
        entry: Option<&'a Entry<A>>,
        others: &'a [Branch<A>],
        arrival: Option<IfId>,
        header: Header<A>,
    ) -> Self {
        let branches = entry.map_or(&[][..], |entry| &entry.branches).iter();
        Self { table, branches, entry, others: others.iter(), arrival, came_by: arrival, header }
    }

    #[inline]
    pub(super) fn came_by(self, came_by: Option<IfId>) -> Self {
        Self { came_by, ..self }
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

    /// The setting that keeps the packet from some interface that wants it.
    #[inline]
    pub(super) fn cut(&self) -> Option<DropReason> {
        if self.header.ttl > self.table.highest_threshold() && !self.table.has_from() {
            return None;
        }
        let mut refusals = self.branches.clone().filter_map(|branch| self.refusal(branch));
        refusals.find(|reason| matches!(reason, DropReason::TtlThreshold | DropReason::FromFilter))
    }

    /// Why the branches get no copy, if none does.
    #[inline]
    pub(super) fn drop_reason(&self) -> DropReason {
        let refusals = self.branches.clone().filter_map(|branch| self.refusal(branch));
        refusals.fold(DropReason::NoMembers, |reason, refusal| match (reason, refusal) {
            // A threshold wins over other reasons: the sender can cure it, so `explain` needs it.
            (DropReason::TtlThreshold, _) | (_, DropReason::NoMembers) => reason,
            _ => refusal,
        })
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
        if !self.table.admits(interface, self.came_by, self.header.source) {
            return Some(DropReason::FromFilter);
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
