//! Turns a path into the list of hops that `cbtd trace` prints.

use super::Hop;
use super::walk::{End, Leg, Path, Visit};

fn hop(visit: &Visit) -> Hop {
    let report = &visit.report;
    let is_involved = report.is_wanted || report.sender_on.is_some();
    let packets = visit.packets.filter(|(taken, _)| is_involved || *taken > 0);
    Hop {
        router: visit.name(),
        address: report.address,
        rtt_ms: Some(visit.rtt.as_micros() as f64 / 1000.0),
        delay_ms: report.link_delay.map(|micros| micros as f64 / 1000.0),
        link: report.link,
        role: report.role.clone(),
        sender_on: report.sender_on.clone(),
        packets_in: packets.map(|(taken, _)| taken),
        packets_out: packets.map(|(_, out)| out),
        lost: report
            .streams
            .iter()
            .filter_map(|flow| Some(flow.losses?.total))
            .reduce(u64::saturating_add),
        findings: report.findings.clone(),
    }
}

fn silent_hop(leg: &Leg) -> Option<Hop> {
    let End::Silent(step) = &leg.end else { return None };
    let router = step.address.to_string();
    Some(Hop { router, address: Some(step.address), role: "silent".into(), ..Hop::default() })
}

/// The path in order, and then the `culprit` if it lies beside it.
pub(super) fn list(path: &Path, culprit: Option<&Visit>) -> Vec<Hop> {
    let mut hops = Vec::from_iter(path.near.visits.iter().map(hop).chain(silent_hop(&path.near)));
    if let Some(leg) = &path.far {
        hops.extend(silent_hop(leg).into_iter().chain(leg.visits.iter().rev().map(hop)));
    }
    let mut listed = Vec::from_iter(path.visits().map(|visit| visit.report.id));
    let mut if_new = |visit: &Visit| {
        let is_new = !listed.contains(&visit.report.id);
        listed.push(visit.report.id);
        is_new.then(|| hop(visit))
    };
    if let Some(leg) = &path.search {
        hops.extend(leg.visits.iter().filter_map(&mut if_new).chain(silent_hop(leg)));
    }
    hops.extend(culprit.and_then(if_new));
    hops
}
