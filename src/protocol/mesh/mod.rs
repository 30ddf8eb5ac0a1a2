//! The mesh: routers that find each other over any unicast network, and tell each other where
//! cores and sources lie. `docs/mesh-protocol.md` describes it.
//!
//! A [`Mesh`] stands beside the routers of both families, and is driven as they are. Each link that
//! it reports becomes an interface of theirs, and its [`Map`] becomes their cores and routes.

mod calls;
mod dialer;
mod directory;
mod gauge;
mod openness;
mod peer;
mod receive;
mod strangers;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use directory::{HUBS, Map};
pub use view::{MeshView, PeerView, Reach, SeedView};

use self::calls::{Calls, Placed};
use self::dialer::{Dialer, Purpose};
use self::directory::Directory;
use self::openness::Openness;
use self::peer::{Outbox, Peer};
use self::strangers::Strangers;
use crate::types::{Net, Time, is_routable};
use crate::wire::mesh::{
    Initiation, Keys, MeshMessage, MeshRecord, Name, Path, PeerId, Rejection, SendError,
    SessionTable,
};

/// Everything periodic happens on one clock, so that an idle router seldom wakes.
const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_BEAT: u32 = 4;
/// How long a router that is out of reach is remembered, and called.
const MEMORY: Duration = Duration::from_secs(3600);
/// How many peers are asked for a dial-back at once.
const WITNESSES: usize = 2;

/// What a router brings to the mesh.
#[derive(Clone, Debug)]
pub struct Settings {
    /// What it calls itself.
    pub name: Name,
    /// The UDP port that it listens on.
    pub port: u16,
    /// The valid keys.
    pub keys: Keys,
    /// The most routers that the mesh may have.
    pub limit: usize,
}

/// What has happened in the mesh.
#[derive(Debug, PartialEq, Eq)]
pub enum MeshEvent {
    /// There is a link with this router.
    Up(PeerId, Name),
    /// There is none any more, for this reason.
    Down(PeerId, &'static str),
    /// This IP packet with CBT has come over a link.
    Packet(PeerId, Vec<u8>),
    /// Cores or sources lie elsewhere.
    Map(Map),
    /// Another router had this one's id, so it has drawn this one. Its links have ended before.
    Renumbered(PeerId),
}

/// One router's part in the mesh.
pub struct Mesh {
    id: PeerId,
    /// Tells this router from another that has drawn the same id.
    instance: u32,
    settings: Settings,
    rng: fastrand::Rng,
    calls: Calls,
    dialer: Dialer,
    directory: Directory,
    peers: BTreeMap<PeerId, Peer>,
    /// The peer that each session's index belongs to.
    owners: BTreeMap<u32, PeerId>,
    addresses: Vec<IpAddr>,
    prefixes: Vec<Net<IpAddr>>,
    openness: Openness,
    map: Map,
    ticks: u32,
    tick_at: Time,
    /// When a peer's other path is next due to be probed.
    trial_at: Time,
    is_rewired: bool,
    strangers: Strangers,
    full_at: Option<Time>,
    outbox: Outbox,
    dial_backs: Outbox,
    events: VecDeque<MeshEvent>,
}

impl Mesh {
    /// A router that knows nobody yet. `seed` decides its id and its indexes, and no secret.
    pub fn new(now: Time, settings: Settings, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let id = PeerId::new(rng.u32(..));
        let (public, addresses, prefixes, links) = Default::default();
        let (name, port) = (settings.name.clone(), settings.port);
        let (instance, serial) = (rng.u32(..), rng.u32(..1 << 31));
        let card = MeshRecord {
            id,
            serial,
            is_open: false,
            name,
            port,
            public,
            addresses,
            prefixes,
            links,
        };
        Self {
            id,
            instance,
            settings,
            rng,
            calls: Calls::default(),
            dialer: Dialer::default(),
            directory: Directory::new(now, card),
            peers: BTreeMap::new(),
            owners: BTreeMap::new(),
            addresses: Vec::new(),
            prefixes: Vec::new(),
            openness: Openness::default(),
            map: Map::default(),
            ticks: 0,
            tick_at: now,
            trial_at: Time::NEVER,
            is_rewired: true,
            strangers: Strangers::default(),
            full_at: None,
            outbox: Outbox::new(),
            dial_backs: Outbox::new(),
            events: VecDeque::new(),
        }
    }

    /// This router.
    pub fn id(&self) -> PeerId {
        self.id
    }

    /// Takes new keys, or a new limit. Sessions under a key that has gone are made anew.
    pub fn set_settings(&mut self, now: Time, settings: Settings) {
        self.peers.values_mut().for_each(|peer| peer.follow_keys(now, &settings.keys));
        (self.settings, self.is_rewired) = (settings, true);
        self.directory.touch();
    }

    /// Sets the addresses that the configured peers stand for.
    pub fn set_seeds(&mut self, seeds: impl IntoIterator<Item = SocketAddr>) {
        self.dialer.set_seeds(seeds);
        self.directory.touch();
    }

    /// Sets this machine's addresses, the important ones first, and the senders that it serves.
    pub fn set_addresses(&mut self, addresses: Vec<IpAddr>, prefixes: Vec<Net<IpAddr>>) {
        if addresses != self.addresses {
            self.dialer.start_afresh();
            for peer in self.peers.values_mut() {
                peer.keep_source(|source| addresses.contains(source));
                peer.beat(&mut self.outbox, true, self.directory.digest());
            }
            self.is_rewired = true;
        }
        if (&addresses, &prefixes) != (&self.addresses, &self.prefixes) {
            self.directory.touch();
        }
        (self.addresses, self.prefixes) = (addresses, prefixes);
    }

    /// The network says that a datagram for `to` did not arrive. Anybody could say so, and so it
    /// only serves to explain.
    pub fn handle_send_error(&mut self, to: SocketAddr, trouble: SendError) {
        self.dialer.note_trouble(to, trouble);
    }

    /// Remembers a caller that is turned away, to explain its silence.
    pub fn note_stranger(&mut self, now: Time, from: SocketAddr, why: Rejection) {
        self.strangers.note(now, from, why);
    }

    /// Who has called lately in vain, and why.
    pub fn strangers(&self, now: Time) -> impl Iterator<Item = (SocketAddr, Rejection)> {
        self.strangers.current(now)
    }

    /// Whether this router has found others, and none of them has this address.
    pub fn is_outside(&self, address: IpAddr) -> bool {
        self.directory.size() > 1 && self.map.machines.binary_search(&address).is_err()
    }

    /// Whether the configured names should be looked up often, because one leads nowhere.
    pub fn misses_a_seed(&self) -> bool {
        self.dialer.misses_a_seed()
    }

    /// Whether a router of the mesh has this address, and serves the other hosts of its link too.
    pub fn routes_link_of(&self, address: IpAddr) -> bool {
        let is_link = |one: &Net<IpAddr>| one.contains(&address) && *one != Net::from(address);
        let mut others = self.directory.others();
        others.any(|card| card.addresses.contains(&address) && card.prefixes.iter().any(is_link))
    }

    /// When to call [`handle_timeout`](Self::handle_timeout) next.
    pub fn poll_timeout(&self) -> Time {
        self.tick_at.min(self.trial_at).min(self.directory.deadline())
    }

    /// The switchboard, if it has changed. The data plane needs it before any datagram is sent.
    pub fn poll_session_table(&mut self) -> Option<SessionTable> {
        std::mem::take(&mut self.is_rewired).then(|| {
            let pending = self.calls.indexes();
            let pending =
                pending.map(|(index, one)| (index, one.map(|(id, one)| (id, one.clone()))));
            let mut table = SessionTable { indexes: pending.collect(), ..SessionTable::default() };
            for (id, peer) in &self.peers {
                let sessions = peer.sessions().iter();
                table
                    .indexes
                    .extend(sessions.map(|one| (one.index, Some((*id, one.session.clone())))));
                table.routes.extend(peer.route().map(|route| (*id, route)));
            }
            SessionTable { keys: self.settings.keys.clone(), ..table }
        })
    }

    /// The datagrams to send.
    pub fn poll_datagrams(&mut self) -> Vec<(Path, Vec<u8>)> {
        std::mem::take(&mut self.outbox)
    }

    /// The datagrams to send from a new port each.
    pub fn poll_dial_backs(&mut self) -> Vec<(Path, Vec<u8>)> {
        std::mem::take(&mut self.dial_backs)
    }

    /// The next thing that has happened.
    pub fn poll_event(&mut self) -> Option<MeshEvent> {
        self.events.pop_front()
    }

    /// Tells the peers that this router stops, so that they need not wait for its silence.
    pub fn shut_down(&mut self) {
        self.peers
            .values()
            .for_each(|peer| peer.send(&mut self.outbox, [MeshMessage::Bye.encode()]));
    }

    /// Acts on timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        let is_tick = self.tick_at <= now;
        if is_tick {
            self.tick(now);
        }
        if self.trial_at <= now {
            self.peers.values_mut().for_each(|peer| peer.try_path(now, &mut self.outbox));
            self.trial_at =
                self.peers.values().map(Peer::trial_deadline).min().unwrap_or(Time::NEVER);
        }
        let is_renewed = self.directory.deadline() <= now;
        if is_renewed {
            self.renew(now);
        }
        if is_tick || is_renewed {
            let is_peer = |id| self.peers.contains_key(&id);
            for ((purpose, remote), attempt) in self.dialer.due(now, &self.directory, is_peer) {
                let callee = if let Purpose::Link(id) = purpose { Some(id) } else { None };
                self.call(now, Path { remote, local: None }, callee, attempt);
            }
        }
    }

    fn tick(&mut self, now: Time) {
        (self.tick_at, self.ticks) = (now + TICK, self.ticks.wrapping_add(1));
        let (beats, digest) = (self.ticks.is_multiple_of(TICKS_PER_BEAT), self.directory.digest());
        let (mut dead, mut renewals) = (Vec::new(), Vec::new());
        for (id, peer) in &mut self.peers {
            let before = (peer.route(), peer.sessions().len());
            if !peer.tick(now, &mut self.outbox, beats, digest) {
                dead.push(*id);
            } else if let Some(attempt) = peer.renewal(now, self.id < *id) {
                renewals.push((peer.path(), *id, attempt));
            }
            self.is_rewired |= before != (peer.route(), peer.sessions().len());
        }
        self.drop_peers(now, &dead, "it has fallen silent");
        for (path, id, attempt) in renewals {
            self.call(now, path, Some(id), attempt);
        }
        self.check_openness();
        self.is_rewired |= self.calls.expire(now);
        if beats {
            let is_kept =
                |index: &u32, peer: &Peer| peer.sessions().iter().any(|one| one.index == *index);
            self.owners
                .retain(|index, id| self.peers.get(id).is_some_and(|peer| is_kept(index, peer)));
            self.directory.forget(now, MEMORY);
        }
    }

    /// Whether a peer sees this router at an address that is not its own.
    fn is_across_nat(&self, peer: &Peer) -> bool {
        peer.sees_us_at.is_some_and(|at| is_routable(at.ip()) && !self.addresses.contains(&at.ip()))
    }

    fn is_behind_nat(&self) -> bool {
        self.peers.values().any(|peer| self.is_across_nat(peer))
    }

    fn check_openness(&mut self) {
        let has_peers = !self.directory.own().links.is_empty();
        if let Some(port) = self.openness.tick(has_peers, self.settings.port) {
            // Behind NAT, a dial-back from the same LAN would prove nothing.
            let is_behind_nat = self.is_behind_nat();
            let peers = self.peers.values();
            let peers =
                peers.filter(|peer| peer.is_up && self.is_across_nat(peer) == is_behind_nat);
            let peers: Vec<_> = peers.collect();
            for peer in self.rng.choose_multiple(peers, WITNESSES) {
                peer.send(&mut self.outbox, [MeshMessage::DialBackRequest(port).encode()]);
            }
        }
        if self.openness.is_open() != self.directory.own().is_open {
            self.directory.touch();
        }
    }

    /// Leaves the mesh, and joins it again under a new id.
    fn renumber(&mut self, now: Time) {
        self.shut_down();
        self.drop_peers(
            now,
            &Vec::from_iter(self.peers.keys().copied()),
            "this router takes another id",
        );
        self.calls.abandon();
        self.dialer.start_afresh();
        self.id = PeerId::new(self.rng.u32(..));
        self.events.push_back(MeshEvent::Renumbered(self.id));
        self.is_rewired = true;
        self.renew(now);
    }

    fn free_index(&mut self) -> u32 {
        loop {
            let index = self.rng.u32(1..);
            let is_pending =
                self.calls.granted(index).is_some() || self.calls.placed(index).is_some();
            if !is_pending && !self.owners.contains_key(&index) {
                return index;
            }
        }
    }

    fn call(&mut self, now: Time, path: Path, callee: Option<PeerId>, attempt: u32) {
        let (index, stamp, name) =
            (self.free_index(), self.calls.next_stamp(self.instance), self.settings.name.clone());
        let call = Initiation { index, caller: self.id, callee, stamp, to: path.remote, name };
        if let Some((calling, datagram)) = call.place(self.settings.keys.for_attempt(attempt)) {
            self.calls.place(now, Placed { calling, call });
            self.outbox.push((path, datagram));
            self.is_rewired = true;
        }
    }

    fn drop_peers(&mut self, now: Time, ids: &[PeerId], cause: &'static str) {
        for id in ids {
            let was_up = self.peers.remove(id).is_some_and(|peer| peer.is_up);
            self.events.extend(was_up.then_some(MeshEvent::Down(*id, cause)));
        }
        if !ids.is_empty() {
            self.is_rewired = true;
            self.renew(now);
        }
    }

    /// Where others can call this router: where most peers see it.
    fn public_addresses(&self) -> Vec<SocketAddr> {
        let mut votes = BTreeMap::<_, usize>::new();
        for peer in self.peers.values() {
            // A NAT may have changed the port of what we sent first, and never of what we were sent.
            let port =
                |seen: SocketAddr| if peer.has_called { seen.port() } else { self.settings.port };
            let seen = peer.sees_us_at.filter(|seen| is_routable(seen.ip()));
            if let Some(seen) = seen {
                *votes.entry(SocketAddr::new(seen.ip(), port(seen))).or_default() += 1;
            }
        }
        let mut all: Vec<_> = votes.keys().copied().collect();
        all.sort_by_key(|one| std::cmp::Reverse(votes[one]));
        all.truncate(MeshRecord::PUBLIC);
        all.sort_unstable();
        if all.is_empty() { self.directory.own().public.clone() } else { all }
    }

    /// Brings the own card and the map up to date, and passes on the cards that are new.
    fn renew(&mut self, now: Time) {
        let card = MeshRecord {
            id: self.id,
            serial: 0,
            is_open: self.openness.is_open(),
            name: self.settings.name.clone(),
            port: self.settings.port,
            public: self.public_addresses(),
            addresses: self.addresses.iter().copied().take(MeshRecord::ADDRESSES).collect(),
            prefixes: self.prefixes.iter().copied().take(MeshRecord::PREFIXES).collect(),
            links: self.peers.iter().filter(|(_, peer)| peer.is_up).map(|(id, _)| *id).collect(),
        };
        let fresh = self.directory.refresh(now, card, MEMORY);
        let mut encoded = BTreeMap::new();
        for (id, peer) in self.peers.iter().filter(|(_, peer)| peer.is_up) {
            let new = Vec::from_iter(
                fresh.iter().filter_map(|one| self.directory.record_to_flood(*id, *one)),
            );
            for card in &new {
                encoded
                    .entry(card.id)
                    .or_insert_with(|| MeshMessage::Record((*card).clone().into()).encode());
            }
            peer.send(&mut self.outbox, new.iter().map(|card| &encoded[&card.id]));
        }
        let map = self.directory.map();
        if map != self.map {
            self.map = map.clone();
            self.events.push_back(MeshEvent::Map(map));
        }
    }

    fn refuse_for_limit(&mut self, now: Time) -> Rejection {
        self.full_at = Some(now);
        Rejection::Full
    }
}
