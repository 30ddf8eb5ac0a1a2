//! What is wrong with the router's interfaces, and between it and its neighbours.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Case, Condition, Finding, fault, list, note};
use crate::forward::DropReason;
use crate::protocol::view::{LinkView, NeighborView, Progress, TreeView};
use crate::protocol::{Hop, Router};
use crate::types::{Family, IfId, covers, is_self_made};

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let mut all = broken_interfaces(case);
    all.extend(other_family(case));
    all.extend(boundary(case));
    all.extend(timers(case));
    let is_meant = |link: &LinkView<A>| case.interface.is_none_or(|name| link.spec.name == name);
    for (id, link) in case.links().filter(|(_, link)| is_meant(link)) {
        all.extend(far_end_silent(case, id, &link));
        all.extend(
            [stranger(&link), address_taken(&link), twin(case, &link)].into_iter().flatten(),
        );
    }
    all
}

fn broken_interfaces<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let all = || case.around.interfaces.iter();
    let mut names = BTreeMap::<_, Vec<_>>::new();
    for one in all().filter(|one| case.interface.is_none_or(|name| *one.name == *name)) {
        let name = match &one.condition {
            Condition::Failed(why) => format!("{} ({why})", one.name),
            _ => one.name.to_string(),
        };
        let is_cut = matches!(one.condition, Condition::Down | Condition::NoAddress);
        let state = if is_cut && one.is_tunnel { "tunnel" } else { one.condition.name() };
        names.entry(state).or_default().push(name);
    }
    let patterns = case.router.config().interfaces.iter().map(|entry| &entry.name);
    let globs = patterns.filter(|pattern| pattern.as_name().is_none());
    for glob in globs.filter(|glob| !all().any(|one| glob.matches(&one.name))) {
        // In a mesh, a glob stands for containers, which come and go.
        if case.interface.is_none() && case.around.mesh.is_none() {
            names.entry(Condition::Absent.name()).or_default().push(glob.to_string());
        }
    }
    if let Some(name) = case.interface.filter(|_| names.is_empty()) {
        let cause = format!("The router does not use an interface {name}.");
        let cure = "Check that it exists, and add it to `interfaces`.";
        return vec![fault("interface_unused", cause, cure)];
    }
    let finding = |(state, names): (&str, Vec<String>)| {
        let bring_up = format!("Run `ip link set {} up`, and check the far end.", names.first()?);
        let (code, cause, cure) = match state {
            "absent" => (
                "interface_absent",
                "No device has the name",
                "Create it, or correct the name in `interfaces` or on the command line. It is used once it appears.",
            ),
            "down" => ("interface_down", "Down or without carrier:", bring_up.as_str()),
            "tunnel" => (
                "tunnel_down",
                "No way from `local` to `remote`:",
                "Give this machine the address `local`, and a unicast route to `remote`.",
            ),
            "failed" => ("interface_failed", "The router cannot open", "Remove that cause."),
            _ => return None,
        };
        Some(fault(code, format!("{cause} {}.", list(names)), cure))
    };
    names.into_iter().filter_map(finding).collect()
}

fn other_family<A: Family>(case: &Case<A>) -> Option<Finding> {
    let all = case
        .around
        .interfaces
        .iter()
        .filter(|one| one.condition == Condition::Up && !one.has_family);
    let names: Vec<_> = all
        .map(|one| &*one.name)
        .filter(|name| case.interface.is_none_or(|asked| asked == *name))
        .collect();
    let cause = format!("{} does not run on {}.", A::either("IPv4", "IPv6"), list(&names));
    let cure = A::either(
        "Give a TAP port an IPv4 `address`, and a tunnel device `mode any`.",
        "IPv6 needs an MTU of at least 1280, and an `ipip` device cannot carry it.",
    );
    let is_fault = case.interface.is_some() || case.progress() == Progress::NoRoute;
    (!names.is_empty()).then(|| Finding { is_fault, ..fault("other_family", cause, cure) })
}

fn boundary<A: Family>(case: &Case<A>) -> Option<Finding> {
    let zone = case.router.table().cores().zone_of(case.group).filter(|_| !case.is_ssm);
    let outsider = case.source.filter(|source| {
        zone.is_some_and(|zone| !covers(&zone.subnets, *source))
            && !case.is_local(*source)
            && (case.around.watch)(Some(*source), case.group).0 == 0
    });
    let (mut is_fault, mut places) = (outsider.is_some() && !case.members.is_empty(), Vec::new());
    let is_unfetched = !case.members.is_empty()
        && case.router.config().is_gateway()
        && case
            .router
            .borders()
            .all(|border| border.joined.iter().all(|key| key.group() != Some(case.group)))
        && case.tree.as_ref().is_none_or(|tree| (case.around.counts)(tree.key).0 == 0);
    let has_upstream = case.links().any(|(_, link)| {
        case.router.config().is_upstream(&link.spec.name)
            && !covers(&link.spec.settings.barred, case.group.address())
    });
    for (id, link) in case.links() {
        let (settings, group) = (&link.spec.settings, case.group.address());
        let range = settings.boundary.iter().find(|one| one.contains(&group));
        let is_others =
            range.is_none() && has_upstream && case.router.config().is_upstream(&link.spec.name);
        if !is_others && (range.is_some() || covers(&settings.barred, group)) {
            let is_here = |name: Option<&str>| name == Some(&link.spec.name);
            is_fault |= case.is_asked_about(&link)
                || case.way().is_some_and(|hop| hop.interface == id)
                || case.has_members_on(id)
                || is_unfetched && case.router.config().is_upstream(&link.spec.name)
                || case.drops().any(|(one, _)| {
                    one.reason == DropReason::Boundary
                        && one.interface.as_deref().is_none_or(|name| is_here(Some(name)))
                });
            places.push(match range {
                Some(range) => format!("{range} on {}", link.spec.name),
                None => format!("that `groups` sets on {}", link.spec.name),
            });
        }
    }
    let config = case.router.config();
    if config.is_gateway() && covers(&config.kept_local(), case.group.address()) {
        let cause = "The group is for local discovery, which a gateway routes nowhere.".into();
        let cure = "To join two LANs, add it to `relay` on both. If the provider uses it, name it in `border.groups`, \
                    beside the wider ranges. Then reload.";
        return Some(Finding { is_fault, ..fault("boundary", cause, cure) });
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
    Some(Finding { is_fault, ..fault("boundary", cause, cure) })
}

fn timers<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let (mut unsteady, mut different) = (Vec::new(), Vec::new());
    for neighbor in case.router.neighbors() {
        unsteady.extend(neighbor.is_unsteady.then(|| case.hop(neighbor.hop)));
        different.extend(neighbor.has_other_timers.then(|| case.hop(neighbor.hop)));
    }
    let unsteady = (!unsteady.is_empty()).then(|| {
        let cause = format!(
            "Trees through {} keep falling. It does not say what its timers are, and they may \
             differ from this router's.",
            list(unsteady)
        );
        let cure = "Give both routers the same `timers`. If they agree already, look for loss on that link or beyond.";
        fault("timer_mismatch", cause, cure)
    });
    let different = (!different.is_empty()).then(|| {
        let cause = format!(
            "The timers of {} differ from this router's. Each link runs on the slowest, so \
             a silent failure there is found no sooner.",
            list(different)
        );
        note("timers_differ", cause, "Give all routers the same `timers`.")
    });
    unsteady.into_iter().chain(different).collect()
}

/// A VPN may carry unicast and no multicast, or lead to a host.
fn far_end_silent<A: Family>(case: &Case<A>, id: IfId, link: &LinkView<A>) -> Option<Finding> {
    let is_heard = case.router.neighbors().any(|one| one.hop.interface == id);
    if !link.spec.is_point_to_point
        || link.spec.settings.hosts_only
        || link.querier.is_none()
        || is_heard
        || case.has_members_on(id)
    {
        return None;
    }
    let is_waiting = |tree: &TreeView<A>| match tree.progress {
        Progress::Root(Some(source_link)) => {
            source_link == id && (case.around.counts)(tree.key) == (0, 0)
        }
        _ => false,
    };
    let cause = format!("No CBT router is heard at the far end of {}.", link.spec.name);
    let cure = "If there is one, check that it has this device in `interfaces`, and that the link \
                carries multicast. WireGuard needs 224.0.0.0/4 and all senders in `AllowedIPs`, and for IPv6 \
                ff00::/8 and fe80::/64.";
    Some(Finding {
        is_fault: case.tree.as_ref().is_some_and(is_waiting),
        ..note("far_end_silent", cause, cure)
    })
}

fn stranger<A: Family>(link: &LinkView<A>) -> Option<Finding> {
    let (router, name, settings) = (link.stranger?, &link.spec.name, &link.spec.settings);
    let cause = format!("The CBT router {router} on {name} is not listened to");
    Some(if settings.hosts_only {
        let cure = "If it belongs to this domain, remove `hosts_only` there.";
        note("hosts_only", format!("{cause}, because that interface is `hosts_only`."), cure)
    } else if link.querier.is_none() {
        return None;
    } else {
        let cure = format!("If it belongs to this domain, add {router} to `neighbors` of {name}.");
        if settings.neighbors == [A::UNSPECIFIED.into()] {
            let family = A::either("IPv4", "IPv6");
            let cause = format!("{cause}: `neighbors` names no {family} address.");
            return Some(fault("not_a_neighbor", cause, cure));
        }
        match settings.neighbors.is_empty() {
            // A router makes a link-local address up while it waits for its own.
            true => Finding {
                is_fault: !is_self_made(router),
                ..fault(
                    "not_a_neighbor",
                    format!("{cause}: it is in none of the link's subnets."),
                    cure,
                )
            },
            false => note("not_a_neighbor", format!("{cause}: it is not in `neighbors`."), cure),
        }
    })
}

fn address_taken<A: Family>(link: &LinkView<A>) -> Option<Finding> {
    let (taken, name, own) = (link.taken?, &link.spec.name, link.address);
    let cause = format!("Another router on {name} has {taken} too, so this one speaks from {own}.");
    Some(note("address_taken", cause, "Give each router an address of its own."))
}

fn twin<A: Family>(case: &Case<A>, link: &LinkView<A>) -> Option<Finding> {
    let (resting, active) = (&link.spec.name, case.name(link.twin?));
    let cause = format!("{resting} and {active} are on one link. {active} serves it alone.");
    Some(note("twin", cause, "If they should be two links, look for a bridge between them."))
}

/// The routers that are heard in IPv4, on links where none is heard in IPv6, with each link's name.
pub(super) fn only_ipv4<'a>(
    v4: &'a Router<Ipv4Addr>,
    v6: &'a Router<Ipv6Addr>,
) -> impl Iterator<Item = (Hop<Ipv4Addr>, &'a str)> {
    v4.neighbors().filter_map(|NeighborView { hop, .. }| {
        let link = v6.link(hop.interface)?;
        let is_heard = v6.neighbors().any(|one| one.hop.interface == hop.interface);
        (!is_heard && link.stranger.is_none()).then_some((hop, link.spec.name.as_str()))
    })
}

/// The finding about routers that are heard in IPv4 alone.
pub fn without_ipv6(v4: &Router<Ipv4Addr>, v6: &Router<Ipv6Addr>) -> Option<Finding> {
    let silent = only_ipv4(v4, v6).map(|(hop, name)| format!("{} on {name}", hop.address));
    let silent = Vec::from_iter(silent);
    let cause = format!("No IPv6 is heard from the router {}.", list(&silent));
    let cure = "Set `ipv6: true` there, or start it with `--ipv6`.";
    (!silent.is_empty()).then(|| note("neighbor_without_ipv6", cause, cure))
}
