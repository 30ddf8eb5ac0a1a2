//! The link with one other router: its sessions, its path, and whether it lives.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::calls::Handshake;
use super::gauge::{Gauge, MTUS};
use crate::protocol::database::Agreement;
use crate::types::Time;
use crate::wire::mesh::{
    Assembler, Content, Keys, Lane, MeshMessage, Name, Path, PeerRoute, Session,
};

/// After this many ticks of silence the peer is asked at every tick, and after this many it is gone.
const DOUBT: u8 = 6;
const DEATH: u8 = 12;
/// When the lower router makes a new session. The higher waits a little longer.
const RENEW: Duration = Duration::from_secs(120);
const LIFETIME: Duration = Duration::from_secs(180);
/// How long a session lasts once its key is no longer valid.
const NOTICE: Duration = Duration::from_secs(3);
const MAX_SESSIONS: usize = 4;
/// A datagram from another endpoint may be a copy, whose original is at most this much behind.
const REORDERING: Duration = Duration::from_millis(30);
/// The time between probes of another path, and how many are sent.
const TRIAL_INTERVAL: Duration = Duration::from_millis(250);
const TRIAL_PROBES: u8 = 5;
/// The token of a probe for the MTU has the size in these low bits, and then the time of sending.
const SIZE_BITS: u32 = 11;
const CLOCK_MASK: u32 = (1 << 20) - 1;
const CLOCK_STEP: Duration = Duration::from_micros(100);
/// Marks the token of a probe that tries a path.
const TRIAL_TOKEN: u32 = 1 << 31;

/// The datagrams that wait to be sent.
pub type Outbox = Vec<(Path, Vec<u8>)>;

pub struct Keyed {
    /// The number under which this router knows the session.
    pub index: u32,
    pub session: Arc<Session>,
    until: Time,
}

/// Another path that the peer has been heard on. Until it echoes there, that may be a recording.
struct Trial {
    path: Path,
    token: u32,
    /// The last datagram that came by it.
    datagram: Vec<u8>,
    probe_at: Time,
    probes: u8,
}

fn clock(now: Time) -> u32 {
    (now.as_micros() / CLOCK_STEP.as_micros() as u64) as u32 & CLOCK_MASK
}

/// Packs notes into datagrams that fit a path with this MTU.
pub fn seal(
    out: &mut Outbox,
    session: &Session,
    (path, mtu): (Path, u16),
    notes: &[impl AsRef<[u8]>],
) {
    // An empty note only shows that this router lives. On the data lane it wakes no control thread.
    let is_keepalive = notes.iter().all(|note| note.as_ref().is_empty());
    let lane = if is_keepalive { Lane::Data } else { Lane::Control };
    let records = notes.iter().map(|note| (Content::Control, note.as_ref()));
    session.pack((lane, path.payload(mtu)), records, &mut Vec::new(), |datagram| {
        out.push((path, std::mem::take(datagram)));
    });
}

pub struct Peer {
    pub name: Name,
    /// Tells it from another router with its id.
    pub instance: u32,
    /// The last is the one to send with.
    sessions: Vec<Keyed>,
    path: Path,
    trial: Option<Trial>,
    gauge: Gauge,
    silence: u8,
    /// How many calls have tried to renew the session.
    renewals: u32,
    pub assembler: Assembler,
    /// Whether it has spoken in a session. Until then there is no link.
    pub is_up: bool,
    /// Whether it was the one that called.
    pub has_called: bool,
    /// Where it sees this router.
    pub sees_us_at: Option<SocketAddr>,
    pub database: Agreement,
    pub round_trip: Option<Duration>,
    /// Whether it has had a dial-back since the last tick.
    was_dialed_back: bool,
}

impl Peer {
    pub fn new(handshake: &Handshake, has_called: bool) -> Self {
        Self {
            name: handshake.name.clone(),
            instance: handshake.instance,
            sessions: Vec::new(),
            path: handshake.path,
            trial: None,
            gauge: Gauge::default(),
            silence: 0,
            renewals: 0,
            assembler: Assembler::default(),
            is_up: false,
            has_called,
            sees_us_at: None,
            database: Agreement::default(),
            round_trip: None,
            was_dialed_back: false,
        }
    }

    pub fn sessions(&self) -> &[Keyed] {
        &self.sessions
    }

    pub fn path(&self) -> Path {
        self.path
    }

    pub fn mtu(&self) -> Option<u16> {
        self.gauge.measured()
    }

    /// How to send to it.
    pub fn route(&self) -> Option<PeerRoute> {
        let session = Arc::clone(&self.sessions.last()?.session);
        Some(PeerRoute { session, path: self.path, mtu: self.gauge.mtu() })
    }

    /// Takes a session whose handshake has crossed `path` both ways.
    pub fn adopt(&mut self, now: Time, index: u32, session: Arc<Session>, path: Path) {
        self.sessions.drain(..self.sessions.len().saturating_sub(MAX_SESSIONS - 1));
        self.sessions.push(Keyed { index, session, until: now + LIFETIME });
        if self.silence >= DOUBT && path.remote != self.path.remote {
            self.move_to(path);
        }
        (self.silence, self.renewals) = (0, 0);
    }

    fn move_to(&mut self, path: Path) {
        (self.path, self.trial, self.gauge) = (path, None, Gauge::default());
    }

    /// Sends from whatever address the kernel picks, if ours is not among these.
    pub fn keep_source(&mut self, is_ours: impl Fn(&std::net::IpAddr) -> bool) {
        self.path.local = self.path.local.filter(is_ours);
    }

    pub fn send(&self, out: &mut Outbox, notes: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        self.send_by(out, (self.path, self.gauge.mtu()), &Vec::from_iter(notes));
    }

    fn send_by(&self, out: &mut Outbox, route: (Path, u16), notes: &[impl AsRef<[u8]>]) {
        self.sessions.last().inspect(|keyed| seal(out, &keyed.session, route, notes));
    }

    /// Answers a request for a dial-back, once a tick at most.
    pub fn dial_back(&mut self, out: &mut Outbox, port: u16) {
        if !std::mem::replace(&mut self.was_dialed_back, true) {
            let path = Path { remote: SocketAddr::new(self.path.remote.ip(), port), ..self.path };
            self.send_by(out, (path, self.gauge.mtu()), &[MeshMessage::DialBack.encode()]);
        }
    }

    pub fn beat(&self, out: &mut Outbox, asks: bool, digest: u32) {
        self.send(out, [MeshMessage::Beat { asks, digest, to: self.path.remote }.encode()]);
    }

    /// A datagram of one of its sessions has come by `path`. Of two routers that each use another
    /// path, the one that `yields` moves first, so that they do not change places for ever.
    pub fn hear(&mut self, now: Time, (path, datagram): (Path, &[u8]), yields: bool, token: u32) {
        if path.remote == self.path.remote {
            (self.trial, self.path.local) = (None, self.path.local.and(path.local));
        } else if let Some(trial) = self.trial.as_mut().filter(|trial| trial.path == path) {
            datagram.clone_into(&mut trial.datagram);
        } else {
            let probe_at = now + REORDERING + TRIAL_INTERVAL * u32::from(!yields);
            let (token, datagram) = (token | TRIAL_TOKEN, datagram.to_vec());
            self.trial = Some(Trial { path, token, datagram, probe_at, probes: 0 });
        }
    }

    /// A datagram has come again. If it has by the usual path, then what came first was the copy.
    pub fn hear_again(&mut self, path: Path, datagram: &[u8]) {
        self.trial.take_if(|trial| path.remote == self.path.remote && trial.datagram == datagram);
    }

    /// When [`try_path`](Self::try_path) has something to do.
    pub fn trial_deadline(&self) -> Time {
        self.trial.as_ref().map_or(Time::NEVER, |trial| trial.probe_at)
    }

    /// Probes the other path that the peer was heard on. Nothing else goes there until it echoes.
    pub fn try_path(&mut self, now: Time, out: &mut Outbox) {
        let due = self.trial.take_if(|trial| trial.probe_at <= now);
        if let Some(trial) = due.filter(|trial| trial.probes < TRIAL_PROBES) {
            self.send_by(
                out,
                (trial.path, self.gauge.mtu()),
                &[MeshMessage::Probe(trial.token).encode()],
            );
            let (probe_at, probes) = (now + TRIAL_INTERVAL, trial.probes + 1);
            self.trial = Some(Trial { probe_at, probes, ..trial });
        }
    }

    pub fn take_echo(&mut self, now: Time, token: u32) {
        let size = token & (TRIAL_TOKEN | ((1 << SIZE_BITS) - 1));
        if let Some(trial) = self.trial.take_if(|trial| trial.token == token) {
            self.move_to(trial.path);
        } else if let Some(mtu) = MTUS.into_iter().find(|mtu| u32::from(*mtu) == size) {
            self.gauge.take_echo(mtu);
            let steps = clock(now).wrapping_sub(token >> SIZE_BITS) & CLOCK_MASK;
            self.round_trip = Some(CLOCK_STEP * steps);
        }
    }

    pub fn probe(&mut self, now: Time, out: &mut Outbox) {
        let Some(Keyed { session, .. }) = self.sessions.last() else { return };
        for mtu in self.gauge.tick(session.take_sent_large()) {
            let probe = MeshMessage::Probe(clock(now) << SIZE_BITS | u32::from(mtu));
            let note = probe.encode_to_fill(session.room(self.path.payload(mtu)));
            seal(out, session, (self.path, mtu), &[note]);
        }
    }

    /// Returns whether it still lives. Counting ticks makes a stall of our own harmless.
    pub fn tick(&mut self, now: Time, out: &mut Outbox, beats: bool, digest: u32) -> bool {
        self.sessions.retain(|one| one.until > now);
        let heard = self.sessions.iter().filter(|one| one.session.take_heard()).count();
        self.silence = if heard > 0 { 0 } else { self.silence + 1 };
        let asks = self.silence >= DOUBT || !self.is_up || !self.database.holds(digest);
        if asks || self.gauge.is_starting() {
            self.beat(out, asks, digest);
        } else if beats {
            self.send(out, [b""]);
        }
        if self.is_up {
            self.probe(now, out);
        }
        self.was_dialed_back = false;
        self.silence < DEATH && !self.sessions.is_empty()
    }

    /// Gives notice to the sessions whose key is no longer valid.
    pub fn follow_keys(&mut self, now: Time, keys: &Keys) {
        let invalid = self.sessions.iter_mut().filter(|one| !keys.allows(one.session.key()));
        invalid.for_each(|one| one.until = one.until.min(now + NOTICE));
    }

    /// If it is time to call for a new session, the number of calls before this one.
    pub fn renewal(&mut self, now: Time, is_lower: bool) -> Option<u32> {
        let margin = (LIFETIME - RENEW) / if is_lower { 1 } else { 2 };
        let is_due = self.sessions.last().is_some_and(|one| one.until - now < margin);
        self.renewals += u32::from(is_due);
        is_due.then(|| self.renewals - 1)
    }
}
