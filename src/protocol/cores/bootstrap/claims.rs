//! Chooses the addresses that a candidate stands with, and checks those of the others.

use std::collections::BTreeMap;

use super::{Discovering, News};
use crate::protocol::env::Refusal;
use crate::protocol::link::{Hop, Link, Origin};
use crate::types::{Family, Net, RouterId, covers};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message};
use crate::wire::reach::{Obstacle, Scout, Standing};

/// How many addresses of each kind a candidate claims.
const OF_A_KIND: usize = 3;

impl<A: Family> Discovering<'_, A> {
    /// The addresses that may stand for the whole router, best first. Routes to a tunnel's end lead
    /// around the tunnel, where no tree can follow, so that is never one.
    pub(super) fn eligible_addresses(&self) -> Vec<A> {
        let candidacy = &self.cores.candidacy;
        let is_current = |own: &A| [candidacy.as_bsr, candidacy.as_core].contains(&Some(*own));
        let on_links = |wanted: fn(&Link<A>) -> bool| {
            let links = self.cx.links.iter().map(|(_, link)| link);
            let links = links.filter(move |link| link.has_hosts() && !link.closing && wanted(link));
            links.filter_map(move |link| {
                link.routable(is_current).filter(|own| link.spec.addresses.contains(own))
            })
        };
        let current = on_links(|_| true).filter(is_current);
        let mut all = Vec::new();
        for address in (self.cx.addresses.loopbacks().iter().copied().take(OF_A_KIND))
            .chain(current)
            .chain(on_links(|_| true).take(OF_A_KIND))
            .chain(on_links(|link| !link.neighbors.is_empty()).take(OF_A_KIND - 1))
        {
            all.extend((!all.contains(&address)).then_some(address));
        }
        all
    }

    /// The address to stand with for a role, of those that `allowed` covers if it covers any.
    pub(super) fn pick_address(&self, configured: Option<A>, allowed: &[Net<A>]) -> Option<A> {
        if configured.is_some() {
            return configured.filter(|own| self.cx.is_local(*own));
        }
        let rank = |own: &A| (!covers(allowed, *own), self.cores.standings.blemish(*own));
        self.eligible_addresses().into_iter().min_by_key(rank)
    }

    /// Tells the others which addresses we may stand with.
    pub(super) fn claim_addresses(&mut self) {
        let roles = self.cx.config.bootstrap();
        let named = roles.candidate_bsr.map(|role| role.address).into_iter();
        let named: Vec<_> = named.chain(roles.candidate_core.map(|role| role.address)).collect();
        let is_border = self.cx.config.border.first().is_some_and(|one| one.designated.is_none());
        let mut claims =
            if is_border || named.contains(&None) { self.eligible_addresses() } else { Vec::new() };
        // An interface's address, unlike a loopback's, may be another router's too by accident.
        let cores = self.cx.config.cores.iter().map(|entry| entry.address);
        let cores = cores.filter(|core| !self.cx.addresses.loopbacks().contains(core));
        claims
            .extend(named.into_iter().flatten().chain(cores).filter(|own| self.cx.is_local(*own)));
        claims.truncate(Standing::<A>::CLAIMS);
        claims.sort_unstable();
        claims.dedup();
        self.cores.standings.claim(self.cx.now, claims);
    }

    /// What keeps this router from using another's address, as far as it can tell by itself.
    fn obstacle_to(&mut self, address: A) -> Option<Obstacle> {
        if self.cx.is_local(address) {
            return Some(Obstacle::Duplicate);
        }
        let hop = self.cx.next_hop(address).filter(|hop| self.cx.links[hop.interface].speaks_cbt());
        let Some(hop) = hop else { return Some(Obstacle::NoRoute) };
        self.cx.links[hop.interface]
            .neighbors
            .get(hop.address)
            .is_none()
            .then_some(Obstacle::NoRouter)
    }

    /// Brings the objections, and so the candidates' weights, up to date.
    pub(super) fn check_standings(&mut self) {
        let (now, timers) = (self.cx.now, self.cx.config.timers);
        if self.cores.standings.is_check_due(now) {
            let claimed = self.cores.standings.claimed().into_iter();
            let obstacles = claimed.filter_map(|one| Some((one, self.obstacle_to(one)?))).collect();
            let old_blemish = self.bsr_blemish();
            if self.cores.standings.check(now, &obstacles, &timers) {
                self.follow_own_address();
                self.news.push(News::Objections);
                self.reconsider_bsr(old_blemish);
            }
        }
    }

    pub fn standings_timeout(&mut self) {
        let (now, timers) = (self.cx.now, self.cx.config.timers);
        self.check_standings();
        if let Some(targets) = self.cores.standings.poll_scouts(now, &timers) {
            self.send_scouts(vec![self.cx.id], targets);
        }
        if let Some(standing) = self.cores.standings.poll_standing(now, &timers) {
            self.flood_standing(standing, None);
        }
    }

    pub(super) fn flood_standing(&mut self, standing: Standing<A>, from: Option<Origin<A>>) {
        let message = Message::Standing(standing.into());
        for id in self.cx.links.ids(|link| link.neighbors.introductions().next().is_some()) {
            if from.is_none_or(|from| from.link != id) {
                self.cx.send(id, ALL_CBT_ROUTERS.get::<A>(), &message);
            }
        }
    }

    pub fn receive_standing(&mut self, from: Origin<A>, standing: Standing<A>) {
        let (limit, was_in_use) =
            (self.cx.config.limits.bootstrap_set, self.cores.standings.is_in_use());
        match self.cores.standings.receive(self.cx.now, &standing, limit, &self.cx.config.timers) {
            Some(true) => {
                if standing.asks {
                    self.news.extend(standing.claims.iter().copied().map(News::Restarted));
                    if self.cx.config.timers.has_pulses() {
                        self.announce_soon();
                    }
                }
                self.flood_standing(standing, Some(from));
            }
            Some(false) => {}
            None => self.cx.refuse(Some(from.link), Some(from.router), Refusal::BootstrapSetLimit),
        }
        if !was_in_use {
            self.news.push(News::Candidates);
        }
    }

    /// A scout need not go to the router that has its target.
    fn send_scouts(&mut self, path: Vec<RouterId>, targets: impl IntoIterator<Item = A>) {
        let mut by_hop = BTreeMap::<Hop<A>, Vec<_>>::new();
        for target in targets {
            let hop = self.cx.next_hop(target).filter(|_| !self.cx.is_local(target));
            let goes_on = |hop: &Hop<A>| {
                let next = self.cx.links[hop.interface].neighbors.introduction(hop.address);
                next.is_some_and(|next| !self.cores.standings.is_claimed_by(next.router, target))
            };
            if let Some(hop) = hop.filter(goes_on) {
                by_hop.entry(hop).or_default().push(target);
            }
        }
        for (hop, targets) in by_hop {
            for part in targets.chunks(Scout::<A>::TARGETS) {
                let scout = Scout { path: path.clone(), targets: part.to_vec() };
                self.cx.send(hop.interface, hop.address, &Message::Scout(scout.into()));
            }
        }
    }

    pub fn receive_scout(&mut self, Scout { mut path, targets }: Scout<A>) {
        if path.contains(&self.cx.id) {
            for target in targets {
                self.cores.standings.came_round(self.cx.now, target, &self.cx.config.timers);
            }
        } else if path.len() < Scout::<A>::PATH {
            path.push(self.cx.id);
            self.send_scouts(path, targets);
        }
    }
}
