//! Reviews this router's place on each source tree and channel, and its children's.
//!
//! No message here is acknowledged. A review repeats what is still called for, at growing intervals.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use super::plan::{Child, Search, find_substitute, plan};
use crate::protocol::mesh::Mesh;
use crate::types::{Channel, Family, Time};
use crate::wire::mesh::{FlowMessage, FlowRequest, Motive, PeerId, Placement};

/// The time from a change of a tree to its review, and the least and most between two reviews.
const REVIEW_DELAY: Duration = Duration::from_millis(20);
const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(32);
/// A new parent is given up if it has not acknowledged by then. The old one serves for longer.
const MOVE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a router remembers what a child or a detoured member has said. Both repeat it sooner.
const MEMORY: Duration = MAX_PAUSE.saturating_mul(2);

/// This router's part in a tree, as a review sees it.
pub struct Place {
    /// `None` at the root, and off the tree.
    pub parent: Option<PeerId>,
    pub root: Option<PeerId>,
    /// The peers among its children, in the order in which they joined.
    pub children: Vec<PeerId>,
    /// Whether it neither sends nor listens, is no transit, or has a full line.
    pub is_bystander: bool,
    /// Whether it listens, and for want of a link has a relay or a distant member as its parent.
    pub is_detoured: bool,
}

/// What the tree must do after a review.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sequel {
    Nothing,
    Reconcile,
    /// Check that its parents form no cycle, as stale redirects can make them.
    Audit,
}

struct Placed {
    placement: Placement,
    since: Time,
    /// The round trip at which a site's leader no longer counts as near.
    limit: Duration,
}

#[derive(Default)]
struct Review {
    at: Time,
    last_at: Time,
    pause: Duration,
    /// Whether this router has last told its parent that it is a bystander.
    is_relaying: bool,
    /// The children that are bystanders, and until when that holds.
    bystanders: BTreeMap<PeerId, Time>,
    /// The members that have asked for a better parent, and until when it is sought.
    detoured: BTreeMap<PeerId, Time>,
}

#[derive_where(Default)]
pub struct Placements<A: Family> {
    placed: FxHashMap<Channel<A>, Placed>,
    /// How many trees are placed with each peer.
    parents: BTreeMap<PeerId, usize>,
    reviews: FxHashMap<Channel<A>, Review>,
    due: BTreeSet<(Time, Channel<A>)>,
}

pub fn send<A: Family>(
    mesh: &mut Mesh,
    to: PeerId,
    Channel { source, group }: Channel<A>,
    request: FlowRequest,
) {
    let tree = Channel { source: source.ip(), group: group.any() };
    mesh.send_flow(to, FlowMessage { tree, request });
}

impl<A: Family> Placements<A> {
    pub fn get(&self, tree: Channel<A>) -> Option<Placement> {
        self.placed.get(&tree).map(|placed| placed.placement)
    }

    pub fn parents(&self) -> impl Iterator<Item = PeerId> {
        self.parents.keys().copied()
    }

    /// Returns whether the tree had a placement.
    pub fn remove(&mut self, tree: Channel<A>) -> bool {
        let Some(Placed { placement, .. }) = self.placed.remove(&tree) else { return false };
        match self.parents.get_mut(&placement.parent) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.parents.remove(&placement.parent),
        }
        true
    }

    /// Takes a redirect. `old_round_trip` is that to the present parent.
    pub fn place(
        &mut self,
        now: Time,
        tree: Channel<A>,
        placement: Placement,
        old_round_trip: Option<Duration>,
    ) {
        if self.get(tree).is_none_or(|old| old.parent != placement.parent) {
            self.remove(tree);
            let limit = old_round_trip.map_or(Duration::MAX, |old| old / 2);
            self.placed.insert(tree, Placed { placement, since: now, limit });
            *self.parents.entry(placement.parent).or_default() += 1;
            self.hasten(now, tree);
        }
    }

    /// Removes the placements with a parent. Returns their trees, sorted.
    pub fn remove_parent(&mut self, parent: PeerId) -> Vec<Channel<A>> {
        self.parents.remove(&parent);
        let removed = self.placed.extract_if(|_, placed| placed.placement.parent == parent);
        let mut trees = Vec::from_iter(removed.map(|(tree, _)| tree));
        trees.sort_unstable();
        trees
    }

    pub fn note_bystander(&mut self, now: Time, tree: Channel<A>, child: PeerId) {
        let known = &mut self.reviews.entry(tree).or_default().bystanders;
        if known.insert(child, now + MEMORY).is_none() {
            self.hasten(now, tree);
        }
    }

    pub fn forget_bystander(&mut self, now: Time, tree: Channel<A>, child: PeerId) {
        if self
            .reviews
            .get_mut(&tree)
            .is_some_and(|review| review.bystanders.remove(&child).is_some())
        {
            self.hasten(now, tree);
        }
    }

    pub fn note_detour(&mut self, now: Time, tree: Channel<A>, member: PeerId) {
        let known = &mut self.reviews.entry(tree).or_default().detoured;
        if known.insert(member, now + MEMORY).is_none() {
            self.hasten(now, tree);
        }
    }

    /// Reviews a tree soon, because it has changed.
    pub fn hasten(&mut self, now: Time, tree: Channel<A>) {
        let review = self.reviews.entry(tree).or_default();
        let at = (now + REVIEW_DELAY).max(review.last_at + MIN_PAUSE);
        review.pause = MIN_PAUSE;
        if !self.due.contains(&(review.at, tree)) || at < review.at {
            self.due.remove(&(std::mem::replace(&mut review.at, at), tree));
            self.due.insert((at, tree));
        }
    }

    pub fn deadline(&self) -> Time {
        self.due.first().map_or(Time::NEVER, |(at, _)| *at)
    }

    /// The next tree that is due. Its [`review`](Self::review) must follow.
    pub fn poll_due(&mut self, now: Time) -> Option<Channel<A>> {
        (self.deadline() <= now).then(|| self.due.pop_first()).flatten().map(|(_, tree)| tree)
    }

    /// The round trip along the tree, from its root to this router.
    fn upstream(&self, mesh: &Mesh, tree: Channel<A>, place: &Place) -> Duration {
        let Some(parent) = place.parent else { return Duration::ZERO };
        let placed = self.get(tree).map(|placement| placement.upstream);
        let beyond = placed.or_else(|| mesh.beyond_relay(parent, place.root?));
        mesh.round_trip(parent).unwrap_or_default() + beyond.unwrap_or_default()
    }

    pub fn review(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        tree: Channel<A>,
        place: &Place,
    ) -> Sequel {
        let mut review = self.reviews.remove(&tree).unwrap_or_default();
        review.bystanders.retain(|id, until| *until > now && place.children.contains(id));
        review.detoured.retain(|id, until| *until > now && !place.children.contains(id));
        let sequel = self.review_parent(now, mesh, tree, place);
        if let Some(parent) = place.parent {
            if place.is_bystander && !place.children.is_empty() {
                place
                    .children
                    .iter()
                    .for_each(|child| send(mesh, *child, tree, FlowRequest::Release));
                send(mesh, parent, tree, FlowRequest::Relaying);
                review.is_relaying = true;
            } else if !place.is_bystander && std::mem::take(&mut review.is_relaying) {
                send(mesh, parent, tree, FlowRequest::Listening);
            }
        }
        // At the first review, the link with the root may still be in the making.
        if let Some(root) = place.root.filter(|_| place.is_detoured && review.pause > MIN_PAUSE) {
            let request = FlowRequest::Detoured(mesh.id());
            send(mesh, root, tree, request);
        }
        let is_pending = (place.children.len() > 1 || !review.detoured.is_empty())
            && self.review_children(now, mesh, tree, place, &review);
        if place.children.len() > usize::from(!place.is_bystander)
            || place.is_detoured
            || is_pending
            || self.placed.contains_key(&tree)
            || !review.bystanders.is_empty()
            || !review.detoured.is_empty()
        {
            let is_waiting = is_pending || sequel == Sequel::Reconcile;
            review.pause =
                if is_waiting { MIN_PAUSE } else { (review.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE) };
            (review.last_at, review.at) = (now, now + review.pause);
            self.due.insert((review.at, tree));
            self.reviews.insert(tree, review);
        }
        sequel
    }

    fn review_parent(&mut self, now: Time, mesh: &Mesh, tree: Channel<A>, place: &Place) -> Sequel {
        let Some(&Placed { placement: Placement { parent, motive, .. }, since, limit }) =
            self.placed.get(&tree)
        else {
            return Sequel::Nothing;
        };
        let has_moved = place.parent == Some(parent);
        let is_obsolete = match motive {
            Motive::Site => mesh.round_trip(parent).is_some_and(|round_trip| round_trip > limit),
            Motive::FanOut => false,
            Motive::NoLink => place.root.is_some_and(|root| mesh.is_linked(root)),
        };
        if is_obsolete || !has_moved && now - since >= MOVE_TIMEOUT {
            self.remove(tree);
        }
        match has_moved && !is_obsolete {
            false => Sequel::Reconcile,
            true if place.children.is_empty() => Sequel::Nothing,
            true => Sequel::Audit,
        }
    }

    /// Redirects the children that should move. Returns whether that waits for a measurement.
    fn review_children(
        &self,
        now: Time,
        mesh: &mut Mesh,
        tree: Channel<A>,
        place: &Place,
        review: &Review,
    ) -> bool {
        let children = place.children.iter().filter_map(|&id| {
            let can_relay = mesh.is_transit(id) && !review.bystanders.contains_key(&id);
            Some(Child {
                id,
                round_trip: mesh.round_trip(id)?,
                can_relay,
                is_open: mesh.accepts_inbound(id),
            })
        });
        let mut children = Vec::from_iter(children);
        let is_measured = children.len() == place.children.len();
        let plan = plan(children.clone(), |child, sibling| mesh.delay(now, child, sibling));
        let moving = BTreeSet::from_iter(plan.moves.iter().map(|(child, ..)| *child));
        children.retain(|child| !moving.contains(&child.id));
        let is_settled = is_measured && !plan.is_pending;
        let upstream = self.upstream(mesh, tree, place);
        let redirect = |mesh: &mut Mesh, member, Child { id, round_trip, .. }, motive, hop| {
            let placement = Placement { parent: id, motive, upstream: upstream + round_trip, hop };
            send(mesh, member, tree, FlowRequest::Redirect(placement));
        };
        for (child, parent, motive) in plan.moves {
            redirect(mesh, child, parent, motive, Duration::ZERO);
        }
        let mut is_waiting = !is_settled;
        for &id in review.detoured.keys().filter(|_| is_settled) {
            let others = children.iter().copied().filter(|child| child.id != id).collect();
            let between = |child| mesh.delay(now, child, id);
            let Some(Search { found, further }) =
                find_substitute(others, place.parent.is_none(), between)
            else {
                is_waiting = true;
                continue;
            };
            found
                .into_iter()
                .for_each(|(parent, hop)| redirect(mesh, id, parent, Motive::NoLink, hop));
            further
                .into_iter()
                .for_each(|child| send(mesh, child, tree, FlowRequest::Detoured(id)));
        }
        is_waiting
    }
}
