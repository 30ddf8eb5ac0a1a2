//! Core discovery (RFC 2189 §8, with the procedure of RFC 5059).
//!
//! `elect` computes the BSR and the core set from the link-state database. Routers without that
//! database, called *foreign* here, have only the RFC's messages: this file receives the BSR's, and
//! `candidate` sends this router's own.

mod candidate;
mod elect;
mod set;

use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::net::Ipv4Addr;
use std::time::Duration;

use derive_where::derive_where;
use rustc_hash::FxBuildHasher;

use self::candidate::Candidacy;
use self::set::CoreSet;
use super::reachability::Reachability;
use crate::forward::{LearnedCore, Zone};
use crate::protocol::context::Context;
use crate::protocol::domain::Domain;
use crate::protocol::env::Refusal;
use crate::protocol::forwarded::RoutedMessage;
use crate::protocol::link::{Hop, LinkKind, Origin};
use crate::types::{Family, IfId, RouterId, Time, covers};
use crate::wire::bootstrap::Bootstrap;
use crate::wire::cbt::{Message, all_routers};

/// How many fragments are remembered as forwarded, and how many may wait for a route to the BSR.
const MAX_SEEN: usize = 512;
const MAX_EARLY: usize = 64;

/// The elected bootstrap router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bsr<A: Family> {
    /// Its address.
    pub address: A,
    /// Higher is better.
    pub priority: u8,
    /// How many leading bits of a group pick its core.
    pub hash_mask_length: u8,
}

/// This router's part in core discovery. The set itself is in the table's core map.
#[derive(Clone, Copy, Debug)]
pub struct BootstrapView<A: Family> {
    /// The elected BSR.
    pub bsr: Option<Bsr<A>>,
    /// This router's address as a candidate BSR, if it is one.
    pub candidate_bsr: Option<A>,
    /// Its address as a candidate core, if it is one.
    pub candidate_core: Option<A>,
}

/// What has happened in core discovery.
pub enum CoreEvent<A: Family> {
    /// The router with this address has restarted, or is back.
    Restarted(A),
    /// This advertisement is to be sent.
    Send(RoutedMessage<A>),
}

/// What a router knows of the domain's cores.
#[derive_where(Default)]
pub struct CoreDiscovery<A: Family = Ipv4Addr> {
    bsr: Option<Bsr<A>>,
    candidacy: Candidacy<A>,
    pub reachability: Reachability<A>,
    /// The cores that groups are mapped to, and when new cores may be added to them.
    learned: Vec<LearnedCore<A>>,
    admit_at: Option<Time>,
    hash_mask_length: u8,
    zones: Vec<Zone<A>>,
    /// The configured cores that are unreachable, and replaced by their backups.
    absent: Vec<A>,
    /// The router that has each address in the database.
    owners: BTreeMap<A, RouterId>,
    /// In a mesh, the cores that groups are mapped to in place of `learned`.
    of_mesh: Vec<LearnedCore<A>>,
    /// The BSR of the last bootstrap message, and when it times out.
    heard: Option<(Bsr<A>, Time)>,
    /// The cores that bootstrap messages or advertisements have named.
    set: CoreSet<A>,
    /// Hashes of fragments. The RPF check alone lets one circulate while unicast routes loop.
    seen: VecDeque<u64>,
    /// The BSR and tag of the set that a neighbour last handed us.
    handover: Option<(A, u16)>,
    /// Fragments that failed the RPF check, each with its expiry time.
    early: VecDeque<(Origin<A>, Bootstrap<A>, Time)>,
}

/// Core discovery, borrowed for a change. [`review`](Self::review) works out what follows from one.
pub struct CoreDiscoveryMut<'a, A: Family = Ipv4Addr> {
    cores: &'a mut CoreDiscovery<A>,
    cx: Context<'a, A>,
    domain: &'a Domain<A>,
    pub events: Vec<CoreEvent<A>>,
}

impl<A: Family> CoreDiscovery<A> {
    pub fn lend<'a>(
        &'a mut self,
        cx: Context<'a, A>,
        domain: &'a Domain<A>,
    ) -> CoreDiscoveryMut<'a, A> {
        CoreDiscoveryMut { cores: self, cx, domain, events: Vec::new() }
    }

    pub fn view(&self) -> BootstrapView<A> {
        let Candidacy { as_bsr, as_core, .. } = self.candidacy;
        BootstrapView { bsr: self.bsr, candidate_bsr: as_bsr, candidate_core: as_core }
    }

    fn is_elected(&self) -> bool {
        self.bsr.is_some_and(|bsr| Some(bsr.address) == self.candidacy.as_bsr)
    }

    /// When the next review is due.
    pub fn deadline(&self) -> Time {
        let own =
            self.set.deadline().min(self.candidacy.deadline()).min(self.reachability.deadline());
        self.heard.map(|(_, until)| until).into_iter().chain(self.admit_at).fold(own, Time::min)
    }
}

impl<A: Family> CoreDiscoveryMut<'_, A> {
    pub fn receive_bootstrap(&mut self, from: Origin<A>, message: Bootstrap<A>) {
        let allowed = &self.cores.candidacy.roles.allow_bsrs;
        if !allowed.is_empty() && !covers(allowed, message.bsr) {
            return self.cx.refuse(Some(from.link), Some(message.bsr), Refusal::NotAllowed);
        }
        if self.cx.is_local(message.bsr) {
            // After a restart, a neighbour hands us the set that we sent before.
            if !self.cores.is_elected() {
                self.store(&message);
            }
            return;
        }
        let hop = self.cx.next_hop(message.bsr);
        let is_upstream = hop == Some(from.hop());
        let is_new_bsr = self.cores.heard.is_none_or(|(bsr, _)| bsr.address != message.bsr);
        let is_flooded =
            from.multicast || matches!(self.cx.links[from.link].kind, LinkKind::Tunnel(_));
        let fragment_of = Some((message.bsr, message.tag));
        // In a tunnel a flood looks like a handover, so it too is accepted without a route.
        if is_flooded && (is_upstream || !from.multicast && hop.is_none()) {
            self.accept_bootstrap(from.link, message);
        } else if !from.multicast && (is_new_bsr || self.cores.handover == fragment_of) {
            // A neighbour's copy may introduce a BSR, but never keeps one alive.
            self.cores.handover = fragment_of;
            self.accept_bootstrap(from.link, message);
        } else if from.multicast && is_new_bsr {
            if hop.is_none() {
                self.cx.refuse(Some(from.link), Some(message.bsr), Refusal::NoRouteToBsr);
            }
            if self.cores.early.len() == MAX_EARLY {
                self.cores.early.pop_front();
            }
            let until = self.cx.now + self.cx.config.timers.bootstrap_period;
            self.cores.early.push_back((from, message, until));
        }
    }

    fn accept_bootstrap(&mut self, arrival: IfId, message: Bootstrap<A>) {
        // A BSR names no holdtime below its own timeout, which may be longer than ours.
        let candidates = || message.ranges.iter().flat_map(|range| &range.cores);
        let shortest =
            candidates().map(|offer| offer.holdtime).filter(|seconds| *seconds > 0).min();
        let theirs = shortest.filter(|seconds| *seconds > self.least_holdtime());
        let theirs = theirs.map(|seconds| Duration::from_secs(seconds.into()));
        let until = self.cx.now + theirs.unwrap_or(self.cx.config.timers.bootstrap_timeout);
        let Bootstrap { bsr: address, priority, hash_mask_length, .. } = message;
        let (sender, current) = (Bsr { address, priority, hash_mask_length }, self.cores.bsr);
        if current.is_some_and(|bsr| {
            bsr.address != sender.address && self.weight(bsr) > self.weight(sender)
        }) {
            return self.announce_soon();
        }
        let hash = FxBuildHasher.hash_one(&message);
        if self.cores.seen.contains(&hash) {
            return;
        }
        if self.cores.seen.len() == MAX_SEEN {
            self.cores.seen.pop_front();
        }
        self.cores.seen.push_back(hash);
        self.flood(&message, Some(arrival));
        self.store(&message);
        // A BSR that stops says so with priority zero (§3.3). As that is also the default, it
        // withdraws its own address as well.
        let resigns =
            priority == 0 && candidates().any(|own| own.core.0 == address && own.holdtime == 0);
        self.cores.heard = Some((sender, if resigns { self.cx.now } else { until }));
        self.readvertise_if_missing(&message);
    }

    fn store(&mut self, message: &Bootstrap<A>) {
        if !self.cores.set.store(self.cx.now, message, self.cx.config.limits.bootstrap_set) {
            self.cx.refuse(None, Some(message.bsr), Refusal::BootstrapSetLimit);
        }
    }

    /// A LAN gets its message back, since its routers may differ on the route to the BSR (§3.4).
    fn flood(&mut self, message: &Bootstrap<A>, arrival: Option<IfId>) {
        let message = Message::Bootstrap(message.clone().into());
        for id in self.cx.links.ids(|link| link.speaks_cbt()) {
            if Some(id) != arrival || self.cx.links[id].kind == LinkKind::Shared {
                self.cx.send(id, all_routers(), &message);
            }
        }
    }

    /// Hands the set to a router that is new on a link (§3.5.2).
    pub fn send_core_set(&mut self, to: Hop<A>) {
        let Some(bsr) = self.cores.bsr else { return };
        for fragment in self.describe_set(bsr, None) {
            self.cx.send(to.interface, to.address, &Message::Bootstrap(fragment.into()));
        }
    }

    /// Retries the fragments that failed the RPF check, which may have come before their route.
    fn retry_early(&mut self) {
        for (from, message, until) in std::mem::take(&mut self.cores.early) {
            if until > self.cx.now
                && self.cx.links.get(from.link).is_some_and(|link| link.speaks_cbt())
            {
                let waiting = self.cores.early.len();
                self.receive_bootstrap(from, message);
                self.cores.early.range_mut(waiting..).for_each(|(_, _, again)| *again = until);
            }
        }
    }
}
