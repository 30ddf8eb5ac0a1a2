//! Carries control packets over the links, with their faults.

use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::check::Violation;
use super::numbers::on_link;
use super::plan::{HostId, Kernel, PortId, RouterId, SegmentId, SegmentKind};
use super::world::{Scheduled, World};
use crate::protocol::Transmit;
use crate::protocol::view::Progress;
use crate::types::{Family, TreeKey};
use crate::wire::ip::{CBT, IGMP, IPIP, Packet};
use crate::wire::mesh::Lane;
use crate::wire::{cbt, igmp};

const LATENCY: Duration = Duration::from_micros(100);

/// What a link does to frames. The dice are rolled for each receiver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Noise {
    /// The percentage that is lost.
    pub loss: u8,
    /// The percentage that comes twice.
    pub duplication: u8,
    /// The longest extra delay. It reorders frames.
    pub delay: Duration,
    /// The only port whose frames suffer, if not all.
    pub from: Option<PortId>,
}

impl Noise {
    /// A perfect link.
    pub const NONE: Self = Self { loss: 0, duplication: 0, delay: Duration::ZERO, from: None };
}

/// A router's port or a host, as a sender or receiver of frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Station {
    Port(PortId),
    Host(HostId),
}

/// Who on a link is to get a frame.
#[derive(Clone, Copy)]
pub(super) enum Addressee<A: Family> {
    Mac([u8; 6]),
    Address(A),
}

/// A control packet on a link.
#[derive(Clone, Debug)]
pub struct Frame<A: Family = Ipv4Addr> {
    pub segment: SegmentId,
    /// The router that sent it, unless a host did.
    pub sender: Option<RouterId>,
    /// The IP packet.
    pub bytes: Rc<[u8]>,
    /// Its sender's MAC.
    mac: [u8; 6],
    /// Whether a link has already duplicated this packet. No link does so again, or a unicast loop
    /// would multiply the packet until its TTL ends.
    was_repeated: bool,
    family: PhantomData<A>,
}

impl<A: Family> Frame<A> {
    /// Its IP header.
    pub fn packet(&self) -> Packet<'_, A> {
        Packet::parse(&self.bytes).expect("stations send valid IP")
    }

    /// Its message, if it is CBT.
    pub fn cbt(&self) -> Option<cbt::Message<A>> {
        let packet = Some(self.packet()).filter(|packet| packet.protocol == CBT)?;
        cbt::Message::parse(packet.payload).ok()
    }

    /// Its message, if it is IGMP.
    pub fn igmp(&self) -> Option<igmp::Message<A>> {
        let packet = Some(self.packet()).filter(|packet| packet.protocol == IGMP)?;
        igmp::Message::parse(packet.payload).ok()
    }
}

impl<A: Family> World<A> {
    pub(super) fn transmit(&mut self, router: RouterId, transmit: Transmit<A>) {
        if Packet::<A>::parse(&transmit.packet).is_ok_and(|packet| packet.protocol == IPIP) {
            return self.send_test_packet(router, &transmit.packet);
        }
        if let Some(machine) = &self.nodes[router].machine {
            let datagrams = machine.seal(transmit.interface, Lane::Control, &transmit.packet);
            return self.send_datagrams(router, datagrams, false);
        }
        if transmit.packet.len() > A::either(576, 1280) {
            self.violation = Some(Violation::new(5, "a control packet exceeds the MTU".into()));
        }
        let mac = self.nodes[router].macs.resolve(self.now, &transmit);
        let Transmit { interface, next_hop, packet } = transmit;
        let Some(id) = interface else {
            return self.route(router, next_hop, packet.into(), false);
        };
        let to = mac.map_or(Addressee::Address(next_hop), Addressee::Mac);
        let port = self.plan.port_of(router, id);
        self.send(Station::Port(port), to, packet.into(), false);
    }

    /// Sends a packet by the kernel's unicast routes.
    fn route(&mut self, router: RouterId, destination: A, bytes: Rc<[u8]>, was_repeated: bool) {
        let rp = self.plan.backbone_host().map(|host| &self.plan.hosts[host]);
        let rp = rp.filter(|rp| rp.address == destination);
        let mut ports = self.plan.routers[router].ports.iter().copied();
        if let Some(port) =
            ports.find(|port| rp.is_some_and(|rp| rp.segment == self.plan.ports[*port].segment))
        {
            self.send(Station::Port(port), Addressee::Address(destination), bytes, was_repeated);
        } else if let Some((port, next)) = self.unicast_hop(router, destination) {
            let to = Addressee::Mac(self.plan.ports[next].mac);
            self.send(Station::Port(port), to, bytes, was_repeated);
        }
    }

    pub(super) fn send_stale_ack(&mut self, id: RouterId, tree: TreeKey<A>) {
        let progress =
            self.router(id).and_then(|router| router.tree(tree)).map(|tree| tree.progress);
        if let Some(Progress::Joining { hop, .. }) = progress {
            let payload = &cbt::Message::Ack { tree, originator: hop.address }.encode();
            let (source, destination) = (hop.address, cbt::all_routers());
            let ack = Packet { source, destination, protocol: CBT, ttl: 1, payload }.encode();
            self.with_router(id, |router, now| router.handle_packet(now, hop.interface, &ack));
        }
    }

    fn is_unknown_to(&self, router: RouterId, frame: &Frame<A>) -> bool {
        let is_extension =
            |packet: Packet<A>| packet.protocol == CBT && packet.payload[0] & 0xf == 15;
        self.plan.routers[router].is_plain && is_extension(frame.packet())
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
        let stations = ports.map(|port| Station::Port(*port)).chain(hosts);
        stations.filter(move |station| can_send && *station != sender)
    }

    pub(super) fn send(
        &mut self,
        sender: Station,
        to: Addressee<A>,
        bytes: Rc<[u8]>,
        was_repeated: bool,
    ) {
        let (router, mac) = match sender {
            Station::Port(port) => (Some(self.plan.ports[port].router), self.plan.ports[port].mac),
            Station::Host(_) => (None, [0; 6]),
        };
        let (segment, family) = (self.segment_of(sender), PhantomData);
        let frame = Frame { segment, sender: router, bytes, mac, was_repeated, family };
        if router.is_some_and(|id| self.is_unknown_to(id, &frame)) {
            return;
        }
        let survives = self.tap.as_mut().is_none_or(|tap| tap(&frame));
        self.trace_frame(&frame, survives);
        let segment = &self.plan.segments[frame.segment];
        let has_one_end = segment.is_point_to_point || segment.kind == SegmentKind::Tunnel;
        let is_addressed = |station: &Station| match (*station, to) {
            (Station::Port(_), _) if has_one_end => true,
            (Station::Port(port), Addressee::Mac(mac)) => {
                mac[0] & 1 == 1 || self.plan.ports[port].mac == mac
            }
            // Linux answers ARP for any of its addresses.
            (Station::Port(port), Addressee::Address(to)) => {
                to.is_multicast()
                    || self.has_address(self.plan.ports[port].router, to)
                    || to.is_scoped() && to == on_link(self.plan.ports[port].address)
            }
            (Station::Host(host), Addressee::Address(to))
                if self.plan.backbone_host() == Some(host) =>
            {
                to.is_multicast()
                    || [self.plan.hosts[host].address, self.plan.backbone_address(host)]
                        .contains(&to)
            }
            (Station::Host(host), Addressee::Address(to)) => {
                frame.packet().protocol == IGMP
                    && (to.is_multicast() || self.plan.hosts[host].address == to)
            }
            (Station::Host(_), Addressee::Mac(_)) => false,
        };
        let is_hit = |noise: &Noise| noise.from.is_none_or(|port| sender == Station::Port(port));
        let noise = Some(self.noise[frame.segment]).filter(is_hit).unwrap_or(Noise::NONE);
        let stations = self.listeners(sender).filter(|_| survives).filter(is_addressed);
        for station in stations.collect::<smallvec::SmallVec<[_; 12]>>() {
            let is_lost = self.rng.u8(..100) < noise.loss;
            let repeats = !is_lost && self.rng.u8(..100) < noise.duplication && !was_repeated;
            let frame = Frame { was_repeated: was_repeated || repeats, ..frame.clone() };
            for _ in 0..u8::from(!is_lost) + u8::from(repeats) {
                let at = self.now + LATENCY + noise.delay.mul_f64(self.rng.f64());
                self.schedule(at, Scheduled::Frame(station, frame.clone()));
            }
        }
    }

    pub(super) fn deliver(&mut self, station: Station, frame: &Frame<A>) {
        let id = match station {
            Station::Host(host) => return self.deliver_to_host(host, frame),
            Station::Port(id) => id,
        };
        let (router, interface) = (self.plan.ports[id].router, self.plan.ports[id].interface);
        if self.nodes[router].router.is_none()
            || !self.ports[id].has_carrier
            || self.is_unknown_to(router, frame)
        {
            return;
        }
        self.nodes[router].macs.hear(interface, &frame.bytes, frame.mac);
        self.with_router(router, |router, now| router.handle_packet(now, interface, &frame.bytes));
        // The kernel forwards unicast, except over tunnels, which are cbtd's own.
        let packet = frame.packet();
        if packet.ttl > 1
            && !packet.destination.is_multicast()
            && self.plan.routers[router].kernel == Kernel::Forwards
            && !self.has_address(router, packet.destination)
        {
            let is_tunnel = |port| self.plan.kind_at(port) == SegmentKind::Tunnel;
            let onward = self.unicast_hop(router, packet.destination);
            if !is_tunnel(id) && !onward.is_some_and(|(port, _)| is_tunnel(port)) {
                let bytes = Packet { ttl: packet.ttl - 1, ..packet }.encode();
                self.route(router, packet.destination, bytes.into(), frame.was_repeated);
            }
        }
    }
}
