//! The child's side of the echo: watches all parents on one link together (RFC 2189 §4.5, §4.6).
//!
//! Each ECHO_REQUEST opens a round, which is complete when replies have listed every tree whose
//! parent is on the link. So there is one timer for a link, not one for each tree.

use std::collections::BTreeMap;
use std::time::Duration;

use derive_where::derive_where;

use super::{OnTree, State, Trees};
use crate::protocol::link::{Hop, MAX_SUPPRESSED, Origin};
use crate::types::{Family, IfId, Time, TreeKey};
use crate::wire::cbt::{Message, all_routers};

/// Checks that are only needed after several losses run once in this many rounds.
pub(super) const RARE_CHECK_ROUNDS: u32 = 4;

/// The parents on one link.
#[derive_where(Default)]
pub(super) struct Upstream<A: Family> {
    /// How many trees each is the parent of.
    pub parents: BTreeMap<A, usize>,
    trees: usize,
    /// How many of the trees have a parent that is not their next hop.
    off_route: usize,
    round: u32,
    /// How many rounds have begun, counting those that wait for no reply.
    requests: u32,
    /// How many of the trees were listed in this round.
    confirmed: usize,
    /// Whether any parent has replied in this round.
    heard: bool,
    /// How long this round will have waited at `retry_at`.
    waited: Duration,
    retry_at: Time,
    next_round_at: Time,
    suppressed: u32,
    /// Until when a join of our own that comes back to us shows a cycle.
    pub audit_until: Time,
    /// When we last left a tree here.
    pub left_at: Option<Time>,
    /// When unwanted data may next cause a quit.
    pub data_quit_at: Time,
}

impl<A: Family> Upstream<A> {
    fn is_waiting(&self) -> bool {
        self.confirmed < self.trees
    }

    pub fn deadline(&self) -> Time {
        match self.trees {
            0 => Time::NEVER,
            _ if self.is_waiting() => self.retry_at,
            _ => self.next_round_at,
        }
    }
}

impl<A: Family> Trees<'_, A> {
    /// Returns the round in which the new tree counts as listed.
    pub(super) fn add_parent(&mut self, hop: Hop<A>, parent: A) -> u32 {
        if self.forest.links[hop.interface].upstream.trees == 0 {
            let at = self.cx.env.jittered(self.cx.links[hop.interface].timers.echo_interval);
            self.forest.links[hop.interface].upstream.next_round_at = at;
        }
        let upstream = &mut self.forest.links[hop.interface].upstream;
        *upstream.parents.entry(parent).or_default() += 1;
        upstream.trees += 1;
        upstream.confirmed += 1;
        upstream.off_route += usize::from(parent != hop.address);
        upstream.round
    }

    pub(super) fn remove_parent(&mut self, on_tree: OnTree<A>) {
        let upstream = &mut self.forest.links[on_tree.hop.interface].upstream;
        upstream.parents.entry(on_tree.parent).and_modify(|trees| *trees -= 1);
        upstream.parents.retain(|_, trees| *trees > 0);
        upstream.trees -= 1;
        upstream.confirmed -= usize::from(on_tree.round == upstream.round);
        upstream.off_route -= usize::from(on_tree.parent != on_tree.hop.address);
        self.schedule_link(on_tree.hop.interface);
    }

    pub fn upstream_timeout(&mut self, id: IfId) {
        let (upstream, timers) = (&self.forest.links[id].upstream, self.cx.links[id].timers);
        if upstream.deadline() > self.cx.now {
            return;
        }
        let lifetime = match upstream.heard {
            true => timers.group_expire_time,
            false => timers.group_expire_time.min(timers.expected_reply_time),
        };
        let max_wait =
            (timers.echo_rtx_interval * 7 / 2).min(lifetime.saturating_sub(timers.echo_interval));
        if !upstream.is_waiting() {
            self.open_round(id);
            self.send_echo_request(id);
        } else if upstream.waited < max_wait {
            // Counting steps in place of reading the clock makes a stall of our own harmless.
            let step = timers.echo_rtx_interval.min(max_wait - upstream.waited);
            let upstream = &mut self.forest.links[id].upstream;
            (upstream.waited, upstream.retry_at) = (upstream.waited + step, self.cx.now + step);
            self.send_echo_request(id);
        } else {
            let (round, cause) = (upstream.round, "the parent does not answer echoes");
            let is_unlisted = |on_tree: OnTree<A>| on_tree.round != round;
            let keys = self.forest.keys(|tree| tree.state.on_tree_via(id).is_some_and(is_unlisted));
            for key in keys {
                self.edit(key, cause, |trees, tree| {
                    if let Some(on_tree) = tree.state.on_tree_via(id) {
                        trees.count_failure(id, on_tree.parent);
                    }
                    trees.leave(key, tree, cause);
                });
            }
        }
    }

    fn open_round(&mut self, id: IfId) {
        let timers = self.cx.links[id].timers;
        let next_round_at = self.cx.jittered(timers.echo_interval);
        let upstream = &mut self.forest.links[id].upstream;
        (upstream.requests, upstream.next_round_at) =
            (upstream.requests.wrapping_add(1), next_round_at);
        // Where digests watch every parent, a lost reply must not cost a tree.
        if !upstream.parents.keys().all(|parent| self.cx.links[id].watches(*parent)) {
            (upstream.round, upstream.confirmed, upstream.heard) =
                (upstream.round.wrapping_add(1), 0, false);
        }
        (upstream.waited, upstream.retry_at) =
            (timers.echo_rtx_interval, self.cx.now + timers.echo_rtx_interval);
        // Unicast routing has no loop, so in a cycle some router's parent is not its next hop.
        if upstream.off_route > 0 && upstream.requests.is_multiple_of(RARE_CHECK_ROUNDS) {
            let off_route = self.forest.trees.iter().filter_map(|(key, tree)| {
                let on_tree = tree.state.on_tree_via(id)?;
                let is_off_route = on_tree.parent != on_tree.hop.address;
                is_off_route.then_some((*key, tree.target, on_tree.parent))
            });
            for (key, target, parent) in off_route.collect::<Vec<_>>() {
                self.rejoin(key, target, id, parent);
            }
        }
    }

    fn send_echo_request(&mut self, id: IfId) {
        let (link, upstream) = (&self.cx.links[id], &mut self.forest.links[id].upstream);
        upstream.suppressed = 0;
        let request = Message::EchoRequest { child: link.address };
        let destinations = match link.is_dr() {
            true => upstream.parents.keys().copied().collect(),
            false => vec![all_routers()],
        };
        for destination in destinations {
            self.cx.send(id, destination, &request);
        }
    }

    /// Suppresses our request after a sibling's, whose replies serve us too. A request from one of
    /// our parents does not count, since that parent does not answer it.
    pub(super) fn share_echo_request(&mut self, id: IfId, sibling: A) {
        let upstream = &mut self.forest.links[id].upstream;
        let serves = upstream.trees > 0 && !upstream.parents.contains_key(&sibling);
        if serves && !upstream.is_waiting() && upstream.suppressed < MAX_SUPPRESSED {
            upstream.suppressed += 1;
            self.open_round(id);
        }
    }

    /// Hastens the echoes for a router that is new on the link. It may be a parent that restarted,
    /// or a DR that must learn which trees we hold.
    pub fn echo_for_new_router(&mut self, from: Origin<A>) {
        let upstream = &mut self.forest.links[from.link].upstream;
        if upstream.parents.contains_key(&from.router) {
            upstream.next_round_at = self.cx.now;
        }
        self.schedule_reply(from.link, all_routers());
    }

    pub fn receive_echo_reply(&mut self, from: Origin<A>, keys: &[TreeKey<A>]) {
        let id = from.link;
        let upstream = &mut self.forest.links[id].upstream;
        upstream.heard |= upstream.parents.contains_key(&from.router);
        let (mut held_by_sender, mut unwanted) = (Vec::new(), Vec::new());
        for &key in keys {
            match self.forest.trees.get_mut(&key).map(|tree| &mut tree.state) {
                Some(State::OnTree(on_tree)) if on_tree.hop.interface == id => {
                    if on_tree.parent != from.router {
                        unwanted.push(key);
                    } else if on_tree.round != upstream.round {
                        on_tree.round = upstream.round;
                        upstream.confirmed += 1;
                    }
                }
                Some(state) if state.is_joining_via(id) => held_by_sender.push(key),
                _ => {
                    held_by_sender.push(key);
                    unwanted.push(key);
                }
            }
        }
        self.overhear_holder(from, &held_by_sender);
        let is_watched = self.cx.links[id].watches(from.router);
        if !unwanted.is_empty() && !is_watched && self.may_quit_again(from) {
            unwanted.retain(|key| !self.forest.quits.contains_key(&(id, *key)));
            unwanted.into_iter().for_each(|key| self.quit_to(id, key, from.router));
        }
    }

    /// If all our quits were lost, our echoes for other trees would keep the branch for ever. On a
    /// LAN the listed trees are mostly for others, so there we quit seldom.
    fn may_quit_again(&mut self, from: Origin<A>) -> bool {
        let (now, link) = (self.cx.now, &self.cx.links[from.link]);
        let timers = &link.timers;
        let pause =
            timers.echo_interval * if link.neighbors.len() > 1 { RARE_CHECK_ROUNDS } else { 1 };
        let has_parents = self.forest.links[from.link].upstream.trees > 0;
        let Some(peer) = self.peer(from.link, from.router) else { return false };
        if has_parents && peer.requit_at.is_none_or(|at| now - at >= pause) {
            peer.requit_at = Some(now);
        }
        // One reply may come in many packets.
        peer.requit_at.is_some_and(|at| now - at < timers.echo_rtx_interval / 2)
    }
}
