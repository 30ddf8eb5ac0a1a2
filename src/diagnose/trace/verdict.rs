//! Picks the cause among all that the routers of a path have found.

use super::scope::Scope;
use super::walk::{End, Leg, MISSED, Path, Visit};
use crate::diagnose::{Finding, Question, fault, note};
use crate::types::is_routable;

/// The lower, the likelier a fault is the cause.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Cause,
    /// The way ends, and this is what was found there.
    Ending,
    /// It keeps the group from others than the members of the router that was asked.
    Others,
    Symptom,
    /// Packets were dropped, but not in the last seconds.
    Past,
    /// Any machine has an interface that is down.
    Bystander,
    /// Something is missing, and nothing says why.
    Absence,
}

/// A finding, and whom it is about.
pub(super) struct Verdict<'a> {
    pub router: Option<String>,
    /// That router, if it has answered.
    pub culprit: Option<&'a Visit>,
    pub finding: Finding,
}

impl<'a> Verdict<'a> {
    fn at(visit: &'a Visit, finding: Finding) -> Self {
        Self { router: Some(visit.name()), culprit: Some(visit), finding }
    }

    fn general(finding: Finding) -> Self {
        Self { router: None, culprit: None, finding }
    }

    fn counting_as(mut self, is_fault: bool) -> Self {
        self.finding.is_fault = is_fault && self.finding.code != "earlier_version";
        self
    }
}

impl Visit {
    /// The first of its findings that is `wanted`.
    fn verdict(&self, wanted: impl Fn(&Finding) -> bool) -> Option<Verdict<'_>> {
        let finding = self.report.findings.iter().find(|one| wanted(one))?;
        Some(Verdict::at(self, finding.clone()))
    }

    fn fault_of(&self, scope: Scope) -> Option<Verdict<'_>> {
        self.verdict(|one| one.is_fault && Scope::of(&one.code) == scope)
    }

    /// Its finding about packets that it still drops.
    fn dropping(&self) -> Option<Verdict<'_>> {
        self.verdict(|one| {
            one.is_fault
                && Scope::of(&one.code) == Scope::Drops
                && self.report.dropping.contains(&one.code)
        })
    }

    /// How many packets it forwarded and how many `next` got, if most are missing for sure.
    fn lost_before(&self, next: &Self) -> Option<(u64, u64)> {
        let ((_, out), (taken, _)) = self.packets.zip(next.packets)?;
        let is_lost = out.saturating_sub(taken) >= MISSED.max(out / 2);
        (is_lost && !self.report.is_masking).then_some((out, taken))
    }
}

impl Leg {
    /// What is wrong with the leg's end.
    fn ending(&self) -> Option<Verdict<'_>> {
        let (last, before) = (self.last(), self.last().name());
        let step = match &self.end {
            End::Done | End::Meets(_) => return None,
            End::Circle => {
                let cause = format!("The way leads from {before} back to a router before it.");
                let cure = "Mend the unicast routes to the core or source. Two default routes may point at each other.";
                return Some(Verdict::at(last, fault("route_loop", cause, cure)));
            }
            End::Silent(step) => step,
        };
        let place =
            format!("{}, which is next after {before} on {},", step.address, step.interface);
        let finding = if step.is_earlier() {
            let cause = format!(
                "{place} speaks CBT and does not answer. It runs a version without `trace`, or has just stopped."
            );
            note("earlier_version", cause, "Run `cbtd explain` there and beyond, or upgrade it.")
        } else {
            let heard =
                if step.is_heard { "It was heard lately." } else { "No CBT is heard from it." };
            let ipv6 = if step.address.is_ipv6() { ", with `ipv6: true`" } else { "" };
            let cure = match step.is_tunnel {
                true => format!(
                    "That link is a tunnel. Check that cbtd runs at its far end{ipv6}, that both ends have the same \
                     settings, and that the network between carries it."
                ),
                false => format!(
                    "Check that cbtd runs there on that link{ipv6}, that its `hosts_only` or `neighbors` does not keep \
                     {before} out, and that nothing filters IP protocol 7. Routers without cbtd are crossed with a tunnel."
                ),
            };
            fault("hop_silent", format!("{place} does not answer. {heard}"), cure)
        };
        let silent = Verdict { router: Some(step.address.to_string()), culprit: None, finding };
        let verdict =
            last.verdict(|one| step.obstacle.as_ref() == Some(&one.code)).unwrap_or(silent);
        // A sender's IP-in-IP needs no cbtd on its way.
        Some(verdict.counting_as(last.report.is_wanted))
    }

    /// The same for a leg towards a sender. Where the routes give out, the sender's link may be why.
    fn dead_end(&self) -> Option<Verdict<'_>> {
        let suspects = match self.end {
            End::Done => 1,
            End::Circle => 2,
            _ => 0,
        };
        // The first is only where the search began.
        let mut suspects = self.visits[1..].iter().rev().take(suspects);
        suspects.find_map(|one| one.fault_of(Scope::Link)).or(self.ending())
    }
}

impl Path {
    /// Why the sender's router was not found, if it was sought. It is a fault if packets are missing.
    fn unfound(&self) -> Option<(Rank, Verdict<'_>)> {
        let first = self.first();
        let is_sought = first.report.channel.is_none() && matches!(self.near.end, End::Done);
        let source = self.question.source.filter(|_| is_sought && !self.has_sender())?;
        let asked = || self.visits().chain(&self.searched);
        let is_of_a_peer = |one: &Finding| Scope::of(&one.code) == Scope::Peer;
        let lead = (asked().find_map(Visit::dropping))
            .or_else(|| self.astray.as_ref()?.dead_end())
            .or_else(|| asked().find_map(|one| one.fault_of(Scope::Peer)))
            .or_else(|| asked().find_map(|one| one.verdict(is_of_a_peer)));
        let (rank, verdict) = lead.map(|lead| (Rank::Ending, lead)).unwrap_or_else(|| {
            let cause = format!("No fault lies on the way to the core, and no router was found that has {source} on a link.");
            let cure = "Check that address, and that a router has the sender's link among its interfaces (`cbtd show interfaces`).";
            (Rank::Absence, Verdict::general(note("sender_unfound", cause, cure)))
        });
        let is_missed = first.report.is_wanted && matches!(first.packets, Some((0, _)));
        Some((rank, verdict.counting_as(is_missed)))
    }

    /// The router of the near leg that the far one leads to.
    fn junction(&self) -> Option<&Visit> {
        let End::Meets(id) = self.far.as_ref()?.end else { return None };
        self.near.visits.iter().find(|one| one.report.id == id)
    }

    /// Two neighbours on the tree, of which one sends and the other gets little or nothing.
    fn lost_between(&self) -> Option<Verdict<'_>> {
        let down = self.branch().windows(2).filter(|pair| pair[0].report.has_parent);
        let down = down.map(|pair| (&pair[1], &pair[0]));
        let up = self
            .far
            .iter()
            .flat_map(|leg| leg.visits.iter().zip(leg.visits[1..].iter().chain(self.junction())));
        let (from, to, (out, taken)) = down
            .chain(up.filter(|(child, _)| child.report.has_parent))
            .find_map(|(from, to)| Some((from.name(), to, from.lost_before(to)?)))?;
        let some = if taken == 0 { "none".into() } else { format!("only {taken}") };
        let cause =
            format!("{from} forwarded {out} packets, and {some} of them reached {}.", to.name());
        let cure = format!(
            "Look between the two for a switch that snoops on IGMP, a filter, a smaller MTU or congestion. `cbtd show \
             counters` on {from} has the copies that could not leave."
        );
        Some(Verdict::at(to, fault("lost_between", cause, cure)))
    }

    /// A sender's router off the tree that sends, and a core that gets nothing.
    fn lost_in_ipip(&self) -> Option<Verdict<'_>> {
        let (from, core) = (&self.junction().and(self.far.as_ref())?.visits[0], self.near.last());
        let (out, _) = from.lost_before(core).filter(|_| !from.report.is_wanted)?;
        let cause = format!(
            "{} sent {out} packets to the core {} in IP-in-IP, and none of them arrived.",
            from.name(),
            core.name()
        );
        let cure = "Look between the two for a firewall, an `rp_filter` or a missing route.";
        (self.arriving() == 0).then(|| Verdict::at(from, fault("ipip_lost", cause, cure)))
    }

    /// A join that the next router's settings refuse. That router keeps no trace of it.
    fn refused_join(&self) -> Option<Verdict<'_>> {
        let waiting = self
            .branch()
            .windows(2)
            .filter(|pair| pair[0].report.is_wanted && !pair[0].report.has_parent);
        waiting.map(|pair| (&pair[0], &pair[1])).find_map(|(child, parent)| {
            if parent.report.bars_asker {
                return Some(parent.verdict(|one| one.code == "boundary")?.counting_as(true));
            }
            let [with, without] =
                if child.report.is_ssm { [child, parent] } else { [parent, child] };
            let cause = format!(
                "The group is in the `ssm_ranges` of {}, and not in those of {}.",
                with.name(),
                without.name()
            );
            let finding = fault("ssm_mismatch", cause, "Give all routers the same `ssm_ranges`.");
            (child.report.is_ssm != parent.report.is_ssm).then(|| Verdict::at(parent, finding))
        })
    }

    /// The sender's packets go to one core, and the members have joined another.
    fn two_cores(&self) -> Option<Verdict<'_>> {
        let theirs = self.far.as_ref().filter(|leg| matches!(leg.end, End::Done))?.last();
        let ours = self.near.last();
        let (one, other) = ours.report.as_core.zip(theirs.report.as_core)?;
        let cause = format!(
            "The sender's packets go to {}, which is the core as {other}. The members' tree ends at {}, which is \
             the core as {one}.",
            theirs.name(),
            ours.name()
        );
        let cure = match one == other {
            true => {
                "Take that address from one of the two. A group has one core, and CBT has no anycast."
            }
            false => "Give all routers the same `cores`; compare `cbtd show cores GROUP` on each.",
        };
        Some(Verdict::at(theirs, fault("two_cores", cause, cure)))
    }

    /// How likely the packets that a router has dropped in the last minute are the cause.
    fn rank_of_drops(&self, visit: &Visit, code: &str) -> Option<Rank> {
        let (first, (taken, out)) = (self.first(), visit.packets.unwrap_or_default());
        let is_whole = first.report.id != visit.report.id && (1..=self.arriving()).contains(&taken);
        match visit.report.dropping.contains(code) {
            true => (!is_whole).then_some(Rank::Cause),
            false => (out == 0 && self.arriving() == 0).then_some(Rank::Past),
        }
    }

    /// How likely a router's own fault is the cause, unless this path shows it to be harmless.
    fn rank(&self, visit: &Visit, code: &str) -> Option<Rank> {
        let (first, is_flowing) = (&self.first().report, self.arriving() > 0);
        let is_served = first.is_wanted && (is_flowing || self.has_sender());
        let is_used = is_served || is_flowing && matches!(self.near.last().packets, Some((_, 1..)));
        match Scope::of(code) {
            Scope::Link | Scope::Peer if visit.fault_of(Scope::Way).is_some() => Some(Rank::Cause),
            Scope::Link | Scope::Peer => (!is_used).then_some(Rank::Bystander),
            Scope::Members if visit.report.id == first.id => Some(Rank::Cause),
            Scope::Members | Scope::Outsiders => (!is_served).then_some(Rank::Others),
            Scope::Drops => self.rank_of_drops(visit, code),
            Scope::Symptom if code == "no_members" => Some(Rank::Absence),
            Scope::Symptom => Some(Rank::Symptom),
            Scope::Path | Scope::Way => Some(Rank::Cause),
        }
    }

    fn worst_fault(&self) -> Option<Verdict<'_>> {
        let mut all = Vec::from_iter(self.refused_join().map(|one| (Rank::Cause, one)));
        for visit in self.visits() {
            let faults = visit.report.findings.iter().filter(|one| one.is_fault);
            all.extend(faults.filter_map(|one| {
                Some((self.rank(visit, &one.code)?, Verdict::at(visit, one.clone())))
            }));
        }
        all.extend(
            [self.two_cores(), self.lost_between()]
                .into_iter()
                .flatten()
                .map(|one| (Rank::Cause, one)),
        );
        all.extend(self.legs().filter_map(|leg| match leg.end {
            End::Circle => Some((Rank::Cause, leg.ending()?)),
            _ => Some((Rank::Ending, leg.ending().filter(|_| self.arriving() == 0)?)),
        }));
        all.extend(
            self.lost_in_ipip().map(|one| (Rank::Absence, one)).into_iter().chain(self.unfound()),
        );
        all.retain(|(_, one)| one.finding.is_fault);
        // Of the routers that show a symptom, the last is nearest to the cause.
        let order = |(at, (rank, _)): &(usize, (Rank, Verdict))| {
            (*rank, if *rank == Rank::Symptom { usize::MAX - at } else { *at })
        };
        all.into_iter().enumerate().min_by_key(order).map(|(_, (_, verdict))| verdict)
    }

    /// What is left to say when no fault was found.
    fn all_clear(&self) -> Verdict<'_> {
        let (first, Question { group, source, .. }) = (self.first(), &self.question);
        let unfound = || self.unfound().filter(|_| self.arriving() == 0).map(|(_, one)| one);
        if let Some(verdict) = self.legs().find_map(Leg::ending).or_else(unfound) {
            return verdict.counting_as(false);
        }
        let (name, report) = (first.name(), &first.report);
        let whose = match source.filter(|one| report.carrier.is_none() || is_routable(*one)) {
            Some(source) => format!("from {source}"),
            None => "of the group".into(),
        };
        Verdict::general(match self.arriving() {
            _ if !report.is_wanted && report.sender_on.is_none() => note(
                "no_members",
                format!("No fault lies on the path, and no host has joined {group} at {name}."),
                "If one should have, check with `ip maddress` that it joined on the right interface.",
            ),
            0 => note(
                "no_packets",
                format!("No fault lies on the path, and no packets {whose} came meanwhile."),
                match source {
                    Some(_) => {
                        "If some should come, check that the sender sends, and by the right interface."
                    }
                    None => {
                        "If some should come, name their sender with --source, so that its router is asked too."
                    }
                },
            ),
            count => note(
                "delivered",
                format!(
                    "No fault lies on the path, and {name} forwarded {count} packets {whose} meanwhile."
                ),
                match source {
                    Some(_) => {
                        "If a program gets none, look on its host: the port, a firewall, or `rp_filter`."
                    }
                    None => {
                        "That counts every sender, the nearest too. If one is not heard, name it with --source."
                    }
                },
            ),
        })
    }
}

pub(super) fn judge(path: &Path) -> Verdict<'_> {
    path.worst_fault().unwrap_or_else(|| path.all_clear())
}
