//! The ways by which a group's packets come through a mesh: from which machines, how long each way
//! takes, and why it is the one.

use std::time::Duration;

use super::{Code, Facts, Finding, LISTED, fault, list, note};
use crate::forward::{Arrival, Decision, Header, decide, decide_labeled};
use crate::protocol::Router;
use crate::protocol::mesh::{MeshView, PeerView, Reach};
use crate::protocol::view::{PathView, Progress};
use crate::types::{Channel, Core, Family, IfId, TreeKey, covers};
use crate::wire::mesh::{Label, Motive, PeerId, Stage};

/// A path in the words that users see.
pub struct PathSummary {
    /// The machine where the packets enter the mesh.
    pub origin: String,
    /// The machine that this router gets them from.
    pub parent: Option<String>,
    /// Why that one. `docs/mesh.md` lists the values.
    pub why: &'static str,
    /// One way from the origin, by the measured round trips.
    pub delay: Option<Duration>,
    /// The same for the last link alone.
    pub link_delay: Option<Duration>,
}

pub(super) fn find(mesh: &MeshView, id: PeerId) -> Option<&PeerView> {
    mesh.routers.binary_search_by_key(&id, |peer| peer.id).ok().map(|index| &mesh.routers[index])
}

fn name(mesh: &MeshView, id: PeerId) -> String {
    find(mesh, id).map_or_else(|| id.to_string(), |peer| peer.name.to_string())
}

impl PathSummary {
    pub fn of<A: Family>(mesh: &MeshView, path: &PathView<A>) -> Self {
        let beyond_relay = || find(mesh, path.origin)?.beyond_relay;
        let (why, beyond) = match (path.parent, path.placement) {
            (None, _) if matches!(path.tree.progress, Progress::Root(_)) => ("origin", None),
            (None, _) => ("no-path", None),
            (Some(parent), _) if parent == path.origin => ("direct", Some(Duration::ZERO)),
            (_, None) => ("relay", beyond_relay()),
            (_, Some(placement)) => match placement.motive {
                Motive::Site => ("site", Some(placement.upstream)),
                Motive::FanOut => ("fan-out", Some(placement.upstream)),
                Motive::NoLink => ("relay", Some(placement.upstream)),
            },
        };
        let last = path.parent.and_then(|parent| find(mesh, parent)?.round_trip);
        Self {
            origin: name(mesh, path.origin),
            parent: path.parent.map(|parent| name(mesh, parent)),
            why,
            delay: last.zip(beyond).map(|(last, beyond)| (last + beyond) / 2),
            link_delay: last.map(|last| last / 2),
        }
    }
}

/// A path as one line of `explain` and `trace`.
pub(super) fn describe<A: Family>(facts: &Facts<A>, mesh: &MeshView, path: &PathView<A>) -> String {
    let PathSummary { origin, parent, why, delay, .. } = PathSummary::of(mesh, path);
    let (parent, branches) = (parent.unwrap_or_default(), facts.names(path.tree.children.clone()));
    let way = match why {
        "origin" => return format!("from this machine; branches: {branches}"),
        "no-path" => return format!("from {origin}: none"),
        "direct" => "directly".to_owned(),
        "site" => format!("through {parent}, which is near and shares its copy"),
        "fan-out" => format!("through {parent}, so that no machine sends too many copies"),
        _ => format!("through {parent}, because no direct link can be made"),
    };
    let state =
        if matches!(path.tree.progress, Progress::Joining { .. }) { "joining, " } else { "" };
    let delay = delay.map(|delay| format!(", in {:.1} ms", delay.as_secs_f64() * 1000.0));
    format!("from {origin}: {state}{way}{}; branches: {branches}", delay.unwrap_or_default())
}

/// The machines that send to the group, and may have the sender in question.
pub(super) fn origins<A: Family>(facts: &Facts<A>) -> Vec<PeerId> {
    let (mut origins, Some(mesh)) = (facts.router.origins(facts.group), &facts.machine.mesh) else {
        return Vec::new();
    };
    if let Some(source) = facts.source {
        let serves = |peer: &PeerView| {
            !matches!(peer.reach, Reach::Lost(_)) && covers(&peer.prefixes, source.ip())
        };
        // A sender that no machine lists may be beyond a border.
        if mesh.routers.iter().any(serves) {
            origins.retain(|id| find(mesh, *id).is_some_and(serves));
        }
    }
    origins
}

/// This router's part in the tree that brings an origin's packets: the group's own, or else the one
/// for all of that origin's groups.
pub(super) fn path_from<A: Family>(facts: &Facts<A>, origin: PeerId) -> Option<PathView<A>> {
    let (source, group) = (origin.address(), facts.group);
    facts.router.path(TreeKey::Channel(Channel { source, group })).or_else(|| {
        let tree = facts.router.tree(TreeKey::Wildcard(Core(source)))?;
        let parent = match tree.progress {
            Progress::Idle => return None,
            Progress::OnTree { hop, .. } | Progress::Joining { hop, .. } => {
                facts.router.link(hop.interface)?.spec.settings.peer()
            }
            _ => None,
        };
        Some(PathView { tree, origin, parent, placement: None })
    })
}

/// The paths that the question is about: a channel's one, or one for each origin.
pub(super) fn paths<A: Family>(facts: &Facts<A>) -> Vec<PathView<A>> {
    let channel =
        facts.tree.as_ref().filter(|_| facts.is_ssm).and_then(|tree| facts.router.path(tree.key));
    origins(facts)
        .into_iter()
        .filter_map(|origin| path_from(facts, origin))
        .chain(channel)
        .collect()
}

pub(super) fn children<A: Family>(facts: &Facts<A>) -> impl Iterator<Item = IfId> + use<A> {
    paths(facts).into_iter().flat_map(|path| path.tree.children)
}

pub(super) fn lines<A: Family>(facts: &Facts<A>) -> Vec<String> {
    let (Some(mesh), paths) = (&facts.machine.mesh, paths(facts)) else { return Vec::new() };
    let mut lines =
        Vec::from_iter(paths.iter().take(LISTED).map(|path| describe(facts, mesh, path)));
    lines.extend(
        (paths.len() > LISTED)
            .then(|| format!("and {} more; `cbtd show paths` has all", paths.len() - LISTED)),
    );
    lines
}

/// The decision on a packet that would arrive now. From a peer, it has the label that it would have.
pub(super) fn foresee<'a, A: Family>(
    router: &'a Router<A>,
    arrival: Arrival,
    header: &Header<A>,
) -> Decision<'a, A> {
    let (table, group) = (router.table(), header.group);
    let Some(id) =
        arrival.interface().filter(|id| table.is_peer(*id) && table.has_source_trees(group))
    else {
        return decide(table, arrival, header);
    };
    let comes_by_it = |origin: &PeerId| {
        let key = TreeKey::Channel(Channel { source: origin.address(), group });
        table.tree(key).is_some_and(|entry| entry.upstream == Some(id))
    };
    let peer = router.link(id).and_then(|link| link.spec.settings.peer());
    let origins = router.origins(group);
    let origin =
        origins.iter().copied().find(comes_by_it).or(peer.filter(|id| origins.contains(id)));
    let label = match (origin, peer) {
        (Some(origin), _) => Label::new(origin, Stage::Moved, 0),
        (None, Some(peer)) => Label::new(peer, Stage::Shared, 0),
        (None, None) => return decide(table, arrival, header),
    };
    decide_labeled(table, (id, label), header)
}

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let (Some(mesh), paths) = (&facts.machine.mesh, paths(facts)) else { return Vec::new() };
    let names = |is_meant: &dyn Fn(&PathView<A>) -> bool| {
        let names = Vec::from_iter(
            paths.iter().filter(|path| is_meant(path)).map(|path| name(mesh, path.origin)),
        );
        (!names.is_empty()).then(|| list(names))
    };
    let open_a_port = format!(
        "Let UDP port {} in at one of the two, or forward it there from its NAT.",
        mesh.port
    );
    let is_cut_off = |path: &PathView<A>| {
        !facts.is_ssm
            && matches!(
                path.tree.progress,
                Progress::NoRoute | Progress::Joining { overdue: true, .. }
            )
    };
    let no_path = names(&is_cut_off).map(|names| {
        let cause = format!("Packets from {names} have no way here: no link can be made, and no machine passes them on.");
        fault(Code::NoPath, cause, format!("{open_a_port} Or remove `transit: false` from a machine that both reach."))
    });
    let is_relayed = |path: &PathView<A>| {
        matches!(path.tree.progress, Progress::OnTree { .. })
            && PathSummary::of(mesh, path).why == "relay"
    };
    let relayed = names(&is_relayed).map(|names| {
        let cause = format!("No link with {names} can be made, so a third machine passes its packets on. A NAT may give each peer another port.");
        note(Code::NoDirectLink, cause, format!("Nothing is lost by that, and a link would shorten the way. {open_a_port}"))
    });
    no_path.into_iter().chain(relayed).collect()
}
