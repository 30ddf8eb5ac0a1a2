//! Connects the router to its mesh: it takes the mesh's map, and moves flows to their source trees.

use std::time::Duration;

use derive_where::derive_where;

use super::Router;
use crate::forward::{Change, MeshFacts};
use crate::protocol::flows::{self, Place, Sequel};
use crate::protocol::link::Hop;
use crate::protocol::mesh::{Map, Mesh, Needs};
use crate::protocol::view::{PathView, Progress};
use crate::types::{Channel, Core, Family, Group, IfId, Time, TreeKey};
use crate::wire::mesh::{FlowMessage, FlowRequest, Motive, PeerId};

/// The least time between two reports of what the trees need, each of which looks at all roots.
const NEEDS_INTERVAL: Duration = Duration::from_millis(10);
/// How many trees one call reviews, so that packets get their turn.
const REVIEWS_AT_ONCE: usize = 512;

/// What the router has yet to tell its mesh.
#[derive_where(Default)]
pub(super) struct ToMesh<A: Family> {
    messages: Vec<(PeerId, Channel<A>, FlowRequest)>,
    /// The forest's count of edits when its needs were last reported, and when they may be next.
    edits: u64,
    needs_at: Time,
    /// What the mesh last said of this router's line.
    is_line_full: bool,
}

fn source_tree<A: Family>(origin: PeerId, group: Group<A>) -> TreeKey<A> {
    TreeKey::Channel(Channel { source: origin.address(), group })
}

/// The map.
impl<A: Family> Router<A> {
    /// Takes the mesh's cores, routes and senders.
    pub fn set_mesh(&mut self, now: Time, map: &Map) {
        self.shared.now = now;
        let is_renumbered = self.mesh_id() != map.id;
        self.publish_mesh(|facts| {
            (facts.id, facts.machines) =
                (map.id, map.machines.iter().copied().filter_map(A::of).collect())
        });
        if is_renumbered {
            self.expire_flows();
        }
        let changed = self.shared.routes.mesh.set(map);
        let toggled = self.shared.routes.mesh.set_silent(&map.silent);
        // Trees that move to another core need the route to it first.
        self.shared.routes.clear_cache();
        self.cores.set_mesh(map.cores.iter().map(|core| core.address()));
        if self.map_cores() {
            self.review_roles();
        }
        self.follow_senders(map);
        if !changed.is_empty() {
            self.follow_routes("the mesh changed", &changed);
            self.subscriptions.reroute(now);
        }
        toggled.into_iter().for_each(|peer| self.follow_silence(peer));
        self.drain();
    }

    /// A peer has fallen silent, or is heard again.
    fn follow_silence(&mut self, peer: PeerId) {
        let Some(link) = self.shared.routes.mesh.link_with(peer) else { return };
        let mut cause = "the peer is heard again";
        if self.shared.routes.mesh.is_silent(link) {
            cause = "the parent is silent";
            for tree in self.flows.placements.remove_parent(peer) {
                self.flows.placements.hasten(self.shared.now, tree);
            }
        }
        self.with_trees(|trees| trees.follow_silence((peer, link), cause));
    }

    /// Reviews all trees, because this router may now pass them on, or no longer.
    fn review_paths(&mut self) {
        for path in Vec::from_iter(self.paths()) {
            if let TreeKey::Channel(channel) = path.tree.key {
                self.flows.placements.hasten(self.shared.now, channel);
            }
        }
    }

    /// The router that has this mesh address, or serves this sender.
    fn owner_of(&self, address: A) -> Option<PeerId> {
        PeerId::of(address)
            .or_else(|| self.shared.routes.mesh.lookup(address).map(|(_, owner)| owner))
    }

    fn mesh_id(&self) -> Option<PeerId> {
        self.table.mesh()?.id
    }

    /// Changes what the table knows of the mesh, and brings that in line with the configuration.
    pub(super) fn publish_mesh(&mut self, change: impl FnOnce(&mut MeshFacts<A>)) {
        let Some(is_transit) = self.config().mesh.as_ref().map(|mesh| mesh.transit) else { return };
        let old = self.table.mesh().cloned().unwrap_or(MeshFacts {
            id: None,
            is_transit,
            machines: Vec::new(),
        });
        if old.is_transit != is_transit {
            self.review_paths();
        }
        let mut facts = MeshFacts { is_transit, ..old };
        change(&mut facts);
        if self.table.mesh() != Some(&facts) {
            self.table.apply(Change::Mesh(facts));
        }
    }

    fn follow_senders(&mut self, map: &Map) {
        let lists = map.senders.iter().map(|(id, groups)| {
            (*id, Vec::from_iter(groups.iter().filter_map(|range| range.only())))
        });
        let lists = lists.filter(|(_, ranges)| !ranges.is_empty()).collect();
        for (origin, is_affected) in self.flows.origins.set_announced(lists) {
            let groups = self
                .igmp
                .members()
                .groups()
                .filter(|group| is_affected(*group) && self.table.has_source_trees(*group));
            let mut keys = Vec::from_iter(groups.map(|group| source_tree(origin, group)));
            keys.sort_unstable();
            keys.push(TreeKey::Wildcard(Core(origin.address())));
            self.reconcile(keys, "a router's senders changed");
        }
    }

    /// Joins or leaves the senders' wildcard trees, if the links' settings now call for that.
    pub(super) fn update_flow_ranges(&mut self) {
        if self.flows.update_ranges(&self.shared.links) {
            let roots = self.flows.origins.announcing().map(|origin| Core(origin.address()));
            self.reconcile(
                Vec::from_iter(roots.map(TreeKey::Wildcard)),
                "`static_groups` or a border needs it",
            );
        }
    }
}

/// The move from the shared tree.
impl<A: Family> Router<A> {
    /// Notes a datagram that has come on the shared tree, or with no `origin` has entered here.
    pub(super) fn note_flow(&mut self, group: Group<A>, origin: Option<(PeerId, IfId)>) {
        let (now, limit, from) =
            (self.shared.now, self.config().limits.groups, origin.map(|(_, link)| link));
        let Some(own) = self.mesh_id() else { return };
        let Some(origin) = origin.map_or(Some(own), |(id, _)| Some(id).filter(|id| *id != own))
        else {
            return;
        };
        let is_leaf = self.table.shared_peers(group, from).is_empty();
        if self.flows.origins.note(now, (group, origin), (from, is_leaf), limit) {
            self.reconcile([source_tree(origin, group)], "a sender has begun");
        }
        self.prune_if_served(group, origin);
        // A full line may drop all data for some peer, which then would never prune.
        if let Some(passage) = self
            .flows
            .origins
            .passage((group, origin))
            .filter(|_| from.is_some() || !self.table.has_moved(group))
            && passage.take_reminder(now)
        {
            let mut silent = self.table.shared_peers(group, from);
            silent.retain(|id| !passage.pruned.contains(id));
            for peer in Vec::from_iter(silent.into_iter().filter_map(|id| self.peer_on(id))) {
                self.to_mesh.messages.push((
                    peer,
                    Channel { source: origin.address(), group },
                    FlowRequest::Reminder,
                ));
            }
        }
    }

    /// Whether this router's own links get an origin's data without the shared tree.
    fn is_served(&self, group: Group<A>, origin: PeerId) -> bool {
        let keys = [source_tree(origin, group), TreeKey::Wildcard(Core(origin.address()))];
        let states = keys.map(|key| self.tree(key).map_or(Progress::Idle, |tree| tree.progress));
        let is_on = |state: &Progress<A>| matches!(state, Progress::OnTree { .. });
        let is_own =
            |id| self.table.interface(id).is_some_and(|link| !link.is_peer && !link.is_mute);
        let has_own = self.flows.wants_all_of(group.address())
            || self
                .table
                .shared_tree(group)
                .is_some_and(|entry| entry.branches.iter().any(|branch| is_own(branch.interface)));
        states.iter().any(is_on) || !has_own
    }

    /// Once nobody at or beyond this router needs a flow from the shared tree, says so to the peer
    /// that it comes from. At the origin, the flow then leaves the shared tree.
    fn prune_if_served(&mut self, group: Group<A>, origin: PeerId) {
        let Some(passage) = self.flows.origins.passage((group, origin)) else { return };
        let from = passage.from;
        if !self.table.shared_peers(group, from).iter().all(|id| passage.pruned.contains(id)) {
            return;
        }
        match from.map(|id| self.peer_on(id)) {
            None if !self.table.has_moved(group) => self.table.apply(Change::Moved(group, true)),
            Some(Some(peer)) if self.is_served(group, origin) => self.to_mesh.messages.push((
                peer,
                Channel { source: origin.address(), group },
                FlowRequest::Prune,
            )),
            _ => {}
        }
    }

    pub(super) fn peer_on(&self, id: IfId) -> Option<PeerId> {
        self.shared.links.get(id)?.spec.settings.peer()
    }

    fn expire_flows(&mut self) {
        for (group, origin, is_own) in self.flows.origins.expire(self.shared.now, self.mesh_id()) {
            if is_own {
                self.table.apply(Change::Moved(group, false));
            }
            if !self.flows.origins.sends(origin, group) {
                self.reconcile([source_tree(origin, group)], "the sender has stopped");
            }
        }
    }

    /// A source tree or a channel has other branches now.
    pub(super) fn follow_reshaped(&mut self, channel: Channel<A>) {
        let key = TreeKey::Channel(channel);
        let mut branches = self.table.tree(key).into_iter().flat_map(|entry| &entry.branches);
        if branches.any(|branch| self.table.is_peer(branch.interface))
            || self.flows.parent_for(key).is_some()
            || self.mesh_id().is_some() && self.place(channel).is_detoured
        {
            self.flows.placements.hasten(self.shared.now, channel);
        }
        if let Some(origin) = self.table.origin_of(key) {
            self.prune_if_served(channel.group, origin);
        }
    }
}

/// Messages and reviews.
impl<A: Family> Router<A> {
    fn place(&self, channel: Channel<A>) -> Place {
        let (key, peer) = (TreeKey::Channel(channel), |hop: Hop<A>| self.peer_on(hop.interface));
        let parent = match self.tree(key).map(|tree| tree.progress) {
            Some(Progress::OnTree { hop, .. }) => peer(hop),
            _ => None,
        };
        let mut branches = self.table.tree(key).into_iter().flat_map(|entry| &entry.branches);
        let is_member = branches.any(|branch| !self.table.is_peer(branch.interface));
        let is_transit =
            self.table.mesh().is_some_and(|mesh| mesh.is_transit) && !self.to_mesh.is_line_full;
        let root = self.owner_of(channel.source);
        let is_relayed = self
            .flows
            .placements
            .get(channel)
            .is_none_or(|placed| flows::is_far_substitute(&placed));
        Place {
            parent,
            root,
            is_detoured: is_member && is_relayed && parent.is_some() && parent != root,
            children: self.tree_peers(key).children.into_iter().filter_map(peer).collect(),
            is_bystander: parent.is_some() && !(is_member && is_transit),
        }
    }

    /// Takes what another router of the mesh says about a tree. One of the other family is ignored.
    pub fn handle_flow_message(
        &mut self,
        now: Time,
        mesh: &Mesh,
        from: PeerId,
        message: &FlowMessage,
    ) {
        self.shared.now = now;
        let Some((source, group)) = A::of(message.tree.source).zip(message.tree.group.only())
        else {
            return;
        };
        let channel = Channel { source, group };
        let (key, placed) = (TreeKey::Channel(channel), self.flows.placements.get(channel));
        let link = self.shared.routes.mesh.link_with(from);
        match &message.request {
            FlowRequest::Reminder => {
                if let Some((origin, link)) = PeerId::of(source).zip(link) {
                    self.note_flow(group, Some((origin, link)));
                }
            }
            FlowRequest::Prune => {
                if let Some((origin, link)) = PeerId::of(source).zip(link)
                    && let Some(passage) = self.flows.origins.passage((group, origin))
                {
                    if !passage.pruned.contains(&link) {
                        passage.pruned.push(link);
                    }
                    self.prune_if_served(group, origin);
                }
            }
            FlowRequest::Redirect(placement) => {
                let Place { parent: Some(parent), root, children, .. } = self.place(channel) else {
                    return;
                };
                let is_relayed = placed.is_none() && root != Some(parent);
                let may_redirect = match placement.motive {
                    Motive::NoLink => {
                        is_relayed || placed.is_some_and(|old| flows::is_better(placement, &old))
                    }
                    Motive::Site | Motive::FanOut => from == parent,
                };
                // A child that has just moved up is still served for a moment.
                let is_below = children.contains(&placement.parent);
                let is_silent = mesh.is_silent(placement.parent);
                if may_redirect
                    && !is_below
                    && !is_silent
                    && Some(placement.parent) != self.mesh_id()
                {
                    self.flows.placements.place(now, channel, *placement, mesh.round_trip(parent));
                    self.reconcile([key], "a member can serve this router");
                }
            }
            FlowRequest::Release if placed.is_some_and(|placement| placement.parent == from) => {
                self.flows.placements.remove(channel);
                self.flows.placements.hasten(now, channel);
                self.reconcile([key], "the parent is no longer a member");
            }
            FlowRequest::Relaying if self.place(channel).children.contains(&from) => {
                self.flows.placements.note_bystander(now, channel, from);
            }
            FlowRequest::Listening => self.flows.placements.forget_bystander(now, channel, from),
            FlowRequest::Detoured(member) => {
                let Place { parent, children, .. } = self.place(channel);
                // The root hears it from the member, and any other router from its parent.
                if from == parent.unwrap_or(*member) && mesh.knows(*member) && !children.is_empty()
                {
                    self.flows.placements.note_detour(now, channel, *member);
                }
            }
            FlowRequest::Release | FlowRequest::Relaying => {}
        }
        self.drain();
    }

    /// When to call [`follow_mesh`](Self::follow_mesh) next. It may be in the past.
    pub fn mesh_deadline(&self) -> Time {
        let ToMesh { messages, edits, needs_at, .. } = &self.to_mesh;
        let needs_at = if *edits == self.forest.edits() { Time::NEVER } else { *needs_at };
        let timers = self.flows.origins.deadline().min(self.flows.placements.deadline());
        if messages.is_empty() { needs_at.min(timers) } else { Time::ZERO }
    }

    /// Reviews the trees that are due, and tells the mesh what the router sends and needs.
    pub fn follow_mesh(&mut self, now: Time, mesh: &mut Mesh) {
        self.shared.now = now;
        if self.flows.origins.is_sweep_due(now) {
            self.expire_flows();
        }
        if std::mem::replace(&mut self.to_mesh.is_line_full, mesh.is_line_full())
            != mesh.is_line_full()
        {
            self.review_paths();
        }
        for _ in 0..REVIEWS_AT_ONCE {
            let Some(channel) = self.flows.placements.poll_due(now) else { break };
            let (key, place) = (TreeKey::Channel(channel), self.place(channel));
            match self.flows.placements.review(now, mesh, channel, &place) {
                Sequel::Nothing => {}
                Sequel::Reconcile => self.reconcile([key], "the best parent changed"),
                Sequel::Audit => self.with_trees(|trees| trees.audit(key)),
            }
        }
        self.drain();
        for (peer, tree, request) in std::mem::take(&mut self.to_mesh.messages) {
            flows::send(mesh, peer, tree, request);
        }
        if let Some(groups) = self.flows.origins.poll_list(now) {
            mesh.set_groups(A::IS_V6, groups.iter().map(|range| range.any()).collect());
        }
        if self.to_mesh.edits != self.forest.edits() && self.to_mesh.needs_at <= now {
            (self.to_mesh.edits, self.to_mesh.needs_at) =
                (self.forest.edits(), now + NEEDS_INTERVAL);
            let is_in_mesh = |target: &A| {
                PeerId::of(*target).is_some()
                    || self
                        .shared
                        .routes
                        .locate_cached(&self.shared.links, *target)
                        .is_some_and(|to| self.table.is_peer(to.hop.interface))
            };
            let uplinks = self.shared.links.iter().filter(|(id, _)| self.forest.has_parent_on(*id));
            let needs = Needs {
                roots: self
                    .forest
                    .targets()
                    .filter(is_in_mesh)
                    .filter_map(|target| self.owner_of(target))
                    .collect(),
                candidates: self.flows.placements.parents().collect(),
                parents: uplinks.filter_map(|(id, _)| self.peer_on(id)).collect(),
            };
            mesh.set_needs(now, A::IS_V6, needs);
        }
    }

    /// The routers of the mesh that send to a group, this one included.
    pub fn origins(&self, group: Group<A>) -> Vec<PeerId> {
        if self.table.has_source_trees(group) { self.flows.origins.of(group) } else { Vec::new() }
    }

    /// The source trees, and the channels that cross the mesh, in no particular order.
    pub fn paths(&self) -> impl Iterator<Item = PathView<A>> {
        self.forest.views(&self.table).filter_map(|tree| self.path(tree.key))
    }

    /// This router's part in a source tree, or in a channel that crosses the mesh.
    pub fn path(&self, key: TreeKey<A>) -> Option<PathView<A>> {
        let tree = self.tree(key).filter(|tree| tree.progress != Progress::Idle)?;
        let (source, group) = (key.fixed_target()?, key.group());
        let parent = match tree.progress {
            Progress::OnTree { hop, .. } | Progress::Joining { hop, .. } => {
                self.peer_on(hop.interface)
            }
            _ => None,
        };
        let is_root = matches!(tree.progress, Progress::Root(_));
        let is_numbered =
            parent.is_some() || tree.children.iter().any(|id| self.table.is_peer(*id));
        let origin = match self.table.origin_of(key) {
            None if !is_numbered => None,
            None if is_root => self.mesh_id(),
            origin => origin.or_else(|| self.owner_of(source)),
        };
        let placement =
            group.and_then(|group| self.flows.placements.get(Channel { source, group }));
        let placement = placement.filter(|placement| Some(placement.parent) == parent);
        Some(PathView { origin: origin?, parent, placement, tree })
    }
}
