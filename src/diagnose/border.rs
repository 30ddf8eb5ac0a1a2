//! What keeps a group from crossing a border that speaks PIM or DVMRP.

use super::{Code, Facts, Finding, fault, list, note};
use crate::config::Protocol;
use crate::forward::Mode;
use crate::protocol::Refusal;
use crate::protocol::view::{BorderView, FlowState, JoinObstacle};
use crate::types::{Family, IfId, Net, TreeKey, covers};

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for border in facts.router.borders() {
        let link = border.upstream.and_then(|id| Some((id, facts.table.interface(id)?)));
        let Some((id, link)) = link else { continue };
        let name = &facts.name(id);
        if covers(&link.boundary, facts.group.address()) {
            findings.extend(not_exported(facts, &border, name));
            continue;
        }
        findings.extend(table_full(facts, &border));
        findings.extend(kept_inside(facts, &border, id));
        findings.extend(inherited(facts, &border));
        if let Some(finding) = neighbor_problem(&border, name) {
            findings.push(finding);
            continue;
        }
        findings.extend(join_obstacle(facts, &border, name));
        findings.extend(unrouted(facts, &border, id));
        findings.extend(not_exported(facts, &border, name));
    }
    findings
}

/// A table that is full keeps new flows from crossing.
fn table_full<A: Family>(facts: &Facts<A>, border: &BorderView<A>) -> Option<Finding> {
    let is_known = border
        .flows
        .iter()
        .any(|(flow, _)| flow.group == facts.group && facts.is_about(flow.source));
    let limits = &facts.config.limits;
    let is_over_quota = border.over_quota.iter().any(|sender| facts.is_about(*sender));
    let (limit, code, key) = if is_known {
        return None;
    } else if border.flows.len() >= limits.border_flows || is_over_quota {
        (Refusal::BorderFlowLimit, Code::BorderFlowLimit, "border_flows")
    } else if border.routes.len() >= limits.border_routes {
        (Refusal::BorderRouteLimit, Code::BorderRouteLimit, "border_routes")
    } else {
        return None;
    };
    let cause = format!("The group may be among those that were refused. {}", limit.meaning());
    Some(fault(code, cause, format!("Raise `limits.{key}`, and reload.")))
}

/// A sender inside whose packets the border's settings never let out.
fn kept_inside<A: Family>(facts: &Facts<A>, border: &BorderView<A>, id: IfId) -> Option<Finding> {
    let source = facts.source.filter(|_| facts.is_source_given && !facts.config.is_gateway());
    let source = source
        .filter(|source| facts.router.lookup(*source).is_some_and(|hop| hop.interface != id))?;
    let (why, cure) = if facts.table.interface(id)?.is_mute {
        ("its `direction` is `in`", "If they should, set `border.direction` to `both`.")
    } else if facts.is_ssm && border.protocol != Protocol::Pim {
        (
            "only PIM can ask for a channel",
            "If they should, use `protocol: pim`, or a group outside `ssm_ranges`.",
        )
    } else {
        return None;
    };
    let cause =
        format!("Packets from {source} do not go out on {}, because {why}.", facts.name(id));
    Some(note(Code::KeptInside, cause, cure))
}

fn inherited<A: Family>(facts: &Facts<A>, border: &BorderView<A>) -> Option<Finding> {
    let flow = border.inherited.iter().find(|flow| flow.group == facts.group)?;
    let cause = format!(
        "Packets from {} were joined at a border that is gone. This one sends them in its place.",
        flow.source
    );
    let cure =
        "Start that border again, or let the outside's route to the sender lead through this one.";
    Some(note(Code::InheritedJoin, cause, cure))
}

/// A DVMRP neighbour sends nothing from a network that it has not reported.
fn unrouted<A: Family>(facts: &Facts<A>, border: &BorderView<A>, id: IfId) -> Option<Finding> {
    let source =
        facts.source.filter(|_| facts.is_source_given && border.protocol == Protocol::Dvmrp)?;
    let is_wanted = border.joined.iter().any(|key| {
        key.group() == Some(facts.group) && key.fixed_target().is_none_or(|target| target == source)
    });
    let is_known = border.inside.contains(source)
        || border.routes.iter().any(|route| route.prefix.contains(&source))
        || facts.router.locate(source).is_some_and(|route| route.hop.interface != id)
        || covers(&facts.router.link(id)?.spec.subnets, source);
    // Once a packet has been dropped for this reason, `packets` reports it.
    (is_wanted && !is_known && facts.drops().next().is_none()).then(|| {
        let cause =
            format!("No DVMRP router on {} has reported a route to {source}.", facts.name(id));
        fault(Code::NoReversePath, cause, "Let the sender's router advertise its network.")
    })
}

/// The border has no working neighbour outside, so nothing crosses.
fn neighbor_problem<A: Family>(border: &BorderView<A>, name: &str) -> Option<Finding> {
    let ours = border.protocol.name().to_uppercase();
    if let Some((router, theirs)) = border.foreign_router.filter(|_| border.neighbors.is_empty()) {
        let cause = format!(
            "{router} on {name} speaks {}, and this border speaks {ours}.",
            theirs.name().to_uppercase()
        );
        let cure = format!("Set `protocol: {}` in `border`, and reload.", theirs.name());
        return Some(match border.protocol {
            Protocol::Igmp => note(
                Code::OtherProtocol,
                cause + " Groups come in, but that router will not pass the domain's senders on.",
                cure,
            ),
            _ => fault(Code::OtherProtocol, cause, cure),
        });
    }
    if border.protocol == Protocol::Igmp || border.neighbors.iter().any(|peer| !peer.is_one_way) {
        return None;
    }
    let passes = if border.protocol == Protocol::Pim { "IP protocol 103" } else { "IGMP" };
    let cause = match border.neighbors.first() {
        None => format!("No {ours} router is heard on {name}."),
        Some(peer) => format!("{} on {name} does not hear this router.", peer.address),
    };
    let cure =
        format!("Turn {ours} on at the other end of {name}, and let {passes} pass both ways.");
    Some(fault(Code::NoOutsideNeighbor, cause, cure))
}

fn no_rp<A: Family>(facts: &Facts<A>, border: &BorderView<A>, name: &str, loss: &str) -> Finding {
    match border.rps.mode_of(facts.group) {
        Some(Mode::Sparse(rp)) => no_route(rp.0, "the group's RP", name, loss),
        Some(Mode::Bidirectional(range)) => fault(
            Code::BidirectionalRange,
            format!(
                "The BSR on {name} gives {range} to bidirectional PIM, which the border does not speak, so {loss}."
            ),
            "Use a group outside that range, or have the outside announce it for sparse mode.",
        ),
        None => fault(
            Code::NoRp,
            format!("No RP is known for the group, so {loss}. An RP is PIM's core."),
            format!(
                "Add the outside's RP to `border`, as in `rps: [{{groups: {}, address: RP}}]`, or let a BSR outside announce it. The route to that BSR must lead over {name}.",
                Net::from(facts.group.address())
            ),
        ),
    }
}

fn no_route<A: Family>(target: A, role: &str, name: &str, loss: &str) -> Finding {
    fault(
        Code::OutsideRoute,
        format!("The route to {target}, {role}, does not lead over {name}, so {loss}."),
        format!(
            "If it lies outside, run `ip route replace {} via ROUTER dev {name}`. An RP cannot be inside the domain.",
            Net::from(target)
        ),
    )
}

/// A tree that the domain wants, but that the border cannot join outside.
fn join_obstacle<A: Family>(
    facts: &Facts<A>,
    border: &BorderView<A>,
    name: &str,
) -> Option<Finding> {
    let is_asked = |key: TreeKey<A>| {
        key.group() == Some(facts.group)
            && key.fixed_target().is_none_or(|target| Some(target) == facts.source)
    };
    let (key, obstacle) = *border.blocked_joins.iter().find(|(key, _)| is_asked(*key))?;
    let loss = "nothing of it comes in";
    let finding = match obstacle {
        JoinObstacle::NoRoute(source) if key.fixed_target().is_some() => {
            no_route(source, "the source", name, loss)
        }
        JoinObstacle::NoRp | JoinObstacle::Bidirectional | JoinObstacle::NoRoute(_) => {
            no_rp(facts, border, name, loss)
        }
        JoinObstacle::NoNeighbor(hop) => fault(
            Code::NoOutsideNeighbor,
            format!(
                "The next hop {hop} on {name} is none of the PIM routers there: {}.",
                list(border.neighbors.iter().map(|peer| peer.address))
            ),
            "Turn PIM on at that router, or add an entry to `routes` that leads through one of those.",
        ),
        JoinObstacle::NoGraftAck(router) => fault(
            Code::GraftUnanswered,
            format!(
                "{router} on {name} does not acknowledge the graft that asks for the group again."
            ),
            "Check that it runs, and that unicast IGMP reaches it.",
        ),
    };
    // A sender inside is not affected by what fails to come in.
    let is_inside =
        facts.is_source_given && facts.source.is_some_and(|source| border.inside.contains(source));
    Some(Finding { is_fault: !is_inside, ..finding })
}

/// The group's flows that do not leave the domain, with one finding for each reason.
fn not_exported<A: Family>(facts: &Facts<A>, border: &BorderView<A>, name: &str) -> Vec<Finding> {
    let senders = |state| {
        let flows = border.flows.iter().filter(|(flow, other)| {
            flow.group == facts.group && *other == state && facts.is_about(flow.source)
        });
        Vec::from_iter(flows.map(|(flow, _)| flow.source))
    };
    let finding = |&state: &FlowState| {
        let senders = senders(state);
        let (first, who) = (*senders.first()?, list(&senders));
        Some(match state {
            FlowState::NoRp | FlowState::Bidirectional => {
                no_rp(facts, border, name, &format!("nothing from {who} goes out"))
            }
            FlowState::NotInside => fault(
                Code::NotAdvertised,
                format!(
                    "Packets from {who} do not go out. Only senders in {} count as the domain's.",
                    list(border.inside.as_slice())
                ),
                format!(
                    "If it is one of them, list the domain's prefixes in `border.advertise`, with {}, and reload.",
                    Net::from(first)
                ),
            ),
            FlowState::Barred => fault(
                Code::BarredOutward,
                format!(
                    "A router on {name} has joined the packets from {who}, and they may not leave there."
                ),
                "If they should, set `border.direction` to `both`, widen `groups`, or narrow the upstream's `boundary`.",
            ),
            FlowState::NoDependent => fault(
                Code::NoDependent,
                format!(
                    "Packets from {who} do not go out. No DVMRP router on {name} takes this one as its way to them."
                ),
                "Check that the neighbour accepts this router's routes, and has no better one to that network.",
            ),
            FlowState::Unwanted => note(
                Code::UnwantedOutside,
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
                Code::Registering,
                format!("Packets from {who} go to the RP in Registers, and it has not answered."),
                "If that lasts, check that it is the group's RP, and has unicast routes to that sender and to this border.",
            ),
            FlowState::AssertLost => note(
                Code::AssertLost,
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
