//! Which core serves which group.

use ipnet::Ipv4Net;

use crate::types::{Core, Group};

/// Maps groups to cores by longest prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CoreMap {
    /// Longest prefix first.
    configured: Vec<(Ipv4Net, Core)>,
}

impl CoreMap {
    /// A map of the configured ranges.
    pub fn new(ranges: impl IntoIterator<Item = (Ipv4Net, Core)>) -> Self {
        let mut configured: Vec<_> = ranges.into_iter().collect();
        configured.sort_by_key(|(range, _)| (std::cmp::Reverse(range.prefix_len()), *range));
        Self { configured }
    }

    /// The core of `group`, if any range covers it.
    pub fn core_of(&self, group: Group) -> Option<Core> {
        self.ranges().find(|(range, _)| range.contains(&group.address())).map(|(_, core)| core)
    }

    /// Every range with its core, longest prefix first.
    pub fn ranges(&self) -> impl Iterator<Item = (Ipv4Net, Core)> {
        self.configured.iter().copied()
    }
}
