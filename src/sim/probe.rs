//! Sends one data packet through the routers' tables, as the shards would.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use derive_where::derive_where;

use super::check::{Violation, require};
use super::leaks::Form;
use super::plan::{HostId, Kernel, PortId, RouterId, SegmentId, SegmentKind};
use super::wire::Station;
use super::world::World;
use crate::forward::{
    Arrival, Decision, DropReason, DropSample, Header, PreviousHop, Treatment, Upcall, Wrapper,
    decide, decide_carried, decide_unwrapped,
};
use crate::protocol::Router;
use crate::types::{Channel, Core, Family, Group, IfId};
use crate::wire::ip::Packet;

/// Where a packet went.
#[derive(Clone, Debug)]
#[derive_where(Default)]
pub struct Journey<A: Family = Ipv4Addr> {
    /// How many times each link carried it natively. The sender's own frame counts.
    pub copies: BTreeMap<SegmentId, u32>,
    /// How many times it was relayed onto each link.
    pub relayed: BTreeMap<SegmentId, u32>,
    /// How many times a border sent it to the RP in a Register.
    pub registers: u32,
    /// How many times it reached the host behind a PIM or DVMRP router.
    pub outside: u32,
    /// Whether a router's loop guard had to stop it.
    pub was_guarded: bool,
    /// The routers that it reached.
    pub routers: BTreeSet<RouterId>,
    /// The routers that forwarded a copy.
    pub forwarders: BTreeSet<RouterId>,
    /// The drop samples that their data planes would produce.
    pub drop_samples: Vec<(RouterId, DropSample<A>)>,
}

/// What becomes of a datagram in IP-in-IP.
enum Fate {
    /// At this router, by this port.
    Arrived(RouterId, PortId),
    Dropped(RouterId, DropReason),
    Lost,
}

/// A copy that has reached a router.
struct PacketCopy<A: Family> {
    router: RouterId,
    arrival: Arrival,
    /// The port that has brought it, or its IP-in-IP.
    came_by: PortId,
    /// Stands for the sender's MAC.
    sender: usize,
    header: Header<A>,
    /// The router that sent it in a carrier, if it is in one.
    carried_by: Option<A>,
    /// The index of the forwarding step that made this copy.
    cause: Option<usize>,
}

impl<A: Family> World<A> {
    /// Sends a packet, and fails if a router forwards a copy that it has itself caused.
    pub fn probe(&mut self, host: HostId, group: Group<A>) -> Result<Journey<A>, Violation> {
        self.probes += 1;
        let (source, id) = (self.plan.hosts[host].address, self.probes as u16);
        let (mut journey, mut pending, mut drop_samples) =
            (Journey::default(), Vec::new(), Vec::new());
        let mut steps: Vec<(RouterId, Option<usize>)> = Vec::new();
        let is_outside = self.plan.backbone_host() == Some(host);
        if is_outside
            && !self.backbone.as_ref().is_some_and(|router| router.forwards(self.now, group))
        {
            return Ok(journey);
        }
        journey.copies.insert(self.plan.hosts[host].segment, 1);
        let mut exports = Vec::new();
        let is_limited = self.plan.limited.contains(&group);
        let ttl = if is_limited { self.plan.hosts[host].limited_ttl } else { u8::MAX };
        pending.extend(self.copies_from(Station::Host(host), Header { source, group, ttl }, None));
        let mut upcalls = Vec::new();
        while !pending.is_empty() {
            // Copies race, so any may be next.
            let copy = pending.swap_remove(self.rng.usize(..pending.len()));
            let node = &mut self.nodes[copy.router];
            let Some(router) = &node.router else { continue };
            let header = copy.header.lifted(router.table(), copy.arrival);
            let [mac @ .., _, _] = (copy.sender as u64).to_le_bytes();
            let carrier = copy.arrival.interface().zip(copy.carried_by);
            let decision = match carrier {
                Some(from) => decide_carried(router.table(), from, &header),
                None if copy.arrival == Arrival::Encapsulated => decide_unwrapped(
                    router.table(),
                    Some(self.plan.ports[copy.came_by].interface),
                    &header,
                ),
                None => decide(router.table(), copy.arrival, &header),
            };
            let raised = Upcall::for_packet(router.table(), copy.arrival, &header, &decision);
            upcalls
                .extend(raised.filter(|_| carrier.is_none()).map(|upcall| (copy.router, upcall)));
            journey.routers.insert(copy.router);
            drop_samples.extend(decision.cut().map(|reason| (copy.router, copy.arrival, reason)));
            let (form, relayed, carried) = match decision {
                Decision::Relay(relay) => {
                    let form = if relay.is_entering { Form::Relayed } else { Form::Carried };
                    (form, relay.links().collect(), relay.onward().collect())
                }
                _ => (Form::Native, Vec::new(), Vec::new()),
            };
            let previous = PreviousHop::new(copy.arrival, mac);
            let port = |id: IfId| self.plan.port_of(copy.router, id);
            let (outputs, core) = match decision {
                Decision::Drop(reason) => {
                    drop_samples.push((copy.router, copy.arrival, reason));
                    continue;
                }
                _ if !node.guard.admit(self.now, previous, &header, id) => {
                    journey.was_guarded = true;
                    drop_samples.push((copy.router, copy.arrival, DropReason::Looped));
                    continue;
                }
                Decision::Replicate(outputs) => {
                    let register = outputs.registration();
                    exports.extend(register.map(|to| (port(to.interface), Some(to.own))));
                    exports.extend(outputs.clone().map(|id| (port(id), None)));
                    (outputs.collect(), None)
                }
                Decision::Encapsulate(core) => (Vec::new(), Some(core)),
                Decision::Relay(_) => (Vec::new(), None),
                Decision::Mesh(_) => {
                    unreachable!("a mesh's data takes time: see `mesh/traffic.rs`")
                }
            };
            if let Some(id) = copy.arrival.interface() {
                self.check_entry(port(id), form, &header)?;
            }
            let mut causes = std::iter::successors(copy.cause, |step| steps[*step].1);
            if causes.any(|step| steps[step].0 == copy.router)
                || steps.len() > self.plan.ports.len() * 4
            {
                let what = format!("from h{host} to {group} circulates through r{}", copy.router);
                return Err(Violation::new(4, format!("a packet {what}")));
            }
            let (cause, aged) = (Some(steps.len()), Header { ttl: header.ttl - 1, ..header });
            steps.push((copy.router, copy.cause));
            journey.forwarders.insert(copy.router);
            for (id, header) in relayed {
                self.check_exit(
                    (copy.came_by, port(id)),
                    Form::Relayed,
                    &Header { source: copy.header.source, ..header },
                )?;
                *journey.relayed.entry(self.plan.ports[port(id)].segment).or_default() += 1;
                pending.extend(self.copies_from(Station::Port(port(id)), header, cause));
            }
            for (id, own, header) in carried {
                let on_arrival =
                    Header { ttl: header.ttl + 1, source: copy.header.source, ..header };
                self.check_exit((copy.came_by, port(id)), Form::Carried, &on_arrival)?;
                let copies = self.copies_from(Station::Port(port(id)), header, cause);
                pending.extend(copies.map(|copy| PacketCopy { carried_by: Some(own), ..copy }));
            }
            for id in outputs {
                self.check_exit((copy.came_by, port(id)), Form::Native, &header)?;
                *journey.copies.entry(self.plan.ports[port(id)].segment).or_default() += 1;
                pending.extend(self.copies_from(Station::Port(port(id)), aged, cause));
            }
            match core.map(|core| self.carry_wrapped(copy.came_by, core, header)).transpose()? {
                None | Some(Fate::Lost) => {}
                Some(Fate::Dropped(router, reason)) => {
                    journey.routers.insert(router);
                    drop_samples.push((router, Arrival::Encapsulated, reason));
                }
                Some(Fate::Arrived(router, came_by)) => {
                    let (arrival, sender, header) = (Arrival::Encapsulated, copy.router, aged);
                    pending.push(PacketCopy {
                        router,
                        arrival,
                        came_by,
                        sender,
                        header,
                        carried_by: None,
                        cause,
                    });
                }
            }
        }
        for (port, registrar) in exports {
            let backbone = self.plan.backbone_host().map(Station::Host);
            if self.listeners(Station::Port(port)).any(|station| Some(station) == backbone) {
                require!(!is_outside, 4, "a packet from h{host} to {group} returns to the outside");
                let flow = Channel { source, group };
                let arrives = self.with_backbone(|backbone, cx| backbone.take(cx, flow, registrar));
                journey.outside += u32::from(arrives == Some(true));
                journey.registers += u32::from(registrar.is_some());
            }
        }
        // The data plane hands the control thread only samples.
        for (router, arrival, reason) in drop_samples {
            let sample =
                DropSample { reason, interface: arrival.interface(), source, group, mac: None };
            journey.drop_samples.push((router, sample));
            if matches!(reason, DropReason::Looped | DropReason::OffTree) && self.rng.u8(..4) == 0 {
                self.with_router(router, |router, now| router.handle_drop_sample(now, sample));
            }
        }
        for (router, upcall) in upcalls {
            self.with_router(router, |router, now| router.handle_upcall(now, upcall));
        }
        Ok(journey)
    }

    /// Carries the IP-in-IP with which a router tests the path to a core.
    pub(super) fn send_test_packet(&mut self, from: RouterId, bytes: &[u8]) {
        let outer = Packet::<A>::parse(bytes).expect("a test is valid");
        let Packet { source, destination, .. } =
            Packet::parse(outer.payload).expect("so is what it holds");
        if let Some(core) = self.tunnel_to(from, Core(outer.destination)) {
            let group = Group::new(destination).expect("a test is for a group");
            let upcall = Upcall { treatment: Treatment::Decapsulated, source, group };
            self.with_router(core, |router, now| router.handle_upcall(now, upcall));
        }
    }

    fn copies_from(
        &self,
        sender: Station,
        header: Header<A>,
        cause: Option<usize>,
    ) -> impl Iterator<Item = PacketCopy<A>> {
        let mac = match sender {
            Station::Port(port) => port,
            Station::Host(host) => self.plan.ports.len() + host,
        };
        self.listeners(sender).filter_map(move |station| {
            let Station::Port(port) = station else { return None };
            let (router, id) = (self.plan.ports[port].router, self.plan.ports[port].interface);
            let (arrival, carried_by) = (Arrival::Native(id), None);
            Some(PacketCopy {
                router,
                arrival,
                came_by: port,
                sender: mac,
                header,
                carried_by,
                cause,
            })
        })
    }

    /// Carries a datagram that has come by a port to the core in IP-in-IP, through each router's filters.
    fn carry_wrapped(
        &self,
        mut came_by: PortId,
        core: Core<A>,
        header: Header<A>,
    ) -> Result<Fate, Violation> {
        let (mut on_arrival, inner) = (header, Header { ttl: header.ttl - 1, ..header });
        for (out, next) in self.path_to_core(self.plan.ports[came_by].router, core) {
            self.check_exit((came_by, out), Form::Wrapped, &on_arrival)?;
            let (id, arrival) =
                (self.plan.ports[next].router, Some(self.plan.ports[next].interface));
            let Some(table) = self.router(id).map(Router::table) else { break };
            let wrapper =
                Wrapper { source: self.plan.ports[out].address, arrival, is_alerted: true };
            let is_core = self.has_address(id, core.0);
            let refusal = match is_core {
                true => wrapper.refusal_at_core(table, Some(&inner)),
                false => wrapper.refusal_in_transit(table, (core, None), Some(&inner)),
            };
            if let Some(reason) = refusal {
                return Ok(Fate::Dropped(id, reason));
            }
            self.check_entry(next, Form::Wrapped, &inner)?;
            if is_core {
                return Ok(Fate::Arrived(id, next));
            }
            (on_arrival, came_by) = (inner, next);
        }
        Ok(Fate::Lost)
    }

    /// The router that takes IP-in-IP for a core, if it gets there.
    pub(super) fn tunnel_to(&self, from: RouterId, core: Core<A>) -> Option<RouterId> {
        let path = self.path_to_core(from, core);
        let last = path.last().map_or(from, |(_, next)| self.plan.ports[*next].router);
        Some(last).filter(|last| self.router(*last).is_some() && self.has_address(*last, core.0))
    }

    /// The ports that IP-in-IP leaves and arrives by, until it reaches the core or is lost.
    fn path_to_core(&self, mut id: RouterId, core: Core<A>) -> Vec<(PortId, PortId)> {
        let mut hops: Vec<(PortId, PortId)> = Vec::new();
        while hops.len() < 64
            && let Some(hop) = self.wrapped_hop(id, hops.last().map(|(_, arrival)| *arrival), core)
        {
            id = self.plan.ports[hop.1].router;
            hops.push(hop);
        }
        hops
    }

    fn wrapped_hop(
        &self,
        id: RouterId,
        arrival: Option<PortId>,
        core: Core<A>,
    ) -> Option<(PortId, PortId)> {
        let router = self.router(id).filter(|_| !self.has_address(id, core.0))?;
        let exit = router.table().exits().get(&core).map(|exit| self.plan.port_of(id, *exit));
        let hop = self.unicast_hop(id, core.0);
        let (port, next) = match exit {
            // The router picks the device, so its second route counts too, and so does the mesh's.
            Some(exit)
                if hop.map_or(self.nodes[id].machine.is_some(), |(port, _)| port != exit) =>
            {
                (
                    exit,
                    self.port_with(self.plan.ports[exit].segment, router.lookup(core.0)?.address)?,
                )
            }
            _ => hop?,
        };
        let is_tunnel = |port| self.plan.kind_at(port) == SegmentKind::Tunnel;
        let is_filtered = self.plan.routers[id].kernel == Kernel::Filters && !is_tunnel(port);
        if arrival.is_some_and(|arrival| exit.is_none() || is_filtered && !is_tunnel(arrival)) {
            return None;
        }
        self.listeners(Station::Port(port))
            .any(|station| station == Station::Port(next))
            .then_some((port, next))
    }
}
