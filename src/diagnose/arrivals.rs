//! What arrived and could not be taken in, so that its group is unknown.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::{Case, Finding, fault, list};
use crate::forward::DropReason;
use crate::protocol::view::LinkView;
use crate::types::Family;

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let mut all = unknown_peers(case);
    all.extend(unreadable_frames(case));
    all
}

/// The near and the far end of a UDP tunnel.
fn ends<A: Family>(link: &LinkView<A>) -> Option<[SocketAddr; 2]> {
    let settings = &link.spec.settings;
    let port = settings.udp_port()?;
    let far = SocketAddr::new(settings.remote?, settings.remote_port.unwrap_or(port));
    Some([SocketAddr::new(settings.local?, port), far])
}

fn unknown_peers<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let tunnels: Vec<_> =
        case.links().filter_map(|(id, link)| Some((id, ends(&link)?, link))).collect();
    let is_known = |from: &SocketAddr| tunnels.iter().any(|(_, [_, far], _)| far.ip() == from.ip());
    let mut all = Vec::new();
    for (id, [near, far], link) in &tunnels {
        let strays = case.around.strays.iter().filter(|(from, to)| to == near && from != far);
        let strays = strays.map(|(from, _)| *from);
        let moved = strays.clone().find(|from| from.ip() == far.ip());
        let Some(from) = moved.or_else(|| strays.clone().find(|from| !is_known(from))) else {
            continue;
        };
        let address = (from.ip() != far.ip()).then(|| format!("`remote: {}`", from.ip()));
        let port = (from.port() != far.port()).then(|| format!("`remote_port: {}`", from.port()));
        let (name, settings) = (&link.spec.name, Vec::from_iter(address.into_iter().chain(port)));
        let cause = format!(
            "A router at {from} speaks to the port of the tunnel {name}, which hears only {far}."
        );
        let cure = format!(
            "If that is its far end, set {} on {name}, and reload. NAT must keep that mapping.",
            settings.join(" and ")
        );
        let is_heard = case.router.neighbors().any(|neighbor| neighbor.hop.interface == *id);
        all.push(Finding {
            is_fault: moved.is_some() || !is_heard,
            ..fault("unknown_peer", cause, cure)
        });
    }
    all
}

fn unreadable_frames<A: Family>(case: &Case<A>) -> Option<Finding> {
    let samples = case.around.drops.recent(case.around.now).map(|(sample, _)| sample);
    let unread = samples
        .filter(|one| one.reason == DropReason::UnsupportedOffload && one.sender.is_unspecified());
    let names: BTreeSet<_> = unread
        .filter_map(|one| one.interface.as_deref())
        .filter(|name| case.interface.is_none_or(|asked| asked == *name))
        .collect();
    let cause = format!(
        "Frames on {} await a segmentation that this kernel cannot hand over, and may be this \
         group's. Before Linux 6.2, those of any sender that uses UDP_SEGMENT do.",
        list(&names)
    );
    let cure = "Run `ethtool -K DEVICE tx-udp-segmentation off` at the sender. In an old virtual \
                machine, turn `ufo` off.";
    (!names.is_empty()).then(|| fault("unsupported_offload", cause, cure))
}
