//! Core discovery (RFC 2189 §8, with the procedure of RFC 5059).
//!
//! This file follows the BSR's messages, as every router does. `candidate` stands for the roles.

mod candidate;
mod claims;
mod set;

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use self::candidate::Candidacy;
pub(super) use self::candidate::seconds;
use self::set::CoreSet;
use super::link::LinkKind;
use super::receive::Origin;
use super::{Event, EventKind, Refusal, Router};
use crate::forward::LearnedCore;
use crate::types::{IfId, Time, covers};
use crate::wire::bootstrap::Bootstrap;
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};

/// How many fragments are remembered as forwarded, and kept for a route that may yet come.
const MAX_SEEN: usize = 512;
const MAX_EARLY: usize = 64;

/// The elected bootstrap router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bsr {
    /// Its address.
    pub address: Ipv4Addr,
    /// Higher is better.
    pub priority: u8,
    /// When it counts as gone. Never, if it is this router.
    pub until: Time,
}

/// What a router knows of the domain's cores.
#[derive(Default)]
pub(super) struct CoreDiscovery {
    pub bsr: Option<Bsr>,
    pub candidacy: Candidacy,
    set: CoreSet,
    /// What groups are mapped by. At the BSR it trails `set`, so that all routers change together.
    pub learned: Vec<LearnedCore>,
    pub hash_mask_length: u8,
    /// Hashes of fragments. The RPF check alone lets one circulate while unicast routes loop.
    seen: VecDeque<u64>,
    /// The BSR and tag of the set that a neighbour last handed us.
    handover: Option<(Ipv4Addr, u16)>,
    /// Whether the set is the one that we flooded ourselves, before a restart.
    is_inherited: bool,
    /// Fragments that failed the RPF check, with the moment when they are too old.
    early: VecDeque<(Origin, Bootstrap, Time)>,
}

impl CoreDiscovery {
    fn is_elected(&self) -> bool {
        self.bsr.is_some_and(|bsr| bsr.until == Time::NEVER)
    }

    pub fn deadline(&self) -> Time {
        let silent_at = self.bsr.map_or(Time::NEVER, |bsr| bsr.until);
        silent_at.min(self.set.deadline()).min(self.candidacy.deadline())
    }
}

impl Router {
    /// The higher wins. One that some router cannot reach loses to all that every router can.
    fn weight(&self, bsr: Bsr) -> (bool, u8, Ipv4Addr) {
        (self.standings.objection_to(bsr.address).is_none(), bsr.priority, bsr.address)
    }

    pub(super) fn receive_bootstrap(&mut self, from: Origin, message: Bootstrap) {
        let allowed = &self.cores.candidacy.roles.allow_bsrs;
        if !allowed.is_empty() && !covers(allowed, message.bsr) {
            return self.refuse(Some(from.link), Some(message.bsr), Refusal::NotAllowed);
        }
        if self.table.is_local(message.bsr) {
            // After a restart, a neighbour hands us the set of our former self.
            if self.cores.bsr.is_none() {
                self.store(&message);
                self.cores.is_inherited = true;
            }
            return;
        }
        let hop = self.next_hop(message.bsr);
        let is_upstream =
            hop.is_some_and(|hop| (hop.interface, hop.address) == (from.link, from.router));
        let is_news = self.cores.bsr.is_none_or(|bsr| bsr.address != message.bsr);
        let is_flooded =
            from.multicast || matches!(self.links[from.link].kind, LinkKind::Tunnel(_));
        let fragment_of = Some((message.bsr, message.tag));
        if is_upstream && is_flooded {
            self.accept_bootstrap(from.link, message);
        } else if !from.multicast && (is_news || self.cores.handover == fragment_of) {
            // A neighbour's copy may introduce a BSR, but never keeps one alive.
            self.cores.handover = fragment_of;
            self.accept_bootstrap(from.link, message);
        } else if from.multicast && is_news {
            if hop.is_none() {
                self.refuse(Some(from.link), Some(message.bsr), Refusal::NoRouteToBsr);
            }
            if self.cores.early.len() == MAX_EARLY {
                self.cores.early.pop_front();
            }
            self.cores.early.push_back((
                from,
                message,
                self.now + self.config.timers.bootstrap_period,
            ));
        }
    }

    fn accept_bootstrap(&mut self, arrival: IfId, message: Bootstrap) {
        // A BSR names no holdtime below its own timeout, which may be longer than ours.
        let holdtimes =
            message.ranges.iter().flat_map(|range| &range.cores).map(|one| one.holdtime);
        let theirs =
            holdtimes.filter(|one| *one > 0).min().filter(|one| *one > self.least_holdtime());
        let theirs = theirs.map(|seconds| Duration::from_secs(seconds.into()));
        let until = self.now + theirs.unwrap_or(self.config.timers.bootstrap_timeout);
        let sender = Bsr { address: message.bsr, priority: message.priority, until };
        let current = self.cores.bsr;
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
        (self.cores.bsr, self.cores.is_inherited) = (Some(sender), false);
        self.store(&message);
        // A BSR that stops says so with priority zero (§3.3). As that is also the default, it
        // withdraws its own address as well.
        let mut candidates = message.ranges.iter().flat_map(|range| &range.cores);
        if sender.priority == 0
            && candidates.any(|one| one.core.0 == sender.address && one.holdtime == 0)
        {
            return self.lose_bsr(sender);
        }
        if current.is_none_or(|bsr| bsr.address != sender.address) {
            self.tell(Event::new(EventKind::Bsr, "another router won").at(sender.address));
            self.advertise_soon();
        }
        self.readvertise_if_missing(&message);
        self.stand_by(Some(sender));
    }

    fn store(&mut self, message: &Bootstrap) {
        if !self.cores.set.store(self.now, message, self.config.limits.bootstrap_set) {
            self.refuse(None, Some(message.bsr), Refusal::BootstrapSetLimit);
        }
        self.adopt_set(message.hash_mask_length);
    }

    /// Maps groups by the set as it is now.
    fn adopt_set(&mut self, hash_mask_length: u8) {
        let (mut learned, allowed) =
            (self.cores.set.learned(), &self.cores.candidacy.roles.allow_cores);
        let is_refused =
            |one: &mut LearnedCore| !allowed.is_empty() && !covers(allowed, one.core.0);
        if let Some(refused) = learned.extract_if(.., is_refused).last() {
            self.refuse(None, Some(refused.core.0), Refusal::NotAllowed);
        }
        if (&learned, hash_mask_length) != (&self.cores.learned, self.cores.hash_mask_length) {
            (self.cores.learned, self.cores.hash_mask_length) = (learned, hash_mask_length);
            let address = self.cores.bsr.map(|bsr| bsr.address);
            self.tell(Event { address, ..Event::new(EventKind::CoreSet, "bootstrap") });
            self.update_cores();
        }
    }

    /// A LAN gets its message back, since its routers may differ on the way to the BSR (§3.4).
    fn flood(&mut self, message: &Bootstrap, arrival: Option<IfId>) {
        let message = Message::Bootstrap(message.clone().into());
        for id in self.links.ids(|link| link.speaks_cbt()) {
            if Some(id) != arrival || self.links[id].kind == LinkKind::Shared {
                self.send(id, ALL_CBT_ROUTERS, &message);
            }
        }
    }

    /// Hands the set to a router that is new on a link (§3.5.2).
    pub(super) fn greet_with_cores(&mut self, to: Origin) {
        let Some(bsr) = self.cores.bsr else { return };
        let (now, pause) = (self.now, self.links[to.link].timers.holdtime / 4);
        let Some(neighbor) = self.links[to.link].neighbors.get_mut(to.router) else { return };
        if neighbor.greeted_at.is_none_or(|at| now - at >= pause) {
            neighbor.greeted_at = Some(now);
            for fragment in self.describe_set(bsr, None) {
                self.send(to.link, to.router, &Message::Bootstrap(fragment.into()));
            }
        }
    }

    /// Tries again what needed a route: nothing orders unicast routing and bootstrap.
    pub(super) fn reroute_bootstrap(&mut self) {
        for (from, message, until) in std::mem::take(&mut self.cores.early) {
            if until > self.now && self.links.get(from.link).is_some_and(|link| link.speaks_cbt()) {
                let waiting = self.cores.early.len();
                self.receive_bootstrap(from, message);
                self.cores.early.range_mut(waiting..).for_each(|(_, _, again)| *again = until);
            }
        }
        self.follow_own_address();
    }

    pub(super) fn bootstrap_timeout(&mut self) {
        if self.cores.deadline() > self.now {
            return;
        }
        if let Some(bsr) = self.cores.bsr.filter(|bsr| bsr.until <= self.now) {
            self.lose_bsr(bsr);
        }
        if self.cores.set.deadline() <= self.now {
            self.cores.set.expire(self.now);
            if self.cores.is_elected() {
                self.announce_soon();
            } else {
                self.adopt_set(self.cores.hash_mask_length);
            }
        }
        self.candidacy_timeout();
    }

    /// The objections have changed, and with them the candidates' weights.
    fn reconsider_bsr(&mut self) {
        if !self.cores.is_elected() {
            self.stand_by(self.cores.bsr);
        }
    }

    /// The set lives on through the election (§3.1.5).
    fn lose_bsr(&mut self, bsr: Bsr) {
        self.tell(Event::new(EventKind::Bsr, "it is gone").at(bsr.address));
        self.cores.bsr = None;
        self.cores.set.renew(self.now, None);
        self.stand_for_election(Some(bsr));
    }
}
