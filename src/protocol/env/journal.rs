//! Keeps the events that wait to be logged, and the counters.

use std::collections::VecDeque;
use std::time::Duration;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use super::counters::Counter;
use super::event::Event;
use crate::types::{Family, IfId, Time};

/// Events beyond this many, between two polls, are only counted.
const MAX_EVENTS: usize = 20_000;
/// The least time between two log lines for one counter of one interface.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Count {
    value: u64,
    quiet_until: Time,
}

#[derive_where(Default)]
pub struct Journal<A: Family> {
    events: VecDeque<Event<A>>,
    events_lost: u64,
    counters: FxHashMap<(Option<IfId>, Counter), Count>,
}

impl<A: Family> Journal<A> {
    pub fn log(&mut self, event: Event<A>) {
        if self.events.len() < MAX_EVENTS {
            self.events.push_back(event);
        } else {
            self.events_lost += 1;
        }
    }

    pub fn count(&mut self, interface: Option<IfId>, counter: Counter) {
        self.counters.entry((interface, counter)).or_default().value += 1;
    }

    /// Counts a fault, and logs `event` at most once in `LOG_INTERVAL`.
    pub fn count_fault(&mut self, now: Time, counter: Counter, event: Event<A>) {
        let count = self.counters.entry((event.interface, counter)).or_default();
        count.value += 1;
        if count.quiet_until <= now {
            count.quiet_until = now + LOG_INTERVAL;
            self.log(event);
        }
    }

    /// Until when a fault counts as recent, if it has ever been counted.
    pub fn recent_until(&self, wanted: Counter) -> Option<Time> {
        let counts = self.counters.iter().filter(|((_, counter), _)| *counter == wanted);
        counts.map(|(_, count)| count.quiet_until).max()
    }

    pub fn poll_event(&mut self) -> Option<Event<A>> {
        if self.events.is_empty() {
            self.events.shrink_to(64);
        }
        self.events.pop_front()
    }

    pub fn poll_events_lost(&mut self) -> u64 {
        std::mem::take(&mut self.events_lost)
    }

    pub fn forget(&mut self, id: IfId) {
        self.counters.retain(|(interface, _), _| *interface != Some(id));
    }

    pub fn counters(&self) -> Vec<(Option<IfId>, Counter, u64)> {
        let rows = self.counters.iter().map(|(&(id, counter), count)| (id, counter, count.value));
        let mut rows: Vec<_> = rows.collect();
        rows.sort_unstable();
        rows
    }
}
