//! Findings about `from` and `services`. A filter is meant to stop packets, so it is a fault only
//! for a sender that the question names.

use super::{Code, Facts, Finding, fault_if, list};
use crate::forward::DropReason;
use crate::protocol::view::LinkView;
use crate::types::{Family, IfId, covers};
use crate::wire::discovery::Protocol;

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    from_filter(facts).into_iter().chain(service_filter(facts)).collect()
}

/// The senders whose packets were lately stopped for these reasons, as the start of a sentence.
fn stopped<A: Family>(facts: &Facts<A>, reason: DropReason) -> Option<String> {
    let samples = facts.drops().filter(|(sample, _)| sample.reason == reason);
    let senders = Vec::from_iter(samples.map(|(sample, _)| match &sample.interface {
        Some(name) => format!("{} on {name}", sample.sender),
        None => sample.sender.to_string(),
    }));
    (!senders.is_empty()).then(|| format!(" That has stopped packets from {}.", list(senders)))
}

fn lists<A: Family>(facts: &Facts<A>, link: &LinkView<A>) -> bool {
    covers(&link.spec.settings.relay, facts.group.address())
}

fn from_filter<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let wants = |id: IfId, link: &LinkView<A>| {
        lists(facts, link)
            || facts.has_members_on(id)
            || facts.has_neighbor_on(id)
            || facts.config.is_upstream(&link.spec.name)
    };
    let rules = Vec::from_iter(facts.links().filter(|(id, link)| wants(*id, link)).filter_map(
        |(_, link)| {
            Some(match &link.spec.settings.from.as_ref()?[..] {
                [] => format!("Nothing leaves on {}, whose `from` is empty.", link.spec.name),
                origins => format!(
                    "Data leaves on {} only if it comes from {}.",
                    link.spec.name,
                    list(origins)
                ),
            })
        },
    ));
    let stopped = stopped(facts, DropReason::FromFilter);
    let is_fault = facts.is_source_given && stopped.is_some();
    let cause = rules[..rules.len().min(super::LISTED)].join(" ") + &stopped.unwrap_or_default();
    let cure =
        "If more should pass, add the sender's interface or subnet to that `from`, and reload.";
    (!rules.is_empty()).then(|| fault_if(is_fault, Code::FromFilter, cause, cure))
}

fn service_filter<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    Protocol::of(facts.group.address().ip(), 0).filter(|protocol| protocol.has_services())?;
    let rules = Vec::from_iter(facts.links().filter_map(|(_, link)| {
        Some(match &link.spec.settings.services.as_ref()?.0[..] {
            [] => format!(
                "No service is announced on {0}, or may be asked for from {0}.",
                link.spec.name
            ),
            types => format!(
                "On {}, only these are announced or may be asked for: {}.",
                link.spec.name,
                list(types)
            ),
        })
    }));
    let stopped = stopped(facts, DropReason::ServiceFilter);
    let cause = rules[..rules.len().min(super::LISTED)].join(" ") + &stopped.unwrap_or_default();
    let cure = "If another should pass, look its type up with `cbtd show services`, add it to `services` there, and reload.";
    (!rules.is_empty()).then(|| fault_if(false, Code::ServiceFilter, cause, cure))
}
