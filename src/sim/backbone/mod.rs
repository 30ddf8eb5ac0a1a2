//! The network outside as a PIM or DVMRP router, and invariant 7 for it: a flow crosses the border
//! exactly when somebody on the other side wants it.
//!
//! The routers here share only the codecs with the border. Behind each is one host, which sends and joins.

mod dvmrp;
mod pim;

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::check::{Truth, Violation, require};
use super::numbers::{self, number, on_link};
use super::plan::{HostId, Plan, SegmentKind};
use super::wire::{Addressee, Frame, Station};
use super::world::World;
use crate::config::Protocol;
use crate::types::{Channel, Family, Group, Time, TreeKey};
use crate::wire::ip::Packet;

/// What the outside router may read during a call, and the packets that it sends.
pub(super) struct Context<'a, A: Family> {
    now: Time,
    /// The address that it speaks from.
    own: A,
    /// The host behind the router. Its address is also the RP's.
    host: A,
    /// What that host has joined.
    joined: &'a BTreeSet<TreeKey<A>>,
    period: Duration,
    /// The longest that a noisy link delays a frame.
    delay: Duration,
    /// Each packet's source and destination, protocol and payload.
    sent: Vec<([A; 2], u8, Vec<u8>)>,
}

impl<A: Family> Context<'_, A> {
    fn wants(&self, flow: Channel<A>) -> bool {
        self.joined.contains(&TreeKey::Channel(flow))
            || self.joined.contains(&TreeKey::Group(flow.group))
    }
}

pub(super) trait Backbone<A: Family> {
    fn receive(&mut self, cx: &mut Context<A>, packet: &Packet<A>);

    /// Called when the host joins or leaves, and six times in each period.
    fn tick(&mut self, cx: &mut Context<A>);

    /// Whether the host's packets to a group are sent onto the link.
    fn forwards(&self, now: Time, group: Group<A>) -> bool;

    /// Takes a data packet, and returns whether the host gets it. It may come in a Register from a border.
    fn take(&mut self, cx: &mut Context<A>, flow: Channel<A>, registrar: Option<A>) -> bool;
}

/// Gives a plan's borders this protocol, and moves the outside's host off their link.
pub(super) fn draw<A: Family>(plan: &mut Plan<A>, protocol: Protocol, rng: &mut Rng) {
    let Some(host) =
        plan.hosts.iter_mut().find(|host| plan.segments[host.segment].kind == SegmentKind::Outside)
    else {
        return;
    };
    host.address = Plan::elsewhere(host.address);
    let rp = numbers::address::<std::net::Ipv4Addr>(number(host.address)).to_string();
    for port in plan.ports.iter_mut().filter(|port| port.segment == host.segment) {
        port.addresses.retain(|address| *address != Plan::elsewhere(*address));
    }
    let rps = plan.families.list(|write| {
        let ranges = ["238.0.0.0/8", "239.0.0.0/8"].map(write).join(", ");
        format!("{{groups: [{ranges}], address: '{}'}}", write(&rp))
    });
    plan.has_outside_bsr = protocol == Protocol::Pim && rng.bool();
    let rps = if protocol == Protocol::Pim && !plan.has_outside_bsr {
        format!("rps: [{rps}], ")
    } else {
        String::new()
    };
    for router in &mut plan.routers {
        router.settings = router
            .settings
            .replace("border: {", &format!("border: {{protocol: {}, {rps}", protocol.name()));
    }
    plan.outside = protocol.of::<A>();
}

impl<A: Family> Plan<A> {
    /// The host outside, if it is behind a PIM or DVMRP router.
    pub(super) fn backbone_host(&self) -> Option<HostId> {
        let is_outside =
            |id: &HostId| self.segments[self.hosts[*id].segment].kind == SegmentKind::Outside;
        (0..self.hosts.len()).filter(|_| self.outside != Protocol::Igmp).find(is_outside)
    }

    /// The address of the outside router.
    pub(super) fn backbone_address(&self, host: HostId) -> A {
        on_link(numbers::address(number(Self::subnet(self.hosts[host].segment).addr()) + 1000))
    }

    /// The period of the outside router's Hellos, joins and reports.
    pub(super) fn backbone_period(&self) -> Duration {
        self.timers().echo_interval.clamp(Duration::from_secs(2), Duration::from_secs(60))
    }
}

impl<A: Family> World<A> {
    pub(super) fn start_backbone(&mut self) {
        let generation = self.rng.u32(..);
        self.backbone = Some(match self.plan.outside {
            Protocol::Dvmrp => Box::new(dvmrp::Router::new(generation)),
            _ => Box::new(pim::Router::new(generation, self.plan.has_outside_bsr)),
        });
    }

    pub(super) fn with_backbone<T>(
        &mut self,
        act: impl FnOnce(&mut dyn Backbone<A>, &mut Context<A>) -> T,
    ) -> Option<T> {
        let id = self.plan.backbone_host()?;
        let mut cx = Context {
            now: self.now,
            own: self.plan.backbone_address(id),
            host: self.plan.hosts[id].address,
            joined: &self.hosts[id].joined,
            period: self.plan.backbone_period(),
            delay: self.plan.timers().holdtime,
            sent: Vec::new(),
        };
        let result = act(self.backbone.as_mut()?.as_mut(), &mut cx);
        for ([source, destination], protocol, payload) in cx.sent {
            let packet = Packet { source, destination, protocol, ttl: 1, payload: &payload };
            let to = Addressee::Address(destination);
            self.send(Station::Host(id), to, packet.encode().into(), false);
        }
        Some(result)
    }

    pub(super) fn deliver_to_backbone(&mut self, frame: &Frame<A>) {
        self.with_backbone(|backbone, cx| backbone.receive(cx, &frame.packet()));
    }

    pub(super) fn check_backbone(
        &mut self,
        truth: &Truth<A>,
        outside: HostId,
    ) -> Result<(), Violation> {
        let link = self.plan.hosts[outside].segment;
        let groups = self.plan.groups.iter().copied();
        let groups: Vec<_> = groups.filter(|group| !self.plan.limited.contains(group)).collect();
        // Data creates the state, so all packets are sent before any is checked.
        let mut journeys = Vec::new();
        for (group, host) in
            groups.iter().flat_map(|group| (0..=outside).map(|host| (*group, host)))
        {
            journeys.push((group, host, self.probe(host, group)?));
        }
        for (group, host, journey) in journeys {
            let (key, crosses) = (self.key_for(host, group), journey.copies.contains_key(&link));
            if host == outside {
                let is_wanted = !self.audience(truth, host, group).is_empty();
                let verb = if is_wanted { "is not" } else { "is needlessly" };
                require!(
                    crosses == is_wanted || crosses && self.is_joined_for_sender(key),
                    7,
                    "s{link} {verb} asked for {key}"
                );
                continue;
            }
            let part = self.reaches_root(truth, self.plan.hosts[host].segment, key);
            // DVMRP has no way to ask for a channel that it has not seen.
            let can_ask = self.plan.outside == Protocol::Pim || key == TreeKey::Group(group);
            let is_wanted = self.hosts[outside].joined.contains(&key)
                && can_ask
                && part.is_some()
                && part == self.reaches_root(truth, link, key);
            require!(
                (crosses, journey.outside, journey.registers) == (is_wanted, is_wanted.into(), 0),
                7,
                "h{host} to {group} is wanted outside: {is_wanted}; it crosses: {crosses}, arrives {} times, and in {} Registers",
                journey.outside,
                journey.registers
            );
        }
        Ok(())
    }
}
