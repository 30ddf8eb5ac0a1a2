//! The flows that have met a gate lately.
//!
//! The data plane tells of a flow only while it is watched. So a flow that is known costs one sighting
//! after each rest, however many there are.

use std::time::Duration;

use derive_where::derive_where;

use super::outside::{Pair, Post, sources_of};
use super::timed::Timed;
use crate::types::{Family, Group, Time};

/// A flow that is watched for this long is over (RFC 7761 §4.11's Keepalive_Period).
const SILENCE: Duration = Duration::from_secs(210);

/// Whether each flow is watched.
#[derive_where(Default)]
pub struct Flows<A: Family>(Timed<Pair<A>, bool>);

impl<A: Family> Flows<A> {
    pub fn is_full(&self, post: &Post<A>) -> bool {
        self.0.len() >= post.cx.config.limits.border_flows
    }

    pub fn contains(&self, flow: Pair<A>) -> bool {
        self.0.get(flow).is_some()
    }

    pub fn is_watched(&self, flow: Pair<A>) -> bool {
        self.0.get(flow).is_none_or(|is_watched| *is_watched)
    }

    pub fn all(&self) -> Vec<Pair<A>> {
        self.0.keys(..)
    }

    pub fn of(&self, group: Group<A>) -> Vec<Pair<A>> {
        self.0.keys(sources_of(group))
    }

    /// Notes that a flow lives, and lets it rest. Returns false if there is no room for it.
    pub fn see(&mut self, post: &mut Post<A>, flow: Pair<A>, rest: Duration) -> bool {
        let is_kept = self.contains(flow) || post.has_room(self.0.len());
        if is_kept {
            self.0.insert(flow, post.now() + rest, false);
        }
        is_kept
    }

    /// Ends a flow's rest.
    pub fn wake(&mut self, now: Time, flow: Pair<A>) {
        if !self.is_watched(flow) {
            self.0.hasten(flow, now);
        }
    }

    pub fn deadline(&self) -> Time {
        self.0.deadline()
    }

    /// Returns the flows that are watched again, or are over.
    pub fn timeout(&mut self, now: Time) -> Vec<Pair<A>> {
        let due = self.0.take_due(now);
        for (flow, _) in due.iter().filter(|(_, is_watched)| !is_watched) {
            self.0.insert(*flow, now + SILENCE, true);
        }
        due.into_iter().map(|(flow, _)| flow).collect()
    }
}
