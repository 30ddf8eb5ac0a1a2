//! Words the verdicts for packets that a path's counts show to be missing.

use super::compare::Verdict;
use super::feeds::{Feed, Outcome, Reading};
use super::walk::{Path, Visit};
use crate::diagnose::{Code, Finding, count_packets, fault, list, streams};

fn share(arrived: u64) -> String {
    if arrived == 0 { "none".into() } else { format!("only {arrived}") }
}

fn lost_between(from: &Visit, to: &Visit, Reading { sent, arrived, .. }: Reading) -> Finding {
    let (from, to, sent) = (from.name(), to.name(), count_packets(sent));
    let cause = format!("{from} forwarded {sent}, and {} of them reached {to}.", share(arrived));
    let cure = format!(
        "Look between the two for a snooping switch, a filter, a smaller MTU or congestion. `cbtd show \
         counters` on {from} has the copies that could not leave."
    );
    fault(Code::LostBetween, cause, cure)
}

fn lost_in_ipip(from: &Visit, core: &Visit, Reading { sent, arrived, .. }: Reading) -> Finding {
    let (from, core, sent) = (from.name(), core.name(), count_packets(sent));
    let cause = format!(
        "{from} sent {sent} to the core {core} in IP-in-IP, and {} of them arrived.",
        share(arrived)
    );
    let cure = "Look between the two for a firewall, a missing route, congestion, or a link whose ends differ in MTU.";
    fault(Code::IpipLost, cause, cure)
}

fn lost_inside(router: &Visit, Reading { sent, arrived, .. }: Reading) -> Finding {
    let cause = format!(
        "{} was sent {}, and forwarded {} of them. Its latest drops: {}.",
        router.name(),
        count_packets(sent),
        share(arrived),
        list(&router.report.dropping)
    );
    let cure = "`cbtd show drops` there has each reason with its sender and interface.";
    fault(Code::LostInside, cause, cure)
}

impl Path {
    /// The links on which a stream's own numbers show a loss, from the sender on.
    pub fn stream_losses(&self) -> Vec<Verdict<'_>> {
        let visits = Vec::from_iter(self.visits());
        let verdicts = self.feeds.iter().rev().filter_map(|feed| {
            let (from, to) = (visits[feed.from], visits[feed.to]);
            // Without counts, one of the two readings is old.
            from.packets.and(to.packets)?;
            let finding = to.report.streams.iter().find_map(|after| {
                let before = from.report.streams.iter().find(|before| before.key == after.key)?;
                streams::lost_on_link([&from.name(), &to.name()], before, after)
            })?;
            Some(to.loss_on_arrival().unwrap_or(Verdict::at(to, finding)))
        });
        verdicts.collect()
    }

    /// The feeds with this outcome, each with a verdict. A short count is no fault, unless a router
    /// reports the loss itself.
    pub fn losses<'a>(&'a self, outcome: Outcome) -> Vec<(&'a Feed, Verdict<'a>)> {
        let visits = Vec::from_iter(self.visits());
        let soften = |mut counted: Verdict<'a>| {
            if outcome == Outcome::Short {
                counted.finding.is_fault = false;
                counted.finding.cause += " The rest may still have been in a queue.";
                counted.finding.cure.insert_str(0, "A longer --interval tells. ");
            }
            counted
        };
        let between = self.feeds.iter().filter(|feed| feed.taken.outcome() == outcome);
        let between = between.map(|feed| {
            let (from, to, reading) = (visits[feed.from], visits[feed.to], feed.taken.last());
            let mut counted = match feed.is_wrapped {
                true => Verdict::at(from, lost_in_ipip(from, to, reading)),
                false => Verdict::at(to, lost_between(from, to, reading)),
            };
            match from.loss_on_leaving() {
                Some(Verdict { finding, .. }) => {
                    counted.finding.cause += &format!(" At {}: {}", from.name(), finding.cause);
                    counted.finding.cure = finding.cure;
                    (feed, counted)
                }
                None => (feed, to.loss_on_arrival().unwrap_or_else(|| soften(counted))),
            }
        });
        let inside = self.members_feeds().filter(|feed| feed.passed_on.outcome() == outcome);
        let inside = inside.map(|feed| {
            let router = visits[feed.to];
            let counted = Verdict::at(router, lost_inside(router, feed.passed_on.last()));
            (feed, router.dropping().unwrap_or_else(|| soften(counted)))
        });
        between.chain(inside).collect()
    }
}
