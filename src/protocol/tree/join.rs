//! JOIN_REQUEST and JOIN_ACK (RFC 2189 §4.2, §4.3).

use std::time::Duration;

use super::{Child, Joining, OnTree, Request, RootLocation, State, Tree, TreeEvent, Trees};
use crate::protocol::env::{Event, EventKind, Refusal};
use crate::protocol::link::{Hop, LinkKind, Origin};
use crate::protocol::share::Share;
use crate::types::{Family, IfId, Time, TreeKey};
use crate::wire::cbt::{Join, Message, all_routers};

const LOOP_DELAY: Duration = Duration::from_millis(2);

impl<A: Family> Trees<'_, A> {
    /// `originator` is `None` if the join is our own.
    pub(super) fn start_join(
        &mut self,
        key: TreeKey<A>,
        tree: &mut Tree<A>,
        hop: Hop<A>,
        originator: Option<A>,
        cause: &'static str,
    ) {
        let event = Event::new(EventKind::Joining, cause).of(key);
        self.cx.log(event.on(hop.interface).at(hop.address));
        self.forest.quits.remove(&(hop.interface, key));
        // Where routes loop, a join with its quit right behind would circulate for ever. So a join
        // that we have just passed on waits a moment, in which the quit catches up. The same goes
        // for an ack with a flush behind it, where each of two routers is the other's next hop.
        let is_passed_on = originator.is_some() || self.is_flushing;
        let may_loop = is_passed_on && tree.target.is_some_and(|to| !self.may_redirect(key, to));
        let (since, sent_at) = (self.cx.now, self.cx.now);
        let retry_at = if may_loop { self.cx.now + LOOP_DELAY } else { self.cx.now };
        let (was_unicast, was_sent, is_overdue) = (true, false, false);
        let joining = Joining { hop, since, sent_at, retry_at, was_unicast, was_sent, is_overdue };
        tree.state = State::Joining(joining);
        self.pursue_join(key, tree, originator);
    }

    /// Sends the join if it is due. Attempts alternate between the whole link and the next hop,
    /// since the DR may be dead, or its own route to the core may lead through us.
    pub(super) fn pursue_join(
        &mut self,
        key: TreeKey<A>,
        tree: &mut Tree<A>,
        originator: Option<A>,
    ) {
        let (State::Joining(mut joining), Some(target)) = (tree.state, tree.target) else { return };
        let (now, hop) = (self.cx.now, joining.hop);
        let link = &self.cx.links[hop.interface];
        let timers = link.timers;
        // A slower child repeats its join too seldom to keep it alive further up.
        let is_slower = |request: &Request<A>| {
            self.cx.links[request.interface].timers.rtx_interval > timers.rtx_interval
        };
        // Between routers with pulses, each hop repeats its own join, with a growing interval.
        let is_watched = link.watches(hop.address);
        let repeats = is_watched || originator.is_none() || tree.requests.iter().any(is_slower);
        let shortest = link.retry_interval();
        let backoff = ((now - joining.since) / 4).clamp(shortest, shortest * 6);
        let interval =
            if is_watched { timers.rtx_interval.min(backoff) } else { timers.rtx_interval };
        if repeats {
            joining.retry_at = joining.retry_at.min(joining.sent_at + interval);
        }
        if joining.retry_at <= now && joining.was_sent && self.cx.outbox.is_congested(link.id) {
            // The last join may not even have left yet.
            (joining.sent_at, joining.retry_at) = (now, now + interval);
        } else if joining.retry_at <= now {
            let own = link.address;
            let holder =
                tree.rival(hop.interface).or(self.wildcard_rival(key, tree.target, hop.interface));
            // Who would act on a multicast join, as far as we know.
            let listener = holder.or(link.election.winner(own).filter(|dr| *dr != own));
            let is_unicast = !joining.was_unicast
                || listener.is_none()
                || matches!(link.kind, LinkKind::Tunnel(_))
                || (link.is_dr() && listener == Some(hop.address));
            let originator = originator.unwrap_or(self.cx.originator(link.id));
            let join = Join { tree: key, target, originator };
            let destination = if is_unicast { hop.address } else { all_routers() };
            self.cx.queue(hop.interface, destination, Message::Join(join));
            joining.retry_at = if !is_unicast && listener != Some(hop.address) {
                now + timers.holdtime / 10
            } else if repeats {
                now + interval
            } else {
                Time::NEVER
            };
            (joining.sent_at, joining.was_unicast, joining.was_sent) = (now, is_unicast, true);
            if now - joining.since >= timers.holdtime / 10
                && self.cx.links[hop.interface].neighbors.get(hop.address).is_none()
            {
                // The next hop may be a neighbour that has another source address.
                self.events.push(TreeEvent::NeedsIntroductions(hop.interface));
            }
            if !joining.is_overdue && now - joining.since >= timers.join_timeout {
                joining.is_overdue = true;
                let event = Event::new(EventKind::JoinUnanswered, "join_timeout has passed");
                self.cx.log(event.of(key).on(hop.interface).at(hop.address));
            }
        }
        tree.state = State::Joining(joining);
    }

    /// Sends the joins that wait on a link again, because a new router may answer them.
    pub fn retry_joins_on(&mut self, id: IfId) {
        for key in self.forest.index.joining_via(id) {
            self.edit(key, "a join was repeated", |trees, tree| trees.retry_join(tree));
        }
    }

    pub(super) fn retry_join(&self, tree: &mut Tree<A>) {
        if let State::Joining(joining) = &mut tree.state {
            (joining.retry_at, joining.was_unicast) = (self.cx.now, true);
        }
    }

    pub fn receive_join(&mut self, from: Origin<A>, join: Join<A>) {
        let (id, key) = (from.link, join.tree);
        if !self.cx.links[id].carries(key) {
            let refusal = match self.cx.links[id].distrusts(key) {
                true => Refusal::RelayUntrusted,
                false => Refusal::Boundary,
            };
            return self.cx.refuse(Some(id), Some(from.router), refusal);
        }
        if !self.has_trees_like(key) || key.fixed_target().is_some_and(|own| own != join.target) {
            return self.cx.refuse(Some(id), Some(from.router), Refusal::SsmMismatch);
        }
        self.overhear_join(from, join);
        let tree = self.forest.trees.get(&key);
        let target = Some(join.target);
        let child = tree.and_then(|tree| tree.child(id));
        let is_repeat = child.is_some_and(|child| child.routers.contains(&from.router));
        let state =
            tree.filter(|tree| tree.target == target).map_or(State::Idle, |tree| tree.state);
        let wildcard_rival = self.wildcard_rival(key, target, id);
        if from.multicast && child.is_none() && !self.holds_wildcard(key, target, id) {
            let is_taken = wildcard_rival.or(tree.and_then(|tree| tree.rival(id))).is_some();
            if is_taken || !self.cx.links[id].is_dr() || state.on_tree_via(id).is_some() {
                return;
            }
        }
        let next_router = match self.locate_root(key, join.target) {
            RootLocation::Via(hop) if hop.interface == id => {
                Some(state.on_tree_via(id).map_or(hop.address, |on_tree| on_tree.parent))
            }
            _ => None,
        };
        let next_router = wildcard_rival.or(next_router);
        if let Some(next_router) = next_router.filter(|router| *router != from.router) {
            // A redirected join keeps its source address, so that the parent learns its child.
            if self.may_redirect(key, from.router) {
                self.cx.queue_from(id, from.router, next_router, Message::Join(join));
            }
            return;
        }
        if let (State::OnTree(on_tree), true, false) = (state, is_repeat, from.multicast) {
            // Our own join coming back shows a cycle. Another router may have the same address, so
            // it counts only just after we have sent one.
            let up = on_tree.hop.interface;
            let is_asking = self.forest.links[up].upstream.audit_until > self.cx.now;
            if is_asking && join.originator == self.cx.originator(up) {
                let cause = "the tree had a cycle";
                return self.edit(key, cause, |trees, tree| trees.leave(key, tree, cause));
            }
            if self.may_redirect(key, join.originator) {
                self.cx.queue(on_tree.hop.interface, on_tree.parent, Message::Join(join));
            }
        }
        self.accept_join(from, join, state.is_attached());
    }

    /// Learns from any join on a link, whichever router is to answer it.
    fn overhear_join(&mut self, from: Origin<A>, join: Join<A>) {
        let (id, key) = (from.link, join.tree);
        if from.multicast && !self.forest.quits.is_empty() {
            self.forest.quits.remove(&(id, key));
        }
        let Some(tree) = self.forest.trees.get_mut(&key) else { return };
        let parent = tree.state.on_tree_via(id).map(|on_tree| on_tree.parent);
        if tree.target != Some(join.target) && tree.child(id).is_some() {
            // The sender may have been our child for the other core, and its quit lost.
            let prune_at = self.prune_time(id);
            self.edit(key, "a child has another core", |_, tree| {
                tree.forget_child_router(id, from.router, prune_at);
            });
        } else if parent.or(tree.rival(id)) == Some(from.router) {
            // A router that joins over a link no longer holds it.
            self.receive_flush(from, &[key]);
        } else if let (State::OnTree(on_tree), Some(_), true) =
            (&mut tree.state, parent, from.multicast)
        {
            on_tree.rejoin_at = Time::NEVER;
        } else {
            self.expire_rival_within(id, key, self.cx.links[id].timers.holdtime);
        }
    }

    fn accept_join(&mut self, from: Origin<A>, join: Join<A>, is_attached: bool) {
        let (id, key, now, timers) =
            (from.link, join.tree, self.cx.now, self.cx.links[from.link].timers);
        let is_same = |old: &Request<A>| (old.interface, old.router) == (id, from.router);
        let is_known =
            self.forest.trees.get(&key).is_some_and(|tree| tree.requests.iter().any(is_same));
        let is_answered = is_attached || self.cx.is_local(join.target);
        let (forest, limits) = (&self.forest, &self.cx.config.limits);
        let waiting = forest.index.requests_on(id);
        if !is_known
            && !is_answered
            && !Share::Router.admits(waiting, forest.index.requests(), limits.pending_joins)
        {
            return self.cx.refuse(Some(id), Some(from.router), Refusal::PendingJoinLimit);
        }
        let held = waiting + forest.links[id].downstream.trees;
        if !forest.trees.contains_key(&key)
            && !self.demand.is_own(key)
            && !Share::Router.admits(held, forest.trees.len(), limits.groups)
        {
            return self.cx.refuse(Some(id), Some(from.router), Refusal::GroupLimit);
        }
        self.edit(key, "a router joined", |_, tree| {
            tree.requests.retain(|old| !is_same(old));
            tree.requests.reserve_exact(1);
            tree.requests.push(Request {
                interface: id,
                router: from.router,
                target: join.target,
                originator: join.originator,
                until: now + timers.transient_timeout,
            });
            if let State::Joining(joining) = &mut tree.state
                && tree.target == Some(join.target)
                && now - joining.sent_at >= timers.rtx_interval / 2
            {
                // The retransmission may mean that our own join was lost.
                joining.retry_at = now;
            }
        });
        if self.forest.trees.get(&key).is_some_and(|tree| tree.target != Some(join.target)) {
            self.cx.refuse(Some(id), Some(from.router), Refusal::CoreMismatch);
        }
    }

    /// Whether a tree is new, and is wanted only by hosts that have used up their share of trees.
    pub(super) fn exceeds_shares(&self, key: TreeKey<A>) -> bool {
        let (used, limit) = (self.forest.trees.len(), self.cx.config.limits.groups);
        let Some(group) = key.group().filter(|_| Share::is_tight(used, limit)) else {
            return false;
        };
        if self.forest.trees.contains_key(&key) || self.demand.is_own(key) {
            return false;
        }
        match self.demand.members.of(group) {
            // Senders are not told apart, so they count as a link that holds all trees.
            [] => {
                self.demand.encapsulation.has_sender(key) && !Share::Link.admits(used, used, limit)
            }
            _ => self.demand.members.exceed_shares(group, used, limit),
        }
    }

    /// Limits how often a join is redirected or passed up without state, so that none circulates.
    fn may_redirect(&mut self, key: TreeKey<A>, router: A) -> bool {
        let forest = &mut self.forest;
        if forest.redirected_until <= self.cx.now {
            forest.redirected = Default::default();
            forest.redirected_until = self.cx.now + self.cx.config.timers.rtx_interval / 2;
        }
        forest.redirected.len() < self.cx.config.limits.pending_joins
            && forest.redirected.insert((key, router))
    }

    /// Answers the joins that wait, now that we are on the tree.
    pub(super) fn acknowledge(&mut self, key: TreeKey<A>, tree: &mut Tree<A>) {
        for request in std::mem::take(&mut tree.requests) {
            let id = request.interface;
            if Some(request.target) != tree.target || !tree.state.root_location().takes_child_on(id)
            {
                tree.requests.push(request);
                continue;
            }
            if self.wildcard_rival(key, tree.target, id).is_some() {
                continue;
            }
            if tree.child(id).is_none() {
                let child =
                    Child { interface: id, routers: Default::default(), prune_at: Time::NEVER };
                // Most trees never get a second child.
                tree.children.reserve_exact(tree.children.is_empty().into());
                tree.children.push(child);
                tree.rivals.retain(|rival| rival.interface != id);
                self.forest.links[id].downstream.trees += 1;
            }
            if let Some(child) = tree.child_mut(id) {
                child.prune_at = Time::NEVER;
                if !child.routers.contains(&request.router) {
                    child.routers.push(request.router);
                }
            }
            self.child_is_alive(id, request.router);
            let ack = Message::Ack { tree: key, originator: request.originator };
            self.cx.queue(id, all_routers(), ack);
        }
    }

    pub fn receive_ack(&mut self, from: Origin<A>, key: TreeKey<A>) {
        let state = self.forest.trees.get(&key).map_or(State::Idle, |tree| tree.state);
        match state {
            // Our join is still held back for `LOOP_DELAY`, so this may be the ack that circulates.
            State::Joining(Joining { hop, was_sent: false, .. }) if hop.interface == from.link => {}
            State::Joining(Joining { hop, .. }) if hop.interface == from.link => {
                let cause = "the join was acknowledged";
                let event = Event::new(EventKind::Joined, cause).of(key);
                self.cx.log(event.on(from.link).at(from.router));
                if let TreeKey::Wildcard(core) = key {
                    self.events.push(TreeEvent::Wildcard(core));
                }
                let round = self.add_parent(hop, from.router);
                self.edit(key, cause, |trees, tree| {
                    trees.finish_move(key, tree, hop);
                    let on_tree =
                        OnTree { hop, parent: from.router, round, rejoin_at: Time::NEVER };
                    tree.state = State::OnTree(on_tree);
                    tree.rivals.retain(|rival| rival.interface != from.link);
                });
            }
            State::OnTree(on_tree) if on_tree.hop.interface == from.link => {}
            _ => self.overhear_holder(from, &[key]),
        }
    }

    /// Joins again if a sibling's quit would cost us the link (§4.4.2).
    pub(super) fn override_quit(&mut self, key: TreeKey<A>, tree: &mut Tree<A>) {
        if let State::OnTree(on_tree) = &mut tree.state
            && on_tree.rejoin_at <= self.cx.now
        {
            on_tree.rejoin_at = Time::NEVER;
            self.rejoin(key, tree.target, on_tree.hop.interface, all_routers());
        }
    }

    /// Repeats the join of a tree that we are on. A join that is unicast to the parent is passed up
    /// to the root, and comes back to us if the parents form a cycle.
    pub(super) fn rejoin(&mut self, key: TreeKey<A>, target: Option<A>, id: IfId, to: A) {
        if let Some(target) = target {
            let link = &self.cx.links[id];
            let originator = self.cx.originator(id);
            if to != all_routers() {
                self.forest.links[id].upstream.audit_until =
                    self.cx.now + link.timers.echo_interval;
            }
            self.cx.queue(id, to, Message::Join(Join { tree: key, target, originator }));
        }
    }
}
