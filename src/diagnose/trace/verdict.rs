//! Ranks all that the routers of a path have found, and picks the likeliest cause.

use super::compare::Verdict;
use super::feeds::Outcome;
use super::walk::{End, Leg, Path, Visit};
use crate::diagnose::code::{Rank, Scope};
use crate::diagnose::{Code, Question, count_packets, note};

impl Path {
    /// Whether no router has forwarded a packet.
    fn is_idle(&self) -> bool {
        self.visits().all(|visit| !matches!(visit.packets, Some((_, 1..))))
    }

    /// Whether members seem to be missing, so that a broken interface of this router may hide them.
    fn misses_members(&self, visit: &Visit) -> bool {
        let first = &self.first().report;
        !self.near.last().report.is_wanted
            || visit.report.id == first.id && !first.is_wanted && first.sender_on.is_none()
    }

    /// How likely the packets that a router has dropped in the last minute are the cause.
    fn rank_of_drops(&self, visit: &Visit, code: Code) -> Option<Rank> {
        let (first, (taken, out)) = (&self.first().report, visit.packets.unwrap_or_default());
        // Routers beyond the sender's count for longer than the sender's router does.
        let enough = if first.sender_on.is_some() { 1 } else { taken };
        let is_lossless =
            first.id != visit.report.id && taken == out && (1..=self.arriving()).contains(&enough);
        match visit.report.dropping.contains(&code) {
            true => (!is_lossless).then_some(code.rank()),
            false => self.is_idle().then_some(Rank::Past),
        }
    }

    /// How likely a router's own fault is the cause, unless this path shows it to be harmless.
    fn rank(&self, visit: &Visit, code: Code) -> Option<Rank> {
        let (first, is_flowing) = (&self.first().report, self.arriving() > 0);
        let is_served = first.is_wanted && (is_flowing || self.has_sender());
        let is_used = is_served || is_flowing && matches!(self.near.last().packets, Some((_, 1..)));
        let rank = code.rank();
        match code.scope() {
            // Every router of a zone knows of the boundary. The router that has it can say more.
            _ if code == Code::Boundary && !visit.report.has_boundary => Some(Rank::Absence),
            Scope::Port | Scope::Link | Scope::Peer if visit.fault_of(Scope::Route).is_some() => {
                Some(Rank::Cause)
            }
            Scope::Port => (!is_used && self.misses_members(visit)).then_some(rank),
            Scope::Sender => (!is_flowing).then_some(rank),
            Scope::Link | Scope::Peer => (!is_used).then_some(rank),
            Scope::Members if visit.report.id == first.id => Some(Rank::Cause),
            Scope::Members | Scope::Outsiders => (!is_served).then_some(rank),
            Scope::Drops => self.rank_of_drops(visit, code),
            // Behind another router, the counts tell whether the loss was this group's.
            Scope::Intake => (!self.is_fed(visit) && visit.report.dropping.contains(&code))
                .then_some(if is_flowing { rank } else { Rank::Unrelated }),
            Scope::Path | Scope::Route | Scope::Symptom => Some(rank),
        }
    }

    fn worst_fault(&self) -> Option<Verdict<'_>> {
        let settings = self.beyond_edge().into_iter().chain(self.refused_join());
        let mut ranked = Vec::from_iter(settings.map(|verdict| (Rank::Cause, verdict)));
        for visit in self.visits() {
            let faults = visit.report.findings.iter().filter(|finding| finding.is_fault);
            ranked.extend(faults.filter_map(|finding| {
                Some((self.rank(visit, finding.code)?, Verdict::at(visit, finding.clone())))
            }));
        }
        ranked.extend(self.two_cores().map(|verdict| (Rank::Cause, verdict)));
        ranked.extend(self.other_core().map(|verdict| (Rank::Ending, verdict)));
        ranked.extend(self.legs().filter_map(|leg| match leg.end {
            End::Loop => Some((Rank::Cause, leg.ending()?)),
            _ => Some((Rank::Ending, leg.ending().filter(|_| self.arriving() == 0)?)),
        }));
        // The routers that IP-in-IP crosses have no counts, and may have a more exact finding.
        ranked.extend(self.losses(Outcome::Lossy).into_iter().map(|(feed, verdict)| {
            (if feed.is_wrapped { Rank::Absence } else { Rank::Cause }, verdict)
        }));
        ranked.extend(self.stream_losses().into_iter().map(|verdict| (Rank::Ending, verdict)));
        ranked.extend(self.sender_unfound().map(|verdict| match verdict.router {
            Some(_) => (Rank::Ending, verdict),
            None => (Rank::Absence, verdict),
        }));
        ranked.retain(|(_, verdict)| verdict.finding.is_fault);
        // Of the routers that show a symptom, the last is nearest to the cause.
        let order = |(at, (rank, _)): &(usize, (Rank, Verdict))| {
            (*rank, if *rank == Rank::Symptom { usize::MAX - at } else { *at })
        };
        ranked.into_iter().enumerate().min_by_key(order).map(|(_, (_, verdict))| verdict)
    }

    /// The verdict when no fault was found.
    fn all_clear(&self) -> Verdict<'_> {
        let (first, Question { group, source, .. }) = (self.first(), &self.question);
        let sender_unfound = || self.sender_unfound().filter(|_| self.arriving() == 0);
        if let Some(verdict) = self.legs().find_map(Leg::ending).or_else(sender_unfound) {
            return verdict.with_fault(false);
        }
        if let Some((_, verdict)) = self.losses(Outcome::Short).into_iter().next() {
            return verdict;
        }
        if let Some(verdict) = first.verdict(|finding| finding.code == Code::Boundary)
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
                Code::NoMembers,
                format!("No fault lies on the path, and no host has joined {group} at {name}."),
                "If one should have, check with `ip maddress` that it joined on the right interface.",
            ),
            0 => note(
                Code::NoPackets,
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
                Code::Delivered,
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
    if verdict.finding.code == Code::NoMembers
        && verdict.culprit.is_some_and(|root| root.report.id != first.report.id)
    {
        verdict.finding.cause +=
            &format!(" If a receiver stands behind {0}, then {0} has not heard it.", first.name());
    }
    verdict
}
