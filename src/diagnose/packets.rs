//! Findings from drop samples. Reasons that follow from the router's state are reported elsewhere.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Code, Facts, Finding, Sample, fault, fault_if, is_ordinary, list, mesh, paths};
use crate::config::{InterfaceType, can_relay};
use crate::forward::DropReason;
use crate::protocol::view::{LinkView, Progress};
use crate::types::{Family, Net, TreeKey};

/// A stream whose last sample is older than this has ended, or has been mended.
pub(super) const STILL_GOING: Duration = Duration::from_secs(3);

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    use DropReason::*;
    let mut samples = BTreeMap::<_, Vec<_>>::new();
    for (sample, ago) in facts.drops() {
        let is_reported = match sample.reason {
            SourceFiltered | Unparsable | UnlistedPort | LinkLocalAddress => true,
            Returned => is_misplaced(facts, sample) || is_from_a_proxy(facts, sample),
            OffTree => is_from_a_host(facts, sample, ago),
            reason if mesh::is_transient(facts, reason) => ago < STILL_GOING,
            reason => !(is_ordinary(reason) || matches!(reason, NoCore | InterfaceDown)),
        };
        if is_reported {
            samples.entry(sample.reason).or_default().push((sample, ago));
        }
    }
    let finding = |(reason, mut samples): (DropReason, Vec<(&Sample, Duration)>)| {
        let is_past = samples.iter().all(|(sample, ago)| is_mended(facts, sample, *ago));
        samples.retain(|(sample, ago)| is_past || !is_mended(facts, sample, *ago));
        let senders = samples.iter().map(|(sample, ago)| {
            let place = sample.interface.as_ref().map(|name| format!("on {name}"));
            let place = place.unwrap_or_else(|| "in IP-in-IP".to_owned());
            format!("{} {place} ({} s ago)", sample.sender, ago.as_secs())
        });
        let of_mesh = mesh::describe_drop(facts, reason);
        let (why, cure) = of_mesh.unwrap_or_else(|| describe_drop(facts, samples[0].0));
        let since = if is_past { " Later ones were forwarded." } else { "" };
        let cause = format!("Packets from {} were dropped. {why}{since}", list(senders));
        // These are meant, unless the question is about that sender.
        let is_meant = matches!(reason, Unparsable | UnlistedPort | LinkLocalAddress)
            && !facts.is_source_given;
        fault_if(reason != SourceFiltered && !is_meant && !is_past, reason.into(), cause, cure)
    };
    samples.into_iter().map(finding).chain(send_failed(facts)).collect()
}

/// Whether the drops have ended, and the sender's packets have been forwarded since.
fn is_mended<A: Family>(facts: &Facts<A>, sample: &Sample, ago: Duration) -> bool {
    let forwarded = |then| (facts.machine.flow_counts)(A::of(sample.sender), facts.group).0 > then;
    ago >= STILL_GOING && facts.machine.drops.evidence(sample).forwarded.is_some_and(forwarded)
}

/// The kernel does not say whose copies it refuses, so any refusal on an output link counts.
fn send_failed<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let is_sending = match &facts.tree {
        Some(tree) if facts.progress() != Progress::Idle => facts.counts(tree.key).0 > 0,
        // Off the tree nothing is counted, and a host here may send to the core.
        _ => !facts.is_ssm,
    };
    let links = outputs(facts).into_iter().filter(|_| is_sending);
    let refusing = Vec::from_iter(links.filter(|link| {
        // Refusals by this machine's firewall are reported as `own_firewall`.
        facts.machine.interfaces.iter().any(|facts| {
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
    Some(fault(Code::SendFailed, cause, cure))
}

/// Whether the packet came to an IGMP proxy's upstream. A gateway sends nothing there that could
/// come back.
fn is_from_a_proxy<A: Family>(facts: &Facts<A>, sample: &Sample) -> bool {
    let mut links = facts.links().filter(|(_, link)| sample.is_on(&link.spec.name));
    links.any(|(id, _)| {
        facts.table.interface(id).is_some_and(|link| link.is_proxied && link.is_mute)
    })
}

/// Whether the route to a sender that `advertise` names leads outside.
fn is_misplaced<A: Family>(facts: &Facts<A>, sample: &Sample) -> bool {
    let route = A::of(sample.sender).and_then(|sender| facts.router.lookup(sender));
    route.is_some_and(|hop| sample.is_on(&facts.name(hop.interface)))
}

/// Whether packets that were dropped as another router's copies came from a host on the link.
fn is_from_a_host<A: Family>(facts: &Facts<A>, sample: &Sample, ago: Duration) -> bool {
    let Some((id, link)) = facts.links().find(|(_, link)| sample.is_on(&link.spec.name)) else {
        return false;
    };
    let route = A::of(sample.sender).and_then(|sender| facts.router.locate(sender));
    let route = route.filter(|route| route.hop.interface == id);
    let mut neighbors = facts.router.neighbors().filter(|peer| peer.hop.interface == id);
    if facts.is_ssm {
        // A channel is taken only from where the route to its source leads.
        let is_wanted = facts.source == A::of(sample.sender) && facts.progress() != Progress::Idle;
        return is_wanted
            && route.is_none()
            && link.querier.is_some()
            && neighbors.next().is_none();
    }
    let is_held = |key| facts.router.tree_peers(key).holders.iter().any(|hop| hop.interface == id);
    let wildcard = facts.table.core_of(facts.group).map(TreeKey::Wildcard);
    ago < STILL_GOING
        && link.dr == Some(link.address)
        && (sample.is_from_a_host
            || !route.is_some_and(|route| neighbors.any(|peer| peer.hop == route.hop)))
        && ![TreeKey::Group(facts.group)].into_iter().chain(wildcard).any(is_held)
        && facts
            .next_hop()
            .is_none_or(|hop| hop.interface != id || facts.progress() == Progress::Idle)
}

/// The links that the group's packets leave by.
fn outputs<'a, A: Family>(facts: &Facts<'a, A>) -> Vec<LinkView<'a, A>> {
    let entry = facts.table.shared_tree(facts.group).filter(|_| !facts.is_ssm);
    let shared = entry.into_iter().flat_map(|entry| &entry.branches).map(|branch| branch.interface);
    let children = facts.tree.iter().flat_map(|tree| tree.children.clone());
    let route = facts.next_hop().filter(|_| !facts.is_ssm).map(|hop| hop.interface);
    let ids: Vec<_> = shared.chain(children).chain(route).chain(paths::children(facts)).collect();
    facts.links().filter(|(id, _)| ids.contains(id)).map(|(_, link)| link).collect()
}

/// Why packets like `sample` were dropped, and the cure.
fn describe_drop<A: Family>(facts: &Facts<A>, sample: &Sample) -> (String, String) {
    let option = A::either("IP_MULTICAST_TTL", "IPV6_MULTICAST_HOPS");
    let how = format!("the socket option {option}, `iperf -T`, or `?ttl=` in ffmpeg's URL");
    let links = outputs(facts);
    let with_threshold =
        links.iter().map(|link| link.spec).filter(|spec| spec.settings.ttl_threshold > 1);
    let highest = with_threshold.clone().map(|spec| spec.settings.ttl_threshold).max();
    let thresholds = list(
        with_threshold.map(|spec| format!("{} on {}", spec.settings.ttl_threshold, spec.name)),
    );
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
            let route = A::of(sample.sender).and_then(|sender| facts.router.locate(sender));
let is_on_link = route.is_none_or(|route| route.is_on_link);
let why = match is_on_link {
                true => {
                    "They arrive with TTL 1, which is every socket's default and stays on its link."
                }
                false => "The routers before this one have used their TTL up.",
            };
            // Neither key is for a link that leads to a router, or to the outside.
            let has_hosts = facts.links().any(|(_, link)| {
                sample.is_on(&link.spec.name)
                    && link.spec.settings.remote.is_none()
                    && !facts.config.is_upstream(&link.spec.name)
            });
            let other = match is_on_link && has_hosts {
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
                match facts.has_kernel_routes(name) {
                    true => format!("If it is, run `ip route replace {prefix} dev {name}`."),
                    false => format!(
                        "If it is, add `{{prefix: '{prefix}', interface: {name}}}` to `routes`, and reload."
                    ),
                },
            );
        }
        DropReason::TooBig => {
            let lacks_address = facts.router.own_address().is_none();
            let mtu = facts.machine.drops.evidence(sample).narrowest.map(|(name, mtu)| {
                let mut links = facts.links().map(|(_, link)| link.spec);
                let is_same = links.any(|spec| spec.name == name && spec.mtu == mtu);
                format!(" The MTU of {name} {} {mtu}.", if is_same { "is" } else { "was" })
            });
            let why = "They do not fit an outgoing link, and forbid fragmentation.";
            (
                format!("{why}{}", mtu.unwrap_or_default()),
                match (A::IS_V6, lacks_address) {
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
        DropReason::NotCore => (
            "Their DR takes this router for the group's core, and this router does not.".into(),
            "Give all routers the same `cores`; compare `cbtd show cores GROUP` on each.",
        ),
        DropReason::Looped => (
            "They came back to this router, which stopped them.".into(),
            "If that goes on, look for `hairpin on` on this router's bridge port, or for a second \
             way between two of its links.",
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
                facts.config.limits.relay_rate
            ),
            "Stop that reflector, such as avahi's or a gateway's: it may be the sender named here. If the traffic is real, raise `limits.relay_rate`.",
        ),
        DropReason::NoReversePath => (
            "No DVMRP neighbour has reported a route to this sender.".into(),
            "Let the sender's router advertise its network. `cbtd show border` lists the routes.",
        ),
        DropReason::Returned if is_from_a_proxy(facts, sample) => (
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
        DropReason::Unparsable => (
            sample.reason.meaning().into(),
            "If a device needs a dialect of its own, take `services` off its way, and limit the link with `from`.",
        ),
        DropReason::UnlistedPort => (
            sample.reason.meaning().into(),
            "`tcpdump -n udp` shows the port. If it should pass, add it to `relay` on each LAN's interface, and reload.",
        ),
        DropReason::LinkLocalAddress => (sample.reason.meaning().into(), "Give the device a routed address."),
        DropReason::SearchLimit => (
            "More than 256 sockets behind one link have searched in the last 10 s.".into(),
            "Stop the host that searches so much. `tcpdump -n udp` on that link shows it.",
        ),
        DropReason::SourceFiltered => (
            sample.reason.meaning().into(),
            "If that is not meant, let a receiver ask for this source.",
        ),
        reason => (reason.meaning().into(), "Look this name up in the troubleshooting guide."),
    };
    (why, cure.into())
}
