//! Keeps the domain's link-state database in step with the neighbours', by updates and summaries.

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::Context;
use super::database::{Database, Record, is_later};
use super::env::Refusal;
use super::link::{Hop, Link};
use crate::types::{Family, IfId, Net, RouterId, Time};
use crate::wire::cbt::{Message, all_routers};
use crate::wire::link_state::{Fact, Summary, Update};

const MAX_ROUTERS: usize = 4096;
/// How many records may be waiting for their remaining parts at once.
const MAX_PARTIAL: usize = 256;
/// How long a record is kept while its router is unreachable.
const RETENTION: Duration = Duration::from_secs(60);

/// One router's link-state record.
#[derive(PartialEq)]
pub struct LinkState<A: Family> {
    pub router: RouterId,
    serial: u32,
    neighbors: Vec<RouterId>,
    /// Sorted.
    pub facts: Vec<Fact<A>>,
}

impl<A: Family> LinkState<A> {
    fn new(router: RouterId, serial: u32, mut facts: Vec<Fact<A>>) -> Self {
        facts.sort_unstable();
        let neighbor = |fact: &Fact<A>| match fact {
            Fact::Neighbor { router, .. } => Some(*router),
            _ => None,
        };
        Self { router, serial, neighbors: facts.iter().filter_map(neighbor).collect(), facts }
    }

    /// This record's next hop towards a candidate address, unless the path ends at its router.
    pub fn next_towards(&self, address: A) -> Option<RouterId> {
        let from = |least| self.facts.get(self.facts.partition_point(|fact| *fact < least));
        let specific = from(Fact::Toward(address, RouterId(0)));
        let next = match (specific, from(Fact::Onward(RouterId(0)))) {
            _ if self.facts.binary_search(&Fact::CandidateAddress(address)).is_ok() => return None,
            (Some(Fact::Toward(destination, next)), _) if *destination == address => next,
            (_, Some(Fact::Onward(next))) => next,
            _ => return None,
        };
        Some(*next).filter(|next| *next != self.router)
    }

    fn send(&self, cx: &mut Context<A>, id: IfId, to: A) {
        let mut chunks = Vec::from_iter(self.facts.chunks(Update::<A>::FACTS));
        chunks.extend(chunks.is_empty().then_some(&[][..]));
        let (router, serial, parts) = (self.router, self.serial, chunks.len() as u8);
        for (part, facts) in (0..).zip(chunks) {
            let update = Update { router, serial, part, parts, facts: facts.to_vec() };
            cx.send(id, to, &Message::Update(update.into()));
        }
    }
}

impl<A: Family> Record for LinkState<A> {
    type Id = RouterId;

    fn id(&self) -> RouterId {
        self.router
    }

    fn serial(&self) -> u32 {
        self.serial
    }

    fn set_serial(&mut self, serial: u32) {
        self.serial = serial;
    }

    fn neighbors(&self) -> &[RouterId] {
        &self.neighbors
    }
}

pub(super) struct Domain<A: Family> {
    pub database: Database<LinkState<A>>,
    /// The parts that have arrived of each record that spans several updates.
    partial: BTreeMap<RouterId, BTreeMap<u8, Update<A>>>,
    /// Whether routers may lie beyond a neighbour that keeps no database.
    pub is_open: bool,
    /// Whether any router has a boundary between itself and another.
    pub has_boundaries: bool,
    /// Whether any record has a BSR, a candidate address or a boundary.
    pub is_needed: bool,
}

/// The neighbours on a link that share a database with this router.
fn database_neighbors<A: Family>(link: &Link<A>) -> impl Iterator<Item = (RouterId, u16)> {
    let adjacent = link.neighbors.adjacent().map(|(_, identity)| identity);
    let sharing = adjacent.filter(|identity| identity.shares_database && !link.closing);
    sharing.map(|identity| (identity.router, identity.link))
}

impl<A: Family> Domain<A> {
    pub fn new(now: Time, router: RouterId) -> Self {
        let database = Database::new(now, LinkState::new(router, 0, Vec::new()));
        let (partial, is_open, has_boundaries, is_needed) = Default::default();
        Self { database, partial, is_open, has_boundaries, is_needed }
    }

    /// The facts of all reachable routers, each with its router.
    pub fn facts(&self) -> impl Iterator<Item = (RouterId, Fact<A>)> + Clone {
        let records = self.database.reached();
        records.flat_map(|record| record.facts.iter().map(|fact| (record.router, *fact)))
    }

    fn link_facts(&self, link: &Link<A>) -> Vec<Fact<A>> {
        let (number, settings) = (link.id.0, &link.spec.settings);
        let neighbor = |(router, far_link)| Fact::Neighbor { router, link: number, far_link };
        let mut facts = Vec::from_iter(database_neighbors(link).map(neighbor));
        if !facts.is_empty() {
            let stopped = Net::aggregate(settings.boundary.iter().chain(&settings.barred).copied());
            facts.extend(stopped.into_iter().map(|groups| Fact::Boundary { link: number, groups }));
        }
        let is_open = link.neighbors.plain().any(|(_, neighbor)| neighbor.sends_bootstrap);
        facts.extend(is_open.then_some(Fact::Open));
        if self.has_boundaries && link.has_hosts() {
            facts.extend(link.spec.subnets.iter().map(|subnet| Fact::Subnet(subnet.trunc())));
        }
        facts
    }

    /// Renews this router's record, with the `facts` of its other parts, and floods the new
    /// records. Returns whether there were any.
    pub fn refresh(&mut self, cx: &mut Context<A>, mut facts: Vec<Fact<A>>) -> bool {
        facts.extend(cx.links.iter().flat_map(|(_, link)| self.link_facts(link)));
        facts.sort_unstable();
        facts.dedup();
        if facts.len() > Update::<A>::FACTS * Update::<A>::PARTS {
            facts.truncate(Update::<A>::FACTS * Update::<A>::PARTS);
            cx.refuse(None, None, Refusal::DatabaseLimit);
        }
        let to_flood = self.database.refresh(cx.now, LinkState::new(cx.id, 0, facts), RETENTION);
        if to_flood.is_empty() {
            return false;
        }
        for (id, link) in cx.links.iter() {
            let for_link = |new| {
                database_neighbors(link).find_map(|(to, _)| self.database.record_to_flood(to, new))
            };
            for record in to_flood.iter().copied().filter_map(for_link) {
                record.send(cx, id, all_routers());
            }
        }
        let has = |wanted: fn(Fact<A>) -> bool| self.facts().any(|(_, fact)| wanted(fact));
        (self.is_open, self.has_boundaries, self.is_needed) = (
            has(|fact| fact == Fact::Open),
            has(|fact| matches!(fact, Fact::Boundary { .. })),
            has(|fact| {
                matches!(fact, Fact::Bsr { .. } | Fact::CandidateAddress(_) | Fact::Boundary { .. })
            }),
        );
        true
    }

    pub fn receive_update(&mut self, cx: &mut Context<A>, from: Hop<A>, update: Update<A>) {
        let neighbor = cx.links[from.interface].neighbors.get(from.address);
        let sender = neighbor.and_then(|neighbor| neighbor.pulsing());
        let Update { router, serial, parts, .. } = update;
        let is_known =
            self.database.get(router).is_some_and(|old| !is_later(serial, old.record.serial));
        let Some(sender) = sender.filter(|_| !is_known) else { return };
        let mut received = self.partial.remove(&router).unwrap_or_default();
        received.retain(|_, other| (other.serial, other.parts) == (serial, parts));
        received.insert(update.part, update);
        if received.len() < parts.into() {
            if self.partial.len() >= MAX_PARTIAL {
                self.partial.pop_first();
            }
            self.partial.insert(router, received);
            return;
        }
        let facts = received.into_values().flat_map(|part| part.facts).collect();
        let record = LinkState::new(router, serial, facts);
        if !self.database.insert(cx.now, record, sender.router, MAX_ROUTERS) {
            cx.refuse(Some(from.interface), Some(from.address), Refusal::DatabaseLimit);
        }
    }

    /// Asks a neighbour for the records that we lack.
    pub fn send_summary(&self, cx: &mut Context<A>, to: Hop<A>) {
        let (serials, mut first) = (self.database.summary(), RouterId(0));
        for part in serials.chunks(Summary::SERIALS) {
            let end = part.last().filter(|end| Some(*end) != serials.last());
            let last = end.map_or(RouterId(u32::MAX), |(router, _)| *router);
            let summary = Summary { first, last, serials: part.to_vec() };
            cx.send(to.interface, to.address, &Message::Summary(summary.into()));
            first = RouterId(last.0.saturating_add(1));
        }
    }

    pub fn receive_summary(&self, cx: &mut Context<A>, from: Hop<A>, summary: &Summary) {
        let neighbor = cx.links[from.interface].neighbors.get(from.address);
        if neighbor.is_some_and(|neighbor| neighbor.pulsing().is_some()) {
            for record in self.database.newer(&summary.serials, summary.first..=summary.last) {
                record.send(cx, from.interface, from.address);
            }
        }
    }
}
