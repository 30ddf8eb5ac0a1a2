//! The rows of `cbtd show peers` and `cbtd show paths`. Their field names are a stable interface for users.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::Serialize;

use super::show::{Name, state_of};
use crate::daemon::state::Daemon;
use crate::diagnose::{LinkFigures, PathSummary};
use crate::protocol::Router;
use crate::protocol::mesh::{MeshView, Reach};
use crate::types::{Family, Group};
use crate::wire::mesh::{Rejection, SendError};

#[derive(Default, Serialize)]
pub(super) struct PeerRow {
    name: Option<String>,
    pub state: &'static str,
    /// The peer's address inside the mesh.
    address: Option<String>,
    endpoint: Option<SocketAddr>,
    /// The peer that relays to this one.
    via: Option<String>,
    is_core: bool,
    mtu: Option<u16>,
    #[serde(flatten)]
    link: LinkFigures,
}

#[derive(Serialize)]
pub(super) struct PathRow {
    group: Group<IpAddr>,
    /// Set for a channel.
    source: Option<IpAddr>,
    origin: String,
    state: &'static str,
    parent: Option<String>,
    why: &'static str,
    delay_ms: Option<f64>,
    children: Vec<Name>,
}

fn milliseconds(time: Duration) -> f64 {
    (time.as_micros() / 100) as f64 / 10.0
}

/// Every value of a peer's `state`.
pub(super) const STATES: [&str; 10] = [
    "self",
    "direct",
    "relayed",
    "lost",
    "unresolved",
    "silent",
    "refused",
    "unreachable",
    "wrong-key",
    "other-version",
];

fn rows(view: &MeshView) -> Vec<PeerRow> {
    let name =
        |id| view.routers.iter().find(|peer| peer.id == id).map(|peer| peer.name.to_string());
    let routers = view.routers.iter().map(|peer| PeerRow {
        name: Some(peer.name.to_string()),
        state: match peer.reach {
            Reach::Own => "self",
            Reach::Direct => "direct",
            Reach::Through(_) => "relayed",
            Reach::Lost(_) => "lost",
        },
        address: Some(peer.id.to_string()),
        endpoint: peer.endpoint,
        via: if let Reach::Through(via) = peer.reach { name(via) } else { None },
        is_core: peer.is_core,
        mtu: peer.mtu,
        link: LinkFigures::of(peer),
    });
    let mut rows: Vec<_> = routers.collect();
    for seed in &view.seeds {
        let row = |state, endpoint| PeerRow {
            name: Some(seed.name.clone()),
            state,
            endpoint,
            ..PeerRow::default()
        };
        rows.extend(seed.error.iter().map(|_| row("unresolved", None)));
        rows.extend(seed.silent.iter().map(|(to, error)| match error {
            None => row("silent", Some(*to)),
            Some(SendError::Refused) => row("refused", Some(*to)),
            Some(SendError::Unreachable) => row("unreachable", Some(*to)),
        }));
    }
    rows.extend(view.rejected_senders.iter().map(|&(from, reason)| {
        let state = if reason == Rejection::WrongKey { "wrong-key" } else { "other-version" };
        PeerRow { state, endpoint: Some(from), ..PeerRow::default() }
    }));
    rows.sort_by_key(|row| (STATES.iter().position(|state| *state == row.state), row.name.clone()));
    rows
}

impl Daemon {
    pub(super) fn path_rows(&self) -> Vec<PathRow> {
        let mut rows = self.gather(Self::paths_of, Self::paths_of);
        rows.sort_by(|a, b| (a.group, &a.origin, a.source).cmp(&(b.group, &b.origin, b.source)));
        rows
    }

    fn paths_of<A: Family>(&self, router: &Router<A>) -> Vec<PathRow> {
        let Some(mesh) = self.mesh.as_ref().map(|mesh| mesh.view(self.now())) else {
            return Vec::new();
        };
        let rows = router.paths().filter_map(|path| {
            let (PathSummary { origin, parent, why, delay, .. }, key) =
                (PathSummary::of(&mesh, &path), path.tree.key);
            let mut children =
                Vec::from_iter(path.tree.children.iter().filter_map(|id| self.name(*id)));
            children.sort_unstable();
            let source =
                key.fixed_target().filter(|_| router.table().origin_of(key).is_none()).map(A::ip);
            let (group, state, delay_ms) =
                (key.group()?.any(), state_of(&path.tree)?, delay.map(milliseconds));
            Some(PathRow { group, source, origin, state, parent, why, delay_ms, children })
        });
        rows.collect()
    }

    pub(super) fn peer_rows(&self) -> Vec<PeerRow> {
        self.mesh.iter().flat_map(|mesh| rows(&mesh.view(self.now()))).collect()
    }
}
