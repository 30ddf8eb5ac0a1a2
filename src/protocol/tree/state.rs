//! The state of one tree on this router: its parent, children, waiting joins and timers.

use smallvec::SmallVec;
use thin_vec::ThinVec;

use smart_default::SmartDefault;

use crate::protocol::link::Hop;
use crate::types::{Family, IfId, Time};

/// This router's part in one tree.
#[derive(SmartDefault)]
pub struct Tree<A: Family> {
    /// The core, or the channel's source.
    pub target: Option<A>,
    #[default(State::Idle)]
    pub state: State<A>,
    /// The links on which we have child routers. Member hosts are kept by IGMP.
    pub children: ThinVec<Child<A>>,
    /// The RFC's transient state: joins that wait for our ack.
    pub requests: ThinVec<Request<A>>,
    /// Links that another router holds, that is, forwards this tree onto.
    pub rivals: ThinVec<Rival<A>>,
    /// While we join over another next hop, the parent that still serves us.
    pub former: Option<Box<Former<A>>>,
    #[default(Time::NEVER)]
    pub scheduled_at: Time,
}

pub struct Former<A: Family> {
    pub parent: Hop<A>,
    pub until: Time,
    /// Whether the data is numbered, so that both parents may bring it at once.
    pub is_numbered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State<A: Family> {
    /// Nobody wants the tree.
    Idle,
    /// The tree is wanted, but there is no core or no route to it.
    Stuck,
    Joining(Joining<A>),
    OnTree(OnTree<A>),
    /// We are the core, or the first hop of a source on this link.
    Root(Option<IfId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Joining<A: Family> {
    pub hop: Hop<A>,
    pub since: Time,
    pub sent_at: Time,
    /// When we retransmit the join.
    pub retry_at: Time,
    /// Whether the last join went to the next hop alone.
    pub was_unicast: bool,
    /// Whether any join has been queued yet.
    pub was_sent: bool,
    /// Whether JOIN_TIMEOUT has passed.
    pub is_overdue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OnTree<A: Family> {
    pub hop: Hop<A>,
    /// Who acknowledged. On a LAN that need not be the next hop.
    pub parent: A,
    /// The last echo round in which the parent listed this tree.
    pub round: u32,
    /// When we answer a sibling's quit with a join.
    pub rejoin_at: Time,
}

pub struct Child<A: Family> {
    pub interface: IfId,
    pub routers: SmallVec<[A; 4]>,
    /// The cache-deletion timer. It runs while `routers` is empty.
    pub prune_at: Time,
}

#[derive(Clone, Copy)]
pub struct Request<A: Family> {
    pub interface: IfId,
    pub router: A,
    pub target: A,
    pub originator: A,
    pub until: Time,
}

#[derive(Clone, Copy)]
pub struct Rival<A: Family> {
    pub interface: IfId,
    pub holder: A,
    pub until: Time,
}

/// Where the root of a tree lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RootLocation<A: Family> {
    Here(Option<IfId>),
    Via(Hop<A>),
    Unknown,
}

impl<A: Family> RootLocation<A> {
    /// Whether a router on this link may be our child. On a source's link, a router that has no
    /// route to the source but through us learns from our ack that the data is there.
    pub fn takes_child_on(self, id: IfId) -> bool {
        !matches!(self, Self::Via(hop) if hop.interface == id)
    }

    pub fn interface(self) -> Option<IfId> {
        match self {
            Self::Here(source_link) => source_link,
            Self::Via(hop) => Some(hop.interface),
            Self::Unknown => None,
        }
    }
}

impl<A: Family> State<A> {
    pub fn root_location(self) -> RootLocation<A> {
        match self {
            Self::Idle | Self::Stuck => RootLocation::Unknown,
            Self::Joining(Joining { hop, .. }) | Self::OnTree(OnTree { hop, .. }) => {
                RootLocation::Via(hop)
            }
            Self::Root(source_link) => RootLocation::Here(source_link),
        }
    }

    /// The link towards the root.
    pub fn upstream(self) -> Option<IfId> {
        self.root_location().interface()
    }

    /// Whether data flows.
    pub fn is_attached(self) -> bool {
        matches!(self, Self::OnTree(_) | Self::Root(_))
    }

    /// Our place on the tree, if our parent is on this link.
    pub fn on_tree_via(self, id: IfId) -> Option<OnTree<A>> {
        match self {
            Self::OnTree(on_tree) if on_tree.hop.interface == id => Some(on_tree),
            _ => None,
        }
    }

    pub fn is_joining_via(self, id: IfId) -> bool {
        matches!(self, Self::Joining(joining) if joining.hop.interface == id)
    }
}

impl<A: Family> Tree<A> {
    pub fn child(&self, id: IfId) -> Option<&Child<A>> {
        self.children.iter().find(|child| child.interface == id)
    }

    pub fn child_mut(&mut self, id: IfId) -> Option<&mut Child<A>> {
        self.children.iter_mut().find(|child| child.interface == id)
    }

    /// The other router that holds this link.
    pub fn rival(&self, id: IfId) -> Option<A> {
        self.rivals.iter().find(|rival| rival.interface == id).map(|rival| rival.holder)
    }

    pub fn is_empty(&self) -> bool {
        self.state == State::Idle && self.requests.is_empty() && self.rivals.is_empty()
    }

    pub fn deadline(&self) -> Time {
        let own = match self.state {
            State::Joining(joining) => joining.retry_at,
            State::OnTree(on_tree) => on_tree.rejoin_at,
            _ => Time::NEVER,
        };
        let children = self.children.iter().map(|child| child.prune_at);
        let requests = self.requests.iter().map(|request| request.until);
        let rivals = self.rivals.iter().map(|rival| rival.until);
        let former = self.former.as_ref().map(|former| former.until);
        children.chain(requests).chain(rivals).chain(former).fold(own, Time::min)
    }
}
