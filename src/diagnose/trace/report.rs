//! What one router says of a group, and which neighbours to ask next.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::diagnose::case::Case;
use crate::diagnose::packets::STILL_GOING;
use crate::diagnose::{Finding, MachineFacts, Question, arrivals, findings, links, relay};
use crate::protocol::view::{LinkView, Progress};
use crate::protocol::{Hop, Router};
use crate::types::{Core, Family, Group, IfId, Net, TreeKey, covers};
use crate::wire::trace::{Answer, Waypoint};

/// How many neighbours a report lists.
const NEIGHBORS: usize = 32;
/// And how many deputies. Each has a path of its own to be traced.
const DEPUTIES: usize = 8;

/// A neighbour to ask.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// The link, as the router before numbers it.
    pub link: u16,
    /// Its name there.
    pub interface: String,
    /// The neighbour.
    pub address: IpAddr,
    /// Whether the link is a tunnel of cbtd's own.
    pub is_tunnel: bool,
    /// Whether the mesh has made it.
    pub is_of_mesh: bool,
    /// Whether it has spoken CBT lately.
    pub is_heard: bool,
    /// Whether it has spoken nothing but RFC 2189, which has no `trace`.
    pub is_plain: bool,
    /// The code of the finding, at the router before, that says why it may not answer.
    pub obstacle: Option<String>,
}

impl Step {
    /// The same on the wire.
    pub fn waypoint<A: Family>(&self) -> Option<Waypoint<A>> {
        Some(Waypoint { link: IfId(self.link), router: A::of(self.address)? })
    }
}

/// A router's answer. It travels as JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// Tells it from other routers.
    pub id: u32,
    /// Its host name.
    pub name: String,
    /// An address of it.
    pub address: Option<IpAddr>,
    /// Its place on the tree, in words.
    pub role: String,
    /// The group whose tree carries the packets, if they are relayed.
    pub carrier: Option<IpAddr>,
    /// The source whose tree it speaks of, if the group has one for each.
    pub channel: Option<IpAddr>,
    /// Whether the group is in its `ssm_ranges`.
    pub is_ssm: bool,
    /// Whether a boundary lies on the link that the question came over.
    pub bars_asker: bool,
    /// Whether one lies on any of its links.
    pub has_boundary: bool,
    /// The part of the domain that boundaries keep the group in, if any do.
    pub zone: Option<u32>,
    /// Whether hosts or routers want the group from it.
    pub is_wanted: bool,
    /// The core's address, if that is its own.
    pub as_core: Option<IpAddr>,
    /// The core that `cores` gives it for the group.
    pub configured_core: Option<IpAddr>,
    /// Whether `up` is its parent.
    pub has_parent: bool,
    /// How many of the packets in question it has forwarded and dropped, since it was first asked.
    pub counts: Option<(u64, u64)>,
    /// When it read them, in microseconds of its own clock.
    pub counted_at: u64,
    /// Whether it gives them another source on their way to a router.
    pub is_masking: bool,
    /// The reasons for which it has dropped packets in the last seconds.
    pub dropping: BTreeSet<String>,
    /// The next router towards the root.
    pub up: Option<Step>,
    /// The router to which it hands a join from the asker, because that one brings the link all of the core's groups.
    pub holder: Option<Step>,
    /// The routers that serve some of its links with members in its place.
    pub deputies: Vec<Step>,
    /// Whether it serves any such link itself.
    pub is_serving: bool,
    /// The interface from which it takes the sender's packets, if it is the first to.
    pub sender_on: Option<String>,
    /// An interface from which it would take them as a host's, wherever its route to the sender leads.
    pub would_take_on: Option<String>,
    /// The next router towards the sender.
    pub to_sender: Option<Step>,
    /// Whether only a default route leads to the sender, over an interface that it does not use.
    pub bypasses_by_default: bool,
    /// Some of its neighbours.
    pub neighbors: Vec<Step>,
    /// Faults first.
    pub findings: Vec<Finding>,
}

impl Report {
    /// As much as fits an answer.
    pub fn encode(mut self) -> Vec<u8> {
        loop {
            let text = serde_json::to_vec(&self).unwrap_or_default();
            let is_cut = text.len() > Answer::PARTS * Answer::TEXT
                && (self.neighbors.pop().is_some() || self.findings.pop().is_some());
            if !is_cut {
                return text;
            }
        }
    }

    /// The reverse.
    pub fn decode(text: &[u8]) -> Option<Self> {
        serde_json::from_slice(text).ok()
    }

    /// Adds to a report about IPv6 what only the router's IPv4 knows.
    pub fn add_ipv4(&mut self, v4: &Router<Ipv4Addr>, v6: &Router<Ipv6Addr>) {
        let Some(finding) = links::without_ipv6(v4, v6) else { return };
        for step in self.up.iter_mut().chain(&mut self.to_sender) {
            if links::only_ipv4(v4, v6).any(|(hop, _)| hop.interface.0 == step.link) {
                step.obstacle = Some(finding.code.clone());
            }
        }
        self.findings.push(finding);
    }

    pub(super) fn carrier(&self) -> Option<Group<IpAddr>> {
        Group::new(self.carrier?)
    }
}

fn step<A: Family>(case: &Case<A>, hop: Hop<A>) -> Option<Step> {
    let link = case.router.link(hop.interface)?;
    let speaks_cbt =
        !link.spec.settings.hosts_only && !case.router.config().is_upstream(&link.spec.name);
    speaks_cbt.then(|| Step {
        link: hop.interface.0,
        interface: link.spec.name.clone(),
        address: hop.address.ip(),
        is_tunnel: link.spec.settings.remote.is_some(),
        is_of_mesh: case.is_peer(hop.interface),
        is_heard: case.router.neighbors().any(|one| one.hop == hop),
        is_plain: case.router.neighbors().any(|one| one.hop == hop && one.is_plain),
        obstacle: (link.stranger == Some(hop.address)).then(|| "not_a_neighbor".into()),
    })
}

/// The router that serves a link's hosts in this one's place: the wildcard tree's holder, or else the DR.
fn deputy<A: Family>(case: &Case<A>, interface: IfId, link: &LinkView<A>) -> Option<Step> {
    let wildcard = wildcard(case).and_then(|key| case.router.tree(key));
    let is_branch = case.tree.iter().chain(&wildcard).any(|one| one.children.contains(&interface));
    if is_branch || link.querier.is_none() {
        return None;
    }
    holder(case, interface).or_else(|| {
        step(case, Hop { interface, address: link.dr.filter(|dr| *dr != link.address)? })
    })
}

/// The tree that carries all groups of this one's core.
fn wildcard<A: Family>(case: &Case<A>) -> Option<TreeKey<A>> {
    case.target.filter(|_| !case.is_ssm).map(|core| TreeKey::Wildcard(Core(core)))
}

/// The other router that holds a link for that tree.
fn holder<A: Family>(case: &Case<A>, id: IfId) -> Option<Step> {
    let holders = case.router.tree_peers(wildcard(case)?).holders;
    step(case, holders.into_iter().find(|one| one.interface == id)?)
}

/// The interface that has the sender, or else the next router towards it.
fn find_sender<A: Family>(case: &Case<A>, source: A) -> Option<Result<String, Step>> {
    if case.is_local(source) {
        return Some(Ok("this machine".into()));
    }
    // An entry of `routes` may cover the router's own links too. Only a channel goes by it.
    if !case.is_ssm
        && case.router.configured_route(source).is_some()
        && let Some((id, link)) = case.links().find(|(_, link)| covers(&link.spec.subnets, source))
    {
        return Some(deputy(case, id, &link).map_or(Ok(link.spec.name.clone()), Err));
    }
    let Some(way) = case.router.locate(source) else {
        // A gateway needs no route to the provider's senders.
        let config = Some(case.router.config()).filter(|config| config.is_gateway())?;
        let (_, upstream) = case.links().find(|(_, link)| config.is_upstream(&link.spec.name))?;
        return Some(Ok(upstream.spec.name.clone()));
    };
    let (id, link) = (way.hop.interface, case.router.link(way.hop.interface)?);
    // Only the designated border takes a group in.
    if !case.is_ssm
        && case.router.borders().any(|one| one.upstream == Some(id) && !one.is_designated)
    {
        return None;
    }
    let next = match way.is_on_link {
        true => step(case, way.hop).filter(|one| one.is_heard).or(deputy(case, id, &link)),
        false => step(case, way.hop),
    };
    Some(next.map_or(Ok(link.spec.name.clone()), Err))
}

/// A DR serves the subnets of the link's other routers too.
fn would_take_on<A: Family>(case: &Case<A>, source: A) -> Option<String> {
    let is_near = |one: &Net<A>| one.prefix_len() > 0 && one.contains(&source);
    let takes = |id| {
        let link = case.router.table().interface(id).filter(|_| !case.is_ssm);
        link.is_some_and(|link| link.designated && link.subnets.iter().any(is_near))
    };
    case.links().find(|(id, _)| takes(*id)).map(|(_, link)| link.spec.name.clone())
}

/// What a router with this host name says. The question's interface is the one that it came over.
pub fn report<A: Family>(
    router: &Router<A>,
    around: &MachineFacts<A>,
    question: &Question,
    name: &str,
) -> Report {
    let asker =
        router.links().find(|(_, link)| question.interface.as_ref() == Some(&link.spec.name));
    let question = &Question { interface: None, ..question.clone() };
    let carrier = relay::of_carrier(router, question);
    let case = &Case::open(router, around, carrier.as_ref().unwrap_or(question));
    let sender = question.source.and_then(A::of).and_then(|source| find_sender(case, source));
    let is_at_source = case.is_ssm && matches!(sender, Some(Ok(_)));
    let (up, has_parent) = match case.progress() {
        Progress::OnTree { hop, parent } => (Some(Hop { address: parent, ..hop }), true),
        Progress::Joining { hop, .. } => (Some(hop), false),
        Progress::Root(_) => (None, false),
        _ => (case.way().filter(|_| !is_at_source), false),
    };
    let role = match case.progress() {
        Progress::Idle if case.target.is_some() => {
            format!("{}; route: {}", case.role(), case.route())
        }
        _ => case.role(),
    };
    let with_members = || case.links().filter(|(id, _)| case.has_members_on(*id));
    let is_idle = case.progress() == Progress::Idle;
    let parent_link = up.filter(|_| has_parent).map(|hop| hop.interface);
    let servers = Vec::from_iter(
        with_members()
            .map(|(id, link)| deputy(case, id, &link).filter(|_| Some(id) != parent_link)),
    );
    let source = question.source.and_then(A::of).or(case.source);
    let masks = |id| source.is_some_and(|source| router.table().nat_source(id, source).is_some());
    let bars = |link: &LinkView<A>| {
        let settings = &link.spec.settings;
        [&settings.boundary, &settings.barred].iter().any(|all| covers(all, case.group.address()))
    };
    let mut findings = findings(router, around, question);
    // A neighbour asks about a carrier in place of the relayed group, which this router may not know.
    findings.retain(|finding| asker.is_none() || finding.code != "reserved_group");
    Report {
        id: router.id().0,
        name: name.to_owned(),
        address: router.own_address().map(A::ip),
        role,
        carrier: carrier.as_ref().map(|one| one.group.address()),
        channel: case.source.filter(|_| case.is_ssm).map(A::ip),
        is_ssm: case.is_ssm,
        bars_asker: asker.is_some_and(|(_, link)| bars(&link)),
        has_boundary: case.links().any(|(_, link)| bars(&link)),
        zone: router.table().cores().zone_of(case.group).map(|zone| zone.id.0),
        is_wanted: !is_idle || with_members().next().is_some(),
        as_core: case.target.filter(|core| !case.is_ssm && case.is_local(*core)).map(A::ip),
        configured_core: (router.table().cores().configured_for(case.group))
            .filter(|_| !case.is_ssm)
            .map(|(_, core)| core.0.ip()),
        has_parent,
        counts: Some((around.watch)(source, case.group)),
        counted_at: around.now.as_micros(),
        is_masking: router.neighbors().any(|one| masks(one.hop.interface)),
        dropping: case
            .drops()
            .chain(arrivals::losses(case))
            .filter(|(_, ago)| *ago < STILL_GOING)
            .map(|(one, _)| one.reason.name().into())
            .collect(),
        up: up.and_then(|hop| step(case, hop)),
        holder: asker.as_ref().and_then(|(id, _)| holder(case, *id)),
        is_serving: !is_idle && servers.contains(&None),
        deputies: servers.into_iter().flatten().take(DEPUTIES).collect(),
        sender_on: sender.clone().and_then(Result::ok),
        would_take_on: source.and_then(|source| would_take_on(case, source)),
        to_sender: sender.and_then(Result::err),
        bypasses_by_default: source.and_then(around.bypass).is_some_and(|route| route.is_default),
        neighbors: router
            .neighbors()
            .take(NEIGHBORS)
            .filter_map(|one| step(case, one.hop))
            .collect(),
        findings,
    }
}
