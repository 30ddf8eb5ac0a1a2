//! Which forwarded packets the control thread must hear of.

use std::net::Ipv4Addr;

use super::{Arrival, Decision, DropReason, Header, Table};
use crate::types::{Address, Family, Group, IfId, covers};

/// How a packet met a border's gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FlowDirection {
    /// It came from the domain.
    Outward,
    /// It came from the outside.
    Inward,
    /// It came from the outside, although its sender is inside.
    Back,
}

/// What a sighted packet had to do with IP-in-IP, or with a border.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Treatment {
    /// It was sent to its core in IP-in-IP.
    Encapsulated,
    /// It arrived in IP-in-IP.
    Decapsulated,
    /// It came from a local sender, and needed none.
    Native,
    /// It met the gate of this upstream.
    Gated(IfId, FlowDirection),
}

/// A sample of a flow that depends on IP-in-IP, or would without a tree, or that a gate watches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Upcall<A: Address = Ipv4Addr> {
    /// What was done with the packet.
    pub treatment: Treatment,
    /// Its sender.
    pub source: A,
    /// Its destination.
    pub group: Group<A>,
}

impl<A: Family> Upcall<A> {
    /// The sightings that a packet makes, given the decision on it.
    #[inline]
    pub fn all(
        table: &Table<A>,
        arrival: Arrival,
        header: &Header<A>,
        decision: &Decision<A>,
    ) -> impl Iterator<Item = Self> + use<A> {
        let has_gates = !table.gates().is_empty();
        let gated = has_gates.then(|| Self::at_gate(table, arrival, header, decision)).flatten();
        Self::of(table, arrival, header, decision).into_iter().chain(gated)
    }

    #[cold]
    fn at_gate(
        table: &Table<A>,
        arrival: Arrival,
        header: &Header<A>,
        decision: &Decision<A>,
    ) -> Option<Self> {
        let (Header { source, group, .. }, gates) = (*header, table.gates());
        let is_watched =
            |id| gates.get(id).is_some_and(|post| post.crossing(header.channel()).is_watched);
        let treatment =
            match (arrival.interface().and_then(|id| Some((id, table.gate(id)?))), decision) {
                (_, Decision::Drop(DropReason::LinkLocal | DropReason::BadSource)) => return None,
                (Some((id, _)), Decision::Drop(DropReason::Returned)) => {
                    Treatment::Gated(id, FlowDirection::Back)
                }
                (Some((id, gate)), _) if gate.routed.is_some() && is_watched(id) => {
                    Treatment::Gated(id, FlowDirection::Inward)
                }
                (
                    None,
                    Decision::Replicate(_)
                    | Decision::Drop(DropReason::NoMembers | DropReason::SourceFiltered),
                ) if !table.is_ssm(group) => {
                    let is_open = |id: &IfId| {
                        let link = table.interface(*id).filter(|link| !link.is_mute);
                        link.is_some_and(|link| !covers(&link.boundary, group.address()))
                            && table.gate(*id).is_some_and(|gate| gate.is_designated)
                    };
                    Treatment::Gated(
                        gates.ids().find(is_open).filter(|id| is_watched(*id))?,
                        FlowDirection::Outward,
                    )
                }
                _ => return None,
            };
        Some(Self { treatment, source, group })
    }

    #[inline]
    fn of(
        table: &Table<A>,
        arrival: Arrival,
        header: &Header<A>,
        decision: &Decision<A>,
    ) -> Option<Self> {
        let Header { mut source, group, .. } = *header;
        let is_local = |id| {
            table.interface(id).is_some_and(|one| one.designated && covers(&one.subnets, source))
        };
        let treatment = match (arrival, decision) {
            (Arrival::Encapsulated, _) => Treatment::Decapsulated,
            (_, Decision::Encapsulate(_)) => Treatment::Encapsulated,
            (Arrival::Native(id), _)
                if table.watches_senders() && is_local(id) && !table.is_ssm(group) =>
            {
                Treatment::Native
            }
            _ => return None,
        };
        if let Decision::Encapsulate(core) = decision {
            // The core is asked about the sender that it sees.
            source = table.nat_source_towards(*core, arrival.interface(), source).unwrap_or(source);
        }
        Some(Self { treatment, source, group })
    }
}

impl<A: Address> Upcall<A> {
    /// The same sighting as another type, if that can hold it.
    pub fn only<B: Address>(self) -> Option<Upcall<B>> {
        let Self { treatment, source, group } = self;
        Some(Upcall { treatment, source: B::of(source.ip())?, group: group.only()? })
    }
}
