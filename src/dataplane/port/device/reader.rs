//! Reads a device's two sockets: data, as a rule from a ring, and control.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::{DeviceWriter, FULL_RING};
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Offload, Received};
use crate::forward::DropReason;
use crate::sys::io::{BATCH, DataSocket, Ring, RingFrame, knows_udp_gso};

/// While data keeps coming, the control socket is read this often.
const CONTROL_INTERVAL: Duration = Duration::from_micros(200);
/// A stuck ring wakes no thread, so an idle ring is checked this often.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The interval before Linux 6.2, where any sender that uses `UDP_SEGMENT` jams the ring.
const FAST_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A port is busy once it has this many frames between two checks. With a small ring it is sooner,
/// since little else fits there.
const BUSY: usize = 2000;
const BUSY_WITH_RING: usize = 64;
/// How long a frame may still be on its way to a socket that has handed over.
const HAND_OVER_TIME: Duration = Duration::from_micros(200);

/// A thread that opens a socket with a full ring.
type Opener = JoinHandle<io::Result<(DataSocket, Option<Ring>)>>;

/// A port's way to a full ring.
enum Growth {
    /// It has had this many frames since the last check.
    Waiting(usize),
    /// Mapping a ring takes many milliseconds, so another thread opens the socket that has it.
    Opening(Opener),
    Over,
}

/// Reads the data socket.
struct DataReader {
    writer: Arc<DeviceWriter>,
    name: String,
    /// Shared with the writer, until [`grow`](Self::grow) replaces it.
    socket: Arc<DataSocket>,
    /// Without a ring, the socket is read with system calls.
    ring: Option<Ring>,
    growth: Growth,
    check_due: Instant,
}

pub struct DeviceReader {
    writer: Arc<DeviceWriter>,
    /// `None` once the polling thread has it.
    data: Option<DataReader>,
    was_empty: bool,
    control_due: Instant,
}

impl DataReader {
    fn read_data(&mut self, intake: &mut Intake) -> usize {
        let Some(ring) = &mut self.ring else { return self.read_without_ring(intake) };
        let (writer, truncated) = (&*self.writer, Cell::new(0));
        let (count, has_more) = ring.read(&self.socket, |frames| {
            let count_truncated =
                |frame: &RingFrame| truncated.update(|sum| sum + u64::from(!frame.whole));
            let whole = frames.inspect(count_truncated).filter(|frame| frame.whole);
            intake.accept_framed(whole.map(|frame| writer.parse_frame(frame)));
        });
        // A ring that has overrun is full, so checking only after a full batch misses nothing.
        if has_more {
            self.count_overruns(intake);
        }
        intake.count_dropped(DropReason::Overrun, truncated.get());
        count
    }

    fn count_overruns(&mut self, intake: &Intake) {
        let lost = self.socket.overruns();
        intake.count_dropped(DropReason::Overrun, lost.into());
    }

    /// Moves a busy port to a new socket with a full ring. Giving the old socket a ring would
    /// discard its queue, and it would receive nothing for some milliseconds.
    #[inline]
    fn grow(&mut self, count: usize, intake: &mut Intake) -> io::Result<()> {
        match &mut self.growth {
            Growth::Waiting(frames) => {
                *frames += count;
                if *frames >= if self.ring.is_some() { BUSY_WITH_RING } else { BUSY } {
                    self.growth = Growth::Over;
                    self.growth = Growth::Opening(self.open_full_ring()?);
                }
            }
            Growth::Opening(thread) if thread.is_finished() => {
                if let Growth::Opening(thread) = std::mem::replace(&mut self.growth, Growth::Over) {
                    let opened = thread.join().map_err(|_| io::ErrorKind::Other)??;
                    self.move_to(opened, intake)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    #[cold]
    fn open_full_ring(&self) -> io::Result<Opener> {
        let (device, group) = (self.writer.device, self.socket.lead_group()?);
        thread::Builder::new().spawn(move || {
            let (socket, ring) = DataSocket::open(device, |_| Some(FULL_RING))?;
            socket.join_group(group).and_then(|()| socket.listen(device)).map(|()| (socket, ring))
        })
    }

    #[cold]
    fn move_to(
        &mut self,
        (socket, ring): (DataSocket, Option<Ring>),
        intake: &mut Intake,
    ) -> io::Result<()> {
        self.socket.hand_over()?;
        let last = Instant::now() + HAND_OVER_TIME;
        while self.read_data(intake) != 0 || Instant::now() < last {}
        self.count_overruns(intake);
        (self.socket, self.ring) = (Arc::new(socket), ring);
        Ok(())
    }

    fn check_interval(&self) -> Duration {
        if self.ring.is_none() || knows_udp_gso() { CHECK_INTERVAL } else { FAST_CHECK_INTERVAL }
    }

    /// Removes a stuck ring, which shows by dropping frames while it is not full.
    fn check_ring(&mut self, intake: &Intake) -> io::Result<()> {
        let lost = u64::from(self.socket.overruns());
        let is_healthy = lost == 0 || self.ring.as_ref().is_none_or(Ring::may_have_filled);
        // The first loss was the frame that jammed the ring, and the rest found no slot.
        let refused = u64::from(!is_healthy);
        intake.count_dropped(DropReason::UnsupportedOffload, refused);
        intake.count_dropped(DropReason::Overrun, lost - refused);
        let Some(ring) = self.ring.take_if(|ring| !is_healthy && !ring.is_ready()) else {
            return Ok(());
        };
        tracing::warn!(interface = self.name, "the receive ring is stuck; reading without it");
        self.growth = Growth::Over;
        ring.release(&self.socket)
    }

    fn read_without_ring(&mut self, intake: &mut Intake) -> usize {
        let writer = &*self.writer;
        let mut batch = writer.resources.buffers.pop().unwrap_or_default();
        // An error stands for one frame that a vnet header cannot describe.
        let count = batch.receive(&self.socket).unwrap_or_else(|_| {
            intake.count_dropped(DropReason::UnsupportedOffload, 1);
            1
        });
        let frames = batch.iter().map(|bytes| RingFrame { bytes, verified: false, whole: true });
        intake.accept_framed(frames.map(|frame| writer.parse_frame(frame)));
        let _ = writer.resources.buffers.push(batch);
        if count == BATCH {
            self.count_overruns(intake);
        }
        count
    }
}

impl Reader for DataReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let (count, now) = (self.read_data(intake), Instant::now());
        if now >= self.check_due {
            self.check_due = now + self.check_interval() / 2;
            self.check_ring(intake)?;
            if let Growth::Waiting(frames) = &mut self.growth {
                *frames = 0;
            }
        }
        if let Err(cause) = self.grow(count, intake) {
            tracing::warn!(interface = self.name, %cause, "cannot enlarge the receive buffer");
        }
        Ok(count)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        [self.socket.as_fd()].into_iter().collect()
    }

    fn max_sleep(&self) -> Option<Duration> {
        Some(if let Growth::Opening(_) = self.growth {
            CONTROL_INTERVAL
        } else {
            self.check_interval()
        })
    }

    fn may_have_data(&self) -> bool {
        self.ring.as_ref().is_none_or(Ring::is_ready)
    }
}

impl DeviceReader {
    pub(super) fn new(
        writer: Arc<DeviceWriter>,
        name: &str,
        ring: Option<Ring>,
        may_grow: bool,
    ) -> Self {
        let (name, now) = (name.to_owned(), Instant::now());
        let data = Some(DataReader {
            writer: Arc::clone(&writer),
            name,
            socket: Arc::clone(&writer.data),
            ring,
            growth: if may_grow { Growth::Waiting(0) } else { Growth::Over },
            check_due: now,
        });
        Self { writer, data, was_empty: true, control_due: now }
    }

    fn read_control(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let writer = &*self.writer;
        let mut batch = writer.resources.buffers.pop().unwrap_or_default();
        let count = batch.receive(&writer.control)?;
        if count != 0 {
            intake.accept_framed(batch.iter().zip(batch.macs()).map(|(packet, mac)| {
                let (sender, offload) = (writer.mac.and(mac), Offload::default());
                (writer.device.is_v6, Received { packet, sender, offload })
            }));
            intake.count_overruns(writer.control.overruns().into());
        }
        let _ = writer.resources.buffers.push(batch);
        Ok(count)
    }
}

impl Reader for DeviceReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let data = self.data.as_mut().map_or(Ok(0), |data| data.read(intake))?;
        // Two empty reads in a row mean that something other than data ended the wait.
        let is_idle = std::mem::replace(&mut self.was_empty, data == 0) && data == 0;
        let (now, mut control) = (Instant::now(), 0);
        if is_idle || now >= self.control_due {
            control = self.read_control(intake)?;
            self.control_due = if control == 0 { now + CONTROL_INTERVAL } else { now };
        }
        Ok(data + control)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        self.data.iter().flat_map(Reader::sources).chain([self.writer.control.as_fd()]).collect()
    }

    fn max_sleep(&self) -> Option<Duration> {
        self.data.as_ref().and_then(Reader::max_sleep)
    }

    fn may_have_data(&self) -> bool {
        self.data.as_ref().is_some_and(Reader::may_have_data)
    }

    fn take_rings(&mut self) -> Vec<Box<dyn Reader>> {
        self.data.take().into_iter().map(|data| Box::new(data) as _).collect()
    }
}
