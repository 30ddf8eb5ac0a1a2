//! The router's state, and its timers.

use std::collections::{BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::agenda::{Agenda, Timer};
use super::bootstrap::CoreDiscovery;
use super::border::Border;
use super::counters::Tally;
use super::encapsulation::Encapsulation;
use super::igmp::Memberships;
use super::interest::{Publisher, Subscriptions};
use super::link::Links;
use super::outbox::PACE;
use super::routed::Trail;
use super::standings::Standings;
use super::tree::Forest;
use super::{Counter, Event, Located, RouteTable, Transmit};
use crate::config::Config;
use crate::forward::{Change, Table};
use crate::types::{IfId, RouterId, Time};

/// How many timers one call serves, so that packets get their turn among 100,000 of them.
const TIMERS_AT_ONCE: usize = 2048;

/// One multicast router.
pub struct Router {
    pub(super) now: Time,
    pub(super) rng: fastrand::Rng,
    pub(super) config: Config,
    pub(super) id: RouterId,
    /// The serial of our introductions.
    pub(super) introductions: u32,

    pub(super) links: Links,
    pub(super) routes: RouteTable,
    pub(super) hops: FxHashMap<Ipv4Addr, Option<Located>>,
    pub(super) addresses: Vec<Ipv4Addr>,
    pub(super) loopback_addresses: Vec<Ipv4Addr>,
    /// The address that stands for the whole router.
    pub(super) own_address: Option<Ipv4Addr>,

    pub(super) forest: Forest,
    pub(super) memberships: Memberships,
    pub(super) cores: CoreDiscovery,
    pub(super) standings: Standings,
    pub(super) trail: Trail,
    pub(super) encapsulation: Encapsulation,
    pub(super) publisher: Publisher,
    pub(super) subscriptions: Subscriptions,
    pub(super) border: Border,

    pub(super) agenda: Agenda,
    pub(super) table: Table,
    table_changed: bool,
    pub(super) transmits: VecDeque<Transmit>,
    /// The links whose outbox is not empty.
    pub(super) backlog: BTreeSet<IfId>,
    pub(super) events: VecDeque<Event>,
    pub(super) events_lost: u64,
    pub(super) counters: FxHashMap<(Option<IfId>, Counter), Tally>,
}

impl Router {
    /// A router without links. `seed` decides all of its jitter.
    pub fn new(now: Time, config: Config, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let id = RouterId(rng.u32(..));
        let mut router = Self {
            now,
            rng,
            id,
            introductions: 0,
            standings: Standings::new(id),
            trail: Trail::default(),
            encapsulation: Encapsulation::default(),
            config: config.clone(),
            links: Links::default(),
            routes: RouteTable::default(),
            hops: FxHashMap::default(),
            addresses: Vec::new(),
            loopback_addresses: Vec::new(),
            own_address: None,
            cores: CoreDiscovery::default(),
            publisher: Publisher::default(),
            subscriptions: Subscriptions::default(),
            border: Border::default(),
            forest: Forest::default(),
            memberships: Memberships::default(),
            agenda: Agenda::default(),
            table: Table::default(),
            table_changed: false,
            transmits: VecDeque::new(),
            backlog: BTreeSet::new(),
            events: VecDeque::new(),
            events_lost: 0,
            counters: FxHashMap::default(),
        };
        router.set_config(now, config);
        router
    }

    /// The configuration in force.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The forwarding table as it is now.
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The forwarding table, if it has changed since the last call.
    pub fn poll_table(&mut self) -> Option<&Table> {
        std::mem::take(&mut self.table_changed).then_some(&self.table)
    }

    pub(super) fn change_table(&mut self, change: Change) {
        self.table.apply(change);
        self.table_changed = true;
    }

    /// When to call [`handle_timeout`](Self::handle_timeout) next. It may be in the past.
    pub fn poll_timeout(&self) -> Time {
        let paced = if self.backlog.is_empty() { Time::NEVER } else { self.now + PACE };
        let interest = self.publisher.deadline().min(self.subscriptions.deadline());
        let roles = self.cores.deadline().min(interest).min(self.border_deadline());
        let reach = self.standings.deadline(&self.config.timers).min(self.encapsulation.deadline());
        self.agenda.next().min(paced).min(roles).min(reach)
    }

    /// Acts on timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.now = now;
        self.standings_timeout();
        self.encapsulation_timeout();
        self.bootstrap_timeout();
        self.subscriptions_timeout();
        self.publisher_timeout();
        self.border_timeout();
        for _ in 0..TIMERS_AT_ONCE {
            let Some((at, timer)) = self.agenda.pop(now) else { break };
            if self.booking(timer) != Some(at) {
                continue;
            }
            match timer {
                Timer::Link(id) => self.link_timeout(id),
                Timer::Tree(key) => self.tree_timeout(key),
                Timer::Quit(id, key) => self.repeat_quit(id, key),
                Timer::Membership(id, group) => self.membership_timeout(id, group),
            }
        }
        self.purge_agenda();
    }

    fn booking(&self, timer: Timer) -> Option<Time> {
        match timer {
            Timer::Link(id) => self.links.get(id).map(|link| link.booked),
            Timer::Tree(key) => self.forest.trees.get(&key).map(|tree| tree.booked),
            Timer::Quit(id, key) => self.forest.quits.get(&(id, key)).map(|quit| quit.booked),
            Timer::Membership(id, group) => self.memberships.get(id, group).map(|one| one.booked),
        }
    }

    /// Churn leaves stale entries that lie minutes ahead. This keeps them in proportion.
    pub(super) fn purge_agenda(&mut self) {
        let owners = self.forest.trees.len() + self.forest.quits.len() + self.memberships.len();
        if self.agenda.len() > owners * 2 + 70_000 {
            let mut agenda = std::mem::take(&mut self.agenda);
            agenda.purge(|at, timer| self.booking(timer) == Some(at));
            self.agenda = agenda;
        }
    }

    fn link_timeout(&mut self, id: IfId) {
        self.links[id].booked = Time::NEVER;
        if self.links[id].twin_until <= self.now {
            return self.wake_twins();
        }
        self.introduction_timeout(id);
        self.election_timeout(id);
        self.upstream_timeout(id);
        self.downstream_timeout(id);
        self.querier_timeout(id);
        self.discovery_timeout(id);
        self.senders_timeout(id);
        self.book_link(id);
    }

    /// Call this after moving one of a link's deadlines earlier.
    pub(super) fn book_link(&mut self, id: IfId) {
        let link = &mut self.links[id];
        self.agenda.book(Timer::Link(id), link.deadline(), &mut link.booked);
    }

    /// A random moment from now until `span` has passed.
    pub(super) fn within(&mut self, span: Duration) -> Time {
        self.now + Duration::from_micros(self.rng.u64(..=span.as_micros() as u64))
    }

    /// The end of a period that starts now, up to a tenth early so that routers do not synchronise.
    pub(super) fn jittered(&mut self, period: Duration) -> Time {
        self.within(period / 10) + period * 9 / 10
    }
}
