//! The router's events: lines for the daemon's log and the simulator's trace.

use std::net::{IpAddr, Ipv4Addr};

use crate::types::{Address, Family, IfId, TreeKey, named_counters};

named_counters! {
    /// What happened. The name is the log message.
    EventKind {
        /// A join left for the root; the address is the next hop.
        Joining = "joining the tree",
        /// The join was acknowledged; the address is the parent.
        Joined = "on the tree",
        /// This router roots the tree; the address is the core or source.
        Rooted = "root of the tree",
        /// The router left the tree; the address was the parent or next hop.
        Left = "left the tree",
        /// The tree gained a branch.
        BranchAdded = "branch added",
        /// The tree lost a branch.
        BranchRemoved = "branch removed",
        /// JOIN_TIMEOUT has passed; the address is the next hop.
        JoinUnanswered = "join gets no answer",
        /// The tree is wanted but cannot be built.
        Stuck = "cannot join the tree",
        /// The link has a new DR.
        Designated = "designated router",
        /// The link has a new IGMP querier.
        Querier = "IGMP querier",
        /// A query has made the link fall back to an older IGMP (RFC 9776 §7.3.1).
        OlderQuerier = "query of an older IGMP version",
        /// There is a new BSR.
        Bsr = "bootstrap router",
        /// This router stands for a bootstrap role with this address.
        Candidate = "bootstrap candidate",
        /// The learned cores have changed.
        CoreSet = "core set changed",
        /// There is a new designated border router.
        Border = "designated border router",
        /// A PIM or DVMRP router has come, restarted or gone.
        OutsideNeighbor = "neighbour outside",
        /// A neighbour is silent, has left, or does not hear this router.
        NeighborLost = "neighbour is gone",
        /// A link or neighbour is back, and is avoided for a while.
        Damped = "avoiding what keeps failing",
        /// A configured core that has a backup is gone, or back.
        Backup = "core with a backup",
        /// This router or a neighbour speaks from another address than before.
        Renamed = "address changed",
        /// Another router speaks from this router's address.
        AddressTaken = "another router on the link has this address",
        /// Another interface of this router is on the same link.
        Twin = "two interfaces are on one link",
        /// The address is the core's.
        EncapsulationLost = "IP-in-IP does not reach the core",
        /// The address is the core's.
        EncapsulationBack = "IP-in-IP reaches the core again",
        /// The link does not name its routers; the address is one of them.
        RelayStopped = "relayed groups do not pass to this router",
        /// A packet is no valid message.
        Malformed = "malformed control packet",
        /// A message was not acted on.
        Refused = "control message refused",
    }
}

impl EventKind {
    /// Whether an operator should look into it.
    pub fn is_warning(self) -> bool {
        use EventKind::*;
        matches!(
            self,
            JoinUnanswered
                | Stuck
                | OlderQuerier
                | Malformed
                | Refused
                | AddressTaken
                | Twin
                | EncapsulationLost
                | RelayStopped
        )
    }
}

/// Something that happened, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event<A: Address = Ipv4Addr> {
    /// What happened.
    pub kind: EventKind,
    /// Why it happened.
    pub cause: &'static str,
    /// The tree concerned.
    pub tree: Option<TreeKey<A>>,
    /// The interface concerned.
    pub interface: Option<IfId>,
    /// The router or host concerned.
    pub address: Option<A>,
}

impl<A: Family> Event<A> {
    /// The same event, whatever its family.
    pub fn any(self) -> Event<IpAddr> {
        let Self { kind, cause, tree, interface, address } = self;
        Event { kind, cause, tree: tree.map(TreeKey::any), interface, address: address.map(A::ip) }
    }

    pub(crate) fn new(kind: EventKind, cause: &'static str) -> Self {
        Self { kind, cause, tree: None, interface: None, address: None }
    }

    pub(crate) fn of(self, tree: TreeKey<A>) -> Self {
        Self { tree: Some(tree), ..self }
    }

    pub(crate) fn on(self, interface: IfId) -> Self {
        Self { interface: Some(interface), ..self }
    }

    pub(crate) fn at(self, address: A) -> Self {
        Self { address: Some(address), ..self }
    }
}
