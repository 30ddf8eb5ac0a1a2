//! Keeps to one *holder*, the router that forwards a tree onto a link. Any other is a *rival*.
//!
//! Acks and echo replies are heard by a whole link, and say who holds it. Between two holders the
//! one that holds the core's wildcard wins, and else the lower address. The DR remembers the holder,
//! because it must neither serve that link's members nor encapsulate for its senders.

use std::time::Duration;

use super::{Request, Rival, State, TreeEvent, Trees};
use crate::forward::{DropReason, DropSample};
use crate::protocol::env::Timer;
use crate::protocol::link::{Hop, Origin};
use crate::types::{Channel, Core, Family, IfId, Time, TreeKey};
use crate::wire::cbt::{Message, all_routers};

impl<A: Family> Trees<'_, A> {
    /// The wildcard tree that carries a group's data too.
    pub(super) fn wildcard_of(&self, key: TreeKey<A>, target: Option<A>) -> Option<TreeKey<A>> {
        let TreeKey::Group(group) = key else { return None };
        target.map(Core).or_else(|| self.table.core_of(group)).map(TreeKey::Wildcard)
    }

    pub(super) fn holds_wildcard(&self, key: TreeKey<A>, target: Option<A>, id: IfId) -> bool {
        let wildcard = self.wildcard_of(key, target).and_then(|key| self.forest.trees.get(&key));
        wildcard.is_some_and(|tree| tree.child(id).is_some()) && self.cx.links[id].carries(key)
    }

    /// The other router that holds a link for the wildcard of a group's core.
    pub(super) fn wildcard_rival(&self, key: TreeKey<A>, target: Option<A>, id: IfId) -> Option<A> {
        let wildcard = self.forest.trees.get(&self.wildcard_of(key, target)?)?;
        wildcard.state.on_tree_via(id).map(|on_tree| on_tree.parent).or(wildcard.rival(id))
    }

    /// Takes another router's word that it holds a link for these trees. It is our parent in none.
    pub(super) fn overhear_holder(&mut self, from: Origin<A>, keys: &[TreeKey<A>]) {
        let (id, own) = (from.link, self.cx.links[from.link].address);
        let mut asserted = None;
        for &key in keys {
            let until =
                self.rival_until(key, from.hop(), self.cx.links[id].timers.group_expire_time);
            let tree = self.forest.trees.get(&key);
            let target = tree.and_then(|tree| tree.target);
            let holds = tree.is_some_and(|tree| tree.child(id).is_some());
            let is_on_link = |request: &Request<A>| request.interface == id;
            let is_asked = tree.is_some_and(|tree| tree.requests.iter().any(is_on_link));
            let remembers = self.cx.links[id].election.is_contending() || key.group().is_none();
            if self.holds_wildcard(key, target, id) {
                let wildcard = self.wildcard_of(key, target);
                if let Some(wildcard) = wildcard.filter(|_| asserted != wildcard) {
                    self.assert_hold(id, wildcard);
                }
                asserted = wildcard;
            } else if holds && own < from.router {
                self.assert_hold(id, key);
            } else if holds || is_asked || (remembers && !self.refresh_rival(from, key, until)) {
                self.edit(key, "another router holds the link", |trees, tree| {
                    if holds {
                        trees.drop_child(key, tree, id);
                    }
                    tree.requests.retain(|request| request.interface != id);
                    tree.rivals.retain(|rival| rival.interface != id);
                    let rival = Rival { interface: id, holder: from.router, until };
                    tree.rivals.reserve_exact(remembers.into());
                    tree.rivals.extend(remembers.then_some(rival));
                });
            }
        }
    }

    /// A rival expires after `span`, or never where digests would show that it is gone.
    pub(super) fn rival_until(&self, key: TreeKey<A>, holder: Hop<A>, span: Duration) -> Time {
        let link = &self.cx.links[holder.interface];
        let is_watched = link.neighbors.is_adjacent(holder.address) && link.remembers_holder(key);
        if is_watched { Time::NEVER } else { self.cx.now + span }
    }

    /// Forgets the rivals that only a DR must remember, if this router is no longer the link's DR.
    pub fn forget_rivals(&mut self, id: IfId) {
        if !self.cx.links[id].is_dr() && self.forest.index.refers_to(id) {
            for key in self.forest.keys(|tree| tree.rival(id).is_some()) {
                self.edit(key, "the link's DR changed", |_, _| {});
            }
        }
    }

    fn refresh_rival(&mut self, from: Origin<A>, key: TreeKey<A>, until: Time) -> bool {
        let rivals = self.forest.trees.get_mut(&key).into_iter().flat_map(|tree| &mut tree.rivals);
        let mut same = rivals.filter(|old| (old.interface, old.holder) == (from.link, from.router));
        same.next().map(|rival| rival.until = until).is_some()
    }

    /// Forgets a link's holder unless it is heard from within `span`.
    pub(super) fn expire_rival_within(&mut self, id: IfId, key: TreeKey<A>, span: Duration) {
        let Some(tree) = self.forest.trees.get_mut(&key) else { return };
        if let Some(rival) = tree.rivals.iter_mut().find(|rival| rival.interface == id)
            && rival.until < Time::NEVER
        {
            rival.until = rival.until.min(self.cx.now + span);
            self.cx.timer_queue.schedule(Timer::Tree(key), rival.until, &mut tree.scheduled_at);
        }
    }

    fn assert_hold(&mut self, id: IfId, key: TreeKey<A>) {
        let originator = self.cx.links[id].address;
        self.cx.queue(id, all_routers(), Message::Ack { tree: key, originator });
    }

    /// Acts on a drop sample that shows a loop or unwanted data, which timers would find late.
    pub fn take_drop_sample(&mut self, sample: DropSample<A>) {
        let DropSample { source, group, .. } = sample;
        let Some(id) = sample.interface.filter(|id| self.cx.links.get(*id).is_some()) else {
            return;
        };
        let key = match self.table.is_ssm(group) {
            true => TreeKey::Channel(Channel { source, group }),
            false => TreeKey::Group(group),
        };
        match sample.reason {
            DropReason::Looped => self.break_loop(key),
            DropReason::OffTree => self.quit_unwanted_data(id, key),
            _ => {}
        }
    }

    /// A loop needs a link with two holders or two DRs, or a cycle of parents. This checks each.
    fn break_loop(&mut self, key: TreeKey<A>) {
        let target = self.forest.trees.get(&key).and_then(|tree| tree.target);
        for key in [Some(key), self.wildcard_of(key, target)].into_iter().flatten() {
            let (Some(tree), Some(entry)) = (self.forest.trees.get(&key), self.table.tree(key))
            else {
                continue;
            };
            let links = entry.branches.iter().map(|branch| branch.interface);
            let links: Vec<_> = links.map(|id| (id, tree.child(id).is_some())).collect();
            if let State::OnTree(on_tree) = tree.state {
                self.rejoin(key, tree.target, on_tree.hop.interface, on_tree.parent);
            }
            for (id, is_held) in links {
                if is_held {
                    self.assert_hold(id, key);
                }
                self.events.push(TreeEvent::Loop(id));
            }
        }
    }

    /// Repeats a quit while data keeps coming (March 1997 draft). On a LAN, or long after we have
    /// left, the data is likely for other routers or for hosts. There the echoes prune the branch.
    fn quit_unwanted_data(&mut self, id: IfId, key: TreeKey<A>) {
        let tree = self.forest.trees.get(&key);
        let is_used = tree.is_some_and(|tree| tree.state.upstream() == Some(id))
            || key.group().is_some_and(|group| self.demand.members.get(id, group).is_some());
        let (now, link) = (self.cx.now, &self.cx.links[id]);
        let upstream = &mut self.forest.links[id].upstream;
        let only = link.neighbors.iter().next().filter(|_| link.neighbors.len() == 1);
        if let Some(neighbor) = only.map(|(address, _)| address)
            && !is_used
            && upstream.left_at.is_some_and(|at| now - at < link.timers.group_expire_time)
            && upstream.data_quit_at <= now
        {
            upstream.data_quit_at = now + link.timers.holdtime;
            self.quit_to(id, key, neighbor);
        }
    }
}
