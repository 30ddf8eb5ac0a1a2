//! Groups that are relayed. Their tree is their carrier's, so most of the questions are about that.

use super::{Case, Finding, Question, Surroundings, fault, list, note, packets};
use crate::forward::DropReason;
use crate::protocol::Router;
use crate::protocol::view::LinkView;
use crate::types::{Family, Group, covers};

fn lists<A: Family>(link: &LinkView<A>, group: Group<A>) -> bool {
    link.querier.is_some() && covers(&link.spec.settings.relay, group.address())
}

/// The question about the group's carrier, if any link relays the group.
pub(super) fn of_carrier<A: Family>(router: &Router<A>, question: &Question) -> Option<Question> {
    let group = question
        .group
        .only()
        .filter(|group| router.links().any(|(_, link)| lists(&link, *group)))?;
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
    around: &Surroundings<A>,
    question: &Question,
    carrier: &Question,
) -> Vec<Finding> {
    let case = Case::open(router, around, question);
    let mut all = packets::findings(&case);
    all.retain(|one| one.code != DropReason::TtlExpired.name());
    all.extend(
        [not_relayed, relay_alone, relay_elsewhere].into_iter().filter_map(|one| one(&case)),
    );
    // Between the links of one router, no tree is needed.
    let is_alone = router.neighbors().next().is_none() && around.mesh.is_none();
    let is_told =
        |one: &Finding| one.code.starts_with("interface_") || !is_alone && one.code != "no_members";
    all.extend(super::findings(router, around, carrier).into_iter().filter(is_told));
    all
}

/// A link that does not list the group, but has senders or is asked about.
fn not_relayed<A: Family>(case: &Case<A>) -> Option<Finding> {
    let is_heard = |link: &LinkView<A>| {
        let stays = [DropReason::LinkLocal, DropReason::TtlExpired];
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

fn relay_alone<A: Family>(case: &Case<A>) -> Option<Finding> {
    let (table, carrier) = (case.router.table(), case.group.carrier());
    let is_root = table.core_of(carrier).is_none_or(|core| case.is_local(core.0));
    // During an election it may yet be this router's.
    let is_ours = |link: &LinkView<A>| link.dr.is_none_or(|dr| dr == link.address);
    let is_alone =
        case.links().filter(|(_, link)| lists(link, case.group) && is_ours(link)).count() <= 1
            && is_root
            && table.shared_tree(carrier).is_none_or(|entry| entry.branches.is_empty());
    let cause = "This router relays the group for one link at most, and no other router relays it.";
    is_alone.then(|| {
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
