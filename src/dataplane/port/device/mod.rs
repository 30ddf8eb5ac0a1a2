//! The ordinary kind of port: a kernel network device, through AF_PACKET.

mod reader;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;
use crossbeam::queue::ArrayQueue;
use smallvec::SmallVec;

use self::reader::DeviceReader;
use super::congestion::Congestion;
use crate::dataplane::engine::{Features, NextHop, Progress, Writer};
use crate::dataplane::packet::{Checksum, Frame, Offload, Received, Segments};
use crate::sys::io::{
    BATCH, CbtSocket, ControlSocket, DataSocket, Datagrams, Device, Message, RingFrame,
    TransmitRing, VNET_HEADER, knows_udp_gso, send_messages,
};
use crate::wire::ipv6;

const ETHERNET_HEADER: usize = 14;
/// A single packet up to this length is copied behind its headers, and sent as one buffer.
const MAX_COPIED: usize = 1500;

/// The size of a full receive ring, which holds some milliseconds at full speed.
const FULL_RING: usize = 4 << 20;
const SMALL_RING: usize = 384 << 10;

/// How long a frame that the transmit ring left in a queue is assumed to stay there.
const QUEUE_TIME: Duration = Duration::from_millis(100);
/// The most receive buffers that are kept between uses.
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
    /// Whether GSO frames with DF may have any length, without the GSO path check.
    pub long_frames: bool,
}

impl PortSpec {
    pub(in crate::dataplane) fn features(&self) -> Features {
        Features { mtu: self.mtu, offloads: self.coalesce, long_frames: self.long_frames }
    }

    fn fits_ipv6(&self) -> bool {
        self.mtu as usize >= ipv6::LEAST_MTU
    }

    pub(in crate::dataplane) fn device(&self, is_v6: bool) -> Device {
        let header = if self.mac.is_some() { ETHERNET_HEADER } else { 0 };
        Device { ifindex: self.ifindex, header, is_v6 }
    }
}

/// The sockets, rings and buffers that all device ports share.
pub struct DeviceResources {
    routed: Arc<CbtSocket>,
    /// Whether one thread polls all ports, which is cheap only if each has a ring.
    polls: bool,
    /// One ring for each shard and transmit worker, which borrows it for a call.
    rings: ArrayQueue<TransmitRing>,
    /// RX threads borrow these buffers, which are too large for each thread to have its own.
    buffers: ArrayQueue<Box<Datagrams>>,
}

impl DeviceResources {
    pub fn open(senders: usize, polls: bool, routed: Arc<CbtSocket>) -> io::Result<Self> {
        let rings = ArrayQueue::new(senders);
        while !rings.is_full() {
            let _ = rings.push(TransmitRing::open()?);
        }
        Ok(Self { routed, polls, rings, buffers: ArrayQueue::new(SPARE_BUFFERS) })
    }
}

pub struct DeviceWriter {
    device: Device,
    mac: Option<[u8; 6]>,
    /// Below IPv6's minimum MTU, the kernel drops the device's IPv6 joins, including ours.
    fits_ipv6: bool,
    data: Arc<DataSocket>,
    control: ControlSocket,
    congestion: Arc<Congestion>,
    /// Whether the kernel has ever taken a GSO frame here.
    has_segmented: AtomicBool,
    /// When the transmit ring last left a frame in a queue.
    queued_at: AtomicCell<Option<Instant>>,
    resources: Arc<DeviceResources>,
}

/// The receive ring that a port starts with.
#[derive(Clone, Copy, Default)]
struct RingPlan {
    ring_bytes: Option<usize>,
    /// Whether the port gets a full ring once it is busy.
    may_grow: bool,
}

impl RingPlan {
    /// For a router that has `ports` already, and a socket whose own buffer holds `buffer` bytes.
    ///
    /// A ring takes its memory even when idle. A socket buffer is slower to read, but takes memory
    /// only for what it holds. So a port starts with that, if the kernel grants a large enough one.
    fn new(ports: usize, buffer: usize, polls: bool) -> Self {
        let is_large = buffer >= FULL_RING;
        let ring_bytes = match ports {
            // On such a kernel, any UDP GSO frame would jam a ring.
            _ if is_large && !knows_udp_gso() => return Self::default(),
            0..12 if polls => Some(FULL_RING),
            _ if is_large && !polls => None,
            _ => Some(SMALL_RING),
        };
        Self { ring_bytes, may_grow: ring_bytes != Some(FULL_RING) }
    }
}

/// Opens a port's writer and reader, on a router that has `ports` already.
///
/// Each family has its own sockets. For IPv6's, pass the `ipv4` writer, whose queue they share.
pub fn open(
    spec: &PortSpec,
    resources: Arc<DeviceResources>,
    ports: usize,
    ipv4: Option<&DeviceWriter>,
) -> io::Result<(Arc<DeviceWriter>, DeviceReader)> {
    let device = spec.device(ipv4.is_some());
    let control = ControlSocket::open(device)?;
    let mut plan = RingPlan::default();
    let (data, ring) = DataSocket::open(device, |buffer| {
        plan = RingPlan::new(ports, buffer, resources.polls);
        plan.ring_bytes
    })?;
    if plan.may_grow {
        // Joining later could lose a frame, so that is only the second attempt.
        let _ = data.lead_group();
    }
    data.listen(device)?;
    let congestion = ipv4.map(|ipv4| Arc::clone(&ipv4.congestion)).unwrap_or_default();
    let writer = Arc::new(DeviceWriter {
        device,
        mac: spec.mac,
        fits_ipv6: spec.fits_ipv6(),
        data: Arc::new(data),
        control,
        congestion,
        has_segmented: AtomicBool::default(),
        queued_at: AtomicCell::default(),
        resources,
    });
    Ok((Arc::clone(&writer), DeviceReader::new(writer, &spec.name, ring, plan.may_grow)))
}

impl DeviceWriter {
    /// Whether these sockets are still right for `spec`.
    pub fn serves(&self, spec: &PortSpec) -> bool {
        (self.device.ifindex, self.mac, self.fits_ipv6)
            == (spec.ifindex, spec.mac, spec.fits_ipv6())
            && self.is_bound()
    }

    /// False once the device has been deleted or moved away, even if it has come back.
    pub fn is_bound(&self) -> bool {
        self.control.is_bound()
    }

    #[inline]
    fn parse_frame<'a>(&self, frame: RingFrame<'a>) -> (bool, Received<'a>) {
        let (vnet, rest) = frame.bytes.split_first_chunk().unwrap_or((&[0; _], &[]));
        let (header, packet) = rest.split_at_checked(self.device.header).unwrap_or_default();
        let mut offload = Offload::from_vnet(vnet, header.len());
        if frame.verified && offload.checksum == Checksum::Unverified {
            offload.checksum = Checksum::Verified;
        }
        let sender = header.get(6..).and_then(<[u8]>::first_chunk).copied();
        (self.device.is_v6, Received { packet, sender, offload })
    }

    /// The vnet header and the link-layer header, and their length.
    #[inline]
    fn head(&self, frame: &Frame<'_>) -> ([u8; 32], usize) {
        let mut head = [0; 32];
        let (vnet, link) = head.split_at_mut(VNET_HEADER);
        vnet.copy_from_slice(&frame.offload.to_vnet(self.device.header));
        if let Some(mac) = &self.mac {
            link[..6].copy_from_slice(&frame.group_mac());
            link[6..12].copy_from_slice(mac);
            link[12..14].copy_from_slice(&self.device.ethertype().to_be_bytes());
        }
        (head, VNET_HEADER + self.device.header)
    }

    /// Copying the packet once more costs less than the `msghdr` that the kernel would fetch.
    fn send_short(&self, frame: &Frame<'_>) -> io::Result<()> {
        let (head, length) = self.head(frame);
        let mut whole = SmallVec::<[u8; 2048]>::from_slice(&head[..length]);
        whole.extend_from_slice(frame.packet);
        self.data.send(&whole)
    }

    fn send_frames(&self, mut frames: &[Frame<'_>]) -> io::Result<Progress> {
        // `sendmmsg` reports only its first error, and an old kernel's refusal of GSO must be seen.
        let is_gso = |frame: &Frame<'_>| frame.offload.segments != Segments::One;
        let is_first_gso = !self.has_segmented.load(Relaxed);
        if is_first_gso && let Some(index) = frames.iter().position(is_gso) {
            frames = &frames[..index.max(1)];
        }
        if let [frame] = frames
            && !is_gso(frame)
            && frame.packet.len() <= MAX_COPIED
        {
            return self.send_short(frame).map(|()| 1.into());
        }
        let messages = frames.iter().map(|frame| {
            let (head, length) = self.head(frame);
            let head = SmallVec::from_buf_and_len(head, length);
            Message { head, body: frame.packet, to: None, tos: None }
        });
        if frames.len() > 1
            && let Some(mut ring) = self.resources.rings.pop()
        {
            let (sent, next_failed) = ring.send(self.device, messages.clone());
            if sent != 0 && ring.is_last_in_flight() {
                self.queued_at.store(Some(Instant::now()));
            }
            let _ = self.resources.rings.push(ring);
            if sent != 0 || next_failed {
                return Ok(Progress { sent, next_failed });
            }
        }
        let sent = send_messages(&self.data, messages)?;
        if is_first_gso && is_gso(&frames[0]) {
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

    fn has_backlog(&self) -> bool {
        self.queued_at.load().is_some_and(|time| time.elapsed() < QUEUE_TIME)
            || self.data.has_unsent()
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.mac
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        match to {
            NextHop::Mac(_) => self.send_many(&[(to, packet)]).map(drop),
            NextHop::Address(to) => {
                self.resources.routed.send(to, Some(self.device.ifindex), packet)
            }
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
        let is_full = |error: &io::Error| error.raw_os_error() == Some(libc::ENOBUFS);
        match outcome {
            // Our own data has filled a qdisc that ignores priorities.
            Err(error) if is_full(&error) && self.congestion.is_recent() => {
                self.control.send_past_queue(mac, first).map(|()| 1)
            }
            outcome => outcome,
        }
    }
}
