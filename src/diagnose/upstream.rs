//! What keeps a group from crossing a border.

use super::{Case, Finding, fault, note};
use crate::config::Direction;
use crate::forward::{DropReason, SourceFilter};
use crate::protocol::view::LinkView;
use crate::types::{Channel, Family, TreeKey};

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    [upstream_silent, one_way, inside_source].into_iter().filter_map(|one| one(case)).collect()
}

fn upstream_silent<A: Family>(case: &Case<A>) -> Option<Finding> {
    let tree = case.tree.as_ref().filter(|_| case.router.config().is_gateway())?;
    let asked = case.source.map(|source| TreeKey::Channel(Channel { source, group: case.group }));
    let is_it = |key: &TreeKey<A>| *key == TreeKey::Group(case.group) || Some(*key) == asked;
    let border = case.router.borders().find(|border| border.joined.iter().any(is_it))?;
    let (name, version) = (case.name(border.upstream?), border.version?.number::<A>());
    let cause = format!(
        "The group is joined on {name}, with {}v{version}, and nothing of it has come.",
        A::either("IGMP", "MLD")
    );
    let cure = format!(
        "Check the group's address, and that {name} is where the provider sends it: that is often a VLAN \
         of its own. Many providers also want an address there, from their DHCP."
    );
    ((case.around.counts)(tree.key) == (0, 0)).then(|| fault("upstream_silent", cause, cure))
}

fn one_way<A: Family>(case: &Case<A>) -> Option<Finding> {
    let has_members = !case.members.is_empty();
    let source = case.source.filter(|_| case.interface.is_none());
    let way = source.and_then(|source| case.router.lookup(source)).map(|hop| hop.interface);
    let is_meant = |id, link: &LinkView<A>| case.is_asked_about(link) || way == Some(id);
    let (id, link) = case.links().find(|(id, link)| {
        link.spec.settings.direction == Direction::Out && (has_members || is_meant(*id, link))
    })?;
    let cause = format!("Nothing is taken from {}, whose `direction` is `out`.", link.spec.name);
    let finding = note("one_way", cause, "If it should be, set `direction: both`, and reload.");
    Some(Finding { is_fault: is_meant(id, &link), ..finding })
}

/// Hosts that name no source get a source-specific group from the upstream alone.
fn inside_source<A: Family>(case: &Case<A>) -> Option<Finding> {
    let config = Some(case.router.config()).filter(|config| case.is_ssm && config.is_gateway())?;
    let (sample, _) = case.drops().find(|(sample, _)| {
        let Some(from) = sample.interface.as_deref() else { return false };
        sample.reason == DropReason::NoMembers
            && !config.is_upstream(from)
            && case.members.iter().any(|one| {
                !matches!(one.filter, SourceFilter::Include(_)) && case.name(one.interface) != from
            })
    })?;
    let cause = format!(
        "{} sends from inside, and hosts that name no source get this group from the upstream alone.",
        sample.sender
    );
    Some(fault(
        "inside_source",
        cause,
        "Let them name the source, or send to a group outside `ssm_ranges`.",
    ))
}
