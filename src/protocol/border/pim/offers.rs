//! The outside's (S,G) joins for inside senders, and the asserts that settle which router on the
//! link answers them (RFC 7761 §4.5.2, §4.6.1).

use std::collections::BTreeSet;
use std::time::Duration;

use derive_where::derive_where;

use super::asserts::ASSERT_TIME;
use super::neighbors::held_until;
use super::packing::Packer;
use super::send;
use super::siblings::Bequest;
use crate::protocol::border::outside::{Pair, Post, channel};
use crate::protocol::border::timed::Timed;
use crate::protocol::border::view::FlowState;
use crate::types::{Family, Time};
use crate::wire::pim::{Message, Metric, Root};

/// §4.11's Assert_Override_Interval.
const ASSERT_MARGIN: Duration = Duration::from_secs(3);

/// How long an inherited join lasts if it is not repeated. Its prune may be lost.
pub const INHERITED_SECONDS: u16 = 600;

/// How many joins that may not be served are kept, apart from the others.
const MOST_BARRED: usize = 1024;

#[derive(Clone, Copy)]
enum Contest<A> {
    Won,
    LostTo(A, Metric),
}

#[derive(Clone, Copy)]
struct Offer<A> {
    until: Time,
    /// When a prune takes effect, and whether others on the link might override it.
    pruned: Option<(Time, bool)>,
    /// With when it ends, or when the winner must repeat itself.
    contest: Option<(Contest<A>, Time)>,
    /// Why it may not go out. The join is kept all the same, for `explain`.
    bar: Option<FlowState>,
    /// Set if the join was meant for another border.
    inherited: Option<Bequest<A>>,
}

impl<A> Offer<A> {
    fn end(&self) -> Time {
        self.pruned.map_or(self.until, |(at, _)| at.min(self.until))
    }
}

#[derive_where(Default)]
pub struct Offers<A: Family> {
    all: Timed<Pair<A>, Offer<A>>,
    barred: BTreeSet<Pair<A>>,
}

/// The whole domain counts as directly connected. Of two borders, the designated one wins.
fn own_metric<A: Family>(post: &Post<A>) -> Metric {
    Metric { is_shared: false, preference: 0, cost: (!post.is_designated).into() }
}

fn bar<A: Family>(post: &Post<A>, flow: Pair<A>) -> Option<FlowState> {
    match post.inside.contains(flow.1) {
        true => (!post.may_send(flow)).then_some(FlowState::Barred),
        false => Some(FlowState::NotInside),
    }
}

impl<A: Family> Offers<A> {
    pub fn all(&self) -> Vec<Pair<A>> {
        self.all.keys(..)
    }

    pub fn state_of(&self, flow: Pair<A>) -> Option<FlowState> {
        self.all.get(flow).map(|offer| match offer.contest {
            Some((Contest::LostTo(..), _)) => FlowState::AssertLost,
            _ => offer.bar.unwrap_or(FlowState::Sent),
        })
    }

    pub fn is_sent(&self, flow: Pair<A>) -> bool {
        self.state_of(flow) == Some(FlowState::Sent)
    }

    fn put(&mut self, flow: Pair<A>, offer: Offer<A>) {
        match offer.bar {
            Some(_) => self.barred.insert(flow),
            None => self.barred.remove(&flow),
        };
        self.all.insert(
            flow,
            offer.contest.map_or(Time::NEVER, |(_, at)| at).min(offer.end()),
            offer,
        );
    }

    pub fn join(&mut self, post: &mut Post<A>, flow: Pair<A>, holdtime: u16) {
        let (old, until) = (self.all.get(flow).copied(), held_until(post.now(), holdtime));
        let bar = bar(post, flow);
        let mut has_room = || match bar {
            Some(_) => self.barred.len() < MOST_BARRED,
            None => post.has_room(self.all.len() - self.barred.len()),
        };
        if old.is_some() || has_room() {
            // Whoever joins a loser may not know of the winner, which may be gone.
            let contest =
                old.and_then(|old| old.contest).filter(|one| matches!(one.0, Contest::Won));
            let until =
                old.filter(|old| old.inherited.is_none()).map_or(until, |old| old.until.max(until));
            self.put(flow, Offer { until, pruned: None, contest, bar, inherited: None });
        }
    }

    /// Serves a join that was meant for another border, until the joiner speaks of the flow again.
    pub fn inherit(
        &mut self,
        post: &mut Post<A>,
        flow: Pair<A>,
        bequest: Bequest<A>,
        holdtime: u16,
    ) {
        let is_own = self.all.get(flow).is_some_and(|offer| offer.inherited.is_none());
        self.join(post, flow, holdtime);
        if let Some(offer) = self.all.get_mut(flow).filter(|_| !is_own) {
            offer.inherited = Some(bequest);
        }
    }

    pub fn is_inherited(&self, flow: Pair<A>) -> bool {
        self.all.get(flow).is_some_and(|offer| offer.inherited.is_some())
    }

    /// Ends the chosen ones among the inherited joins by this moment.
    pub fn disinherit(&mut self, until: Time, is_chosen: impl Fn(Bequest<A>) -> bool) {
        let chosen =
            self.all.range(..).filter(|(_, offer)| offer.inherited.is_some_and(&is_chosen));
        for (flow, offer) in Vec::from_iter(chosen.map(|(flow, offer)| (flow, *offer))) {
            self.put(flow, Offer { until: offer.until.min(until), ..offer });
        }
    }

    pub fn prune(&mut self, now: Time, flow: Pair<A>, patience: Duration) {
        if let Some(&offer) = self.all.get(flow).filter(|offer| offer.pruned.is_none()) {
            self.put(flow, Offer { pruned: Some((now + patience, !patience.is_zero())), ..offer });
        }
    }

    /// Claims a flow that another router also sends onto the link.
    pub fn assert(&mut self, post: &mut Post<A>, flow: Pair<A>) {
        if let Some(&offer) = self.all.get(flow).filter(|_| self.is_sent(flow)) {
            send(post, &Message::Assert(channel(flow), own_metric(post)));
            let contest = Some((Contest::Won, post.now() + (ASSERT_TIME - ASSERT_MARGIN)));
            self.put(flow, Offer { contest, ..offer });
        }
    }

    /// Returns whether the flow is one that the outside has joined here.
    pub fn receive_assert(
        &mut self,
        post: &mut Post<A>,
        flow: Pair<A>,
        from: A,
        metric: Metric,
    ) -> bool {
        let Some(&offer) = self.all.get(flow).filter(|one| one.bar.is_none()) else { return false };
        // Between equal metrics, the higher address wins.
        let beats = |best, router| (metric, router) < (best, from);
        let lost = Some((Contest::LostTo(from, metric), post.now() + ASSERT_TIME));
        let beats_us = beats(own_metric(post), post.link().address);
        match offer.contest {
            Some((Contest::LostTo(winner, _), _)) if winner == from => {
                self.put(flow, Offer { contest: lost.filter(|_| beats_us), ..offer });
            }
            Some((Contest::LostTo(winner, best), _)) if !beats(best, winner) => {}
            _ if beats_us => self.put(flow, Offer { contest: lost, ..offer }),
            _ => self.assert(post, flow),
        }
        true
    }

    /// A neighbour has restarted or is gone. Returns the flows that it had won.
    pub fn forget_winner(&mut self, router: A) -> Vec<Pair<A>> {
        let is_its = |offer: &Offer<A>| matches!(offer.contest, Some((Contest::LostTo(winner, _), _)) if winner == router);
        let freed: Vec<_> = self
            .all
            .range(..)
            .filter(|(_, one)| is_its(one))
            .map(|(flow, one)| (flow, *one))
            .collect();
        freed.iter().for_each(|&(flow, offer)| self.put(flow, Offer { contest: None, ..offer }));
        freed.into_iter().map(|(flow, _)| flow).collect()
    }

    /// Returns the flows that may go out now, or no longer.
    pub fn review(&mut self, post: &mut Post<A>) -> Vec<Pair<A>> {
        // §4.6.1: a loser whose metric has become better than the winner's sends again.
        let is_ahead = |offer: &Offer<A>| match offer.contest {
            Some((Contest::LostTo(winner, best), _)) => {
                (own_metric(post), winner) < (best, post.link().address)
            }
            _ => false,
        };
        let changed = self
            .all
            .range(..)
            .filter(|(flow, offer)| offer.bar != bar(post, *flow) || is_ahead(offer));
        let changed = Vec::from_iter(changed.map(|(flow, offer)| (flow, *offer)));
        for &(flow, offer) in &changed {
            if matches!(offer.contest, Some((Contest::Won, _))) {
                send(post, &Message::Assert(channel(flow), Metric::CANCEL));
            }
            self.put(flow, Offer { contest: None, bar: bar(post, flow), ..offer });
        }
        changed.into_iter().map(|(flow, _)| flow).collect()
    }

    pub fn deadline(&self) -> Time {
        self.all.deadline()
    }

    /// Returns the flows whose state may have changed.
    pub fn timeout(&mut self, post: &mut Post<A>) -> Vec<Pair<A>> {
        let (due, mut echoes) = (self.all.take_due(post.now()), Packer::new(post));
        for &(flow, offer) in &due {
            self.barred.remove(&flow);
            let has_won = matches!(offer.contest, Some((Contest::Won, _)));
            if offer.end() > post.now() {
                self.put(flow, Offer { contest: None, ..offer });
                if has_won {
                    self.assert(post, flow);
                }
                continue;
            }
            if has_won {
                send(post, &Message::Assert(channel(flow), Metric::CANCEL));
            }
            // The echo gives a router whose override was lost a second chance.
            if offer.pruned.is_some_and(|(_, is_shared)| is_shared) {
                echoes.add(post.link().address, flow.0, None, vec![Root::Source(flow.1)]);
            }
        }
        echoes.send(post);
        due.into_iter().map(|(flow, _)| flow).collect()
    }
}
