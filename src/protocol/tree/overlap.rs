//! Moves a branch without loss: the old parent serves until the new one has acknowledged.
//!
//! Only a router without child routers does so. It cannot be its own ancestor, and it never passes
//! data between the two parents.

use super::state::Former;
use super::{RootLocation, State, Tree, Trees};
use crate::protocol::link::Hop;
use crate::types::{Family, TreeKey};

impl<A: Family> Trees<'_, A> {
    /// Keeps the parent only as a source of data, if that is safe. Returns whether it is.
    pub(super) fn start_overlap(
        &mut self,
        key: TreeKey<A>,
        tree: &mut Tree<A>,
        root_location: RootLocation<A>,
    ) -> bool {
        let (State::OnTree(on_tree), RootLocation::Via(new), Some(group)) =
            (tree.state, root_location, key.group())
        else {
            return false;
        };
        let old = &self.cx.links[on_tree.hop.interface];
        let has_members = |id| self.demand.members.get(id, group).is_some();
        let wildcard = self.wildcard_of(key, tree.target);
        let holdtime = old.timers.pulse_holdtime();
        let is_safe = !holdtime.is_zero()
            && tree.children.is_empty()
            && old.id != new.interface
            && old.carries(key)
            && old.neighbors.is_alive(on_tree.parent)
            && ![old.id, new.interface].into_iter().any(has_members)
            && !self.demand.is_own(key)
            && wildcard.is_none_or(|key| !self.forest.trees.contains_key(&key));
        if is_safe {
            let parent = Hop { interface: old.id, address: on_tree.parent };
            let until = self.cx.now + holdtime;
            self.remove_parent(on_tree);
            (tree.state, tree.former) = (State::Idle, Some(Former { parent, until }.into()));
        }
        is_safe
    }

    /// Ends an overlap that has done its work, or cannot go on.
    pub(super) fn review_overlap(&mut self, key: TreeKey<A>, tree: &mut Tree<A>) {
        let is_over = |former: &Former<A>| {
            !matches!(tree.state, State::Joining(_))
                || former.until <= self.cx.now
                || !self.cx.links[former.parent.interface].carries(key)
        };
        if tree.former.as_deref().is_some_and(is_over) {
            self.end_overlap(key, tree);
        }
    }

    pub(super) fn end_overlap(&mut self, key: TreeKey<A>, tree: &mut Tree<A>) {
        if let Some(former) = tree.former.take() {
            self.leave_link_to(key, tree, former.parent);
            self.start_quitting(key, former.parent);
        }
    }
}
