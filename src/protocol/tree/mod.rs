//! The one tree state machine, for groups, channels and wildcards (RFC 2189 §4.2 to §4.7).
//!
//! Handlers only record facts in a [`Tree`]: a request, a child, a lost parent. Then
//! [`Router::reconcile`](super::Router) works out what follows from all facts together, so the
//! order in which members, joins, routes and cores become known never matters.
//!
//! Three rules keep a tree a tree:
//!
//! - A router never changes its parent without flushing everything below it.
//! - A link is the child of one router, its *holder*. Routers that hear a rival settle it at once.
//! - A router whose parent is not its next hop checks now and then that the chain ends at the root.

mod census;
mod children;
mod holder;
mod join;
mod parents;
mod publish;
mod quit;
mod reconcile;
mod rename;

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;
use thin_vec::ThinVec;

pub(super) use children::Downstream;
pub(super) use parents::Upstream;

use super::Hop;
use crate::forward::Entry;
use crate::types::{IfId, Time, TreeKey};

/// All trees, and what they share.
#[derive(Default)]
pub(super) struct Forest {
    pub trees: FxHashMap<TreeKey, Tree>,
    /// Quits that are still being repeated.
    pub quits: FxHashMap<(IfId, TreeKey), quit::Repeat>,
    census: census::Census,
    /// How many trees have been looked at in searches of all.
    pub searched: Cell<u64>,
    /// The joins that were lately passed on without state, each with its sender or originator.
    relayed: FxHashSet<(TreeKey, Ipv4Addr)>,
    relayed_until: Time,
    /// Many trees have the same branches, so they share one table entry.
    entries: FxHashSet<Arc<Entry>>,
    entries_kept: usize,
}

/// This router's part in one tree.
pub(super) struct Tree {
    /// The core, or the channel's source.
    pub target: Option<Ipv4Addr>,
    pub state: State,
    /// The links on which routers hang from us. Member hosts are kept by IGMP.
    pub children: SmallVec<[Child; 1]>,
    /// The RFC's transient state: joins that wait for our ack.
    pub requests: ThinVec<Request>,
    /// Links that other routers hold.
    pub rivals: ThinVec<Rival>,
    pub booked: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Nobody wants the tree.
    Idle,
    /// It is wanted, but there is no core or no way to it.
    Stuck,
    Joining(Joining),
    OnTree(OnTree),
    /// We are the core, or the first hop of a source on this link.
    Root(Option<IfId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Joining {
    pub hop: Hop,
    pub since: Time,
    pub sent_at: Time,
    /// When we send again of our own accord.
    pub retry_at: Time,
    /// Whether the last join went to the next hop alone.
    pub was_unicast: bool,
    /// Whether JOIN_TIMEOUT has passed.
    pub is_overdue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct OnTree {
    pub hop: Hop,
    /// Who acknowledged. On a LAN that need not be the next hop.
    pub parent: Ipv4Addr,
    /// The last echo round in which the parent listed this tree.
    pub round: u32,
    /// When we answer a sibling's quit with a join.
    pub rejoin_at: Time,
}

pub(super) struct Child {
    pub interface: IfId,
    pub routers: SmallVec<[Ipv4Addr; 4]>,
    /// The cache-deletion timer. It runs while `routers` is empty.
    pub prune_at: Time,
}

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub interface: IfId,
    pub router: Ipv4Addr,
    pub target: Ipv4Addr,
    pub originator: Ipv4Addr,
    pub until: Time,
}

#[derive(Clone, Copy)]
pub(super) struct Rival {
    pub interface: IfId,
    pub holder: Ipv4Addr,
    pub until: Time,
}

/// Where the root of a tree lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    Here(Option<IfId>),
    Via(Hop),
    Unknown,
}

impl Way {
    fn interface(self) -> Option<IfId> {
        match self {
            Self::Here(source_link) => source_link,
            Self::Via(hop) => Some(hop.interface),
            Self::Unknown => None,
        }
    }
}

impl State {
    fn way(self) -> Way {
        match self {
            Self::Idle | Self::Stuck => Way::Unknown,
            Self::Joining(Joining { hop, .. }) | Self::OnTree(OnTree { hop, .. }) => Way::Via(hop),
            Self::Root(source_link) => Way::Here(source_link),
        }
    }

    /// The link towards the root.
    pub fn upstream(self) -> Option<IfId> {
        self.way().interface()
    }

    /// Whether data flows.
    pub fn is_attached(self) -> bool {
        matches!(self, Self::OnTree(_) | Self::Root(_))
    }

    /// Our place on the tree, if we hang from a router on this link.
    fn on_tree_via(self, id: IfId) -> Option<OnTree> {
        match self {
            Self::OnTree(on_tree) if on_tree.hop.interface == id => Some(on_tree),
            _ => None,
        }
    }

    fn is_joining_via(self, id: IfId) -> bool {
        matches!(self, Self::Joining(joining) if joining.hop.interface == id)
    }
}

impl Default for Tree {
    fn default() -> Self {
        Self {
            target: None,
            state: State::Idle,
            children: SmallVec::new(),
            requests: ThinVec::new(),
            rivals: ThinVec::new(),
            booked: Time::NEVER,
        }
    }
}

impl Tree {
    pub fn child(&self, id: IfId) -> Option<&Child> {
        self.children.iter().find(|child| child.interface == id)
    }

    fn child_mut(&mut self, id: IfId) -> Option<&mut Child> {
        self.children.iter_mut().find(|child| child.interface == id)
    }

    /// The other router that holds this link.
    pub fn rival(&self, id: IfId) -> Option<Ipv4Addr> {
        self.rivals.iter().find(|rival| rival.interface == id).map(|rival| rival.holder)
    }

    fn is_empty(&self) -> bool {
        self.state == State::Idle && self.requests.is_empty() && self.rivals.is_empty()
    }

    fn deadline(&self) -> Time {
        let own = match self.state {
            State::Joining(joining) => joining.retry_at,
            State::OnTree(on_tree) => on_tree.rejoin_at,
            _ => Time::NEVER,
        };
        let children = self.children.iter().map(|child| child.prune_at);
        let requests = self.requests.iter().map(|request| request.until);
        let rivals = self.rivals.iter().map(|rival| rival.until);
        children.chain(requests).chain(rivals).fold(own, Time::min)
    }
}

impl Forest {
    /// The trees that are `wanted`, as a list that outlives the borrow.
    pub fn keys(&self, wanted: impl Fn(&Tree) -> bool) -> Vec<TreeKey> {
        self.searched.update(|count| count + self.trees.len() as u64);
        self.trees.iter().filter(|(_, tree)| wanted(tree)).map(|(key, _)| *key).collect()
    }
}
