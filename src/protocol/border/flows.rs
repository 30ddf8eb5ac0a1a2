//! The flows that have met a gate lately.
//!
//! The data plane tells of a flow only while it is watched. So a flow that is known costs one sighting
//! after each rest, however many there are.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use super::outside::{Pair, Post, sources_of};
use super::timed::Timed;
use crate::protocol::env::Refusal;
use crate::protocol::share::Share;
use crate::types::{Family, Group, Net, Time};

/// A flow that is watched for this long is over (RFC 7761 §4.11's Keepalive_Period).
const SILENCE: Duration = Duration::from_secs(210);

#[derive_where(Default)]
pub struct Flows<A: Family> {
    /// Whether each flow is watched.
    flows: Timed<Pair<A>, bool>,
    /// How many of them each sender has.
    held: BTreeMap<A, usize>,
    /// The senders that have been refused one for having their share.
    crowding: BTreeSet<A>,
}

impl<A: Family> Flows<A> {
    /// The senders whose new flows find no room.
    pub fn refused(&self, post: &Post<A>) -> Vec<Net<A>> {
        match self.flows.len() >= post.cx.config.limits.border_flows {
            true => vec![Net::default()],
            false => self.crowding.iter().copied().map(Net::from).collect(),
        }
    }

    pub fn crowding(&self) -> Vec<A> {
        self.crowding.iter().copied().collect()
    }

    fn admits(&self, post: &Post<A>, sender: A) -> bool {
        let held = self.held.get(&sender).copied().unwrap_or(0);
        Share::Host.admits(held, self.flows.len(), post.cx.config.limits.border_flows)
    }

    pub fn contains(&self, flow: Pair<A>) -> bool {
        self.flows.get(flow).is_some()
    }

    pub fn is_watched(&self, flow: Pair<A>) -> bool {
        self.flows.get(flow).is_none_or(|is_watched| *is_watched)
    }

    pub fn all(&self) -> Vec<Pair<A>> {
        self.flows.keys(..)
    }

    pub fn of(&self, group: Group<A>) -> Vec<Pair<A>> {
        self.flows.keys(sources_of(group))
    }

    /// Notes that a flow lives, and lets it rest. Returns false if there is no room for it.
    pub fn see(&mut self, post: &mut Post<A>, flow: Pair<A>, rest: Duration) -> bool {
        if !self.contains(flow) {
            if !self.admits(post, flow.1) {
                self.crowding.extend(self.held.contains_key(&flow.1).then_some(flow.1));
                post.refuse(None, Refusal::BorderFlowLimit);
                return false;
            }
            *self.held.entry(flow.1).or_default() += 1;
        }
        self.flows.insert(flow, post.now() + rest, false);
        true
    }

    /// Ends a flow's rest.
    pub fn wake(&mut self, now: Time, flow: Pair<A>) {
        if !self.is_watched(flow) {
            self.flows.hasten(flow, now);
        }
    }

    pub fn deadline(&self) -> Time {
        self.flows.deadline()
    }

    /// Returns the flows that are watched again, or are over.
    pub fn timeout(&mut self, post: &Post<A>) -> Vec<Pair<A>> {
        let due = self.flows.take_due(post.now());
        for &(flow, is_watched) in &due {
            match self.held.get_mut(&flow.1) {
                _ if !is_watched => self.flows.insert(flow, post.now() + SILENCE, true),
                Some(held @ 2..) => *held -= 1,
                _ => _ = self.held.remove(&flow.1),
            }
        }
        let mut crowding = std::mem::take(&mut self.crowding);
        crowding.retain(|sender| self.held.contains_key(sender) && !self.admits(post, *sender));
        self.crowding = crowding;
        due.into_iter().map(|(flow, _)| flow).collect()
    }
}
