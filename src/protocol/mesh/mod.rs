//! The mesh: routers that find each other over any unicast network, and tell each other where
//! cores and sources lie. `docs/mesh-protocol.md` describes it.
//!
//! A [`Mesh`] runs beside the routers of both families, and like them has no I/O or clock. Each of
//! its links becomes an interface of theirs, and its [`Map`] gives their cores and routes.

mod database;
mod dialer;
mod handshakes;
mod inbound;
mod path_mtu;
mod peer;
mod receive;
mod rejected;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use database::{HUBS, Map};
pub use view::{MeshView, PeerView, Reach, SeedView};

use self::database::MeshDatabase;
use self::dialer::{Dialer, Purpose};
use self::handshakes::{Handshakes, Initiated};
use self::inbound::InboundReachability;
use self::peer::{Outbox, Peer, PeerSession};
use self::rejected::RejectedSenders;
use crate::types::{Net, Time, is_routable};
use crate::wire::mesh::{
    Initiation, Keys, MeshMessage, MeshRecord, Name, Path, PeerId, Rejection, SendError,
    SessionTable,
};

/// All periodic work shares one tick, so that an idle router seldom wakes.
const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_KEEPALIVE: u32 = 4;
/// How long an unreachable router stays in the database, and is dialled.
const FORGET_AFTER: Duration = Duration::from_secs(3600);
/// How many peers are asked for a dial-back at once.
const DIAL_BACK_PEERS: usize = 2;

/// A router's mesh configuration.
#[derive(Clone, Debug)]
pub struct Settings {
    pub name: Name,
    /// The UDP port that the router listens on.
    pub port: u16,
    pub keys: Keys,
    /// The most routers that the mesh may have.
    pub limit: usize,
}

/// What has happened in the mesh.
#[derive(Debug, PartialEq, Eq)]
pub enum MeshEvent {
    /// A link with this router has come up.
    Up(PeerId, Name),
    /// The link with this router has gone down, for this reason.
    Down(PeerId, &'static str),
    /// An IP packet that holds a CBT message has come over a link.
    Packet(PeerId, Vec<u8>),
    /// The cores or routes have changed.
    Map(Map),
    /// Another router had our id, so we have drawn this new one. Our links went down first.
    Renumbered(PeerId),
}

/// One router's part in the mesh.
pub struct Mesh {
    id: PeerId,
    /// A random number that distinguishes this router from another that has drawn the same id.
    instance: u32,
    settings: Settings,
    rng: fastrand::Rng,
    handshakes: Handshakes,
    dialer: Dialer,
    database: MeshDatabase,
    peers: BTreeMap<PeerId, Peer>,
    /// The peer that each session's index belongs to.
    owners: BTreeMap<u32, PeerId>,
    addresses: Vec<IpAddr>,
    prefixes: Vec<Net<IpAddr>>,
    inbound: InboundReachability,
    map: Map,
    ticks: u32,
    tick_at: Time,
    /// When the next path validation probe is due.
    validation_at: Time,
    /// Whether the data plane needs a new session table.
    is_table_stale: bool,
    rejected_senders: RejectedSenders,
    /// When the limit on routers last refused one.
    full_at: Option<Time>,
    outbox: Outbox,
    dial_backs: Outbox,
    events: VecDeque<MeshEvent>,
}

impl Mesh {
    /// A router without peers. `seed` decides its id and session indexes, but no secret.
    pub fn new(now: Time, settings: Settings, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let id = PeerId::new(rng.u32(..));
        let (instance, serial) = (rng.u32(..), rng.u32(..1 << 31));
        let record = MeshRecord {
            id,
            serial,
            accepts_inbound: false,
            name: settings.name.clone(),
            port: settings.port,
            public: Vec::new(),
            addresses: Vec::new(),
            prefixes: Vec::new(),
            links: Vec::new(),
        };
        Self {
            id,
            instance,
            settings,
            rng,
            handshakes: Handshakes::default(),
            dialer: Dialer::default(),
            database: MeshDatabase::new(now, record),
            peers: BTreeMap::new(),
            owners: BTreeMap::new(),
            addresses: Vec::new(),
            prefixes: Vec::new(),
            inbound: InboundReachability::default(),
            map: Map::default(),
            ticks: 0,
            tick_at: now,
            validation_at: Time::NEVER,
            is_table_stale: true,
            rejected_senders: RejectedSenders::default(),
            full_at: None,
            outbox: Outbox::new(),
            dial_backs: Outbox::new(),
            events: VecDeque::new(),
        }
    }

    pub fn id(&self) -> PeerId {
        self.id
    }

    /// Applies new keys or a new limit. Sessions whose key was removed are rekeyed.
    pub fn set_settings(&mut self, now: Time, settings: Settings) {
        self.peers.values_mut().for_each(|peer| peer.retire_old_keys(now, &settings.keys));
        (self.settings, self.is_table_stale) = (settings, true);
        self.database.touch();
    }

    /// Sets the seeds: the addresses that the configured peers resolve to.
    pub fn set_seeds(&mut self, seeds: impl IntoIterator<Item = SocketAddr>) {
        self.dialer.set_seeds(seeds);
        self.database.touch();
    }

    /// Sets this machine's addresses, the important ones first, and its senders' prefixes.
    pub fn set_addresses(&mut self, addresses: Vec<IpAddr>, prefixes: Vec<Net<IpAddr>>) {
        if addresses != self.addresses {
            self.dialer.reset_backoff();
            for peer in self.peers.values_mut() {
                peer.check_source(|source| addresses.contains(source));
                peer.send_keepalive(&mut self.outbox, true, self.database.digest());
            }
            self.is_table_stale = true;
        }
        if (&addresses, &prefixes) != (&self.addresses, &self.prefixes) {
            self.database.touch();
        }
        (self.addresses, self.prefixes) = (addresses, prefixes);
    }

    /// Records the network's report that a datagram for `to` did not arrive. Such a report is not
    /// authenticated, so only diagnostics use it.
    pub fn handle_send_error(&mut self, to: SocketAddr, error: SendError) {
        self.dialer.note_error(to, error);
    }

    /// Records a rejected handshake initiation, so that diagnostics can report its sender.
    pub fn note_rejected_sender(&mut self, now: Time, from: SocketAddr, reason: Rejection) {
        self.rejected_senders.note(now, from, reason);
    }

    /// The senders whose handshake initiations were rejected lately, each with the reason.
    pub fn rejected_senders(&self, now: Time) -> impl Iterator<Item = (SocketAddr, Rejection)> {
        self.rejected_senders.current(now)
    }

    /// Whether this router has found others, and none of them has this address.
    pub fn is_outside(&self, address: IpAddr) -> bool {
        self.database.size() > 1 && self.map.machines.binary_search(&address).is_err()
    }

    /// Whether a seed does not respond, so that the configured names should be resolved often.
    pub fn misses_a_seed(&self) -> bool {
        self.dialer.misses_a_seed()
    }

    /// Whether a router of the mesh has this address, and serves the other hosts of its link too.
    pub fn routes_link_of(&self, address: IpAddr) -> bool {
        let is_link = |net: &Net<IpAddr>| net.contains(&address) && *net != Net::from(address);
        let mut owners =
            self.database.others().filter(|record| record.addresses.contains(&address));
        owners.any(|record| record.prefixes.iter().any(is_link))
    }

    /// When to call [`handle_timeout`](Self::handle_timeout) next.
    pub fn poll_timeout(&self) -> Time {
        self.tick_at.min(self.validation_at).min(self.database.deadline())
    }

    /// The session table, if it has changed. The data plane needs it before any datagram is sent.
    pub fn poll_session_table(&mut self) -> Option<SessionTable> {
        std::mem::take(&mut self.is_table_stale).then(|| {
            let keys = self.settings.keys.clone();
            let indexes = self.handshakes.indexes().collect();
            let mut table = SessionTable { keys, indexes, routes: BTreeMap::new() };
            for (id, peer) in &self.peers {
                for PeerSession { index, session, .. } in peer.sessions() {
                    table.indexes.insert(*index, Some((*id, session.clone())));
                }
                table.routes.extend(peer.route().map(|route| (*id, route)));
            }
            table
        })
    }

    pub fn poll_datagrams(&mut self) -> Vec<(Path, Vec<u8>)> {
        std::mem::take(&mut self.outbox)
    }

    /// The dial-backs to send, each from a new source port.
    pub fn poll_dial_backs(&mut self) -> Vec<(Path, Vec<u8>)> {
        std::mem::take(&mut self.dial_backs)
    }

    pub fn poll_event(&mut self) -> Option<MeshEvent> {
        self.events.pop_front()
    }

    /// Tells the peers that this router stops, so that they need not wait for a timeout.
    pub fn shut_down(&mut self) {
        for peer in self.peers.values() {
            peer.send(&mut self.outbox, [MeshMessage::Bye.encode()]);
        }
    }

    /// Acts on timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        let is_tick = self.tick_at <= now;
        if is_tick {
            self.tick(now);
        }
        if self.validation_at <= now {
            self.peers.values_mut().for_each(|peer| peer.validate_path(now, &mut self.outbox));
            self.validation_at =
                self.peers.values().map(Peer::validation_deadline).min().unwrap_or(Time::NEVER);
        }
        let is_refresh_due = self.database.deadline() <= now;
        if is_refresh_due {
            self.refresh_database(now);
        }
        if is_tick || is_refresh_due {
            let is_peer = |id| self.peers.contains_key(&id);
            for ((purpose, remote), attempt) in self.dialer.due(now, &self.database, is_peer) {
                let responder = if let Purpose::Link(id) = purpose { Some(id) } else { None };
                self.send_initiation(now, Path { remote, local: None }, responder, attempt);
            }
        }
    }

    fn tick(&mut self, now: Time) {
        (self.tick_at, self.ticks) = (now + TICK, self.ticks.wrapping_add(1));
        let keepalive_due = self.ticks.is_multiple_of(TICKS_PER_KEEPALIVE);
        let digest = self.database.digest();
        let (mut dead, mut rekeys) = (Vec::new(), Vec::new());
        for (id, peer) in &mut self.peers {
            let before = (peer.route(), peer.sessions().len());
            if !peer.tick(now, &mut self.outbox, keepalive_due, digest) {
                dead.push(*id);
            } else if let Some(attempt) = peer.rekey_attempt(now, self.id < *id) {
                rekeys.push((peer.path(), *id, attempt));
            }
            self.is_table_stale |= before != (peer.route(), peer.sessions().len());
        }
        self.drop_peers(now, &dead, "it has fallen silent");
        for (path, id, attempt) in rekeys {
            self.send_initiation(now, path, Some(id), attempt);
        }
        self.check_inbound();
        self.is_table_stale |= self.handshakes.expire(now);
        if keepalive_due {
            self.owners.retain(|index, id| {
                self.peers.get(id).is_some_and(|peer| peer.session(*index).is_some())
            });
            self.database.forget(now, FORGET_AFTER);
        }
    }

    /// Whether a peer sees this router at an address that is not its own.
    fn is_across_nat(&self, peer: &Peer) -> bool {
        peer.sees_us_at.is_some_and(|at| is_routable(at.ip()) && !self.addresses.contains(&at.ip()))
    }

    fn is_behind_nat(&self) -> bool {
        self.peers.values().any(|peer| self.is_across_nat(peer))
    }

    fn check_inbound(&mut self) {
        let has_peers = !self.database.own().links.is_empty();
        if let Some(port) = self.inbound.tick(has_peers, self.settings.port) {
            // Behind NAT, a dial-back from the same LAN would not show that outsiders can reach us.
            let is_behind_nat = self.is_behind_nat();
            let can_test = |peer: &&Peer| peer.is_up && self.is_across_nat(peer) == is_behind_nat;
            let peers: Vec<_> = self.peers.values().filter(can_test).collect();
            for peer in self.rng.choose_multiple(peers, DIAL_BACK_PEERS) {
                peer.send(&mut self.outbox, [MeshMessage::DialBackRequest(port).encode()]);
            }
        }
        if self.inbound.accepts_inbound() != self.database.own().accepts_inbound {
            self.database.touch();
        }
    }

    /// Leaves the mesh, and joins it again under a new id.
    fn renumber(&mut self, now: Time) {
        self.shut_down();
        let ids = Vec::from_iter(self.peers.keys().copied());
        self.drop_peers(now, &ids, "this router takes another id");
        self.handshakes.abandon();
        self.dialer.reset_backoff();
        self.id = PeerId::new(self.rng.u32(..));
        self.events.push_back(MeshEvent::Renumbered(self.id));
        self.is_table_stale = true;
        self.refresh_database(now);
    }

    fn free_index(&mut self) -> u32 {
        loop {
            let index = self.rng.u32(1..);
            if !self.handshakes.has_index(index) && !self.owners.contains_key(&index) {
                return index;
            }
        }
    }

    fn send_initiation(&mut self, now: Time, path: Path, responder: Option<PeerId>, attempt: u32) {
        let (index, timestamp) = (self.free_index(), self.handshakes.next_timestamp(self.instance));
        let (initiator, to, name) = (self.id, path.remote, self.settings.name.clone());
        let initiation = Initiation { index, initiator, responder, timestamp, to, name };
        let key = self.settings.keys.for_attempt(attempt);
        if let Some((state, datagram)) = initiation.initiate(key) {
            self.handshakes.add_initiated(now, Initiated { state, initiation });
            self.outbox.push((path, datagram));
            self.is_table_stale = true;
        }
    }

    fn drop_peers(&mut self, now: Time, ids: &[PeerId], cause: &'static str) {
        for id in ids {
            let was_up = self.peers.remove(id).is_some_and(|peer| peer.is_up);
            self.events.extend(was_up.then_some(MeshEvent::Down(*id, cause)));
        }
        if !ids.is_empty() {
            self.is_table_stale = true;
            self.refresh_database(now);
        }
    }

    /// The endpoints at which others can dial this router: those that most peers report for it.
    fn public_addresses(&self) -> Vec<SocketAddr> {
        let mut votes = BTreeMap::<_, usize>::new();
        for peer in self.peers.values() {
            // NAT may have rewritten our port, unless the peer initiated the handshake.
            if let Some(seen) = peer.sees_us_at.filter(|seen| is_routable(seen.ip())) {
                let port = if peer.is_inbound { seen.port() } else { self.settings.port };
                *votes.entry(SocketAddr::new(seen.ip(), port)).or_default() += 1;
            }
        }
        let mut endpoints: Vec<_> = votes.keys().copied().collect();
        endpoints.sort_by_key(|endpoint| std::cmp::Reverse(votes[endpoint]));
        endpoints.truncate(MeshRecord::PUBLIC);
        endpoints.sort_unstable();
        if endpoints.is_empty() { self.database.own().public.clone() } else { endpoints }
    }

    /// Updates our link-state record and the map, and floods the records that are new.
    fn refresh_database(&mut self, now: Time) {
        let record = MeshRecord {
            id: self.id,
            serial: 0,
            accepts_inbound: self.inbound.accepts_inbound(),
            name: self.settings.name.clone(),
            port: self.settings.port,
            public: self.public_addresses(),
            addresses: self.addresses.iter().copied().take(MeshRecord::ADDRESSES).collect(),
            prefixes: self.prefixes.iter().copied().take(MeshRecord::PREFIXES).collect(),
            links: self.peers.iter().filter(|(_, peer)| peer.is_up).map(|(id, _)| *id).collect(),
        };
        let fresh = self.database.refresh(now, record, FORGET_AFTER);
        let mut encoded = BTreeMap::new();
        for (id, peer) in self.peers.iter().filter(|(_, peer)| peer.is_up) {
            let to_flood = |update: &_| self.database.record_to_flood(*id, *update);
            let new = Vec::from_iter(fresh.iter().filter_map(to_flood));
            for record in &new {
                let encode = || MeshMessage::Record((*record).clone().into()).encode();
                encoded.entry(record.id).or_insert_with(encode);
            }
            peer.send(&mut self.outbox, new.iter().map(|record| &encoded[&record.id]));
        }
        let map = self.database.map();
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
