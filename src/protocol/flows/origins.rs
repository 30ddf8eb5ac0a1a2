//! Which routers of the mesh send to which groups, and which of their flows still use the shared tree.
//!
//! An origin lists its groups in its link-state record, which tells members that join later. Those
//! that have joined already learn sooner, from the first datagram on the shared tree.

use std::collections::BTreeMap;
use std::time::Duration;

use derive_where::derive_where;
use thin_vec::ThinVec;

use crate::types::{Family, Group, IfId, Net, Time};
use crate::wire::mesh::{MeshRecord, PeerId};

/// How long this router lists a group after its last datagram. It outlasts the pauses of discovery
/// protocols, each of which would else flood two records.
const OWN_LIFETIME: Duration = Duration::from_secs(180);
/// How long a datagram on the shared tree stands for its origin's record, and how long a leaf
/// of that tree remembers it once the record has come.
const HEARD_LIFETIME: Duration = Duration::from_secs(10);
const LISTED_LIFETIME: Duration = Duration::from_millis(400);
const REMINDER_INTERVAL: Duration = Duration::from_millis(200);
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two changes of this router's list.
const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(100);

/// One origin's data to one group, as it enters here or passes on the shared tree.
pub struct Passage {
    heard_at: Time,
    /// The link that it comes by, unless this router is the origin.
    pub from: Option<IfId>,
    /// The links beyond which nobody needs it from the shared tree.
    pub pruned: ThinVec<IfId>,
    remind_at: Time,
    /// Whether it goes on to no peer, so that no prune is awaited.
    is_leaf: bool,
}

impl Passage {
    /// Whether the links that have not pruned are due for a reminder.
    pub fn take_reminder(&mut self, now: Time) -> bool {
        let is_due = self.remind_at <= now;
        self.remind_at = if is_due { now + REMINDER_INTERVAL } else { self.remind_at };
        is_due
    }
}

#[derive_where(Default)]
pub struct Origins<A: Family> {
    /// The other routers' lists, each sorted.
    announced: BTreeMap<PeerId, Vec<Net<A>>>,
    passages: BTreeMap<(Group<A>, PeerId), Passage>,
    sweep_at: Time,
    /// Whether this router's own list has changed, and when it may next be announced.
    is_list_stale: bool,
    announce_at: Time,
}

fn lists<A: Family>(sorted: &[Net<A>], group: Group<A>) -> bool {
    let next = sorted.partition_point(|range| range.first() <= group.address());
    sorted[..next].last().is_some_and(|range| range.contains(&group.address()))
}

/// At most `limit` ranges that cover the groups. A range that is too wide costs only idle trees.
fn summarize<A: Family>(groups: impl Iterator<Item = Group<A>>, limit: usize) -> Vec<Net<A>> {
    let mut ranges = Net::aggregate(groups.map(|group| Net::from(group.address())));
    while ranges.len() > limit {
        let length = ranges.iter().map(Net::prefix_len).max().unwrap_or(1) - 1;
        ranges = Net::aggregate(
            ranges
                .iter()
                .filter_map(|range| Net::new(range.addr(), range.prefix_len().min(length))),
        );
    }
    ranges
}

impl<A: Family> Origins<A> {
    pub fn sends(&self, origin: PeerId, group: Group<A>) -> bool {
        self.passages.contains_key(&(group, origin))
            || self.announced.get(&origin).is_some_and(|ranges| lists(ranges, group))
    }

    /// The routers that send to a group, in order.
    pub fn of(&self, group: Group<A>) -> Vec<PeerId> {
        let passing = self
            .passages
            .range((group, PeerId::new(0))..)
            .take_while(|((other, _), _)| *other == group);
        let announced = self.announced.iter().filter(|(_, ranges)| lists(ranges, group));
        let mut origins =
            Vec::from_iter(passing.map(|((_, id), _)| *id).chain(announced.map(|(id, _)| *id)));
        origins.sort_unstable();
        origins.dedup();
        origins
    }

    /// Whether another router sends to any group in these ranges.
    pub fn sends_within(&self, origin: PeerId, ranges: &[Net<A>]) -> bool {
        let mut listed = self.announced.get(&origin).into_iter().flatten();
        listed.any(|listed| ranges.iter().any(|range| range.overlaps(listed)))
    }

    pub fn announcing(&self) -> impl Iterator<Item = PeerId> {
        self.announced.keys().copied()
    }

    /// Takes the other routers' lists. Returns each origin whose list has changed, and a test for
    /// the groups that it has added or removed.
    pub fn set_announced(
        &mut self,
        new: BTreeMap<PeerId, Vec<Net<A>>>,
    ) -> Vec<(PeerId, impl Fn(Group<A>) -> bool + use<A>)> {
        let old = std::mem::replace(&mut self.announced, new);
        let ids = old.keys().chain(self.announced.keys().filter(|id| !old.contains_key(id)));
        let changed = ids.filter(|id| old.get(id) != self.announced.get(id));
        let differences = changed.map(|id| {
            let [was, is] =
                [&old, &self.announced].map(|all| all.get(id).cloned().unwrap_or_default());
            (*id, move |group| lists(&was, group) != lists(&is, group))
        });
        differences.collect()
    }

    /// Notes a datagram, and returns whether its passage is new. At most `limit` are kept.
    pub fn note(
        &mut self,
        now: Time,
        key: (Group<A>, PeerId),
        (from, is_leaf): (Option<IfId>, bool),
        limit: usize,
    ) -> bool {
        if let Some(passage) = self.passages.get_mut(&key) {
            (passage.heard_at, passage.from, passage.is_leaf) = (now, from, is_leaf);
            return false;
        }
        let has_room = self.passages.len() < limit;
        if has_room {
            self.passages.insert(
                key,
                Passage {
                    heard_at: now,
                    from,
                    pruned: ThinVec::new(),
                    remind_at: now + REMINDER_INTERVAL,
                    is_leaf,
                },
            );
            self.is_list_stale |= from.is_none();
        }
        has_room
    }

    pub fn passage(&mut self, key: (Group<A>, PeerId)) -> Option<&mut Passage> {
        self.passages.get_mut(&key)
    }

    pub fn deadline(&self) -> Time {
        let sweep_at = if self.passages.is_empty() { Time::NEVER } else { self.sweep_at };
        if self.is_list_stale { sweep_at.min(self.announce_at) } else { sweep_at }
    }

    /// Removes the passages that have ended, and this router's own if it no longer has their id.
    /// Returns them, each with whether it was this router's.
    pub fn expire(&mut self, now: Time, own: Option<PeerId>) -> Vec<(Group<A>, PeerId, bool)> {
        self.sweep_at = now + SWEEP_INTERVAL;
        let ended = self.passages.extract_if(.., |(group, origin), passage| {
            let is_listed =
                || self.announced.get(origin).is_some_and(|ranges| lists(ranges, *group));
            let lifetime = match passage.from {
                None if Some(*origin) != own => Duration::ZERO,
                None => OWN_LIFETIME,
                Some(_) if passage.is_leaf && is_listed() => LISTED_LIFETIME,
                Some(_) => HEARD_LIFETIME,
            };
            passage.heard_at + lifetime <= now
        });
        let ended = Vec::from_iter(
            ended.map(|((group, origin), passage)| (group, origin, passage.from.is_none())),
        );
        self.is_list_stale |= ended.iter().any(|(.., is_own)| *is_own);
        ended
    }

    pub fn is_sweep_due(&self, now: Time) -> bool {
        self.sweep_at <= now && !self.passages.is_empty()
    }

    /// This router's list, if it has changed and is due to be announced.
    pub fn poll_list(&mut self, now: Time) -> Option<Vec<Net<A>>> {
        if !self.is_list_stale || now < self.announce_at {
            return None;
        }
        (self.is_list_stale, self.announce_at) = (false, now + ANNOUNCE_INTERVAL);
        let own = self.passages.iter().filter(|(_, passage)| passage.from.is_none());
        Some(summarize(own.map(|((group, _), _)| *group), MeshRecord::GROUPS / 2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_leaf_soon_forgets_a_listed_flow_since_a_prune_may_be_long_on_its_way() {
        let (mut origins, origin) = (Origins::default(), PeerId::new(1));
        let [leaf, inner] = [1, 2].map(|n| Group::v4([239, 0, 0, n].into()));
        origins.set_announced([(origin, vec![Net::GROUPS])].into());
        for group in [leaf, inner] {
            origins.note(Time::ZERO, (group, origin), (Some(IfId(1)), group == leaf), 9);
        }
        let ended = origins.expire(Time::ZERO + HEARD_LIFETIME / 2, None);
        assert_eq!(ended, [(leaf, origin, false)]);
    }

    #[test]
    fn a_summary_covers_every_group_and_while_it_has_room_no_other() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [1, 128, 129, 10_000] {
            let groups = Vec::from_iter(
                (0..count).map(|_| Group::v4((0xef00_0000 + rng.u32(..1 << 23) * 2).into())),
            );
            let ranges = summarize(groups.iter().copied(), 128);
            assert!(ranges.len() <= 128 && groups.iter().all(|group| lists(&ranges, *group)));
            assert_eq!(ranges.iter().all(|range| range.prefix_len() == 32), count <= 128);
        }
    }
}
