//! Read-only views of the trees, for `cbtd show`, `explain` and the router's other parts.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use derive_where::derive_where;
use smallvec::SmallVec;

use super::{Forest, State, Tree};
use crate::forward::Table;
use crate::protocol::link::Hop;
use crate::types::{Channel, Family, IfId, TreeKey};

/// The state of a tree on this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress<A: Family = Ipv4Addr> {
    /// This router has no reason to be on the tree. It only knows of others' joins or holders.
    Idle,
    /// It is wanted, but the group has no core.
    NoCore,
    /// It is wanted, but no CBT interface leads to the core or source.
    NoRoute,
    /// A join is under way. It is `overdue` once JOIN_TIMEOUT has passed.
    Joining { hop: Hop<A>, overdue: bool },
    /// This router is a child of `parent`, which on a LAN need not be the next hop.
    OnTree { hop: Hop<A>, parent: A },
    /// This router is the core, or the first hop of a source on this link.
    Root(Option<IfId>),
}

/// This router's part in one tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeView<A: Family = Ipv4Addr> {
    /// Which tree.
    pub key: TreeKey<A>,
    /// The core, or the channel's source.
    pub target: Option<A>,
    /// Its state on this router.
    pub progress: Progress<A>,
    /// The links that it is sent to, other than the parent link.
    pub children: SmallVec<[IfId; 4]>,
}

/// The other routers that take part in one tree, as far as this router knows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct TreePeers<A: Family> {
    /// This router's child routers.
    pub children: Vec<Hop<A>>,
    /// The routers whose join waits here, each with the core that it named.
    pub waiting: Vec<(Hop<A>, A)>,
    /// The routers that hold a link in this router's place.
    pub holders: Vec<Hop<A>>,
}

impl<A: Family> Forest<A> {
    pub fn len(&self) -> usize {
        self.trees.len()
    }

    pub fn searched(&self) -> u64 {
        self.searched.get()
    }

    pub fn channels(&self) -> &BTreeSet<(IfId, Channel<A>)> {
        &self.channels
    }

    pub fn has_channels_on(&self, id: IfId) -> bool {
        self.channels.range((id, Channel::FIRST)..).next().is_some_and(|(link, _)| *link == id)
    }

    /// In how many trees a neighbour is the parent.
    pub fn trees_with_parent(&self, parent: Hop<A>) -> usize {
        self.links[parent.interface].upstream.parents.get(&parent.address).copied().unwrap_or(0)
    }

    /// The links of a tree on which there are routers, if data flows on it.
    pub fn router_links(&self, key: TreeKey<A>) -> Option<Vec<IfId>> {
        let tree = self.trees.get(&key).filter(|tree| tree.state.is_attached())?;
        let children = tree.children.iter().map(|child| child.interface);
        Some(children.chain(tree.state.upstream()).collect())
    }

    pub fn views(&self, table: &Table<A>) -> impl Iterator<Item = TreeView<A>> {
        self.trees.iter().map(|(key, tree)| view(table, *key, tree))
    }

    pub fn view(&self, table: &Table<A>, key: TreeKey<A>) -> Option<TreeView<A>> {
        self.trees.get(&key).map(|tree| view(table, key, tree))
    }

    pub fn peers(&self, key: TreeKey<A>) -> TreePeers<A> {
        let Some(tree) = self.trees.get(&key) else { return TreePeers::default() };
        let hop = |interface, address| Hop { interface, address };
        let children = tree.children.iter().flat_map(|child| {
            child.routers.iter().map(move |router| hop(child.interface, *router))
        });
        let waiting =
            tree.requests.iter().map(|join| (hop(join.interface, join.router), join.target));
        let holders = tree.rivals.iter().map(|rival| hop(rival.interface, rival.holder));
        TreePeers {
            children: children.collect(),
            waiting: waiting.collect(),
            holders: holders.collect(),
        }
    }
}

fn view<A: Family>(table: &Table<A>, key: TreeKey<A>, tree: &Tree<A>) -> TreeView<A> {
    let progress = match tree.state {
        State::Idle => Progress::Idle,
        State::Stuck if tree.target.is_none() => Progress::NoCore,
        State::Stuck => Progress::NoRoute,
        State::Joining(join) => Progress::Joining { hop: join.hop, overdue: join.is_overdue },
        State::OnTree(on) => Progress::OnTree { hop: on.hop, parent: on.parent },
        State::Root(source_link) => Progress::Root(source_link),
    };
    let entry = table.tree(key).filter(|_| tree.state.is_attached());
    let branches = entry.iter().flat_map(|entry| &entry.branches).map(|branch| branch.interface);
    let children = branches.filter(|id| tree.state.upstream() != Some(*id)).collect();
    TreeView { key, target: tree.target, progress, children }
}
