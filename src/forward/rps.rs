//! Which PIM RP serves which group (RFC 7761 §4.7.1, RFC 5059 §3.6).

use std::net::Ipv4Addr;

use derive_where::derive_where;

use super::cores::{CoreMap, LearnedCore};
use crate::types::{Core, Family, Group, Net};

/// What one scope zone's BSR has announced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ZoneRps<A: Family = Ipv4Addr> {
    /// The zone's RPs and hash mask.
    pub rps: CoreMap<A>,
    /// The zone's ranges for bidirectional PIM, sorted.
    pub bidirectional: Vec<Net<A>>,
}

/// How the PIM domain outside routes a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode<A: Family = Ipv4Addr> {
    /// By PIM-SM, with this RP.
    Sparse(Core<A>),
    /// By bidirectional PIM (RFC 5015), like every group of this range.
    Bidirectional(Net<A>),
}

/// Maps groups to RPs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct RpMap<A: Family = Ipv4Addr> {
    /// The RPs configured in `border.rps`.
    pub named: CoreMap<A>,
    /// A zone comes after those that contain it.
    pub zones: Vec<ZoneRps<A>>,
}

impl<A: Family> ZoneRps<A> {
    fn mode_of(&self, learned: &LearnedCore<A>) -> Mode<A> {
        match self.bidirectional.binary_search(&learned.groups) {
            Ok(_) => Mode::Bidirectional(learned.groups),
            Err(_) => Mode::Sparse(learned.core),
        }
    }
}

impl<A: Family> RpMap<A> {
    /// The longest learned range counts, and of equal ones that of the narrowest zone. A configured
    /// range wins over it, but must be longer to make a bidirectional range sparse.
    pub fn mode_of(&self, group: Group<A>) -> Option<Mode<A>> {
        let learned =
            self.zones.iter().filter_map(|zone| Some((zone, zone.rps.learned_for(group)?)));
        let longest = learned.max_by_key(|(_, learned)| learned.groups.prefix_len());
        let learned = longest.map(|(zone, learned)| zone.mode_of(&learned));
        match (self.named.configured_for(group), learned) {
            (Some((named, _)), Some(Mode::Bidirectional(range))) if named.contains(&range) => {
                learned
            }
            (Some((_, rp)), _) => Some(Mode::Sparse(rp)),
            (None, _) => learned,
        }
    }

    /// The RP of a group in sparse mode.
    pub fn rp_of(&self, group: Group<A>) -> Option<Core<A>> {
        match self.mode_of(group)? {
            Mode::Sparse(rp) => Some(rp),
            Mode::Bidirectional(_) => None,
        }
    }

    /// Every learned RP, with its range's mode.
    pub fn learned(&self) -> impl Iterator<Item = (LearnedCore<A>, Mode<A>)> {
        self.zones.iter().flat_map(|zone| {
            zone.rps.learned().iter().map(|learned| (*learned, zone.mode_of(learned)))
        })
    }
}
