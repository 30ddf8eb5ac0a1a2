//! Moves a branch without loss: the old parent serves until the new one has acknowledged.
//!
//! As a rule, only a router without child routers does so. It cannot be its own ancestor, and it
//! never passes data between the two parents. A mesh numbers the data of channels and source trees,
//! so there any router may, and the old parent serves until what is on its way has arrived. One
//! that is silent is kept until it is heard again, or its link ends.

use std::time::Duration;

use super::state::Former;
use super::{RootLocation, State, Tree, Trees};
use crate::protocol::link::Hop;
use crate::types::{Family, IfId, TreeKey};
use crate::wire::mesh::PeerId;

/// How long numbered data still comes from the old parent, after the new one's ack.
const LINGER: Duration = Duration::from_millis(300);

impl<A: Family> Trees<'_, A> {
    /// Numbered data goes round a silent link through a relay, unless that is our child.
    pub(super) fn avoid_silence(
        &self,
        key: TreeKey<A>,
        tree: &Tree<A>,
        wanted: RootLocation<A>,
    ) -> RootLocation<A> {
        let (TreeKey::Channel(channel), RootLocation::Via(hop)) = (key, wanted) else {
            return wanted;
        };
        let mesh = &self.cx.routes.mesh;
        let relay = mesh.is_silent(hop.interface).then(|| mesh.relay_for(channel.source)).flatten();
        let detour = relay.and_then(|relay| self.peer_towards(key, relay.address()));
        detour.filter(|hop| tree.child(hop.interface).is_none()).map_or(wanted, RootLocation::Via)
    }

    /// Reconciles the numbered trees that come over the link with a peer, or have their root there.
    pub fn follow_silence(&mut self, (peer, link): (PeerId, IfId), cause: &'static str) {
        let mesh = &self.cx.routes.mesh;
        let is_affected = |tree: &Tree<A>| {
            tree.state.upstream() == Some(link)
                || tree.former.as_ref().is_some_and(|former| former.parent.interface == link)
                || tree.target.and_then(|root| mesh.lookup(root)).is_some_and(|(_, id)| id == peer)
        };
        for key in self.forest.keys(is_affected) {
            if matches!(key, TreeKey::Channel(_)) {
                self.reconcile(key, cause);
            }
        }
    }

    /// A move waits until the one before has ended, unless the parent's link is gone or the move
    /// leads back. A placement with a member that has since become our child is not followed.
    pub(super) fn defer_move(
        &self,
        key: TreeKey<A>,
        tree: &Tree<A>,
        wanted: RootLocation<A>,
    ) -> RootLocation<A> {
        let must_wait = |new: Hop<A>| {
            tree.former.as_ref().is_some_and(|former| former.parent != new)
                || tree.child(new.interface).is_some()
                    && self.demand.flows.parent_for(key).is_some()
        };
        match (tree.state, wanted) {
            (State::OnTree(on_tree), RootLocation::Via(new))
                if must_wait(new) && self.cx.links[on_tree.hop.interface].carries(key) =>
            {
                RootLocation::Via(on_tree.hop)
            }
            _ => wanted,
        }
    }

    /// [`start_overlap`](Self::start_overlap) for numbered data.
    fn move_between_peers(&mut self, key: TreeKey<A>, tree: &mut Tree<A>) -> bool {
        match (tree.state, &tree.former) {
            // After `defer_move`, any former parent is the new one.
            (State::OnTree(on_tree), _) if self.cx.links[on_tree.hop.interface].carries(key) => {
                let until =
                    self.cx.now + self.cx.links[on_tree.hop.interface].timers.pulse_holdtime();
                self.remove_parent(on_tree);
                tree.former = Some(Former { parent: on_tree.hop, until, is_numbered: true }.into());
            }
            (State::Joining(joining), Some(former)) if former.parent == joining.hop => {}
            (State::Joining(joining), Some(_)) => self.start_quitting(key, joining.hop),
            _ => return false,
        }
        tree.state = State::Idle;
        true
    }

    /// The new parent has acknowledged.
    pub(super) fn finish_move(&mut self, key: TreeKey<A>, tree: &mut Tree<A>, new: Hop<A>) {
        tree.former.take_if(|former| former.is_numbered && former.parent == new);
        if let Some(former) = tree.former.as_mut().filter(|former| former.is_numbered) {
            former.until = self.cx.now + LINGER;
            if !tree.children.is_empty() {
                self.rejoin(key, tree.target, new.interface, new.address);
            }
        }
    }

    /// Sends a join up the tree, which comes back to us if the parents form a cycle.
    pub fn audit(&mut self, key: TreeKey<A>) {
        if let Some(&Tree { state: State::OnTree(on_tree), target, .. }) =
            self.forest.trees.get(&key)
        {
            self.rejoin(key, target, on_tree.hop.interface, on_tree.parent);
        }
    }

    /// Keeps the parent only as a source of data, if that is safe. Returns whether it is.
    pub(super) fn start_overlap(
        &mut self,
        key: TreeKey<A>,
        tree: &mut Tree<A>,
        root_location: RootLocation<A>,
    ) -> bool {
        if let (TreeKey::Channel(_), RootLocation::Via(old), RootLocation::Via(new)) =
            (key, tree.state.root_location(), root_location)
            && [old, new].iter().all(|hop| self.cx.links[hop.interface].spec.settings.is_of_mesh())
        {
            return tree.child(new.interface).is_none() && self.move_between_peers(key, tree);
        }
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
            (tree.state, tree.former) =
                (State::Idle, Some(Former { parent, until, is_numbered: false }.into()));
        }
        is_safe
    }

    /// Ends an overlap that has done its work, or cannot go on.
    pub(super) fn review_overlap(&mut self, key: TreeKey<A>, tree: &mut Tree<A>) {
        let is_silent = |former: &&mut Box<Former<A>>| {
            former.is_numbered && self.cx.routes.mesh.is_silent(former.parent.interface)
        };
        if let Some(former) = tree.former.as_mut().filter(is_silent) {
            former.until = former.until.max(self.cx.now + LINGER);
        }
        let is_over = |former: &Former<A>| {
            let lingers = former.is_numbered && matches!(tree.state, State::OnTree(_));
            !(lingers || matches!(tree.state, State::Joining(_)))
                || former.until <= self.cx.now
                || !self.cx.links[former.parent.interface].carries(key)
        };
        if tree.former.as_deref().is_some_and(is_over) {
            self.end_overlap(key, tree);
            if !tree.state.is_attached() && !tree.children.is_empty() {
                self.leave(key, tree, "the new parent does not answer");
            }
        }
    }

    pub(super) fn end_overlap(&mut self, key: TreeKey<A>, tree: &mut Tree<A>) {
        if let Some(former) = tree.former.take() {
            self.leave_link_to(key, tree, former.parent);
            self.start_quitting(key, former.parent);
        }
    }
}
