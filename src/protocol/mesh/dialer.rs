//! Whom to call, and when.
//!
//! A router calls its seeds until it knows them to be in its mesh. It calls the best routers of
//! the mesh until it has a link with [`HUBS`] of them, and it calls those that it has lost.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::directory::{Directory, HUBS};
use crate::types::Time;
use crate::wire::mesh::{MeshRecord, PeerId, SendError};

/// The pause after a first call. It doubles with each.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const EAGERLY: Duration = Duration::from_secs(1);
const SELDOM: Duration = Duration::from_secs(30);
/// How long a lost core is called eagerly.
const HOPE: Duration = Duration::from_secs(600);
/// After this many calls without an answer, the next best router is called too.
const TRIES: u32 = 3;
/// Of two routers that want each other, the lower waits this long, so that one call is enough.
const COURTESY: Duration = Duration::from_millis(300);
/// While the mesh grows, seeds are about to turn up in it.
const SETTLE: Duration = Duration::from_millis(500);

/// What has answered at a seed is believed for this long after it is due to be called again.
const GRACE: Duration = Duration::from_secs(3);

/// Why an address is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// The configuration names it.
    Seed,
    /// This router is to become a peer.
    Link(PeerId),
    /// This router was there. It may have restarted since, and then has another id.
    Lost(PeerId),
}

pub type Target = (Purpose, SocketAddr);

#[derive(Clone, Copy)]
pub struct Attempts {
    pub tries: u32,
    pub trouble: Option<SendError>,
    last_at: Time,
    first_at: Time,
}

/// The router that a call to a seed has reached. The address may pass to another at any time.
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

/// Whether a call to `address` reaches this router, by what it says itself.
pub fn listens_at(card: &MeshRecord, address: SocketAddr) -> bool {
    card.is_open && card.public.contains(&address)
        || card.port == address.port() && card.addresses.contains(&address.ip())
}

/// The router of the mesh that says it listens at `address`.
fn listener(directory: &Directory, address: SocketAddr) -> Option<PeerId> {
    let mut cards = [directory.own()].into_iter().chain(directory.others());
    cards.find(|card| listens_at(card, address)).map(|card| card.id)
}

/// Where to call a router. Behind one NAT, only its own addresses lead to it.
fn numbers<'a>(
    own: &MeshRecord,
    card: &'a MeshRecord,
) -> impl Iterator<Item = SocketAddr> + use<'a> {
    let is_shared = |one: &SocketAddr| own.public.iter().any(|ours| ours.ip() == one.ip());
    let near = if card.public.iter().any(is_shared) { MeshRecord::PUBLIC } else { 0 };
    let near = card.addresses.iter().filter(|one| !own.addresses.contains(one)).take(near);
    let near: Vec<_> = near.map(|one| SocketAddr::new(*one, card.port)).collect();
    card.public.iter().copied().chain(near)
}

impl Dialer {
    pub fn set_seeds(&mut self, seeds: impl IntoIterator<Item = SocketAddr>) {
        let known = |seed| (seed, self.seeds.get(&seed).copied().flatten());
        self.seeds = seeds.into_iter().map(known).collect();
    }

    /// The router of this mesh that a seed stands for, if any does.
    pub fn owner(&self, now: Time, directory: &Directory, seed: SocketAddr) -> Option<PeerId> {
        let reached = self.seeds.get(&seed).copied().flatten();
        let reached = reached.filter(|last| now < last.recheck_at + GRACE).map(|last| last.router);
        reached.filter(|id| directory.reaches(*id)).or_else(|| listener(directory, seed))
    }

    pub fn attempts(&self, target: Target) -> Option<Attempts> {
        self.attempts.get(&target).copied()
    }

    /// Whether a seed is being called in vain.
    pub fn misses_a_seed(&self) -> bool {
        self.attempts.iter().any(|((purpose, _), one)| *purpose == Purpose::Seed && one.tries > 1)
    }

    /// Whether our own calls may have opened a NAT for this router's.
    pub fn has_called(&self, id: PeerId) -> bool {
        let is_it = |purpose| [Purpose::Link(id), Purpose::Lost(id)].contains(purpose);
        self.attempts.iter().any(|((purpose, _), one)| is_it(purpose) && one.tries > 0)
    }

    pub fn note_answer(&mut self, now: Time, address: SocketAddr, router: PeerId) {
        let reached = Reached { router, recheck_at: now + SELDOM };
        self.seeds.entry(address).and_modify(|known| *known = Some(reached));
    }

    /// A call of our own has come back. Either NAT leads that address to this machine, or something
    /// there echoes datagrams. The two look alike, so the address is called again soon.
    pub fn note_return(&mut self, now: Time, address: SocketAddr, own: PeerId) {
        let reached = Reached { router: own, recheck_at: now + EAGERLY };
        self.seeds.entry(address).and_modify(|known| *known = Some(reached));
    }

    pub fn note_trouble(&mut self, address: SocketAddr, trouble: SendError) {
        let concerned = self.attempts.iter_mut().filter(|((_, to), _)| *to == address);
        concerned.for_each(|(_, one)| one.trouble = Some(trouble));
    }

    /// This machine's addresses have changed, so what has failed may work now.
    pub fn start_afresh(&mut self) {
        self.attempts.clear();
    }

    /// Every address that should be called, with the longest pause between calls.
    fn wanted(
        &self,
        now: Time,
        directory: &Directory,
        is_peer: impl Fn(PeerId) -> bool,
    ) -> BTreeMap<Target, Duration> {
        let (own, mut all) = (directory.own(), BTreeMap::new());
        let holds = |Reached { router, recheck_at }| {
            now < recheck_at && (is_peer(router) || directory.reaches(router))
        };
        let seeds = self.seeds.iter().filter(|(seed, reached)| {
            !reached.is_some_and(holds) && listener(directory, **seed).is_none()
        });
        all.extend(seeds.map(|(seed, _)| ((Purpose::Seed, *seed), EAGERLY)));

        let mut missing = HUBS;
        for card in directory.others() {
            let targets = numbers(own, card).map(|to| (Purpose::Link(card.id), to));
            let targets: Vec<_> = targets.filter(|_| !is_peer(card.id)).collect();
            let is_hopeful = |one: &Target| self.attempts(*one).is_none_or(|one| one.tries < TRIES);
            // Each that does not answer brings two others into play, so that the search ends soon.
            missing = match is_peer(card.id) || targets.iter().any(is_hopeful) {
                true => missing - 1,
                false => HUBS.min(missing + usize::from(!card.is_open)),
            };
            all.extend(targets.into_iter().map(|target| (target, SELDOM)));
            if missing == 0 {
                break;
            }
        }

        // A router that nobody could call is worth a try only if there is little else.
        let is_lonely = directory.others().filter(|card| card.is_open).count() < 2;
        for lost in directory.all().filter(|one| one.via.is_none() && !is_peer(one.record.id)) {
            let (card, is_recent) = (&lost.record, now - lost.since < HOPE);
            let pause = if card.is_open && is_recent { EAGERLY * 2 } else { SELDOM };
            let is_free = |to: &SocketAddr| {
                !self.seeds.contains_key(to)
                    && !directory.others().chain([own]).any(|other| listens_at(other, *to))
            };
            let free = numbers(own, card).filter(|_| card.is_open || is_lonely).filter(is_free);
            all.extend(free.map(|to| ((Purpose::Lost(card.id), to), pause)));
        }
        all
    }

    /// The calls to make now, each with the number of those before it.
    pub fn due(
        &mut self,
        now: Time,
        directory: &Directory,
        is_peer: impl Fn(PeerId) -> bool,
    ) -> Vec<(Target, u32)> {
        let (own, wanted) = (directory.own(), self.wanted(now, directory, is_peer));
        self.attempts.retain(|target, _| wanted.contains_key(target));
        let is_growing = !own.links.is_empty() && now - directory.grew_at() < SETTLE;
        let mut due = Vec::new();
        for (target, longest) in wanted {
            let new = Attempts { tries: 0, trouble: None, last_at: now, first_at: now };
            let Attempts { tries, last_at, first_at, .. } =
                *self.attempts.entry(target).or_insert(new);
            let at = match target.0 {
                Purpose::Seed if is_growing => Time::NEVER,
                _ if tries > 0 => last_at + longest.min(FIRST_PAUSE * (1 << (tries - 1).min(8))),
                Purpose::Link(id) if id > own.id && !is_open(directory, id) => first_at + COURTESY,
                // Its card may just have come ahead of the one that links it.
                Purpose::Lost(_) => first_at + COURTESY,
                _ => now,
            };
            due.extend((at <= now).then_some((target, tries)));
        }
        // Hundreds of routers with the same seeds all begin with the same few.
        due.sort_by_key(|(target, tries)| (*tries, *target));
        due.truncate(HUBS);
        for (target, _) in &due {
            self.attempts.entry(*target).and_modify(|one| {
                (one.tries, one.last_at) = (one.tries.saturating_add(1), now);
                // What the network said long ago may hold no more.
                one.trouble = one.trouble.filter(|_| one.tries % 16 != 0);
            });
        }
        due
    }
}

fn is_open(directory: &Directory, id: PeerId) -> bool {
    directory.get(id).is_some_and(|entry| entry.record.is_open)
}
