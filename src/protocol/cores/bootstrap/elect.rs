//! Works out the BSR, the core set, the backups and the zones from the link-state database.
//!
//! Every router has the same database, and so comes to the same result without another message. The
//! RFC's bootstrap messages count only where the domain has routers that keep no database.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::{Bsr, CoreDiscovery, CoreDiscoveryMut, CoreEvent};
use crate::forward::{CoreMap, LearnedCore, Zone};
use crate::protocol::context::Context;
use crate::protocol::cores::zones;
use crate::protocol::env::{Event, EventKind, Refusal};
use crate::types::{Core, Family, Net, RouterId, covers};
use crate::wire::link_state::Fact;

/// How long a new core waits for unreachability reports before groups are mapped to it.
const PROBATION: Duration = Duration::from_millis(100);
/// A bootstrap message counts a range's candidates in 8 bits, and a resignation adds one.
const MAX_CORES_PER_RANGE: usize = 254;

impl<A: Family> CoreDiscovery<A> {
    /// How groups map to cores, the configured ones included.
    pub fn map(&self, cx: &Context<A>) -> CoreMap<A> {
        let configured = CoreMap::new(cx.config.cores.iter().flat_map(|entry| {
            let core =
                entry.backup.filter(|_| self.is_absent(entry.address)).unwrap_or(entry.address);
            entry.groups.iter().map(move |range| (*range, Core(core)))
        }));
        let Some(mesh) = &cx.config.mesh else {
            let learned = self.assumed_cores(cx).unwrap_or_else(|| self.learned.clone());
            return configured
                .with_learned(learned, self.hash_mask_length)
                .with_zones(self.zones.clone());
        };
        // Groups that do not enter the mesh have this router as their core.
        let zone = |groups| Zone {
            groups,
            id: cx.id,
            outside: self.of_mesh.iter().map(|learned| learned.core).collect(),
            spare: cx.addresses.own().map_or(Core::itself(), Core),
            subnets: cx.links.iter().flat_map(|(_, link)| link.spec.subnets.clone()).collect(),
        };
        let zones = mesh.boundary.iter().filter_map(|groups| groups.only()).map(zone).collect();
        configured.with_learned(self.of_mesh.clone(), A::either(32, 128)).with_zones(zones)
    }

    /// The router itself as the only core, where no election has named one. A gateway is usually
    /// alone, and would elect itself in the end. A router without an address cannot be a candidate,
    /// and needs no address until it has a neighbour.
    fn assumed_cores(&self, cx: &Context<A>) -> Option<Vec<LearnedCore<A>>> {
        let (roles, addresses) = (&self.candidacy.roles, cx.addresses);
        let may_assume = roles.candidate_bsr.is_some() && self.learned.is_empty();
        let role = roles.candidate_core.as_ref().filter(|_| may_assume)?;
        let is_alone = || cx.links.iter().all(|(_, link)| link.neighbors.alive().next().is_none());
        let core = if cx.config.is_gateway() {
            let own = addresses.own().filter(|own| addresses.contains(*own));
            own.or(addresses.list().first().copied()).map_or(Core::itself(), Core)
        } else if role.address.is_none() && self.candidacy.as_core.is_none() && is_alone() {
            Core::itself()
        } else {
            return None;
        };
        let priority = role.priority;
        Some(role.groups.iter().map(|&groups| LearnedCore { groups, core, priority }).collect())
    }

    /// Takes the cores that the mesh has chosen. They share all groups.
    pub fn set_mesh(&mut self, cores: impl Iterator<Item = A>) {
        let learned = |core| LearnedCore { groups: Net::GROUPS, core: Core(core), priority: 0 };
        self.of_mesh = cores.map(learned).collect();
    }

    /// The configured and learned cores that no router of the database has.
    pub(super) fn unseen(&self, cx: &Context<A>) -> Vec<Core<A>> {
        let configured =
            cx.config.cores.iter().flat_map(|entry| [Some(entry.address), entry.backup]);
        let cores = configured.flatten().chain(self.learned.iter().map(|learned| learned.core.0));
        cores
            .filter(|core| !self.owners.contains_key(core) && !cx.is_local(*core))
            .map(Core)
            .collect()
    }

    /// Whether this configured core is replaced by its backup.
    pub fn is_absent(&self, core: A) -> bool {
        self.absent.contains(&core)
    }
}

impl<A: Family> CoreDiscoveryMut<'_, A> {
    /// Recomputes roles, BSR, cores, backups and zones from the database, links, routes and time.
    pub fn review(&mut self) {
        self.find_owners();
        self.cores.reachability.review(&self.cx, self.domain);
        self.retry_early();
        if self.cores.heard.take_if(|(_, until)| *until <= self.cx.now).is_some() {
            // The set lives on through the election (§3.1.5).
            self.cores.set.renew(self.cx.now, None);
        }
        self.cores.set.expire(self.cx.now);
        self.choose_roles();
        let owner = self.elect_bsr();
        let candidates = self.candidates(owner);
        let cores = self.usable(candidates);
        self.adopt(cores);
        self.choose_backups();
        let unseen = self.cores.unseen(&self.cx);
        self.cores.zones = zones::find(self.domain, &self.cores.reachability, &unseen);
        self.send_what_is_due();
    }

    fn find_owners(&mut self) {
        let owned = self.domain.facts().filter_map(|(router, fact)| match fact {
            Fact::CandidateAddress(address) | Fact::Serves(address) => Some((address, router)),
            _ => None,
        });
        let old = std::mem::replace(&mut self.cores.owners, owned.collect());
        let new =
            self.cores.owners.iter().filter(|(address, router)| old.get(address) != Some(router));
        self.events.extend(new.map(|(address, _)| CoreEvent::Restarted(*address)));
    }

    /// Whether an address may belong to a router that is not in the database.
    pub(super) fn is_foreign(&self, address: A) -> bool {
        self.domain.is_open
            && !self.cores.owners.contains_key(&address)
            && !self.cx.is_local(address)
    }

    /// The higher weight wins. A BSR that fewer routers reach loses, whatever its priority.
    pub(super) fn weight(&self, bsr: Bsr<A>) -> (Reverse<usize>, u8, A) {
        (Reverse(self.cores.reachability.penalty(bsr.address)), bsr.priority, bsr.address)
    }

    /// Returns the winner's id, if it is in the database.
    fn elect_bsr(&mut self) -> Option<RouterId> {
        let (allowed, mut candidates) = (&self.cores.candidacy.roles.allow_bsrs, Vec::new());
        for (router, fact) in self.domain.facts() {
            let Fact::Bsr { address, priority, hash_mask_length } = fact else { continue };
            if allowed.is_empty() || covers(allowed, address) || router == self.cx.id {
                candidates.push((Bsr { address, priority, hash_mask_length }, Some(router)));
            } else {
                self.cx.refuse(None, Some(address), Refusal::NotAllowed);
            }
        }
        let heard = self.cores.heard.map(|(bsr, _)| (bsr, None));
        candidates.extend(heard.filter(|(bsr, _)| self.is_foreign(bsr.address)));
        let (new, owner) = candidates.into_iter().max_by_key(|(bsr, _)| self.weight(*bsr)).unzip();
        let old = std::mem::replace(&mut self.cores.bsr, new);
        if old != new {
            self.follow_bsr();
        }
        let address = |bsr: Option<Bsr<A>>| bsr.map(|bsr| bsr.address);
        if let Some(bsr) = new.or(old).filter(|_| address(old) != address(new)) {
            let cause = match new {
                None => "it is gone",
                Some(_) if self.cores.is_elected() => "this router won",
                Some(_) => "another router won",
            };
            self.cx.log(Event::new(EventKind::Bsr, cause).at(bsr.address));
            if self.cores.is_elected() && old.is_some_and(|old| self.is_foreign(old.address)) {
                // Keep the old set until its live cores have advertised, so that no group moves.
                self.cores.set.renew(self.cx.now, Some(self.cx.config.timers.holdtime * 2));
            }
        }
        owner.flatten()
    }

    /// The candidate cores that the BSR with this id accepts. Without an id, those of the last
    /// bootstrap message.
    fn candidates(&mut self, bsr: Option<RouterId>) -> Vec<LearnedCore<A>> {
        let mut cores = self.cores.set.learned();
        let is_known = |address| bsr.is_none() && self.cores.owners.contains_key(&address);
        cores.retain(|learned| self.is_foreign(learned.core.0) || is_known(learned.core.0));
        let (mut bsr_allows, mut core_of_router) = (Vec::new(), BTreeMap::new());
        for (router, fact) in self.domain.facts().filter(|_| bsr.is_some()) {
            match (fact, core_of_router.get(&router)) {
                (Fact::Core { address, priority }, _) => {
                    _ = core_of_router.insert(router, (Core(address), priority))
                }
                (Fact::Groups(groups), Some(&(core, priority))) => {
                    cores.push(LearnedCore { groups, core, priority })
                }
                (Fact::Allows(prefix), _) if Some(router) == bsr => bsr_allows.push(prefix),
                _ => {}
            }
        }
        let lists = [&bsr_allows, &self.cores.candidacy.roles.allow_cores];
        let is_refused = |learned: &mut LearnedCore<A>| {
            lists.iter().any(|allowed| !allowed.is_empty() && !covers(allowed, learned.core.0))
        };
        if let Some(refused) = cores.extract_if(.., is_refused).last() {
            self.cx.refuse(None, Some(refused.core.0), Refusal::NotAllowed);
        }
        cores
    }

    /// Drops each core whose whole range is served by another that more routers reach. A foreign
    /// BSR's set stays as it is, since the plain routers go by that.
    fn usable(&mut self, mut cores: Vec<LearnedCore<A>>) -> Vec<LearnedCore<A>> {
        if self.foreign_bsr().is_none() {
            let known = cores.clone();
            cores.retain(|offer| !self.is_outdone(&known, offer.groups, offer.core.0));
        }
        cores.sort_unstable();
        cores.dedup_by_key(|offer| (offer.groups, offer.core));
        let ranges = cores.chunk_by(|a, b| a.groups == b.groups);
        let fitting = ranges.flat_map(|range| range.iter().take(MAX_CORES_PER_RANGE).copied());
        let fitting = Vec::from_iter(fitting.take(self.cx.config.limits.bootstrap_set));
        if fitting.len() < cores.len() {
            self.cx.refuse(None, None, Refusal::BootstrapSetLimit);
        }
        fitting
    }

    /// Whether one of `cores` serves all of `groups`, and more routers reach it than `address`.
    pub(super) fn is_outdone(&self, cores: &[LearnedCore<A>], groups: Net<A>, address: A) -> bool {
        let penalty = |address| self.cores.reachability.penalty(address);
        let own = penalty(address);
        let mut covering = cores.iter().filter(|other| other.groups.contains(&groups));
        own > 0 && covering.any(|other| penalty(other.core.0) < own)
    }

    /// Takes a new core set. A core that has gone leaves it at once. A new core waits for
    /// `PROBATION`, unless no other is left, or the set is a foreign BSR's.
    fn adopt(&mut self, mut cores: Vec<LearnedCore<A>>) {
        let (now, old) = (self.cx.now, &self.cores.learned);
        let is_old = |new: &LearnedCore<A>| old.iter().any(|known| known.core == new.core);
        let is_final =
            cores.iter().all(is_old) || !cores.iter().any(is_old) || self.foreign_bsr().is_some();
        let admit_at = self.cores.admit_at.unwrap_or(now + PROBATION);
        self.cores.admit_at = (!is_final && now < admit_at).then_some(admit_at);
        if self.cores.admit_at.is_some() {
            cores.retain(is_old);
        }
        let mask = self.cores.bsr.map_or(self.cores.hash_mask_length, |bsr| bsr.hash_mask_length);
        if (&cores, mask) != (old, self.cores.hash_mask_length) {
            (self.cores.learned, self.cores.hash_mask_length) = (cores, mask);
            let address = self.cores.bsr.map(|bsr| bsr.address);
            self.cx.log(Event { address, ..Event::new(EventKind::CoreSet, "bootstrap") });
            self.announce_soon();
        }
    }

    /// A backup serves while it is reachable and its core is not.
    fn choose_backups(&mut self) {
        let is_reachable =
            |address| self.cores.owners.contains_key(&address) || self.cx.is_local(address);
        let entries = self.cx.config.cores.iter();
        let absent = entries
            .filter(|entry| entry.backup.is_some_and(is_reachable) && !is_reachable(entry.address));
        let absent = Vec::from_iter(absent.map(|entry| entry.address));
        let old = std::mem::replace(&mut self.cores.absent, absent.clone());
        for (cores, others, cause) in
            [(&absent, &old, "it is out of reach"), (&old, &absent, "it is back")]
        {
            for core in cores.iter().filter(|core| !others.contains(core)) {
                self.cx.log(Event::new(EventKind::Backup, cause).at(*core));
            }
        }
    }
}
