//! The trees that the border joins because the outside requests a source in the domain.

use std::collections::BTreeSet;

use derive_where::derive_where;

use super::outside::{Pair, channel};
use crate::config::Config;
use crate::types::{Family, IfId, Net, TreeKey, covers};

#[derive_where(Default)]
pub struct RequestedTrees<A: Family> {
    requests: BTreeSet<(Pair<A>, IfId)>,
    /// `ssm_ranges` and `msnip.ranges`.
    ranges: [Vec<Net<A>>; 2],
}

impl<A: Family> RequestedTrees<A> {
    /// The wildcard trees already deliver every group. A group's own tree is joined only to start
    /// its MSNIP senders, since the border then counts as a member and fetches the group as well.
    fn tree_of(&self, (group, source): Pair<A>) -> Option<TreeKey<A>> {
        match self.ranges.each_ref().map(|ranges| covers(ranges, group.address())) {
            [true, _] => Some(TreeKey::Channel(channel((group, source)))),
            [_, is_managed] => is_managed.then_some(TreeKey::Group(group)),
        }
    }

    /// The upstreams that request a tree.
    pub fn upstreams(&self, key: TreeKey<A>) -> impl Iterator<Item = IfId> {
        let [first, last] =
            key.fixed_target().map_or([A::UNSPECIFIED, A::HIGHEST], |source| [source; 2]);
        let group = key.group().filter(|group| self.tree_of((*group, first)) == Some(key));
        let range = move |group| ((group, first), IfId(0))..=((group, last), IfId(u16::MAX));
        let requests = group.into_iter().flat_map(move |group| self.requests.range(range(group)));
        requests.map(|(_, id)| *id)
    }

    /// Records or withdraws a request, and returns the tree that it may affect.
    pub fn set(&mut self, id: IfId, flow: Pair<A>, is_requested: bool) -> Option<TreeKey<A>> {
        let key = (flow, id);
        let has_changed =
            if is_requested { self.requests.insert(key) } else { self.requests.remove(&key) };
        self.tree_of(flow).filter(|_| has_changed)
    }

    /// Drops an upstream's requests, and returns the trees that may be affected.
    pub fn forget(&mut self, id: IfId) -> Vec<TreeKey<A>> {
        let gone = Vec::from_iter(self.requests.extract_if(.., |request| request.1 == id));
        gone.into_iter().filter_map(|(flow, _)| self.tree_of(flow)).collect()
    }

    /// Applies the configured ranges, and returns the trees that may be affected.
    pub fn configure(&mut self, config: &Config<A>) -> Vec<TreeKey<A>> {
        let ranges = [config.ssm_ranges.clone(), config.msnip.ranges.clone()];
        if ranges == self.ranges {
            return Vec::new();
        }
        let trees = |this: &Self| {
            Vec::from_iter(this.requests.iter().filter_map(|request| this.tree_of(request.0)))
        };
        let before = trees(self);
        self.ranges = ranges;
        [before, trees(self)].concat()
    }
}
