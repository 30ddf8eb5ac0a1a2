//! Reads the mesh's UDP port: opens data, and keeps strangers away from the control thread.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::{Hint, Inlet, MeshPorts, reason};
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Offload, Received, ip};
use crate::forward::DropReason;
use crate::sys::io::BATCH;
use crate::wire::mesh::{
    Content, Envelope, Initiation, Kind, Lane, Path, PeerId, Rejection, SessionTable,
};

/// Packets are handed in once they are this many bytes, while they are still in the CPU's cache.
const FULL: usize = 48 << 10;
/// No datagram that the control thread wants is longer.
const LONGEST_CONTROL: usize = 1500;
/// While data keeps coming, the other socket is looked at this often.
const CONTROL_INTERVAL: Duration = Duration::from_micros(500);
/// Errors and losses are counted at least this often.
const COUNT_INTERVAL: Duration = Duration::from_millis(500);

/// The packets that one peer has sent in a row.
#[derive(Default)]
struct Batch {
    inlet: Option<(PeerId, Arc<parking_lot::Mutex<Inlet>>)>,
    bytes: Vec<u8>,
    packets: Vec<Range<usize>>,
}

impl Batch {
    fn hand_in(&mut self) {
        let Some((_, inlet)) = self.inlet.take() else { return };
        let Inlet { intake, assembler, .. } = &mut *inlet.lock();
        let packets = self.packets.iter().map(|range| &self.bytes[range.clone()]);
        let native = packets.clone().filter(|packet| !ip::is_ipip(packet));
        intake.accept(native.map(|packet| Received {
            packet,
            sender: None,
            offload: Offload::default(),
        }));
        intake.take_ipip(packets.filter(|packet| ip::is_ipip(packet)));
        intake.lose(DropReason::Incomplete, assembler.take_losses());
        self.bytes.clear();
        self.packets.clear();
    }
}

pub struct MeshReader {
    exchange: Arc<MeshPorts>,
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
    pub fn new(exchange: Arc<MeshPorts>) -> Self {
        let (scratch, batch, overruns) = Default::default();
        Self {
            exchange,
            buffer: vec![0; 1 << 16],
            scratch,
            batch,
            control_due: Instant::now(),
            count_due: Instant::now(),
            was_idle: false,
            overruns,
        }
    }

    fn read_lane(&mut self, lane: Lane, intake: &Intake) -> usize {
        let (mut buffer, mut count) = (std::mem::take(&mut self.buffer), 0);
        while count < BATCH
            && let Some(burst) = self.exchange.socket.receive(lane, &mut buffer)
        {
            let sessions = self.exchange.sessions.load();
            count += usize::from(burst.length == 0);
            for datagram in buffer[..burst.length].chunks(burst.size) {
                count += 1;
                if let Err(rejection) = self.take(&sessions, burst.path, datagram, intake) {
                    intake.ignore(reason(rejection), 1);
                }
            }
        }
        self.batch.hand_in();
        self.buffer = buffer;
        count
    }

    fn take(
        &mut self,
        sessions: &SessionTable,
        path: Path,
        datagram: &[u8],
        intake: &Intake,
    ) -> Result<(), Rejection> {
        let (Envelope { kind, index, .. }, exchange) =
            (Envelope::parse(datagram)?, &*self.exchange);
        match (kind, sessions.indexes.get(&index)) {
            (Kind::Lane(Lane::Data), Some(Some((peer, session)))) => {
                let plain = session.open(datagram, &mut self.scratch)?;
                let batch = &mut self.batch;
                if batch.bytes.len() >= FULL
                    || batch.inlet.as_ref().is_none_or(|(last, _)| last != peer)
                {
                    batch.hand_in();
                    batch.inlet =
                        exchange.inlets.lock().get(peer).map(|inlet| (*peer, inlet.clone()));
                }
                let Batch { inlet, bytes, packets } = batch;
                let (_, inlet) = inlet.as_ref().ok_or(Rejection::Unknown)?;
                return inlet.lock().assembler.read(plain, |content, body| {
                    if content == Content::Packet {
                        packets.push(bytes.len()..bytes.len() + body.len());
                        bytes.extend_from_slice(body);
                    }
                });
            }
            _ if datagram.len() > LONGEST_CONTROL => return Err(Rejection::Unknown),
            (Kind::Initiation, _) => {
                drop(Initiation::open(&sessions.keys, datagram).inspect_err(|rejection| {
                    if matches!(rejection, Rejection::WrongKey | Rejection::OtherVersion) {
                        exchange.hints.force_push(Hint::Stranger(path.remote, *rejection));
                    }
                })?)
            }
            (Kind::Response, Some(None)) | (Kind::Lane(Lane::Control), Some(Some(_))) => {}
            _ => return Err(Rejection::Unknown),
        }
        intake.count_control(exchange.waiting.push((path, datagram.to_vec())).is_ok());
        intake.wake();
        Ok(())
    }

    fn read_errors(&mut self, intake: &Intake) {
        let MeshPorts { socket, hints, rejections, .. } = &*self.exchange;
        for lane in [Lane::Control, Lane::Data] {
            let errors = std::iter::from_fn(|| socket.receive_error(lane)).take(BATCH);
            errors
                .flatten()
                .for_each(|(to, trouble)| _ = hints.force_push(Hint::SendError(to, trouble)));
        }
        let [control, data] = [Lane::Control, Lane::Data].map(|lane| {
            let total = socket.total_overruns(lane);
            total.wrapping_sub(std::mem::replace(&mut self.overruns[lane as usize], total)).into()
        });
        intake.lose_control(control);
        intake.lose(DropReason::Overrun, data);
        std::iter::from_fn(|| rejections.pop()).for_each(|one| intake.ignore(reason(one), 1));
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
        let is_woken_in_vain =
            std::mem::replace(&mut self.was_idle, data + control == 0) && self.was_idle;
        if is_woken_in_vain || now >= self.count_due {
            self.read_errors(intake);
        }
        if now >= self.count_due {
            self.count_due = now + COUNT_INTERVAL;
            for inlet in self.exchange.inlets.lock().values().map(|inlet| inlet.lock()) {
                inlet.intake.lose_copies(inlet.lost.swap(0, Relaxed));
            }
        }
        Ok(data + control)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        self.exchange.socket.sources().into()
    }

    fn patience(&self) -> Option<Duration> {
        Some(Duration::from_secs(1))
    }
}
