//! The router's task queue. A part returns events, and the router later hands them to other parts.
//!
//! No task runs inside another. State that must be recomputed gets a [`Review`], which runs once
//! when the queue is empty, however many events have asked for it.

use super::Router;
use crate::forward::Change;
use crate::protocol::cores::{CoreDiscoveryMut, CoreEvent};
use crate::protocol::forwarded::{Outcome, RoutedMessage};
use crate::protocol::hosts::MemberChange;
use crate::protocol::introduction;
use crate::protocol::link::{Digests, Hop, InitialState, LinkEvent, LinkSpec, LinksMut, Origin};
use crate::protocol::tree::{Demand, TreeEvent, Trees};
use crate::types::{Core, Family, Group, IfId, Net, TreeKey};

pub(super) enum Task<A: Family> {
    Link(IfId, LinkEvent<A>),
    Tree(TreeEvent<A>),
    Members(MemberChange<A>),
    /// These groups have gained their first member in the domain, or lost their last.
    Interest(Vec<Group<A>>),
    Cores(CoreEvent<A>),
    Forwarded(Outcome<A>),
    /// The trees have released a link that is closing.
    Remove(IfId),
    Open(IfId, Box<LinkSpec<A>>, InitialState<A>),
}

/// What is to be recomputed. Reviews run in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Review {
    Cores,
    /// Interest, the border role, and the trees that the configuration asks for.
    Roles,
    Introductions,
}

/// Each `with_*` lends a part what it needs, and queues the part's events.
impl<A: Family> Router<A> {
    pub(super) fn with_links<T>(&mut self, act: impl FnOnce(&mut LinksMut<A>) -> T) -> T {
        self.with_pulses(|links, _| act(links))
    }

    pub(super) fn with_pulses<T>(
        &mut self,
        act: impl FnOnce(&mut LinksMut<A>, Digests<A>) -> T,
    ) -> T {
        let database = self.is_in_domain().then(|| self.domain.database.digest());
        let (mut links, trees) =
            (self.shared.links_mut(), &|hop, flags| self.forest.digest(hop, flags));
        let result = act(&mut links, Digests { database, trees });
        self.queue.extend(links.events.into_iter().map(|(id, event)| Task::Link(id, event)));
        result
    }

    pub(super) fn with_trees<T>(&mut self, act: impl FnOnce(&mut Trees<A>) -> T) -> T {
        let (members, border, encapsulation) =
            (self.igmp.members(), &self.border, &self.encapsulation);
        let demand = Demand {
            members,
            border,
            encapsulation,
            static_joins: &self.static_joins,
            flows: &self.flows,
        };
        let mut trees = self.forest.lend(self.shared.cx(), demand, &mut self.table);
        let result = act(&mut trees);
        self.queue.extend(trees.events.into_iter().map(Task::Tree));
        result
    }

    pub(super) fn with_cores(&mut self, act: impl FnOnce(&mut CoreDiscoveryMut<A>)) {
        let mut cores = self.cores.lend(self.shared.cx(), &self.domain);
        act(&mut cores);
        self.queue.extend(cores.events.into_iter().map(Task::Cores));
    }

    pub(super) fn reconcile(
        &mut self,
        keys: impl IntoIterator<Item = TreeKey<A>>,
        cause: &'static str,
    ) {
        self.with_trees(|trees| keys.into_iter().for_each(|key| trees.reconcile(key, cause)));
    }

    pub(super) fn send_routed(&mut self, routed: RoutedMessage<A>) {
        self.queue.extend(self.forwarder.send(&mut self.shared.cx(), routed).map(Task::Forwarded));
    }
}

impl<A: Family> Router<A> {
    /// Every input ends with this.
    pub(super) fn drain(&mut self) {
        loop {
            if let Some(task) = self.queue.pop_front() {
                self.run(task);
            } else if let Some(review) = self.reviews.pop_first() {
                self.review(review);
            } else {
                break;
            }
        }
        self.queue.shrink_to(64);
        while let Some(id) = self.forest.poll_touched() {
            if self.shared.links.get(id).is_some() {
                self.shared.links_mut().confirm_soon(id);
            }
        }
    }

    fn run(&mut self, task: Task<A>) {
        let link = match &task {
            Task::Link(id, _) | Task::Remove(id) | Task::Members(MemberChange { link: id, .. }) => {
                Some(*id)
            }
            Task::Tree(TreeEvent::Channel { link: id, .. })
            | Task::Forwarded(Outcome::Sent(id)) => Some(*id),
            Task::Tree(TreeEvent::NeedsIntroductions(id) | TreeEvent::Loop(id)) => Some(*id),
            _ => None,
        };
        if link.is_some_and(|id| self.shared.links.get(id).is_none()) {
            return;
        }
        let cx = &mut self.shared.cx();
        match task {
            Task::Link(id, event) => self.follow_link(id, event),
            Task::Tree(event) => self.follow_tree(event),
            Task::Members(MemberChange { link, group, cause, trees, for_senders }) => {
                if let Some(has_members) = for_senders {
                    self.senders.tell_local(cx, link, group, has_members);
                }
                self.reconcile(trees, cause);
            }
            Task::Interest(groups) => {
                for group in groups {
                    let is_wanted = self.subscriptions.active().contains(&group);
                    self.senders.tell(cx, TreeKey::Group(group), None);
                    self.border.tell_outside(cx, TreeKey::Group(group), is_wanted);
                }
            }
            Task::Cores(CoreEvent::Restarted(core)) => self.subscriptions.renew(cx, Core(core)),
            Task::Cores(CoreEvent::Send(routed)) => self.send_routed(routed),
            Task::Forwarded(outcome) => self.follow_forwarded(outcome),
            Task::Remove(id) => self.remove(id),
            Task::Open(id, spec, initial) => self.open(id, *spec, initial),
        }
        if let Some(id) = link.filter(|id| self.shared.links.get(*id).is_some()) {
            self.schedule_link(id);
        }
    }

    fn review(&mut self, review: Review) {
        match review {
            Review::Cores => {
                self.with_cores(|cores| cores.review());
                self.domain.database.touch();
                let old = self.shared.addresses.own();
                let own = self.cores.own_address(&self.shared.cx());
                self.shared.addresses.set_own(own);
                if self.map_cores() || own != old {
                    self.reviews.insert(Review::Roles);
                }
            }
            Review::Roles => {
                let ranges = match self.config().border.is_empty() {
                    false => vec![Net::GROUPS],
                    true => self.senders.solicited_ranges(self.config()),
                };
                let changed =
                    self.subscriptions.update(&self.shared.cx(), self.table.cores(), ranges);
                self.queue.push_back(Task::Interest(changed));
                self.update_border();
                let changed = self.static_joins.update(&self.shared.links, self.table.cores());
                self.reconcile(changed, "`relay` or `static_groups` needs it");
                self.update_flow_ranges();
            }
            Review::Introductions => {
                // The introduction to a peer depends on no other link, and a core has many peers.
                let links = &self.shared.links;
                for id in
                    links.ids(|link| link.speaks_cbt() && !link.closing && !link.spec.has_session)
                {
                    self.introduce(id);
                }
            }
        }
    }

    /// Maps groups to cores again, and returns whether that has changed anything.
    pub(super) fn map_cores(&mut self) -> bool {
        let cores = self.cores.map(&self.shared.cx());
        let old = (cores != *self.table.cores()).then(|| self.table.cores().clone());
        if let Some(old) = &old {
            self.table.apply(Change::Cores(cores));
            self.publish_routes();
            self.encapsulation.follow_cores(self.shared.now);
            self.with_trees(|trees| trees.follow_cores(old));
        }
        old.is_some()
    }

    pub(super) fn introduce(&mut self, id: IfId) {
        // The DR needs our introduction to know that the link's sources have another router.
        let has_channels = self.forest.has_channels_on(id) && !self.shared.links[id].is_dr();
        let new =
            introduction::compose(&self.shared.cx(), id, has_channels || self.domain.is_needed);
        self.with_links(|links| links.introduce(id, new));
    }

    fn follow_link(&mut self, id: IfId, event: LinkEvent<A>) {
        let (now, timers) = (self.shared.now, self.shared.links[id].timers);
        let hop = |address| Hop { interface: id, address };
        match event {
            LinkEvent::Designated(concerns_us) => {
                if concerns_us {
                    self.publish_link(id);
                    self.reviews.insert(Review::Introductions);
                    let keys = self.igmp.members().trees_on(self.config(), id);
                    self.reconcile(keys, "the link's DR changed");
                    self.with_trees(|trees| trees.forget_rivals(id));
                }
                self.with_links(|links| links.confirm_soon(id));
                self.with_trees(|trees| trees.retry_joins_on(id));
            }
            LinkEvent::IntroductionOutdated => _ = self.reviews.insert(Review::Introductions),
            LinkEvent::Found(router) => self.follow_recovery(id, Some(router)),
            LinkEvent::Adjacent(router) => {
                self.with_trees(|trees| trees.retry_joins_on(id));
                self.send_summary(hop(router));
            }
            LinkEvent::Lost(router) => {
                let aliases = self.shared.links[id].neighbors.aliases(router);
                self.shared.routes.damping.fail(now, (id, Some(router)), aliases, &timers);
                // Its trees join again at once, and need the new next hop by then.
                self.shared.routes.clear_cache();
                self.with_trees(|trees| {
                    trees.receive_flush_all(Origin { link: id, router, multicast: true });
                    trees.sweep(id, &[router]);
                });
                self.igmp.lose_router(now, id, router);
            }
            LinkEvent::TreesDiffer(router) => {
                self.with_trees(|trees| trees.send_lists(hop(router)))
            }
            LinkEvent::DatabasesDiffer(router) => self.send_summary(hop(router)),
            LinkEvent::NeighborsChanged => {
                self.set_pace(id);
                self.publish_link(id);
                self.follow_routes("a neighbour changed", &self.prefixes_via(id));
            }
            LinkEvent::NeighborReaddressed(old, new) => {
                self.igmp.rename(id, old, new);
                self.with_trees(|trees| trees.readdress(id, old, new));
                self.queue.push_back(Task::Link(id, LinkEvent::NeighborsChanged));
            }
            LinkEvent::Readdressed(old) => self.follow_address(id, old),
            LinkEvent::Reopen(initial) => {
                let spec = self.shared.links[id].spec.clone();
                self.close(&[id], "the interface starts afresh");
                self.queue.push_back(Task::Open(id, spec.into(), initial));
            }
        }
    }

    fn send_summary(&mut self, to: Hop<A>) {
        if self.is_in_domain() {
            self.domain.send_summary(&mut self.shared.cx(), to);
        }
    }

    fn follow_tree(&mut self, event: TreeEvent<A>) {
        let cx = &mut self.shared.cx();
        match event {
            TreeEvent::Group { group, core, is_root, has_moved } => {
                // A tree that moves to another core has not lost its members.
                self.publisher.set_rooted(core, group, is_root, !has_moved);
            }
            TreeEvent::Channel { channel, link, is_root, is_first } => {
                self.senders.tell(cx, TreeKey::Channel(channel), Some(link));
                self.border.tell_of_channel(cx, link, channel, is_root);
                self.reviews.extend(is_first.then_some(Review::Introductions));
            }
            TreeEvent::Wildcard(core) => self.subscriptions.renew(cx, core),
            TreeEvent::NeedsIntroductions(id) => {
                self.with_links(|links| links.request_introductions(id))
            }
            TreeEvent::Loop(id) => self.with_links(|links| links.assert_dr(id)),
            TreeEvent::Reshaped(channel) => self.follow_reshaped(channel),
            TreeEvent::Unplaced(channel) => {
                self.flows.placements.remove(channel);
                self.reconcile(
                    [TreeKey::Channel(channel)],
                    "the member no longer serves this router",
                );
            }
        }
    }

    fn follow_forwarded(&mut self, outcome: Outcome<A>) {
        let cx = &mut self.shared.cx();
        match outcome {
            Outcome::Arrived(id, routed) => self.receive_routed(id, routed),
            Outcome::Inquiry(nonce, sender) => {
                let verdict = self.encapsulation.verdict_on(cx, sender);
                self.queue.extend(self.forwarder.answer(cx, nonce, verdict).map(Task::Forwarded));
            }
            Outcome::Receipt(receipt) => {
                let unneeded = self.encapsulation.take_receipt(cx, self.table.cores(), receipt);
                self.follow_encapsulation(unneeded);
            }
            Outcome::Sent(id) => self.with_links(|links| links.request_introductions(id)),
        }
    }

    pub(super) fn follow_encapsulation(&mut self, unneeded: Vec<Group<A>>) {
        if self.encapsulation.watches_senders() != self.table.watches_senders() {
            self.table.apply(Change::WatchSenders(self.encapsulation.watches_senders()));
        }
        self.reconcile(unneeded.into_iter().map(TreeKey::Group), "no sender needs the tree");
    }
}
