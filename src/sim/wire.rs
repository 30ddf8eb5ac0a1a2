//! Carries control packets over the links, with their faults.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::check::Violation;
use super::plan::{HostId, PortId, RouterId, SegmentId, SegmentKind};
use super::world::{Happening, World};
use crate::protocol::Transmit;
use crate::wire::ipv4::{CBT, IGMP, Packet};
use crate::wire::{cbt, igmp};

const LATENCY: Duration = Duration::from_micros(100);

/// What a link does to frames. Each receiver draws for itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Noise {
    /// The percentage that is lost.
    pub loss: u8,
    /// The percentage that comes twice.
    pub duplication: u8,
    /// The longest extra delay. It reorders frames.
    pub delay: Duration,
}

impl Noise {
    /// A perfect link.
    pub const NONE: Self = Self { loss: 0, duplication: 0, delay: Duration::ZERO };
}

/// Something on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Station {
    Port(PortId),
    Host(HostId),
}

/// A control packet on a link.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The link.
    pub segment: SegmentId,
    /// The router that sent it, unless a host did.
    pub sender: Option<RouterId>,
    /// The IP packet.
    pub bytes: Rc<[u8]>,
    /// Whether a link has repeated this packet on its way so far. No link repeats it again: in a
    /// unicast loop, the links alone would multiply any packet until its TTL ends.
    was_repeated: bool,
}

impl Frame {
    /// Its IP header.
    pub fn packet(&self) -> Packet<'_> {
        Packet::parse(&self.bytes).expect("stations send valid IP")
    }

    /// Its message, if it is CBT.
    pub fn cbt(&self) -> Option<cbt::Message> {
        let packet = Some(self.packet()).filter(|packet| packet.protocol == CBT)?;
        cbt::Message::parse(packet.payload).ok()
    }

    /// Its message, if it is IGMP.
    pub fn igmp(&self) -> Option<igmp::Message> {
        let packet = Some(self.packet()).filter(|packet| packet.protocol == IGMP)?;
        igmp::Message::parse(packet.payload).ok()
    }
}

impl World {
    pub(super) fn transmit(&mut self, router: RouterId, transmit: Transmit) {
        if transmit.packet.len() > 576 {
            self.violation = Some(Violation::new(5, "a control packet exceeds the MTU".into()));
        }
        match transmit.interface {
            Some(id) => {
                let port = self.plan.routers[router].ports[id.index()];
                self.send(Station::Port(port), transmit.next_hop, transmit.packet.into(), false);
            }
            None => self.route(router, transmit.next_hop, transmit.packet.into(), false),
        }
    }

    /// What the kernel does with unicast.
    fn route(
        &mut self,
        router: RouterId,
        destination: Ipv4Addr,
        bytes: Rc<[u8]>,
        was_repeated: bool,
    ) {
        if let Some((port, next_hop)) = self.unicast_hop(router, destination) {
            self.send(Station::Port(port), next_hop, bytes, was_repeated);
        }
    }

    fn segment_of(&self, station: Station) -> SegmentId {
        match station {
            Station::Port(port) => self.plan.ports[port].segment,
            Station::Host(host) => self.plan.hosts[host].segment,
        }
    }

    /// The stations that a frame from `sender` can reach.
    pub(super) fn listeners(&self, sender: Station) -> impl Iterator<Item = Station> {
        let (can_send, side) = match sender {
            Station::Port(port) => {
                let state = self.ports[port];
                (state.has_carrier && !state.is_mute, state.is_split_off)
            }
            Station::Host(_) => (true, false),
        };
        let segment = &self.plan.segments[self.segment_of(sender)];
        let ports = segment.ports.iter().filter(move |port| {
            let state = self.ports[**port];
            state.has_carrier && !state.is_deaf && state.is_split_off == side
        });
        let hosts = segment.hosts.iter().filter(move |_| !side).map(|host| Station::Host(*host));
        ports
            .map(|port| Station::Port(*port))
            .chain(hosts)
            .filter(move |one| can_send && *one != sender)
    }

    pub(super) fn send(
        &mut self,
        sender: Station,
        next_hop: Ipv4Addr,
        bytes: Rc<[u8]>,
        was_repeated: bool,
    ) {
        let router = match sender {
            Station::Port(port) => Some(self.plan.ports[port].router),
            Station::Host(_) => None,
        };
        let frame = Frame { segment: self.segment_of(sender), sender: router, bytes, was_repeated };
        let survives = self.tap.as_mut().is_none_or(|tap| tap(&frame));
        self.trace_frame(&frame, survives);
        let is_meant = |station: &Station| match *station {
            Station::Port(port) => {
                next_hop.is_multicast() || self.plan.ports[port].address == next_hop
            }
            Station::Host(host) => {
                frame.bytes[9] == IGMP
                    && (next_hop.is_multicast() || self.plan.hosts[host].address == next_hop)
            }
        };
        let noise = self.noise[frame.segment];
        let stations = self.listeners(sender).filter(|_| survives).filter(is_meant);
        for station in stations.collect::<smallvec::SmallVec<[_; 12]>>() {
            let is_lost = self.rng.u8(..100) < noise.loss;
            let repeats = !is_lost && self.rng.u8(..100) < noise.duplication && !was_repeated;
            let frame = Frame { was_repeated: was_repeated || repeats, ..frame.clone() };
            for _ in 0..u8::from(!is_lost) + u8::from(repeats) {
                let at = self.now + LATENCY + noise.delay.mul_f64(self.rng.f64());
                self.schedule(at, Happening::Frame(station, frame.clone()));
            }
        }
    }

    pub(super) fn deliver(&mut self, station: Station, frame: &Frame) {
        let id = match station {
            Station::Host(host) => return self.deliver_to_host(host, frame),
            Station::Port(id) => id,
        };
        let (router, interface) = (self.plan.ports[id].router, self.plan.ports[id].interface);
        if self.nodes[router].router.is_none() || !self.ports[id].has_carrier {
            return;
        }
        self.with_router(router, |router, now| router.handle_packet(now, interface, &frame.bytes));
        // The kernel forwards unicast, except over tunnels, which are cbtd's own.
        let packet = frame.packet();
        if packet.ttl > 1
            && !packet.destination.is_multicast()
            && self.plan.owner(packet.destination) != Some(router)
        {
            let is_tunnel = |port: PortId| {
                self.plan.segments[self.plan.ports[port].segment].kind == SegmentKind::Tunnel
            };
            let onward = self.unicast_hop(router, packet.destination);
            if !is_tunnel(id) && !onward.is_some_and(|(port, _)| is_tunnel(port)) {
                let bytes = Packet { ttl: packet.ttl - 1, ..packet }.encode();
                self.route(router, packet.destination, bytes.into(), frame.was_repeated);
            }
        }
    }
}
