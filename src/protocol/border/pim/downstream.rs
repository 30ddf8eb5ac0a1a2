//! PIM's downstream state: the outside's (S,G) joins for the domain's sources, and the Asserts that
//! settle which router on the link forwards them (RFC 7761 §4.5.2, §4.6.1).

use std::collections::BTreeSet;
use std::time::Duration;

use derive_where::derive_where;

use super::asserts::ASSERT_TIME;
use super::borders::Overheard;
use super::neighbors::expiry;
use super::packing::Packer;
use super::send;
use crate::protocol::border::outside::{Pair, Upstream, channel};
use crate::protocol::border::timer_map::TimerMap;
use crate::protocol::border::view::FlowState;
use crate::types::{Family, Time};
use crate::wire::pim::{Message, Metric, Root};

/// How long before its Assert expires the winner repeats it (§4.11).
const ASSERT_OVERRIDE_INTERVAL: Duration = Duration::from_secs(3);

/// How long an inherited join lasts unless it is repeated. It must end, as its prune may be lost.
pub const INHERITED_SECONDS: u16 = 600;

/// How many denied joins are kept. They do not count against `limits.border_flows`.
const MAX_DENIED: usize = 1024;

#[derive(Clone, Copy)]
enum AssertState<A> {
    Winner,
    Loser(A, Metric),
}

#[derive(Clone, Copy)]
struct Join<A> {
    expires_at: Time,
    /// When a prune takes effect, and whether another router on the link might override it.
    prune_pending: Option<(Time, bool)>,
    /// The Assert state, and when it expires or the winner must assert again.
    assert: Option<(AssertState<A>, Time)>,
    /// Why the flow may not leave the domain. The join is kept anyway, for `explain`.
    denial: Option<FlowState>,
    /// Set if the join was sent to another border.
    inherited: Option<Overheard<A>>,
}

impl<A> Join<A> {
    fn has_won(&self) -> bool {
        matches!(self.assert, Some((AssertState::Winner, _)))
    }

    fn end(&self) -> Time {
        self.prune_pending.map_or(self.expires_at, |(at, _)| at.min(self.expires_at))
    }
}

#[derive_where(Default)]
pub struct Downstream<A: Family> {
    joins: TimerMap<Pair<A>, Join<A>>,
    denied: BTreeSet<Pair<A>>,
}

/// The whole domain counts as directly connected. Of two borders, the designated one wins.
fn own_metric<A: Family>(iface: &Upstream<A>) -> Metric {
    Metric { is_shared: false, preference: 0, cost: (!iface.is_designated).into() }
}

fn denial<A: Family>(iface: &Upstream<A>, flow: Pair<A>) -> Option<FlowState> {
    match iface.inside.contains(flow.1) {
        true => (!iface.may_send(flow)).then_some(FlowState::Barred),
        false => Some(FlowState::NotInside),
    }
}

impl<A: Family> Downstream<A> {
    pub fn keys(&self) -> Vec<Pair<A>> {
        self.joins.keys(..)
    }

    pub fn state_of(&self, flow: Pair<A>) -> Option<FlowState> {
        self.joins.get(flow).map(|join| match join.assert {
            Some((AssertState::Loser(..), _)) => FlowState::AssertLost,
            _ => join.denial.unwrap_or(FlowState::Sent),
        })
    }

    pub fn is_sent(&self, flow: Pair<A>) -> bool {
        self.state_of(flow) == Some(FlowState::Sent)
    }

    fn put(&mut self, flow: Pair<A>, join: Join<A>) {
        match join.denial {
            Some(_) => self.denied.insert(flow),
            None => self.denied.remove(&flow),
        };
        let assert_at = join.assert.map_or(Time::NEVER, |(_, at)| at);
        self.joins.insert(flow, assert_at.min(join.end()), join);
    }

    pub fn join(&mut self, iface: &mut Upstream<A>, flow: Pair<A>, holdtime: u16) {
        let (old, expires_at) = (self.joins.get(flow).copied(), expiry(iface.now(), holdtime));
        let denial = denial(iface, flow);
        let mut has_room = || match denial {
            Some(_) => self.denied.len() < MAX_DENIED,
            None => iface.has_room(self.joins.len() - self.denied.len()),
        };
        if old.is_some() || has_room() {
            // A join clears the Loser state: the joiner may not know the winner, which may be gone.
            let assert = old.filter(Join::has_won).and_then(|old| old.assert);
            let direct = old.filter(|old| old.inherited.is_none());
            let expires_at = direct.map_or(expires_at, |old| old.expires_at.max(expires_at));
            let join = Join { expires_at, prune_pending: None, assert, denial, inherited: None };
            self.put(flow, join);
        }
    }

    /// Serves a join that was sent to another border, until the joiner joins or prunes again.
    pub fn inherit(
        &mut self,
        iface: &mut Upstream<A>,
        flow: Pair<A>,
        overheard: Overheard<A>,
        holdtime: u16,
    ) {
        let is_own = self.joins.get(flow).is_some_and(|join| join.inherited.is_none());
        self.join(iface, flow, holdtime);
        if let Some(join) = self.joins.get_mut(flow).filter(|_| !is_own) {
            join.inherited = Some(overheard);
        }
    }

    pub fn is_inherited(&self, flow: Pair<A>) -> bool {
        self.joins.get(flow).is_some_and(|join| join.inherited.is_some())
    }

    /// Makes the matching inherited joins expire by `expires_at`.
    pub fn expire_inherited(&mut self, expires_at: Time, is_match: impl Fn(Overheard<A>) -> bool) {
        for (flow, join) in self.joins.select(|_, join| join.inherited.is_some_and(&is_match)) {
            self.put(flow, Join { expires_at: join.expires_at.min(expires_at), ..join });
        }
    }

    pub fn prune(&mut self, now: Time, flow: Pair<A>, prune_delay: Duration) {
        if let Some(&join) = self.joins.get(flow).filter(|join| join.prune_pending.is_none()) {
            let prune_pending = Some((now + prune_delay, !prune_delay.is_zero()));
            self.put(flow, Join { prune_pending, ..join });
        }
    }

    /// Sends an Assert for a flow that another router also forwards onto the link.
    pub fn assert(&mut self, iface: &mut Upstream<A>, flow: Pair<A>) {
        if let Some(&join) = self.joins.get(flow).filter(|_| self.is_sent(flow)) {
            send(iface, &Message::Assert(channel(flow), own_metric(iface)));
            let repeat_at = iface.now() + (ASSERT_TIME - ASSERT_OVERRIDE_INTERVAL);
            let assert = Some((AssertState::Winner, repeat_at));
            self.put(flow, Join { assert, ..join });
        }
    }

    /// Returns whether the flow is one that the outside has joined here.
    pub fn receive_assert(
        &mut self,
        iface: &mut Upstream<A>,
        flow: Pair<A>,
        from: A,
        metric: Metric,
    ) -> bool {
        let Some(&join) = self.joins.get(flow).filter(|join| join.denial.is_none()) else {
            return false;
        };
        // Between equal metrics, the higher address wins.
        let beats = |best, router| (metric, router) < (best, from);
        let lost = Some((AssertState::Loser(from, metric), iface.now() + ASSERT_TIME));
        let beats_us = beats(own_metric(iface), iface.link().address);
        match join.assert {
            Some((AssertState::Loser(winner, _), _)) if winner == from => {
                self.put(flow, Join { assert: lost.filter(|_| beats_us), ..join });
            }
            Some((AssertState::Loser(winner, best), _)) if !beats(best, winner) => {}
            _ if beats_us => self.put(flow, Join { assert: lost, ..join }),
            _ => self.assert(iface, flow),
        }
        true
    }

    /// Clears the Asserts lost to a neighbour that has restarted or is gone. Returns their flows.
    pub fn forget_winner(&mut self, router: A) -> Vec<Pair<A>> {
        let released = self.joins.select(|_, join| match join.assert {
            Some((AssertState::Loser(winner, _), _)) => winner == router,
            _ => false,
        });
        released.iter().for_each(|&(flow, join)| self.put(flow, Join { assert: None, ..join }));
        released.into_iter().map(|(flow, _)| flow).collect()
    }

    /// Applies the current settings and role, and returns the flows whose state has changed.
    pub fn review(&mut self, iface: &mut Upstream<A>) -> Vec<Pair<A>> {
        // §4.6.1: a loser whose metric has become better than the winner's sends again.
        let is_ahead = |join: &Join<A>| match join.assert {
            Some((AssertState::Loser(winner, best), _)) => {
                (own_metric(iface), winner) < (best, iface.link().address)
            }
            _ => false,
        };
        let changed =
            self.joins.select(|flow, join| join.denial != denial(iface, flow) || is_ahead(join));
        for &(flow, join) in &changed {
            if join.has_won() {
                send(iface, &Message::Assert(channel(flow), Metric::CANCEL));
            }
            self.put(flow, Join { assert: None, denial: denial(iface, flow), ..join });
        }
        changed.into_iter().map(|(flow, _)| flow).collect()
    }

    pub fn deadline(&self) -> Time {
        self.joins.deadline()
    }

    /// Returns the flows whose state may have changed.
    pub fn timeout(&mut self, iface: &mut Upstream<A>) -> Vec<Pair<A>> {
        let (due, mut echoes) = (self.joins.take_due(iface.now()), Packer::new(iface));
        for &(flow, join) in &due {
            self.denied.remove(&flow);
            if join.end() > iface.now() {
                self.put(flow, Join { assert: None, ..join });
                if join.has_won() {
                    self.assert(iface, flow);
                }
                continue;
            }
            if join.has_won() {
                send(iface, &Message::Assert(channel(flow), Metric::CANCEL));
            }
            // A PruneEcho gives a router whose override was lost a second chance.
            if join.prune_pending.is_some_and(|(_, is_lan)| is_lan) {
                echoes.add(iface.link().address, flow.0, None, vec![Root::Source(flow.1)]);
            }
        }
        echoes.send(iface);
        due.into_iter().map(|(flow, _)| flow).collect()
    }
}
