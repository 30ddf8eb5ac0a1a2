//! Why a member is not known, or not served.

use super::{Case, Condition, Finding, fault, list, note};
use crate::forward::DropReason;
use crate::protocol::view::{FlowState, LinkView, Progress};
use crate::protocol::{LocalJoin, Refusal};
use crate::types::{Channel, Family, IfId, Net};
use crate::wire::igmp::Version;

const NAME_THE_SOURCE: &str = "A receiver must name the source, over IGMPv3 or MLDv2: `cbtd recv GROUP:PORT \
                               --source IP`. A join for any source is refused in `ssm_ranges`.";

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let older = case.links().filter_map(|(id, link)| older_igmp(case, id, &link));
    let mut all: Vec<_> = older.chain(any_source(case)).chain(local_member(case)).collect();
    all.extend(limit(case));
    // Whoever has joined in vain is not helped by being told to join.
    if !all.iter().any(|finding| finding.is_fault) {
        all.extend(no_members(case));
    }
    all.extend(not_designated(case));
    all.extend(handed_over(case));
    all.extend(own_firewall(case));
    all
}

/// The hosts on a link whose reports for the group were refused, by whether they spoke IGMPv3.
fn refused<A: Family>(case: &Case<A>, link: Option<IfId>, is_v3: bool) -> Vec<String> {
    let reports = case.router.refused_reports().filter(|(id, report)| {
        link.is_none_or(|link| link == *id)
            && report.group == case.group
            && is_v3 == (report.version == Version::V3)
    });
    reports.map(|(id, report)| format!("{} on {}", report.host, case.name(id))).collect()
}

fn older_igmp<A: Family>(case: &Case<A>, id: IfId, link: &LinkView<A>) -> Option<Finding> {
    link.querier.filter(|_| case.is_ssm)?;
    let (name, hosts) = (&link.spec.name, refused(case, Some(id), false));
    let is_bridge =
        case.around.interfaces.iter().any(|one| *one.name == **name && one.is_older_querier);
    let (protocol, newest) = (A::either("IGMP", "MLD"), Version::V3.number::<A>());
    let (key, word) = (A::either("igmp.version", "igmp.mld_version"), protocol.to_lowercase());
    let wait = format!("Hosts return to v{newest} by themselves, within about five minutes.");
    let (why, cure) = match link.older_querier {
        _ if link.spec.settings.igmp.version < Version::V3 => (
            format!("its `{key}` is older than v{newest}"),
            format!("Set `{key}: {newest}` there. {wait}"),
        ),
        _ if is_bridge => (
            format!("the bridge {name} is an {protocol}v{} querier itself", newest - 1),
            format!("Run `ip link set {name} type bridge mcast_{word}_version {newest}`. {wait}"),
        ),
        Some(querier) if querier.is_unspecified() => (
            "a switch or bridge is a querier older than v3, from 0.0.0.0".to_owned(),
            format!(
                "Set that querier to {protocol}v{newest}, or turn it off. For a Linux bridge, run `ip link set \
                 BRIDGE type bridge mcast_{word}_version {newest}`. {wait}"
            ),
        ),
        Some(querier) => (
            format!("the querier {querier} is older than v{newest}"),
            format!("Set that querier to {protocol}v{newest}, or stop it. {wait}"),
        ),
        None if hosts.is_empty() => return None,
        None => (
            format!("they speak an {protocol} older than v{newest}"),
            format!(
                "On a Linux host, set `net.{}.conf.INTERFACE.force_{word}_version` to 0, and stop \
                 any older querier. {wait} Or use a group outside `ssm_ranges`.",
                A::either("ipv4", "ipv6")
            ),
        ),
    };
    let cause = format!("Hosts cannot name a source on {name}: {why}.");
    Some(match hosts.is_empty() {
        true => note("older_igmp", cause, cure),
        false => fault(
            "older_igmp",
            format!("{cause} So the join of {} was refused.", list(hosts)),
            cure,
        ),
    })
}

fn any_source<A: Family>(case: &Case<A>) -> Option<Finding> {
    let mut hosts = refused(case, None, true);
    let own = case.links().filter(|(id, link)| {
        let is_it = |join: &LocalJoin<A>| join.group == case.group && join.sources.is_empty();
        case.is_ssm && link.spec.local_joins.iter().any(is_it) && !case.has_members_on(*id)
    });
    hosts.extend(own.map(|(_, link)| format!("a program of this machine on {}", link.spec.name)));
    let cause = format!("The join of {} was refused, because it names no source.", list(&hosts));
    (!hosts.is_empty()).then(|| fault("ssm_mismatch", cause, NAME_THE_SOURCE))
}

/// Why an interface does not take `local_apps`, if it does not.
pub(super) fn unfit_for_programs<A: Family>(case: &Case<A>, name: &str) -> Option<String> {
    let config = case.router.config();
    match config.interface(name)? {
        _ if config.is_upstream(name) => Some(format!("{name} is the outside.")),
        settings if settings.masquerade => Some(format!("{name} masquerades.")),
        settings if !settings.is_device() => Some(format!("{name} is the router's own port.")),
        _ => None,
    }
}

fn local_member<A: Family>(case: &Case<A>) -> Option<Finding> {
    let is_served = |name: &String| {
        case.links().any(|(_, link)| link.spec.name == *name && link.spec.settings.has_programs())
            || case
                .around
                .interfaces
                .iter()
                .any(|one| *one.name == **name && one.condition == Condition::Resting)
    };
    let devices: Vec<_> = case.around.local_joins.iter().filter(|name| !is_served(name)).collect();
    let name = devices.first()?;
    let cause = format!(
        "A program on this machine has joined on {}. The router neither hears its joins nor \
         forwards to it: it gets only what others send on that link.",
        list(&devices)
    );
    let cure = match case.router.config().interface(name) {
        _ if *name == "lo" => {
            "Let it join on another interface, and set `local_apps: true` there.".to_owned()
        }
        _ if let Some(why) = unfit_for_programs(case, name) => {
            format!("{why} Let it join on another interface, and set `local_apps: true` there.")
        }
        None if case.around.mesh.is_some() => format!(
            "Let it join on the default route's interface. Or add `{{name: {name}, type: local}}` to `interfaces`, \
             and reload."
        ),
        Some(_) => format!("Set `local_apps: true` on {name} in `interfaces`, and reload."),
        None => format!(
            "Add `{{name: {name}, local_apps: true}}` to `interfaces`, and reload. `type: local` in \
             place of that key serves the programs and leaves the link alone."
        ),
    };
    Some(fault("local_member", cause, cure))
}

fn limit<A: Family>(case: &Case<A>) -> Option<Finding> {
    use Refusal::*;
    let limits = [GroupLimit, MembershipLimit, SourceLimit, PendingJoinLimit];
    let is_refusing = |limit: &Refusal| case.router.is_refusing(*limit);
    let limit = limits.into_iter().find(is_refusing).filter(|_| case.tree.is_none())?;
    let cause = format!("The group may be among those that were refused. {}", limit.meaning());
    Some(fault(limit.name(), cause, "Raise that limit, and reload."))
}

fn no_members<A: Family>(case: &Case<A>) -> Option<Finding> {
    if case.progress() != Progress::Idle || case.links().any(|(id, _)| case.has_members_on(id)) {
        return None;
    }
    let is_taken = |(flow, state): &(Channel<A>, FlowState)| {
        flow.group == case.group && matches!(state, FlowState::Sent | FlowState::Registered)
    };
    if case.router.borders().any(|border| border.flows.iter().any(is_taken)) {
        return None;
    }
    let is_root = match case.target {
        // On a LAN, another of the source's routers may be the root.
        Some(source) if case.is_ssm => {
            let has_hosts = |id| case.router.link(id).is_some_and(|link| link.querier.is_some());
            let way = case
                .router
                .locate(source)
                .filter(|way| way.is_on_link && has_hosts(way.hop.interface));
            way.is_some_and(|way| {
                case.router.neighbors().all(|one| one.hop.interface != way.hop.interface)
            })
        }
        target => target.is_some_and(|core| case.is_local(core)),
    };
    let others = Vec::from_iter(case.channels.iter().filter(|one| Some(**one) != case.source));
    let misnamed = format!(
        "Receivers have named the source {}. Check that this is the one they mean.",
        list(&others)
    );
    let cure = match case.is_ssm {
        true if !others.is_empty() => &misnamed,
        true if !case.router.config().is_gateway() => NAME_THE_SOURCE,
        _ => {
            "Start a receiver, and check with `ip maddress` that it joined on a link that its \
             router uses. For a device that never reports its groups, use `static_groups`."
        }
    };
    Some(if is_root {
        let cause = "This router is the root, and no host or router has joined.";
        fault("no_members", cause.into(), cure)
    } else {
        let cause = "No host here has joined, and no router joins through this one. That does \
                     not keep hosts here from sending.";
        note("no_members", cause.into(), cure)
    })
}

/// The router's part is done, and what is left to go wrong it cannot see.
fn handed_over<A: Family>(case: &Case<A>) -> Option<Finding> {
    let (tree, source) = (case.tree.as_ref()?, case.source.filter(|_| case.is_source_given)?);
    let links = tree.children.iter().copied().filter(|id| case.has_members_on(*id));
    let links: Vec<_> = links
        .filter(|id| case.router.lookup(source).is_none_or(|hop| hop.interface != *id))
        .collect();
    let cause =
        format!("The group's packets leave for the members on {}.", case.names(links.clone()));
    let cure = match A::IS_V6 {
        true => "If a program there gets none, look at its host's firewall.".to_owned(),
        false => format!(
            "If a program there gets none, look on its host: a firewall, or an `rp_filter` without a \
             route back to {source}. Run there, `cbtd recv` warns of such an `rp_filter`."
        ),
    };
    (!links.is_empty() && (case.around.counts)(tree.key).0 > 0)
        .then(|| note("handed_over", cause, cure))
}

/// A refusal on the way out is known for sure. One on the way in is not seen.
fn own_firewall<A: Family>(case: &Case<A>) -> Option<Finding> {
    let range = Net::<A>::GROUPS;
    let denied: Vec<_> =
        case.around.interfaces.iter().filter(|one| one.is_denied).map(|one| &one.name).collect();
    if !denied.is_empty() {
        let cause = format!(
            "This machine's firewall refuses the packets that the router hands to its programs on {}.",
            list(denied)
        );
        let cure = format!(
            "They pass its output rules with their sender's address. Accept all for {range} there."
        );
        return Some(fault("own_firewall", cause, cure));
    }
    let is_served = case.members.iter().any(|member| member.has_programs)
        && (case.around.counts)(case.tree.as_ref()?.key).0 > 0;
    let cure = format!("If they get none, let {range} in through this machine's firewall.");
    is_served.then(|| {
        note(
            "own_firewall",
            "The group's packets are handed to this machine's programs.".into(),
            cure,
        )
    })
}

fn not_designated<A: Family>(case: &Case<A>) -> Option<Finding> {
    let is_branch = |id| case.tree.as_ref().is_some_and(|tree| tree.children.contains(&id));
    let is_parent =
        |id| matches!(case.progress(), Progress::OnTree { hop, .. } if hop.interface == id);
    let mut drops = case.drops().collect::<Vec<_>>();
    drops.retain(|(one, _)| one.reason == DropReason::NotDesignated);
    let links = case.links().filter(|(id, link)| {
        let is_used = case.is_asked_about(link)
            || case.members.iter().any(|member| member.interface == *id)
            || drops.iter().any(|(one, _)| one.interface.as_deref() == Some(&*link.spec.name));
        is_used
            && link.twin.is_none()
            && link.dr != Some(link.address)
            && !is_branch(*id)
            && !is_parent(*id)
    });
    let places = links.map(|(_, link)| match link.dr {
        Some(dr) => format!("{} (the DR is {dr})", link.spec.name),
        None => format!("{} (the election is under way)", link.spec.name),
    });
    let places: Vec<_> = places.collect();
    let cause = format!(
        "Only the DR acts for a link's members and senders, and this router is not the DR on {}.",
        list(&places)
    );
    let cure = "Run `cbtd explain` on the DR, or give this router a lower `preference` there.";
    (!places.is_empty()).then(|| note("not_designated", cause, cure))
}
