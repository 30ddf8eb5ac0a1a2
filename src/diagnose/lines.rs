//! What a mesh's links do to a group's packets: their loss, their repairs, and lines that are full.

use serde::{Deserialize, Serialize};

use super::{Code, Facts, Finding, fault, list, note, paths};
use crate::forward::LinkHealth;
use crate::protocol::mesh::PeerView;
use crate::types::Family;
use crate::wire::mesh::PeerId;

/// A smaller share of lost datagrams is worth no note.
const NOTABLE_LOSS: f64 = 0.005;

/// A link of the mesh in figures, as its receiving end counts them. The field names are part of
/// the JSON of `show peers` and `trace`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct LinkFigures {
    /// The last round trip.
    pub rtt_ms: Option<f64>,
    /// How many of the recent datagrams did not come at the first try.
    pub loss_percent: Option<f64>,
    /// Of all that did not, how many came by a repair, and how many never came.
    pub repaired: Option<u64>,
    pub unrepaired: Option<u64>,
}

impl LinkFigures {
    pub fn of(peer: &PeerView) -> Self {
        let stats = peer.health.map(|health| health.stats);
        Self {
            rtt_ms: peer.last_round_trip.map(|time| (time.as_micros() / 100) as f64 / 10.0),
            loss_percent: stats.map(|stats| (stats.loss * 1000.0).round() / 10.0),
            repaired: stats.map(|stats| stats.repaired),
            unrepaired: stats.map(|stats| stats.unrepaired),
        }
    }
}

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let Some(mesh) = &facts.machine.mesh else { return Vec::new() };
    let peer_on = |id| facts.router.link(id)?.spec.settings.peer();
    let (mut parents, mut children) = (Vec::new(), Vec::new());
    for path in paths::paths(facts) {
        parents.extend(path.parent);
        children.extend(path.tree.children.into_iter().filter_map(peer_on));
    }
    if !facts.is_ssm && !facts.table.has_source_trees(facts.group) {
        parents.extend(facts.table.shared_peers(facts.group, None).into_iter().filter_map(peer_on));
        children.extend(&parents);
    }
    let describe = |ids: &[PeerId], words: fn(&PeerView, LinkHealth) -> Option<String>| {
        let peers = mesh.routers.iter().filter(|peer| ids.contains(&peer.id));
        Vec::from_iter(peers.filter_map(|peer| words(peer, peer.health?)))
    };
    let mut full = describe(&children, |peer, health| {
        Some(format!("to {} (about {:.0} kbit/s)", peer.name, health.full_rate? / 125.0))
    });
    full.extend(describe(&parents, |peer, health| {
        health.is_starved.then(|| format!("from {}", peer.name))
    }));
    let congested = (!full.is_empty()).then(|| {
        let cause = format!(
            "The line {} is full. Flows that send more than an equal share of it lose whole packets.",
            list(full)
        );
        let cure = "Send less over it: lower the heaviest flow's rate, or set `mesh.transit: false` on a machine with a \
                    slow line. `cbtd show traffic` at the line's start has each group's bytes. If the line starts at the sender's own \
                    device, the program's own copy fills it too.";
        fault(Code::Congested, cause, cure)
    });
    let lossy = describe(&parents, |peer, LinkHealth { stats, .. }| {
        (stats.loss >= NOTABLE_LOSS).then(|| format!("{} ({:.1}%)", peer.name, stats.loss * 100.0))
    });
    let lossy = (!lossy.is_empty()).then(|| {
        let cause = format!("The network loses datagrams from {}.", list(lossy));
        note(
            Code::LossyLink,
            cause,
            "`cbtd show peers` says how many were repaired, and how many were not.",
        )
    });
    congested.into_iter().chain(lossy).collect()
}
