//! Findings about the router's interfaces, and about its neighbours on them.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Code, Condition, Facts, Finding, fault, fault_if, list, note};
use crate::forward::DropReason;
use crate::protocol::view::{LinkView, NeighborView, Progress, TreeView};
use crate::protocol::{Hop, Router};
use crate::types::{Family, IfId, covers, is_self_made};

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let mut findings = broken_interfaces(facts);
    findings.extend(other_family(facts));
    findings.extend(boundary(facts));
    findings.extend(timers(facts));
    let is_selected =
        |link: &LinkView<A>| facts.interface.is_none_or(|name| link.spec.name == name);
    for (id, link) in facts.links().filter(|(_, link)| is_selected(link)) {
        findings.extend(far_end_silent(facts, id, &link));
        findings.extend(ignored_router(&link));
        findings.extend(address_taken(&link));
        findings.extend(twin(facts, &link));
    }
    findings
}

fn broken_interfaces<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let ports = || facts.machine.interfaces.iter();
    let mut names = BTreeMap::<_, Vec<_>>::new();
    for port in ports().filter(|port| facts.interface.is_none_or(|name| *port.name == *name)) {
        let name = match &port.condition {
            Condition::Failed(why) => format!("{} ({why})", port.name),
            _ => port.name.to_string(),
        };
        let is_cut = matches!(port.condition, Condition::Down | Condition::NoAddress);
        let state = if is_cut && port.is_tunnel { "tunnel" } else { port.condition.name() };
        names.entry(state).or_default().push(name);
    }
    let patterns = facts.config.interfaces.iter().map(|entry| &entry.name);
    let globs = patterns.filter(|pattern| pattern.as_name().is_none());
    for glob in globs.filter(|glob| !ports().any(|port| glob.matches(&port.name))) {
        // Containers come and go.
        if facts.interface.is_none() && !facts.config.globs_are_containers() {
            names.entry(Condition::Absent.name()).or_default().push(glob.to_string());
        }
    }
    if let Some(name) = facts.interface.filter(|_| names.is_empty()) {
        let cause = format!("The router does not use an interface {name}.");
        let cure = "Check that it exists, and add it to `interfaces`.";
        return vec![fault(Code::InterfaceUnused, cause, cure)];
    }
    let finding = |(state, names): (&str, Vec<String>)| {
        let bring_up = format!("Run `ip link set {} up`, and check the far end.", names.first()?);
        let (code, cause, cure) = match state {
            "absent" => (
                Code::InterfaceAbsent,
                "No device has the name",
                "Create it, or correct the name in `interfaces` or on the command line. It is used once it appears.",
            ),
            "down" => (Code::InterfaceDown, "Down or without carrier:", bring_up.as_str()),
            "tunnel" => (
                Code::TunnelDown,
                "No way from `local` to `remote`:",
                "Give this machine the address `local`, and a unicast route to `remote`.",
            ),
            "failed" => (Code::InterfaceFailed, "The router cannot open", "Remove that cause."),
            _ => return None,
        };
        Some(fault(code, format!("{cause} {}.", list(names)), cure))
    };
    names.into_iter().filter_map(finding).collect()
}

fn other_family<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let ports = facts.machine.interfaces.iter();
    let lacking = ports.filter(|port| port.condition == Condition::Up && !port.has_family);
    let is_asked = |name: &&str| facts.interface.is_none_or(|asked| asked == *name);
    let names: Vec<_> = lacking.map(|port| &*port.name).filter(is_asked).collect();
    let cause = format!("{} does not run on {}.", A::either("IPv4", "IPv6"), list(&names));
    let cure = A::either(
        "Give a TAP port an IPv4 `address`, and a tunnel device `mode any`.",
        "IPv6 needs an MTU of at least 1280, and an `ipip` device cannot carry it.",
    );
    let is_fault = facts.interface.is_some() || facts.progress() == Progress::NoRoute;
    (!names.is_empty()).then(|| fault_if(is_fault, Code::OtherFamily, cause, cure))
}

fn boundary<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let zone = facts.table.cores().zone_of(facts.group).filter(|_| !facts.is_ssm);
    let outsider = facts.source.filter(|source| {
        zone.is_some_and(|zone| !covers(&zone.subnets, *source))
            && !facts.is_local(*source)
            && (facts.machine.flow_counts)(Some(*source), facts.group).0 == 0
    });
    let (mut is_fault, mut places) = (outsider.is_some() && !facts.members.is_empty(), Vec::new());
    let mut joined = facts.router.borders().flat_map(|border| border.joined);
    let is_unfetched = !facts.members.is_empty()
        && facts.config.is_gateway()
        && joined.all(|key| key.group() != Some(facts.group))
        && facts.tree.as_ref().is_none_or(|tree| facts.counts(tree.key).0 == 0);
    let has_upstream = facts.links().any(|(_, link)| {
        facts.config.is_upstream(&link.spec.name)
            && !covers(&link.spec.settings.barred, facts.group.address())
    });
    for (id, link) in facts.links() {
        let (settings, group) = (&link.spec.settings, facts.group.address());
        let range = settings.boundary.iter().find(|range| range.contains(&group));
        let is_other_upstream =
            range.is_none() && has_upstream && facts.config.is_upstream(&link.spec.name);
        if !is_other_upstream && (range.is_some() || covers(&settings.barred, group)) {
            is_fault |= facts.is_asked_about(&link)
                || facts.next_hop().is_some_and(|hop| hop.interface == id)
                || facts.has_members_on(id)
                || is_unfetched && facts.config.is_upstream(&link.spec.name)
                || facts.drops().any(|(sample, _)| {
                    sample.reason == DropReason::Boundary
                        && sample.interface.as_deref().is_none_or(|name| name == link.spec.name)
                });
            places.push(match range {
                Some(range) => format!("{range} on {}", link.spec.name),
                None => format!("that `groups` sets on {}", link.spec.name),
            });
        }
    }
    let config = facts.config;
    if config.is_gateway() && covers(&config.kept_local(), facts.group.address()) {
        let cause = "The group is for local discovery, which a gateway routes nowhere.".into();
        let cure = "To join two LANs, add it to `relay` on both. If the provider uses it, name it in `border.groups`, \
                    beside the wider ranges. Then reload.";
        return Some(fault_if(is_fault, Code::Boundary, cause, cure));
    }
    let mut cause = match zone {
        _ if !places.is_empty() => {
            format!("The group neither enters nor leaves at the boundary {}.", list(&places))
        }
        Some(zone) => {
            format!("Another router's boundary keeps {} in this part of the domain.", zone.groups)
        }
        None => return None,
    };
    cause.extend(outsider.map(|source| format!(" {source} is on no link inside it.")));
    let cure = "If it should pass, narrow that `boundary` or widen `groups`, or use another group.";
    Some(fault_if(is_fault, Code::Boundary, cause, cure))
}

fn timers<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let (mut unsteady, mut different) = (Vec::new(), Vec::new());
    for neighbor in facts.router.neighbors() {
        unsteady.extend(neighbor.is_unsteady.then(|| facts.hop(neighbor.hop)));
        different.extend(neighbor.has_other_timers.then(|| facts.hop(neighbor.hop)));
    }
    let unsteady = (!unsteady.is_empty()).then(|| {
        let cause = format!(
            "Trees through {} keep falling. It does not say what its timers are, and they may \
             differ from this router's.",
            list(unsteady)
        );
        let cure = "Give both routers the same `timers`. If they agree already, look for loss on that link or beyond.";
        fault(Code::TimerMismatch, cause, cure)
    });
    let different = (!different.is_empty()).then(|| {
        let cause = format!(
            "The timers of {} differ from this router's. Each link runs on the slowest, so \
             a silent failure there is found no sooner.",
            list(different)
        );
        note(Code::TimersDiffer, cause, "Give all routers the same `timers`.")
    });
    unsteady.into_iter().chain(different).collect()
}

/// A point-to-point link without a neighbour: a VPN may carry no multicast, or lead to a host.
fn far_end_silent<A: Family>(facts: &Facts<A>, id: IfId, link: &LinkView<A>) -> Option<Finding> {
    let is_heard = facts.has_neighbor_on(id);
    if !link.spec.is_point_to_point
        || link.spec.settings.hosts_only
        || facts.config.over() == Some(&link.spec.name)
        || link.querier.is_none()
        || is_heard
        || facts.has_members_on(id)
    {
        return None;
    }
    let is_waiting = |tree: &TreeView<A>| match tree.progress {
        Progress::Root(Some(source_link)) => source_link == id && facts.counts(tree.key) == (0, 0),
        _ => false,
    };
    let cause = format!("No CBT router is heard at the far end of {}.", link.spec.name);
    let cure = "If there is one, check that it has this device in `interfaces`, and that the link \
                carries multicast. WireGuard needs 224.0.0.0/4 and all senders in `AllowedIPs`, and for IPv6 \
                ff00::/8 and fe80::/64.";
    Some(fault_if(facts.tree.as_ref().is_some_and(is_waiting), Code::FarEndSilent, cause, cure))
}

fn ignored_router<A: Family>(link: &LinkView<A>) -> Option<Finding> {
    let (router, name, settings) = (link.refused_router?, &link.spec.name, &link.spec.settings);
    let cause = format!("The CBT router {router} on {name} is not listened to");
    Some(if settings.hosts_only {
        let cure = "If it belongs to this domain, remove `hosts_only` there.";
        note(Code::HostsOnly, format!("{cause}, because that interface is `hosts_only`."), cure)
    } else if link.querier.is_none() {
        return None;
    } else {
        let cure = format!("If it belongs to this domain, add {router} to `neighbors` of {name}.");
        if settings.neighbors == [A::UNSPECIFIED.into()] {
            let family = A::either("IPv4", "IPv6");
            let cause = format!("{cause}: `neighbors` names no {family} address.");
            return Some(fault(Code::NotANeighbor, cause, cure));
        }
        match settings.neighbors.is_empty() {
            // A router makes a link-local address up while it waits for its own.
            true => {
                let cause = format!("{cause}: it is in none of the link's subnets.");
                fault_if(!is_self_made(router), Code::NotANeighbor, cause, cure)
            }
            false => note(Code::NotANeighbor, format!("{cause}: it is not in `neighbors`."), cure),
        }
    })
}

fn address_taken<A: Family>(link: &LinkView<A>) -> Option<Finding> {
    let (taken, name, own) = (link.taken?, &link.spec.name, link.address);
    let cause = format!("Another router on {name} has {taken} too, so this one speaks from {own}.");
    Some(note(Code::AddressTaken, cause, "Give each router an address of its own."))
}

fn twin<A: Family>(facts: &Facts<A>, link: &LinkView<A>) -> Option<Finding> {
    let (resting, active) = (&link.spec.name, facts.name(link.twin?));
    let cause = format!("{resting} and {active} are on one link. {active} serves it alone.");
    Some(note(Code::Twin, cause, "If they should be two links, look for a bridge between them."))
}

/// The routers that are heard in IPv4, on links where none is heard in IPv6, with each link's name.
pub(super) fn only_ipv4<'a>(
    v4: &'a Router<Ipv4Addr>,
    v6: &'a Router<Ipv6Addr>,
) -> impl Iterator<Item = (Hop<Ipv4Addr>, &'a str)> {
    v4.neighbors().filter_map(|NeighborView { hop, .. }| {
        let link = v6.link(hop.interface)?;
        let is_heard = v6.neighbors().any(|peer| peer.hop.interface == hop.interface);
        (!is_heard && link.refused_router.is_none()).then_some((hop, link.spec.name.as_str()))
    })
}

/// The finding about routers that are heard in IPv4 alone.
pub fn without_ipv6(v4: &Router<Ipv4Addr>, v6: &Router<Ipv6Addr>) -> Option<Finding> {
    let silent = only_ipv4(v4, v6).map(|(hop, name)| format!("{} on {name}", hop.address));
    let silent = Vec::from_iter(silent);
    let cause = format!("No IPv6 is heard from the router {}.", list(&silent));
    let cure = "Set `ipv6: true` there, or start it with `--ipv6`.";
    (!silent.is_empty()).then(|| note(Code::NeighborWithoutIpv6, cause, cure))
}
