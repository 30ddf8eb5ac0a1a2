//! A read-only snapshot of a border router's state, for `show`, `explain` and the simulator.

use derive_where::derive_where;

use crate::config::Protocol;
use crate::forward::{Prefixes, RpMap};
use crate::types::{Channel, Family, IfId, Net, Time, TreeKey};
use crate::wire::igmp;

/// A border router's state at one upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct BorderView<A: Family> {
    /// The upstream interface, if it is up.
    pub upstream: Option<IfId>,
    /// The upstream's protocol.
    pub protocol: Protocol,
    /// Whether this is the designated border router, which forwards the groups' traffic.
    pub is_designated: bool,
    /// The designated border router's address, if known.
    pub designated: Option<A>,
    /// The IGMP version of the outside's querier.
    pub version: Option<igmp::Version>,
    /// The groups and channels that are joined outside.
    pub joined: Vec<TreeKey<A>>,
    /// The joins that cannot be sent to the outside, each with the reason.
    pub blocked_joins: Vec<(TreeKey<A>, JoinObstacle<A>)>,
    /// The PIM or DVMRP routers on the link.
    pub neighbors: Vec<OutsideNeighbor<A>>,
    /// A router on the link that speaks another protocol than the upstream's.
    pub foreign_router: Option<(A, Protocol)>,
    /// The prefixes of the domain's own sources.
    pub inside: Prefixes<A>,
    /// PIM's RPs.
    pub rps: RpMap<A>,
    /// DVMRP's routes.
    pub routes: Vec<OutsideRoute<A>>,
    /// The state of each (S,G) flow.
    pub flows: Vec<(Channel<A>, FlowState)>,
    /// The sources that have used up their share of `limits.border_flows`.
    pub over_quota: Vec<A>,
    /// The flows that are sent out only because they were joined at another border router.
    pub inherited: Vec<Channel<A>>,
}

/// A PIM or DVMRP router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutsideNeighbor<A: Family> {
    /// The source address of its Hellos or Probes.
    pub address: A,
    /// When its holdtime ends.
    pub expires_at: Time,
    /// Whether its Probes do not list this router.
    pub is_one_way: bool,
}

/// A DVMRP route: the reverse path to the sources in one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutsideRoute<A: Family> {
    /// The source network.
    pub prefix: Net<A>,
    /// The upstream neighbour.
    pub via: A,
    /// The hop count, which is below DVMRP's infinity of 32.
    pub metric: u8,
}

/// Why the border cannot join a group or channel outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinObstacle<A: Family> {
    /// No RP is known for the group.
    NoRp,
    /// The outside routes the group by bidirectional PIM.
    Bidirectional,
    /// The route to this RP or source does not lead over the upstream.
    NoRoute(A),
    /// This next hop is no PIM neighbour.
    NoNeighbor(A),
    /// This neighbour does not acknowledge a graft.
    NoGraftAck(A),
}

crate::types::named_counters! {
    /// What becomes of a flow at the border.
    FlowState {
        /// It goes out.
        Sent = "sent",
        /// It goes to the RP in Registers.
        Registered = "registered",
        /// Nobody outside wants it.
        Unwanted = "unwanted",
        /// Another router on the link sends it.
        AssertLost = "assert_lost",
        /// No RP for its group is known, or none that lies outside.
        NoRp = "no_rp",
        /// The outside routes its group by bidirectional PIM.
        Bidirectional = "bidirectional",
        /// No neighbour has taken this router as its way to the sender.
        NoDependent = "no_dependent",
        /// Its sender is not in the domain's prefixes.
        NotInside = "not_inside",
        /// The outside asks for it, and the upstream's settings keep it in.
        Barred = "barred",
        /// It comes in.
        Received = "received",
        /// It came in, and nobody inside wants it.
        Pruned = "pruned",
    }
}
