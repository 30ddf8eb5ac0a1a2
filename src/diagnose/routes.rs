//! Findings about the core, the route to the core or source, and joins along that route.

use super::{Code, Facts, Finding, fault, fault_if, list, mesh, note};
use crate::protocol::view::{EncapsulationState, Progress, Unreachable};
use crate::types::{Core, Family, Net, TreeKey, is_mesh};
use crate::wire::reach::{Obstacle, Verdict};

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let checks = [
        no_core,
        no_route,
        no_gateway,
        join_unanswered,
        core_mismatch,
        core_unreached,
        address_passed_over,
        core_alone,
        ipip_lost,
        tunnel_silent,
        core_silent,
    ];
    checks.into_iter().filter_map(|check| check(facts)).collect()
}

fn no_core<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    if facts.is_ssm || facts.target.is_some() {
        return None;
    }
    let bootstrap = facts.router.bootstrap();
    let cure = "Add a range that covers it to `cores` on every router, or to some router's \
                    `bootstrap.candidate_core.groups`.";
    let (why, cure) = match bootstrap.bsr {
        _ if let Some(wording) = mesh::describe_no_core(facts) => wording,
        Some(bsr) => (format!("the BSR {} has no candidate for it", bsr.address), cure),
        None if bootstrap.candidate_bsr.is_some() => (
            "the election of a BSR is still under way".to_owned(),
            "Wait: this is normal for the first seconds of a network.",
        ),
        None => ("no BSR has been heard".to_owned(), cure),
    };
    Some(fault(Code::NoCore, format!("No entry of `cores` covers the group, and {why}."), cure))
}

fn no_route<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let target =
        facts.target.filter(|target| !facts.is_local(*target) && facts.upstream().is_none())?;
    let is_wanted = facts.progress() == Progress::NoRoute;
    let what = if facts.is_ssm { "source" } else { "core" };
    let cause = match facts.router.lookup(target) {
        None => {
            format!("No route to the {what} {target} leads over an interface of this router.")
        }
        Some(hop) if is_wanted => format!(
            "The route to the {what} {target} leads over {}, where no join may go: it is \
                 `hosts_only`, the border's upstream, or has a boundary.",
            facts.name(hop.interface)
        ),
        Some(_) => return None,
    };
    let cure = format!(
        "Add one through a neighbouring cbtd router, with `ip route replace {target} via \
         NEIGHBOUR dev INTERFACE` or in `routes`, and have that interface in `interfaces`. If `ip \
         route get {target}` names another table, the route belongs there."
    );
    let cure = mesh::no_route_cure(facts, target).unwrap_or(cure);
    // Without members, IP-in-IP to a configured core needs only the kernel's route.
    let is_configured = facts.table.cores().configured_for(facts.group).is_some();
    let is_fault =
        is_wanted || facts.is_ssm || !is_configured || !(facts.machine.is_routed)(target);
    Some(fault_if(is_fault, Code::NoRoute, cause, cure))
}

/// A source that is taken for a host on a link, only because its route names no next hop.
fn no_gateway<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let (Progress::Root(Some(id)), Some(source)) = (facts.progress(), facts.source) else {
        return None;
    };
    let (link, key) = (facts.router.link(id)?, facts.tree.as_ref()?.key);
    let neighbor = facts.router.neighbors().find(|peer| peer.hop.interface == id)?.hop.address;
    let is_known = link.spec.subnets.iter().any(|subnet| subnet.contains(&source));
    if is_known || source == neighbor || facts.counts(key) != (0, 0) {
        return None;
    }
    let name = &link.spec.name;
    let cause = format!(
        "The route to {source} names no next hop, so it is taken for a host on {name}. Nothing \
         has come from it."
    );
    let prefix = Net::from(source);
    let cure = match facts.has_kernel_routes(name) {
        true => format!(
            "If it lies behind a router, say which: `ip route replace {prefix} via {neighbor} dev {name} onlink`."
        ),
        false => format!(
            "If it lies behind a router, say which: add `{{prefix: '{prefix}', via: '{neighbor}', interface: {name}}}` \
             to `routes`, and reload."
        ),
    };
    Some(fault(Code::NoGateway, cause, cure))
}

fn join_unanswered<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let Progress::Joining { hop, overdue } = facts.progress() else { return None };
    let mut heard =
        facts.router.neighbors().map(|neighbor| neighbor.hop).chain(facts.router.one_way());
    let cure = if heard.any(|other| other == hop) || facts.is_peer(hop.interface) {
        "That router speaks CBT, so the fault is there or beyond: run `cbtd explain` on it."
    } else {
        "No CBT has been heard from it. Check that it runs cbtd on this link, and that nothing \
             filters IP protocol 7. Routers without cbtd are crossed with a tunnel."
    };
    let cause = format!("The join through {} has had no answer.", facts.hop(hop));
    Some(fault_if(overdue, Code::JoinUnanswered, cause, cure))
}

fn core_mismatch<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let router = facts.router;
    let own = router.table().core_of(facts.group).map(|core| core.0);
    let (own, followed) = (own.or(facts.target).filter(|_| !facts.is_ssm)?, facts.target?);
    let peers = router.tree_peers(TreeKey::Group(facts.group));
    let children = peers.children.into_iter().map(|child| (child, followed));
    let others = peers.waiting.into_iter().chain(children).filter(|(_, core)| *core != own);
    let others: Vec<_> =
        others.map(|(hop, core)| format!("{} names {core}", facts.hop(hop))).collect();
    let cause = format!("For this router the core is {own}, but {}.", list(&others));
    let cure = match is_mesh(own) {
        true => {
            "That passes within seconds of a change in the mesh. If it lasts, compare `cbtd show cores GROUP` on each."
        }
        false => {
            "Give all routers the same `cores`; compare `cbtd show cores GROUP` on each. Under bootstrap this passes \
             within seconds."
        }
    };
    (!others.is_empty()).then(|| fault(Code::CoreMismatch, cause, cure))
}

fn core_unreached<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let core = facts.target.filter(|_| !facts.is_ssm)?;
    let Unreachable { obstacle, routers, is_own, reporter } =
        facts.router.unreachability_of(core)?;
    let who = match reporter {
        _ if is_own => "This router".to_owned(),
        Some(reporter) => format!("The router {reporter}"),
        None => "Some router".to_owned(),
    };
    let others = if routers > 1 { format!(", and {} more,", routers - 1) } else { String::new() };
    let cause = format!("{who}{others} cannot use the core {core}: {}.", obstacle.meaning());
    let is_static = facts.table.cores().configured_for(facts.group).is_some();
    Some(match obstacle {
        Obstacle::Duplicate => fault(
            Code::CoreUnreached,
            cause,
            "Give the core an address of its own on `lo`, with routes to it from every router. If \
             `cores` or `bootstrap` names the old address, name the new one.",
        ),
        // The reporting router may not need a configured core. If it does, its own `explain` says
        // so.
        _ if is_static => return None,
        // Routers that reach the core lose nothing, but a routing loop may affect any of them.
        _ => fault_if(
            is_own || obstacle == Obstacle::Loop,
            Code::CoreUnreached,
            format!("{cause} No candidate for the group is reached by all."),
            format!("Give every router a unicast route to {core} through its CBT neighbours."),
        ),
    })
}

/// Skips the addresses of links, because nobody expects every link's subnet to be routed.
fn address_passed_over<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let is_on_link = |own| facts.links().any(|(_, link)| link.spec.addresses.contains(&own));
    let candidate_addresses = facts.router.candidate_addresses().iter().copied();
    let refused = candidate_addresses
        .filter(|own| !facts.is_ssm && Some(*own) != facts.target && !is_on_link(*own));
    let refused = refused.filter_map(|own| Some((own, facts.router.unreachability_of(own)?)));
    let addresses: Vec<_> =
        refused.map(|(own, why)| format!("{own} ({})", why.obstacle.meaning())).collect();
    let cause = format!(
        "This router does not offer {} as a core's address, because another router cannot use it.",
        list(&addresses)
    );
    let cure =
        "Nothing is lost by that. If it should be one, route that address to it from everywhere.";
    (!addresses.is_empty()).then(|| note(Code::AddressPassedOver, cause, cure))
}

/// Nothing checks a configured core's loopback address against other routers' own.
fn core_alone<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let (_, core) = facts.table.cores().configured_for(facts.group)?;
    let tree = facts.tree.as_ref().filter(|tree| tree.progress == Progress::Root(None))?;
    let is_alone = facts.router.tree_peers(tree.key).children.is_empty()
        && facts.router.neighbors().any(|peer| !tree.children.contains(&peer.hop.interface))
        && facts.counts(tree.key).0 == 0;
    let cause = "This router is the core, no other has joined, and nothing was forwarded.".into();
    let cure = format!(
        "If others have members or senders, check that no other router has {core} too. CBT has no \
         anycast cores: two would split the group."
    );
    is_alone.then(|| note(Code::CoreAlone, cause, cure))
}

fn ipip_lost<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let core = facts.target.filter(|_| !facts.is_ssm)?;
    let lost = format!("What this router sends to the core {core} in IP-in-IP does not arrive");
    let advice = A::either(
        "Let IP protocol 4 through every router's firewall on the way, and check that no \
                `rp_filter` there lacks a route back to this router.",
        "Let next header 41 and fragments through every router's firewall on the way, and give \
         this router an address that is not link-local.",
    );
    let advice = match is_mesh(core) {
        true => {
            "It travels inside the mesh, so look for loss between the peers that `cbtd show peers` lists."
        }
        false => advice,
    };
    let is_on_tree = matches!(facts.progress(), Progress::OnTree { .. });
    let finding = match facts.router.encapsulation_state(Core(core)) {
        EncapsulationState::Open => return None,
        EncapsulationState::Unanswered => note(
            Code::IpipUnconfirmed,
            format!("The core {core} does not say whether this router's IP-in-IP arrives."),
            format!("If only members can send, check that the core runs. {advice}"),
        ),
        EncapsulationState::Closed(Verdict::Restricted, _) => fault(
            Code::IpipLost,
            format!("{lost}, or the core's `decapsulate_from` refuses it."),
            format!(
                "Add this router to that list, if `cbtd explain` on the core says `not_allowed`. {advice}"
            ),
        ),
        EncapsulationState::Closed(Verdict::NoRoute | Verdict::Loop, reporter) => fault(
            Code::IpipLost,
            format!(
                "{lost}. At {}, the route to the core is missing, leads to no CBT router, or runs in a circle.",
                if facts.is_local(reporter) {
                    "this router".into()
                } else {
                    format!("the router {reporter}")
                }
            ),
            if is_mesh(core) {
                advice.into()
            } else {
                format!("Mend the unicast route to {core} there.")
            },
        ),
        EncapsulationState::Closed(..) => note(
            Code::IpipLost,
            format!(
                "{lost}. So this router joins the tree for a sender, which costs its first packets."
            ),
            advice,
        ),
    };
    Some(Finding { is_fault: finding.is_fault && !is_on_tree, ..finding })
}

fn tunnel_silent<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let router = facts.router;
    let hop = router.lookup(facts.target?)?;
    // An upstream's far end speaks no CBT, and has `no_outside_neighbor` for its silence.
    let is_tunnel = router.link(hop.interface)?.spec.settings.remote.is_some()
        && !facts.is_peer(hop.interface)
        && !router.config().is_upstream(&facts.name(hop.interface));
    let cause = format!("Nothing is heard from the tunnel's far end, {}.", facts.hop(hop));
    let cure = "Check that it runs, that both ends have the same `encapsulation` and `port`, \
                    and that no firewall or `rp_filter` is in the way.";
    let is_silent = is_tunnel && !router.neighbors().any(|neighbor| neighbor.hop == hop);
    is_silent.then(|| fault(Code::TunnelSilent, cause, cure))
}

fn core_silent<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let core = facts.target.filter(|_| !facts.is_ssm)?;
    let mut subscriptions = facts.router.interest();
    subscriptions
        .find(|subscription| subscription.core.0 == core && subscription.groups.is_none())?;
    let cause = format!(
        "The core {core} does not say which groups have members, so MSNIP senders hold and a \
             border joins nothing outside."
    );
    let cure = match is_mesh(core) {
        true => "Check with `cbtd show peers` on the core that it reaches this router.",
        false => {
            "The core needs a unicast route back here, and the routers between must forward IP protocol 7."
        }
    };
    Some(fault(Code::CoreSilent, cause, cure))
}
