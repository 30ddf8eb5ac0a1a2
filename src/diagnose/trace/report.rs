//! One router's answer to `cbtd trace`: its state for a group, and which neighbours to ask next.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::diagnose::facts::Facts;
use crate::diagnose::packets::STILL_GOING;
use crate::diagnose::{
    Code, Finding, LinkFigures, MachineState, PathSummary, Question, arrivals, findings, links,
    paths, relay, streams,
};
use crate::forward::flows::FlowView;
use crate::protocol::mesh::MeshView;
use crate::protocol::view::{LinkView, Progress};
use crate::protocol::{Hop, Router};
use crate::types::{Core, Family, Group, IfId, Net, TreeKey, covers};
use crate::wire::mesh::PeerId;
use crate::wire::trace::{Answer, Waypoint};

/// How many neighbours a report lists.
const NEIGHBORS: usize = 32;
/// How many deputies a report lists. Each has a path of its own to be traced.
const DEPUTIES: usize = 8;
/// The same for a mesh's origins.
const ORIGINS: usize = 4;
/// How many streams a report lists.
const STREAMS: usize = 6;

/// A neighbour to ask.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// The link's interface id on the previous router.
    pub link: u16,
    /// The link's name on the previous router.
    pub interface: String,
    pub address: IpAddr,
    /// Whether the link is a tunnel of cbtd's own.
    pub is_tunnel: bool,
    /// Whether the link leads to a peer in the mesh.
    pub is_of_mesh: bool,
    /// Whether the neighbour has spoken CBT lately.
    pub is_heard: bool,
    /// Whether the neighbour speaks only RFC 2189, which has no `trace`.
    pub is_plain: bool,
    /// The previous router's finding that says why the neighbour may not answer.
    pub obstacle: Option<Code>,
}

impl Step {
    /// This step as a trace query encodes it.
    pub fn waypoint<A: Family>(&self) -> Option<Waypoint<A>> {
        Some(Waypoint { link: IfId(self.link), router: A::of(self.address)? })
    }
}

/// A router's answer, which travels as JSON. In the fields, "it" is that router.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The router's id.
    pub id: u32,
    /// Its host name.
    pub name: String,
    pub address: Option<IpAddr>,
    /// Its place on the tree, in words.
    pub role: String,
    /// The group whose tree carries the packets, if they are relayed.
    pub carrier: Option<IpAddr>,
    /// The source of the channel, if the group is source-specific. Or the origin of a source tree.
    pub channel: Option<IpAddr>,
    pub is_in_mesh: bool,
    /// In a mesh, the addresses of the routers whose source trees are to be traced.
    pub origins: Vec<IpAddr>,
    /// In a mesh, the delay of the link to its parent, in microseconds.
    pub link_delay: Option<u64>,
    /// That link's figures.
    pub link: Option<LinkFigures>,
    /// Whether the group is in its `ssm_ranges`.
    pub is_ssm: bool,
    /// Whether a boundary lies on the link that the question came over.
    pub bars_asker: bool,
    /// Whether a boundary lies on any of its links.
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
    /// When it read the counts, in microseconds of its own clock.
    pub counted_at: u64,
    /// Whether it applies source NAT to the packets that it sends to a router.
    pub is_masking: bool,
    /// The reasons for which it has dropped packets in the last seconds.
    pub dropping: BTreeSet<Code>,
    /// The next router towards the root.
    pub up: Option<Step>,
    /// The next hop of its unicast route there, which IP-in-IP takes.
    pub routed: Option<Step>,
    /// The router to which it redirects the asker's join: the link's holder for the wildcard tree.
    pub holder: Option<Step>,
    /// The deputies: routers that serve some of its links with members, as DR or holder.
    pub deputies: Vec<Step>,
    /// Whether it serves any link with members itself.
    pub is_serving: bool,
    /// The sender's interface, if this is the sender's first-hop router.
    pub sender_on: Option<String>,
    /// An interface on which it would accept the sender as a host, whatever its routes say.
    pub would_take_on: Option<String>,
    /// The next router towards the sender.
    pub to_sender: Option<Step>,
    /// Whether only a default route leads to the sender, over an interface that it does not use.
    pub bypasses_by_default: bool,
    /// Some of the streams in question that carry numbers of their own.
    pub streams: Vec<FlowView>,
    /// Some of its neighbours.
    pub neighbors: Vec<Step>,
    /// Faults first.
    pub findings: Vec<Finding>,
}

impl Report {
    /// Encodes the report, leaving out neighbours and then findings until it fits an answer.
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

    /// `None` if the text is no report, as when it holds a code that this version does not know.
    pub fn decode(text: &[u8]) -> Option<Self> {
        serde_json::from_slice(text).ok()
    }

    /// Adds to a report about IPv6 what only the router's IPv4 knows.
    pub fn note_ipv4_only_neighbors(&mut self, v4: &Router<Ipv4Addr>, v6: &Router<Ipv6Addr>) {
        let Some(finding) = links::without_ipv6(v4, v6) else { return };
        for step in self.up.iter_mut().chain(&mut self.to_sender) {
            if links::only_ipv4(v4, v6).any(|(hop, _)| hop.interface.0 == step.link) {
                step.obstacle = Some(finding.code);
            }
        }
        self.findings.push(finding);
    }

    pub(super) fn carrier(&self) -> Option<Group<IpAddr>> {
        Group::new(self.carrier?)
    }
}

pub fn step<A: Family>(facts: &Facts<A>, hop: Hop<A>) -> Option<Step> {
    let link = facts.router.link(hop.interface)?;
    let speaks_cbt = !link.spec.settings.hosts_only && !facts.config.is_upstream(&link.spec.name);
    speaks_cbt.then(|| Step {
        link: hop.interface.0,
        interface: link.spec.name.clone(),
        address: hop.address.ip(),
        is_tunnel: link.spec.settings.remote.is_some(),
        is_of_mesh: facts.is_peer(hop.interface),
        is_heard: facts.router.neighbors().any(|peer| peer.hop == hop),
        is_plain: facts.router.neighbors().any(|peer| peer.hop == hop && peer.is_plain),
        obstacle: (link.refused_router == Some(hop.address))
            .then_some(Code::NotANeighbor)
            .or(facts.router.one_way().any(|deaf| deaf == hop).then_some(Code::OneWayLink)),
    })
}

/// The router that serves a link's hosts in this one's place: the wildcard tree's holder, or else the DR.
fn deputy<A: Family>(facts: &Facts<A>, interface: IfId, link: &LinkView<A>) -> Option<Step> {
    let wildcard = wildcard(facts).and_then(|key| facts.router.tree(key));
    let is_branch =
        facts.tree.iter().chain(&wildcard).any(|tree| tree.children.contains(&interface));
    if is_branch || link.querier.is_none() {
        return None;
    }
    holder(facts, interface).or_else(|| {
        step(facts, Hop { interface, address: link.dr.filter(|dr| *dr != link.address)? })
    })
}

/// The wildcard tree, which carries all groups of this group's core.
fn wildcard<A: Family>(facts: &Facts<A>) -> Option<TreeKey<A>> {
    facts.target.filter(|_| !facts.is_ssm).map(|core| TreeKey::Wildcard(Core(core)))
}

/// The other router that holds a link for the wildcard tree.
fn holder<A: Family>(facts: &Facts<A>, id: IfId) -> Option<Step> {
    let holders = facts.router.tree_peers(wildcard(facts)?).holders;
    step(facts, holders.into_iter().find(|hop| hop.interface == id)?)
}

/// The interface that has the sender, or else the next router towards it.
fn find_sender<A: Family>(facts: &Facts<A>, source: A) -> Option<Result<String, Step>> {
    if facts.is_local(source) {
        return Some(Ok("this machine".into()));
    }
    // An entry of `routes` may cover the router's own links too. Only channels follow that entry.
    if !facts.is_ssm
        && facts.router.configured_route(source).is_some()
        && let Some((id, link)) = facts.links().find(|(_, link)| covers(&link.spec.subnets, source))
    {
        return Some(deputy(facts, id, &link).map_or(Ok(link.spec.name.clone()), Err));
    }
    let Some(route) = facts.router.locate(source) else {
        // A gateway needs no route to the provider's senders.
        let config = Some(facts.config).filter(|config| config.is_gateway())?;
        let (_, upstream) = facts.links().find(|(_, link)| config.is_upstream(&link.spec.name))?;
        return Some(Ok(upstream.spec.name.clone()));
    };
    let (id, link) = (route.hop.interface, facts.router.link(route.hop.interface)?);
    // Only the designated border takes a group in.
    if !facts.is_ssm
        && facts.router.borders().any(|border| border.upstream == Some(id) && !border.is_designated)
    {
        return None;
    }
    let next = match route.is_on_link {
        true => step(facts, route.hop).filter(|step| step.is_heard).or(deputy(facts, id, &link)),
        false => step(facts, route.hop),
    };
    Some(next.map_or(Ok(link.spec.name.clone()), Err))
}

/// A DR serves the subnets of the link's other routers too.
fn would_take_on<A: Family>(facts: &Facts<A>, source: A) -> Option<String> {
    let has_source = |subnet: &Net<A>| subnet.prefix_len() > 0 && subnet.contains(&source);
    let takes = |id| {
        let link = facts.table.interface(id).filter(|_| !facts.is_ssm);
        link.is_some_and(|link| link.designated && link.subnets.iter().any(has_source))
    };
    facts.links().find(|(id, _)| takes(*id)).map(|(_, link)| link.spec.name.clone())
}

/// Builds the report of the router `name`. The question's interface is the link that the query came
/// over.
pub fn report<A: Family>(
    router: &Router<A>,
    machine: &MachineState<A>,
    question: &Question,
    name: &str,
) -> Report {
    let asker =
        router.links().find(|(_, link)| question.interface.as_ref() == Some(&link.spec.name));
    let question = &Question { interface: None, ..question.clone() };
    let carrier = relay::of_carrier(router, question);
    let facts = &Facts::open(router, machine, carrier.as_ref().unwrap_or(question));
    let sender = question.source.and_then(A::of).and_then(|source| find_sender(facts, source));
    let is_at_source = facts.is_ssm && matches!(sender, Some(Ok(_)));
    let (up, has_parent) = match facts.progress() {
        Progress::OnTree { hop, parent } => (Some(Hop { address: parent, ..hop }), true),
        Progress::Joining { hop, .. } => (Some(hop), false),
        Progress::Root(_) => (None, false),
        _ => (facts.next_hop().filter(|_| !is_at_source), false),
    };
    let role = match facts.progress() {
        Progress::Idle if facts.target.is_some() => {
            format!("{}; route: {}", facts.role(), facts.route())
        }
        _ => facts.role(),
    };
    let with_members = || facts.links().filter(|(id, _)| facts.has_members_on(*id));
    let is_idle = facts.progress() == Progress::Idle;
    let parent_link = up.filter(|_| has_parent).map(|hop| hop.interface);
    let servers = Vec::from_iter(
        with_members()
            .map(|(id, link)| deputy(facts, id, &link).filter(|_| Some(id) != parent_link)),
    );
    let source = question.source.and_then(A::of).or(facts.source);
    let has_nat = |id| source.is_some_and(|source| router.table().nat_source(id, source).is_some());
    let bars = |link: &LinkView<A>| {
        let (settings, group) = (&link.spec.settings, facts.group.address());
        covers(&settings.boundary, group) || covers(&settings.barred, group)
    };
    let mut findings = findings(router, machine, question);
    // A neighbour asks about a carrier in place of the relayed group, which this router may not know.
    findings.retain(|finding| asker.is_none() || finding.code != Code::ReservedGroup);
    // A relayed group is policed under its own address, and not its carrier's.
    let of_group = Facts::open(router, machine, question);
    let drops = facts.drops().chain(of_group.drops());
    let drops = drops.chain(arrivals::losses(facts)).filter(|(_, ago)| *ago < STILL_GOING);
    let unused_route = source.and_then(machine.unused_route);
    let neighbors = router.neighbors().take(NEIGHBORS);
    let mut report = Report {
        id: router.id().0,
        name: name.to_owned(),
        address: router.own_address().map(A::ip),
        role,
        carrier: carrier.as_ref().map(|asked| asked.group.address()),
        channel: facts.source.filter(|_| facts.is_ssm).map(A::ip),
        is_in_mesh: machine.mesh.is_some(),
        origins: Vec::new(),
        link_delay: None,
        link: None,
        is_ssm: facts.is_ssm,
        bars_asker: asker.is_some_and(|(_, link)| bars(&link)),
        has_boundary: facts.links().any(|(_, link)| bars(&link)),
        zone: router.table().cores().zone_of(facts.group).map(|zone| zone.id.0),
        is_wanted: !is_idle || with_members().next().is_some(),
        as_core: facts.target.filter(|core| !facts.is_ssm && facts.is_local(*core)).map(A::ip),
        configured_core: (router.table().cores().configured_for(facts.group))
            .filter(|_| !facts.is_ssm)
            .map(|(_, core)| core.0.ip()),
        has_parent,
        counts: Some((machine.flow_counts)(source, facts.group)),
        counted_at: machine.now.as_micros(),
        is_masking: router.neighbors().any(|peer| has_nat(peer.hop.interface)),
        dropping: drops.map(|(sample, _)| sample.reason.into()).collect(),
        up: up.and_then(|hop| step(facts, hop)),
        routed: up.and(facts.next_hop()).and_then(|hop| step(facts, hop)),
        holder: asker.as_ref().and_then(|(id, _)| holder(facts, *id)),
        is_serving: !is_idle && servers.contains(&None),
        deputies: servers.into_iter().flatten().take(DEPUTIES).collect(),
        sender_on: sender.clone().and_then(Result::ok),
        would_take_on: source.and_then(|source| would_take_on(facts, source)),
        to_sender: sender.and_then(Result::err),
        bypasses_by_default: unused_route.is_some_and(|route| route.is_default),
        streams: streams::streams(&of_group).into_iter().take(STREAMS).cloned().collect(),
        neighbors: neighbors.filter_map(|peer| step(facts, peer.hop)).collect(),
        findings,
    };
    if let Some(mesh) = &machine.mesh {
        report.add_path(facts, mesh, question.origin.and_then(A::of).and_then(PeerId::of));
    }
    report
}

impl Report {
    /// Adds what a mesh knows. With an `origin`, its source tree takes the shared tree's place.
    fn add_path<A: Family>(&mut self, facts: &Facts<A>, mesh: &MeshView, origin: Option<PeerId>) {
        let (origins, own) = (paths::origins(facts), facts.table.mesh().and_then(|mesh| mesh.id));
        // A trace is about the packets that must cross the mesh, if there are any.
        let traced = origins.iter().filter(|id| Some(**id) != own || origins.len() == 1);
        self.origins = traced.take(ORIGINS).map(|id| id.address::<A>().ip()).collect();
        let path = match origin {
            Some(origin) => paths::path_from(facts, origin),
            None => paths::paths(facts).pop().filter(|_| facts.is_ssm),
        };
        if let Some(path) = &path {
            self.role = paths::describe(facts, mesh, path);
            self.link = path.parent.and_then(|id| paths::find(mesh, id)).map(LinkFigures::of);
            self.link_delay =
                PathSummary::of(mesh, path).link_delay.map(|delay| delay.as_micros() as u64);
        }
        let Some(origin) = origin else { return };
        let (root, is_root) = (origin.address::<A>(), Some(origin) == own);
        let up = match path.as_ref().map(|path| path.tree.progress) {
            Some(Progress::OnTree { hop, .. } | Progress::Joining { hop, .. }) => Some(hop),
            _ => facts.router.lookup(root).filter(|_| !is_root),
        };
        let has_members = facts.links().any(|(id, _)| facts.has_members_on(id));
        if path.is_none() {
            self.role =
                if is_root { "from this machine; branches: none" } else { "off the sender's tree" }
                    .into();
        }
        if path.is_none() && is_root && !has_members {
            let cause = "No other machine has joined, so the packets do not leave this one.";
            for finding in
                self.findings.iter_mut().filter(|finding| finding.code == Code::NoMembers)
            {
                (finding.is_fault, finding.cause) = (true, cause.into());
            }
        }
        // Senders at several sites may have one address, and only their origins tell them apart.
        let sender = facts.source.filter(|_| origins.len() == 1).unwrap_or(root);
        self.counts = Some((facts.machine.flow_counts)(Some(sender), facts.group));
        self.has_parent =
            path.as_ref().is_some_and(|path| matches!(path.tree.progress, Progress::OnTree { .. }));
        (self.channel, self.is_wanted) = (Some(root.ip()), path.is_some() || has_members);
        (self.up, self.routed, self.holder) = (up.and_then(|hop| step(facts, hop)), None, None);
        (self.as_core, self.sender_on) = (None, self.sender_on.take().filter(|_| is_root));
    }
}
