//! The mesh's ports: one for each peer, all on one UDP port and one RX thread.

mod reader;
mod writer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;
use crossbeam::queue::ArrayQueue;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use self::reader::MeshReader;
use self::writer::PeerWriter;
use crate::dataplane::engine::{Intake, Reader, Writer};
use crate::forward::DropReason;
use crate::sys::io::MeshSocket;
use crate::wire::mesh::{Assembler, Keys, Lane, Path, PeerId, Rejection, SendError, SessionTable};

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

/// The receiving state of one peer's port.
struct PeerReceiver {
    intake: Intake,
    assembler: Assembler,
    /// The datagrams that the peer's writer could not send.
    lost: Arc<AtomicU64>,
}

/// What the control thread, the RX thread and the peers' writers share.
pub struct MeshPorts {
    socket: MeshSocket,
    sessions: ArcSwap<SessionTable>,
    receivers: Mutex<FxHashMap<PeerId, Arc<Mutex<PeerReceiver>>>>,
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
    pub fn new(socket: MeshSocket, keys: Keys) -> Arc<Self> {
        Arc::new(Self {
            socket,
            sessions: ArcSwap::from_pointee(SessionTable { keys, ..SessionTable::default() }),
            receivers: Mutex::default(),
            control_queue: ArrayQueue::new(MAX_CONTROL),
            diagnostics: ArrayQueue::new(MAX_DIAGNOSTICS),
            rejections: ArrayQueue::new(MAX_CONTROL),
        })
    }

    pub(in crate::dataplane) fn reader(self: &Arc<Self>) -> Box<dyn Reader> {
        Box::new(MeshReader::new(Arc::clone(self)))
    }

    /// The writer of the port that counts datagrams from unknown senders. It sends nothing.
    pub(in crate::dataplane) fn writer(self: &Arc<Self>) -> Arc<dyn Writer> {
        Arc::new(PeerWriter::new(Arc::clone(self), None, Arc::default()))
    }

    /// Starts to accept a peer's data. `open` turns the peer's writer into a port.
    pub(in crate::dataplane) fn connect(
        self: &Arc<Self>,
        peer: PeerId,
        open: impl FnOnce(Arc<dyn Writer>) -> Intake,
    ) {
        let lost = Arc::<AtomicU64>::default();
        let intake = open(Arc::new(PeerWriter::new(Arc::clone(self), Some(peer), lost.clone())));
        let receiver = PeerReceiver { intake, assembler: Assembler::default(), lost };
        self.receivers.lock().insert(peer, Arc::new(Mutex::new(receiver)));
    }

    /// Stops accepting a peer's data.
    pub fn disconnect(&self, peer: PeerId) {
        self.receivers.lock().remove(&peer);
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

    /// Sends one of the control thread's datagrams.
    pub fn send(&self, path: Path, datagram: &[u8]) {
        let outcome = self.socket.send(Lane::Control, path, datagram, datagram.len());
        let cause = match outcome.err().and_then(|error| error.raw_os_error()) {
            None | Some(libc::EMSGSIZE | libc::ENOBUFS | libc::EAGAIN) => return,
            // This machine's own firewall.
            Some(libc::EPERM) => SendError::Refused,
            Some(_) => SendError::Unreachable,
        };
        self.diagnostics.force_push(MeshDiagnostic::SendError(path.remote, cause));
    }
}
