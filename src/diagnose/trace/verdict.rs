//! Picks the cause among all that the routers of a path have found.

use super::walk::{End, Leg, Path, Visit};
use super::{Hop, Step, Trace};
use crate::diagnose::{Finding, fault, note};

/// Faults that follow from another router's.
const SYMPTOMS: [&str; 7] = [
    "join_unanswered",
    "no_members",
    "core_unreached",
    "core_silent",
    "ipip_lost",
    "timer_mismatch",
    "relay_alone",
];
/// Faults of an interface or a peer, which the path may not need.
const OF_LINKS: [&str; 14] = [
    "interface_absent",
    "interface_down",
    "interface_failed",
    "no_address",
    "tunnel_down",
    "not_a_neighbor",
    "unknown_peer",
    "peer_unresolved",
    "peer_refused",
    "peer_unreachable",
    "peer_silent",
    "peer_lost",
    "peer_limit",
    "wrong_key",
];
/// Faults that keep a receiver from joining. After the first router, it is another receiver.
const OF_RECEIVERS: [&str; 4] = ["older_igmp", "ssm_mismatch", "local_member", "own_firewall"];
/// Faults that keep packets from leaving by a border, which a member inside does not miss.
const OF_OUTSIDERS: [&str; 4] = ["not_advertised", "barred_outward", "kept_inside", "no_dependent"];
/// Faults that are known from dropped packets, for a minute after the last.
const OF_DROPS: [&str; 6] =
    ["ttl_expired", "ttl_threshold", "too_big", "looped", "not_core", "off_tree"];
/// So many packets that leave one router and do not reach the next are no accident.
const MISSED: u64 = 5;

/// The lower, the likelier a fault is the cause.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Cause,
    Bystander,
    Silence,
    Symptom,
}

type Verdict = (Option<String>, Finding);

fn name(visit: &Visit) -> String {
    let report = &visit.report;
    let address = report.address.map(|one| one.to_string());
    Some(report.name.clone()).filter(|name| !name.is_empty()).or(address).unwrap_or("?".into())
}

fn is_earlier(step: &Step) -> bool {
    step.is_heard && !step.is_current
}

impl Leg {
    fn last(&self) -> &Visit {
        &self.visits[self.visits.len() - 1]
    }

    /// What is wrong with the leg's end. `is_needed` if nothing else explains why no packets come.
    fn ending(&self, is_needed: bool) -> Option<Verdict> {
        let before = name(self.last());
        let step = match &self.end {
            End::Done | End::Meets(_) => return None,
            End::Circle => {
                let cause = format!("The way leads from {before} back to a router before it.");
                let cure = "Mend the unicast routes to the core or source. Two default routes may point at each other.";
                return Some((Some(before), fault("route_loop", cause, cure)));
            }
            End::Silent(step) => step,
        };
        let place =
            format!("{}, which is next after {before} on {},", step.address, step.interface);
        let finding = if is_earlier(step) {
            let cause = format!(
                "{place} speaks CBT and does not answer. It runs a version without `trace`, or has just stopped."
            );
            note("earlier_version", cause, "Run `cbtd explain` there and beyond, or upgrade it.")
        } else {
            let heard =
                if step.is_heard { "It was heard lately." } else { "No CBT is heard from it." };
            let ipv6 = if step.address.is_ipv6() { ", with `ipv6: true`" } else { "" };
            let cure = format!(
                "Check that cbtd runs there on that link{ipv6}, that the interface is not `hosts_only`, and that \
                 nothing filters IP protocol 7. Routers without cbtd are crossed with a tunnel."
            );
            // A sender's IP-in-IP needs no cbtd on its way.
            let is_fault = is_needed || self.last().report.is_wanted;
            Finding {
                is_fault,
                ..fault("hop_silent", format!("{place} does not answer. {heard}"), cure)
            }
        };
        Some((Some(step.address.to_string()), finding))
    }

    fn silent_hop(&self) -> Option<Hop> {
        let End::Silent(step) = &self.end else { return None };
        let role = if is_earlier(step) { "silent; probably an earlier version" } else { "silent" };
        let router = step.address.to_string();
        Some(Hop { router, address: Some(step.address), role: role.into(), ..Hop::default() })
    }
}

impl Path {
    fn visits(&self) -> impl Iterator<Item = &Visit> {
        self.near.visits.iter().chain(self.far.iter().flat_map(|leg| leg.visits.iter().rev()))
    }

    fn legs(&self) -> impl Iterator<Item = &Leg> {
        [&self.near].into_iter().chain(&self.far)
    }

    /// Why the sender's router was not found, if it was sought. It is a fault if packets are missing.
    fn unfound(&self) -> Option<Verdict> {
        let first = self.first();
        let is_sought = first.report.channel.is_none() && matches!(self.near.end, End::Done);
        let source = self.question.source.filter(|_| is_sought && !self.has_sender())?;
        let lost = first.report.findings.iter().find(|one| one.code == "peer_lost");
        let (router, finding) = (self.astray.as_ref().and_then(|leg| leg.ending(true)))
            .or(lost.map(|lost| (Some(name(first)), lost.clone())))
            .unwrap_or_else(|| {
                let cause = format!("No fault lies on the way to the core, and no router was found that has {source} on a link.");
                let cure = "Check that address, and that cbtd runs on the sender's link. Or run `cbtd trace` on its router.";
                (None, note("sender_unfound", cause, cure))
            });
        let is_fault = matches!(first.packets, Some((0, _))) && finding.code != "earlier_version";
        Some((router, Finding { is_fault, ..finding }))
    }

    /// The router that serves the members of the one that was asked.
    fn first(&self) -> &Visit {
        let visits = &self.near.visits;
        visits.get(usize::from(visits[0].report.deputy.is_some())).unwrap_or(&visits[0])
    }

    fn arriving(&self) -> u64 {
        self.first().packets.map_or(0, |(_, out)| out)
    }

    fn has_sender(&self) -> bool {
        self.visits().any(|one| one.report.sender_on.is_some())
    }

    /// Two neighbours on the tree, of which one sends and the other gets nothing.
    fn lost_between(&self) -> Option<Verdict> {
        let down = self.near.visits.windows(2).filter(|pair| pair[0].report.has_parent);
        let down = down.map(|pair| (&pair[1], &pair[0]));
        let up = self.far.iter().flat_map(|leg| {
            let meets = |one: &&Visit| matches!(leg.end, End::Meets(id) if id == one.report.id);
            leg.visits.iter().zip(leg.visits[1..].iter().chain(self.near.visits.iter().find(meets)))
        });
        let (from, to, out) = down
            .chain(up.filter(|(child, _)| child.report.has_parent))
            .find_map(|(from, to)| {
                let ((_, out), (taken, _)) = from.packets.zip(to.packets)?;
                (out >= MISSED && taken == 0).then(|| (name(from), name(to), out))
            })?;
        let cause = format!("{from} forwarded {out} packets, and none of them reached {to}.");
        let cure = format!(
            "Look between the two for a switch that snoops on IGMP, a filter, or a smaller MTU. `cbtd show \
             counters` on {from} has the copies that could not leave."
        );
        Some((Some(to), fault("lost_between", cause, cure)))
    }

    /// The routers' own faults, but for those that this path shows to be harmless.
    fn faults(&self) -> impl Iterator<Item = (Rank, Verdict)> {
        let first = self.first().report.id;
        let is_whole = self.arriving() > 0 || self.has_sender() && self.first().report.is_wanted;
        self.visits().flat_map(move |visit| {
            let all = visit.report.findings.iter().filter(|one| one.is_fault);
            let has_no_way = all.clone().any(|one| one.code == "no_route");
            all.filter_map(move |finding| {
                let code = &finding.code.as_str();
                let rank = match () {
                    () if OF_LINKS.contains(code) && has_no_way => Rank::Cause,
                    () if OF_LINKS.contains(code)
                        || OF_RECEIVERS.contains(code) && visit.report.id != first =>
                    {
                        Some(Rank::Bystander).filter(|_| !is_whole)?
                    }
                    () if OF_DROPS.contains(code)
                        && self.arriving() > 0
                        && !visit.report.dropping.contains(*code) =>
                    {
                        return None;
                    }
                    () if OF_OUTSIDERS.contains(code)
                        && is_whole
                        && self.first().report.is_wanted =>
                    {
                        return None;
                    }
                    () if SYMPTOMS.contains(code) => Rank::Symptom,
                    () => Rank::Cause,
                };
                Some((rank, (Some(name(visit)), finding.clone())))
            })
        })
    }

    fn worst_fault(&self) -> Option<Verdict> {
        let endings =
            self.legs().filter_map(|leg| leg.ending(false)).filter(|(_, finding)| finding.is_fault);
        let endings = endings.filter_map(|one| match &*one.1.code {
            "route_loop" => Some((Rank::Cause, one)),
            _ => (self.arriving() == 0).then_some((Rank::Silence, one)),
        });
        let all =
            self.faults().chain(self.lost_between().map(|one| (Rank::Cause, one))).chain(endings);
        let all = all
            .chain(self.unfound().filter(|(_, one)| one.is_fault).map(|one| (Rank::Silence, one)));
        // Of the routers that show a symptom, the last is nearest to the cause.
        let order = |(at, (rank, _)): &(usize, (Rank, Verdict))| {
            (*rank, if *rank == Rank::Symptom { usize::MAX - at } else { *at })
        };
        all.enumerate().min_by_key(order).map(|(_, (_, verdict))| verdict)
    }

    /// What is left to say when no fault was found.
    fn all_clear(&self) -> Verdict {
        let (first, group) = (self.first(), self.question.group);
        let ending = self
            .legs()
            .find_map(|leg| leg.ending(false))
            .or(self.unfound().filter(|_| self.arriving() == 0));
        if let Some((router, finding)) = ending {
            return (router, Finding { is_fault: false, ..finding });
        }
        let finding = match (self.arriving(), self.question.source) {
            _ if !first.report.is_wanted && first.report.sender_on.is_none() => note(
                "no_members",
                format!(
                    "No fault lies on the path, and no host has joined {group} at {}.",
                    name(first)
                ),
                "If one should have, check with `ip maddress` that it joined on the right interface.",
            ),
            (0, _) if first.report.carrier.is_some() || first.packets.is_none() => note(
                "path_sound",
                "No fault lies on the path. This router counts only what crosses a tree, and so cannot tell whether packets flow.".into(),
                "`cbtd show counters` has each interface's packets.",
            ),
            (0, source) => note(
                "no_packets",
                "No fault lies on the path, and no packets came meanwhile.".into(),
                match source {
                    Some(_) => {
                        "If some should come, check that the sender sends, and by the right interface."
                    }
                    None => {
                        "If some should come, name their sender with --source, so that its router is asked too."
                    }
                },
            ),
            (count, _) => note(
                "delivered",
                format!(
                    "No fault lies on the path, and {} forwarded {count} packets meanwhile, of all senders together.",
                    name(first)
                ),
                "If a program gets none, look on its host: the port, a firewall, or `rp_filter`.",
            ),
        };
        (None, finding)
    }
}

fn hop(visit: &Visit) -> Hop {
    let report = &visit.report;
    Hop {
        router: name(visit),
        address: report.address,
        rtt_ms: Some(visit.rtt.as_micros() as f64 / 1000.0),
        role: report.role.clone(),
        sender_on: report.sender_on.clone(),
        packets_in: visit.packets.map(|(taken, _)| taken),
        packets_out: visit.packets.map(|(_, out)| out),
        findings: report.findings.clone(),
    }
}

pub(super) fn judge(path: Path) -> Trace {
    let (router, verdict) = path.worst_fault().unwrap_or_else(|| path.all_clear());
    let near = path.near.visits.iter().map(hop).chain(path.near.silent_hop());
    let far = path
        .far
        .iter()
        .flat_map(|leg| leg.silent_hop().into_iter().chain(leg.visits.iter().rev().map(hop)));
    let is_new = |one: &&Visit| path.visits().all(|known| known.report.id != one.report.id);
    let astray = path
        .astray
        .iter()
        .flat_map(|leg| leg.visits.iter().filter(is_new).map(hop).chain(leg.silent_hop()));
    Trace { hops: near.chain(far).chain(astray).collect(), router, verdict }
}
