//! What keeps routers out of the mesh, and what the mesh cannot carry.

use std::time::Duration;

use super::{Case, Condition, Finding, fault, list, note};
use crate::protocol::mesh::{MeshView, PeerView, Reach};
use crate::types::{Family, Net, TreeKey};
use crate::wire::mesh::{Rejection, SendError};

/// How long a lost router is worth a word.
const RECENT: Duration = Duration::from_secs(600);
const ETHERNET_MTU: u16 = 1500;

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let Some(mesh) = &case.around.mesh else { return Vec::new() };
    let mut all = seeds(mesh);
    all.extend(
        [wrong_key, other_version, peer_limit, alone, lost, narrow_path]
            .into_iter()
            .filter_map(|one| one(mesh)),
    );
    all.extend([outside_mesh, source_ambiguous].into_iter().filter_map(|one| one(case, mesh)));
    all.extend(resting(case));
    all
}

fn others(mesh: &MeshView) -> impl Iterator<Item = &PeerView> {
    mesh.routers.iter().filter(|one| matches!(one.reach, Reach::Direct | Reach::Through(_)))
}

/// A peer that is missing is a fault while the router is alone. Later it may just be off.
fn seeds(mesh: &MeshView) -> Vec<Finding> {
    let (mut all, is_fault) = (Vec::new(), others(mesh).next().is_none());
    let unresolved = mesh
        .seeds
        .iter()
        .filter_map(|seed| Some(format!("{} ({})", seed.name, seed.error.as_ref()?)));
    let unresolved: Vec<_> = unresolved.collect();
    if !unresolved.is_empty() {
        let cause = format!("No address is known for the peer {}.", list(unresolved));
        let cure = "Check the name with `getent ahosts NAME`. It is looked up again every second.";
        all.push(Finding { is_fault, ..fault("peer_unresolved", cause, cure) });
    }
    for (trouble, code, what, cure) in [
        (
            Some(SendError::Refused),
            "peer_refused",
            "The UDP port is closed at",
            "Start cbtd there on that UDP port, and let the port through the firewalls at both ends.",
        ),
        (
            Some(SendError::Unreachable),
            "peer_unreachable",
            "The network finds no way to",
            "Check the address, and that this machine has a route of that family.",
        ),
        (
            None,
            "peer_silent",
            "Nothing answers at",
            "Run `cbtd show peers` there. If it lists `wrong-key`, give both the same key. If not, a \
             firewall drops that UDP port, the machine is off, or it runs another version of cbtd.",
        ),
    ] {
        let silent = mesh.seeds.iter().filter(|seed| !seed.is_found).flat_map(|seed| &seed.silent);
        let silent: Vec<_> = silent.filter(|(_, why)| *why == trouble).map(|(to, _)| to).collect();
        let cause = format!("{what} the peer {}.", list(&silent));
        all.extend((!silent.is_empty()).then(|| Finding { is_fault, ..fault(code, cause, cure) }));
    }
    all
}

fn callers(mesh: &MeshView, rejection: Rejection) -> Option<String> {
    let callers = Vec::from_iter(mesh.strangers.iter().filter(|(_, why)| *why == rejection));
    (!callers.is_empty()).then(|| list(callers.iter().map(|(from, _)| from)))
}

fn wrong_key(mesh: &MeshView) -> Option<Finding> {
    let callers = callers(mesh, Rejection::WrongKey)?;
    let cause = format!("A router at {callers} calls with another key, and is not answered.");
    let cure = "If it belongs here, give both the same key file and reload. `--plaintext` must be on all or on none.";
    Some(fault("wrong_key", cause, cure))
}

fn other_version(mesh: &MeshView) -> Option<Finding> {
    let callers = callers(mesh, Rejection::OtherVersion)?;
    let cause = format!(
        "A router at {callers} speaks another version of the mesh's protocol, and is not answered."
    );
    Some(fault(
        "other_version",
        cause,
        "Run the same version of cbtd on every machine of the mesh.",
    ))
}

fn peer_limit(mesh: &MeshView) -> Option<Finding> {
    let cause = "A router was kept out, because the mesh has as many as `limits.peers` allows.";
    mesh.is_full
        .then(|| fault("peer_limit", cause.into(), "Raise that limit on every router, and reload."))
}

fn alone(mesh: &MeshView) -> Option<Finding> {
    let is_calling = mesh.seeds.iter().any(|seed| seed.error.is_some() || !seed.silent.is_empty());
    let cause = "No other router has joined the mesh, and this one knows none to call.";
    let cure = format!(
        "Start the others with `--peer` and this machine's address, and let UDP port {} in here.",
        mesh.port
    );
    (others(mesh).next().is_none() && !is_calling).then(|| fault("mesh_alone", cause.into(), cure))
}

fn lost(mesh: &MeshView) -> Option<Finding> {
    let lost = mesh.routers.iter().filter_map(|one| match one.reach {
        Reach::Lost(since) if since < RECENT => {
            Some(format!("{} ({} s ago)", one.name, since.as_secs()))
        }
        _ => None,
    });
    let lost: Vec<_> = lost.collect();
    let cause = format!("The mesh has lost {}.", list(&lost));
    let cure = "If it still runs, ask `cbtd explain` there.";
    (!lost.is_empty()).then(|| note("peer_lost", cause, cure))
}

fn narrow_path(mesh: &MeshView) -> Option<Finding> {
    let narrow =
        others(mesh).filter_map(|one| Some((one, one.mtu.filter(|mtu| *mtu < ETHERNET_MTU)?)));
    let narrow: Vec<_> = narrow.map(|(one, mtu)| format!("{} ({mtu} bytes)", one.name)).collect();
    let cause = format!("The path to {} carries no packet of {ETHERNET_MTU} bytes.", list(&narrow));
    let cure =
        "Nothing is lost by that: the mesh cuts packets to fit, and puts them together again.";
    (!narrow.is_empty()).then(|| note("narrow_path", cause, cure))
}

/// Cards hold no link-local addresses, so this is known in IPv4 only.
fn outside_mesh<A: Family>(case: &Case<A>, mesh: &MeshView) -> Option<Finding> {
    let is_member =
        |address: A| mesh.routers.iter().any(|one| one.addresses.contains(&address.ip()));
    let ceded = mesh.ceded.iter().map(|(name, router)| format!("{router} on {name}"));
    let (mut is_fault, mut outside) = (!mesh.ceded.is_empty(), Vec::from_iter(ceded));
    for hop in case
        .router
        .neighbors()
        .map(|one| one.hop)
        .filter(|hop| !A::IS_V6 && !is_member(hop.address))
    {
        let link = case.router.link(hop.interface).filter(|link| !link.spec.settings.is_of_mesh());
        is_fault |= link.is_some_and(|link| {
            link.dr == Some(hop.address) || case.target.is_some_and(|to| case.is_local(to))
        });
        outside.extend(link.map(|_| case.hop(hop)));
    }
    let cause = format!(
        "The CBT router {} is not in the mesh, and so has other cores. Where it is the DR, \
                 the link's hosts are in its domain and not in the mesh.",
        list(&outside)
    );
    let cure = "Start it with `--peer` and the key too.";
    (!outside.is_empty()).then(|| Finding { is_fault, ..fault("outside_mesh", cause, cure) })
}

fn source_ambiguous<A: Family>(case: &Case<A>, mesh: &MeshView) -> Option<Finding> {
    let source = case.source.filter(|_| case.is_ssm)?;
    let longest = |one: &PeerView| {
        one.prefixes
            .iter()
            .filter(|prefix| prefix.contains(&source.ip()))
            .map(Net::prefix_len)
            .max()
    };
    let living = mesh.routers.iter().filter(|one| !matches!(one.reach, Reach::Lost(_)));
    let best = living.clone().filter_map(longest).max()?;
    let owners: Vec<_> =
        living.filter(|one| longest(one) == Some(best)).map(|one| &one.name).collect();
    let cause = format!(
        "{source} may be behind any of {}. A channel is fetched from only one.",
        list(&owners)
    );
    let cure = "Unless they share that link, give each its own subnet, or use a group outside `ssm_ranges`.";
    let is_dark = |key: TreeKey<A>| (case.around.counts)(key).0 == 0;
    let is_fault = case.tree.as_ref().is_some_and(|tree| is_dark(tree.key));
    (owners.len() > 1).then(|| Finding { is_fault, ..fault("source_ambiguous", cause, cure) })
}

fn resting<A: Family>(case: &Case<A>) -> Option<Finding> {
    let resting = case.around.interfaces.iter().filter(|one| one.condition == Condition::Resting);
    let names: Vec<_> = resting.map(|one| &one.name).collect();
    let cause = format!(
        "Another router of the mesh serves all hosts on {}, and so this machine's programs too.",
        list(&names)
    );
    let cure = "Ask `cbtd explain` there.";
    (!names.is_empty()).then(|| note("served_by_another", cause, cure))
}
