//! The outside's group-to-RP mapping, from `border.rps` and from Bootstrap messages (RFC 5059
//! §3.1.3). The border only listens: as a stub router, it has no neighbour to forward them to.

use std::collections::{BTreeMap, BTreeSet};

use derive_where::derive_where;

use super::zone::Zone;
use crate::forward::{CoreMap, RpMap};
use crate::protocol::border::outside::Upstream;
use crate::protocol::env::Refusal;
use crate::types::{Core, Family, Net, Time};
use crate::wire::bootstrap::Bootstrap;
use crate::wire::pim::RangeFlags;

/// The groups of a scope zone, or `None` for the global one.
type Scope<A> = Option<Net<A>>;

#[derive_where(Default)]
pub struct Rps<A: Family> {
    /// Each scope zone elects its own BSR (§1.3).
    zones: BTreeMap<Scope<A>, Zone<A>>,
    /// The earliest deadline of any zone.
    timeout_at: Option<Time>,
    map: RpMap<A>,
    reached: Vec<Core<A>>,
}

/// The narrowest zone that holds a range. In IPv6 that is a scope ID, whatever the group's flags are.
fn narrowest_scope<A: Family>(range: Net<A>) -> Net<A> {
    if !A::IS_V6 {
        return range;
    }
    let without_flags = range.addr().with_bits(range.addr().bits() & 0xff0f << 112);
    Net::new(without_flags, range.prefix_len().min(16)).unwrap_or(range)
}

impl<A: Family> Rps<A> {
    pub fn map(&self) -> &RpMap<A> {
        &self.map
    }

    /// The RPs whose routes lead over the upstream.
    pub fn reached(&self) -> &[Core<A>] {
        &self.reached
    }

    /// Handles a Bootstrap message, which must come from the RPF neighbour towards the BSR unless
    /// it `is_copy`, sent for a new neighbour. Returns whether the RP-set has changed.
    pub fn receive(
        &mut self,
        iface: &mut Upstream<A>,
        (from, rpf_neighbor): (A, Option<A>),
        (set, flags): (&Bootstrap<A>, &RangeFlags<A>),
        is_copy: bool,
    ) -> bool {
        if !is_copy && rpf_neighbor != Some(from) {
            if rpf_neighbor.is_none() {
                iface.refuse(Some(set.bsr), Refusal::NoRouteToBsr);
            }
            return false;
        }
        let first = set.ranges.first().filter(|_| flags.is_scoped);
        let scope = first.map(|first| narrowest_scope(first.groups));
        let (now, limit) = (iface.now(), iface.cx.config.limits.bootstrap_set);
        if scope.is_some() && !self.zones.contains_key(&scope) && self.zones.len() >= limit {
            iface.refuse(Some(set.bsr), Refusal::BootstrapSetLimit);
            return false;
        }
        let mut room = limit.saturating_sub(self.zones.values().map(Zone::size).sum());
        let zone = self.zones.entry(scope).or_default();
        // A new BSR's first message is empty, and must not erase the old BSR's RP-set.
        let is_empty = match &set.ranges[..] {
            [only] => flags.is_scoped && only.total == 0,
            ranges => ranges.is_empty(),
        };
        if zone.elect(now, set, is_copy) && !is_empty {
            zone.set_hash_mask(set.hash_mask_length);
            // A zone's BSR has no authority over groups outside the zone.
            let ranges = set.ranges.iter().filter(|range| {
                scope.is_none_or(|scope| scope.contains(&narrowest_scope(range.groups)))
            });
            for range in ranges {
                if !zone.store(now, range, flags.bidirectional.contains(&range.groups), &mut room) {
                    iface.refuse(Some(set.bsr), Refusal::BootstrapSetLimit);
                }
            }
        }
        self.rebuild()
    }

    /// Rebuilds the map and the deadline from the zones. Returns whether the RP-set has changed.
    fn rebuild(&mut self) -> bool {
        let ends = self.zones.iter().filter_map(|(scope, zone)| scope.map(|_| zone.end()));
        self.timeout_at = self.zones.values().map(Zone::deadline).chain(ends).min();
        let zones = self.zones.values().map(Zone::rps).collect();
        std::mem::replace(&mut self.map.zones, zones) != self.map.zones
    }

    pub fn deadline(&self) -> Time {
        self.timeout_at.unwrap_or(Time::NEVER)
    }

    /// Returns whether the RP-set has changed.
    pub fn timeout(&mut self, now: Time) -> bool {
        if self.deadline() > now {
            return false;
        }
        self.zones.retain(|scope, zone| scope.is_none() || zone.end() > now);
        self.zones.values_mut().for_each(|zone| zone.timeout(now));
        self.rebuild()
    }

    pub fn review(&mut self, iface: &Upstream<A>) {
        let entries = iface.settings().into_iter().flat_map(|settings| &settings.rps);
        let named = entries.flat_map(|entry| {
            let ranges = entry.groups.iter();
            ranges.filter_map(|range| Some((range.only()?, Core(A::of(entry.address)?))))
        });
        self.map.named = CoreMap::new(named);
        let named = self.map.named.configured().iter().map(|(_, rp)| *rp);
        let rps = BTreeSet::from_iter(named.chain(self.map.learned().map(|(rp, _)| rp.core)));
        let is_reached = |rp: &Core<A>| {
            !iface.cx.is_local(rp.0)
                && iface.cx.next_hop(rp.0).is_some_and(|hop| hop.interface == iface.id)
        };
        self.reached = rps.into_iter().filter(is_reached).collect();
    }
}
