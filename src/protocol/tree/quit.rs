//! QUIT_NOTIFICATION and FLUSH_TREE (RFC 2189 §4.4, §4.7).

use super::{Rival, State, Tree, TreeEvent, Trees};
use crate::protocol::env::{Event, EventKind, Timer};
use crate::protocol::link::{Hop, Origin};
use crate::types::{Family, IfId, Time, TreeKey};
use crate::wire::cbt::{Message, all_routers};

/// A quit that is still to be repeated. A join for the same tree and link cancels it.
pub(super) struct Repeat<A: Family> {
    pub parent: A,
    left: u8,
    pub scheduled_at: Time,
}

impl<A: Family> Tree<A> {
    /// Returns whether the router was a child. The last one starts the cache-deletion timer.
    pub(super) fn forget_child_router(&mut self, id: IfId, router: A, prune_at: Time) -> bool {
        let Some(child) = self.child_mut(id) else { return false };
        let before = child.routers.len();
        child.routers.retain(|other| *other != router);
        if child.routers.is_empty() {
            child.prune_at = child.prune_at.min(prune_at);
        }
        child.routers.len() < before
    }
}

impl<A: Family> Trees<'_, A> {
    /// Quits upstream and flushes downstream.
    pub(super) fn leave(&mut self, key: TreeKey<A>, tree: &mut Tree<A>, cause: &'static str) {
        self.end_overlap(key, tree);
        let parent = match tree.state {
            State::Joining(joining) => joining.hop,
            State::OnTree(on_tree) => Hop { address: on_tree.parent, ..on_tree.hop },
            _ => return self.detach(key, tree, cause),
        };
        if matches!(tree.state, State::OnTree(_)) {
            self.leave_link_to(key, tree, parent);
        }
        self.detach(key, tree, cause);
        self.start_quitting(key, parent);
    }

    /// Until its flush says otherwise, a parent that we leave still carries the link's data.
    pub(super) fn leave_link_to(&self, key: TreeKey<A>, tree: &mut Tree<A>, parent: Hop<A>) {
        let link = &self.cx.links[parent.interface];
        let is_lost =
            link.neighbors.get(parent.address).is_some_and(|neighbor| !neighbor.is_alive());
        if link.is_dr() && link.carries(key) && !is_lost {
            let until =
                self.rival_until(key, parent, link.timers.cache_del_timer + link.timers.holdtime);
            tree.rivals.retain(|rival| rival.interface != link.id);
            tree.rivals.push(Rival { interface: link.id, holder: parent.address, until });
        }
    }

    pub(super) fn start_quitting(
        &mut self,
        key: TreeKey<A>,
        Hop { interface: id, address: parent }: Hop<A>,
    ) {
        self.forest.links[id].upstream.left_at = Some(self.cx.now);
        let is_watched = self.cx.links[id].all_send_pulses();
        if !is_watched && self.forest.quits.len() < self.cx.config.limits.groups {
            let repeat =
                Repeat { parent, left: self.cx.config.timers.max_rtx, scheduled_at: Time::NEVER };
            self.forest.quits.insert((id, key), repeat);
            self.repeat_quit(id, key);
        } else {
            self.send_quit(id, key, parent);
        }
    }

    /// Flushes downstream, and sends nothing upstream.
    fn detach(&mut self, key: TreeKey<A>, tree: &mut Tree<A>, cause: &'static str) {
        while let Some(child) = tree.children.last() {
            self.drop_child(key, tree, child.interface);
        }
        let uplink = tree.state.upstream();
        let address = match std::mem::replace(&mut tree.state, State::Idle) {
            State::Idle | State::Stuck => return,
            State::Joining(joining) => Some(joining.hop.address),
            State::OnTree(on_tree) => {
                self.remove_parent(on_tree);
                Some(on_tree.parent)
            }
            State::Root(source_link) => {
                self.root_changed(key, tree.target, source_link, false);
                None
            }
        };
        if let TreeKey::Channel(channel) = key
            && let Some(member) = self.demand.flows.parent_for(key)
            && uplink.and_then(|id| self.cx.links.get(id)?.spec.settings.peer()) == Some(member)
        {
            self.events.push(TreeEvent::Unplaced(channel));
        }
        self.cx.log(Event { address, ..Event::new(EventKind::Left, cause).of(key) });
    }

    /// The flush reaches children that we did not know of, and frees the link for its DR.
    pub(super) fn drop_child(&mut self, key: TreeKey<A>, tree: &mut Tree<A>, id: IfId) {
        tree.children.retain(|child| child.interface != id);
        self.forest.links[id].downstream.trees -= 1;
        self.cx.outbox.queue_flush(&mut self.cx.env, &self.cx.links[id], key);
    }

    pub fn repeat_quit(&mut self, id: IfId, key: TreeKey<A>) {
        let Some(mut repeat) = self.forest.quits.remove(&(id, key)) else { return };
        self.send_quit(id, key, repeat.parent);
        (repeat.left, repeat.scheduled_at) = (repeat.left - 1, Time::NEVER);
        if repeat.left > 0 {
            let at = self.cx.now + self.cx.links[id].timers.holdtime;
            self.cx.timer_queue.schedule(Timer::Quit(id, key), at, &mut repeat.scheduled_at);
            self.forest.quits.insert((id, key), repeat);
        } else if self.forest.quits.is_empty() {
            self.forest.quits.shrink_to(64);
        }
    }

    fn send_quit(&mut self, id: IfId, key: TreeKey<A>, parent: A) {
        self.quit_to(id, key, if self.cx.links[id].is_dr() { parent } else { all_routers() });
    }

    pub(super) fn quit_to(&mut self, id: IfId, key: TreeKey<A>, destination: A) {
        let child = self.cx.links[id].address;
        self.cx.queue(id, destination, Message::Quit { tree: key, child });
    }

    /// When a link is pruned whose last known child router leaves now.
    pub(super) fn prune_time(&self, id: IfId) -> Time {
        let link = &self.cx.links[id];
        match (link.all_send_pulses(), link.neighbors.len()) {
            (false, _) => self.cx.now + link.timers.cache_del_timer,
            (true, 0 | 1) => self.cx.now,
            // A sibling may have taken that child's ack for its own, which its digest will show.
            (true, _) => self.cx.now + link.retry_interval() * 4,
        }
    }

    pub fn receive_quit(&mut self, from: Origin<A>, key: TreeKey<A>, child: A) {
        let (id, timers) = (from.link, self.cx.links[from.link].timers);
        // Where all compare digests, a parent knows each child, so no quit needs overriding.
        let all_send_pulses = self.cx.links[id].all_send_pulses();
        let Some(tree) = self.forest.trees.get(&key) else { return };
        if let Some(on_tree) = tree.state.on_tree_via(id) {
            if from.multicast && !all_send_pulses || from.router == on_tree.parent {
                let at = self.cx.within(timers.holdtime);
                self.edit(key, "a sibling quit", |_, tree| {
                    if let State::OnTree(on_tree) = &mut tree.state {
                        on_tree.rejoin_at = on_tree.rejoin_at.min(at);
                    }
                });
            }
            return;
        }
        self.expire_rival_within(id, key, timers.cache_del_timer + timers.holdtime);
        self.edit(key, "a router quit", |trees, tree| {
            tree.requests.retain(|old| (old.interface, old.router) != (id, from.router));
            let prune_at = trees.prune_time(id);
            let was_child = tree.forget_child_router(id, from.router, prune_at);
            if was_child && !from.multicast && !all_send_pulses {
                if trees.cx.links[id].neighbors.len() > 1 {
                    // The siblings did not hear the quit. Those that need the link will join again.
                    trees.cx.queue(id, all_routers(), Message::Quit { tree: key, child });
                } else {
                    trees.drop_child(key, tree, id);
                }
            }
        });
    }

    pub fn receive_flush(&mut self, from: Origin<A>, keys: &[TreeKey<A>]) {
        let cause = "the link's holder flushed it";
        for &key in keys {
            if !self.forest.trees.get(&key).is_some_and(|tree| is_affected_by_flush(tree, from)) {
                continue;
            }
            self.edit(key, cause, |trees, tree| {
                tree.rivals.retain(|old| (old.interface, old.holder) != (from.link, from.router));
                if tree.state.on_tree_via(from.link).is_some() {
                    trees.is_flushing = !tree.children.is_empty();
                    trees.count_failure(from.link, from.router);
                    trees.detach(key, tree, "the parent flushed the tree");
                } else if tree.state.is_joining_via(from.link) {
                    // The flush may have removed our waiting join too.
                    trees.retry_join(tree);
                }
            });
            self.is_flushing = false;
        }
    }

    pub fn receive_flush_all(&mut self, from: Origin<A>) {
        let is_parent_or_holder =
            self.forest.links[from.link].upstream.parents.contains_key(&from.router)
                || self.forest.index.is_rival(from.hop());
        let keys = match is_parent_or_holder {
            true => self.forest.keys(|tree| is_affected_by_flush(tree, from)),
            false => self.forest.index.joining_via(from.link),
        };
        self.receive_flush(from, &keys);
    }
}

/// Whether the sender is the tree's parent or a holder, or a join waits on its link.
fn is_affected_by_flush<A: Family>(tree: &Tree<A>, from: Origin<A>) -> bool {
    match tree.state.on_tree_via(from.link) {
        Some(on_tree) => on_tree.parent == from.router,
        None => tree.state.is_joining_via(from.link) || tree.rival(from.link) == Some(from.router),
    }
}
