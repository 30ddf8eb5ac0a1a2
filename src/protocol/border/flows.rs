//! The active (S,G) flows at one upstream, with a keepalive timer each.
//!
//! The data plane sends an upcall only for a *watched* flow. After an upcall the flow is unwatched
//! for a while, so a flow costs one upcall in each interval, however many packets it has.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::outside::{Pair, Upstream, sources_of};
use super::timer_map::TimerMap;
use crate::protocol::env::Refusal;
use crate::protocol::share::Share;
use crate::types::{Family, Group, Net, Time};

/// A watched flow with no packet for this long has ended (RFC 7761 §4.11).
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(210);

#[derive_where(Default)]
pub struct Flows<A: Family> {
    /// Whether each flow is watched.
    flows: TimerMap<Pair<A>, bool>,
    /// How many flows each source has.
    counts: BTreeMap<A, usize>,
    /// The sources that were refused a flow because they had used up their share of the table.
    over_quota: BTreeSet<A>,
}

impl<A: Family> Flows<A> {
    /// The sources whose new flows are refused: all of them if the table is full.
    pub fn refused(&self, iface: &Upstream<A>) -> Vec<Net<A>> {
        match self.flows.len() >= iface.cx.config.limits.border_flows {
            true => vec![Net::default()],
            false => self.over_quota.iter().copied().map(Net::from).collect(),
        }
    }

    pub fn over_quota(&self) -> Vec<A> {
        self.over_quota.iter().copied().collect()
    }

    fn admits(&self, iface: &Upstream<A>, source: A) -> bool {
        let count = self.counts.get(&source).copied().unwrap_or(0);
        Share::Host.admits(count, self.flows.len(), iface.cx.config.limits.border_flows)
    }

    pub fn contains(&self, flow: Pair<A>) -> bool {
        self.flows.contains(flow)
    }

    pub fn is_watched(&self, flow: Pair<A>) -> bool {
        self.flows.get(flow).is_none_or(|is_watched| *is_watched)
    }

    pub fn keys(&self) -> Vec<Pair<A>> {
        self.flows.keys(..)
    }

    pub fn of(&self, group: Group<A>) -> Vec<Pair<A>> {
        self.flows.keys(sources_of(group))
    }

    /// Records that a flow is active, and stops watching it for a while. False if there is no room.
    pub fn refresh(
        &mut self,
        iface: &mut Upstream<A>,
        flow: Pair<A>,
        unwatched_for: Duration,
    ) -> bool {
        if !self.contains(flow) {
            if !self.admits(iface, flow.1) {
                self.over_quota.extend(self.counts.contains_key(&flow.1).then_some(flow.1));
                iface.refuse(None, Refusal::BorderFlowLimit);
                return false;
            }
            *self.counts.entry(flow.1).or_default() += 1;
        }
        self.flows.insert(flow, iface.now() + unwatched_for, false);
        true
    }

    pub fn watch_now(&mut self, now: Time, flow: Pair<A>) {
        if !self.is_watched(flow) {
            self.flows.expedite(flow, now);
        }
    }

    pub fn deadline(&self) -> Time {
        self.flows.deadline()
    }

    /// Returns the flows that are watched again, or have ended.
    pub fn timeout(&mut self, iface: &Upstream<A>) -> Vec<Pair<A>> {
        let due = self.flows.take_due(iface.now());
        for &(flow, is_watched) in &due {
            match self.counts.get_mut(&flow.1) {
                _ if !is_watched => self.flows.insert(flow, iface.now() + KEEPALIVE_PERIOD, true),
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.counts.remove(&flow.1),
            }
        }
        let mut over_quota = std::mem::take(&mut self.over_quota);
        over_quota
            .retain(|source| self.counts.contains_key(source) && !self.admits(iface, *source));
        self.over_quota = over_quota;
        due.into_iter().map(|(flow, _)| flow).collect()
    }
}
