//! A mesh's flows: which source trees this router joins, and through whom. `docs/mesh-protocol.md`
//! describes them.
//!
//! A source tree is a channel from its origin's mesh address, and runs the same state machine as
//! any other tree. This part only tells that machine which of them are wanted, and which have a
//! parent other than the next hop.

mod origins;
mod placement;
mod plan;

use derive_where::derive_where;

pub use placement::{Place, Sequel, send};
pub use plan::{MAX_COPIES, is_better, is_far_substitute};

use self::origins::Origins;
use self::placement::Placements;
use super::link::{LinkKind, Links};
use crate::config::Direction;
use crate::types::{Family, Net, TreeKey, covers};
use crate::wire::mesh::PeerId;

#[derive_where(Default)]
pub(super) struct Flows<A: Family> {
    pub origins: Origins<A>,
    pub placements: Placements<A>,
    /// The groups that are wanted here without a member, for `static_groups` or for a border.
    ranges: Vec<Net<A>>,
}

impl<A: Family> Flows<A> {
    /// Follows the links' settings. Returns whether the ranges have changed.
    pub fn update_ranges(&mut self, links: &Links<A>) -> bool {
        let mut ranges = Vec::new();
        for (_, link) in links.iter().filter(|(_, link)| !link.closing) {
            let exports =
                link.kind == LinkKind::Outside && link.spec.settings.direction != Direction::In;
            ranges.extend(link.static_ranges().chain(exports.then_some(Net::GROUPS)));
        }
        std::mem::replace(&mut self.ranges, ranges) != self.ranges
    }

    /// Whether a group is wanted here without a member.
    pub fn wants_all_of(&self, group: A) -> bool {
        covers(&self.ranges, group)
    }

    /// Whether this is the wildcard tree of an origin that sends to any of the wanted ranges.
    pub fn wants(&self, key: TreeKey<A>) -> bool {
        let TreeKey::Wildcard(root) = key else { return false };
        PeerId::of(root.0).is_some_and(|origin| self.origins.sends_within(origin, &self.ranges))
    }

    /// The member through which a tree is to be joined.
    pub fn parent_for(&self, key: TreeKey<A>) -> Option<PeerId> {
        let TreeKey::Channel(channel) = key else { return None };
        self.placements.get(channel).map(|placement| placement.parent)
    }
}
