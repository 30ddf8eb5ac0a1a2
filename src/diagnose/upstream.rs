//! Findings about a gateway's upstream, and about the direction of a border.

use super::{Code, Facts, Finding, fault, note};
use crate::config::Direction;
use crate::forward::{DropReason, SourceFilter};
use crate::protocol::view::LinkView;
use crate::types::{Channel, Family, TreeKey};

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    [upstream_silent, one_way, inside_source].into_iter().filter_map(|check| check(facts)).collect()
}

fn upstream_silent<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let tree = facts.tree.as_ref().filter(|_| facts.config.is_gateway())?;
    let asked = facts.source.map(|source| TreeKey::Channel(Channel { source, group: facts.group }));
    let is_asked = |key: &TreeKey<A>| *key == TreeKey::Group(facts.group) || Some(*key) == asked;
    let border = facts.router.borders().find(|border| border.joined.iter().any(is_asked))?;
    let (name, version) = (facts.name(border.upstream?), border.version?.number::<A>());
    let cause = format!(
        "The group is joined on {name}, with {}v{version}, and nothing of it has come.",
        A::either("IGMP", "MLD")
    );
    let cure = format!(
        "Check the group's address, and that {name} is where the provider sends it: that is often a VLAN \
         of its own. Many providers also want an address there, from their DHCP."
    );
    (facts.counts(tree.key) == (0, 0)).then(|| fault(Code::UpstreamSilent, cause, cure))
}

fn one_way<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let has_members = !facts.members.is_empty();
    let source = facts.source.filter(|_| facts.interface.is_none());
    let source_link =
        source.and_then(|source| facts.router.lookup(source)).map(|hop| hop.interface);
    let is_selected =
        |id, link: &LinkView<A>| facts.is_asked_about(link) || source_link == Some(id);
    let (id, link) = facts.links().find(|(id, link)| {
        link.spec.settings.direction == Direction::Out && (has_members || is_selected(*id, link))
    })?;
    let cause = format!("Nothing is taken from {}, whose `direction` is `out`.", link.spec.name);
    let finding = note(Code::OneWay, cause, "If it should be, set `direction: both`, and reload.");
    Some(Finding { is_fault: is_selected(id, &link), ..finding })
}

/// Hosts that name no source get a source-specific group from the upstream alone.
fn inside_source<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let config = Some(facts.config).filter(|config| facts.is_ssm && config.is_gateway())?;
    let (sample, _) = facts.drops().find(|(sample, _)| {
        let Some(from) = sample.interface.as_deref() else { return false };
        sample.reason == DropReason::NoMembers
            && !config.is_upstream(from)
            && facts.members.iter().any(|member| {
                !matches!(member.filter, SourceFilter::Include(_))
                    && facts.name(member.interface) != from
            })
    })?;
    let cause = format!(
        "{} sends from inside, and hosts that name no source get this group from the upstream alone.",
        sample.sender
    );
    let cure = "Let them name the source, or send to a group outside `ssm_ranges`.";
    Some(fault(Code::InsideSource, cause, cure))
}
