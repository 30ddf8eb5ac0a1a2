//! This router as a candidate BSR and a candidate core (RFC 5059 §3.1.1, §3.2, §3.3).

use std::collections::{BTreeMap, BTreeSet};

use smart_default::SmartDefault;

use super::{Bsr, CoreDiscovery, CoreDiscoveryMut, CoreEvent, set};
use crate::config;
use crate::forward::LearnedCore;
use crate::protocol::context::Context;
use crate::protocol::cores::zones;
use crate::protocol::env::{Event, EventKind, Refusal};
use crate::protocol::forwarded::RoutedMessage;
use crate::protocol::link::{Hop, Link, LinkKind};
use crate::types::{Core, Family, IfId, Net, Time, covers, is_routable, seconds};
use crate::wire::bootstrap::{Advertisement, Bootstrap, Candidate};
use crate::wire::cbt::Message;
use crate::wire::link_state::Fact;

/// How many candidate addresses of each kind, such as loopbacks, a router offers.
const MAX_PER_KIND: usize = 3;
/// In how many messages the BSR names a range that has lost its last candidate.
const EMPTY_REPEATS: u8 = 3;
/// How many times a candidate advertises itself to a new BSR (§3.2).
const FIRST_ADVERTISEMENTS: u8 = 3;

#[derive(SmartDefault)]
pub(super) struct Candidacy<A: Family> {
    pub roles: config::Bootstrap<A>,
    /// The addresses that the router might use in either role.
    candidate_addresses: Vec<A>,
    /// The address that it uses in each role, while it has the address and the role.
    pub as_bsr: Option<A>,
    pub as_core: Option<A>,
    /// A new candidate BSR listens until then, for a better BSR and for the core set.
    pending_until: Option<Time>,
    /// Whether it was the BSR just before a restart, and so need not listen.
    was_bsr: bool,
    /// The candidates that have advertised to us, and that the database does not know.
    foreign: BTreeSet<A>,
    /// The ranges that our bootstrap messages have named, each with how many more will name it.
    announced_ranges: BTreeMap<Net<A>, u8>,
    #[default(Time::NEVER)]
    announce_at: Time,
    announced_at: Time,
    #[default(Time::NEVER)]
    advertise_at: Time,
    advertised_at: Time,
    advertisements_left: u8,
    /// The next hop of the last advertisement.
    advertised_via: Option<Hop<A>>,
}

impl<A: Family> Candidacy<A> {
    pub(super) fn deadline(&self) -> Time {
        self.announce_at.min(self.advertise_at).min(self.pending_until.unwrap_or(Time::NEVER))
    }
}

impl<A: Family> CoreDiscovery<A> {
    pub fn set_was_bsr(&mut self, was_bsr: bool) {
        self.candidacy.was_bsr = was_bsr;
    }

    pub fn candidate_addresses(&self) -> &[A] {
        &self.candidacy.candidate_addresses
    }

    /// An address that others can reach this router by, a loopback's if it has one. Border routers tell
    /// each other apart by it, so it must not be another router's too.
    pub fn own_address(&self, cx: &Context<A>) -> Option<A> {
        let (own, links) = (cx.addresses.own(), cx.links.iter().map(|(_, link)| link));
        let inside = links.filter(|link| !link.closing && link.kind != LinkKind::Outside);
        let is_own = |address: &A| Some(*address) == own;
        let named = inside.filter_map(|link| Some((link, link.routable(is_own)?)));
        let best = named.min_by_key(|(link, address)| (!link.has_hosts(), Some(*address) != own));
        let first =
            cx.addresses.loopbacks().first().copied().into_iter().chain(best.map(|(_, own)| own));
        // Tunnels have only link-local addresses in IPv6, so no link may offer one.
        let spare = cx.addresses.list().iter().filter(|own| A::IS_V6 && is_routable(**own));
        let choices = first.chain(self.candidate_addresses().iter().chain(spare).copied());
        choices.min_by_key(|own| self.reachability.penalty(*own) == usize::MAX)
    }

    /// The facts about this router's roles, for its link-state record.
    pub fn facts(&self, cx: &Context<A>) -> Vec<Fact<A>> {
        let Candidacy { roles, candidate_addresses, as_bsr, as_core, pending_until, .. } =
            &self.candidacy;
        let named = cx.config.cores.iter().flat_map(|entry| [Some(entry.address), entry.backup]);
        let served = named.flatten().filter(|core| cx.is_local(*core)).map(Fact::Serves);
        let offered = candidate_addresses.iter().copied().map(Fact::CandidateAddress);
        let reports = self.reachability.facts(cx.now);
        let mut facts = Vec::from_iter(served.chain(offered).chain(reports));
        facts.extend(zones::hiding(cx, &self.unseen(cx)));
        facts.extend(self.candidacy.foreign.first().map(|_| Fact::Open));
        if let (Some(address), Some(role), None) = (*as_bsr, &roles.candidate_bsr, pending_until) {
            let hash_mask_length = role.hash_mask_length + A::either(0, 96);
            facts.push(Fact::Bsr { address, priority: role.priority, hash_mask_length });
            facts.extend(roles.allow_cores.iter().map(|prefix| Fact::Allows(prefix.trunc())));
        }
        if let (Some(address), Some(role)) = (*as_core, &roles.candidate_core) {
            facts.push(Fact::Core { address, priority: role.priority });
            facts.extend(role.groups.iter().copied().map(Fact::Groups));
        }
        facts
    }
}

impl<A: Family> CoreDiscoveryMut<'_, A> {
    /// The addresses that may identify the whole router, best first. A tunnel's end is never one:
    /// routes to it lead around the tunnel, where no tree can follow.
    fn eligible_addresses(&self) -> Vec<A> {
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
        let mut eligible = Vec::new();
        for address in (self.cx.addresses.loopbacks().iter().copied().take(MAX_PER_KIND))
            .chain(current)
            .chain(on_links(|_| true).take(MAX_PER_KIND))
            .chain(on_links(|link| !link.neighbors.is_empty()).take(MAX_PER_KIND - 1))
        {
            let is_new = !eligible.contains(&address) && self.cx.is_local(address);
            eligible.extend(is_new.then_some(address));
        }
        eligible
    }

    /// Takes up the roles that the configuration gives, with the addresses that the router has.
    pub(super) fn choose_roles(&mut self) {
        let (cx, roles, eligible) =
            (&self.cx, self.cx.config.bootstrap(), self.eligible_addresses());
        let (bsr, core) = (roles.candidate_bsr.as_ref(), roles.candidate_core.as_ref());
        let named = [bsr.map(|role| role.address), core.map(|role| role.address)];
        let is_border = cx.config.border.first().is_some_and(|border| border.designated.is_none());
        // Inside a boundary, any router may have to be the core.
        let picks_address = is_border || named.contains(&Some(None)) || self.domain.has_boundaries;
        // An interface's address, unlike a loopback's, may be another router's too by accident.
        let cores = cx.config.cores.iter().map(|entry| entry.address);
        let cores = cores.filter(|core| !cx.addresses.loopbacks().contains(core));
        let fixed =
            named.into_iter().flatten().flatten().chain(cores).filter(|own| cx.is_local(*own));
        let mut candidate_addresses =
            Vec::from_iter(eligible.iter().copied().filter(|_| picks_address).chain(fixed));
        candidate_addresses.sort_unstable();
        candidate_addresses.dedup();
        let pick = |configured: Option<A>, allowed: &[Net<A>]| {
            let rank = |own: &A| (!covers(allowed, *own), self.cores.reachability.penalty(*own));
            configured
                .or_else(|| eligible.iter().copied().min_by_key(rank))
                .filter(|own| cx.is_local(*own))
        };
        let as_bsr = bsr.and_then(|role| pick(role.address, &roles.allow_bsrs));
        let as_core = core.and_then(|role| {
            let others = self.cores.learned.iter().filter(|other| !cx.is_local(other.core.0));
            let (own, others) =
                (pick(role.address, &roles.allow_cores)?, Vec::from_iter(others.copied()));
            // A foreign BSR does not drop a less reachable candidate, so that must withdraw itself.
            let withdraws = role.groups.iter().all(|range| self.is_outdone(&others, *range, own));
            (!withdraws || !self.domain.is_open).then_some(own)
        });
        self.cores.candidacy.candidate_addresses = candidate_addresses;
        self.set_roles(roles, as_bsr, as_core);
        let Candidacy { pending_until, was_bsr, .. } = &mut self.cores.candidacy;
        pending_until.take_if(|until| std::mem::take(was_bsr) || *until <= self.cx.now);
    }

    /// The BSR, if it keeps no database. Only such a BSR needs advertisements.
    pub(super) fn foreign_bsr(&self) -> Option<A> {
        self.cores.bsr.map(|bsr| bsr.address).filter(|bsr| self.is_foreign(*bsr))
    }

    /// Gives up both roles, and tells the other routers.
    pub fn withdraw_candidacy(&mut self) {
        self.set_roles(self.cores.candidacy.roles.clone(), None, None);
    }

    fn set_roles(&mut self, roles: config::Bootstrap<A>, as_bsr: Option<A>, as_core: Option<A>) {
        let old = &self.cores.candidacy;
        let (was_bsr, was_core) = (old.as_bsr, old.as_core);
        if (&roles, as_bsr, as_core) == (&old.roles, was_bsr, was_core) {
            return;
        }
        if as_core != was_core {
            self.advertise(was_core, 0);
        }
        if let Some(own) = self.cores.bsr.filter(|_| self.cores.is_elected() && as_bsr != was_bsr) {
            // If it stays a core, it withdraws from a range that holds no routed group.
            let range =
                if as_core == Some(own.address) { A::GROUPS[0].into() } else { Net::GROUPS };
            for fragment in self.describe_set(own, Some(range)) {
                self.flood(&fragment, None);
            }
        }
        let candidacy = &mut self.cores.candidacy;
        if was_bsr.is_none() && as_bsr.is_some() && candidacy.announced_at == Time::ZERO {
            candidacy.pending_until = Some(self.cx.now + self.cx.config.timers.bootstrap_override);
        }
        (candidacy.roles, candidacy.as_bsr, candidacy.as_core) = (roles, as_bsr, as_core);
        for (new, old, role) in [(as_bsr, was_bsr, "for BSR"), (as_core, was_core, "for core")] {
            if let Some(address) = new.filter(|_| new != old) {
                self.cx.log(Event::new(EventKind::Candidate, role).at(address));
            }
        }
        self.advertise_soon();
    }

    /// Call this when the BSR has changed.
    pub(super) fn follow_bsr(&mut self) {
        self.cores.candidacy.announce_at = self.cx.now;
        self.advertise_soon();
    }

    /// Makes the BSR's next message leave as soon as it may.
    pub(super) fn announce_soon(&mut self) {
        if self.cores.is_elected() {
            let candidacy = &mut self.cores.candidacy;
            let earliest = candidacy.announced_at + self.cx.config.timers.bootstrap_min_interval;
            candidacy.announce_at = candidacy.announce_at.min(earliest);
        }
    }

    fn advertise_soon(&mut self) {
        self.cores.candidacy.advertise_at = self.cx.now;
        self.cores.candidacy.advertisements_left = FIRST_ADVERTISEMENTS;
    }

    /// Advertises again if the set lacks us: the BSR may have restarted, or missed our messages.
    pub(super) fn readvertise_if_missing(&mut self, message: &Bootstrap<A>) {
        let (candidacy, listed) = (&mut self.cores.candidacy, self.cores.set.learned());
        let is_missing =
            |own| message.ranges.is_empty() || !listed.iter().any(|other| other.core.0 == own);
        if candidacy.as_core.is_some_and(is_missing) && candidacy.advertisements_left == 0 {
            let earliest = candidacy.advertised_at + self.cx.config.timers.holdtime / 2;
            candidacy.advertise_at = candidacy.advertise_at.min(earliest.max(self.cx.now));
        }
    }

    pub(super) fn send_what_is_due(&mut self) {
        let (now, timers) = (self.cx.now, self.cx.config.timers);
        let (listed, owners) = (self.cores.set.learned(), &self.cores.owners);
        let is_listed = |core: &A| listed.iter().any(|other| other.core.0 == *core);
        self.cores.candidacy.foreign.retain(|core| is_listed(core) && !owners.contains_key(core));
        let via = self.foreign_bsr().and_then(|bsr| self.cx.next_hop(bsr));
        if std::mem::replace(&mut self.cores.candidacy.advertised_via, via) != via {
            self.advertise_soon();
        }
        if self.cores.candidacy.advertise_at <= now {
            let left = self.cores.candidacy.advertisements_left.saturating_sub(1);
            let at = match (self.foreign_bsr().and(self.cores.candidacy.as_core), left) {
                (None, _) => Time::NEVER,
                (_, 0) => self.cx.jittered(timers.core_advertisement_period),
                _ => self.cx.within(timers.holdtime / 2) + timers.holdtime / 4,
            };
            (self.cores.candidacy.advertise_at, self.cores.candidacy.advertisements_left) =
                (at, left);
            let holdtime = seconds(timers.core_advertisement_period * 5 / 2);
            self.advertise(self.cores.candidacy.as_core, holdtime);
        }
        if self.cores.candidacy.announce_at <= now {
            let own = self.cores.bsr.filter(|_| self.cores.is_elected());
            let at = own.map_or(Time::NEVER, |_| self.cx.jittered(timers.bootstrap_period));
            (self.cores.candidacy.announced_at, self.cores.candidacy.announce_at) = (now, at);
            for fragment in own.map(|own| self.describe_set(own, None)).unwrap_or_default() {
                self.flood(&fragment, None);
            }
        }
    }

    /// The shortest holdtime in our bootstrap messages, in seconds.
    pub(super) fn least_holdtime(&self) -> u16 {
        let timers = &self.cx.config.timers;
        seconds((timers.bootstrap_period * 5 / 2).max(timers.bootstrap_timeout))
    }

    /// The core set as bootstrap messages. A BSR resigns by withdrawing its own address from the
    /// range `resigns`.
    pub(super) fn describe_set(
        &mut self,
        bsr: Bsr<A>,
        resigns: Option<Net<A>>,
    ) -> Vec<Bootstrap<A>> {
        let (holdtime, announced) =
            (self.least_holdtime(), &mut self.cores.candidacy.announced_ranges);
        let mut ranges = BTreeMap::from_iter(announced.keys().map(|range| (*range, Vec::new())));
        announced.retain(|_, left| std::mem::replace(left, *left - 1) > 1);
        for &LearnedCore { groups, core, priority } in &self.cores.learned {
            ranges.entry(groups).or_default().push(Candidate { core, holdtime, priority });
            announced.insert(groups, EMPTY_REPEATS);
        }
        if let Some(range) = resigns {
            let cores = ranges.entry(range).or_default();
            cores.retain(|other| other.core.0 != bsr.address);
            cores.push(Candidate { core: Core(bsr.address), holdtime: 0, priority: u8::MAX });
        }
        let header = Bootstrap {
            tag: self.cx.rng.u16(..),
            hash_mask_length: self.cores.hash_mask_length,
            priority: if resigns.is_some() { 0 } else { bsr.priority },
            bsr: bsr.address,
            ranges: Vec::new(),
        };
        set::fragments(&header, &ranges)
    }

    fn advertise(&mut self, own: Option<A>, holdtime: u16) {
        let role = &self.cores.candidacy.roles.candidate_core;
        let (Some(bsr), Some(own), Some(role)) = (self.foreign_bsr(), own, role) else { return };
        let candidate = Candidate { core: Core(own), holdtime, priority: role.priority };
        let advertisement = Advertisement { candidate, ranges: role.groups.clone() };
        self.cores.candidacy.advertised_at = self.cx.now;
        let message = Message::Advertisement(advertisement.into());
        self.events.push(CoreEvent::Send(RoutedMessage { source: own, destination: bsr, message }));
    }

    pub fn receive_advertisement(&mut self, id: Option<IfId>, message: &Advertisement<A>) {
        let (candidate, allowed) = (message.candidate, &self.cores.candidacy.roles.allow_cores);
        if !self.cores.is_elected() {
            return;
        }
        if !allowed.is_empty() && !covers(allowed, candidate.core.0) {
            return self.cx.refuse(id, Some(candidate.core.0), Refusal::NotAllowed);
        }
        let ranges = if message.ranges.is_empty() { &[Net::GROUPS][..] } else { &message.ranges };
        let limit = self.cx.config.limits.bootstrap_set;
        self.cores.candidacy.foreign.insert(candidate.core.0);
        if !self.cores.set.offer(self.cx.now, candidate, ranges, limit) {
            self.cx.refuse(id, Some(candidate.core.0), Refusal::BootstrapSetLimit);
        }
    }
}
