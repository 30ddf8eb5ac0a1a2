//! Counts what the trees refer to, so that an event that touches none of them looks at none.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{State, Tree};
use crate::protocol::link::Hop;
use crate::protocol::routes::Located;
use crate::types::{IfId, TreeKey};

/// Whether an address is our own, and else where it lies.
pub(super) type Whereabouts = (bool, Option<Located>);

#[derive(Default)]
pub(super) struct Census {
    /// How many trees grow towards each address, and where it lay when they were last moved.
    targets: BTreeMap<Ipv4Addr, (usize, Whereabouts)>,
    /// The trees whose join waits on each link.
    joining: FxHashMap<IfId, FxHashSet<TreeKey>>,
    /// How many trees name each router as a link's holder, and as one whose join waits.
    rivals: FxHashMap<Hop, usize>,
    requests: FxHashMap<IfId, usize>,
    total_requests: usize,
}

fn lower<K: Eq + std::hash::Hash>(counts: &mut FxHashMap<K, usize>, key: K) {
    match counts.get_mut(&key) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(&key)),
    }
}

impl Census {
    /// `whereabouts` are those of the tree's target.
    pub fn add(&mut self, key: TreeKey, tree: &Tree, whereabouts: Whereabouts) {
        if let Some(target) = tree.target {
            self.targets.entry(target).or_insert((0, whereabouts)).0 += 1;
        }
        if let State::Joining(joining) = tree.state {
            self.joining.entry(joining.hop.interface).or_default().insert(key);
        }
        for rival in &tree.rivals {
            *self
                .rivals
                .entry(Hop { interface: rival.interface, address: rival.holder })
                .or_default() += 1;
        }
        tree.requests.iter().for_each(|one| *self.requests.entry(one.interface).or_default() += 1);
        self.total_requests += tree.requests.len();
    }

    pub fn remove(&mut self, key: TreeKey, tree: &Tree) {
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
    }

    /// How many joins of other routers wait.
    pub fn requests(&self) -> usize {
        self.total_requests
    }

    pub fn joining_via(&self, id: IfId) -> Vec<TreeKey> {
        self.joining.get(&id).into_iter().flatten().copied().collect()
    }

    pub fn is_rival(&self, router: Hop) -> bool {
        self.rivals.contains_key(&router)
    }

    /// Whether any tree has a rival or a request on the link.
    pub fn refers_to(&self, id: IfId) -> bool {
        self.requests.contains_key(&id) || self.rivals.keys().any(|rival| rival.interface == id)
    }

    /// The targets inside `prefixes`.
    pub fn targets_within(&self, prefixes: &[Ipv4Net]) -> Vec<Ipv4Addr> {
        let inside = |prefix: &Ipv4Net| self.targets.range(prefix.network()..=prefix.broadcast());
        Ipv4Net::aggregate(&prefixes.to_vec())
            .iter()
            .flat_map(inside)
            .map(|(target, _)| *target)
            .collect()
    }

    /// Returns whether the target lay elsewhere before.
    pub fn relocate(&mut self, target: Ipv4Addr, whereabouts: Whereabouts) -> bool {
        let known = self.targets.get_mut(&target);
        known.is_some_and(|(_, old)| std::mem::replace(old, whereabouts) != whereabouts)
    }
}
