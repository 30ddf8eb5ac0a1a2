//! The router's state as others may read it: `cbtd show`, `explain` and the simulator.

pub use super::border::{BorderView, FlowState, JoinObstacle, OutsideNeighbor, OutsideRoute};
pub use super::cores::{BootstrapView, Bsr, EncapsulationState, InterestView, Unreachable};
pub use super::hosts::msnip::SenderView;
pub use super::hosts::{MemberView, RefusedReport};
use super::link::{Hop, LinkSpec};
pub use super::tree::{Progress, TreePeers, TreeView};
use crate::config::Timers;
use crate::types::{Family, IfId, Time};
use crate::wire::mesh::{PeerId, Placement};

/// A working interface.
#[derive(Clone, Copy, Debug)]
pub struct LinkView<'a, A: Family> {
    /// The interface's description, as given to the router.
    pub spec: &'a LinkSpec<A>,
    /// The router's source address on the link.
    pub address: A,
    /// The source address of packets that leave here for a distant router.
    pub source: Option<A>,
    /// The timers that the link runs on.
    pub timers: &'a Timers,
    /// The router's other interface on the same link, if this one is on standby for that reason.
    pub twin: Option<IfId>,
    /// An address of the interface that another router uses as its source address.
    pub taken: Option<A>,
    /// A router that was heard lately, and whose CBT is refused.
    pub refused_router: Option<A>,
    /// The querier that keeps the hosts to an IGMP version below 3.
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
    /// Its link and address.
    pub hop: Hop<A>,
    /// Its id, if it sends pulses.
    pub id: Option<crate::types::RouterId>,
    /// When it was last heard.
    pub heard_at: Time,
    /// In how many trees it is this router's parent.
    pub parent_of: usize,
    /// Whether it sends no pulses.
    pub is_plain: bool,
    /// Whether it has introduced itself with other timers than ours.
    pub has_other_timers: bool,
    /// Whether trees through it keep breaking, and it does not say what its timers are.
    pub is_unsteady: bool,
}

/// This router's part in the tree that brings one origin's data through a mesh.
#[derive(Clone, Debug)]
pub struct PathView<A: Family> {
    pub tree: TreeView<A>,
    /// The router where the data enters the mesh.
    pub origin: PeerId,
    /// The peer that this router has joined, or is joining.
    pub parent: Option<PeerId>,
    /// Why that peer is the parent, if it is a member and not the next hop.
    pub placement: Option<Placement>,
}
