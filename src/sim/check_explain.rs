//! Invariant 8: `explain` finds a fault exactly when a member misses a sender's packets.

use std::collections::BTreeSet;

use super::check::{Truth, Violation, require};
use super::plan::{HostId, RouterId, SegmentId};
use super::probe::Journey;
use super::world::World;
use crate::diagnose::{self, Drops, Evidence, Finding, MachineState, Question, Sample};
use crate::protocol::Router;
use crate::protocol::view::Progress;
use crate::types::{Family, Group, TreeKey};

/// How many hosts send to each group with a shared tree.
const SENDERS: usize = 2;

impl<A: Family> World<A> {
    pub(super) fn check_explanations(&mut self) -> Result<(), Violation> {
        let truth = self.truth();
        for (&key, members) in truth.members.iter().take(8) {
            let senders: Vec<_> = match key {
                TreeKey::Channel(channel) => Vec::from_iter(self.plan.host_at(channel.source)),
                _ => (0..SENDERS).map(|_| self.rng.usize(..self.hosts.len())).collect(),
            };
            for (sender, group) in senders.into_iter().zip(key.group().into_iter().cycle()) {
                let journey = self.probe(sender, group)?;
                self.check_explanation(&truth, sender, group, members, &journey)?;
            }
        }
        Ok(())
    }

    fn check_explanation(
        &self,
        truth: &Truth<A>,
        sender: HostId,
        group: Group<A>,
        members: &BTreeSet<SegmentId>,
        journey: &Journey<A>,
    ) -> Result<(), Violation> {
        let key = self.key_for(sender, group);
        let part_of = |link| self.router_on(link).map(|(id, _)| truth.partition_of[id]);
        let part = part_of(self.plan.hosts[sender].segment);
        let fault_at = |id| self.fault_at(id, sender, group, journey);
        // Across a partition, each side has a core of its own and knows nothing of the other.
        let is_expected = |link| {
            part_of(link).is_some() && (part_of(link) == part || key != TreeKey::Group(group))
        };
        for &link in
            members.iter().filter(|link| is_expected(**link) && !journey.copies.contains_key(link))
        {
            let mut path =
                self.path_from(link, key).into_iter().chain(journey.routers.iter().copied());
            let is_explained = path.any(|id| fault_at(id).is_some());
            require!(
                is_explained,
                8,
                "s{link} gets nothing from h{sender} to {group}, and no router says why"
            );
        }
        if !self.is_limited(key) && self.audience(truth, sender, group).len() == members.len() {
            for (id, _) in self.running().filter(|(id, _)| Some(truth.partition_of[*id]) == part) {
                if let Some(Finding { code, cause, .. }) = fault_at(id) {
                    let name = self.name(id);
                    let what = format!("all get {group} from h{sender}, but {name} says {code}");
                    return Err(Violation::new(8, format!("{what}: {cause}")));
                }
            }
        }
        Ok(())
    }

    /// The routers on a link, and on the links that their joins lead over.
    fn path_from(&self, link: SegmentId, key: TreeKey<A>) -> BTreeSet<RouterId> {
        let (mut path, mut links) = (BTreeSet::new(), vec![link]);
        while let Some(link) = links.pop() {
            for id in self.working_ports(link).map(|port| self.plan.ports[port].router) {
                let progress =
                    self.router(id).and_then(|router| router.tree(key)).map(|tree| tree.progress);
                if let (true, Some(Progress::Joining { hop, .. } | Progress::OnTree { hop, .. })) =
                    (path.insert(id), progress)
                {
                    links.push(self.segment_at(id, hop.interface));
                }
            }
        }
        path
    }

    /// The first fault that a router finds with one packet.
    pub(super) fn fault_at(
        &self,
        id: RouterId,
        sender: HostId,
        group: Group<A>,
        journey: &Journey<A>,
    ) -> Option<Finding> {
        let (group, source) = (group.any(), Some(self.plan.hosts[sender].address.ip()));
        let question = Question::new(group, source);
        let findings = self
            .with_facts(id, journey, |router, facts| diagnose::findings(router, facts, &question));
        findings?.into_iter().find(|finding| finding.is_fault)
    }

    /// Calls `inspect` with a router and what it has seen of one packet. The facts list no
    /// interfaces, because a dead one would explain any loss.
    pub(super) fn with_facts<T>(
        &self,
        id: RouterId,
        journey: &Journey<A>,
        inspect: impl FnOnce(&Router<A>, &MachineState<A>) -> T,
    ) -> Option<T> {
        let router = self.router(id)?;
        let mut drops = Drops::default();
        for (_, sample) in journey.drop_samples.iter().filter(|(at, _)| *at == id) {
            let link = sample.interface.and_then(|link| router.link(link));
            let interface = link.map(|link| link.spec.name.as_str().into());
            let (group, sender, reason) = (sample.group.any(), sample.source.ip(), sample.reason);
            let sample = Sample { group, reason, interface, sender, is_from_a_host: false };
            drops.remember(self.now, sample, Evidence::default());
        }
        let has_dropped = journey.drop_samples.iter().any(|(at, _)| *at == id);
        let has_come = journey.routers.contains(&id);
        // The packet stands for a stream.
        let stream = self.now.as_micros();
        let counts =
            (u64::from(has_come && !has_dropped) * stream, u64::from(has_dropped) * stream);
        // A router may drop one copy and forward another, as a border does with what comes back.
        let has_passed = journey.forwarders.contains(&id);
        let machine = self.nodes[id].machine.as_ref();
        let facts = MachineState {
            flows: Vec::new(),
            mesh: machine.map(|machine| self.underlay.view(self.now, machine)),
            strays: Vec::new(),
            now: self.now,
            interfaces: Vec::new(),
            drops: &drops,
            local_joins: Vec::new(),
            cluster: None,
            is_routed: &|to| self.unicast_hop(id, to).is_some(),
            unused_route: &|_| None,
            counts: &|_| counts,
            flow_counts: &|_, _| (u64::from(has_passed) * stream, counts.1),
        };
        Some(inspect(router, &facts))
    }
}
