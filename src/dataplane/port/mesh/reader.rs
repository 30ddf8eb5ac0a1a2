//! Reads the mesh's UDP port: decrypts data, and shields the control thread from unknown senders.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use smallvec::SmallVec;

use super::link::{Batch, Link};
use super::{MeshDiagnostic, MeshPorts, drop_reason};
use crate::dataplane::engine::{Intake, Reader};
use crate::forward::{DropReason, Patience};
use crate::sys::io::BATCH;
use crate::types::Time;
use crate::wire::mesh::{Envelope, Initiation, Kind, Lane, Path, Rejection, SessionTable};

/// A batch goes to the engine at this size, while it is still in the CPU's cache.
const FLUSH_BYTES: usize = 48 << 10;
/// No handshake or control datagram is longer.
const MAX_CONTROL_LENGTH: usize = 1500;
/// While data keeps coming, the control socket is read this often.
const CONTROL_INTERVAL: Duration = Duration::from_micros(500);
/// Errors and losses are counted at least this often.
const COUNT_INTERVAL: Duration = Duration::from_millis(500);

pub struct MeshReader {
    ports: Arc<MeshPorts>,
    buffer: Vec<u8>,
    scratch: Vec<u8>,
    /// The link that `batch` has come by.
    link: Option<Arc<Link>>,
    batch: Batch,
    control_due: Time,
    count_due: Time,
    /// Whether the last read found nothing.
    was_idle: bool,
    /// By lane, the sockets' counts when they were last read.
    overruns: [u32; 2],
}

impl MeshReader {
    pub fn new(ports: Arc<MeshPorts>) -> Self {
        let (scratch, link, batch, control_due, count_due) = Default::default();
        // The sockets may have served another process before.
        let overruns = [Lane::Control, Lane::Data].map(|lane| ports.socket.total_overruns(lane));
        let (buffer, was_idle) = (vec![0; 1 << 16], false);
        Self { ports, buffer, scratch, link, batch, control_due, count_due, was_idle, overruns }
    }

    fn read_lane(&mut self, lane: Lane, intake: &Intake) -> usize {
        let (mut buffer, mut count) = (std::mem::take(&mut self.buffer), 0);
        while count < BATCH
            && let Some(burst) = self.ports.socket.receive(lane, &mut buffer)
        {
            let (sessions, now) = (self.ports.sessions.load(), self.ports.now());
            count += usize::from(burst.length == 0);
            for datagram in buffer[..burst.length].chunks(burst.size) {
                count += 1;
                if burst.is_foreign {
                    intake.count_stray(crate::forward::DropReason::UnknownPeer, 1);
                } else if let Err(rejection) =
                    self.handle_datagram(&sessions, (now, burst.path), datagram, intake)
                {
                    intake.count_stray(drop_reason(rejection), 1);
                }
            }
            // After a sleep, the first datagram is likely the only one. It need not wait for a look.
            if self.was_idle {
                break;
            }
        }
        self.link.take().inspect(|link| link.forward(&mut self.batch));
        self.buffer = buffer;
        count
    }

    fn handle_datagram(
        &mut self,
        sessions: &SessionTable,
        (now, path): (Time, Path),
        datagram: &[u8],
        intake: &Intake,
    ) -> Result<(), Rejection> {
        let Envelope { kind, index, .. } = Envelope::parse(datagram)?;
        let ports = &*self.ports;
        match (kind, sessions.indexes.get(&index)) {
            (Kind::Lane(Lane::Data), Some(Some((peer, session)))) => {
                let records = session.open(datagram, &mut self.scratch)?;
                let is_full = self.batch.bytes.len() >= FLUSH_BYTES;
                let ended = self.link.take_if(|link| is_full || link.peer != *peer);
                ended.inspect(|link| link.forward(&mut self.batch));
                if self.link.is_none() {
                    self.link = ports.link(*peer);
                }
                let link = self.link.as_ref().ok_or(Rejection::Unknown)?;
                let patience = Patience { wait: ports.repair(), round_trip: session.round_trip() };
                return link.receive(ports, (now, patience), records, &mut self.batch);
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

    /// Serves the links that are due, or with `is_count` all of them.
    fn poll_links(&self, now: Time, is_count: bool) {
        let ports = &*self.ports;
        ports.due.clear();
        let is_due = |link: &&Arc<Link>| {
            let at = link.outbound.due.get();
            let is_due = is_count || at <= now;
            ports.due.advance(if is_due { Time::NEVER } else { at });
            is_due
        };
        let due = Vec::from_iter(ports.links.lock().values().filter(is_due).cloned());
        let busy = due.iter().filter(|link| link.poll(ports)).count();
        if is_count {
            ports.busy_links.store(busy, Relaxed);
        }
    }
}

impl Reader for MeshReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let (data, now) = (self.read_lane(Lane::Data, intake), self.ports.now());
        let mut control = 0;
        // A thread that wakes and finds no data was woken by control, an error, or a new deadline.
        let was_idle = std::mem::replace(&mut self.was_idle, false);
        let reads_control = if was_idle { data == 0 } else { data != 0 && now >= self.control_due };
        if reads_control {
            self.control_due = now + CONTROL_INTERVAL;
            control = self.read_lane(Lane::Control, intake);
        }
        self.was_idle = data + control == 0;
        let was_idle_twice = was_idle && self.was_idle;
        let is_count = now >= self.count_due;
        if was_idle_twice || is_count {
            self.ports.waker.reset();
            self.read_errors(intake);
        }
        if is_count {
            self.count_due = now + COUNT_INTERVAL;
        }
        if is_count || now >= self.ports.due.get() {
            self.poll_links(now, is_count);
        }
        Ok(data + control)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        self.ports.socket.sources().into_iter().chain([self.ports.waker.source()]).collect()
    }

    fn max_sleep(&self) -> Option<Duration> {
        Some(self.ports.due.get() - self.ports.now())
    }
}
