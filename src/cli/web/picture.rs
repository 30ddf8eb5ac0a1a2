//! Turns the routers' overviews into what the page draws: links, and each stream's way over them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::daemon::crawl::Domain;
use crate::diagnose::overview::{Flow, FlowRow};
use crate::diagnose::{Finding, streams};
use crate::forward::flows::FlowKey;

/// Two routers' losses are compared only if they were read within this time.
const MAX_SKEW: Duration = Duration::from_secs(2);

/// All links between two routers, which are indexes of the domain.
#[derive(Default)]
pub struct Link {
    /// Each end's interface.
    pub interfaces: [Option<String>; 2],
    pub bits_per_second: u64,
    /// What a link of the mesh measures itself: half of its round trip, and its loss before repair.
    pub delay_ms: Option<f64>,
    pub mesh_loss_percent: Option<f64>,
    /// The worst that a stream's own numbers show.
    pub loss_percent: Option<f64>,
}

/// A stream at one router.
#[derive(Serialize)]
pub struct Hop {
    /// The router's id, and that of the router before it.
    pub id: u32,
    pub from: Option<u32>,
    /// Whether it comes from there in IP-in-IP.
    pub is_wrapped: bool,
    pub is_first_hop: bool,
    /// How much is lost on the way from there, or before the first router.
    pub link_loss_percent: f64,
    #[serde(flatten)]
    pub row: FlowRow,
}

#[derive(Default)]
pub struct Picture {
    pub links: BTreeMap<[usize; 2], Link>,
    pub streams: BTreeMap<FlowKey, Vec<Hop>>,
    /// The finding about one stream, for each pair of routers between which some are lost.
    pub faults: BTreeMap<[usize; 2], Finding>,
}

/// The routers that have one flow.
type Holders<'a> = BTreeMap<usize, &'a Flow>;

/// The router from which `at` gets the flow.
fn previous(domain: &Domain, holders: &Holders, at: usize) -> Option<usize> {
    let flow = holders[&at];
    let Some(arrival) = flow.view.arrival else {
        return holders.iter().find(|(_, other)| other.view.is_wrapped).map(|(index, _)| *index);
    };
    let on_link = domain.routers[at]
        .overview
        .neighbors
        .iter()
        .filter(|neighbor| neighbor.step.link == arrival);
    on_link.filter(|_| !flow.is_first_hop).filter_map(|neighbor| domain.find(at, neighbor)).find(
        |other| {
            let Some(theirs) = holders.get(other).map(|flow| &flow.view) else { return false };
            let mut neighbors = domain.routers[*other].overview.neighbors.iter();
            // A neighbour that gets the flow by the same link is a sibling.
            let sends_here = neighbors.any(|back| {
                Some(back.step.link) != theirs.arrival && domain.find(*other, back) == Some(at)
            });
            sends_here && theirs.dropped.is_none() && !theirs.is_wrapped
        },
    )
}

fn ordered([a, b]: [usize; 2]) -> [usize; 2] {
    [a.min(b), a.max(b)]
}

fn raise(figure: &mut Option<f64>, other: Option<f64>) {
    *figure = [*figure, other].into_iter().flatten().reduce(f64::max);
}

impl Picture {
    pub fn of(domain: &Domain) -> Self {
        let (mut picture, mut flows) = (Self::default(), BTreeMap::<_, Holders>::new());
        for (at, visit) in domain.routers.iter().enumerate() {
            for neighbor in &visit.overview.neighbors {
                let Some(other) = domain.find(at, neighbor).filter(|other| *other != at) else {
                    continue;
                };
                let link = picture.links.entry(ordered([at, other])).or_default();
                link.interfaces[usize::from(at > other)]
                    .get_or_insert(neighbor.step.interface.clone());
                raise(
                    &mut link.delay_ms,
                    neighbor.link.and_then(|link| link.rtt_ms).map(|rtt| rtt / 2.0),
                );
                raise(
                    &mut link.mesh_loss_percent,
                    neighbor.link.and_then(|link| link.loss_percent),
                );
            }
            for flow in &visit.overview.flows {
                flows.entry(flow.view.key).or_default().insert(at, flow);
            }
        }
        for (key, mut holders) in flows {
            // A branch that was cut off lately still lists the flow.
            if holders.values().any(|flow| flow.view.bits_per_second > 0) {
                holders.retain(|_, flow| flow.view.bits_per_second > 0);
            }
            let hops = holders.keys().map(|at| picture.hop(domain, &holders, *at)).collect();
            picture.streams.insert(key, hops);
        }
        picture
    }

    /// Also adds the hop to its link.
    fn hop(&mut self, domain: &Domain, holders: &Holders, at: usize) -> Hop {
        let (flow, here, from) = (holders[&at], &domain.routers[at], previous(domain, holders, at));
        let (name, losses, is_wrapped) = (
            here.overview.label(),
            flow.view.losses.unwrap_or_default(),
            flow.view.arrival.is_none(),
        );
        let mut missing = if flow.is_first_hop { losses.settled } else { 0 };
        if let Some(from) = from {
            let (there, before) = (&domain.routers[from], &holders[&from].view);
            if here.read_at.max(there.read_at) - here.read_at.min(there.read_at) < MAX_SKEW {
                missing = flow.view.lost_since(before);
                let finding =
                    streams::lost_on_link([&there.overview.label(), &name], before, &flow.view);
                if let Some(finding) = finding.filter(|finding| finding.is_fault) {
                    self.faults.entry([from, at]).or_insert(finding);
                }
            }
            if let Some(link) = self.links.get_mut(&ordered([from, at])) {
                link.bits_per_second =
                    link.bits_per_second.saturating_add(flow.view.bits_per_second);
                raise(
                    &mut link.loss_percent,
                    flow.view.losses.map(|losses| losses.percent(missing)),
                );
            }
        }
        Hop {
            id: here.overview.id,
            from: from.map(|from| domain.routers[from].overview.id),
            is_wrapped,
            is_first_hop: flow.is_first_hop,
            link_loss_percent: losses.percent(missing),
            row: flow.row(&name),
        }
    }
}
