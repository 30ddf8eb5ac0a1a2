//! The one tree state machine, for groups, channels and wildcards (RFC 2189 §4.2 to §4.7).
//!
//! Handlers only record facts in a [`Tree`]: a request, a child, a lost parent. Then
//! [`Trees::reconcile`] works out what follows from all facts together, so the
//! order in which members, joins, routes and cores become known never matters.
//!
//! Three rules keep a tree a tree:
//!
//! - A router never changes its parent without flushing everything below it. Only where a mesh
//!   numbers the data, so that none can loop, does it check for a cycle afterwards instead.
//! - A link is the child of one router, its *holder*. Routers that hear a rival settle it at once.
//! - A router whose parent is not its next hop checks now and then that the chain ends at the root.

mod children;
mod digest;
mod holder;
mod index;
mod join;
mod overlap;
mod parents;
mod peers;
mod publish;
mod quit;
mod readdress;
mod reconcile;
mod state;
mod view;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use derive_where::derive_where;
use rustc_hash::{FxHashMap, FxHashSet};

pub use view::{Progress, TreePeers, TreeView};

use self::children::Downstream;
use self::parents::Upstream;
use self::peers::Peers;
use self::state::{Child, Joining, OnTree, Request, Rival, RootLocation, State, Tree};
use super::border::Border;
use super::context::Context;
use super::cores::Encapsulation;
use super::env::Timer;
use super::flows::Flows;
use super::hosts::{Memberships, StaticJoins};
use super::link::ByLink;
use crate::forward::{Entry, Table};
use crate::types::{Channel, Core, Family, Group, IfId, Time, TreeKey};

/// All trees, and what they share.
#[derive_where(Default)]
pub(super) struct Forest<A: Family> {
    trees: FxHashMap<TreeKey<A>, Tree<A>>,
    links: ByLink<LinkTrees<A>>,
    /// Quits that are still being repeated.
    quits: FxHashMap<(IfId, TreeKey<A>), quit::Repeat<A>>,
    /// The channels that we root, each with the link that its source lies on or beyond.
    channels: BTreeSet<(IfId, Channel<A>)>,
    index: index::TreeIndex<A>,
    /// How many trees have been looked at in searches of all trees.
    searched: Cell<u64>,
    /// How many times a tree has been edited.
    edits: u64,
    /// The joins that were lately redirected or passed up, each with its sender or originator.
    redirected: FxHashSet<(TreeKey<A>, A)>,
    redirected_until: Time,
    /// Many trees have the same branches, so they share one table entry.
    entries: FxHashSet<Arc<Entry<A>>>,
    entries_kept: usize,
}

/// What all trees share on one link.
#[derive_where(Default)]
struct LinkTrees<A: Family> {
    upstream: Upstream<A>,
    downstream: Downstream<A>,
    peers: Peers<A>,
}

/// The parts of this router that can want a tree.
pub(super) struct Demand<'a, A: Family> {
    pub members: &'a Memberships<A>,
    pub border: &'a Border<A>,
    pub encapsulation: &'a Encapsulation<A>,
    pub static_joins: &'a StaticJoins<A>,
    pub flows: &'a Flows<A>,
}

impl<A: Family> Demand<'_, A> {
    /// Whether the router needs the tree for its own roles.
    fn is_own(&self, key: TreeKey<A>) -> bool {
        self.border.wants(key) || self.static_joins.wants(key) || self.flows.wants(key)
    }
}

/// What has happened to the trees.
pub(super) enum TreeEvent<A: Family> {
    /// We root a group's tree for this core, or no longer. It `has_moved` if it lives on elsewhere.
    Group { group: Group<A>, core: Core<A>, is_root: bool, has_moved: bool },
    /// We are the first hop of a channel whose source lies on or beyond `link`, or no longer.
    Channel { channel: Channel<A>, link: IfId, is_root: bool, is_first: bool },
    /// We have got onto the wildcard tree of this core.
    Wildcard(Core<A>),
    /// A next hop on this link is no known neighbour, or trees through a neighbour keep breaking.
    NeedsIntroductions(IfId),
    /// Data has looped over this link.
    Loop(IfId),
    /// In a mesh, a channel's or a source tree's entry has changed.
    Reshaped(Channel<A>),
    /// We have left the member that a redirect had made our parent.
    Unplaced(Channel<A>),
}

/// The forest, borrowed for a change. It writes the trees' entries in the forwarding table.
pub(super) struct Trees<'a, A: Family> {
    forest: &'a mut Forest<A>,
    cx: Context<'a, A>,
    demand: Demand<'a, A>,
    table: &'a mut Table<A>,
    pub events: Vec<TreeEvent<A>>,
    /// Set while a flush is being passed on.
    is_flushing: bool,
}

impl<A: Family> Trees<'_, A> {
    fn schedule_link(&mut self, id: IfId) {
        self.cx.timer_queue.schedule_link(id, self.forest.deadline(id));
    }
}

impl<A: Family> Forest<A> {
    pub fn lend<'a>(
        &'a mut self,
        cx: Context<'a, A>,
        demand: Demand<'a, A>,
        table: &'a mut Table<A>,
    ) -> Trees<'a, A> {
        Trees { forest: self, cx, demand, table, events: Vec::new(), is_flushing: false }
    }

    pub fn open(&mut self, id: IfId) {
        self.links.set(id, Some(LinkTrees::default()));
    }

    pub fn deadline(&self, id: IfId) -> Time {
        self.links[id].upstream.deadline().min(self.links[id].downstream.deadline())
    }

    /// When one of the forest's own timers is scheduled.
    pub fn scheduled_time(&self, timer: Timer<A>) -> Option<Time> {
        match timer {
            Timer::Tree(key) => self.trees.get(&key).map(|tree| tree.scheduled_at),
            Timer::Quit(id, key) => self.quits.get(&(id, key)).map(|quit| quit.scheduled_at),
            _ => None,
        }
    }

    /// Whether any join waits for its ack.
    pub fn is_joining(&self) -> bool {
        self.index.is_joining()
    }

    pub fn edits(&self) -> u64 {
        self.edits
    }

    /// The trees' cores and sources.
    pub fn targets(&self) -> impl Iterator<Item = A> {
        self.index.targets()
    }

    /// Whether any tree has its parent on this link, or is joining there.
    pub fn has_parent_on(&self, id: IfId) -> bool {
        !self.links[id].upstream.parents.is_empty() || self.index.is_joining_via(id)
    }

    pub fn timers(&self) -> usize {
        self.trees.len() + self.quits.len()
    }

    /// The trees that are `wanted`, as a list that outlives the borrow.
    fn keys(&self, wanted: impl Fn(&Tree<A>) -> bool) -> Vec<TreeKey<A>> {
        self.searched.update(|count| count + self.trees.len() as u64);
        self.trees.iter().filter(|(_, tree)| wanted(tree)).map(|(key, _)| *key).collect()
    }
}
