//! The parent's side of the echo: answers a link's children, and forgets those that fall silent.

use smart_default::SmartDefault;

use super::parents::RARE_CHECK_ROUNDS;
use super::{Child, Request, Trees};
use crate::protocol::link::Origin;
use crate::types::{Family, IfId, Time, TreeKey};
use crate::wire::cbt::{Message, all_routers};

/// The child routers on one link.
#[derive(SmartDefault)]
pub(super) struct Downstream<A: Family> {
    /// How many trees have the link as a child.
    pub trees: usize,
    /// The ECHO_REPLY that is scheduled, and who gets it.
    reply: Option<(Time, A)>,
    /// When all children count as gone, unless one of them sends an echo.
    #[default(Time::NEVER)]
    silent_at: Time,
    #[default(Time::NEVER)]
    sweep_at: Time,
    /// When the children are next asked which core they mean.
    ask_at: Time,
}

impl<A: Family> Downstream<A> {
    pub fn deadline(&self) -> Time {
        self.reply.map_or(self.sweep_at, |(at, _)| at.min(self.sweep_at))
    }
}

impl<A: Family> Trees<'_, A> {
    pub(super) fn child_is_alive(&mut self, id: IfId, router: A) {
        let (now, link) = (self.cx.now, &self.cx.links[id]);
        if let Some(peer) = self.peer(id, router) {
            peer.child_until = Some(now + link.child_lifetime());
        }
        let downstream = &mut self.forest.links[id].downstream;
        downstream.silent_at = now + link.timers.group_expire_time;
        downstream.sweep_at = downstream.sweep_at.min(downstream.silent_at);
        self.schedule_link(id);
    }

    /// Restarts the children's expiry timers, because the link's timers have changed.
    pub fn restart_child_timers(&mut self, id: IfId) {
        let children =
            self.forest.links[id].peers.iter().filter(|(_, peer)| peer.child_until.is_some());
        for address in children.map(|(address, _)| *address).collect::<Vec<_>>() {
            self.child_is_alive(id, address);
        }
    }

    pub fn receive_echo_request(&mut self, from: Origin<A>) {
        let id = from.link;
        if from.multicast {
            self.share_echo_request(id, from.router);
        }
        if self.forest.links[id].downstream.trees > 0 {
            self.child_is_alive(id, from.router);
            self.schedule_reply(id, if from.multicast { all_routers() } else { from.router });
        } else if !from.multicast {
            // The sender takes us for its parent, but we have no child on this link.
            self.cx.queue(id, from.router, Message::FlushAll);
        }
    }

    /// The delay gathers the requests of a LAN, and ends before the child asks again.
    pub(super) fn schedule_reply(&mut self, id: IfId, to: A) {
        let timers = &self.cx.links[id].timers;
        let at = self.cx.within(timers.holdtime.min(timers.echo_rtx_interval) / 2);
        let reply = &mut self.forest.links[id].downstream.reply;
        *reply = Some(match *reply {
            Some((at, other)) if other != to => (at, all_routers()),
            scheduled => scheduled.unwrap_or((at, to)),
        });
    }

    /// Returns whether a [`sweep`](Self::sweep) is due.
    pub fn downstream_timeout(&mut self, id: IfId) -> bool {
        let now = self.cx.now;
        if let Some((_, to)) = self.forest.links[id].downstream.reply.take_if(|(at, _)| *at <= now)
        {
            self.send_reply(id, to);
        }
        self.forest.links[id].downstream.sweep_at <= now
    }

    pub(super) fn send_reply(&mut self, id: IfId, to: A) {
        if self.forest.links[id].downstream.trees == 0 {
            return;
        }
        let keys = self.forest.keys(|tree| tree.child(id).is_some());
        let (link, downstream) = (&self.cx.links[id], &mut self.forest.links[id].downstream);
        if downstream.ask_at <= self.cx.now && !link.all_send_pulses() {
            downstream.ask_at = self.cx.now + link.timers.echo_interval * RARE_CHECK_ROUNDS;
            keys.iter().for_each(|key| self.ask_for_core(id, *key));
        }
        let parent = self.cx.links[id].address;
        self.cx.outbox.discard_replies(id);
        for trees in self.lists_of(id, keys) {
            self.cx.queue(id, to, Message::EchoReply { parent, trees });
        }
    }

    /// An ack names no core, so a child may be on our tree while it means another core. If our own
    /// mapping differs from the tree's, a quit makes the children join again and name their core.
    fn ask_for_core(&mut self, id: IfId, key: TreeKey<A>) {
        let (TreeKey::Group(group), Some(tree)) = (key, self.forest.trees.get(&key)) else {
            return;
        };
        if self.table.core_of(group).is_some_and(|core| Some(core.0) != tree.target) {
            self.quit_to(id, key, all_routers());
        }
    }

    /// Drops the children that have fallen silent, and the neighbours that are `forgotten`.
    pub fn sweep(&mut self, id: IfId, forgotten: &[A]) {
        let (now, shared) = (self.cx.now, &mut self.forest.links[id]);
        let is_silent = shared.downstream.silent_at <= now;
        let mut gone = forgotten.to_vec();
        if is_silent {
            shared.downstream.silent_at = Time::NEVER;
            gone.extend(self.cx.links[id].neighbors.iter().map(|(address, _)| address));
        }
        shared.peers.retain(|address, peer| {
            let expired = peer.child_until.take_if(|until| is_silent || *until <= now);
            gone.extend(expired.map(|_| *address));
            !forgotten.contains(address)
        });
        let children = shared.peers.values().filter_map(|peer| peer.child_until);
        shared.downstream.sweep_at = children.fold(shared.downstream.silent_at, Time::min);
        gone.retain(|address| forgotten.contains(address) || !self.cx.links[id].watches(*address));
        let has_requests = !forgotten.is_empty() && self.forest.index.requests_on(id) > 0;
        if !gone.is_empty() && shared.downstream.trees > 0 || has_requests {
            self.forget_children(id, &gone);
        }
    }

    fn forget_children(&mut self, id: IfId, gone: &[A]) {
        let now = self.cx.now;
        let has_gone_router =
            |child: &Child<A>| child.routers.iter().any(|router| gone.contains(router));
        let is_theirs = |join: &Request<A>| join.interface == id && gone.contains(&join.router);
        let keys = self.forest.keys(|tree| {
            tree.child(id).is_some_and(has_gone_router) || tree.requests.iter().any(is_theirs)
        });
        for key in keys {
            self.edit(key, "the child is gone", |trees, tree| {
                tree.requests.retain(|request| !is_theirs(request));
                for &child in gone {
                    if tree.forget_child_router(id, child, now) {
                        trees.count_failure(id, child);
                    }
                }
            });
        }
    }
}
