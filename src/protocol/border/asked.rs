//! The trees that are built because the outside asks for an inside sender.

use std::collections::BTreeSet;

use derive_where::derive_where;

use super::outside::{Pair, channel};
use crate::config::Config;
use crate::types::{Family, IfId, Net, TreeKey, covers};

#[derive_where(Default)]
pub struct Asked<A: Family> {
    all: BTreeSet<(Pair<A>, IfId)>,
    /// `ssm_ranges` and `msnip.ranges`.
    ranges: [Vec<Net<A>>; 2],
}

impl<A: Family> Asked<A> {
    /// The wildcard trees bring every group here. One is joined only so that its MSNIP senders start,
    /// because the border then counts as a member, and fetches the group from the outside as well.
    fn tree_of(&self, (group, source): Pair<A>) -> Option<TreeKey<A>> {
        match self.ranges.each_ref().map(|ranges| covers(ranges, group.address())) {
            [true, _] => Some(TreeKey::Channel(channel((group, source)))),
            [_, is_managed] => is_managed.then_some(TreeKey::Group(group)),
        }
    }

    /// The upstreams that ask for a tree.
    pub fn upstreams(&self, key: TreeKey<A>) -> impl Iterator<Item = IfId> {
        let [first, last] = key.fixed_target().map_or([A::UNSPECIFIED, A::HIGHEST], |one| [one; 2]);
        let group = key.group().filter(|group| self.tree_of((*group, first)) == Some(key));
        let range = move |group| ((group, first), IfId(0))..=((group, last), IfId(u16::MAX));
        group.into_iter().flat_map(move |group| self.all.range(range(group))).map(|(_, id)| *id)
    }

    /// Returns the tree that this may change.
    pub fn set(&mut self, id: IfId, flow: Pair<A>, is_asked: bool) -> Option<TreeKey<A>> {
        let key = (flow, id);
        let has_changed = if is_asked { self.all.insert(key) } else { self.all.remove(&key) };
        self.tree_of(flow).filter(|_| has_changed)
    }

    /// Forgets an upstream, and returns the trees that this may change.
    pub fn forget(&mut self, id: IfId) -> Vec<TreeKey<A>> {
        let gone: Vec<_> = self.all.extract_if(.., |(_, other)| *other == id).collect();
        gone.into_iter().filter_map(|(flow, _)| self.tree_of(flow)).collect()
    }

    /// Returns the trees that new ranges may change.
    pub fn configure(&mut self, config: &Config<A>) -> Vec<TreeKey<A>> {
        let ranges = [config.ssm_ranges.clone(), config.msnip.ranges.clone()];
        if ranges == self.ranges {
            return Vec::new();
        }
        let trees =
            |this: &Self| Vec::from_iter(this.all.iter().filter_map(|one| this.tree_of(one.0)));
        let before = trees(self);
        self.ranges = ranges;
        [before, trees(self)].concat()
    }
}
