//! Findings about relayed groups. Between routers they travel on the tree of a carrier group, so
//! most checks run on that group.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::code::Scope;
use super::{
    Code, Facts, Finding, LISTED, MachineState, Question, fault, fault_if, filters, list, note,
    packets,
};
use crate::forward::DropReason;
use crate::protocol::view::{LinkView, Progress, TreeView};
use crate::protocol::{Refusal, Router};
use crate::types::{Family, Group, IfId, Net, TreeKey, covers};

fn is_listed<A: Family>(link: &LinkView<A>, group: Group<A>) -> bool {
    link.querier.is_some() && covers(&link.spec.settings.relay, group.address())
}

/// The question about the group's carrier, if any link relays the group, or if the group is
/// link-local and other routers do.
pub(super) fn of_carrier<A: Family>(router: &Router<A>, question: &Question) -> Option<Question> {
    let is_passing = |group: Group<A>| {
        router.tree(TreeKey::Group(group.carrier())).is_some()
            || router.is_refusing(Refusal::RelayUntrusted)
    };
    let group = question.group.only().filter(|group| {
        router.links().any(|(_, link)| is_listed(&link, *group))
            || group.is_link_local() && is_passing(*group)
    })?;
    Some(Question { group: group.carrier().any(), source: None, ..question.clone() })
}

pub(super) fn kind<A: Family>(facts: &Facts<A>) -> String {
    let names = facts
        .names(facts.links().filter(|(_, link)| is_listed(link, facts.group)).map(|(id, _)| id));
    let (group, carrier) = (facts.group, facts.group.carrier());
    let group = if group.any() == Group::BROADCAST.any() {
        "UDP broadcast".into()
    } else {
        group.to_string()
    };
    format!("{group}, relayed on {names}; between routers it goes as {carrier}")
}

pub(super) fn findings<A: Family>(
    router: &Router<A>,
    machine: &MachineState<A>,
    question: &Question,
    carrier: &Question,
) -> Vec<Finding> {
    let facts = Facts::open(router, machine, question);
    let mut findings = packets::findings(&facts);
    findings.retain(|finding| finding.code != Code::TtlExpired);
    findings.extend(filters::findings(&facts));
    let checks = [not_relayed, relay_untrusted, boundary, relay_alone, relay_elsewhere];
    findings.extend(checks.into_iter().filter_map(|check| check(&facts)));
    // Beyond a link that stops the group, other routers may well relay it.
    let mut faults = findings.iter().filter(|finding| finding.is_fault);
    if faults.any(|fault| matches!(fault.code, Code::RelayUntrusted | Code::Boundary)) {
        findings.retain(|finding| finding.code != Code::RelayAlone);
    }
    // Between the links of one router, no tree is needed.
    let is_alone = router.neighbors().next().is_none();
    let is_relevant = |finding: &Finding| match finding.code {
        Code::InterfaceAbsent | Code::InterfaceDown => true,
        Code::InterfaceFailed | Code::InterfaceUnused => true,
        Code::NoMembers | Code::RelayUntrusted | Code::ReservedGroup | Code::FromFilter => false,
        code => !is_alone || code.scope() == Scope::Peer,
    };
    findings.extend(super::findings(router, machine, carrier).into_iter().filter(is_relevant));
    findings
}

/// The findings on a router that does not relay the group, but may carry it for others.
pub(super) fn in_transit<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let is_relayed = facts.group.is_carrier()
        || facts.router.tree(TreeKey::Group(facts.group.carrier())).is_some();
    let is_refusing = facts.router.is_refusing(Refusal::RelayUntrusted);
    let untrusted = (is_relayed || is_refusing).then(|| relay_untrusted(facts)).flatten();
    // The group in question may be an ordinary one, whose own tree does cross.
    let is_carrier = facts.group.is_carrier();
    let of_group = |found: Finding| Finding { is_fault: found.is_fault && is_carrier, ..found };
    reserved(facts).into_iter().chain(untrusted.map(of_group)).collect()
}

/// A carrier group is reported if a host sends to it, or if this router is not on its tree.
fn reserved<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let is_sent = facts.drops().any(|(sample, _)| sample.reason == DropReason::Boundary);
    let is_idle = facts.tree.is_none() && facts.table.shared_tree(facts.group).is_none();
    let cause = format!(
        "{} is kept for relayed groups between routers. Hosts can neither join nor send there.",
        Net::<A>::carriers()
    );
    (facts.group.is_carrier() && (is_sent || is_idle))
        .then(|| fault(Code::ReservedGroup, cause, "Let programs use another group."))
}

/// The cure that lets relayed groups pass to these routers on an interface.
pub fn name_neighbors(interface: &str, routers: impl IntoIterator<Item = IpAddr>) -> String {
    let routers = Vec::from_iter(routers.into_iter().map(|router| format!("\"{router}\"")));
    format!(
        "If you trust the link, add `neighbors: [{}]` to the entry of {interface} in `interfaces`, do the same at \
         its other end, and reload.",
        routers.join(", ")
    )
}

/// Links with routers, over which the group does not pass.
pub(super) fn relay_untrusted<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let (router, is_carrier) = (facts.router, facts.group.is_carrier());
    let routers_on = |id| router.neighbors().filter(move |neighbor| neighbor.hop.interface == id);
    let is_untrusted = |link: &LinkView<A>| {
        let settings = &link.spec.settings;
        let has_group = |range: &Net<A>| match is_carrier {
            true => range.carried_by(facts.group).is_some(),
            false => range.contains(&facts.group.address()),
        };
        settings.remote.is_none()
            && settings.neighbors.is_empty()
            && (settings.from.is_some()
                || settings.services.is_some()
                || !settings.relay.iter().any(has_group))
    };
    let links = Vec::from_iter(
        facts.links().filter(|(id, link)| is_untrusted(link) && routers_on(*id).next().is_some()),
    );
    if links.is_empty() {
        return None;
    }
    let cause = format!(
        "Relayed groups do not pass to or from the routers on {}. Any host there could pose as one.",
        facts.names(links.iter().map(|(id, _)| *id))
    );
    let cures = links.iter().take(LISTED).map(|(id, link)| {
        // A list of one family would shut the other's routers out.
        let ports = facts.machine.interfaces.iter().filter(|port| *port.name == *link.spec.name);
        let own = routers_on(*id).map(|neighbor| neighbor.hop.address.ip());
        let routers = own.chain(ports.flat_map(|port| port.routers.clone()));
        name_neighbors(&link.spec.name, BTreeSet::from_iter(routers))
    });
    let is_fault = is_cut_off(facts, &Vec::from_iter(links.iter().map(|(id, _)| *id)))
        || router.is_refusing(Refusal::RelayUntrusted) && relaying_links(facts) == 0;
    Some(fault_if(is_fault, Code::RelayUntrusted, cause, Vec::from_iter(cures).join(" ")))
}

/// A link that does not list the group, but has senders or is asked about.
fn not_relayed<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let is_heard = |link: &LinkView<A>| {
        let stays = [DropReason::LinkLocal, DropReason::TtlExpired, DropReason::NoMembers];
        facts
            .drops()
            .any(|(sample, _)| stays.contains(&sample.reason) && sample.is_on(&link.spec.name))
    };
    let links =
        facts.links().filter(|(_, link)| link.querier.is_some() && !is_listed(link, facts.group));
    let links: Vec<_> =
        links.filter(|(_, link)| is_heard(link) || facts.is_asked_about(link)).collect();
    let cause = format!(
        "The group is not relayed to or from {}.",
        facts.names(links.iter().map(|(id, _)| *id))
    );
    let cure = "If it should be, add it to `relay` there, and reload.";
    let is_fault = links.iter().any(|(_, link)| facts.is_asked_about(link));
    (!links.is_empty()).then(|| fault_if(is_fault, Code::NotRelayed, cause, cure))
}

/// A link with routers whose `boundary` stops the group, or its carrier.
fn boundary<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let ids = Vec::from_iter(facts.links().filter_map(|(id, link)| {
        let bounds = |group: Group<A>| covers(&link.spec.settings.boundary, group.address());
        let is_stopped =
            bounds(facts.group) && !is_listed(&link, facts.group) || bounds(facts.group.carrier());
        (is_stopped && facts.has_neighbor_on(id)).then_some(id)
    }));
    let cause = format!(
        "A `boundary` keeps the group, or its carrier, from the routers on {}.",
        facts.names(ids.clone())
    );
    let finding =
        fault(Code::Boundary, cause, "If it should pass, narrow that `boundary`, and reload.");
    (!ids.is_empty()).then(|| Finding { is_fault: is_cut_off(facts, &ids), ..finding })
}

/// Whether the packets in question need one of these links.
fn is_cut_off<A: Family>(facts: &Facts<A>, ids: &[IfId]) -> bool {
    let route = facts.source.and_then(|source| facts.router.locate(source));
    route.is_some_and(|route| !route.is_on_link && ids.contains(&route.hop.interface))
        || is_alone(facts)
}

/// How many links this router relays the group for. During an election, a link may yet be its own.
fn relaying_links<A: Family>(facts: &Facts<A>) -> usize {
    let is_ours = |link: &LinkView<A>| link.dr.is_none_or(|dr| dr == link.address);
    facts.links().filter(|(_, link)| is_listed(link, facts.group) && is_ours(link)).count()
}

/// Whether this router lists the group, and has no other link or router to relay it to.
fn is_alone<A: Family>(facts: &Facts<A>) -> bool {
    let (table, carrier) = (facts.table, facts.group.carrier());
    let is_rooted = |tree: TreeView<A>| matches!(tree.progress, Progress::Root(_));
    let is_root = table.core_of(carrier).is_none_or(|core| facts.is_local(core.0))
        || facts.router.tree(TreeKey::Group(carrier)).is_some_and(is_rooted);
    let branches = table.shared_tree(carrier).into_iter().flat_map(|entry| &entry.branches);
    let is_carried =
        |id| table.interface(id).is_some_and(|link| covers(&link.carried, facts.group.address()));
    let has_parent = branches.clone().next().is_some();
    facts.links().any(|(_, link)| is_listed(&link, facts.group))
        && relaying_links(facts) <= 1
        && (is_root || has_parent)
        && !branches.into_iter().any(|branch| is_carried(branch.interface))
}

fn relay_alone<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let cause = "This router relays the group for one link at most, and no other router relays it.";
    let cure = "Add it to `relay` on the other LANs' interfaces too, on the DR of each.";
    is_alone(facts).then(|| fault(Code::RelayAlone, cause.into(), cure))
}

fn relay_elsewhere<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let links = facts.links().map(|(_, link)| link).filter(|link| is_listed(link, facts.group));
    let places = links.filter(|link| link.dr != Some(link.address)).map(|link| match link.dr {
        Some(dr) => format!("{} (the DR is {dr})", link.spec.name),
        None => format!("{} (the election is under way)", link.spec.name),
    });
    let places: Vec<_> = places.collect();
    let cause = format!(
        "Only the DR relays for a link, and this router is not the DR on {}.",
        list(&places)
    );
    let cure = "The DR must have the group in `relay` there too. Or give this router a lower `preference`.";
    (!places.is_empty()).then(|| note(Code::NotDesignated, cause, cure))
}
