//! The mesh: routers that find each other over any unicast network, and tell each other where
//! cores and sources lie. `docs/mesh-protocol.md` describes it.
//!
//! A [`Mesh`] runs beside the routers of both families, and like them has no I/O or clock. Each of
//! its links becomes an interface of theirs, and its [`Map`] gives their cores and routes.

mod database;
mod delays;
mod dialer;
mod handshakes;
mod inbound;
mod links;
mod liveness;
mod path_mtu;
mod peer;
mod receive;
mod record;
mod rejected;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use database::Map;
pub use delays::Delay;
pub use links::{Needs, is_much_shorter};
pub use view::{MeshView, PeerView, Reach, SeedView};

use self::database::MeshDatabase;
use self::delays::Measurements;
use self::dialer::{Dial, Dialer, Purpose};
use self::handshakes::{Handshakes, Initiated};
use self::inbound::InboundReachability;
use self::links::Links;
use self::peer::{Outbox, Peer, PeerSession};
use self::rejected::RejectedSenders;
use crate::types::{Net, Time, is_routable};
use crate::wire::mesh::{
    FlowMessage, Initiation, Keys, MeshMessage, MeshRecord, Name, Path, PeerId, Rejection,
    SendError, SessionTable,
};

/// All periodic work shares one tick, so that an idle router seldom wakes.
const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_SECOND: u32 = 4;
/// The most links that a message between two routers without a link may cross.
const MAX_HOPS: u8 = 16;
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
    /// Whether the router passes data between other routers.
    pub is_transit: bool,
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
    /// Another router has said something about a tree.
    Flow(PeerId, FlowMessage),
    /// The cores, routes or senders have changed.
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
    /// The groups that this router's senders send to, in IPv4 and in IPv6.
    groups: [Vec<Net<IpAddr>>; 2],
    inbound: InboundReachability,
    links: Links,
    measurements: Measurements,
    map: Map,
    /// Whether the map may have changed although no record has.
    is_map_stale: bool,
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
    openers: Outbox,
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
            is_transit: settings.is_transit,
            name: settings.name.clone(),
            port: settings.port,
            public: Vec::new(),
            addresses: Vec::new(),
            prefixes: Vec::new(),
            groups: Vec::new(),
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
            groups: Default::default(),
            inbound: InboundReachability::default(),
            links: Links::default(),
            measurements: Measurements::default(),
            map: Map::default(),
            is_map_stale: true,
            ticks: 0,
            tick_at: now,
            validation_at: Time::NEVER,
            is_table_stale: true,
            rejected_senders: RejectedSenders::default(),
            full_at: None,
            outbox: Outbox::new(),
            dial_backs: Outbox::new(),
            openers: Outbox::new(),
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

    /// Sets the groups that this router's senders send to in one family.
    pub fn set_groups(&mut self, is_v6: bool, groups: Vec<Net<IpAddr>>) {
        self.groups[usize::from(is_v6)] = groups;
        self.database.touch();
    }

    /// Whether this router has a link with that one.
    pub fn is_linked(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.is_up)
    }

    /// Whether a router is in this mesh, or has been lately.
    pub fn knows(&self, id: PeerId) -> bool {
        self.database.get(id).is_some()
    }

    /// Whether a router passes data between others.
    pub fn is_transit(&self, id: PeerId) -> bool {
        self.database.get(id).is_some_and(|entry| entry.record.is_transit)
    }

    /// Whether any router can start a handshake with that one.
    pub fn accepts_inbound(&self, id: PeerId) -> bool {
        self.database.get(id).is_some_and(|entry| entry.record.accepts_inbound)
    }

    /// Tells another router something about a tree. The message may be lost.
    pub fn send_flow(&mut self, to: PeerId, message: FlowMessage) {
        self.send(to, MeshMessage::Flow(message));
    }

    /// Sends a message over the link with a router, or else through the backbone.
    fn send(&mut self, to: PeerId, message: MeshMessage) {
        match self.peers.get(&to).filter(|peer| peer.is_up) {
            Some(peer) => peer.send(&mut self.outbox, [message.encode()]),
            None if matches!(message, MeshMessage::Measure(_)) => {}
            None => self.route((self.id, to), MAX_HOPS, message.into()),
        }
    }

    fn route(&mut self, (from, to): (PeerId, PeerId), hops_left: u8, message: Box<MeshMessage>) {
        // A link on standby may have died unnoticed, so only the backbone is used.
        let next = self.database.get(to).and_then(|entry| self.peers.get(&entry.via?));
        if let Some((peer, hops_left)) = next.zip(hops_left.checked_sub(1)) {
            peer.send(
                &mut self.outbox,
                [MeshMessage::Routed { from, to, hops_left, message }.encode()],
            );
        }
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

    /// The datagrams that open this machine's NAT. Each must die just beyond it.
    pub fn poll_openers(&mut self) -> Vec<(Path, Vec<u8>)> {
        std::mem::take(&mut self.openers)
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
        let is_second = is_tick && self.ticks.is_multiple_of(TICKS_PER_SECOND);
        if is_second || is_refresh_due && self.dialer.is_stale(self.database.digest()) {
            let is_core = self.map.cores.contains(&self.id);
            self.dialer.review(now, &self.database, is_core, |id| self.peers.contains_key(&id));
        }
        if is_refresh_due || is_second || is_tick && self.dialer.is_busy() {
            self.dial(now);
        }
    }

    fn dial(&mut self, now: Time) {
        let (links, mut punched) = (self.wanted_links(), Vec::new());
        for dial in self.dialer.due(now, &self.database, &links, |id| self.peers.contains_key(&id))
        {
            let Dial { target: (purpose, remote), tries, is_opener, punches } = dial;
            let responder = if let Purpose::Link(id) = purpose { Some(id) } else { None };
            let initiation = self.initiate(now, Path { remote, local: None }, responder, tries);
            if is_opener { &mut self.openers } else { &mut self.outbox }.extend(initiation);
            punched.extend(responder.filter(|_| punches));
        }
        punched.dedup();
        punched.into_iter().for_each(|id| self.send(id, MeshMessage::Punch));
    }

    fn tick(&mut self, now: Time) {
        (self.tick_at, self.ticks) = (now + TICK, self.ticks.wrapping_add(1));
        let digest = self.database.digest();
        let (mut ended, mut rekeys) = (Vec::new(), Vec::new());
        for (id, peer) in &mut self.peers {
            let before = (peer.route(), peer.sessions().len());
            if let Some(cause) = peer.tick(now, &mut self.outbox, digest) {
                ended.push((*id, cause));
            } else if let Some(attempt) = peer.rekey_attempt(now, self.id < *id) {
                rekeys.push((peer.path(), *id, attempt));
            }
            self.is_table_stale |= before != (peer.route(), peer.sessions().len());
        }
        self.drop_peers(now, ended);
        for (path, id, attempt) in rekeys {
            let initiation = self.initiate(now, path, Some(id), attempt);
            self.outbox.extend(initiation);
        }
        if !self.silent_peers().eq(self.map.silent.iter().copied()) {
            self.is_map_stale = true;
            self.database.touch();
        }
        self.check_inbound();
        self.check_line(now);
        self.review_links(now);
        self.choose_relays(now);
        self.answer_questions(now);
        self.is_table_stale |= self.handshakes.expire(now);
        if self.ticks.is_multiple_of(TICKS_PER_SECOND * 10) {
            self.owners.retain(|index, id| {
                self.peers.get(id).is_some_and(|peer| peer.session(*index).is_some())
            });
            self.database.forget(now, FORGET_AFTER);
            self.measurements.expire(now);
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
            let testers = self.peers.iter().filter(|(_, peer)| can_test(peer));
            let (mut peers, closed): (Vec<_>, Vec<_>) =
                testers.partition(|(id, _)| self.accepts_inbound(**id));
            // Peers behind NAT are spared where enough others can answer.
            if peers.len() <= DIAL_BACK_PEERS {
                peers.extend(closed);
            }
            for (_, peer) in self.rng.choose_multiple(peers, DIAL_BACK_PEERS) {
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
        let ended =
            Vec::from_iter(self.peers.keys().map(|id| (*id, "this router takes another id")));
        self.drop_peers(now, ended);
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

    fn initiate(
        &mut self,
        now: Time,
        path: Path,
        responder: Option<PeerId>,
        attempt: u32,
    ) -> Option<(Path, Vec<u8>)> {
        let (index, timestamp) = (self.free_index(), self.handshakes.next_timestamp(self.instance));
        let (initiator, to, name) = (self.id, path.remote, self.settings.name.clone());
        let initiation = Initiation { index, initiator, responder, timestamp, to, name };
        let (state, datagram) = initiation.initiate(self.settings.keys.for_attempt(attempt))?;
        self.handshakes.add_initiated(now, Initiated { state, initiation });
        self.is_table_stale = true;
        Some((path, datagram))
    }

    /// A link has come or gone. The map depends only on those with cores, and with routers that are
    /// unreachable or silent.
    fn note_link_change(&mut self, id: PeerId) {
        self.is_map_stale |= self.map.cores.contains(&id)
            || !self.database.reaches(id)
            || self.map.silent.contains(&id);
        self.database.touch();
    }

    /// Ends links, each for its reason.
    fn drop_peers(&mut self, now: Time, ended: Vec<(PeerId, &'static str)>) {
        for &(id, cause) in &ended {
            let was_up = self.peers.remove(&id).is_some_and(|peer| peer.is_up);
            self.note_link_change(id);
            self.events.extend(was_up.then_some(MeshEvent::Down(id, cause)));
        }
        if !ended.is_empty() {
            self.is_table_stale = true;
            self.refresh_database(now);
        }
    }

    fn refuse_for_limit(&mut self, now: Time) -> Rejection {
        self.full_at = Some(now);
        Rejection::Full
    }
}
