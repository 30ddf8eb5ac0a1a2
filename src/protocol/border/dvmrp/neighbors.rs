//! DVMRP neighbour discovery by Probes (draft-ietf-idmr-dvmrp-v3-11 §3.2), and `mrinfo` replies.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::border::outside::Upstream;
use crate::protocol::border::view::OutsideNeighbor;
use crate::protocol::link::ROUTED_TTL;
use crate::types::{Family, Time, is_unicast};
use crate::wire::dvmrp::{ALL_DVMRP_ROUTERS, Interface, Message};
use crate::wire::ip::{IGMP, Packet};

const NEIGHBOR_TIMEOUT: Duration = Duration::from_secs(35);
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// This many neighbours fit in a message at MTU 576.
const MAX_LISTED: usize = 128;

/// How a Probe changes the adjacency with its sender.
pub enum ProbeOutcome {
    Unchanged,
    /// The neighbour is new, or has begun to list this router.
    TwoWay,
    /// The neighbour has stopped listing this router.
    OneWay,
    Restarted,
}

struct Neighbor {
    expires_at: Time,
    generation: u32,
    hears_us: bool,
    /// Whether all its Probes came as plain unicast, not encapsulated, as mrouted's do on a tunnel.
    is_unwrapped: bool,
}

pub struct Neighbors<A: Family> {
    neighbors: BTreeMap<A, Neighbor>,
    generation: u32,
    /// The source address of our last Probe.
    own_address: Option<A>,
    probe_at: Time,
    quiet_until: Time,
}

impl<A: Family> Neighbors<A> {
    pub fn new(generation: u32) -> Self {
        let (neighbors, own_address, probe_at, quiet_until) = Default::default();
        Self { neighbors, generation, own_address, probe_at, quiet_until }
    }

    pub fn contains(&self, router: A) -> bool {
        self.neighbors.contains_key(&router)
    }

    /// Whether some neighbour lists this router, and our last Probe has listed that neighbour.
    pub fn is_adjacent(&self) -> bool {
        self.neighbors.values().any(|neighbor| neighbor.hears_us)
            && self.probe_at > self.quiet_until
    }

    pub fn send(&self, iface: &mut Upstream<A>, message: &Message<A>) {
        self.send_to(iface, ALL_DVMRP_ROUTERS.get(), message);
    }

    /// On a tunnel the draft encapsulates messages, but mrouted accepts only plain unicast
    /// (Appendix C). Both forms are sent, unless the far end is known to use plain unicast and to
    /// hear us: a silent one may need either, and so may one that encapsulates its own.
    pub fn send_to(&self, iface: &mut Upstream<A>, router: A, message: &Message<A>) {
        let (kind, payload) = (message.into(), &message.encode());
        let Some([_, remote]) = iface.link().spec.settings.ends() else {
            return iface.send(router, IGMP, kind, payload);
        };
        let far_end = self.neighbors.get(&remote);
        if !far_end.is_some_and(|far_end| far_end.is_unwrapped && far_end.hears_us) {
            iface.send(ALL_DVMRP_ROUTERS.get(), IGMP, kind, payload);
        }
        iface.send(remote, IGMP, kind, payload);
    }

    /// If the link's address has changed, returns the old one. The neighbours then see a new
    /// router, so each adjacency starts again.
    pub fn follow_address(&mut self, iface: &Upstream<A>) -> Option<A> {
        let old = self.own_address.take_if(|own| *own != iface.link().address)?;
        self.neighbors.values_mut().for_each(|neighbor| neighbor.hears_us = false);
        self.generation = self.generation.wrapping_add(1);
        self.probe_at = self.probe_at.min(self.quiet_until);
        Some(old)
    }

    pub fn receive(
        &mut self,
        iface: &mut Upstream<A>,
        from: A,
        generation: u32,
        hears_us: bool,
        is_unicast: bool,
    ) -> ProbeOutcome {
        let old = self.neighbors.remove(&from);
        if !iface.admits(from, self.neighbors.len()) {
            return ProbeOutcome::Unchanged;
        }
        let is_unwrapped = is_unicast && old.as_ref().is_none_or(|old| old.is_unwrapped);
        let expires_at = iface.now() + NEIGHBOR_TIMEOUT;
        self.neighbors.insert(from, Neighbor { expires_at, generation, hears_us, is_unwrapped });
        let (cause, outcome) = match old {
            Some(old) if old.generation != generation => {
                ("the DVMRP router has restarted", ProbeOutcome::Restarted)
            }
            Some(old) if hears_us && !old.hears_us => return ProbeOutcome::TwoWay,
            Some(old) if old.hears_us && !hears_us => return ProbeOutcome::OneWay,
            Some(_) => return ProbeOutcome::Unchanged,
            None => ("a DVMRP router has come", ProbeOutcome::TwoWay),
        };
        iface.log_neighbor(from, cause);
        self.probe_at = self.probe_at.min(self.quiet_until);
        outcome
    }

    fn addresses(&self) -> Vec<A> {
        self.neighbors.keys().copied().take(MAX_LISTED).collect()
    }

    pub fn deadline(&self) -> Time {
        self.neighbors.values().map(|neighbor| neighbor.expires_at).fold(self.probe_at, Time::min)
    }

    /// Sends a Probe if one is due, and returns the neighbours that have timed out.
    pub fn timeout(&mut self, iface: &mut Upstream<A>) -> Vec<A> {
        let now = iface.now();
        let gone = self.neighbors.extract_if(.., |_, neighbor| neighbor.expires_at <= now);
        let gone: Vec<_> = gone.map(|(router, _)| router).collect();
        gone.iter().for_each(|router| iface.log_neighbor(*router, "the DVMRP router is silent"));
        if self.probe_at <= now {
            let probe = Message::Probe { generation: self.generation, neighbors: self.addresses() };
            self.send(iface, &probe);
            self.own_address = Some(iface.link().address);
            (self.probe_at, self.quiet_until) =
                (now + iface.period() / 6, now + MIN_PROBE_INTERVAL);
        }
        gone
    }

    /// Lists only the upstream, so as not to reveal the domain's own links.
    pub fn answer_mrinfo(&self, iface: &mut Upstream<A>, request: &Packet<A>) {
        let (settings, mut neighbors) = (&iface.link().spec.settings, self.addresses());
        let remote = settings.ends().map(|[_, remote]| remote);
        let flags = match (remote, neighbors.is_empty()) {
            (Some(_), true) => Interface::<A>::TUNNEL | Interface::<A>::DOWN,
            (Some(_), false) => Interface::<A>::TUNNEL,
            (None, true) => Interface::<A>::LEAF,
            (None, false) => 0,
        };
        neighbors.extend(neighbors.is_empty().then(|| remote.unwrap_or(A::UNSPECIFIED)));
        let (address, threshold) = (iface.link().address, settings.ttl_threshold.max(1));
        let message =
            Message::Neighbors(vec![Interface { address, metric: 1, threshold, flags, neighbors }]);
        let (source, destination, payload) =
            (request.destination, request.source, &message.encode());
        if is_unicast(destination) {
            let packet = Packet { source, destination, protocol: IGMP, ttl: ROUTED_TTL, payload };
            iface.send_routed((&message).into(), &packet);
        }
    }

    pub fn views(&self) -> Vec<OutsideNeighbor<A>> {
        let view = |(&address, neighbor): (&A, &Neighbor)| OutsideNeighbor {
            address,
            expires_at: neighbor.expires_at,
            is_one_way: !neighbor.hears_us,
        };
        self.neighbors.iter().map(view).collect()
    }
}
