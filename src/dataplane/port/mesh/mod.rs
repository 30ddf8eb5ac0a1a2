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

/// How many datagrams may wait for the control thread, and how many hints.
const WAITING: usize = 8192;
const HINTS: usize = 64;

/// What may explain a silence. Anybody can cause one, so they wake nobody.
pub enum Hint {
    /// A call from here had a wrong key.
    Stranger(SocketAddr, Rejection),
    /// A datagram did not get there.
    SendError(SocketAddr, SendError),
}

/// Where one peer's data comes in.
struct Inlet {
    intake: Intake,
    assembler: Assembler,
    /// Shared with its writer.
    lost: Arc<AtomicU64>,
}

/// What the control thread, the RX thread and the peers' writers share.
pub struct MeshPorts {
    socket: MeshSocket,
    sessions: ArcSwap<SessionTable>,
    inlets: Mutex<FxHashMap<PeerId, Arc<Mutex<Inlet>>>>,
    waiting: ArrayQueue<(Path, Vec<u8>)>,
    hints: ArrayQueue<Hint>,
    /// The control thread's rejections, which the RX thread counts.
    rejections: ArrayQueue<Rejection>,
}

fn reason(rejection: Rejection) -> DropReason {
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
    /// Takes the socket, and the keys that the calls which already wait there are opened with.
    pub fn new(socket: MeshSocket, keys: Keys) -> Arc<Self> {
        Arc::new(Self {
            socket,
            sessions: ArcSwap::from_pointee(SessionTable { keys, ..SessionTable::default() }),
            inlets: Mutex::default(),
            waiting: ArrayQueue::new(WAITING),
            hints: ArrayQueue::new(HINTS),
            rejections: ArrayQueue::new(WAITING),
        })
    }

    pub(in crate::dataplane) fn reader(self: &Arc<Self>) -> Box<dyn Reader> {
        Box::new(MeshReader::new(Arc::clone(self)))
    }

    /// The writer of the port that counts what is nobody's. It sends nothing.
    pub(in crate::dataplane) fn writer(self: &Arc<Self>) -> Arc<dyn Writer> {
        Arc::new(PeerWriter::new(Arc::clone(self), None, Arc::default()))
    }

    /// Takes a peer's data from now on. `open` makes a port of its writer.
    pub(in crate::dataplane) fn connect(
        self: &Arc<Self>,
        peer: PeerId,
        open: impl FnOnce(Arc<dyn Writer>) -> Intake,
    ) {
        let lost = Arc::<AtomicU64>::default();
        let intake = open(Arc::new(PeerWriter::new(Arc::clone(self), Some(peer), lost.clone())));
        let inlet = Inlet { intake, assembler: Assembler::default(), lost };
        self.inlets.lock().insert(peer, Arc::new(Mutex::new(inlet)));
    }

    /// Takes no more data from a peer.
    pub fn disconnect(&self, peer: PeerId) {
        self.inlets.lock().remove(&peer);
    }

    /// Replaces the sessions and ways.
    pub fn publish(&self, sessions: SessionTable) {
        self.sessions.store(Arc::new(sessions));
    }

    /// The next datagram that is not data.
    pub fn poll_datagram(&self) -> Option<(Path, Vec<u8>)> {
        self.waiting.pop()
    }

    /// The next hint.
    pub fn poll_hint(&self) -> Option<Hint> {
        self.hints.pop()
    }

    /// Has a datagram counted that the control thread did not take.
    pub fn reject(&self, rejection: Rejection) {
        let _ = self.rejections.push(rejection);
    }

    /// Sends one of the control thread's datagrams.
    pub fn send(&self, path: Path, datagram: &[u8]) {
        let outcome = self.socket.send(Lane::Control, path, datagram, datagram.len());
        let trouble = match outcome.err().and_then(|error| error.raw_os_error()) {
            None | Some(libc::EMSGSIZE | libc::ENOBUFS | libc::EAGAIN) => return,
            // This machine's own firewall.
            Some(libc::EPERM) => SendError::Refused,
            Some(_) => SendError::Unreachable,
        };
        self.hints.force_push(Hint::SendError(path.remote, trouble));
    }
}
