//! What only the dropped packets themselves tell. Other reasons follow from the router's state.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Case, Finding, Sample, fault, is_ordinary, list};
use crate::config::{InterfaceType, can_relay};
use crate::forward::DropReason;
use crate::protocol::view::{LinkView, Progress};
use crate::types::{Family, Net, TreeKey};

/// A stream whose last sample is older than this has ended, or has been mended.
pub(super) const STILL_GOING: Duration = Duration::from_secs(3);

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    use DropReason::*;
    let mut samples = BTreeMap::<_, Vec<_>>::new();
    for (sample, ago) in case.drops() {
        let is_told = match sample.reason {
            SourceFiltered => true,
            Returned => is_misplaced(case, sample) || is_from_a_proxy(case, sample),
            OffTree => is_from_a_host(case, sample, ago),
            // Each change of a mesh's cores or trees catches a few packets on their way.
            Looped | NotCore if case.around.mesh.is_some() => ago < STILL_GOING,
            reason => !(is_ordinary(reason) || matches!(reason, NoCore | InterfaceDown)),
        };
        if is_told {
            samples.entry(sample.reason).or_default().push((sample, ago));
        }
    }
    let finding = |(reason, mut samples): (DropReason, Vec<(&Sample, Duration)>)| {
        let is_past = samples.iter().all(|(sample, ago)| is_mended(case, sample, *ago));
        samples.retain(|(sample, ago)| is_past || !is_mended(case, sample, *ago));
        let senders = samples.iter().map(|(sample, ago)| {
            let place = sample.interface.as_ref().map(|name| format!("on {name}"));
            let place = place.unwrap_or_else(|| "in IP-in-IP".to_owned());
            format!("{} {place} ({} s ago)", sample.sender, ago.as_secs())
        });
        let (why, cure) = about(case, samples[0].0);
        let since = if is_past { " Later ones were forwarded." } else { "" };
        let cause = format!("Packets from {} were dropped. {why}{since}", list(senders));
        Finding {
            is_fault: reason != SourceFiltered && !is_past,
            ..fault(reason.name(), cause, cure)
        }
    };
    samples.into_iter().map(finding).chain(send_failed(case)).collect()
}

/// Whether the drops have ended, and the sender's packets have been forwarded since.
fn is_mended<A: Family>(case: &Case<A>, sample: &Sample, ago: Duration) -> bool {
    let forwarded = |then| (case.around.watch)(A::of(sample.sender), case.group).0 > then;
    ago >= STILL_GOING && case.around.drops.evidence(sample).forwarded.is_some_and(forwarded)
}

/// The kernel does not say whose copies it refuses, so any on a link that the group's leave by count.
fn send_failed<A: Family>(case: &Case<A>) -> Option<Finding> {
    let is_sending = match &case.tree {
        Some(tree) if case.progress() != Progress::Idle => (case.around.counts)(tree.key).0 > 0,
        // Off the tree nothing is counted, and a host here may send to the core.
        _ => !case.is_ssm,
    };
    let links = outputs(case).into_iter().filter(|_| is_sending);
    let refusing = Vec::from_iter(links.filter(|link| {
        // What this machine's firewall refuses is told as `own_firewall`.
        case.around.interfaces.iter().any(|facts| {
            *facts.name == *link.spec.name
                && !facts.is_denied
                && facts.since_refusal.is_some_and(|ago| ago < STILL_GOING)
        })
    }));
    let names = list(refusing.iter().map(|link| &link.spec.name));
    let cause = format!("The kernel refuses copies that should leave on {names}.");
    let spec = refusing.first()?.spec;
    // The kernel has no device for a tunnel of cbtd's own, or for a link of the mesh.
    let (device, below) = match (spec.settings.kind, spec.settings.remote) {
        (InterfaceType::Mesh, _) => (
            "DEVICE",
            " DEVICE is the one that `ip route get` names for that peer's endpoint in `cbtd show peers`.".into(),
        ),
        (_, Some(remote)) => {
            ("DEVICE", format!(" DEVICE is the one that `ip route get {remote}` names."))
        }
        _ => (&*spec.name, String::new()),
    };
    let cure = format!(
        "Look for a full queue or a filter with `tc -s qdisc show dev {device}`.{below} If it is a shaper such as \
         `tbf`, let the routers' own messages overtake: `tc qdisc add dev {device} parent HANDLE pfifo_fast`, with the \
         shaper's handle, such as `1:`. On a veth, the far end may have a smaller MTU. `cbtd show counters` says how \
         many are lost."
    );
    Some(fault(DropReason::SendFailed.name(), cause, cure))
}

/// Whether it came to a gateway that speaks IGMP outside. That sends nothing out that could come back.
fn is_from_a_proxy<A: Family>(case: &Case<A>, sample: &Sample) -> bool {
    let mut links =
        case.links().filter(|(_, link)| sample.interface.as_deref() == Some(&link.spec.name));
    links.any(|(id, _)| {
        case.router.table().interface(id).is_some_and(|link| link.is_proxied && link.is_mute)
    })
}

/// Whether a sender that `advertise` names lies outside by the routes.
fn is_misplaced<A: Family>(case: &Case<A>, sample: &Sample) -> bool {
    let way = A::of(sample.sender).and_then(|sender| case.router.lookup(sender));
    way.is_some_and(|hop| sample.interface.as_deref() == Some(&case.name(hop.interface)))
}

/// Whether packets that were taken for another router's are a sender's on the link.
fn is_from_a_host<A: Family>(case: &Case<A>, sample: &Sample, ago: Duration) -> bool {
    let mut links = case.links();
    let Some((id, link)) =
        links.find(|(_, link)| sample.interface.as_deref() == Some(&*link.spec.name))
    else {
        return false;
    };
    let way = A::of(sample.sender)
        .and_then(|sender| case.router.locate(sender))
        .filter(|way| way.hop.interface == id);
    let mut neighbors = case.router.neighbors().filter(|one| one.hop.interface == id);
    if case.is_ssm {
        // A channel is taken only from where the route to its source leads.
        let is_wanted = case.source == A::of(sample.sender) && case.progress() != Progress::Idle;
        return is_wanted && way.is_none() && link.querier.is_some() && neighbors.next().is_none();
    }
    let is_held = |key| case.router.tree_peers(key).holders.iter().any(|one| one.interface == id);
    let wildcard = case.router.table().core_of(case.group).map(TreeKey::Wildcard);
    ago < STILL_GOING
        && link.dr == Some(link.address)
        && (sample.is_from_a_host
            || !way.is_some_and(|way| neighbors.any(|one| one.hop == way.hop)))
        && ![TreeKey::Group(case.group)].into_iter().chain(wildcard).any(is_held)
        && case.way().is_none_or(|hop| hop.interface != id || case.progress() == Progress::Idle)
}

/// The links that the group's packets leave by.
fn outputs<'a, A: Family>(case: &Case<'a, A>) -> Vec<LinkView<'a, A>> {
    let entry = case.router.table().shared_tree(case.group).filter(|_| !case.is_ssm);
    let shared = entry.into_iter().flat_map(|entry| &entry.branches).map(|one| one.interface);
    let children = case.tree.iter().flat_map(|tree| tree.children.clone());
    let way = case.way().filter(|_| !case.is_ssm).map(|hop| hop.interface);
    let ids: Vec<_> = shared.chain(children).chain(way).collect();
    case.links().filter(|(id, _)| ids.contains(id)).map(|(_, link)| link).collect()
}

/// Why packets like `sample` were dropped, and the cure.
fn about<A: Family>(case: &Case<A>, sample: &Sample) -> (String, String) {
    let option = A::either("IP_MULTICAST_TTL", "IPV6_MULTICAST_HOPS");
    let how = format!("the socket option {option}, `iperf -T`, or `?ttl=` in ffmpeg's URL");
    let links = outputs(case);
    let fenced = links.iter().map(|link| link.spec).filter(|spec| spec.settings.ttl_threshold > 1);
    let highest = fenced.clone().map(|spec| spec.settings.ttl_threshold).max();
    let thresholds =
        list(fenced.map(|spec| format!("{} on {}", spec.settings.ttl_threshold, spec.name)));
    let raise = match highest {
        Some(u8::MAX) => "No TTL passes 255: lower that `ttl_threshold`, and reload.".to_owned(),
        Some(highest) => format!(
            "Lower `ttl_threshold` ({thresholds}), or make the sender set a TTL above {highest} \
             plus the number of routers on the way: {how}."
        ),
        None => format!(
            "Make the sender set a TTL above the number of routers on the way, such as 32: {how}."
        ),
    };
    let (why, cure) = match sample.reason {
        DropReason::TtlExpired => {
            let is_near = A::of(sample.sender)
                .and_then(|sender| case.router.locate(sender))
                .is_none_or(|way| way.is_on_link);
            let why = match is_near {
                true => {
                    "They arrive with TTL 1, which is every socket's default and stays on its link."
                }
                false => "The routers before this one have used their TTL up.",
            };
            // Neither key is for a link that leads to a router, or to the outside.
            let has_hosts = case.links().any(|(_, link)| {
                sample.interface.as_deref() == Some(&link.spec.name)
                    && link.spec.settings.remote.is_none()
                    && !case.router.config().is_upstream(&link.spec.name)
            });
            let other = match is_near && has_hosts {
                true if can_relay(sample.group) => {
                    " For a discovery protocol, add the group to `relay` on each LAN's interface. Or set `any_ttl: true` there."
                }
                true => " Or set `any_ttl: true` on that interface.",
                false => "",
            };
            return (why.into(), raise + other);
        }
        DropReason::TtlThreshold => {
            return (format!("Their TTL is not above the threshold: {thresholds}."), raise);
        }
        DropReason::OffTree => {
            let (sender, name) = (sample.sender, sample.interface.as_deref().unwrap_or_default());
            let prefix = Net::from(sender);
            return (
                format!("No subnet or route says that this sender is on {name}."),
                match case.has_kernel_routes(name) {
                    true => format!("If it is, run `ip route replace {prefix} dev {name}`."),
                    false => format!(
                        "If it is, add `{{prefix: '{prefix}', interface: {name}}}` to `routes`, and reload."
                    ),
                },
            );
        }
        DropReason::TooBig => {
            let is_mute = case.router.own_address().is_none();
            let mtu = case.around.drops.evidence(sample).narrowest.map(|(name, mtu)| {
                let mut links = case.links().map(|(_, link)| link.spec);
                let is_same = links.any(|spec| spec.name == name && spec.mtu == mtu);
                format!(" The MTU of {name} {} {mtu}.", if is_same { "is" } else { "was" })
            });
            let why = "They do not fit an outgoing link, and forbid fragmentation.";
            (
                format!("{why}{}", mtu.unwrap_or_default()),
                match (A::IS_V6, is_mute) {
                    (false, _) => {
                        "Send smaller datagrams, let the sender allow fragmentation \
                         (IP_MTU_DISCOVER off), or raise that MTU."
                    }
                    (true, false) => {
                        "Routers never cut IPv6. The sender is told with Packet Too Big: let \
                         ICMPv6 reach it, or send smaller datagrams, or raise that MTU."
                    }
                    (true, true) => {
                        "Routers never cut IPv6, and this one has no address to tell the \
                         sender from. Give it a routed address, on `lo` for example."
                    }
                },
            )
        }
        DropReason::NotCore if case.around.mesh.is_some() => (
            "Their router takes this one for the group's core, and this one does not.".into(),
            "That passes within seconds of a change in the mesh. If it lasts, compare `cbtd show peers` on both.",
        ),
        DropReason::NotCore => (
            "Their DR takes this router for the group's core, and this router does not.".into(),
            "Give all routers the same `cores`; compare `cbtd show cores GROUP` on each.",
        ),
        DropReason::Looped => (
            "They came back to this router, which stopped them.".into(),
            "If that goes on, look for `hairpin on` on this router's bridge port, or for a second \
             way between two of its links.",
        ),
        DropReason::NotAllowed if case.around.mesh.is_some() => (
            "They came in IP-in-IP from outside the mesh.".into(),
            "If that router belongs here, start it with `--peer` and the key too.",
        ),
        DropReason::NotAllowed => (
            "They came in IP-in-IP from outside `decapsulate_from`, by an interface that is `hosts_only` or that \
             this router was not given, or from a distant sender that no router on the way has checked."
                .into(),
            "If their router is yours, list it in `decapsulate_from` here, with all others that send to this core. \
             Or let the interface that leads to it speak CBT. Then reload.",
        ),
        DropReason::HeaderChain => (
            sample.reason.meaning().into(),
            "Let the sender use at most 8 extension headers.",
        ),
        DropReason::RelayLimit => (
            format!(
                "More than {} a second came from that link. Most likely another reflector joins the same LANs, and packets go round.",
                case.router.config().limits.relay_rate
            ),
            "Stop that reflector, such as avahi's or a gateway's: it may be the sender named here. If the traffic is real, raise `limits.relay_rate`.",
        ),
        DropReason::NoReversePath => (
            "No DVMRP neighbour has reported a route to this sender.".into(),
            "Let the sender's router advertise its network. `cbtd show border` lists the routes.",
        ),
        DropReason::Returned if is_from_a_proxy(case, sample) => (
            "They come from the outside, and their sender's address is routed inside.".into(),
            "If the sender is outside, give it a route over the upstream, or renumber the LAN. If not, its packets are forged.",
        ),
        DropReason::Returned => (
            "They come from the outside, and their sender counts as the domain's own.".into(),
            "If it is outside, take it out of `border.advertise`, or mend the route to it.",
        ),
        DropReason::LinkLocalSource => (
            sample.reason.meaning().into(),
            "Give the sender a global or unique local address on that link.",
        ),
        DropReason::SourceFiltered => (
            sample.reason.meaning().into(),
            "If that is not meant, let a receiver ask for this source.",
        ),
        reason => (reason.meaning().into(), "Look this name up in the troubleshooting guide."),
    };
    (why, cure.into())
}
