//! Sends one data packet through the routers' tables, as the shards would.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use derive_where::derive_where;

use super::check::{Violation, require};
use super::plan::{HostId, Kernel, PortId, RouterId, SegmentId, SegmentKind};
use super::wire::Station;
use super::world::World;
use crate::forward::{
    Arrival, Decision, DropReason, Header, Notice, PreviousHop, Sighting, Treatment, decide,
};
use crate::types::{Channel, Core, Family, Group, IfId};

/// Where a packet went.
#[derive(Clone, Debug)]
#[derive_where(Default)]
pub struct Journey<A: Family = Ipv4Addr> {
    /// How often each link carried it natively. The sender's own frame counts.
    pub copies: BTreeMap<SegmentId, u32>,
    /// How often it was relayed onto each link.
    pub relayed: BTreeMap<SegmentId, u32>,
    /// How often a border sent it to the RP in a Register.
    pub registers: u32,
    /// How often it reached the host behind a PIM or DVMRP router.
    pub outside: u32,
    /// Whether a router had to stop it from going round.
    pub was_guarded: bool,
    /// The routers that it reached.
    pub routers: BTreeSet<RouterId>,
    /// What their data planes would tell of it.
    pub notices: Vec<(RouterId, Notice<A>)>,
}

/// A copy that has reached a router.
struct Copy<A: Family> {
    router: RouterId,
    arrival: Arrival,
    /// Stands for the sender's MAC.
    sender: usize,
    header: Header<A>,
    /// The step that made this copy.
    cause: Option<usize>,
}

impl<A: Family> World<A> {
    /// Sends a packet, and fails if a router forwards a copy that it has itself caused.
    pub fn probe(&mut self, host: HostId, group: Group<A>) -> Result<Journey<A>, Violation> {
        self.probes += 1;
        let (source, id) = (self.plan.hosts[host].address, self.probes as u16);
        let (mut journey, mut pending, mut notices) = (Journey::default(), Vec::new(), Vec::new());
        let mut steps: Vec<(RouterId, Option<usize>)> = Vec::new();
        let is_outside = self.plan.backbone_host() == Some(host);
        if is_outside && !self.backbone.as_ref().is_some_and(|one| one.forwards(self.now, group)) {
            return Ok(journey);
        }
        journey.copies.insert(self.plan.hosts[host].segment, 1);
        let mut exports = Vec::new();
        let is_fenced = self.plan.fenced.contains(&group);
        let ttl = if is_fenced { self.plan.hosts[host].fenced_ttl } else { u8::MAX };
        pending.extend(self.copies_from(Station::Host(host), Header { source, group, ttl }, None));
        let mut sightings = Vec::new();
        while !pending.is_empty() {
            // Copies race, so any may be next.
            let copy = pending.swap_remove(self.rng.usize(..pending.len()));
            let node = &mut self.nodes[copy.router];
            let Some(router) = &node.router else { continue };
            let header = copy.header;
            let [mac @ .., _, _] = (copy.sender as u64).to_le_bytes();
            let decision = decide(router.table(), copy.arrival, &header);
            let sighted = Sighting::all(router.table(), copy.arrival, &header, &decision);
            sightings.extend(sighted.map(|sighting| (copy.router, sighting)));
            journey.routers.insert(copy.router);
            if matches!(&decision, Decision::Replicate(outputs) if outputs.is_cut_by_threshold()) {
                notices.push((copy.router, copy.arrival, DropReason::TtlThreshold));
            }
            let (mut relayed, mut onward) = (Vec::new(), header);
            let decision = match decision {
                Decision::Relay(relay) => {
                    (relayed, onward) = (relay.links().collect(), relay.carrier);
                    relay.onward()
                }
                _ => decision,
            };
            let (outputs, core) = match decision {
                Decision::Drop(reason) if relayed.is_empty() => {
                    notices.push((copy.router, copy.arrival, reason));
                    continue;
                }
                _ if !node.guard.admit(
                    self.now,
                    PreviousHop::new(copy.arrival, mac),
                    &header,
                    id,
                ) =>
                {
                    journey.was_guarded = true;
                    notices.push((copy.router, copy.arrival, DropReason::Looped));
                    continue;
                }
                Decision::Replicate(outputs) => {
                    let port = |id: IfId| self.plan.routers[copy.router].ports[id.index()];
                    exports.extend(
                        outputs.registration().map(|one| (port(one.interface), Some(one.own))),
                    );
                    exports.extend(outputs.clone().map(|id| (port(id), None)));
                    (outputs.collect(), None)
                }
                Decision::Encapsulate(core) => (Vec::new(), Some(core)),
                Decision::Drop(_) | Decision::Relay(_) => (Vec::new(), None),
            };
            let mut causes = std::iter::successors(copy.cause, |step| steps[*step].1);
            if causes.any(|step| steps[step].0 == copy.router)
                || steps.len() > self.plan.ports.len() * 4
            {
                let name = &self.plan.routers[copy.router].name;
                return Err(Violation::new(
                    4,
                    format!("a packet from h{host} to {group} circulates through {name}"),
                ));
            }
            let (cause, header) = (Some(steps.len()), Header { ttl: onward.ttl - 1, ..onward });
            steps.push((copy.router, copy.cause));
            for (interface, header) in relayed {
                let port = self.plan.routers[copy.router].ports[interface.index()];
                *journey.relayed.entry(self.plan.ports[port].segment).or_default() += 1;
                pending.extend(self.copies_from(Station::Port(port), header, cause));
            }
            for interface in outputs {
                let port = self.plan.routers[copy.router].ports[interface.index()];
                *journey.copies.entry(self.plan.ports[port].segment).or_default() += 1;
                pending.extend(self.copies_from(Station::Port(port), header, cause));
            }
            if let Some(router) = core.and_then(|core| self.tunnel_to(copy.router, core)) {
                pending.push(Copy {
                    router,
                    arrival: Arrival::Encapsulated,
                    sender: copy.router,
                    header,
                    cause,
                });
            }
        }
        for (port, registrar) in exports {
            let backbone = self.plan.backbone_host().map(Station::Host);
            if self.listeners(Station::Port(port)).any(|one| Some(one) == backbone) {
                require!(!is_outside, 4, "a packet from h{host} to {group} returns to the outside");
                let flow = Channel { source, group };
                let arrives =
                    self.with_backbone(|backbone, desk| backbone.take(desk, flow, registrar));
                journey.outside += u32::from(arrives == Some(true));
                journey.registers += u32::from(registrar.is_some());
            }
        }
        // The data plane hands the control thread only samples.
        for (router, arrival, reason) in notices {
            let notice =
                Notice { reason, interface: arrival.interface(), source, group, mac: None };
            journey.notices.push((router, notice));
            if matches!(reason, DropReason::Looped | DropReason::OffTree) && self.rng.u8(..4) == 0 {
                self.with_router(router, |router, now| router.handle_notice(now, notice));
            }
        }
        for (router, sighting) in sightings {
            self.with_router(router, |router, now| router.handle_sighting(now, sighting));
        }
        Ok(journey)
    }

    /// Carries the IP-in-IP with which a router tests the way to a core.
    pub(super) fn send_test_packet(&mut self, from: RouterId, bytes: &[u8]) {
        // Of its two fragments, the first has the inner header, and stands for both.
        let (source, inner) = A::either((12, 20), (8, 48));
        let offset = bytes[A::either(7, 43)] & A::either(0xff, 0xf8);
        let address = |at: usize| A::read(&bytes[at..]);
        if let Some(core) =
            self.tunnel_to(from, Core(address(source + A::LENGTH))).filter(|_| offset == 0)
        {
            let group =
                Group::new(address(inner + source + A::LENGTH)).expect("a test is for a group");
            let sighting = Sighting {
                treatment: Treatment::Decapsulated,
                source: address(inner + source),
                group,
            };
            self.with_router(core, |router, now| router.handle_sighting(now, sighting));
        }
    }

    fn copies_from(
        &self,
        sender: Station,
        header: Header<A>,
        cause: Option<usize>,
    ) -> impl Iterator<Item = Copy<A>> {
        let mac = match sender {
            Station::Port(port) => port,
            Station::Host(host) => self.plan.ports.len() + host,
        };
        self.listeners(sender).filter_map(move |station| {
            let Station::Port(port) = station else { return None };
            let port = &self.plan.ports[port];
            Some(Copy {
                router: port.router,
                arrival: Arrival::Native(port.interface),
                sender: mac,
                header,
                cause,
            })
        })
    }

    /// Follows unicast routes to a core, if they lead there and every router passes IP-in-IP on.
    pub(super) fn tunnel_to(&self, mut id: RouterId, core: Core<A>) -> Option<RouterId> {
        let is_tunnel = |port: PortId| {
            self.plan.segments[self.plan.ports[port].segment].kind == SegmentKind::Tunnel
        };
        let mut arrival = None;
        for _ in 0..u8::MAX {
            let router = self.router(id)?;
            if self.has_address(id, core.0) {
                return Some(id);
            }
            let (port, next) = self.unicast_hop(id, core.0)?;
            let is_kernels = arrival.is_some_and(|arrival| !is_tunnel(arrival) && !is_tunnel(port));
            match self.plan.routers[id].kernel {
                Kernel::Filters if is_kernels => return None,
                Kernel::Refuses if is_kernels => _ = router.table().exits().get(&core)?,
                _ => {}
            }
            self.listeners(Station::Port(port)).find(|station| *station == Station::Port(next))?;
            (id, arrival) = (self.plan.ports[next].router, Some(next));
        }
        None
    }
}
