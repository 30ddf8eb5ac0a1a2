//! A border router's state as others may read it.

use derive_where::derive_where;

use crate::config::Protocol;
use crate::forward::{Prefixes, RpMap};
use crate::types::{Channel, Family, IfId, Net, Time, TreeKey};
use crate::wire::igmp;

/// A border router's state at one upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct BorderView<A: Family> {
    /// The upstream interface, while it works.
    pub upstream: Option<IfId>,
    /// What is spoken there.
    pub protocol: Protocol,
    /// Whether this router passes the groups' traffic.
    pub is_designated: bool,
    /// The designated border router, as far as this one knows.
    pub designated: Option<A>,
    /// The IGMP version that the outside's querier speaks.
    pub version: Option<igmp::Version>,
    /// The groups and channels that are joined outside.
    pub joined: Vec<TreeKey<A>>,
    /// Those of them that the outside cannot be asked for.
    pub hindered: Vec<(TreeKey<A>, JoinObstacle<A>)>,
    /// The PIM or DVMRP routers on the link.
    pub neighbors: Vec<OutsideNeighbor<A>>,
    /// A router whose protocol is not the upstream's.
    pub foreigner: Option<(A, Protocol)>,
    /// Where the domain's senders are.
    pub inside: Prefixes<A>,
    /// PIM's RPs.
    pub rps: RpMap<A>,
    /// DVMRP's routes.
    pub routes: Vec<OutsideRoute<A>>,
    /// What becomes of each sender's packets to each group.
    pub flows: Vec<(Channel<A>, FlowState)>,
    /// The senders that have their share of `limits.border_flows`, and get no more.
    pub crowding: Vec<A>,
    /// The flows that go out only because they were joined at another border.
    pub inherited: Vec<Channel<A>>,
}

/// A PIM or DVMRP router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutsideNeighbor<A: Family> {
    /// The address that it speaks from.
    pub address: A,
    /// When it is forgotten, unless it speaks again.
    pub expires_at: Time,
    /// Whether it has shown that it does not hear this router.
    pub is_deaf: bool,
}

/// The way to the senders of one network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutsideRoute<A: Family> {
    /// The network.
    pub prefix: Net<A>,
    /// The neighbour.
    pub via: A,
    /// Below 32.
    pub metric: u8,
}

/// What keeps the border from asking for a group or channel.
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
