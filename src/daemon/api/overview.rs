//! Gathers this router's [`Overview`].

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::show::state_of;
use crate::daemon::mesh::router_name;
use crate::daemon::state::Daemon;
use crate::diagnose::overview::{self, Flow, Overview};
use crate::diagnose::{self, Finding, Question, streams};
use crate::protocol::Router;
use crate::types::{Family, Group, IfId};

/// For how many groups in each family the faults are looked up, and how many trees are searched for them.
const SUSPECTS: usize = 4;
const SEARCHED_TREES: usize = 10_000;
/// How many interfaces with members a flow names.
const MEMBERS: usize = 16;

impl Daemon {
    /// With at most `limit` flows, of one group or of all. The neighbours are those of the group's
    /// family, in which the query has come.
    pub(super) fn overview(&self, group: Option<Group<IpAddr>>, limit: usize) -> Overview {
        let dataplane = &self.wiring.dataplane;
        let views = dataplane.flows(group.map(Group::address));
        let omitted = views.len().saturating_sub(limit);
        let flows = views.into_iter().take(limit).map(|view| {
            let interface = self.name(view.arrival.map(IfId)).map(|name| name.to_string());
            Flow { view, interface, members: Vec::new(), is_first_hop: false }
        });
        let mut overview = Overview {
            name: router_name(self.wiring.config()),
            flows: flows.collect(),
            omitted,
            is_full: dataplane.omits_flows(),
            ..Overview::default()
        };
        let is_v6 = group.is_some_and(|group| group.address().is_ipv6());
        match self.wiring.v6_for_peers().filter(|_| is_v6) {
            Some(router) => self.add_place(router, &mut overview),
            None => {
                self.add_place(self.wiring.v4(), &mut overview);
                // No query about an IPv6 group can leave this router.
                overview.neighbors.retain(|_| !is_v6);
            }
        }
        self.add_family(self.wiring.v4(), &mut overview);
        self.wiring.v6().inspect(|router| self.add_family(router, &mut overview));
        self.adapt_cures(&mut overview.faults);
        overview
    }

    fn add_place<A: Family>(&self, router: &Router<A>, overview: &mut Overview) {
        // No fault of the whole router depends on the group.
        let group = A::either("239.0.0.1", "ff05::1:1").parse().expect("it is a group");
        let question = Question::new(group, None);
        (overview.id, overview.address) = (router.id().0, router.own_address().map(A::ip));
        self.with_machine_state(router, &question, Vec::new(), |machine| {
            overview.neighbors = overview::neighbors(router, machine, &question);
            overview.faults = overview::faults(router, machine, &question, true);
        });
    }

    fn add_family<A: Family>(&self, router: &Router<A>, overview: &mut Overview) {
        let groups = overview.flows.iter().filter_map(|flow| A::of(flow.view.key.group));
        let mut members = BTreeMap::from_iter(groups.map(|group| (group, Vec::new())));
        for member in router.members().take(if members.is_empty() { 0 } else { usize::MAX }) {
            if let Some(names) =
                members.get_mut(&member.group.address()).filter(|names| names.len() < MEMBERS)
            {
                names.extend(self.name(member.interface).map(|name| name.to_string()));
            }
        }
        let mut first_hops = BTreeMap::new();
        for flow in &mut overview.flows {
            let Some(names) = A::of(flow.view.key.group).and_then(|group| members.get(&group))
            else {
                continue;
            };
            flow.members.clone_from(names);
            flow.is_first_hop = *first_hops
                .entry((flow.view.arrival, flow.view.key.source))
                .or_insert_with(|| streams::is_first_hop(router, &flow.view));
        }
        let faults = self
            .suspects(router, &overview.flows)
            .into_iter()
            .flat_map(|question| self.faults(router, &question));
        overview.faults.extend(faults.collect::<Vec<_>>());
    }

    fn faults<A: Family>(&self, router: &Router<A>, question: &Question) -> Vec<Finding> {
        self.with_machine_state(router, question, Vec::new(), |machine| {
            overview::faults(router, machine, question, false)
        })
    }

    /// The groups that have drops, gaps or no tree.
    fn suspects<A: Family>(&self, router: &Router<A>, flows: &[Flow]) -> Vec<Question> {
        let drops = self.drops.samples().recent(self.now());
        let dropped = drops
            .filter(|(sample, _)| !diagnose::is_ordinary(sample.reason))
            .map(|(sample, _)| (sample.group, None));
        let lossy = flows.iter().filter(|flow| {
            flow.is_first_hop && flow.view.losses.is_some_and(|losses| losses.is_lasting())
        });
        let lossy = lossy.filter_map(|flow| Some((Group::new(flow.view.key.group)?, None)));
        let trees = router.trees().take(SEARCHED_TREES);
        let broken =
            trees.filter(|tree| matches!(state_of(tree), Some("no-core" | "no-route" | "joining")));
        let broken = broken
            .filter_map(|tree| Some((tree.key.group()?.any(), tree.key.fixed_target().map(A::ip))));
        let mut seen = BTreeSet::new();
        let suspects = lossy
            .chain(broken)
            .chain(dropped)
            .filter(|(group, _)| group.only::<A>().is_some() && seen.insert(*group));
        suspects.take(SUSPECTS).map(|(group, source)| Question::new(group, source)).collect()
    }
}
