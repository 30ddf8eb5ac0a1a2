//! What forwarding knows of a data packet: how it arrived, and three fields of its IP header.

use std::net::Ipv4Addr;

use super::table::Table;
use crate::types::{Channel, Family, Group, IfId, covers};

/// [`Header::lifted`] raises a TTL below `SHORT_TTL` to `LIFTED_TTL`.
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

/// The fields of a data packet's IP header that forwarding depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<A: Family = Ipv4Addr> {
    pub source: A,
    pub group: Group<A>,
    /// The TTL on arrival. Whoever forwards or encapsulates the packet takes one off.
    pub ttl: u8,
}

impl<A: Family> Header<A> {
    #[inline]
    pub fn channel(&self) -> Channel<A> {
        Channel { source: self.source, group: self.group }
    }

    /// The header with its effective TTL. Programs written for one LAN send with TTL 1, which is
    /// raised for the mesh's machines, this machine under `local_apps`, and links with `any_ttl`.
    #[inline]
    pub fn lifted(self, table: &Table<A>, arrival: Arrival) -> Self {
        let is_lifted = (1..SHORT_TTL).contains(&self.ttl)
            && arrival.interface().and_then(|id| table.interface(id)).is_some_and(|link| {
                let is_machine = table
                    .mesh()
                    .is_some_and(|mesh| mesh.machines.binary_search(&self.source).is_ok());
                table.is_local_program(link, self.source)
                    || (link.any_ttl || is_machine) && covers(&link.subnets, self.source)
            });
        if is_lifted { Self { ttl: LIFTED_TTL, ..self } } else { self }
    }
}
