//! The ordinary kind of port: a kernel network device, through AF_PACKET.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam::queue::ArrayQueue;
use smallvec::{SmallVec, smallvec};

use super::congestion::Congestion;
use crate::dataplane::engine::{Intake, NextHop, Progress, Reader, Writer};
use crate::dataplane::packet::{Checksum, Frame, Offload, Received, Segments};
use crate::forward::DropReason;
use crate::sys::io::{
    BATCH, CbtSocket, ControlSocket, DataSocket, Datagrams, Device, Message, Ring, RingFrame,
    TransmitRing, knows_udp_gso, send_messages,
};

const ETHERNET_HEADER: usize = 14;

/// While data keeps coming, the control socket is read this often.
const CONTROL_INTERVAL: Duration = Duration::from_micros(200);
/// A stuck ring wakes nobody, so an idle one is looked at this often.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The same, on a kernel where any sender that uses `UDP_SEGMENT` makes it stick.
const WARY_INTERVAL: Duration = Duration::from_millis(100);
/// The most buffers for control packets that are kept between uses.
const SPARE_BUFFERS: usize = 4;

/// A kernel device to route on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortSpec {
    /// For messages and the thread's name.
    pub name: String,
    /// The kernel's index.
    pub ifindex: u32,
    /// `None` on a device without an Ethernet header.
    pub mac: Option<[u8; 6]>,
    /// The device's MTU.
    pub mtu: u32,
    /// Whether runs may leave as GSO frames, and checksums be left to the device.
    pub coalesce: bool,
}

impl PortSpec {
    pub(in crate::dataplane) fn device(&self, is_v6: bool) -> Device {
        Device {
            ifindex: self.ifindex,
            header: if self.mac.is_some() { ETHERNET_HEADER } else { 0 },
            is_v6,
        }
    }
}

/// What all devices share.
pub struct Common {
    routed: Arc<CbtSocket>,
    /// One for each shard, which borrows it for a call.
    rings: ArrayQueue<TransmitRing>,
    /// RX threads borrow these, which are too large for each to have one.
    buffers: ArrayQueue<Box<Datagrams>>,
}

impl Common {
    pub fn open(shards: usize, routed: Arc<CbtSocket>) -> io::Result<Self> {
        let rings = ArrayQueue::new(shards);
        while !rings.is_full() {
            let _ = rings.push(TransmitRing::open()?);
        }
        Ok(Self { routed, rings, buffers: ArrayQueue::new(SPARE_BUFFERS) })
    }
}

pub struct DeviceWriter {
    device: Device,
    mac: Option<[u8; 6]>,
    data: DataSocket,
    control: ControlSocket,
    congestion: Arc<Congestion>,
    /// Whether the kernel has ever taken a GSO frame here.
    has_segmented: AtomicBool,
    common: Arc<Common>,
}

pub struct DeviceReader {
    writer: Arc<DeviceWriter>,
    name: String,
    /// `None` once it has got stuck, or where it easily would.
    ring: Option<Ring>,
    was_empty: bool,
    control_due: Instant,
    check_due: Instant,
}

/// The ring size for a router that has `ports` already. The first few get room for some
/// milliseconds at full speed; 500 still fit in 300 MiB.
fn ring_bytes(ports: usize) -> usize {
    match ports {
        0..12 => 4 << 20,
        12..48 => 1 << 20,
        _ => 384 << 10,
    }
}

/// Opens both halves of a port, on a router that has `ports` already.
///
/// Each family has its own sockets. IPv6's are opened `beside` IPv4's, whose queue they share.
pub fn open(
    spec: &PortSpec,
    common: Arc<Common>,
    ports: usize,
    beside: Option<&DeviceWriter>,
) -> io::Result<(Arc<DeviceWriter>, DeviceReader)> {
    let device = spec.device(beside.is_some());
    let control = ControlSocket::open(device)?;
    let (data, ring) = DataSocket::open(device, ring_bytes(ports))?;
    let congestion = beside.map(|other| Arc::clone(&other.congestion)).unwrap_or_default();
    let has_segmented = AtomicBool::default();
    let writer = Arc::new(DeviceWriter {
        device,
        mac: spec.mac,
        data,
        control,
        congestion,
        has_segmented,
        common,
    });
    let now = Instant::now();
    Ok((
        Arc::clone(&writer),
        DeviceReader {
            writer,
            name: spec.name.clone(),
            ring,
            was_empty: true,
            control_due: now,
            check_due: now,
        },
    ))
}

impl DeviceWriter {
    /// Whether these sockets are still right for `spec`.
    pub fn serves(&self, spec: &PortSpec) -> bool {
        (self.device.ifindex, self.mac) == (spec.ifindex, spec.mac) && self.control.is_bound()
    }

    #[inline]
    fn unwrap<'a>(&self, frame: RingFrame<'a>) -> (bool, Received<'a>) {
        let (vnet, rest) = frame.bytes.split_first_chunk().unwrap_or((&[0; _], &[]));
        let (header, packet) = rest.split_at_checked(self.device.header).unwrap_or_default();
        let mut offload = Offload::from_vnet(vnet, header.len());
        if frame.verified && offload.checksum == Checksum::Unverified {
            offload.checksum = Checksum::Verified;
        }
        let sender = header.get(6..).and_then(<[u8]>::first_chunk).copied();
        (self.device.is_v6, Received { packet, sender, offload })
    }

    fn send_frames(&self, mut frames: &[Frame<'_>]) -> io::Result<Progress> {
        // `sendmmsg` gives only its first message's error, and an old kernel's refusal must be seen.
        let is_merged = |frame: &Frame<'_>| frame.offload.segments != Segments::One;
        let is_untried = !self.has_segmented.load(Relaxed);
        if is_untried && let Some(at) = frames.iter().position(is_merged) {
            frames = &frames[..at.max(1)];
        }
        let messages = frames.iter().map(|frame| {
            let mut head = SmallVec::from_slice(&frame.offload.to_vnet(self.device.header));
            if let Some(mac) = &self.mac {
                head.extend_from_slice(&frame.group_mac());
                head.extend_from_slice(mac);
                head.extend_from_slice(&self.device.ethertype().to_be_bytes());
            }
            Message { head, body: frame.packet, to: None, tos: None }
        });
        if frames.len() > 1
            && let Some(mut ring) = self.common.rings.pop()
        {
            let (sent, next_failed) = ring.send(self.device, messages.clone());
            let _ = self.common.rings.push(ring);
            if sent != 0 || next_failed {
                return Ok(Progress { sent, next_failed });
            }
        }
        let sent = send_messages(&self.data, messages)?;
        if is_untried && is_merged(&frames[0]) {
            self.has_segmented.store(true, Relaxed);
        }
        Ok(Progress { sent, next_failed: sent < frames.len().min(BATCH) })
    }
}

impl Writer for DeviceWriter {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        self.send_frames(&frames[..1]).map(|progress| progress.sent)
    }

    fn offer(&self, frames: &[Frame<'_>]) -> io::Result<Progress> {
        let outcome = self.send_frames(frames);
        self.congestion.note(&outcome);
        outcome
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.mac
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        match to {
            NextHop::Mac(_) => self.send_many(&[(to, packet)]).map(drop),
            NextHop::Address(to) => self.common.routed.send(to, Some(self.device.ifindex), packet),
        }
    }

    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        let (mac, first) = match packets {
            [] => return Ok(0),
            [(NextHop::Mac(mac), packet), ..] => (*mac, packet),
            [(to, packet), ..] => return self.send(*to, packet).map(|()| 1),
        };
        let outcome = self.control.send(packets.iter().map_while(|(to, packet)| match to {
            NextHop::Mac(mac) => Some((*mac, *packet)),
            NextHop::Address(_) => None,
        }));
        match outcome {
            // A queue that knows no priorities is full of our own data.
            Err(e) if e.raw_os_error() == Some(libc::ENOBUFS) && self.congestion.is_recent() => {
                self.control.send_past_queue(mac, first).map(|()| 1)
            }
            outcome => outcome,
        }
    }
}

impl DeviceReader {
    fn read_data(&mut self, intake: &mut Intake) -> usize {
        let Some(ring) = &mut self.ring else { return self.read_without_ring(intake) };
        let (writer, cut_short) = (&*self.writer, Cell::new(0));
        let (count, more) = ring.read(&writer.data, |frames| {
            let frames = frames.inspect(|frame| cut_short.update(|n| n + u64::from(!frame.whole)));
            intake.accept_framed(
                frames.filter(|frame| frame.whole).map(|frame| writer.unwrap(frame)),
            );
        });
        // A ring that has overrun is full, so some later batch cannot take all that waits.
        let overruns = if more { writer.data.overruns().into() } else { 0 };
        intake.lose(DropReason::Overrun, cut_short.get() + overruns);
        count
    }

    fn check_interval(&self) -> Duration {
        if self.ring.is_none() || knows_udp_gso() { CHECK_INTERVAL } else { WARY_INTERVAL }
    }

    /// A sound ring drops frames only while it is full.
    fn check_ring(&mut self, intake: &Intake) -> io::Result<()> {
        let lost = u64::from(self.writer.data.overruns());
        let is_sound = lost == 0 || self.ring.as_ref().is_none_or(Ring::is_crowded);
        // The first was the frame that the kernel could not describe, and the rest found no slot.
        let refused = u64::from(!is_sound);
        intake.lose(DropReason::UnsupportedOffload, refused);
        intake.lose(DropReason::Overrun, lost - refused);
        let Some(ring) = self.ring.take_if(|ring| !is_sound && !ring.is_ready()) else {
            return Ok(());
        };
        tracing::warn!(interface = self.name, "the receive ring is stuck; reading without it");
        ring.release(&self.writer.data)
    }

    #[cold]
    fn read_without_ring(&self, intake: &mut Intake) -> usize {
        let writer = &*self.writer;
        let mut batch = writer.common.buffers.pop().unwrap_or_default();
        // An error stands for one frame that a vnet header cannot describe.
        let count = batch.receive(&writer.data).unwrap_or_else(|_| {
            intake.lose(DropReason::UnsupportedOffload, 1);
            1
        });
        let frames = batch.iter().map(|bytes| RingFrame { bytes, verified: false, whole: true });
        intake.accept_framed(frames.map(|frame| writer.unwrap(frame)));
        let _ = writer.common.buffers.push(batch);
        count
    }

    fn read_control(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let writer = &*self.writer;
        let mut batch = writer.common.buffers.pop().unwrap_or_default();
        let count = batch.receive(&writer.control)?;
        if count != 0 {
            intake.accept_framed(batch.iter().zip(batch.macs()).map(|(packet, mac)| {
                let (sender, offload) = (writer.mac.and(mac), Offload::default());
                (writer.device.is_v6, Received { packet, sender, offload })
            }));
            intake.lose_control(writer.control.overruns().into());
        }
        let _ = writer.common.buffers.push(batch);
        Ok(count)
    }
}

impl Reader for DeviceReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let (data, now) = (self.read_data(intake), Instant::now());
        // Two empty looks in a row mean that something other than data ended the wait.
        let is_idle = std::mem::replace(&mut self.was_empty, data == 0) && data == 0;
        let mut control = 0;
        if now >= self.check_due {
            self.check_due = now + self.check_interval() / 2;
            self.check_ring(intake)?;
        }
        if is_idle || now >= self.control_due {
            control = self.read_control(intake)?;
            self.control_due = if control == 0 { now + CONTROL_INTERVAL } else { now };
        }
        Ok(data + control)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        smallvec![self.writer.data.as_fd(), self.writer.control.as_fd()]
    }

    fn patience(&self) -> Option<Duration> {
        Some(self.check_interval())
    }

    fn may_have_data(&self) -> bool {
        self.ring.as_ref().is_none_or(Ring::is_ready)
    }
}
