//! Finds the faults that no router sees alone, by comparing the reports along a path.

use super::walk::{End, Leg, Path, Visit};
use crate::diagnose::code::Scope;
use crate::diagnose::{Code, Finding, fault, note};

const SAME_CORES: &str =
    "Give all routers the same `cores`; compare `cbtd show cores GROUP` on each.";

/// A finding, and the router that it is about.
pub(super) struct Verdict<'a> {
    pub router: Option<String>,
    /// That router's report, if it answered.
    pub culprit: Option<&'a Visit>,
    pub finding: Finding,
}

impl<'a> Verdict<'a> {
    pub fn at(visit: &'a Visit, finding: Finding) -> Self {
        Self { router: Some(visit.name()), culprit: Some(visit), finding }
    }

    pub fn general(finding: Finding) -> Self {
        Self { router: None, culprit: None, finding }
    }

    pub fn with_fault(mut self, is_fault: bool) -> Self {
        self.finding.is_fault = is_fault;
        self
    }
}

impl Visit {
    /// The router's first finding that is `wanted`.
    pub fn verdict(&self, wanted: impl Fn(&Finding) -> bool) -> Option<Verdict<'_>> {
        let finding = self.report.findings.iter().find(|finding| wanted(finding))?;
        Some(Verdict::at(self, finding.clone()))
    }

    pub fn fault_of(&self, scope: Scope) -> Option<Verdict<'_>> {
        self.verdict(|finding| finding.is_fault && finding.code.scope() == scope)
    }

    /// A finding about packets that the router is still dropping.
    pub fn dropping(&self) -> Option<Verdict<'_>> {
        self.verdict(|finding| {
            finding.is_fault
                && matches!(finding.code.scope(), Scope::Drops | Scope::Intake)
                && self.report.dropping.contains(&finding.code)
        })
    }

    /// A finding about packets that were counted as forwarded, although some link did not get them.
    pub fn loss_on_leaving(&self) -> Option<Verdict<'_>> {
        self.verdict(|finding| match finding.code {
            Code::SendFailed | Code::Congested => finding.is_fault,
            code @ (Code::TooBig | Code::TtlThreshold | Code::FromFilter) => {
                self.report.dropping.contains(&code)
            }
            _ => false,
        })
    }

    /// A finding about packets that the router lost before it could count them.
    pub fn loss_on_arrival(&self) -> Option<Verdict<'_>> {
        self.fault_of(Scope::Intake)
    }

    /// A finding that the route to the sender leads over an interface that the router does not use.
    fn unused_interface(&self) -> Option<Verdict<'_>> {
        self.verdict(|finding| finding.code == Code::InterfaceUnused)
    }

    /// Like `unused_interface`, but ignores a default route, which every machine has.
    fn surely_unused_interface(&self) -> Option<Verdict<'_>> {
        self.unused_interface().filter(|_| !self.report.bypasses_by_default)
    }
}

impl Leg {
    /// The verdict on a leg that ends in a routing loop or at a silent router.
    pub fn ending(&self) -> Option<Verdict<'_>> {
        let (last, before) = (self.last(), self.last().name());
        let step = match &self.end {
            End::Done | End::Meets(_) => return None,
            End::Loop => {
                let cause = format!("The way leads from {before} back to a router before it.");
                let cure = "Mend the unicast routes to the core or source. Two default routes may point at each other.";
                return Some(Verdict::at(last, fault(Code::RouteLoop, cause, cure)));
            }
            End::Silent(step) => step,
        };
        let place =
            format!("{}, which is next after {before} on {},", step.address, step.interface);
        let heard = match (step.is_plain, step.is_heard) {
            (true, _) => "It speaks only RFC 2189, or has just stopped.",
            (_, true) => "It was heard lately.",
            _ => "No CBT is heard from it.",
        };
        let ipv6 = if step.address.is_ipv6() { ", with `ipv6: true` or `--ipv6`" } else { "" };
        let cure = match step.is_tunnel {
            _ if step.is_of_mesh => format!(
                "That link is the mesh's. Check that cbtd runs there{ipv6}, and what `cbtd show peers` says of it on \
                     {before}."
            ),
            true => format!(
                "That link is a tunnel. Check that cbtd runs at its far end{ipv6}, that both ends have the same \
                     settings, and that the network between carries it."
            ),
            false => format!(
                "Check that cbtd runs there on that link{ipv6}, that its `hosts_only` or `neighbors` does not keep \
                     {before} out, and that nothing filters IP protocol 7. Routers without cbtd are crossed with a tunnel."
            ),
        };
        let finding = fault(Code::HopSilent, format!("{place} does not answer. {heard}"), cure);
        let silent = Verdict { router: Some(step.address.to_string()), culprit: None, finding };
        let verdict = last.verdict(|finding| step.obstacle == Some(finding.code)).unwrap_or(silent);
        // A sender's IP-in-IP needs no cbtd on its way.
        Some(verdict.with_fault(last.report.is_wanted && !step.is_plain))
    }

    /// The verdict on a leg towards a sender. Where the routes end, a broken link to the sender is
    /// the likely cause.
    fn dead_end(&self) -> Option<Verdict<'_>> {
        let suspects = match self.end {
            End::Done => 1,
            End::Loop => 2,
            _ => 0,
        };
        // The first router is only where the search began, unless the routes end there too.
        let mut suspects =
            self.visits.iter().skip(usize::from(self.visits.len() > 1)).rev().take(suspects);
        let broken = suspects.find_map(|visit| {
            let mut verdict = (visit.surely_unused_interface())
                .or_else(|| visit.fault_of(Scope::Port))
                .or_else(|| visit.fault_of(Scope::Link))?;
            verdict.finding.cause.insert_str(0, "The way to the sender ends at this router. ");
            Some(verdict)
        });
        broken.or(self.ending())
    }
}

impl Path {
    /// Why the search for the sender's router failed. That is a fault if packets are missing.
    pub fn sender_unfound(&self) -> Option<Verdict<'_>> {
        let first = self.first();
        let is_sought = first.report.channel.is_none() && matches!(self.near.end, End::Done);
        let source = self.question.source.filter(|_| is_sought && !self.has_sender())?;
        let asked = || self.visits().chain(&self.searched);
        let is_of_a_peer = |finding: &Finding| finding.code.scope() == Scope::Peer;
        let end = self.search.as_ref().map_or(first, Leg::last);
        let lead = (asked().find_map(Visit::dropping))
            .or_else(|| asked().find_map(|visit| visit.fault_of(Scope::Peer)))
            .or_else(|| self.search.as_ref()?.dead_end())
            .or_else(|| asked().find_map(Visit::surely_unused_interface))
            .or_else(|| asked().find_map(|visit| visit.verdict(is_of_a_peer)))
            .or_else(|| end.unused_interface());
        let verdict = lead.unwrap_or_else(|| {
            let end = end.name();
            let cause = format!("No router was found that has {source} on a link. The routes to it end at {end}.");
            let cure = "Check that address, and that a router has the sender's link among its interfaces (`cbtd show interfaces`).";
            Verdict::general(note(Code::SenderUnfound, cause, cure))
        });
        let is_missed = first.report.is_wanted && matches!(first.packets, Some((0, _)));
        // A plain RFC 2189 router cannot be asked whether it has the sender.
        let has_plain =
            asked().any(|visit| visit.report.neighbors.iter().any(|step| step.is_plain));
        let is_known = verdict.culprit.is_some() || !has_plain;
        Some(verdict.with_fault(is_missed && is_known))
    }

    /// A join that the next router's settings refuse. That router keeps no state for the join.
    pub fn refused_join(&self) -> Option<Verdict<'_>> {
        let near = self.branch().iter().zip(&self.branch()[1..]);
        let far = self.far.iter().flat_map(|leg| {
            let met = if let End::Meets(met) = &leg.end { Some(&**met) } else { None };
            leg.visits.iter().zip(leg.visits[1..].iter().chain(met))
        });
        let mut waiting = near.chain(far).filter(|(child, _)| child.sends_join());
        waiting.find_map(|(child, parent)| {
            if parent.report.bars_asker {
                return Some(
                    parent.verdict(|finding| finding.code == Code::Boundary)?.with_fault(true),
                );
            }
            let [with, without] =
                if child.report.is_ssm { [child, parent] } else { [parent, child] };
            let cause = format!(
                "The group is in the `ssm_ranges` of {}, and not in those of {}.",
                with.name(),
                without.name()
            );
            let finding =
                fault(Code::SsmMismatch, cause, "Give all routers the same `ssm_ranges`.");
            (child.report.is_ssm != parent.report.is_ssm).then(|| Verdict::at(parent, finding))
        })
    }

    /// A boundary, or the end of the mesh, keeps the sender's packets from the members.
    pub fn beyond_edge(&self) -> Option<Verdict<'_>> {
        let is_edge =
            |finding: &Finding| matches!(finding.code, Code::Boundary | Code::OutsideMesh);
        let verdict = self.edge.as_ref()?.verdict(is_edge)?;
        Some(verdict.with_fault(self.arriving() == 0))
    }

    /// The sender's router is configured with a different core than the members' tree has.
    pub fn other_core(&self) -> Option<Verdict<'_>> {
        let (theirs, ours) = (&self.far.as_ref()?.visits[0], self.near.last());
        let (our_core, their_core) = ours.report.as_core.zip(theirs.report.configured_core)?;
        let cause = format!(
            "For {} the core is {their_core}, but the members' tree ends at {}, which is the core as {our_core}.",
            theirs.name(),
            ours.name()
        );
        let finding = fault(Code::CoreMismatch, cause, SAME_CORES);
        (our_core != their_core && self.arriving() == 0).then(|| Verdict::at(theirs, finding))
    }

    /// The sender's packets go to one core, and the members have joined another.
    pub fn two_cores(&self) -> Option<Verdict<'_>> {
        let theirs = self.far.as_ref().filter(|leg| matches!(leg.end, End::Done))?.last();
        let ours = self.near.last();
        let (our_core, their_core) = ours.report.as_core.zip(theirs.report.as_core)?;
        let cause = format!(
            "The sender's packets go to {}, which is the core as {their_core}. The members' tree ends at {}, which is \
             the core as {our_core}.",
            theirs.name(),
            ours.name()
        );
        let cure = match our_core == their_core {
            true => {
                "Take that address from one of the two. A group has one core, and CBT has no anycast."
            }
            false => SAME_CORES,
        };
        Some(Verdict::at(theirs, fault(Code::TwoCores, cause, cure)))
    }
}
