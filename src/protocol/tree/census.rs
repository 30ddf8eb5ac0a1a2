//! Counts what the trees refer to, so that an event that touches none of them looks at none.

use std::collections::BTreeMap;

use derive_where::derive_where;
use rustc_hash::{FxHashMap, FxHashSet};

use super::digest::Digests;
use super::{State, Tree};
use crate::protocol::link::Hop;
use crate::protocol::routes::Located;
use crate::types::{Family, IfId, Net, TreeKey};

/// Whether an address is our own, where it lies, and the upstreams that have a route of their own to it.
pub(super) type Whereabouts<A> = (bool, Option<Located<A>>, Vec<IfId>);

#[derive_where(Default)]
pub(super) struct Census<A: Family> {
    /// How many trees grow towards each address, and where it lay when they were last moved.
    targets: BTreeMap<A, (usize, Whereabouts<A>)>,
    /// The trees whose join waits on each link.
    joining: FxHashMap<IfId, FxHashSet<TreeKey<A>>>,
    /// How many trees name each router as a link's holder, and as one whose join waits.
    rivals: FxHashMap<Hop<A>, usize>,
    requests: FxHashMap<IfId, usize>,
    total_requests: usize,
    /// How many trees are still served by a former parent.
    overlaps: usize,
    pub digests: Digests<A>,
}

fn lower<K: Eq + std::hash::Hash>(counts: &mut FxHashMap<K, usize>, key: K) {
    match counts.get_mut(&key) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(&key)),
    }
}

impl<A: Family> Census<A> {
    /// `whereabouts` are those of the tree's target.
    pub fn add(&mut self, key: TreeKey<A>, tree: &Tree<A>, whereabouts: Whereabouts<A>) {
        if let Some(target) = tree.target {
            self.targets.entry(target).or_insert((0, whereabouts)).0 += 1;
        }
        if let State::Joining(joining) = tree.state {
            self.joining.entry(joining.hop.interface).or_default().insert(key);
        }
        for rival in &tree.rivals {
            let holder = Hop { interface: rival.interface, address: rival.holder };
            *self.rivals.entry(holder).or_default() += 1;
        }
        tree.requests.iter().for_each(|one| *self.requests.entry(one.interface).or_default() += 1);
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
            lower(&mut self.rivals, Hop { interface: rival.interface, address: rival.holder });
        }
        tree.requests.iter().for_each(|one| lower(&mut self.requests, one.interface));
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
        Net::aggregate(prefixes.iter().copied())
            .iter()
            .flat_map(inside)
            .map(|(target, _)| *target)
            .collect()
    }

    /// Returns whether the target lay elsewhere before.
    pub fn relocate(&mut self, target: A, whereabouts: Whereabouts<A>) -> bool {
        let known = self.targets.get_mut(&target);
        known.is_some_and(|(_, old)| std::mem::replace(old, whereabouts) != *old)
    }
}
