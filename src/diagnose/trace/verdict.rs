//! Picks the cause among all that the routers of a path have found.

use super::clues::Verdict;
use super::feeds::Outcome;
use super::scope::Scope;
use super::walk::{End, Leg, Path, Visit};
use crate::diagnose::{Question, count_packets, note};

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

impl Path {
    /// Whether no router has forwarded a packet.
    fn is_idle(&self) -> bool {
        self.visits().all(|one| !matches!(one.packets, Some((_, 1..))))
    }

    /// Whether members seem to be missing, so that a broken interface of this router may hide them.
    fn misses_members(&self, visit: &Visit) -> bool {
        let first = &self.first().report;
        !self.near.last().report.is_wanted
            || visit.report.id == first.id && !first.is_wanted && first.sender_on.is_none()
    }

    /// How likely the packets that a router has dropped in the last minute are the cause.
    fn rank_of_drops(&self, visit: &Visit, code: &str) -> Option<Rank> {
        let (first, (taken, out)) = (&self.first().report, visit.packets.unwrap_or_default());
        // Beyond the sender's router, others count for longer than it does.
        let enough = if first.sender_on.is_some() { 1 } else { taken };
        let is_whole =
            first.id != visit.report.id && taken == out && (1..=self.arriving()).contains(&enough);
        match visit.report.dropping.contains(code) {
            true => (!is_whole).then_some(Rank::Cause),
            false => self.is_idle().then_some(Rank::Past),
        }
    }

    /// How likely a router's own fault is the cause, unless this path shows it to be harmless.
    fn rank(&self, visit: &Visit, code: &str) -> Option<Rank> {
        let (first, is_flowing) = (&self.first().report, self.arriving() > 0);
        let is_served = first.is_wanted && (is_flowing || self.has_sender());
        let is_used = is_served || is_flowing && matches!(self.near.last().packets, Some((_, 1..)));
        match Scope::of(code) {
            // Every router of a zone knows of its boundary. The one that has it says more.
            _ if code == "boundary" && !visit.report.has_boundary => Some(Rank::Absence),
            Scope::Port | Scope::Link | Scope::Peer if visit.fault_of(Scope::Way).is_some() => {
                Some(Rank::Cause)
            }
            Scope::Port => (!is_used && self.misses_members(visit)).then_some(Rank::Bystander),
            Scope::Sender => (!is_flowing).then_some(Rank::Cause),
            Scope::Link | Scope::Peer => (!is_used).then_some(Rank::Bystander),
            Scope::Members if visit.report.id == first.id => Some(Rank::Cause),
            Scope::Members | Scope::Outsiders => (!is_served).then_some(Rank::Others),
            Scope::Drops => self.rank_of_drops(visit, code),
            // Behind another router, the counts tell whether the loss was this group's.
            Scope::Intake => (!self.is_fed(visit) && visit.report.dropping.contains(code))
                .then_some(if is_flowing { Rank::Cause } else { Rank::Bystander }),
            Scope::Symptom if code == "no_members" => Some(Rank::Absence),
            Scope::Symptom => Some(Rank::Symptom),
            Scope::Path | Scope::Way => Some(Rank::Cause),
        }
    }

    fn worst_fault(&self) -> Option<Verdict<'_>> {
        let settings = self.fenced().into_iter().chain(self.refused_join());
        let mut all = Vec::from_iter(settings.map(|one| (Rank::Cause, one)));
        for visit in self.visits() {
            let faults = visit.report.findings.iter().filter(|one| one.is_fault);
            all.extend(faults.filter_map(|one| {
                Some((self.rank(visit, &one.code)?, Verdict::at(visit, one.clone())))
            }));
        }
        all.extend(self.two_cores().map(|verdict| (Rank::Cause, verdict)));
        all.extend(self.other_core().map(|one| (Rank::Ending, one)));
        all.extend(self.legs().filter_map(|leg| match leg.end {
            End::Circle => Some((Rank::Cause, leg.ending()?)),
            _ => Some((Rank::Ending, leg.ending().filter(|_| self.arriving() == 0)?)),
        }));
        // The routers that IP-in-IP crosses have no counts, and may know better.
        all.extend(self.losses(Outcome::Lossy).into_iter().map(|(feed, verdict)| {
            (if feed.is_wrapped { Rank::Absence } else { Rank::Cause }, verdict)
        }));
        all.extend(self.unfound().map(|one| match one.router {
            Some(_) => (Rank::Ending, one),
            None => (Rank::Absence, one),
        }));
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
        let unfound = || self.unfound().filter(|_| self.arriving() == 0);
        if let Some(verdict) = self.legs().find_map(Leg::ending).or_else(unfound) {
            return verdict.counting_as(false);
        }
        if let Some((_, verdict)) = self.losses(Outcome::Short).into_iter().next() {
            return verdict;
        }
        if let Some(verdict) = first.verdict(|one| one.code == "boundary")
            && first.report.zone.is_some()
            && self.arriving() == 0
            && !self.has_sender()
        {
            return verdict;
        }
        let (name, report) = (first.name(), &first.report);
        let whose = match source {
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
                    "No fault lies on the path, and {name} forwarded {} {whose} meanwhile.",
                    count_packets(count)
                ),
                match source {
                    Some(source) if source.is_ipv6() => {
                        "If a program gets none, look on its host: the port, or a firewall."
                    }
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
    let (mut verdict, first) =
        (path.worst_fault().unwrap_or_else(|| path.all_clear()), path.first());
    if verdict.finding.code == "no_members"
        && verdict.culprit.is_some_and(|root| root.report.id != first.report.id)
    {
        verdict.finding.cause +=
            &format!(" If a receiver stands behind {0}, then {0} has not heard it.", first.name());
    }
    verdict
}
