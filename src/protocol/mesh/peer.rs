//! The link with one other router: its sessions, its path, and its liveness.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::TICK;
use super::delays::RoundTrip;
use super::handshakes::Handshake;
use super::liveness::{Due, Liveness};
use super::path_mtu::{MTUS, PathMtu};
use crate::forward::LinkCondition;
use crate::protocol::database::Agreement;
use crate::types::Time;
use crate::wire::mesh::{
    Assembler, Content, Keys, Lane, LinkUse, MeshMessage, Name, Path, PeerRoute, Session,
};

/// The ticks between samples of the round trip: on a link that a tree uses, and on others that are
/// watched. A link on standby has only its first few.
const SAMPLE_TICKS: u32 = 20;
const RARE_SAMPLE_TICKS: u32 = 120;
const FIRST_SAMPLES: u32 = 4;
/// The session age at which the router with the lower id rekeys. The other waits a little longer.
const REKEY_AFTER: Duration = Duration::from_secs(120);
const REJECT_AFTER: Duration = Duration::from_secs(180);
/// How long a session lasts once its key is no longer valid.
const OLD_KEY_GRACE: Duration = Duration::from_secs(3);
const MAX_SESSIONS: usize = 4;
/// How long to wait for the original of a datagram from a new endpoint, in case that is a replay.
const REORDER_WINDOW: Duration = Duration::from_millis(30);
/// The time between path validation probes, and how many are sent.
const VALIDATION_INTERVAL: Duration = Duration::from_millis(250);
const VALIDATION_PROBES: u8 = 5;
/// An MTU probe's token has the size in these low bits, and the time of sending above them.
const SIZE_BITS: u32 = 11;
const CLOCK_MASK: u32 = (1 << 20) - 1;
const CLOCK_STEP: Duration = Duration::from_micros(100);
/// Marks the token of a path validation probe.
const VALIDATION_TOKEN: u32 = 1 << 31;

/// Why a link ends that neither of its ends needs.
pub const UNNEEDED: &str = "no tree needs the link";

/// The datagrams that wait to be sent.
pub type Outbox = Vec<(Path, Vec<u8>)>;

pub struct PeerSession {
    /// The number under which this router knows the session.
    pub index: u32,
    pub session: Arc<Session>,
    until: Time,
}

/// A new path that the peer was heard on. The datagram may have been a replay, so the link moves
/// there only once a probe is echoed (as in RFC 9000 §8.2).
struct PathValidation {
    path: Path,
    token: u32,
    /// The last datagram that came by this path.
    datagram: Vec<u8>,
    probe_at: Time,
    probes: u8,
}

/// The time of sending, as an MTU probe's token holds it.
fn clock(now: Time) -> u32 {
    (now.as_micros() / CLOCK_STEP.as_micros() as u64) as u32 & CLOCK_MASK
}

/// Packs messages into datagrams that fit a path with this MTU.
pub fn seal(
    out: &mut Outbox,
    session: &Session,
    (path, mtu): (Path, u16),
    messages: &[impl AsRef<[u8]>],
) {
    // An empty message is a bare keepalive. On the data lane it wakes no control thread.
    let is_keepalive = messages.iter().all(|message| message.as_ref().is_empty());
    let lane = if is_keepalive { Lane::Data } else { Lane::Control };
    let records = messages.iter().map(|message| (Content::Control, message.as_ref()));
    session.pack((lane, path.payload(mtu)), records, &mut Vec::new(), |datagram| {
        out.push((path, std::mem::take(datagram)));
    });
}

pub struct Peer {
    pub name: Name,
    /// Distinguishes the peer from another router with the same id.
    pub instance: u32,
    /// The newest is last, and is used for sending.
    sessions: Vec<PeerSession>,
    path: Path,
    validation: Option<PathValidation>,
    path_mtu: PathMtu,
    pub liveness: Liveness,
    ticks: u32,
    /// How many initiations have tried to replace the newest session.
    rekey_attempts: u32,
    pub assembler: Assembler,
    /// Whether the peer has sent anything in a session. Until then there is no link.
    pub is_up: bool,
    /// Whether the peer initiated the first handshake.
    pub is_inbound: bool,
    /// The endpoint that the peer sends to, as its keepalives report.
    pub sees_us_at: Option<SocketAddr>,
    /// Whether the peer's link-state database matches ours.
    pub agreement: Agreement,
    pub round_trip: RoundTrip,
    /// What the data plane has found.
    pub condition: LinkCondition,
    /// Whether one of this router's trees hangs from the peer.
    pub is_parent: bool,
    /// Whether the peer was sent a dial-back since the last tick.
    was_dialed_back: bool,
}

impl Peer {
    pub fn new(handshake: &Handshake, is_inbound: bool) -> Self {
        Self {
            name: handshake.name.clone(),
            instance: handshake.instance,
            sessions: Vec::new(),
            path: handshake.path,
            validation: None,
            path_mtu: PathMtu::default(),
            liveness: Liveness::default(),
            ticks: 0,
            rekey_attempts: 0,
            assembler: Assembler::default(),
            is_up: false,
            is_inbound,
            sees_us_at: None,
            agreement: Agreement::default(),
            round_trip: RoundTrip::default(),
            condition: LinkCondition::default(),
            is_parent: false,
            was_dialed_back: false,
        }
    }

    pub fn sessions(&self) -> &[PeerSession] {
        &self.sessions
    }

    pub fn session(&self, index: u32) -> Option<&Arc<Session>> {
        self.sessions.iter().find(|entry| entry.index == index).map(|entry| &entry.session)
    }

    pub fn path(&self) -> Path {
        self.path
    }

    pub fn is_silent(&self) -> bool {
        self.condition.is_silent || self.is_up && self.liveness.is_suspect()
    }

    pub fn mtu(&self) -> Option<u16> {
        self.path_mtu.measured()
    }

    /// What the data plane needs to send to this peer.
    pub fn route(&self) -> Option<PeerRoute> {
        let session = Arc::clone(&self.sessions.last()?.session);
        Some(PeerRoute { session, path: self.path, mtu: self.path_mtu.mtu() })
    }

    /// Adds a session whose handshake has crossed `path` both ways. A link in doubt moves there.
    pub fn add_session(&mut self, now: Time, index: u32, session: Arc<Session>, path: Path) {
        session.set_round_trip(self.round_trip.get().unwrap_or_default());
        self.sessions.drain(..self.sessions.len().saturating_sub(MAX_SESSIONS - 1));
        self.sessions.push(PeerSession { index, session, until: now + REJECT_AFTER });
        if self.liveness.may_be_gone() && path.remote != self.path.remote {
            self.move_to(path);
        }
        self.liveness.note_handshake();
        self.rekey_attempts = 0;
    }

    fn move_to(&mut self, path: Path) {
        (self.path, self.validation, self.path_mtu) = (path, None, PathMtu::default());
        (self.round_trip, self.ticks) = (RoundTrip::default(), 0);
    }

    /// Lets the kernel pick the source address, if this machine no longer has the path's.
    pub fn check_source(&mut self, is_ours: impl Fn(&std::net::IpAddr) -> bool) {
        self.path.local = self.path.local.filter(is_ours);
    }

    pub fn send(&self, out: &mut Outbox, messages: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        self.send_by(out, (self.path, self.path_mtu.mtu()), &Vec::from_iter(messages));
    }

    fn send_by(&self, out: &mut Outbox, route: (Path, u16), messages: &[impl AsRef<[u8]>]) {
        self.sessions.last().inspect(|newest| seal(out, &newest.session, route, messages));
    }

    /// Answers a request for a dial-back, once a tick at most.
    pub fn dial_back(&mut self, out: &mut Outbox, port: u16) {
        if !std::mem::replace(&mut self.was_dialed_back, true) {
            let path = Path { remote: SocketAddr::new(self.path.remote.ip(), port), ..self.path };
            self.send_by(out, (path, self.path_mtu.mtu()), &[MeshMessage::DialBack.encode()]);
        }
    }

    pub fn send_keepalive(&self, out: &mut Outbox, wants_reply: bool, digest: u32) {
        let (to, wish, echo) = (self.path.remote, self.liveness.wish(), self.liveness.theirs());
        let keepalive = MeshMessage::Keepalive { wants_reply, digest, to, wish, echo };
        self.send(out, [keepalive.encode()]);
    }

    /// Tests a link on standby at once, because its path may be gone. Its keepalives would take long to tell.
    pub fn test_path(&mut self, out: &mut Outbox, digest: u32) {
        if self.liveness.level() < LinkUse::Watched {
            self.liveness.await_reply();
            self.send_keepalive(out, true, digest);
        }
    }

    /// Notes the path of an authentic datagram, and starts to validate a new one. If two routers
    /// use different paths, one `moves_first`, so that they do not swap paths for ever.
    pub fn note_path(
        &mut self,
        now: Time,
        (path, datagram): (Path, &[u8]),
        moves_first: bool,
        token: u32,
    ) {
        if path.remote == self.path.remote {
            (self.validation, self.path.local) = (None, self.path.local.and(path.local));
        } else if let Some(validation) = &mut self.validation
            && validation.path == path
        {
            datagram.clone_into(&mut validation.datagram);
        } else {
            let probe_at = now + REORDER_WINDOW + VALIDATION_INTERVAL * u32::from(!moves_first);
            let (token, datagram) = (token | VALIDATION_TOKEN, datagram.to_vec());
            self.validation = Some(PathValidation { path, token, datagram, probe_at, probes: 0 });
        }
    }

    /// Notes a duplicate datagram. If it came by the current path, then the copy that started path
    /// validation was a replay.
    pub fn note_duplicate(&mut self, path: Path, datagram: &[u8]) {
        let is_current = path.remote == self.path.remote;
        self.validation.take_if(|validation| is_current && validation.datagram == datagram);
    }

    /// When [`validate_path`](Self::validate_path) is due.
    pub fn validation_deadline(&self) -> Time {
        self.validation.as_ref().map_or(Time::NEVER, |validation| validation.probe_at)
    }

    /// Probes the path under validation, if that is due. Nothing else is sent there until the echo.
    pub fn validate_path(&mut self, now: Time, out: &mut Outbox) {
        let due = self.validation.take_if(|validation| validation.probe_at <= now);
        if let Some(validation) = due.filter(|validation| validation.probes < VALIDATION_PROBES) {
            let probe = MeshMessage::Probe(validation.token).encode();
            self.send_by(out, (validation.path, self.path_mtu.mtu()), &[probe]);
            let (probe_at, probes) = (now + VALIDATION_INTERVAL, validation.probes + 1);
            self.validation = Some(PathValidation { probe_at, probes, ..validation });
        }
    }

    pub fn handle_echo(&mut self, now: Time, token: u32) {
        let size = token & (VALIDATION_TOKEN | ((1 << SIZE_BITS) - 1));
        if let Some(validation) = self.validation.take_if(|validation| validation.token == token) {
            self.move_to(validation.path);
        } else if token & VALIDATION_TOKEN == 0 {
            MTUS.into_iter()
                .filter(|mtu| u32::from(*mtu) == size)
                .for_each(|mtu| self.path_mtu.handle_echo(mtu));
            let steps = clock(now).wrapping_sub(token >> SIZE_BITS) & CLOCK_MASK;
            self.round_trip.add(now, CLOCK_STEP * steps);
            let least = self.round_trip.get().unwrap_or_default();
            self.sessions.iter().for_each(|entry| entry.session.set_round_trip(least));
        }
    }

    /// Takes a few more samples of the round trip, for the next time that it is asked for.
    pub fn sample_again(&mut self) {
        self.ticks = 0;
    }

    /// Sends the probes that are due, for the round trip and the MTU.
    pub fn probe(&mut self, now: Time, out: &mut Outbox) {
        let Some(PeerSession { session, .. }) = self.sessions.last() else { return };
        let is_sample_due = match self.liveness.level() {
            _ if self.ticks < FIRST_SAMPLES || self.round_trip.settled().is_none() => true,
            LinkUse::Watched => self.ticks.is_multiple_of(SAMPLE_TICKS),
            LinkUse::Backbone if self.is_parent => self.ticks.is_multiple_of(SAMPLE_TICKS),
            LinkUse::Backbone => self.ticks.is_multiple_of(RARE_SAMPLE_TICKS),
            LinkUse::Standby | LinkUse::Unneeded => false,
        };
        self.ticks = self.ticks.wrapping_add(1);
        if is_sample_due {
            self.send(out, [MeshMessage::Probe(clock(now) << SIZE_BITS).encode()]);
        }
        let round_trip =
            self.round_trip.get().unwrap_or_default().div_duration_f32(TICK).min(4.0) as u8;
        for mtu in
            self.path_mtu.tick(session.take_sent_large(), self.condition.is_strained, round_trip)
        {
            let probe = MeshMessage::Probe(clock(now) << SIZE_BITS | u32::from(mtu));
            let message = probe.encode_to_fill(session.room(self.path.payload(mtu)));
            seal(out, session, (self.path, mtu), &[message]);
            // A probe is no reason for more probes.
            session.take_sent_large();
        }
    }

    /// Returns why the link ends, if it does.
    pub fn tick(&mut self, now: Time, out: &mut Outbox, digest: u32) -> Option<&'static str> {
        self.sessions.retain(|entry| entry.until > now);
        let heard = self.sessions.iter().filter(|entry| entry.session.take_heard()).count();
        let disagrees = self.liveness.is_backbone() && !self.agreement.holds(digest);
        // A new link is probed at every tick, which must not last 25 s if the peer has closed it.
        if self.liveness.level() < LinkUse::Watched && self.round_trip.settled().is_none() {
            self.liveness.doubt();
        }
        match self.liveness.tick(heard > 0) {
            Due::Dead => return Some("it has fallen silent"),
            Due::Close => {
                self.send(out, [MeshMessage::Bye.encode()]);
                return Some(UNNEEDED);
            }
            due if due == Due::Question || disagrees => self.send_keepalive(out, true, digest),
            Due::Keepalive => self.send_keepalive(out, false, digest),
            Due::Sign => self.send(out, [b""]),
            Due::Question | Due::Nothing => {}
        }
        if self.is_up {
            self.probe(now, out);
        }
        self.was_dialed_back = false;
        self.sessions.is_empty().then_some("its session has ended")
    }

    /// Shortens the life of the sessions whose key is no longer valid.
    pub fn retire_old_keys(&mut self, now: Time, keys: &Keys) {
        let invalid = self.sessions.iter_mut().filter(|entry| !keys.allows(entry.session.key()));
        invalid.for_each(|entry| entry.until = entry.until.min(now + OLD_KEY_GRACE));
    }

    /// If it is time to rekey, returns the number of earlier attempts.
    pub fn rekey_attempt(&mut self, now: Time, has_lower_id: bool) -> Option<u32> {
        let margin = (REJECT_AFTER - REKEY_AFTER) / if has_lower_id { 1 } else { 2 };
        let is_due = self.sessions.last().is_some_and(|entry| entry.until - now < margin);
        // A handshake that crossed the closing of the link would open it again.
        let is_due = is_due && self.liveness.level() != LinkUse::Unneeded;
        self.rekey_attempts += u32::from(is_due);
        is_due.then(|| self.rekey_attempts - 1)
    }
}
