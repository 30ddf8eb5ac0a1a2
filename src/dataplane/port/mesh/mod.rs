//! The mesh's ports: one for each peer, all on one UDP port and one RX thread.

mod link;
mod reader;
mod writer;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use crossbeam::queue::{ArrayQueue, SegQueue};
use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use rustc_hash::FxHashMap;

use self::link::Link;
use self::reader::MeshReader;
use self::writer::{Outbound, PeerWriter};
use crate::dataplane::engine::{Intake, Reader, Writer};
use crate::forward::{DropReason, LinkCondition, LinkHealth};
use crate::sys::io::{MeshSocket, Waker};
use crate::types::Time;
use crate::wire::mesh::{Keys, Path, PeerId, Rejection, SendError, SessionTable};

/// The bytes in one link's history, and in all of them. Queues and reassembly each have as many.
const LINK_MEMORY: usize = 8 << 20;
const TOTAL_MEMORY: usize = 32 << 20;
/// How many datagrams, and how many diagnostics, may wait for the control thread.
const MAX_CONTROL: usize = 8192;
const MAX_DIAGNOSTICS: usize = 64;
/// A datagram with this TTL passes one router.
const OPENER_TTL: u8 = 2;

/// A possible reason why a peer is silent. Anybody can cause one, so it wakes no thread.
pub enum MeshDiagnostic {
    /// A handshake initiation from this address had a wrong key or version.
    HandshakeRejected(SocketAddr, Rejection),
    /// A datagram could not be delivered to this address.
    SendError(SocketAddr, SendError),
}

/// A moment that any thread may bring forward. At first it has passed.
#[derive(Default)]
pub struct Deadline(AtomicU64);

impl Deadline {
    #[inline]
    fn get(&self) -> Time {
        Time::ZERO + Duration::from_micros(self.0.load(SeqCst))
    }

    /// Returns whether `at` is earlier than the moment was.
    #[inline]
    fn advance(&self, at: Time) -> bool {
        let at = at.as_micros();
        at < self.0.load(SeqCst) && at < self.0.fetch_min(at, SeqCst)
    }

    fn clear(&self) {
        self.0.store(Time::NEVER.as_micros(), SeqCst);
    }
}

/// What the control thread, the RX thread and the peers' writers share.
pub struct MeshPorts {
    socket: MeshSocket,
    sessions: ArcSwap<SessionTable>,
    links: Mutex<FxHashMap<PeerId, Arc<Link>>>,
    /// How many of them share the memory.
    busy_links: AtomicUsize,
    /// `mesh.repair`, in microseconds.
    repair: AtomicU64,
    epoch: Instant,
    /// When any link has work for the RX thread, and what ends its sleep.
    due: Deadline,
    waker: Waker,
    conditions: SegQueue<(PeerId, LinkCondition)>,
    control_queue: ArrayQueue<(Path, Vec<u8>)>,
    diagnostics: ArrayQueue<MeshDiagnostic>,
    /// The control thread's rejections, which the RX thread counts.
    rejections: ArrayQueue<Rejection>,
}

fn drop_reason(rejection: Rejection) -> DropReason {
    match rejection {
        Rejection::Unknown | Rejection::OtherVersion => DropReason::UnknownPeer,
        Rejection::WrongKey => DropReason::WrongKey,
        Rejection::Forged => DropReason::Forged,
        Rejection::Replayed => DropReason::Replayed,
        Rejection::Malformed => DropReason::Malformed,
        Rejection::Full => DropReason::PeerLimit,
    }
}

impl MeshPorts {
    /// Takes the socket, and the keys for the handshake initiations that already wait on it.
    pub fn new(socket: MeshSocket, keys: Keys) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            socket,
            sessions: ArcSwap::from_pointee(SessionTable { keys, ..SessionTable::default() }),
            links: Mutex::default(),
            busy_links: AtomicUsize::new(0),
            repair: AtomicU64::new(0),
            epoch: Instant::now(),
            due: Deadline::default(),
            waker: Waker::new()?,
            conditions: SegQueue::new(),
            control_queue: ArrayQueue::new(MAX_CONTROL),
            diagnostics: ArrayQueue::new(MAX_DIAGNOSTICS),
            rejections: ArrayQueue::new(MAX_CONTROL),
        }))
    }

    #[inline]
    fn now(&self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }

    /// Sets how long a flow may wait for a lost datagram. Zero turns repair off.
    pub fn set_repair(&self, wait: Duration) {
        self.repair.store(wait.as_micros() as u64, Relaxed);
    }

    #[inline]
    fn repair(&self) -> Duration {
        Duration::from_micros(self.repair.load(Relaxed))
    }

    #[inline]
    fn memory_of_a_link(&self) -> usize {
        LINK_MEMORY.min(TOTAL_MEMORY / self.busy_links.load(Relaxed).max(1))
    }

    pub(in crate::dataplane) fn reader(self: &Arc<Self>) -> Box<dyn Reader> {
        Box::new(MeshReader::new(Arc::clone(self)))
    }

    /// The writer of the port that counts datagrams from unknown senders. It sends nothing.
    pub(in crate::dataplane) fn writer(self: &Arc<Self>) -> Arc<dyn Writer> {
        Arc::new(PeerWriter { ports: Arc::clone(self), link: None })
    }

    /// Starts to accept a peer's data. `open` turns the peer's writer into a port.
    pub(in crate::dataplane) fn connect(
        self: &Arc<Self>,
        peer: PeerId,
        open: impl FnOnce(Arc<dyn Writer>) -> Intake,
    ) {
        let outbound = Arc::new(Outbound::new(peer));
        let writer = PeerWriter { ports: Arc::clone(self), link: Some(Arc::clone(&outbound)) };
        let link = Link::new(peer, outbound, open(Arc::new(writer)));
        self.links.lock().insert(peer, Arc::new(link));
        self.due.advance(Time::ZERO);
        self.waker.wake();
    }

    /// Stops accepting a peer's data.
    pub fn disconnect(&self, peer: PeerId) {
        self.links.lock().remove(&peer);
    }

    fn link(&self, peer: PeerId) -> Option<Arc<Link>> {
        self.links.lock().get(&peer).cloned()
    }

    /// What has become of the data on the link with a peer.
    pub fn health(&self, peer: PeerId) -> Option<LinkHealth> {
        self.link(peer).map(|link| link.health(self.now()))
    }

    /// The next change in a link's condition.
    pub fn poll_condition(&self) -> Option<(PeerId, LinkCondition)> {
        self.conditions.pop()
    }

    /// Replaces the session table, which also holds the path to each peer.
    pub fn publish(&self, sessions: SessionTable) {
        self.sessions.store(Arc::new(sessions));
    }

    /// The next handshake or control datagram.
    pub fn poll_datagram(&self) -> Option<(Path, Vec<u8>)> {
        self.control_queue.pop()
    }

    /// The next diagnostic.
    pub fn poll_diagnostic(&self) -> Option<MeshDiagnostic> {
        self.diagnostics.pop()
    }

    /// Counts a datagram that the control thread has rejected.
    pub fn reject(&self, rejection: Rejection) {
        let _ = self.rejections.push(rejection);
    }

    /// Sends a datagram that opens this machine's NAT, and dies before it reaches the peer's.
    pub fn send_opener(&self, path: Path, datagram: &[u8]) {
        // The peer is also asked to dial, and what fails then is reported.
        let _ = self.socket.send_with_ttl(path, datagram, OPENER_TTL);
    }

    /// Sends a datagram from a new port. A failure is harmless: the peer repeats its request, and
    /// asks other routers too.
    pub fn send_dial_back(&self, path: Path, datagram: &[u8]) {
        let _ = self.socket.send_from_new_port(path, datagram);
    }

    /// Sets the index of the VPN's device, in a mesh that is confined to one.
    pub fn set_device(&self, index: Option<u32>) {
        self.socket.set_device(index);
    }

    /// Sends one of the control thread's datagrams.
    pub fn send(&self, path: Path, datagram: &[u8]) {
        let outcome = self.socket.send_control(path, datagram);
        let cause = match outcome.err().and_then(|error| error.raw_os_error()) {
            None | Some(libc::EMSGSIZE | libc::ENOBUFS | libc::EAGAIN) => return,
            // This machine's own firewall.
            Some(libc::EPERM) => SendError::Refused,
            Some(_) => SendError::Unreachable,
        };
        self.diagnostics.force_push(MeshDiagnostic::SendError(path.remote, cause));
    }
}
