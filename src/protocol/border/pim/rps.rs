//! Which RP serves which group: `border.rps`, and the outside's bootstrap messages (RFC 5059 §3.1.3).
//!
//! The border only listens. A stub has nobody to pass them on to.

use std::collections::BTreeMap;
use std::time::Duration;

use derive_where::derive_where;

use crate::forward::{CoreMap, LearnedCore};
use crate::protocol::border::outside::Post;
use crate::protocol::env::Refusal;
use crate::types::{Core, Family, Net, Time};
use crate::wire::bootstrap::Bootstrap;

/// §5's BS_Timeout.
const BSR_LIFETIME: Duration = Duration::from_secs(130);

#[derive_where(Default)]
pub struct Rps<A: Family> {
    /// The BSR's priority and address, and until when no lesser one is heard.
    bsr: Option<((u8, A), Time)>,
    hash_mask_length: u8,
    /// Each RP's priority and expiry. They stay while no BSR speaks.
    learned: BTreeMap<(Net<A>, Core<A>), (u8, Time)>,
    map: CoreMap<A>,
    reached: Vec<Core<A>>,
}

impl<A: Family> Rps<A> {
    pub fn map(&self) -> &CoreMap<A> {
        &self.map
    }

    /// The RPs whose routes lead over the upstream.
    pub fn reached(&self) -> &[Core<A>] {
        &self.reached
    }

    /// Takes a message `from` a neighbour, which should be our `way` to the BSR. Returns whether the
    /// set has changed.
    pub fn receive(
        &mut self,
        post: &mut Post<A>,
        (from, way): (A, Option<A>),
        set: &Bootstrap<A>,
        is_copy: bool,
    ) -> bool {
        let (now, rank) = (post.now(), (set.priority, set.bsr));
        let current = self.bsr.filter(|(_, until)| *until > now).map(|(rank, _)| rank);
        if way.is_none() && !is_copy {
            post.refuse(Some(set.bsr), Refusal::NoRouteToBsr);
        }
        let is_heard =
            if is_copy { current.is_none_or(|old| old == rank) } else { way == Some(from) };
        if !is_heard || current.is_some_and(|old| rank < old && set.bsr != old.1) {
            return false;
        }
        self.bsr = Some((rank, now + BSR_LIFETIME));
        let before = (self.hash_mask_length, self.listed());
        self.hash_mask_length = set.hash_mask_length;
        for range in &set.ranges {
            if range.cores.len() == usize::from(range.total) {
                self.learned.retain(|(groups, _), _| *groups != range.groups);
            }
            for one in &range.cores {
                let (key, until) =
                    ((range.groups, one.core), now + Duration::from_secs(one.holdtime.into()));
                if self.learned.contains_key(&key)
                    || self.learned.len() < post.cx.config.limits.bootstrap_set
                {
                    self.learned.insert(key, (one.priority, until));
                } else {
                    post.refuse(Some(set.bsr), Refusal::BootstrapSetLimit);
                }
            }
        }
        // A new BSR's first message is empty, and must not end what the old one taught.
        self.learned.retain(|_, (_, until)| *until > now || set.ranges.is_empty());
        before != (self.hash_mask_length, self.listed())
    }

    fn listed(&self) -> Vec<LearnedCore<A>> {
        let all = self.learned.iter();
        all.map(|(&(groups, core), &(priority, _))| LearnedCore { groups, core, priority })
            .collect()
    }

    pub fn review(&mut self, post: &Post<A>) {
        let entries = post.settings().into_iter().flat_map(|settings| &settings.rps);
        let named = entries.flat_map(|entry| {
            entry
                .groups
                .iter()
                .filter_map(|range| Some((range.only()?, Core(A::of(entry.address)?))))
        });
        self.map = CoreMap::new(named).with_learned(self.listed(), self.hash_mask_length);
        let is_reached = |rp: &Core<A>| {
            !post.cx.is_local(rp.0)
                && post.cx.next_hop(rp.0).is_some_and(|hop| hop.interface == post.id)
        };
        self.reached =
            self.map.cores_within(&[Net::GROUPS]).into_iter().filter(is_reached).collect();
    }
}
