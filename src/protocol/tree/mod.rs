//! The one tree state machine, for groups, channels and wildcards (RFC 2189 §4.2 to §4.7).
//!
//! Handlers only record facts in a [`Tree`]: a request, a child, a lost parent. Then
//! [`Trees::reconcile`] works out what follows from all facts together, so the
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
mod peers;
mod publish;
mod quit;
mod reconcile;
mod rename;
mod state;
mod view;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

pub use view::{Progress, TreePeers, TreeView};

use self::children::Downstream;
use self::parents::Upstream;
use self::peers::Peers;
use self::state::{Child, Joining, OnTree, Request, Rival, State, Tree, Way};
use super::border::Border;
use super::context::Context;
use super::cores::Encapsulation;
use super::env::Timer;
use super::hosts::Memberships;
use super::link::ByLink;
use crate::forward::{Entry, Table};
use crate::types::{Channel, Core, Group, IfId, Time, TreeKey};

/// All trees, and what they share.
#[derive(Default)]
pub(super) struct Forest {
    trees: FxHashMap<TreeKey, Tree>,
    sides: ByLink<Side>,
    /// Quits that are still being repeated.
    quits: FxHashMap<(IfId, TreeKey), quit::Repeat>,
    /// The channels that we root, each after the link that its source lies on or beyond.
    channels: BTreeSet<(IfId, Channel)>,
    census: census::Census,
    /// How many trees have been looked at in searches of all.
    searched: Cell<u64>,
    /// The joins that were lately passed on without state, each with its sender or originator.
    relayed: FxHashSet<(TreeKey, Ipv4Addr)>,
    relayed_until: Time,
    /// Many trees have the same branches, so they share one table entry.
    entries: FxHashSet<Arc<Entry>>,
    entries_kept: usize,
}

/// What all trees share on one link.
#[derive(Default)]
struct Side {
    upstream: Upstream,
    downstream: Downstream,
    peers: Peers,
}

/// Who on this router wants trees.
pub(super) struct Demand<'a> {
    pub members: &'a Memberships,
    pub border: &'a Border,
    pub senders: &'a Encapsulation,
}

/// What has happened to the trees.
pub(super) enum News {
    /// We root a group's tree for this core, or no longer. It `has_moved` if it lives on elsewhere.
    Group { group: Group, core: Core, is_root: bool, has_moved: bool },
    /// We are the first hop of a channel whose source lies that way, or no longer.
    Channel { channel: Channel, link: IfId, is_root: bool, is_first: bool },
    /// We have got onto the wildcard tree of this core.
    Wildcard(Core),
    /// A join on this link goes to no known neighbour.
    Doubt(IfId),
    /// Data has looped over this link.
    Loop(IfId),
}

/// The forest, lent for a change. It writes the trees' entries in the table.
pub(super) struct Trees<'a> {
    forest: &'a mut Forest,
    cx: Context<'a>,
    demand: Demand<'a>,
    table: &'a mut Table,
    news: Vec<News>,
}

impl Trees<'_> {
    pub fn finish(self) -> Vec<News> {
        self.news
    }

    fn book_link(&mut self, id: IfId) {
        self.cx.agenda.book_link(id, self.forest.deadline(id));
    }
}

impl Forest {
    pub fn lend<'a>(
        &'a mut self,
        cx: Context<'a>,
        demand: Demand<'a>,
        table: &'a mut Table,
    ) -> Trees<'a> {
        Trees { forest: self, cx, demand, table, news: Vec::new() }
    }

    pub fn open(&mut self, id: IfId) {
        self.sides.set(id, Some(Side::default()));
    }

    pub fn deadline(&self, id: IfId) -> Time {
        self.sides[id].upstream.deadline().min(self.sides[id].downstream.deadline())
    }

    /// The record of one of the forest's own timers.
    pub fn booking(&self, timer: Timer) -> Option<Time> {
        match timer {
            Timer::Tree(key) => self.trees.get(&key).map(|tree| tree.booked),
            Timer::Quit(id, key) => self.quits.get(&(id, key)).map(|quit| quit.booked),
            _ => None,
        }
    }

    pub fn timers(&self) -> usize {
        self.trees.len() + self.quits.len()
    }

    /// The trees that are `wanted`, as a list that outlives the borrow.
    fn keys(&self, wanted: impl Fn(&Tree) -> bool) -> Vec<TreeKey> {
        self.searched.update(|count| count + self.trees.len() as u64);
        self.trees.iter().filter(|(_, tree)| wanted(tree)).map(|(key, _)| *key).collect()
    }
}
