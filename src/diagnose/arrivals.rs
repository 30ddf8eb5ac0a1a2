//! Findings about packets that were lost before the router could read their group.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use super::{Code, Facts, Finding, Sample, fault, fault_if, list};
use crate::forward::DropReason;
use crate::protocol::view::LinkView;
use crate::types::Family;

/// An unread loss is a fault for this long. After that it is a note, because nothing shows whether
/// the packets were this group's.
const RECENT: Duration = Duration::from_secs(10);

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let peers = unknown_peers(facts).into_iter();
    peers.chain(unreadable_frames(facts)).chain(lost_unread(facts)).collect()
}

/// The samples of unread losses on interfaces where the group may arrive, each with its age.
pub(super) fn losses<'a, A: Family>(facts: &Facts<'a, A>) -> Vec<(&'a Sample, Duration)> {
    use DropReason::*;
    let may_arrive_on = |name: &str| {
        let Some((id, link)) = facts.links().find(|(_, link)| link.spec.name == name) else {
            return facts.interface.is_none();
        };
        let sender = facts.source.filter(|_| facts.interface.is_none());
        let leads_here =
            |sender| facts.router.lookup(sender).is_some_and(|hop| hop.interface == id);
        facts.is_asked_about(&link)
            || facts.interface.is_none() && sender.is_none_or(leads_here)
            || sender
                .is_some_and(|sender| facts.is_local(sender) && link.spec.settings.has_programs())
            || sender.is_some() && facts.has_neighbor_on(id)
    };
    let is_core = !facts.is_ssm && facts.target.is_some_and(|core| facts.is_local(core));
    let samples = facts.machine.drops.recent(facts.machine.now).filter(|(sample, _)| {
        matches!(sample.reason, Overrun | Incomplete | Stale | Unrepaired)
            && sample.sender.is_unspecified()
            && sample.interface.as_deref().map_or(is_core, may_arrive_on)
    });
    samples.collect()
}

fn lost_unread<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for (sample, ago) in losses(facts) {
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
            DropReason::Unrepaired => {
                "`cbtd show peers` has the link's loss and round trip. Set `mesh.repair` to three round trips or more at both ends, and not to `off`."
            }
            _ => {
                "Find what held the process up: SIGSTOP, a frozen cgroup, a CPU limit, or swapping."
            }
        };
        let cure = format!("{cure} `cbtd show counters` says how many are lost.");
        let is_fault = samples.iter().any(|(_, ago)| *ago < RECENT);
        fault_if(is_fault, reason.into(), cause, cure)
    };
    by_reason.into_iter().map(finding).collect()
}

/// The local and the remote endpoint of a UDP tunnel.
fn endpoints<A: Family>(link: &LinkView<A>) -> Option<[SocketAddr; 2]> {
    let settings = &link.spec.settings;
    let port = settings.udp_port()?;
    let remote = SocketAddr::new(settings.remote?, settings.remote_port.unwrap_or(port));
    Some([SocketAddr::new(settings.local?, port), remote])
}

fn unknown_peers<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let tunnels: Vec<_> =
        facts.links().filter_map(|(id, link)| Some((id, endpoints(&link)?, link))).collect();
    let is_known =
        |from: &SocketAddr| tunnels.iter().any(|(_, [_, remote], _)| remote.ip() == from.ip());
    let mut findings = Vec::new();
    for (id, [local, remote], link) in &tunnels {
        let strays = facts.machine.strays.iter().filter(|(from, to)| to == local && from != remote);
        let strays = strays.map(|(from, _)| *from);
        let moved = strays.clone().find(|from| from.ip() == remote.ip());
        let Some(from) = moved.or_else(|| strays.clone().find(|from| !is_known(from))) else {
            continue;
        };
        let address = (from.ip() != remote.ip()).then(|| format!("`remote: {}`", from.ip()));
        let port =
            (from.port() != remote.port()).then(|| format!("`remote_port: {}`", from.port()));
        let (name, settings) = (&link.spec.name, Vec::from_iter(address.into_iter().chain(port)));
        let cause = format!(
            "A router at {from} speaks to the port of the tunnel {name}, which hears only {remote}."
        );
        let cure = format!(
            "If that is its far end, set {} on {name}, and reload. NAT must keep that mapping.",
            settings.join(" and ")
        );
        let is_heard = facts.has_neighbor_on(*id);
        findings.push(fault_if(moved.is_some() || !is_heard, Code::UnknownPeer, cause, cure));
    }
    findings
}

fn unreadable_frames<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let samples = facts.machine.drops.recent(facts.machine.now).map(|(sample, _)| sample);
    let unread = samples.filter(|sample| {
        sample.reason == DropReason::UnsupportedOffload && sample.sender.is_unspecified()
    });
    let names: BTreeSet<_> = unread
        .filter_map(|sample| sample.interface.as_deref())
        .filter(|name| facts.interface.is_none_or(|asked| asked == *name))
        .collect();
    let cause = format!(
        "Frames on {} await a segmentation that this kernel cannot hand over, and may be this \
         group's. Before Linux 6.2, those of any sender that uses UDP_SEGMENT do.",
        list(&names)
    );
    let cure = "Run `ethtool -K DEVICE tx-udp-segmentation off` at the sender. In an old virtual \
                machine, turn `ufo` off.";
    (!names.is_empty()).then(|| fault(Code::UnsupportedOffload, cause, cure))
}
