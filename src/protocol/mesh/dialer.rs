//! Decides which endpoints to dial (send a handshake initiation to), and when.
//!
//! A router dials its seeds (the configured peers) until it knows them to be in its mesh, the
//! best-ranked routers until it has links with [`HUBS`] of them, and the routers that it has lost.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::database::{HUBS, MeshDatabase};
use crate::types::Time;
use crate::wire::mesh::{MeshRecord, PeerId, SendError};

/// The pause after a first attempt. It doubles with each, up to one of the two limits below.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const FAST_RETRY: Duration = Duration::from_secs(1);
const SLOW_RETRY: Duration = Duration::from_secs(30);
/// How long a lost router that accepted inbound handshakes is dialled at the fast rate.
const FAST_RETRY_FOR: Duration = Duration::from_secs(600);
/// After this many attempts without a response, the next best router is dialled too.
const FALLBACK_TRIES: u32 = 3;
/// The lower of two routers that would dial each other waits this long, so one handshake is enough.
const COLLISION_DELAY: Duration = Duration::from_millis(300);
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
}

/// Whether a router listens at `address`, according to its link-state record.
pub fn listens_at(record: &MeshRecord, address: SocketAddr) -> bool {
    record.accepts_inbound && record.public.contains(&address)
        || record.port == address.port() && record.addresses.contains(&address.ip())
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

    pub fn note_response(&mut self, now: Time, address: SocketAddr, router: PeerId) {
        let reached = Reached { router, recheck_at: now + SLOW_RETRY };
        self.seeds.entry(address).and_modify(|known| *known = Some(reached));
    }

    /// Our own initiation has come back. Either NAT maps that address to this machine, or something
    /// there echoes datagrams. The two look alike, so the address is dialled again soon.
    pub fn note_reflection(&mut self, now: Time, address: SocketAddr, own: PeerId) {
        let reached = Reached { router: own, recheck_at: now + FAST_RETRY };
        self.seeds.entry(address).and_modify(|known| *known = Some(reached));
    }

    pub fn note_error(&mut self, address: SocketAddr, error: SendError) {
        let affected = self.attempts.iter_mut().filter(|((_, to), _)| *to == address);
        affected.for_each(|(_, state)| state.error = Some(error));
    }

    /// Resets the backoff, because what has failed may work with new addresses or a new id.
    pub fn reset_backoff(&mut self) {
        self.attempts.clear();
    }

    /// Every target that should be dialled, with the longest pause between its attempts.
    fn wanted(
        &self,
        now: Time,
        database: &MeshDatabase,
        is_peer: impl Fn(PeerId) -> bool,
    ) -> BTreeMap<Target, Duration> {
        let (own, mut wanted) = (database.own(), BTreeMap::new());
        let is_valid = |Reached { router, recheck_at }| {
            now < recheck_at && (is_peer(router) || database.reaches(router))
        };
        let seeds = self.seeds.iter().filter(|(seed, reached)| {
            !reached.is_some_and(is_valid) && listener(database, **seed).is_none()
        });
        wanted.extend(seeds.map(|(seed, _)| ((Purpose::Seed, *seed), FAST_RETRY)));

        let mut missing = HUBS;
        for record in database.others() {
            let targets = endpoints(own, record).map(|to| (Purpose::Link(record.id), to));
            let targets: Vec<_> = targets.filter(|_| !is_peer(record.id)).collect();
            let may_respond = |target: &Target| {
                self.attempts(*target).is_none_or(|state| state.tries < FALLBACK_TRIES)
            };
            // The next router replaces an unresponsive one. Two replace one that lacks inbound
            // reachability, so that the search ends soon.
            missing = match is_peer(record.id) || targets.iter().any(may_respond) {
                true => missing - 1,
                false => HUBS.min(missing + usize::from(!record.accepts_inbound)),
            };
            wanted.extend(targets.into_iter().map(|target| (target, SLOW_RETRY)));
            if missing == 0 {
                break;
            }
        }

        // A lost router without inbound reachability is dialled only if few others have it.
        let few_dialable = database.others().filter(|record| record.accepts_inbound).count() < 2;
        for lost in database.entries().filter(|entry| entry.via.is_none()) {
            let record = &lost.record;
            if is_peer(record.id) || !(record.accepts_inbound || few_dialable) {
                continue;
            }
            let is_urgent = record.accepts_inbound && now - lost.since < FAST_RETRY_FOR;
            let pause = if is_urgent { FAST_RETRY * 2 } else { SLOW_RETRY };
            let is_free = |to: &SocketAddr| {
                !self.seeds.contains_key(to)
                    && !database.others().chain([own]).any(|other| listens_at(other, *to))
            };
            let free = endpoints(own, record).filter(is_free);
            wanted.extend(free.map(|to| ((Purpose::Lost(record.id), to), pause)));
        }
        wanted
    }

    /// The targets to dial now, each with the number of earlier attempts.
    pub fn due(
        &mut self,
        now: Time,
        database: &MeshDatabase,
        is_peer: impl Fn(PeerId) -> bool,
    ) -> Vec<(Target, u32)> {
        let (own, wanted) = (database.own(), self.wanted(now, database, is_peer));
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
                Purpose::Link(id) if id > own.id && !is_dialable(database, id) => {
                    first_at + COLLISION_DELAY
                }
                // The router may only seem lost, if its record came ahead of the one that links it.
                Purpose::Lost(_) => first_at + COLLISION_DELAY,
                _ => now,
            };
            due.extend((at <= now).then_some((target, tries)));
        }
        // A stable order makes hundreds of routers with the same seeds all begin with the same few.
        due.sort_by_key(|(target, tries)| (*tries, *target));
        due.truncate(HUBS);
        for (target, _) in &due {
            self.attempts.entry(*target).and_modify(|state| {
                (state.tries, state.last_at) = (state.tries.saturating_add(1), now);
                // An old error may no longer hold.
                state.error = state.error.filter(|_| state.tries % 16 != 0);
            });
        }
        due
    }
}

fn is_dialable(database: &MeshDatabase, id: PeerId) -> bool {
    database.get(id).is_some_and(|entry| entry.record.accepts_inbound)
}
