//! What is wrong with the way to the core or source.

use super::{Case, Finding, fault, list, note};
use crate::protocol::view::{EncapsulationState, Progress, Unreachable};
use crate::types::{Core, Family, Net, TreeKey, is_mesh};
use crate::wire::reach::{Obstacle, Verdict};

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let all = [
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
    all.into_iter().filter_map(|finding| finding(case)).collect()
}

fn no_core<A: Family>(case: &Case<A>) -> Option<Finding> {
    if case.is_ssm || case.target.is_some() {
        return None;
    }
    let bootstrap = case.router.bootstrap();
    let cure = "Add a range that covers it to `cores` on every router, or to some router's \
                    `bootstrap.candidate_core.groups`.";
    let (why, cure) = match bootstrap.bsr {
        _ if case.around.mesh.is_some() => (
            "the mesh has not chosen its cores yet".to_owned(),
            "Wait: this is normal for the first seconds of a mesh. `cbtd show peers` marks its cores.",
        ),
        Some(bsr) => (format!("the BSR {} has no candidate for it", bsr.address), cure),
        None if bootstrap.candidate_bsr.is_some() => (
            "the election of a BSR is still under way".to_owned(),
            "Wait: this is normal for the first seconds of a network.",
        ),
        None => ("no BSR has been heard".to_owned(), cure),
    };
    Some(fault("no_core", format!("No entry of `cores` covers the group, and {why}."), cure))
}

fn no_route<A: Family>(case: &Case<A>) -> Option<Finding> {
    let target =
        case.target.filter(|target| !case.is_local(*target) && case.upstream().is_none())?;
    let is_wanted = case.progress() == Progress::NoRoute;
    let what = if case.is_ssm { "source" } else { "core" };
    let cause = match case.router.lookup(target) {
        None => {
            format!("No route to the {what} {target} leads over an interface of this router.")
        }
        Some(hop) if is_wanted => format!(
            "The route to the {what} {target} leads over {}, where no join may go: it is \
                 `hosts_only`, the border's upstream, or has a boundary.",
            case.name(hop.interface)
        ),
        Some(_) => return None,
    };
    let cure = format!(
        "Add one through a neighbouring cbtd router, with `ip route replace {target} via \
         NEIGHBOUR dev INTERFACE` or in `routes`, and have that interface in `interfaces`. If `ip \
         route get {target}` names another table, the route belongs there."
    );
    let cure = match case.around.mesh {
        Some(_) if is_mesh(target) => {
            "Narrow `mesh.boundary` if it covers the group. If not, `cbtd show peers` says why that router is not reached."
                .to_owned()
        }
        Some(_) => format!(
            "No router of the mesh serves {target}. Start one on that machine, or add its link there with `-i`."
        ),
        None => cure,
    };
    // Without members, IP-in-IP to a configured core needs only the kernel's route.
    let is_configured = case.router.table().cores().configured_for(case.group).is_some();
    let is_fault = is_wanted || case.is_ssm || !is_configured || !(case.around.is_routed)(target);
    Some(Finding { is_fault, ..fault("no_route", cause, cure) })
}

/// A source that is taken for a host on a link, only because its route names no next hop.
fn no_gateway<A: Family>(case: &Case<A>) -> Option<Finding> {
    let (Progress::Root(Some(id)), Some(source)) = (case.progress(), case.source) else {
        return None;
    };
    let (link, key) = (case.router.link(id)?, case.tree.as_ref()?.key);
    let neighbor = case.router.neighbors().find(|one| one.hop.interface == id)?.hop.address;
    let is_known = link.spec.subnets.iter().any(|subnet| subnet.contains(&source));
    if is_known || source == neighbor || (case.around.counts)(key) != (0, 0) {
        return None;
    }
    let name = &link.spec.name;
    let cause = format!(
        "The route to {source} names no next hop, so it is taken for a host on {name}. Nothing \
         has come from it."
    );
    let prefix = Net::from(source);
    let cure = match case.has_kernel_routes(name) {
        true => format!(
            "If it lies behind a router, say which: `ip route replace {prefix} via {neighbor} dev {name} onlink`."
        ),
        false => format!(
            "If it lies behind a router, say which: add `{{prefix: '{prefix}', via: '{neighbor}', interface: {name}}}` \
             to `routes`, and reload."
        ),
    };
    Some(fault("no_gateway", cause, cure))
}

fn join_unanswered<A: Family>(case: &Case<A>) -> Option<Finding> {
    let Progress::Joining { hop, overdue } = case.progress() else { return None };
    let is_heard = case.router.neighbors().any(|neighbor| neighbor.hop == hop);
    let cure = if is_heard || case.is_peer(hop.interface) {
        "That router speaks CBT, so the fault is there or beyond: run `cbtd explain` on it."
    } else {
        "No CBT has been heard from it. Check that it runs cbtd on this link, and that nothing \
             filters IP protocol 7. Routers without cbtd are crossed with a tunnel."
    };
    let cause = format!("The join through {} has had no answer.", case.hop(hop));
    Some(Finding { is_fault: overdue, ..fault("join_unanswered", cause, cure) })
}

fn core_mismatch<A: Family>(case: &Case<A>) -> Option<Finding> {
    let router = case.router;
    let own = router.table().core_of(case.group).map(|core| core.0);
    let (own, followed) = (own.or(case.target).filter(|_| !case.is_ssm)?, case.target?);
    let peers = router.tree_peers(TreeKey::Group(case.group));
    let children = peers.children.into_iter().map(|child| (child, followed));
    let others = peers.waiting.into_iter().chain(children).filter(|(_, core)| *core != own);
    let others: Vec<_> =
        others.map(|(hop, core)| format!("{} names {core}", case.hop(hop))).collect();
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
    (!others.is_empty()).then(|| fault("core_mismatch", cause, cure))
}

fn core_unreached<A: Family>(case: &Case<A>) -> Option<Finding> {
    let core = case.target.filter(|_| !case.is_ssm)?;
    let Unreachable { obstacle, routers, is_own, witness } = case.router.unreachability_of(core)?;
    let who = match witness {
        _ if is_own => "This router".to_owned(),
        Some(witness) => format!("The router {witness}"),
        None => "Some router".to_owned(),
    };
    let others = if routers > 1 { format!(", and {} more,", routers - 1) } else { String::new() };
    let cause = format!("{who}{others} cannot use the core {core}: {}.", obstacle.meaning());
    let is_static = case.router.table().cores().configured_for(case.group).is_some();
    Some(match obstacle {
        Obstacle::Duplicate => fault(
            "core_unreached",
            cause,
            "Give the core an address of its own on `lo`, with routes to it from every router. If \
             `cores` or `bootstrap` names the old address, name the new one.",
        ),
        // That router may have no use for a configured core. If it has, it says so itself.
        _ if is_static => return None,
        // Those that reach the core lose nothing. A circle may lie anywhere on the way.
        _ => Finding {
            is_fault: is_own || obstacle == Obstacle::Loop,
            ..fault(
                "core_unreached",
                format!("{cause} No candidate for the group is reached by all."),
                format!("Give every router a unicast route to {core} through its CBT neighbours."),
            )
        },
    })
}

/// Only for addresses that no link explains: nobody expects every link's subnet to be routed.
fn address_passed_over<A: Family>(case: &Case<A>) -> Option<Finding> {
    let is_on_link = |own| case.links().any(|(_, link)| link.spec.addresses.contains(&own));
    let candidate_addresses = case.router.candidate_addresses().iter().copied();
    let refused = candidate_addresses
        .filter(|own| !case.is_ssm && Some(*own) != case.target && !is_on_link(*own));
    let refused = refused.filter_map(|own| Some((own, case.router.unreachability_of(own)?)));
    let each: Vec<_> =
        refused.map(|(own, why)| format!("{own} ({})", why.obstacle.meaning())).collect();
    let cause = format!(
        "This router does not offer {} as a core's address, because another router cannot use it.",
        list(&each)
    );
    let cure =
        "Nothing is lost by that. If it should be one, route that address to it from everywhere.";
    (!each.is_empty()).then(|| note("address_passed_over", cause, cure))
}

/// Nothing checks a configured core's loopback address against other routers' own.
fn core_alone<A: Family>(case: &Case<A>) -> Option<Finding> {
    let (_, core) = case.router.table().cores().configured_for(case.group)?;
    let tree = case.tree.as_ref().filter(|tree| tree.progress == Progress::Root(None))?;
    let is_alone = case.router.tree_peers(tree.key).children.is_empty()
        && case.router.neighbors().any(|one| !tree.children.contains(&one.hop.interface))
        && (case.around.counts)(tree.key).0 == 0;
    let cause = "This router is the core, no other has joined, and nothing was forwarded.".into();
    let cure = format!(
        "If others have members or senders, check that no other router has {core} too. CBT has no \
         anycast cores: two would split the group."
    );
    is_alone.then(|| note("core_alone", cause, cure))
}

fn ipip_lost<A: Family>(case: &Case<A>) -> Option<Finding> {
    let core = case.target.filter(|_| !case.is_ssm)?;
    let lost = format!("What this router sends to the core {core} in IP-in-IP does not arrive");
    let open = A::either(
        "Let IP protocol 4 through every router's firewall on the way, and check that no \
                `rp_filter` there lacks a route back to this router.",
        "Let next header 41 and fragments through every router's firewall on the way, and give \
         this router an address that is not link-local.",
    );
    let open = match is_mesh(core) {
        true => {
            "It travels inside the mesh, so look for loss between the peers that `cbtd show peers` lists."
        }
        false => open,
    };
    let is_on_tree = matches!(case.progress(), Progress::OnTree { .. });
    let finding = match case.router.encapsulation_state(Core(core)) {
        EncapsulationState::Open => return None,
        EncapsulationState::Unanswered => note(
            "ipip_unconfirmed",
            format!("The core {core} does not say whether this router's IP-in-IP arrives."),
            format!("If only members can send, check that the core runs. {open}"),
        ),
        EncapsulationState::Closed(Verdict::Restricted, _) => fault(
            "ipip_lost",
            format!("{lost}, or the core's `decapsulate_from` refuses it."),
            format!(
                "Add this router to that list, if `cbtd explain` on the core says `not_allowed`. {open}"
            ),
        ),
        EncapsulationState::Closed(Verdict::NoRoute | Verdict::Loop, witness) => fault(
            "ipip_lost",
            format!(
                "{lost}. At {}, the route to the core is missing, leads to no CBT router, or runs in a circle.",
                if case.is_local(witness) {
                    "this router".into()
                } else {
                    format!("the router {witness}")
                }
            ),
            if is_mesh(core) {
                open.into()
            } else {
                format!("Mend the unicast route to {core} there.")
            },
        ),
        EncapsulationState::Closed(..) => note(
            "ipip_lost",
            format!(
                "{lost}. So this router joins the tree for a sender, which costs its first packets."
            ),
            open,
        ),
    };
    Some(Finding { is_fault: finding.is_fault && !is_on_tree, ..finding })
}

fn tunnel_silent<A: Family>(case: &Case<A>) -> Option<Finding> {
    let router = case.router;
    let hop = router.lookup(case.target?)?;
    // An upstream's far end speaks no CBT, and has `no_outside_neighbor` for its silence.
    let is_tunnel = router.link(hop.interface)?.spec.settings.remote.is_some()
        && !case.is_peer(hop.interface)
        && !router.config().is_upstream(&case.name(hop.interface));
    let cause = format!("Nothing is heard from the tunnel's far end, {}.", case.hop(hop));
    let cure = "Check that it runs, that both ends have the same `encapsulation` and `port`, \
                    and that no firewall or `rp_filter` is in the way.";
    let is_silent = is_tunnel && !router.neighbors().any(|neighbor| neighbor.hop == hop);
    is_silent.then(|| fault("tunnel_silent", cause, cure))
}

fn core_silent<A: Family>(case: &Case<A>) -> Option<Finding> {
    let core = case.target.filter(|_| !case.is_ssm)?;
    let mut feeds = case.router.interest();
    feeds.find(|feed| feed.core.0 == core && feed.groups.is_none())?;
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
    Some(fault("core_silent", cause, cure))
}
