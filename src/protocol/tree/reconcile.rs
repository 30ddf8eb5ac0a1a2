//! Works out a tree's state from the facts: members, requests, children, routes and cores.

use smallvec::SmallVec;

use super::index::TargetLocation;
use super::{RootLocation, State, Tree, TreeEvent, Trees};
use crate::forward::{Branch, CoreMap};
use crate::protocol::env::{Event, EventKind, Refusal, Timer};
use crate::protocol::link::{Hop, Link, LinkKind};
use crate::protocol::routes::Located;
use crate::types::{Channel, Core, Family, IfId, Net, Time, TreeKey, covers};

/// The links whose member hosts this router serves.
pub(super) type Served<A> = SmallVec<[Branch<A>; 4]>;

impl<A: Family> Trees<'_, A> {
    /// Brings a tree in line with the facts. `cause` goes into the log if that changes anything.
    pub fn reconcile(&mut self, key: TreeKey<A>, cause: &'static str) {
        if self.exceeds_shares(key) {
            return self.cx.refuse(None, None, Refusal::GroupLimit);
        }
        self.edit(key, cause, |_, _| {});
        if let TreeKey::Group(group) = key {
            for origin in self.demand.flows.origins.of(group) {
                self.reconcile(
                    TreeKey::Channel(Channel { source: origin.address(), group }),
                    cause,
                );
            }
        }
    }

    /// Changes a tree's facts, and reconciles it.
    pub(super) fn edit(
        &mut self,
        key: TreeKey<A>,
        cause: &'static str,
        change: impl FnOnce(&mut Self, &mut Tree<A>),
    ) {
        let known = self.forest.trees.remove(&key);
        let is_refused = known.is_none() && self.forest.trees.len() >= self.cx.config.limits.groups;
        // The wildcards, and the tree that borders elect on, are few and serve all groups.
        if is_refused && !self.demand.is_own(key) {
            return self.cx.refuse(None, None, Refusal::GroupLimit);
        }
        self.forest.edits += 1;
        let mut tree = known.unwrap_or_default();
        self.forest.index.remove(key, &tree);
        change(self, &mut tree);
        self.expire(key, &mut tree, cause);
        let served = self.settle(key, &mut tree, cause);
        let has_changed = self.publish(key, &tree, served, cause);
        if !tree.is_empty() {
            if tree.requests.is_empty() {
                tree.requests = Default::default();
            }
            self.cx.timer_queue.schedule(Timer::Tree(key), tree.deadline(), &mut tree.scheduled_at);
            self.put_back(key, tree);
        }
        match key {
            TreeKey::Wildcard(_) if has_changed => {
                self.reconcile_groups("the core's wildcard tree changed")
            }
            TreeKey::Channel(channel) if has_changed && self.table.mesh().is_some() => {
                self.events.push(TreeEvent::Reshaped(channel))
            }
            _ => {}
        }
    }

    pub(super) fn put_back(&mut self, key: TreeKey<A>, tree: Tree<A>) {
        let location = tree.target.map(|target| self.target_location(target)).unwrap_or_default();
        self.forest.index.add(key, &tree, location);
        self.forest.trees.insert(key, tree);
    }

    fn target_location(&self, target: A) -> TargetLocation<A> {
        (self.cx.is_local(target), self.cx.locate(target), self.upstreams_to(target).collect())
    }

    fn upstreams_to(&self, source: A) -> impl Iterator<Item = IfId> {
        self.demand
            .border
            .next_hops_to(self.cx.links, self.cx.routes, source)
            .map(|hop| hop.interface)
    }

    fn expire(&mut self, key: TreeKey<A>, tree: &mut Tree<A>, cause: &'static str) {
        let (now, links) = (self.cx.now, self.cx.links);
        self.review_overlap(key, tree);
        tree.requests
            .retain(|request| request.until > now && links[request.interface].carries(key));
        tree.rivals.retain(|rival| {
            let link = &links[rival.interface];
            !link.closing
                && rival.until > now
                && (rival.until < Time::NEVER || link.remembers_holder(key))
        });
        let gone = tree.children.iter().filter(|child| {
            child.prune_at <= now
                || !links[child.interface].carries(key)
                || self.wildcard_rival(key, tree.target, child.interface).is_some()
        });
        for id in gone.map(|child| child.interface).collect::<SmallVec<[_; 4]>>() {
            self.drop_child(key, tree, id);
        }
        if !self.has_trees_like(key) {
            tree.requests.clear();
            self.leave(key, tree, cause);
        }
    }

    /// Whether the group has trees of this kind: channels in the SSM ranges, and outside them
    /// shared trees and a mesh's source trees.
    pub(super) fn has_trees_like(&self, key: TreeKey<A>) -> bool {
        key.group()
            .is_none_or(|group| self.table.is_ssm(group) == matches!(key, TreeKey::Channel(_)))
            || self.table.origin_of(key).is_some()
    }

    fn settle(&mut self, key: TreeKey<A>, tree: &mut Tree<A>, cause: &'static str) -> Served<A> {
        let target = self.choose_target(key, tree);
        let root_location =
            target.map_or(RootLocation::Unknown, |target| self.locate_root(key, target));
        let root_location =
            self.defer_move(key, tree, self.avoid_silence(key, tree, root_location));
        if let (State::OnTree(on_tree), RootLocation::Via(hop)) = (&mut tree.state, root_location)
            && hop != on_tree.hop
            && hop == (Hop { address: on_tree.parent, ..on_tree.hop })
        {
            // The route has come to lead through our parent.
            self.remove_parent(*on_tree);
            (on_tree.hop, on_tree.round) = (hop, self.add_parent(hop, hop.address));
        }
        if target != tree.target || root_location != tree.state.root_location() {
            if target != tree.target || !self.start_overlap(key, tree, root_location) {
                self.leave(key, tree, cause);
            }
            tree.target = target;
        }
        let upstream = root_location.interface();
        let served = self.served_members(key, tree, upstream);
        let is_originator = !served.is_empty()
            || self.demand.is_own(key)
            || self.demand.encapsulation.has_sender(key);
        // A join from the parent link is never acknowledged, but it is kept: the route may change.
        let counts = |request: &&super::Request<A>| {
            Some(request.target) == target && root_location.takes_child_on(request.interface)
        };
        let request = tree.requests.iter().find(counts).copied();
        if !is_originator && request.is_none() && tree.children.is_empty() {
            self.leave(key, tree, cause);
            return served;
        }
        let originator = request.filter(|_| !is_originator).map(|request| request.originator);
        match (tree.state, root_location) {
            (State::Idle, RootLocation::Unknown) => {
                tree.state = State::Stuck;
                let cause = if target.is_some() { "no route" } else { "no core" };
                let event = Event::new(EventKind::Stuck, cause).of(key);
                self.cx.log(Event { address: target, ..event });
            }
            (State::Idle, RootLocation::Here(interface)) => {
                tree.state = State::Root(interface);
                let event = Event::new(EventKind::Rooted, cause).of(key);
                self.cx.log(Event { interface, address: target, ..event });
                self.root_changed(key, target, interface, true);
                let remote = target.filter(|core| !self.cx.is_local(*core));
                let beyond = remote.and_then(|core| self.cx.next_hop(core));
                if let Some(hop) = beyond.filter(|hop| self.cx.links[hop.interface].distrusts(key))
                {
                    self.cx.refuse(Some(hop.interface), Some(hop.address), Refusal::RelayUntrusted);
                }
            }
            (State::Idle, RootLocation::Via(hop)) => {
                self.start_join(key, tree, hop, originator, cause)
            }
            (State::Joining(_), _) => self.pursue_join(key, tree, originator),
            (State::OnTree(_), _) => self.override_quit(key, tree),
            _ => {}
        }
        if tree.state.is_attached() {
            self.acknowledge(key, tree);
        }
        served
    }

    /// Transit routers follow the joins. Our own mapping wins once a join or a member asks for it.
    fn choose_target(&self, key: TreeKey<A>, tree: &Tree<A>) -> Option<A> {
        let TreeKey::Group(group) = key else { return key.fixed_target() };
        let mapped = self.table.core_of(group).map(|core| core.0);
        if mapped == tree.target && tree.requests.is_empty() {
            return mapped;
        }
        let is_asked = |target| tree.requests.iter().any(|join| Some(join.target) == target);
        let is_held = tree.children.iter().any(|child| !child.routers.is_empty());
        let mut members = self.demand.members.of(group).iter();
        let has_members = self.demand.is_own(key)
            || self.demand.encapsulation.has_sender(key)
            || members.any(|member| self.may_serve(key, mapped, member.interface));
        if is_asked(mapped) || (mapped.is_some() && has_members && !is_held) {
            mapped
        } else if is_held || is_asked(tree.target) {
            tree.target
        } else if let Some(request) = tree.requests.first() {
            Some(request.target)
        } else if tree.children.is_empty() {
            mapped
        } else {
            tree.target
        }
    }

    pub(super) fn locate_root(&self, key: TreeKey<A>, target: A) -> RootLocation<A> {
        let routed = match self.table.origin_of(key) {
            None => self.follow_route(key, target),
            Some(_) if self.cx.is_local(target) => RootLocation::Here(None),
            Some(_) => {
                self.peer_towards(key, target).map_or(RootLocation::Unknown, RootLocation::Via)
            }
        };
        // A member goes on serving while the route to the root is between two relays.
        let is_in_mesh = match routed {
            RootLocation::Via(hop) => self.table.is_peer(hop.interface),
            _ => matches!(routed, RootLocation::Unknown),
        };
        let member = self.demand.flows.parent_for(key).filter(|_| is_in_mesh);
        let hop = member.and_then(|member| self.peer_towards(key, member.address()));
        let placed = hop.filter(|hop| self.cx.links[hop.interface].spec.settings.peer() == member);
        placed.map_or(routed, RootLocation::Via)
    }

    /// The next hop to a router of the mesh.
    pub(super) fn peer_towards(&self, key: TreeKey<A>, router: A) -> Option<Hop<A>> {
        self.cx.next_hop(router).filter(|hop| {
            let link = &self.cx.links[hop.interface];
            link.spec.settings.is_of_mesh() && link.carries(key)
        })
    }

    fn follow_route(&self, key: TreeKey<A>, target: A) -> RootLocation<A> {
        if self.cx.is_local(target) {
            // A channel from this machine starts where its programs send.
            let links = self.cx.links.iter().filter(|_| matches!(key, TreeKey::Channel(_)));
            let own =
                links.filter(|(_, link)| link.spec.settings.has_programs() && link.carries(key));
            let best = own.min_by_key(|(_, link)| !link.spec.addresses.contains(&target));
            return RootLocation::Here(best.map(|(id, _)| id));
        }
        if matches!(key, TreeKey::Channel(_))
            && let Some(upstream) =
                self.upstreams_to(target).find(|id| self.cx.links[*id].carries(key))
        {
            return RootLocation::Here(Some(upstream));
        }
        let located = self.cx.locate(target).filter(|_| !target.is_unspecified());
        let is_outside = located
            .is_none_or(|found| self.cx.links[found.hop.interface].kind == LinkKind::Outside);
        if is_outside && matches!(key, TreeKey::Channel(_)) && self.cx.config.is_gateway() {
            // A gateway needs no route to a source: outside ones lie on the group's upstream.
            let upstream =
                self.cx.links.iter().find(|(_, link)| link.is_source() && link.carries(key));
            return upstream.map_or(RootLocation::Unknown, |(id, _)| RootLocation::Here(Some(id)));
        }
        let Some(Located { hop, is_on_link }) = located else { return RootLocation::Unknown };
        let link = &self.cx.links[hop.interface];
        let is_first_hop = link.is_source() || (link.has_hosts() && is_on_link);
        if link.distrusts(key) && !link.closing {
            // The carrier may not cross the link, so root it here for the routers on this side.
            RootLocation::Here(None)
        } else if !link.carries(key) {
            RootLocation::Unknown
        } else if is_first_hop && matches!(key, TreeKey::Channel(_)) {
            RootLocation::Here(Some(hop.interface))
        } else if link.speaks_cbt() {
            RootLocation::Via(hop)
        } else {
            RootLocation::Unknown
        }
    }

    /// Whether the members on a link are ours to serve, unless another router holds the link.
    fn may_serve(&self, key: TreeKey<A>, target: Option<A>, id: IfId) -> bool {
        let link = &self.cx.links[id];
        // Where a link relays a group, its hosts hear only the other links that relay it.
        let is_relayed = key.group().is_some_and(|group| covers(link.relay(), group.address()));
        link.carries(key) && !is_relayed && (link.is_dr() || self.holds_wildcard(key, target, id))
    }

    /// The members that we join for. That includes those on a link that another router holds: it
    /// may hold the link only because our own join came round over it.
    fn served_members(&self, key: TreeKey<A>, tree: &Tree<A>, upstream: Option<IfId>) -> Served<A> {
        let Some(group) = key.group().filter(|_| self.has_trees_like(key)) else {
            return Served::new();
        };
        // A source tree serves its group's members, for as long as its origin sends.
        let key = match self.table.origin_of(key) {
            None => key,
            Some(origin)
                if self.table.has_source_trees(group)
                    && self.demand.flows.origins.sends(origin, group) =>
            {
                TreeKey::Group(group)
            }
            Some(_) => return Served::new(),
        };
        let is_ours = |id| {
            let has_wildcard_rival = self.wildcard_rival(key, tree.target, id).is_some();
            self.may_serve(key, tree.target, id) && (!has_wildcard_rival || upstream == Some(id))
        };
        let members = self.demand.members.of(group).iter();
        let ours = members.filter(|member| is_ours(member.interface)).filter_map(|member| {
            Some(Branch { interface: member.interface, filter: member.wants(key, self.cx.now)? })
        });
        ours.collect()
    }

    pub fn tree_timeout(&mut self, key: TreeKey<A>) {
        self.edit(key, "a timer expired", |_, tree| tree.scheduled_at = Time::NEVER);
    }

    /// Moves the trees whose root is inside `affected`, and whose route has changed.
    pub fn reroute_trees(&mut self, cause: &'static str, affected: &[Net<A>]) {
        let mut moved = self.forest.index.targets_within(affected);
        moved.retain(|target| {
            let location = self.target_location(*target);
            self.forest.index.relocate(*target, location)
        });
        moved.sort_unstable();
        if !moved.is_empty() {
            let has_moved = |target| moved.binary_search(&target).is_ok();
            for key in self.forest.keys(|tree| tree.target.is_some_and(has_moved)) {
                self.reconcile(key, cause);
            }
        }
    }

    /// Moves the trees whose group has another core now (§8.1).
    pub fn follow_cores(&mut self, old: &CoreMap<A>) {
        let cause = "the group's core changed";
        for key in self.forest.keys(|_| true) {
            let TreeKey::Group(group) = key else { continue };
            let (was, is) = (old.core_of(group), self.table.core_of(group));
            if was != is {
                self.edit(key, cause, |trees, tree| {
                    if is.is_some() && tree.target.map(Core) == was {
                        trees.leave(key, tree, cause);
                    }
                });
            }
        }
        // Who serves a link's members depends on whose wildcard tree crosses it.
        if self.forest.trees.keys().any(|key| matches!(key, TreeKey::Wildcard(_))) {
            self.reconcile_groups(cause);
        }
    }

    /// Drops all that refers to links that are closing.
    pub fn release_links(&mut self, cause: &'static str) {
        let links = self.cx.links;
        let uses_closing = |tree: &Tree<A>| {
            let children = tree.children.iter().map(|child| child.interface);
            let requests = tree.requests.iter().map(|request| request.interface);
            let rivals = tree.rivals.iter().map(|rival| rival.interface);
            let former = tree.former.as_ref().map(|former| former.parent.interface);
            let parents = former.into_iter().chain(tree.state.upstream());
            children.chain(requests).chain(rivals).chain(parents).any(|id| links[id].closing)
        };
        let is_used = |(id, link): (IfId, &Link<A>)| {
            link.closing
                && (self.forest.links[id].downstream.trees > 0
                    || self.forest.index.refers_to(id)
                    || self.forest.has_parent_on(id))
        };
        if links.iter().any(is_used) {
            for key in self.forest.keys(uses_closing) {
                self.reconcile(key, cause);
            }
        }
    }

    /// Cancels the repeated quits on closing links, as the last step of releasing them.
    pub fn forget_quits(&mut self) {
        let links = self.cx.links;
        self.forest.quits.retain(|(id, _), _| !links[*id].closing);
    }

    pub fn reconcile_all(&mut self, cause: &'static str) {
        self.reconcile_matching(|_| true, cause);
    }

    fn reconcile_groups(&mut self, cause: &'static str) {
        self.reconcile_matching(|key| matches!(key, TreeKey::Group(_)), cause);
    }

    /// Reconciles the trees that exist, and those that members may need.
    fn reconcile_matching(&mut self, wanted: fn(&TreeKey<A>) -> bool, cause: &'static str) {
        let mut keys = self.forest.keys(|_| true);
        keys.extend(self.demand.members.trees(self.cx.config));
        keys.retain(wanted);
        keys.sort_unstable();
        keys.dedup();
        for key in keys {
            self.reconcile(key, cause);
        }
    }
}
