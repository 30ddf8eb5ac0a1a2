//! Links that relay a discovery group: drawing them, and checking that each hears the others once.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::check::{Truth, Violation, require};
use super::plan::{Plan, Port, SegmentId, SegmentKind};
use super::world::World;
use crate::types::{Family, Group, TreeKey};

/// Routers change their addresses in a scenario, so a link names them all.
const NAMED: &str = "neighbors: [0.0.0.0/0, '::/0']";

/// Has most of the links with hosts relay one group: a link-local one, or one of a range. The others
/// name their routers, or in one network of three only some of their ports do.
pub(super) fn draw<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    let (entry, group) = match rng.u8(..3) {
        0 => ("mdns", A::either("224.0.0.251", "ff02::fb")),
        1 => ("ssdp", A::either("239.255.255.250", "ff05::c")),
        _ => ("239.255.0.0/24, 'ff05::1:0/120'", A::either("239.255.0.1", "ff05::1:1")),
    };
    let has_hosts = |kind| matches!(kind, SegmentKind::Shared | SegmentKind::HostsOnly);
    let links =
        (0..plan.segments.len()).filter(|id| has_hosts(plan.segments[*id].kind) && rng.u8(..3) > 0);
    let links: Vec<_> = links.collect();
    for port in plan.ports.iter_mut().filter(|port| links.contains(&port.segment)) {
        port.settings.push(format!("relay: [{entry}]"));
    }
    let names_all = rng.u8(..3) > 0;
    for id in (0..plan.segments.len()).filter(|id| !links.contains(id)) {
        let is_shared = plan.segments[id].kind == SegmentKind::Shared;
        for &port in
            plan.segments[id].ports.iter().filter(|_| is_shared && (names_all || rng.bool()))
        {
            plan.ports[port].settings.push(NAMED.into());
        }
    }
    plan.relayed = group.parse().ok().map(|group| (group, links));
}

impl<A: Family> World<A> {
    pub(super) fn check_relays(&mut self, truth: &Truth<A>) -> Result<(), Violation> {
        let Some((group, links)) = self.plan.relayed.clone() else { return Ok(()) };
        let is_open = |port: &Port<A>| {
            self.plan.segments[port.segment].kind != SegmentKind::Shared
                || links.contains(&port.segment)
                || port.settings.iter().any(|key| key == NAMED)
        };
        let is_whole = self.plan.ports.iter().all(is_open);
        for host in 0..self.hosts.len() {
            let (from, relayed) = (self.plan.hosts[host].segment, self.probe(host, group)?.relayed);
            let is_near = Plan::subnet(from).contains(&self.plan.hosts[host].address);
            let may =
                |link: &SegmentId| links.contains(&from) && links.contains(link) && *link != from;
            require!(
                relayed.iter().all(|(link, copies)| may(link) && *copies == 1),
                1,
                "{group} from h{host} is relayed as {relayed:?}"
            );
            let missed = links.iter().find(|link| {
                is_whole
                    && is_near
                    && may(link)
                    && self.is_missed(truth, group, [from, **link], &relayed)
            });
            require!(
                missed.is_none(),
                1,
                "{group} from h{host} is not relayed to s{}",
                missed.unwrap_or(&0)
            );
        }
        Ok(())
    }

    fn is_missed(
        &self,
        truth: &Truth<A>,
        group: Group<A>,
        ends: [SegmentId; 2],
        relayed: &BTreeMap<SegmentId, u32>,
    ) -> bool {
        let [from, to] =
            ends.map(|link| self.reaches_root(truth, link, TreeKey::Group(group.carrier())));
        from.is_some() && from == to && !relayed.contains_key(&ends[1])
    }
}
