//! The mapping of groups to cores, from the configuration and from the BSR's core set.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use derive_where::derive_where;

use crate::types::{Core, Family, Group, Net, RouterId, border_group};

/// A candidate core that the BSR has announced for a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LearnedCore<A: Family = Ipv4Addr> {
    pub groups: Net<A>,
    pub core: Core<A>,
    /// Lower is better.
    pub priority: u8,
}

/// A scope zone: the part of the domain that a boundary confines some groups to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone<A: Family = Ipv4Addr> {
    pub groups: Net<A>,
    /// The lowest id among the zone's routers, which tells it from other zones of these groups.
    pub id: RouterId,
    /// The cores that lie beyond the boundary, and so cannot serve the zone's groups.
    pub outside: Vec<Core<A>>,
    /// The core for groups whose candidates all lie outside.
    pub spare: Core<A>,
    /// The subnets inside the zone.
    pub subnets: Vec<Net<A>>,
}

/// Maps groups to cores. A configured range wins over every learned one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct CoreMap<A: Family = Ipv4Addr> {
    /// Longest prefix first.
    configured: Vec<(Net<A>, Core<A>)>,
    learned: Vec<LearnedCore<A>>,
    hash_mask_length: u8,
    /// Longest prefix first.
    zones: Vec<Zone<A>>,
}

impl<A: Family> CoreMap<A> {
    /// A map of the configured ranges.
    pub fn new(ranges: impl IntoIterator<Item = (Net<A>, Core<A>)>) -> Self {
        let mut configured: Vec<_> = ranges.into_iter().collect();
        configured.sort_by_key(|(range, _)| (Reverse(range.prefix_len()), *range));
        Self { configured, ..Self::default() }
    }

    /// The same map with this core set from the BSR.
    pub fn with_learned(self, learned: Vec<LearnedCore<A>>, hash_mask_length: u8) -> Self {
        Self { learned, hash_mask_length, ..self }
    }

    /// The same map with these zones, the longest prefix first.
    pub fn with_zones(self, zones: Vec<Zone<A>>) -> Self {
        Self { zones, ..self }
    }

    /// The zone that a boundary keeps `group` in.
    pub fn zone_of(&self, group: Group<A>) -> Option<&Zone<A>> {
        self.zones.iter().find(|zone| zone.groups.contains(&group.address()))
    }

    /// Whether an entry for `range` and `core` counts for `group`.
    fn offers(&self, group: Group<A>) -> impl Fn(Net<A>, Core<A>) -> bool {
        let outside = self.zone_of(group).map_or(&[][..], |zone| &zone.outside);
        move |range, core| range.contains(&group.address()) && !outside.contains(&core)
    }

    fn entries(&self) -> impl Iterator<Item = (Net<A>, Core<A>)> + Clone {
        let learned = self.learned.iter().map(|learned| (learned.groups, learned.core));
        self.configured.iter().copied().chain(learned)
    }

    /// The core of `group`, if any range covers it.
    pub fn core_of(&self, group: Group<A>) -> Option<Core<A>> {
        let configured = self.configured_for(group).map(|(_, core)| core);
        let mapped = configured.or_else(|| self.learned_for(group).map(|learned| learned.core));
        mapped.or_else(|| {
            let needs_core = group.is_carrier() || group == border_group();
            let is_covered = self.entries().any(|(range, _)| range.contains(&group.address()));
            let spare = self.zone_of(group).map(|zone| zone.spare);
            spare.or_else(|| self.lowest()).filter(|_| needs_core || is_covered)
        })
    }

    /// The lowest core serves carrier groups and the border election if no range covers them.
    fn lowest(&self) -> Option<Core<A>> {
        self.entries().map(|(_, core)| core).min()
    }

    /// The longest configured range that covers `group`.
    pub fn configured_for(&self, group: Group<A>) -> Option<(Net<A>, Core<A>)> {
        let offers = self.offers(group);
        self.configured.iter().copied().find(|(range, core)| offers(*range, *core))
    }

    fn candidates(&self, group: Group<A>) -> impl Iterator<Item = &LearnedCore<A>> {
        let offers = self.offers(group);
        self.learned.iter().filter(move |learned| offers(learned.groups, learned.core))
    }

    /// The best learned candidate: by longest prefix, priority, hash and address (RFC 4601 §4.7.1).
    pub fn learned_for(&self, group: Group<A>) -> Option<LearnedCore<A>> {
        self.candidates(group).copied().max_by_key(|&LearnedCore { groups, core, priority }| {
            (groups.prefix_len(), Reverse(priority), self.hash(group, core), core)
        })
    }

    /// The hash of RFC 4601 §4.7.2. Only the low 31 bits count, so wrapping loses nothing.
    pub fn hash(&self, group: Group<A>, core: Core<A>) -> u32 {
        let masked = Net::new(group.address(), self.hash_mask_length)
            .map_or(group.address(), |net| net.first());
        let step = |value: u32| value.wrapping_mul(1_103_515_245).wrapping_add(12_345);
        step(step(masked.digest()) ^ core.0.digest()) & 0x7fff_ffff
    }

    /// The first rule of RFC 4601 §4.7.1 that leaves `winner` without a rival.
    pub fn deciding_rule(&self, group: Group<A>, winner: LearnedCore<A>) -> &'static str {
        let ties = self.candidates(group).filter(|rival| **rival != winner).map(|rival| {
            let ties = [
                rival.groups == winner.groups,
                rival.priority == winner.priority,
                self.hash(group, rival.core) == self.hash(group, winner.core),
            ];
            ties.into_iter().take_while(|is_tie| *is_tie).count()
        });
        ties.max().map_or("no rival", |ties| ["prefix", "priority", "hash", "address"][ties])
    }

    /// Every configured range with its core, longest prefix first.
    pub fn configured(&self) -> &[(Net<A>, Core<A>)] {
        &self.configured
    }

    pub fn learned(&self) -> &[LearnedCore<A>] {
        &self.learned
    }

    /// The cores of all ranges that overlap `ranges`.
    pub fn cores_within(&self, ranges: &[Net<A>]) -> BTreeSet<Core<A>> {
        let overlaps = |a: &Net<A>| ranges.iter().any(|b| a.overlaps(b));
        let entries = self.entries();
        let is_uncovered = |range: &Net<A>| {
            Net::carriers().contains(range)
                && !self.entries().any(|(groups, _)| groups.contains(range))
        };
        let lowest = self.lowest().filter(|_| ranges.iter().any(is_uncovered));
        let needs_spare = |zone: &&Zone<A>| {
            !self.entries().any(|(groups, core)| {
                groups.contains(&zone.groups) && !zone.outside.contains(&core)
            })
        };
        let spares = self.zones.iter().filter(needs_spare).map(|zone| (zone.groups, zone.spare));
        let overlapping = entries.chain(spares).filter(|(groups, _)| overlaps(groups));
        overlapping.map(|(_, core)| core).chain(lowest).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn core(last: u8) -> Core {
        Core([10, 0, 0, last].into())
    }

    fn map(learned: &[(&str, u8, u8)]) -> CoreMap {
        let learned = learned.iter().map(|&(groups, last, priority)| LearnedCore {
            groups: groups.parse().unwrap(),
            core: core(last),
            priority,
        });
        CoreMap::new([("239.9.0.0/16".parse().unwrap(), core(9))])
            .with_learned(learned.collect(), 30)
    }

    #[test]
    fn the_hash_gives_the_check_values() {
        let group = "239.1.2.3".parse().unwrap();
        assert_eq!(map(&[]).hash(group, core(1)), 917_740_049);
        assert_eq!(map(&[]).hash(group, core(2)), 2_080_802_136);
    }

    #[test]
    fn prefix_beats_priority_and_priority_beats_hash() {
        let chosen = |learned| map(learned).core_of("239.1.2.3".parse().unwrap());
        assert_eq!(chosen(&[("224.0.0.0/4", 1, 5), ("224.0.0.0/4", 2, 5)]), Some(core(2)));
        assert_eq!(chosen(&[("224.0.0.0/4", 1, 4), ("224.0.0.0/4", 2, 5)]), Some(core(1)));
        assert_eq!(chosen(&[("239.0.0.0/8", 1, 9), ("224.0.0.0/4", 2, 5)]), Some(core(1)));
        assert_eq!(chosen(&[("238.0.0.0/8", 1, 9)]), None);
    }

    #[test]
    fn a_configured_core_beats_a_longer_learned_range() {
        let map = map(&[("239.9.9.0/24", 1, 0)]);
        assert_eq!(map.core_of("239.9.9.9".parse().unwrap()), Some(core(9)));
    }
}
