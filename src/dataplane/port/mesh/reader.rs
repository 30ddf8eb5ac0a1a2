//! Reads the mesh's UDP port: decrypts data, and shields the control thread from unknown senders.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::{MeshDiagnostic, MeshPorts, PeerReceiver, drop_reason};
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Offload, Received, ip};
use crate::forward::DropReason;
use crate::sys::io::BATCH;
use crate::wire::mesh::{
    Content, Envelope, Initiation, Kind, Label, Lane, Path, PeerId, Rejection, SessionTable,
};

/// A batch goes to the engine at this size, while it is still in the CPU's cache.
const FLUSH_BYTES: usize = 48 << 10;
/// No handshake or control datagram is longer.
const MAX_CONTROL_LENGTH: usize = 1500;
/// While data keeps coming, the control socket is read this often.
const CONTROL_INTERVAL: Duration = Duration::from_micros(500);
/// Errors and losses are counted at least this often.
const COUNT_INTERVAL: Duration = Duration::from_millis(500);

/// The packets that one peer has sent in a row.
#[derive(Default)]
struct Batch {
    receiver: Option<(PeerId, Arc<parking_lot::Mutex<PeerReceiver>>)>,
    bytes: Vec<u8>,
    packets: Vec<Range<usize>>,
    labeled: Vec<(Label, Range<usize>)>,
}

impl Batch {
    fn flush(&mut self) {
        let Some((_, receiver)) = self.receiver.take() else { return };
        let PeerReceiver { intake, assembler, .. } = &mut *receiver.lock();
        intake.accept_labeled(
            self.labeled.drain(..).map(|(label, range)| (label, &self.bytes[range])),
        );
        if !self.packets.is_empty() {
            let packets = self.packets.iter().map(|range| &self.bytes[range.clone()]);
            let native = packets.clone().filter(|packet| !ip::is_ipip(packet));
            let received = |packet| Received { packet, sender: None, offload: Offload::default() };
            intake.accept(native.map(received));
            intake.take_ipip(packets.filter(|packet| ip::is_ipip(packet)));
        }
        intake.count_dropped(DropReason::Incomplete, assembler.take_losses());
        self.bytes.clear();
        self.packets.clear();
    }
}

pub struct MeshReader {
    ports: Arc<MeshPorts>,
    buffer: Vec<u8>,
    scratch: Vec<u8>,
    batch: Batch,
    control_due: Instant,
    count_due: Instant,
    /// Whether the last read found nothing.
    was_idle: bool,
    /// By lane, the sockets' counts when they were last read.
    overruns: [u32; 2],
}

impl MeshReader {
    pub fn new(ports: Arc<MeshPorts>) -> Self {
        let (scratch, batch, overruns) = Default::default();
        let (buffer, control_due, count_due) = (vec![0; 1 << 16], Instant::now(), Instant::now());
        Self { ports, buffer, scratch, batch, control_due, count_due, was_idle: false, overruns }
    }

    fn read_lane(&mut self, lane: Lane, intake: &Intake) -> usize {
        let (mut buffer, mut count) = (std::mem::take(&mut self.buffer), 0);
        while count < BATCH
            && let Some(burst) = self.ports.socket.receive(lane, &mut buffer)
        {
            let sessions = self.ports.sessions.load();
            count += usize::from(burst.length == 0);
            for datagram in buffer[..burst.length].chunks(burst.size) {
                count += 1;
                if let Err(rejection) =
                    self.handle_datagram(&sessions, burst.path, datagram, intake)
                {
                    intake.count_stray(drop_reason(rejection), 1);
                }
            }
        }
        self.batch.flush();
        self.buffer = buffer;
        count
    }

    fn handle_datagram(
        &mut self,
        sessions: &SessionTable,
        path: Path,
        datagram: &[u8],
        intake: &Intake,
    ) -> Result<(), Rejection> {
        let Envelope { kind, index, .. } = Envelope::parse(datagram)?;
        let ports = &*self.ports;
        match (kind, sessions.indexes.get(&index)) {
            (Kind::Lane(Lane::Data), Some(Some((peer, session)))) => {
                let plaintext = session.open(datagram, &mut self.scratch)?;
                let batch = &mut self.batch;
                if batch.bytes.len() >= FLUSH_BYTES
                    || batch.receiver.as_ref().is_none_or(|(last, _)| last != peer)
                {
                    batch.flush();
                    batch.receiver =
                        ports.receivers.lock().get(peer).map(|receiver| (*peer, receiver.clone()));
                }
                let Batch { receiver, bytes, packets, labeled } = batch;
                let (_, receiver) = receiver.as_ref().ok_or(Rejection::Unknown)?;
                return receiver.lock().assembler.read(plaintext, |content, body| {
                    let range = bytes.len()..bytes.len() + body.len();
                    match content {
                        Content::Labeled(label) => labeled.push((label, range)),
                        Content::Packet => packets.push(range),
                        Content::Control => return,
                    }
                    bytes.extend_from_slice(body);
                });
            }
            _ if datagram.len() > MAX_CONTROL_LENGTH => return Err(Rejection::Unknown),
            (Kind::Initiation, _) => {
                drop(Initiation::open(&sessions.keys, datagram).inspect_err(|rejection| {
                    if matches!(rejection, Rejection::WrongKey | Rejection::OtherVersion) {
                        let diagnostic = MeshDiagnostic::HandshakeRejected(path.remote, *rejection);
                        ports.diagnostics.force_push(diagnostic);
                    }
                })?)
            }
            (Kind::Response, Some(None)) | (Kind::Lane(Lane::Control), Some(Some(_))) => {}
            _ => return Err(Rejection::Unknown),
        }
        intake.count_control(ports.control_queue.push((path, datagram.to_vec())).is_ok());
        intake.wake();
        Ok(())
    }

    fn read_errors(&mut self, intake: &Intake) {
        let MeshPorts { socket, diagnostics, rejections, .. } = &*self.ports;
        for lane in [Lane::Control, Lane::Data] {
            let errors = std::iter::from_fn(|| socket.receive_error(lane)).take(BATCH);
            for (to, cause) in errors.flatten() {
                diagnostics.force_push(MeshDiagnostic::SendError(to, cause));
            }
        }
        let [control, data] = [Lane::Control, Lane::Data].map(|lane| {
            let total = socket.total_overruns(lane);
            total.wrapping_sub(std::mem::replace(&mut self.overruns[lane as usize], total)).into()
        });
        intake.count_overruns(control);
        intake.count_dropped(DropReason::Overrun, data);
        while let Some(rejection) = rejections.pop() {
            intake.count_stray(drop_reason(rejection), 1);
        }
    }
}

impl Reader for MeshReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let (data, now) = (self.read_lane(Lane::Data, intake), Instant::now());
        let mut control = 0;
        if data == 0 || now >= self.control_due {
            self.control_due = now + CONTROL_INTERVAL;
            control = self.read_lane(Lane::Control, intake);
        }
        // A thread that wakes and finds no datagram was woken by an error.
        let was_idle_twice =
            std::mem::replace(&mut self.was_idle, data + control == 0) && self.was_idle;
        if was_idle_twice || now >= self.count_due {
            self.read_errors(intake);
        }
        if now >= self.count_due {
            self.count_due = now + COUNT_INTERVAL;
            for receiver in self.ports.receivers.lock().values().map(|receiver| receiver.lock()) {
                receiver.intake.count_unsent(receiver.lost.swap(0, Relaxed));
            }
        }
        Ok(data + control)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        self.ports.socket.sources().into()
    }

    fn max_sleep(&self) -> Option<Duration> {
        Some(Duration::from_secs(1))
    }
}
