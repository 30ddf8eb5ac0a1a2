//! Findings about the mesh: peers that cannot connect, and traffic that it cannot carry.

use std::time::Duration;

use super::{Code, Condition, Facts, Finding, fault, fault_if, list, note};
use crate::forward::DropReason;
use crate::protocol::mesh::{MeshView, PeerView, Reach, SeedView};
use crate::types::{Family, Net, TreeKey, is_mesh};
use crate::wire::mesh::{Rejection, SendError};

/// How long a lost router is still reported.
const RECENT: Duration = Duration::from_secs(600);
const ETHERNET_MTU: u16 = 1500;

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let Some(mesh) = &facts.machine.mesh else { return Vec::new() };
    let mut findings = Vec::from_iter(vpn_down(facts).into_iter().chain(seeds(mesh)));
    let checks = [wrong_key, other_version, peer_limit, alone, lost, narrow_path];
    findings.extend(checks.into_iter().filter_map(|check| check(mesh)));
    findings.extend(
        [outside_mesh, source_ambiguous, behind_nat]
            .into_iter()
            .filter_map(|check| check(facts, mesh)),
    );
    findings.extend(resting(facts));
    findings
}

/// Each change of a mesh's cores or trees drops a few packets in flight for these reasons.
pub(super) fn is_transient<A: Family>(facts: &Facts<A>, reason: DropReason) -> bool {
    facts.machine.mesh.is_some() && matches!(reason, DropReason::Looped | DropReason::NotCore)
}

/// The cause and cure of a drop, where a mesh has its own.
pub(super) fn describe_drop<A: Family>(
    facts: &Facts<A>,
    reason: DropReason,
) -> Option<(String, String)> {
    let (cause, cure) = match facts.machine.mesh.as_ref().map(|_| reason)? {
        DropReason::NotCore => (
            "Their router takes this one for the group's core, and this one does not.",
            "That passes within seconds of a change in the mesh. If it lasts, compare `cbtd show peers` on both.",
        ),
        DropReason::NotAllowed => (
            "They came in IP-in-IP from outside the mesh.",
            "If that router belongs here, start it with `--peer` and the key too.",
        ),
        _ => return None,
    };
    Some((cause.into(), cure.into()))
}

pub(super) fn describe_no_core<A: Family>(facts: &Facts<A>) -> Option<(String, &'static str)> {
    let cure =
        "Wait: this is normal for the first seconds of a mesh. `cbtd show peers` marks its cores.";
    facts.machine.mesh.as_ref().map(|_| ("the mesh has not chosen its cores yet".into(), cure))
}

pub(super) fn no_route_cure<A: Family>(facts: &Facts<A>, target: A) -> Option<String> {
    let mesh = facts.machine.mesh.as_ref()?;
    let machine = reachable_peers(mesh).find(|peer| peer.addresses.contains(&target.ip()));
    let alias = machine
        .filter(|_| facts.config.over().is_some())
        .and_then(|machine| machine.addresses.iter().copied().find_map(A::of));
    Some(match alias.filter(|alias| *alias != target) {
        _ if is_mesh(target) => "Narrow `mesh.boundary` if it covers the group. If not, `cbtd show peers` says why that router is not reached.".into(),
        Some(alias) => format!("Join {alias} in place of {target}: programs are heard under their machine's address in the VPN."),
        None => format!("No router of the mesh serves {target}. Start one on that machine, or add its link there with `-i`."),
    })
}

fn reachable_peers(mesh: &MeshView) -> impl Iterator<Item = &PeerView> {
    mesh.routers.iter().filter(|peer| matches!(peer.reach, Reach::Direct | Reach::Through(_)))
}

/// An unreachable seed is a fault only while the router has no peer at all. Otherwise the seed may
/// just be switched off.
fn seeds(mesh: &MeshView) -> Vec<Finding> {
    let (mut findings, is_fault) = (Vec::new(), reachable_peers(mesh).next().is_none());
    let failure = |seed: &SeedView| Some(format!("{} ({})", seed.name, seed.error.as_ref()?));
    let unresolved: Vec<_> = mesh.seeds.iter().filter_map(failure).collect();
    if !unresolved.is_empty() {
        let cause = format!("No address is known for the peer {}.", list(unresolved));
        let cure = "Check the name with `getent ahosts NAME`. It is looked up again every second.";
        findings.push(fault_if(is_fault, Code::PeerUnresolved, cause, cure));
    }
    for (error, code, what, cure) in [
        (
            Some(SendError::Refused),
            Code::PeerRefused,
            "The UDP port is closed at",
            "Start cbtd there on that UDP port, and let the port through the firewalls at both ends.",
        ),
        (
            Some(SendError::Unreachable),
            Code::PeerUnreachable,
            "The network finds no way to",
            "Check the address, and that this machine has a route of that family.",
        ),
        (
            None,
            Code::PeerSilent,
            "Nothing answers at",
            "Run `cbtd show peers` there. If it lists `wrong-key`, give both the same key. If not, a \
             firewall drops that UDP port, the machine is off, or it runs another version of cbtd.",
        ),
    ] {
        let silent = mesh.seeds.iter().filter(|seed| !seed.is_found).flat_map(|seed| &seed.silent);
        let silent: Vec<_> = silent.filter(|(_, why)| *why == error).map(|(to, _)| to).collect();
        let cause = format!("{what} the peer {}.", list(&silent));
        findings.extend((!silent.is_empty()).then(|| fault_if(is_fault, code, cause, cure)));
    }
    findings
}

fn rejected(mesh: &MeshView, rejection: Rejection) -> Option<String> {
    let rejected =
        Vec::from_iter(mesh.rejected_senders.iter().filter(|(_, why)| *why == rejection));
    (!rejected.is_empty()).then(|| list(rejected.iter().map(|(from, _)| from)))
}

fn wrong_key(mesh: &MeshView) -> Option<Finding> {
    let rejected = rejected(mesh, Rejection::WrongKey)?;
    let cause = format!("A router at {rejected} calls with another key, and is not answered.");
    let cure = "If it belongs here, give both the same key file and reload. `--plaintext` must be on all or on none.";
    Some(fault(Code::WrongKey, cause, cure))
}

fn other_version(mesh: &MeshView) -> Option<Finding> {
    let rejected = rejected(mesh, Rejection::OtherVersion)?;
    let cause = format!(
        "A router at {rejected} speaks another version of the mesh's protocol, and is not answered."
    );
    let cure = "Run the same version of cbtd on every machine of the mesh.";
    Some(fault(Code::OtherVersion, cause, cure))
}

fn peer_limit(mesh: &MeshView) -> Option<Finding> {
    let cause = "A router was kept out, because the mesh has as many as `limits.peers` allows.";
    mesh.is_full.then(|| {
        fault(Code::PeerLimit, cause.into(), "Raise that limit on every router, and reload.")
    })
}

fn alone(mesh: &MeshView) -> Option<Finding> {
    let is_calling = mesh.seeds.iter().any(|seed| seed.error.is_some() || !seed.silent.is_empty());
    let cause = "No other router has joined the mesh, and this one knows none to call.";
    let cure = format!(
        "Start the others with `--peer` and this machine's address, and let UDP port {} in here.",
        mesh.port
    );
    (reachable_peers(mesh).next().is_none() && !is_calling)
        .then(|| fault(Code::MeshAlone, cause.into(), cure))
}

fn lost(mesh: &MeshView) -> Option<Finding> {
    let lost = mesh.routers.iter().filter_map(|peer| match peer.reach {
        Reach::Lost(since) if since < RECENT => {
            Some(format!("{} ({} s ago)", peer.name, since.as_secs()))
        }
        _ => None,
    });
    let lost: Vec<_> = lost.collect();
    let cause = format!("The mesh has lost {}.", list(&lost));
    let cure = "If it still runs, ask `cbtd explain` there.";
    (!lost.is_empty()).then(|| note(Code::PeerLost, cause, cure))
}

fn narrow_path(mesh: &MeshView) -> Option<Finding> {
    let narrow = reachable_peers(mesh)
        .filter_map(|peer| Some((peer, peer.mtu.filter(|mtu| *mtu < ETHERNET_MTU)?)));
    let narrow: Vec<_> = narrow.map(|(peer, mtu)| format!("{} ({mtu} bytes)", peer.name)).collect();
    let cause = format!("The path to {} carries no packet of {ETHERNET_MTU} bytes.", list(&narrow));
    let cure =
        "Nothing is lost by that: the mesh cuts packets to fit, and puts them together again.";
    (!narrow.is_empty()).then(|| note(Code::NarrowPath, cause, cure))
}

/// Link-state records hold no link-local addresses, so this is known in IPv4 only.
fn outside_mesh<A: Family>(facts: &Facts<A>, mesh: &MeshView) -> Option<Finding> {
    let is_member =
        |address: A| mesh.routers.iter().any(|peer| peer.addresses.contains(&address.ip()));
    let ceded = mesh.ceded.iter().map(|(name, router)| format!("{router} on {name}"));
    let (mut is_fault, mut outside) = (!mesh.ceded.is_empty(), Vec::from_iter(ceded));
    let hops = facts.router.neighbors().map(|neighbor| neighbor.hop);
    for hop in hops.filter(|hop| !A::IS_V6 && !is_member(hop.address)) {
        let link = facts.router.link(hop.interface).filter(|link| !link.spec.settings.is_of_mesh());
        is_fault |= link.is_some_and(|link| {
            link.dr == Some(hop.address) || facts.target.is_some_and(|to| facts.is_local(to))
        });
        outside.extend(link.map(|_| facts.hop(hop)));
    }
    let cause = format!(
        "The CBT router {} is not in the mesh, and so has other cores. Where it is the DR, \
                 the link's hosts are in its domain and not in the mesh.",
        list(&outside)
    );
    let cure = "Start it with `--peer` and the key too.";
    (!outside.is_empty()).then(|| fault_if(is_fault, Code::OutsideMesh, cause, cure))
}

fn vpn_down<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let name = facts.config.over().filter(|_| facts.config.serves_default_device())?;
    let (code, lack, cure) = match facts.machine.interfaces.iter().find(|port| *port.name == *name)
    {
        None => (
            Code::InterfaceAbsent,
            "no device has that name",
            "Start the VPN. `ip link` shows its device's name.",
        ),
        Some(port) if port.condition == Condition::Up && !port.has_address => (
            Code::InterfaceDown,
            "that has no address",
            "Connect the VPN, or give its device this machine's address there.",
        ),
        Some(_) => return None,
    };
    Some(fault(code, format!("The mesh runs only over {name}, and {lack}."), cure))
}

/// A sending machine that is reached at an address which is not its own.
fn behind_nat<A: Family>(facts: &Facts<A>, mesh: &MeshView) -> Option<Finding> {
    let origins = super::paths::origins(facts);
    let source = facts.source.filter(|_| facts.is_source_given).map(A::ip);
    let sends = |peer: &&PeerView| {
        source.map_or(origins.contains(&peer.id), |source| peer.addresses.contains(&source))
    };
    let is_hidden = |peer: &&PeerView| {
        !peer.addresses.is_empty()
            && peer.endpoint.is_some_and(|endpoint| !peer.addresses.contains(&endpoint.ip()))
    };
    let names =
        Vec::from_iter(mesh.routers.iter().filter(sends).filter(is_hidden).map(|peer| &peer.name));
    let cause = format!(
        "{} sends from behind NAT. Its packets arrive, but unicast answers to its senders do not.",
        list(&names)
    );
    let cure = "If the programs need those, as DDS does, put the machines in a VPN and start cbtd with `--over DEVICE`.";
    (!names.is_empty() && facts.config.over().is_none()).then(|| note(Code::BehindNat, cause, cure))
}

fn source_ambiguous<A: Family>(facts: &Facts<A>, mesh: &MeshView) -> Option<Finding> {
    let source = facts.source.filter(|_| facts.is_ssm)?;
    let longest = |peer: &PeerView| {
        let covering = peer.prefixes.iter().filter(|prefix| prefix.contains(&source.ip()));
        covering.map(Net::prefix_len).max()
    };
    let living = mesh.routers.iter().filter(|peer| !matches!(peer.reach, Reach::Lost(_)));
    let best = living.clone().filter_map(longest).max()?;
    let owners: Vec<_> =
        living.filter(|peer| longest(peer) == Some(best)).map(|peer| &peer.name).collect();
    let cause = format!(
        "{source} may be behind any of {}. A channel is fetched from only one.",
        list(&owners)
    );
    let cure = "Unless they share that link, give each its own subnet, or use a group outside `ssm_ranges`.";
    let is_idle = |key: TreeKey<A>| facts.counts(key).0 == 0;
    let is_fault = facts.tree.as_ref().is_some_and(|tree| is_idle(tree.key));
    (owners.len() > 1).then(|| fault_if(is_fault, Code::SourceAmbiguous, cause, cure))
}

fn resting<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let resting =
        facts.machine.interfaces.iter().filter(|port| port.condition == Condition::Resting);
    let names: Vec<_> = resting.map(|port| &port.name).collect();
    let cause = format!(
        "Another router of the mesh serves all hosts on {}, and so this machine's programs too.",
        list(&names)
    );
    let cure = "Ask `cbtd explain` there.";
    (!names.is_empty()).then(|| note(Code::ServedByAnother, cause, cure))
}
