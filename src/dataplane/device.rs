//! The ordinary kind of port: a kernel network device, through AF_PACKET.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use smallvec::{SmallVec, smallvec};

use super::error::Error;
use super::intake::Intake;
use super::link::{Frame, Link, NextHop, Reader, Received};
use super::offload::{Checksum, Offload};
use crate::forward::DropReason;
use crate::sys::io::{
    CbtSocket, ControlSocket, DataSocket, Device, Message, Ring, RingFrame, TransmitRing,
    send_messages,
};

const ETHERNET_HEADER: usize = 14;
const ETHERTYPE_IPV4: [u8; 2] = [8, 0];

/// The most control packets that are read between two batches of data.
const CONTROL_BATCH: usize = 256;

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

/// The sockets that all devices share.
pub struct Common {
    pub routed: CbtSocket,
    /// One for each shard, which borrows it for a call.
    rings: ArrayQueue<TransmitRing>,
}

impl Common {
    pub fn open(shards: usize) -> Result<Self, Error> {
        let routed = CbtSocket::open().map_err(Error::during("open a raw socket for CBT"))?;
        let rings = ArrayQueue::new(shards);
        while !rings.is_full() {
            let _ = rings.push(TransmitRing::open().map_err(Error::during("map a packet ring"))?);
        }
        Ok(Self { routed, rings })
    }
}

pub struct DeviceLink {
    device: Device,
    mac: Option<[u8; 6]>,
    data: DataSocket,
    control: ControlSocket,
    common: Arc<Common>,
}

pub struct DeviceReader {
    link: Arc<DeviceLink>,
    ring: Ring,
    buffer: Box<[u8]>,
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
pub fn open(
    spec: &PortSpec,
    common: Arc<Common>,
    ports: usize,
) -> io::Result<(Arc<DeviceLink>, DeviceReader)> {
    let header = if spec.mac.is_some() { ETHERNET_HEADER } else { 0 };
    let device = Device { ifindex: spec.ifindex, header };
    let control = ControlSocket::open(device)?;
    let (data, ring) = DataSocket::open(device, ring_bytes(ports))?;
    let link = Arc::new(DeviceLink { device, mac: spec.mac, data, control, common });
    Ok((Arc::clone(&link), DeviceReader { link, ring, buffer: vec![0; 1 << 16].into() }))
}

impl DeviceLink {
    /// Whether these sockets are still right for `spec`.
    pub fn serves(&self, spec: &PortSpec) -> bool {
        (self.device.ifindex, self.mac) == (spec.ifindex, spec.mac) && self.control.is_bound()
    }

    #[inline]
    fn unwrap<'a>(&self, frame: RingFrame<'a>) -> Received<'a> {
        let (vnet, rest) = frame.bytes.split_first_chunk().unwrap_or((&[0; _], &[]));
        let (header, packet) = rest.split_at_checked(self.device.header).unwrap_or_default();
        let mut offload = Offload::from_vnet(vnet, header.len());
        if frame.verified && offload.checksum == Checksum::Unverified {
            offload.checksum = Checksum::Verified;
        }
        let sender = header.get(6..).and_then(<[u8]>::first_chunk).copied();
        Received { packet, sender, offload }
    }
}

impl Link for DeviceLink {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let messages = frames.iter().map(|frame| {
            let mut head = SmallVec::from_slice(&frame.offload.to_vnet(self.device.header));
            if let Some(mac) = &self.mac {
                head.extend_from_slice(&frame.group_mac());
                head.extend_from_slice(mac);
                head.extend_from_slice(&ETHERTYPE_IPV4);
            }
            Message { head, body: frame.packet, to: None }
        });
        if frames.len() > 1
            && let Some(mut ring) = self.common.rings.pop()
        {
            let sent = ring.send(self.device.ifindex, messages.clone());
            let _ = self.common.rings.push(ring);
            if sent != 0 {
                return Ok(sent);
            }
        }
        send_messages(&self.data, messages)
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        match to {
            NextHop::Mac(mac) => self.control.send(mac, packet),
            NextHop::Address(to) => self.common.routed.send(to, Some(self.device.ifindex), packet),
        }
    }
}

impl DeviceReader {
    fn read_data(&mut self, intake: &mut Intake) -> usize {
        let (link, cut_short) = (&*self.link, Cell::new(0));
        let (count, more) = self.ring.read(&link.data, |frames| {
            let frames = frames.inspect(|frame| cut_short.update(|n| n + u64::from(!frame.whole)));
            intake.accept(frames.filter(|frame| frame.whole).map(|frame| link.unwrap(frame)));
        });
        // A ring that has overrun is full, so some later batch cannot take all that waits.
        let overruns = if more { link.data.overruns().into() } else { 0 };
        intake.lose(DropReason::Overrun, cut_short.get() + overruns);
        count
    }

    fn read_control(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let mut count = 0;
        while count < CONTROL_BATCH
            && let Some((length, sender)) = self.link.control.receive(&mut self.buffer)?
        {
            let (packet, sender) = (&self.buffer[..length], self.link.mac.and(sender));
            intake.accept([Received { packet, sender, offload: Offload::default() }].into_iter());
            count += 1;
        }
        if count != 0 {
            intake.lose_control(self.link.control.overruns().into());
        }
        Ok(count)
    }
}

impl Reader for DeviceReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        Ok(self.read_data(intake) + self.read_control(intake)?)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        smallvec![self.link.data.as_fd(), self.link.control.as_fd()]
    }

    fn may_have_data(&self) -> bool {
        self.ring.is_ready()
    }
}
