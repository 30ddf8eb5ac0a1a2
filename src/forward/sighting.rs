//! Which forwarded packets the control thread must hear of.

use std::net::Ipv4Addr;

use super::{Arrival, Decision, Header, Table};
use crate::types::{Address, Family, Group, covers};

/// What a sighted packet had to do with IP-in-IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Treatment {
    /// It was sent to its core in IP-in-IP.
    Encapsulated,
    /// It arrived in IP-in-IP.
    Decapsulated,
    /// It came from a local sender, and needed none.
    Native,
}

/// A sample of a flow that depends on IP-in-IP, or would without a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sighting<A: Address = Ipv4Addr> {
    /// What was done with the packet.
    pub treatment: Treatment,
    /// Its sender.
    pub source: A,
    /// Its destination.
    pub group: Group<A>,
}

impl<A: Family> Sighting<A> {
    /// The sighting that a packet makes, given the decision on it.
    #[inline]
    pub fn of(
        table: &Table<A>,
        arrival: Arrival,
        header: &Header<A>,
        decision: &Decision<A>,
    ) -> Option<Self> {
        let Header { source, group, .. } = *header;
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
        Some(Self { treatment, source, group })
    }
}

impl<A: Address> Sighting<A> {
    /// The same sighting as another type, if that can hold it.
    pub fn only<B: Address>(self) -> Option<Sighting<B>> {
        let Self { treatment, source, group } = self;
        Some(Sighting { treatment, source: B::of(source.ip())?, group: group.only()? })
    }
}
