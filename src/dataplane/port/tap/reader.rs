//! Reads a TAP device's frames, answers ARP, neighbour discovery and ping, and polls its state.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use pnet::packet::ethernet::{EtherType, EtherTypes, EthernetPacket};
use smallvec::SmallVec;

use super::monitor::Monitor;
use super::{ETHERNET_HEADER, Mac, TapPort, arp, echo, ndp};
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Offload, Received, ip};
use crate::forward::DropReason;
use crate::sys::io::{TapState, VNET_HEADER};
use crate::wire::ipv6;

const BATCH: usize = 64;
/// Room for any IP packet, and for headers before it.
const MAX_FRAME: usize = (1 << 16) + 64;
/// How often the neighbour cache's timers run and the device's state is polled. Netlink does not
/// notify of a device in another namespace.
const TICK: Duration = Duration::from_millis(200);

pub struct TapReader {
    port: Arc<TapPort>,
    monitor: Monitor,
    buffer: Box<[u8]>,
    is_gone: bool,
    next_tick: Instant,
}

/// A received frame for our MAC, for a multicast group or for broadcast.
#[derive(Clone, Copy)]
struct TapFrame<'a> {
    kind: EtherType,
    from: Mac,
    is_unicast: bool,
    offload: Offload,
    payload: &'a [u8],
}

impl<'a> TapFrame<'a> {
    fn parse(bytes: &'a [u8], own: Mac) -> Option<Self> {
        let (vnet, frame) = bytes.split_first_chunk::<VNET_HEADER>()?;
        let view = EthernetPacket::new(frame)?;
        let is_unicast = view.get_destination().octets() == own;
        (is_unicast || view.get_destination().is_multicast()).then(|| Self {
            kind: view.get_ethertype(),
            from: view.get_source().octets(),
            is_unicast,
            offload: Offload::from_vnet(vnet, ETHERNET_HEADER),
            payload: &frame[ETHERNET_HEADER..],
        })
    }
}

impl TapReader {
    pub(super) fn new(port: Arc<TapPort>, monitor: Monitor) -> Self {
        let buffer = vec![0; 4 * MAX_FRAME].into();
        Self { port, monitor, buffer, is_gone: false, next_tick: Instant::now() }
    }

    /// Fills the buffer, and returns where the frames are.
    fn read_frames(&mut self, intake: &Intake) -> SmallVec<[Range<usize>; BATCH]> {
        let (mut frames, mut start) = (SmallVec::new(), 0);
        while frames.len() < BATCH
            && let Some(space) = self.buffer.get_mut(start..start + MAX_FRAME)
        {
            match self.port.tap.device.receive(space) {
                Ok(length) => {
                    frames.push(start..start + length.min(MAX_FRAME));
                    start += length;
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // The kernel has dropped a frame that a vnet header cannot describe.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {
                    intake.count_dropped(DropReason::UnsupportedOffload, 1);
                }
                Err(_) => self.next_tick = Instant::now(),
            }
            break;
        }
        frames
    }

    fn tick(&mut self, intake: &Intake, now: Instant) {
        self.next_tick = now + TICK;
        let (tap, state) = (&self.port.tap, self.port.tap.device.state());
        self.is_gone = state == TapState::Gone;
        let has_new_mtu =
            self.monitor.mtu().is_some_and(|mtu| tap.mtu.swap(Some(mtu)) != Some(mtu));
        if has_new_mtu || state != tap.reported.load() {
            tap.changed.store(true, Ordering::Release);
            intake.wake();
        }
        let (to_probe, lost) = self.port.neighbors.lock().tick(now);
        to_probe.into_iter().for_each(|address| self.port.solicit(address));
        intake.count_unsent(lost);
        intake.count_dropped(DropReason::Overrun, self.monitor.take_drops());
    }
}

impl TapPort {
    fn handle_arp(&self, bytes: &[u8]) {
        let Some(arp::Arp { is_request, sender, target }) = arp::parse(bytes) else { return };
        if is_request && self.addresses.contains(&target.into()) {
            let reply = arp::encode((self.mac, target), Some(sender.0), sender.1);
            let _ = self.write(sender.0, EtherTypes::Arp, Offload::default(), &reply);
        }
        self.learn((sender.0, sender.1.into()));
    }

    fn handle_ndp(&self, frame: &TapFrame) {
        let Some(ndp) = ndp::parse(frame.payload) else { return };
        if ndp.is_request && self.addresses.contains(&ndp.target.into()) {
            self.write_ndp(frame.from, &ndp::advertise(&ndp, self.mac));
        }
        self.learn((frame.from, if ndp.is_request { ndp.sender } else { ndp.target }.into()));
    }

    fn learn(&self, sender: (Mac, IpAddr)) {
        // The lock is kept, so that no later packet overtakes those that were held.
        let mut neighbors = self.neighbors.lock();
        for packet in neighbors.learn(Instant::now(), sender) {
            let _ = self.write_ip(sender.0, &packet);
        }
    }

    /// The packet without padding, if it is ICMP for one of this port's addresses.
    fn own_icmp<'a>(&self, frame: &TapFrame<'a>) -> Option<&'a [u8]> {
        ip::validate(frame.payload).filter(|packet| {
            ip::protocol(packet) == if ip::is_v6(packet) { ipv6::ICMP } else { echo::ICMP }
                && self.addresses.contains(&ip::destination(packet))
        })
    }
}

impl Reader for TapReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let ranges = self.read_frames(intake);
        let has_come_up = !ranges.is_empty() && self.port.tap.reported.load() != TapState::Up;
        let now = Instant::now();
        if has_come_up || now >= self.next_tick {
            self.tick(intake, now);
        }
        let port = &*self.port;
        let parse = |range: &Range<usize>| TapFrame::parse(&self.buffer[range.clone()], port.mac);
        let frames: SmallVec<[_; BATCH]> = ranges.iter().filter_map(parse).collect();
        for frame in frames.iter().filter(|frame| frame.kind == EtherTypes::Arp) {
            port.handle_arp(frame.payload);
        }
        let is_ip = |frame: &&TapFrame| {
            frame.kind == EtherTypes::Ipv4 || port.has_ipv6 && frame.kind == EtherTypes::Ipv6
        };
        let packets = frames.iter().filter(is_ip);
        for frame in packets.clone().filter(|frame| frame.kind == EtherTypes::Ipv6) {
            port.handle_ndp(frame);
        }
        intake.accept_framed(packets.clone().map(|frame| {
            let TapFrame { kind, from, offload, payload: packet, .. } = *frame;
            (kind == EtherTypes::Ipv6, Received { packet, sender: Some(from), offload })
        }));
        let unicast = packets.filter(|frame| frame.is_unicast);
        let payloads = unicast.clone().map(|frame| frame.payload);
        intake.take_ipip(payloads.filter(|packet| ip::is_ipip(packet)));
        for frame in unicast {
            intake.take_answer(None, frame.payload);
            if let Some(packet) = port.own_icmp(frame)
                && let Some(request) = intake.reassemble(packet)
                && let Some(reply) = echo::reply(&request)
            {
                intake.answer(&reply, |piece| port.write_ip(frame.from, piece));
            }
        }
        Ok(ranges.len())
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        // Polling a deleted device would end every sleep at once.
        (!self.is_gone).then(|| self.port.tap.device.as_fd()).into_iter().collect()
    }

    fn max_sleep(&self) -> Option<Duration> {
        Some(TICK)
    }
}
