//! Core discovery (RFC 2189 §8, with the procedure of RFC 5059).
//!
//! This file follows the BSR's messages, as every router does. `candidate` stands for the roles.

mod candidate;
mod claims;
mod set;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use self::candidate::Candidacy;
use self::set::CoreSet;
use super::roll::RollCalls;
use super::standings::Standings;
use crate::config::{Config, Timers};
use crate::forward::{CoreMap, LearnedCore};
use crate::protocol::context::Context;
use crate::protocol::env::{Event, EventKind, Refusal};
use crate::protocol::link::{LinkKind, Origin};
use crate::protocol::relays::{Outcome, Relays};
use crate::types::{Core, Family, IfId, Net, RouterId, Time, covers};
use crate::wire::bootstrap::Bootstrap;
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};

/// How many fragments are remembered as forwarded, and kept for a route that may yet come.
const MAX_SEEN: usize = 512;
const MAX_EARLY: usize = 64;

/// The elected bootstrap router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bsr<A: Family> {
    /// Its address.
    pub address: A,
    /// Higher is better.
    pub priority: u8,
    /// When it counts as gone. Never, if it is this router.
    pub until: Time,
}

/// This router's part in core discovery. The set itself is in the table's core map.
#[derive(Clone, Copy, Debug)]
pub struct BootstrapView<A: Family> {
    /// The elected BSR.
    pub bsr: Option<Bsr<A>>,
    /// The address with which this router stands for BSR, if it does.
    pub candidate_bsr: Option<A>,
    /// The address with which it stands for core.
    pub candidate_core: Option<A>,
}

/// What has happened in core discovery.
pub enum News<A: Family> {
    /// Groups may map to other cores.
    Set,
    /// Routers object to other addresses than before.
    Objections,
    /// The first candidate has been heard, so neighbours must know each other.
    Candidates,
    /// The router with this address may have restarted.
    Restarted(A),
    /// What became of an advertisement.
    Sent(Outcome<A>),
}

/// What a router knows of the domain's cores.
pub struct CoreDiscovery<A: Family = Ipv4Addr> {
    bsr: Option<Bsr<A>>,
    candidacy: Candidacy<A>,
    standings: Standings<A>,
    set: CoreSet<A>,
    /// What groups are mapped by. At the BSR it trails `set`, so that all routers change together.
    learned: Vec<LearnedCore<A>>,
    hash_mask_length: u8,
    /// In a mesh, what groups are mapped by instead.
    of_mesh: Vec<LearnedCore<A>>,
    /// Hashes of fragments. The RPF check alone lets one circulate while unicast routes loop.
    seen: VecDeque<u64>,
    /// The BSR and tag of the set that a neighbour last handed us.
    handover: Option<(A, u16)>,
    /// Whether the set is the one that we flooded ourselves, before a restart.
    is_inherited: bool,
    /// Fragments that failed the RPF check, with the moment when they are too old.
    early: VecDeque<(Origin<A>, Bootstrap<A>, Time)>,
}

/// Core discovery, lent for a change.
pub struct Discovering<'a, A: Family = Ipv4Addr> {
    cores: &'a mut CoreDiscovery<A>,
    cx: Context<'a, A>,
    relays: &'a mut Relays<A>,
    news: Vec<News<A>>,
}

impl<A: Family> CoreDiscovery<A> {
    pub fn new(router: RouterId) -> Self {
        let (bsr, candidacy, set, learned, seen, handover, early) = Default::default();
        let (standings, hash_mask_length, is_inherited) = (Standings::new(router), 0, false);
        Self {
            bsr,
            candidacy,
            standings,
            set,
            learned,
            hash_mask_length,
            of_mesh: Vec::new(),
            seen,
            handover,
            is_inherited,
            early,
        }
    }

    pub fn lend<'a>(
        &'a mut self,
        cx: Context<'a, A>,
        relays: &'a mut Relays<A>,
    ) -> Discovering<'a, A> {
        Discovering { cores: self, cx, relays, news: Vec::new() }
    }

    pub fn standings(&self) -> &Standings<A> {
        &self.standings
    }

    /// How groups map to cores, the configured ones included.
    pub fn map(&self, cx: &Context<A>, roll: &RollCalls<A>) -> CoreMap<A> {
        let config = cx.config;
        let ranges = config.cores.iter().flat_map(|entry| {
            let core =
                entry.backup.filter(|_| roll.is_absent(entry.address)).unwrap_or(entry.address);
            entry.groups.iter().map(move |range| (*range, Core(core)))
        });
        match config.mesh {
            Some(_) => CoreMap::new(ranges).with_learned(self.of_mesh.clone(), A::either(32, 128)),
            None => CoreMap::new(ranges).with_learned(
                self.presumed(cx).unwrap_or_else(|| self.learned.clone()),
                self.hash_mask_length,
            ),
        }
    }

    /// The router itself as the only core, where no election has named one. A gateway is mostly
    /// alone, and would elect itself in the end. A router without an address cannot stand for the
    /// role, and needs none until it has a neighbour.
    fn presumed(&self, cx: &Context<A>) -> Option<Vec<LearnedCore<A>>> {
        let (roles, addresses) = (cx.config.bootstrap(), cx.addresses);
        let role =
            roles.candidate_bsr.and(roles.candidate_core).filter(|_| self.learned.is_empty())?;
        let is_alone = || cx.links.iter().all(|(_, link)| link.neighbors.living().next().is_none());
        let core = if cx.config.is_gateway() {
            let own = addresses.own().filter(|own| addresses.contains(*own));
            own.or(addresses.all().first().copied()).map_or(Core::itself(), Core)
        } else if role.address.is_none() && self.candidacy.as_core.is_none() && is_alone() {
            Core::itself()
        } else {
            return None;
        };
        let priority = role.priority;
        Some(role.groups.iter().map(|&groups| LearnedCore { groups, core, priority }).collect())
    }

    /// Whether a change of links, addresses or neighbours may make or end such a presumption.
    pub fn may_presume(&self, config: &Config<A>, map: &CoreMap<A>) -> bool {
        let is_presuming = map.learned().first().is_some_and(|first| first.core == Core::itself());
        let cannot_stand =
            self.candidacy.roles.candidate_core.is_some() && self.candidacy.as_core.is_none();
        config.is_gateway() || is_presuming || cannot_stand
    }

    /// Takes the cores that the mesh has chosen. They share all groups.
    pub fn set_mesh(&mut self, cores: impl Iterator<Item = A>) {
        self.of_mesh = cores
            .map(|core| LearnedCore { groups: Net::GROUPS, core: Core(core), priority: 0 })
            .collect();
    }

    pub fn view(&self) -> BootstrapView<A> {
        let Candidacy { as_bsr, as_core, .. } = self.candidacy;
        BootstrapView { bsr: self.bsr, candidate_bsr: as_bsr, candidate_core: as_core }
    }

    /// A neighbour is new, and with it perhaps a whole part of the domain.
    pub fn greet(&mut self, now: Time) {
        self.standings.greet(now);
    }

    /// The way to the addresses in `affected` may have changed.
    pub fn doubt(&mut self, now: Time, affected: &[Net<A>], timers: &Timers) {
        let has_moved = self.standings.claimed().into_iter().any(|claim| covers(affected, claim));
        self.standings.doubt(now, has_moved, timers);
    }

    fn is_elected(&self) -> bool {
        self.bsr.is_some_and(|bsr| bsr.until == Time::NEVER)
    }

    fn bootstrap_deadline(&self) -> Time {
        let silent_at = self.bsr.map_or(Time::NEVER, |bsr| bsr.until);
        silent_at.min(self.set.deadline()).min(self.candidacy.deadline())
    }

    pub fn deadline(&self, timers: &Timers) -> Time {
        self.bootstrap_deadline().min(self.standings.deadline(timers))
    }
}

impl<A: Family> Discovering<'_, A> {
    pub fn finish(self) -> Vec<News<A>> {
        self.news
    }

    /// The higher wins. One that fewer routers reach loses, whatever its priority.
    fn weight(&self, bsr: Bsr<A>) -> (Reverse<usize>, u8, A) {
        (Reverse(self.cores.standings.blemish(bsr.address)), bsr.priority, bsr.address)
    }

    pub fn receive_bootstrap(&mut self, from: Origin<A>, message: Bootstrap<A>) {
        // The objection that makes its sender the better BSR may have come just before it.
        self.check_standings();
        let allowed = &self.cores.candidacy.roles.allow_bsrs;
        if !allowed.is_empty() && !covers(allowed, message.bsr) {
            return self.cx.refuse(Some(from.link), Some(message.bsr), Refusal::NotAllowed);
        }
        if self.cx.is_local(message.bsr) {
            // After a restart, a neighbour hands us the set of our former self.
            if self.cores.bsr.is_none() {
                self.store(&message);
                self.cores.is_inherited = true;
            }
            return;
        }
        let hop = self.cx.next_hop(message.bsr);
        let is_upstream =
            hop.is_some_and(|hop| (hop.interface, hop.address) == (from.link, from.router));
        let is_news = self.cores.bsr.is_none_or(|bsr| bsr.address != message.bsr);
        let is_flooded =
            from.multicast || matches!(self.cx.links[from.link].kind, LinkKind::Tunnel(_));
        let fragment_of = Some((message.bsr, message.tag));
        // In a tunnel a flood looks like a handover, which is taken without a route. So it stays taken.
        if is_flooded && (is_upstream || !from.multicast && hop.is_none()) {
            self.accept_bootstrap(from.link, message);
        } else if !from.multicast && (is_news || self.cores.handover == fragment_of) {
            // A neighbour's copy may introduce a BSR, but never keeps one alive.
            self.cores.handover = fragment_of;
            self.accept_bootstrap(from.link, message);
        } else if from.multicast && is_news {
            if hop.is_none() {
                self.cx.refuse(Some(from.link), Some(message.bsr), Refusal::NoRouteToBsr);
            }
            if self.cores.early.len() == MAX_EARLY {
                self.cores.early.pop_front();
            }
            self.cores.early.push_back((
                from,
                message,
                self.cx.now + self.cx.config.timers.bootstrap_period,
            ));
        }
    }

    fn accept_bootstrap(&mut self, arrival: IfId, message: Bootstrap<A>) {
        // A BSR names no holdtime below its own timeout, which may be longer than ours.
        let holdtimes =
            message.ranges.iter().flat_map(|range| &range.cores).map(|one| one.holdtime);
        let theirs = holdtimes.filter(|one| *one > 0).min();
        let of_standing =
            || self.cores.standings.slower_holdtime(message.bsr, &self.cx.config.timers);
        let theirs = theirs.or_else(of_standing).filter(|one| *one > self.least_holdtime());
        let theirs = theirs.map(|seconds| Duration::from_secs(seconds.into()));
        let until = self.cx.now + theirs.unwrap_or(self.cx.config.timers.bootstrap_timeout);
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
            self.cx.tell(Event::new(EventKind::Bsr, "another router won").at(sender.address));
            self.withdraw_if_listed();
            self.advertise_soon();
        }
        self.readvertise_if_missing(&message);
        self.stand_by(Some(sender));
    }

    fn store(&mut self, message: &Bootstrap<A>) {
        if !self.cores.set.store(self.cx.now, message, self.cx.config.limits.bootstrap_set) {
            self.cx.refuse(None, Some(message.bsr), Refusal::BootstrapSetLimit);
        }
        self.adopt_set(message.hash_mask_length);
    }

    /// Maps groups by the set as it is now.
    fn adopt_set(&mut self, hash_mask_length: u8) {
        let (mut learned, allowed) =
            (self.cores.set.learned(), &self.cores.candidacy.roles.allow_cores);
        let is_refused =
            |one: &mut LearnedCore<A>| !allowed.is_empty() && !covers(allowed, one.core.0);
        if let Some(refused) = learned.extract_if(.., is_refused).last() {
            self.cx.refuse(None, Some(refused.core.0), Refusal::NotAllowed);
        }
        if (&learned, hash_mask_length) != (&self.cores.learned, self.cores.hash_mask_length) {
            (self.cores.learned, self.cores.hash_mask_length) = (learned, hash_mask_length);
            let address = self.cores.bsr.map(|bsr| bsr.address);
            self.cx.tell(Event { address, ..Event::new(EventKind::CoreSet, "bootstrap") });
            self.news.push(News::Set);
            self.follow_own_address();
        }
    }

    /// A LAN gets its message back, since its routers may differ on the way to the BSR (§3.4).
    fn flood(&mut self, message: &Bootstrap<A>, arrival: Option<IfId>) {
        let message = Message::Bootstrap(message.clone().into());
        for id in self.cx.links.ids(|link| link.speaks_cbt()) {
            if Some(id) != arrival || self.cx.links[id].kind == LinkKind::Shared {
                self.cx.send(id, ALL_CBT_ROUTERS.get::<A>(), &message);
            }
        }
    }

    /// Hands the set to a router that is new on a link (§3.5.2).
    pub fn hand_over(&mut self, to: Origin<A>) {
        let Some(bsr) = self.cores.bsr else { return };
        for fragment in self.describe_set(bsr, None) {
            self.cx.send(to.link, to.router, &Message::Bootstrap(fragment.into()));
        }
    }

    /// Tries again what needed a route: nothing orders unicast routing and bootstrap.
    pub fn reroute(&mut self) {
        for (from, message, until) in std::mem::take(&mut self.cores.early) {
            if until > self.cx.now
                && self.cx.links.get(from.link).is_some_and(|link| link.speaks_cbt())
            {
                let waiting = self.cores.early.len();
                self.receive_bootstrap(from, message);
                self.cores.early.range_mut(waiting..).for_each(|(_, _, again)| *again = until);
            }
        }
        self.follow_own_address();
    }

    pub fn bootstrap_timeout(&mut self) {
        if self.cores.bootstrap_deadline() > self.cx.now {
            return;
        }
        if let Some(bsr) = self.cores.bsr.filter(|bsr| bsr.until <= self.cx.now) {
            self.lose_bsr(bsr);
        }
        if self.cores.set.deadline() <= self.cx.now {
            self.cores.set.expire(self.cx.now);
            if self.cores.is_elected() {
                self.announce_soon();
            } else {
                self.adopt_set(self.cores.hash_mask_length);
            }
        }
        self.candidacy_timeout();
    }

    /// Gives up the BSR and the cores that have stopped or missed a roll call. While the BSR is
    /// there, the set is left to it.
    pub fn follow_roll(&mut self, is_present: impl Fn(A) -> bool) {
        if self.cores.is_elected() {
            if self.cores.set.keep_only(&is_present) {
                self.announce_soon();
            }
            return;
        }
        match self.cores.bsr {
            Some(bsr) if is_present(bsr.address) => return,
            Some(bsr) => self.lose_bsr(bsr),
            None => {}
        }
        self.cores.set.keep_only(&is_present);
        self.adopt_set(self.cores.hash_mask_length);
    }

    /// How badly the BSR's address serves.
    fn bsr_blemish(&self) -> usize {
        self.cores.bsr.map_or(0, |bsr| self.cores.standings.blemish(bsr.address))
    }

    /// The objections have changed, and with them the candidates' weights.
    fn reconsider_bsr(&mut self, old_blemish: usize) {
        if !self.cores.is_elected() {
            self.stand_by(self.cores.bsr);
        } else if self.bsr_blemish() > old_blemish && self.cx.config.timers.has_pulses() {
            // A BSR that cannot hear this one may be the better now. One that is asked speaks.
            self.cores.standings.greet(self.cx.now);
        }
    }

    /// The set lives on through the election (§3.1.5).
    fn lose_bsr(&mut self, bsr: Bsr<A>) {
        self.cx.tell(Event::new(EventKind::Bsr, "it is gone").at(bsr.address));
        self.cores.bsr = None;
        self.cores.set.renew(self.cx.now, None);
        self.stand_for_election(Some(bsr));
    }
}
