//! An index of what the trees refer to, so that an event that affects no tree searches none.

use std::collections::BTreeMap;

use derive_where::derive_where;
use rustc_hash::{FxHashMap, FxHashSet};

use super::digest::Digests;
use super::{State, Tree};
use crate::protocol::link::Hop;
use crate::protocol::routes::Located;
use crate::types::{Family, IfId, Net, TreeKey};

/// Whether an address is our own, its next hop, and the upstreams with their own route to it.
pub(super) type TargetLocation<A> = (bool, Option<Located<A>>, Vec<IfId>);

#[derive_where(Default)]
pub(super) struct TreeIndex<A: Family> {
    /// How many trees have each target, and its location when they were last moved.
    targets: BTreeMap<A, (usize, TargetLocation<A>)>,
    /// The trees whose join waits on each link.
    joining: FxHashMap<IfId, FxHashSet<TreeKey<A>>>,
    /// How many trees name each router as a link's holder, and how many joins wait from each link.
    rivals: FxHashMap<Hop<A>, usize>,
    requests: FxHashMap<IfId, usize>,
    total_requests: usize,
    /// How many trees are still served by a former parent.
    overlaps: usize,
    pub digests: Digests<A>,
}

fn decrement<K: Eq + std::hash::Hash>(counts: &mut FxHashMap<K, usize>, key: K) {
    match counts.get_mut(&key) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(&key)),
    }
}

impl<A: Family> TreeIndex<A> {
    /// `location` is that of the tree's target.
    pub fn add(&mut self, key: TreeKey<A>, tree: &Tree<A>, location: TargetLocation<A>) {
        if let Some(target) = tree.target {
            self.targets.entry(target).or_insert((0, location)).0 += 1;
        }
        if let State::Joining(joining) = tree.state {
            self.joining.entry(joining.hop.interface).or_default().insert(key);
        }
        for rival in &tree.rivals {
            let holder = Hop { interface: rival.interface, address: rival.holder };
            *self.rivals.entry(holder).or_default() += 1;
        }
        for request in &tree.requests {
            *self.requests.entry(request.interface).or_default() += 1;
        }
        self.total_requests += tree.requests.len();
        self.overlaps += usize::from(tree.former.is_some());
        self.digests.count(key, tree, 1);
    }

    pub fn remove(&mut self, key: TreeKey<A>, tree: &Tree<A>) {
        if let Some(target) = tree.target {
            match self.targets.get_mut(&target) {
                Some((count @ 2.., _)) => *count -= 1,
                _ => drop(self.targets.remove(&target)),
            }
        }
        if let State::Joining(joining) = tree.state
            && let Some(keys) = self.joining.get_mut(&joining.hop.interface)
            && keys.remove(&key)
            && keys.is_empty()
        {
            self.joining.remove(&joining.hop.interface);
        }
        for rival in &tree.rivals {
            decrement(&mut self.rivals, Hop { interface: rival.interface, address: rival.holder });
        }
        tree.requests.iter().for_each(|request| decrement(&mut self.requests, request.interface));
        self.total_requests -= tree.requests.len();
        self.overlaps -= usize::from(tree.former.is_some());
        self.digests.count(key, tree, -1);
    }

    /// How many joins of other routers wait.
    pub fn requests(&self) -> usize {
        self.total_requests
    }

    /// How many of them came by this link.
    pub fn requests_on(&self, id: IfId) -> usize {
        self.requests.get(&id).copied().unwrap_or(0)
    }

    pub fn is_joining(&self) -> bool {
        !self.joining.is_empty()
    }

    pub fn is_joining_via(&self, id: IfId) -> bool {
        self.joining.contains_key(&id)
    }

    pub fn targets(&self) -> impl Iterator<Item = A> {
        self.targets.keys().copied()
    }

    pub fn joining_via(&self, id: IfId) -> Vec<TreeKey<A>> {
        self.joining.get(&id).into_iter().flatten().copied().collect()
    }

    pub fn is_rival(&self, router: Hop<A>) -> bool {
        self.rivals.contains_key(&router)
    }

    /// Whether any tree has a rival or a request on the link, or may have a former parent there.
    pub fn refers_to(&self, id: IfId) -> bool {
        self.overlaps > 0
            || self.requests.contains_key(&id)
            || self.rivals.keys().any(|rival| rival.interface == id)
    }

    /// The targets inside `prefixes`.
    pub fn targets_within(&self, prefixes: &[Net<A>]) -> Vec<A> {
        let inside = |prefix: &Net<A>| self.targets.range(prefix.first()..=prefix.last());
        let prefixes = Net::aggregate(prefixes.iter().copied());
        prefixes.iter().flat_map(inside).map(|(target, _)| *target).collect()
    }

    /// Records a target's location, and returns whether that has changed.
    pub fn relocate(&mut self, target: A, location: TargetLocation<A>) -> bool {
        let known = self.targets.get_mut(&target);
        known.is_some_and(|(_, old)| std::mem::replace(old, location) != *old)
    }
}
