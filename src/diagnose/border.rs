//! What keeps a group from crossing a border that speaks PIM or DVMRP.

use super::{Case, Finding, fault, list, note};
use crate::config::Protocol;
use crate::forward::Mode;
use crate::protocol::Refusal;
use crate::protocol::view::{BorderView, FlowState, JoinObstacle};
use crate::types::{Family, IfId, Net, TreeKey, covers};

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let mut all = Vec::new();
    for border in case.router.borders() {
        let link = border.upstream.and_then(|id| Some((id, case.router.table().interface(id)?)));
        let Some((id, link)) = link else { continue };
        let name = &case.name(id);
        if covers(&link.boundary, case.group.address()) {
            all.extend(held(case, &border, name));
            continue;
        }
        all.extend(full(case, &border).into_iter().chain(kept_in(case, &border, id)));
        all.extend(inherited(case, &border));
        match silence(&border, name) {
            Some(finding) => all.push(finding),
            None => all.extend(
                [hindered(case, &border, name), unrouted(case, &border, id)]
                    .into_iter()
                    .flatten()
                    .chain(held(case, &border, name)),
            ),
        }
    }
    all
}

/// A table that is full keeps new flows from crossing.
fn full<A: Family>(case: &Case<A>, border: &BorderView<A>) -> Option<Finding> {
    let is_known = border.flows.iter().any(|(flow, _)| {
        flow.group == case.group && (!case.is_source_given || Some(flow.source) == case.source)
    });
    let limits = &case.router.config().limits;
    let is_crowding =
        border.crowding.iter().any(|sender| !case.is_source_given || Some(*sender) == case.source);
    let all = [
        (
            Refusal::BorderFlowLimit,
            "border_flows",
            !is_known && (border.flows.len() >= limits.border_flows || is_crowding),
        ),
        (
            Refusal::BorderRouteLimit,
            "border_routes",
            !is_known && border.routes.len() >= limits.border_routes,
        ),
    ];
    let (limit, key, _) = all.into_iter().find(|(.., is_full)| *is_full)?;
    let cause = format!("The group may be among those that were refused. {}", limit.meaning());
    Some(fault(limit.name(), cause, format!("Raise `limits.{key}`, and reload.")))
}

/// What the border's settings never let out, whoever may want it.
fn kept_in<A: Family>(case: &Case<A>, border: &BorderView<A>, id: IfId) -> Option<Finding> {
    let source = case.source.filter(|_| case.is_source_given && !case.router.config().is_gateway());
    let source =
        source.filter(|one| case.router.lookup(*one).is_some_and(|hop| hop.interface != id))?;
    let (why, cure) = if case.router.table().interface(id)?.is_mute {
        ("its `direction` is `in`", "If they should, set `border.direction` to `both`.")
    } else if case.is_ssm && border.protocol != Protocol::Pim {
        (
            "only PIM can ask for a channel",
            "If they should, use `protocol: pim`, or a group outside `ssm_ranges`.",
        )
    } else {
        return None;
    };
    let cause = format!("Packets from {source} do not go out on {}, because {why}.", case.name(id));
    Some(note("kept_inside", cause, cure))
}

fn inherited<A: Family>(case: &Case<A>, border: &BorderView<A>) -> Option<Finding> {
    let flow = border.inherited.iter().find(|flow| flow.group == case.group)?;
    let cause = format!(
        "Packets from {} were joined at a border that is gone. This one sends them in its place.",
        flow.source
    );
    let cure =
        "Start that border again, or let the outside's route to the sender lead through this one.";
    Some(note("inherited_join", cause, cure))
}

/// A DVMRP neighbour sends nothing from a network that it has not reported.
fn unrouted<A: Family>(case: &Case<A>, border: &BorderView<A>, id: IfId) -> Option<Finding> {
    let source =
        case.source.filter(|_| case.is_source_given && border.protocol == Protocol::Dvmrp)?;
    let is_wanted = border.joined.iter().any(|key| {
        key.group() == Some(case.group) && key.fixed_target().is_none_or(|one| one == source)
    });
    let is_known = border.inside.contains(source)
        || border.routes.iter().any(|route| route.prefix.contains(&source))
        || case.router.locate(source).is_some_and(|one| one.hop.interface != id)
        || covers(&case.router.link(id)?.spec.subnets, source);
    // A packet that was dropped for it has its own finding.
    (is_wanted && !is_known && case.drops().next().is_none()).then(|| {
        let cause =
            format!("No DVMRP router on {} has reported a route to {source}.", case.name(id));
        fault("no_reverse_path", cause, "Let the sender's router advertise its network.")
    })
}

/// Nothing crosses without a neighbour.
fn silence<A: Family>(border: &BorderView<A>, name: &str) -> Option<Finding> {
    let ours = border.protocol.name().to_uppercase();
    if let Some((router, theirs)) = border.foreigner.filter(|_| border.neighbors.is_empty()) {
        let cause = format!(
            "{router} on {name} speaks {}, and this border speaks {ours}.",
            theirs.name().to_uppercase()
        );
        let cure = format!("Set `protocol: {}` in `border`, and reload.", theirs.name());
        return Some(match border.protocol {
            Protocol::Igmp => note(
                "other_protocol",
                cause + " Groups come in, but that router will not pass the domain's senders on.",
                cure,
            ),
            _ => fault("other_protocol", cause, cure),
        });
    }
    if border.protocol == Protocol::Igmp || border.neighbors.iter().any(|one| !one.is_deaf) {
        return None;
    }
    let passes = if border.protocol == Protocol::Pim { "IP protocol 103" } else { "IGMP" };
    let cause = match border.neighbors.first() {
        None => format!("No {ours} router is heard on {name}."),
        Some(one) => format!("{} on {name} does not hear this router.", one.address),
    };
    let cure =
        format!("Turn {ours} on at the other end of {name}, and let {passes} pass both ways.");
    Some(fault("no_outside_neighbor", cause, cure))
}

fn no_rp<A: Family>(case: &Case<A>, border: &BorderView<A>, name: &str, loss: &str) -> Finding {
    match border.rps.mode_of(case.group) {
        Some(Mode::Sparse(rp)) => no_route(rp.0, "the group's RP", name, loss),
        Some(Mode::Bidirectional(range)) => fault(
            "bidirectional_range",
            format!(
                "The BSR on {name} gives {range} to bidirectional PIM, which the border does not speak, so {loss}."
            ),
            "Use a group outside that range, or have the outside announce it for sparse mode.",
        ),
        None => fault(
            "no_rp",
            format!("No RP is known for the group, so {loss}. An RP is PIM's core."),
            format!(
                "Add the outside's RP to `border`, as in `rps: [{{groups: {}, address: RP}}]`, or let a BSR outside announce it. The route to that BSR must lead over {name}.",
                Net::from(case.group.address())
            ),
        ),
    }
}

fn no_route<A: Family>(target: A, role: &str, name: &str, loss: &str) -> Finding {
    fault(
        "outside_route",
        format!("The route to {target}, {role}, does not lead over {name}, so {loss}."),
        format!(
            "If it lies outside, run `ip route replace {} via ROUTER dev {name}`. An RP cannot be inside the domain.",
            Net::from(target)
        ),
    )
}

/// What the domain wants, and cannot ask for.
fn hindered<A: Family>(case: &Case<A>, border: &BorderView<A>, name: &str) -> Option<Finding> {
    let is_it = |key: TreeKey<A>| {
        key.group() == Some(case.group)
            && key.fixed_target().is_none_or(|one| Some(one) == case.source)
    };
    let (key, join_obstacle) = *border.hindered.iter().find(|(key, _)| is_it(*key))?;
    let loss = "nothing of it comes in";
    let finding = match join_obstacle {
        JoinObstacle::NoRoute(source) if key.fixed_target().is_some() => {
            no_route(source, "the source", name, loss)
        }
        JoinObstacle::NoRp | JoinObstacle::Bidirectional | JoinObstacle::NoRoute(_) => {
            no_rp(case, border, name, loss)
        }
        JoinObstacle::NoNeighbor(hop) => fault(
            "no_outside_neighbor",
            format!(
                "The next hop {hop} on {name} is none of the PIM routers there: {}.",
                list(border.neighbors.iter().map(|one| one.address))
            ),
            "Turn PIM on at that router, or add an entry to `routes` that leads through one of those.",
        ),
        JoinObstacle::NoGraftAck(router) => fault(
            "graft_unanswered",
            format!(
                "{router} on {name} does not acknowledge the graft that asks for the group again."
            ),
            "Check that it runs, and that unicast IGMP reaches it.",
        ),
    };
    // What comes in is nothing to a sender inside.
    let is_inside =
        case.is_source_given && case.source.is_some_and(|one| border.inside.contains(one));
    Some(Finding { is_fault: !is_inside, ..finding })
}

/// What does not go out.
fn held<A: Family>(case: &Case<A>, border: &BorderView<A>, name: &str) -> Vec<Finding> {
    let senders = |state| {
        let flows = border.flows.iter().filter(|(flow, other)| {
            flow.group == case.group
                && *other == state
                && (!case.is_source_given || Some(flow.source) == case.source)
        });
        Vec::from_iter(flows.map(|(flow, _)| flow.source))
    };
    let finding = |&state: &FlowState| {
        let senders = senders(state);
        let (first, who) = (*senders.first()?, list(&senders));
        Some(match state {
            FlowState::NoRp | FlowState::Bidirectional => {
                no_rp(case, border, name, &format!("nothing from {who} goes out"))
            }
            FlowState::NotInside => fault(
                "not_advertised",
                format!(
                    "Packets from {who} do not go out. Only senders in {} count as the domain's.",
                    list(border.inside.all())
                ),
                format!(
                    "If it is one of them, list the domain's prefixes in `border.advertise`, with {}, and reload.",
                    Net::from(first)
                ),
            ),
            FlowState::Barred => fault(
                "barred_outward",
                format!(
                    "A router on {name} has joined the packets from {who}, and they may not leave there."
                ),
                "If they should, set `border.direction` to `both`, widen `groups`, or narrow the upstream's `boundary`.",
            ),
            FlowState::NoDependent => fault(
                "no_dependent",
                format!(
                    "Packets from {who} do not go out. No DVMRP router on {name} takes this one as its way to them."
                ),
                "Check that the neighbour accepts this router's routes, and has no better one to that network.",
            ),
            FlowState::Unwanted => note(
                "unwanted_outside",
                format!(
                    "Packets from {who} do not go out, because no router on {name} asks for them."
                ),
                match border.protocol {
                    Protocol::Pim => {
                        "If somebody outside has joined, give the routers there a unicast route to that sender through this border."
                    }
                    _ => {
                        "If somebody outside has joined, look at the routers between there and here."
                    }
                },
            ),
            FlowState::Registered => note(
                "registering",
                format!("Packets from {who} go to the RP in Registers, and it has not answered."),
                "If that lasts, check that it is the group's RP, and has unicast routes to that sender and to this border.",
            ),
            FlowState::AssertLost => note(
                "assert_lost",
                format!(
                    "Another router on {name} sends the packets from {who}, so this one does not."
                ),
                "Nothing, if that is another border of this domain.",
            ),
            FlowState::Sent | FlowState::Received | FlowState::Pruned => return None,
        })
    };
    FlowState::ALL.iter().filter_map(finding).collect()
}
