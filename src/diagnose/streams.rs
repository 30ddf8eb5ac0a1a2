//! Findings from the numbers that RTP and MPEG-TS carry.

use super::{Code, Facts, Finding, fault_if};
use crate::forward::flows::{FlowView, Kind};
use crate::protocol::Router;
use crate::types::{Family, IfId, covers};

/// Whether no other router of the domain has had the flow before this one.
pub fn is_first_hop<A: Family>(router: &Router<A>, flow: &FlowView) -> bool {
    let (Some(id), Some(source)) = (flow.arrival.map(IfId), A::of(flow.key.source)) else {
        return false;
    };
    router.link(id).is_some_and(|link| {
        let is_host = covers(&link.spec.subnets, source) || router.table().is_local(source);
        let mut neighbors = router.neighbors().filter(|neighbor| neighbor.hop.interface == id);
        // A neighbour may have given the flow its own address.
        link.spec.settings.remote.is_none()
            && neighbors.all(|neighbor| is_host && neighbor.hop.address != source)
    })
}

/// Such as "12 packets (1.2%) of the RTP stream from 10.0.1.2 to port 5000 in 10 s".
fn describe(flow: &FlowView, missing: u64) -> String {
    let kind = if flow.kind == Kind::Rtp { "RTP" } else { "MPEG-TS" };
    let percent = flow.losses.unwrap_or_default().percent(missing);
    let (key, port) = (flow.key, flow.key.port.unwrap_or_default());
    let to = std::net::SocketAddr::new(key.group, port);
    format!(
        "{} ({percent}%) of the {kind} stream from {} to {to} in 10 s",
        super::count_packets(missing),
        key.source
    )
}

/// The finding for the link between two routers, if the second lacks packets that the first had.
pub fn lost_on_link([from, to]: [&str; 2], before: &FlowView, after: &FlowView) -> Option<Finding> {
    let missing = Some(after.lost_since(before)).filter(|missing| *missing > 0)?;
    let cause =
        format!("The way from {from} to {to} has lost at least {}.", describe(after, missing));
    let cure = format!(
        "Look between the two for a bad cable, Wi-Fi or congestion. `cbtd show counters` has the copies that could \
         not leave {from}, and the overruns at {to}."
    );
    let code = if before.is_wrapped { Code::IpipLost } else { Code::LostBetween };
    Some(fault_if(after.losses?.is_lasting(), code, cause, cure))
}

/// The streams of the sender in question, the worst first.
pub(super) fn streams<'a, A: Family>(facts: &'a Facts<A>) -> Vec<&'a FlowView> {
    let source = facts.source.filter(|_| facts.is_source_given).map(A::ip);
    let is_wanted = |flow: &&FlowView| {
        flow.losses.is_some() && source.is_none_or(|source| flow.key.source == source)
    };
    let mut streams = Vec::from_iter(facts.machine.flows.iter().filter(is_wanted));
    streams.sort_by_key(|flow| std::cmp::Reverse(flow.losses.map(|losses| losses.settled)));
    streams
}

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let worst = streams(facts).into_iter().next().and_then(|flow| Some((flow, flow.losses?)));
    let finding = worst.filter(|(_, losses)| losses.settled > 0).map(|(flow, losses)| {
        let missing = describe(flow, losses.settled);
        let (code, cause, cure) = match is_first_hop(facts.router, flow) {
            true => (
                Code::LostBefore,
                format!("This is the stream's first router, and it has missed {missing}."),
                "Look at the sender, and at its link or the provider's. `cbtd show counters` has this router's own overruns.".into(),
            ),
            false => (
                Code::StreamLoss,
                format!("This router has missed {missing}."),
                format!("`cbtd trace {} --source {}` names the link that loses them.", flow.key.group, flow.key.source),
            ),
        };
        fault_if(losses.is_lasting(), code, cause, cure)
    });
    finding.into_iter().collect()
}
