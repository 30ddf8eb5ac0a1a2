//! The parent's side of the echo: answers a link's children, and forgets those that fall silent.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::parents::{MAX_SUPPRESSED, RARELY};
use crate::protocol::Router;
use crate::protocol::receive::Origin;
use crate::types::{IfId, Time, TreeKey};
use crate::wire::cbt::{self, ALL_CBT_ROUTERS, Message};

/// The child routers on one link.
pub(in crate::protocol) struct Downstream {
    /// How many trees have the link as a child.
    pub trees: usize,
    /// The ECHO_REPLY that is scheduled, and who gets it.
    reply: Option<(Time, Ipv4Addr)>,
    /// When all children count as gone, unless one of them sends an echo.
    silent_at: Time,
    sweep_at: Time,
    /// When the children are next asked which core they mean.
    ask_at: Time,
}

impl Default for Downstream {
    fn default() -> Self {
        Self {
            trees: 0,
            reply: None,
            silent_at: Time::NEVER,
            sweep_at: Time::NEVER,
            ask_at: Time::ZERO,
        }
    }
}

impl Downstream {
    pub fn deadline(&self) -> Time {
        self.reply.map_or(self.sweep_at, |(at, _)| at.min(self.sweep_at))
    }

    /// Looks for silent neighbours no later than `at`.
    pub fn sweep_by(&mut self, at: Time) {
        self.sweep_at = self.sweep_at.min(at);
    }
}

impl Router {
    /// How long a child may be silent while its siblings speak for it.
    fn child_lifetime(&self, id: IfId) -> Duration {
        let timers = &self.links[id].timers;
        timers.echo_interval * MAX_SUPPRESSED + timers.group_expire_time
    }

    /// A neighbour is remembered for longer than anything that names it.
    pub(in crate::protocol) fn neighbor_lifetime(&self, id: IfId) -> Duration {
        let timers = &self.links[id].timers;
        (self.child_lifetime(id) + timers.transient_timeout).max(timers.hello_interval * 7 / 2)
    }

    /// Upsets that are less than this apart may have one cause.
    pub(in crate::protocol) fn upset_memory(&self, id: IfId) -> Duration {
        self.links[id].timers.group_expire_time.max(Duration::from_secs(5))
    }

    /// A tree through a neighbour has fallen. If that goes on, their timers may differ.
    pub(super) fn upset(&mut self, id: IfId, router: Ipv4Addr) {
        let (now, memory) = (self.now, self.upset_memory(id));
        if let Some(neighbor) = self.links[id].neighbors.get_mut(router) {
            neighbor.upset(now, memory);
        }
    }

    pub(super) fn child_is_alive(&mut self, id: IfId, router: Ipv4Addr) {
        let until = self.now + self.child_lifetime(id);
        let link = &mut self.links[id];
        if let Some(neighbor) = link.neighbors.get_mut(router) {
            neighbor.child_until = until;
        }
        link.downstream.silent_at = self.now + link.timers.group_expire_time;
        link.downstream.sweep_by(link.downstream.silent_at);
        self.book_link(id);
    }

    /// The link's timers have changed, so its children's start afresh.
    pub(in crate::protocol) fn give_children_time(&mut self, id: IfId) {
        let children =
            self.links[id].neighbors.iter().filter(|(_, one)| one.child_until < Time::NEVER);
        for name in children.map(|(name, _)| name).collect::<Vec<_>>() {
            self.child_is_alive(id, name);
        }
    }

    pub(in crate::protocol) fn receive_echo_request(&mut self, from: Origin) {
        let id = from.link;
        if from.multicast {
            self.share_echo_request(id, from.router);
        }
        if self.links[id].downstream.trees > 0 {
            self.child_is_alive(id, from.router);
            self.schedule_reply(id, if from.multicast { ALL_CBT_ROUTERS } else { from.router });
        } else if !from.multicast {
            // It takes us for its parent.
            self.queue(id, from.router, Message::FlushAll);
        }
    }

    /// The delay gathers the requests of a LAN, and ends before the child asks again.
    pub(super) fn schedule_reply(&mut self, id: IfId, to: Ipv4Addr) {
        let timers = &self.links[id].timers;
        let at = self.within(timers.holdtime.min(timers.echo_rtx_interval) / 2);
        let reply = &mut self.links[id].downstream.reply;
        *reply = Some(match *reply {
            Some((at, other)) if other != to => (at, ALL_CBT_ROUTERS),
            scheduled => scheduled.unwrap_or((at, to)),
        });
    }

    pub(in crate::protocol) fn downstream_timeout(&mut self, id: IfId) {
        let now = self.now;
        if let Some((_, to)) = self.links[id].downstream.reply.take_if(|(at, _)| *at <= now) {
            self.send_reply(id, to);
        }
        if self.links[id].downstream.sweep_at <= now {
            self.sweep(id);
        }
    }

    fn send_reply(&mut self, id: IfId, to: Ipv4Addr) {
        if self.links[id].downstream.trees == 0 {
            return;
        }
        let keys = self.forest.keys(|tree| tree.child(id).is_some());
        if self.links[id].downstream.ask_at <= self.now {
            self.links[id].downstream.ask_at =
                self.now + self.links[id].timers.echo_interval * RARELY;
            keys.iter().for_each(|key| self.ask_for_core(id, *key));
        }
        let (channels, others): (Vec<_>, _) =
            keys.into_iter().partition(|key| matches!(key, TreeKey::Channel(_)));
        let link = &mut self.links[id];
        let (parent, mtu) = (link.address, link.spec.mtu);
        link.outbox.discard_replies();
        for keys in [others, channels].iter().filter(|keys| !keys.is_empty()) {
            for part in keys.chunks(cbt::list_capacity(keys[0], mtu)) {
                self.queue(id, to, Message::EchoReply { parent, trees: part.to_vec() });
            }
        }
    }

    /// An ack names no core, so a child may hang from our tree while it means another. If our own
    /// mapping differs from the tree's, a quit makes the children join again and name theirs.
    fn ask_for_core(&mut self, id: IfId, key: TreeKey) {
        let (TreeKey::Group(group), Some(tree)) = (key, self.forest.trees.get(&key)) else {
            return;
        };
        if self.table.core_of(group).is_some_and(|core| Some(core.0) != tree.target) {
            self.quit_to(id, key, ALL_CBT_ROUTERS);
        }
    }

    fn sweep(&mut self, id: IfId) {
        let (now, lifetime) = (self.now, self.neighbor_lifetime(id));
        let link = &mut self.links[id];
        let is_silent = link.downstream.silent_at <= now;
        if is_silent {
            link.downstream.silent_at = Time::NEVER;
        }
        let (mut gone, mut next) = (Vec::new(), link.downstream.silent_at);
        let before = link.neighbors.len();
        link.neighbors.retain(|router, neighbor| {
            let forget_at = neighbor.heard_at + lifetime;
            if is_silent || neighbor.child_until.min(forget_at) <= now {
                neighbor.child_until = Time::NEVER;
                gone.push(router);
            }
            if forget_at > now {
                next = next.min(forget_at).min(neighbor.child_until);
            }
            forget_at > now
        });
        link.downstream.sweep_at = next;
        let has_fewer = link.neighbors.len() < before;
        if !gone.is_empty() && link.downstream.trees > 0 {
            self.forget_children(id, &gone);
        }
        if has_fewer {
            self.follow_neighbors(id);
        }
    }

    fn forget_children(&mut self, id: IfId, gone: &[Ipv4Addr]) {
        let now = self.now;
        let has_one = |child: &super::Child| child.routers.iter().any(|one| gone.contains(one));
        for key in self.forest.keys(|tree| tree.child(id).is_some_and(has_one)) {
            self.edit(key, "the child sends no echoes", |router, tree| {
                for &child in gone {
                    if tree.forget_child_router(id, child, now) {
                        router.upset(id, child);
                    }
                }
            });
        }
    }
}
