//! Invariant 11: a new flow in a mesh arrives whole, takes the short way, crosses once to each
//! region, spares bystanders, and keeps its way.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::network::REGIONS;
use super::script::{Run, SECOND, SMALL, Stream};
use super::traffic::Datagram;
use crate::protocol::MAX_COPIES;
use crate::sim::Violation;
use crate::sim::check::require;
use crate::types::{Group, Time};

const SIZE: u64 = 1316;
/// By then a flow has the short way, or has stopped if nobody wants it.
const MOVE_TIME: Duration = SECOND;

/// The flow under test.
struct Flow {
    sender: usize,
    group: Group,
    /// The machines that listen from its start to its end.
    members: BTreeSet<usize>,
    started_at: Time,
}

impl Run {
    pub(super) fn check_flow(&mut self) -> Result<(), Violation> {
        let sockets = &self.world.underlay.network.sockets;
        let fast = Vec::from_iter((0..self.count()).filter(|id| sockets[*id].rate.is_none()));
        let Some(&sender) = self.rng.choice(&fast) else { return Ok(()) };
        let share = self.rng.f32() * 1.2 - 0.1;
        let members = BTreeSet::from_iter(
            fast.into_iter().filter(|id| *id != sender && self.rng.f32() < share),
        );
        let group = Group::v4((0xef02_0000 + self.faults as u32).into());
        self.log(format!("r{sender} streams to {group}, which {members:?} have joined"));
        self.streams.push(Stream { group, source: None, members: members.clone() });
        members.iter().for_each(|id| self.configure(*id));
        self.run_for(SECOND * 2);
        self.traffic.datagrams.clear();
        let mut flow = Flow { sender, group, members, started_at: self.world.now };
        let settling = SECOND * if self.count() > SMALL { 30 } else { 12 };
        self.stream(&flow, settling);
        let shape = self.check_shape(&flow)?;

        self.log("round trips wobble".into());
        self.world.underlay.wobbles = true;
        self.stream(&flow, SECOND * 20);
        self.world.underlay.wobbles = false;
        let after = self.check_shape(&flow)?;
        require!(
            after == shape,
            11,
            "the wobble changes the flow's way from {shape:?} to {after:?}"
        );

        // The member with the most children leaves, and then a machine beside the tree dies.
        let children = |id: &usize| shape.iter().filter(|[from, _]| from == id).count();
        let leaver = flow.members.iter().copied().max_by_key(children);
        if let Some(leaver) = leaver {
            self.log(format!("r{leaver} leaves {group}"));
            flow.members.remove(&leaver);
            self.streams.last_mut().map(|stream| stream.members.remove(&leaver));
            self.configure(leaver);
            self.stream(&flow, settling);
        }
        let used =
            BTreeSet::from_iter(self.check_shape(&flow)?.into_iter().flatten().chain([sender]));
        let victim = self.cores().into_iter().find(|id| !used.contains(id));
        if let Some(victim) = victim {
            self.log(format!("the bystander r{victim} dies"));
            self.world.stop_machine(victim, false);
            self.stream(&flow, SECOND * 8);
        }
        let joiner = leaver.filter(|id| Some(*id) != victim && self.faults > 0);
        if let Some(joiner) = joiner {
            self.log(format!("r{joiner} joins {group} again"));
            self.streams.last_mut().map(|stream| stream.members.insert(joiner));
            self.configure(joiner);
            self.stream(&flow, settling);
            let members = flow.members.iter().copied().chain([joiner]).collect();
            self.check_shape(&Flow { members, ..flow })?;
        }
        self.check_arrivals(&flow)?;
        self.streams.pop();
        flow.members.iter().chain(&joiner).for_each(|id| self.configure(*id));
        victim.into_iter().for_each(|id| self.start(id));
        self.settle()
    }

    /// Sends for a while, and then one datagram that no line drops, which shows the whole way.
    fn stream(&mut self, flow: &Flow, span: Duration) {
        let pause = SECOND / if self.count() > SMALL { 10 } else { 50 };
        for _ in 0..span.div_duration_f32(pause) as u32 {
            self.traffic.send(&mut self.world, flow.sender, flow.group, SIZE);
            self.run_for(pause);
        }
        self.run_for(SECOND / 2);
        self.traffic.send(&mut self.world, flow.sender, flow.group, 0);
        self.run_for(SECOND / 2);
        // Behind a slow relay's backlog, it may still be on its way.
        if self
            .traffic
            .datagrams
            .last()
            .is_some_and(|last| last.arrivals.len() < flow.members.len())
        {
            self.run_for(SECOND);
        }
    }

    /// Checks the way of the newest datagram, and returns its hops.
    fn check_shape(&self, flow: &Flow) -> Result<BTreeSet<[usize; 2]>, Violation> {
        self.world.violation.clone().map_or(Ok(()), Err)?;
        let network = &self.world.underlay.network;
        let hops = self.traffic.datagrams.last().map_or(&[][..], |datagram| &datagram.hops);
        let region = |id: usize| network.sockets[id].region;
        let can_serve_all = |id: &usize| self.is_open_transit(*id);
        let needs_relay = !flow.members.iter().any(can_serve_all)
            && flow.members.iter().any(|id| !network.can_link(flow.sender, *id));
        let mut copies = BTreeMap::<_, usize>::new();
        hops.iter().for_each(|[from, _]| *copies.entry(*from).or_default() += 1);
        for (id, count) in copies {
            let is_member = flow.members.contains(&id);
            require!(
                id == flow.sender || is_member || needs_relay,
                11,
                "the bystander r{id} carries the flow"
            );
            let could_help = hops
                .iter()
                .any(|[from, to]| *from == id && can_serve_all(to) && flow.members.contains(to));
            require!(count <= MAX_COPIES || !could_help, 11, "r{id} sends {count} copies");
        }
        for place in (0..REGIONS).filter(|place| *place != region(flow.sender)) {
            let count = hops
                .iter()
                .filter(|[from, to]| region(*to) == place && region(*from) != place)
                .count();
            let can_share = flow.members.iter().any(|id| region(*id) == place && can_serve_all(id));
            require!(count <= 1 || !can_share, 11, "region {place} gets {count} copies: {hops:?}");
        }
        Ok(hops.iter().copied().collect())
    }

    fn check_arrivals(&self, flow: &Flow) -> Result<(), Violation> {
        let (network, datagrams) = (&self.world.underlay.network, &self.traffic.datagrams);
        let is_late = |datagram: &Datagram| datagram.sent_at - flow.started_at >= MOVE_TIME;
        let has_slow_hop = |datagram: &Datagram| {
            datagram.hops.iter().flatten().any(|id| network.sockets[*id].rate.is_some())
        };
        // A slow core may lose a flow's first second, and a slow relay any of it.
        let is_relay_slow =
            datagrams.iter().any(|datagram| is_late(datagram) && has_slow_hop(datagram));
        let mut last = BTreeMap::new();
        for (number, datagram) in datagrams.iter().enumerate() {
            let (hops, is_moved) = (&datagram.hops, is_late(datagram));
            for [from, _] in hops {
                require!(
                    *from == flow.sender || self.is_transit(*from),
                    11,
                    "r{from} is no transit, and carries datagram {number}"
                );
            }
            let is_wanted = !datagrams[0].arrivals.is_empty() || !flow.members.is_empty();
            require!(
                is_wanted || !is_moved || hops.is_empty(),
                11,
                "nobody wants datagram {number}, and it goes {hops:?}"
            );
            let arrivals = BTreeMap::from_iter(datagram.arrivals.iter().copied());
            require!(
                arrivals.len() == datagram.arrivals.len(),
                11,
                "datagram {number} arrives twice"
            );
            for &id in &flow.members {
                let is_direct = network.can_link(flow.sender, id);
                let may_lose =
                    if is_moved { is_relay_slow && !is_direct } else { has_slow_hop(datagram) };
                let Some(&at) = arrivals.get(&id) else {
                    require!(may_lose, 11, "r{id} misses datagram {number}, which goes {hops:?}");
                    continue;
                };
                // A slow line may hold a datagram for longer than a move waits.
                let before = last.insert(id, (at, has_slow_hop(datagram)));
                let is_in_order = before.is_none_or(|(before, was_slow)| before <= at || was_slow);
                require!(
                    is_in_order || has_slow_hop(&datagrams[0]),
                    11,
                    "r{id} gets datagram {number} too soon"
                );
                let (delay, bound) = (
                    at - datagram.sent_at,
                    network.delay(flow.sender, id).mul_f32(1.2) + Duration::from_millis(2),
                );
                require!(
                    delay <= bound || !is_moved || !is_direct,
                    11,
                    "datagram {number} takes {delay:?} to r{id}, and may take {bound:?}"
                );
            }
        }
        Ok(())
    }
}
