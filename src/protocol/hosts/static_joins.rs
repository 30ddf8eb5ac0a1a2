//! The trees that the configuration joins, with or without members: the carriers of relayed groups,
//! and for a range of groups the wildcard trees of its cores, so that no group in it needs state.

use std::collections::BTreeSet;

use derive_where::derive_where;

use crate::forward::CoreMap;
use crate::protocol::link::Links;
use crate::types::{Family, Group, Net, TreeKey};

#[derive_where(Default)]
pub struct StaticJoins<A: Family>(BTreeSet<TreeKey<A>>);

impl<A: Family> StaticJoins<A> {
    pub fn wants(&self, key: TreeKey<A>) -> bool {
        self.0.contains(&key)
    }

    /// Returns the trees that have become wanted or unwanted.
    pub fn update(&mut self, links: &Links<A>, map: &CoreMap<A>) -> BTreeSet<TreeKey<A>> {
        let (mut wanted, mut ranges) = (BTreeSet::new(), Vec::new());
        for (_, link) in links.iter().filter(|(_, link)| !link.closing) {
            ranges.extend(link.static_ranges());
            for carrier in link.relay().iter().filter_map(Net::carrier) {
                match Group::new(carrier.addr()).filter(|_| carrier == carrier.addr().into()) {
                    Some(group) => _ = wanted.insert(TreeKey::Group(group)),
                    None => ranges.push(carrier),
                }
            }
        }
        if !ranges.is_empty() {
            wanted.extend(map.cores_within(&ranges).into_iter().map(TreeKey::Wildcard));
        }
        &std::mem::replace(&mut self.0, wanted) ^ &self.0
    }
}
