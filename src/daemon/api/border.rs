//! The rows of `cbtd show border`. Their field names are a stable interface for users.

use serde_json::{Value, json};

use super::clients::Body;
use crate::config::Protocol;
use crate::daemon::state::Daemon;
use crate::forward::Mode;
use crate::protocol::Router;
use crate::protocol::view::BorderView;
use crate::types::{Family, Time, TreeKey};
use crate::wire::igmp::Version;

/// A row that is written later, off the control thread.
type DeferredRow = Box<dyn FnOnce() -> Value + Send>;

impl Daemon {
    /// One row for each upstream.
    pub(super) fn border_rows(&self) -> Body {
        let rows = self.gather(Self::borders_of, Self::borders_of);
        Box::new(move |out| {
            serde_json::to_writer(out, &Vec::from_iter(rows.into_iter().map(|row| row())))
        })
    }

    fn borders_of<A: Family>(&self, router: &Router<A>) -> Vec<DeferredRow> {
        let (now, family) = (self.now(), self.wiring.v6().map(|_| A::either("ipv4", "ipv6")));
        let upstreams = router.config().border.iter().map(|entry| entry.upstream.clone());
        let defer = |(border, upstream): (BorderView<A>, String)| -> DeferredRow {
            Box::new(move || {
                let mut row = row(now, border, &upstream);
                if let Some(family) = family {
                    row["family"] = family.into();
                }
                row
            })
        };
        router.borders().zip(upstreams).map(defer).collect()
    }
}

/// An upstream's value in the column `state`.
fn state_of<A: Family>(border: &BorderView<A>) -> &'static str {
    match border.upstream {
        None => "down",
        Some(_) if border.is_designated => "forwarding",
        Some(_) => "standby",
    }
}

fn row<A: Family>(now: Time, mut border: BorderView<A>, upstream: &str) -> Value {
    border.joined.sort_unstable();
    let neighbors = border.neighbors.iter().map(|neighbor| {
        let expires = (neighbor.expires_at != Time::NEVER).then(|| (neighbor.expires_at - now).as_secs());
        json!({"neighbor": neighbor.address, "state": if neighbor.is_one_way { "one-way" } else { "up" }, "expires": expires})
    });
    let named = border.rps.named.configured().iter();
    let named = named.map(|&(groups, rp)| (groups, rp, "static", Mode::Sparse(rp)));
    let learned = border.rps.learned().map(|(rp, mode)| (rp.groups, rp.core, "bootstrap", mode));
    let rps = named.chain(learned).map(|(groups, rp, origin, mode)| {
        let mode = if matches!(mode, Mode::Sparse(_)) { "sparse" } else { "bidirectional" };
        json!({"rp": rp, "groups": groups, "origin": origin, "mode": mode})
    });
    let routes = (border.routes.iter())
        .map(|route| json!({"route": route.prefix, "via": route.via, "metric": route.metric}));
    let flows = border.flows.iter().map(
        |(flow, state)| json!({"source": flow.source, "group": flow.group, "state": state.name()}),
    );
    let (is_routed, is_pim) = (border.protocol != Protocol::Igmp, border.protocol == Protocol::Pim);
    json!({
        "upstream": upstream,
        "protocol": border.protocol.name(),
        "state": state_of(&border),
        "is_designated": border.is_designated,
        "designated": border.designated,
        "version": border.version.map(Version::number::<A>),
        "advertise": is_routed.then(|| border.inside.as_slice()),
        "joined": border.joined.iter().map(TreeKey::to_string).collect::<Vec<_>>(),
        "neighbors": is_routed.then(|| Vec::from_iter(neighbors)),
        "rps": is_pim.then(|| Vec::from_iter(rps)),
        "routes": (is_routed && !is_pim).then(|| Vec::from_iter(routes)),
        "flows": is_routed.then(|| Vec::from_iter(flows)),
    })
}
