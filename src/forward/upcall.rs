//! Flow upcalls: the packets whose source and group the data plane reports to the control thread.

use std::net::Ipv4Addr;

use super::decision::Decision;
use super::header::{Arrival, Header};
use super::reason::DropReason;
use super::table::Table;
use crate::types::{Address, Family, Group, IfId, covers};
use crate::wire::mesh::{Label, PeerId, Stage};

/// The direction in which a packet reached a border's gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FlowDirection {
    /// From the domain.
    Outward,
    /// From the outside.
    Inward,
    /// From the outside, although the sender is inside.
    Returned,
}

/// Why a packet causes an upcall.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Treatment {
    /// The packet was sent to its core in IP-in-IP.
    Encapsulated,
    /// The packet arrived in IP-in-IP.
    Decapsulated,
    /// The packet came from a local sender, and needed no IP-in-IP.
    Native,
    /// The packet reached the gate of this upstream.
    Gated(IfId, FlowDirection),
    /// The packet entered the mesh here.
    Entered,
    /// The packet came from this origin on the mesh's shared tree, by this link.
    Shared(PeerId, IfId),
}

/// A sample of a flow that depends on IP-in-IP, or would without a tree, or that a gate watches, or
/// that has yet to move to its source tree in a mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Upcall<A: Address = Ipv4Addr> {
    pub treatment: Treatment,
    pub source: A,
    pub group: Group<A>,
}

impl<A: Family> Upcall<A> {
    /// The upcalls that a packet causes, given the decision on it.
    #[inline]
    pub fn for_packet(
        table: &Table<A>,
        arrival: Arrival,
        header: &Header<A>,
        decision: &Decision<A>,
    ) -> impl Iterator<Item = Self> + use<A> {
        let has_gates = !table.gates().is_empty();
        let gated = has_gates.then(|| Self::at_gate(table, arrival, header, decision)).flatten();
        Self::for_encapsulation(table, arrival, header, decision).into_iter().chain(gated)
    }

    /// The upcalls that a packet with a label causes.
    #[inline]
    pub fn for_labeled(
        table: &Table<A>,
        (id, label): (IfId, Label),
        header: &Header<A>,
        decision: &Decision<A>,
    ) -> impl Iterator<Item = Self> + use<A> {
        let has_gates = !table.gates().is_empty();
        let gated = has_gates.then(|| Self::at_gate(table, Arrival::Native(id), header, decision));
        let (treatment, source) = (Treatment::Shared(label.origin(), id), A::UNSPECIFIED);
        let shared = Self { treatment, source, group: header.group };
        (label.stage() == Stage::Shared).then_some(shared).into_iter().chain(gated.flatten())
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
            |id| gates.get(id).is_some_and(|state| state.crossing(header.channel()).is_watched);
        let arrival_gate = arrival.interface().and_then(|id| Some((id, table.gate(id)?)));
        let (id, direction) = match (arrival_gate, decision) {
            (_, Decision::Drop(DropReason::LinkLocal | DropReason::BadSource)) => return None,
            (Some((id, _)), Decision::Drop(DropReason::Returned)) => (id, FlowDirection::Returned),
            (Some((id, gate)), _) if gate.routed.is_some() && is_watched(id) => {
                (id, FlowDirection::Inward)
            }
            (
                None,
                Decision::Replicate(_)
                | Decision::Mesh(_)
                | Decision::Drop(DropReason::NoMembers | DropReason::SourceFiltered),
            ) if !table.is_ssm(group) => {
                let is_open = |id: &IfId| {
                    let link = table.interface(*id).filter(|link| !link.is_mute);
                    link.is_some_and(|link| !link.is_boundary_for(group))
                        && table.gate(*id).is_some_and(|gate| gate.is_designated)
                };
                (gates.ids().find(is_open).filter(|id| is_watched(*id))?, FlowDirection::Outward)
            }
            _ => return None,
        };
        Some(Self { treatment: Treatment::Gated(id, direction), source, group })
    }

    #[inline]
    fn for_encapsulation(
        table: &Table<A>,
        arrival: Arrival,
        header: &Header<A>,
        decision: &Decision<A>,
    ) -> Option<Self> {
        let Header { mut source, group, .. } = *header;
        let is_local = |id| {
            table.interface(id).is_some_and(|link| link.designated && covers(&link.subnets, source))
        };
        let treatment = match (arrival, decision) {
            (Arrival::Encapsulated, _) => Treatment::Decapsulated,
            (_, Decision::Encapsulate(_)) => Treatment::Encapsulated,
            (Arrival::Native(id), Decision::Mesh(_) | Decision::Drop(DropReason::NoMembers))
                if table.has_source_trees(group) && !table.is_peer(id) =>
            {
                let (treatment, source) = (Treatment::Entered, A::UNSPECIFIED);
                return (!table.has_moved(group)).then_some(Self { treatment, source, group });
            }
            (Arrival::Native(id), _)
                if table.watches_senders() && is_local(id) && !table.is_ssm(group) =>
            {
                Treatment::Native
            }
            _ => return None,
        };
        if let Decision::Encapsulate(core) = decision {
            // The core knows the sender only by its address after source NAT.
            source = table.nat_source_towards(*core, arrival.interface(), source).unwrap_or(source);
        }
        Some(Self { treatment, source, group })
    }
}

impl<A: Address> Upcall<A> {
    /// This upcall with addresses of type `B`, if they fit that type.
    pub fn only<B: Address>(self) -> Option<Upcall<B>> {
        let Self { treatment, source, group } = self;
        Some(Upcall { treatment, source: B::of(source.ip())?, group: group.only()? })
    }
}
