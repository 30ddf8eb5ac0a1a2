//! Decides which endpoints to dial (send a handshake initiation to), and when.
//!
//! A router dials its seeds (the configured peers) until it knows them to be in its mesh, and the
//! routers that it wants a link with. A core also dials the routers that it has lost.
//!
//! A router behind NAT is reached by *punching*. This router first opens its own NAT, and then asks
//! the other to dial. An initiation that reached the far NAT before that would spoil the mapping:
//! Linux keeps state for it, and gives the far router's own datagrams another port.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::database::MeshDatabase;
use crate::types::Time;
use crate::wire::mesh::{MeshRecord, PeerId, SendError};

/// The pause after a first attempt. It doubles with each, up to one of the two limits below.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const FAST_RETRY: Duration = Duration::from_secs(1);
const SLOW_RETRY: Duration = Duration::from_secs(30);
/// How long a lost router that accepted inbound handshakes is dialled at the fast rate.
const FAST_RETRY_FOR: Duration = Duration::from_secs(600);
/// After this many attempts to punch, initiations go all the way. Some NATs let them in.
const PUNCH_TRIES: u32 = 3;
/// How long a router is dialled that has asked for it.
const PUNCH_TIME: Duration = Duration::from_secs(2);
/// A router may only seem lost, if its record came ahead of the one that links it.
const LOST_DELAY: Duration = Duration::from_millis(300);
/// The most seeds and lost routers that are dialled at once.
const BLIND_DIALS: usize = 8;
/// Seeds are not dialled for this long after the mesh has grown: they may be about to appear in it.
const SEED_HOLD_DOWN: Duration = Duration::from_millis(500);
/// How long a seed's last response stays valid after the seed is due to be dialled again.
const SEED_GRACE: Duration = Duration::from_secs(3);

/// Why an endpoint is dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// The endpoint is a configured peer's.
    Seed,
    /// To make a link with this router.
    Link(PeerId),
    /// This router was at the endpoint. It may have restarted since, and then has another id.
    Lost(PeerId),
}

pub type Target = (Purpose, SocketAddr);

/// An initiation that is due.
pub struct Dial {
    pub target: Target,
    /// The number of earlier attempts.
    pub tries: u32,
    /// Whether it only opens this router's NAT.
    pub is_opener: bool,
    /// Whether the other router is also asked to dial.
    pub punches: bool,
}

#[derive(Clone, Copy)]
pub struct Attempts {
    pub tries: u32,
    pub error: Option<SendError>,
    last_at: Time,
    first_at: Time,
}

/// The router that responded at a seed. The address may pass to another router at any time.
#[derive(Clone, Copy)]
struct Reached {
    router: PeerId,
    recheck_at: Time,
}

#[derive(Default)]
pub struct Dialer {
    seeds: BTreeMap<SocketAddr, Option<Reached>>,
    attempts: BTreeMap<Target, Attempts>,
    /// The seeds and lost routers to dial, each with the longest pause between its attempts.
    blind: BTreeMap<Target, Duration>,
    /// The digest of the database from which `blind` was worked out.
    reviewed: Option<u32>,
    /// The routers that have asked to be dialled, and until when.
    punched: BTreeMap<PeerId, Time>,
}

/// Where a router listens, according to its link-state record.
fn listening_endpoints(record: &MeshRecord) -> impl Iterator<Item = SocketAddr> {
    let public = record.public.iter().copied().filter(|_| record.accepts_inbound);
    public.chain(record.addresses.iter().map(|ip| SocketAddr::new(*ip, record.port)))
}

pub fn listens_at(record: &MeshRecord, address: SocketAddr) -> bool {
    listening_endpoints(record).any(|endpoint| endpoint == address)
}

/// The router of the mesh that says it listens at `address`.
fn listener(database: &MeshDatabase, address: SocketAddr) -> Option<PeerId> {
    let mut records = [database.own()].into_iter().chain(database.others());
    records.find(|record| listens_at(record, address)).map(|record| record.id)
}

/// The endpoints at which to dial a router. If it shares our NAT, only its local addresses work.
fn endpoints<'a>(
    own: &MeshRecord,
    record: &'a MeshRecord,
) -> impl Iterator<Item = SocketAddr> + use<'a> {
    let is_shared = |theirs: &SocketAddr| own.public.iter().any(|ours| ours.ip() == theirs.ip());
    let limit = if record.public.iter().any(is_shared) { MeshRecord::PUBLIC } else { 0 };
    let local = record.addresses.iter().filter(|ip| !own.addresses.contains(ip)).take(limit);
    let local: Vec<_> = local.map(|ip| SocketAddr::new(*ip, record.port)).collect();
    record.public.iter().copied().chain(local)
}

impl Dialer {
    pub fn set_seeds(&mut self, seeds: impl IntoIterator<Item = SocketAddr>) {
        let known = |seed| (seed, self.seeds.get(&seed).copied().flatten());
        self.seeds = seeds.into_iter().map(known).collect();
        self.reviewed = None;
    }

    /// The router of this mesh that a seed stands for, if any does.
    pub fn owner(&self, now: Time, database: &MeshDatabase, seed: SocketAddr) -> Option<PeerId> {
        let reached = self.seeds.get(&seed).copied().flatten();
        let reached = reached.filter(|last| now < last.recheck_at + SEED_GRACE);
        let router = reached.map(|last| last.router).filter(|id| database.reaches(*id));
        router.or_else(|| listener(database, seed))
    }

    pub fn attempts(&self, target: Target) -> Option<Attempts> {
        self.attempts.get(&target).copied()
    }

    /// Whether a seed is being dialled without a response.
    pub fn misses_a_seed(&self) -> bool {
        let mut attempts = self.attempts.iter();
        attempts.any(|((purpose, _), state)| *purpose == Purpose::Seed && state.tries > 1)
    }

    /// Whether we have dialled this router, which may have opened our NAT for its initiations.
    pub fn has_dialed(&self, id: PeerId) -> bool {
        let is_for_router = |purpose| [Purpose::Link(id), Purpose::Lost(id)].contains(purpose);
        self.attempts.iter().any(|((purpose, _), state)| is_for_router(purpose) && state.tries > 0)
    }

    /// Whether any target is being dialled.
    pub fn is_busy(&self) -> bool {
        !self.attempts.is_empty()
    }

    /// A router has opened its NAT for us.
    pub fn note_punch(&mut self, now: Time, id: PeerId) {
        if self.punched.insert(id, now + PUNCH_TIME).is_none() {
            self.attempts.retain(|(purpose, _), _| *purpose != Purpose::Link(id));
        }
    }

    pub fn note_response(&mut self, now: Time, address: SocketAddr, router: PeerId) {
        let reached = Reached { router, recheck_at: now + SLOW_RETRY };
        self.seeds.entry(address).and_modify(|known| *known = Some(reached));
        self.blind.remove(&(Purpose::Seed, address));
    }

    /// Our own initiation has come back. Either NAT maps that address to this machine, or something
    /// there echoes datagrams. The two look alike, so the address is dialled again soon.
    pub fn note_reflection(&mut self, now: Time, address: SocketAddr, own: PeerId) {
        let reached = Reached { router: own, recheck_at: now + FAST_RETRY };
        self.seeds.entry(address).and_modify(|known| *known = Some(reached));
        self.blind.remove(&(Purpose::Seed, address));
    }

    pub fn note_error(&mut self, address: SocketAddr, error: SendError) {
        let affected = self.attempts.iter_mut().filter(|((_, to), _)| *to == address);
        affected.for_each(|(_, state)| state.error = Some(error));
    }

    /// Resets the backoff, because what has failed may work with new addresses or a new id.
    pub fn reset_backoff(&mut self) {
        self.attempts.clear();
    }

    pub fn is_stale(&self, digest: u32) -> bool {
        self.reviewed != Some(digest)
    }

    /// Works out which seeds and lost routers are to be dialled. Call it every second, and when it
    /// [`is_stale`](Self::is_stale).
    pub fn review(
        &mut self,
        now: Time,
        database: &MeshDatabase,
        is_core: bool,
        is_peer: impl Fn(PeerId) -> bool,
    ) {
        let (own, mut wanted) = (database.own(), BTreeMap::new());
        let is_valid = |Reached { router, recheck_at }| {
            now < recheck_at && (is_peer(router) || database.reaches(router))
        };
        for (seed, reached) in
            self.seeds.iter().filter(|(_, reached)| !reached.is_some_and(is_valid))
        {
            // The router that answered last is the likeliest, which spares a search of all.
            let last = reached
                .and_then(|last| database.get(last.router))
                .filter(|entry| entry.via.is_some());
            if !last.is_some_and(|entry| listens_at(&entry.record, *seed))
                && listener(database, *seed).is_none()
            {
                wanted.insert((Purpose::Seed, *seed), FAST_RETRY);
            }
        }

        if is_core {
            let public =
                database.reached().flat_map(|record| &record.public).chain(self.seeds.keys());
            let taken = FxHashSet::from_iter(
                database.reached().flat_map(listening_endpoints).chain(public.copied()),
            );
            // A lost router without inbound reachability is dialled only if few others have it.
            let few_dialable =
                database.others().filter(|record| record.accepts_inbound).nth(1).is_none();
            for lost in database.entries().filter(|entry| entry.via.is_none()) {
                let record = &lost.record;
                if is_peer(record.id) || !(record.accepts_inbound || few_dialable) {
                    continue;
                }
                let is_urgent = record.accepts_inbound && now - lost.since < FAST_RETRY_FOR;
                let pause = if is_urgent { FAST_RETRY * 2 } else { SLOW_RETRY };
                let free = endpoints(own, record).filter(|to| !taken.contains(to));
                wanted.extend(free.map(|to| ((Purpose::Lost(record.id), to), pause)));
            }
        }
        (self.blind, self.reviewed) = (wanted, Some(database.digest()));
    }

    /// The initiations to send now. `links` are the routers that a link is wanted with.
    pub fn due(
        &mut self,
        now: Time,
        database: &MeshDatabase,
        links: &BTreeSet<PeerId>,
        is_peer: impl Fn(PeerId) -> bool,
    ) -> Vec<Dial> {
        self.punched.retain(|_, until| *until > now);
        let (own, mut wanted) = (database.own(), self.blind.clone());
        let missing = links.iter().chain(self.punched.keys()).filter(|id| !is_peer(**id));
        for entry in missing.filter_map(|id| database.get(*id)) {
            let targets =
                endpoints(own, &entry.record).map(|to| (Purpose::Link(entry.record.id), to));
            wanted.extend(targets.map(|target| (target, SLOW_RETRY)));
        }
        self.attempts.retain(|target, _| wanted.contains_key(target));
        let is_growing = !own.links.is_empty() && now - database.grew_at() < SEED_HOLD_DOWN;
        let mut due = Vec::new();
        for (target, longest) in wanted {
            let new = Attempts { tries: 0, error: None, last_at: now, first_at: now };
            let Attempts { tries, last_at, first_at, .. } =
                *self.attempts.entry(target).or_insert(new);
            let at = match target.0 {
                Purpose::Seed if is_growing => Time::NEVER,
                _ if tries > 0 => last_at + longest.min(FIRST_BACKOFF * (1 << (tries - 1).min(8))),
                Purpose::Lost(_) => first_at + LOST_DELAY,
                _ => now,
            };
            due.extend((at <= now).then_some((tries, target)));
        }
        // A stable order makes hundreds of routers with the same seeds all begin with the same few.
        due.sort_unstable();
        let mut blind = 0;
        due.retain(|(_, (purpose, _))| {
            blind += usize::from(!matches!(purpose, Purpose::Link(_)));
            matches!(purpose, Purpose::Link(_)) || blind <= BLIND_DIALS
        });
        due.into_iter().map(|(tries, target)| self.start(now, database, target, tries)).collect()
    }

    fn start(&mut self, now: Time, database: &MeshDatabase, target: Target, tries: u32) -> Dial {
        self.attempts.entry(target).and_modify(|state| {
            (state.tries, state.last_at) = (state.tries.saturating_add(1), now);
            // An old error may no longer hold.
            state.error = state.error.filter(|_| state.tries % 16 != 0);
        });
        let record = match target.0 {
            Purpose::Link(id) if !self.punched.contains_key(&id) => database.get(id),
            _ => None,
        };
        let record = record.map(|entry| &entry.record);
        let is_behind_nat =
            record.is_some_and(|far| !far.accepts_inbound && far.public.contains(&target.1));
        // A router that is open to its own network may be closed to ours.
        let punches = is_behind_nat || record.is_some() && tries > 1;
        Dial { target, tries, is_opener: is_behind_nat && tries < PUNCH_TRIES, punches }
    }
}
