//! What arrived and could not be taken in, so that its group is unknown.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use super::{Case, Finding, Sample, fault, list};
use crate::forward::DropReason;
use crate::protocol::view::LinkView;
use crate::types::Family;

/// For this long a loss is a fault. Nothing tells whether it was this group's, so it is then only a note.
const RECENT: Duration = Duration::from_secs(10);

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let mut all = unknown_peers(case);
    all.extend(unreadable_frames(case));
    all.extend(lost_unread(case));
    all
}

/// The losses of packets that were never read, where the packets in question may arrive. Each has its age.
pub(super) fn losses<'a, A: Family>(case: &Case<'a, A>) -> Vec<(&'a Sample, Duration)> {
    use DropReason::*;
    let is_entrance = |name: &str| {
        let Some((id, link)) = case.links().find(|(_, link)| link.spec.name == name) else {
            return case.interface.is_none();
        };
        let sender = case.source.filter(|_| case.interface.is_none());
        let leads_here = |sender| case.router.lookup(sender).is_some_and(|hop| hop.interface == id);
        case.is_asked_about(&link)
            || case.interface.is_none() && sender.is_none_or(leads_here)
            || sender
                .is_some_and(|sender| case.is_local(sender) && link.spec.settings.has_programs())
            || sender.is_some() && case.router.neighbors().any(|router| router.hop.interface == id)
    };
    let is_core = !case.is_ssm && case.target.is_some_and(|core| case.is_local(core));
    let samples = case.around.drops.recent(case.around.now).filter(|(sample, _)| {
        matches!(sample.reason, Overrun | Incomplete | Stale)
            && sample.sender.is_unspecified()
            && sample.interface.as_deref().map_or(is_core, is_entrance)
    });
    samples.collect()
}

fn lost_unread<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for (sample, ago) in losses(case) {
        by_reason.entry(sample.reason).or_default().push((sample.interface.as_deref(), ago));
    }
    let finding = |(reason, samples): (DropReason, Vec<(Option<&str>, Duration)>)| {
        let places = samples.iter().map(|(name, ago)| {
            let place = name.map_or("in IP-in-IP".into(), |name| format!("on {name}"));
            format!("{place} ({} s ago)", ago.as_secs())
        });
        let cause = format!(
            "Packets were lost {} before they could be read, and may be this group's. {}",
            list(places),
            reason.meaning()
        );
        let cure = match reason {
            DropReason::Overrun => {
                "Give the router more CPU time, or let the senders spread their bursts."
            }
            DropReason::Incomplete => {
                "Look for loss on the way here, or send datagrams that need no fragments."
            }
            _ => {
                "Find what held the process up: SIGSTOP, a frozen cgroup, a CPU limit, or swapping."
            }
        };
        let cure = format!("{cure} `cbtd show counters` says how many are lost.");
        let is_fault = samples.iter().any(|(_, ago)| *ago < RECENT);
        Finding { is_fault, ..fault(reason.name(), cause, cure) }
    };
    by_reason.into_iter().map(finding).collect()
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
