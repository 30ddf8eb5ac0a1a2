//! The router's state as others may read it: `cbtd show`, `explain` and the simulator.

pub use super::border::{BorderView, FlowState, JoinObstacle, OutsideNeighbor, OutsideRoute};
pub use super::cores::{BootstrapView, Bsr, EncapsulationState, InterestView, Unreachable};
pub use super::hosts::msnip::SenderView;
pub use super::hosts::{MemberView, RefusedReport};
use super::link::{Hop, LinkSpec};
pub use super::tree::{Progress, TreePeers, TreeView};
use crate::config::Timers;
use crate::types::{Family, IfId, Time};

/// A working interface.
#[derive(Clone, Copy, Debug)]
pub struct LinkView<'a, A: Family> {
    /// What the router was told of it.
    pub spec: &'a LinkSpec<A>,
    /// The address that the router speaks from there.
    pub address: A,
    /// The source of what leaves there for a distant router.
    pub source: Option<A>,
    /// The timers that the link runs on.
    pub timers: &'a Timers,
    /// The other interface that is on the same link, if this one rests for that reason.
    pub twin: Option<IfId>,
    /// One of its addresses that another router speaks from.
    pub taken: Option<A>,
    /// A router that was heard lately, and whose CBT is refused.
    pub stranger: Option<A>,
    /// Whose queries keep the hosts to an IGMP older than version 3.
    pub older_querier: Option<A>,
    /// The DR, once it is known.
    pub dr: Option<A>,
    /// The IGMP querier, where there are hosts.
    pub querier: Option<A>,
    /// The version of IGMP that the router speaks there.
    pub version: crate::wire::igmp::Version,
}

/// A CBT router on one of the links.
#[derive(Clone, Copy, Debug)]
pub struct NeighborView<A: Family> {
    /// Where it is.
    pub hop: Hop<A>,
    /// When it last spoke.
    pub heard_at: Time,
    /// How many of this router's trees hang from it.
    pub parent_of: usize,
    /// Whether it sends no pulses.
    pub is_plain: bool,
    /// Whether it has introduced itself with other timers than ours.
    pub has_other_timers: bool,
    /// Whether trees through it keep falling, and it does not say what its timers are.
    pub is_unsteady: bool,
}
