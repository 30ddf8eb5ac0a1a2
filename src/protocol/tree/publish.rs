//! Writes a tree's entry in the forwarding table, and reports when this router becomes its root.

use std::sync::Arc;

use smallvec::SmallVec;

use super::reconcile::Served;
use super::{State, Tree, TreeEvent, Trees};
use crate::forward::{Branch, Change, Entry, SourceFilter};
use crate::protocol::env::{Event, EventKind};
use crate::types::{Core, Family, IfId, TreeKey};

impl<A: Family> Trees<'_, A> {
    /// Returns whether the entry changed.
    pub(super) fn publish(
        &mut self,
        key: TreeKey<A>,
        tree: &Tree<A>,
        served: Served<A>,
        cause: &'static str,
    ) -> bool {
        let entry = self.entry_for(key, tree, served);
        let old = self.table.tree(key);
        if old == entry.as_ref() {
            return false;
        }
        // Joining and leaving have their own log lines.
        let mut changes = SmallVec::<[_; 4]>::new();
        if tree.state.is_attached() {
            let [old, new] =
                [old, entry.as_ref()].map(|entry| entry.map_or(&[][..], |entry| &entry.branches));
            changes.extend(missing(new, old).map(|id| (EventKind::BranchAdded, id)));
            changes.extend(missing(old, new).map(|id| (EventKind::BranchRemoved, id)));
        }
        for (kind, id) in changes.into_iter().filter(|(_, id)| tree.state.upstream() != Some(*id)) {
            self.cx.log(Event::new(kind, cause).of(key).on(id));
        }
        let entry = entry.map(|entry| self.intern(entry));
        self.table.apply(Change::Tree(key, entry));
        true
    }

    fn entry_for(&self, key: TreeKey<A>, tree: &Tree<A>, served: Served<A>) -> Option<Entry<A>> {
        let is_channel = matches!(key, TreeKey::Channel(_));
        let former = tree.former.as_ref().map(|former| former.parent.interface);
        // No data is to wait for a silent parent.
        let upstream = former
            .filter(|id| !is_channel || !self.cx.routes.mesh.is_silent(*id))
            .or(tree.state.upstream());
        let mut branches = Served::new();
        if tree.state.is_attached() || former.is_some() {
            let children = tree.children.iter().map(|child| child.interface);
            let routers = children.filter(|id| Some(*id) != upstream);
            let parent = upstream.filter(|_| !is_channel);
            let unfiltered = routers.chain(parent).chain(self.demand.border.outside_branches(key));
            let branch = |interface| Branch { interface, filter: SourceFilter::Any };
            branches.extend(unfiltered.map(branch));
            let is_ours = |id| {
                ![upstream, tree.state.upstream()].contains(&Some(id)) && tree.rival(id).is_none()
            };
            branches.extend(served.into_iter().filter(|branch| is_ours(branch.interface)));
        }
        let rivals = tree.rivals.iter().filter(|_| !is_channel);
        let mut held_by_others: Vec<IfId> = rivals.map(|rival| rival.interface).collect();
        if branches.is_empty() && held_by_others.is_empty() {
            return None;
        }
        let mut root = matches!(tree.state, State::Root(_));
        // A wildcard tree is part of the tree of each of its core's groups.
        let wildcard = self.wildcard_of(key, tree.target).and_then(|key| self.table.tree(key));
        if let Some(wildcard) = wildcard {
            let is_trusted = |branch: &&Branch<A>| {
                self.cx.links.get(branch.interface).is_none_or(|link| !link.distrusts(key))
            };
            branches.extend(wildcard.branches.iter().filter(is_trusted).cloned());
            held_by_others.extend(&wildcard.served_by_others);
            root |= wildcard.root;
        }
        // Routers take every source, whatever the hosts beside them want.
        branches.sort_by_key(|branch| (branch.interface, branch.filter != SourceFilter::Any));
        branches.dedup_by_key(|branch| branch.interface);
        held_by_others.sort_unstable();
        held_by_others.dedup();
        Some(Entry {
            branches: branches.into_boxed_slice(),
            root,
            served_by_others: held_by_others.into(),
            upstream: upstream.filter(|_| is_channel),
        })
    }

    /// Reports that this router has become the root of a tree, or has ceased to be.
    pub(super) fn root_changed(
        &mut self,
        key: TreeKey<A>,
        target: Option<A>,
        source_link: Option<IfId>,
        is_root: bool,
    ) {
        match (key, target.map(Core), source_link) {
            (TreeKey::Group(group), Some(core), _) => {
                let stays = self.cx.is_local(core.0)
                    && self.table.core_of(group).is_none_or(|mapped| mapped == core);
                let has_moved = !is_root && !stays;
                self.events.push(TreeEvent::Group { group, core, is_root, has_moved });
            }
            (TreeKey::Channel(channel), _, Some(link)) => {
                let is_first = !self.forest.has_channels_on(link);
                match is_root {
                    true => self.forest.channels.insert((link, channel)),
                    false => self.forest.channels.remove(&(link, channel)),
                };
                self.events.push(TreeEvent::Channel { channel, link, is_root, is_first });
            }
            _ => {}
        }
    }

    fn intern(&mut self, entry: Entry<A>) -> Arc<Entry<A>> {
        let forest = &mut self.forest;
        if let Some(shared) = forest.entries.get(&entry) {
            return Arc::clone(shared);
        }
        if forest.entries.len() > forest.entries_kept * 2 + 16 {
            forest.entries.retain(|entry| Arc::strong_count(entry) > 1);
            forest.entries_kept = forest.entries.len();
        }
        let shared = Arc::new(entry);
        forest.entries.insert(Arc::clone(&shared));
        shared
    }
}

/// The interfaces that are in `branches` and not in `others`, which is sorted.
fn missing<A: Family>(branches: &[Branch<A>], others: &[Branch<A>]) -> impl Iterator<Item = IfId> {
    let interfaces = branches.iter().map(|branch| branch.interface);
    interfaces.filter(|id| others.binary_search_by_key(id, |branch| branch.interface).is_err())
}
