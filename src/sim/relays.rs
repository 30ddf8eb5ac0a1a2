//! Draws the links that relay a discovery group, and checks that each hears the others once.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::check::{Truth, Violation, require};
use super::plan::{Plan, Port, SegmentId, SegmentKind};
use super::world::World;
use crate::types::{Family, Group, TreeKey};

/// Routers change their addresses in a scenario, so `neighbors` admits every address.
const ANY_NEIGHBOR: &str = "neighbors: [0.0.0.0/0, '::/0']";

/// Makes most links with hosts relay one group: a link-local one, or one of a range. The other
/// links get `neighbors`, but in one network of three only on some ports.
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
            plan.ports[port].settings.push(ANY_NEIGHBOR.into());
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
                || port.settings.iter().any(|key| key == ANY_NEIGHBOR)
        };
        let is_all_open = self.plan.ports.iter().all(is_open);
        for host in 0..self.hosts.len() {
            let (from, relayed) = (self.plan.hosts[host].segment, self.probe(host, group)?.relayed);
            let is_in_subnet = Plan::subnet(from).contains(&self.plan.hosts[host].address);
            let may_relay =
                |link: &SegmentId| links.contains(&from) && links.contains(link) && *link != from;
            let is_right = relayed.iter().all(|(link, copies)| may_relay(link) && *copies == 1);
            require!(is_right, 1, "{group} from h{host} is relayed as {relayed:?}");
            let missed = links.iter().find(|link| {
                is_all_open
                    && is_in_subnet
                    && may_relay(link)
                    && self.is_missed(truth, group, [from, **link], &relayed)
            });
            if let Some(link) = missed {
                require!(false, 1, "{group} from h{host} is not relayed to s{link}");
            }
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
