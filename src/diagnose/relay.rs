//! Groups that are relayed. Their tree is their carrier's, so most of the questions are about that.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::{Case, Finding, LISTED, MachineFacts, Question, fault, list, note, packets};
use crate::forward::DropReason;
use crate::protocol::view::{LinkView, Progress, TreeView};
use crate::protocol::{Refusal, Router};
use crate::types::{Family, Group, IfId, Net, TreeKey, covers};

fn lists<A: Family>(link: &LinkView<A>, group: Group<A>) -> bool {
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
        router.links().any(|(_, link)| lists(&link, *group))
            || group.is_link_local() && is_passing(*group)
    })?;
    Some(Question {
        group: group.carrier().any(),
        source: None,
        interface: question.interface.clone(),
    })
}

pub(super) fn kind<A: Family>(case: &Case<A>) -> String {
    let names =
        case.names(case.links().filter(|(_, link)| lists(link, case.group)).map(|(id, _)| id));
    format!(
        "{}, relayed on {names}; between routers it goes as {}",
        case.group,
        case.group.carrier()
    )
}

pub(super) fn findings<A: Family>(
    router: &Router<A>,
    around: &MachineFacts<A>,
    question: &Question,
    carrier: &Question,
) -> Vec<Finding> {
    let case = Case::open(router, around, question);
    let mut all = packets::findings(&case);
    all.retain(|one| one.code != DropReason::TtlExpired.name());
    all.extend(
        [not_relayed, relay_untrusted, boundary, relay_alone, relay_elsewhere]
            .into_iter()
            .filter_map(|one| one(&case)),
    );
    // Beyond a link that stops the group, other routers may well relay it.
    if all.iter().any(|finding| {
        finding.is_fault && ["relay_untrusted", "boundary"].contains(&&*finding.code)
    }) {
        all.retain(|finding| finding.code != "relay_alone");
    }
    // Between the links of one router, no tree is needed.
    let is_alone = router.neighbors().next().is_none() && around.mesh.is_none();
    let is_told =
        |one: &Finding| one.code.starts_with("interface_") || !is_alone && one.code != "no_members";
    let is_for_transit =
        |finding: &Finding| ["relay_untrusted", "reserved_group"].contains(&&*finding.code);
    let of_carrier = super::findings(router, around, carrier).into_iter();
    all.extend(of_carrier.filter(|finding| is_told(finding) && !is_for_transit(finding)));
    all
}

/// The same on a router that does not relay the group.
pub(super) fn in_transit<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let is_relayed =
        case.group.is_carrier() || case.router.tree(TreeKey::Group(case.group.carrier())).is_some();
    let is_refusing = case.router.is_refusing(Refusal::RelayUntrusted);
    let untrusted = (is_relayed || is_refusing).then(|| relay_untrusted(case)).flatten();
    // The group in question may be an ordinary one, whose own tree does cross.
    let of_group = |finding: Finding| Finding {
        is_fault: finding.is_fault && case.group.is_carrier(),
        ..finding
    };
    reserved(case).into_iter().chain(untrusted.map(of_group)).collect()
}

/// A router that is on a carrier's tree has nothing to say of it, unless a host sends there.
fn reserved<A: Family>(case: &Case<A>) -> Option<Finding> {
    let is_sent = case.drops().any(|(sample, _)| sample.reason == DropReason::Boundary);
    let is_idle = case.tree.is_none() && case.router.table().shared_tree(case.group).is_none();
    let cause = format!(
        "{} is kept for relayed groups between routers. Hosts can neither join nor send there.",
        Net::<A>::carriers()
    );
    (case.group.is_carrier() && (is_sent || is_idle))
        .then(|| fault("reserved_group", cause, "Let programs use another group."))
}

/// What lets relayed groups pass to these routers on an interface.
pub fn name_neighbors(interface: &str, routers: impl IntoIterator<Item = IpAddr>) -> String {
    let routers = Vec::from_iter(routers.into_iter().map(|router| format!("\"{router}\"")));
    format!(
        "If you trust the link, add `neighbors: [{}]` to the entry of {interface} in `interfaces`, do the same at \
         its other end, and reload.",
        routers.join(", ")
    )
}

/// Links with routers, over which the group does not pass.
pub(super) fn relay_untrusted<A: Family>(case: &Case<A>) -> Option<Finding> {
    let (router, is_carrier) = (case.router, case.group.is_carrier());
    let routers_on = |id| router.neighbors().filter(move |neighbor| neighbor.hop.interface == id);
    let is_untrusted = |link: &LinkView<A>| {
        let settings = &link.spec.settings;
        let is_it = |range: &Net<A>| match is_carrier {
            true => range.carried_by(case.group).is_some(),
            false => range.contains(&case.group.address()),
        };
        settings.remote.is_none()
            && settings.neighbors.is_empty()
            && !settings.relay.iter().any(is_it)
    };
    let links = Vec::from_iter(
        case.links().filter(|(id, link)| is_untrusted(link) && routers_on(*id).next().is_some()),
    );
    if links.is_empty() {
        return None;
    }
    let cause = format!(
        "Relayed groups do not pass to or from the routers on {}. Any host there could pose as one.",
        case.names(links.iter().map(|(id, _)| *id))
    );
    let cures = links.iter().take(LISTED).map(|(id, link)| {
        // A list of one family would shut the other's routers out.
        let facts = case.around.interfaces.iter().filter(|facts| *facts.name == *link.spec.name);
        let own = routers_on(*id).map(|neighbor| neighbor.hop.address.ip());
        name_neighbors(
            &link.spec.name,
            BTreeSet::from_iter(own.chain(facts.flat_map(|facts| facts.routers.clone()))),
        )
    });
    let is_fault = is_cut_off(case, &Vec::from_iter(links.iter().map(|(id, _)| *id)))
        || router.is_refusing(Refusal::RelayUntrusted) && relaying_links(case) == 0;
    Some(Finding { is_fault, ..fault("relay_untrusted", cause, Vec::from_iter(cures).join(" ")) })
}

/// A link that does not list the group, but has senders or is asked about.
fn not_relayed<A: Family>(case: &Case<A>) -> Option<Finding> {
    let is_heard = |link: &LinkView<A>| {
        let stays = [DropReason::LinkLocal, DropReason::TtlExpired, DropReason::NoMembers];
        case.drops().any(|(one, _)| {
            stays.contains(&one.reason) && one.interface.as_deref() == Some(&link.spec.name)
        })
    };
    let links = case.links().filter(|(_, link)| link.querier.is_some() && !lists(link, case.group));
    let links: Vec<_> =
        links.filter(|(_, link)| is_heard(link) || case.is_asked_about(link)).collect();
    let cause = format!(
        "The group is not relayed to or from {}.",
        case.names(links.iter().map(|(id, _)| *id))
    );
    let cure = "If it should be, add it to `relay` there, and reload.";
    let is_fault = links.iter().any(|(_, link)| case.is_asked_about(link));
    (!links.is_empty()).then(|| Finding { is_fault, ..fault("not_relayed", cause, cure) })
}

/// A link with routers whose `boundary` stops the group, or its carrier.
fn boundary<A: Family>(case: &Case<A>) -> Option<Finding> {
    let has_routers = |id| case.router.neighbors().any(|neighbor| neighbor.hop.interface == id);
    let ids = Vec::from_iter(case.links().filter_map(|(id, link)| {
        let bounds = |group: Group<A>| covers(&link.spec.settings.boundary, group.address());
        let is_stopped =
            bounds(case.group) && !lists(&link, case.group) || bounds(case.group.carrier());
        (is_stopped && has_routers(id)).then_some(id)
    }));
    let cause = format!(
        "A `boundary` keeps the group, or its carrier, from the routers on {}.",
        case.names(ids.clone())
    );
    let finding =
        fault("boundary", cause, "If it should pass, narrow that `boundary`, and reload.");
    (!ids.is_empty()).then(|| Finding { is_fault: is_cut_off(case, &ids), ..finding })
}

/// Whether the packets in question need one of these links.
fn is_cut_off<A: Family>(case: &Case<A>, ids: &[IfId]) -> bool {
    let way =
        case.source.and_then(|source| case.router.locate(source)).filter(|way| !way.is_on_link);
    way.is_some_and(|way| ids.contains(&way.hop.interface)) || is_alone(case)
}

/// How many links this router relays the group for. During an election, a link may yet be its own.
fn relaying_links<A: Family>(case: &Case<A>) -> usize {
    let is_ours = |link: &LinkView<A>| link.dr.is_none_or(|dr| dr == link.address);
    case.links().filter(|(_, link)| lists(link, case.group) && is_ours(link)).count()
}

/// Whether it lists the group, and has nobody to relay it to.
fn is_alone<A: Family>(case: &Case<A>) -> bool {
    let (table, carrier) = (case.router.table(), case.group.carrier());
    let is_rooted = |tree: TreeView<A>| matches!(tree.progress, Progress::Root(_));
    let is_root = table.core_of(carrier).is_none_or(|core| case.is_local(core.0))
        || case.router.tree(TreeKey::Group(carrier)).is_some_and(is_rooted);
    let branches = table.shared_tree(carrier).into_iter().flat_map(|entry| &entry.branches);
    let is_carried =
        |id| table.interface(id).is_some_and(|link| covers(&link.carried, case.group.address()));
    let has_parent = branches.clone().next().is_some();
    case.links().any(|(_, link)| lists(&link, case.group))
        && relaying_links(case) <= 1
        && (is_root || has_parent)
        && !branches.into_iter().any(|branch| is_carried(branch.interface))
}

fn relay_alone<A: Family>(case: &Case<A>) -> Option<Finding> {
    let cause = "This router relays the group for one link at most, and no other router relays it.";
    is_alone(case).then(|| {
        fault(
            "relay_alone",
            cause.into(),
            "Add it to `relay` on the other LANs' interfaces too, on the DR of each.",
        )
    })
}

fn relay_elsewhere<A: Family>(case: &Case<A>) -> Option<Finding> {
    let links =
        case.links().filter(|(_, link)| lists(link, case.group) && link.dr != Some(link.address));
    let places = links.map(|(_, link)| match link.dr {
        Some(dr) => format!("{} (the DR is {dr})", link.spec.name),
        None => format!("{} (the election is under way)", link.spec.name),
    });
    let places: Vec<_> = places.collect();
    let cause = format!(
        "Only the DR relays for a link, and this router is not the DR on {}.",
        list(&places)
    );
    let cure = "The DR must have the group in `relay` there too. Or give this router a lower `preference`.";
    (!places.is_empty()).then(|| note("not_designated", cause, cure))
}
