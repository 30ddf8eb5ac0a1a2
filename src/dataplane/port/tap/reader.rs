//! Reads a TAP device: sorts its frames, and keeps an eye on its state.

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
use super::{ETHERNET_HEADER, Mac, Station, arp, echo, ndp};
use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::{Offload, Received, ip};
use crate::forward::DropReason;
use crate::sys::io::{TapState, VNET_HEADER};
use crate::wire::ipv6;

const BATCH: usize = 64;
/// Room for any IP packet, and for headers before it.
const LARGEST: usize = (1 << 16) + 64;
/// How often ARP's timers are served, and the device's state is looked at. Netlink cannot tell of a
/// device in another namespace.
const TICK: Duration = Duration::from_millis(200);

pub struct TapReader {
    station: Arc<Station>,
    monitor: Monitor,
    buffer: Box<[u8]>,
    is_gone: bool,
    next_tick: Instant,
}

/// A frame for our MAC, for a group or for all.
#[derive(Clone, Copy)]
struct Heard<'a> {
    kind: EtherType,
    from: Mac,
    is_for_us_alone: bool,
    offload: Offload,
    payload: &'a [u8],
}

impl<'a> Heard<'a> {
    fn parse(bytes: &'a [u8], own: Mac) -> Option<Self> {
        let (vnet, frame) = bytes.split_first_chunk::<VNET_HEADER>()?;
        let view = EthernetPacket::new(frame)?;
        let is_for_us_alone = view.get_destination().octets() == own;
        (is_for_us_alone || view.get_destination().is_multicast()).then(|| Self {
            kind: view.get_ethertype(),
            from: view.get_source().octets(),
            is_for_us_alone,
            offload: Offload::from_vnet(vnet, ETHERNET_HEADER),
            payload: &frame[ETHERNET_HEADER..],
        })
    }
}

impl TapReader {
    pub(super) fn new(station: Arc<Station>, monitor: Monitor) -> Self {
        let buffer = vec![0; 4 * LARGEST].into();
        Self { station, monitor, buffer, is_gone: false, next_tick: Instant::now() }
    }

    /// Fills the buffer, and returns where the frames are.
    fn read_frames(&mut self, intake: &Intake) -> SmallVec<[Range<usize>; BATCH]> {
        let (mut frames, mut start) = (SmallVec::new(), 0);
        while frames.len() < BATCH
            && let Some(room) = self.buffer.get_mut(start..start + LARGEST)
        {
            match self.station.tap.device.receive(room) {
                Ok(length) => {
                    frames.push(start..start + length.min(LARGEST));
                    start += length;
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // The kernel has dropped a frame that a vnet header cannot describe.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {
                    intake.lose(DropReason::UnsupportedOffload, 1);
                }
                Err(_) => self.next_tick = Instant::now(),
            }
            break;
        }
        frames
    }

    fn tick(&mut self, intake: &Intake, now: Instant) {
        self.next_tick = now + TICK;
        let (tap, state) = (&self.station.tap, self.station.tap.device.state());
        self.is_gone = state == TapState::Gone;
        let has_new_mtu =
            self.monitor.mtu().is_some_and(|mtu| tap.mtu.swap(Some(mtu)) != Some(mtu));
        if has_new_mtu || state != tap.seen.load() {
            tap.changed.store(true, Ordering::Release);
            intake.wake();
        }
        let (ask, lost) = self.station.neighbors.lock().tick(now);
        ask.into_iter().for_each(|address| self.station.ask_for(address));
        intake.lose_copies(lost);
        intake.lose(DropReason::Overrun, self.monitor.take_drops());
    }
}

impl Station {
    fn take_arp(&self, bytes: &[u8]) {
        let Some(arp::Arp { is_request, sender, target }) = arp::parse(bytes) else { return };
        if is_request && self.addresses.contains(&target.into()) {
            let reply = arp::encode((self.mac, target), Some(sender.0), sender.1);
            let _ = self.write(sender.0, EtherTypes::Arp, Offload::default(), &reply);
        }
        // The lock is kept, so that no later packet overtakes those that were held.
        self.learn((sender.0, sender.1.into()));
    }

    fn take_ndp(&self, heard: &Heard) {
        let Some(ndp) = ndp::parse(heard.payload) else { return };
        if ndp.is_request && self.addresses.contains(&ndp.target.into()) {
            self.write_ndp(heard.from, &ndp::answer(&ndp, self.mac));
        }
        self.learn((heard.from, if ndp.is_request { ndp.sender } else { ndp.target }.into()));
    }

    fn learn(&self, sender: (Mac, IpAddr)) {
        let mut neighbors = self.neighbors.lock();
        for packet in neighbors.learn(Instant::now(), sender) {
            let _ = self.write_ip(sender.0, &packet);
        }
    }

    /// The packet without padding, if it is ICMP for this station.
    fn own_icmp<'a>(&self, heard: &Heard<'a>) -> Option<&'a [u8]> {
        ip::validate(heard.payload).filter(|packet| {
            ip::protocol(packet) == if ip::is_v6(packet) { ipv6::ICMP } else { echo::ICMP }
                && self.addresses.contains(&ip::destination(packet))
        })
    }
}

impl Reader for TapReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let ranges = self.read_frames(intake);
        let has_come_up = !ranges.is_empty() && self.station.tap.seen.load() != TapState::Up;
        let now = Instant::now();
        if has_come_up || now >= self.next_tick {
            self.tick(intake, now);
        }
        let station = &*self.station;
        let parse = |range: &Range<usize>| Heard::parse(&self.buffer[range.clone()], station.mac);
        let frames: SmallVec<[_; BATCH]> = ranges.iter().filter_map(parse).collect();
        frames
            .iter()
            .filter(|heard| heard.kind == EtherTypes::Arp)
            .for_each(|heard| station.take_arp(heard.payload));
        let is_ip = |heard: &&Heard| {
            heard.kind == EtherTypes::Ipv4 || station.has_ipv6 && heard.kind == EtherTypes::Ipv6
        };
        let packets = frames.iter().filter(is_ip);
        packets
            .clone()
            .filter(|heard| heard.kind == EtherTypes::Ipv6)
            .for_each(|heard| station.take_ndp(heard));
        intake.accept_framed(packets.clone().map(
            |&Heard { kind, from, offload, payload, .. }| {
                (
                    kind == EtherTypes::Ipv6,
                    Received { packet: payload, sender: Some(from), offload },
                )
            },
        ));
        let unicast = packets.filter(|heard| heard.is_for_us_alone);
        let payloads = unicast.clone().map(|heard| heard.payload);
        intake.take_ipip(payloads.filter(|packet| ip::is_ipip(packet)));
        for heard in unicast {
            if let Some(packet) = station.own_icmp(heard)
                && let Some(request) = intake.reassemble(packet)
                && let Some(reply) = echo::reply(&request)
            {
                intake.answer(&reply, |piece| station.write_ip(heard.from, piece));
            }
        }
        Ok(ranges.len())
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        // A device that is gone would end every sleep at once.
        (!self.is_gone).then(|| self.station.tap.device.as_fd()).into_iter().collect()
    }

    fn patience(&self) -> Option<Duration> {
        Some(TICK)
    }
}
