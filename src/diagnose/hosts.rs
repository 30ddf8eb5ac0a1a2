//! Findings about hosts whose joins the router does not know of, or does not serve.

use super::{Code, Condition, Facts, Finding, InterfaceFacts, fault, fault_if, list, note};
use crate::forward::DropReason;
use crate::protocol::view::{FlowState, LinkView, Progress};
use crate::protocol::{LocalJoin, Refusal};
use crate::types::{Channel, Family, IfId, Net};
use crate::wire::igmp::Version;

const NAME_THE_SOURCE: &str = "A receiver must name the source, over IGMPv3 or MLDv2: `cbtd recv GROUP:PORT \
                               --source IP`. A join for any source is refused in `ssm_ranges`.";

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let older = facts.links().filter_map(|(id, link)| older_igmp(facts, id, &link));
    let mut findings: Vec<_> = older.chain(any_source(facts)).chain(local_member(facts)).collect();
    findings.extend(limit(facts));
    // Advice to start a receiver would mislead when a join has been refused.
    if !findings.iter().any(|finding| finding.is_fault) {
        findings.extend(no_members(facts));
    }
    findings.extend(not_designated(facts));
    findings.extend(handed_over(facts));
    findings.extend(own_firewall(facts));
    findings
}

/// The hosts whose reports for the group were refused: those of IGMPv3, or the older ones.
fn refused<A: Family>(facts: &Facts<A>, link: Option<IfId>, is_v3: bool) -> Vec<String> {
    let reports = facts.router.refused_reports().filter(|(id, report)| {
        link.is_none_or(|link| link == *id)
            && report.group == facts.group
            && is_v3 == (report.version == Version::V3)
    });
    reports.map(|(id, report)| format!("{} on {}", report.host, facts.name(id))).collect()
}

fn older_igmp<A: Family>(facts: &Facts<A>, id: IfId, link: &LinkView<A>) -> Option<Finding> {
    link.querier.filter(|_| facts.is_ssm)?;
    let (name, hosts) = (&link.spec.name, refused(facts, Some(id), false));
    let is_bridge =
        facts.machine.interfaces.iter().any(|port| *port.name == **name && port.is_older_querier);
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
        true => note(Code::OlderIgmp, cause, cure),
        false => {
            let cause = format!("{cause} So the join of {} was refused.", list(hosts));
            fault(Code::OlderIgmp, cause, cure)
        }
    })
}

fn any_source<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let mut hosts = refused(facts, None, true);
    let own = facts.links().filter(|(id, link)| {
        let is_any_source =
            |join: &LocalJoin<A>| join.group == facts.group && join.sources.is_empty();
        facts.is_ssm
            && link.spec.local_joins.iter().any(is_any_source)
            && !facts.has_members_on(*id)
    });
    hosts.extend(own.map(|(_, link)| format!("a program of this machine on {}", link.spec.name)));
    let cause = format!("The join of {} was refused, because it names no source.", list(&hosts));
    (!hosts.is_empty()).then(|| fault(Code::SsmMismatch, cause, NAME_THE_SOURCE))
}

/// Why an interface does not take `local_apps`, if it does not.
pub(super) fn unfit_for_programs<A: Family>(facts: &Facts<A>, name: &str) -> Option<String> {
    let config = facts.config;
    match config.interface(name)? {
        _ if config.is_upstream(name) => Some(format!("{name} is the outside.")),
        settings if settings.masquerade => Some(format!("{name} masquerades.")),
        settings if !settings.is_device() => Some(format!("{name} is the router's own port.")),
        _ => None,
    }
}

fn local_member<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let ports = &facts.machine.interfaces;
    let is_served = |name: &String| {
        facts.links().any(|(_, link)| link.spec.name == *name && link.spec.settings.has_programs())
            || ports.iter().any(|port| *port.name == **name && port.condition == Condition::Resting)
    };
    let devices: Vec<_> =
        facts.machine.local_joins.iter().filter(|name| !is_served(name)).collect();
    let name = devices.first()?;
    let cause = format!(
        "A program on this machine has joined on {}. The router neither hears its joins nor \
         forwards to it: it gets only what others send on that link.",
        list(&devices)
    );
    let cure = match facts.config.interface(name) {
        _ if *name == "lo" => {
            "Let it join on another interface, and set `local_apps: true` there.".to_owned()
        }
        _ if let Some(why) = unfit_for_programs(facts, name) => {
            format!("{why} Let it join on another interface, and set `local_apps: true` there.")
        }
        None if facts.config.serves_default_device() => format!(
            "Let it join on the default route's interface. Or add `{{name: {name}, type: local}}` to `interfaces`, \
             and reload."
        ),
        Some(_) => format!("Set `local_apps: true` on {name} in `interfaces`, and reload."),
        None => format!(
            "Add `{{name: {name}, local_apps: true}}` to `interfaces`, and reload. `type: local` in \
             place of that key serves the programs and leaves the link alone."
        ),
    };
    Some(fault(Code::LocalMember, cause, cure))
}

fn limit<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let limits = [
        (Refusal::GroupLimit, Code::GroupLimit),
        (Refusal::MembershipLimit, Code::MembershipLimit),
        (Refusal::SourceLimit, Code::SourceLimit),
        (Refusal::PendingJoinLimit, Code::PendingJoinLimit),
    ];
    let reached = limits.into_iter().find(|(limit, _)| facts.router.is_refusing(*limit));
    let (limit, code) = reached.filter(|_| facts.tree.is_none())?;
    let cause = format!("The group may be among those that were refused. {}", limit.meaning());
    Some(fault(code, cause, "Raise that limit, and reload."))
}

fn no_members<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    if facts.progress() != Progress::Idle
        || facts.links().any(|(id, _)| facts.has_members_on(id))
        || super::paths::children(facts).next().is_some()
    {
        return None;
    }
    let is_taken = |(flow, state): &(Channel<A>, FlowState)| {
        flow.group == facts.group && matches!(state, FlowState::Sent | FlowState::Registered)
    };
    if facts.router.borders().any(|border| border.flows.iter().any(is_taken)) {
        return None;
    }
    let is_root = match facts.target {
        // On a LAN, another of the source's routers may be the root.
        Some(source) if facts.is_ssm => {
            let has_hosts = |id| facts.router.link(id).is_some_and(|link| link.querier.is_some());
            let route = facts.router.locate(source).filter(|route| route.is_on_link);
            let link = route.map(|route| route.hop.interface);
            link.is_some_and(|id| has_hosts(id) && !facts.has_neighbor_on(id))
        }
        target => target.is_some_and(|core| facts.is_local(core)),
    };
    let others =
        Vec::from_iter(facts.channels.iter().filter(|source| Some(**source) != facts.source));
    let misnamed = format!(
        "Receivers have named the source {}. Check that this is the one they mean.",
        list(&others)
    );
    let cure = match facts.is_ssm {
        true if !others.is_empty() => &misnamed,
        true if !facts.config.is_gateway() => NAME_THE_SOURCE,
        _ => {
            "Start a receiver, and check with `ip maddress` that it joined on a link that its \
             router uses. For a device that never reports its groups, use `static_groups`."
        }
    };
    let cause = match is_root {
        true => "This router is the root, and no host or router has joined.",
        false => {
            "No host here has joined, and no router joins through this one. That does \
             not keep hosts here from sending."
        }
    };
    Some(fault_if(is_root, Code::NoMembers, cause.into(), cure))
}

/// The router forwards to the members' links, so any remaining fault is on their hosts.
fn handed_over<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let (tree, source) = (facts.tree.as_ref()?, facts.source.filter(|_| facts.is_source_given)?);
    let arrival = facts.router.lookup(source).map(|hop| hop.interface);
    let links = tree.children.iter().copied().filter(|id| facts.has_members_on(*id));
    let links: Vec<_> = links.filter(|id| arrival != Some(*id)).collect();
    let cause =
        format!("The group's packets leave for the members on {}.", facts.names(links.clone()));
    let cure = match A::IS_V6 {
        true => "If a program there gets none, look at its host's firewall.".to_owned(),
        false => format!(
            "If a program there gets none, look on its host: a firewall, or an `rp_filter` without a \
             route back to {source}. Run there, `cbtd recv` warns of such an `rp_filter`."
        ),
    };
    (!links.is_empty() && facts.counts(tree.key).0 > 0).then(|| note(Code::HandedOver, cause, cure))
}

/// The router sees a refusal by the firewall's output rules, but none by its input rules.
fn own_firewall<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let range = Net::<A>::GROUPS;
    let denied = facts.machine.interfaces.iter().filter(|port| port.is_denied);
    let denied: Vec<_> = denied.map(|port| &port.name).collect();
    if !denied.is_empty() {
        let cause = format!(
            "This machine's firewall refuses the packets that the router hands to its programs on {}.",
            list(denied)
        );
        let cure = format!(
            "They pass its output rules with their sender's address. Accept all for {range} there."
        );
        return Some(fault(Code::OwnFirewall, cause, cure));
    }
    let is_member = |port: &&InterfaceFacts| {
        facts
            .members
            .iter()
            .any(|member| member.has_programs && facts.name(member.interface) == *port.name)
    };
    let diverted = facts.machine.interfaces.iter().filter(is_member).find(|port| port.is_diverted);
    if let Some((port, vpn)) = diverted.zip(facts.config.over()) {
        let cause = format!(
            "This machine's firewall drops the VPN's addresses on {}, so its programs get the packets by {vpn}.",
            port.name
        );
        let cure = format!(
            "A program that takes only what arrives where it has joined, as Java's and Avahi do, must join on {vpn}. \
             Or accept {range} ahead of the VPN's own rules."
        );
        return Some(note(Code::OwnFirewall, cause, cure));
    }
    let is_served = facts.members.iter().any(|member| member.has_programs)
        && facts.counts(facts.tree.as_ref()?.key).0 > 0;
    let cure = format!("If they get none, let {range} in through this machine's firewall.");
    let cause = "The group's packets are handed to this machine's programs.";
    is_served.then(|| note(Code::OwnFirewall, cause.into(), cure))
}

fn not_designated<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let is_branch = |id| facts.tree.as_ref().is_some_and(|tree| tree.children.contains(&id));
    let is_parent =
        |id| matches!(facts.progress(), Progress::OnTree { hop, .. } if hop.interface == id);
    let drops = || facts.drops().filter(|(sample, _)| sample.reason == DropReason::NotDesignated);
    let links = facts.links().filter(|(id, link)| {
        let is_used = facts.is_asked_about(link)
            || facts.members.iter().any(|member| member.interface == *id)
            || drops().any(|(sample, _)| sample.is_on(&link.spec.name));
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
    (!places.is_empty()).then(|| note(Code::NotDesignated, cause, cure))
}
